"""What counts as small in a descent, and the first-order check."""

import math

import numpy as np

from distsum.certificates.multipliers import unbalanced
from distsum.core.types import TINY, Array
from distsum.methods.gradient import settings
from distsum.methods.gradient.state import Point
from distsum.prepare.objective import Evaluation, Objective
from distsum.prepare.presolved import PresolvedProblem


class Gauge:
    """Collective throughout."""

    def __init__(self, presolved: PresolvedProblem, tol: float) -> None:
        finest, loosest = settings.TOLERANCES
        self._instance, self._tol = presolved, min(max(tol, finest), loosest)
        self.unit = math.nan  # the size below which a value counts as zero

    def find_unit(self, objective: Objective, at: Evaluation) -> None:
        presolved, size = self._instance, at.size
        if size < settings.SMALL_START and not presolved.feasibility:
            other = objective.value(presolved.start(1, 0)).size
            size = max(size, other if other < math.inf else 0.0)
            terms = float(np.abs(at.gradient) @ presolved.scale)
            size = terms if size < settings.CANCELLED * terms < math.inf else size
        self.unit = min(1.0, size) or 1.0

    def size(self, p: Point) -> float:
        return p.at.smooth if self._instance.feasibility else max(p.at.size, self.unit)

    def slack(self, p: Point) -> float:
        """By how much the value may miss."""
        value = p.at.smooth if self._instance.feasibility else max(abs(p.at.true), self.unit)
        return self._tol * value

    def distance(self, x: Array) -> float:
        """From the origin, in the variables' typical sizes."""
        return float(np.abs(x / self._instance.scale).max())

    def reach(self, x: Array) -> Array:
        """For each variable, a change that counts as large."""
        scale, size = self._instance.scale, np.abs(x)
        if self._instance.region.customs:
            return np.maximum(scale, size.max())
        growth = min(max((size / scale).sum() / len(x), 1.0), settings.MOST_GROWTH)
        return np.maximum(size, scale * growth)

    def is_level(self, p: Point, rough: Array) -> bool:
        """Whether what the constraints leave of the gradient is too little to spoil a bound.

        A `rough` value of that usually shows otherwise, and spares the fit of the multipliers.
        """
        if not self._is_slight(p, rough):
            return False
        presolved = self._instance
        return self._is_slight(p, unbalanced(presolved.region, presolved.scale, p.x, p.at.gradient))

    def _is_slight(self, p: Point, remainder: Array) -> bool:
        lb, ub = self._instance.region.implied_box
        none = settings.LEVEL * self.size(p) / math.sqrt(self._instance.m)
        slopes = np.abs(remainder)
        counted = slopes * self.reach(p.x) > none
        return bool(slopes[counted] @ (ub - lb)[counted] <= settings.LEVEL_GAIN * self.slack(p))

    def is_stationary(self, p: Point) -> bool:
        """The first-order check, by one long projected gradient step d of its own.

        (x − unprojected)/weight is the gradient, so d/weight is what the constraints at x + d
        leave of it. Little may be gained through that remainder, or by reaching those constraints.
        """
        presolved, slack, g = self._instance, self.slack(p), p.at.gradient
        if p.blur > settings.CHECK_GAIN * slack:
            return False
        reach, region = self.reach(p.x), presolved.region
        blocked = ((g > 0) & (p.x <= region.lb)) | ((g < 0) & (p.x >= region.ub))
        force = float(np.linalg.norm(reach * g * ~blocked))
        stiffness = max(settings.CHECK_STIFFNESS * slack, force / settings.CHECK_LONGEST, TINY)
        weight, rounding = reach**2 / stiffness, settings.CHECK_ROUNDING * force
        x = presolved.nearest(p.x - weight * g, weight, p.warm.copy())
        if x is None or rounding > settings.CHECK_BLIND * slack:
            return False
        residual = stiffness * np.linalg.norm((x - p.x) / reach)
        return bool(
            residual <= settings.CHECK_RESIDUAL * slack + rounding
            and g @ (p.x - x) <= settings.CHECK_GAIN * slack + rounding
        )
