"""The LP of a node, as a dense condensed tableau that is carried from a node to its children.

The LP's variables are the first ones of the graph, within the node's box. Each row of the tableau
gives a basic variable as a combination of the nonbasic ones. No row has a constant, because the
graph has a leaf that is fixed at 1. A cut is one more variable, with a lower bound, so it is added
and dropped without disturbing the basis, and a copy of a few arrays saves the whole LP.

Rounding errors in the tableau grow unchecked. No bound depends on them: see safe_bound.py.
"""

import math

from distsum.compiled.clock import Clock
from distsum.compiled.kernels import Kernel, helper
from distsum.compiled.linear import add_multiple, clear, copy
from distsum.compiled.structs import Doubles, Integers, Struct, call, shifted
from distsum.methods.branch.spatial.graph import LINEAR, ExpressionGraph, clip


class Tableau(Struct):
    graph: ExpressionGraph
    clock: Clock
    # The addresses of kernels.
    add_row: int
    pivot: int
    add_cut: int
    # The sizes.
    variables: int  # how many of the graph's variables are in the LP
    width: int  # the number of columns, which are the nonbasic variables
    max_cuts: int
    cut_width: int  # the greatest number of entries in a cut
    # The state that a node inherits. Cut c is variable graph.count + c.
    height: Integers  # one number: the count of rows, or 0 if the tableau is yet to be built
    entries: Doubles  # row by row
    value: Doubles  # of each variable
    basic: Integers  # the variable of each row
    nonbasic: Integers  # the variable of each column
    position: Integers  # a basic variable's row, or −1 − a nonbasic variable's column
    cut_size: Integers  # the number of entries, or 0 for a slot that holds no cut
    cut_life: Integers  # for how many more solves the cut may be slack before it is dropped
    cut_inputs: Integers
    cut_weights: Doubles
    # By column, during a solve.
    reduced_cost: Doubles
    room_up: Doubles  # the distance to the upper bound
    room_down: Doubles  # the distance to the lower bound
    column_unit: Doubles
    # The results of a solve.
    solution: Doubles
    infeasible_variable: int  # a basic variable that cannot reach its bounds
    infeasible_side: float  # 1 if it stays too high, and −1 if it stays too low
    # By variable: scratch space for a linear combination of cuts and definitions.
    coefficient: Doubles
    terms: Doubles  # the sum of the magnitudes that were added up in each coefficient
    bound_multiplier: Doubles


@helper
def row_of(lp: Tableau, i: int) -> Doubles:
    return shifted(lp.entries, i * lp.width)


@helper
def load_column(lp: Tableau, c: int) -> None:
    """Move the variable of column c into the box, and note its room and its unit."""
    k = lp.nonbasic[c]
    value = lp.value[k] = clip(lp.value[k], lp.graph.low[k], lp.graph.high[k])
    lp.room_up[c], lp.room_down[c] = lp.graph.high[k] - value, value - lp.graph.low[k]
    lp.column_unit[c] = lp.graph.unit[k]


@Kernel
def add_row(lp: Tableau, k: int, inputs: Integers, weights: Doubles, count: int) -> float:
    """Add vₖ = Σ weights·inputs as a basic variable."""
    i = lp.height[0]
    row, total = row_of(lp, i), 0.0
    clear(row, lp.width)
    for entry in range(count):
        j, weight = inputs[entry], weights[entry]
        total += weight * lp.value[j]
        if lp.position[j] < 0:
            row[-1 - lp.position[j]] += weight
        else:
            add_multiple(row, weight, row_of(lp, lp.position[j]), lp.width)
    lp.basic[i], lp.position[k], lp.value[k] = k, i, total
    lp.height[0] = i + 1
    return 0.0


@Kernel
def rebuild(lp: Tableau) -> float:
    """Build the tableau afresh, with the linear variables and the cuts as the basis."""
    graph, column = lp.graph, 0
    lp.height[0] = 0
    for k in range(lp.variables):
        first = graph.start[k]
        if graph.kind[k] == LINEAR:
            inputs, weights = shifted(graph.inputs, first), shifted(graph.weights, first)
            call(lp.add_row, lp, k, inputs, weights, graph.start[k + 1] - first)
        else:
            lp.nonbasic[column], lp.position[k] = k, -1 - column
            lp.value[k] = clip(0.0, graph.low[k], graph.high[k])
            column += 1
    for cut in range(lp.max_cuts):
        if lp.cut_size[cut]:
            inputs = shifted(lp.cut_inputs, cut * lp.cut_width)
            weights = shifted(lp.cut_weights, cut * lp.cut_width)
            call(lp.add_row, lp, graph.count + cut, inputs, weights, lp.cut_size[cut])
    return 0.0


@Kernel
def pivot(lp: Tableau, r: int, c: int, step: float, target: float) -> float:
    """Move the variable of column c by `step`, and exchange it with that of row r.

    The leaving variable ends at `target`. With r < 0 the step is a bound flip: the basis stays, and
    the column's own variable ends at `target`.
    """
    width, value, basic, entering = lp.width, lp.value, lp.basic, lp.nonbasic[c]
    value[entering] += step
    pivot_row, inverse = lp.reduced_cost, 0.0
    if r >= 0:
        pivot_row = row_of(lp, r)
        inverse = 1.0 / pivot_row[c]
        for j in range(width):
            pivot_row[j] *= -inverse
        pivot_row[c] = inverse
    for i in range(-1, lp.height[0]):  # row −1 is that of the reduced costs
        row = row_of(lp, i) if i >= 0 else lp.reduced_cost
        factor = row[c]
        if factor != 0.0 and (i != r or r < 0):
            if i >= 0:
                value[basic[i]] += factor * step
            if r >= 0:
                add_multiple(row, factor, pivot_row, width)
                row[c] = factor * inverse
    if r >= 0:
        lp.nonbasic[c], basic[r] = basic[r], entering
        lp.position[entering], lp.position[lp.nonbasic[c]] = r, -1 - c
    value[lp.nonbasic[c]] = target
    load_column(lp, c)
    return 0.0


@Kernel
def age_cuts(lp: Tableau) -> float:
    """Age the cuts that are basic, and so slack, and drop those whose life is over."""
    i = 0
    while i < lp.height[0]:
        cut = lp.basic[i] - lp.graph.count
        if cut >= 0:
            lp.cut_life[cut] -= 1
        if cut < 0 or lp.cut_life[cut] > 0:
            i += 1
            continue
        last = lp.height[0] = lp.height[0] - 1
        copy(row_of(lp, i), row_of(lp, last), lp.width)
        lp.basic[i], lp.cut_size[cut] = lp.basic[last], 0
        lp.position[lp.basic[i]] = i
    return 0.0


@Kernel
def add_cut(
    lp: Tableau, inputs: Integers, weights: Doubles, count: int, least: float, life: int
) -> float:
    """Add the cut Σ weights·inputs ≥ least. Return 1, or 0 if there is no room for it."""
    graph, cut, unit = lp.graph, 0, 0.0
    while cut < lp.max_cuts and lp.cut_size[cut]:
        cut += 1
    if cut == lp.max_cuts:
        return 0.0
    for i in range(count):
        lp.cut_inputs[cut * lp.cut_width + i] = inputs[i]
        lp.cut_weights[cut * lp.cut_width + i] = weights[i]
        term = abs(weights[i]) * graph.unit[inputs[i]]
        if term > unit and graph.low[inputs[i]] < graph.high[inputs[i]]:
            unit = term
    k = graph.count + cut
    lp.cut_size[cut], lp.cut_life[cut] = count, life
    graph.low[k], graph.high[k], graph.unit[k] = least, math.inf, unit if unit > 0.0 else 1.0
    call(lp.add_row, lp, k, inputs, weights, count)
    return 1.0
