"""The spatial relaxation as the search tree sees it: compiled dives from the nodes it is given."""

import math

import numpy as np

from distsum.core.types import Array
from distsum.methods.branch.feasibility import LARGE_BOUND
from distsum.methods.branch.incumbent import LIMIT_APPROACH, Incumbent
from distsum.methods.branch.relaxation import Node, Progress, Relaxation, Root
from distsum.methods.branch.spatial.processor import Effort, NodeProcessor
from distsum.methods.branch.spatial.reformulation import Formulation, reformulate
from distsum.methods.state import Fields, State
from distsum.parallel.team import Team
from distsum.prepare.presolved import PresolvedProblem

# A dive takes a sixteenth of the nodes so far, within these limits. It begins with an LP that has
# no cuts, so short dives waste work, while long ones hold back the dual bound.
_SHORTEST_DIVE, _LONGEST_DIVE = 8, 512
_DIVE_DIVISOR = 16  # a dive takes one part in this many of the nodes so far, so the bound keeps up
_APPROACH_DISTANCES = 10.0 ** -np.arange(1, 15)  # from a limit point, down to the rounding error


class SpatialRelaxation(Relaxation):
    """The relaxation for any sum of built-in components."""

    # Many boxes may share one bound that comes from intervals, so only a long stall means anything.
    patience = 250.0
    _FIELDS = Fields(graph="_checksum")

    def __init__(
        self,
        presolved: PresolvedProblem,
        formulation: Formulation,
        effort: Effort,
        incumbent: Incumbent,
        team: Team,
    ) -> None:
        self._presolved, self._incumbent, self._others_wait = presolved, incumbent, team.size > 1
        builder = reformulate(presolved, formulation)
        self._checksum = builder.checksum()
        objective_size = max(builder.typical[-1], incumbent.unit)
        self._processor = NodeProcessor(builder, formulation.reduced_space, effort, objective_size)
        self._processor.start_separation_at(presolved.centre)
        self.box_shape = self._processor.root_box.shape
        self._nodes = self._dive_end = 0  # counts of this rank's nodes

    def root(self) -> Root:
        return Root(-math.inf, self._processor.root_box)

    def load(self, node: Node) -> None:
        self._processor.load(node)
        self._dive_end = self._nodes + max(
            _SHORTEST_DIVE, min(self._nodes // _DIVE_DIVISOR, _LONGEST_DIVE)
        )

    def process(self, max_nodes: int, until: float) -> Progress:
        incumbent, cutoff = self._incumbent, self._incumbent.cutoff
        max_nodes = min(max_nodes, self._dive_end - self._nodes)
        result = self._processor.dive(
            max_nodes, cutoff, incumbent.value, until, punctual=self._others_wait
        )
        self._nodes += result.nodes
        if result.candidate is not None:
            self._offer(result.candidate)
        # The kernels keep no record of what they remove, all of which is at least the cutoff.
        return Progress(result.nodes, min(cutoff, result.abandoned_bound))

    @property
    def is_diving(self) -> bool:
        return self.held_count > 0 and not self._processor.is_full and self._nodes < self._dive_end

    @property
    def held_count(self) -> int:
        return len(self._processor)

    def held_nodes(self) -> list[Node]:
        return self._processor.open_nodes()

    def drop_held_nodes(self) -> None:
        self._processor.clear()

    def state(self) -> State:
        return self._FIELDS.save(self)

    def restore(self, state: State) -> bool:
        # Another processor's rounding can change the normalisation, and with it what a box means.
        return bool(state["graph"] == self._checksum)

    def _offer(self, z: Array) -> None:
        """Offer y/t for z = (y, t); or a point near z, if z is a ray or makes a ratio 0/0."""
        incumbent, before = self._incumbent, self._incumbent.value
        size = max(np.abs(z[:-1] / self._presolved.scale).max(), z[-1])
        if z[-1] > size / LARGE_BOUND:
            incumbent.offer(z[:-1] / z[-1])
        if incumbent.value < before or not 0 < size < math.inf:
            return
        # Approach z from inside the set, and take the first point that is near the limit.
        points = z / size + _APPROACH_DISTANCES[:, None] * np.append(self._presolved.centre, 1.0)
        points = points[:, :-1] / points[:, -1:]
        values = np.array([incumbent.value_at(x) for x in points])
        if (limit := values.min()) < incumbent.value:
            is_near = values <= limit + LIMIT_APPROACH * incumbent.tolerance(limit)
            incumbent.offer(points[np.argmax(is_near)])
