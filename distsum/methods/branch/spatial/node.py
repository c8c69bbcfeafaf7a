"""The work on one node, and a depth-first dive through many."""

import math

from distsum.compiled.clock import must_return, read
from distsum.compiled.kernels import Kernel
from distsum.compiled.linear import copy
from distsum.compiled.structs import call, shifted
from distsum.methods.branch.spatial.graph import clip, finite
from distsum.methods.branch.spatial.simplex import INFEASIBLE, LATE, UNBOUNDED
from distsum.methods.branch.spatial.splitting import place_split
from distsum.methods.branch.spatial.work import Work

_PRUNED, _SPLIT, _PAUSED, _GIVEN_UP = 0.0, 1.0, 2.0, 3.0
_PASSES = 12  # times that a node is solved before it is split, however well it shrinks
_RETRIES = 4  # of an LP that failed
_RAYS = 16  # steps along rays that cuts may try to cut off
_FIRST_STRIDE = 10.0  # units, of the first of those; each further one is twice as long
_SWEEPS = 3  # of the intervals: forward, back and forward
_LOOSENING = 1e3  # of the unit of a variable whose miss cannot be proved, and so of its tolerance
_UNCLOCKED = 7  # a mask on the rounds of cuts: every eighth looks at the clock
_DRIFT = 1e-7  # of its unit: by which a proof may fall short before the tableau is rebuilt
_UNEXPLAINED = 0.1  # with less of the gap than this to blame on ranges, finer cuts come first
_STRICTER, _STRICTEST = 0.03, 1e-4  # by this factor at a time, and this one in all
_HOPELESS = 1e-12  # of the objective's size: a gap that rounding keeps open


@Kernel
def relax(w: Work, k: int, sign: float, main: int) -> float:
    """A proved lower bound on sign · variable k, from the LP and the cuts that it turns out to
    need; ∞ if the box is empty. The `main` LP of a node also looks for points and for blame."""
    t, g = w.lp, w.lp.graph
    best, failures, rays, left = -math.inf, 0, 0, w.rounds if main else w.probe_rounds
    copy(w.reference, w.solution, t.variables)
    w.lost = 0.0
    while failures <= _RETRIES:
        status = call(w.solve, t, k, sign, _FIRST_STRIDE * (1 << rays))
        if status == LATE or (main and left & _UNCLOCKED == _UNCLOCKED and must_return(t.clock)):
            w.late = 1
            break
        if status == INFEASIBLE:
            j, side = t.culprit, t.culprit_side
            if call(w.prove, t, j, side, 0) > (g.high[j] if side > 0.0 else -g.low[j]):
                return math.inf
            g.unit[j] *= _LOOSENING if failures else 1.0
        if status <= UNBOUNDED:
            call(w.retire, t)
            rays += status == UNBOUNDED
            if main:
                gap = w.cutoff - t.point[k]
                w.accuracy = w.strictness * clip(gap, 0.0, w.size + abs(t.point[k]))
                call(w.weigh, w)
            left -= 1
            if left >= 0 and rays <= _RAYS and call(w.separate, w) > 0.0 and (left or not main):
                continue
            if status == UNBOUNDED:
                break
            best = clip(call(w.prove, t, k, sign, main), best, math.inf)
            w.lost = sign * t.point[k] - best
            if failures or w.lost <= _DRIFT * g.unit[k]:
                break
        failures += 1
        call(w.rebuild, t)
    return best


@Kernel
def process(w: Work) -> float:
    """Bound the box and shrink it, until it is empty or a split is the better way on."""
    t, g = w.lp, w.lp.graph
    for k in (g.objective, w.goal):
        g.high[k] = clip(w.cutoff, -math.inf, g.high[k])
    w.strictness = w.share
    for _ in range(_PASSES):
        if not call(w.propagate, g, _SWEEPS):
            return _PRUNED
        if t.height[0] == 0:
            call(w.rebuild, t)
        bound = clip(call(w.relax, w, w.goal, 1.0, 1), g.low[g.objective], math.inf)
        w.bound = clip(bound, w.bound, math.inf)
        if w.bound >= w.cutoff:
            return _PRUNED
        if w.late or (w.may_pause and w.candidate_value < w.cutoff):
            w.may_pause = 0
            return _PAUSED
        for k in range(t.variables):  # an LP that failed leaves anything
            w.solution[k] = t.point[k] if finite(t.point[k]) else clip(0.0, g.low[k], g.high[k])
        call(w.choose, w)
        gap = w.cutoff - w.bound
        if w.split < 0 or gap <= _HOPELESS * abs(w.cutoff) < math.inf:
            return _GIVEN_UP
        if w.explained < _UNEXPLAINED * gap < math.inf:
            if w.strictness > _STRICTEST * w.share:
                w.strictness *= _STRICTER
                continue
            if gap < 2.0 * w.lost < math.inf:  # the gap is the allowance for rounding
                return _GIVEN_UP
        left = call(w.tighten, w)
        if left < 0.0:
            return _PRUNED
        if left > w.shrunk:
            break
        if w.late or read(t.clock) > w.pause_at:
            return _PAUSED
    place_split(w)
    return _SPLIT


@Kernel
def transfer(w: Work, to: int, source: int) -> float:
    """Copy one state to another. Number 0 is the one at work, and the stack follows it."""
    out, integers = shifted(w.integers, to * w.integer_count), source * w.integer_count
    for j in range(w.integer_count):
        out[j] = w.integers[integers + j]
    used = w.real_header + out[0] * w.lp.width
    copy(shifted(w.reals, to * w.real_count), shifted(w.reals, source * w.real_count), used)
    return 0.0


@Kernel
def dive(w: Work, last: int, until: float) -> float:
    """Work off the stack, up to node `last`, the time `until`, or a better point.

    The clock's own deadline, which is later, interrupts a node.
    """
    g = w.lp.graph
    w.late = 0
    while 0 < w.depth < w.most_depth and w.nodes < last:
        call(w.transfer, w, 0, w.depth)
        w.depth -= 1
        w.bound = w.reals[0]
        outcome = call(w.process, w) if w.bound < w.cutoff else _PRUNED
        w.reals[0] = w.bound
        if outcome == _GIVEN_UP:
            w.given_up = clip(w.bound, -math.inf, w.given_up)
        k = w.split if outcome == _SPLIT else 0
        for child in range(2 if outcome == _SPLIT else 1 if outcome == _PAUSED else 0):
            # The half that holds the LP's solution goes on top.
            ends = g.high if (w.solution[k] < w.split_at) == (child == 1) else g.low
            end = ends[k]
            ends[k] = w.split_at if outcome == _SPLIT else end
            w.depth += 1
            call(w.transfer, w, w.depth, 0)
            ends[k] = end
        if outcome == _PAUSED:
            break
        w.nodes, w.may_pause = w.nodes + 1, 1
        if w.candidate_value < w.cutoff or read(w.lp.clock) > until:
            break
    return 0.0
