"""Separation: the cuts that remove the LP's solution, and the violations that guide branching.

In the lifted space, the LP has every variable of the graph, and a cut is an estimator of one
operation. In the reduced space, which suits few variables and many components, the LP has only the
leaves and the linear constraints. A cut is then the composition of estimators through the whole
graph (as in Mitsos, Chachuat and Barton 2009), so a node's cost is linear in the graph's size.
"""

import math

from distsum.compiled.kernels import Kernel, helper
from distsum.compiled.linear import clear
from distsum.compiled.structs import Doubles, call, shifted
from distsum.methods.branch.spatial.graph import (
    LINEAR,
    NORM,
    RATIO,
    UNIVARIATE,
    clip,
    finite,
    operation_at,
)
from distsum.methods.branch.spatial.safe_bound import accumulate, accumulate_definition
from distsum.methods.branch.spatial.simplex import PRIMAL_TOLERANCE
from distsum.methods.branch.spatial.workspace import Workspace

# These are relative to the variables' units.
_MIN_VIOLATION = 3 * PRIMAL_TOLERANCE  # the simplex method might ignore a cut violated by less
_GROSS_ERROR = 0.05  # a larger error in an operation is cut off, however little it weighs
_RANGE_VIOLATION = 0.02  # in the reduced space, a larger violation of a range is cut off
_MAX_DERIVATIVE = 1e6  # keeps a pole from drawing all the branching score to itself

_IN_OUT_STEPS = 8  # of the separation point toward a solution, before it jumps there


@helper
def _backpropagate(work: Workspace, k: int, j: int, derivative: float) -> None:
    """Apply the chain rule from variable k to its input j."""
    unit = work.lp.graph.unit
    steepest = _MAX_DERIVATIVE * unit[k] / unit[j]
    derivative = clip(derivative, -steepest, steepest)
    work.adjoint[j] += work.adjoint[k] * derivative
    work.error_weight[j] += work.error_weight[k] * abs(derivative)


@Kernel
def score_violations(work: Workspace) -> float:
    """Score each operation of the lifted space by what its violation gains the LP.

    The gain is adjointₖ·(operationₖ(v) − vₖ) at the LP's solution v, to first order. It counts for
    branching only where the operation is nonconvex: a cut removes any other violation.
    """
    lp, graph = work.lp, work.lp.graph
    point, operation_values, true_values = lp.solution, work.scratch, work.true_values
    call(work.try_point, work, point)
    call(work.evaluate, graph, work.leaves, graph.count, point, operation_values)
    clear(work.branching_score, graph.count)
    clear(work.obbt_score, graph.count)
    for k in range(graph.count):
        work.error_weight[k] = work.base_weight[k]
        work.adjoint[k] = 1.0 if k == graph.objective else 0.0
    for i in range(work.constraint_count):
        k = work.constraints[i]
        if lp.position[k] < 0:  # an active constraint weighs as much as its multiplier
            multiplier = abs(lp.reduced_cost[-1 - lp.position[k]])
            work.error_weight[k] = clip(multiplier, work.base_weight[k], math.inf)
        work.adjoint[k] = work.error_weight[k] if true_values[k] > 0.0 else 0.0
    for step in range(graph.count - work.leaves):
        k = graph.count - 1 - step
        kind, first, end = graph.kind[k], graph.start[k], graph.start[k + 1]
        j = graph.inputs[end - 1]  # the last input: a denominator, or the only one
        if kind == LINEAR:
            if j >= work.leaves:  # the adjoints of leaves are not needed
                for i in range(first, end):
                    weight = graph.weights[i]
                    work.adjoint[graph.inputs[i]] += work.adjoint[k] * weight
                    work.error_weight[graph.inputs[i]] += work.error_weight[k] * abs(weight)
            continue
        error = operation_values[k] - point[k]
        gain = work.adjoint[k] * error if finite(error) else abs(work.adjoint[k]) * graph.unit[k]
        gain = gain if gain > 0.0 else 0.0
        if kind == RATIO:
            denominator = clip(point[j], 0.0, math.inf)
            _backpropagate(work, k, graph.inputs[first], 1.0 / denominator)
            _backpropagate(work, k, j, -point[k] / denominator)
            work.branching_score[k] += gain
            work.obbt_score[k] += gain
            work.obbt_score[j] += gain
        elif kind == UNIVARIATE:
            # The derivative at the LP's value may be zero, however wrong that value is. So it is
            # taken halfway to the true one.
            true_input = true_values[j] if finite(true_values[j]) else point[j] + graph.unit[j]
            operation, halfway = operation_at(graph.operation[k]), (point[j] + true_input) / 2
            _backpropagate(work, k, j, call(operation.derivative, operation.p, halfway))
            if (graph.convex[k] > 0) != (work.adjoint[k] > 0.0):
                work.branching_score[k] += gain
                work.obbt_score[j] += gain
        elif kind == NORM:
            for i in range(first, end):
                derivative = true_values[graph.inputs[i]] / true_values[k]
                _backpropagate(work, k, graph.inputs[i], derivative if finite(derivative) else 1.0)
    return 0.0


@Kernel
def add_estimator_cut(work: Workspace, k: int, side: float, at: Doubles, allowed: float) -> float:
    """Add variable k's estimator at `at`, if the LP's solution violates it by more than `allowed`.

    Return the number of cuts added.
    """
    lp, graph = work.lp, work.lp.graph
    coefficient = call(work.estimate, graph, k, side, at)
    if coefficient < 0.0:
        return 0.0
    count = graph.start[k + 1] - graph.start[k]
    constant = graph.estimator[count]
    violation, unit = constant - coefficient * side * lp.solution[k], coefficient * graph.unit[k]
    for i in range(count):
        j = work.cut_inputs[i] = graph.inputs[graph.start[k] + i]
        work.cut_weights[i] = -graph.estimator[i]
        violation += graph.estimator[i] * lp.solution[j]
        unit = clip(abs(graph.estimator[i]) * graph.unit[j], unit, math.inf)
    if not violation > coefficient * allowed + _MIN_VIOLATION * unit:
        return 0.0
    work.cut_inputs[count], work.cut_weights[count] = k, coefficient * side
    inputs, weights = work.cut_inputs, work.cut_weights
    return call(lp.add_cut, lp, inputs, weights, count + 1, constant, work.cut_life)


@Kernel
def separate_lifted(work: Workspace) -> float:
    """Cut off the LP's solution in the lifted space. Return the number of cuts added.

    Gradient cuts at the solutions themselves converge slowly for a function of many inputs, because
    the solutions jump between distant vertices. Such a function is cut at the separation point,
    which moves toward the solution until some cut is violated (in-out separation; Ben-Ameur and
    Neto 2007). All other operations are cut at the solution, in the first pass.
    """
    lp, graph, operation_values = work.lp, work.lp.graph, work.scratch
    call(work.evaluate, graph, work.leaves, graph.count, lp.solution, operation_values)
    added = 0.0
    for moves in range(_IN_OUT_STEPS + 2):
        if moves:
            step = work.in_out_step if moves <= _IN_OUT_STEPS else 1.0
            for k in range(graph.count):
                work.separation_point[k] += step * (lp.solution[k] - work.separation_point[k])
        multivariate, added_before = 0, added
        for k in range(work.leaves, graph.count):
            kind, error = graph.kind[k], operation_values[k] - lp.solution[k]
            allowed = work.cut_threshold / work.error_weight[k]
            allowed = clip(allowed, 0.0, _GROSS_ERROR * graph.unit[k])
            if kind == LINEAR or abs(error) <= allowed:
                continue
            side = -1.0 if error < 0.0 else 1.0
            if graph.start[k + 1] - graph.start[k] > 2 and (graph.convex[k] > 0) == (side > 0.0):
                multivariate += 1
                if moves:
                    added += call(work.cut_off, work, k, side, work.separation_point, allowed / 2)
            elif moves == 0:
                added += call(work.cut_off, work, k, side, lp.solution, allowed)
                if math.isnan(error):  # outside the domain, either side may be the violated one
                    added += call(work.cut_off, work, k, -1.0, lp.solution, allowed)
        if multivariate == 0 or (moves and added > added_before):
            break
    return added


@Kernel
def add_aggregated_cut(work: Workspace, target: int, side: float, allowed: float) -> float:
    """Add a cut in the leaves that follows from the target's upper bound (side 1) or lower (−1).

    The objective's upper bound is its epigraph variable. Going backward through the graph, each
    variable is replaced by its estimator at `true_values`, or by the end of its range if that is
    tighter. A cut for the objective also sets the branching scores, to the estimators' errors.
    Return 1 if the LP's solution violates the cut by more than `allowed`, and else add nothing.
    """
    lp, graph, at = work.lp, work.lp.graph, work.true_values
    clear(lp.coefficient, graph.count)
    clear(lp.terms, graph.count)
    is_objective = target == graph.objective
    limit = graph.high[target] if side > 0.0 else graph.low[target]
    # The cut is Σ coefficient·v + constant ≤ 0.
    constant = 0.0
    if graph.kind[target] == RATIO:  # N ≤ limit·D is linear, and needs no bound on D
        numerator = graph.inputs[graph.start[target]]
        denominator = graph.inputs[graph.start[target] + 1]
        lp.coefficient[numerator] += side
        lp.coefficient[denominator] -= side * limit
        lp.terms[numerator] += 1.0
        lp.terms[denominator] += abs(limit)
    else:
        lp.coefficient[target], lp.terms[target] = side, 1.0
        constant = 0.0 if is_objective else -side * limit
    terms = abs(constant)
    for step in range(target + 1 - work.leaves):
        k = target - step
        factor, size = lp.coefficient[k], lp.terms[k]
        kind, first, count = graph.kind[k], graph.start[k], graph.start[k + 1] - graph.start[k]
        if size == 0.0:
            continue
        if kind == LINEAR:
            accumulate_definition(lp, k, factor, size)
            continue
        sign = 1.0 if factor > 0.0 else -1.0
        divisor = call(work.estimate, graph, k, sign, at)
        offset = graph.low[k] if factor > 0.0 else -graph.high[k]
        estimate = graph.estimator[count]
        if divisor > 0.0:
            for i in range(count):
                estimate += graph.estimator[i] * at[graph.inputs[first + i]]
        if divisor > 0.0 and (estimate / divisor > offset or k == target):
            inputs = shifted(graph.inputs, first)
            accumulate(lp, inputs, graph.estimator, count, abs(factor) / divisor, size / divisor)
            estimate, offset = estimate / divisor, graph.estimator[count] / divisor
        else:
            estimate = offset
        # If the factor is a sum with cancellation, its rounding error multiplies the variable.
        magnitude = clip(-graph.low[k], graph.high[k], math.inf) if size > abs(factor) else 0.0
        constant += abs(factor) * offset
        terms += size * (abs(offset) + (magnitude if finite(magnitude) else graph.unit[k]))
        if is_objective and (kind == RATIO or (graph.convex[k] > 0) != (factor > 0.0)):
            error = sign * at[k] - estimate
            error = clip(error, 0.0, math.inf) if finite(error) else graph.unit[k]
            work.branching_score[k] = abs(factor) * error
    if is_objective:
        lp.coefficient[work.lp_objective] = -1.0
    violation, unit = constant, 0.0
    for k in range(work.leaves):
        magnitude = clip(-graph.low[k], graph.high[k], math.inf)
        terms += lp.terms[k] * (magnitude if finite(magnitude) else graph.typical[k] + abs(at[k]))
        work.cut_inputs[k], work.cut_weights[k] = k, -lp.coefficient[k]
        violation += lp.coefficient[k] * lp.solution[k]
        if graph.low[k] < graph.high[k] and k != work.lp_objective:
            unit = clip(abs(lp.coefficient[k]) * graph.unit[k], unit, math.inf)
    constant, violation = constant - graph.rounding * terms, violation - graph.rounding * terms
    if not (finite(constant) and finite(violation) and violation > allowed + _MIN_VIOLATION * unit):
        return 0.0
    inputs, weights = work.cut_inputs, work.cut_weights
    return call(lp.add_cut, lp, inputs, weights, work.leaves, constant, work.cut_life)


@Kernel
def separate_reduced(work: Workspace) -> float:
    """Cut off the LP's solution in the reduced space. Return the number of cuts added.

    There is one cut each for the most violated nonlinear constraint, the most violated range of a
    variable outside the LP, and the objective.
    """
    lp, graph, values = work.lp, work.lp.graph, work.true_values
    # The objective is cut a little short of the solution, which may have an infinite slope.
    for k in range(work.leaves):
        previous = clip(work.separation_point[k], graph.low[k], graph.high[k])
        work.separation_point[k] = previous + work.in_out_step * (lp.solution[k] - previous)
    call(work.try_point, work, lp.solution)
    added, worst, most = 0.0, -1, 0.0
    for i in range(work.constraint_count):
        violation = values[work.constraints[i]] * work.base_weight[work.constraints[i]]
        if not violation <= most:
            worst, most = work.constraints[i], violation
    if worst >= 0:
        added += call(work.cut_off, work, worst, 1.0, work.cut_threshold / work.base_weight[worst])
    worst, most = -1, _RANGE_VIOLATION
    for k in range(lp.variables, graph.objective):
        violation = abs(values[k] - clip(values[k], graph.low[k], graph.high[k])) / graph.unit[k]
        is_constraint = work.base_weight[k] != 0.0
        if violation > most and not is_constraint and LINEAR <= graph.kind[k] <= RATIO:
            worst, most = k, violation
    if worst >= 0:
        side = 1.0 if values[worst] > graph.high[worst] else -1.0
        added += call(work.cut_off, work, worst, side, 0.0)
    call(work.try_point, work, work.separation_point)
    clear(work.branching_score, graph.count)
    return added + call(work.cut_off, work, graph.objective, 1.0, work.cut_threshold)
