"""What has to be known before the first node: a bound on each ratio, and the chart."""

import numpy as np

from distsum.core.types import Array
from distsum.methods.branch.linear.cone import Cone
from distsum.methods.branch.linear.form import Form
from distsum.methods.branch.linear.incumbent import LinearIncumbent
from distsum.methods.branch.linear.problem import LinearRatios
from distsum.methods.branch.linear.program import LOOSE, Answer
from distsum.methods.branch.linear.relaxation import DENOMINATOR, HIGH
from distsum.methods.branch.search import MANY_BOUNDS, NoBound
from distsum.sets.fractional import least_ratio

_TIGHT = 1e-9  # by which the bound of a ratio may fall short of its LP's value, relatively
_OWN_DENOMINATOR = 1e-9  # keeps a row of shares from 0/0 where an LP gave no solution
_LEAST_SHARE = 1e-3  # which limits a denominator's weight in the chart
_ROUNDING = 1e-12  # of the box's ends


class Root:
    """One LP for each ratio and one for the denominators, which any rank may solve in any order.

    Row i of `table` holds the bound that LP i proved (nan until then), whether it was unbounded,
    and the denominators at its solution.
    """

    def __init__(
        self, problem: LinearRatios, form: Form, cone: Cone, incumbent: LinearIncumbent
    ) -> None:
        self._problem = problem
        self._form, self._cone, self._incumbent = form, cone, incumbent
        self._answers: dict[int, Answer] = {}
        self.table = np.zeros((form.m + 1, form.m + 2))
        self.table[:, 0] = np.nan
        # With t = 1 affine components stay linear, and bounds stay bounds.
        many_bounds = form.bound_rows.shape[0] > max(MANY_BOUNDS, form.rows.shape[0])
        if form.m == 1 or not (form.has_affine or many_bounds):
            self.table[-1, 0] = np.inf

    def pending(self) -> list[int]:
        return np.flatnonzero(np.isnan(self.table[:, 0])).tolist()

    def solve(self, i: int) -> None:
        form = self._form
        if i == form.m:
            self.table[i, 0] = self._cone.greatest_denominators()
            return
        answer = self._least_ratio(i)
        if answer.point is not None:
            self._incumbent.offer_solution(answer.point[form.z])
            self.table[i, 2:] = np.nan_to_num(answer.point[form.d], posinf=0.0, neginf=0.0)
        bound = answer.bound
        if not self._is_tight(i, answer):
            bound = max(bound, self._by_iteration(i))
        self.table[i, :2] = bound, answer.unbounded

    def _is_tight(self, i: int, answer: Answer) -> bool:
        if answer.point is None:
            return answer.bound == np.inf
        value = answer.point[self._form.n[i]]
        return bool(
            value - answer.bound <= _TIGHT * max(abs(value), min(1, 1 / self._form.weights[i]))
        )

    def _by_iteration(self, i: int) -> float:
        """For a ratio whose denominator spans more orders than one LP over the cone can hold."""
        form = self._form
        numerator, denominator = (
            (row[i, :-1] / form.scale, row[i, -1]) for row in (form.numerators, form.denominators)
        )
        solution = least_ratio(self._problem.program, numerator, denominator)
        if solution.x is not None:
            self._incumbent.offer(solution.x)
        return solution.bound

    def _least_ratio(self, i: int) -> Answer:
        if i not in self._answers:  # kept, because what follows may run out of time
            self._answers[i] = self._cone.least_ratio(i)
        return self._answers[i]

    def merge(self, table: Array) -> None:
        solved = ~np.isnan(table[:, 0])
        self.table[solved] = table[solved]

    def check(self) -> None:
        """Raise NoBound if some ratio has none."""
        for group, (bound, unbounded) in zip(
            self._form.components, self.table[:-1, :2], strict=True
        ):
            if np.isfinite(bound):
                continue
            if bound > 0:
                reason = "its denominator is zero on the whole set"
            elif unbounded:
                reason = (
                    "its ratio improves without limit, along a ray or towards a zero of its "
                    "denominator"
                )
            else:
                reason = "the LP for the best value of its ratio could not be solved reliably"
            shared = " (added to those with the same denominator)" if len(group) > 1 else ""
            raise NoBound(f"component {group[0]}{shared}: {reason}")

    def bound(self) -> float:
        return float(self._form.weights @ self.table[:-1, 0])

    def find_point(self) -> None:
        """Where each LP's solution zeroes another denominator, their sum zeroes none."""
        points = [self._least_ratio(i).point for i in range(self._form.m)]
        found = [point[self._form.z] for point in points if point is not None]
        if found:
            self._incumbent.offer_solution(np.sum(found, axis=0))

    def chart(self) -> Array:
        """Weights that make the denominators about equal at the LPs' solutions; 0 for t = 1."""
        if 0 < self.table[-1, 0] < LOOSE:
            return np.zeros(self._form.m)
        d = np.maximum(self.table[:-1, 2:], 0.0) + np.eye(self._form.m) * _OWN_DENOMINATOR
        shares = (d / d.sum(axis=1, keepdims=True)).sum(axis=0)
        return 1 / (self._form.m * np.maximum(shares, _LEAST_SHARE))

    def box(self, best: float) -> Array:
        """The box that holds every point whose value is at most `best`."""
        form, chart = self._form, self.chart()
        least = self.table[:-1, 0]
        most = least + max(best - self.bound(), 0.0) / form.weights
        greatest = 1 / chart if chart.any() else np.full(form.m, self.table[-1, 0])
        box = np.array([[least, np.zeros(form.m)], [most, greatest]])
        box[HIGH] += _ROUNDING * np.abs(box).sum(axis=0)
        if not chart.any():
            constant = ~form.denominators[:, :-1].any(axis=1)
            box[:, DENOMINATOR, constant] = form.denominators[constant, -1]
        return box
