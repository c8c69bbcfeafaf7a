"""The LPs that precede the root: they bound each ratio alone, and give the root its box."""

import numpy as np

from distsum.core.types import Array
from distsum.methods.branch.feasibility import LARGE_BOUND
from distsum.methods.branch.incumbent import LP_RESOLUTION, Incumbent
from distsum.methods.branch.linear.cone import ConeLP
from distsum.methods.branch.linear.heuristic import ConeHeuristic
from distsum.methods.branch.linear.lp import LPResult
from distsum.methods.branch.linear.mccormick import DENOMINATOR, HIGH
from distsum.methods.branch.linear.problem import HomogeneousForm, LinearRatios
from distsum.methods.branch.relaxation import MAX_BOUND_ROWS, NoRootBound
from distsum.sets.fractional import least_ratio

_BOUND, _IS_UNBOUNDED, _DENOMINATORS = 0, 1, slice(2, None)  # the columns of `RootLPs.results`
_OWN_DENOMINATOR = 1e-9  # keeps a row of shares from being 0/0 where an LP gave no solution
_LEAST_SHARE = 1e-3  # keeps one denominator's weight in the normalisation from dwarfing the others
_BOX_ROUNDING = 1e-12  # the box is widened by this share, past the rounding in a sum of m bounds
_TIGHT_GAP = 10 * LP_RESOLUTION  # a safe bound this near to its LP's value cannot be improved


class RootLPs:
    """LP i < m minimises ratio i, and LP m bounds the denominators. Any rank may solve any of them.

    Row i of `results` holds the bound that LP i proved, which is NaN until then; whether HiGHS
    found it unbounded; and the denominators at its solution.
    """

    def __init__(
        self,
        problem: LinearRatios,
        form: HomogeneousForm,
        cone: ConeLP,
        heuristic: ConeHeuristic,
        incumbent: Incumbent,
    ) -> None:
        self._problem, self._form, self._cone = problem, form, cone
        self._heuristic, self._incumbent = heuristic, incumbent
        self._solved: dict[int, LPResult] = {}
        self.results = np.zeros((form.m + 1, form.m + 2))
        self.results[:, _BOUND] = np.nan
        # LP m serves only the slice t = 1, on which affine components stay linear and bounds on x
        # stay bounds. With neither to gain, it is skipped.
        many_bounds = form.bound_rows.shape[0] > max(MAX_BOUND_ROWS, form.rows.shape[0])
        if form.m == 1 or not (form.is_affine.any() or many_bounds):
            self.results[-1, _BOUND] = np.inf

    def pending(self) -> list[int]:
        return np.flatnonzero(np.isnan(self.results[:, _BOUND])).tolist()

    def solve(self, i: int) -> None:
        form, row = self._form, self.results[i]
        if i == form.m:
            row[_BOUND] = self._cone.denominator_bound()
            return
        result = self._minimise_ratio(i)
        if result.point is not None:
            self._heuristic.offer(result.point[form.z])
            row[_DENOMINATORS] = np.nan_to_num(result.point[form.d], posinf=0.0, neginf=0.0)
        bound = result.bound
        if not self._is_tight(i, result):
            bound = max(bound, self._bound_by_dinkelbach(i))
        row[_BOUND], row[_IS_UNBOUNDED] = bound, result.unbounded

    def merge(self, results: Array) -> None:
        """Take in the LPs that another rank has solved."""
        is_solved = ~np.isnan(results[:, _BOUND])
        self.results[is_solved] = results[is_solved]

    def find_point(self) -> None:
        """Offer the sum of the LPs' solutions. Each may zero a denominator, unlike the sum."""
        points = [self._minimise_ratio(i).point for i in range(self._form.m)]
        found = [point[self._form.z] for point in points if point is not None]
        if found:
            self._heuristic.offer(np.sum(found, axis=0))

    def bound(self) -> float:
        """Return the sum of the ratios' bounds. Raise NoRootBound if one is not finite."""
        for group, row in zip(self._form.components, self.results[:-1], strict=True):
            if np.isfinite(row[_BOUND]):
                continue
            if row[_BOUND] > 0:
                reason = "its denominator is zero on the whole set"
            elif row[_IS_UNBOUNDED]:
                reason = (
                    "its ratio improves without limit, along a ray or towards a zero of its "
                    "denominator"
                )
            else:
                reason = "the LP for the best value of its ratio could not be solved reliably"
            shared = " (added to those with the same denominator)" if len(group) > 1 else ""
            raise NoRootBound(f"component {group[0]}{shared}: {reason}")
        return float(self._form.weights @ self.results[:-1, _BOUND])

    def normalisation(self) -> Array:
        """Return the weights w of the slice w·d = 1, or zeros for the slice t = 1.

        The weights make the denominators about equal at the LPs' solutions (our own heuristic).
        """
        m = self._form.m
        if 0 < self.results[-1, _BOUND] < LARGE_BOUND:
            return np.zeros(m)
        d = np.maximum(self.results[:-1, _DENOMINATORS], 0.0) + _OWN_DENOMINATOR * np.eye(m)
        shares = (d / d.sum(axis=1, keepdims=True)).sum(axis=0)
        return 1 / (m * np.maximum(shares, _LEAST_SHARE))

    def box(self, value: float) -> Array:
        """Return a box that holds every point whose objective is at most this value."""
        form, normalisation = self._form, self.normalisation()
        least = self.results[:-1, _BOUND]
        most = least + max(value - self.bound(), 0.0) / form.weights
        homogenised = normalisation.any()
        greatest_d = 1 / normalisation if homogenised else np.full(form.m, self.results[-1, _BOUND])
        box = np.array([[least, np.zeros(form.m)], [most, greatest_d]])
        box[HIGH] += _BOX_ROUNDING * np.abs(box).sum(axis=0)
        if not homogenised:
            box[:, DENOMINATOR, form.is_affine] = form.denominators[form.is_affine, -1]
        return box

    def _minimise_ratio(self, i: int) -> LPResult:
        if i not in self._solved:  # it is kept, because what follows it may run out of time
            self._solved[i] = self._cone.minimise_ratio(i)
        return self._solved[i]

    def _is_tight(self, i: int, result: LPResult) -> bool:
        """Return whether the safe bound of ratio i is close to its LP's value."""
        if result.point is None:
            return result.bound == np.inf
        value = result.point[self._form.n[i]]
        size = max(abs(value), min(1, 1 / self._form.weights[i]))
        return bool(value - result.bound <= _TIGHT_GAP * size)

    def _bound_by_dinkelbach(self, i: int) -> float:
        """Bound a ratio whose denominator spans more orders of magnitude than one LP can hold."""
        form = self._form
        numerator, denominator = (
            (row[i, :-1] / form.scale, row[i, -1]) for row in (form.numerators, form.denominators)
        )
        solution = least_ratio(self._problem.program, numerator, denominator)
        if solution.x is not None:
            self._incumbent.offer(solution.x)
        return solution.bound
