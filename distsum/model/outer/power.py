"""r^p."""

import math

import numpy as np

from distsum.compiled.kernels import Kernel
from distsum.core.types import Array
from distsum.model.outer.base import Curve, Outer, OuterData
from distsum.model.terms.rows import Leading

_EDGE = 1e-14  # a ratio this near to 0 is on the edge of a root's domain, where slopes are taken


@Kernel
def _power(o: OuterData, r: float) -> float:
    p, at = o.p, r
    if p < 0.0 or p != math.floor(p):
        if r < -_EDGE or (r <= 0.0 and p < 0.0):
            return math.nan
        r, at = max(r, 0.0), r if r > 0.0 else _EDGE
    o.first, o.second = p * at ** (p - 1.0), p * (p - 1.0) * at ** (p - 2.0)
    return r**p


class PowerOf(Outer):
    name, kernel = "power", _power

    def __init__(self, p: float) -> None:
        self.p, self._whole = p, p > 0 and p == int(p)
        self.even, odd = (self._whole and p % 2 == rest for rest in (0, 1))
        self.rising, self.open_floor, self.steep_at_zero = p > 0, p < 0, 0 < p < 1
        self.floor = -math.inf if odd else 0.0
        self.bend = math.nan if odd else -1 if 0 < p < 1 else 1  # type: ignore[assignment]

    def curve(self, r: Array) -> Curve:
        p = self.p
        if not self._whole:
            r = np.where(r > 0 if p < 0 else r >= -_EDGE, np.maximum(r, 0), np.nan)
        return r**p, p * r ** (p - 1), p * (p - 1) * r ** (p - 2)

    def inverse(self, values: Array) -> Array:
        if self.p < 0:
            return np.maximum(values, 0) ** (1 / self.p)
        return np.sign(values) * np.abs(values) ** (1 / self.p)

    def leading(self, r: Leading) -> Leading:
        return Leading(self.curve(r.coefficient)[0], r.power * self.p)
