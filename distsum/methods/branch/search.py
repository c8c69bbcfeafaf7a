"""What the two searches have in common."""

import math
from collections.abc import Callable
from typing import Protocol

from distsum._types import Array
from distsum.methods.base import State

Polish = Callable[[Array], Array | None]  # a local solver, on one rank; its answers are checked

RESOLUTION = 1e-10  # relative differences below this are lost in the LPs
_RISE = 1e-3  # of the gap: a smaller rise of the bound is no progress
_PATIENCE = 200  # nodes


class Search(Protocol):
    """The search for the least value of a sum, and for a proof.

    Every rank holds the whole problem and makes the same calls. After each, all agree on these.
    """

    x: Array | None  # the best feasible point
    best: float  # its value; inf while there is none
    bound: float  # no feasible point is lower; −inf until known, and it never falls
    nodes: int  # how many have been processed
    closed: bool  # best − bound ≤ tol · max(|best|, floor)
    exhausted: bool  # the gap is open, but this search can do no more

    @property
    def rooted(self) -> bool:
        """Whether the work that comes before the first node is done."""

    @property
    def ray(self) -> Array | None:
        """x is on its way along this, to a limit that no known point attains."""

    def offer(self, x: Array) -> None:
        """Propose a point, the same on all ranks."""

    def take_over(self, bound: float, nodes: int) -> None:
        """Begin with what another search has proved and counted."""

    def advance(self, seconds: float, max_nodes: int) -> None:
        """Work for about `seconds`, on at most `max_nodes` more nodes in all. Collective."""

    def state(self) -> State:
        """All that `restore` needs, the same on every rank. Collective."""

    def restore(self, state: State) -> None:
        """Continue from a state of the same problem, on any number of ranks."""


class Stagnation:
    """For how long a bound has stood still."""

    def __init__(self, nodes: int) -> None:
        self._risen_to, self._risen_at = -math.inf, nodes

    def measure(self, nodes: int, bound: float, best: float) -> float:
        """Above 1 once the nodes have grown fourfold, and by a few hundred, without a rise."""
        gap = best - bound if best < math.inf else abs(bound)
        if bound > self._risen_to + _RISE * gap:
            self._risen_to, self._risen_at = bound, nodes
        return nodes / (_PATIENCE + 4 * self._risen_at)
