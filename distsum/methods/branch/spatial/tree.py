"""Dives from the lowest open nodes, in rounds between which the ranks share what they have."""

import math

import numpy as np

from distsum.methods.branch.pool import Pool
from distsum.methods.branch.search import Polish, Search
from distsum.methods.branch.spatial.diver import Diver
from distsum.methods.branch.spatial.incumbent import SpatialIncumbent
from distsum.methods.branch.spatial.lifting import Lifting
from distsum.methods.branch.spatial.strategy import Strategy
from distsum.methods.state import State, unless_empty
from distsum.parallel.team import Team
from distsum.prepare.presolved import PresolvedProblem
from distsum.process.control import now

_ROUND = 0.1  # seconds between exchanges
_SHARED = 32  # nodes that each rank puts up for dealing; more than it dives from in a round
# A dive begins with an empty LP, so short ones waste work; long ones hold back the bound.
_SHORTEST_DIVE, _LONGEST_DIVE, _DIVE_SHARE = 8, 512, 16
# Many boxes may share one bound from their intervals, so only a very long halt means anything
# unless a node has been given up.
_PLATEAU = 250
_POLISH_GAIN = 0.5  # of the tolerance
_POLISH_SHARE = 4  # between two polishes, the nodes grow by one part in this many


class Tree(Search[SpatialIncumbent]):
    """For any sum of built-in components."""

    def __init__(
        self,
        whole: PresolvedProblem,
        strategy: Strategy,
        team: Team,
        tol: float,
        floor: float,
        polish: Polish | None,
    ) -> None:
        builder = Lifting(whole, strategy).builder
        self._graph = builder.digest()
        self._diver = Diver(builder, strategy, max(builder.typical[-1], floor))
        self._diver.begin_near(whole.centre)
        incumbent = SpatialIncumbent(whole, builder, self._diver, tol, floor)
        super().__init__(incumbent, Pool(self._diver.root.shape), team, tol, floor, polish)
        self._rooted = self._halted = False
        self._dive_end = 0  # by the diver's own count of nodes
        self._plant()

    @property
    def rooted(self) -> bool:
        return self._rooted

    def advance(self, seconds: float, max_nodes: int) -> None:
        end, last, size = now() + seconds, self.nodes + max_nodes, self._team.size
        while not (self.closed or self.exhausted) and (self.nodes < last or not self.rooted):
            quota, until = self._quota(last - self.nodes if self.rooted else 1), end
            if size > 1:  # while nodes are scarce, rounds are short, so idle ranks soon get some
                quota = min(quota, 1) if self._open < size else quota
                until = min(end, now() + _ROUND * min(self._open / (_SHARED * size), 1.0))
            if self._exchange(self._work(quota, until), now() >= end):
                break

    def state(self) -> State:
        own = Pool(self._diver.root.shape)
        for node in self._diver.open_nodes():
            own.push(*node)
        return self._common_state(np.vstack([self._pool.table(), own.table()])) | {
            "values": np.array([self.best, self.bound, self._given_up, self._cutoff()]),
            "nodes": np.array([self.nodes, self.rooted, self._graph]),
        }

    def restore(self, state: State) -> None:
        best, bound, given_up, cutoff = map(float, state["values"])
        nodes, rooted, graph = map(int, state["nodes"])
        self._incumbent.x, self._incumbent.value = unless_empty(state["x"]), best
        self._rooted, self._halted = bool(rooted), False
        self.take_over(bound, nodes)
        self._plant()
        # What a looser tolerance pruned is gone, so for a tighter one the tree has to grow again.
        # So it has if another processor's rounding has moved the chart under the boxes.
        if self._cutoff() <= cutoff and graph == self._graph:
            self._reopen(state["open"], given_up)
        self._conclude()

    def _plant(self) -> None:
        self._pool.clear()
        if self._team.rank == 0:
            self._pool.push(-math.inf, self._diver.root)
        self._open, self._given_up = 1, math.inf  # on all ranks

    def _cutoff(self) -> float:
        return self._incumbent.cutoff(self._floor)

    def _is_stuck(self) -> bool:
        return self._halted or self._open == 0

    def _work(self, quota: int, until: float) -> int:
        """One round on this rank. Returns how many nodes it processed."""
        diver, pool, first = self._diver, self._pool, self._diver.nodes
        shared = self._team.size > 1
        while (left := first + quota - diver.nodes) > 0:
            if not len(diver) or diver.is_full or diver.nodes >= self._dive_end:
                self._end_dive()
                if not pool.least() < self._cutoff():
                    break
                diver.begin(*pool.pop())
                length = max(_SHORTEST_DIVE, min(diver.nodes // _DIVE_SHARE, _LONGEST_DIVE))
                self._dive_end = diver.nodes + length
            left = min(left, self._dive_end - diver.nodes)
            found = diver.run(left, self._cutoff(), self._incumbent.value, until, punctual=shared)
            if found is not None:
                self._incumbent.offer_leaves(found)
                nodes = diver.nodes
                self._polish_if_due(nodes, _POLISH_GAIN, nodes + nodes // _POLISH_SHARE + 1)
            if now() >= until:
                break
        if shared and diver.nodes > first and len(pool) < self._team.size:
            self._end_dive()
        if not pool.least() < self._cutoff():
            pool.clear()
        return diver.nodes - first

    def _end_dive(self) -> None:
        for bound, box in self._diver.open_nodes():
            self._pool.push(bound, box)
        self._diver.clear()

    def _exchange(self, processed: int, late: bool) -> bool:
        """Returns whether any rank is late."""
        pool, diver = self._pool, self._diver
        self._given_up = min(self._given_up, diver.given_up)
        least, count = min(pool.least(), diver.least()), len(pool) + len(diver)
        reports = self._share(_SHARED, least, count, processed, late)
        if not self._rooted and any(report.processed for report in reports):
            self.nodes, self._rooted = self.nodes - 1, True  # the root is not counted
        least = min(self._cutoff(), self._given_up, *(report.least for report in reports))
        self.bound = max(self.bound, least)
        in_doubt = self._given_up < self._cutoff()
        self._halted = self._halt(least, self._incumbent.value) > (1 if in_doubt else _PLATEAU)
        self._conclude()
        return any(report.late for report in reports)
