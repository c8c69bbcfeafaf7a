"""Linear programs over the polyhedral part of a region, by HiGHS, with its answers checked.

HiGHS's tolerances are relative to the largest cost, so it overlooks costs that are far smaller. The
multipliers show that. The LP is then solved again with the costs magnified, and whatever doubt is
left comes off the bound.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse

from distsum.compiled.products import row_norms
from distsum.core.types import Array, Matrix
from distsum.process.control import check_interrupt, must_abandon
from distsum.sets.highs import new_highs, run_highs
from distsum.sets.region import FeasibleRegion, stack

_NOISE = 1e-10  # a reduced cost below this share of the terms that cancel in it is zero
_FLOOR = 1e-14  # and so is one below this share of the largest multiplier, if there is no cost
_CLEAR = 1e-14  # of its terms, by which a least value must exceed 0
_MAGNIFICATIONS = (1.0, 1e5, 1e10)  # of the costs, until the multipliers leave no doubt
_QUICK = 300  # rows: so small an LP ends in a moment, and callbacks would only slow it


@dataclass(frozen=True)
class Solution:
    value: float  # +inf if the set seems empty, −inf if unbounded, NaN if HiGHS could not tell
    x: Array | None = None
    multipliers: Array | None = None  # of the equalities, then the inequalities (≤ 0); or a ray
    bound: float = -math.inf  # what the multipliers prove


def power_of_two(sizes: Array) -> Array:
    """A power of two near each size, and 1 for 0. Scaling by it does not round."""
    return np.ldexp(1.0, np.frexp(np.where(sizes > 0, sizes, 1.0) * 0.75)[1])


class LinearProgram:
    """HiGHS works in the variables x/scale, with rows of about length 1."""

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
        self._askers: list[Callable[[], bool]] = []
        if region.rows > _QUICK:
            self.stop_when(must_abandon)

    @cached_property
    def _sizes(self) -> Matrix:
        return abs(self._transposed)

    def stop_when(self, must_stop: Callable[[], bool]) -> None:
        """From then on HiGHS asks between its iterations, and cannot tell the value if stopped."""
        askers = self._askers
        if not askers:
            for callback in (self._highs.cbSimplexInterrupt, self._highs.cbIpmInterrupt):
                callback.subscribe(lambda event: event.interrupt(any(ask() for ask in askers)))
        askers.append(must_stop)

    def minimise(self, cost: Array, *, cold: bool = False) -> Solution:
        """`cold` ignores earlier solves, so that the bits do not depend on them."""
        if not self._accepted or not np.isfinite(cost * self.scale).all():
            return Solution(math.nan)
        best = Solution(math.nan)
        for magnification in _MAGNIFICATIONS:
            found = self._solve(cost, magnification, cold and magnification == 1)
            if found.x is None:
                return found if best.x is None or found.value == -math.inf else best
            best = found if best.x is None or found.bound >= best.bound else best
            if best.bound == best.value:
                break
        return best

    def clearance(self, a: Array, b: float) -> float:
        """The least of a·x + b if it is clearly positive, else 0.

        It is worked out from the multipliers, as x − y + 1e-9 cannot be at large x and y.
        """
        found = self.minimise(a, cold=True)
        if found.x is None or found.multipliers is None:
            return 0.0
        y = found.multipliers * self._norms
        reduced = a * self.scale - self._transposed @ y
        reduced *= np.abs(reduced) > _NOISE * (np.abs(a * self.scale) + self._sizes @ np.abs(y))
        terms = np.concatenate([y * self._upper, reduced * found.x / self.scale, [b]])
        least = math.fsum(terms) - (found.value - found.bound)
        return least if least > _CLEAR * np.abs(terms).sum() else 0.0

    def _solve(self, cost: Array, magnification: float, cold: bool) -> Solution:
        highs, scaled = self._highs, cost * self.scale
        size = (np.abs(scaled).max() or 1.0) / magnification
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
                x, doubt = v * self.scale, self._doubt(scaled, v, duals)
                value = math.fsum(cost * x)
                return Solution(value, x, duals / self._norms, value - doubt)
            if status == "kInfeasible":
                _, found, ray = highs.getDualRay()  # type: ignore[attr-defined]
                return Solution(math.inf, None, np.array(ray) / self._norms if found else None)
            if status == "kUnbounded":
                return Solution(-math.inf)
            if status == "kInterrupt":
                break
        return Solution(math.nan)

    def _doubt(self, cost: Array, v: Array, duals: Array) -> float:
        """How far below its value at v the cost may go, by the reduced costs that pull at v."""
        reduced = cost - self._transposed @ duals
        at_lower, at_upper = v <= self.region.lb / self.scale, v >= self.region.ub / self.scale
        loose = np.where(reduced > 0, ~at_lower, ~at_upper) & (reduced != 0)
        if not loose.any():
            return 0.0
        noise = _NOISE * (np.abs(cost) + self._sizes @ np.abs(duals))
        noise += _FLOOR * np.abs(duals).max(initial=0) * (cost == 0)
        if not (loose := loose & (np.abs(reduced) > noise)).any():
            return 0.0
        corner = np.where(reduced > 0, *self.region.implied_box) / self.scale
        return float(np.maximum(reduced * (v - corner), 0)[loose].sum())
