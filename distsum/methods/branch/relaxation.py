"""The interface between the search tree and a relaxation.

The tree owns the open nodes, the bounds and the exchanges between ranks. A relaxation owns the
meaning of a node's box, and the work on it: bounding, bound tightening and branching. It offers the
points that it comes across to the tree's incumbent, whose cutoff it prunes by.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

from distsum.core.types import Array
from distsum.methods.branch.incumbent import Incumbent
from distsum.methods.state import State
from distsum.parallel.team import Team

GRACE_SECONDS = 0.4  # by which a node may overrun its time before it is interrupted
# Homogenising turns each nonzero bound on x into a row. More rows of this kind than this slow each
# LP by more than homogenising gains, unless the problem has as many rows of its own.
MAX_BOUND_ROWS = 100


class NoRootBound(Exception):
    """The relaxation has no finite bound to begin from. The message says why."""


class Node(NamedTuple):
    bound: float  # a lower bound on the objective in the box
    box: Array  # of the relaxation's `box_shape`


class Root(NamedTuple):
    """If `bound` is −∞, the tree processes the root before any limit on nodes applies."""

    bound: float
    box: Array | None  # None if branching cannot improve the bound


class Progress(NamedTuple):
    """The result of a call of `Relaxation.process`."""

    nodes: int  # how many were completed
    discarded_bound: float  # a lower bound on all that was pruned, tightened away or abandoned


class Relaxation(ABC):
    """A way to bound and to split boxes. Only `prepare_root` is collective.

    A relaxation holds the node that it is given, and then that node's open descendants, until the
    tree takes them back. That lets it dive, with each child starting from its parent's LP.
    """

    box_shape: tuple[int, ...]
    # The factor by which the tree extends its stall limit, as long as no node has been abandoned.
    patience = 1.0

    def prepare_root(self, until: float) -> None:  # noqa: B027
        """Collective: do the work that precedes the root, until about this time by the clock."""

    @abstractmethod
    def root(self) -> Root | None:
        """Return the root, or None if it needs more preparation. Raise NoRootBound if it has none.

        The answer is the same on all ranks.
        """

    @abstractmethod
    def load(self, node: Node) -> None:
        """Take this node to process. No other is held at the time."""

    @abstractmethod
    def process(self, max_nodes: int, until: float) -> Progress:
        """Process at most so many of the held nodes, until about this time by the clock."""

    @property
    def is_diving(self) -> bool:
        """Whether to continue with the held nodes, in place of the best node of the queue."""
        return False

    @property
    @abstractmethod
    def held_count(self) -> int:
        """The number of open nodes that are held."""

    @abstractmethod
    def held_nodes(self) -> list[Node]:
        """Return the open nodes that are held."""

    @abstractmethod
    def drop_held_nodes(self) -> None:
        """Forget the held nodes, which the tree has taken back."""

    def examine_incumbent(self) -> None:  # noqa: B027
        """Derive what can be had from a new incumbent. This is called at the end of each round."""

    @abstractmethod
    def state(self) -> State:
        """Return what gives the boxes their meaning. It is the same on all ranks."""

    @abstractmethod
    def restore(self, state: State) -> bool:
        """Take up a saved state, and return whether the boxes saved with it are still valid."""


class RelaxationChoice(NamedTuple):
    """A relaxation that is built only if its turn comes."""

    name: str
    build: Callable[[Incumbent, Team], Relaxation]
