"""Building the method of each stage that policy.py names. Everything here is collective.

The larger methods are imported when they are first needed, which keeps a small run's start short.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from distsum.compiled.kernels import expect
from distsum.driver import policy
from distsum.driver.policy import Stage
from distsum.interface.log import explain
from distsum.methods import structure
from distsum.methods.base import Method, Outcome, Plan, WarmStart
from distsum.methods.external import Conic, Simplex
from distsum.methods.gradient import GradientSolver
from distsum.methods.incremental import IncrementalSolver, Ring, kernels_to_precompile
from distsum.methods.multistart import MultiStart
from distsum.prepare.interval_bounds import objective_bound
from distsum.prepare.optima import find_optima
from distsum.prepare.partition import Partition, partition_of
from distsum.prepare.presolved import PresolvedProblem
from distsum.prepare.sums import accumulate

_BY_GRADIENT = "linear fractional", "warm-up", "gradient", "constraint generation"


def expect_kernels(method: str) -> None:
    """Name the kernels that this method usually needs, so that ranks can share the compiling."""
    expect(accumulate, *kernels_to_precompile("ring" if method == "auto" else method))


def prepare_for(stage: Stage, problem: PresolvedProblem) -> None:
    """Finish the parts of the presolve that only some stages need. A warm stage inherits them."""
    if stage.name not in ("interior", "subproblems"):
        problem.pin_factors()
    if stage.name in _BY_GRADIENT:
        problem.flatten_pinned_rows()
    if stage.name in ("linear fractional", "gradient"):
        find_optima(problem, by_lp=stage.name == "linear fractional")
    # The multipliers of a convex sum give a better bound than its components' own optima.
    if stage.name == "interior" and (problem.is_minimax or not problem.convex):
        by_lp = structure.one_linear_ratio(problem) and structure.suits_simplex(problem.region)
        find_optima(problem, by_lp=by_lp)


def build(stage: Stage, problem: PresolvedProblem, plan: Plan, later: list[Stage]) -> Method:
    """Return the stage's method. `later` are the stages that it may hand over to."""
    if plan.first_iteration == 0 and plan.options.method not in policy.PAPER:
        _explain_partition(partition_of(problem))
    if stage.name == "gradient":
        return _gradient(problem, plan, later)
    return _BUILDERS[stage.name](problem, plan)


def _explain_partition(partition: Partition | None) -> None:
    if partition is not None:
        sizes = partition.variable_counts
        explain(
            "subproblems: %d are independent, of %d to %d variables; %d are nonconvex",
            *(partition.count, sizes.min(), sizes.max(), partition.nonconvex),
        )


def _gradient(problem: PresolvedProblem, plan: Plan, later: list[Stage]) -> Method:
    options, in_a_route = plan.options, plan.options.method != "gradient"
    hands_over = policy.CONSTRAINT_GENERATION in later
    early_farkas = in_a_route and options.tol > 0 and not hands_over
    solver = GradientSolver(problem, options, certify=in_a_route, early_farkas=early_farkas)
    starts = policy.number_of_starts(problem, options, "gradient")
    handover = partial(policy.gradient_handover, problem, later)
    method = MultiStart(solver, problem, plan, starts, handover)
    if in_a_route and options.max_iter is None:  # the default limit includes the ring's warm-up
        method.limit -= min(plan.first_iteration, policy.warm_up_cycles(problem) + 1)
    return method


def _linear_fractional(problem: PresolvedProblem, plan: Plan) -> Method:
    """Descend from the end of Dinkelbach's iteration on LPs, which `prepare_for` has run."""
    if problem.minimisers and plan.warm_start is None:
        plan = replace(plan, warm_start=WarmStart(problem.inside(problem.minimisers[0])))
    solver = GradientSolver(problem, plan.options)
    return MultiStart(solver, problem, plan, plan.options.starts or 1)


def _interior(problem: PresolvedProblem, plan: Plan) -> Method:
    from distsum.methods.interior import InteriorSolver

    starts = policy.number_of_starts(problem, plan.options, "interior")
    return MultiStart(InteriorSolver(problem, plan.options), problem, plan, starts)


def _constraint_generation(problem: PresolvedProblem, plan: Plan) -> Method:
    from distsum.methods.constraint_generation import ConstraintGeneration

    return ConstraintGeneration(problem, plan)


def _normalisation(problem: PresolvedProblem, plan: Plan) -> Method:
    from distsum.methods.normalisation import Normalisation

    return Normalisation(problem, plan)


def _global(problem: PresolvedProblem, plan: Plan) -> Method:
    from distsum.methods.branch.method import BranchAndBound

    if partition_of(problem) is not None:
        return _subproblems(problem, plan)
    if plan.warm_start is None and structure.large_tree(problem):  # whose root may take long
        plan = replace(plan, warm_start=WarmStart(problem.centre, bound=objective_bound(problem)))
    return BranchAndBound(problem, plan)


def _subproblems(problem: PresolvedProblem, plan: Plan) -> Method:
    from distsum.driver.subproblem_run import SubproblemRun  # which runs these stages in its turn
    from distsum.methods.decomposition import Decomposition

    if (partition := partition_of(problem)) is None:  # other presolve settings have linked them
        return _gradient(problem, plan, [])
    begin_run = partial(SubproblemRun, problem.control)
    return Decomposition(
        problem, plan, partition, begin_run, proves=plan.options.method == "global"
    )


def _ring(problem: PresolvedProblem, plan: Plan) -> Method:
    return (_RingForAuto if plan.options.method == "auto" else Ring)(problem, plan)


class _RingForAuto(Ring):
    """The ring, which tells the user why `auto` had no other choice."""

    def outcome(self) -> Outcome:
        outcome = super().outcome()
        outcome.remark += " A Custom term has no gradient=, so auto stayed with the ring."
        return outcome


class _WarmUpRing(Ring):
    """The ring in scaled variables, from one start. Its only claim is to have solved a system."""

    def __init__(self, problem: PresolvedProblem, plan: Plan) -> None:
        super().__init__(problem, plan, warm_up=True)
        self._is_system = problem.feasibility
        cycles = policy.warm_up_cycles(problem)
        self.limit = cycles if plan.options.max_iter is None else min(cycles, plan.options.max_iter)

    def outcome(self) -> Outcome:
        outcome = super().outcome()
        solved = self._is_system and outcome.certificate.converged
        return replace(outcome, at_limit=not solved, remark="")


_BUILDERS: dict[str, Callable[[PresolvedProblem, Plan], Method]] = {
    "ring": _ring,
    "random": partial(IncrementalSolver, name="random"),
    "sgpm": partial(IncrementalSolver, name="sgpm"),
    "warm-up": _WarmUpRing,
    "linear fractional": _linear_fractional,
    "interior": _interior,
    "constraint generation": _constraint_generation,
    "normalisation": _normalisation,
    "simplex": Simplex,
    "conic": Conic,
    "global": _global,
    "subproblems": _subproblems,
}
