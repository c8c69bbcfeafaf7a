"""Minimising the sum of the components."""

import math

import numpy as np

from distsum.certificates.certificate import Certificate
from distsum.methods.interior import convergence, groups, position, proofs, settings
from distsum.methods.interior.course import Check, Course
from distsum.methods.interior.gauge import Gauge
from distsum.methods.interior.lifting import Lifting
from distsum.methods.interior.position import SUM, Position
from distsum.prepare.presolved import PresolvedProblem


class SumCourse(Course):
    goal = position.TOTAL

    def __init__(self, presolved: PresolvedProblem, gauge: Gauge, tol: float, seed: int) -> None:
        lifting = Lifting(presolved, groups.components(presolved), groups.constraints(presolved))
        super().__init__(presolved, gauge, lifting, tol, seed)
        self._convex = presolved.convex

    def certificate(self, end: Position) -> Certificate:
        shown = proofs.shown(self._instance, self.lifting, end)
        ray = end.progress.ray if end.progress.ray.size else None
        return Certificate(True, self._instance.bound, shown.multipliers, shown.kinks, ray)

    def _checks(self, aim: int) -> tuple[Check, ...]:
        return (self._escaped, self._tested) if aim == SUM else (self._led,)

    def _led(self, here: Position) -> Position:
        p, progress = here.p, here.progress
        size = max(here.at.size, settings.LED * progress.unit)
        far = np.abs(p.w[: self.lifting.n]).max() > progress.horizon
        if p.gap + p.lag > settings.LED * size and progress.patience > 0 and not far:
            return here
        return self._begun(self._gauge.x(p.w), settings.NEARBY, progress.start, SUM)

    def _tested(self, here: Position) -> Position:
        p, progress = here.p, here.progress
        size, wanted = max(abs(progress.fun), progress.unit), self._wanted(here)
        enough = max(settings.ENOUGH * self._tol * size, wanted)
        # The lifted value is above that of x by up to the gap.
        missing = p.gap + p.lag + max(abs(here.at.objective - progress.fun) - p.gap, 0.0)
        error = progress.fun - self._instance.bound
        if not (progress.inside and progress.footed and min(missing, error) <= enough < math.inf):
            return here.having(passes=False)
        ray, limit = self._ray_from_far_out(here)
        if progress.fun - limit > enough:  # the slope of 1/log x vanishes long before its value
            return here.having(passes=False)
        if missing <= enough:
            found = convergence.exact_duals(self.lifting, p, here.at)
            size = max(here.at.size, progress.unit)
            unproved = convergence.unproved(self.lifting, p, found, self._convex, size)
            error = min(error, max(unproved, missing))
        here = self._passed(here, error)
        here = here.having(ray=ray if limit < progress.fun else position.nothing())
        return here.having(ending=position.SETTLED) if error <= wanted else here
