"""Evaluation of the graph at a point, and feasibility-based bound tightening (FBBT) on a box.

FBBT applies interval arithmetic forward, from each operation's inputs to its result, and backward,
from the result to the inputs (Belotti, Lee, Liberti, Margot and Wächter 2009). Every interval is
rounded outward.
"""

import math

from distsum.compiled.kernels import Kernel, helper
from distsum.compiled.linear import dot
from distsum.compiled.structs import Doubles, call, shifted
from distsum.core.tolerances import EPSILON
from distsum.methods.branch.spatial.graph import (
    LEAF,
    LINEAR,
    MEAN,
    MEAN_ERROR,
    NORM,
    RATIO,
    UNIVARIATE,
    ExpressionGraph,
    clip,
    operation_at,
)
from distsum.model.functions.base import FUNCTION_ERROR

_LARGEST_BOUND = 1e300  # bounds stop here, so that an overflow cannot pass for an empty interval
# A variable's unit is at least this share of its magnitude. The LP's tolerances are relative to the
# unit, and rounding would keep it from meeting smaller ones.
_LEAST_UNIT = 1e-4


@Kernel
def evaluate(graph: ExpressionGraph, first: int, end: int, values: Doubles, out: Doubles) -> float:
    """Set out[k] to operation k applied to `values`, for first ≤ k < end; NaN outside its domain.

    If `out` is `values`, this evaluates the whole graph from its leaves.
    """
    for k in range(first, end):
        kind, count = graph.kind[k], graph.start[k + 1] - graph.start[k]
        inputs = shifted(graph.inputs, graph.start[k])
        weights = shifted(graph.weights, graph.start[k])
        total = 0.0
        if kind == LEAF:
            total = values[k]
        elif kind == LINEAR and inputs[count - 1] - inputs[0] == count - 1:  # consecutive inputs
            total = dot(weights, shifted(values, inputs[0]), count)
        elif kind == RATIO:
            denominator = values[inputs[1]]
            total = values[inputs[0]] / denominator if denominator > 0.0 else math.nan
        elif kind == UNIVARIATE:
            operation = operation_at(graph.operation[k])
            total = call(operation.value, operation.p, values[inputs[0]])
        else:
            for i in range(count):
                z = values[inputs[i]]
                if kind == MEAN:
                    z = math.log(z if z > 0.0 else 0.0)
                total += z * (z if kind == NORM else weights[i])
            if kind != LINEAR:
                total = math.sqrt(total) if kind == NORM else math.exp(total)
        out[k] = total
    return 0.0


@helper
def _intersect(graph: ExpressionGraph, k: int, low: float, high: float, error: float) -> None:
    """Intersect variable k's range with [low, high], widened by the relative error of its ends.

    An end that is NaN changes nothing.
    """
    low *= 1.0 - error if low > 0.0 else 1.0 + error
    high *= 1.0 + error if high > 0.0 else 1.0 - error
    if low > graph.low[k]:
        graph.low[k] = low if low < _LARGEST_BOUND else _LARGEST_BOUND
    if high < graph.high[k]:
        graph.high[k] = high if high > -_LARGEST_BOUND else -_LARGEST_BOUND


@helper
def _propagate_linear(graph: ExpressionGraph, k: int, backward: int) -> None:
    """Bound a sum by its least and greatest activity, and, if `backward`, each term by the rest."""
    count, low, high = graph.start[k + 1] - graph.start[k], graph.low, graph.high
    inputs, weights = shifted(graph.inputs, graph.start[k]), shifted(graph.weights, graph.start[k])
    for upper in range(2):
        sign = 1.0 - 2.0 * upper  # the greatest activity is minus the least of the negated sum
        activity, terms, widest, infinite_terms = 0.0, 0.0, 0.0, 0
        for i in range(count):
            weight, j = sign * weights[i], inputs[i]
            if weight != 0.0:
                term = weight * (low[j] if weight > 0.0 else high[j])
                width = abs(weight) * (high[j] - low[j])
                widest = width if width > widest else widest
                if term > -math.inf:
                    activity, terms = activity + term, terms + abs(term)
                else:
                    infinite_terms += 1
        activity -= graph.rounding * terms
        if infinite_terms == 0 and not upper and activity > low[k]:
            low[k] = activity
        if infinite_terms == 0 and upper and -activity < high[k]:
            high[k] = -activity
        limit = -low[k] if upper else high[k]
        slack = limit - activity + graph.rounding * abs(limit)
        if not (backward and infinite_terms <= 1 and slack < widest):
            continue
        for i in range(count):
            weight, j = sign * weights[i], inputs[i]
            corner = low[j] if weight > 0.0 else high[j]
            # A term with no least value leaves the others free, so only that term can be bounded.
            if weight != 0.0 and (abs(corner) == math.inf) == (infinite_terms == 1):
                bound = slack / weight + (0.0 if infinite_terms else corner)
                if weight > 0.0 and bound < high[j]:
                    high[j] = bound
                if weight < 0.0 and bound > low[j]:
                    low[j] = bound


@helper
def _propagate_on_equation(graph: ExpressionGraph, k: int) -> None:
    """Bound a sum a·v of leaves by the activity of (a − λe)·v, where e·v = 0 is the equation.

    Most corners of the box violate the equation, so the plain activity is weak. Any λ is valid. We
    take the least-squares one, which minimises Σⱼ (aⱼ − λeⱼ)²·widthⱼ².
    """
    row, equation = graph.estimator, graph.equation
    for j in range(graph.equation_size):
        row[j] = 0.0
    for i in range(graph.start[k], graph.start[k + 1]):
        row[graph.inputs[i]] = graph.weights[i]
    inner_product, squared_norm = 0.0, 0.0
    for j in range(graph.equation_size):
        if equation[j] != 0.0:
            weight = equation[j] * (graph.high[j] - graph.low[j]) ** 2
            inner_product += weight * row[j]
            squared_norm += weight * equation[j]
    least, most, terms = 0.0, 0.0, 0.0
    for j in range(graph.equation_size):
        subtracted = inner_product / squared_norm * equation[j]
        if row[j] != 0.0 or equation[j] != 0.0:
            weight, low, high = row[j] - subtracted, graph.low[j], graph.high[j]
            least += weight * (low if weight > 0.0 else high)
            most += weight * (high if weight > 0.0 else low)
            terms += (abs(row[j]) + abs(subtracted)) * (high if high > -low else -low)
    _intersect(graph, k, least - graph.rounding * terms, most + graph.rounding * terms, 0.0)


@helper
def _propagate_ratio(graph: ExpressionGraph, k: int, backward: int) -> None:
    """Propagate r = N/D, where D ≥ 0."""
    numerator, denominator = graph.inputs[graph.start[k]], graph.inputs[graph.start[k] + 1]
    # Dividing by −0 would give an infinity of the wrong sign.
    small, large = abs(graph.low[denominator]), abs(graph.high[denominator])
    if not backward:
        low, high = graph.low[numerator], graph.high[numerator]
        low, high = low / (large if low >= 0.0 else small), high / (small if high > 0.0 else large)
        _intersect(graph, k, low, high, 2 * EPSILON)
        return
    low, high = graph.low[k], graph.high[k]
    least, most = low * (small if low >= 0.0 else large), high * (large if high > 0.0 else small)
    _intersect(graph, numerator, least, most, 2 * EPSILON)
    # Each of low·D ≤ N and N ≤ high·D bounds D on one side, which depends on the sign of its end.
    from_low, from_high = graph.high[numerator] / low, graph.low[numerator] / high
    least = from_low if low < 0.0 else 0.0
    most = from_low if low > 0.0 else math.inf
    least = from_high if high > 0.0 and from_high > least else least
    most = from_high if high < 0.0 and from_high < most else most
    _intersect(graph, denominator, least, most, 2 * EPSILON)


@helper
def _propagate_univariate(graph: ExpressionGraph, k: int, backward: int) -> None:
    """Propagate φ(z), which is monotone, or else even and least at 0."""
    operation, j = operation_at(graph.operation[k]), graph.inputs[graph.start[k]]
    if backward:
        bounds = graph.estimator
        bounds[0], bounds[1] = graph.low[j], graph.high[j]
        call(operation.preimage, operation.p, graph.low[k], graph.high[k], bounds)
        low, high = bounds[0], bounds[1]
    else:
        low = call(operation.value, operation.p, graph.low[j])
        high = call(operation.value, operation.p, graph.high[j])
        if low > high:
            low, high = high, low
        if operation.even and graph.low[j] < 0.0 < graph.high[j]:
            low = call(operation.value, operation.p, 0.0)
    _intersect(graph, j if backward else k, low, high, FUNCTION_ERROR)


@helper
def _propagate_norm(graph: ExpressionGraph, k: int, backward: int) -> None:
    least, most = 0.0, 0.0
    for i in range(graph.start[k], graph.start[k + 1]):
        j = graph.inputs[i]
        if backward:
            _intersect(graph, j, -graph.high[k], graph.high[k], 0.0)
        else:
            low, high = graph.low[j], graph.high[j]
            nearest, farthest = clip(0.0, low, high), high if high > -low else low
            least, most = least + nearest * nearest, most + farthest * farthest
    if not backward:
        _intersect(graph, k, math.sqrt(least), math.sqrt(most), graph.rounding)


@helper
def _propagate_mean(graph: ExpressionGraph, k: int) -> None:
    """Propagate a geometric mean forward. It increases with every input."""
    least, most = 0.0, 0.0
    for i in range(graph.start[k], graph.start[k + 1]):
        least += graph.weights[i] * math.log(graph.low[graph.inputs[i]])
        most += graph.weights[i] * math.log(graph.high[graph.inputs[i]])
    _intersect(graph, k, math.exp(least), math.exp(most), MEAN_ERROR)


@Kernel
def propagate(graph: ExpressionGraph) -> float:
    """Sweep forward, backward and forward, and set the units. Return 0 if the box is empty."""
    for sweep in range(3):
        backward = sweep & 1
        for step in range(graph.count):
            k = graph.count - 1 - step if backward else step
            kind = graph.kind[k]
            if kind == LINEAR:
                _propagate_linear(graph, k, backward)
                if not backward and graph.inputs[graph.start[k + 1] - 1] < graph.equation_size:
                    _propagate_on_equation(graph, k)
            elif kind == RATIO:
                _propagate_ratio(graph, k, backward)
            elif kind == UNIVARIATE:
                _propagate_univariate(graph, k, backward)
            elif kind == NORM:
                _propagate_norm(graph, k, backward)
            elif kind == MEAN and not backward:
                _propagate_mean(graph, k)
            if graph.low[k] > graph.high[k]:
                return 0.0
    for k in range(graph.count):
        width = graph.high[k] - graph.low[k]
        magnitude = abs(clip(0.0, graph.low[k], graph.high[k]))
        if width < 0.0 or magnitude > graph.horizon[k]:
            return 0.0
        size = magnitude if magnitude > graph.typical[k] else graph.typical[k]
        graph.unit[k] = clip(width, _LEAST_UNIT * magnitude, size) if width > 0.0 else size
    return 1.0
