"""A warm-started LP whose bounds are proved from its duals, whatever HiGHS claims."""

from typing import NamedTuple

import highspy
import numpy as np

from distsum.core.types import Array, Matrix
from distsum.inputs.arrays import nonzeros
from distsum.process.control import now
from distsum.sets.lp import new_highs, run_highs
from distsum.sets.region import implied_bounds

LOOSE = 1e6  # a scaled bound beyond this magnifies rounding too much to prove anything with
_STATUS = highspy.HighsModelStatus
_ROUNDING = 8 * np.finfo(float).eps
_NOISE = 1e-11  # a reduced cost this small, relative to its terms, is taken for zero
_SIFT_FROM = 2000  # entries; a smaller LP costs less than a second call of HiGHS
_WANTED = _NOISE / 10  # a row or column that objects by more joins the working set
_BATCH, _BATCH_SHARE = 8, 8  # it gains this many at a time, or one part in so many if that is more
_PIVOTS, _PIVOTS_A_LINE = 1000, 50  # more than these, and these for each row and column, is a cycle
_OPTIONS: dict[str, bool | float | str] = {
    "solver": "simplex",
    "simplex_strategy": 0,  # primal after a change of cost, dual after a change of box
    "simplex_scale_strategy": 0,  # Form has scaled already
    "simplex_dual_edge_weight_strategy": 1,  # exact weights cost more to set up than they save
}


class OutOfTime(Exception):
    """The deadline passed. HiGHS keeps its basis, so solving the same LP again continues."""


class Answer(NamedTuple):
    bound: float  # proved: +inf if there is no point, -inf if nothing is known
    point: Array | None = None  # not to be trusted
    reduced: Array | None = None  # the reduced costs that proved the bound
    unbounded: bool = False  # not proved


class Program:
    """Minimise cost·v subject to matrix v ≤ sides (= where `equal`) and lower ≤ v ≤ upper.

    `slots` are the rows and columns of further entries, whose values change between solves. Of a
    large dense LP, HiGHS gets only a working set: those of the first `optional` = (rows, columns)
    that have been needed so far. Proofs always use the whole LP, so this cannot spoil one.
    """

    def __init__(
        self,
        matrix: Matrix,
        sides: Array,
        equal: Array,
        bounds: tuple[Array, Array],
        slots: tuple[Array, Array],
        optional: tuple[int, int],
    ) -> None:
        self.matrix, self.sides, self.equal = matrix, sides, equal
        self.lower, self.upper = bounds
        self.deadline = np.inf
        self._transposed = matrix.T
        self._magnitudes = abs(matrix)
        self._dual_limits = np.where(equal, np.inf, 0.0)
        self._slot_rows, self._slot_columns = slots
        self._slot_values = np.zeros(len(self._slot_rows))
        self.assume(self.lower, self.upper)

        height, width = matrix.shape
        self._highs = new_highs(**_OPTIONS)
        # A run that cycles has to fail, or it would be interrupted and resumed for ever.
        pivots = _PIVOTS + _PIVOTS_A_LINE * (height + width)
        self._highs.setOptionValue("simplex_iteration_limit", pivots)
        self._cost = np.zeros(width)
        self.rows = self.columns = np.zeros(0, dtype=np.intp)  # the working set, in HiGHS's order
        self._row_at = np.full(height, -1, dtype=np.int32)
        self._column_at = np.full(width, -1, dtype=np.int32)
        rows, columns = np.ones(height, dtype=bool), np.ones(width, dtype=bool)
        if isinstance(matrix, np.ndarray) and matrix.size > _SIFT_FROM:
            rows[: optional[0]] = equal[: optional[0]]
            columns[: optional[1]] = ((self.lower != 0) | (self.upper < 0))[: optional[1]]
        self.add_columns(np.flatnonzero(columns))
        self.add_rows(np.flatnonzero(rows))

    def assume(self, least: Array, most: Array) -> None:
        """Give proofs bounds that every point of interest obeys. HiGHS does not see them."""
        self._assumed = np.array([least, most])
        self._loose = np.array([least < -LOOSE, most > LOOSE])
        self._is_loose = bool(self._loose.any())
        # Until `_prove` finds a reason to go all the way, a loose bound is replaced by a near one.
        self._near = np.where(self._loose, np.clip(0.0, least, most), self._assumed)
        self._row_reach = self._magnitudes @ np.abs(self._near).max(axis=0)

    def assume_for(self, columns: Array, least: Array, most: Array) -> None:
        """Replace some of the assumed bounds by finite ones inside them."""
        self._near[:, columns] = least, most
        self._loose[:, columns] = False

    def set_bounds(self, columns: Array, lower: Array, upper: Array) -> None:
        self.lower[columns], self.upper[columns] = lower, upper
        self._highs.changeColsBounds(len(columns), self._column_at[columns], lower, upper)

    def set_sides(self, rows: Array, sides: Array) -> None:
        """Change the right-hand sides of inequalities."""
        changed = np.flatnonzero(sides != self.sides[rows])
        self.sides[rows] = sides
        for row, side in zip(
            self._row_at[rows[changed]].tolist(), sides[changed].tolist(), strict=True
        ):
            self._highs.changeRowBounds(row, -np.inf, side)

    def set_slots(self, values: Array) -> None:
        changed = np.flatnonzero(values != self._slot_values)
        self._slot_values = values
        rows = self._row_at[self._slot_rows[changed]].tolist()
        columns = self._column_at[self._slot_columns[changed]].tolist()
        for row, column, value in zip(rows, columns, values[changed].tolist(), strict=True):
            self._highs.changeCoeff(row, column, value)

    def add_columns(self, new: Array) -> None:
        new = new[self._column_at[new] < 0]
        self._column_at[new] = len(self.columns) + np.arange(len(new))
        self.columns = np.concatenate([self.columns, new])
        block = _packed(self._transposed[new][:, self.rows])
        self._highs.addCols(len(new), self._cost[new], self.lower[new], self.upper[new], *block)

    def add_rows(self, new: Array) -> None:
        new = new[self._row_at[new] < 0]
        self._row_at[new] = len(self.rows) + np.arange(len(new))
        self.rows = np.concatenate([self.rows, new])
        block = _packed(self.matrix[new][:, self.columns])
        sides = self.sides[new]
        self._highs.addRows(len(new), np.where(self.equal[new], sides, -np.inf), sides, *block)

    def solve(self, cost: Array, enough: float = np.inf) -> Answer:
        """Solve, but stop as soon as a bound of `enough` is proved. `cost` must not be changed."""
        if cost is not self._cost:
            changed = np.flatnonzero((cost != self._cost) & (self._column_at >= 0))
            self._highs.changeColsCost(len(changed), self._column_at[changed], cost[changed])
            self._cost = cost
        answer = self._sift(enough)
        if answer.bound == -np.inf:
            # A stale basis or poor scaling is the usual cause, so try once more without either.
            self._highs.clearSolver()
            self._highs.setOptionValue("simplex_scale_strategy", 2)
            try:
                answer = self._sift(enough)
            finally:
                self._highs.setOptionValue("simplex_scale_strategy", 0)
        return answer

    def _sift(self, enough: float) -> Answer:
        """Solve on the working set, and enlarge it until the rest of the LP has no objection."""
        height, width = self.matrix.shape
        while True:
            status, values, duals = self._run()
            if duals is None:
                if len(self.rows) == height:
                    return Answer(-np.inf, unbounded=status == _STATUS.kUnbounded)
                self.add_rows(np.arange(height))
                continue
            point = None
            if values is None:
                bound, reduced = self._prove(np.zeros(width), duals)
                if bound > 0:
                    return Answer(np.inf)
                answer = Answer(-np.inf)
            else:
                point = np.zeros(width)
                point[self.columns] = values
                bound, reduced = self._prove(self._cost, duals)
                answer = Answer(bound, point, reduced)
                if bound >= enough:
                    return answer
            size = len(self.rows) + len(self.columns)
            if len(self.columns) < width:
                gains = np.where(self._column_at < 0, -reduced, 0.0)
                if gains.max() > _WANTED:
                    self.add_columns(_greatest(gains, len(self.columns)))
            if point is not None and len(self.rows) < height:
                excess = np.where(self._row_at < 0, self.matrix @ point - self.sides, 0.0)
                if excess.max() > _WANTED:
                    self.add_rows(_greatest(excess, len(self.rows)))
            if size == len(self.rows) + len(self.columns):
                return answer

    def _run(self) -> tuple[highspy.HighsModelStatus, Array | None, Array | None]:
        """HiGHS's status, values and duals. Duals without values are a ray."""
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

    def _prove(self, cost: Array, duals: Array) -> tuple[float, Array]:
        """A lower bound on cost·v from any multipliers at all, and their reduced costs.

        For y ≤ 0 on the inequalities, cost·v ≥ y·sides + (cost - matrixᵀy)·v, and the last term is
        least at a corner of the bounds (Neumaier and Shcherbina).
        """
        y = np.zeros(len(self.sides))
        y[self.rows] = duals
        np.minimum(y, self._dual_limits, out=y)
        slot_terms = self._slot_values * y[self._slot_rows]
        reduced = cost - self._transposed @ y
        reduced -= np.bincount(self._slot_columns, slot_terms, len(cost))
        corner = np.where(reduced > 0, *self._near)
        sizes = np.abs(y)
        terms = sizes @ (self._row_reach + np.abs(self.sides))
        terms += np.abs(slot_terms) @ np.abs(corner[self._slot_columns])
        bound = float(y @ self.sides + reduced @ corner - _ROUNDING * terms)
        if self._is_loose:
            # A basic column's reduced cost is rounding, which no infinite bound would forgive. That
            # comes from the multipliers: a small entry, such as an epsilon, is no rounding.
            errors = np.minimum(sizes, _NOISE * sizes.max())
            noise = errors @ self._magnitudes + _NOISE * np.abs(cost)
            noise += np.bincount(self._slot_columns, np.abs(slot_terms) * _NOISE, len(cost))
            falls = np.where(reduced > 0, *self._loose) & (np.abs(reduced) > 2 * noise)
            further = (np.where(reduced > 0, *self._assumed) - corner)[falls]
            bound += float(
                reduced[falls] @ further - _ROUNDING / _NOISE * noise[falls] @ abs(further)
            )
        return bound if np.isfinite(bound) else -np.inf, reduced


def proof_bounds(
    matrix: Matrix, sides: Array, equal: Array, lower: Array, upper: Array
) -> tuple[Array, Array]:
    """Bounds for `assume`, from matrix v ≤ sides (= where `equal`). Loose ones are not built on."""
    firm = np.where(lower < -LOOSE, -np.inf, lower), np.where(upper > LOOSE, np.inf, upper)
    if np.isfinite(firm).all():
        return lower.copy(), upper.copy()
    least, most = implied_bounds([(matrix, np.where(equal, sides, -np.inf), sides)], *firm)
    return np.maximum(least, lower), np.minimum(most, upper)


def _packed(block: Matrix) -> tuple[int, Array, Array, Array]:
    """The rows of a block as HiGHS takes them: count, starts, indices, values."""
    counts, columns, values = nonzeros(block if isinstance(block, np.ndarray) else block.tocsr())
    starts = counts.cumsum() - counts
    return len(values), starts.astype(np.int32), columns.astype(np.int32), values


def _greatest(scores: Array, present: int) -> Array:
    """The few that are wanted most. Batches grow with the set, so rounds stay few."""
    found = np.flatnonzero(scores > _WANTED)
    return found[np.argsort(-scores[found])[: max(_BATCH, present // _BATCH_SHARE)]]
