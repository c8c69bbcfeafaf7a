"""Planes that bound one variable by its inputs throughout the box: tangents, chords, envelopes."""

import math

from distsum.compiled.kernels import Kernel, helper
from distsum.compiled.structs import Doubles, shifted
from distsum.methods.branch.spatial.graph import (
    CURVE_ERROR,
    EPSILON,
    EXP,
    LOG,
    MEAN_ERROR,
    NORM,
    RATIO,
    Graph,
    clip,
    curve,
    curve_inverse,
    curve_slope,
    finite,
    is_convex,
)

NONE = -1.0
_EDGE = 1e-12  # of an input's unit: no tangent is taken nearer to a vertical edge
_TOWARD_EDGE = 0.1  # of the input at which the curve has the point's height, or of its unit
_ABOVE, _HIGHEST = 5.0, 1e250  # an exponential's is at most e⁵ times that height, and is finite
_SMALLEST, _LARGEST = 1e-140, 1e140  # of a norm or a mean, whose square must not leave the range


@helper
def _envelope(g: Graph, k: int, side: float, at: Doubles) -> float:
    """For a corner (a, b) of the box of r and D, the sign of (r − a)(D − b) is known, and rD = N
    (McCormick). Two corners bound r from each side."""
    numerator, denominator = g.inputs[g.start[k]], g.inputs[g.start[k] + 1]
    own, best = NONE, -math.inf
    for corner in range(2):
        a = g.low[k] if (corner == 0) == (side > 0.0) else g.high[k]
        b = g.low[denominator] if corner else g.high[denominator]
        if finite(a) and finite(b):
            excess = side * (at[numerator] - a * at[denominator] + a * b)
            height = excess / (b + _EDGE * _EDGE * g.unit[denominator])
            if height > best:
                own, best = abs(b), height
                g.plane[0], g.plane[1] = side, -side * a
                g.plane[2] = side * a * b - 2 * EPSILON * abs(a * b)
    return own


@helper
def _chord(g: Graph, k: int, side: float) -> float:
    kind, p, j = g.kind[k], g.power[k], g.inputs[g.start[k]]
    low, high = g.low[j], g.high[j]
    left, right = side * curve(kind, p, low), side * curve(kind, p, high)
    slope = (right - left) / (high - low)
    # Whatever the slope, a line that is below a concave function at both ends is so between them.
    left -= slope * low + CURVE_ERROR * (abs(left) + abs(slope * low))
    right -= slope * high + CURVE_ERROR * (abs(right) + abs(slope * high))
    g.plane[0], g.plane[1] = slope, left if left < right else right
    return 1.0 if finite(left) and finite(right) else NONE


@helper
def _tangent(g: Graph, k: int, side: float, at: Doubles) -> float:
    kind, p, j = g.kind[k], g.power[k], g.inputs[g.start[k]]
    z = clip(at[j], g.low[j], g.high[j])
    # Where the curve is nearly vertical, a tangent at about the point's height cuts it off as well.
    if kind == EXP:
        z = clip(z, -math.inf, _ABOVE + math.log(clip(at[k], g.typical[k], _HIGHEST)))
    elif kind == LOG or p < 1.0:
        level = _TOWARD_EDGE * curve_inverse(kind, p, at[k])
        level = clip(level, _EDGE * g.unit[j], _TOWARD_EDGE * g.unit[j])
        z = z if z > level else level
    value, slope = side * curve(kind, p, z), side * curve_slope(kind, p, z)
    g.plane[0] = slope
    g.plane[1] = value - slope * z - CURVE_ERROR * (abs(value) + abs(slope * z))
    return 1.0 if finite(g.plane[1]) else NONE


@helper
def _supporting(g: Graph, k: int, at: Doubles) -> float:
    """Below a norm, by Cauchy's inequality; above a mean, by that of the means."""
    count, plane, is_norm = g.start[k + 1] - g.start[k], g.plane, g.kind[k] == NORM
    inputs, weights, total = shifted(g.inputs, g.start[k]), shifted(g.weights, g.start[k]), 0.0
    for i in range(count):
        z = at[inputs[i]]
        if is_norm:
            plane[i], total = z, total + z * z
        else:
            z = clip(z, _EDGE * g.unit[inputs[i]], math.inf)
            plane[i], total = weights[i] / z, total + weights[i] * math.log(z)
    if is_norm:
        factor = (1.0 - g.rounding) / math.sqrt(total)
    else:
        factor = -(1.0 + MEAN_ERROR) * math.exp(total)
    for i in range(count):
        plane[i] *= factor
    plane[count] = 0.0
    return 1.0 if _SMALLEST < abs(factor) < _LARGEST else NONE


@Kernel
def plane(g: Graph, k: int, side: float, at: Doubles) -> float:
    """The best plane near the point `at` that bounds variable k from below (side 1) or above (−1):

        own · side · vₖ ≥ Σᵢ g.plane[i] · inputᵢ + g.plane[number of inputs]

    Returns own ≥ 0, or NONE if there is no such plane.
    """
    kind = g.kind[k]
    if kind == RATIO:
        return _envelope(g, k, side, at)
    touches = is_convex(kind, g.power[k]) == (side > 0.0)
    if kind >= LOG:
        return _tangent(g, k, side, at) if touches else _chord(g, k, side)
    return _supporting(g, k, at) if touches else NONE
