"""Which range to narrow: by further LPs as far as they can, and then by a split."""

import math

from distsum.compiled.kernels import Kernel, helper
from distsum.compiled.linear import copy
from distsum.compiled.structs import call
from distsum.methods.branch.spatial.graph import LINEAR, MEAN, RATIO, clip, finite
from distsum.methods.branch.spatial.work import Work

_RESOLUTION = 1e-11  # of its values: a narrower range is not split
_SMALLEST, _LARGEST = 1e-30, 1e30  # nor is one that lies beyond these multiples of the typical size
_DECADES = 1e-3  # of its range: where a logarithmic variable that reaches 0 turns linear
_ENDLESS = 4.0  # stands for the warped length of a range without an end
_WIDEST = 1e3  # times its unit: stands for the plain length of one
_FARTHEST = 1e3 * _LARGEST  # of a split, which leaves its far half too large to be split again
_BLAMELESS = 1e-12  # of the objective's size: what a leaf is blamed for its width alone


@helper
def _knee(w: Work, k: int) -> float:
    """Ranges are measured and halved in asinh(v/knee): linearly below the knee, by ratios above."""
    g = w.lp.graph
    if not w.logarithmic[k]:
        return g.typical[k]
    return g.low[k] if g.low[k] > 0.0 else _DECADES * g.unit[k]


@helper
def _splittable(w: Work, k: int) -> bool:
    low, high, typical = w.lp.graph.low[k], w.lp.graph.high[k], w.lp.graph.typical[k]
    nearest = abs(clip(0.0, low, high))
    return high - low > _RESOLUTION * nearest + _SMALLEST * typical and nearest < _LARGEST * typical


@helper
def _angle(w: Work, k: int) -> float:
    """A measure of a range that shrinks as it moves out to infinity."""
    g = w.lp.graph
    return math.atan(g.high[k] / g.typical[k]) - math.atan(g.low[k] / g.typical[k])


@helper
def _width(w: Work, k: int) -> float:
    """Finite, even for a range without an end."""
    low, high = w.lp.graph.low[k], w.lp.graph.high[k]
    return clip(high - low, 0.0, _WIDEST * (w.lp.graph.unit[k] + abs(clip(0.0, low, high))))


@helper
def _spread(w: Work, k: int, i: int) -> float:
    """How much of the error of variable k is due to the input at position i."""
    g, j = w.lp.graph, w.lp.graph.inputs[i]
    width = _width(w, j)
    if g.kind[k] == MEAN:
        return g.weights[i] * width / (g.low[j] + width + _SMALLEST)
    if g.kind[k] == RATIO and i > g.start[k]:
        # The envelope's error goes with (ΔN + |r|ΔD)·ΔD.
        numerator, ratio = g.inputs[i - 1], abs(w.exact[k]) if finite(w.exact[k]) else g.typical[k]
        above = _width(w, numerator)
        return above + 2.0 * ratio * width if width > 0.0 else 0.0
    return abs(g.weights[i]) * width if g.kind[k] == LINEAR else width


@Kernel
def choose(w: Work) -> float:
    """Pass the blame from operations to the ranges that cause it, and pick the worst of those."""
    g, blame = w.lp.graph, w.blame
    w.explained, w.split, most = 0.0, -1, 0.0
    for k in range(g.count):
        w.explained += blame[k]
        w.score[k] = 0.0 if w.by_leaves else w.score[k]
    # Only the ranges of inputs can be wrong, so those are free to collect their own blame.
    for k in range(w.leaves, 0 if w.by_leaves else g.count):
        own, j = blame[k], g.inputs[g.start[k + 1] - 1]
        # A denominator that reaches 0 or ∞ keeps its error in one half, so its ratio takes turns.
        regular = g.low[j] > 0.0 and finite(g.high[j])
        if g.kind[k] != RATIO or ((regular or _angle(w, j) > _angle(w, k)) and _splittable(w, j)):
            blame[k], blame[j] = 0.0, blame[j] + own
    for step in range(g.count - w.leaves if w.by_leaves else 0):
        k, total = g.count - 1 - step, 0.0
        for handing in range(2 if blame[k] > 0.0 else 0):
            for i in range(g.start[k], g.start[k + 1]):
                spread = _spread(w, k, i)
                if not handing:
                    total += spread
                elif spread > 0.0:
                    blame[g.inputs[i]] += blame[k] * spread / total
        blame[k] = 0.0
    # Without a bound, the LP's solution is along one ray, and says nothing of the others.
    for k in range(w.leaves, w.lp.variables if w.bound == -math.inf else 0):
        for i in range(g.start[k], g.start[k + 1] if g.kind[k] != LINEAR else 0):
            if not finite(g.high[g.inputs[i]] - g.low[g.inputs[i]]):
                w.score[g.inputs[i]] = 2.0 * w.explained + w.size
    for k in range(w.lp.variables):
        own = blame[k]
        if k < w.leaves and k != w.goal:  # the widest leaf will do if nothing is to blame
            own += _BLAMELESS * w.size * clip((g.high[k] - g.low[k]) / g.typical[k], 0.0, 1.0)
            w.score[k] = own if w.by_leaves else w.score[k]
        if own > most and _splittable(w, k):
            w.split, most = k, own
    return 0.0


@helper
def place_split(w: Work) -> None:
    """Halfway between the middle of the range and the LP's solution."""
    g, k = w.lp.graph, w.split
    knee, at = _knee(w, k), clip(w.solution[k], g.low[k], g.high[k])
    low, high, at = math.asinh(g.low[k] / knee), math.asinh(g.high[k] / knee), math.asinh(at / knee)
    if not finite(low):
        low = clip(0.0, low, high) - _ENDLESS
    if not finite(high):
        high = clip(0.0, low, high) + _ENDLESS
    middle = (low + high) / 4 + clip(at, low, high) / 2
    farthest = _FARTHEST * g.typical[k]
    w.split_at = clip(clip(knee * math.sinh(middle), -farthest, farthest), g.low[k], g.high[k])


@Kernel
def tighten(w: Work) -> float:
    """Move in the sides of the ranges that matter most, as far as an LP allows.

    The error of an envelope is a product of two ranges, so each gain makes the next one larger.
    Returns the share of the error that is left, or −1 if the box is empty.
    """
    t, g = w.lp, w.lp.graph
    copy(w.seen_low, w.solution, t.variables)
    copy(w.seen_high, w.solution, t.variables)
    copy(w.mean, w.solution, w.leaves)
    before, after, solved = 0.0, 0.0, 1.0
    for _ in range(w.probes):
        k, score = -1, 0.0
        for j in range(t.variables):
            if w.score[j] > score:
                k, score = j, w.score[j]
        if k < 0 or w.late:
            break
        w.score[k], knee, left = 0.0, _knee(w, k), 1.0
        for side in range(2):
            sign, ends, seen = (-1.0, g.high, w.seen_high) if side else (1.0, g.low, w.seen_low)
            low, high = math.asinh(g.low[k] / knee), math.asinh(g.high[k] / knee)
            length, end = high - low, high if side else low
            # No side can move past a solution of one of these LPs.
            gain = sign * (math.asinh(seen[k] / knee) - end)
            if not gain > w.worthwhile * (length if finite(length) else 1.0):
                continue
            bound = call(w.relax, w, k, sign, 0)
            if bound > (-g.low[k] if side else g.high[k]):
                return -1.0
            if bound > sign * ends[k]:
                ends[k] = sign * bound
                gain = sign * (math.asinh(ends[k] / knee) - end)
                left *= 1.0 - gain / length if finite(length) else 1.0 * finite(gain)
            solved += 1.0
            for j in range(t.variables):
                w.seen_low[j] = clip(t.point[j], -math.inf, w.seen_low[j])
                w.seen_high[j] = clip(t.point[j], w.seen_high[j], math.inf)
            for j in range(w.leaves):
                w.mean[j] += (t.point[j] - w.mean[j]) / solved
        before, after = before + score, after + score * left * left
    if w.limit_count:  # the solutions lie just outside the limits, and their mean most often inside
        call(w.assess, w, w.mean)
    return after / before if before > 0.0 else 1.0
