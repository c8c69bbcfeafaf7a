"""The power z^p. Its domain is all z if p is a positive integer, and otherwise z ≥ 0 or z > 0."""

import math

import numpy as np

from distsum.compiled.kernels import Kernel, helper
from distsum.compiled.linear import row_dot, row_size
from distsum.compiled.structs import Doubles
from distsum.core.types import Array
from distsum.model.functions.base import (
    FUNCTION_ERROR,
    Derivatives,
    FunctionData,
    Graph,
    Leading,
    Operation,
    ScalarFunction,
    away_from_zero,
)
from distsum.model.term_data import TermData

# Under a fractional power, a ratio this near to 0 counts as 0. The derivatives at 0, which may be
# infinite, are taken at this distance from it.
_RATIO_ROUNDING = 1e-14
_BASE_ROUNDING = 1e-12  # the same for a base a·x + b, as a share of the magnitude of its terms
# The next two are shares of the base's size c[i]. The derivatives of a fractional power are taken
# no nearer to 0 than the first, and a root's slope counts as infinite below the second.
_LEAST_BASE, _STEEP_BASE = 1e-10, 1e-9


@helper
def _first_derivative(p: float, z: float) -> float:
    return p * z ** (p - 1.0)


@helper
def _second_derivative(p: float, z: float) -> float:
    return p * (p - 1.0) * z ** (p - 2.0)


@Kernel
def _power(function: FunctionData, z: float) -> float:
    p, at = function.p, z  # `at` is where the derivatives are taken
    if p < 0.0 or p != math.floor(p):
        if z < -_RATIO_ROUNDING or (z <= 0.0 and p < 0.0):
            return math.nan
        z, at = max(z, 0.0), z if z > 0.0 else _RATIO_ROUNDING
    function.first, function.second = _first_derivative(p, at), _second_derivative(p, at)
    return z**p


@Kernel
def _power_of_row(t: TermData, i: int, x: Doubles, memo: Doubles, exact: int) -> float:
    z, p = row_dot(t.A, i, x) + t.b[i], t.p
    if t.c[i] < 0.0:  # the feasible set holds this base at 0
        t.first_derivative, t.second_derivative, t.steep = 0.0, 0.0, 0
        return 0.0
    at = z  # where the derivatives are taken
    if p < 0.0 or p != math.floor(p):
        is_outside = p > 0.0 and z < 0.0
        if is_outside and -z <= _BASE_ROUNDING * (row_size(t.A, i, x) + abs(t.b[i]) + t.c[i]):
            z = 0.0
        if z < 0.0 or (z == 0.0 and p < 0.0):
            t.first_derivative, t.second_derivative, t.steep = 1.0, 0.0, 0
            return math.nan
        if p > 0.0:
            at = max(z, _LEAST_BASE * t.c[i])
            t.steep = p < 1.0 and z <= at and z < _STEEP_BASE * t.c[i]
    t.first_derivative = _first_derivative(p, at)
    t.second_derivative = _second_derivative(p, at) if p != 1.0 else 0.0
    if not exact and z == 0.0 and p % 2.0 != 0.0:
        t.first_derivative = 1.0  # a stationary point of an increasing function still has a normal
    return z**p


# The operations of a graph must be convex or concave, so powers are written with these two:
# |z|^p, which is concave for 0 < p < 1 (on z ≥ 0) and otherwise convex, and the convex ramp
# max(z, 0)^p, for p > 1.


@helper
def _root(p: float, value: float) -> float:
    return (value if value > 0.0 else 0.0) ** (1.0 / p)


@Kernel
def _even_value(p: float, z: float) -> float:
    return z * z if p == 2.0 else abs(z) ** p


@Kernel
def _even_derivative(p: float, z: float) -> float:
    slope = p * abs(z) if p == 2.0 else _first_derivative(p, abs(z))
    return slope if z >= 0.0 else -slope


@Kernel
def _even_preimage(p: float, low: float, high: float, bounds: Doubles) -> float:
    """Take the hull of those of the two intervals ±[inner, outer] that meet the bounds."""
    inner, outer = _root(p, low), _root(p, high)
    if p < 0.0:
        inner, outer = outer, inner
    if bounds[1] < inner * (1.0 - FUNCTION_ERROR):
        bounds[0], bounds[1] = -outer, -inner
    elif bounds[0] < 0.0 and bounds[0] <= -inner * (1.0 - FUNCTION_ERROR):
        bounds[0], bounds[1] = -outer, outer
    else:
        bounds[0], bounds[1] = inner, outer
    return 0.0


@Kernel
def _tangent(
    p: float, z: float, lp_value: float, unit: float, typical: float, out: Doubles
) -> float:
    z = away_from_zero(z, _root(p, lp_value), unit)
    out[0], out[1] = z**p, _first_derivative(p, z)
    return z


@Kernel
def _ramp_value(p: float, z: float) -> float:
    return 0.0 if z < 0.0 else abs(z) ** p


@Kernel
def _ramp_derivative(p: float, z: float) -> float:
    return 0.0 if z < 0.0 else _first_derivative(p, z)


@Kernel
def _ramp_preimage(p: float, low: float, high: float, bounds: Doubles) -> float:
    least = _root(p, low)
    bounds[0], bounds[1] = least if least > 0.0 else -math.inf, _root(p, high)
    return 0.0


def power_of_magnitude(p: float) -> Operation:
    """Return the operation |z|^p. For p < 1, its argument must be restricted to z ≥ 0."""
    kernels = _even_value, _even_derivative, _even_preimage, _tangent if p < 1 else None
    return Operation("power", not 0 < p < 1, *kernels, p=p, even=p >= 1)


class PowerFunction(ScalarFunction):
    """φ(z) = z^p, for p ≠ 0."""

    name, kernel, row_kernel = "power", _power, _power_of_row
    guards_zero = True

    def __init__(self, p: float) -> None:
        is_integer = p > 0 and p == int(p)
        is_odd = is_integer and p % 2 == 1
        self.p = p
        self.domain_start, self.open_domain = -math.inf if is_integer else 0.0, p < 0
        self.increasing, self.even = p > 0, is_integer and not is_odd
        self.has_stationary_point = self.superlinear = p > 1
        self.steep_at_zero = 0 < p < 1
        self.inflects_at_zero = is_odd and p > 1
        if is_odd:
            self.curvature = math.nan if p > 1 else 0.0
        else:
            self.curvature = -1.0 if 0 < p < 1 else 1.0
        self.convex_over_affine = not is_odd and (p >= 2 or p < 0)
        self.nonnegative, self.root = not is_odd, 0.0 if is_odd else None
        self.holder_order = p if 0 < p <= 1 else None

    def value(self, z: Array) -> Array:
        return z**self.p

    def derivatives(self, z: Array) -> Derivatives:
        p = self.p
        if self.has_domain:
            z = np.where(z > 0 if p < 0 else z >= 0, z, np.nan)
        second = p * (p - 1) * z ** (p - 2) if p != 1 else np.zeros_like(z)
        return self.value(z), p * z ** (p - 1), second

    def inverse(self, values: Array) -> Array:
        if self.p < 0:
            return np.maximum(values, 0) ** (1 / self.p)
        return np.sign(values) * np.abs(values) ** (1 / self.p)

    def leading(self, z: Leading) -> Leading:
        coefficient = np.where(z.coefficient < self.domain_start, np.nan, z.coefficient)
        return Leading(self.value(coefficient), z.power * self.p)

    def add_to(self, graph: Graph, k: int) -> int:
        p = float(self.p)
        if p == 1:
            return k
        with np.errstate(over="ignore", under="ignore"):
            typical = float(np.float64(graph.typical[k]) ** p)
        if self.inflects_at_zero:  # an odd power is max(z, 0)^p − max(−z, 0)^p
            ramp = Operation("ramp", True, _ramp_value, _ramp_derivative, _ramp_preimage, p=p)
            negated = graph.sum([(k, -1.0)])
            positive, negative = (graph.univariate(ramp, j, typical) for j in (k, negated))
            return graph.sum([(positive, 1.0), (negative, -1.0)])
        graph.restrict(k, self.domain_start)
        if p < 1:
            graph.logarithmic.add(k)
        return graph.univariate(power_of_magnitude(p), k, typical)

    def rounded_into_domain(self, ratios: Array) -> Array:
        if not self.has_domain:
            return ratios
        inside = ratios > 0 if self.open_domain else ratios >= -_RATIO_ROUNDING
        return np.where(inside, np.maximum(ratios, 0), np.nan)
