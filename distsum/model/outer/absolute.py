"""|r|. The solver makes the ratio non-negative first, so there it changes nothing."""

import numpy as np

from distsum.compiled.kernels import Kernel
from distsum.core.types import Array
from distsum.model.outer.base import Curve, Outer, OuterData
from distsum.model.terms.rows import Leading


@Kernel
def _absolute(o: OuterData, r: float) -> float:
    o.first, o.second = 1.0 if r >= 0.0 else -1.0, 0.0
    return abs(r)


class Absolute(Outer):
    name, kernel = "abs", _absolute
    floor, even = 0.0, True

    def curve(self, r: Array) -> Curve:
        return np.abs(r), np.where(r < 0, -1.0, 1.0), np.zeros_like(r)

    def inverse(self, values: Array) -> Array:
        return values

    def leading(self, r: Leading) -> Leading:
        return Leading(np.abs(r.coefficient), r.power)
