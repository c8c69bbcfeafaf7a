"""The line search: Armijo backtracking on the merit function."""

import math

import numpy as np

from distsum.core.tolerances import ROUNDING
from distsum.core.types import Array
from distsum.methods.gradient import settings
from distsum.methods.gradient.directions import AcceptedStep, StepRegion
from distsum.methods.gradient.iterate import Iterate, LocalScaling
from distsum.prepare.objective import Evaluation, Objective
from distsum.sets.region import FeasibleRegion


class LineSearch:
    """Every method is collective."""

    def __init__(
        self, objective: Objective, region: FeasibleRegion, step_region: StepRegion
    ) -> None:
        self._objective, self._region, self._step_region = objective, region, step_region

    def search(self, iterate: Iterate, scaling: LocalScaling, d: Array) -> AcceptedStep | None:
        """Return the first trial x + α·d with φ(x + α·d) ≤ φ_ref + ARMIJO·α·gᵀd, or None.

        Second-order steps are monotone, with φ_ref = φ(x). Spectral steps need the nonmonotone
        rule of Grippo, Lampariello and Lucidi (1986), in which φ_ref is the largest recent value.
        A rise within the rounding error of φ is accepted, since the gradient can still improve
        when the value no longer shows it.
        """
        slope, rounding = float(iterate.gradient @ d), ROUNDING * scaling.magnitude
        if not (slope <= rounding and d.any()):
            return None
        reference = iterate.merit
        if not iterate.second_order:
            reference = iterate.recent_values.max(initial=reference)
        alpha, (least, most) = 1.0, settings.BACKTRACKING_RANGE
        for _ in range(settings.MAX_BACKTRACKS):
            x = self._trial_point(iterate, scaling, iterate.x + alpha * d)
            if x is None or (x == iterate.x).all():
                return None
            trial = self._objective.gradient(x, iterate.smoothing)
            if not _is_usable(trial, iterate.evaluation):
                alpha *= most
                continue
            if trial.smooth <= reference + settings.ARMIJO * alpha * slope + rounding:
                return AcceptedStep(x, trial, is_full=alpha == 1)
            if -alpha * slope <= rounding:
                return None
            # Go to the minimum of the parabola through φ(x), its slope and the trial value.
            above_tangent = trial.smooth - iterate.merit - alpha * slope
            alpha *= min(max(-0.5 * alpha * slope / above_tangent, least), most)
        return None

    def jump(self, iterate: Iterate, x: Array | None) -> bool:
        """Move the iterate to a point x of X if that is lower, and return whether it has moved."""
        if x is None:
            return False
        trial = self._objective.gradient(x, iterate.smoothing)
        is_lower = trial.smooth < iterate.merit and _is_usable(trial, iterate.evaluation)
        if is_lower:
            iterate.move_to(x, trial)
        return is_lower

    def _trial_point(self, iterate: Iterate, scaling: LocalScaling, y: Array) -> Array | None:
        if iterate.second_order and self._region.balls:  # the QP has only linearised them
            return self._step_region.project(iterate.x, y, 1 / scaling.metric)
        # X is convex, so y lies in it, but rounding must not leave a bound.
        return np.minimum(np.maximum(y, self._region.lb), self._region.ub)


def _is_usable(trial: Evaluation, current: Evaluation) -> bool:
    """Return whether a descent could go on from the trial point.

    Its value and derivatives must be finite. Nor may it put a further component where its slope is
    infinite, as √x is at 0: the gradient there does not show that f falls on moving away.
    """
    if not trial.smooth < math.inf or trial.steep > current.steep:
        return False
    return math.isfinite(trial.gradient.sum() + trial.curvature.sum())
