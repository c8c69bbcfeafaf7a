"""`Norm` and `Quadratic`: the terms that depend on the length of a residual r = Aᵢx + bᵢ."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse

from distsum.compiled.kernels import Kernel, helper
from distsum.compiled.linear import add_outer, add_row, add_row_square, clear, row_dot, rows_of
from distsum.compiled.products import row_norms
from distsum.compiled.structs import Doubles, scratch
from distsum.core.errors import InputError
from distsum.core.types import Array
from distsum.inputs.arrays import LazyRows, chunks, dense, describe, finite, numbers, vector, whole
from distsum.model.functions.base import Leading
from distsum.model.term_data import TermData
from distsum.model.terms.base import Term
from distsum.model.terms.rows import KINK, Built, Form, Local, Path, TermBuilder, TermRows
from distsum.sets.activity import ActivityBounds

_LARGEST_BLOCK = 1_000_000  # entries of a sparse Aᵢ that may be made dense, to be factorised
_QR_ROUNDING = 1e-13  # bounds the error of a least-squares residual, as a share of ‖bᵢ‖₁


class Residuals(Term):
    """A term with m residuals of k entries. A is m×k×n if dense, and m·k rows of CSR if sparse."""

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
def _squared_residual(t: TermData, i: int, x: Doubles) -> float:
    """Return ‖r‖², and leave r in `t.residual`."""
    total = 0.0
    for row in range(t.k):
        t.residual[row] = row_dot(t.A, i * t.k + row, x) + t.b[i * t.k + row]
        total += t.residual[row] ** 2
    return total


@helper
def _add_transposed(out: Doubles, factor: float, t: TermData, i: int) -> None:
    """Add factor·Aᵢᵀr."""
    for row in range(t.k):
        add_row(out, factor * t.residual[row], t.A, i * t.k + row)


@helper
def _add_gram(out: Doubles, factor: float, t: TermData, i: int, full: int) -> None:
    """Add factor·AᵢᵀAᵢ, or, unless `full`, the absolute values of its diagonal."""
    for row in range(t.k):
        add_row_square(out, factor if full else abs(factor), t.A, i * t.k + row, full)


class ResidualRows(TermRows):
    """The rows of a term that depends on the lengths of residuals."""

    radial = True

    @property
    def k(self) -> int:
        """The number of entries of each residual."""
        return self.fields["b"].shape[1]

    @property
    def arguments_per_row(self) -> int:
        return self.k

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
        """Yield batches of row indices i, each with its matrices Aᵢ as one dense array.

        A sparse Aᵢ loses its empty columns. A batch has matrices of one width, so that no row's
        bits depend on its neighbours. Matrices that are too large to factorise are left out.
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
        """Return a lower (sense > 0) or an upper bound on each ‖r‖² over X."""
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
                residual -= _QR_ROUNDING * np.abs(b[part]).sum(axis=1)
                least[part] = np.maximum(least[part], np.maximum(residual, 0) ** 2)
        return least

    def leading_norm(self, path: Path) -> Leading:
        """Return the leading-order term of each ‖r‖ along a path."""
        coefficient, power = (part.reshape(self.m, self.k) for part in path(self.inner()))
        highest = np.where(coefficient != 0, power, -1.0).max(axis=1)
        return Leading(np.linalg.norm(coefficient * (power == highest[:, None]), axis=1), highest)


@Kernel
def _norm_value(t: TermData, i: int, x: Doubles, memo: Doubles, exact: int) -> float:
    t.last = math.sqrt(_squared_residual(t, i, x))
    return t.last


@Kernel
def _norm_gradient(
    t: TermData, i: int, x: Doubles, memo: Doubles, weight: float, out: Doubles
) -> float:
    _add_transposed(out, weight / max(t.last, KINK), t, i)
    return 0.0


@Kernel
def _norm_hessian(
    t: TermData, i: int, x: Doubles, memo: Doubles, weight: float, out: Doubles, full: int
) -> float:
    """Add the Hessian (AᵢᵀAᵢ − ggᵀ)/‖r‖, where g is the gradient."""
    size = max(t.last, KINK)
    if full and t.k == 1 and t.last > 0.0:
        return 0.0  # an absolute value is linear on each side of its kink
    _add_gram(out, weight / size, t, i, full)
    if full:
        clear(t.scratch, t.n)
        _add_transposed(t.scratch, 1.0 / size, t, i)
        add_outer(out, -weight / size, t.scratch, t.scratch, t.n)
    return 0.0


class NormRows(ResidualRows):
    name = "Norm"
    kernels = (_norm_value, _norm_gradient, _norm_hessian)
    kinked = lipschitz = never_negative = has_perspective = True

    def build(self, builder: TermBuilder[Built]) -> Built:
        return builder.norm(self.inner(), self.k)

    def local(self, z: Array) -> Local:
        norm = np.sqrt(np.einsum("ij,ij->i", z, z))
        size = np.where(norm > 0, norm, np.inf)[:, None]
        return Local(norm, z / size, (1 - (z / size) ** 2) / size)

    def least(self, sense: int, activity: ActivityBounds, by_lp: bool) -> Array:
        return sense * np.sqrt(self.squared_extreme(sense, activity, by_lp))

    def holder(self) -> tuple[float, Array]:
        """Use each Aᵢ's spectral norm, or its Frobenius norm if it is too large to factorise."""
        moduli = np.linalg.norm(row_norms(self.inner().A).reshape(self.m, self.k), axis=1)
        for part, blocks in self.dense_blocks():
            moduli[part] = np.linalg.norm(blocks, 2, axis=(1, 2))
        return 1.0, moduli

    def leading(self, path: Path) -> Leading:
        return self.leading_norm(path)


class Norm(Residuals):
    """Row i is the Euclidean norm ‖Aᵢx + bᵢ‖.

    A is m×k×n, or (m·k)×n and then dense or sparse; b is m×k. A k×n A with k numbers b is one row.
    """

    _kind, _Rows, _arrays = "norm", NormRows, ("A", "b")


@Kernel
def _quadratic_value(t: TermData, i: int, x: Doubles, memo: Doubles, exact: int) -> float:
    return _squared_residual(t, i, x) + t.c[i]


@Kernel
def _quadratic_gradient(
    t: TermData, i: int, x: Doubles, memo: Doubles, weight: float, out: Doubles
) -> float:
    _add_transposed(out, 2.0 * weight, t, i)
    return 0.0


@Kernel
def _quadratic_hessian(
    t: TermData, i: int, x: Doubles, memo: Doubles, weight: float, out: Doubles, full: int
) -> float:
    _add_gram(out, 2.0 * weight, t, i, full)
    return 0.0


class QuadraticRows(ResidualRows):
    name = "Quadratic"
    kernels = (_quadratic_value, _quadratic_gradient, _quadratic_hessian)
    superlinear = True

    def build(self, builder: TermBuilder[Built]) -> Built:
        return builder.sum_of_squares(self.inner(), self.k, self.fields["c"])

    def fill(self, data: TermData, scale: Array) -> None:
        super().fill(data, scale)
        data.c = self.fields["c"]

    def local(self, z: Array) -> Local:
        return Local(np.einsum("ij,ij->i", z, z) + self.fields["c"], 2 * z, np.full_like(z, 2.0))

    def convex_over_affine(self) -> Array:
        return self.known_nonnegative()

    def known_nonnegative(self) -> Array:
        return self.fields["c"] >= 0

    def least(self, sense: int, activity: ActivityBounds, by_lp: bool) -> Array:
        return sense * (self.squared_extreme(sense, activity, by_lp) + self.fields["c"])

    def leading(self, path: Path) -> Leading:
        norm, power = self.leading_norm(path)
        c = self.fields["c"]
        constant = (power == 0) | ((power < 0) & (c != 0))
        coefficient = np.where(constant, norm**2 * (power == 0) + c, norm**2)
        return Leading(coefficient, np.where(constant, 0.0, 2 * power))


class Quadratic(Residuals):
    """Row i is ‖Aᵢx + bᵢ‖² + cᵢ. A and b are as in `Norm`, and c is a number or m numbers."""

    _kind, _Rows, _arrays = "quadratic", QuadraticRows, ("A", "b", "c")

    def __init__(self, A: Any, b: Any = 0, c: Any = 0) -> None:
        super().__init__(A, b)
        self.c = finite("c", vector("c", 0 if c is None else c, self.m, "component"))
