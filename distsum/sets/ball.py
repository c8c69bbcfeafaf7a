"""Exact projection onto the intersection of a ball with any other set.

With a multiplier ν for the ball, the nearest point is the other set's projection of a point between
y and the centre, in a metric that depends on ν. Its distance from the centre falls as ν grows, and
1/distance is nearly linear in ν, so a secant search finds the multiplier in a few projections.
"""

import math

from distsum.compiled.kernels import Kernel, helper
from distsum.compiled.linear import copy
from distsum.compiled.structs import Doubles, call
from distsum.sets.projection_data import FAILED, PROJECTED, Projection, projection_at

_ROUNDING = 1e-14  # of the ball's size, and of the multiplier
_LOOSER = 1e3  # times that, for a search that has run out of steps
_MOST_STEPS = 300
# Until some multiplier is too large, it grows by this many secant steps, within these shares of it.
_OVERSHOOT, _LEAST_GROWTH, _MOST_GROWTH = 1.5, 0.5, 1e3
_HOPELESS = 1e40  # times the weights: with such a multiplier, the other set misses the ball


@Kernel
def project_ball(p: Projection, x: Doubles, warm: Doubles, watch: Doubles) -> float:
    copy(p.target, x, p.n)
    distance = _distance_at(p, 0.0, x, warm, watch)
    if math.isnan(distance):
        return FAILED
    size, largest = p.radius, 0.0
    for j in range(p.n):
        size, largest = max(size, abs(p.center[j])), max(largest, p.weight[j])
    tolerance = _ROUNDING * size
    if distance <= p.radius + tolerance:
        return PROJECTED
    low, low_gap = 0.0, 1.0 / distance - 1.0 / p.radius
    high, high_gap, last_side = math.inf, 0.0, 0
    multiplier = (distance / p.radius - 1.0) / largest
    for _ in range(_MOST_STEPS):
        distance = _distance_at(p, multiplier, x, warm, watch)
        if math.isnan(distance):
            return FAILED
        inside = distance <= p.radius + tolerance
        if inside and (distance >= p.radius - tolerance or multiplier - low <= _ROUNDING * low):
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
            if not 0.0 < multiplier < _HOPELESS / largest:
                break
            continue
        else:
            high_gap *= 0.5 if last_side < 0 else 1.0
            low, low_gap, last_side = multiplier, gap, -1
        multiplier = low + (high - low) * low_gap / (low_gap - high_gap)
        if high - low <= _ROUNDING * low:
            multiplier = high
        elif not low < multiplier < high:
            multiplier = 0.5 * (low + high)
    return PROJECTED if distance <= p.radius + _LOOSER * tolerance else FAILED


@helper
def _distance_at(
    p: Projection, multiplier: float, x: Doubles, warm: Doubles, watch: Doubles
) -> float:
    inner = projection_at(p.inner)
    weight, inner_weight, center, target = p.weight, inner.weight, p.center, p.target
    for j in range(p.n):
        shrink = 1.0 / (1.0 + multiplier * weight[j])
        inner_weight[j] = weight[j] * shrink
        x[j] = center[j] + (target[j] - center[j]) * shrink if multiplier > 0.0 else target[j]
    if call(inner.kernel, inner, x, warm, watch) != PROJECTED:
        return math.nan
    total = 0.0
    for j in range(p.n):
        total += (x[j] - center[j]) ** 2
    return math.sqrt(total)
