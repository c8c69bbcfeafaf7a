"""The interior-point loop. `Solver.step` is its body, which methods/multistart.py repeats.

A start solves one formulation at a time (`Goal`), in one phase at a time (`Phase`). It begins with
PHASE_1 for a feasibility problem, MINIMAX for a minimax or a single ratio, and otherwise SUM. The
first phase is APPROACH for a sum that is not convex, and otherwise REGULAR or WEIGHTED.

    from                 when                                           to
    APPROACH             c(w) is below 1% of its terms                  REGULAR or WEIGHTED
    WEIGHTED             the reweighted sum is roughly minimised        REGULAR
    REGULAR, WEIGHTED    stuck, and x has never been feasible           RESTORATION
    RESTORATION          x is feasible                                  REGULAR

    SUM, MINIMAX         stuck or stalled with nonlinear constraints    PHASE_1
                         that no iterate has met
    PHASE_1              x meets all the constraints                    the first formulation again
    MINIMAX              its working set is outgrown                    MINIMAX on a larger one
    MINIMAX              a single ratio has stalled                     SUM
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from distsum.core.types import Array
from distsum.interface.log import explain
from distsum.methods import structure
from distsum.methods.interior import divergence, minimax, restoration, termination
from distsum.methods.interior.barrier import update_barrier
from distsum.methods.interior.base import Formulation, SumFormulation
from distsum.methods.interior.feasibility import Evaluator
from distsum.methods.interior.kkt import Breakdown
from distsum.methods.interior.line_search import line_search
from distsum.methods.interior.minimax import MinimaxFormulation, first_working_set
from distsum.methods.interior.newton import NewtonSystem
from distsum.methods.interior.restoration import Phase1Formulation
from distsum.methods.interior.state import Goal, Phase, SolverState, Status
from distsum.prepare.presolved import PresolvedProblem


class Solver:
    """Takes a start from its initial point to its end. Every call is collective."""

    def __init__(self, presolved: PresolvedProblem, tol: float, seed: int) -> None:
        self._presolved, self._tol, self._seed = presolved, tol, seed
        self.evaluator = Evaluator(presolved)
        self._goal = _main_goal(presolved)
        self._first_working_set = first_working_set(presolved)
        self._formulations: dict[Goal, Formulation] = {}
        self._infeasibility = restoration.InfeasibilityProver(presolved)
        self.formulation(self._goal, self._first_working_set)

    def begin(self, start: int, near: Array | None = None) -> SolverState:
        return self.formulation(self._goal, self._first_working_set).begin(start, near)

    def step(self, state: SolverState) -> SolverState:
        """Take one Newton step of the predictor-corrector method, and test where it leads."""
        formulation = self.formulation_of(state)

        # The primal and dual residuals, the present μ, and the Nesterov–Todd scaling.
        target, weights = formulation.target(state), formulation.centring_weights(state)
        newton = NewtonSystem(formulation.kkt, state.iterate, state.values, target, weights)

        for regularisation in newton.regularisations(formulation.is_convex(state)):
            try:
                newton.factor(regularisation)  # the KKT matrix, with inertia correction
                predictor = newton.predictor()  # the affine-scaling direction, for μ = 0
                barrier = update_barrier(newton, predictor, state.mode.goal)  # the new μ
                direction = newton.corrector(predictor, barrier.mu, barrier.centring_only)
            except Breakdown:
                continue
            if not regularisation.inertia_free or newton.has_positive_curvature(direction):
                break
        else:
            return formulation.conclude(state, "the KKT system cannot be solved")

        # The fraction-to-the-boundary rule, and then backtracking.
        step = line_search(newton, direction, formulation.fraction_to_boundary(state))
        if step is None:
            return formulation.conclude(state, "the line search fails")
        state = state.after_step(newton.next_iterate(direction, step, barrier.hold_x), step.values)

        # The value and feasibility of the new x, and whether they still improve.
        state = formulation.assess(state)
        state = termination.record_progress(formulation, state)
        state = restoration.detect_infeasibility(formulation, state)
        return self._test(formulation, state)

    def _test(self, formulation: Formulation, state: SolverState) -> SolverState:
        """Apply the tests of the present phase in turn, until one ends it or switches it."""
        phase = state.mode.phase
        tests: list[Callable[[Any, SolverState], SolverState]]
        if phase in (Phase.APPROACH, Phase.RESTORATION):
            tests = [restoration.leave_if_ready]  # → REGULAR or WEIGHTED
        elif phase is Phase.WEIGHTED:
            tests = [termination.leave_weighted_phase]  # → REGULAR
        elif isinstance(formulation, MinimaxFormulation):
            tests = [divergence.check_rays_and_poles, *minimax.TESTS]
        elif isinstance(formulation, SumFormulation):
            tests = [divergence.check_rays_and_poles, termination.check_sum]
        else:
            tests = [termination.check_phase_1]
        for test in (*tests, restoration.enter_if_stuck, termination.check_stall):
            if state.is_running and state.mode.phase is phase:
                state = test(formulation, state)
        return state

    def iterate(self, state: SolverState, *, has_incumbent: bool) -> SolverState:
        """Take a step, or begin the next formulation if the last has ended without an answer.

        Raises EmptySet if X proves empty, which it cannot once any start `has_incumbent`.
        """
        if state.is_running:
            if not has_incumbent:
                self._infeasibility.ask_library_if_stuck(state)
            following, switches = self.step(state), state.mode.switches
        elif state.mode.status is Status.OUTGROWN:
            following, switches = self._with_larger_working_set(state), state.mode.switches
        else:
            following, switches = self._with_next_goal(state), state.mode.switches + 1
        if following.mode.switches != switches:  # an initial point begins with none
            following = following.with_mode(switches=switches)
        if following.mode.status is Status.SUSPECTED_INFEASIBLE and not has_incumbent:
            self._infeasibility.raise_if_linear(self.formulation_of(following), following)
        return following

    def has_ended(self, state: SolverState) -> bool:
        going_on = state.mode.status in (Status.RUNNING, Status.OUTGROWN)
        return not going_on and self._next_goal(state) is None

    def formulation_of(self, state: SolverState) -> Formulation:
        """Return the state's formulation, with the state's level if it is a minimax."""
        formulation = self.formulation(state.mode.goal, state.dinkelbach.working_set)
        formulation.activate(state.level)
        return formulation

    def _next_goal(self, state: SolverState) -> tuple[Goal, str] | None:
        """Return the formulation to go on with and why, or None if this ending is the answer."""
        mode, presolved = state.mode, self._presolved
        if presolved.feasibility:
            return None
        if mode.goal is Goal.PHASE_1:
            feasible = mode.status is Status.FEASIBLE
            return (self._goal, "phase 1 has found a feasible point") if feasible else None
        failed = mode.status in (Status.STALLED, Status.SUSPECTED_INFEASIBLE, Status.NEEDS_PHASE_1)
        never_feasible = not state.assessment.found_feasible and not mode.switches
        if failed and never_feasible and presolved.nonlinear:
            return Goal.PHASE_1, "no iterate has met the nonlinear constraints"
        single_ratio = mode.goal is Goal.MINIMAX and not presolved.is_minimax
        can_start = state.dinkelbach.best_x.size or not self.evaluator.needs_numerator_sign
        if mode.status is Status.STALLED and single_ratio and can_start:
            return Goal.SUM, "no level of the ratio could be proved"
        return None

    def _with_next_goal(self, state: SolverState) -> SolverState:
        following, near = self._next_goal(state), None
        assert following is not None
        goal, reason = following
        explain("interior: switch to %s, since %s", goal.name.lower().replace("_", " "), reason)
        if goal is Goal.SUM and self.evaluator.needs_numerator_sign:
            near = self.evaluator.x(state.dinkelbach.best_x)
        elif state.mode.status is Status.FEASIBLE:
            near = self.evaluator.x(state.iterate.w)
        return self.formulation(goal, self._first_working_set).begin(state.mode.start, near)

    def _with_larger_working_set(self, state: SolverState) -> SolverState:
        old = state.dinkelbach
        explain("interior: the working set grows to %d components", len(old.next_working_set))
        state = self.formulation(Goal.MINIMAX, old.next_working_set).begin(state.mode.start)
        if old.best_value < state.dinkelbach.best_value:
            return state.with_dinkelbach(best_value=old.best_value, best_x=old.best_x)
        return state

    def formulation(self, goal: Goal, working_set: Array) -> Formulation:
        """Return this formulation, which is lifted when it is first needed."""
        found = self._formulations.get(goal)
        given = self._presolved, self.evaluator, self._tol, self._seed
        if goal is not Goal.MINIMAX:
            found = found or (SumFormulation if goal is Goal.SUM else Phase1Formulation)(*given)
        elif not (
            isinstance(found, MinimaxFormulation) and np.array_equal(found.working_set, working_set)
        ):
            found = MinimaxFormulation(*given, working_set)
        self._formulations[goal] = found
        return found


def _main_goal(presolved: PresolvedProblem) -> Goal:
    if presolved.feasibility:
        return Goal.PHASE_1
    if structure.needs_parametric_proof(presolved):
        return Goal.MINIMAX
    # Far out along one ray of a linear ratio, its slope along a better ray is lost in rounding, so
    # the KKT conditions say little. Unless an LP has bounded the ratio, a level finds that ray.
    if presolved.m == 1 and presolved.linear_ratios and not presolved.convex:
        bounded = presolved.bound > -np.inf and structure.suits_simplex(presolved.region)
        return Goal.SUM if bounded else Goal.MINIMAX
    return Goal.SUM
