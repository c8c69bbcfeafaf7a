"""Minimising the common excess of inequalities: those of a feasibility problem, or the constraints
of any other, where they seem to contradict each other. A positive minimum proves that they do."""

import copy
import math
from dataclasses import replace

from distsum.certificates.certificate import Certificate, FarkasCertificate
from distsum.certificates.infeasibility import sharpened
from distsum.methods.interior import convergence, groups, position, proofs, settings
from distsum.methods.interior.course import Check, Course
from distsum.methods.interior.gauge import Gauge
from distsum.methods.interior.lifting import Lifting
from distsum.methods.interior.position import Position
from distsum.prepare.presolved import PresolvedProblem


class ExcessCourse(Course):
    goal = position.EXCESS

    def __init__(self, presolved: PresolvedProblem, gauge: Gauge, tol: float, seed: int) -> None:
        listed = groups.components if presolved.feasibility else groups.constraints
        super().__init__(presolved, gauge, Lifting(presolved, listed(presolved), []), tol, seed)

    def certificate(self, end: Position) -> Certificate:
        presolved, rough = self._instance, proofs.shown(self._instance, self.lifting, end)
        if presolved.feasibility:
            return Certificate(farkas=sharpened(presolved, rough) or rough)
        held = rough.multipliers
        assert held.nonlinear is not None
        with presolved.team.together():
            found = sharpened(
                _of_limits(presolved), FarkasCertificate(rough.point, held.nonlinear, held)
            )
        if found is not None:
            held = replace(found.multipliers, nonlinear=found.weights, kinks=found.kinks)
            rough = replace(rough, point=found.point, multipliers=held)
        return Certificate(farkas=rough)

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
        value = here.at.objective  # not the sum of the excesses, which has the user's units
        enough = max(settings.ENOUGH * self._tol * max(value, progress.unit), self._wanted(here))
        if not (progress.footed and p.gap + p.lag <= enough < math.inf):
            return here.having(passes=False)
        # An excess that may yet reach 0 proves nothing.
        if settings.CLEAR * value <= p.gap or not convergence.meets_rows(self.lifting, p.w):
            return here.having(passes=False)
        found = convergence.exact_duals(self.lifting, p, here.at)
        size = max(here.at.size, progress.unit)
        return self._passed(here, convergence.unproved(self.lifting, p, found, True, size))


def _of_limits(presolved: PresolvedProblem) -> PresolvedProblem:
    """The constraints as a feasibility problem in the same variables, on this rank alone."""
    preparation, original = (
        copy.copy(presolved.preparation),
        presolved.preparation.original.nonlinear,
    )
    assert original is not None
    preparation.original, preparation.nonlinear = original, None
    preparation.block = original.block.with_terms(lambda term: term.moved(preparation.origin))
    return PresolvedProblem(preparation, 0.0, presolved.control)
