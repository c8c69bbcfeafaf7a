"""Activity bounds: the range of affine functions over the feasible region, and so their signs.

The *activity* of a row a at x is a·x. Each question is answered by the cheapest means that settles
it:

1. Interval arithmetic on the bounds, and then on the box that bound propagation gives.
2. An inequality of the region that is parallel to the row.
3. One LP for each row that is left. Its multipliers also bound the other rows, and if many remain,
   so does an exact bounding box (optimisation-based bound tightening).

On a region with balls or custom sets, projections of distant points take the place of the LPs.
"""

from functools import cached_property

import numpy as np

from distsum.compiled.callbacks import Callbacks
from distsum.compiled.products import least_on_box, product, product_size, row_norms
from distsum.core.tolerances import ROUNDING
from distsum.core.types import Array, Matrix
from distsum.inputs.arrays import chunks, dense
from distsum.process.control import check_interrupt
from distsum.sets.lp import LinearProgram, Solution
from distsum.sets.multipliers import Multipliers
from distsum.sets.parallel_rows import InequalityIndex
from distsum.sets.projector import ScaledRegion
from distsum.sets.region import LP_ROUNDING, FeasibleRegion, stack

MOST_MINIMISERS = 100  # LP solutions that are kept as starts, which exceeds any default number
# The value of a row at one point shows its sign only above this share of its terms, in which each
# variable counts with at least the second share of its typical size.
_DECISIVE, _LEAST_SIZE = 1e-6, 1e-3
# The multipliers of each LP are tried on the open rows, until that has failed so many times to
# settle this share of them.
_DUAL_ATTEMPTS, _USEFUL_SHARE = 3, 0.01
# After so many LPs, if so many rows are open for each variable, the 2n LPs for a bounding box pay.
_LPS_BEFORE_BOX, _OPEN_ROWS_PER_VARIABLE = 10, 4
# Successive steps of `_lowest_point`, in typical sizes. A single long step would lose the digits.
_STEP_LENGTHS = 1.0, 1e2, 1e2, 1e4, 1e4


class ActivityBounds:
    """Answers questions about the functions factorᵢ·(aᵢ·x + bᵢ) on a region X.

    Nothing here is collective, so call it inside `Team.together`, where it can be interrupted.
    `magnitude` is the size of each variable measured from the user's origin, to which the rounding
    error of the user's data is proportional.
    """

    def __init__(self, scaled: ScaledRegion, magnitude: Array) -> None:
        self.region, self.scale = scaled.region, scaled.scale
        self._scaled, self._magnitude = scaled, magnitude

    @classmethod
    def on(cls, region: FeasibleRegion, scale: Array | None = None) -> "ActivityBounds":
        """Return the bounds for a region by itself. Raises EmptySet if its bounds cross."""
        scale = np.ones(region.n) if scale is None else scale
        return cls(ScaledRegion(region, scale, None, Callbacks()), scale)

    def proved_signs(self, A: Matrix, b: Array) -> tuple[Array, int | None]:
        """Return `signs`, and the first row that takes both signs on X, or None if none does."""
        signs = self.signs(A, b)
        return signs, self.first_negative(A, b, signs)

    def lower_bounds(self, A: Matrix, b: Array, *, most_lps: int = 0) -> Array:
        """Bound each row from below by intervals, on the box that the constraints imply.

        If at most `most_lps` rows are not constant, their bounds are tightened by one LP each.
        """
        least = least_on_box(A, 1.0, *self.region.implied_box)
        if most_lps and (rows := np.flatnonzero(row_norms(A))).size <= most_lps:
            by_lp = self.least(A[rows], np.zeros(len(rows)), 1.0, by_lp=True)
            least[rows] = np.maximum(least[rows], by_lp)
        return least + b

    @cached_property
    def program(self) -> LinearProgram:
        """The LP over the polyhedron that encloses X."""
        return LinearProgram(self.region.enclosure, self.scale)

    def is_plainly_nonnegative(self, A: Matrix, b: Array) -> bool:
        """Tell whether every row can be proved ≥ 0 without an LP."""
        return not self._unproved(A, b, np.ones(len(b))).size

    def signs(self, A: Matrix, b: Array) -> Array:
        """Return, without proof, the sign ±1 that each row has on X if it has only one."""
        signs = np.ones(len(b))
        rows = self._unproved(A, b, signs)
        if not rows.size:
            return signs
        signs[rows] = -1.0
        rows = self._unproved(A, b, signs)
        if rows.size:
            point = self._scaled.point
            value, margin = (product(A, point) + b)[rows], self._sign_margin(A, b, point)[rows]
            signs[rows[value > 0]] = 1.0
            for i in rows[np.abs(value) <= margin]:
                signs[i] = 1.0 if self.first_negative(A[[i]], b[[i]], 1.0) is None else -1.0
        return signs

    def clear_of_zero(self, A: Matrix, b: Array, factor: Array) -> Array:
        """Return a mask of the rows that can be proved strictly positive without an LP."""
        clear = self.least(A, b, factor) > 0
        if (rows := np.flatnonzero(~clear & (b != 0))).size and self.region.rows:
            clear[rows] = True
            clear[
                self._not_implied_by_a_row(A, factor, LP_ROUNDING * np.abs(b) - factor * b, rows)
            ] = False
        return clear

    def negative_throughout(self, A: Matrix, b: Array) -> Array:
        """Return a mask of the rows that are ≤ 0 on all of X, and not plainly ≥ 0 too."""
        negative, rows = np.zeros(len(b), bool), self._unproved(A, b, np.ones(len(b)))
        if rows.size:  # a row that is about 0 at the point may yet be negative everywhere else
            point = self._scaled.point
            negative[rows] = (product(A, point) + b <= self._sign_margin(A, b, point))[rows]
        rows = np.flatnonzero(negative)
        rows = rows[self._unproved(A[rows], b[rows], -np.ones(len(rows)))]
        while rows.size:
            check_interrupt()
            cost = -_row(A, rows[0])
            if self.first_negative(A[rows[:1]], b[rows[:1]], -1.0) is None:
                rows = rows[1:]
                continue
            # The point that refutes one row usually refutes many.
            far = self._lowest_point(cost)
            refuted = product(A[rows], far) + b[rows] > self._sign_margin(A[rows], b[rows], far)
            refuted[0] = True
            negative[rows[refuted]], rows = False, rows[~refuted]
        return negative

    def pinned(self, A: Matrix, b: Array, inside: Array) -> Array:
        """Of rows that are ≥ 0 on X, return the indices of those that are 0 on all of X.

        `inside` is a point deep inside X, at which most of the others are positive.
        """
        rows = np.flatnonzero(product(A, inside) + b <= self._sign_margin(A, b, inside))
        if not rows.size or self.first_negative(A[rows], b[rows], -1.0) is None:
            return rows
        return rows[[self.first_negative(A[[i]], b[[i]], -1.0) is None for i in rows]]

    def _sign_margin(self, A: Matrix, b: Array, x: Array) -> Array:
        """Return the value below which the sign of each row at x says nothing about X."""
        return _DECISIVE * (product_size(A, np.abs(x) + _LEAST_SIZE * self.scale) + np.abs(b))

    def _required_activity(self, A: Matrix, b: Array, factor: Array) -> Array:
        """Return the least factor·a·x at which each row counts as ≥ 0, up to rounding."""
        return -factor * b - LP_ROUNDING * np.abs(b) - ROUNDING * product_size(A, self._magnitude)

    def _unproved(self, A: Matrix, b: Array, factor: Array) -> Array:
        """Return the indices of the rows that cannot be proved ≥ 0 without an LP."""
        region, least = self.region, self.least(A, b, factor)
        rows = np.flatnonzero(least < 0)
        if not rows.size or not (region.rows or np.isfinite(least[rows]).any()):
            return rows
        required = self._required_activity(A, b, factor)
        rows = rows[least_on_box(A, factor, *region.implied_box)[rows] < required[rows]]
        return self._not_implied_by_a_row(A, factor, required, rows)

    def least(
        self,
        A: Matrix,
        b: Array,
        factor: Array | float,
        *,
        by_lp: bool = False,
        minimisers: dict[int, Array] | None = None,
    ) -> Array:
        """Return a lower bound on each row. It is exact on a box or a ball, and with `by_lp` on a
        polyhedron.

        The solutions of the first LPs are stored in `minimisers`, under the index of their row.
        """
        region, factor = self.region, np.broadcast_to(factor, b.shape)
        least = least_on_box(A, factor, region.lb, region.ub)
        for center, radius in region.balls:
            reach = radius * np.abs(factor) * row_norms(A)
            least = np.maximum(least, factor * product(A, center) - reach)
        if by_lp and region.rows:
            for i in range(len(b)):
                check_interrupt()
                solution = self.program.minimise(factor[i] * _row(A, i), cold=True)
                if solution.x is not None:
                    least[i] = max(least[i], solution.bound)
                    if minimisers is not None and i < MOST_MINIMISERS:
                        minimisers[i] = solution.x
        return least + factor * b

    def lowest(self, cost: Array) -> tuple[float, Multipliers]:
        """Return the best lower bound on cost·x from the box, one ball or the LP, with its
        multipliers.
        """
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
        """Return the first row that is negative somewhere on X beyond rounding error, or None."""
        factor = np.broadcast_to(factor, b.shape)
        open_rows = self._unproved(A, b, factor)
        if not open_rows.size:
            return None
        required, box = self._required_activity(A, b, factor), self.region.implied_box
        solved, attempts = 0, _DUAL_ATTEMPTS
        while open_rows.size:
            check_interrupt()
            i, open_rows = open_rows[0], open_rows[1:]
            cost = factor[i] * _row(A, i)
            if self.region.polyhedral:
                solution = self.program.minimise(cost)
            else:
                lowest = self._lowest_point(cost)
                solution = Solution(cost @ lowest, lowest)
            rounding = (
                0.0 if solution.x is None else LP_ROUNDING * np.abs(cost) @ np.abs(solution.x)
            )
            if solution.value < required[i] - rounding:
                return int(i)
            solved += 1
            if attempts and solution.multipliers is not None and open_rows.size:
                bounds = self._dual_bounds(A, factor, open_rows, solution.multipliers, box)
                left = open_rows[~(bounds >= required[open_rows])]
                attempts -= len(left) > (1 - _USEFUL_SHARE) * len(open_rows)
                open_rows = left
            many = len(open_rows) > _OPEN_ROWS_PER_VARIABLE * self.region.n
            if solved == _LPS_BEFORE_BOX and many and self.region.polyhedral:
                box = self._bounding_box
                least = least_on_box(A, factor, *box)
                open_rows, attempts = open_rows[(least < required)[open_rows]], _DUAL_ATTEMPTS
        return None

    def _not_implied_by_a_row(
        self, A: Matrix, factor: Array, required: Array, rows: Array
    ) -> Array:
        """Return those of `rows` whose required activity no parallel inequality of X implies."""
        if not rows.size or not len(self.region.b_ub):
            return rows
        return self._inequalities.unproved(A, factor, required, rows)

    @cached_property
    def _inequalities(self) -> InequalityIndex:
        return InequalityIndex(self.region, self.scale)

    def _dual_bounds(
        self, A: Matrix, factor: Array, rows: Array, multipliers: Array, box: tuple[Array, Array]
    ) -> Array:
        """Bound each row c by weak duality, given multipliers y: c·x ≥ y·b + min (c − Aᵀy)·x on the
        box.
        """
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
        """The smallest box around the polyhedron, by two LPs for each variable."""
        lb, ub = (bound.copy() for bound in self.region.implied_box)
        for j in range(self.region.n):
            check_interrupt()
            axis = np.eye(1, self.region.n, j)[0]
            lb[j] = np.fmax(lb[j], self.program.minimise(axis).bound)
            ub[j] = np.fmin(ub[j], -self.program.minimise(-axis).bound)
        return lb, ub

    def _lowest_point(self, cost: Array) -> Array:
        """Return an approximate minimiser of cost·x, by long projected gradient steps.

        The steps reach some 2e4 typical sizes, so a sign that changes only further out is missed.
        """
        x, weight = self._scaled.point, self.scale**2
        direction = weight * cost / (np.linalg.norm(cost * self.scale) or 1.0)
        for distance in _STEP_LENGTHS:
            further = self._scaled.project.attempt(x - distance * direction, weight)
            if further is None:
                break
            x = further
        return x


def _row(A: Matrix, i: int) -> Array:
    return dense(A[i : i + 1])[0]
