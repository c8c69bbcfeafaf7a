"""Presolve of the linear constraints, and the postsolve of their multipliers.

The reductions are the classical ones (Brearley, Mitra and Williams 1975; Andersen and Andersen
1995). A row's *activity* is a·x, and the box lb ≤ x ≤ ub gives it a minimum and a maximum.

- A redundant row, whose maximal activity is at most b, is removed.
- A forcing row, whose minimal activity is b, fixes its variables at their bounds.
- A singleton row, with one variable that is not fixed, becomes a bound.
- Of parallel rows only the tightest is kept, and two opposite ones with no gap become an equality.

Besides saving work, these matter for accuracy: a method meets bounds exactly but rows only to
rounding error, and an interior-point method needs inequalities that can hold strictly. No variable
is removed, so a point needs no postsolve.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.sparse

from distsum.compiled.products import least_on_box, product_size
from distsum.core.tolerances import ACCUMULATED_ROUNDING
from distsum.core.types import Array, Matrix
from distsum.inputs.arrays import rows_at
from distsum.sets.parallel_rows import PARALLEL, SCREENED_COLUMNS, parallel_classes
from distsum.sets.region import LP_ROUNDING, FeasibleRegion, stack

# This must not exceed `region.PROPAGATION_ROUNDS`. Postsolve gives a removed row no multiplier, so
# the audit has to find the bound that replaced it by propagation over the original rows.
_ROUNDS = 8
_FORCING = ACCUMULATED_ROUNDING / 100  # the largest slack of a forcing row, relative to its terms


@dataclass
class Reductions:
    """The number of rows that each reduction removed, and of the variables that were fixed."""

    redundant: int = 0
    forcing: int = 0
    singleton: int = 0
    parallel: int = 0
    equalities: int = 0  # each of which replaces two inequalities
    fixed: int = 0


class _OppositeRows(NamedTuple):
    """Pairs of inequalities that make an equality: row `second` is −`factor` times row `first`."""

    first: Array
    second: Array
    factor: Array


_NO_PAIRS = _OppositeRows(np.empty(0, int), np.empty(0, int), np.empty(0))


class Presolve:
    """Reduces a region to `region`, which is the same set.

    If presolve meets a contradiction it changes nothing, so that a certificate of infeasibility can
    be found in terms of the user's rows. `scale` holds the typical size of each variable.
    """

    def __init__(self, original: FeasibleRegion, scale: Array, *, reduce: bool = True) -> None:
        self.region, self._original, self.reductions = original, original, Reductions()
        # The original index of each remaining row. An equality that replaces two inequalities has
        # the index of the first, and `_opposite` and `_factor` describe the second.
        self._rows = np.arange(original.rows)
        self._opposite, self._factor = np.full(original.rows, -1), np.ones(original.rows)
        if reduce and original.rows:
            self._reduce(scale)

    def original_multipliers(self, multipliers: Array) -> Array:
        """Postsolve the multipliers of the rows.

        A removed row gets 0, since the bounds that it implies take its place. The multiplier of a
        new equality goes to whichever of its two inequalities can have it with a positive sign.
        """
        original = np.zeros(self._original.rows)
        opposite = (self._opposite >= 0) & (multipliers < 0)
        original[self._rows[~opposite]] = multipliers[~opposite]
        original[self._opposite[opposite]] = -multipliers[opposite] / self._factor[opposite]
        return original

    def _reduce(self, scale: Array) -> None:
        original, counts = self._original, Reductions()
        lb, ub = original.lb.copy(), original.ub.copy()
        equalities = _RowSet(original.A_eq, original.b_eq, True, counts)
        inequalities = _RowSet(original.A_ub, original.b_ub, False, counts)
        for _ in range(_ROUNDS):
            changed = [rows.move_into_bounds(lb, ub) for rows in (equalities, inequalities)]
            if not any(changed):
                break
        if equalities.infeasible or inequalities.infeasible:
            return
        # Two rows may fix a variable at one value that they round differently.
        if (lb - ub > 4 * _FORCING * np.abs(ub)).any():
            return
        crossed = lb > ub
        lb[crossed] = ub[crossed] = np.clip(lb, original.lb, original.ub)[crossed]

        free_scale = scale * (lb < ub)
        equalities.remove_parallel(free_scale)
        pairs = inequalities.remove_parallel(free_scale)
        counts.fixed = int(np.count_nonzero((lb == ub) & (original.lb < original.ub)))
        self.reductions = counts
        if (lb != original.lb).any() or (ub != original.ub).any():
            self.region = replace(original, lb=lb, ub=ub)
        if not (equalities.kept.all() and inequalities.kept.all()):
            self._keep(np.flatnonzero(equalities.kept), np.flatnonzero(inequalities.kept), pairs)

    def _keep(self, equalities: Array, inequalities: Array, pairs: _OppositeRows) -> None:
        """Give `region` these rows, and record what postsolve needs."""
        original, offset = self._original, len(self._original.b_eq)
        self._rows = np.concatenate([equalities, offset + pairs.first, offset + inequalities])
        self._opposite, self._factor = np.full(len(self._rows), -1), np.ones(len(self._rows))
        joined = slice(len(equalities), len(equalities) + len(pairs.first))
        self._opposite[joined], self._factor[joined] = offset + pairs.second, pairs.factor
        self.region = replace(
            self.region,
            A_eq=stack([rows_at(original.A_eq, equalities), original.A_ub[pairs.first]]),
            b_eq=np.concatenate([original.b_eq[equalities], original.b_ub[pairs.first]]),
            A_ub=rows_at(original.A_ub, inequalities),
            b_ub=original.b_ub[inequalities],
        )


class _RowSet:
    """The rows Ax = b or Ax ≤ b, with a mask `kept` of those that have not been removed."""

    def __init__(self, A: Matrix, b: Array, equal: bool, counts: Reductions) -> None:
        self._A, self._b, self._equal, self._counts = A, b, equal, counts
        self._signs = (1.0, -1.0) if equal else (1.0,)  # each row is sign·a·x ≤ sign·b for these
        self.kept, self.infeasible = np.ones(len(b), bool), False

    def move_into_bounds(self, lb: Array, ub: Array) -> bool:
        """Remove forcing, redundant and singleton rows. Tell whether lb or ub has changed."""
        if not self.kept.any():
            return False
        box = lb.copy(), ub.copy()
        least = {sign: least_on_box(self._A, sign, *box) for sign in (1.0, -1.0)}
        # One cheap pass selects the candidates, whose slack is then computed accurately.
        margin = LP_ROUNDING * _largest_terms(self._A, self._b, *box)
        for sign in self._signs:
            candidates = np.flatnonzero(self.kept & (least[sign] >= sign * self._b - margin))
            if candidates.size:
                self._remove_forcing(candidates, sign, box, lb, ub)
        if not self._equal:
            self._counts.redundant += self._remove(self.kept & (-least[-1.0] <= self._b))
        self._remove_singletons(box, lb, ub)
        return bool((lb != box[0]).any() or (ub != box[1]).any())

    def remove_parallel(self, scale: Array) -> _OppositeRows:
        """Keep the tightest of parallel rows. Remove and return the pairs that are equalities."""
        # The choice of leaders decides which rows remain, and checkpoints refer to those by index.
        b, kept = self._b, np.flatnonzero(self.kept)
        rows, leaders, factors = parallel_classes(self._A, scale, kept, lowest_leads=False)
        if not rows.size:
            return _NO_PAIRS
        limits = b[rows] / np.abs(factors)  # the right-hand sides, on the scale of the leader
        if self._equal:
            same = np.abs(b[rows] / factors - b[leaders]) <= PARALLEL * np.abs(limits)
            self._counts.parallel += self._remove(rows[same & (rows != leaders)])
            return _NO_PAIRS
        order = np.lexsort((limits, factors < 0, leaders))
        tightest = np.diff((2 * leaders + (factors < 0))[order], prepend=-1) != 0
        self._counts.parallel += self._remove(rows[order[~tightest]])
        # At most two rows of a class are left. They are adjacent, and point in opposite directions.
        first, second = order[tightest][:-1], order[tightest][1:]
        no_gap = leaders[first] == leaders[second]
        no_gap &= np.abs(limits[first] + limits[second]) <= PARALLEL * np.abs(limits[first])
        first, second = first[no_gap], second[no_gap]
        self._remove(rows[second])
        self._counts.equalities += self._remove(rows[first])
        return _OppositeRows(rows[first], rows[second], -factors[second] / factors[first])

    def _remove(self, rows: Array) -> int:
        """Remove kept rows, given as indices or as a mask, and return their number."""
        count = self.kept[rows].size
        self.kept[rows] = False
        return count

    def _remove_forcing(
        self, candidates: Array, sign: float, box: tuple[Array, Array], lb: Array, ub: Array
    ) -> None:
        rows, count = scipy.sparse.coo_array(self._A[candidates] * sign), len(candidates)
        rows.eliminate_zeros()
        corner = np.where(rows.data > 0, box[0][rows.col], box[1][rows.col])
        terms, limit = rows.data * corner, sign * self._b[candidates]
        slack = limit - np.bincount(rows.row, terms, count)
        rounding = _FORCING * (np.abs(limit) + np.bincount(rows.row, np.abs(terms), count))
        self.infeasible |= bool((slack < -rounding).any())
        forcing = (slack <= rounding) & np.isfinite(slack)
        entries = forcing[rows.row]
        np.minimum.at(ub, rows.col[entries], corner[entries])
        np.maximum.at(lb, rows.col[entries], corner[entries])
        self._counts.forcing += self._remove(candidates[forcing])

    def _remove_singletons(self, box: tuple[Array, Array], lb: Array, ub: Array) -> None:
        free = box[0] < box[1]
        if not (singletons := _with_one_entry(self._A, self.kept, free)).size:
            return
        rows = scipy.sparse.coo_array(self._A[singletons])
        remainder = self._b[singletons] - rows @ np.where(free, 0.0, box[0])
        entries = free[rows.col] & (rows.data != 0)
        coefficients, columns = rows.data[entries], rows.col[entries]
        bounds = remainder[rows.row[entries]] / coefficients
        for sign in self._signs:
            upper = sign * coefficients > 0
            np.minimum.at(ub, columns[upper], bounds[upper])
            np.maximum.at(lb, columns[~upper], bounds[~upper])
        self._counts.singleton += self._remove(singletons)


def _with_one_entry(A: Matrix, rows: Array, columns: Array) -> Array:
    """Return the rows in the mask `rows` that have exactly one entry in the mask `columns`."""
    if not isinstance(A, np.ndarray):
        before = np.append(0, np.cumsum(columns[A.indices] & (A.data != 0)))
        return np.flatnonzero(rows & (np.diff(before[A.indptr]) == 1))
    first_columns = np.flatnonzero(columns)[:SCREENED_COLUMNS]
    candidates = np.flatnonzero(rows & (np.count_nonzero(A[:, first_columns], axis=1) < 2))
    return candidates[np.count_nonzero((rows_at(A, candidates) != 0) & columns, axis=1) == 1]


def _largest_terms(A: Matrix, b: Array, lb: Array, ub: Array) -> Array:
    """Return an upper bound on |b| + Σⱼ|aⱼxⱼ| for each row, over the finite corners of the box."""
    corners = np.abs([lb, ub])
    reach = np.where(corners < np.inf, corners, 0.0).max(axis=0)
    return np.abs(b) + (product_size(A, reach) if reach.any() else 0.0)
