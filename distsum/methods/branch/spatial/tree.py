"""Dives from the lowest open nodes, in rounds between which the ranks share what they have."""

import math
from typing import NamedTuple

import numpy as np

from distsum._control import now
from distsum._types import Array
from distsum.methods.base import State
from distsum.methods.branch.pool import Pool
from distsum.methods.branch.search import RESOLUTION, Polish, Stagnation
from distsum.methods.branch.spatial.diver import Diver
from distsum.methods.branch.spatial.incumbent import Incumbent
from distsum.methods.branch.spatial.lifting import Lifting
from distsum.methods.branch.spatial.strategy import Strategy
from distsum.parallel.team import Team
from distsum.prepared.instance import Instance

_ROUND = 0.1  # seconds between exchanges
_SHARED = 32  # nodes that each rank puts up for dealing; more than it dives from in a round
# A dive begins with an empty LP, so short ones waste work; long ones hold back the bound.
_SHORTEST_DIVE, _LONGEST_DIVE, _DIVE_SHARE = 8, 512, 16
# Many boxes may share one bound from their intervals, so only a very long halt means anything
# unless a node has been given up.
_PLATEAU = 250


class _Report(NamedTuple):
    """What one rank tells the others after a round."""

    x: Array | None  # only if it is new
    value: float
    shared: Array
    least: float
    open: int
    given_up: float
    processed: int
    late: bool


class Tree:
    """A `Search` for any sum of built-in components."""

    ray = None

    def __init__(
        self,
        whole: Instance,
        strategy: Strategy,
        team: Team,
        tol: float,
        floor: float,
        polish: Polish | None,
    ) -> None:
        self.x: Array | None = None
        self.best, self.bound, self.nodes = math.inf, -math.inf, 0
        self.closed = self.exhausted = self.rooted = False
        self._team, self._tol, self._floor, self._polish = team, tol, floor, polish
        builder = Lifting(whole, strategy, whole.centre).builder
        self._graph = builder.digest()
        self._diver = Diver(builder, strategy, max(builder.typical[-1], floor))
        self._diver.begin_near(whole.centre)
        self._incumbent = Incumbent(whole, builder, self._diver, tol, floor)
        self._pool = Pool(self._diver.root.shape)
        self._dive_end = 0  # by the diver's own count of nodes
        self._polished, self._polish_due = math.inf, 0
        self._plant()

    def offer(self, x: Array) -> None:
        self._incumbent.offer(x)
        self._conclude()

    def take_over(self, bound: float, nodes: int) -> None:
        self.bound, self.nodes, self._stagnation = bound, nodes, Stagnation(nodes)

    def advance(self, seconds: float, max_nodes: int) -> None:
        end, last = now() + seconds, self.nodes + max_nodes
        rank, size = self._team.rank, self._team.size
        while not (self.closed or self.exhausted) and (self.nodes < last or not self.rooted):
            allowed = last - self.nodes if self.rooted else 1
            quota, until = (allowed + size - 1 - rank) // size, end
            if size > 1:  # while nodes are scarce, rounds are short, so idle ranks soon get some
                quota = min(quota, 1) if self._open < size else quota
                until = min(end, now() + _ROUND * min(self._open / (_SHARED * size), 1.0))
            if self._exchange(self._work(quota, until), now() >= end):
                break

    def state(self) -> State:
        own = Pool(self._diver.root.shape)
        for node in self._diver.open_nodes():
            own.push(*node)
        nodes = np.concatenate(self._team.allgather(np.vstack([self._pool.table(), own.table()])))
        return {
            "x": np.zeros(0) if self.x is None else self.x.copy(),
            "values": np.array([self.best, self.bound, self._given_up, self._cutoff()]),
            "nodes": np.array([self.nodes, self.rooted, self._graph]),
            "open": nodes[np.lexsort(nodes.T[::-1])],
        }

    def restore(self, state: State) -> None:
        best, self.bound, given_up, cutoff = map(float, state["values"])
        self._incumbent.x = np.array(state["x"]) if len(state["x"]) else None
        self.nodes, rooted, graph = map(int, state["nodes"])
        self._incumbent.value, self.rooted = best, bool(rooted)
        self._plant()
        # What a looser tolerance pruned is gone, so for a tighter one the tree has to grow again.
        # So it has if another processor's rounding has moved the chart under the boxes.
        if self._cutoff() <= cutoff and graph == self._graph:
            self._pool.clear()
            self._pool.deal(np.asarray(state["open"]), self._team.rank, self._team.size)
            self._open, self._given_up = len(state["open"]), given_up
        self._conclude()

    def _plant(self) -> None:
        self._pool.clear()
        if self._team.rank == 0:
            self._pool.push(-math.inf, self._diver.root)
        self._open, self._given_up = 1, math.inf  # on all ranks
        self._stagnation = Stagnation(self.nodes)

    def _cutoff(self) -> float:
        """Only lower points are sought. It is a little above the least bound that would do."""
        best = self._incumbent.value
        gap = max(0.999 * self._incumbent.tolerance(best), RESOLUTION * max(abs(best), self._floor))
        return best - gap if best < math.inf else best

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
                self._polish_if_due()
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

    def _polish_if_due(self) -> None:
        """Polish a clearly better incumbent, at intervals that double: a call costs many nodes."""
        incumbent, nodes = self._incumbent, self._diver.nodes
        if self._polish is None or incumbent.x is None or nodes < self._polish_due:
            return
        if incumbent.value + incumbent.tolerance(incumbent.value) / 2 < self._polished:
            if (better := self._polish(incumbent.x.copy())) is not None:
                incumbent.offer(better)
            self._polished, self._polish_due = incumbent.value, nodes + nodes // 4 + 1

    def _exchange(self, processed: int, late: bool) -> bool:
        """Share incumbents and the best nodes. Returns whether any rank is late."""
        team, incumbent, pool, diver = self._team, self._incumbent, self._pool, self._diver
        least, count = min(pool.least(), diver.least()), len(pool) + len(diver)
        reports: list[_Report] = team.allgather(
            _Report(
                x=incumbent.x if incumbent.value < self.best else None,
                value=incumbent.value,
                shared=pool.take(_SHARED if team.size > 1 else 0),
                least=least,
                open=count,
                given_up=diver.given_up,
                processed=processed,
                late=late,
            )
        )
        winner = min(reports, key=lambda report: report.value)
        if winner.x is not None:  # ranks that tie with different points all take the first
            incumbent.x, incumbent.value = winner.x, winner.value
        pool.deal(np.concatenate([report.shared for report in reports]), team.rank, team.size)
        if processed := sum(report.processed for report in reports):
            self.nodes, self.rooted = self.nodes + processed - (not self.rooted), True
        self._open = sum(report.open for report in reports)
        self._given_up = min(self._given_up, *(report.given_up for report in reports))
        least = min(self._cutoff(), self._given_up, *(report.least for report in reports))
        self.bound = max(self.bound, least)
        halt = self._stagnation.measure(self.nodes, least, incumbent.value)
        in_doubt = self._given_up < self._cutoff()
        self._conclude(stuck=halt > (1 if in_doubt else _PLATEAU))
        return any(report.late for report in reports)

    def _conclude(self, stuck: bool = False) -> None:
        self.x, self.best = self._incumbent.x, self._incumbent.value
        self.bound = min(self.bound, self.best)
        allowed = self._incumbent.tolerance(self.best)
        self.closed = self.x is not None and self.best - self.bound <= allowed
        self.exhausted = (stuck or self._open == 0) and not self.closed
