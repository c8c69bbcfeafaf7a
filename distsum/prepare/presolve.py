"""Stating the same set with fewer rows, and with the variables that it fixes fixed by bounds.

Rows hold only to rounding, and bounds exactly. So a row of one variable becomes a bound, a row that
leaves no room fixes its variables, and two rows that face each other become an equality. Rows that
cannot bind, and the looser of parallel rows, go.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse

from distsum.compiled.products import least_on_box, product_size
from distsum.core.types import Array, Matrix
from distsum.inputs.arrays import rows_at
from distsum.sets.parallel_rows import PARALLEL, parallel_classes
from distsum.sets.region import FeasibleRegion, stack

_ROUNDS = 8  # no more than `FeasibleRegion.implied_box` follows, which must find these bounds again
_ROUNDING = 1e-15  # of a row's terms
_NEARLY = 1e3 * _ROUNDING  # a row with so little room is looked at entry by entry
_GLANCE = 16  # columns of a dense matrix, which usually spare a pass over the rest


class Presolve:
    """`region` is the smaller statement. Where rows contradict each other, they are all kept."""

    def __init__(self, original: FeasibleRegion, scale: Array, *, reduce: bool = True) -> None:
        self.region, self._stated = original, original
        # For each row left, its number among the stated ones, the equalities first. An equality
        # made of two inequalities also has its `_opposite`, which is −`_factor` times it.
        self._rows = np.arange(original.rows)
        self._opposite, self._factor = np.full(original.rows, -1), np.ones(original.rows)
        if reduce and original.rows:
            self._reduce(scale)

    def original_multipliers(self, rows: Array) -> Array:
        """Rows that went get none: the bounds that they imply take their place."""
        original, other = np.zeros(self._stated.rows), (self._opposite >= 0) & (rows < 0)
        original[self._rows[~other]] = rows[~other]
        original[self._opposite[other]] = -rows[other] / self._factor[other]
        return original

    def _reduce(self, scale: Array) -> None:
        original, equalities = self._stated, len(self._stated.b_eq)
        lb, ub = original.lb.copy(), original.ub.copy()
        sides = [
            _Rows(original.A_eq, original.b_eq, True),
            _Rows(original.A_ub, original.b_ub, False),
        ]
        for _ in range(_ROUNDS):
            if not sum(rows.tighten(lb, ub) for rows in sides):
                break
        # Two rows may meet at a point that they round differently.
        crossed = lb > ub
        if any(rows.broken for rows in sides) or (lb - ub > 4 * _ROUNDING * np.abs(ub)).any():
            return
        lb[crossed] = ub[crossed] = np.clip(lb, original.lb, original.ub)[crossed]
        pairs = [rows.drop_parallel(scale * (lb < ub)) for rows in sides]
        first, second, factor = pairs[1]
        equal, below = (np.flatnonzero(rows.kept) for rows in sides)
        if (lb != original.lb).any() or (ub != original.ub).any():
            self.region = replace(original, lb=lb, ub=ub)
        if len(equal) + len(below) == original.rows:
            return
        self._rows = np.concatenate([equal, equalities + first, equalities + below])
        self._opposite, self._factor = np.full(len(self._rows), -1), np.ones(len(self._rows))
        joined = slice(len(equal), len(equal) + len(first))
        self._opposite[joined], self._factor[joined] = equalities + second, factor
        self.region = replace(
            self.region,
            A_eq=stack([rows_at(original.A_eq, equal), original.A_ub[first]]),
            b_eq=np.concatenate([original.b_eq[equal], original.b_ub[first]]),
            A_ub=rows_at(original.A_ub, below),
            b_ub=original.b_ub[below],
        )


class _Rows:
    """Ax ≤ b, or Ax = b, and which of them are still needed."""

    def __init__(self, A: Matrix, b: Array, equal: bool) -> None:
        self._A, self._b, self._signs = A, b, (1.0, -1.0) if equal else (1.0,)
        self.kept, self.broken = np.ones(len(b), bool), False

    def tighten(self, lb: Array, ub: Array) -> bool:
        """Move into the bounds the rows that say no more than bounds can. True if any did."""
        A, b, kept = self._A, self._b, self.kept
        if not kept.any():
            return False
        before = lb.copy(), ub.copy()
        least = {sign: least_on_box(A, sign, *before) for sign in (1.0, -1.0)}
        margin = _NEARLY * _size(A, b, *before)
        for sign in self._signs:
            near = np.flatnonzero(kept & (least[sign] >= sign * b - margin))
            if near.size:
                self._force(near, sign, before, lb, ub)
        if len(self._signs) == 1:
            kept &= -least[-1.0] > b
        free = before[0] < before[1]
        if (single := _with_one_entry(A, kept, free)).size:
            rows = scipy.sparse.coo_array(A[single])
            rest = b[single] - rows @ np.where(free, 0.0, before[0])
            own = free[rows.col] & (rows.data != 0)
            a, j = rows.data[own], rows.col[own]
            limit = rest[rows.row[own]] / a
            for sign in self._signs:
                np.minimum.at(ub, j[sign * a > 0], limit[sign * a > 0])
                np.maximum.at(lb, j[sign * a < 0], limit[sign * a < 0])
            kept[single] = False
        return bool((lb != before[0]).any() or (ub != before[1]).any())

    def _force(
        self, near: Array, sign: float, box: tuple[Array, Array], lb: Array, ub: Array
    ) -> None:
        """A row whose least value on the box is its limit holds only at that corner."""
        rows = scipy.sparse.coo_array(self._A[near] * sign)
        rows.eliminate_zeros()
        corner = np.where(rows.data > 0, box[0][rows.col], box[1][rows.col])
        terms, limit = rows.data * corner, sign * self._b[near]
        room = limit - np.bincount(rows.row, terms, len(near))
        rounding = _ROUNDING * (np.abs(limit) + np.bincount(rows.row, np.abs(terms), len(near)))
        self.broken |= bool((room < -rounding).any())
        forced = (room <= rounding) & np.isfinite(room)
        own = forced[rows.row]
        np.minimum.at(ub, rows.col[own], corner[own])
        np.maximum.at(lb, rows.col[own], corner[own])
        self.kept[near[forced]] = False

    def drop_parallel(self, scale: Array) -> tuple[Array, Array, Array]:
        """Keep the tightest of parallel rows. Returns the pairs that face each other with no gap,
        which are dropped too, and the factor from the first of each to minus the second."""
        A, b, rows = self._A, self._b, np.flatnonzero(self.kept)
        none = np.empty(0, int)
        rows, leaders, factors = parallel_classes(A, scale, rows)
        if not rows.size:
            return none, none, np.empty(0)
        limits = b[rows] / np.abs(factors)
        if len(self._signs) == 2:
            same = np.abs(b[rows] / factors - b[leaders]) <= PARALLEL * np.abs(limits)
            self.kept[rows[same & (rows != leaders)]] = False
            return none, none, np.empty(0)
        order = np.lexsort((limits, factors < 0, leaders))
        tightest = np.diff((2 * leaders + (factors < 0))[order], prepend=-1) != 0
        self.kept[rows[order[~tightest]]] = False
        one, other = order[tightest][:-1], order[tightest][1:]
        facing = leaders[one] == leaders[other]
        facing &= np.abs(limits[one] + limits[other]) <= PARALLEL * np.abs(limits[one])
        one, other = one[facing], other[facing]
        self.kept[rows[one]] = self.kept[rows[other]] = False
        return rows[one], rows[other], -factors[other] / factors[one]


def _with_one_entry(A: Matrix, rows: Array, columns: Array) -> Array:
    """Among the rows and columns of two masks."""
    if not isinstance(A, np.ndarray):
        before = np.append(0, np.cumsum(columns[A.indices] & (A.data != 0)))
        return np.flatnonzero(rows & (np.diff(before[A.indptr]) == 1))
    rows = rows & (np.count_nonzero(A[:, np.flatnonzero(columns)[:_GLANCE]], axis=1) < 2)
    numbers = np.flatnonzero(rows)
    return numbers[np.count_nonzero((rows_at(A, numbers) != 0) & columns, axis=1) == 1]


def _size(A: Matrix, b: Array, lb: Array, ub: Array) -> Array:
    """At least the size of each row's terms at any finite corner of the box."""
    corners = np.abs([lb, ub])
    reach = np.where(corners < np.inf, corners, 0.0).max(axis=0)
    return np.abs(b) + (product_size(A, reach) if reach.any() else 0.0)
