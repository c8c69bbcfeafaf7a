"""`Linear`: a vector of affine functions of the slots, in which every expression is held.

A *slot* is one entry of a variable or of a curved node (see `nodes`). Entries are in CVXPY's order,
by columns.
"""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from distsum.core.tolerances import ROUNDING
from distsum.core.types import Array


@dataclass(frozen=True, eq=False)
class Linear:
    """The rows of A·slots + b. `A` has no columns for the slots that were added after it.

    A coefficient that cancels to rounding error, as in 0.1·x + 0.2·x − 0.3·x, is dropped.
    """

    A: scipy.sparse.csr_array
    b: Array
    __array_ufunc__ = None  # so that `weights * linear` reaches __rmul__

    @staticmethod
    def constant(values: Any) -> "Linear":
        b = np.asarray(values, float).ravel("F")
        return Linear(scipy.sparse.csr_array((len(b), 0)), b)

    @staticmethod
    def of_slots(slots: Array) -> "Linear":
        """Return one row for each of these slots."""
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
        """The number of stored entries in each row."""
        return np.diff(self.A.indptr)

    @property
    def owners(self) -> Array:
        """The row of each stored entry."""
        return np.repeat(np.arange(self.m), self.counts)

    def digest(self) -> bytes:
        """Return a hash by which equal rows are recognised."""
        digest = hashlib.sha256(self.A.indptr.astype(np.int64).tobytes())
        for array in (self.A.indices.astype(np.int64), self.A.data, self.b):
            digest.update(array.tobytes())
        return digest.digest()

    def widened(self, width: int) -> scipy.sparse.csr_array:
        """Return A with this many columns."""
        return scipy.sparse.csr_array((self.A.data, self.A.indices, self.A.indptr), (self.m, width))

    def rows_with(self, entries: Array) -> Array:
        """Return a mask of the rows that have one of the stored entries in this mask."""
        return np.bincount(self.owners[entries], minlength=self.m) > 0

    def only(self, entries: Array) -> "Linear":
        """Return the rows with just the stored entries in this mask, and their constants."""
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
        """Return m rows, by repeating the row if there is only one."""
        return self if self.m == m else self[np.zeros(m, int)]

    def mapped(self, matrix: Any) -> "Linear":
        """Return matrix·rows."""
        factor = scipy.sparse.csr_array(matrix)
        A = factor @ self.A
        A.sort_indices()  # or SciPy would do it later, to arrays that other rows then share
        if _may_have_cancelled(A, _largest(factor) * _largest(self.A) * self.m):
            A = _without_residue(A, abs(factor) @ abs(self.A))
        return Linear(A, matrix @ self.b)

    def homogenised(self, scale: "Linear") -> "Linear":
        """Return A·slots + b·scale, for a `scale` of one row."""
        return Linear(self.A, np.zeros(self.m)) + scale.spread(self.m) * self.b

    def gathered(self, targets: Array, m: int) -> "Linear":
        """Return m rows, of which row `targets[i]` has row i added to it."""
        places = targets, np.arange(self.m)
        return self.mapped(scipy.sparse.csr_array((np.ones(self.m), places), (m, self.m)))

    def __add__(self, other: Any) -> "Linear":
        if not isinstance(other, Linear):
            return Linear(self.A, self.b + other)
        if not self.A.nnz or not other.A.nnz:
            return Linear(self.A if self.A.nnz else other.A, self.b + other.b)
        width = max(self.A.shape[1], other.A.shape[1])
        left, right = self.widened(width), other.widened(width)
        A = left + right
        if _may_have_cancelled(A, _largest(left) + _largest(right)):
            A = _without_residue(A, abs(left) + abs(right))
        return Linear(A, self.b + other.b)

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


def _largest(A: scipy.sparse.csr_array) -> float:
    return float(np.abs(A.data).max(initial=0.0))


def _may_have_cancelled(A: scipy.sparse.csr_array, largest_terms: float) -> bool:
    """A quick test, which spares most sums the exact one."""
    return bool(np.abs(A.data).min(initial=np.inf) <= ROUNDING * largest_terms < np.inf)


def _without_residue(A: scipy.sparse.csr_array, terms: Any) -> scipy.sparse.csr_array:
    kept = scipy.sparse.csr_array(A.multiply(abs(A) > ROUNDING * terms))
    kept.eliminate_zeros()
    kept.sort_indices()
    return kept
