"""Exact projection onto the intersection of a ball ‖x − c‖ ≤ r with any other convex set.

With a multiplier ν ≥ 0 for the ball, the nearest point x(ν) is the projection of c + (y − c)/(1 +
νw) onto the other set, with the weights w/(1 + νw). The function 1/‖x(ν) − c‖ − 1/r rises with ν
and is nearly linear, like the secular equation of a trust region (Moré and Sorensen 1983). Its root
is bracketed, and then found by regula falsi with the Illinois rule (Dowell and Jarratt 1971).
"""

import math

from distsum.compiled.kernels import Kernel, helper
from distsum.compiled.linear import copy
from distsum.compiled.structs import Doubles, call
from distsum.core.tolerances import ACCUMULATED_ROUNDING, CANCELLATION
from distsum.sets.projection_data import FAILED, PROJECTED, Projection, projection_at

_TOLERANCE = ACCUMULATED_ROUNDING / 10  # relative to the size of the ball, and to the multiplier
_MOST_STEPS = 300
# Until the root is bracketed, ν grows by this many secant steps, but within these multiples of ν.
_OVERSHOOT, _LEAST_GROWTH, _MOST_GROWTH = 1.5, 0.5, 1e3
_LARGEST_MULTIPLIER = 1e40  # times 1/weight; if that is too small, the other set misses the ball


@Kernel
def project_ball(p: Projection, x: Doubles, warm: Doubles, screen: Doubles) -> float:
    """Project x onto the ball intersected with the set `p.inner`, in place."""
    copy(p.target, x, p.n)
    distance = _distance_at(p, 0.0, x, warm, screen)
    if math.isnan(distance):
        return FAILED
    size, largest = p.radius, 0.0
    for j in range(p.n):
        size, largest = max(size, abs(p.center[j])), max(largest, p.weight[j])
    tolerance = _TOLERANCE * size
    if distance <= p.radius + tolerance:
        return PROJECTED
    low, low_gap = 0.0, 1.0 / distance - 1.0 / p.radius
    high, high_gap, last_side = math.inf, 0.0, 0
    multiplier = (distance / p.radius - 1.0) / largest
    for _ in range(_MOST_STEPS):
        distance = _distance_at(p, multiplier, x, warm, screen)
        if math.isnan(distance):
            return FAILED
        inside = distance <= p.radius + tolerance
        if inside and (distance >= p.radius - tolerance or multiplier - low <= _TOLERANCE * low):
            return PROJECTED
        gap = 1.0 / distance - 1.0 / p.radius
        if inside:
            low_gap *= 0.5 if last_side > 0 else 1.0  # the Illinois rule
            high, high_gap, last_side = multiplier, gap, 1
        elif high == math.inf:
            secant = gap / (low_gap - gap) * (multiplier - low)
            low, low_gap = multiplier, gap
            growth = max(_OVERSHOOT * secant, _LEAST_GROWTH * multiplier)
            multiplier += min(growth, _MOST_GROWTH * multiplier)
            if not 0.0 < multiplier < _LARGEST_MULTIPLIER / largest:
                break
            continue
        else:
            high_gap *= 0.5 if last_side < 0 else 1.0
            low, low_gap, last_side = multiplier, gap, -1
        multiplier = low + (high - low) * low_gap / (low_gap - high_gap)
        if high - low <= _TOLERANCE * low:
            multiplier = high
        elif not low < multiplier < high:
            multiplier = 0.5 * (low + high)
    return PROJECTED if distance <= p.radius + CANCELLATION * size else FAILED


@helper
def _distance_at(
    p: Projection, multiplier: float, x: Doubles, warm: Doubles, screen: Doubles
) -> float:
    """Set x to x(ν), and return ‖x − c‖, or NaN if the inner projection fails."""
    inner = projection_at(p.inner)
    weight, inner_weight, center, target = p.weight, inner.weight, p.center, p.target
    for j in range(p.n):
        shrink = 1.0 / (1.0 + multiplier * weight[j])
        inner_weight[j] = weight[j] * shrink
        x[j] = center[j] + (target[j] - center[j]) * shrink if multiplier > 0.0 else target[j]
    if call(inner.kernel, inner, x, warm, screen) != PROJECTED:
        return math.nan
    total = 0.0
    for j in range(p.n):
        total += (x[j] - center[j]) ** 2
    return math.sqrt(total)
