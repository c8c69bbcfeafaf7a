"""The partition of the components among the ranks, and reproducible sums over them.

Floating-point addition is not associative, so an ordinary reduction depends on the number of ranks.
Here the components are cut into *leaves* by a rule that ignores that number, and a rank's *block*
is a range of whole leaves. A sum is taken within each leaf and then up a fixed binary tree over the
leaves, so it has the same bits on any number of ranks.
"""

import math
from collections.abc import Iterable

import numpy as np

from distsum.core.types import Array
from distsum.parallel.team import Team

MOST_LEAVES = 1024
TREE_DEPTH = 2 * MOST_LEAVES.bit_length()  # the most subtrees that a range of leaves needs

Subtree = tuple[int, int]  # (height, number among the subtrees of that height)


class Layout:
    """The partition of m components. This rank owns those from `first` up to `end`.

    `edges` holds the first component of each leaf, and `block_edges` that of each rank's block.
    Both end with m. Ranks beyond the number of leaves own nothing.

    The leaves have equal lengths, unless `shares` gives the edges of K ranges of equal work. Each
    range then gets a K-th of the leaves, and so is one block on K ranks.
    """

    def __init__(self, team: Team, m: int, leaves: int, shares: Array | None = None) -> None:
        self.team, self.m = team, m
        self.leaves = max(1, min(m, leaves, MOST_LEAVES))
        self.edges = np.arange(self.leaves + 1, dtype=np.int64) * m // self.leaves
        if shares is not None and len(shares) - 1 <= self.leaves:
            self.edges = self._edges_within(shares)
        self._first_leaf = self._first_leaves(team.size)
        self.block_edges = self.edges[self._first_leaf]
        self.first_leaf, self.end_leaf = self._first_leaf[team.rank : team.rank + 2].tolist()
        self.first, self.end = self.block_edges[team.rank : team.rank + 2].tolist()
        self._subtrees: dict[tuple[int, int], list[Subtree]] = {}

    def _edges_within(self, shares: Array) -> Array:
        """Return leaves that divide each share evenly. A share with too few components grows."""
        numbers = np.arange(self.leaves + 1)
        edges = np.interp(numbers, self._first_leaves(len(shares) - 1), shares).astype(np.int64)
        # No leaf may be empty, so the excess of an edge over its number must never fall.
        excess = np.maximum.accumulate(edges - numbers)
        return numbers + np.minimum(excess, self.m - self.leaves)

    def _first_leaves(self, ranks: int) -> Array:
        # Rounding up gives rank 0 a block, however few components there are.
        return (np.arange(ranks + 1) * self.leaves + ranks - 1) // ranks

    def block_edges_for(self, ranks: int) -> Array:
        """Return the first component of each block on this many ranks, followed by m."""
        return self.edges[self._first_leaves(ranks)]

    def owner(self, component: int) -> int:
        return int(self.block_edges.searchsorted(component, side="right")) - 1

    def total(self, values: Array) -> float:
        """Return the sum over all components, given this block's values. Collective."""
        cuts = self.edges[self.first_leaf : self.end_leaf] - self.first
        with np.errstate(invalid="ignore", over="ignore"):
            sums = np.concatenate(self.team.allgather(np.add.reduceat(values, cuts)))
            return math.fsum(sums) if np.isfinite(sums.sum()) else float(sums.sum())

    def add_up(self, leaves: Iterable[Array], width: int) -> Array:
        """Return the sum of one vector for each leaf. Collective.

        `leaves` gives the vectors of this block's leaves, which are overwritten.
        """
        held: list[Subtree] = []
        sums: list[Array] = []
        for leaf, vector in enumerate(leaves, self.first_leaf):
            sums.append(vector)
            _push(held, (0, leaf), sums)
            del sums[len(held) :]
        if self.team.size == 1 and len(sums) == 1:
            return sums[0]
        stack = np.empty((min(TREE_DEPTH, self.leaves + 1), width))  # touched only where it is used
        for k, vector in enumerate(sums):
            stack[k] = vector
        return self.join(stack, np.empty(0))

    def join(self, stack: Array, notes: Array) -> Array:
        """Finish a vector sum by a binomial-tree reduction and a broadcast. Collective.

        The first rows of `stack` are the sums of the largest subtrees in this block, from left to
        right. Its first columns are reserved for `notes`: small integers, such as stop flags, which
        are summed over the ranks in the same messages and returned at the front of the result.
        """
        comm, rank, size = self.team.comm, self.team.rank, self.team.size
        held, reach, noted = list(self._of_ranks(rank, rank + 1)), 1, len(notes)
        while comm is not None and reach < size:
            if rank & reach:
                stack[0, :noted] = notes
                comm.Send(stack[: max(1, len(held))], rank - reach)
                break
            if rank + reach < size:
                arriving = self._of_ranks(rank + reach, min(rank + 2 * reach, size))
                sums = np.empty((max(1, len(arriving)), stack.shape[1]))
                comm.Recv(sums, rank + reach)
                notes = notes + sums[0, :noted]
                for subtree, row in zip(arriving, sums, strict=False):
                    stack[len(held)] = row
                    _push(held, subtree, stack)
            reach *= 2
        total = stack[0].copy()
        if rank == 0:
            for row in stack[1 : len(held)]:
                total += row
            total[:noted] = notes
        if comm is not None:
            comm.Bcast(total)
        return total

    def _of_ranks(self, first: int, end: int) -> list[Subtree]:
        """Return the largest whole subtrees that cover these ranks' blocks, from left to right."""
        if (first, end) not in self._subtrees:
            found = self._subtrees[first, end] = []
            leaf, stop = int(self._first_leaf[first]), int(self._first_leaf[end])
            while leaf < stop:
                height = (stop - leaf).bit_length() - 1
                if leaf:
                    height = min(height, (leaf & -leaf).bit_length() - 1)
                found.append((height, leaf >> height))
                leaf += 1 << height
        return self._subtrees[first, end]


def _push(held: list[Subtree], subtree: Subtree, stack: Array | list[Array]) -> None:
    """Append a subtree whose sum is the next row of `stack`, and merge siblings into parents."""
    height, number = subtree
    while held and number & 1 and held[-1] == (height, number - 1):
        stack[len(held) - 1] += stack[len(held)]
        held.pop()
        height, number = height + 1, number >> 1
    held.append((height, number))
