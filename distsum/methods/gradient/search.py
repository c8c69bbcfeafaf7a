"""The line search, and what the models learn from its step."""

import math

import numpy as np

from distsum.core.types import Array
from distsum.methods.gradient import settings
from distsum.methods.gradient.directions import Directions, Measure
from distsum.methods.gradient.secant import MEMORY
from distsum.methods.gradient.state import Point
from distsum.prepare.objective import Evaluation, Objective
from distsum.sets.region import FeasibleRegion


class Search:
    """Collective throughout."""

    def __init__(
        self, region: FeasibleRegion, objective: Objective, directions: Directions
    ) -> None:
        self._region, self._objective, self._directions = region, objective, directions

    def along(self, p: Point, d: Array, measure: Measure, *, modelled: bool = True) -> bool:
        """Backtrack along the projection of x + αd. Return whether p has moved."""
        at, slope = p.at, float(p.at.gradient @ d)
        noise, longest = settings.STEP_NOISE * measure.size, np.abs(d / measure.reach).max()
        if not (longest > 0 and slope <= noise):
            return False
        reference = at.smooth if p.second_order else max(at.smooth, p.recent.max(initial=-math.inf))
        share = first = min(1.0, settings.LONGEST_STEP / longest)
        least, most = settings.BACKTRACK
        for _ in range(settings.MOST_TRIALS):
            x = self._inside(p, p.x + share * d, measure)
            if x is None or (x == p.x).all():
                return False
            trial = self._objective.gradient(x, p.smoothing)
            usable = trial.smooth < math.inf and trial.steep <= at.steep
            if not (usable and math.isfinite(trial.gradient.sum() + trial.curvature.sum())):
                share *= most
                continue
            if trial.smooth <= reference + settings.SUFFICIENT_FALL * share * slope + noise:
                self._learn(p, x, trial, measure, share / first if modelled else None)
                p.move(x, trial)
                return True
            if -share * slope <= noise:
                return False
            excess = trial.smooth - at.smooth - share * slope  # over the tangent: fit a parabola
            share *= min(max(-0.5 * share * slope / excess, least), most)
        return False

    def to(self, p: Point, x: Array | None) -> bool:
        """Move to a point of X, if it is better."""
        if x is None:
            return False
        at = self._objective.gradient(x, p.smoothing)
        better = at.smooth < p.at.smooth and at.steep <= p.at.steep
        if better:
            p.move(x, at)
        return better

    def _inside(self, p: Point, y: Array, measure: Measure) -> Array | None:
        if p.second_order and self._region.balls:
            return self._directions.project(p, y, 1 / measure.metric)
        return np.minimum(np.maximum(y, self._region.lb), self._region.ub)  # rows hold already

    def _learn(
        self, p: Point, x: Array, trial: Evaluation, measure: Measure, taken: float | None
    ) -> None:
        """`taken` is the share of the model's step, if it was the model's."""
        exact, step, change = self._directions.exact, x - p.x, trial.gradient - p.at.gradient
        if taken is not None and p.second_order and exact:
            factor = settings.STIFFENING if taken <= settings.CUT_SHORT else 1.0
            factor = settings.EASING if taken == 1 else factor
            p.damping = _clipped(p.damping * factor, settings.DAMPING)
        else:
            curvature, squared = float(step @ change), float((step * step) @ measure.metric)
            length = squared / curvature if curvature > 0 else settings.LENGTHENING * p.spectral
            p.spectral = _clipped(length, settings.SPECTRAL)
            p.recent = np.append(p.recent[1 - settings.RECENT :], p.at.smooth)
        if not exact:
            p.steps = np.vstack([p.steps[1 - MEMORY :], step])
            p.changes = np.vstack([p.changes[1 - MEMORY :], change])


def _clipped(value: float, limits: tuple[float, float]) -> float:
    return min(max(value, limits[0]), limits[1])
