"""ln r, and ln(1 + r)."""

import math

import numpy as np

from distsum.compiled.kernels import Kernel
from distsum.core.types import Array
from distsum.model.outer.base import Curve, Outer, OuterData
from distsum.model.terms.log import leading_logarithm
from distsum.model.terms.rows import Leading


@Kernel
def _log(o: OuterData, r: float) -> float:
    o.first, o.second = 1.0 / r, -1.0 / (r * r)
    return math.log(r) if r > 0.0 else math.nan


@Kernel
def _log1p(o: OuterData, r: float) -> float:
    o.first = 1.0 / (1.0 + r)
    o.second = -o.first * o.first
    return math.log1p(r) if r > -1.0 else math.nan


class Logarithm(Outer):
    name, kernel = "log", _log
    floor, open_floor, bend, steep_at_zero = 0.0, True, -1, False

    def curve(self, r: Array) -> Curve:
        r = np.where(r > 0, r, np.nan)
        return np.log(r), 1 / r, -1 / r**2

    def inverse(self, values: Array) -> Array:
        return np.exp(values)

    def leading(self, r: Leading) -> Leading:
        return leading_logarithm(r)


class LogarithmOfOnePlus(Outer):
    name, kernel = "log1p", _log1p
    floor, open_floor, bend = -1.0, True, -1

    def curve(self, r: Array) -> Curve:
        r = np.where(r > -1, r, np.nan)
        return np.log1p(r), 1 / (1 + r), -1 / (1 + r) ** 2

    def inverse(self, values: Array) -> Array:
        return np.expm1(values)

    def leading(self, r: Leading) -> Leading:
        coefficient, power = leading_logarithm(Leading(r.coefficient + (r.power == 0), r.power))
        vanishing = (r.power < 0) | (r.coefficient == 0)
        return Leading(*np.where(vanishing, r, (coefficient, power)))
