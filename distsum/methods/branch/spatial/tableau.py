"""A small dense LP over the first variables of the graph, as a tableau that follows the search.

Each basic variable is a row of multiples of the nonbasic ones, and there are no constants: the
graph has a variable that is fixed at 1. A cut is one more variable, with a lower bound. So a cut
comes and goes without disturbing the basis, and the whole state is saved by a copy. The tableau's
rounding errors grow unchecked; no bound depends on them (proof.py).
"""

import math

from distsum.compiled.clock import Clock
from distsum.compiled.kernels import Kernel, helper
from distsum.compiled.linear import add_multiple, clear, copy
from distsum.compiled.structs import Doubles, Integers, Struct, call, shifted
from distsum.methods.branch.spatial.graph import LINEAR, Graph, clip

OVERLOOKED = 3e-10  # of a cut's unit: a violation that is within the simplex method's tolerance


class Tableau(Struct):
    graph: Graph
    clock: Clock
    add_row: int  # the addresses of kernels
    exchange: int
    add_cut: int
    variables: int  # how many of the graph's
    width: int  # the number of nonbasic variables
    most_cuts: int
    cut_width: int
    # The state. Cut c is variable graph.count + c.
    height: Integers  # one number: of rows, or 0 if the tableau is yet to be built
    entries: Doubles
    value: Doubles
    basic: Integers
    nonbasic: Integers
    place: Integers  # a variable's row, or −1 − its column
    cut_size: Integers  # 0 where there is no cut
    cut_life: Integers  # for how many more solves it may stay slack
    cut_inputs: Integers
    cut_weights: Doubles
    # By column, during a solve.
    cost: Doubles
    rise: Doubles  # the room to each bound
    fall: Doubles
    span: Doubles  # the unit
    # What a solve leaves.
    point: Doubles
    culprit: int  # the variable that cannot reach its bounds
    culprit_side: float  # 1 if it stays too high, −1 if too low
    # For proofs.
    pull: Doubles
    size: Doubles
    kept: Doubles


@helper
def row_of(t: Tableau, i: int) -> Doubles:
    return shifted(t.entries, i * t.width)


@helper
def load_column(t: Tableau, c: int) -> None:
    k = t.nonbasic[c]
    value = t.value[k] = clip(t.value[k], t.graph.low[k], t.graph.high[k])
    t.rise[c], t.fall[c] = t.graph.high[k] - value, value - t.graph.low[k]
    t.span[c] = t.graph.unit[k]


@Kernel
def add_row(t: Tableau, k: int, inputs: Integers, weights: Doubles, count: int) -> float:
    """Make k = Σ weights · inputs a basic variable."""
    i = t.height[0]
    row, total = row_of(t, i), 0.0
    clear(row, t.width)
    for position in range(count):
        j, weight = inputs[position], weights[position]
        total += weight * t.value[j]
        if t.place[j] < 0:
            row[-1 - t.place[j]] += weight
        else:
            add_multiple(row, weight, row_of(t, t.place[j]), t.width)
    t.basic[i], t.place[k], t.value[k], t.height[0] = k, i, total, i + 1
    return 0.0


@Kernel
def rebuild(t: Tableau) -> float:
    """Begin again from the definitions of the linear variables and the cuts."""
    g, c = t.graph, 0
    t.height[0] = 0
    for k in range(t.variables):
        first = g.start[k]
        if g.kind[k] == LINEAR:
            count = g.start[k + 1] - first
            call(t.add_row, t, k, shifted(g.inputs, first), shifted(g.weights, first), count)
        else:
            t.nonbasic[c], t.place[k], t.value[k] = k, -1 - c, clip(0.0, g.low[k], g.high[k])
            c += 1
    for c in range(t.most_cuts):
        if t.cut_size[c]:
            inputs = shifted(t.cut_inputs, c * t.cut_width)
            weights = shifted(t.cut_weights, c * t.cut_width)
            call(t.add_row, t, g.count + c, inputs, weights, t.cut_size[c])
    return 0.0


@Kernel
def exchange(t: Tableau, r: int, c: int, step: float, target: float) -> float:
    """Move column c by `step`. That takes it to `target`; or, if r ≥ 0, it takes row r there, and
    the two change places."""
    width, value, basic, entering = t.width, t.value, t.basic, t.nonbasic[c]
    value[entering] += step
    pivot_row, inverse = t.cost, 0.0
    if r >= 0:
        pivot_row = row_of(t, r)
        inverse = 1.0 / pivot_row[c]
        for j in range(width):
            pivot_row[j] *= -inverse
        pivot_row[c] = inverse
    for i in range(-1, t.height[0]):
        row = row_of(t, i) if i >= 0 else t.cost
        factor = row[c]
        if factor != 0.0 and (i != r or r < 0):
            if i >= 0:
                value[basic[i]] += factor * step
            if r >= 0:
                add_multiple(row, factor, pivot_row, width)
                row[c] = factor * inverse
    if r >= 0:
        t.nonbasic[c], basic[r] = basic[r], entering
        t.place[entering], t.place[t.nonbasic[c]] = r, -1 - c
    value[t.nonbasic[c]] = target
    load_column(t, c)
    return 0.0


@Kernel
def retire(t: Tableau) -> float:
    """Age the cuts that are slack, and drop those whose life is over."""
    i = 0
    while i < t.height[0]:
        c = t.basic[i] - t.graph.count
        if c >= 0:
            t.cut_life[c] -= 1
        if c < 0 or t.cut_life[c] > 0:
            i += 1
            continue
        last = t.height[0] = t.height[0] - 1
        copy(row_of(t, i), row_of(t, last), t.width)
        t.basic[i], t.cut_size[c] = t.basic[last], 0
        t.place[t.basic[i]] = i
    return 0.0


@Kernel
def add_cut(
    t: Tableau, inputs: Integers, weights: Doubles, count: int, least: float, life: int
) -> float:
    """Require Σ weights · inputs ≥ least. Returns 0 if there is no room."""
    g, c, unit = t.graph, 0, 0.0
    while c < t.most_cuts and t.cut_size[c]:
        c += 1
    if c == t.most_cuts:
        return 0.0
    for i in range(count):
        t.cut_inputs[c * t.cut_width + i] = inputs[i]
        t.cut_weights[c * t.cut_width + i] = weights[i]
        term = abs(weights[i]) * g.unit[inputs[i]]
        if term > unit and g.low[inputs[i]] < g.high[inputs[i]]:
            unit = term
    k = g.count + c
    t.cut_size[c], t.cut_life[c] = count, life
    g.low[k], g.high[k], g.unit[k] = least, math.inf, unit if unit > 0.0 else 1.0
    call(t.add_row, t, k, inputs, weights, count)
    return 1.0
