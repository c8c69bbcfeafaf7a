"""Which program a start solves, and which it goes on to when that one leaves the answer open."""

import numpy as np

from distsum.certificates.certificate import Certificate
from distsum.certificates.empty_region import find_proof
from distsum.certificates.farkas import is_proof
from distsum.core.types import Array
from distsum.methods import structure
from distsum.methods.interior import emptiness, settings, working_set
from distsum.methods.interior.course import Course
from distsum.methods.interior.excess_course import ExcessCourse
from distsum.methods.interior.gauge import Gauge
from distsum.methods.interior.level import Level
from distsum.methods.interior.level_course import LevelCourse
from distsum.methods.interior.point import Point
from distsum.methods.interior.position import (
    EMPTY,
    ENTRY,
    EXCESS,
    FEASIBLE,
    FOOTHOLD,
    OUTGROWN,
    RUNNING,
    STALLED,
    TOTAL,
    WORST,
    Position,
    Progress,
    nothing,
)
from distsum.methods.interior.sum_course import SumCourse
from distsum.prepare.presolved import PresolvedProblem
from distsum.sets.multipliers import EmptySet


class Route:
    """Collective throughout. A program is built when it is first needed."""

    def __init__(self, presolved: PresolvedProblem, gauge: Gauge, tol: float, seed: int) -> None:
        self._instance, self._gauge, self._tol, self._seed = presolved, gauge, tol, seed
        by_level = structure.wants_a_level(presolved) or _lacks_its_program(presolved)
        self._goal = WORST if by_level else TOTAL
        self._goal = EXCESS if presolved.feasibility else self._goal
        self._built: dict[int, Course] = {}
        self._asked = False  # whether X is empty
        self._first = working_set.first_chosen(presolved) if presolved.is_minimax else nothing()
        self._course(self._goal, self._first)

    def begin(self, start: int, near: Array | None = None) -> Position:
        return self._course(self._goal, self._first).begin(start, near)

    def has_ended(self, progress: Progress) -> bool:
        return progress.ending != RUNNING and self._next_goal(progress) is None

    def following(self, here: Position, *, seen: bool) -> Position:
        """Raises EmptySet, unless a point of X has been `seen`."""
        progress, detours = here.progress, here.progress.detours
        if progress.ending == RUNNING:
            entering = progress.aim in (ENTRY, FOOTHOLD) and not seen
            if entering and progress.stuck >= settings.DOUBTFUL:
                self._ask_a_library()
            here = self._of(progress).following(here)
        elif progress.ending == OUTGROWN:
            here = self._course(WORST, progress.wider).begin(progress.start)
            if progress.least < here.progress.least:
                here = here.having(least=progress.least, best=progress.best)
        else:
            goal, detours = self._next_goal(progress), detours + 1
            assert goal is not None
            near = self._gauge.x(here.p.w) if progress.ending == FEASIBLE else None
            near = self._gauge.x(progress.best) if goal == TOTAL and self._gauge.improper else near
            here = self._course(goal, self._first).begin(progress.start, near)
        here = here.having(detours=detours)
        lifting = self._of(here.progress).lifting
        if here.progress.ending == EMPTY and not seen and not lifting.constrained:
            raise EmptySet(emptiness.farkas(lifting, here))
        return here

    def inside(self, here: Position) -> Position:
        """A point of X near this one, if one can be found."""
        return self._of(here.progress).inside(self._gauge.x(here.p.w))

    def certificate(self, end: Position) -> Certificate:
        return self._of(end.progress).certificate(end)

    def restored(self, p: Point, progress: Progress, level: Level | None) -> Position:
        return self._of(progress).restored(p, progress, level)

    def _ask_a_library(self) -> None:
        """Raises EmptySet, or changes nothing. For when the iterates' own multipliers fail."""
        presolved = self._instance
        if not self._asked:
            with presolved.team.together():
                proof = find_proof(presolved.region, presolved.scale, presolved.callbacks)
            if is_proof(presolved.region, proof):
                raise EmptySet(proof)
        self._asked = True

    def _next_goal(self, progress: Progress) -> int | None:
        failed = progress.ending in (STALLED, EMPTY)
        if self._instance.feasibility:
            return None
        if progress.ending == OUTGROWN:
            return WORST
        if progress.goal == EXCESS:
            return self._goal if progress.ending == FEASIBLE else None
        if failed and self._instance.nonlinear and not progress.footed and not progress.detours:
            return EXCESS
        if progress.ending == STALLED and progress.goal == WORST and not self._instance.is_minimax:
            return TOTAL if progress.best.size or not self._gauge.improper else None
        return None

    def _of(self, progress: Progress) -> Course:
        return self._course(progress.goal, progress.chosen)

    def _course(self, goal: int, chosen: Array) -> Course:
        course, given = self._built.get(goal), (self._instance, self._gauge, self._tol, self._seed)
        if goal != WORST:
            course = course or (SumCourse if goal == TOTAL else ExcessCourse)(*given)
        elif not (isinstance(course, LevelCourse) and np.array_equal(course.chosen, chosen)):
            course = LevelCourse(*given, chosen)
        self._built[goal] = course
        return course


def _lacks_its_program(presolved: PresolvedProblem) -> bool:
    """Whether it is one linear ratio that no LP has bounded. Far out on one ray, the slope along a
    better one is lost in rounding, so first-order conditions say little; a level finds that ray."""
    if presolved.m > 1 or not presolved.linear_ratios or presolved.convex:
        return False
    return presolved.bound == -np.inf or not structure.suits_simplex(presolved.region)
