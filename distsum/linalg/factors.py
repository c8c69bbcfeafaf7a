"""Factorisations of one symmetric matrix: sparse LDLᵀ, dense LDLᵀ, and sparse LU with pivoting."""

import ctypes
import math
from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
import qdldl
import scipy.sparse
from numba.extending import get_cython_function_address
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

from distsum.core.types import Array
from distsum.process.control import run_interruptibly

INTERRUPTIBLE_ORDER = 2000  # of a dense matrix, whose factorisation takes a tenth of a second
# A sparse matrix within either limit cannot fill in enough to need a thread of its own.
_SMALL_ORDER, _FEW_ENTRIES = 1000, 10_000
_LAPACK_BLOCK = 64  # columns of workspace for dsytrf
_SUPERLU_PANEL = 4  # columns; the supernodes of KKT matrices are narrow
_AFFORDABLE_FILL = 5e7  # the sum of the squared row lengths, which pivoting may fill in


class ZeroPivot(ArithmeticError):
    """An LDLᵀ factorisation without pivoting met a pivot of exactly zero."""


class SparseLDL:
    """P·K·Pᵀ = L·D·Lᵀ by QDLDL, in a fill-reducing order and without pivoting.

    `upper` is the upper triangle of K, with its whole diagonal. The constructor raises ZeroPivot,
    and for a large matrix it can raise Stopped. All use of QDLDL goes through this class, because
    the library's `update` does not report a zero pivot: it stops there, and later solves mix the
    new factor with the previous one.
    """

    def __init__(self, upper: scipy.sparse.csc_matrix) -> None:
        self._upper, size = upper, upper.shape[0]
        factor = partial(qdldl.Solver, upper, upper=True)
        quick = size <= _SMALL_ORDER or upper.nnz <= _FEW_ENTRIES
        try:
            self._solver = factor() if quick else run_interruptibly(factor)
        except RuntimeError as error:
            raise ZeroPivot(str(error)) from None
        self._singular: bool | None = False  # None until the last `refactor` has been checked
        self._last_row: int | None = None  # in the order of elimination
        self._last_inverse = math.nan  # of that row's pivot at the last check, if known

    def refactor(self, values: Array) -> None:
        """Factor a matrix with the same pattern, given the values of its upper triangle."""
        if self._singular is None:
            self._last_inverse = math.nan
        self._upper.data, self._singular = values, None
        self._solver.update(self._upper, upper=True)

    @property
    def singular(self) -> bool:
        """Whether the last `refactor` met a zero pivot.

        Reading D copies all of L, which can take as long as the factorisation. One solve gives the
        inverse of the last pivot, and if that has changed, the factorisation ran to its end.
        """
        if self._singular is None and self._last_row is not None:
            unit = np.zeros(self._upper.shape[0])
            unit[self._last_row] = 1.0
            inverse = self._solver.solve(unit)[self._last_row]
            if abs(float(inverse) - self._last_inverse) > 0:  # false for NaN
                self._singular, self._last_inverse = False, float(inverse)
        if self._singular is None:
            self.factors()
        return bool(self._singular)

    def factors(self) -> tuple[scipy.sparse.csc_array, Array, Array]:
        """Return L without its unit diagonal, the diagonal of D, and the order of the rows."""
        L, diagonal, order = self._solver.factors()
        self._singular, self._last_row = not diagonal.all(), int(order[-1])
        self._last_inverse = math.nan if self._singular else 1.0 / float(diagonal[-1])
        return L, diagonal, order

    def positive(self) -> int:
        """Return the number of positive pivots, as far as the first zero one."""
        return int((self.factors()[1] > 0).sum())

    def solve(self, rhs: Array) -> Array:
        """Return K⁻¹·rhs, or NaN if the last `refactor` met a zero pivot."""
        return np.full(len(rhs), np.nan) if self.singular else self._solver.solve(rhs)


def analysed(upper: scipy.sparse.csc_matrix) -> SparseLDL:
    """Return the ordering and symbolic factorisation of a pattern, ready for `refactor`.

    QDLDL cannot analyse without factoring, so it is given a diagonally dominant matrix.
    """
    size = upper.shape[0]
    on_diagonal = upper.indices == np.repeat(np.arange(size), np.diff(upper.indptr))
    arrays = np.where(on_diagonal, float(size), 1.0), upper.indices, upper.indptr
    return SparseLDL(scipy.sparse.csc_matrix(arrays, upper.shape))


class DenseLDL:
    """A dense symmetric matrix, factored by LAPACK.

    A definite matrix gets a Cholesky factorisation, and any other that of Bunch and Kaufman (1977).
    Only the lower triangle is read, and it may be overwritten. A large matrix can raise Stopped.
    """

    def __init__(self, lower: Array) -> None:
        matrix, diagonal = lower.T, lower.diagonal()
        self._sign = 1.0 if (diagonal > 0).all() else -1.0 if (diagonal < 0).all() else 0.0
        if self._sign:
            self._factor, failed = _cholesky(self._sign * matrix)
            if not failed:
                return
        self._sign = 0.0
        self._factor, self._pivots = _bunch_kaufman(matrix)

    def positive(self) -> int:
        """Return the number of positive eigenvalues."""
        if self._sign:
            return len(self._factor) * (self._sign > 0)
        single = self._pivots > 0  # each 2×2 pivot has one eigenvalue of either sign
        return int((self._factor.diagonal()[single] > 0).sum() + (~single).sum() // 2)

    def solve(self, rhs: Array) -> Array:
        if self._sign:
            return self._sign * lapack.dpotrs(self._factor, rhs)[0]
        return lapack.dsytrs(self._factor, self._pivots, rhs)[0]


def _cholesky(matrix: Array) -> tuple[Array, int]:
    if len(matrix) < INTERRUPTIBLE_ORDER:
        return lapack.dpotrf(matrix, clean=0, overwrite_a=1)
    matrix = np.asfortranarray(matrix)
    return matrix, run_interruptibly(partial(_call_without_gil, "dpotrf", matrix), blas=True)


def _bunch_kaufman(matrix: Array) -> tuple[Array, Array]:
    workspace = _LAPACK_BLOCK * len(matrix)
    if len(matrix) < INTERRUPTIBLE_ORDER:
        return lapack.dsytrf(matrix, lwork=workspace, overwrite_a=1)[:2]
    matrix, pivots = np.asfortranarray(matrix), np.empty(len(matrix), np.intc)
    work = np.empty(workspace), np.array([workspace], np.intc)
    run_interruptibly(partial(_call_without_gil, "dsytrf", matrix, pivots, *work), blas=True)
    return matrix, pivots


def _call_without_gil(name: str, matrix: Array, *others: Array) -> int:
    """Call LAPACK's name("U", n, matrix, n, *others, info), and return info.

    SciPy's wrappers hold the interpreter lock, so no other thread could watch the time limit.
    """
    size, info = np.array([len(matrix)], np.intc), np.zeros(1, np.intc)
    arguments: list[Array] = [np.frombuffer(b"U", np.uint8), size, matrix, size, *others, info]
    address = get_cython_function_address("scipy.linalg.cython_lapack", name)
    routine = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * len(arguments))(address)
    routine(*(argument.ctypes.data for argument in arguments))
    return int(info[0])


class PivotedLU:
    """Sparse LU with threshold pivoting, by SuperLU, for when LDLᵀ in a fixed order is inaccurate.

    The pattern has both triangles and the whole diagonal. The order of the LDLᵀ is kept as far as
    the pivots allow, since SuperLU's own order provides for any pivots and fills in several times
    as much.
    """

    def __init__(self, pattern: scipy.sparse.csr_array) -> None:
        self._pattern = pattern
        self.affordable = bool(
            (np.diff(pattern.indptr).astype(float) ** 2).sum() <= _AFFORDABLE_FILL
        )

    def solver(
        self, data: Array, scale: Array, threshold: float
    ) -> Callable[[Array], Array] | None:
        """Factor diag(scale)·K·diag(scale), and return a function that solves with K.

        A pivot stays on the diagonal if it is at least `threshold` times the largest entry of its
        column. Returns None if the matrix is singular.
        """
        pattern, (order, places) = self._pattern, self._ordered
        scaled = data * scale[pattern.indices] * np.repeat(scale, np.diff(pattern.indptr))
        if not np.isfinite(scaled).all():
            return None
        arrays = scaled[places.data], places.indices, places.indptr
        matrix, symmetric = scipy.sparse.csc_array(arrays, places.shape), {"SymmetricMode": True}
        try:
            factors = splu(matrix, "NATURAL", threshold, 1, _SUPERLU_PANEL, symmetric)
        except RuntimeError:
            return None

        def solve(rhs: Array) -> Array:
            solution = np.empty(len(rhs))
            solution[order] = factors.solve((scale * rhs)[order])
            return scale * solution

        return solve

    @cached_property
    def _ordered(self) -> tuple[Array, scipy.sparse.csc_array]:
        """The fill-reducing order, and the permuted pattern, which holds indices into `data`."""
        pattern = self._pattern
        numbers = np.arange(1, pattern.nnz + 1), pattern.indices, pattern.indptr
        places = scipy.sparse.csr_array(numbers, pattern.shape)
        order = analysed(scipy.sparse.csc_matrix(scipy.sparse.triu(places))).factors()[2]
        places = places[order][:, order].tocsc()
        places.sort_indices()
        places.data -= 1
        return order, places
