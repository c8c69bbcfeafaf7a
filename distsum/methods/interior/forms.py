"""One variable for each distinct affine form.

A link's flow f may appear in a numerator, in a denominator c − f and in a row f ≤ c. As one
variable with one bound it costs the Newton system one row, not three, and stays below c throughout.
"""

from typing import NamedTuple

import numpy as np

from distsum.core.types import Array, Matrix
from distsum.inputs.arrays import nonzeros
from distsum.process.control import check_interrupt

_PARALLEL = 2e-15  # by which two rows may miss a common factor, relative to their terms


class Rows(NamedTuple):
    """A CSR matrix without SciPy's checks, which would be most of a small problem's set-up."""

    counts: Array
    columns: Array
    values: Array

    @staticmethod
    def of(A: Matrix) -> "Rows":
        return Rows(*nonzeros(A))

    @staticmethod
    def stacked(parts: list["Rows"]) -> "Rows":
        empty = Rows(np.empty(0, np.intp), np.empty(0, np.intp), np.empty(0))
        return Rows(*map(np.concatenate, zip(empty, *parts, strict=True)))

    def owners(self) -> Array:
        return np.repeat(np.arange(len(self.counts)), self.counts)

    def scaled(self, by_column: Array) -> "Rows":
        return self._replace(values=self.values * by_column[self.columns])


class Merged(NamedTuple):
    """Row i is slope[i]·w[variable[i]], for w = (x, 0, distinct·x)."""

    variable: Array
    slope: Array
    distinct: Rows


def merge(rows: Rows, n: int) -> Merged:
    """A row of one entry is a multiple of its x, and an empty one is the 0 that follows x."""
    counts, owners = rows.counts, rows.owners()
    filled = np.flatnonzero(counts)
    starts = (np.cumsum(counts) - counts)[filled]
    variable, slope = np.full(len(counts), n), np.ones(len(counts))
    if not filled.size:
        return Merged(variable, slope, Rows.stacked([]))
    # Rows that agree on two generic points are the same.
    probes = 1.5 + np.cos(np.arange(1, 2 * n + 1) ** 1.5).reshape(2, n)
    largest = np.maximum.reduceat(np.abs(rows.values), starts)
    slope[filled] = np.copysign(largest, rows.values[starts])
    values = rows.values / slope[owners]
    variable[filled] = rows.columns[starts]
    long = counts[filled] > 1
    check_interrupt()
    keys = np.array([np.add.reduceat(values * p[rows.columns], starts)[long] for p in probes])
    slack = _PARALLEL * 2.5 * np.add.reduceat(np.abs(values), starts)[long]
    order = np.argsort(keys[0], kind="stable")
    members = filled[long][order]
    fresh = np.ones(len(order), bool)
    fresh[1:] = (np.abs(np.diff(keys[:, order])) > slack[order][1:]).any(axis=0)
    fresh[1:] |= np.diff(counts[members]) != 0
    leaders = np.minimum.reduceat(members, np.flatnonzero(fresh)) if len(order) else members
    leads = np.zeros(len(counts), bool)
    leads[leaders] = True
    variable[members] = n + np.cumsum(leads)[leaders][np.cumsum(fresh) - 1]
    kept = leads[owners]
    return Merged(variable, slope, Rows(counts[leads], rows.columns[kept], values[kept]))
