"""The `global` method: branch and bound, fed with points by a local solver."""

import logging
import math
from dataclasses import replace

import numpy as np

from distsum.certificates.certificate import Certificate
from distsum.core.types import Array
from distsum.methods.base import Outcome, Plan
from distsum.methods.branch.local import Found, LocalSolver
from distsum.methods.branch.relay import Relay
from distsum.methods.branch.search import Search
from distsum.methods.branch.spatial.strategy import is_bounded
from distsum.methods.recorder import Recorder
from distsum.methods.state import State, nested, unnested
from distsum.prepare.derived import on_one_rank
from distsum.prepare.presolved import PresolvedProblem
from distsum.process.control import Stopped, now

log = logging.getLogger("distsum")
_NO_LIMIT = 2**62  # on nodes
_RECORD_SHARE = 4  # by default, the nodes grow by one part in this many between two rows
_SHORTEST_ROUND = 0.01  # seconds, so that a round that begins late still makes progress
_ROUNDING = (
    "Rounding keeps the gap from closing any further; x and the bound are valid. Use a larger "
    "--tol."
)
_SINGULAR = (
    "The bound has stopped rising, as it can where a ratio is 0/0 or a variable has no limit; x "
    "and the bound are valid. Keep denominators from zero, bound the variables, or raise --tol."
)
_NO_BOUND = (
    "No finite bound could be proved: some component improves without limit, along a ray or "
    "towards a zero of its denominator. Bound the variables, or keep denominators from zero."
)
_NO_POINT = "The search found no point of the constraint set at which every component has a value."


class BranchAndBound:
    """Iterations are nodes. Every rank holds the whole problem."""

    def __init__(self, presolved: PresolvedProblem, plan: Plan) -> None:
        self._instance, self._plan, options = presolved, plan, plan.options
        self.limit = _NO_LIMIT if options.max_iter is None else options.max_iter
        self._whole = whole = _on_this_rank(presolved)
        with presolved.team.together():
            self._local = LocalSolver(whole, options.tol)
        self._relay = Relay(whole, presolved.team, options.tol, self._local.unit, self._polish)
        self._values = np.full(options.starts or 1, math.nan)
        self._recorder, self._recorded = Recorder(presolved, plan, "global"), -1
        self._begun = False
        self._endless: Found | None = None  # where the objective was seen to fall without limit
        self._lowest = math.inf  # that a descent on this rank has reached
        self._ray: Array | None = None
        log.info("global: %d component%s", presolved.m, "s" * (presolved.m > 1))

    @property
    def _search(self) -> Search:
        return self._relay.search

    @property
    def _has_ended(self) -> bool:
        return self._search.closed or self._relay.exhausted or self._endless is not None

    @property
    def done(self) -> bool:
        at_limit = self._search.nodes >= self.limit and self._search.rooted
        return self._begun and (self._has_ended or at_limit)

    def advance(self, until: float) -> Array:
        search, every = self._search, self._plan.options.record_every
        if np.isnan(self._values).any():
            self._descend_from_next_starts()
            return self._recorder.table()
        # Early rows come node by node, then ever more sparsely. Ranks that each get a number of
        # nodes wait for the slowest, so they go by the clock alone.
        stride = 1 + search.nodes // _RECORD_SHARE if self._instance.team.size == 1 else _NO_LIMIT
        stride = every - search.nodes % every if every else stride
        stride = min(stride * search.rooted, self.limit - search.nodes)
        self._relay.advance(max(until - now(), _SHORTEST_ROUND), max(stride, 0))
        search = self._search  # which may be the next by now
        self._share_endless()
        if search.closed or self._relay.exhausted:
            self._finish()
        self._begun = True
        due = not every or search.nodes % every == 0
        if not due or search.nodes <= self._recorded or search.bound == -math.inf or self.done:
            return self._recorder.table()
        self._recorded = search.nodes
        return self._rows()

    def outcome(self) -> Outcome:
        search, endless = self._search, self._endless
        x = self._whole.centre if search.x is None else search.x
        ray = self._ray if search.ray is None else search.ray
        bound = search.bound if search.bound < math.inf else -math.inf
        outcome = Outcome(
            x=x,
            fun=math.nan if search.x is None else search.best,
            x_last=x,
            iterations=search.nodes,
            certificate=Certificate(bound=bound, ray=ray),
            at_limit=not self._has_ended,
            remark=self._remark(),
            unit=self._local.unit,
            start_values=self._values.copy(),
            last_row=self._rows(),
        )
        if endless is None:
            return outcome
        return replace(outcome, x=endless.x, fun=endless.value, certificate=endless.path)

    def state(self) -> State:
        own = {"values": self._values, "recorded": np.array(self._recorded)}
        return own | nested("search", self._relay.state())

    def restore(self, state: State) -> None:
        self._values, self._recorded = state["values"], int(state["recorded"])
        self._relay.restore(unnested("search", state))

    def _descend_from_next_starts(self) -> None:
        """Each rank takes one of the starts that are left."""
        team, whole = self._instance.team, self._whole
        left = np.flatnonzero(np.isnan(self._values))[: team.size]
        own = None
        with team.together():
            if team.rank < len(left):
                start = whole.start(int(left[team.rank]), self._plan.options.seed)
                own = self._descend(start)
        for k, found in zip(left, team.allgather(own), strict=False):
            assert found is not None
            self._values[k] = found.value
            self._search.offer(found.x)
        self._share_endless()
        self._begun |= self._endless is not None

    def _descend(self, x: Array) -> Found:
        found = self._local.descend(x)
        self._lowest = min(self._lowest, found.value)
        if found.unbounded:
            self._endless = found
        return found

    def _polish(self, x: Array) -> Array | None:
        try:
            return self._descend(x).x
        except Stopped:  # the search itself stops at its next exchange
            return None

    def _share_endless(self) -> None:
        self._endless = next(filter(None, self._instance.team.allgather(self._endless)), None)

    def _finish(self) -> None:
        """A last descent, from a point that is unpolished or may be on its way along a ray."""
        search, team, found = self._search, self._instance.team, None
        if search.x is None or search.ray is not None:
            return
        with team.together():
            if team.rank == 0 and (search.best < self._lowest or not is_bounded(self._whole)):
                found = self._descend(search.x)
        if (found := team.broadcast(found)) is None:
            return
        search.offer(found.x)
        self._ray = found.path.ray
        self._share_endless()

    def _remark(self) -> str:
        search = self._search
        if self._endless is not None:  # for the case that the audit cannot confirm it
            return _NO_BOUND
        if not self._relay.exhausted:
            return "The bound is valid, but the gap is open." * (not search.closed)
        if search.x is None:
            return _NO_POINT
        if search.bound == -math.inf:
            return _NO_BOUND
        return _ROUNDING if self._relay.at_resolution else _SINGULAR

    def _rows(self) -> Array:
        search = self._search
        x = self._whole.centre if search.x is None else search.x
        values = search.best, search.best, search.bound
        return self._recorder.table(self._recorder.row(search.nodes, *values, math.nan, 0, x))


def _on_this_rank(presolved: PresolvedProblem) -> PresolvedProblem:
    """Collective: the whole problem, in the same variables."""
    if presolved.team.size == 1:
        return presolved
    preparation = presolved.preparation
    x0, frame, original = preparation.original_x0, preparation.settings, preparation.original
    with presolved.team.together():
        return on_one_rank(presolved.problem, x0, frame, 0.0, presolved.control, original)
