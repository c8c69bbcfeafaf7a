"""The cutting-plane loop, the processing of one node, and a depth-first dive through many."""

import math

from distsum.compiled.clock import must_return, read
from distsum.compiled.kernels import Kernel, helper
from distsum.compiled.linear import copy
from distsum.compiled.structs import call, shifted
from distsum.methods.branch.spatial.branching import select_branching_point
from distsum.methods.branch.spatial.graph import clip, finite
from distsum.methods.branch.spatial.simplex import INFEASIBLE, INTERRUPTED, UNBOUNDED
from distsum.methods.branch.spatial.workspace import Workspace

# What becomes of a node. A paused one stays open. An abandoned one can be neither pruned nor split
# to any effect, so it is dropped, and its bound limits the dual bound for good.
_PRUNED, _BRANCHED, _PAUSED, _ABANDONED = 0.0, 1.0, 2.0, 3.0

_MAX_RETRIES = 4  # of an LP that fails
_MAX_RAYS = 16  # unbounded LPs in a row whose rays are separated
_TOLERANCE_RELAXATION = 1e3  # for a variable whose infeasibility cannot be proved
_MAX_SAFETY_LOSS = 1e-7  # in units; a greater loss shows that the tableau has become inaccurate

_MAX_PASSES = 12  # of bounding and tightening, before a node is split however well it shrinks
_RESOLVE_BELOW = 0.7  # a node is solved again, not split, if OBBT leaves this share of its error
# If the branching scores explain less than this share of the gap, the cuts are too coarse. Their
# least gain is then multiplied by the factor, down to the given share of its first value.
_MIN_EXPLAINED = 0.1
_CUT_GAIN_FACTOR, _FINEST_CUT_GAIN = 0.03, 1e-4
_FIRST_RAY_LENGTH = 10.0  # in units: a cut nearer to the vertex would hardly remove an LP's ray
_CLOCK_MASK = 7  # the clock is costly, so only every eighth round of cuts reads it


@Kernel
def solve_relaxation(work: Workspace, k: int, sign: float, is_node_lp: int) -> float:
    """Return a safe lower bound on sign·vₖ over the node, or ∞ if the node is infeasible.

    The LP is solved and separated in turn (Kelley 1960). The node's own LP, unlike those of OBBT,
    also sets the scores and tightens the box by its reduced costs.
    """
    lp, graph = work.lp, work.lp.graph
    bound, failures, rays = -math.inf, 0, 0
    rounds_left = work.cut_rounds if is_node_lp else work.obbt_cut_rounds
    copy(work.separation_point, work.node_solution, lp.variables)
    work.safety_loss = 0.0
    while failures <= _MAX_RETRIES:
        ray_length = _FIRST_RAY_LENGTH * (1 << rays)  # each is twice as long as the last
        status = call(work.solve, lp, k, sign, ray_length)
        reads_clock = is_node_lp and rounds_left & _CLOCK_MASK == _CLOCK_MASK
        if status == INTERRUPTED or (reads_clock and must_return(lp.clock)):
            work.interrupted = 1
            break
        if status == INFEASIBLE:
            j, side = lp.infeasible_variable, lp.infeasible_side
            limit = graph.high[j] if side > 0.0 else -graph.low[j]
            if call(work.safe_bound, lp, j, side, 0) > limit:
                return math.inf
            if failures:
                graph.unit[j] *= _TOLERANCE_RELAXATION
        if status <= UNBOUNDED:  # there is a point to separate
            call(work.age_cuts, lp)
            if status == UNBOUNDED:
                rays += 1
            if is_node_lp:
                value = lp.solution[k]
                gap = clip(work.cutoff - value, 0.0, work.objective_size + abs(value))
                work.cut_threshold = work.cut_gain * gap
                if not work.reduced_space:  # where separation sets the scores
                    call(work.score_violations, work)
            rounds_left -= 1
            may_separate = rounds_left >= 0 and rays <= _MAX_RAYS
            has_new_cuts = may_separate and call(work.separate, work) > 0.0
            # The node's LP ends on a separation, so that its scores belong to its solution.
            if has_new_cuts and (rounds_left > 0 or not is_node_lp):
                continue
            if status == UNBOUNDED:
                break
            bound = clip(call(work.safe_bound, lp, k, sign, is_node_lp), bound, math.inf)
            work.safety_loss = sign * lp.solution[k] - bound
            if failures or work.safety_loss <= _MAX_SAFETY_LOSS * graph.unit[k]:
                break
        failures += 1
        call(work.rebuild, lp)
    return bound


@Kernel
def process_node(work: Workspace) -> float:
    """Propagate, bound and tighten the node in slot 0, in passes. Return what becomes of it."""
    lp, graph = work.lp, work.lp.graph
    for k in (graph.objective, work.lp_objective):
        graph.high[k] = clip(work.cutoff, -math.inf, graph.high[k])
    work.cut_gain = work.min_cut_gain
    for _ in range(_MAX_PASSES):
        if not call(work.propagate, graph):
            return _PRUNED
        if lp.height[0] == 0:
            call(work.rebuild, lp)
        bound = call(work.solve_relaxation, work, work.lp_objective, 1.0, 1)
        bound = clip(bound, graph.low[graph.objective], math.inf)
        work.bound = clip(bound, work.bound, math.inf)
        if work.bound >= work.cutoff:
            return _PRUNED
        # A new incumbent lowers the cutoff, which makes the tightening below far stronger.
        if work.interrupted or (work.may_pause and work.candidate_value < work.cutoff):
            work.may_pause = 0
            return _PAUSED

        for k in range(lp.variables):
            value = lp.solution[k]  # which may be NaN after a failed LP
            work.node_solution[k] = (
                value if finite(value) else clip(0.0, graph.low[k], graph.high[k])
            )
        call(work.select_branching_variable, work)
        if work.branching_variable < 0:
            return _ABANDONED
        gap = work.cutoff - work.bound
        if work.total_score < _MIN_EXPLAINED * gap < math.inf:
            if work.cut_gain > _FINEST_CUT_GAIN * work.min_cut_gain:
                work.cut_gain *= _CUT_GAIN_FACTOR
                continue
            if gap < 2.0 * work.safety_loss < math.inf:  # the gap is the allowance for rounding
                return _ABANDONED

        error_left = call(work.tighten_bounds, work)
        if error_left < 0.0:
            return _PRUNED
        if error_left > _RESOLVE_BELOW:
            break
        if work.interrupted or read(lp.clock) > work.pause_at:
            return _PAUSED
    select_branching_point(work)
    return _BRANCHED


@Kernel
def copy_node(work: Workspace, target: int, source: int) -> float:
    """Copy a node, with its LP, from one slot of the stack to another."""
    integers = shifted(work.stack_integers, target * work.integers_per_node)
    for j in range(work.integers_per_node):
        integers[j] = work.stack_integers[source * work.integers_per_node + j]
    height = integers[0]
    copy(
        shifted(work.stack_reals, target * work.reals_per_node),
        shifted(work.stack_reals, source * work.reals_per_node),
        work.entries_offset + height * work.lp.width,
    )
    return 0.0


@helper
def _push(work: Workspace) -> None:
    work.depth += 1
    call(work.copy_node, work, work.depth, 0)


@helper
def _push_children(work: Workspace) -> None:
    """Push the two children of the node in slot 0, with the one that holds its solution on top."""
    graph, k = work.lp.graph, work.branching_variable
    solution_is_below = work.node_solution[k] < work.branching_point
    for is_lower_child in (not solution_is_below, solution_is_below):
        ends = graph.high if is_lower_child else graph.low
        parent_end = ends[k]
        ends[k] = work.branching_point
        _push(work)
        ends[k] = parent_end


@Kernel
def dive(work: Workspace, last_node: int, until: float) -> float:
    """Process nodes from the stack, up to the count `last_node`, the time `until`, or a candidate.

    `until` is checked between nodes. The clock's own deadline, which is later, interrupts a node.
    """
    work.interrupted = 0
    while 0 < work.depth < work.max_depth and work.nodes < last_node:
        call(work.copy_node, work, 0, work.depth)
        work.depth -= 1
        work.bound = work.stack_reals[0]
        outcome = call(work.process_node, work) if work.bound < work.cutoff else _PRUNED
        work.stack_reals[0] = work.bound
        if outcome == _PAUSED:
            _push(work)
            break
        if outcome == _BRANCHED:
            _push_children(work)
        elif outcome == _ABANDONED:
            work.abandoned_bound = clip(work.bound, -math.inf, work.abandoned_bound)
        work.nodes += 1
        work.may_pause = 1
        if work.candidate_value < work.cutoff or read(work.lp.clock) > until:
            break
    return 0.0
