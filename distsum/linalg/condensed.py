"""Solving a saddle-point system after some variables are substituted away, each by its own row.

With T the matrix that gives all other unknowns from those that are kept, only TᵀKT is factored.
Those rows then hold exactly, need no regularisation, and cost the factorisation nothing.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse import csr_array

from distsum.compiled.kernels import Kernel
from distsum.compiled.linear import Rows, row_columns, row_entries, rows_of
from distsum.compiled.structs import Doubles, Struct, scratch
from distsum.core.types import Array
from distsum.linalg import ldl
from distsum.linalg.dense import Dense
from distsum.parallel.team import Team
from distsum.process.control import check_interrupt, run_interruptibly

DENSE = 0.1  # the share of T's places that are filled, from which BLAS is the quicker
_QUICK = 1e9  # multiply-adds, which need not be stoppable
_ROUNDING = 2e-15  # of a diagonal entry of TᵀKT: added to it, lest its rounding change the inertia


class Stage(NamedTuple):
    """Row k has one entry among these variables, for variable k, and none among later stages'."""

    variables: Array
    rows: Array


class Product(Struct):
    left: Rows
    right: Rows
    out: Rows  # with every entry that the product can have
    first: int  # the row of `out` that gets row 0
    count: int
    sums: Doubles  # zeros, between uses


@Kernel
def _multiply(p: Product) -> float:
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
) -> Product:
    matrices = {"left": rows_of(left), "right": rows_of(right), "out": rows_of(out)}
    return Product(**matrices, first=first, count=left.shape[0], sums=sums)


def compact(matrix: csr_array) -> csr_array:
    """The same matrix, with indices of 32 bits if they will do; SciPy often widens them."""
    if max(matrix.nnz, *matrix.shape) < 2**31 - 1:
        matrix.indices = matrix.indices.astype(np.int32, copy=False)
        matrix.indptr = matrix.indptr.astype(np.int32, copy=False)
    return matrix


class _Picked:
    """A matrix whose entries are among those of another; `places` holds 1 + where each is."""

    def __init__(self, places: csr_array) -> None:
        self._places = compact(places).data - 1
        self.matrix = csr_array((np.ones(places.nnz), places.indices, places.indptr), places.shape)

    def fill(self, data: Array) -> None:
        np.take(data, self._places, out=self.matrix.data, mode="clip")


def _numbered(pattern: csr_array) -> csr_array:
    places = np.arange(1, pattern.nnz + 1, dtype=pattern.indptr.dtype)
    return csr_array((places, pattern.indices, pattern.indptr), pattern.shape)


class Condensed:
    """Collective, and used like the factorisers of `ldl`. The stages' rows have a zero diagonal."""

    def __init__(
        self, pattern: csr_array, stages: list[Stage], team: Team, must_stop: Callable[[], bool]
    ) -> None:
        places, kept = _numbered(pattern), np.ones(pattern.shape[0], bool)
        for stage in stages:
            kept[stage.variables] = kept[stage.rows] = False
        self._live = live = np.concatenate([np.flatnonzero(kept), *(s.variables for s in stages)])
        self._stages, width = stages, int(kept.sum())
        self._own: list[slice] = []  # each stage's variables, among the live unknowns
        self._rows: list[_Picked] = []
        self._pivots: list[Array] = []
        basis = scipy.sparse.eye_array(width, format="csr")
        for stage in stages:
            rows, first = places[stage.rows], basis.shape[0]
            self._own.append(slice(first, first + len(stage.rows)))
            self._pivots.append(rows[:, stage.variables].data - 1)
            self._rows.append(_Picked(rows[:, live[:first]]))
            basis = scipy.sparse.vstack([basis, self._rows[-1].matrix @ basis], format="csr")
        self._basis, self._inner = compact(basis), _Picked(places[live][:, live])
        self._transposed = _Picked(_numbered(basis).T.tocsr())
        self._team, self._sums = team, scratch(width)
        self._substitutions = [
            _product(rows.matrix, basis, basis, self._sums, own.start)
            for rows, own in zip(self._rows, self._own, strict=True)
        ]
        self._products: list[Product] = []
        self._factors: Dense | ldl.Small | ldl.Whole | ldl.Bordered
        self.cheap = True  # as far as the factor goes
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
        self._inverses = [1 / data[pivots] for pivots in self._pivots]
        for rows, inverse, own in zip(self._rows, self._inverses, self._substitutions, strict=True):
            rows.fill(data)
            rows.matrix.data *= np.repeat(-inverse, np.diff(rows.matrix.indptr))
            _multiply.run(own.address)
        self._inner.fill(data)
        self._transposed.fill(self._basis.data)
        if not self._products:
            with self._team.together():
                quick = self._basis.shape[0] * self._basis.shape[1] ** 2 < _QUICK
                factors = self._dense_factors
                self._factors = factors() if quick else run_interruptibly(factors, blas=True)
            return
        for product in self._products:
            _multiply.run(product.address)
        self._reduced.data[self._diagonal] *= 1 + _ROUNDING
        self._sparse.factor(self._reduced.data)

    def _dense_factors(self) -> Dense:
        basis = self._basis.toarray()
        reduced = basis.T @ (self._inner.matrix @ basis)
        reduced.flat[:: len(reduced) + 1] *= 1 + _ROUNDING
        return Dense(reduced)

    def positive(self) -> int:
        return self._factors.positive() + sum(len(stage.rows) for stage in self._stages)

    def solve(self, rhs: Array) -> Array:
        stages = list(zip(self._stages, self._own, self._rows, self._inverses, strict=True))
        wanted, inner, solution = rhs[self._live], self._inner.matrix, np.empty(len(rhs))
        live = np.zeros(len(wanted))
        for k, (stage, own, rows, inverse) in enumerate(stages):
            live[own] = rhs[stage.rows] * inverse + (rows.matrix @ live[: own.start] if k else 0.0)
        live += self._basis @ self._factors.solve(self._transposed.matrix @ (wanted - inner @ live))
        solution[self._live], left = live, wanted - inner @ live
        for k, (stage, own, rows, inverse) in reversed(list(enumerate(stages))):
            solution[stage.rows] = left[own] * inverse
            if k:
                left[: own.start] += left[own] @ rows.matrix
        return solution
