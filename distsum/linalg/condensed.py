"""The null-space method for those rows of a KKT system that each define one variable.

A slack, or a variable that stands for an affine form, is given explicitly by its own equality. The
columns of a matrix T then span the null space of those equalities, and only the condensed matrix
TᵀKT is factored (Nocedal and Wright 2006, section 16.2). The eliminated rows hold exactly, need no
regularisation, and cause no fill-in of their own.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse import csr_array

from distsum.compiled.kernels import Kernel
from distsum.compiled.linear import Rows, row_columns, row_entries, rows_of
from distsum.compiled.structs import Doubles, Struct, scratch
from distsum.core.tolerances import EPSILON
from distsum.core.types import Array
from distsum.linalg import ldl
from distsum.linalg.factors import DenseLDL
from distsum.parallel.team import Team
from distsum.process.control import check_interrupt, run_interruptibly

DENSE = 0.1  # the density of T from which dense BLAS is faster than sparse products
_INTERRUPTIBLE_WORK = 1e9  # multiply-adds, from which a dense product runs in a thread of its own
# The diagonal of TᵀKT grows by this share, so that the rounding of the product cannot change the
# inertia.
_DIAGONAL_BOOST = 9 * EPSILON


class Elimination(NamedTuple):
    """Variables that are eliminated together, as indices into the KKT system.

    rows[k] has an entry for variables[k], and none for any other variable of this or a later stage.
    """

    variables: Array
    rows: Array


class SparseProduct(Struct):
    """The product out = left·right, whose three patterns stay fixed."""

    left: Rows
    right: Rows
    out: Rows  # its pattern holds every entry that the product can have
    first: int  # the row of `out` that gets row 0
    count: int
    sums: Doubles  # zeros, between uses


@Kernel
def _multiply(p: SparseProduct) -> float:
    """Recompute the values of the product, row by row (Gustavson 1978)."""
    for i in range(p.count):
        (middles, count), factors = row_columns(p.left, i), row_entries(p.left, i)
        for k in range(count):
            columns, length = row_columns(p.right, int(middles[k]))
            entries, factor = row_entries(p.right, int(middles[k])), factors[k]
            for j in range(length):
                p.sums[columns[j]] += factor * entries[j]
        columns, length = row_columns(p.out, p.first + i)
        entries = row_entries(p.out, p.first + i)
        for j in range(length):
            entries[j] = p.sums[columns[j]]
            p.sums[columns[j]] = 0.0
    return 0.0


def _product(
    left: csr_array, right: csr_array, out: csr_array, sums: Array, first: int = 0
) -> SparseProduct:
    matrices = {"left": rows_of(left), "right": rows_of(right), "out": rows_of(out)}
    return SparseProduct(**matrices, first=first, count=left.shape[0], sums=sums)


def compact(matrix: csr_array) -> csr_array:
    """Return the matrix with 32-bit indices if they suffice, which SciPy often widens."""
    if max(matrix.nnz, *matrix.shape) < 2**31 - 1:
        matrix.indices = matrix.indices.astype(np.int32, copy=False)
        matrix.indptr = matrix.indptr.astype(np.int32, copy=False)
    return matrix


class _Submatrix:
    """A matrix copied from entries of another. `places` holds 1 + the index of each source."""

    def __init__(self, places: csr_array) -> None:
        self._places = compact(places).data - 1
        self.matrix = csr_array((np.ones(places.nnz), places.indices, places.indptr), places.shape)

    def fill(self, data: Array) -> None:
        np.take(data, self._places, out=self.matrix.data, mode="clip")


def _numbered(pattern: csr_array) -> csr_array:
    """Return the pattern with the entries 1, 2, 3, …, which tell after slicing where each was."""
    places = np.arange(1, pattern.nnz + 1, dtype=pattern.indptr.dtype)
    return csr_array((places, pattern.indices, pattern.indptr), pattern.shape)


class Condensed:
    """A `SymmetricSolver` that eliminates the stages first. Their rows have a zero diagonal."""

    def __init__(
        self,
        pattern: csr_array,
        stages: list[Elimination],
        team: Team,
        must_stop: Callable[[], bool],
    ) -> None:
        places, kept = _numbered(pattern), np.ones(pattern.shape[0], bool)
        for stage in stages:
            kept[stage.variables] = kept[stage.rows] = False
        # The unknowns that are kept, and then the eliminated variables: the rows of T.
        self._unknowns = unknowns = np.concatenate(
            [np.flatnonzero(kept), *(s.variables for s in stages)]
        )
        self._stages, width = stages, int(kept.sum())
        self._own: list[slice] = []  # the positions of each stage's variables in `_unknowns`
        self._rows: list[_Submatrix] = []
        self._pivots: list[Array] = []
        basis = scipy.sparse.eye_array(width, format="csr")
        for stage in stages:
            rows, first = places[stage.rows], basis.shape[0]
            self._own.append(slice(first, first + len(stage.rows)))
            self._pivots.append(rows[:, stage.variables].data - 1)
            self._rows.append(_Submatrix(rows[:, unknowns[:first]]))
            basis = scipy.sparse.vstack([basis, self._rows[-1].matrix @ basis], format="csr")
        self._basis, self._inner = compact(basis), _Submatrix(places[unknowns][:, unknowns])
        self._transposed = _Submatrix(_numbered(basis).T.tocsr())
        self._team, self._sums = team, scratch(width)
        self._substitutions = [
            _product(rows.matrix, basis, basis, self._sums, own.start)
            for rows, own in zip(self._rows, self._own, strict=True)
        ]
        self._products: list[SparseProduct] = []
        self._factors: DenseLDL | ldl.SymmetricSolver
        self.cheap = True
        if basis.nnz >= DENSE * basis.shape[0] * width:
            return
        with team.together():
            check_interrupt()
            middle = compact(self._inner.matrix @ basis)
            self._reduced = reduced = compact(self._transposed.matrix @ middle)
            reduced.sort_indices()
            check_interrupt()
        own = np.repeat(np.arange(width, dtype=reduced.indices.dtype), np.diff(reduced.indptr))
        self._diagonal = np.flatnonzero(reduced.indices == own)
        self._products = [
            _product(self._inner.matrix, basis, middle, self._sums),
            _product(self._transposed.matrix, middle, reduced, self._sums),
        ]
        self._factors = self._sparse = ldl.factoriser(reduced, team, must_stop)
        self.cheap = self._sparse.cheap

    def factor(self, data: Array) -> None:
        """Recompute T and TᵀKT from the values of K, and factor the latter."""
        self._inverses = [1 / data[pivots] for pivots in self._pivots]
        for rows, inverse, own in zip(self._rows, self._inverses, self._substitutions, strict=True):
            rows.fill(data)
            rows.matrix.data *= np.repeat(-inverse, np.diff(rows.matrix.indptr))
            _multiply.run(own.address)
        self._inner.fill(data)
        self._transposed.fill(self._basis.data)
        if not self._products:
            with self._team.together():
                quick = self._basis.shape[0] * self._basis.shape[1] ** 2 < _INTERRUPTIBLE_WORK
                factors = self._dense_factors
                self._factors = factors() if quick else run_interruptibly(factors, blas=True)
            return
        for product in self._products:
            _multiply.run(product.address)
        self._reduced.data[self._diagonal] *= 1 + _DIAGONAL_BOOST
        self._sparse.factor(self._reduced.data)

    def _dense_factors(self) -> DenseLDL:
        basis = self._basis.toarray()
        reduced = basis.T @ (self._inner.matrix @ basis)
        reduced.flat[:: len(reduced) + 1] *= 1 + _DIAGONAL_BOOST
        return DenseLDL(reduced)

    def positive(self) -> int:
        """Return the number of positive eigenvalues of K. Each eliminated pair adds one of either
        sign.
        """
        return self._factors.positive() + sum(len(stage.rows) for stage in self._stages)

    def solve(self, rhs: Array) -> Array:
        stages = list(zip(self._stages, self._own, self._rows, self._inverses, strict=True))
        target, inner, solution = rhs[self._unknowns], self._inner.matrix, np.empty(len(rhs))
        unknowns = np.zeros(len(target))
        # A particular solution of the eliminated rows, by forward substitution.
        for k, (stage, own, rows, inverse) in enumerate(stages):
            unknowns[own] = rhs[stage.rows] * inverse + (
                rows.matrix @ unknowns[: own.start] if k else 0.0
            )
        # The correction in their null space.
        unknowns += self._basis @ self._factors.solve(
            self._transposed.matrix @ (target - inner @ unknowns)
        )
        solution[self._unknowns], residual = unknowns, target - inner @ unknowns
        # Their multipliers, by back substitution.
        for k, (stage, own, rows, inverse) in reversed(list(enumerate(stages))):
            solution[stage.rows] = residual[own] * inverse
            if k:
                residual[: own.start] += residual[own] @ rows.matrix
        return solution
