"""exp(r). No problem names it: it stands outside the form of a lone `Exp` in a minimax."""

import math

import numpy as np

from distsum.compiled.kernels import Kernel
from distsum.core.types import Array
from distsum.model.outer.base import Curve, Outer, OuterData
from distsum.model.terms.exp import leading_exponential
from distsum.model.terms.rows import Leading


@Kernel
def _exp(o: OuterData, r: float) -> float:
    o.first = o.second = math.exp(r)
    return o.first


class Exponential(Outer):
    name, kernel = "exp", _exp
    bend, steep_at_zero = 1, False

    def curve(self, r: Array) -> Curve:
        value = np.exp(r)
        return value, value, value

    def inverse(self, values: Array) -> Array:
        return np.log(np.maximum(values, 0))

    def leading(self, r: Leading) -> Leading:
        return leading_exponential(r)
