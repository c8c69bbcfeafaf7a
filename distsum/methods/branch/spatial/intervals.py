"""Shrinking a box by interval arithmetic, from inputs to results and back, rounded outward."""

import math

from distsum.compiled.kernels import Kernel, helper
from distsum.compiled.structs import shifted
from distsum.methods.branch.spatial.graph import (
    CURVE_ERROR,
    EPSILON,
    EXP,
    FREE,
    LINEAR,
    LOG,
    MEAN_ERROR,
    NORM,
    RAMP,
    RATIO,
    Graph,
    clip,
    curve,
    curve_inverse,
)

_LARGEST = 1e300  # an overflow must not pass for an empty interval
_THIN = 1e-4  # of its values: a thinner interval still has this unit, or no LP could meet it


@helper
def _narrow(g: Graph, k: int, low: float, high: float, error: float) -> None:
    """To an interval whose ends have this relative error. An end that is NaN says nothing."""
    low *= 1.0 - error if low > 0.0 else 1.0 + error
    high *= 1.0 + error if high > 0.0 else 1.0 - error
    if low > g.low[k]:
        g.low[k] = low if low < _LARGEST else _LARGEST
    if high < g.high[k]:
        g.high[k] = high if high > -_LARGEST else -_LARGEST


@helper
def _sum(g: Graph, k: int, back: int) -> None:
    count, low, high = g.start[k + 1] - g.start[k], g.low, g.high
    inputs, weights = shifted(g.inputs, g.start[k]), shifted(g.weights, g.start[k])
    for side in range(2):
        sign = 1.0 - 2.0 * side
        least, size, widest, endless = 0.0, 0.0, 0.0, 0
        for i in range(count):
            a, j = sign * weights[i], inputs[i]
            if a != 0.0:
                term = a * (low[j] if a > 0.0 else high[j])
                width = abs(a) * (high[j] - low[j])
                widest = width if width > widest else widest
                if term > -math.inf:
                    least, size = least + term, size + abs(term)
                else:
                    endless += 1
        least -= g.rounding * size
        if endless == 0 and side == 0 and least > low[k]:
            low[k] = least
        if endless == 0 and side == 1 and -least < high[k]:
            high[k] = -least
        limit = -low[k] if side else high[k]
        room = limit - least + g.rounding * abs(limit)
        for i in range(count if back and endless <= 1 and room < widest else 0):
            a, j = sign * weights[i], inputs[i]
            corner = low[j] if a > 0.0 else high[j]
            # A term without a least value leaves the others free, and only it can be bounded.
            if a != 0.0 and (abs(corner) == math.inf) == (endless == 1):
                bound = room / a + (0.0 if endless else corner)
                if a > 0.0 and bound < high[j]:
                    high[j] = bound
                if a < 0.0 and bound > low[j]:
                    low[j] = bound


@helper
def _sum_on_level(g: Graph, k: int) -> None:
    """Most corners of the box are far off the equation. So take from the sum the multiple of it
    that leaves the least to vary."""
    rest, level, along, length = g.plane, g.level, 0.0, 0.0
    for j in range(g.level_size):
        rest[j] = 0.0
    for i in range(g.start[k], g.start[k + 1]):
        rest[g.inputs[i]] = g.weights[i]
    for j in range(g.level_size):
        if level[j] != 0.0:
            weight = level[j] * (g.high[j] - g.low[j]) ** 2
            along, length = along + weight * rest[j], length + weight * level[j]
    least, most, size = 0.0, 0.0, 0.0
    for j in range(g.level_size):
        taken = along / length * level[j]
        if rest[j] != 0.0 or level[j] != 0.0:
            a, low, high = rest[j] - taken, g.low[j], g.high[j]
            least, most = (
                least + a * (low if a > 0.0 else high),
                most + a * (high if a > 0.0 else low),
            )
            size += (abs(rest[j]) + abs(taken)) * (high if high > -low else -low)
    _narrow(g, k, least - g.rounding * size, most + g.rounding * size, 0.0)


@helper
def _ratio(g: Graph, k: int, back: int) -> None:
    numerator, denominator = g.inputs[g.start[k]], g.inputs[g.start[k] + 1]
    small, large = abs(g.low[denominator]), abs(g.high[denominator])  # never −0
    if not back:
        low, high = g.low[numerator], g.high[numerator]
        low, high = low / (large if low >= 0.0 else small), high / (small if high > 0.0 else large)
        _narrow(g, k, low, high, 2 * EPSILON)
        return
    low, high = g.low[k], g.high[k]
    least, most = low * (small if low >= 0.0 else large), high * (large if high > 0.0 else small)
    _narrow(g, numerator, least, most, 2 * EPSILON)
    # From low·D ≤ N and N ≤ high·D.
    first, second = g.high[numerator] / low, g.low[numerator] / high
    least, most = first if low < 0.0 else 0.0, first if low > 0.0 else math.inf
    least = second if high > 0.0 and second > least else least
    most = second if high < 0.0 and second < most else most
    _narrow(g, denominator, least, most, 2 * EPSILON)


@helper
def _curve(g: Graph, k: int, back: int) -> None:
    kind, p, j = g.kind[k], g.power[k], g.inputs[g.start[k]]
    is_power = kind != LOG and kind != EXP
    if back:
        low, high = curve_inverse(kind, p, g.low[k]), curve_inverse(kind, p, g.high[k])
        if p < 0.0:
            low, high = high, low
        if kind == RAMP:
            low = low if low > 0.0 else -math.inf
        elif is_power and g.high[j] < low * (1.0 - CURVE_ERROR):
            low, high = -high, -low
        elif is_power and g.low[j] < 0.0 and g.low[j] <= -low * (1.0 - CURVE_ERROR):
            low = -high
        _narrow(g, j, low, high, CURVE_ERROR)
        return
    low, high = curve(kind, p, g.low[j]), curve(kind, p, g.high[j])
    if low > high:
        low, high = high, low
    _narrow(g, k, 0.0 if is_power and g.low[j] < 0.0 < g.high[j] else low, high, CURVE_ERROR)


@helper
def _norm_or_mean(g: Graph, k: int, back: int) -> None:
    least, most, is_norm = 0.0, 0.0, g.kind[k] == NORM
    for i in range(g.start[k], g.start[k + 1]):
        j = g.inputs[i]
        low, high = g.low[j], g.high[j]
        if not is_norm and not back:
            least += g.weights[i] * math.log(low)
            most += g.weights[i] * math.log(high)
        elif not back:
            near, far = clip(0.0, low, high), high if high > -low else low
            least, most = least + near * near, most + far * far
        elif is_norm:
            _narrow(g, j, -g.high[k], g.high[k], 0.0)
    if not back:
        least = math.sqrt(least) if is_norm else math.exp(least)
        most = math.sqrt(most) if is_norm else math.exp(most)
        _narrow(g, k, least, most, g.rounding if is_norm else MEAN_ERROR)


@Kernel
def propagate(g: Graph, sweeps: int) -> float:
    """Sweep forward and back in turn, and set the units. Returns 0 if the box is empty."""
    for sweep in range(sweeps):
        back = sweep & 1
        for step in range(g.count):
            k = g.count - 1 - step if back else step
            kind = g.kind[k]
            if kind == LINEAR:
                _sum(g, k, back)
                if not back and g.inputs[g.start[k + 1] - 1] < g.level_size:
                    _sum_on_level(g, k)
            elif kind == RATIO:
                _ratio(g, k, back)
            elif kind >= LOG:
                _curve(g, k, back)
            elif kind != FREE:
                _norm_or_mean(g, k, back)
            if g.low[k] > g.high[k]:
                return 0.0
    for k in range(g.count):
        width, nearest = g.high[k] - g.low[k], abs(clip(0.0, g.low[k], g.high[k]))
        if width < 0.0 or nearest > g.horizon[k]:
            return 0.0
        size = nearest if nearest > g.typical[k] else g.typical[k]
        g.unit[k] = clip(width, _THIN * nearest, size) if width > 0.0 else size
    return 1.0
