"""The natural logarithm ln z, and ln(1 + z). Both are concave and increasing."""

import math

import numpy as np

from distsum.compiled.kernels import Kernel, helper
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
    away_from_zero,
)
from distsum.model.term_data import TermData

LOG_OF_ZERO = -1e300  # stands for ln 0 in a sum Σ aⱼ·ln xⱼ; being finite, it is cancelled by aⱼ = 0
_ORDER = 1e-7  # ln t is ranked as this power of t: above constants, and below all real powers


@helper
def _derivatives(z: float) -> tuple[float, float]:
    return 1.0 / z, -1.0 / (z * z)


@Kernel
def _log(function: FunctionData, z: float) -> float:
    function.first, function.second = _derivatives(z)
    return math.log(z) if z > 0.0 else math.nan


@Kernel
def _log1p(function: FunctionData, z: float) -> float:
    function.first = 1.0 / (1.0 + z)
    function.second = -function.first * function.first
    return math.log1p(z) if z > -1.0 else math.nan


@Kernel
def _log_of_row(t: TermData, i: int, x: Doubles, memo: Doubles, exact: int) -> float:
    change = row_dot(t.A, i, x)
    z = change + t.b[i]
    if not z > 0.0:
        t.first_derivative, t.second_derivative = 1.0, 0.0
        return math.nan
    t.first_derivative, t.second_derivative = _derivatives(z)
    return math.log1p(change) if t.b[i] == 1.0 else math.log(z)


@Kernel
def _value(p: float, z: float) -> float:
    return math.log(z)


@Kernel
def _derivative(p: float, z: float) -> float:
    return _derivatives(z)[0]


@Kernel
def _preimage(p: float, low: float, high: float, bounds: Doubles) -> float:
    bounds[0], bounds[1] = math.exp(low), math.exp(high)
    return 0.0


@Kernel
def _tangent(
    p: float, z: float, lp_value: float, unit: float, typical: float, out: Doubles
) -> float:
    z = away_from_zero(z, math.exp(lp_value), unit)
    out[0], out[1] = math.log(z), _derivatives(z)[0]
    return z


_OPERATION = Operation("log", False, _value, _derivative, _preimage, _tangent)


def _unchecked_derivatives(z: Array) -> Derivatives:
    return np.log(z), 1 / z, -1 / z**2


def finite_logarithm(z: Array) -> Derivatives:
    """Return ln z and its derivatives for z ≥ 0, with LOG_OF_ZERO for ln 0."""
    value, first, second = _unchecked_derivatives(z)
    return np.maximum(value, LOG_OF_ZERO), first, second


class Logarithm(ScalarFunction):
    """φ(z) = ln z."""

    name, kernel, row_kernel = "log", _log, _log_of_row
    domain_start, open_domain = 0.0, True
    curvature, root, log_shift = -1.0, 1.0, 0.0

    def value(self, z: Array) -> Array:
        return np.log(z)

    def derivatives(self, z: Array) -> Derivatives:
        return _unchecked_derivatives(np.where(z > 0, z, np.nan))

    def inverse(self, values: Array) -> Array:
        return np.exp(values)

    def leading(self, z: Leading) -> Leading:
        value = np.where(z.power == 0, np.log(z.coefficient), z.power)
        return Leading(np.where(z.coefficient > 0, value, np.nan), _ORDER * (z.power != 0))

    def add_to(self, graph: Graph, k: int) -> int:
        graph.logarithmic.add(graph.restrict(k, 0.0))
        return graph.univariate(_OPERATION, k)

    def withheld_offsets(self, b: Array) -> Array:
        """Withhold each b = 1: ln(1 + gx)/x is near g even where 1 + gx has rounded gx away."""
        return 1.0 * (b == 1)

    def row_derivatives(self, z: Array, b: Array) -> Derivatives:
        is_one_plus = b == 1
        value, first, second = self.derivatives(z + is_one_plus)
        np.log1p(z, out=value, where=is_one_plus & ~np.isnan(value))
        return value, first, second


class LogarithmOfOnePlus(ScalarFunction):
    """φ(z) = ln(1 + z), which keeps its relative accuracy for small z."""

    name, kernel = "log1p", _log1p
    domain_start, open_domain, steep_at_zero = -1.0, True, True
    curvature, root, log_shift = -1.0, 0.0, 1.0

    def value(self, z: Array) -> Array:
        return np.log1p(z)

    def derivatives(self, z: Array) -> Derivatives:
        z = np.where(z > -1, z, np.nan)
        whole = 1 + z
        return self.value(z), 1 / whole, -1 / whole**2

    def inverse(self, values: Array) -> Array:
        return np.expm1(values)

    def leading(self, z: Leading) -> Leading:
        of_sum = Logarithm().leading(Leading(z.coefficient + (z.power == 0), z.power))
        vanishing = (z.power < 0) | (z.coefficient == 0)  # ln(1 + z) behaves like z as z → 0
        return Leading(*np.where(vanishing, z, of_sum))

    def add_to(self, graph: Graph, k: int) -> int:
        return Logarithm().add_to(graph, graph.sum([(graph.one, 1.0), (k, 1.0)]))
