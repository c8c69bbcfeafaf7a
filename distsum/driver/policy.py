"""The policy: which methods run for which structure, and why each hands over to the next.

A run is a sequence of stages, called its route. `AUTO` is the table that gives the route of
`--method auto`, which never branches. When a stage ends:

1. If the next stage is *warm* and `warm_handover` gives a reason, that stage continues at once.
2. Otherwise the outcome is audited, and `after_audit` maps the audit's status to an action:

    optimal, feasible, infeasible, unbounded    finish
    stationary, not_attained                    finish; under `global`, branch if the gap is open
    stalled                                     repeat with other scaling, or take the next stage
    iteration_limit                             finish if the limit is the user's, else next stage

A descent that `gradient_handover` cuts short has no proof either, so it counts as the last row.

Every decision is collective, and depends on the problem alone: never on the clock or on the number
of ranks. methods/structure.py defines the structures, and stages.py builds each stage's method.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum
from typing import NamedTuple

from distsum.certificates.common_zero import find_common_zero
from distsum.interface.options import Options
from distsum.methods import structure as has
from distsum.methods.base import Outcome
from distsum.methods.gradient import Iterate
from distsum.methods.gradient.settings import MAX_NEWTON_VARIABLES
from distsum.prepare.partition import partition_of
from distsum.prepare.presolved import PresolvedProblem
from distsum.sets.feasibility import MANY_ACTIVE_ROWS, active_rows
from distsum.sets.region import FeasibleRegion

Condition = Callable[[PresolvedProblem], bool]
# The incremental quasi-subgradient methods (methods/incremental/). They follow their paper to the
# letter, in the user's units, and so are not repeated with other scaling.
PAPER = "ring", "random", "sgpm"


def _always(_: PresolvedProblem) -> bool:
    return True


@dataclass(frozen=True)
class Stage:
    name: str  # checkpoints store it
    only_if: Condition = _always  # otherwise it is left out of the route
    warm: bool = False  # it continues the stage before, with no audit or presolve between them


class Route(NamedTuple):
    structure: str  # in words, for --verbose
    applies: Condition
    stages: tuple[Stage, ...]


# The stages.

RING = Stage("ring")
GLOBAL = Stage("global")  # one search for each independent subproblem
# Each subproblem takes its own route, on one rank. Small ones are cheaper to solve jointly, with
# the best start chosen for each (multistart.py). If a run fails, the joint route follows.
SUBPROBLEMS = Stage("subproblems", has.large_subproblems)
SIMPLEX = Stage("simplex")  # HiGHS
CONIC = Stage("conic")  # Clarabel
INTERIOR = Stage("interior")
INTERIOR_AS_FALLBACK = Stage("interior", has.affordable_kkt_system)
# Interior-point iterates are drawn into a point at which every ratio is 0/0, and lose their digits
# there. This stage fixes the scale of x instead, and solves for its direction from that point.
NORMALISATION = Stage("normalisation", lambda problem: find_common_zero(problem) is not None)
# One linear ratio, or one linear function, is solved by a few LPs; gradient steps then confirm it.
LINEAR_FRACTIONAL = Stage("linear fractional", has.one_linear_ratio)
RING_WARM_UP = Stage("warm-up", lambda problem: not has.one_linear_ratio(problem))
GRADIENT = Stage("gradient", lambda problem: not has.one_linear_ratio(problem), warm=True)
CONSTRAINT_GENERATION = Stage("constraint generation", has.affordable_working_set, warm=True)

DESCENT = LINEAR_FRACTIONAL, RING_WARM_UP, GRADIENT  # either the first alone, or the other two
BARRIER = NORMALISATION, INTERIOR  # usually the second alone
FEASIBILITY = RING_WARM_UP, GRADIENT, CONSTRAINT_GENERATION

# The first row that applies gives the route. A gradient step projects onto X, which is cheap while
# few rows are active. An interior-point iteration factors the KKT system, which is cheap while that
# is small or sparse, and its multipliers prove bounds. No descent follows `interior` where it could
# not take the problem, or where each of its projections would cost more than a factorisation.
# fmt: off
AUTO = (
    Route("a minimax",                               has.minimax,               BARRIER),
    Route("nonlinear constraints",                   has.nonlinear_constraints, BARRIER),
    Route("a Custom term without a gradient",        has.no_gradient,           (RING,)),
    Route("a Custom term or set",                    has.custom_functions,      DESCENT),
    Route("inequalities on a set of many rows",      has.system_on_many_rows,   (INTERIOR, *FEASIBILITY)),
    Route("a system of inequalities",                has.feasibility,           FEASIBILITY),
    Route("a linear objective over a box",           has.linear_over_a_box,     DESCENT),
    Route("a linear program",                        has.simplex_program,       (SIMPLEX, INTERIOR, *DESCENT)),
    Route("a modest sum of short norms",             has.conic_program,         (CONIC, INTERIOR, *DESCENT)),
    Route("hundreds of equalities",                  has.many_equalities,       BARRIER),
    Route("many short norms",                        has.short_norms,           BARRIER + DESCENT),
    Route("a norm inside a sum of terms",            has.inner_norms,           BARRIER + DESCENT),
    Route("one nonlinear ratio of modest size",      has.modest_ratio,          BARRIER + DESCENT),
    Route("a small convex sum",                      has.small_convex_sum,      BARRIER + DESCENT),
    Route("many sparse rows that may be active",     has.slow_projections,      BARRIER + DESCENT),
    Route("a convex sum with a banded KKT system",   has.banded_convex_sum,     BARRIER + DESCENT),
    Route("a sum whose projections should be cheap", _always,                   (*DESCENT, INTERIOR_AS_FALLBACK)),
)
# fmt: on

_LOCAL_METHODS = "auto", "gradient", "interior"
_FEW_RATIOS = 6  # so few linear ratios are proved by branching at once, even if their sum is convex


def choose_route(problem: PresolvedProblem, options: Options) -> tuple[str, list[Stage]]:
    """Return the reason for the route, and its stages."""
    reason = "your choice of method"
    stages: tuple[Stage, ...] = (Stage(options.method),)
    if options.method == "interior":
        stages = BARRIER
    elif options.method == "auto" or (options.method == "global" and _auto_leads(problem, options)):
        reason, _, stages = next(route for route in AUTO if route.applies(problem))
        if options.method == "global" and not problem.is_minimax:
            stages = (*stages, GLOBAL)
    # The runs of subproblems go on at once, so they cannot share a limit on iterations.
    if options.method in _LOCAL_METHODS and options.max_iter is None and options.tol > 0:
        stages = (SUBPROBLEMS, *stages)
    route = [stage for stage in stages if stage.only_if(problem)]
    if options.tol == 0 and options.method == "auto":  # a descent is then to run to its limit
        ends = [k for k, stage in enumerate(route) if stage in (LINEAR_FRACTIONAL, GRADIENT)]
        route = route[: ends[0] + 1] if ends else route
    return reason, route


def _auto_leads(problem: PresolvedProblem, options: Options) -> bool:
    """Return whether `global` takes the route of `auto` first.

    That can prove a minimax or a pseudoconvex objective without branching. With nonlinear
    constraints it finds the first incumbent, or proves that there is none.
    """
    few_linear = problem.linear_ratios and problem.m <= _FEW_RATIOS
    provable = problem.is_minimax or (problem.pseudoconvex and not few_linear)
    return provable or problem.nonlinear is not None or _search_wants_starts(problem, options)


def _search_wants_starts(problem: PresolvedProblem, options: Options) -> bool:
    """Return whether the multistart of `auto` is worth its time before a search.

    Subproblems use its values to share out the tolerance. A small tree finds the optimum sooner by
    itself. A user's limit on iterations is meant for nodes, and at tol=0 a descent would not end.
    """
    if options.max_iter is not None or options.tol == 0:
        return False
    return has.independent_subproblems(problem) or (not options.starts and has.large_tree(problem))


def defers_projections(region: FeasibleRegion, options: Options) -> bool:
    """Return whether the set-up should avoid projections: one may cost more than all of `interior`."""
    return options.method in ("auto", "interior") and region.rows >= MANY_ACTIVE_ROWS


# How many starts.

# The number of starts, and the most stored numbers and variables for which so many are cheap.
_STARTS = (24, 10_000, 100), (4, 50_000, math.inf)
_CUSTOM_COST = 20  # of a number that a Python function evaluates, relative to a compiled one
_MOST_MULTISTART_VARIABLES = 2500  # of `interior`; with more, not even a second start is cheap
_MOST_JOINT_ENTRIES = 1_000_000  # beyond which subproblems get no more than `_FEW_JOINT_STARTS`
_FEW_JOINT_STARTS = 4
_FEW_VARIABLES = 20  # up to which a local method that the user chose gets auto's starts


def number_of_starts(problem: PresolvedProblem, options: Options, method: str) -> int:
    """Return the user's number, or several where they are cheap and could end differently.

    Independent subproblems get as many as the smallest that has local optima would get alone.
    """
    if options.starts:
        return options.starts
    if problem.pseudoconvex or problem.feasibility or problem.is_minimax:
        return 1
    n, size = problem.n, has.entries(problem) * (_CUSTOM_COST if problem.block.custom else 1)
    is_huge = size > _MOST_JOINT_ENTRIES
    if (partition := partition_of(problem)) is not None and partition.has_local_optima.any():
        n = int(partition.variable_counts[partition.has_local_optima].min())
        size = int(partition.entries[partition.has_local_optima].min())
    if method == "interior":
        too_dear = n > _MOST_MULTISTART_VARIABLES or has.needs_parametric_proof(problem)
        if too_dear or (options.method == "global" and not _search_wants_starts(problem, options)):
            return 1
    if options.method == method and (problem.x0 is not None or n > _FEW_VARIABLES):
        return 1
    count = next((starts for starts, most, most_n in _STARTS if size <= most and n <= most_n), 1)
    return min(count, _FEW_JOINT_STARTS) if is_huge else count


# When a stage hands over on purpose.

_SLOW_DESCENT = 400  # gradient steps from one start, after which `interior` is likely the quicker
# Newton steps on so few variables end sooner than this, unless they creep toward a point of 0/0.
_SLOW_NEWTON_DESCENT, _FEW_NEWTON_VARIABLES = 150, 30


def warm_up_cycles(problem: PresolvedProblem) -> int:
    """Return the most cycles of the ring before the gradient steps.

    A sum only gets a starting point from them. On inequalities the ring often finishes by itself,
    and stops sooner once the violation no longer falls quickly.
    """
    return 3000 if problem.feasibility else 2


def steps_before_constraint_generation(n: int) -> int:
    """Return how many gradient steps a system of inequalities in n variables gets."""
    if n <= 200:  # the steps are Newton's, and cheap
        return 100
    if n <= MAX_NEWTON_VARIABLES:  # later ones would be Newton's, as dear as interior-point steps
        return 40
    if n <= has.MOST_DENSE_VARIABLES:  # they are L-BFGS steps, far cheaper than a factorisation
        return 400
    return 100  # with more variables the working set is small, or that stage is not in the route


def gradient_handover(problem: PresolvedProblem, later: list[Stage], at: Iterate) -> str:
    """Return why a descent that has not ended should yield to a later stage, or an empty string."""
    steps, region = at.iteration, problem.region
    if CONSTRAINT_GENERATION in later and steps >= steps_before_constraint_generation(problem.n):
        return f"{steps} gradient steps have not decided the inequalities."
    if INTERIOR_AS_FALLBACK not in later or at.refinements_left:
        return ""
    few_variables = at.second_order and problem.n <= _FEW_NEWTON_VARIABLES
    if steps >= (_SLOW_NEWTON_DESCENT if few_variables else _SLOW_DESCENT):
        return f"{steps} gradient steps have not converged."
    if steps.bit_count() <= 1 and region.rows >= MANY_ACTIVE_ROWS:  # counted at powers of two
        active = len(region.b_eq) + int(active_rows(region, at.x).sum())
        if active >= MANY_ACTIVE_ROWS:
            return f"{active} rows are active, which makes projections slow."
    return ""


def warm_handover(problem: PresolvedProblem, following: Stage, outcome: Outcome) -> str:
    """Return why the following stage continues this outcome unaudited, or an empty string."""
    if not following.warm:
        return ""
    if not problem.feasibility:
        return "The ring has given a starting point."
    if outcome.certificate.converged or outcome.certificate.farkas is not None:
        return ""
    return outcome.handover or "The violation has stopped falling quickly."


# What follows the audit.


class Action(Enum):
    FINISH = "report the audit's verdict"
    BRANCH = "close the gap by branch and bound"
    RESTART = "begin the route again, from a point with moderate exponents"
    UNDO_PRESOLVE = "repeat the stage without presolve, and with every coefficient"
    RESCALE = "repeat the stage, centred on its point and scaled by the curvature there"
    NEXT_STAGE = "take the next stage, from the best point so far"


class Audited(NamedTuple):
    """How a stage has ended."""

    stage: str
    status: str  # the audit's
    gap_is_open: bool
    out_of_iterations: bool  # the user's limit is reached
    presolve_found_no_point: bool
    can_rescale: bool  # it has left a point that is not far out along a ray
    repeats: int  # of this stage so far
    improved: bool  # on the point that it started from
    overflowed: bool = False  # it has stalled at huge exponents, and a better start is known


_MOST_REPEATS = 3  # of one stage; after the first, each must have improved the value


def after_audit(ended: Audited, later: list[Stage]) -> Action:
    """Return what to do next. `later` are the stages that are left."""
    if ended.out_of_iterations:
        return Action.FINISH
    if ended.status in ("stationary", "not_attained") and ended.gap_is_open and GLOBAL in later:
        return Action.BRANCH
    if ended.status not in ("stalled", "iteration_limit"):  # the limit is the method's own
        return Action.FINISH
    if ended.overflowed:
        return Action.RESTART
    if ended.stage == SUBPROBLEMS.name:  # its runs have made their own repeats
        return Action.NEXT_STAGE
    if ended.presolve_found_no_point:
        return Action.UNDO_PRESOLVE
    worthwhile = ended.repeats == 0 or (ended.improved and ended.repeats < _MOST_REPEATS)
    if ended.status == "stalled" and worthwhile and ended.can_rescale and ended.stage not in PAPER:
        return Action.RESCALE
    return Action.NEXT_STAGE if later else Action.FINISH
