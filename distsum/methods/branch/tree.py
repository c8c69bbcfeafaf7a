"""The branch-and-bound tree: its loop, the node queue, the gap, and load balancing between ranks.

The search is best-first, with dives. It runs in rounds. In a round each rank processes nodes from
its own queue; then the ranks agree on the incumbent and the dual bound, and deal out their best
nodes anew. The tree knows nothing of what a box means: see relaxation.py.
"""

import heapq
import itertools
import logging
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from distsum.core.types import Array
from distsum.interface.log import explain
from distsum.methods.branch.incumbent import LP_RESOLUTION, Incumbent, Ray
from distsum.methods.branch.relaxation import Node, NoRootBound, RelaxationChoice
from distsum.methods.state import Fields, State, nested, unnested
from distsum.parallel.team import Team
from distsum.process.control import now

log = logging.getLogger("distsum")
LocalSearch = Callable[[Array], Array | None]  # returns a point to offer, found from the given one

_MAX_QUEUE_BYTES = 2e8  # beyond this, a rank's search turns depth-first
_ROUND_SECONDS = 0.1
_DEALT_NODES = 32  # that each rank puts up for dealing; more than it takes from its queue a round
# The search has stalled at `_STALL_NODES + _STALL_GROWTH·k` nodes, if k is the count at which the
# dual bound last rose by `_MIN_RISE` of the gap. This rule is our own heuristic.
_MIN_RISE, _STALL_NODES, _STALL_GROWTH = 1e-3, 200, 4
_NODE_OVERHEAD_BYTES = 400  # of the Python objects around an open node's box
_UNRESOLVED_GAP = 10 * LP_RESOLUTION  # a relative gap this small is kept open by rounding alone
# Between two local searches the nodes grow by one part in this many, so that those stay cheap.
_LOCAL_SEARCH_DIVISOR = 4


class NodeQueue:
    """The open nodes of one rank, as a heap by bound."""

    def __init__(self) -> None:
        self._heap: list[tuple[float, int, Node]] = []
        # Among equal bounds the newest goes first: its LP is the nearest to the one just solved.
        self._order = itertools.count(0, -1)

    def __len__(self) -> int:
        return len(self._heap)

    def nodes(self) -> list[Node]:
        return [node for _, _, node in self._heap]

    def least_bound(self) -> float:
        return self._heap[0][0] if self._heap else math.inf

    def push(self, node: Node) -> None:
        heapq.heappush(self._heap, (node.bound, next(self._order), node))

    def pop(self) -> Node:
        """Remove the best node; or, when memory is short, a recent one, whose subtree is small."""
        node_bytes = self._heap[0][2].box.nbytes + _NODE_OVERHEAD_BYTES
        is_full = len(self) * node_bytes > _MAX_QUEUE_BYTES
        return (self._heap.pop() if is_full else heapq.heappop(self._heap))[2]

    def pop_best(self, count: int) -> list[Node]:
        return [heapq.heappop(self._heap)[2] for _ in range(min(count, len(self)))]


class _Report(NamedTuple):
    """What one rank tells the others at the end of a round."""

    value: float  # of its incumbent
    x: Array | None  # only if it is new
    ray: Ray | None
    dealt: Array  # its best nodes, as rows of a bound and a box
    open_nodes: int
    open_bound: float  # the least bound of an open node
    discarded_bound: float
    processed: int
    is_late: bool


class SearchTree:
    """The search for the global minimum and its proof, by the first of the relaxations.

    When a relaxation can do no more, the next starts a new tree, and inherits the incumbent, the
    dual bound and the count of nodes. Every public method is collective, and afterwards all ranks
    agree on the incumbent and on the public attributes.
    """

    _FIELDS = Fields(
        dual_bound="dual_bound",
        nodes="nodes",
        has_root_bound="has_root_bound",
        has_root="_has_root",
        discarded_bound="_discarded_bound",
    )

    def __init__(
        self,
        relaxations: Sequence[RelaxationChoice],
        incumbent: Incumbent,
        team: Team,
        local_search: LocalSearch | None = None,
    ) -> None:
        self.incumbent = incumbent
        self.primal_bound = math.inf  # the value of the incumbent
        self.dual_bound = -math.inf  # no feasible point is lower
        self.nodes = 0  # how many have been processed
        self._discarded_bound = math.inf  # a lower bound on everything outside the open nodes
        self._choices, self._team, self._local_search = relaxations, team, local_search
        self._searched_value, self._next_search = math.inf, 0  # see `_search_locally`
        self._start_relaxation(0)

    @property
    def is_solved(self) -> bool:
        """Whether the gap is within the tolerance."""
        gap = self.primal_bound - self.dual_bound
        return self.primal_bound < math.inf and gap <= self.incumbent.tolerance(self.primal_bound)

    @property
    def is_at_resolution(self) -> bool:
        """Whether the gap is so small that only rounding keeps it open."""
        size = max(abs(self.primal_bound), self.incumbent.unit)
        return self.primal_bound - self.dual_bound <= _UNRESOLVED_GAP * size < math.inf

    @property
    def is_exhausted(self) -> bool:
        """Whether the gap is open, and no relaxation is left that could close it."""
        if self.is_solved or not self.dead_end:
            return False
        is_last = self._position == len(self._choices) - 1
        return is_last or self.is_at_resolution or self.dual_bound == math.inf

    @property
    def is_finished(self) -> bool:
        return self.is_solved or self.is_exhausted

    @property
    def dead_end(self) -> str:
        """Why the current relaxation can do no more, or "" if it can."""
        if self._root_failure:
            return self._root_failure
        if self._has_root and self.open_nodes == 0:
            return "no node is left that can be split"
        return "the dual bound has stalled" if self._has_stalled else ""

    def advance(self, seconds: float, max_nodes: int) -> None:
        """Search for about so many seconds, and at most so many more nodes over all ranks."""
        end, last_node = now() + seconds, self.nodes + max_nodes
        while not self.is_finished and (self.nodes < last_node or not self.has_root_bound):
            if self.dead_end:
                self._fall_back()
            processed = 0
            if self._has_root:
                processed = self._process_nodes(*self._round_limits(last_node, end))
            else:
                self.relaxation.prepare_root(end)
            self.relaxation.examine_incumbent()
            reports = self._exchange(processed, is_late=now() >= end)
            if self._has_root:
                self._update_dual_bound(reports)
            else:
                self._create_root()
            if any(report.is_late for report in reports):
                break

    def offer(self, x: Array) -> None:
        """Offer the incumbent a point that is the same on all ranks, and needs no local search."""
        self.incumbent.offer(x)
        if self.incumbent.value < self.primal_bound:
            self._searched_value = self.primal_bound = self.incumbent.value
        self.raise_dual_bound(-math.inf)

    def raise_dual_bound(self, bound: float) -> None:
        """Take in a proved bound. The dual bound stays at most the primal one, despite rounding."""
        self.dual_bound = min(max(self.dual_bound, bound), self.primal_bound)

    def state(self) -> State:
        own = self._as_table(self._queue.nodes() + self.relaxation.held_nodes())
        nodes = np.concatenate(self._team.allgather(own))
        return {
            **self._FIELDS.save(self),
            "position": np.array(self._position),
            "cutoff": np.array(self.incumbent.cutoff),
            "open": nodes[np.lexsort(nodes.T[::-1])],  # an order that does not depend on the ranks
            **nested("incumbent", self.incumbent.state()),
            **nested("relaxation", self.relaxation.state()),
        }

    def restore(self, state: State) -> None:
        """Continue a new tree from a state that any number of ranks saved, at any tolerance."""
        if state["position"] != self._position:
            self._start_relaxation(int(state["position"]))
        self._FIELDS.restore(self, state)
        self.incumbent.restore(unnested("incumbent", state))
        self.primal_bound, self._last_rise_at = self.incumbent.value, self.nodes
        boxes_are_valid = self.relaxation.restore(unnested("relaxation", state))
        # A tighter tolerance needs what the looser one discarded, so the tree has to grow again.
        lacks_boxes = max(float(state["cutoff"]), self._discarded_bound) < self.incumbent.cutoff
        if boxes_are_valid and not lacks_boxes:
            self._deal(state["open"])
            self.open_nodes = len(state["open"])
        else:
            self._has_root, self._discarded_bound = False, math.inf

    def _start_relaxation(self, position: int) -> None:
        """Begin an empty tree for the relaxation at this position in the list."""
        with self._team.together():
            relaxation = self._choices[position].build(self.incumbent, self._team)
        self.relaxation, self._position = relaxation, position
        self.open_nodes = 0  # on all ranks
        self.has_root_bound = False  # whether this relaxation has bounded its root
        self._queue = NodeQueue()
        self._has_root, self._root_failure = False, ""
        self._discarded_bound = math.inf
        self._has_stalled, self._last_rise, self._last_rise_at = False, -math.inf, self.nodes

    def _fall_back(self) -> None:
        if self._root_failure:
            log.info("global: %s", self._root_failure)
        following = self._position + 1
        explain("global: falling back to %s: %s", self._choices[following].name, self.dead_end)
        self._start_relaxation(following)

    def _create_root(self) -> None:
        try:
            root = self.relaxation.root()
        except NoRootBound as reason:
            self._root_failure = str(reason)
            return
        if root is None:
            return
        self._has_root = True
        self.has_root_bound |= root.bound > -math.inf
        self.raise_dual_bound(root.bound)
        if root.box is None:
            self._discarded_bound = root.bound
        else:
            self._deal(self._as_table([Node(root.bound, root.box)]))
            self.open_nodes = 1

    def _round_limits(self, last_node: int, end: float) -> tuple[int, float]:
        """Return how many nodes this rank may process in the next round, and until when."""
        rank, ranks = self._team.rank, self._team.size
        nodes_left = last_node - self.nodes if self.has_root_bound else 1
        quota = (nodes_left + ranks - 1 - rank) // ranks
        if ranks == 1:
            return quota, end
        # While nodes are scarce the rounds are short, so that idle ranks soon get some.
        if self.open_nodes < ranks:
            quota = min(quota, 1)
        supply = min(self.open_nodes / (_DEALT_NODES * ranks), 1.0)
        return quota, min(end, now() + supply * _ROUND_SECONDS)

    def _process_nodes(self, quota: int, until: float) -> int:
        """Do this rank's part of a round, and return the number of nodes processed."""
        relaxation, processed = self.relaxation, 0
        while processed < quota:
            if not relaxation.is_diving:
                self._take_back_nodes()
                if not self._queue.least_bound() < self.incumbent.cutoff:
                    break
                relaxation.load(self._queue.pop())
            progress = relaxation.process(quota - processed, until)
            processed += progress.nodes
            self._discarded_bound = min(self._discarded_bound, progress.discarded_bound)
            self._search_locally(self.nodes + processed)
            if now() >= until:
                break
        others_need_nodes = self._team.size > 1 and len(self._queue) < self._team.size
        if not relaxation.is_diving or (processed and others_need_nodes):
            self._take_back_nodes()
        if self._queue.least_bound() >= self.incumbent.cutoff:  # prune them all
            self._discarded_bound = min(self._discarded_bound, self._queue.least_bound())
            self._queue = NodeQueue()
        return processed

    def _take_back_nodes(self) -> None:
        for node in self.relaxation.held_nodes():
            self._queue.push(node)
        self.relaxation.drop_held_nodes()

    def _search_locally(self, nodes: int) -> None:
        """Run the local solver from the incumbent, if that is likely to pay.

        A run costs as much as many nodes. So since the last one the incumbent must have gained half
        a tolerance, and the count of nodes must have grown by a quarter.
        """
        incumbent = self.incumbent
        if self._local_search is None or incumbent.x is None or incumbent.ray is not None:
            return
        has_gained = (
            incumbent.value + incumbent.tolerance(incumbent.value) / 2 < self._searched_value
        )
        has_open_nodes = len(self._queue) + self.relaxation.held_count > 0
        if has_gained and has_open_nodes and nodes >= self._next_search:
            if (x := self._local_search(incumbent.x.copy())) is not None:
                incumbent.offer(x)
            self._searched_value, self._next_search = (
                incumbent.value,
                nodes + nodes // _LOCAL_SEARCH_DIVISOR + 1,
            )

    def _exchange(self, processed: int, is_late: bool) -> list[_Report]:
        """End a round: all ranks take the best incumbent, and a share of each rank's best nodes."""
        incumbent, queue, held = self.incumbent, self._queue, self.relaxation.held_nodes()
        own = _Report(
            value=incumbent.value,
            x=incumbent.x if incumbent.value < self.primal_bound else None,
            ray=incumbent.ray,
            open_nodes=len(queue) + len(held),
            open_bound=min([queue.least_bound(), *(node.bound for node in held)]),
            dealt=self._as_table(queue.pop_best(_DEALT_NODES if self._team.size > 1 else 0)),
            discarded_bound=self._discarded_bound,
            processed=processed,
            is_late=is_late,
        )
        reports = self._team.allgather(own)
        best = min(reports, key=lambda report: report.value)  # in a tie, all take the first
        rays = [report.ray for report in reports if report.ray is not None]
        best_ray = min(rays, key=lambda ray: ray.limit, default=None)
        incumbent.replace(incumbent.x if best.x is None else best.x, best.value, best_ray)
        self.primal_bound = best.value
        self.raise_dual_bound(-math.inf)
        self._deal(np.concatenate([report.dealt for report in reports]))
        self.open_nodes = sum(report.open_nodes for report in reports)
        self._discarded_bound = min(report.discarded_bound for report in reports)
        return reports

    def _update_dual_bound(self, reports: list[_Report]) -> None:
        """Count the round's nodes, raise the dual bound, and test whether it has stalled."""
        processed = sum(report.processed for report in reports)
        if processed and not self.has_root_bound:
            self.has_root_bound = True
            processed -= 1  # the root is not counted
        self.nodes += processed
        # This is the bound of the current relaxation, which may be below one that was inherited.
        bound = min(self._discarded_bound, *(report.open_bound for report in reports))
        self.raise_dual_bound(bound)
        gap = self.primal_bound - bound if self.primal_bound < math.inf else abs(bound)
        if bound > self._last_rise + _MIN_RISE * gap:
            self._last_rise, self._last_rise_at = bound, self.nodes
        has_abandoned_nodes = self._discarded_bound < self.incumbent.cutoff
        patience = 1.0 if has_abandoned_nodes else self.relaxation.patience
        stall_limit = patience * (_STALL_NODES + _STALL_GROWTH * self._last_rise_at)
        self._has_stalled = self.nodes > stall_limit

    def _as_table(self, nodes: list[Node]) -> Array:
        """Return a row for each node: its bound, and then its box."""
        size = math.prod(self.relaxation.box_shape)
        boxes = np.array([node.box for node in nodes]).reshape(len(nodes), size)
        return np.column_stack([[node.bound for node in nodes], boxes])

    def _deal(self, table: Array) -> None:
        """Queue this rank's share of nodes that all ranks see. They are dealt in turn, by bound."""
        by_bound = table[np.argsort(table[:, 0], kind="stable")]
        for row in by_bound[self._team.rank :: self._team.size][::-1]:
            self._queue.push(Node(float(row[0]), row[1:].reshape(self.relaxation.box_shape).copy()))
