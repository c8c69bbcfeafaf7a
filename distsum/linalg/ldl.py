"""Symmetric indefinite solvers for a sequence of matrices that share one sparsity pattern.

`factoriser` picks one of three by the pattern alone: dense for a small matrix, by Schur complement
for a bordered block-diagonal one, and sparse otherwise. The sparse factorisation never pivots, so
the matrices should be quasi-definite, which makes every symmetric ordering valid (Vanderbei 1995).

Throughout this package a *block* is a diagonal block of the matrix. It is unrelated to the
`ComponentBlock` of a rank.
"""

from collections.abc import Callable, Iterator
from contextlib import nullcontext, suppress
from functools import partial
from typing import Protocol

import numpy as np
import scipy.sparse
from scipy.sparse import csr_array

from distsum.compiled.structs import scratch
from distsum.core.types import Array
from distsum.linalg import border
from distsum.linalg.factors import INTERRUPTIBLE_ORDER, DenseLDL, SparseLDL, analysed
from distsum.linalg.schur import SchurUpdate
from distsum.parallel.layout import Layout
from distsum.parallel.team import Team
from distsum.process.control import Stopped, check_interrupt, interruptible, run_interruptibly

_DENSE_ORDER = 100  # up to this order LAPACK is as fast as the sparse code, and it pivots
_CHEAP_FACTOR = 300_000  # entries of L; a larger factorisation runs where it can be interrupted
_INTERRUPTIBLE_WORK = 2e8  # multiply-adds, from which the elimination of a batch does so too
_MOST_BATCHES = 64
# The least work of a batch for each entry of the Schur complement, all of which it has to send.
_WORK_PER_SENT_ENTRY = 12

Solve = Callable[[Array], Array]


class SymmetricSolver(Protocol):
    """Factors and solves K·x = rhs. Every method is collective."""

    @property
    def cheap(self) -> bool:
        """Whether the factor is so small that an LU factorisation with pivoting is affordable."""

    def factor(self, data: Array) -> None:
        """Factor the matrix that has these values, in the order of the pattern's entries."""

    def positive(self) -> int:
        """Return the number of positive eigenvalues, which the pivots give (Sylvester's law)."""

    def solve(self, rhs: Array) -> Array:
        """Return K⁻¹·rhs, which is not finite if a pivot was zero."""


def factoriser(pattern: csr_array, team: Team, must_stop: Callable[[], bool]) -> SymmetricSolver:
    """Collective: choose a solver for a pattern with both triangles, a diagonal and sorted rows.

    Once `must_stop` holds, a long factorisation ends early, and its result must be discarded.
    """
    if pattern.shape[0] <= _DENSE_ORDER:
        return DenseSolver(pattern)
    numbered = np.arange(1.0, pattern.nnz + 1), pattern.indices, pattern.indptr
    places = csr_array(numbered, pattern.shape)
    if (split := border.by_degree(places)) is None:
        sparse = SparseSolver(places, team)
        if (split := border.by_fill(places, sparse.column_counts, sparse.order)) is None:
            return sparse
    return SchurComplementSolver(places, split, team, must_stop)


class DenseSolver:
    """Factors the matrix as a dense one, on every rank."""

    cheap = True

    def __init__(self, pattern: csr_array) -> None:
        self._size, self._columns = pattern.shape[0], pattern.indices
        self._rows = np.repeat(np.arange(self._size), np.diff(pattern.indptr))

    def factor(self, data: Array) -> None:
        matrix = np.zeros((self._size, self._size))
        matrix[self._rows, self._columns] = data
        self._ldl = DenseLDL(matrix)

    def positive(self) -> int:
        return self._ldl.positive()

    def solve(self, rhs: Array) -> Array:
        return self._ldl.solve(rhs) if self._size else rhs


class SparseSolver:
    """Factors the whole matrix by sparse LDLᵀ, on every rank.

    `places` is the pattern, and each of its entries is 1 + the index of that entry in `data`.
    """

    def __init__(self, places: csr_array, team: Team) -> None:
        self._team = team
        with team.together():
            self._ldl, self._triangle = _analysed_triangle(places)
            L, _, self.order = self._ldl.factors()
            check_interrupt()
        self.column_counts, self.cheap = np.diff(L.indptr), L.nnz <= _CHEAP_FACTOR

    def factor(self, data: Array) -> None:
        if self.cheap:
            self._ldl.refactor(data[self._triangle])
            return
        with self._team.together():
            run_interruptibly(partial(self._ldl.refactor, data[self._triangle]))

    def positive(self) -> int:
        return self._ldl.positive()

    def solve(self, rhs: Array) -> Array:
        return self._ldl.solve(rhs)


class SchurComplementSolver:
    """Solves a bordered block-diagonal system, with the blocks divided among the ranks.

        [ K₁          B₁ ] [x₁]   [r₁]        S  = C − Σᵢ Bᵢᵀ Kᵢ⁻¹ Bᵢ
        [     ⋱       ⋮  ] [⋮ ] = [⋮ ]        z  = S⁻¹ (s − Σᵢ Bᵢᵀ Kᵢ⁻¹ rᵢ)
        [ B₁ᵀ  …      C  ] [z ]   [s ]        xᵢ = Kᵢ⁻¹ (rᵢ − Bᵢ z)

    Every rank factors the dense Schur complement S. The inertia is that of S plus those of the Kᵢ
    (Haynsworth 1968). The blocks are grouped into batches without regard to the ranks, and the sums
    run over a fixed tree of batches, so the result has the same bits on any number of ranks.
    """

    cheap = False

    def __init__(
        self, places: csr_array, split: border.Split, team: Team, must_stop: Callable[[], bool]
    ) -> None:
        self._team, self._must_stop = team, must_stop
        self._border = np.flatnonzero(split.labels < 0)
        corner = places[self._border][:, self._border].tocoo()
        self._corner, self._corner_places = corner.coords, corner.data.astype(np.intp) - 1
        self._batch_rows, work_per_batch = _batches(split, len(self._border))
        self._layout = layout = Layout(team, len(self._batch_rows), len(self._batch_rows))
        own = self._batch_rows[layout.first : layout.end]
        with team.together():
            self._batches = [_Batch(places, rows, split.labels) for rows in own]
        self._slow = work_per_batch > _INTERRUPTIBLE_WORK

    def factor(self, data: Array) -> None:
        width, positive_pivots = len(self._border), list[int]()

        def contributions() -> Iterator[Array]:
            for batch in self._batches:
                out = scratch(width * width)
                eliminate = partial(batch.eliminate, data, out)
                # An interrupted rank must still take part in the sum. All are stopped after it.
                with interruptible(), suppress(Stopped):
                    if not self._must_stop():
                        slow = self._slow or batch.large
                        positive_pivots.append(
                            run_interruptibly(eliminate) if slow else eliminate()
                        )
                yield out

        schur = self._sum(contributions(), width * width).reshape(width, width)
        schur[self._corner] += data[self._corner_places]
        with self._team.together() if width >= INTERRUPTIBLE_ORDER else nullcontext():
            self._schur = DenseLDL(schur)
        self._positive_in_blocks = sum(self._team.allgather(sum(positive_pivots)))

    def positive(self) -> int:
        return self._positive_in_blocks + self._schur.positive()

    def solve(self, rhs: Array) -> Array:
        batches, solution = self._batches, np.empty(len(rhs))
        coupled = (batch.B_transposed @ batch.ldl.solve(rhs[batch.rows]) for batch in batches)
        z = self._schur.solve(rhs[self._border] - self._sum(coupled, len(self._border)))
        own = [batch.ldl.solve(rhs[batch.rows] - batch.B @ z) for batch in batches]
        solution[self._border] = z
        for rows, values in zip(self._batch_rows, self._team.pooled(own), strict=True):
            solution[rows] = values
        return solution

    def _sum(self, by_batch: Iterator[Array], length: int) -> Array:
        return self._layout.add_up(by_batch, length) if self._batch_rows else np.zeros(length)


class _Batch:
    """Some diagonal blocks K and their coupling B to the border, which one rank eliminates."""

    def __init__(self, places: csr_array, rows: Array, labels: Array) -> None:
        check_interrupt()
        self.rows, own = rows, places[rows]
        self.ldl, self._triangle = _analysed_triangle(own[:, rows])
        self.B = own[:, np.flatnonzero(labels < 0)]
        self._coupling, self.B_transposed = self.B.data.astype(np.intp) - 1, self.B.T
        L, _, order = self.ldl.factors()
        self.large = L.nnz > _CHEAP_FACTOR
        check_interrupt()
        self._update = SchurUpdate(L, order, labels[rows], self.B)

    def eliminate(self, data: Array, out: Array) -> int:
        """Factor K, subtract BᵀK⁻¹B from `out`, and return the number of positive pivots."""
        self.ldl.refactor(data[self._triangle])
        self.B.data = self.B_transposed.data = data[self._coupling]
        L, diagonal, _ = self.ldl.factors()
        if not self.ldl.singular:
            self._update.subtract_from(out, L.data, diagonal, self.B.data)
        return int((diagonal > 0).sum())


def _batches(split: border.Split, width: int) -> tuple[list[Array], float]:
    """Cut the blocks into a power of two of batches of equal work. Return their rows and work."""
    work = split.work
    least_work = max(_WORK_PER_SENT_ENTRY * width**2, border.LEAST_SAVING)
    count = 2 ** int(np.log2(np.clip(work.sum() / least_work, 1, _MOST_BATCHES)))
    midpoints = (work.cumsum() - work / 2) * count // work.sum()
    batch_of_block = np.unique(midpoints, return_inverse=True)[1]
    batch_of_row = np.append(batch_of_block, -1)[split.labels]
    rows = [np.flatnonzero(batch_of_row == k) for k in range(batch_of_block.max(initial=-1) + 1)]
    return rows, work.sum() / count


def _analysed_triangle(places: csr_array) -> tuple[SparseLDL, Array]:
    """Analyse a pattern, and return with it the indices in `data` of its upper triangle."""
    size = places.shape[0]
    rows = np.repeat(np.arange(size), np.diff(places.indptr))
    # By symmetry, the lower triangle by rows is the upper triangle by columns.
    kept = places.indices <= rows
    starts = np.searchsorted(rows[kept], np.arange(size + 1))
    upper = scipy.sparse.csc_matrix((places.data[kept], places.indices[kept], starts), places.shape)
    return analysed(upper), places.data[kept].astype(np.intp) - 1
