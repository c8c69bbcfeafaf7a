"""What the two searches have in common: the gap, and what the ranks share between rounds."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from distsum.core.types import Array
from distsum.methods.branch.incumbent import Incumbent
from distsum.methods.branch.pool import Pool
from distsum.methods.state import State
from distsum.parallel.team import Team

Polish = Callable[[Array], Array | None]  # a local solver, on one rank; its answers are checked
Kept = TypeVar("Kept", bound=Incumbent)

GRACE = 0.4  # seconds by which a node may overrun before it is interrupted
MANY_BOUNDS = 100  # as rows, more slow each LP by more than a projective chart gains
_RISE = 1e-3  # of the gap: a smaller rise of the bound is no progress
_PATIENCE, _GROWTH = 200, 4  # nodes, and times the nodes at the last rise, that make a halt


class NoBound(Exception):
    """A search has no finite bound to begin from. All ranks find that together."""


class Report(NamedTuple):
    """What one rank tells the others after a round."""

    x: Array | None  # only if it is new
    value: float
    dealt: Array  # its lowest nodes
    least: float  # the bound of its lowest node
    open: int
    given_up: float
    processed: int
    late: bool
    more: Any  # for one kind of search


class Search(ABC, Generic[Kept]):
    """The search for the least value of a sum, and for a proof.

    Every rank holds the whole problem and makes the same calls. After each, all agree on the
    public attributes.
    """

    def __init__(
        self,
        incumbent: Kept,
        pool: Pool,
        team: Team,
        tol: float,
        floor: float,
        polish: Polish | None,
    ) -> None:
        self.x: Array | None = None  # the best feasible point
        self.ray: Array | None = None  # x is on its way along this, to a limit that is not attained
        self.best = math.inf  # the value of x
        self.bound = -math.inf  # no feasible point is lower; it never falls
        self.nodes = 0  # how many have been processed
        self.closed = False  # best − bound ≤ tol · max(|best|, floor)
        self.exhausted = False  # the gap is open, but this search can do no more
        self._incumbent, self._pool, self._team = incumbent, pool, team
        self._tol, self._floor, self._polish = tol, floor, polish
        self._open = 0  # nodes, on all ranks
        self._given_up = math.inf  # the least bound of a node that was dropped
        self._polished, self._polish_due = math.inf, 0  # the value then, and the next time
        self._risen_to, self._risen_at = -math.inf, 0  # the bound's last real rise

    @property
    @abstractmethod
    def rooted(self) -> bool:
        """Whether the work that comes before the first node is done."""

    @abstractmethod
    def advance(self, seconds: float, max_nodes: int) -> None:
        """Work for about `seconds`, on at most `max_nodes` more nodes in all. Collective."""

    @abstractmethod
    def state(self) -> State:
        """All that `restore` needs, the same on every rank. Collective."""

    @abstractmethod
    def restore(self, state: State) -> None:
        """Continue from a state of the same problem, on any number of ranks."""

    @abstractmethod
    def _is_stuck(self) -> bool: ...

    def offer(self, x: Array) -> None:
        """Propose a point, the same on all ranks."""
        self._incumbent.offer(x)
        self._conclude()

    def take_over(self, bound: float, nodes: int) -> None:
        """Begin with what has been proved and counted before."""
        self.bound, self.nodes = bound, nodes
        self._risen_to, self._risen_at = -math.inf, nodes

    def _conclude(self) -> None:
        self.x, self.best = self._incumbent.x, self._incumbent.value
        self.bound = min(self.bound, self.best)
        allowed = self._tol * max(abs(self.best), self._floor)
        self.closed = self.x is not None and bool(self.best - self.bound <= allowed)
        self.exhausted = self._is_stuck() and not self.closed

    def _halt(self, bound: float, best: float) -> float:
        """For how long the bound has stood still: above 1, for long."""
        gap = best - bound if best < math.inf else abs(bound)
        if bound > self._risen_to + _RISE * gap:
            self._risen_to, self._risen_at = bound, self.nodes
        return self.nodes / (_PATIENCE + _GROWTH * self._risen_at)

    def _quota(self, nodes: int) -> int:
        """This rank's part of so many."""
        return (nodes + self._team.size - 1 - self._team.rank) // self._team.size

    def _polish_if_due(self, nodes: int, gain: float, next_due: int) -> None:
        """A polish costs many nodes, so the incumbent must have gained this many tolerances."""
        incumbent = self._incumbent
        if self._polish is None or incumbent.x is None or nodes < self._polish_due:
            return
        if incumbent.value + gain * incumbent.tolerance(incumbent.value) < self._polished:
            if (better := self._polish(incumbent.x.copy())) is not None:
                incumbent.offer(better)
            self._polished, self._polish_due = incumbent.value, next_due

    def _share(
        self, dealt: int, least: float, count: int, processed: int, late: bool, more: Any = None
    ) -> list[Report]:
        """All take the best point, and a share of each rank's `dealt` lowest nodes.

        This rank has `count` open nodes, whose lowest bound is `least`.
        """
        team, incumbent, pool = self._team, self._incumbent, self._pool
        x = incumbent.x if incumbent.value < self.best else None
        lowest = pool.take(dealt if team.size > 1 else 0)
        reports = team.allgather(
            Report(x, incumbent.value, lowest, least, count, self._given_up, processed, late, more)
        )
        winner = min(reports, key=lambda report: report.value)
        if winner.x is not None:  # ranks that tie with different points all take the first
            incumbent.x, incumbent.value = winner.x, winner.value
        pool.deal(np.concatenate([report.dealt for report in reports]), team.rank, team.size)
        self.nodes += sum(report.processed for report in reports)
        self._open = sum(report.open for report in reports)
        self._given_up = min(report.given_up for report in reports)
        return reports

    def _common_state(self, own_nodes: Array) -> State:
        """The point, and the open nodes in an order that does not depend on the ranks."""
        nodes = np.concatenate(self._team.allgather(own_nodes))
        x = np.zeros(0) if self.x is None else self.x.copy()
        return {"x": x, "open": nodes[np.lexsort(nodes.T[::-1])]}

    def _reopen(self, nodes: Array, given_up: float) -> None:
        """Make this table of nodes, which all ranks see, the open ones."""
        self._pool.clear()
        self._pool.deal(nodes, self._team.rank, self._team.size)
        self._open, self._given_up = len(nodes), given_up
