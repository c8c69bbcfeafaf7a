"""One variable for each distinct affine form, and the rows of X as bounds on those variables.

A link's flow f may appear in a numerator, in a denominator c − f and in a row f ≤ c. As one
variable with one bound it costs the KKT system one row instead of three, and every iterate has
f < c, even before it is feasible.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from distsum.core.tolerances import ACCUMULATED_ROUNDING
from distsum.core.types import Array, Matrix
from distsum.inputs.arrays import nonzeros
from distsum.methods.interior.cones import ScaledVariables
from distsum.process.control import check_interrupt
from distsum.sets.parallel_rows import parallel_classes


class SparseRows(NamedTuple):
    """A CSR matrix without SciPy's checks, which would be most of a small problem's set-up."""

    counts: Array  # of the entries in each row
    columns: Array
    values: Array

    @staticmethod
    def of(A: Matrix) -> "SparseRows":
        return SparseRows(*nonzeros(A))

    @staticmethod
    def stacked(parts: list["SparseRows"]) -> "SparseRows":
        empty = SparseRows(np.empty(0, np.intp), np.empty(0, np.intp), np.empty(0))
        return SparseRows(*map(np.concatenate, zip(empty, *parts, strict=True)))

    def row_of_entry(self) -> Array:
        return np.repeat(np.arange(len(self.counts)), self.counts)

    def scaled(self, by_column: Array) -> "SparseRows":
        return self._replace(values=self.values * by_column[self.columns])


class MergedForms(NamedTuple):
    """Row i times x is slope[i]·w[variable[i]], for w = (x, 0, distinct·x)."""

    variable: Array
    slope: Array
    distinct: SparseRows  # each has the largest entry ±1


def merge_parallel(rows: SparseRows, n: int) -> MergedForms:
    """Express rows in n variables as multiples of single lifted variables.

    Parallel rows share a variable. A row of one entry is a multiple of that x, and an empty row is
    a multiple of the 0 that follows x.
    """
    counts, row_of_entry = rows.counts, rows.row_of_entry()
    filled = np.flatnonzero(counts)
    starts = (np.cumsum(counts) - counts)[filled]
    variable, slope = np.full(len(counts), n), np.ones(len(counts))
    if not filled.size:
        return MergedForms(variable, slope, SparseRows.stacked([]))
    largest = np.maximum.reduceat(np.abs(rows.values), starts)
    slope[filled] = np.copysign(largest, rows.values[starts])
    values = rows.values / slope[row_of_entry]
    variable[filled] = rows.columns[starts]
    check_interrupt()
    long, leader = np.flatnonzero(counts > 1), np.arange(len(counts))
    if len(long) > 1:
        parts = values, rows.columns, np.append(0, np.cumsum(counts))
        classes = parallel_classes(csr_array(parts, (len(counts), n)), np.ones(n), among=long)
        leader[classes.rows] = classes.leaders
        slope[classes.rows] *= np.sign(classes.factors)
    leads = np.zeros(len(counts), bool)
    leads[leader[long]] = True
    variable[long] = n + np.cumsum(leads)[leader[long]]
    kept = leads[row_of_entry]
    return MergedForms(variable, slope, SparseRows(counts[leads], rows.columns[kept], values[kept]))


class RowBounds:
    """The bounds on x and on the forms, as tightened by the rows of X, and which row gives each."""

    def __init__(
        self, lower: Array, upper: Array, rows: ScaledVariables, equality_count: int
    ) -> None:
        """The first `equality_count` of the `rows` must be 0, and the others at most 0."""
        self.lower, self.upper, self.rows = lower.copy(), upper.copy(), rows
        self.equality_count = equality_count
        roots, equal = -rows.offset / rows.slope, np.arange(len(rows.slope)) < equality_count
        self._sources = []  # for each side, the row that gives each variable its bound, or −1
        for bound, sign, tighter in ((self.lower, -1, np.maximum), (self.upper, 1, np.minimum)):
            given, chosen = bound.copy(), np.flatnonzero(equal | (sign * rows.slope > 0))
            variable = rows.variable[chosen]
            tighter.at(bound, variable, roots[chosen])
            decides = (roots[chosen] == bound[variable]) & (bound != given)[variable]
            source = np.full(len(bound), len(roots))
            np.minimum.at(source, variable[decides], chosen[decides])
            self._sources.append(np.where(source < len(roots), source, -1))
        self._fix_narrow_ranges()

    def require_nonnegative(self, forms: ScaledVariables) -> None:
        """Add the bounds forms ≥ 0, which X implies, so that no iterate leaves a term's domain."""
        roots, rising = -forms.offset / forms.slope, forms.slope > 0
        roots = np.clip(roots, self.lower[forms.variable], self.upper[forms.variable])
        np.maximum.at(self.lower, forms.variable[rising], roots[rising])
        np.minimum.at(self.upper, forms.variable[~rising], roots[~rising])
        self._fix_narrow_ranges()

    def farkas_multipliers(self) -> Array | None:
        """Return multipliers of the rows that prove X empty, if some variable's bounds cross."""
        if not (crossing := self.lower > self.upper).any():
            return None
        unit = np.zeros(len(crossing))
        unit[crossing.argmax()] = 1.0
        return self.multipliers(unit)[0] + self.multipliers(-unit)[0]

    def multipliers(self, reduced_costs: Array) -> tuple[Array, Array]:
        """Return the rows' multipliers that absorb these reduced costs, and the costs left over."""
        source = np.where(reduced_costs > 0, *self._sources)
        absorbed = np.flatnonzero(source >= 0)
        rows = np.zeros(len(self.rows.slope))
        rows[source[absorbed]] = -reduced_costs[absorbed] / self.rows.slope[source[absorbed]]
        return rows, np.where(source >= 0, 0.0, reduced_costs)

    def _fix_narrow_ranges(self) -> None:
        """Fix each variable whose bounds differ only by rounding, since it has no interior."""
        lower, upper = self.lower, self.upper
        sizes = np.maximum(np.abs(lower), np.abs(upper))
        narrow = np.abs(upper - lower) < ACCUMULATED_ROUNDING * sizes
        value = np.where(self._sources[0] < 0, lower, upper)  # a given bound must hold exactly
        lower[narrow] = upper[narrow] = value[narrow]
