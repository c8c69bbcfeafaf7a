"""Best-first branch and bound, in rounds between which the ranks share what they have."""

import contextlib
from typing import NamedTuple

import numpy as np

from distsum.core.types import Array
from distsum.methods.branch.linear.cone import Cone
from distsum.methods.branch.linear.faces import Faces
from distsum.methods.branch.linear.form import Form
from distsum.methods.branch.linear.incumbent import LinearIncumbent
from distsum.methods.branch.linear.node import Brancher
from distsum.methods.branch.linear.problem import LinearRatios
from distsum.methods.branch.linear.program import OutOfTime
from distsum.methods.branch.linear.relaxation import Relaxation
from distsum.methods.branch.linear.root import Root
from distsum.methods.branch.pool import Pool
from distsum.methods.branch.search import GRACE, Polish, Search
from distsum.methods.state import State, unless_empty
from distsum.parallel.team import Team
from distsum.process.control import now

_ROUND = 0.05  # seconds between exchanges
_SHARED = 128  # nodes that each rank puts up for dealing; more than it gets through in a round
_POLISH_GAIN = 1.0  # tolerances
_POLISH_PAUSE = 8  # between two polishes, the nodes double and grow by this many
_ABOVE_ALL = 1e100  # as a floor, it makes the tolerance an absolute one


class _More(NamedTuple):
    """The rest of a rank's `Report`."""

    limit: float
    ray: Array
    root: Array | None
    sought_point: bool


class LinearSearch(Search[LinearIncumbent]):
    """For a sum of linear ratios. `advance` raises NoBound if one of them has none."""

    def __init__(
        self, problem: LinearRatios, team: Team, tol: float, floor: float, polish: Polish | None
    ) -> None:
        self._problem, self._form = problem, Form(problem)
        self._cone = Cone(self._form)
        # Above 1, a better incumbent could reopen nodes that a worse one had settled.
        incumbent = LinearIncumbent(problem, self._form, self._cone, min(tol, 1.0), floor)
        super().__init__(incumbent, Pool((2, 2, self._form.m)), team, tol, floor, polish)
        self._root = Root(problem, self._form, self._cone, incumbent)
        self._box: Array | None = None  # the root's; None until the tree is planted
        self._brancher: Brancher | None = None
        self._sought_point = False

    @property
    def rooted(self) -> bool:
        return self.bound > -np.inf

    def advance(self, seconds: float, max_nodes: int) -> None:
        end = now() + seconds
        last = self.nodes + max_nodes
        if not self._root.pending():
            self._root.check()
        while not self.exhausted:
            processed = 0
            self._cone.program.deadline = end + GRACE
            with contextlib.suppress(OutOfTime):
                if self._box is None:
                    self._bound_root(end)
                elif not self.closed:
                    processed = self._branch(end, last - self.nodes)
                self._incumbent.look_beyond()
            late = self._exchange(processed, now() >= end)
            if late or self.closed or (self._box is not None and self.nodes >= last):
                break

    def state(self) -> State:
        return self._common_state(self._pool.table()) | {
            "values": np.array([self.best, self._incumbent.limit, self.bound, self._given_up]),
            "ray": self._incumbent.ray,
            "nodes": np.array([self.nodes]),
            "root": self._root.table.copy(),
            "box": np.zeros(0) if self._box is None else self._box.ravel().copy(),
            "tolerance": np.array([self._tol, self._floor]),
        }

    def restore(self, state: State) -> None:
        best, limit, bound, given_up = map(float, state["values"])
        self.take_over(bound, int(state["nodes"][0]))
        self._incumbent.adopt(unless_empty(state["x"]), best, limit, state["ray"])
        self._root.table, self._brancher = state["root"].copy(), None
        self._box = state["box"].reshape(2, 2, -1).copy() if len(state["box"]) else None
        stricter = (np.array([self._tol, self._floor]) < state["tolerance"]).any()
        if stricter and given_up < best - self._incumbent.tolerance(best):
            # Nodes that the looser tolerance gave up are gone, so the tree has to grow again.
            self._box = None
            self._reopen(state["open"][:0], np.inf)
        else:
            self._reopen(state["open"], given_up)
        self._conclude()

    def _bound_root(self, end: float) -> None:
        pending = self._root.pending()
        if not pending and self._incumbent.x is None:
            self._root.find_point()
            self._sought_point = True
        for i in pending:
            if i % self._team.size == self._team.rank:
                self._root.solve(i)
                if now() >= end:
                    break

    def _branch(self, end: float, allowed: int) -> int:
        """One round of this rank's nodes. Returns how many it processed."""
        quota, stop, size = self._quota(allowed), end, self._team.size
        if size > 1:
            # While nodes are scarce, rounds are short, so that idle ranks soon get some.
            quota = min(quota, 1 + 2 * self._open // size)
            stop = min(end, now() + _ROUND)
        brancher, pool, incumbent = self._get_brancher(), self._pool, self._incumbent
        brancher.relaxation.program.deadline = end + GRACE
        processed = 0
        while pool and processed < quota and pool.least() < incumbent.cutoff():
            bound, box = pool.pop()
            try:
                result = brancher.process(box, bound)
            except OutOfTime:
                pool.push(bound, box)
                break
            processed += 1
            for child in result.children:
                pool.push(result.bound, child)
            if not result.children:
                self._given_up = min(self._given_up, result.bound)
            if pool and incumbent.limit == np.inf:
                nodes = self.nodes + processed
                self._polish_if_due(nodes, _POLISH_GAIN, 2 * nodes + _POLISH_PAUSE)
            if now() >= stop:
                break
        if pool.least() >= incumbent.cutoff():
            self._given_up = min(self._given_up, pool.least())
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
        problem = self._problem.part(components)
        search = LinearSearch(problem, Team(), gap / _ABOVE_ALL, _ABOVE_ALL, None)
        if self._incumbent.x is not None:
            search.offer(self._incumbent.x)
        return search

    def _exchange(self, processed: int, late: bool) -> bool:
        """Share the rays and the root's bounds too. Returns whether any rank is late."""
        incumbent, pool = self._incumbent, self._pool
        root = self._root.table.copy() if self._box is None else None
        own = _More(incumbent.limit, incumbent.ray, root, self._sought_point)
        reports = self._share(_SHARED, pool.least(), len(pool), processed, late, own)
        furthest = min((report.more for report in reports), key=lambda more: more.limit)
        incumbent.limit = np.inf  # so that ranks that tie take the same ray
        incumbent.adopt(None, np.inf, furthest.limit, furthest.ray)
        self._sought_point = any(report.more.sought_point for report in reports)
        if self._box is not None:
            self.bound = max(self.bound, min(self._given_up, *(report.least for report in reports)))
        else:
            for report in reports:
                self._root.merge(report.more.root)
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
            self._given_up = self.bound
            return
        self._open = 1
        if self._team.rank == 0:
            self._pool.push(self.bound, self._box.copy())

    def _conclude(self) -> None:
        self.ray = self._incumbent.ray if self._incumbent.limit < np.inf else None
        super()._conclude()

    def _is_stuck(self) -> bool:
        stuck = self._open == 0 if self._box is not None else self._sought_point and self.x is None
        return stuck or self._halt(self.bound, self.best) > 1
