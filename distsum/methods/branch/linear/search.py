"""Best-first branch and bound, in rounds between which the ranks share what they have."""

import contextlib
import time
from typing import NamedTuple

import numpy as np

from distsum._types import Array
from distsum.methods.branch.linear.cone import Cone
from distsum.methods.branch.linear.faces import Faces
from distsum.methods.branch.linear.form import Form
from distsum.methods.branch.linear.incumbent import Incumbent
from distsum.methods.branch.linear.node import Brancher
from distsum.methods.branch.linear.problem import LinearRatios
from distsum.methods.branch.linear.program import OutOfTime
from distsum.methods.branch.linear.relaxation import Relaxation
from distsum.methods.branch.linear.root import Root
from distsum.methods.branch.pool import Pool
from distsum.methods.branch.search import Polish, Stagnation
from distsum.parallel.team import Team

_ROUND = 0.05  # seconds between exchanges
_GRACE = 0.4  # seconds by which an LP may overrun before it is interrupted
_SHARED = 128  # nodes that each rank puts up for dealing; more than it gets through in a round


class _Report(NamedTuple):
    """What one rank tells the others after a round."""

    x: Array | None  # only if it is new
    value: float
    limit: float
    ray: Array
    root: Array | None
    shared: Array
    least: float
    open: int
    settled: float
    processed: int
    late: bool
    sought_point: bool


class LinearSearch:
    """A `Search` for a sum of linear ratios. `advance` raises InputError if one has no bound."""

    def __init__(
        self, problem: LinearRatios, team: Team, tol: float, floor: float, polish: Polish | None
    ) -> None:
        self.x: Array | None = None
        self.best, self.bound = np.inf, -np.inf
        self.nodes = 0
        self.closed = self.exhausted = False
        self.ray: Array | None = None
        self._team, self._tol, self._floor, self._polish = team, tol, floor, polish
        self._problem, self._form = problem, Form(problem)
        self._cone = Cone(self._form)
        # Above 1, a better incumbent could reopen nodes that a worse one had settled.
        self._incumbent = Incumbent(problem, self._form, self._cone, min(tol, 1.0), floor)
        self._root = Root(problem, self._form, self._cone, self._incumbent)
        self._pool = Pool((2, 2, self._form.m))
        self._box: Array | None = None  # the root's; None until the tree is planted
        self._brancher: Brancher | None = None
        self._open = 0  # on all ranks
        self._settled = np.inf  # the least bound of a node that was given up
        self._sought_point = False
        self._stagnation = Stagnation(0)
        self._polished, self._polish_due = np.inf, 1

    @property
    def rooted(self) -> bool:
        return self.bound > -np.inf

    def offer(self, x: Array) -> None:
        self._incumbent.offer(x)
        self._conclude()

    def take_over(self, bound: float, nodes: int) -> None:
        self.bound, self.nodes, self._stagnation = bound, nodes, Stagnation(nodes)

    def advance(self, seconds: float, max_nodes: int) -> None:
        end = time.monotonic() + seconds
        last = self.nodes + max_nodes
        if not self._root.pending():
            self._root.check()
        while not self.exhausted:
            processed = 0
            self._cone.program.deadline = end + _GRACE
            with contextlib.suppress(OutOfTime):
                if self._box is None:
                    self._bound_root(end)
                elif not self.closed:
                    processed = self._branch(end, last - self.nodes)
                self._incumbent.look_beyond()
            late = self._exchange(processed, time.monotonic() >= end)
            if late or self.closed or (self._box is not None and self.nodes >= last):
                break

    def state(self) -> dict[str, Array]:
        nodes = np.concatenate(self._team.allgather(self._pool.table()))
        return {
            "x": np.zeros(0) if self.x is None else self.x.copy(),
            "values": np.array([self.best, self._incumbent.limit, self.bound, self._settled]),
            "ray": self._incumbent.ray,
            "nodes": np.array([self.nodes]),
            "root": self._root.table.copy(),
            "box": np.zeros(0) if self._box is None else self._box.ravel().copy(),
            "open": nodes[np.lexsort(nodes.T[::-1])],
            "tolerance": np.array([self._tol, self._floor]),
        }

    def restore(self, state: dict[str, Array]) -> None:
        best, limit, self.bound, self._settled = map(float, state["values"])
        x, self.nodes = np.array(state["x"]) if len(state["x"]) else None, int(state["nodes"][0])
        self._stagnation = Stagnation(self.nodes)
        self._incumbent.adopt(x, best, limit, np.array(state["ray"]))
        self._root.table = np.array(state["root"])
        self._box = np.array(state["box"]).reshape(2, 2, -1) if len(state["box"]) else None
        self._brancher = None
        self._pool.clear()
        self._open = len(state["open"])
        stricter = (np.array([self._tol, self._floor]) < state["tolerance"]).any()
        if stricter and self._settled < best - self._incumbent.tolerance(best):
            # Nodes that the looser tolerance gave up are gone, so the tree has to grow again.
            self._box, self._open, self._settled = None, 0, np.inf
        else:
            self._pool.deal(np.asarray(state["open"]), self._team.rank, self._team.size)
        self._conclude()

    def _bound_root(self, end: float) -> None:
        pending = self._root.pending()
        if not pending and self._incumbent.x is None:
            self._root.find_point()
            self._sought_point = True
        for i in pending:
            if i % self._team.size == self._team.rank:
                self._root.solve(i)
                if time.monotonic() >= end:
                    break

    def _branch(self, end: float, allowed: int) -> int:
        """One round of this rank's nodes. Returns how many it processed."""
        rank, size = self._team.rank, self._team.size
        quota = (allowed + size - 1 - rank) // size
        stop = end
        if size > 1:
            # While nodes are scarce, rounds are short, so that idle ranks soon get some.
            quota = min(quota, 1 + 2 * self._open // size)
            stop = min(end, time.monotonic() + _ROUND)
        brancher, pool = self._get_brancher(), self._pool
        brancher.relaxation.program.deadline = end + _GRACE
        processed = 0
        while pool and processed < quota and pool.least() < brancher.enough():
            bound, box = pool.pop()
            try:
                outcome = brancher.process(box, bound)
            except OutOfTime:
                pool.push(bound, box)
                break
            processed += 1
            for child in outcome.children:
                pool.push(outcome.bound, child)
            if not outcome.children:
                self._settled = min(self._settled, outcome.bound)
            self._polish_if_due(self.nodes + processed)
            if time.monotonic() >= stop:
                break
        if pool.least() >= brancher.enough():
            self._settled = min(self._settled, pool.least())
            pool.clear()
        return processed

    def _get_brancher(self) -> Brancher:
        if self._brancher is None:
            assert self._box is not None
            relaxation = Relaxation(self._form, self._root.chart(), self._box)
            faces = Faces(self._form, self._start_subsearch)
            self._brancher = Brancher(self._form, faces, relaxation, self._incumbent)
        return self._brancher

    def _start_subsearch(self, components: list[int], gap: float) -> "LinearSearch":
        """A search on this rank for the sum of some components, to an absolute gap."""
        floor = 1e100  # above any value, so that the tolerance does not depend on the value
        search = LinearSearch(self._problem.part(components), Team(), gap / floor, floor, None)
        if self._incumbent.x is not None:
            search.offer(self._incumbent.x)
        return search

    def _polish_if_due(self, nodes: int) -> None:
        """Polish a clearly better incumbent, at intervals that double: a call costs many nodes."""
        incumbent = self._incumbent
        if self._polish is None or incumbent.x is None or nodes < self._polish_due:
            return
        is_new = incumbent.value + incumbent.tolerance(incumbent.value) < self._polished
        if is_new and incumbent.limit == np.inf and self._pool:
            better = self._polish(incumbent.x.copy())
            if better is not None:
                incumbent.offer(better)
            self._polished, self._polish_due = incumbent.value, 2 * nodes + 8

    def _exchange(self, processed: int, late: bool) -> bool:
        """Share incumbents, root bounds and the best nodes. Returns whether any rank is late."""
        team, incumbent, pool = self._team, self._incumbent, self._pool
        least, count = pool.least(), len(pool)
        reports: list[_Report] = team.allgather(
            _Report(
                x=incumbent.x if incumbent.value < self.best else None,
                value=incumbent.value,
                limit=incumbent.limit,
                ray=incumbent.ray,
                root=self._root.table.copy() if self._box is None else None,
                shared=pool.take(_SHARED if team.size > 1 else 0),
                least=least,
                open=count,
                settled=self._settled,
                processed=processed,
                late=late,
                sought_point=self._sought_point,
            )
        )
        winner = min(reports, key=lambda report: report.value)
        if winner.x is not None:  # ranks that tie with different points all take the first
            incumbent.x, incumbent.value = winner.x, winner.value
        furthest = min(reports, key=lambda report: report.limit)
        incumbent.limit = np.inf  # so that ranks that tie take the same ray
        incumbent.adopt(None, np.inf, furthest.limit, furthest.ray)
        pool.deal(np.concatenate([report.shared for report in reports]), team.rank, team.size)
        self.nodes += sum(report.processed for report in reports)
        self._open = sum(report.open for report in reports)
        self._settled = min(report.settled for report in reports)
        self._sought_point = any(report.sought_point for report in reports)
        if self._box is not None:
            self.bound = max(self.bound, min(self._settled, *(report.least for report in reports)))
        else:
            for report in reports:
                assert report.root is not None
                self._root.merge(report.root)
            if not self._root.pending():
                self._plant()
        self._conclude()
        return any(report.late for report in reports)

    def _plant(self) -> None:
        self._root.check()
        self.bound = max(self.bound, self._root.bound())
        if self._incumbent.x is None:
            return
        self._box = self._root.box(self._incumbent.value)
        if self._form.m == 1:  # its LP was exact
            self._settled = self.bound
            return
        self._open = 1
        if self._team.rank == 0:
            self._pool.push(self.bound, self._box.copy())

    def _conclude(self) -> None:
        self.x, self.best = self._incumbent.x, self._incumbent.value
        self.bound = min(self.bound, self.best)
        self.ray = self._incumbent.ray if self._incumbent.limit < np.inf else None
        allowed = self._tol * max(abs(self.best), self._floor)
        self.closed = self.x is not None and bool(self.best - self.bound <= allowed)
        stuck = self._open == 0 if self._box is not None else self._sought_point and self.x is None
        stuck = stuck or self._stagnation.measure(self.nodes, self.bound, self.best) > 1
        self.exhausted = stuck and not self.closed
