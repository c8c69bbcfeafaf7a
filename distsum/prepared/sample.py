"""A sample of the affine functions in a problem, from which its origin and sizes are read."""

from typing import NamedTuple

import numpy as np

from distsum._arrays import entries
from distsum._types import Array, Matrix
from distsum.prepared.block import Part
from distsum.prepared.stated import Stated

_ENTRIES = (6000, 1_800_000)  # from each matrix: at first, and if that misses some variable
_FEWEST_ROWS = 16
_CANCELLED = 1e-12  # a value this much smaller than its terms is their rounding

# What a row is. The constant of a COST, an affine objective, changes no answer.
TERM, COST, INEQUALITY, EQUALITY = range(4)


class Sample(NamedTuple):
    """Functions a·x + b, with the entries of a listed row after row. An inequality is ≤ 0."""

    rows: Array
    columns: Array
    values: Array
    constants: Array
    kinds: Array

    def total(self, values: Array) -> Array:
        """For each row, the sum of one number for each entry."""
        return np.bincount(self.rows, values, len(self.constants)).astype(float)

    def only(self, kept: Array) -> "Sample":
        """Without some entries."""
        return Sample(self.rows[kept], self.columns[kept], self.values[kept], *self[3:])

    def at(self, x: Array) -> Array:
        """The constants that the rows would have with x as the origin; 0 for a cost."""
        values = self.constants
        if x.any():
            terms = self.values * x[self.columns]
            values = values + self.total(terms)
            values = values * (np.abs(values) > _CANCELLED * self.total(np.abs(terms)))
        return values * (self.kinds != COST)


def sample_of(stated: Stated, *, terms: bool = True) -> Sample:
    """Collective: evenly spaced rows of every matrix, the same on any number of ranks."""
    problem, block, region = stated.problem, stated.block, stated.region
    for budget in _ENTRIES:
        own = []
        for part in block.parts if terms else ():
            for position, term in enumerate(problem._groups[part.group]._terms):
                chosen = _spaced(term.m, term._entries(), budget)
                if (piece := _of_term(part, position, chosen)) is not None:
                    own.append(((part.group, position), piece))
        pieces = [piece for _, piece in sorted(stated.team.pooled(own), key=lambda p: p[0])]
        linear = (region.A_ub, region.b_ub, INEQUALITY), (region.A_eq, region.b_eq, EQUALITY)
        for A, b, kind in linear:
            chosen = _spaced(len(b), entries(A), budget)
            pieces.append(_piece(A, chosen, -b[chosen], kind))
        counts, columns, *rest = map(np.concatenate, zip(*pieces, strict=True))
        seen = np.bincount(columns, minlength=problem.n).all()
        if seen or max(block.entries, region.entries) <= budget:
            break
    return Sample(np.repeat(np.arange(len(counts)), counts), columns, *rest)


def _of_term(part: Part, position: int, chosen: Array) -> tuple[Array, ...] | None:
    term = part.terms[position]
    if (form := term.inner()) is None:
        return None
    k, chosen = len(form.b) // term.m, chosen - term.first
    chosen = chosen[(chosen >= 0) & (chosen < term.m)]
    rows = (chosen[:, None] * k + np.arange(k)).ravel()
    if part.bottom is not None or not term.affine:
        return _piece(form.A, rows, form.b[rows], TERM)
    if part.level is None:
        return _piece(form.A, rows, form.b[rows], COST)
    return _piece(form.A, rows, form.b[rows] - part.level[rows], TERM)


def _spaced(rows: int, stored: int, budget: int) -> Array:
    count = min(rows, max(_FEWEST_ROWS, rows * budget // max(stored, 1)))
    return np.arange(count) * (rows - 1) // max(count - 1, 1)


def _piece(A: Matrix, chosen: Array, constants: Array, kind: int) -> tuple[Array, ...]:
    """Each row's count of entries; their columns and values; the constants; the kinds."""
    rows, kinds = A[chosen], np.full(len(chosen), kind)
    if isinstance(rows, np.ndarray):
        filled = rows != 0
        return filled.sum(axis=1), filled.nonzero()[1], rows[filled], constants, kinds
    rows.eliminate_zeros()
    return np.diff(rows.indptr), rows.indices, rows.data, constants, kinds
