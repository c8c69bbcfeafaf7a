"""Which ranges to narrow: by optimisation-based bound tightening (OBBT), and then by branching.

Separation leaves each nonconvex operation a score, which is what its violation gains the LP. The
score is passed to the variables whose ranges cause that violation. This follows the violation
transfer of Tawarmalani and Sahinidis (2004); the shares are our own heuristic.
"""

import math

from distsum.compiled.kernels import Kernel, helper
from distsum.compiled.linear import copy
from distsum.compiled.structs import call
from distsum.core.tolerances import CANCELLATION
from distsum.methods.branch.spatial.graph import LINEAR, MEAN, RATIO, clip, finite
from distsum.methods.branch.spatial.workspace import Workspace

# No range is split that lies beyond this multiple of the typical size, or is narrower than the
# inverse multiple. That ends the branching toward a pole or along a ray.
_MAX_MAGNITUDE = 1e30
_LOG_SCALE_SPAN = 1e-3  # of its unit: below this, a logarithmic range that reaches 0 is linear
_INFINITE_LENGTH = 4.0  # stands for the length of an unbounded range, on the asinh scale
_INFINITE_WIDTH = 1e3  # in units, stands for the plain width of an unbounded range
_WIDTH_SCORE = 1e-12  # of the objective's size: the score that a leaf has for its width alone
_MIN_OBBT_GAIN = 0.05  # the share of a range that an LP must be able to remove, to be solved
# No branching point lies beyond this multiple of the typical size. It is well past the greatest
# magnitude, so that the outer child is not split again.
_FARTHEST_SPLIT = 1e3 * _MAX_MAGNITUDE


@helper
def _linear_scale(work: Workspace, k: int) -> float:
    """Return the s for which variable k's range is measured and halved in asinh(v/s).

    That scale is linear for |v| below s, and logarithmic above.
    """
    graph = work.lp.graph
    if not work.logarithmic[k]:
        return graph.typical[k]
    return graph.low[k] if graph.low[k] > 0.0 else _LOG_SCALE_SPAN * graph.unit[k]


@helper
def _can_split(work: Workspace, k: int) -> bool:
    graph = work.lp.graph
    low, high, typical = graph.low[k], graph.high[k], graph.typical[k]
    magnitude = abs(clip(0.0, low, high))
    is_wide = high - low > CANCELLATION * magnitude + typical / _MAX_MAGNITUDE
    return is_wide and magnitude < _MAX_MAGNITUDE * typical


@helper
def _angle(work: Workspace, k: int) -> float:
    """Return the length of a range in atan(v/typical). It shrinks as the range moves out to ∞."""
    graph = work.lp.graph
    return math.atan(graph.high[k] / graph.typical[k]) - math.atan(graph.low[k] / graph.typical[k])


@helper
def _finite_width(work: Workspace, k: int) -> float:
    low, high, unit = work.lp.graph.low[k], work.lp.graph.high[k], work.lp.graph.unit[k]
    return clip(high - low, 0.0, _INFINITE_WIDTH * (unit + abs(clip(0.0, low, high))))


@helper
def _input_share(work: Workspace, k: int, i: int) -> float:
    """Return how much of variable k's error is due to graph.inputs[i], up to a common factor."""
    graph, j = work.lp.graph, work.lp.graph.inputs[i]
    width = _finite_width(work, j)
    if graph.kind[k] == MEAN:  # the relative width; the last term prevents 0/0
        return graph.weights[i] * width / (graph.low[j] + width + 1 / _MAX_MAGNITUDE)
    if graph.kind[k] == RATIO and i > graph.start[k]:
        # The error of the McCormick inequalities grows as (ΔN + |r|ΔD)·ΔD.
        ratio = abs(work.true_values[k]) if finite(work.true_values[k]) else graph.typical[k]
        numerator_width = _finite_width(work, graph.inputs[i - 1])
        return numerator_width + 2.0 * ratio * width if width > 0.0 else 0.0
    return abs(graph.weights[i]) * width if graph.kind[k] == LINEAR else width


@helper
def _transfer_to_inputs(work: Workspace) -> None:
    """In the lifted space, give each operation's score to its argument or its denominator."""
    graph, scores = work.lp.graph, work.branching_score
    for k in range(work.leaves, graph.count):
        j = graph.inputs[graph.start[k + 1] - 1]
        # Splitting a denominator that reaches 0 or ∞ leaves the same error in one child. Then the
        # ratio is split instead, whenever its range is the longer one.
        is_regular = graph.low[j] > 0.0 and finite(graph.high[j])
        if graph.kind[k] != RATIO or (
            (is_regular or _angle(work, j) > _angle(work, k)) and _can_split(work, j)
        ):
            scores[j] += scores[k]
            scores[k] = 0.0


@helper
def _transfer_to_leaves(work: Workspace) -> None:
    """In the reduced space, divide each score among the inputs, all the way down to the leaves."""
    graph, scores = work.lp.graph, work.branching_score
    for step in range(graph.count - work.leaves):
        k = graph.count - 1 - step
        if scores[k] > 0.0:
            total = 0.0
            for i in range(graph.start[k], graph.start[k + 1]):
                total += _input_share(work, k, i)
            for i in range(graph.start[k], graph.start[k + 1]):
                share = _input_share(work, k, i)
                if share > 0.0:
                    scores[graph.inputs[i]] += scores[k] * share / total
        scores[k] = 0.0


@helper
def _prioritise_unbounded_inputs(work: Workspace) -> None:
    """Give the highest OBBT score to every unbounded input of a nonlinear operation."""
    graph = work.lp.graph
    for k in range(work.leaves, work.lp.variables):
        if graph.kind[k] != LINEAR:
            for i in range(graph.start[k], graph.start[k + 1]):
                j = graph.inputs[i]
                if not finite(graph.high[j] - graph.low[j]):
                    work.obbt_score[j] = 2.0 * work.total_score + work.objective_size


@Kernel
def select_branching_variable(work: Workspace) -> float:
    """Set `branching_variable` to the splittable one of highest score, and set the OBBT scores."""
    graph = work.lp.graph
    work.total_score = 0.0
    for k in range(graph.count):
        work.total_score += work.branching_score[k]
        if work.reduced_space:
            work.obbt_score[k] = 0.0
    if work.reduced_space:
        _transfer_to_leaves(work)
    else:
        _transfer_to_inputs(work)
    if work.bound == -math.inf:  # the LP's solution lies on one ray, and says nothing of others
        _prioritise_unbounded_inputs(work)
    work.branching_variable, best = -1, 0.0
    for k in range(work.lp.variables):
        score = work.branching_score[k]
        if k < work.leaves and k != work.lp_objective:  # if nothing scores, the widest leaf wins
            width = clip((graph.high[k] - graph.low[k]) / graph.typical[k], 0.0, 1.0)
            score += _WIDTH_SCORE * work.objective_size * width
            if work.reduced_space:
                work.obbt_score[k] = score
        if score > best and _can_split(work, k):
            work.branching_variable, best = k, score
    return 0.0


@helper
def select_branching_point(work: Workspace) -> None:
    """Set `branching_point` halfway between the range's midpoint and the LP's solution."""
    graph, k = work.lp.graph, work.branching_variable
    scale = _linear_scale(work, k)
    low, high = math.asinh(graph.low[k] / scale), math.asinh(graph.high[k] / scale)
    solution = math.asinh(clip(work.node_solution[k], graph.low[k], graph.high[k]) / scale)
    if not finite(low):
        low = clip(0.0, low, high) - _INFINITE_LENGTH
    if not finite(high):
        high = clip(0.0, low, high) + _INFINITE_LENGTH
    point = scale * math.sinh((low + high) / 4 + clip(solution, low, high) / 2)
    farthest = _FARTHEST_SPLIT * graph.typical[k]
    work.branching_point = clip(clip(point, -farthest, farthest), graph.low[k], graph.high[k])


@Kernel
def tighten_bounds(work: Workspace) -> float:
    """Minimise and maximise the variables of highest OBBT score over the relaxation.

    No bound can move past a solution of any of these LPs, so an LP is skipped if an earlier
    solution lies near its bound (the filtering of Gleixner, Berthold, Müller and Weltge 2017).
    Return an estimate of the share of the relaxation's error that is left, or −1 if the node is
    infeasible. The error of an estimator is taken to be quadratic in the width of its range.
    """
    lp, graph = work.lp, work.lp.graph
    copy(work.seen_low, work.node_solution, lp.variables)
    copy(work.seen_high, work.node_solution, lp.variables)
    copy(work.seen_mean, work.node_solution, work.leaves)
    error_before, error_after, solutions = 0.0, 0.0, 1.0
    for _ in range(work.obbt_variables):
        k, score = -1, 0.0
        for j in range(lp.variables):
            if work.obbt_score[j] > score:
                k, score = j, work.obbt_score[j]
        if k < 0 or work.interrupted:
            break
        work.obbt_score[k] = 0.0
        scale, share_left = _linear_scale(work, k), 1.0
        for upper in range(2):
            sign = -1.0 if upper else 1.0
            ends, seen = (graph.high, work.seen_high) if upper else (graph.low, work.seen_low)
            low, high = math.asinh(graph.low[k] / scale), math.asinh(graph.high[k] / scale)
            length, end = high - low, high if upper else low
            possible_gain = sign * (math.asinh(seen[k] / scale) - end)
            if not possible_gain > _MIN_OBBT_GAIN * (length if finite(length) else 1.0):
                continue
            bound = call(work.solve_relaxation, work, k, sign, 0)
            if bound > (-graph.low[k] if upper else graph.high[k]):
                return -1.0
            if bound > sign * ends[k]:
                ends[k] = sign * bound
                gain = sign * (math.asinh(ends[k] / scale) - end)
                if finite(length):
                    share_left *= 1.0 - gain / length
                elif not finite(gain):  # an infinite bound has become finite
                    share_left = 0.0
            solutions += 1.0
            for j in range(lp.variables):
                work.seen_low[j] = clip(lp.solution[j], -math.inf, work.seen_low[j])
                work.seen_high[j] = clip(lp.solution[j], work.seen_high[j], math.inf)
            for j in range(work.leaves):
                work.seen_mean[j] += (lp.solution[j] - work.seen_mean[j]) / solutions
        error_before += score
        error_after += score * share_left * share_left
    # The solutions lie just outside the nonlinear constraints, and their mean is usually inside.
    if work.constraint_count:
        call(work.try_point, work, work.seen_mean)
    return error_after / error_before if error_before > 0.0 else 1.0
