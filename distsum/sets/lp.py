"""Linear programs over the polyhedral part of a region, solved by HiGHS and checked by duality.

The dual tolerance of HiGHS is relative to the largest cost, so it overlooks costs that are far
smaller. That shows as a duality gap. The LP is then solved again with all costs scaled up, and any
gap that remains is subtracted from the bound.
"""

import math
import threading
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse

from distsum.compiled.products import row_norms
from distsum.core.tolerances import ACCUMULATED_ROUNDING, CANCELLATION
from distsum.core.types import Array, Matrix
from distsum.process.control import check_interrupt, must_abandon
from distsum.sets.region import FeasibleRegion, stack

if TYPE_CHECKING:
    import highspy

_ZERO_REDUCED_COST = 10 * CANCELLATION  # relative to the terms that cancel in the reduced cost
_MULTIPLIER_ROUNDING = ACCUMULATED_ROUNDING / 10  # of a multiplier, or of a sum of their products
_COST_FACTORS = (1.0, 1e5, 1e10)  # tried in turn, until the multipliers prove the value
_INTERRUPTIBLE_ROWS = 300  # a smaller LP ends in a moment, and callbacks would only slow it
_HIGHS_TOLERANCE = 1e-9  # for primal and dual feasibility
_SMALLEST_ENTRY = 1e-12  # the lowest threshold for dropping coefficients that HiGHS accepts
_pool = threading.local()  # `is_ours` once a run has succeeded with one thread


@dataclass(frozen=True)
class Solution:
    """The result of a minimisation. Only `bound` is proved."""

    value: float  # +inf if infeasible, −inf if unbounded, NaN if HiGHS failed
    x: Array | None = None
    multipliers: Array | None = None  # of the rows (≤ 0 for inequalities), or a Farkas ray
    bound: float = -math.inf  # the lower bound that the multipliers prove


def power_of_two(sizes: Array) -> Array:
    """Return a power of two near each size, and 1 for 0. Scaling by it causes no rounding error."""
    return np.ldexp(1.0, np.frexp(np.where(sizes > 0, sizes, 1.0) * 0.75)[1])


class LinearProgram:
    """The LPs min cost·x over one polyhedron, each warm-started from the last.

    HiGHS works in the variables x/scale, with the rows scaled to a norm of about 1.
    """

    def __init__(self, region: FeasibleRegion, scale: Array) -> None:
        self.region, self.scale = region, (scale := power_of_two(scale))
        A = scipy.sparse.csr_array(stack([region.A_eq, region.A_ub]), copy=True)
        A.data *= scale[A.indices]
        self._norms = power_of_two(row_norms(A))
        A.data /= np.repeat(self._norms, np.diff(A.indptr))
        self._upper = upper = np.concatenate([region.b_eq, region.b_ub]) / self._norms
        lower = np.where(np.arange(region.rows) < len(region.b_eq), upper, -np.inf)
        self._highs = highs = new_highs()
        highs.addVars(region.n, region.lb / scale, region.ub / scale)
        highs.addRows(region.rows, lower, upper, A.nnz, A.indptr[:-1], A.indices, A.data)
        self._transposed = A.T
        self._columns = np.arange(region.n, dtype=np.int32)
        self._accepted = (highs.getNumRow(), highs.getNumCol()) == A.shape
        self._stop_tests: list[Callable[[], bool]] = []
        if region.rows > _INTERRUPTIBLE_ROWS:
            self.stop_when(must_abandon)

    @cached_property
    def _absolute_transposed(self) -> Matrix:
        return abs(self._transposed)

    def stop_when(self, must_stop: Callable[[], bool]) -> None:
        """Interrupt HiGHS whenever `must_stop` holds. The value of an interrupted solve is NaN."""
        stop_tests = self._stop_tests
        if not stop_tests:
            for callback in (self._highs.cbSimplexInterrupt, self._highs.cbIpmInterrupt):
                callback.subscribe(
                    lambda event: event.interrupt(any(test() for test in stop_tests))
                )
        stop_tests.append(must_stop)

    def minimise(self, cost: Array, *, cold: bool = False) -> Solution:
        """Minimise cost·x. `cold` discards the basis, so that the bits do not depend on earlier
        solves.
        """
        if not self._accepted or not np.isfinite(cost * self.scale).all():
            return Solution(math.nan)
        best = Solution(math.nan)
        for cost_factor in _COST_FACTORS:
            found = self._solve(cost, cost_factor, cold and cost_factor == 1)
            if found.x is None:
                return found if best.x is None or found.value == -math.inf else best
            best = found if best.x is None or found.bound >= best.bound else best
            if best.bound == best.value:
                break
        return best

    def clearance(self, a: Array, b: float) -> float:
        """Return the minimum of a·x + b if it is positive beyond rounding error, and otherwise 0.

        The dual objective is used. For x − y + 1e-9 over x ≥ y, the primal one would lose the
        constant at large x and y.
        """
        found = self.minimise(a, cold=True)
        if found.x is None or found.multipliers is None:
            return 0.0
        y = found.multipliers * self._norms
        reduced = a * self.scale - self._transposed @ y
        reduced *= np.abs(reduced) > _ZERO_REDUCED_COST * (
            np.abs(a * self.scale) + self._absolute_transposed @ np.abs(y)
        )
        terms = np.concatenate([y * self._upper, reduced * found.x / self.scale, [b]])
        least = math.fsum(terms) - (found.value - found.bound)
        return least if least > _MULTIPLIER_ROUNDING * np.abs(terms).sum() else 0.0

    def _solve(self, cost: Array, cost_factor: float, cold: bool) -> Solution:
        """Try the simplex method warm, then cold, and last the interior-point method."""
        highs, scaled = self._highs, cost * self.scale
        size = (np.abs(scaled).max() or 1.0) / cost_factor
        highs.changeColsCost(len(scaled), self._columns, scaled / size)
        for solver, afresh in (("simplex", cold), ("simplex", True), ("ipm", True)):
            if afresh:
                highs.clearSolver()
            highs.setOptionValue("solver", solver)
            run_highs(highs)
            check_interrupt()
            status = highs.getModelStatus().name
            if status == "kOptimal":
                solution = highs.getSolution()
                v, duals = np.array(solution.col_value), np.array(solution.row_dual) * size
                signed = duals[len(self.region.b_eq) :]
                np.minimum(signed, 0, out=signed)
                x, gap = v * self.scale, self._duality_gap(scaled, v, duals)
                value = math.fsum(cost * x)
                return Solution(value, x, duals / self._norms, value - gap)
            if status == "kInfeasible":
                _, found, ray = highs.getDualRay()  # type: ignore[attr-defined]
                return Solution(math.inf, None, np.array(ray) / self._norms if found else None)
            if status == "kUnbounded":
                return Solution(-math.inf)
            if status == "kInterrupt":
                break
        return Solution(math.nan)

    def _duality_gap(self, cost: Array, v: Array, duals: Array) -> float:
        """Return how far the minimum may lie below cost·v, by the reduced costs of the wrong sign.

        Such a reduced cost rⱼ can gain at most |rⱼ| times the distance from vⱼ to its implied bound
        (Neumaier and Shcherbina 2004).
        """
        reduced = cost - self._transposed @ duals
        at_lower, at_upper = v <= self.region.lb / self.scale, v >= self.region.ub / self.scale
        dual_infeasible = np.where(reduced > 0, ~at_lower, ~at_upper) & (reduced != 0)
        if not dual_infeasible.any():
            return 0.0
        noise = _ZERO_REDUCED_COST * (np.abs(cost) + self._absolute_transposed @ np.abs(duals))
        noise += _MULTIPLIER_ROUNDING * np.abs(duals).max(initial=0) * (cost == 0)
        if not (dual_infeasible := dual_infeasible & (np.abs(reduced) > noise)).any():
            return 0.0
        corner = np.where(reduced > 0, *self.region.implied_box) / self.scale
        return float(np.maximum(reduced * (v - corner), 0)[dual_infeasible].sum())


def new_highs(**options: bool | float | str) -> "highspy.Highs":
    """Return a silent, single-threaded HiGHS instance, with these further options."""
    import highspy

    highs = highspy.Highs()
    defaults: dict[str, bool | float | str] = {"output_flag": False, "threads": 1}
    defaults |= {"small_matrix_value": _SMALLEST_ENTRY}
    # HiGHS's presolve cannot tell infeasible from unbounded, and loses the basis and the rays.
    defaults |= {"presolve": "off"}
    defaults |= {f"{side}_feasibility_tolerance": _HIGHS_TOLERANCE for side in ("primal", "dual")}
    for name, value in (defaults | options).items():
        highs.setOptionValue(name, value)
    return highs


def run_highs(highs: "highspy.Highs") -> None:
    """Run HiGHS, even if the host program has already used it with more threads.

    HiGHS keeps one thread pool for each calling thread. The first run fixes its size, and a later
    run that asks for another size fails. We ask for one thread, since by default every rank would
    start threads for half of the node.
    """
    if highs.run().name == "kError" and highs.getOptionValue("threads")[1]:
        highs.setOptionValue("threads", 0)  # accept the pool that the host program has started
        highs.run()
    elif not hasattr(_pool, "is_ours"):
        _pool.is_ours = highs.getOptionValue("threads")[1] == 1


def release_highs() -> None:
    """Dissolve our thread pool, so that the host program can start one of its own size."""
    if vars(_pool).pop("is_ours", False):
        import highspy

        highspy.Highs.resetGlobalScheduler(True)
