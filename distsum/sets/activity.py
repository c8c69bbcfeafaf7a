"""How low affine functions go on X: by intervals first, and by LP only where those cannot tell."""

from functools import cached_property

import numpy as np

from distsum.compiled.callbacks import Callbacks
from distsum.compiled.products import least_on_box, product, product_size, row_norms
from distsum.core.types import Array, Matrix
from distsum.inputs.arrays import chunks, dense
from distsum.process.control import check_interrupt
from distsum.sets.lp import LinearProgram, Solution
from distsum.sets.multipliers import Multipliers
from distsum.sets.parallel_rows import InequalityIndex
from distsum.sets.region import FeasibleRegion, stack
from distsum.sets.space import Space

MOST_MINIMISERS = 100  # that are kept as starts, which is more than are ever made by default
# A value counts as zero within these shares of the numbers that it was worked out from:
_SOLVED = 1e-12  # of its constant, and of its terms at the solution of an LP
_RESIDUE = 2e-15  # of its terms at the variables' usual sizes, for the rounding in the data
_NEAR = 1e-6  # of all its terms: so near to zero, the sign at one point settles nothing
_LEAST_SIZE = 1e-3  # of its usual size: what a variable that is 0 at that point counts for
# One LP's multipliers are tried on the other rows, until they have so often left this share open.
_PATIENCE, _IN_VAIN = 3, 0.99
# After so many LPs, with so many rows open for each variable, two LPs a variable for a box pay.
_LPS_BEFORE_BOX, _ROWS_A_VARIABLE = 10, 4
_DISTANCES = 1.0, 1e2, 1e2, 1e4, 1e4  # in the variables' sizes; one far point would lose its digits


class ActivityBounds:
    """Answers for the rows of factor∘(Ax + b). Nothing here is collective, so call it inside
    `Team.together`, where it can be stopped.

    `magnitude` is the variables' size as the user measures them, from the user's origin.
    """

    def __init__(self, space: Space, magnitude: Array) -> None:
        self.region, self.scale = space.region, space.scale
        self._space, self._magnitude = space, magnitude

    @classmethod
    def on(cls, region: FeasibleRegion, scale: Array | None = None) -> "ActivityBounds":
        """Return the bounds for a region by itself. Raises EmptySet if its bounds cross."""
        scale = np.ones(region.n) if scale is None else scale
        return cls(Space(region, scale, None, Callbacks()), scale)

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
            check_interrupt()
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
        return _NEAR * (product_size(A, np.abs(x) + _LEAST_SIZE * self.scale) + np.abs(b))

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
                check_interrupt()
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
        solved, patience = 0, _PATIENCE
        while open_rows.size:
            check_interrupt()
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
                patience -= len(left) > _IN_VAIN * len(open_rows)
                open_rows = left
            many = len(open_rows) > _ROWS_A_VARIABLE * self.region.n
            if solved == _LPS_BEFORE_BOX and many and self.region.polyhedral:
                box = self._bounding_box
                least = least_on_box(A, factor, *box)
                open_rows, patience = open_rows[(least < needed)[open_rows]], _PATIENCE
        return None

    def _unmatched(self, A: Matrix, factor: Array, needed: Array, rows: Array) -> Array:
        """Drop the rows that some inequality of X bounds directly, being a multiple of them."""
        if not rows.size or not len(self.region.b_ub):
            return rows
        return self._parallel.unproved(A, factor, needed, rows)

    @cached_property
    def _parallel(self) -> InequalityIndex:
        return InequalityIndex(self.region, self.scale)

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
            check_interrupt()
            axis = np.eye(1, self.region.n, j)[0]
            lb[j] = np.fmax(lb[j], self.program.minimise(axis).bound)
            ub[j] = np.fmin(ub[j], -self.program.minimise(-axis).bound)
        return lb, ub

    def _lowest_point(self, cost: Array) -> Array:
        """The projection of a distant point nearly minimises a linear function."""
        x, weight = self._space.point, self.scale**2
        direction = weight * cost / (np.linalg.norm(cost * self.scale) or 1.0)
        for distance in _DISTANCES:
            further = self._space.project.attempt(x - distance * direction, weight)
            if further is None:
                break
            x = further
        return x


def _row(A: Matrix, i: int) -> Array:
    return dense(A[i : i + 1])[0]
