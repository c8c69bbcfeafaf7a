"""Which relaxations are tried for which structure, and in which order.

The spatial relaxation takes every problem, and is the faster one while its dense LP is small. The
linear relaxation takes only linear ratios over a polyhedron. HiGHS solves its LPs, which may be
large and sparse, and it bounds ratios exactly along rays and at zeros of denominators.

The tree falls back to the next relaxation when the gap is open and the current one has no bound at
its root, has no node left that it can split, or has stalled (`SearchTree.dead_end`).
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from distsum.interface.log import explain
from distsum.methods.branch.feasibility import Denominators, is_bounded
from distsum.methods.branch.incumbent import Incumbent
from distsum.methods.branch.relaxation import MAX_BOUND_ROWS, Relaxation, RelaxationChoice
from distsum.methods.branch.spatial import terms
from distsum.methods.branch.spatial.processor import Effort
from distsum.methods.branch.spatial.reformulation import Formulation
from distsum.methods.branch.spatial.relaxation import SpatialRelaxation
from distsum.methods.branch.tree_size import nonconvex_components, prefers_reduced_space
from distsum.parallel.team import Team
from distsum.prepare.presolved import PresolvedProblem

_SMALL_TABLEAU = 150_000  # entries; beyond this, HiGHS's sparse factors are faster
_MAX_TABLEAU = 20_000_000  # entries; a larger one is not worth falling back to
_ROWS_PER_RATIO = 4  # in the tableau: one each for the numerator, the denominator and two cuts
_SPARE_COMPONENTS = 10  # so few are no burden, whether or not they could be merged
# The effort for each kind of problem. These numbers come from timing sums of rates, of efficiencies
# and of linear ratios, and the time changes little within a factor of two of each. Norms, squares
# and above all means need many gradient cuts, which are costly to find again.
_EFFORT_WITH_MEANS = Effort(obbt_cut_rounds=20, cut_life=30, in_out_step=0.1, min_cut_gain=0.02)
_EFFORT_WITH_NORMS = Effort(obbt_cut_rounds=10, cut_life=20, min_cut_gain=0.005)
_EFFORT_IN_REDUCED_SPACE = Effort(in_out_step=0.9, min_cut_gain=0.05)
SPATIAL, LINEAR = "spatial", "linear"


class Structure(NamedTuple):
    """The facts that decide among the relaxations."""

    linear_ratios: bool  # the problem is a sum of linear ratios over a polyhedron
    components: int
    shared_denominators: bool  # most components would merge with others
    reduced_space: bool  # branching on the variables is better than on the components
    bounded: bool
    safe_denominators: bool  # all are affine, and well away from zero
    tableau_entries: int  # of the spatial relaxation's LP, for linear ratios


class Rule(NamedTuple):
    applies: Callable[[Structure], bool]
    first: str
    reason: str


# The first rule that applies names the relaxation that goes first.
RULES = (
    Rule(lambda s: not s.linear_ratios, SPATIAL, "not a sum of linear ratios over a polyhedron"),
    Rule(lambda s: s.shared_denominators, LINEAR, "many components share a denominator"),
    Rule(lambda s: s.reduced_space, SPATIAL, "there are many ratios in few variables"),
    Rule(lambda s: s.components == 1, LINEAR, "one LP solves a single ratio"),
    Rule(lambda s: not s.bounded, LINEAR, "the feasible set may be unbounded"),
    Rule(lambda s: not s.safe_denominators, LINEAR, "a denominator comes near zero"),
    Rule(lambda s: s.tableau_entries > _SMALL_TABLEAU, LINEAR, "the LP is large"),
    Rule(lambda s: True, SPATIAL, "the LP is small, and every ratio is bounded"),
)


def select_relaxations(
    presolved: PresolvedProblem, denominators: Denominators
) -> list[RelaxationChoice]:
    """Return the relaxations to try, in order."""
    structure = structure_of(presolved, denominators)
    rule = next(rule for rule in RULES if rule.applies(structure))
    spatial = spatial_choices(presolved, structure)
    linear = RelaxationChoice("the linear relaxation (HiGHS)", partial(_build_linear, presolved))
    if not structure.linear_ratios:
        choices = spatial
    elif rule.first == SPATIAL:
        choices = [spatial[0], linear, *spatial[1:]]
    elif structure.tableau_entries <= _MAX_TABLEAU:
        choices = [linear, *spatial]
    else:
        choices = [linear]
    explain("global: starting with %s: %s", choices[0].name, rule.reason)
    return choices


def structure_of(presolved: PresolvedProblem, denominators: Denominators) -> Structure:
    m, linear = presolved.m, presolved.linear_ratios
    return Structure(
        linear_ratios=linear,
        components=m,
        # Only the linear relaxation merges proportional denominators.
        shared_denominators=linear and m > 2 * nonconvex_components(presolved) + _SPARE_COMPONENTS,
        reduced_space=prefers_reduced_space(presolved),
        bounded=is_bounded(presolved),
        safe_denominators=denominators.are_away_from_zero(),
        tableau_entries=(presolved.region.rows + _ROWS_PER_RATIO * m) * presolved.n,
    )


def spatial_formulations(presolved: PresolvedProblem, structure: Structure) -> list[Formulation]:
    """Return the one or two formulations of the spatial relaxation, with the better one first.

    Where the terms allow it, the problem is tried both homogenised and as it is. Rounding, or a
    ratio that is 0/0, often stalls only one of the two.
    """
    region, reduced = presolved.region, structure.reduced_space
    finite_ranges = structure.bounded and structure.safe_denominators and not reduced
    plain = Formulation(homogenised=False, reduced_space=reduced, finite_ranges=finite_ranges)
    if not terms.can_homogenise(presolved):
        return [plain]
    homogenised = plain._replace(homogenised=True)
    # Homogenising turns bounds into rows, and a convex component into a ratio.
    bounds = np.concatenate([region.enclosure.lb, region.enclosure.ub])
    many_bounds = (np.isfinite(bounds) & (bounds != 0)).sum() > max(MAX_BOUND_ROWS, region.rows)
    lacks_denominator = any(part.denominator is None for part in presolved.block.parts)
    if structure.bounded and (many_bounds or lacks_denominator):
        return [plain, homogenised]
    return [homogenised, plain]


def spatial_effort(presolved: PresolvedProblem, structure: Structure) -> Effort:
    """Return how much work to spend on a node of the spatial relaxation."""
    if structure.reduced_space:  # whose nodes are so cheap that OBBT only pays to find bounds
        obbt_variables = 0 if structure.bounded else presolved.n + 1
        return _EFFORT_IN_REDUCED_SPACE._replace(obbt_variables=obbt_variables)
    if terms.has_geometric_means(presolved):
        return _EFFORT_WITH_MEANS
    if terms.has_norms(presolved):
        return _EFFORT_WITH_NORMS
    return Effort()


def spatial_choices(presolved: PresolvedProblem, structure: Structure) -> list[RelaxationChoice]:
    effort, choices = spatial_effort(presolved, structure), []
    for formulation in spatial_formulations(presolved, structure):
        space = "reduced" if formulation.reduced_space else "lifted"
        suffix = ", homogenised" if formulation.homogenised else ""
        build = partial(SpatialRelaxation, presolved, formulation, effort)
        choices.append(RelaxationChoice(f"the spatial relaxation ({space} space{suffix})", build))
    return choices


def _build_linear(presolved: PresolvedProblem, incumbent: Incumbent, team: Team) -> Relaxation:
    # These load HiGHS, which most searches never need.
    from distsum.methods.branch.linear.problem import linear_ratios
    from distsum.methods.branch.linear.relaxation import LinearRelaxation

    return LinearRelaxation(linear_ratios(presolved), incumbent, team)
