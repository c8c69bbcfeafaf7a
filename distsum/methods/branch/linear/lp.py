"""A warm-started LP in HiGHS, whose bounds are computed from its duals whatever HiGHS claims."""

from typing import NamedTuple

import highspy
import numpy as np

from distsum.core.tolerances import CANCELLATION, EPSILON
from distsum.core.types import Array, Matrix
from distsum.inputs.arrays import nonzeros
from distsum.methods.branch.feasibility import LARGE_BOUND
from distsum.process.control import now
from distsum.sets.lp import new_highs, run_highs
from distsum.sets.region import implied_bounds

_STATUS = highspy.HighsModelStatus
_SUM_ERROR = 8 * EPSILON  # the allowance for rounding in a safe bound, relative to its terms
_MIN_SIFTED_ENTRIES = 2000  # a smaller LP costs less than a second call of HiGHS
# A row violated by more, or a column whose reduced cost is more negative, joins the working set.
# It is well below what a safe bound takes for a reduced cost of zero.
_SIFTING_TOLERANCE = CANCELLATION / 10
_OPTIONS: dict[str, bool | float | str] = {
    "solver": "simplex",
    "simplex_strategy": 0,  # primal after a change of cost, dual after a change of box
    "simplex_scale_strategy": 0,  # the homogeneous form is scaled already
    "simplex_dual_edge_weight_strategy": 1,  # exact weights cost more to set up than they save
}
# A sifting round adds this many rows or columns, or one for every so many present if that is more.
_LEAST_BATCH, _BATCH_DIVISOR = 8, 8
# Only a run that cycles takes more pivots than the first, plus the second for each row and column.
_BASE_PIVOTS, _PIVOTS_PER_LINE = 1000, 50


class OutOfTime(Exception):
    """The deadline passed. HiGHS keeps its basis, so solving the same LP again continues."""


class LPResult(NamedTuple):
    bound: float  # safe: ∞ if the LP is infeasible, and −∞ if nothing is known
    point: Array | None = None  # as HiGHS gave it, unchecked
    reduced_costs: Array | None = None  # those that proved the bound
    unbounded: bool = False  # as HiGHS claims, unchecked


class SafeLP:
    """Minimise cost·v subject to matrix·v ≤ sides (= where `is_equality`) and lower ≤ v ≤ upper.

    `parameters` gives the rows and columns of further entries, whose values change between solves.

    A large dense LP is solved by sifting: of the first `sifted` = (rows, columns), HiGHS gets only
    the working set that has been needed so far. Safe bounds always use the whole LP.
    """

    def __init__(
        self,
        matrix: Matrix,
        sides: Array,
        is_equality: Array,
        bounds: tuple[Array, Array],
        parameters: tuple[Array, Array],
        sifted: tuple[int, int],
    ) -> None:
        self.lower, self.upper = bounds
        self.deadline = np.inf
        self._matrix, self._sides, self._is_equality = matrix, sides, is_equality
        self._transposed, self._magnitudes = matrix.T, abs(matrix)
        self._max_duals = np.where(is_equality, np.inf, 0.0)
        self._parameter_rows, self._parameter_columns = parameters
        self._parameter_values = np.zeros(len(self._parameter_rows))
        self.set_implied_bounds(self.lower, self.upper)

        height, width = matrix.shape
        self._highs = new_highs(**_OPTIONS)
        # A run that cycles has to fail, or it would be interrupted and resumed for ever.
        self._highs.setOptionValue(
            "simplex_iteration_limit", _BASE_PIVOTS + _PIVOTS_PER_LINE * (height + width)
        )
        self._cost = np.zeros(width)
        # The working set in HiGHS's order, and each row's and column's index there, or −1.
        self._rows = self._columns = np.zeros(0, dtype=np.intp)
        self._row_index = np.full(height, -1, dtype=np.int32)
        self._column_index = np.full(width, -1, dtype=np.int32)
        rows, columns = np.ones(height, dtype=bool), np.ones(width, dtype=bool)
        if isinstance(matrix, np.ndarray) and matrix.size > _MIN_SIFTED_ENTRIES:
            rows[: sifted[0]] = is_equality[: sifted[0]]
            # A column outside the working set is 0, which must be its lower bound.
            columns[: sifted[1]] = ((self.lower != 0) | (self.upper < 0))[: sifted[1]]
        self._add_columns(np.flatnonzero(columns))
        self._add_rows(np.flatnonzero(rows))

    def set_implied_bounds(self, least: Array, most: Array) -> None:
        """Give the safe bounds a box around every point of interest. HiGHS does not see it."""
        self._implied = np.array([least, most])
        self._is_large = np.array([least < -LARGE_BOUND, most > LARGE_BOUND])
        self._has_large = bool(self._is_large.any())
        # A large bound is replaced by a moderate one, unless `_safe_bound` finds that it matters.
        self._moderate = np.where(self._is_large, np.clip(0.0, least, most), self._implied)
        self._row_terms = self._magnitudes @ np.abs(self._moderate).max(axis=0)

    def narrow_implied_bounds(self, columns: Array, least: Array, most: Array) -> None:
        """Replace some of the implied bounds by finite ones within them."""
        self._moderate[:, columns] = least, most
        self._is_large[:, columns] = False

    def set_bounds(self, columns: Array, lower: Array, upper: Array) -> None:
        self.lower[columns], self.upper[columns] = lower, upper
        self._highs.changeColsBounds(len(columns), self._column_index[columns], lower, upper)

    def set_sides(self, rows: Array, sides: Array) -> None:
        """Change the right-hand sides of inequalities."""
        changed = np.flatnonzero(sides != self._sides[rows])
        self._sides[rows] = sides
        indices = self._row_index[rows[changed]].tolist()
        for index, side in zip(indices, sides[changed].tolist(), strict=True):
            self._highs.changeRowBounds(index, -np.inf, side)

    def set_parameters(self, values: Array) -> None:
        changed = np.flatnonzero(values != self._parameter_values)
        self._parameter_values = values
        rows = self._row_index[self._parameter_rows[changed]].tolist()
        columns = self._column_index[self._parameter_columns[changed]].tolist()
        for row, column, value in zip(rows, columns, values[changed].tolist(), strict=True):
            self._highs.changeCoeff(row, column, value)

    def solve(self, cost: Array, cutoff: float = np.inf) -> LPResult:
        """Solve, but stop sifting once the bound reaches the cutoff. `cost` is kept, not copied."""
        if cost is not self._cost:
            changed = np.flatnonzero((cost != self._cost) & (self._column_index >= 0))
            self._highs.changeColsCost(len(changed), self._column_index[changed], cost[changed])
            self._cost = cost
        result = self._sift(cutoff)
        if result.bound == -np.inf:
            # A stale basis or poor scaling is the usual cause, so try once more without either.
            self._highs.clearSolver()
            self._highs.setOptionValue("simplex_scale_strategy", 2)
            try:
                result = self._sift(cutoff)
            finally:
                self._highs.setOptionValue("simplex_scale_strategy", 0)
        return result

    def _add_columns(self, new: Array) -> None:
        new = new[self._column_index[new] < 0]
        self._column_index[new] = len(self._columns) + np.arange(len(new))
        self._columns = np.concatenate([self._columns, new])
        block = _packed(self._transposed[new][:, self._rows])
        self._highs.addCols(len(new), self._cost[new], self.lower[new], self.upper[new], *block)

    def _add_rows(self, new: Array) -> None:
        new = new[self._row_index[new] < 0]
        self._row_index[new] = len(self._rows) + np.arange(len(new))
        self._rows = np.concatenate([self._rows, new])
        block, upper = _packed(self._matrix[new][:, self._columns]), self._sides[new]
        lower = np.where(self._is_equality[new], upper, -np.inf)
        self._highs.addRows(len(new), lower, upper, *block)

    def _sift(self, cutoff: float) -> LPResult:
        """Solve on the working set, adding violated rows and improving columns while any exist."""
        height, width = self._matrix.shape
        while True:
            status, values, duals = self._run()
            if duals is None:
                if len(self._rows) == height:
                    return LPResult(-np.inf, unbounded=status == _STATUS.kUnbounded)
                self._add_rows(np.arange(height))
                continue
            point = None
            if values is None:  # the duals are a Farkas certificate if they bound 0 above 0
                bound, reduced_costs = self._safe_bound(np.zeros(width), duals)
                if bound > 0:
                    return LPResult(np.inf)
                result = LPResult(-np.inf)
            else:
                point = np.zeros(width)
                point[self._columns] = values
                bound, reduced_costs = self._safe_bound(self._cost, duals)
                result = LPResult(bound, point, reduced_costs)
                if bound >= cutoff:
                    return result
            size = len(self._rows) + len(self._columns)
            if len(self._columns) < width:
                gains = np.where(self._column_index < 0, -reduced_costs, 0.0)
                if gains.max() > _SIFTING_TOLERANCE:
                    self._add_columns(_next_batch(gains, len(self._columns)))
            if point is not None and len(self._rows) < height:
                violations = np.where(self._row_index < 0, self._matrix @ point - self._sides, 0.0)
                if violations.max() > _SIFTING_TOLERANCE:
                    self._add_rows(_next_batch(violations, len(self._rows)))
            if size == len(self._rows) + len(self._columns):
                return result

    def _run(self) -> tuple[highspy.HighsModelStatus, Array | None, Array | None]:
        """Return HiGHS's status, values and duals. Duals without values are a dual ray."""
        highs = self._highs
        remaining = self.deadline - now()
        if remaining <= 0:
            raise OutOfTime
        # HiGHS compares its limit with the time of all its runs together.
        highs.setOptionValue("time_limit", highs.getRunTime() + remaining)
        run_highs(highs)
        status = highs.getModelStatus()
        if status == _STATUS.kTimeLimit:
            raise OutOfTime
        if status == _STATUS.kInfeasible:
            _, found, ray = highs.getDualRay()  # type: ignore[attr-defined]
            size = np.abs(ray).max() if found else 0.0
            return status, None, ray / size if 0 < size < np.inf else None
        if status in (_STATUS.kOptimal, _STATUS.kUnknown):
            solution = highs.getSolution()
            if solution.value_valid and solution.dual_valid:
                return status, np.array(solution.col_value), np.array(solution.row_dual)
        return status, None, None

    def _safe_bound(self, cost: Array, duals: Array) -> tuple[float, Array]:
        """Return a lower bound on cost·v from any multipliers at all, and their reduced costs.

        For y ≤ 0 on the inequalities, cost·v ≥ y·sides + (cost − matrixᵀy)·v, and the last term is
        least at a corner of the implied bounds (Neumaier and Shcherbina 2004).
        """
        y = np.zeros(len(self._sides))
        y[self._rows] = duals
        np.minimum(y, self._max_duals, out=y)
        columns, width = self._parameter_columns, len(cost)
        parameter_terms = self._parameter_values * y[self._parameter_rows]
        reduced = cost - self._transposed @ y
        reduced -= np.bincount(columns, parameter_terms, width)
        corner = np.where(reduced > 0, *self._moderate)
        sizes = np.abs(y)
        terms = sizes @ (self._row_terms + np.abs(self._sides))
        terms += np.abs(parameter_terms) @ np.abs(corner[columns])
        bound = float(y @ self._sides + reduced @ corner - _SUM_ERROR * terms)
        if self._has_large:
            # A basic column's reduced cost is noise, which an infinite bound would turn into −∞.
            # So only the costs above their noise go to a large bound. The noise is measured from
            # the multipliers' errors, because a tiny entry of the matrix is data and not noise.
            errors = np.minimum(sizes, CANCELLATION * sizes.max())
            noise = errors @ self._magnitudes + CANCELLATION * np.abs(cost)
            noise += np.bincount(columns, np.abs(parameter_terms) * CANCELLATION, width)
            matters = np.where(reduced > 0, *self._is_large) & (np.abs(reduced) > 2 * noise)
            distance = (np.where(reduced > 0, *self._implied) - corner)[matters]
            rounding = _SUM_ERROR / CANCELLATION * noise[matters] @ abs(distance)
            bound += float(reduced[matters] @ distance - rounding)
        return bound if np.isfinite(bound) else -np.inf, reduced


def propagated_bounds(
    matrix: Matrix, sides: Array, is_equality: Array, lower: Array, upper: Array
) -> tuple[Array, Array]:
    """Return the bounds that the rows imply, for `SafeLP.set_implied_bounds`.

    Large bounds count as infinite, and nothing is done if there is none of those.
    """
    moderate = (
        np.where(lower < -LARGE_BOUND, -np.inf, lower),
        np.where(upper > LARGE_BOUND, np.inf, upper),
    )
    if np.isfinite(moderate).all():
        return lower.copy(), upper.copy()
    rows = matrix, np.where(is_equality, sides, -np.inf), sides
    least, most = implied_bounds([rows], *moderate)
    return np.maximum(least, lower), np.minimum(most, upper)


def _packed(block: Matrix) -> tuple[int, Array, Array, Array]:
    """Return the rows of a block as HiGHS takes them: count, starts, indices and values."""
    counts, columns, values = nonzeros(block if isinstance(block, np.ndarray) else block.tocsr())
    starts = counts.cumsum() - counts
    return len(values), starts.astype(np.int32), columns.astype(np.int32), values


def _next_batch(scores: Array, present: int) -> Array:
    """Return the indices of the highest scores. Batches grow with the set, so rounds stay few."""
    wanted = np.flatnonzero(scores > _SIFTING_TOLERANCE)
    return wanted[np.argsort(-scores[wanted])[: max(_LEAST_BATCH, present // _BATCH_DIVISOR)]]
