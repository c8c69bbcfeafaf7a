"""Scaling: an estimate of the typical size of each variable, so that the units do not matter.

1. The coefficients give the sizes up to one factor for each connected set of variables, by the
   least-squares scaling of Curtis and Reid (1972).
2. Each constant and each bound is an estimate of that factor: the size at which it equals the terms
   of its row. Estimates far from the weighted median are rejected as outliers, such as 1e-9 added
   to a denominator or a bound of 1e20.
3. The constants that remain are fitted together with the coefficients. Where there is none, the
   bounds that remain give the factor.

Steps 2 and 3 are our own heuristic.
"""

import math

import numpy as np

from distsum.compiled.kernels import Kernel, helper
from distsum.compiled.linear import clear
from distsum.compiled.structs import Doubles, Integers, Struct, address_of, scratch
from distsum.core.tolerances import ACCUMULATED_ROUNDING
from distsum.core.types import Array
from distsum.prepare.sample import EXPONENT, INEQUALITY, Sample
from distsum.sets.region import FeasibleRegion

# An entry is an outlier if it is below this share of the largest in both its row and its column:
# first in the user's units, and then after equilibration.
_OUTLIER_SHARES = (1e-12, 1e-8)
_NEGLIGIBLE = ACCUMULATED_ROUNDING / 10  # beside numbers of order 1, less is a rounded zero
_AGREEMENT = math.log(1e4)  # estimates further than this from the median are rejected
_CONSTRAINT_WEIGHT = 2.0  # of all bounds, and of all rows, against 1 for all constants of terms
# Epsilons and stand-ins for infinity are written as extreme numbers. Outside 1e±3 an estimate loses
# weight tenfold with each decade, which matters only if estimates disagree. Outside 1e±14 it has
# none.
_ORDINARY, _MEANINGLESS = math.log(1e3), math.log(1e14)
_SAME_SIZE = 1.0  # sizes whose logarithm is this close to the median are set equal to it
_LARGEST_LOG = 150.0  # keeps the square of a size finite
# Conjugate gradients end once the residual or the preconditioned residual is this small.
_RESIDUAL_TOLERANCE, _STEP_TOLERANCE, _MOST_STEPS = 0.05, 1e-3, 300


class Scaling:
    """The result of step 1, from which `sizes` completes the estimate for any origin.

    `relative` holds the logarithms of the sizes, up to a constant for each connected set.
    """

    def __init__(self, sample: Sample, n: int, *, literal: bool = False) -> None:
        """With `literal`, no entry is an outlier, however small."""
        self._n, self.relative = n, np.zeros(n)
        magnitudes = np.abs(sample.values)
        smallest, largest = magnitudes.min(initial=np.inf), magnitudes.max(initial=1.0)
        self.has_small_coefficients = smallest < _NEGLIGIBLE * largest and not sample.even
        for stage, share in enumerate(() if sample.even else _OUTLIER_SHARES):
            outliers = self._outliers(sample, share) & (not literal)
            if stage == 0 or outliers.any():
                sample = sample.only(~outliers)
                self.relative = _curtis_reid(sample, n)
        self.sample, self._groups = sample, _connected_components(sample, n)
        self._counts = sample.total(np.ones(len(sample.rows)))
        logs = np.log(np.abs(sample.values)) + self.relative[sample.columns]
        self._row_logs = sample.total(logs) / self._counts + np.log(self._counts)
        self._row_groups = np.zeros(len(self._counts), int)
        self._row_groups[sample.rows] = self._groups[sample.columns]

    def sizes(self, region: FeasibleRegion, origin: Array, x0: Array | None) -> tuple[Array, Array]:
        """Return the size of each xⱼ − originⱼ, and a mask of those that the data determine."""
        box = region.enclosure
        constants = self.sample.at(origin)
        constants[(self.sample.kinds == EXPONENT) & (np.abs(constants) < 1)] = 1.0
        bounds = np.array([box.lb, box.ub]) - origin
        bounds[np.abs(bounds) < _NEGLIGIBLE * np.abs(origin)] = 0.0  # rounding error of the origin
        factors, accepted = self._common_factors(constants, *bounds)
        logs, known = self.relative + factors[self._groups], ~np.isnan(factors[self._groups])
        if accepted.any() and not self.sample.even:
            anchored = np.bincount(self._row_groups, accepted, len(factors))[self._groups] > 0
            logs[anchored] = self._fit_with_constants(constants * accepted)[anchored]
        if not known.all():  # fall back on x0, or on the sizes of the other variables
            logs[~known] = self.relative[~known] + (np.median(logs[known]) if known.any() else 0.0)
            if x0 is not None and (hinted := ~known & (x0 != origin)).any():
                logs[hinted] = np.log(np.abs(x0 - origin)[hinted])
        width = box.ub - box.lb
        logs = np.minimum(logs, np.log(np.where(width > 0, width, np.inf)))
        middle = np.sort(logs)[self._n // 2]
        # The projection of a CustomSet knows only the Euclidean distance.
        logs[(np.abs(logs - middle) < _SAME_SIZE) | bool(region.customs)] = middle
        return np.exp(np.clip(logs, -_LARGEST_LOG, _LARGEST_LOG)), known

    def _fit_with_constants(self, constants: Array) -> Array:
        """Run step 3, with the constants as one more column whose variable is 1. Return
        logarithms.
        """
        sample, rows = self.sample, np.flatnonzero(constants)
        joined = sample._replace(
            rows=np.append(sample.rows, rows),
            columns=np.append(sample.columns, np.full(len(rows), self._n)),
            values=np.append(sample.values, constants[rows] / self._counts[rows]),
        )
        logs = _curtis_reid(joined, self._n + 1)
        return logs[:-1] - logs[-1]

    def _common_factors(self, constants: Array, lb: Array, ub: Array) -> tuple[Array, Array]:
        """Run step 2. Return the logarithm of each set's factor, or NaN, and a mask of the accepted
        constants.
        """
        terms = self.sample.total(np.abs(self.sample.values))
        negligible = np.abs(constants) < np.minimum(_NEGLIGIBLE, _OUTLIER_SHARES[0] * terms)
        constants = np.log(np.abs(constants) * ~negligible)
        bounds = np.log(np.abs(np.concatenate([lb, ub])))
        estimates = np.concatenate([constants - self._row_logs, bounds - np.tile(self.relative, 2)])
        groups = np.concatenate([self._row_groups, self._groups, self._groups])
        # The kinds of evidence are 0 for a term, 1 for a row and 2 for a bound.
        kinds = np.concatenate([self.sample.kinds >= INEQUALITY, np.full(len(bounds), 2)])
        written = np.abs(np.concatenate([constants, bounds]))
        valid = np.isfinite(estimates) & (np.minimum(written, np.abs(estimates)) < _MEANINGLESS)
        estimates, groups, kinds, written = (
            estimates[valid],
            groups[valid],
            kinds[valid],
            written[valid],
        )
        count = self._groups.max() + 1
        alike = np.bincount(3 * groups + kinds, minlength=3 * count)[3 * groups + kinds]
        weights = np.where(kinds > 0, _CONSTRAINT_WEIGHT, 1.0) / alike
        weights *= np.exp(-np.clip(written - _ORDINARY, 0, _LARGEST_LOG))
        accepted = (
            np.abs(estimates - _weighted_medians(groups, estimates, weights, count)[groups])
            <= _AGREEMENT
        )
        factors = np.bincount(groups, estimates * accepted, count) / np.bincount(
            groups, accepted, count
        )
        valid[valid] = accepted
        return factors, valid[: len(constants)]

    def _outliers(self, sample: Sample, share: float) -> Array:
        """Return a mask of the entries below this share of the largest in both their row and
        column.
        """
        sizes = np.abs(sample.values) * np.exp(self.relative)[sample.columns]
        if not sizes.size or sizes.min() > share * sizes.max():
            return np.zeros(len(sizes), bool)
        in_row, in_column = np.zeros(len(sample.constants)), np.zeros(self._n)
        np.maximum.at(in_row, sample.rows, sizes)
        np.maximum.at(in_column, sample.columns, sizes)
        # A row of only tiny entries is compared with its constant, and a tiny entry with nothing.
        in_row = np.where(in_row < share * sizes.max(), np.abs(sample.constants) + in_row, in_row)
        in_column = np.where(np.abs(sample.values) < _NEGLIGIBLE, np.inf, in_column[sample.columns])
        return sizes < share * np.minimum(in_row[sample.rows], in_column)


def _weighted_medians(groups: Array, estimates: Array, weights: Array, count: int) -> Array:
    """Return the weighted median of each group's estimates, and any number for a group without
    them.
    """
    if not len(estimates):
        return np.zeros(count)
    order = np.lexsort((estimates, groups))
    shares = (weights / np.bincount(groups, weights, count)[groups])[order]
    before = np.cumsum(np.bincount(groups, minlength=count) > 0) - 1
    return estimates[order][
        np.minimum(np.cumsum(shares).searchsorted(before + 0.5), len(estimates) - 1)
    ]


def _connected_components(sample: Sample, n: int) -> Array:
    """Return a label for each variable, shared by those that a chain of rows connects."""
    if sample.even or np.bincount(sample.rows).max(initial=0) == n:
        return np.zeros(n, int)
    return Incidence(sample, n).groups()


def _curtis_reid(sample: Sample, n: int) -> Array:
    """Return the c that minimises Σ (ln|aᵢⱼ| + rᵢ + cⱼ)² over the entries.

    The row factors r are eliminated, and the normal equations are solved by conjugate gradients
    with a diagonal preconditioner.
    """
    rows, columns = sample.rows, sample.columns
    in_row = np.maximum(np.bincount(rows, minlength=len(sample.constants)), 1)
    in_column, incidence = np.maximum(np.bincount(columns, minlength=n), 1), Incidence(sample, n)
    c, logs = np.zeros(n), np.log(np.abs(sample.values))
    residual = np.bincount(columns, (sample.total(logs) / in_row)[rows] - logs, n).astype(float)
    direction = preconditioned = residual / in_column
    for _ in range(_MOST_STEPS):
        if (
            np.abs(residual).max() < _RESIDUAL_TOLERANCE
            or np.abs(preconditioned).max() < _STEP_TOLERANCE
        ):
            break
        image, energy = incidence.centred_sums(direction), residual @ preconditioned
        length = energy / (direction @ image)
        c, residual = c + length * direction, residual - length * image
        preconditioned = residual / in_column
        direction = preconditioned + (residual @ preconditioned) / energy * direction
    return c


class Entries(Struct):
    """A sparsity pattern in compressed rows."""

    rows: int
    n: int
    starts: Integers
    columns: Integers


class Incidence:
    """The sparsity pattern of a sample. Its passes are kernels, since in SciPy they took a tenth of
    a small solve.
    """

    def __init__(self, sample: Sample, n: int) -> None:
        counts = np.bincount(sample.rows, minlength=len(sample.constants))
        columns = sample.columns[np.argsort(sample.rows, kind="stable")].astype(np.int64)
        starts = np.append(0, counts.cumsum()).astype(np.int64)
        self._data = Entries(rows=len(counts), n=n, starts=starts, columns=columns)
        self._sums = scratch(n)

    def centred_sums(self, c: Array) -> Array:
        """Multiply c by the matrix of the normal equations in `_curtis_reid`.

        Entry j is the sum, over the rows that contain j, of cⱼ minus the row's mean of c. The next
        call overwrites the result.
        """
        _centred_sums.run(self._data.address, address_of(c), address_of(self._sums))
        return self._sums

    def groups(self) -> Array:
        """Return the index of each variable's connected component, where rows connect their
        variables.
        """
        leaders = np.arange(self._data.n, dtype=np.int64)
        _join.run(self._data.address, address_of(leaders))
        return (np.cumsum(leaders == np.arange(len(leaders))) - 1)[leaders]


@Kernel
def _centred_sums(e: Entries, c: Doubles, sums: Doubles) -> float:
    clear(sums, e.n)
    for i in range(e.rows):
        first, end, total = e.starts[i], e.starts[i + 1], 0.0
        for k in range(first, end):
            total += c[e.columns[k]]
        mean = total / max(end - first, 1)
        for k in range(first, end):
            sums[e.columns[k]] += c[e.columns[k]] - mean
    return 0.0


@Kernel
def _join(e: Entries, leaders: Integers) -> float:
    """Find the connected components by union-find. Each is represented by its first variable."""
    for i in range(e.rows):
        for k in range(e.starts[i] + 1, e.starts[i + 1]):
            one, other = _leader(leaders, e.columns[k - 1]), _leader(leaders, e.columns[k])
            leaders[max(one, other)] = min(one, other)
    for j in range(e.n):
        leaders[j] = leaders[leaders[j]]
    return 0.0


@helper
def _leader(leaders: Integers, j: int) -> int:
    while leaders[j] != j:
        leaders[j] = leaders[leaders[j]]
        j = leaders[j]
    return j
