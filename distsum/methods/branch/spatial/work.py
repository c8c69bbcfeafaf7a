"""What the kernels of one rank's search share, and the points that they come across."""

import math

from distsum.compiled.kernels import Kernel
from distsum.compiled.linear import copy
from distsum.compiled.structs import Doubles, Integers, Struct, call
from distsum.methods.branch.spatial.graph import clip
from distsum.methods.branch.spatial.tableau import Tableau

_MET = 1e-11  # of its typical size: by which a point may miss a nonlinear limit


class Work(Struct):
    lp: Tableau
    # The addresses of kernels.
    evaluate: int
    propagate: int
    plane: int
    solve: int
    prove: int
    rebuild: int
    retire: int
    assess: int
    weigh: int
    separate: int
    cut_off: int
    relax: int
    choose: int
    tighten: int
    process: int
    transfer: int
    # The problem.
    leaves: int  # the free variables, which come first
    goal: int  # the LP's objective: the graph's, or a free variable that cuts hold above it
    floor: Doubles  # what a feasible point obeys, apart from the limits
    ceiling: Doubles
    limits: Integers  # variables that must be ≤ 0
    limit_count: int
    seed: Doubles  # what a unit of each limit, and of the objective, is worth
    logarithmic: Integers  # whether a variable's relative change is what matters
    size: float  # of the objective
    # The strategy; see strategy.py.
    by_leaves: int
    probes: int
    rounds: int
    probe_rounds: int
    life: int
    smoothing: float
    share: float
    worthwhile: float
    shrunk: float
    # The node.
    cutoff: float  # no point is sought unless it is lower
    bound: float
    strictness: float  # the share of the gap that a cut must be worth
    accuracy: float  # and that worth itself
    lost: float  # by how much the last proof fell short of its LP's value
    late: int
    pause_at: float  # when other ranks begin to wait for this one
    may_pause: int
    split: int
    split_at: float
    explained: float  # how much of the gap the blame accounts for
    solution: Doubles  # of the node's LP
    reference: Doubles  # where tangents are taken: it follows the LPs' solutions slowly
    exact: Doubles  # every variable's true value at the point last assessed
    weight: Doubles  # what a unit of error in each variable costs
    slope: Doubles  # the same, with its sign
    blame: Doubles  # the error that a narrower range of each variable would reduce
    score: Doubles  # the same, for the choice of sides to move in
    seen_low: Doubles  # the range and the mean of the solutions of the node's LPs
    seen_high: Doubles
    mean: Doubles
    row_inputs: Integers
    row_weights: Doubles
    # Points, as values of the leaves.
    trial: Doubles
    candidate: Doubles
    candidate_value: float
    anchor: Doubles  # the deepest inside the limits
    anchor_excess: float
    # The open nodes of a dive, each a copy of the state with its bound in front.
    reals: Doubles
    integers: Integers
    real_count: int
    integer_count: int
    real_header: int  # how many of the reals come before the tableau's entries
    depth: int
    most_depth: int
    nodes: int
    given_up: float  # the least bound of a node that could not be split


@Kernel
def assess(w: Work, point: Doubles) -> float:
    """Fill `exact`, and keep the point as the candidate if it seems feasible and is the best.

    One that misses only the limits, which are convex, is first moved toward the anchor.
    """
    g, values = w.lp.graph, w.exact
    for k in range(w.leaves):
        values[k] = clip(point[k], w.floor[k], w.ceiling[k])
    for _ in range(2):
        call(w.evaluate, g, w.leaves, g.count, values, values)
        excess = -math.inf
        for i in range(w.limit_count):
            own = values[w.limits[i]] / g.typical[w.limits[i]]
            if not own <= excess:
                excess = math.inf if math.isnan(own) else own
        if not (excess < w.anchor_excess or values[g.objective] < w.candidate_value):
            break
        for k in range(w.leaves, g.count):
            if values[k] < w.floor[k] or values[k] > w.ceiling[k]:
                return 0.0
        if excess < w.anchor_excess:
            w.anchor_excess = excess
            copy(w.anchor, values, w.leaves)
        if excess <= _MET and values[g.objective] < w.candidate_value:
            w.candidate_value = values[g.objective]
            copy(w.candidate, values, w.leaves)
        if not (_MET < excess < math.inf and w.anchor_excess < 0.0):
            break
        share = excess / (excess - w.anchor_excess)
        for k in range(w.leaves):
            w.trial[k] = values[k] + share * (w.anchor[k] - values[k])
        values = w.trial
    return 0.0
