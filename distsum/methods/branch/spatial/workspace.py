"""The workspace that the kernels share, and the primal heuristic that collects their points."""

import math

from distsum.compiled.kernels import Kernel
from distsum.compiled.linear import copy
from distsum.compiled.structs import Doubles, Integers, Struct, call
from distsum.core.tolerances import CANCELLATION
from distsum.methods.branch.spatial.graph import clip
from distsum.methods.branch.spatial.tableau import Tableau


class Workspace(Struct):
    """Unless a comment says otherwise, an array has one entry for each variable of the graph."""

    lp: Tableau

    # The addresses of kernels.
    evaluate: int
    propagate: int
    estimate: int
    solve: int
    safe_bound: int
    rebuild: int
    age_cuts: int
    try_point: int
    score_violations: int
    separate: int  # `separate_lifted` or `separate_reduced`
    cut_off: int  # `add_estimator_cut` or `add_aggregated_cut`
    solve_relaxation: int
    select_branching_variable: int
    tighten_bounds: int
    process_node: int
    copy_node: int

    # The problem.
    leaves: int  # the number of independent variables, which come first
    lp_objective: int  # the graph's objective, or in the reduced space its epigraph variable
    feasible_low: Doubles  # the bounds that a candidate must satisfy
    feasible_high: Doubles
    constraints: Integers  # the variables of the nonlinear constraints, which must be ≤ 0
    constraint_count: int
    base_weight: Doubles  # the cost of a unit of violation, for the objective and the constraints
    logarithmic: Integers  # whether a variable's range is measured on a logarithmic scale
    objective_size: float  # the objective's typical magnitude

    # The settings. `processor.Effort` describes all but the first.
    reduced_space: int
    obbt_variables: int
    cut_rounds: int
    obbt_cut_rounds: int
    cut_life: int
    in_out_step: float
    min_cut_gain: float

    # The node that is being processed.
    cutoff: float  # only points below this value are sought
    bound: float  # the node's dual bound
    cut_gain: float  # the share of the node's gap that a cut must be worth at present
    cut_threshold: float  # the same in units of the objective
    safety_loss: float  # by how much the last safe bound fell short of its LP's value
    interrupted: int  # whether the clock's deadline has passed
    pause_at: float  # the time from which other ranks wait for this one
    may_pause: int  # whether this node may still pause to report a candidate
    branching_variable: int  # or −1 if no range can be split
    branching_point: float
    total_score: float  # the sum of the branching scores: the part of the gap that they explain
    node_solution: Doubles  # of the node's own LP, as opposed to those of bound tightening
    separation_point: Doubles  # where gradient cuts are taken: it trails the LPs' solutions
    true_values: Doubles  # the graph evaluated at the last point that was tried
    adjoint: Doubles  # the derivative of the objective by each variable
    error_weight: Doubles  # the same, summed over the paths of the graph in absolute value
    branching_score: Doubles
    obbt_score: Doubles
    seen_low: Doubles  # the range and the mean of the solutions of the node's LPs
    seen_high: Doubles
    seen_mean: Doubles
    cut_inputs: Integers  # the cut that is being written
    cut_weights: Doubles
    scratch: Doubles

    # Points, as values of the leaves.
    candidate: Doubles  # the best point that seems feasible; the incumbent checks it
    candidate_value: float
    interior_point: Doubles  # the point that satisfies the nonlinear constraints most strictly
    interior_violation: float  # its greatest constraint value, which is negative once there is one

    # The stack of a dive. Each slot holds a node's bound, box and LP. Slot 0 is the one at work.
    stack_reals: Doubles
    stack_integers: Integers
    reals_per_node: int
    integers_per_node: int
    entries_offset: int  # where the tableau's entries begin among a node's reals
    depth: int  # the number of open nodes on the stack
    max_depth: int
    nodes: int  # how many have been processed
    abandoned_bound: float  # the least bound of a node that could be neither pruned nor split


@Kernel
def try_point(work: Workspace, point: Doubles) -> float:
    """Evaluate the graph at a point, and keep it as the candidate if it is feasible and the best.

    A point that violates only nonlinear constraints is moved toward the interior point, and tried
    again. The constraints are convex, so linear interpolation of the violation gives a step that
    satisfies them.
    """
    graph, values = work.lp.graph, work.true_values
    for k in range(work.leaves):
        values[k] = clip(point[k], work.feasible_low[k], work.feasible_high[k])
    for _ in range(2):
        call(work.evaluate, graph, work.leaves, graph.count, values, values)
        violation = -math.inf
        for i in range(work.constraint_count):
            scaled = values[work.constraints[i]] / graph.typical[work.constraints[i]]
            if not scaled <= violation:
                violation = math.inf if math.isnan(scaled) else scaled
        is_deeper = violation < work.interior_violation
        is_better = values[graph.objective] < work.candidate_value
        if not (is_deeper or is_better):
            break
        for k in range(work.leaves, graph.count):
            if values[k] < work.feasible_low[k] or values[k] > work.feasible_high[k]:
                return 0.0
        if is_deeper:
            work.interior_violation = violation
            copy(work.interior_point, values, work.leaves)
        if is_better and violation <= CANCELLATION:
            work.candidate_value = values[graph.objective]
            copy(work.candidate, values, work.leaves)
        if not (CANCELLATION < violation < math.inf and work.interior_violation < 0.0):
            break
        step = violation / (violation - work.interior_violation)
        for k in range(work.leaves):
            work.scratch[k] = values[k] + step * (work.interior_point[k] - values[k])
        values = work.scratch
    return 0.0
