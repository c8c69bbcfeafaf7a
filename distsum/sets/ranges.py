"""How low affine functions go on X: by intervals first, and by LP only where those cannot tell."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.sparse

from distsum._arrays import chunks, dense
from distsum._types import Array, Matrix
from distsum.compiled.linear import least_on_box, product, product_size, row_norms
from distsum.sets.lp import LinearProgram
from distsum.sets.projector import Projector
from distsum.sets.region import stack

MOST_MINIMISERS = 100
_ZERO = 1e-9  # relative to the size of a row's terms


class Ranger:
    """Answers for the rows of factor∘(Ax + b). Nothing here is collective."""

    def __init__(
        self, projector: Projector, scale: Array, point: Array, check_stop: Callable[[], None]
    ) -> None:
        self.projector, self.region = projector, projector.region
        self.scale, self.point = scale, point  # `point` is in X
        self.check_stop = check_stop

    @cached_property
    def _program(self) -> LinearProgram:
        return LinearProgram(self.region, self.scale)

    def signs(self, A: Matrix, b: Array) -> Array:
        """The sign that each row has on X, if it has only one."""
        value = product(A, self.point) + b
        signs = np.where(value < 0, -1.0, 1.0)
        for i in np.flatnonzero(np.abs(value) <= self._zero(A, b)):
            row = A[i : i + 1], b[i : i + 1]
            signs[i] = 1.0 if self.first_negative(*row, 1.0) is None else -1.0
        return signs

    def pinned(self, A: Matrix, b: Array, inside: Array) -> Array:
        """Of rows that are ≥ 0 on X, those that are 0 on all of it. `inside` is a deep point."""
        rows = np.flatnonzero(product(A, inside) + b <= 1e3 * self._zero(A, b))
        if not rows.size or self.first_negative(A[rows], b[rows], -1.0) is None:
            return rows
        return rows[[self.first_negative(A[[i]], b[[i]], -1.0) is None for i in rows]]

    def _zero(self, A: Matrix, b: Array) -> Array:
        return _ZERO * (product_size(A, np.abs(self.point) + 1e-3 * self.scale) + np.abs(b))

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
                solution = self._program.minimise(factor[i] * _row(A, i), cold=True)
                if solution.x is not None:
                    least[i] = max(least[i], solution.value)
                    if minimisers is not None and i < MOST_MINIMISERS:
                        minimisers[i] = solution.x
        return least + factor * b

    def first_negative(self, A: Matrix, b: Array, factor: Array | float) -> int | None:
        """The first row that is negative somewhere on X, beyond rounding."""
        factor = np.broadcast_to(factor, b.shape)
        open_rows = np.flatnonzero(self.least(A, b, factor) < 0)
        if not open_rows.size:
            return None
        needed = -self._zero(A, b) - factor * b  # what factor·a·x must not go below

        def still_open(rows: Array, box: tuple[Array, Array]) -> Array:
            return rows[least_on_box(A, factor, *box)[rows] < needed[rows]]

        box = self._implied_box
        open_rows = self._unmatched(A, factor, needed, still_open(open_rows, box))
        solved, patience = 0, 3
        while open_rows.size:
            self.check_stop()
            i, open_rows = open_rows[0], open_rows[1:]
            cost = factor[i] * _row(A, i)
            if not self.region.polyhedral:
                if cost @ self._lowest_point(cost) < needed[i]:
                    return int(i)
                continue
            solution = self._program.minimise(cost)
            if solution.value < needed[i]:
                return int(i)
            solved += 1
            if patience and solution.multipliers is not None and open_rows.size:
                bounds = self._dual_bounds(A, factor, open_rows, solution.multipliers, box)
                left = open_rows[~(bounds >= needed[open_rows])]
                patience -= len(left) > 0.99 * len(open_rows)
                open_rows = left
            if solved == 10 and len(open_rows) > 4 * self.region.n:
                box = self._bounding_box
                open_rows, patience = still_open(open_rows, box), 3
        return None

    @cached_property
    def _implied_box(self) -> tuple[Array, Array]:
        """The bounds, tightened by what each row alone implies."""
        region = self.region.enclosure
        lb, ub = region.lb.copy(), region.ub.copy()
        sides = [(region.A_ub, region.b_ub, 1), *((region.A_eq, region.b_eq, s) for s in (1, -1))]
        for A, b, sign in sides * 2:
            slack = sign * b - least_on_box(A, sign, lb, ub)
            usable = np.flatnonzero(np.isfinite(slack))
            low, high = lb.copy(), ub.copy()
            for part in chunks(len(usable), region.n if isinstance(A, np.ndarray) else 8):
                rows = scipy.sparse.coo_array(A[usable[part]])
                rows.eliminate_zeros()
                reach = slack[usable[part]][rows.row] / (sign * rows.data)
                up = sign * rows.data > 0
                np.minimum.at(ub, rows.col[up], low[rows.col[up]] + reach[up])
                np.maximum.at(lb, rows.col[~up], high[rows.col[~up]] + reach[~up])
        return lb, ub

    def _unmatched(self, A: Matrix, factor: Array, needed: Array, rows: Array) -> Array:
        """Drop the rows that some inequality of X bounds directly, being a multiple of them."""
        region = self.region
        if not rows.size or not len(region.b_ub):
            return rows
        probe = np.cos(np.arange(1, region.n + 1) ** 2.0) * self.scale
        with np.errstate(all="ignore"):
            sizes = product_size(region.A_ub, self.scale)
            keys = np.nan_to_num(-product(region.A_ub, probe) / sizes).round(10)
            own_sizes = product_size(A, self.scale)[rows]
            wanted = ((factor * product(A, probe))[rows] / own_sizes).round(10)
            order = np.lexsort((region.b_ub / sizes, keys))  # the tightest of parallel rows first
            match = order[np.minimum(keys[order].searchsorted(wanted), len(order) - 1)]
            ratio = np.nan_to_num(own_sizes / sizes[match], posinf=0.0)
        proved = -ratio * region.b_ub[match] >= needed[rows]
        for part in chunks(len(rows), region.n):
            own = dense(A[rows[part]]) * factor[rows[part], None]
            difference = own + dense(region.A_ub[match[part]]) * ratio[part, None]
            proved[part] &= np.abs(difference) @ self.scale <= 1e-13 * own_sizes[part]
        return rows[~proved]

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
        lb, ub = (bound.copy() for bound in self._implied_box)
        for j in range(self.region.n):
            self.check_stop()
            axis = np.eye(1, self.region.n, j)[0]
            lb[j] = np.fmax(lb[j], self._program.minimise(axis).value)
            ub[j] = np.fmin(ub[j], -self._program.minimise(-axis).value)
        return lb, ub

    def _lowest_point(self, cost: Array) -> Array:
        """On a curved set: the projection of a distant point nearly minimises a linear function."""
        x, weight = self.point, self.scale**2
        direction = weight * cost / (np.linalg.norm(cost * self.scale) or 1.0)
        for distance in (1.0, 1e2, 1e2, 1e4, 1e4):
            further = self.projector.attempt(x - distance * direction, weight)
            if further is None:
                break
            x = further
        return x


def _row(A: Matrix, i: int) -> Array:
    return dense(A[i : i + 1])[0]
