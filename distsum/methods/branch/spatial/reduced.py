"""The LP in the leaves alone, for few variables and many components.

One cut bounds the whole objective: from the last variable to the first, each is replaced by a plane
in its inputs. The cost of a node then grows only linearly with the number of components.
"""

import math

from distsum.compiled.kernels import Kernel
from distsum.compiled.linear import clear
from distsum.compiled.structs import call, shifted
from distsum.methods.branch.spatial.graph import LINEAR, RATIO, clip, finite, is_convex
from distsum.methods.branch.spatial.proof import push, push_linear
from distsum.methods.branch.spatial.tableau import OVERLOOKED
from distsum.methods.branch.spatial.work import Work

_COARSE = 0.02  # of a variable's unit: by which the solution may miss its interval, uncut


@Kernel
def cut_off(w: Work, target: int, side: float, allowed: float) -> float:
    """Add a cut from side · target ≤ its bound, or ≤ the goal if the target is the objective."""
    t, g, at = w.lp, w.lp.graph, w.exact
    clear(t.pull, g.count)
    clear(t.size, g.count)
    is_objective, edge = target == g.objective, g.high[target] if side > 0.0 else g.low[target]
    total = 0.0
    if g.kind[target] == RATIO:  # N ≤ edge · D is convex, and needs no bound on D
        numerator, denominator = g.inputs[g.start[target]], g.inputs[g.start[target] + 1]
        t.pull[numerator] += side
        t.pull[denominator] -= side * edge
        t.size[numerator], t.size[denominator] = 1.0, 1.0 * (numerator == denominator) + abs(edge)
    else:
        t.pull[target], t.size[target], total = side, 1.0, 0.0 if is_objective else -side * edge
    terms = abs(total)
    for step in range(target + 1 - w.leaves):
        k = target - step
        d, size, first, count = t.pull[k], t.size[k], g.start[k], g.start[k + 1] - g.start[k]
        if size == 0.0:
            continue
        if g.kind[k] == LINEAR:
            push_linear(t, k, d, size)
            continue
        way = 1.0 if d > 0.0 else -1.0
        own, flat = call(w.plane, g, k, way, at), g.low[k] if d > 0.0 else -g.high[k]
        height = g.plane[count]
        for i in range(count if own > 0.0 else 0):
            height += g.plane[i] * at[g.inputs[first + i]]
        if own > 0.0 and (height / own > flat or k == target):
            push(t, shifted(g.inputs, first), g.plane, count, abs(d) / own, size / own)
            height, flat = height / own, g.plane[count] / own
        else:
            height = flat
        # An error in d multiplies the variable itself.
        reach = clip(-g.low[k], g.high[k], math.inf) if size > abs(d) else 0.0
        total += abs(d) * flat
        terms += size * (abs(flat) + (reach if finite(reach) else g.unit[k]))
        if is_objective and (g.kind[k] == RATIO or is_convex(g.kind[k], g.power[k]) != (d > 0.0)):
            error = way * at[k] - height
            w.blame[k] = abs(d) * (clip(error, 0.0, math.inf) if finite(error) else g.unit[k])
    if is_objective:
        t.pull[w.goal] = -1.0
    miss, unit = total, 0.0
    for k in range(w.leaves):
        reach = clip(-g.low[k], g.high[k], math.inf)
        terms += t.size[k] * (reach if finite(reach) else g.typical[k] + abs(at[k]))
        w.row_inputs[k], w.row_weights[k] = k, -t.pull[k]
        miss += t.pull[k] * t.point[k]
        if g.low[k] < g.high[k] and k != w.goal:
            unit = clip(abs(t.pull[k]) * g.unit[k], unit, math.inf)
    total, miss = total - g.rounding * terms, miss - g.rounding * terms
    if not (finite(total) and finite(miss) and miss > allowed + OVERLOOKED * unit):
        return 0.0
    return call(t.add_cut, t, w.row_inputs, w.row_weights, w.leaves, total, w.life)


@Kernel
def weigh(w: Work) -> float:
    """The blame is left by the cuts."""
    return 0.0


@Kernel
def separate(w: Work) -> float:
    """Cut by the objective, by the limit that is missed most, and by the interval that is."""
    t, g = w.lp, w.lp.graph
    for k in range(w.leaves):  # a little inside, where no slope is infinite
        here = clip(w.reference[k], g.low[k], g.high[k])
        w.reference[k] = here + w.smoothing * (t.point[k] - here)
    call(w.assess, w, t.point)
    added, worst, most = 0.0, -1, 0.0
    for i in range(w.limit_count):
        miss = w.exact[w.limits[i]] * w.seed[w.limits[i]]
        if not miss <= most:
            worst, most = w.limits[i], miss
    if worst >= 0:
        added += call(w.cut_off, w, worst, 1.0, w.accuracy / w.seed[worst])
    worst, most = -1, _COARSE
    for k in range(t.variables, g.objective):
        miss = abs(w.exact[k] - clip(w.exact[k], g.low[k], g.high[k])) / g.unit[k]
        if miss > most and w.seed[k] == 0.0 and (g.kind[k] == RATIO or g.kind[k] == LINEAR):
            worst, most = k, miss
    if worst >= 0:
        added += call(w.cut_off, w, worst, 1.0 if w.exact[worst] > g.high[worst] else -1.0, 0.0)
    call(w.assess, w, w.reference)
    clear(w.blame, g.count)
    return added + call(w.cut_off, w, g.objective, 1.0, w.accuracy)
