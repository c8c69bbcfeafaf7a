"""LDLᵀ of symmetric matrices that share one pattern: QDLDL where sparse, and LAPACK where dense.

QDLDL never pivots, so the matrices should be quasi-definite, or nearly so.
"""

from collections.abc import Callable, Iterator
from contextlib import nullcontext, suppress
from functools import partial

import numpy as np
import qdldl
import scipy.sparse

from distsum.compiled.structs import scratch
from distsum.core.types import Array
from distsum.linalg import border
from distsum.linalg.dense import LARGE, Dense
from distsum.linalg.schur import Complement
from distsum.parallel.layout import Layout
from distsum.parallel.team import Team
from distsum.process.control import Stopped, check_interrupt, interruptible, run_interruptibly

_ALL_DENSE = 100  # rows up to which LAPACK is as quick, and pivots too
_CHEAP_FACTOR = 300_000  # entries
_QUICK, _QUICK_ENTRIES = 1000, 20_000  # so few rows, or entries, fill in too little to take long
_SLOW_SHARE = 2e8  # multiply-adds, from which a share is eliminated in a thread that can be left
_MOST_SHARES = 64
_SHARE_WORK = 12  # a share's least work, for each entry of the border that it has to send

Solve = Callable[[Array], Array]


class Sparse:
    """`places` is the matrix's pattern, and holds 1 + each entry's place in later data."""

    def __init__(self, places: scipy.sparse.csr_array) -> None:
        size = places.shape[0]
        rows = np.repeat(np.arange(size), np.diff(places.indptr))
        kept = places.indices <= rows
        rows, columns = rows[kept], places.indices[kept]
        self._places = places.data[kept].astype(np.intp) - 1
        starts = np.searchsorted(rows, np.arange(size + 1))
        dominant = np.where(rows == columns, float(size), 1.0)
        self._upper = scipy.sparse.csc_matrix((dominant, columns, starts), places.shape)
        analyse = partial(qdldl.Solver, self._upper, upper=True)
        quick = size <= _QUICK or places.nnz <= _QUICK_ENTRIES
        self._solver = analyse() if quick else run_interruptibly(analyse)
        self.solve, self.factors = self._solver.solve, self._solver.factors

    def factor(self, data: Array) -> None:
        self._upper.data = data[self._places]
        self._solver.update(self._upper, upper=True)

    def positive(self) -> int:
        return int((self.factors()[1] > 0).sum())


class Whole(Sparse):
    """Collective: every rank factors the whole matrix, and a long factorisation can be stopped."""

    def __init__(self, places: scipy.sparse.csr_array, team: Team) -> None:
        self._team = team
        with team.together():
            super().__init__(places)
        self.cheap = False

    def factor(self, data: Array) -> None:
        if self.cheap:
            return super().factor(data)
        with self._team.together():
            run_interruptibly(partial(super().factor, data))


class _Share:
    """Some blocks, which one rank eliminates."""

    def __init__(self, places: scipy.sparse.csr_array, rows: Array, labels: Array) -> None:
        check_interrupt()
        self.rows, own = rows, places[rows]
        self.blocks, self.joining = Sparse(own[:, rows]), own[:, np.flatnonzero(labels < 0)]
        self._places, self.transposed = self.joining.data.astype(np.intp) - 1, self.joining.T
        L, _, order = self.blocks.factors()
        self.large = L.nnz > _CHEAP_FACTOR
        check_interrupt()
        self._complement = Complement(L, order, labels[rows], self.joining)

    def eliminate(self, data: Array, out: Array) -> int:
        """Return the number of positive pivots."""
        self.blocks.factor(data)
        self.joining.data = self.transposed.data = data[self._places]
        L, diagonal, _ = self.blocks.factors()
        self._complement.subtract_from(out, L.data, diagonal, self.joining.data)
        return int((diagonal > 0).sum())


class Bordered:
    """Collective. The blocks are dealt into shares without regard to the ranks, and the shares'
    parts of the border are added up a fixed tree, so the bits do not depend on the ranks."""

    cheap = False

    def __init__(
        self, places: scipy.sparse.csr_array, split: border.Split, team: Team, check: Callable
    ) -> None:
        labels, work = split.labels, split.work
        self._team, self._check, self._border = team, check, np.flatnonzero(labels < 0)
        corner = places[self._border][:, self._border].tocoo()
        self._corner, self._places = corner.coords, corner.data.astype(np.intp) - 1
        each = max(_SHARE_WORK * len(self._border) ** 2, border.WORTH_A_BORDER)
        count = 2 ** int(np.log2(np.clip(work.sum() / each, 1, _MOST_SHARES)))
        middles = (work.cumsum() - work / 2) * count // work.sum()
        dealt = np.unique(middles, return_inverse=True)[1]
        share = np.append(dealt, -1)[labels]
        self._rows = [np.flatnonzero(share == k) for k in range(dealt.max(initial=-1) + 1)]
        self._layout = layout = Layout(team, len(self._rows), len(self._rows))
        own = self._rows[layout.first : layout.end]
        with team.together():
            self._shares = [_Share(places, rows, labels) for rows in own]
        self._slow = work.sum() / count > _SLOW_SHARE

    def factor(self, data: Array) -> None:
        width, positive = len(self._border), []

        def parts() -> Iterator[Array]:
            for share in self._shares:
                out = scratch(width * width)
                eliminate = partial(share.eliminate, data, out)
                # This rank must still take part in the sum. It is stopped with the others later.
                with interruptible(), suppress(Stopped):
                    if not self._check():
                        positive.append(
                            run_interruptibly(eliminate)
                            if self._slow or share.large
                            else eliminate()
                        )
                yield out

        lower = self._added(parts(), width * width).reshape(width, width)
        lower[self._corner] += data[self._places]
        with self._team.together() if width >= LARGE else nullcontext():
            self._dense = Dense(lower)
        self._positive = sum(self._team.allgather(sum(positive)))

    def positive(self) -> int:
        return self._positive + self._dense.positive()

    def solve(self, rhs: Array) -> Array:
        shares, solution = self._shares, np.empty(len(rhs))
        carried = (share.transposed @ share.blocks.solve(rhs[share.rows]) for share in shares)
        joint = self._dense.solve(rhs[self._border] - self._added(carried, len(self._border)))
        own = [share.blocks.solve(rhs[share.rows] - share.joining @ joint) for share in shares]
        solution[self._border] = joint
        for rows, values in zip(self._rows, self._team.pooled(own), strict=True):
            solution[rows] = values
        return solution

    def _added(self, parts: Iterator[Array], width: int) -> Array:
        return self._layout.add_up(parts, width) if self._rows else np.zeros(width)


class Small:
    cheap = True

    def __init__(self, pattern: scipy.sparse.csr_array) -> None:
        self._size, self._starts = pattern.shape[0], pattern.indptr[:-1]
        self._rows = np.repeat(np.arange(self._size), np.diff(pattern.indptr))
        self._columns = pattern.indices

    def factor(self, data: Array) -> None:
        matrix = np.zeros((self._size, self._size))
        matrix[self._rows, self._columns] = data
        self._dense = Dense(matrix)

    def positive(self) -> int:
        return self._dense.positive()

    def solve(self, rhs: Array) -> Array:
        return self._dense.solve(rhs) if self._size else rhs


def factoriser(
    pattern: scipy.sparse.csr_array, team: Team, must_stop: Callable[[], bool]
) -> Small | Whole | Bordered:
    """For a pattern with both triangles, the whole diagonal and sorted rows.

    Once `must_stop` holds, a long factorisation ends early, and its result is useless.
    """
    if pattern.shape[0] <= _ALL_DENSE:
        return Small(pattern)
    numbered = np.arange(1.0, pattern.nnz + 1), pattern.indices, pattern.indptr
    places = scipy.sparse.csr_array(numbered, pattern.shape)
    if (split := border.by_degree(places)) is None:
        whole = Whole(places, team)
        with team.together():
            L, _, order = whole.factors()
            check_interrupt()
        if (split := border.by_fill(places, np.diff(L.indptr), order)) is None:
            whole.cheap = L.nnz <= _CHEAP_FACTOR
            return whole
    return Bordered(places, split, team, must_stop)
