"""The typical size of each variable, read from the data, so that units do not matter.

The coefficients say how the sizes of linked variables compare: Curtis and Reid's scaling chooses
row and column factors that bring their logarithms closest to 0. One factor is left for each linked
group, and on that every constant and bound has a vote: the size at which it matches its row's
terms. Votes can differ by many orders, since an epsilon in a denominator or an idle bound is no
size at all. So the weighted median decides which votes count. The constants that do are then fitted
with the coefficients; bounds, which are only limits, give the size where there is no such constant.
"""

import math

import numpy as np

from distsum.core.types import Array
from distsum.prepare.incidence import Incidence
from distsum.prepare.sample import EXPONENT, INEQUALITY, Sample
from distsum.sets.region import FeasibleRegion

# An entry that is this much smaller than the largest of its row and of its column says nothing:
_SILENT = (1e-12, 1e-8)  # in the user's units, and again once those are evened out
_RESIDUE = 1e-14  # a number below this is residue wherever the rest of its row is far larger
_AGREEMENT = math.log(1e4)  # votes further than this from the median are set aside
_SET_VOTES = 2.0  # the weight of all bounds, or of all rows, against 1 for all the terms' constants
# Epsilons and idle bounds are written as extreme numbers. Outside 1e±3 a number's vote loses weight
# tenfold with each decade, which decides only where the votes disagree. Outside 1e±14 it has none.
_ORDINARY, _MEANINGLESS = math.log(1e3), math.log(1e14)
_NOISE = 1.0  # sizes within this factor (as a logarithm) of the median count as equal
_WIDEST = 150.0  # as a logarithm; the square of a size must be a number
# The fit ends once no column is out of balance, or would move, by so much (as a logarithm).
_BALANCED, _STILL, _MOST_STEPS = 0.05, 1e-3, 300


class Scaling:
    def __init__(self, sample: Sample, n: int, *, literal: bool = False) -> None:
        """With `literal`, every entry counts, however small."""
        self._n, self.relative = n, np.zeros(n)  # logarithms of the sizes, but for a factor
        magnitudes = np.abs(sample.values)
        self.has_residue = magnitudes.min(initial=np.inf) < _RESIDUE * magnitudes.max(initial=1.0)
        self.has_residue &= not sample.even  # it can mislead only a fit
        for stage, share in enumerate(() if sample.even else _SILENT):
            silent = self._silent(sample, share) & (not literal)
            if stage == 0 or silent.any():
                sample = sample.only(~silent)
                self.relative = _fit(sample, n)
        self.sample, self._groups = sample, _linked(sample, n)
        self._counts = sample.total(np.ones(len(sample.rows)))
        logs = np.log(np.abs(sample.values)) + self.relative[sample.columns]
        self._row_logs = sample.total(logs) / self._counts + np.log(self._counts)
        self._row_groups = np.zeros(len(self._counts), int)
        self._row_groups[sample.rows] = self._groups[sample.columns]

    def sizes(self, region: FeasibleRegion, origin: Array, x0: Array | None) -> tuple[Array, Array]:
        """The size of each x − origin, and a mask of those for which the data gave one."""
        box = region.enclosure
        constants = self.sample.at(origin)
        constants[(self.sample.kinds == EXPONENT) & (np.abs(constants) < 1)] = 1.0
        bounds = np.array([box.lb, box.ub]) - origin
        bounds[np.abs(bounds) < _RESIDUE * np.abs(origin)] = 0.0  # a fitted origin's rounding
        factors, counted = self._vote(constants, *bounds)
        logs, known = self.relative + factors[self._groups], ~np.isnan(factors[self._groups])
        if counted.any() and not self.sample.even:
            anchored = np.bincount(self._row_groups, counted, len(factors))[self._groups] > 0
            logs[anchored] = self._fit_with(constants * counted)[anchored]
        if not known.all():
            logs[~known] = self.relative[~known] + (np.median(logs[known]) if known.any() else 0.0)
            if x0 is not None and (hinted := ~known & (x0 != origin)).any():
                logs[hinted] = np.log(np.abs(x0 - origin)[hinted])
        width = box.ub - box.lb
        logs = np.minimum(logs, np.log(np.where(width > 0, width, np.inf)))
        middle = np.sort(logs)[self._n // 2]
        # The projection of a CustomSet knows only the Euclidean distance.
        logs[(np.abs(logs - middle) < _NOISE) | bool(region.customs)] = middle
        return np.exp(np.clip(logs, -_WIDEST, _WIDEST)), known

    def _fit_with(self, constants: Array) -> Array:
        """Logarithms of the sizes at which the terms of each row share its constant."""
        sample, rows = self.sample, np.flatnonzero(constants)
        joined = sample._replace(
            rows=np.append(sample.rows, rows),
            columns=np.append(sample.columns, np.full(len(rows), self._n)),
            values=np.append(sample.values, constants[rows] / self._counts[rows]),
        )
        logs = _fit(joined, self._n + 1)
        return logs[:-1] - logs[-1]

    def _vote(self, constants: Array, lb: Array, ub: Array) -> tuple[Array, Array]:
        """The logarithm of each group's factor, or NaN; and which rows' constants count."""
        terms = self.sample.total(np.abs(self.sample.values))
        residue = np.abs(constants) < np.minimum(_RESIDUE, _SILENT[0] * terms)
        constants = np.log(np.abs(constants) * ~residue)
        bounds = np.log(np.abs(np.concatenate([lb, ub])))
        votes = np.concatenate([constants - self._row_logs, bounds - np.tile(self.relative, 2)])
        groups = np.concatenate([self._row_groups, self._groups, self._groups])
        kinds = np.concatenate([self.sample.kinds >= INEQUALITY, np.full(len(bounds), 2)])
        written = np.abs(np.concatenate([constants, bounds]))
        cast = np.isfinite(votes) & (np.minimum(written, np.abs(votes)) < _MEANINGLESS)
        votes, groups, kinds, written = votes[cast], groups[cast], kinds[cast], written[cast]
        count = self._groups.max() + 1
        alike = np.bincount(3 * groups + kinds, minlength=3 * count)[3 * groups + kinds]
        weights = np.where(kinds > 0, _SET_VOTES, 1.0) / alike
        weights *= np.exp(-np.clip(written - _ORDINARY, 0, _WIDEST))
        counted = np.abs(votes - _medians(groups, votes, weights, count)[groups]) <= _AGREEMENT
        factors = np.bincount(groups, votes * counted, count) / np.bincount(groups, counted, count)
        cast[cast] = counted
        return factors, cast[: len(constants)]

    def _silent(self, sample: Sample, share: float) -> Array:
        sizes = np.abs(sample.values) * np.exp(self.relative)[sample.columns]
        if not sizes.size or sizes.min() > share * sizes.max():
            return np.zeros(len(sizes), bool)
        in_row, in_column = np.zeros(len(sample.constants)), np.zeros(self._n)
        np.maximum.at(in_row, sample.rows, sizes)
        np.maximum.at(in_column, sample.columns, sizes)
        # A row of nothing but residue shows only beside its constant, and a column by its numbers.
        in_row = np.where(in_row < share * sizes.max(), np.abs(sample.constants) + in_row, in_row)
        in_column = np.where(np.abs(sample.values) < _RESIDUE, np.inf, in_column[sample.columns])
        return sizes < share * np.minimum(in_row[sample.rows], in_column)


def _medians(groups: Array, votes: Array, weights: Array, count: int) -> Array:
    """The weighted median of each group's votes; any number for a group without them."""
    if not len(votes):
        return np.zeros(count)
    order = np.lexsort((votes, groups))
    shares = (weights / np.bincount(groups, weights, count)[groups])[order]
    before = np.cumsum(np.bincount(groups, minlength=count) > 0) - 1
    return votes[order][np.minimum(np.cumsum(shares).searchsorted(before + 0.5), len(votes) - 1)]


def _linked(sample: Sample, n: int) -> Array:
    """A number for each variable, shared by those that a chain of rows joins."""
    if sample.even or np.bincount(sample.rows).max(initial=0) == n:
        return np.zeros(n, int)
    return Incidence(sample, n).groups()


def _fit(sample: Sample, n: int) -> Array:
    """Least squares for c in ln|a| + r[rows] + c[columns] ≈ 0: conjugate gradients, r left out."""
    rows, columns = sample.rows, sample.columns
    in_row = np.maximum(np.bincount(rows, minlength=len(sample.constants)), 1)
    in_column, incidence = np.maximum(np.bincount(columns, minlength=n), 1), Incidence(sample, n)
    c, logs = np.zeros(n), np.log(np.abs(sample.values))
    residual = np.bincount(columns, (sample.total(logs) / in_row)[rows] - logs, n).astype(float)
    direction = preconditioned = residual / in_column
    for _ in range(_MOST_STEPS):
        if np.abs(residual).max() < _BALANCED or np.abs(preconditioned).max() < _STILL:
            break
        image, energy = incidence.centred_sums(direction), residual @ preconditioned
        length = energy / (direction @ image)
        c, residual = c + length * direction, residual - length * image
        preconditioned = residual / in_column
        direction = preconditioned + (residual @ preconditioned) / energy * direction
    return c
