"""The node processor of one rank: it allocates the memory of the kernels, and runs their dives."""

import math
from typing import Any, NamedTuple

import numpy as np

from distsum.compiled.clock import new_clock
from distsum.compiled.kernels import Kernel
from distsum.compiled.structs import Doubles, address_of
from distsum.core.tolerances import EPSILON
from distsum.core.types import Array
from distsum.methods.branch.feasibility import ROW_TOLERANCE
from distsum.methods.branch.relaxation import GRACE_SECONDS, Node
from distsum.methods.branch.spatial import branching, node, separation, tableau
from distsum.methods.branch.spatial.builder import GraphBuilder
from distsum.methods.branch.spatial.estimators import estimate
from distsum.methods.branch.spatial.graph import LINEAR, MEAN, ExpressionGraph, OperationData
from distsum.methods.branch.spatial.propagation import evaluate, propagate
from distsum.methods.branch.spatial.reformulation import HORIZON
from distsum.methods.branch.spatial.safe_bound import safe_bound
from distsum.methods.branch.spatial.simplex import solve
from distsum.methods.branch.spatial.workspace import Workspace, try_point
from distsum.model.functions.base import Operation
from distsum.process.memory import require

# The limits on the stack of a dive, which keeps a whole LP for each open node.
_MAX_DEPTH, _MAX_STACK_BYTES = 48, 2e8
# The LP has room for a few cuts for each input of a nonlinear operation, and for some to spare. The
# room is capped for each column, since no more than one cut for each can be active.
_CUTS_PER_INPUT, _SPARE_CUTS, _MAX_CUTS_PER_COLUMN = 3, 32, 12
_SPARE_ROUNDINGS = 16  # that a sum is allowed, beyond one for each of its terms
# A candidate may violate a row by this share of its typical size, since the incumbent repairs that.
_CANDIDATE_TOLERANCE = 10 * ROW_TOLERANCE


class Effort(NamedTuple):
    """How much work is spent on a node. Each of these is a field of `Workspace` too."""

    obbt_variables: int = 200  # the most whose bounds OBBT tries to tighten in one pass
    cut_rounds: int = 60  # of separation, for the node's LP
    obbt_cut_rounds: int = 3  # of separation, for each LP of OBBT
    cut_life: int = 10  # the solves in which a cut may be slack before it is dropped
    in_out_step: float = 0.3  # the share of the way to a solution that the separation point moves
    min_cut_gain: float = 0.01  # the share of the node's gap that a cut must be worth


class DiveResult(NamedTuple):
    nodes: int  # how many were processed
    abandoned_bound: float  # the least bound of a node that could be neither pruned nor split
    candidate: Array | None  # the (y, t) of a point that seems to beat the incumbent


class NodeProcessor:
    """A stack of open nodes with their LPs. A box has the shape (2, the LP's variables)."""

    def __init__(
        self, builder: GraphBuilder, reduced_space: bool, effort: Effort, objective_size: float
    ) -> None:
        self._n, self._count = builder.n, len(builder)
        self._variables = builder.linear_end if reduced_space else len(builder)
        self._graph_box = np.array([builder.low, builder.high])
        self.root_box = self._graph_box[:, : self._variables].copy()
        lp = self._allocate(builder, reduced_space)
        self._work = work = Workspace(lp=lp, **effort._asdict(), **_kernels(reduced_space))
        for name, kind in work._kinds.items():
            if kind is Doubles:  # a cut may have an entry for each variable, and then one more
                setattr(work, name, np.zeros(self._count + 1))
        work.cut_inputs = np.zeros(self._count + 1, np.int64)
        work.stack_reals, work.stack_integers = self._reals, self._integers
        work.reals_per_node, work.integers_per_node = self._reals.shape[1], self._integers.shape[1]
        work.entries_offset = self._reals.shape[1] - len(lp.entries)
        work.max_depth, work.may_pause = len(self._reals) - 1, 1
        work.reduced_space = reduced_space
        work.lp_objective = builder.epigraph if reduced_space else self._count - 1
        self._describe_problem(builder, objective_size)
        self._dive = node.dive.run  # compiled here, so that it counts as set-up

    def __len__(self) -> int:
        return self._work.depth

    @property
    def is_full(self) -> bool:
        return self._work.depth >= self._work.max_depth

    def open_nodes(self) -> list[Node]:
        nodes = []
        for slot in self._reals[1 : len(self) + 1]:
            nodes.append(Node(float(slot[0]), self._box_in(slot)[:, : self._variables].copy()))
        return nodes

    def clear(self) -> None:
        self._work.depth = 0

    def load(self, start: Node) -> None:
        """Make this the only node on the stack, with an LP that has no cuts."""
        slot, self._integers[1] = self._reals[1], 0
        slot[0] = start.bound
        box = self._box_in(slot)
        box[:, : self._count] = self._graph_box
        box[:, : self._variables] = start.box
        self._work.depth = 1

    def evaluate(self, y: Array, t: float = 1.0) -> Array:
        """Return the values of all variables at (y, t), which may become the interior point."""
        leaves = np.append(y, [t, 1.0, 0.0])
        try_point.run(self._work.address, address_of(leaves))
        return self._work.true_values[:-1].copy()

    def start_separation_at(self, x: Array) -> None:
        """Have the first gradient cuts taken near this point."""
        self._work.node_solution[:-1] = np.nan_to_num(self.evaluate(x), posinf=0.0, neginf=0.0)

    def dive(
        self, max_nodes: int, cutoff: float, incumbent: float, until: float, *, punctual: bool
    ) -> DiveResult:
        """Process nodes from the stack, until about the time `until`.

        If `punctual`, a node that is under way at that time pauses after its current pass.
        """
        work = self._work
        work.cutoff, work.candidate_value = cutoff, incumbent
        work.nodes, work.abandoned_bound = 0, math.inf
        work.lp.clock.deadline = until + GRACE_SECONDS
        work.pause_at = until if punctual else math.inf
        self._dive(work.address, max_nodes, until)
        has_candidate = work.candidate_value < incumbent
        candidate = work.candidate[: self._n + 1].copy() if has_candidate else None
        return DiveResult(work.nodes, work.abandoned_bound, candidate)

    def _box_in(self, slot: Array) -> Array:
        """Return a view of the bounds of the variables and the cuts in a slot of the stack."""
        return slot[1 : 1 + 2 * self._with_cuts].reshape(2, -1)

    def _allocate(self, builder: GraphBuilder, reduced_space: bool) -> tableau.Tableau:
        """Allocate the stack, and return the LP whose arrays are the stack's slot 0."""
        variables = self._variables
        is_nonlinear = np.array(builder.kind[:variables]) > LINEAR
        arities = np.array([len(inputs) for inputs in builder.inputs[:variables]])[is_nonlinear]
        width = builder.leaves + len(arities)
        cut_width = builder.leaves if reduced_space else int(arities.max(initial=0)) + 1
        inputs = int(arities.clip(2, None).sum()) if len(arities) else 2 * builder.leaves
        cuts = _SPARE_CUTS + min(_CUTS_PER_INPUT * inputs, _MAX_CUTS_PER_COLUMN * width)
        rows = variables - width + cuts
        self._with_cuts = size = self._count + cuts

        # The kernels rely on this order: "bound" and "height" are first, and "entries" is last.
        reals = {"bound": 1, "low": size, "high": size, "unit": size, "value": size}
        reals |= {"cut_weights": cuts * cut_width, "entries": rows * width}
        integers = {"height": 1, "basic": rows, "nonbasic": width, "position": size}
        integers |= {"cut_size": cuts, "cut_life": cuts, "cut_inputs": cuts * cut_width}
        slot_bytes = 8.0 * (sum(reals.values()) + sum(integers.values()))
        slots = 1 + int(np.clip(_MAX_STACK_BYTES / slot_bytes, 2, _MAX_DEPTH))
        what = f"global's dense LP of {rows:,} × {width:,}"
        require(slots * slot_bytes, what, "use --method auto")
        self._reals, real_fields = _new_stack(reals, slots, np.float64)
        self._integers, integer_fields = _new_stack(integers, slots, np.int64)

        graph = _new_graph(builder, reduced_space)
        graph.rounding = EPSILON * (size + _SPARE_ROUNDINGS)
        graph.low, graph.high, graph.unit = (
            real_fields.pop(key) for key in ("low", "high", "unit")
        )
        del real_fields["bound"]
        lp = tableau.Tableau(graph=graph, **real_fields, **integer_fields)
        lp.clock = new_clock(np.zeros(1, np.int64))
        lp.variables, lp.width, lp.max_cuts, lp.cut_width = variables, width, cuts, cut_width
        for name, kind in lp._kinds.items():
            if kind is Doubles and name not in real_fields:
                setattr(lp, name, np.zeros(self._count))
        lp.add_row, lp.add_cut = tableau.add_row.address, tableau.add_cut.address
        lp.pivot = tableau.pivot.address
        return lp

    def _describe_problem(self, builder: GraphBuilder, objective_size: float) -> None:
        work, typical, constraints = self._work, np.array(builder.typical), builder.constraints
        work.leaves, work.objective_size = builder.leaves, objective_size
        work.constraints, work.constraint_count = np.array(constraints, np.int64), len(constraints)
        work.candidate_value = math.inf
        work.interior_violation = 0.0 if constraints else -math.inf
        work.logarithmic = np.isin(np.arange(self._count), [*builder.logarithmic]).astype(np.int64)

        slack = _CANDIDATE_TOLERANCE * typical
        slack[: builder.leaves] = 0.0
        work.feasible_low[:-1] = self._graph_box[0] - slack
        work.feasible_high[:-1] = self._graph_box[1] + slack
        unchecked = [*constraints, *builder.identities]
        if builder.normalisation is not None:
            unchecked.append(builder.normalisation)
        work.feasible_low[unchecked], work.feasible_high[unchecked] = -math.inf, math.inf

        work.base_weight[constraints] = objective_size / typical[constraints]
        work.base_weight[list(builder.identities)] = list(builder.identities.values())
        work.base_weight[self._count - 1] = 1.0


def _new_graph(builder: GraphBuilder, reduced_space: bool) -> ExpressionGraph:
    """Return the graph's definitions in the form that the kernels read."""
    arities = np.array([len(inputs) for inputs in builder.inputs])
    typical = np.array(builder.typical)
    has_horizon = builder.has_horizon and builder.grows_like_x()
    bound = {one: _bind(one) for one in dict.fromkeys(builder.operation) if one is not None}
    definitions = zip(builder.kind, builder.operation, strict=True)
    convex = [kind != MEAN if one is None else one.convex for kind, one in definitions]
    graph = ExpressionGraph(
        count=len(builder),
        objective=len(builder) - 1,
        kind=np.array(builder.kind),
        start=np.append(0, arities.cumsum()),
        inputs=np.concatenate(builder.inputs),
        weights=np.concatenate(builder.weights),
        operation=np.array([0 if one is None else bound[one].address for one in builder.operation]),
        convex=np.array(convex, np.int64),
        typical=typical,
        horizon=np.where(has_horizon, HORIZON * typical, math.inf),
        estimator=np.zeros(arities.max() + builder.leaves),
    )
    graph.typical[builder.epigraph] = builder.typical[-1]
    if reduced_space and (equation := builder.equation()) is not None:
        graph.equation, graph.equation_size = equation, builder.leaves
    return graph.hold(bound)


def _bind(operation: Operation) -> OperationData:
    """Return a univariate operation for kernels, which compiles its own."""
    return OperationData(
        value=operation.value.address,
        derivative=operation.derivative.address,
        preimage=operation.preimage.address,
        tangent=0 if operation.tangent is None else operation.tangent.address,
        p=operation.p,
        even=operation.even,
    )


def _kernels(reduced_space: bool) -> dict[str, int]:
    """Return the addresses for `Workspace`. Only the kernels of the one space are compiled."""
    kernels: dict[str, Kernel] = {
        "evaluate": evaluate,
        "propagate": propagate,
        "estimate": estimate,
        "solve": solve,
        "safe_bound": safe_bound,
        "rebuild": tableau.rebuild,
        "age_cuts": tableau.age_cuts,
        "try_point": try_point,
        "solve_relaxation": node.solve_relaxation,
        "select_branching_variable": branching.select_branching_variable,
        "tighten_bounds": branching.tighten_bounds,
        "process_node": node.process_node,
        "copy_node": node.copy_node,
    }
    if reduced_space:
        kernels["separate"] = separation.separate_reduced
        kernels["cut_off"] = separation.add_aggregated_cut
    else:
        kernels["separate"] = separation.separate_lifted
        kernels["cut_off"] = separation.add_estimator_cut
        kernels["score_violations"] = separation.score_violations
    return {name: kernel.address for name, kernel in kernels.items()}


def _new_stack(sizes: dict[str, int], slots: int, dtype: Any) -> tuple[Array, dict[str, Array]]:
    """Return an array with a row for each slot, and the named parts of its first row."""
    ends = np.cumsum(list(sizes.values()))
    stack = np.zeros((slots, ends[-1]), dtype)
    return stack, dict(zip(sizes, np.split(stack[0], ends[:-1]), strict=True))
