"""The univariate operations of the graph: values, derivatives, intervals and tangent points.

Each function has a section of its own. The other kernels use only the dispatchers at the end, so a
new function needs a code in graph.py, a section here, and a line in each dispatcher. It must be
convex or concave on its whole domain.
"""

import math

from distsum.compiled.kernels import helper
from distsum.core.tolerances import EPSILON
from distsum.methods.branch.spatial.graph import EXP, LOG, MEAN, POWER, RAMP, clip

# The relative error of pow and exp, which magnify that of their argument by up to 700.
FUNCTION_ERROR = 2048 * EPSILON
# No tangent is taken nearer than this to a point of infinite slope, in units of the input.
NEAREST_TO_POLE = 1e-12


@helper
def _away_from_zero(z: float, preimage: float, unit: float) -> float:
    """Return a tangent point for a function whose slope is infinite at 0.

    `preimage` is the input at which the function has the value that the LP gave it. A tangent at a
    tenth of that still cuts the LP's solution off, and has a moderate slope (our own heuristic).
    """
    nearest = clip(0.1 * preimage, NEAREST_TO_POLE * unit, 0.1 * unit)
    return z if z > nearest else nearest


# ln z is concave and increasing.


@helper
def _log_preimage(low: float, high: float) -> tuple[float, float]:
    return math.exp(low), math.exp(high)


@helper
def _log_tangent_point(z: float, lp_value: float, unit: float) -> float:
    return _away_from_zero(z, math.exp(lp_value), unit)


# exp z is convex and increasing.


@helper
def _exp_preimage(low: float, high: float) -> tuple[float, float]:
    return math.log(low if low > 0.0 else 0.0), math.log(high if high > 0.0 else 0.0)


@helper
def _exp_tangent_point(z: float, lp_value: float, typical: float) -> float:
    """Return z, or a lower point at which exp is e⁵ times the LP's value and cannot overflow."""
    return clip(z, -math.inf, 5.0 + math.log(clip(lp_value, typical, 1e250)))


# |z|^p is concave for 0 < p < 1, and otherwise convex.


@helper
def _power_value(p: float, z: float) -> float:
    return z * z if p == 2.0 else abs(z) ** p


@helper
def _power_derivative(p: float, z: float) -> float:
    slope = p * (abs(z) if p == 2.0 else abs(z) ** (p - 1.0))
    return slope if z >= 0.0 else -slope


@helper
def _root(p: float, value: float) -> float:
    return (value if value > 0.0 else 0.0) ** (1.0 / p)


@helper
def _power_preimage(
    p: float, low: float, high: float, z_low: float, z_high: float
) -> tuple[float, float]:
    """Return the hull of those of the two intervals ±[inner, outer] that meet [z_low, z_high]."""
    inner, outer = _root(p, low), _root(p, high)
    if p < 0.0:
        inner, outer = outer, inner
    if z_high < inner * (1.0 - FUNCTION_ERROR):
        return -outer, -inner
    if z_low < 0.0 and z_low <= -inner * (1.0 - FUNCTION_ERROR):
        return -outer, outer
    return inner, outer


@helper
def _power_tangent_point(p: float, z: float, lp_value: float, unit: float) -> float:
    return _away_from_zero(z, _root(p, lp_value), unit) if p < 1.0 else z


# max(z, 0)^p, for p > 1, is convex and increasing. An odd power is the difference of two of these.


@helper
def _ramp_preimage(p: float, low: float, high: float) -> tuple[float, float]:
    least = _root(p, low)
    return least if least > 0.0 else -math.inf, _root(p, high)


# The dispatchers.


@helper
def function_value(kind: int, p: float, z: float) -> float:
    if kind == LOG:
        return math.log(z)
    if kind == EXP:
        return math.exp(z)
    return _power_value(p, 0.0 if kind == RAMP and z < 0.0 else z)


@helper
def function_derivative(kind: int, p: float, z: float) -> float:
    if kind == LOG:
        return 1.0 / z
    if kind == EXP:
        return math.exp(z)
    return 0.0 if kind == RAMP and z < 0.0 else _power_derivative(p, z)


@helper
def is_convex(kind: int, p: float) -> bool:
    """Return whether a univariate operation, a norm or a mean is convex. If not, it is concave."""
    return kind != LOG and kind != MEAN and not (kind == POWER and 0.0 < p < 1.0)


@helper
def image(kind: int, p: float, z_low: float, z_high: float) -> tuple[float, float]:
    """Return the range of the function on [z_low, z_high], to within FUNCTION_ERROR."""
    low, high = function_value(kind, p, z_low), function_value(kind, p, z_high)
    if low > high:
        low, high = high, low
    has_minimum_inside = kind == POWER and z_low < 0.0 < z_high
    return 0.0 if has_minimum_inside else low, high


@helper
def preimage(
    kind: int, p: float, low: float, high: float, z_low: float, z_high: float
) -> tuple[float, float]:
    """Return an interval around the z in [z_low, z_high] whose values lie in [low, high]."""
    if kind == LOG:
        return _log_preimage(low, high)
    if kind == EXP:
        return _exp_preimage(low, high)
    if kind == RAMP:
        return _ramp_preimage(p, low, high)
    return _power_preimage(p, low, high, z_low, z_high)


@helper
def tangent_point(
    kind: int, p: float, z: float, lp_value: float, input_unit: float, typical: float
) -> float:
    """Return where to take the tangent that cuts off (z, lp_value): at z, unless it is too steep.

    `typical` is the typical magnitude of the function's value.
    """
    if kind == LOG:
        return _log_tangent_point(z, lp_value, input_unit)
    if kind == EXP:
        return _exp_tangent_point(z, lp_value, typical)
    return _power_tangent_point(p, z, lp_value, input_unit)
