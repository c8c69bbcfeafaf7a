"""The best feasible point so far. The kernels only propose; the model's own terms decide."""

import math

import numpy as np

from distsum.core.types import Array
from distsum.methods.branch.incumbent import NEAR_LIMIT, Incumbent
from distsum.methods.branch.mending import Mender
from distsum.methods.branch.spatial.builder import Builder
from distsum.methods.branch.spatial.denominators import Denominators
from distsum.methods.branch.spatial.diver import Diver
from distsum.methods.branch.spatial.graph import HORIZON
from distsum.prepare.objective import Objective
from distsum.prepare.presolved import PresolvedProblem

_MET = 1e-9  # of its typical size, or of 1 if that is less: by which x may miss a nonlinear limit
_ROUNDING = 1e-14  # of its typical size, by which it may miss in any case
_AT_INFINITY = 1e-6  # a point whose t is this share of its size is approached from a finite one
_STEPS = 10.0 ** -np.arange(1, 15)  # the distances from which it is approached


class SpatialIncumbent(Incumbent):
    def __init__(
        self, whole: PresolvedProblem, builder: Builder, diver: Diver, tol: float, floor: float
    ) -> None:
        super().__init__(tol, floor)
        self._whole, self._diver = whole, diver
        self._objective = Objective(whole, stoppable=False)
        self._mender = Mender(whole.region, whole.scale)
        self._denominators = Denominators(whole)
        self._limits = builder.limits
        sizes = np.array(builder.typical)[builder.limits]
        self._allowed = _MET * np.minimum(sizes, 1.0) + _ROUNDING * sizes

    def offer(self, x: Array) -> None:
        x = np.clip(x, self._whole.region.lb, self._whole.region.ub)
        value = self._value_at(x)
        if not value < self.value or (mended := self._mender.mended(x)) is None:
            return
        value = value if mended is x else self._value_at(mended)
        meets = not self._limits or self._diver.values_at(mended)[self._limits] <= self._allowed
        if value < self.value and np.all(meets):
            self.x, self.value = mended, value

    def offer_leaves(self, leaves: Array) -> None:
        """Offer y/t. If that is a ray, or makes a ratio 0/0, offer a point on the way to it."""
        whole, before = self._whole, self.value
        z = leaves[: whole.n + 1]
        size = max(np.abs(z[:-1] / whole.scale).max(), z[-1])
        if z[-1] > _AT_INFINITY * size:
            self.offer(z[:-1] / z[-1])
        if self.value < before or not 0 < size < math.inf:
            return
        points = z / size + _STEPS[:, None] * np.append(whole.centre, 1.0)
        points = points[:, :-1] / points[:, -1:]
        values = np.array([self._value_at(x) for x in points])
        if (limit := values.min()) < self.value:
            self.offer(points[np.argmax(values <= limit + NEAR_LIMIT * self.tolerance(limit))])

    def _value_at(self, x: Array) -> float:
        """The objective, or inf where a denominator cannot be told from zero.

        A point near the horizon would let the search end a sum that falls for ever.
        """
        near = (np.abs(x) < math.sqrt(HORIZON) * self._whole.scale).all()
        if not (near and self._denominators.are_sound_at(x)):
            return math.inf
        value = self._objective.value(x).true
        return value if math.isfinite(value) else math.inf
