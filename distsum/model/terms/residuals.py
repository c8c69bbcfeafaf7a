"""What the terms built on residual vectors Aᵢx + bᵢ share."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse

from distsum.compiled.kernels import helper
from distsum.compiled.linear import add_row, add_row_square, row_dot, rows_of
from distsum.compiled.structs import Doubles, scratch
from distsum.core.errors import InputError
from distsum.core.types import Array
from distsum.inputs.arrays import LazyRows, chunks, dense, describe, finite, numbers, whole
from distsum.model.terms.base import Term
from distsum.model.terms.rows import Form, Leading, Path, TermData, TermRows
from distsum.sets.activity import ActivityBounds

_LARGEST_BLOCK = 1_000_000  # entries of a sparse Aᵢ that may be made dense, to be factorised


class Residuals(Term):
    """`A` is held as an m×k×n array if it is dense, and as m·k rows of CSR if it is sparse."""

    def __init__(self, A: Any, b: Any = 0) -> None:
        b = numbers("b", 0 if b is None else b)
        if scipy.sparse.issparse(A) and A.ndim == 3:
            shape, A = A.shape, numbers("A", A.reshape(-1, A.shape[2]))
        else:
            A = numbers("A", A)
            shape = A.shape
            if A.ndim == 2 and b.ndim in (1, 2) and shape[0] == math.prod(b.shape):
                shape = (1, *b.shape, shape[1])[-3:]
        if len(shape) != 3 or 0 in shape:
            raise InputError(
                f"A must be m×k×n (m matrices of k rows), but has {describe(shape)}; "
                "or give its m·k rows as one matrix, with b as an m×k matrix (k numbers if m is 1)"
            )
        self.m, k, self.n = shape
        A = _in_blocks(A, shape)
        if b.shape != (self.m, k) or not isinstance(b, LazyRows):
            b = dense(whole("b", b))
            if b.ndim == 0:
                b = np.full((self.m, k), b)
            elif b.size == self.m * k == max(b.shape) and 1 in (self.m, k):
                b = b.reshape(self.m, k)
        if b.shape != (self.m, k):
            raise InputError(f"b has {describe(b.shape)}, but A needs shape {self.m}×{k}")
        self.A, self.b = finite("A", A), finite("b", b)


def _in_blocks(A: Any, shape: tuple[int, ...]) -> Any:
    """Give a dense matrix of m·k rows its three axes. Rows on disk stay there."""
    if isinstance(A, np.ndarray):
        return A.reshape(shape)
    if not isinstance(A, LazyRows) or A.entries is not None or A.ndim == 3:
        return A
    k = shape[1]
    return LazyRows(shape, lambda first, end: A.read(first * k, end * k).reshape(-1, *shape[1:]))


@helper
def squared_residual(t: TermData, i: int, x: Doubles) -> float:
    total = 0.0
    for row in range(t.k):
        t.residual[row] = row_dot(t.A, i * t.k + row, x) + t.b[i * t.k + row]
        total += t.residual[row] ** 2
    return total


@helper
def add_pullback(out: Doubles, factor: float, t: TermData, i: int) -> None:
    """Add factor·Aᵢᵀr."""
    for row in range(t.k):
        add_row(out, factor * t.residual[row], t.A, i * t.k + row)


@helper
def add_gram(out: Doubles, factor: float, t: TermData, i: int, full: int) -> None:
    """Add factor·AᵢᵀAᵢ, or the size of its diagonal."""
    for row in range(t.k):
        add_row_square(out, factor if full else abs(factor), t.A, i * t.k + row, full)


class ResidualRows(TermRows):
    @property
    def k(self) -> int:
        return self.fields["b"].shape[1]

    def fill(self, data: TermData, scale: Array) -> None:
        A, b = self.inner()
        data.k, data.A, data.b = self.k, rows_of(A), b
        data.residual, data.scratch = scratch(self.k), scratch(self.n)

    def curvature(self, activity: ActivityBounds) -> tuple[bool, bool]:
        return True, False

    def inner(self) -> Form:
        A = self.fields["A"]
        return Form(A if A.ndim == 2 else A.reshape(-1, self.n), self.fields["b"].ravel())

    def zero_set(self, i: int) -> Form:
        return Form(self.inner().A[i * self.k : (i + 1) * self.k], self.fields["b"][i])

    def dense_blocks(self) -> Iterator[tuple[Array | slice, Array]]:
        """Some rows i, and their matrices Aᵢ as one array; a sparse Aᵢ without its empty columns.

        Only matrices of one width come together, so that no row's bits depend on its neighbours.
        Those that are too large to factorise are left out.
        """
        A, k = self.fields["A"], self.k
        if isinstance(A, np.ndarray):
            yield from ((part, A[part]) for part in chunks(self.m, k * self.n))
            return
        owners = np.repeat(np.arange(self.m), np.diff(A.indptr[::k]))
        used, places = np.unique(owners * self.n + A.indices, return_inverse=True)
        widths = np.bincount(used // self.n, minlength=self.m)
        places -= (np.cumsum(widths) - widths)[owners]
        packed = scipy.sparse.csr_array((A.data, places, A.indptr), shape=A.shape)
        for width in np.unique(widths[(widths > 0) & (k * widths <= _LARGEST_BLOCK)]):
            alike = np.flatnonzero(widths == width)
            for part in chunks(len(alike), k * width):
                rows = (alike[part, None] * k + np.arange(k)).ravel()
                yield alike[part], packed[rows][:, :width].toarray().reshape(-1, k, width)

    def squared_extreme(self, sense: int, activity: ActivityBounds, by_lp: bool) -> Array:
        """A lower (sense > 0) or upper bound on each squared residual over X."""
        low, high = (s * activity.least(*self.inner(), s).reshape(self.m, self.k) for s in (1, -1))
        if sense < 0:
            return (np.maximum(-low, high) ** 2).sum(axis=1)
        least = (np.clip(0, low, high) ** 2).sum(axis=1)
        b = self.fields["b"]
        # The least-squares residual, which is exact if X is the whole space.
        for part, blocks in self.dense_blocks() if by_lp else ():
            if self.k > blocks.shape[2]:
                system = np.concatenate([blocks, b[part, :, None]], axis=2)
                residual = np.abs(np.asarray(np.linalg.qr(system, mode="r"))[:, -1, -1])
                residual -= 1e-13 * np.abs(b[part]).sum(axis=1)
                least[part] = np.maximum(least[part], np.maximum(residual, 0) ** 2)
        return least

    def leading_norm(self, path: Path) -> Leading:
        coefficient, power = (part.reshape(self.m, self.k) for part in path(self.inner()))
        highest = np.where(coefficient != 0, power, -1.0).max(axis=1)
        return Leading(np.linalg.norm(coefficient * (power == highest[:, None]), axis=1), highest)
