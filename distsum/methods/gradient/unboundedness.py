"""Ray and pole detection: when a descent looks for a path on which f keeps falling.

A sum of ratios may fall without limit, along a ray of X or toward a pole (a zero of a denominator),
or approach a finite limit along a ray. Steps alone would follow such a path for ever.
certificates/recession.py proposes the paths and calculates the limits of f along them. This module
decides when to ask, and what the answer means for the descent.
"""

import math

import numpy as np

from distsum.certificates.recession import RecessionSearch
from distsum.core.tolerances import ACCUMULATED_ROUNDING
from distsum.core.types import Array
from distsum.methods.gradient import settings
from distsum.methods.gradient.iterate import Ending, Iterate, Scales
from distsum.methods.gradient.line_search import LineSearch
from distsum.prepare.objective import Objective
from distsum.prepare.presolved import PresolvedProblem


class RayAndPoleDetector:
    """Every method is collective, and returns whether it has moved the iterate or ended it."""

    def __init__(
        self,
        presolved: PresolvedProblem,
        objective: Objective,
        scales: Scales,
        line_search: LineSearch,
    ) -> None:
        self._presolved, self._objective = presolved, objective
        self._scales, self._line_search = scales, line_search
        self.recession = RecessionSearch(presolved, objective)

    def search_if_due(self, iterate: Iterate, distance: float, newton_step: float | None) -> bool:
        """Search at iterations 8, 16, 32, …, and whenever the `distance` of x has grown much.

        `newton_step` is the length of the last step, if the descent is taking Newton steps.
        """
        has_grown = distance >= settings.RAY_SEARCH_GROWTH * iterate.searched_distance
        if iterate.iteration < iterate.next_ray_search and not has_grown:
            return False
        iterate.searched_distance = max(distance, iterate.searched_distance)
        short = settings.CONVERGING_STEP * self._scales.typical(iterate.x).min()
        is_converging = newton_step is not None and newton_step < short and not has_grown
        found = not is_converging and self.follow_ray(iterate)
        if not found and iterate.iteration > settings.FIRST_POLE_SEARCH:
            found = self.find_pole(iterate)
        wait = settings.NEXT_RAY_SEARCH if found else iterate.iteration
        iterate.next_ray_search = iterate.iteration + wait
        return found

    def follow_ray(self, iterate: Iterate) -> bool:
        """Look for a ray along which f falls, and act on the limit of f there.

        A limit of −∞ ends the descent as UNBOUNDED. If f is within the tolerance of a finite limit,
        a descent that has converged ends as NOT_ATTAINED. Otherwise x moves outward and the descent
        goes on, even if it had ended. The move is modest, so that the steps in between can improve
        the direction.
        """
        scales, x = self._scales, iterate.x
        rounding = ACCUMULATED_ROUNDING * scales.magnitude(iterate)
        for ray in self.recession.rays(x, iterate.start):
            farther = x + settings.RAY_STEP * ray
            if not self._objective.value(farther).true <= iterate.fun + rounding:
                continue
            above_limit = iterate.fun - self.recession.limit_along(x, ray)  # NaN if it is unknown
            if above_limit == math.inf:
                iterate.ending, iterate.ray = Ending.UNBOUNDED, ray
                return True
            if above_limit <= settings.ERROR_SHARE * scales.tolerance(iterate):
                if self._is_asymptote(iterate, ray, above_limit, rounding):
                    iterate.ending, iterate.ray = Ending.NOT_ATTAINED, ray
                    return True
            elif scales.distance(ray) <= settings.DIVERGED and self._move_out(iterate, farther):
                return True
        return False

    def find_pole(self, iterate: Iterate) -> bool:
        """End the descent as UNBOUNDED if f falls without limit toward a pole near x."""
        pole = self.recession.pole_near(iterate.x)
        if pole is not None:
            iterate.ending, iterate.pole = Ending.UNBOUNDED, pole
        return pole is not None

    def find_unbounded_path(self, iterate: Iterate, origin: Array) -> bool:
        """End the descent as UNBOUNDED on a pole, or on a ray that leads from `origin` past x."""
        for ray in self.recession.rays(iterate.x, origin):
            if self.recession.limit_along(iterate.x, ray) == -math.inf:
                iterate.ending, iterate.ray = Ending.UNBOUNDED, ray
                return True
        if found := self.find_pole(iterate):
            iterate.ray = np.empty(0)
        return found

    def _is_asymptote(
        self, iterate: Iterate, ray: Array, above_limit: float, rounding: float
    ) -> bool:
        """Return whether the descent has converged, and f still falls along the ray."""
        scales = self._scales
        at_bound = iterate.fun - self._presolved.bound <= scales.tolerance(iterate)
        has_ended = iterate.ending is not Ending.RUNNING
        if not (iterate.ending is Ending.STATIONARY or (has_ended and at_bound)):
            return False
        # Far out the fall is lost in rounding, but only a fall can have brought x there.
        is_far_out = scales.distance(ray) > settings.FAR_OUT * max(
            scales.distance(iterate.start), 1
        )
        return above_limit > rounding or (is_far_out and above_limit >= -rounding)

    def _move_out(self, iterate: Iterate, target: Array) -> bool:
        projected = self._presolved.nearest(target, self._scales.typical(target) ** 2)
        if not self._line_search.jump(iterate, projected):
            return False
        iterate.ending, iterate.step_kind = Ending.RUNNING, "ray"
        # What was learnt of the curvature and the active set does not hold so far away.
        iterate.forget_values()
        iterate.secant_steps = iterate.secant_steps[:0]
        iterate.secant_changes = iterate.secant_changes[:0]
        iterate.projection_warm_start = np.zeros_like(iterate.projection_warm_start)
        return True
