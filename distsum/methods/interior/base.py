"""A formulation: one lifted problem with its KKT system, and how to start and assess its iterates.

`SumFormulation` is the plain case. The others are in `minimax` and `restoration`.
"""

import math
from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np

from distsum.certificates.certificate import Certificate
from distsum.core.types import Array
from distsum.interface.log import explain
from distsum.methods.interior import duals, settings
from distsum.methods.interior.dinkelbach import Level
from distsum.methods.interior.feasibility import Evaluator, clearly_violates_equalities, in_region
from distsum.methods.interior.formulation import groups
from distsum.methods.interior.formulation.lifting import Lifting
from distsum.methods.interior.formulation.problem import Values
from distsum.methods.interior.initial_point import (
    StartSampler,
    initial_iterate,
    initial_primal,
    with_slacks,
)
from distsum.methods.interior.iterate import Iterate
from distsum.methods.interior.kkt import KKTSystem, SparseKKT
from distsum.methods.interior.state import (
    Assessment,
    Divergence,
    Goal,
    Mode,
    Phase,
    Progress,
    SolverState,
    Status,
)
from distsum.methods.state import unless_empty
from distsum.prepare.presolved import PresolvedProblem


class Formulation(ABC):
    """What the loop asks of the problem it solves. All state is in `SolverState`. Collective."""

    goal: ClassVar[Goal]
    convex = True  # whether the lifted problem is convex

    def __init__(
        self,
        presolved: PresolvedProblem,
        evaluator: Evaluator,
        lifting: Lifting,
        tol: float,
        seed: int,
    ) -> None:
        self.presolved, self.evaluator = presolved, evaluator
        self.tol = max(tol, settings.FINEST_TOLERANCE)
        self.lifting, self.problem, self.reduce = lifting, lifting.problem, lifting.problem.reduce
        self.kkt: KKTSystem = SparseKKT(lifting, presolved.team, presolved.control)
        self.sampler = StartSampler(presolved, lifting, seed)

    # What one iteration needs.

    def activate(self, level: Level | None) -> None:
        """Give the lifted problem the level of a state. Only a minimax has one."""
        assert level is None

    def is_convex(self, state: SolverState) -> bool:
        return self.convex or not state.has_objective

    def target(self, state: SolverState) -> float:
        """Return the error at which the solve may stop."""
        size = max(abs(state.values.objective), settings.LEAST_VALUE * state.assessment.unit)
        rounding = 10 * settings.ROUNDING * state.values.magnitude
        return settings.TARGET_ERROR * self.tol * size + rounding

    def centring_weights(self, state: SolverState) -> Array | None:
        """Return the weights of a weighted central path, or None for the usual one."""
        return None

    def fraction_to_boundary(self, state: SolverState) -> float:
        return settings.FRACTION_TO_BOUNDARY

    def assess(self, state: SolverState) -> SolverState:
        """Return the state with the value and feasibility of its x, and the status they imply."""
        lifting, w, old = self.lifting, state.iterate.w, state.assessment
        fun, violated = self.evaluator.value(x := lifting.x(w))
        feasible = (
            not clearly_violates_equalities(lifting, state.values)
            and in_region(lifting, w)
            and self.evaluator.meets_constraints(x)
        )
        # Far enough out, any row is met to within its rounding error.
        found = old.found_feasible or (
            feasible and bool(lifting.x_norm(w) <= state.divergence.ray_test_norm)
        )
        residual = float(self.reduce.norm_inf(state.values.residual))
        state = state.with_assessment(
            fun=fun, primal_residual=residual, feasible=feasible, found_feasible=found
        )
        if feasible and self.goal is Goal.PHASE_1 and not violated:
            return state.with_status(Status.FEASIBLE)
        if feasible and state.divergence.unbounded_ray:
            return state.with_status(Status.UNBOUNDED)
        return state.with_status(Status.RUNNING)

    # How a solve ends.

    def conclude(self, state: SolverState, reason: str) -> SolverState:
        """End this solve, since no further step is of use.

        It has converged if the iterate is acceptable. Otherwise it has stalled, inside X or not.
        """
        if state.assessment.acceptable:
            return state.with_status(Status.CONVERGED)
        explain("interior: no further step, since %s", reason)
        nearly_feasible = in_region(self.lifting, state.iterate.w, 1 / settings.NEGLIGIBLE)
        return state.with_status(Status.STALLED if nearly_feasible else Status.SUSPECTED_INFEASIBLE)

    def check_pole(self, state: SolverState) -> SolverState:
        """Test whether f falls without limit toward a pole nearby, given that ∇f has grown."""
        runs_away = state.iterate.dual_error > state.iterate.complementarity
        return self._with_pole_nearby(state) if runs_away else state

    def _with_pole_nearby(self, state: SolverState) -> SolverState:
        x, region = self.lifting.x(state.iterate.w), self.lifting.region
        pole = self.evaluator.recession.pole_near(x)
        if pole is None or not self.evaluator.meets_constraints(pole):
            return state
        for bound in (region.lb, region.ub):  # which it may miss by rounding
            on_bound = np.abs(pole - bound) < settings.NEGLIGIBLE * np.abs(x - bound)
            pole = np.where(on_bound, bound, pole)
        return state.with_divergence(pole=pole).with_status(Status.UNBOUNDED)

    @abstractmethod
    def certificate(self, state: SolverState) -> Certificate:
        """Return what an acceptable iterate proves."""

    # Initial points.

    def begin(self, start: int, near: Array | None = None) -> SolverState:
        """Return the first state of a start, which is a warm start if a point is given."""
        sampler = self.sampler
        # Outside X a ratio may fall without limit, so a sum that is not convex first approaches X.
        phase = sampler.first_phase(start) if self.convex else Phase.APPROACH
        if near is not None:
            return self.restart(near, settings.WARM_START, start, phase)
        return self.restart(sampler.point(start), sampler.freedom(start), start, phase)

    def restart(self, x: Array, freedom: float, start: int, phase: Phase) -> SolverState:
        """Return the first state of a phase, at an initial point near x."""
        w = initial_primal(self.lifting, self.kkt, x, freedom)
        state = self.state_at(w, freedom, start, phase)
        if state.values.objective == math.inf and state.has_objective:
            # Some denominator has the wrong sign here, and no bound keeps it from that.
            return self.restart(x, freedom, start, Phase.APPROACH)
        if phase is Phase.APPROACH and state.is_running:
            return self.with_objective_if_ready(state)
        return state

    def state_at(self, w: Array, freedom: float, start: int, phase: Phase) -> SolverState:
        """Return the first state of a phase, at a w whose inequalities have no slack yet."""
        values = self.problem.evaluate(w, self.sampler.ratio_weights(start, phase))
        if len(self.lifting.inequalities.slacks):
            w = with_slacks(self.lifting, values, freedom, set_excess=True)
            values = self.problem.evaluate(w, values.ratio_weights)
        return self._first_state(
            initial_iterate(self.lifting, values, freedom), values, start, phase
        )

    def with_objective_if_ready(self, state: SolverState) -> SolverState:
        """End an approach once c(w) is small, or a restoration once x is feasible."""
        iterate, values, mode = state.iterate, state.values, state.mode
        if mode.phase is Phase.APPROACH:
            sizes = self.problem.row_magnitudes(values, np.abs(iterate.w) + settings.NEGLIGIBLE)
            ready = self.reduce.all(np.abs(values.residual) <= settings.APPROACHED * sizes)
            phase, reason = self.sampler.first_phase(mode.start), "the rows are nearly met"
        else:
            ready, phase, reason = state.assessment.feasible, Phase.REGULAR, "x is feasible"
        if not ready:
            return state
        following = self.with_objective(state, phase)
        if following.values.objective == math.inf:  # some denominator still has the wrong sign
            return state
        if mode.steps:
            announce(phase, reason)
        return following

    def with_objective(self, state: SolverState, phase: Phase) -> SolverState:
        """Return the first state of a phase that has an objective, at the same point."""
        old, start = state.iterate, state.mode.start
        values = self.problem.evaluate(old.w.copy(), self.sampler.ratio_weights(start, phase))
        iterate = initial_iterate(self.lifting, values, self.sampler.freedom(start), centred=old)
        return self._first_state(iterate, values, start, phase)

    def _first_state(
        self, iterate: Iterate, values: Values, start: int, phase: Phase, level: Level | None = None
    ) -> SolverState:
        size = max(values.magnitude, iterate.dual_error) if level is None else level.unit
        x_norm = max(self.lifting.x_norm(iterate.w), 1.0)
        ray_test_norm = settings.RAY_TEST_GROWTH * settings.FAR * x_norm
        divergence = Divergence(
            far=ray_test_norm / settings.RAY_TEST_GROWTH,
            ray_test_norm=ray_test_norm,
            pole_test_slope=settings.POLE_TEST_GROWTH * self.reduce.norm_inf(values.gradient),
        )
        mode, assessment = Mode(start, self.goal, phase), Assessment(unit=min(size, 1.0) or 1.0)
        progress = Progress(iterate.complementarity)
        state = SolverState(iterate, values, mode, assessment, progress, divergence, level)
        state = self.assess(state)
        return state if values.objective < math.inf else state.with_status(Status.STALLED)


class SumFormulation(Formulation):
    """Minimising the sum of the components."""

    goal = Goal.SUM

    def __init__(
        self, presolved: PresolvedProblem, evaluator: Evaluator, tol: float, seed: int
    ) -> None:
        lifting = Lifting(presolved, groups.components(presolved), groups.constraints(presolved))
        super().__init__(presolved, evaluator, lifting, tol, seed)
        self.convex = presolved.convex

    def fraction_to_boundary(self, state: SolverState) -> float:
        only_bounds = not self.problem.cones.cone_count
        if self.convex and only_bounds and state.mode.phase is Phase.REGULAR:
            return settings.CONVEX_FRACTION_TO_BOUNDARY
        return settings.FRACTION_TO_BOUNDARY

    def certificate(self, state: SolverState) -> Certificate:
        found = duals.all_multipliers(self.presolved, self.lifting, state.iterate, state.values)
        ray = unless_empty(state.divergence.ray)
        return Certificate(True, self.presolved.bound, found.multipliers, found.kinks, ray)


def announce(phase: Phase, reason: str) -> None:
    """Report a change of phase in the verbose log."""
    explain("interior: %s phase, since %s", phase.name.lower(), reason)
