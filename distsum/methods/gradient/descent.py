"""The descent from one start: the loop of `gradient`.

Every iterate lies in X, and the steps reduce a differentiable merit function φ:

- For a sum, φ is f, with each component that has a kink at 0 smoothed to √(fᵢ² + δ²). The
  parameter δ is driven toward 0 by continuation, like the barrier parameter of an interior method.
- For a system of inequalities rᵢ(x) ≤ 0, φ = ½ Σᵢ (wᵢ·max(rᵢ, 0))².

A descent begins with spectral steps, which are cheap. It goes on to Newton or L-BFGS steps once
those are worth their cost, or as soon as a spectral step fails.
"""

import copy
import math

import numpy as np

from distsum.core.types import Array
from distsum.methods.gradient import settings
from distsum.methods.gradient.directions import SearchDirection, SpectralDirection, StepRegion
from distsum.methods.gradient.iterate import Ending, Iterate, LocalScaling, Scales
from distsum.methods.gradient.line_search import LineSearch
from distsum.methods.gradient.quadratic_model import ModelMinimiser
from distsum.methods.gradient.second_order import (
    LBFGSDirection,
    NewtonDirection,
    spectral_iterations,
    uses_newton,
)
from distsum.methods.gradient.termination import TerminationTest
from distsum.methods.gradient.unboundedness import RayAndPoleDetector
from distsum.prepare.objective import Objective
from distsum.prepare.presolved import PresolvedProblem
from distsum.process.control import now


class Descent:
    """The ingredients of a descent, and the loop over them. Every method is collective.

    With `proves_bound`, f must be convex, and a stationary point is refined until its tangent
    proves a lower bound within the tolerance.
    """

    def __init__(
        self, presolved: PresolvedProblem, tol: float, *, proves_bound: bool = False
    ) -> None:
        presolved.block.bind_curvature()
        self._presolved, self.proves_bound = presolved, proves_bound
        self.objective, self.scales = Objective(presolved), Scales(presolved, tol)
        self._step_region = StepRegion(presolved)
        self._line_search = LineSearch(self.objective, presolved.region, self._step_region)
        self._termination = TerminationTest(presolved, self.scales)
        self._detector = RayAndPoleDetector(
            presolved, self.objective, self.scales, self._line_search
        )

        self._uses_newton = uses_newton(presolved)
        self._spectral_iterations = spectral_iterations(presolved)
        self._spectral = SpectralDirection(
            self._step_region, keeps_secant_pairs=not self._uses_newton
        )
        minimiser = ModelMinimiser(presolved, self._step_region)
        self._second_order: SearchDirection
        self._max_iterations = math.inf
        if self._uses_newton:
            self._second_order = NewtonDirection(self.objective, minimiser)
            self._max_iterations = self._spectral_iterations + settings.MAX_NEWTON_ITERATIONS
        else:
            self._second_order = LBFGSDirection(presolved.n, self._spectral, minimiser)

    def begin(self, x: Array) -> Iterate:
        """Return the first iterate, at a point x of X."""
        presolved, scales, smoothing = self._presolved, self.scales, 0.0
        evaluation = self.objective.gradient(x, 0.0)
        if evaluation.smooth < math.inf:
            if math.isnan(scales.unit):
                scales.measure_unit(self.objective, evaluation)
            if presolved.kinked and not presolved.feasibility:
                magnitude = max(evaluation.size, scales.unit)
                smoothing = settings.FIRST_SMOOTHING * magnitude / presolved.m
                evaluation = self.objective.gradient(x, smoothing)
        no_pairs = np.empty((0, presolved.n))
        iterate = Iterate(
            x,
            evaluation,
            start=x,
            projection_warm_start=presolved.project.new_warm(),
            secant_steps=no_pairs,
            secant_changes=no_pairs,
            smoothing=smoothing,
            searched_distance=max(scales.distance(x), 1.0),
        )
        if evaluation.smooth == math.inf:
            iterate.ending = Ending.UNDEFINED
        elif presolved.feasibility and evaluation.unmet == 0:
            iterate.ending = Ending.FEASIBLE
        return iterate

    def iterate(self, previous: Iterate) -> Iterate:
        """Return the next iterate. The previous one is unchanged, even if this call is stopped."""
        iterate, is_sum = copy.copy(previous), not self._presolved.feasibility
        iterate.iteration += 1
        iterate.step, iterate.step_kind, iterate.predicted_decrease = 0.0, None, None
        if iterate.iteration > self._spectral_iterations:
            iterate.second_order = True

        if iterate.refinements_left:
            self._refine(iterate)
            return iterate
        if is_sum and self._termination.is_at_bound(iterate):
            self._finish(iterate, is_stationary=True)
        elif is_sum and self._runs_off(iterate, previous.step):
            pass  # the search for rays and poles has moved the iterate, or ended the descent
        else:
            self._step(iterate)

        if iterate.ending is Ending.RUNNING:
            if not is_sum and iterate.evaluation.unmet == 0:
                iterate.ending = Ending.FEASIBLE
            elif self._has_stalled(iterate):
                self._finish(iterate, self._termination.is_stationary(iterate))
        return iterate

    def run_briefly(self, x: Array, max_iterations: int, max_seconds: float) -> Iterate:
        """Return the last iterate of a short descent from x. The clock ends it, so use one rank."""
        deadline, iterate = now() + max_seconds, self.begin(x)
        while (
            iterate.ending is Ending.RUNNING
            and iterate.iteration < max_iterations
            and now() < deadline
        ):
            iterate = self.iterate(iterate)
        # The descent may have begun far out, and ended before its own searches were due.
        if iterate.ending is not Ending.UNBOUNDED and math.isfinite(iterate.fun):
            self._detector.find_unbounded_path(iterate, self._presolved.centre)
        return iterate

    def _step(self, iterate: Iterate) -> None:
        """Take one step, or reduce the smoothing, or end the descent."""
        termination = self._termination
        scaling, tolerance = self.scales.at(iterate), self.scales.tolerance(iterate)

        # Search direction.
        direction = self._direction(iterate)
        d = direction.propose(iterate, scaling)
        decrease = math.inf if d is None else -float(iterate.gradient @ d)
        iterate.predicted_decrease = decrease

        # Continuation: once φ is nearly minimised for this δ, go on to a smaller δ.
        is_too_smooth = iterate.smoothing_error > settings.ERROR_SHARE * tolerance
        if is_too_smooth and decrease <= settings.SOLVED_FOR_SMOOTHING * iterate.smoothing:
            return self._reduce_smoothing(iterate, scaling)

        # Termination test. It costs a projection, so it waits until the step predicts no progress.
        seems_converged = (
            d is not None
            and not is_too_smooth
            and decrease <= settings.MIN_PROGRESS * tolerance
            and (
                iterate.second_order or termination.spectral_residual_is_small(iterate, scaling, d)
            )
        )
        if seems_converged and termination.is_stationary(iterate):
            return self._finish(iterate, is_stationary=True)

        # Line search.
        has_moved = self._move_along(iterate, scaling, direction, d)
        if not iterate.second_order:
            iterate.second_order = not has_moved
            return None

        # If the model offers no progress at a point that is not stationary, the model may be wrong.
        if seems_converged or not has_moved:
            merit, fallback = iterate.merit, self._spectral.propose(iterate, scaling)
            self._move_along(iterate, scaling, self._spectral, fallback)
            has_moved = has_moved or iterate.merit < merit
        if has_moved:
            return None

        # No step reduces φ.
        if is_too_smooth:
            return self._reduce_smoothing(iterate, scaling)
        is_stationary = (
            self._uses_newton and termination.newton_decrement_is_small(iterate, scaling, decrease)
        ) or termination.is_stationary(iterate)
        return self._finish(iterate, is_stationary)

    def _direction(self, iterate: Iterate) -> SearchDirection:
        return self._second_order if iterate.second_order else self._spectral

    def _move_along(
        self, iterate: Iterate, scaling: LocalScaling, direction: SearchDirection, d: Array | None
    ) -> bool:
        """Search along the step d that `direction` has proposed, and return whether x has moved."""
        accepted = None if d is None else self._line_search.search(iterate, scaling, d)
        if accepted is None:
            return False
        direction.update(iterate, scaling, accepted)
        iterate.move_to(accepted.x, accepted.evaluation)
        iterate.step_kind = direction.name
        return True

    def _reduce_smoothing(self, iterate: Iterate, scaling: LocalScaling) -> None:
        """Divide δ by a constant, and predict the new minimiser from the last two.

        The minimiser x(δ) is nearly linear in δ, so for the divisor c the secant predictor is
        x(δ/c) ≈ x(δ) + (x(δ) − x(cδ))/c.
        """
        x, earlier = iterate.x, iterate.previous_minimiser
        iterate.smoothing /= settings.SMOOTHING_DIVISOR
        iterate.evaluation = self.objective.gradient(x, iterate.smoothing)
        iterate.previous_minimiser, iterate.step_kind = x, "smoothing"
        iterate.forget_values()
        if earlier.size:
            predicted = x + (x - earlier) / settings.SMOOTHING_DIVISOR
            projected = self._step_region.project(x, predicted, 1 / scaling.metric)
            self._line_search.jump(iterate, projected)

    def _runs_off(self, iterate: Iterate, last_step: float) -> bool:
        """Handle iterates that diverge or follow a ray or a pole, and return whether these do."""
        distance = self.scales.distance(iterate.x)
        if distance > settings.DIVERGED:
            self._finish(iterate, is_stationary=False)
            return True
        newton_step = last_step if iterate.second_order and self._uses_newton else None
        return self._detector.search_if_due(iterate, distance, newton_step)

    def _has_stalled(self, iterate: Iterate) -> bool:
        """Note any progress, and return whether the descent has gone on too long."""
        significant = settings.MIN_PROGRESS * self.scales.tolerance(iterate)
        if iterate.merit < iterate.progress_value - significant:
            iterate.progress_value, iterate.progress_iteration = iterate.merit, iterate.iteration
        idle = iterate.iteration - iterate.progress_iteration
        return (
            idle > self._direction(iterate).stall_iterations
            or iterate.iteration > self._max_iterations
        )

    def _finish(self, iterate: Iterate, is_stationary: bool) -> None:
        """End the descent, unless a ray leads on from x or a bound is still to be proved."""
        presolved, scales = self._presolved, self.scales
        is_stationary = is_stationary and scales.distance(iterate.x) < settings.DIVERGED
        iterate.ending = Ending.STATIONARY if is_stationary else Ending.STALLED
        if presolved.feasibility or self._detector.follow_ray(iterate):
            return
        if not is_stationary:
            self._detector.find_pole(iterate)
        elif self.proves_bound and iterate.fun - presolved.bound > scales.tolerance(iterate):
            takes_newton_steps = iterate.second_order and self._uses_newton
            iterate.refinements_left = (
                settings.NEWTON_REFINEMENTS if takes_newton_steps else settings.MAX_REFINEMENTS
            )
            iterate.ending, iterate.damping = Ending.RUNNING, settings.DAMPING_RANGE[0]
            iterate.forget_values()

    def _refine(self, iterate: Iterate) -> None:
        """Take one more step from a stationary point, unless its tangent proves a bound already.

        The error of f is quadratic in the dual residual, but that of the bound is linear in it.
        """
        scaling, has_moved = self.scales.at(iterate), False
        d = self._spectral.propose(iterate, scaling)
        if d is not None:
            dual_residual = scaling.metric * d / iterate.spectral_length
            if not self._termination.tangent_proves_bound(iterate, dual_residual):
                if self._uses_newton and iterate.refinements_left <= settings.NEWTON_REFINEMENTS:
                    iterate.second_order = True
                if iterate.second_order:
                    d = self._second_order.propose(iterate, scaling)
                has_moved = self._move_along(iterate, scaling, self._direction(iterate), d)
        iterate.refinements_left = iterate.refinements_left - 1 if has_moved else 0
        iterate.ending = Ending.RUNNING if iterate.refinements_left else Ending.STATIONARY
