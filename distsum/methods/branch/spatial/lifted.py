"""The LP that has every variable of the graph, and planes for each operation."""

import math

from distsum.compiled.kernels import Kernel, helper
from distsum.compiled.linear import clear
from distsum.compiled.structs import Doubles, call
from distsum.methods.branch.spatial.graph import (
    LINEAR,
    LOG,
    NORM,
    RATIO,
    clip,
    curve_slope,
    finite,
    is_convex,
)
from distsum.methods.branch.spatial.tableau import OVERLOOKED
from distsum.methods.branch.spatial.work import Work

_COARSE = 0.05  # of a variable's unit: an error that is always cut off, whatever its weight
_STEEPEST = 1e6  # in the variables' units: a steeper slope would take all the blame
_LEAST_DENOMINATOR = 1e-9  # of its unit
_APPROACHES = 8  # steps of the reference toward a solution, before a tangent is taken there


@helper
def _pass_on(w: Work, k: int, j: int, derivative: float) -> None:
    unit = w.lp.graph.unit
    steepest = _STEEPEST * unit[k] / unit[j]
    derivative = clip(derivative, -steepest, steepest)
    w.slope[j] += w.slope[k] * derivative
    w.weight[j] += w.weight[k] * abs(derivative)


@Kernel
def weigh(w: Work) -> float:
    """Share out what the LP's solution gains over the truth among the operations that allow it."""
    g, point, applied = w.lp.graph, w.lp.point, w.trial
    call(w.assess, w, point)
    call(w.evaluate, g, w.leaves, g.count, point, applied)
    clear(w.blame, g.count)
    clear(w.score, g.count)
    for k in range(g.count):
        w.weight[k], w.slope[k] = w.seed[k], 1.0 * (k == g.objective)
    for i in range(w.limit_count):
        k = w.limits[i]
        if w.lp.place[k] < 0:  # it binds, and its multiplier is its worth
            w.weight[k] = clip(abs(w.lp.cost[-1 - w.lp.place[k]]), w.seed[k], math.inf)
        w.slope[k] = w.weight[k] if w.exact[k] > 0.0 else 0.0
    for step in range(g.count - w.leaves):
        k = g.count - 1 - step
        kind, p, first, end = g.kind[k], g.power[k], g.start[k], g.start[k + 1]
        if kind == LINEAR:
            for i in range(first, end if g.inputs[end - 1] >= w.leaves else first):
                w.slope[g.inputs[i]] += w.slope[k] * g.weights[i]
                w.weight[g.inputs[i]] += w.weight[k] * abs(g.weights[i])
            continue
        j, error = g.inputs[end - 1], applied[k] - point[k]
        error = w.slope[k] * error if finite(error) else abs(w.slope[k]) * g.unit[k]
        error = error if error > 0.0 else 0.0
        if kind == RATIO:
            below = clip(point[j], _LEAST_DENOMINATOR * g.unit[j], math.inf)
            _pass_on(w, k, g.inputs[first], 1.0 / below)
            _pass_on(w, k, j, -point[k] / below)
            w.blame[k] += error
            w.score[k] += error
            w.score[j] += error
        elif kind >= LOG:
            # The slope at the LP's point alone may be zero, however wrong that point is.
            truth = w.exact[j] if finite(w.exact[j]) else point[j] + g.unit[j]
            _pass_on(w, k, j, curve_slope(kind, p, (point[j] + truth) / 2))
            if is_convex(kind, p) != (w.slope[k] > 0.0):
                w.blame[k] += error
                w.score[j] += error
        elif kind == NORM:
            for i in range(first, end):
                own = w.exact[g.inputs[i]] / w.exact[k]
                _pass_on(w, k, g.inputs[i], own if finite(own) else 1.0)
    return 0.0


@Kernel
def cut_off(w: Work, k: int, side: float, at: Doubles, allowed: float) -> float:
    """Add the plane taken at `at`, if the LP's solution misses it by more than is allowed."""
    t, g = w.lp, w.lp.graph
    own = call(w.plane, g, k, side, at)
    if own < 0.0:
        return 0.0
    count = g.start[k + 1] - g.start[k]
    miss, unit = g.plane[count] - own * side * t.point[k], own * g.unit[k]
    for i in range(count):
        j = w.row_inputs[i] = g.inputs[g.start[k] + i]
        w.row_weights[i] = -g.plane[i]
        miss += g.plane[i] * t.point[j]
        unit = clip(abs(g.plane[i]) * g.unit[j], unit, math.inf)
    if not miss > own * allowed + OVERLOOKED * unit:
        return 0.0
    w.row_inputs[count], w.row_weights[count] = k, own * side
    return call(t.add_cut, t, w.row_inputs, w.row_weights, count + 1, g.plane[count], w.life)


@Kernel
def separate(w: Work) -> float:
    """Cut off the LP's solution. Returns the number of cuts.

    Tangents at the solutions themselves converge slowly for a function of many inputs, because the
    solutions jump from one far corner to another. Those are taken on the way to the solution.
    """
    t, g, applied = w.lp, w.lp.graph, w.trial
    call(w.evaluate, g, w.leaves, g.count, t.point, applied)
    added = 0.0
    for approach in range(_APPROACHES + 2):
        pending, before = 0, added
        share = w.smoothing if approach <= _APPROACHES else 1.0
        for k in range(g.count if approach else 0):
            w.reference[k] += share * (t.point[k] - w.reference[k])
        for k in range(w.leaves, g.count):
            kind, error = g.kind[k], applied[k] - t.point[k]
            allowed = clip(w.accuracy / w.weight[k], 0.0, _COARSE * g.unit[k])
            if kind == LINEAR or abs(error) <= allowed:
                continue
            side = -1.0 if error < 0.0 else 1.0
            if g.start[k + 1] - g.start[k] > 2 and is_convex(kind, 0.0) == (side > 0.0):
                pending += 1
                if approach:
                    added += call(w.cut_off, w, k, side, w.reference, allowed / 2)
            elif approach == 0:
                added += call(w.cut_off, w, k, side, t.point, allowed)
                if math.isnan(error):
                    added += call(w.cut_off, w, k, -1.0, t.point, allowed)
        if pending == 0 or (approach and added > before):
            break
    return added
