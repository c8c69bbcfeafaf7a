"""Bounds from the tableau's multipliers that hold whatever its errors (Neumaier and Shcherbina).

The objective, less the multiples of the cuts, is a linear function of the variables. It is worked
out from the cuts and definitions themselves, and is least at a corner of the box.
"""

import math

from distsum.compiled.kernels import Kernel, helper
from distsum.compiled.linear import clear
from distsum.compiled.structs import Doubles, Integers, shifted
from distsum.methods.branch.spatial.graph import FAR, FREE, LINEAR, clip
from distsum.methods.branch.spatial.tableau import Tableau, row_of

_DUST = 1e-13  # of the largest multiplier: a smaller one is left out
_NOISE = 1e-11  # of its terms: a reduced cost that is zero, where no bound would forgive it


@helper
def push(
    t: Tableau, inputs: Integers, weights: Doubles, count: int, factor: float, size: float
) -> None:
    """Add factor · weights to the coefficients `pull`, and size · |weights| to their `size`."""
    pull, sizes = t.pull, t.size
    for i in range(count):
        pull[inputs[i]] += factor * weights[i]
        sizes[inputs[i]] += size * abs(weights[i])


@helper
def push_linear(t: Tableau, k: int, factor: float, size: float) -> None:
    g = t.graph
    count, first = g.start[k + 1] - g.start[k], g.inputs[g.start[k]]
    inputs, weights = shifted(g.inputs, g.start[k]), shifted(g.weights, g.start[k])
    if inputs[count - 1] - first != count - 1:
        push(t, inputs, weights, count, factor, size)
        return
    pull, sizes = shifted(t.pull, first), shifted(t.size, first)
    for i in range(count):
        pull[i] += factor * weights[i]
        sizes[i] += size * abs(weights[i])


@Kernel
def prove(t: Tableau, target: int, sign: float, reduce: int) -> float:
    """A lower bound on sign · target in the box, from the target's row.

    With `reduce`, the parts of the box where that bound exceeds the target's own are dropped.
    """
    g = t.graph
    if t.place[target] < 0:
        return g.low[target] if sign > 0.0 else -g.high[target]
    clear(t.pull, t.variables)
    clear(t.size, t.variables)
    clear(t.kept, t.variables)
    row, largest, total, terms = row_of(t, t.place[target]), 0.0, 0.0, 0.0
    for c in range(t.width):
        size = abs(row[c]) * t.span[c] if t.rise[c] + t.fall[c] > 0.0 else 0.0
        largest = size if size > largest else largest
    for c in range(-1, t.width):
        k, d = (t.nonbasic[c], -sign * row[c]) if c >= 0 else (target, sign)
        if c >= 0 and not abs(d) * t.span[c] > _DUST * largest:
            continue
        if k >= g.count and (c < 0 or d < 0.0):
            first = (k - g.count) * t.cut_width
            inputs, weights = shifted(t.cut_inputs, first), shifted(t.cut_weights, first)
            push(t, inputs, weights, t.cut_size[k - g.count], d, abs(d))
            if c >= 0:
                total, terms = total - d * g.low[k], terms + abs(d * g.low[k])
        elif c < 0:
            t.pull[k], t.size[k] = sign, 1.0
        elif k < g.count and (t.fall[c] if d < 0.0 else t.rise[c]) < math.inf:
            t.kept[k] = -d
    for step in range(t.variables):
        k = t.variables - 1 - step
        d, size = t.kept[k], abs(t.kept[k])
        if g.kind[k] != LINEAR:
            d, size = t.pull[k], t.size[k]
        elif t.size[k] + size > 0.0:
            push_linear(t, k, t.pull[k] - d, t.size[k] + size)
        if size == 0.0:
            continue
        low, high = g.low[k], g.high[k]
        corner, t.kept[k] = low if d > 0.0 else high, d
        if not abs(d) > _NOISE * size:
            here, t.kept[k] = clip(t.value[k], low, high), 0.0
            far = FAR * (g.typical[k] + abs(here)) if g.kind[k] == FREE else math.inf
            low, high = low if low > -far else here, high if high < far else here
            corner = low if d > 0.0 else high
            terms += size * (high - low)
        total, terms = total + d * corner, terms + size * abs(corner)
    total -= g.rounding * terms
    if not total > -math.inf:
        return -math.inf
    room = (g.high[target] if sign > 0.0 else -g.low[target]) - total
    for k in range(t.variables if reduce and room > 0.0 else 0):
        d = t.kept[k]
        reach = room * (1.0 + g.rounding) / (abs(d) - g.rounding * t.size[k])
        if d > 0.0 and 0.0 < reach < g.high[k] - g.low[k]:
            g.high[k] = clip(g.low[k] + reach + g.rounding * abs(g.low[k]), g.low[k], g.high[k])
        if d < 0.0 and 0.0 < reach < g.high[k] - g.low[k]:
            g.low[k] = clip(g.high[k] - reach - g.rounding * abs(g.high[k]), g.low[k], g.high[k])
    return total
