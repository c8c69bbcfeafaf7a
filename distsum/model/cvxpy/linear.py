"""Every expression as a linear function of *slots*: the entries of variables and of curved nodes.

Entries are in CVXPY's order, by columns.
"""

import bisect
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse

from distsum.core.types import Array

_LONGEST_TEXT = 140
_FUNCTIONS = {"Power": "power(", "Pnorm": "norm(", "GeoMean": "geo_mean(", "QuadForm": "quad_form("}
_CLASS_NAME = re.compile(rf"\b({'|'.join(_FUNCTIONS)})(?:Approx)?\(")
_PRINTED_ARRAY = re.compile(r"\[[-+\d\s.e\[\]]{24,}\]")


@dataclass(frozen=True, eq=False)
class Linear:
    """A·slots + b. `A` has no columns for the slots that were added after it."""

    A: scipy.sparse.csr_array
    b: Array
    __array_ufunc__ = None  # so that `weights * linear` reaches __rmul__

    @staticmethod
    def constant(values: Any) -> "Linear":
        b = np.asarray(values, float).ravel("F")
        return Linear(scipy.sparse.csr_array((len(b), 0)), b)

    @staticmethod
    def of_slots(slots: Array) -> "Linear":
        m = len(slots)
        stored = np.ones(m), slots, np.arange(m + 1)
        return Linear(scipy.sparse.csr_array(stored, (m, slots.max(initial=-1) + 1)), np.zeros(m))

    @staticmethod
    def stacked(parts: Sequence["Linear"]) -> "Linear":
        if len(parts) < 2:
            return parts[0] if parts else Linear.constant([])
        b = np.concatenate([part.b for part in parts])
        ends = np.concatenate([[0], *(part.counts for part in parts)]).cumsum()
        data, slots = (
            np.concatenate([getattr(p.A, k) for p in parts]) for k in ("data", "indices")
        )
        width = max(part.A.shape[1] for part in parts)
        return Linear(scipy.sparse.csr_array((data, slots, ends), (len(b), width)), b)

    @property
    def m(self) -> int:
        return len(self.b)

    @property
    def counts(self) -> Array:
        return np.diff(self.A.indptr)

    @property
    def owners(self) -> Array:
        """The row of each stored entry."""
        return np.repeat(np.arange(self.m), self.counts)

    def widened(self, width: int) -> scipy.sparse.csr_array:
        return scipy.sparse.csr_array((self.A.data, self.A.indices, self.A.indptr), (self.m, width))

    def rows_with(self, entries: Array) -> Array:
        """From a mask of the stored entries, a mask of the rows that have one."""
        return np.bincount(self.owners[entries], minlength=self.m) > 0

    def only(self, entries: Array) -> "Linear":
        """With just these stored entries, and the constants."""
        ends = np.append(0, entries.cumsum())[self.A.indptr]
        stored = self.A.data[entries], self.A.indices[entries], ends
        return Linear(scipy.sparse.csr_array(stored, self.A.shape), self.b)

    def __getitem__(self, rows: Any) -> "Linear":
        rows = np.arange(self.m)[rows].ravel()
        first = self.A.indptr[rows]
        counts = self.A.indptr[rows + 1] - first
        ends = np.append(0, counts.cumsum())
        at = np.arange(ends[-1]) + np.repeat(first - ends[:-1], counts)
        stored = self.A.data[at], self.A.indices[at], ends
        return Linear(scipy.sparse.csr_array(stored, (len(rows), self.A.shape[1])), self.b[rows])

    def spread(self, m: int) -> "Linear":
        return self if self.m == m else self[np.zeros(m, int)]

    def mapped(self, matrix: Any) -> "Linear":
        A = scipy.sparse.csr_array(matrix) @ self.A
        A.sort_indices()  # or SciPy would do it later, to arrays that other rows then share
        return Linear(A, matrix @ self.b)

    def gathered(self, targets: Array, m: int) -> "Linear":
        """Row i is added to row `targets[i]` of m."""
        places = targets, np.arange(self.m)
        return self.mapped(scipy.sparse.csr_array((np.ones(self.m), places), (m, self.m)))

    def __add__(self, other: Any) -> "Linear":
        if not isinstance(other, Linear):
            return Linear(self.A, self.b + other)
        if not self.A.nnz or not other.A.nnz:
            return Linear(self.A if self.A.nnz else other.A, self.b + other.b)
        width = max(self.A.shape[1], other.A.shape[1])
        return Linear(self.widened(width) + other.widened(width), self.b + other.b)

    def __mul__(self, weights: Any) -> "Linear":
        data = self.A.data * (np.repeat(weights, self.counts) if np.ndim(weights) else weights)
        A = scipy.sparse.csr_array((data, self.A.indices, self.A.indptr), self.A.shape)
        scaled = Linear(A, self.b * weights)
        return scaled if data.all() else scaled.only(data != 0)

    __rmul__ = __mul__

    def __neg__(self) -> "Linear":
        return self * -1.0

    def __sub__(self, other: Any) -> "Linear":
        return self + -other


@dataclass(eq=False, kw_only=True)
class Node:
    """A run of slots. This base class stands for variables."""

    size: int
    source: Any  # the CVXPY expression, for messages
    first: int = field(init=False)
    curvature: float = 0.0  # +1 if convex in its arguments, −1 if concave, NaN if neither
    nonnegative: bool = False
    native: bool = True  # terms can state it as it is, with no further variables

    @property
    def entries(self) -> Linear:
        return Linear.of_slots(self.first + np.arange(self.size))

    @property
    def is_variable(self) -> bool:
        return type(self) is Node


class Slots:
    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self.width = 0
        self._firsts: list[int] = []

    def add(self, node: Node) -> Linear:
        node.first, self.width = self.width, self.width + node.size
        self.nodes.append(node)
        self._firsts.append(node.first)
        return node.entries

    def node(self, slot: int) -> Any:
        return self.nodes[bisect.bisect_right(self._firsts, slot) - 1]

    def split(self, slots: Array) -> Iterator[tuple[Any, Array]]:
        """Each node that has some of these slots, and their places in the list."""
        order, done = np.argsort(slots, kind="stable"), 0
        ordered = slots[order]
        while done < len(order):
            node = self.node(ordered[done])
            end = int(ordered.searchsorted(node.first + node.size))
            yield node, order[done:end]
            done = end

    def fact(self, linear: Linear, name: str) -> Array:
        """For each stored entry, this attribute of its node."""
        facts = np.zeros(linear.A.nnz, float if name == "curvature" else bool)
        for node, places in self.split(linear.A.indices):
            facts[places] = getattr(node, name, False)
        return facts

    def curvatures(self, linear: Linear) -> Array:
        """By row: +1 if it is convex, −1 if concave, 0 if affine, NaN if none of these."""
        curvatures = self.fact(linear, "curvature") * np.sign(linear.A.data)
        up, down = linear.rows_with(~(curvatures <= 0)), linear.rows_with(~(curvatures >= 0))
        return np.where(up & down, np.nan, 1.0 * up - down)

    def is_native(self, linear: Linear) -> Array:
        return ~linear.rows_with(~self.fact(linear, "native"))

    def plainly_nonnegative(self, linear: Linear) -> Array:
        """The rows that are ≥ 0 whatever the variables are."""
        doubtful = ~self.fact(linear, "nonnegative") | (linear.A.data < 0)
        return ~linear.rows_with(doubtful) & (linear.b >= 0)


def text(expression: Any) -> str:
    """A subexpression as a message names it, without its arrays' numbers."""
    words = _PRINTED_ARRAY.sub("[…]", " ".join(str(expression).split()))
    words = _CLASS_NAME.sub(lambda match: _FUNCTIONS[match[1]], words)
    return f"`{words}`" if len(words) <= _LONGEST_TEXT else f"`{words[:_LONGEST_TEXT]}…`"
