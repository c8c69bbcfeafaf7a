"""What the terms built on residual vectors Aᵢx + bᵢ share."""

from typing import Any

import numpy as np

from distsum._arrays import LazyRows, chunks, dense, describe, finite, numbers, whole
from distsum._errors import InputError
from distsum._types import Array
from distsum.compiled.kernels import helper
from distsum.compiled.linear import add_row, add_row_square, row_dot, rows_of
from distsum.compiled.structs import Doubles, scratch
from distsum.model.terms.base import Term
from distsum.model.terms.rows import Form, Leading, Path, TermData, TermRows
from distsum.sets.ranges import Ranger


class Residuals(Term):
    def __init__(self, A: Any, b: Any = 0) -> None:
        A, b = numbers("A", A), numbers("b", 0 if b is None else b)
        if A.ndim == b.ndim == 2 and A.shape[0] == b.shape[0] * b.shape[1]:
            A = dense(whole("A", A)).reshape(*b.shape, -1)  # as a table has to give it
        if A.ndim != 3 or 0 in A.shape:
            raise InputError(
                f"A must be m×k×n (m matrices of k rows), but has {describe(A.shape)}; "
                "or give its m·k rows as one matrix, with b as an m×k matrix"
            )
        self.m, k, self.n = A.shape
        if b.shape != (self.m, k) or not isinstance(b, LazyRows):
            b = dense(whole("b", b))
            if b.ndim == 0:
                b = np.full((self.m, k), b)
            elif b.size == self.m * k == max(b.shape) and 1 in (self.m, k):
                b = b.reshape(self.m, k)
        if b.shape != (self.m, k):
            raise InputError(f"b has {describe(b.shape)}, but A needs shape {self.m}×{k}")
        self.A, self.b = finite("A", A), finite("b", b)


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

    def curvature(self, ranger: Ranger) -> tuple[bool, bool]:
        return True, False

    def inner(self) -> Form:
        return Form(self.fields["A"].reshape(-1, self.n), self.fields["b"].ravel())

    def zero_set(self, i: int) -> Form:
        return Form(self.fields["A"][i], self.fields["b"][i])

    def squared_extreme(self, sense: int, ranger: Ranger, by_lp: bool) -> Array:
        """A lower (sense > 0) or upper bound on each squared residual over X."""
        low, high = (s * ranger.least(*self.inner(), s).reshape(self.m, self.k) for s in (1, -1))
        if sense < 0:
            return (np.maximum(-low, high) ** 2).sum(axis=1)
        least = (np.clip(0, low, high) ** 2).sum(axis=1)
        if by_lp and self.k > self.n:  # the least-squares residual; exact if X is the whole space
            A, b = self.fields["A"], self.fields["b"]
            for part in chunks(self.m, self.k * self.n):
                system = np.concatenate([A[part], b[part, :, None]], axis=2)
                residual = np.abs(np.asarray(np.linalg.qr(system, mode="r"))[:, -1, -1])
                residual -= 1e-13 * np.abs(b[part]).sum(axis=1)
                least[part] = np.maximum(least[part], np.maximum(residual, 0) ** 2)
        return least

    def leading_norm(self, path: Path) -> Leading:
        coefficient, power = (part.reshape(self.m, self.k) for part in path(self.inner()))
        highest = np.where(coefficient != 0, power, -1.0).max(axis=1)
        return Leading(np.linalg.norm(coefficient * (power == highest[:, None]), axis=1), highest)
