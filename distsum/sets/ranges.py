"""How low affine functions go on X: by intervals first, and by LP only where those cannot tell."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from distsum._arrays import (
    are_multiples,
    chunks,
    dense,
    entries,
    generic_vector,
    rows_at,
    scaled_rows,
)
from distsum._types import Array, Matrix
from distsum.compiled.linear import least_on_box, product, product_size, row_norms
from distsum.sets.lp import LinearProgram, Solution
from distsum.sets.multipliers import Multipliers
from distsum.sets.region import stack
from distsum.sets.space import Space

MOST_MINIMISERS = 100
# A value counts as zero within these shares of the numbers that it was worked out from:
_SOLVED = 1e-12  # of its constant, and of its terms at the solution of an LP
_RESIDUE = 2e-15  # of its terms at the variables' usual sizes, for the rounding in the data
_SAME = 1e-13  # of its terms, by which a row may differ from an inequality that bounds it
_NEAR = 1e-6  # of all its terms: so near to zero, the sign at one point settles nothing
_DIGITS = 10  # of the keys by which parallel rows are found


class Ranger:
    """Answers for the rows of factor∘(Ax + b). Nothing here is collective.

    `magnitude` is the variables' size as the user measures them, from the user's origin.
    """

    def __init__(self, space: Space, magnitude: Array, check_stop: Callable[[], None]) -> None:
        self.region, self.scale, self.check_stop = space.region, space.scale, check_stop
        self._space, self._magnitude = space, magnitude

    @cached_property
    def program(self) -> LinearProgram:
        return LinearProgram(self.region.enclosure, self.scale)

    def is_plainly_nonnegative(self, A: Matrix, b: Array) -> bool:
        """Whether it takes no LP to see that every row is."""
        return not self._unproved(A, b, np.ones(len(b))).size

    def signs(self, A: Matrix, b: Array) -> Array:
        """The sign that each row has on X, if it has only one."""
        signs = np.ones(len(b))
        rows = self._unproved(A, b, signs)
        if not rows.size:
            return signs
        signs[rows] = -1.0
        rows = self._unproved(A, b, signs)
        if rows.size:
            point = self._space.point
            value, near = (product(A, point) + b)[rows], self._near(A, b, point)[rows]
            signs[rows[value > 0]] = 1.0
            for i in rows[np.abs(value) <= near]:
                signs[i] = 1.0 if self.first_negative(A[[i]], b[[i]], 1.0) is None else -1.0
        return signs

    def clear_of_zero(self, A: Matrix, b: Array, factor: Array) -> Array:
        """A mask of the rows that are positive on X, for all that can be told without an LP."""
        clear = self.least(A, b, factor) > 0
        if (rows := np.flatnonzero(~clear & (b != 0))).size and self.region.rows:
            clear[rows] = True
            clear[self._unmatched(A, factor, _SOLVED * np.abs(b) - factor * b, rows)] = False
        return clear

    def negative_throughout(self, A: Matrix, b: Array) -> Array:
        """A mask of the rows that are negative on X, or only touch zero."""
        negative, rows = np.zeros(len(b), bool), self._unproved(A, b, np.ones(len(b)))
        if rows.size:
            negative[rows] = (product(A, self._space.point) + b)[rows] < 0
        rows = np.flatnonzero(negative)
        rows = rows[self._unproved(A[rows], b[rows], -np.ones(len(rows)))]
        while rows.size:
            self.check_stop()
            cost = -_row(A, rows[0])
            if self.first_negative(A[rows[:1]], b[rows[:1]], -1.0) is None:
                rows = rows[1:]
                continue
            # The point that refutes one row usually refutes many.
            far = self._lowest_point(cost)
            refuted = product(A[rows], far) + b[rows] > self._near(A[rows], b[rows], far)
            refuted[0] = True
            negative[rows[refuted]], rows = False, rows[~refuted]
        return negative

    def pinned(self, A: Matrix, b: Array, inside: Array) -> Array:
        """Of rows that are ≥ 0 on X, those that are 0 on all of it. `inside` is a deep point."""
        rows = np.flatnonzero(product(A, inside) + b <= self._near(A, b, inside))
        if not rows.size or self.first_negative(A[rows], b[rows], -1.0) is None:
            return rows
        return rows[[self.first_negative(A[[i]], b[[i]], -1.0) is None for i in rows]]

    def _near(self, A: Matrix, b: Array, x: Array) -> Array:
        return _NEAR * (product_size(A, np.abs(x) + 1e-3 * self.scale) + np.abs(b))

    def _needed(self, A: Matrix, b: Array, factor: Array) -> Array:
        """What factor·a·x must not go below."""
        return -factor * b - _SOLVED * np.abs(b) - _RESIDUE * product_size(A, self._magnitude)

    def _unproved(self, A: Matrix, b: Array, factor: Array) -> Array:
        """The rows that may be negative on X, for all that can be told without an LP."""
        region, least = self.region, self.least(A, b, factor)
        rows = np.flatnonzero(least < 0)
        if not rows.size or not (region.rows or np.isfinite(least[rows]).any()):
            return rows
        needed = self._needed(A, b, factor)
        rows = rows[least_on_box(A, factor, *region.implied_box)[rows] < needed[rows]]
        return self._unmatched(A, factor, needed, rows)

    def least(
        self,
        A: Matrix,
        b: Array,
        factor: Array | float,
        *,
        by_lp: bool = False,
        minimisers: dict[int, Array] | None = None,
    ) -> Array:
        """Lower bounds. They are exact on a box or a ball, and on a polyhedron with `by_lp`.

        The first few LPs' solutions are put in `minimisers`, by row.
        """
        region, factor = self.region, np.broadcast_to(factor, b.shape)
        least = least_on_box(A, factor, region.lb, region.ub)
        for center, radius in region.balls:
            reach = radius * np.abs(factor) * row_norms(A)
            least = np.maximum(least, factor * product(A, center) - reach)
        if by_lp and region.rows:
            for i in range(len(b)):
                self.check_stop()
                solution = self.program.minimise(factor[i] * _row(A, i), cold=True)
                if solution.x is not None:
                    least[i] = max(least[i], solution.bound)
                    if minimisers is not None and i < MOST_MINIMISERS:
                        minimisers[i] = solution.x
        return least + factor * b

    def lowest(self, cost: Array) -> tuple[float, Multipliers]:
        """The best lower bound on cost·x that the box, one ball or the rows give, and its proof."""
        region, none = self.region, np.zeros(self.region.rows)
        found = [(least_on_box(cost[None], 1.0, region.lb, region.ub)[0], Multipliers(none))]
        for k, (center, radius) in enumerate(region.balls):
            proof = Multipliers(none, (*[0 * cost] * k, -cost))
            found.append((cost @ center - radius * np.linalg.norm(cost), proof))
        solution = self.program.minimise(cost, cold=True) if region.rows else Solution(-np.inf)
        if solution.x is not None and solution.multipliers is not None:
            found.append((solution.bound, Multipliers(-solution.multipliers)))
        return max(found, key=lambda one: one[0])

    def first_negative(self, A: Matrix, b: Array, factor: Array | float) -> int | None:
        """The first row that is negative somewhere on X, beyond rounding."""
        factor = np.broadcast_to(factor, b.shape)
        open_rows = self._unproved(A, b, factor)
        if not open_rows.size:
            return None
        needed, box = self._needed(A, b, factor), self.region.implied_box
        solved, patience = 0, 3
        while open_rows.size:
            self.check_stop()
            i, open_rows = open_rows[0], open_rows[1:]
            cost = factor[i] * _row(A, i)
            if self.region.polyhedral:
                solution = self.program.minimise(cost)
            else:
                lowest = self._lowest_point(cost)
                solution = Solution(cost @ lowest, lowest)
            rounding = 0.0 if solution.x is None else _SOLVED * np.abs(cost) @ np.abs(solution.x)
            if solution.value < needed[i] - rounding:
                return int(i)
            solved += 1
            if patience and solution.multipliers is not None and open_rows.size:
                bounds = self._dual_bounds(A, factor, open_rows, solution.multipliers, box)
                left = open_rows[~(bounds >= needed[open_rows])]
                patience -= len(left) > 0.99 * len(open_rows)
                open_rows = left
            if solved == 10 and len(open_rows) > 4 * self.region.n and self.region.polyhedral:
                box = self._bounding_box
                least = least_on_box(A, factor, *box)
                open_rows, patience = open_rows[(least < needed)[open_rows]], 3
        return None

    def _unmatched(self, A: Matrix, factor: Array, needed: Array, rows: Array) -> Array:
        """Drop the rows that some inequality of X bounds directly, being a multiple of them."""
        region = self.region
        if not rows.size or not len(region.b_ub):
            return rows
        probe, sizes, order, keys = self._directions
        with np.errstate(all="ignore"):
            own_sizes = product_size(A, self.scale)[rows]
            wanted = ((factor * product(A, probe))[rows] / own_sizes).round(_DIGITS)
            match = order[np.minimum(keys.searchsorted(wanted), len(order) - 1)]
            ratio = np.nan_to_num(own_sizes / sizes[match], posinf=0.0)
        proved = -ratio * region.b_ub[match] >= needed[rows]
        left, width = np.flatnonzero(proved), 1 + entries(A) // A.shape[0]
        for part in (left[chunk] for chunk in chunks(len(left), width)):
            own, bounding = rows_at(A, rows[part]), rows_at(region.A_ub, match[part])
            multiples = -ratio[part] / factor[rows[part]]
            if not are_multiples(own, bounding, multiples, _SAME).all():  # residue may differ
                difference = scaled_rows(A, rows[part], factor[rows[part]])
                difference = difference + scaled_rows(region.A_ub, match[part], ratio[part])
                proved[part] = abs(difference) @ self.scale <= _SAME * own_sizes[part]
        return rows[~proved]

    @cached_property
    def _directions(self) -> tuple[Array, Array, Array, Array]:
        """A probe; the inequalities' sizes; and their order by a key that parallel ones share,
        with those keys. Of parallel rows, the tightest comes first."""
        region, probe = self.region, generic_vector(self.region.n) * self.scale
        with np.errstate(all="ignore"):
            sizes = product_size(region.A_ub, self.scale)
            keys = np.nan_to_num(-product(region.A_ub, probe) / sizes).round(_DIGITS)
            order = np.lexsort((region.b_ub / sizes, keys))
        return probe, sizes, order, keys[order]

    def _dual_bounds(
        self, A: Matrix, factor: Array, rows: Array, multipliers: Array, box: tuple[Array, Array]
    ) -> Array:
        """One LP's multipliers y bound every row: c·x ≥ y·b + min over the box of (c − Aᵀy)·x."""
        region = self.region
        y = multipliers.copy()
        y[len(region.b_eq) :] = np.minimum(y[len(region.b_eq) :], 0)
        shift = stack([region.A_eq, region.A_ub]).T @ y
        bounds = np.empty(len(rows))
        for part in chunks(len(rows), region.n):
            reduced = dense(A[rows[part]]) * factor[rows[part], None] - shift
            bounds[part] = least_on_box(reduced, 1.0, *box)
        return bounds + y @ np.concatenate([region.b_eq, region.b_ub])

    @cached_property
    def _bounding_box(self) -> tuple[Array, Array]:
        lb, ub = (bound.copy() for bound in self.region.implied_box)
        for j in range(self.region.n):
            self.check_stop()
            axis = np.eye(1, self.region.n, j)[0]
            lb[j] = np.fmax(lb[j], self.program.minimise(axis).bound)
            ub[j] = np.fmin(ub[j], -self.program.minimise(-axis).bound)
        return lb, ub

    def _lowest_point(self, cost: Array) -> Array:
        """The projection of a distant point nearly minimises a linear function."""
        x, weight = self._space.point, self.scale**2
        direction = weight * cost / (np.linalg.norm(cost * self.scale) or 1.0)
        for distance in (1.0, 1e2, 1e2, 1e4, 1e4):
            further = self._space.project.attempt(x - distance * direction, weight)
            if further is None:
                break
            x = further
        return x


def _row(A: Matrix, i: int) -> Array:
    return dense(A[i : i + 1])[0]
