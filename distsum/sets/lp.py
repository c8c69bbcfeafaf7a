"""Linear programs over the polyhedral part of a region, by HiGHS, in scaled variables."""

import math
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse

from distsum._types import Array
from distsum.sets.qp import unit_rows
from distsum.sets.region import Region, stack


@dataclass(frozen=True)
class Solution:
    value: float  # +inf if the set is empty, −inf if unbounded, NaN if HiGHS could not tell
    x: Array | None = None
    multipliers: Array | None = None  # of the equalities, then the inequalities (≤ 0); or a ray


class LinearProgram:
    def __init__(self, region: Region, scale: Array) -> None:
        import highspy

        self._status, self._scale = highspy.HighsModelStatus, scale
        A, self._norms = unit_rows(stack([region.A_eq, region.A_ub]), scale)
        A = scipy.sparse.csr_array(A)
        upper = np.concatenate([region.b_eq, region.b_ub]) / self._norms
        lower = np.where(np.arange(region.rows) < len(region.b_eq), upper, -np.inf)
        self._highs = highs = highspy.Highs()
        highs.setOptionValue("output_flag", False)
        highs.setOptionValue("presolve", "off")  # which cannot tell empty from unbounded
        highs.setOptionValue("small_matrix_value", 1e-12)
        highs.setOptionValue("primal_feasibility_tolerance", 1e-9)
        highs.setOptionValue("dual_feasibility_tolerance", 1e-9)
        highs.addVars(region.n, region.lb / scale, region.ub / scale)
        highs.addRows(region.rows, lower, upper, A.nnz, A.indptr[:-1], A.indices, A.data)
        self._columns = np.arange(region.n, dtype=np.int32)

    def minimise(self, cost: Array, *, cold: bool = False) -> Solution:
        """`cold` ignores earlier solves, so that the bits do not depend on them."""
        highs, scaled = self._highs, cost * self._scale
        size = np.abs(scaled).max() or 1.0
        highs.changeColsCost(len(scaled), self._columns, scaled / size)
        for solver, afresh in (("simplex", cold), ("simplex", True), ("ipm", True)):
            if afresh:
                highs.clearSolver()
            highs.setOptionValue("solver", solver)
            highs.run()
            status = highs.getModelStatus()
            if status == self._status.kOptimal:
                solution = highs.getSolution()
                x = np.array(solution.col_value) * self._scale
                multipliers = np.array(solution.row_dual) * size / self._norms
                return Solution(math.fsum(cost * x), x, multipliers)
            if status == self._status.kInfeasible:
                _, found, ray = highs.getDualRay()  # type: ignore[attr-defined]
                return Solution(math.inf, None, np.array(ray) / self._norms if found else None)
            if status == self._status.kUnbounded:
                return Solution(-math.inf)
        return Solution(math.nan)


def least_ratio(
    region: Region, scale: Array, numerator: tuple[Array, float], denominator: tuple[Array, float]
) -> Solution:
    """The infimum of a linear ratio whose denominator is ≥ 0; `x` only if it is attained.

    Charnes and Cooper: with t = size/denominator and y = tx, the ratio is linear in (y, t).
    """
    bottom, constant = denominator
    identity = scipy.sparse.eye_array(region.n, format="csr")
    above = np.flatnonzero((region.ub < np.inf) & (region.ub != 0))
    below = np.flatnonzero((region.lb > -np.inf) & (region.lb != 0))
    rows = stack([scipy.sparse.csr_array(region.A_ub), identity[above], -identity[below]])
    limits = np.concatenate([region.b_ub, region.ub[above], -region.lb[below]])
    size = math.fsum(np.abs(bottom) * scale) + abs(constant)
    equalities = stack([scipy.sparse.csr_array(region.A_eq), bottom[None]])
    lifted = replace(
        region,
        lb=np.append(np.where(region.lb >= 0, 0.0, -np.inf), 0.0),
        ub=np.append(np.where(region.ub <= 0, 0.0, np.inf), np.inf),
        A_ub=_with_column(rows, -limits),
        b_ub=np.zeros(len(limits)),
        A_eq=_with_column(equalities, np.append(-region.b_eq, constant)),
        b_eq=np.append(np.zeros(len(region.b_eq)), size),
    )
    solved = LinearProgram(lifted, np.append(scale, 1.0)).minimise(np.append(*numerator))
    if solved.x is None:
        return Solution(-math.inf)
    return Solution(solved.value / size, solved.x[:-1] / solved.x[-1] if solved.x[-1] > 0 else None)


def _with_column(A: Array, column: Array) -> scipy.sparse.csr_array:
    parts = [scipy.sparse.csr_array(A), scipy.sparse.csr_array(column[:, None])]
    return scipy.sparse.hstack(parts, format="csr")
