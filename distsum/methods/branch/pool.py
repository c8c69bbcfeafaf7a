"""The open nodes of one rank, lowest bound first."""

import heapq
import itertools
import math

import numpy as np

from distsum.core.types import Array

_MOST_BYTES, _BYTES_A_NODE = 2e8, 300  # that make a pool crowded; Python's own for each node


class Pool:
    """As a table, a node is one row: its bound, and then its box."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self._shape, self._size = shape, math.prod(shape)
        self._heap: list[tuple[float, int, Array]] = []
        # Of equal bounds the newest goes first: its LP is the nearest to the one just solved.
        self._order = itertools.count(0, -1)

    def __len__(self) -> int:
        return len(self._heap)

    def least(self) -> float:
        return self._heap[0][0] if self._heap else np.inf

    def push(self, bound: float, box: Array) -> None:
        heapq.heappush(self._heap, (bound, next(self._order), box))

    def pop(self) -> tuple[float, Array]:
        """The lowest node. But a crowded pool gives a recent one, whose subtree is soon done."""
        crowded = len(self) * (8 * self._size + _BYTES_A_NODE) > _MOST_BYTES
        bound, _, box = self._heap.pop() if crowded else heapq.heappop(self._heap)
        return bound, box

    def clear(self) -> None:
        self._heap.clear()

    def table(self) -> Array:
        return self._table([(bound, box) for bound, _, box in self._heap])

    def take(self, count: int) -> Array:
        """Remove the lowest nodes, and return them as a table."""
        return self._table([heapq.heappop(self._heap)[::2] for _ in range(min(count, len(self)))])

    def deal(self, table: Array, rank: int, size: int) -> None:
        """Add this rank's share of nodes that all ranks see. Each gets equally good ones."""
        for row in table[np.argsort(table[:, 0], kind="stable")][rank::size][::-1]:
            self.push(float(row[0]), row[1:].reshape(self._shape).copy())

    def _table(self, nodes: list[tuple[float, Array]]) -> Array:
        boxes = np.array([box for _, box in nodes]).reshape(len(nodes), self._size)
        return np.column_stack([[bound for bound, _ in nodes], boxes])
