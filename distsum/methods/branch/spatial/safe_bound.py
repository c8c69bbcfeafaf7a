"""Dual bounds that hold whatever the errors in the tableau (Neumaier and Shcherbina 2004).

For cuts Av ≥ b and any multipliers y ≥ 0, every feasible v has c·v ≥ y·b + (c − Aᵀy)·v, and the
last term is least at a corner of the box. Only y is taken from the tableau. The reduced costs
c − Aᵀy are computed from the cuts and the graph themselves, and a bound on the rounding error is
subtracted.
"""

import math

from distsum.compiled.kernels import Kernel, helper
from distsum.compiled.linear import clear
from distsum.compiled.structs import Doubles, Integers, shifted
from distsum.core.tolerances import ACCUMULATED_ROUNDING, CANCELLATION
from distsum.methods.branch.feasibility import LARGE_BOUND
from distsum.methods.branch.spatial.graph import LEAF, LINEAR, clip
from distsum.methods.branch.spatial.tableau import Tableau, row_of


@helper
def accumulate(
    lp: Tableau, inputs: Integers, weights: Doubles, count: int, factor: float, size: float
) -> None:
    """Add factor·weights to `lp.coefficient`, and size·|weights| to `lp.terms`."""
    coefficient, terms = lp.coefficient, lp.terms
    for i in range(count):
        coefficient[inputs[i]] += factor * weights[i]
        terms[inputs[i]] += size * abs(weights[i])


@helper
def accumulate_definition(lp: Tableau, k: int, factor: float, size: float) -> None:
    """Accumulate the sum that defines the linear variable k."""
    graph = lp.graph
    count, first = graph.start[k + 1] - graph.start[k], graph.inputs[graph.start[k]]
    inputs, weights = shifted(graph.inputs, graph.start[k]), shifted(graph.weights, graph.start[k])
    if inputs[count - 1] - first != count - 1:
        accumulate(lp, inputs, weights, count, factor, size)
        return
    # The inputs are consecutive, so this loop vectorises.
    coefficient, terms = shifted(lp.coefficient, first), shifted(lp.terms, first)
    for i in range(count):
        coefficient[i] += factor * weights[i]
        terms[i] += size * abs(weights[i])


@helper
def _accumulate_cut(lp: Tableau, k: int, factor: float) -> None:
    """Accumulate the left side of the cut whose variable is k."""
    cut = k - lp.graph.count
    inputs = shifted(lp.cut_inputs, cut * lp.cut_width)
    weights = shifted(lp.cut_weights, cut * lp.cut_width)
    accumulate(lp, inputs, weights, lp.cut_size[cut], factor, abs(factor))


@helper
def _tighten_by_reduced_costs(lp: Tableau, gap: float) -> None:
    """Keep each variable within gap/|reduced cost| of its bound (Ryoo and Sahinidis 1996)."""
    graph = lp.graph
    for k in range(lp.variables):
        cost, low, high = lp.bound_multiplier[k], graph.low[k], graph.high[k]
        reach = gap * (1.0 + graph.rounding) / (abs(cost) - graph.rounding * lp.terms[k])
        if cost > 0.0 and 0.0 < reach < high - low:
            graph.high[k] = clip(low + reach + graph.rounding * abs(low), low, high)
        if cost < 0.0 and 0.0 < reach < high - low:
            graph.low[k] = clip(high - reach - graph.rounding * abs(high), low, high)


@Kernel
def safe_bound(lp: Tableau, target: int, sign: float, tighten: int) -> float:
    """Return a lower bound on sign·target over the node, by the multipliers in the target's row.

    With `tighten`, the box loses the parts in which that bound exceeds the target's own range.
    """
    graph = lp.graph
    if lp.position[target] < 0:
        return graph.low[target] if sign > 0.0 else -graph.high[target]
    clear(lp.coefficient, lp.variables)
    clear(lp.terms, lp.variables)
    clear(lp.bound_multiplier, lp.variables)
    row, largest = row_of(lp, lp.position[target]), 0.0
    for c in range(lp.width):
        size = abs(row[c]) * lp.column_unit[c] if lp.room_up[c] + lp.room_down[c] > 0.0 else 0.0
        largest = size if size > largest else largest

    # Form c − Aᵀy. A multiplier that has the wrong sign, or is mere rounding, is left out.
    if target >= graph.count:
        _accumulate_cut(lp, target, sign)
    else:
        lp.coefficient[target], lp.terms[target] = sign, 1.0
    bound, terms = 0.0, 0.0
    for c in range(lp.width):
        k, multiplier = lp.nonbasic[c], sign * row[c]
        if not abs(multiplier) * lp.column_unit[c] > ACCUMULATED_ROUNDING * largest:
            continue
        if k >= graph.count and multiplier > 0.0:
            _accumulate_cut(lp, k, -multiplier)
            bound += multiplier * graph.low[k]
            terms += abs(multiplier * graph.low[k])
        elif (
            k < graph.count and (lp.room_down[c] if multiplier > 0.0 else lp.room_up[c]) < math.inf
        ):
            lp.bound_multiplier[k] = multiplier

    # Go backward through the graph. A linear variable keeps the multiplier of its own bound, and
    # the rest of its coefficient is passed to its inputs. Each kept term is minimised over the box.
    for step in range(lp.variables):
        k = lp.variables - 1 - step
        cost, size = lp.bound_multiplier[k], abs(lp.bound_multiplier[k])
        if graph.kind[k] != LINEAR:
            cost, size = lp.coefficient[k], lp.terms[k]
        elif lp.terms[k] + size > 0.0:
            accumulate_definition(lp, k, lp.coefficient[k] - cost, lp.terms[k] + size)
        if size == 0.0:
            continue
        low, high = graph.low[k], graph.high[k]
        corner, lp.bound_multiplier[k] = low if cost > 0.0 else high, cost
        if not abs(cost) > CANCELLATION * size:
            # This cost is rounding error, which an infinite bound would turn into −∞. The LP's
            # value stands in for such a bound. This is the one step that is not rigorous.
            here, lp.bound_multiplier[k] = clip(lp.value[k], low, high), 0.0
            far = LARGE_BOUND * (graph.typical[k] + abs(here))
            far = far if graph.kind[k] == LEAF else math.inf
            low, high = low if low > -far else here, high if high < far else here
            corner = low if cost > 0.0 else high
            terms += size * (high - low)
        bound, terms = bound + cost * corner, terms + size * abs(corner)
    bound -= graph.rounding * terms
    if not bound > -math.inf:
        return -math.inf
    gap = (graph.high[target] if sign > 0.0 else -graph.low[target]) - bound
    if tighten and gap > 0.0:
        _tighten_by_reduced_costs(lp, gap)
    return bound
