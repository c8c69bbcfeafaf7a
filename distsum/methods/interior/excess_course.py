"""Minimising the common excess of inequalities: those of a feasibility problem, or the constraints
of any other, where they seem to contradict each other. A positive minimum proves that they do."""

import math

from distsum.methods.conflict.proof import sharpened
from distsum.methods.evidence import Evidence
from distsum.methods.interior import convergence, groups, position, proofs, settings
from distsum.methods.interior.course import Check, Course
from distsum.methods.interior.gauge import Gauge
from distsum.methods.interior.lifting import Lifting
from distsum.methods.interior.position import Position
from distsum.prepared.instance import Instance


class ExcessCourse(Course):
    goal = position.EXCESS

    def __init__(self, instance: Instance, gauge: Gauge, tol: float, seed: int) -> None:
        listed = groups.components if instance.feasibility else groups.constraints
        super().__init__(instance, gauge, Lifting(instance, listed(instance), []), tol, seed)

    def evidence(self, end: Position) -> Evidence:
        instance, rough = self._instance, proofs.shown(self._instance, self.lifting, end)
        return Evidence(conflict=(instance.feasibility and sharpened(instance, rough)) or rough)

    def _checks(self, aim: int) -> tuple[Check, ...]:
        return (self._tested,)

    def _valued(self, here: Position) -> Position:
        """It has its footing once it is in the rest of X."""
        here = super()._valued(here)
        if here.progress.footed or self._instance.feasibility:
            return here
        return here.having(footed=convergence.meets_rows(self.lifting, here.p.w))

    def _entered(self, here: Position) -> Position:
        if here.progress.footed and not self._instance.feasibility:
            return self._taken_up(here, position.SUM)
        return super()._entered(here)

    def _tested(self, here: Position) -> Position:
        p, progress = here.p, here.progress
        value = progress.fun if self._instance.feasibility else here.at.objective
        enough = max(settings.ENOUGH * self._tol * max(value, progress.unit), self._wanted(here))
        if not (progress.footed and p.gap + p.lag <= enough < math.inf):
            return here.having(passes=False)
        # An excess that may yet reach 0 proves nothing.
        if here.at.objective <= p.gap or not convergence.meets_rows(self.lifting, p.w):
            return here.having(passes=False)
        found = convergence.exact_duals(self.lifting, p, here.at)
        size = max(here.at.size, progress.unit)
        return self._passed(here, convergence.unproved(self.lifting, p, found, True, size))
