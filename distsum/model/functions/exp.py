"""The exponential function exp z, which is convex and increasing."""

import math

import numpy as np

from distsum.compiled.kernels import Kernel
from distsum.compiled.linear import row_dot
from distsum.compiled.structs import Doubles
from distsum.core.types import Array
from distsum.model.functions.base import (
    Derivatives,
    FunctionData,
    Graph,
    Leading,
    Operation,
    ScalarFunction,
)
from distsum.model.term_data import TermData

_ORDER = 1e6  # exp(rate·t) is ranked as t to the power rate × this: above all real powers
_LARGEST_ARGUMENT = 700.0  # exp overflows a little above this, and underflows below its negative
# A tangent is taken where ln(exp z / the LP's value) is at most this, to moderate its slope.
_TANGENT_MARGIN = 5.0
_LARGEST_LP_VALUE = 1e250  # a larger one counts as this, so that the tangent cannot overflow


@Kernel
def _exp(function: FunctionData, z: float) -> float:
    function.first = function.second = math.exp(z)
    return function.first


@Kernel
def _exp_of_row(t: TermData, i: int, x: Doubles, memo: Doubles, exact: int) -> float:
    z = row_dot(t.A, i, x) + t.b[i]
    z = min(max(z, -_LARGEST_ARGUMENT), _LARGEST_ARGUMENT)
    t.first_derivative = t.second_derivative = math.exp(z)
    return t.first_derivative


@Kernel
def _value(p: float, z: float) -> float:
    return math.exp(z)


@Kernel
def _preimage(p: float, low: float, high: float, bounds: Doubles) -> float:
    bounds[0] = math.log(low if low > 0.0 else 0.0)
    bounds[1] = math.log(high if high > 0.0 else 0.0)
    return 0.0


@Kernel
def _tangent(
    p: float, z: float, lp_value: float, unit: float, typical: float, out: Doubles
) -> float:
    height = lp_value if lp_value > typical else typical
    highest = _TANGENT_MARGIN + math.log(
        height if height < _LARGEST_LP_VALUE else _LARGEST_LP_VALUE
    )
    z = z if z < highest else highest
    out[0] = out[1] = math.exp(z)
    return z


_OPERATION = Operation("exp", True, _value, _value, _preimage, _tangent)


class Exponential(ScalarFunction):
    """φ(z) = exp z."""

    name, kernel, row_kernel = "exp", _exp, _exp_of_row
    curvature = 1.0
    convex_over_affine = True  # exp(z)/w is even log-convex
    nonnegative = superlinear = exponential = True

    def value(self, z: Array) -> Array:
        return np.exp(z)

    def derivatives(self, z: Array) -> Derivatives:
        value = self.value(z)
        return value, value, value

    def inverse(self, values: Array) -> Array:
        return np.log(np.maximum(values, 0))

    def leading(self, z: Leading) -> Leading:
        value = np.where(z.power == 0, self.value(z.coefficient), 1.0)
        return Leading(value, np.where(z.power > 0, _ORDER * z.coefficient, 0.0))

    def add_to(self, graph: Graph, k: int) -> int:
        return graph.univariate(_OPERATION, k)

    def row_derivatives(self, z: Array, b: Array) -> Derivatives:
        """Keep the term from underflowing to 0, since it may be a denominator."""
        return self.derivatives(np.maximum(z, -_LARGEST_ARGUMENT))
