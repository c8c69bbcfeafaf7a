"""Linear under- and overestimators of one operation, valid on the node's box and rounded outward.

An estimator of variable vₖ, whose inputs are z₀, ..., zₙ₋₁, is the inequality

    coefficient · side · vₖ ≥ Σᵢ graph.estimator[i] · zᵢ + graph.estimator[n].

`side` is 1 for an underestimator and −1 for an overestimator. Each function here fills
`graph.estimator` and returns the coefficient, which is at least 0, or NO_ESTIMATOR.
"""

import math

from distsum.compiled.kernels import Kernel, helper
from distsum.compiled.structs import Doubles, call, shifted
from distsum.core.tolerances import EPSILON
from distsum.methods.branch.spatial.graph import (
    MEAN_ERROR,
    NORM,
    RATIO,
    UNIVARIATE,
    ExpressionGraph,
    clip,
    finite,
    operation_at,
)
from distsum.model.functions.base import FUNCTION_ERROR, NEAREST_TO_POLE

NO_ESTIMATOR = -1.0
_SAFE_TO_SQUARE = 1e140  # between this and its inverse, a square neither overflows nor underflows


@helper
def _mccormick(graph: ExpressionGraph, k: int, side: float, point: Doubles) -> float:
    """Estimate r = N/D by the McCormick (1976) inequality for rD = N that is tighter at the point.

    At a corner (a, b) of the box of (r, D), the product (r − a)(D − b) has a known sign, which
    makes N − aD − br + ab one of known sign. Two corners bound r from below and two from above.
    """
    numerator, denominator = graph.inputs[graph.start[k]], graph.inputs[graph.start[k] + 1]
    coefficient, best = NO_ESTIMATOR, -math.inf
    for corner in range(2):
        a = graph.low[k] if (corner == 0) == (side > 0.0) else graph.high[k]
        b = graph.low[denominator] if corner else graph.high[denominator]
        if finite(a) and finite(b):
            right_side = side * (point[numerator] - a * point[denominator] + a * b)
            # The small term keeps the comparison meaningful for b = 0.
            height = right_side / (b + NEAREST_TO_POLE * NEAREST_TO_POLE * graph.unit[denominator])
            if height > best:
                coefficient, best = abs(b), height
                graph.estimator[0], graph.estimator[1] = side, -side * a
                graph.estimator[2] = side * a * b - 2 * EPSILON * abs(a * b)
    return coefficient


@helper
def _secant(graph: ExpressionGraph, k: int, side: float) -> float:
    """Estimate a univariate function, for which side·f is concave, by its secant."""
    operation, j = operation_at(graph.operation[k]), graph.inputs[graph.start[k]]
    low, high = graph.low[j], graph.high[j]
    left = side * call(operation.value, operation.p, low)
    right = side * call(operation.value, operation.p, high)
    slope = (right - left) / (high - low)
    # Whatever the slope, a line that is below a concave function at both ends is so between them.
    left -= slope * low + FUNCTION_ERROR * (abs(left) + abs(slope * low))
    right -= slope * high + FUNCTION_ERROR * (abs(right) + abs(slope * high))
    graph.estimator[0], graph.estimator[1] = slope, left if left < right else right
    return 1.0 if finite(left) and finite(right) else NO_ESTIMATOR


@helper
def _tangent(graph: ExpressionGraph, k: int, side: float, point: Doubles) -> float:
    """Estimate a univariate function, for which side·f is convex, by a tangent near the point."""
    operation, j = operation_at(graph.operation[k]), graph.inputs[graph.start[k]]
    z = clip(point[j], graph.low[j], graph.high[j])
    p, out = operation.p, graph.estimator
    if operation.tangent:
        z = call(operation.tangent, p, z, point[k], graph.unit[j], graph.typical[k], out)
    else:
        out[0], out[1] = call(operation.value, p, z), call(operation.derivative, p, z)
    value, slope = side * out[0], side * out[1]
    graph.estimator[0] = slope
    graph.estimator[1] = value - slope * z - FUNCTION_ERROR * (abs(value) + abs(slope * z))
    return 1.0 if finite(graph.estimator[1]) else NO_ESTIMATOR


@helper
def _gradient_cut(graph: ExpressionGraph, k: int, point: Doubles) -> float:
    """Underestimate a norm, or overestimate a geometric mean, by its tangent plane at the point a.

    These are ‖z‖ ≥ a·z/‖a‖ (Cauchy-Schwarz) and ∏ zᵢ^wᵢ ≤ ∏ aᵢ^wᵢ · Σ wᵢzᵢ/aᵢ (AM-GM).
    """
    count, is_norm = graph.start[k + 1] - graph.start[k], graph.kind[k] == NORM
    inputs, weights = shifted(graph.inputs, graph.start[k]), shifted(graph.weights, graph.start[k])
    estimator, total = graph.estimator, 0.0
    for i in range(count):
        a = point[inputs[i]]
        if is_norm:
            estimator[i], total = a, total + a * a
        else:
            a = clip(a, NEAREST_TO_POLE * graph.unit[inputs[i]], math.inf)
            estimator[i], total = weights[i] / a, total + weights[i] * math.log(a)
    if is_norm:
        factor = (1.0 - graph.rounding) / math.sqrt(total)
    else:
        factor = -(1.0 + MEAN_ERROR) * math.exp(total)
    for i in range(count):
        estimator[i] *= factor
    estimator[count] = 0.0
    return 1.0 if 1 / _SAFE_TO_SQUARE < abs(factor) < _SAFE_TO_SQUARE else NO_ESTIMATOR


@Kernel
def estimate(graph: ExpressionGraph, k: int, side: float, point: Doubles) -> float:
    """Find the estimator of the nonlinear variable k that is tightest near the point."""
    kind = graph.kind[k]
    if kind == RATIO:
        return _mccormick(graph, k, side, point)
    is_convex_side = (graph.convex[k] > 0) == (side > 0.0)
    if kind == UNIVARIATE:
        return _tangent(graph, k, side, point) if is_convex_side else _secant(graph, k, side)
    return _gradient_cut(graph, k, point) if is_convex_side else NO_ESTIMATOR
