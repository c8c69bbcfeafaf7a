"""Minimising the largest component, until a level just below it is proved out of reach."""

import math
from dataclasses import replace

import numpy as np

from distsum._types import Array
from distsum.methods.evidence import Evidence
from distsum.methods.interior import convergence, groups, position, proofs, settings
from distsum.methods.interior.course import Check, Course
from distsum.methods.interior.gauge import Gauge
from distsum.methods.interior.level import Level, Levels
from distsum.methods.interior.lifting import Lifting
from distsum.methods.interior.point import Point
from distsum.methods.interior.position import SUM, Position, Progress
from distsum.methods.interior.start import give_slack, with_duals, without_slack
from distsum.prepared.curvature import has_convex_shortfalls
from distsum.prepared.instance import Instance


class LevelCourse(Course):
    goal = position.WORST

    def __init__(self, instance: Instance, gauge: Gauge, tol: float, seed: int) -> None:
        listed = groups.components(instance)
        lifting = Lifting(instance, listed, groups.constraints(instance), by_level=True)
        super().__init__(instance, gauge, lifting, tol, seed)
        self._levels = Levels(lifting, listed)
        self._bound = max(instance.bound, self._levels.lowest)
        with instance.team.together():
            bent = not all(has_convex_shortfalls(p, instance.ranger) for p in instance.block.parts)
        self._convex = not instance.team.any(bent)[0]

    def restored(self, p: Point, progress: Progress, level: Level | None) -> Position:
        assert level is not None
        self._levels.in_force(level)
        return super().restored(p, progress, level)

    def following(self, here: Position) -> Position:
        self._levels.in_force(_level(here))
        return super().following(here)

    def evidence(self, end: Position) -> Evidence:
        level, progress = _level(end), end.progress
        self._levels.in_force(level)
        shown = proofs.shown(self._instance, self.lifting, end, level.exact)
        ray = progress.ray if progress.ray.size else None
        evidence = Evidence(True, self._bound, shown.multipliers, shown.kinks, ray)
        if progress.fun - self._bound <= self._allowed(end):
            return evidence
        return replace(evidence, bound=level.value, conflict=shown)

    def _checks(self, aim: int) -> tuple[Check, ...]:
        return self._escaped, self._tested, self._levelled

    def _seated(self, w: Array, freedom: float, start: int, aim: int) -> Position:
        lifting, program, levels = self.lifting, self._program, self._levels
        levels.in_force(levels.none())
        at = program.at(w, self._variety.emphasis(start, aim))
        if lifting.constrained:
            at = program.at(give_slack(lifting, at, freedom, excess=False), at.emphasis)
        level, w = levels.first(at, freedom)
        levels.in_force(level)
        at = program.at(w, at.emphasis)
        p = with_duals(lifting, at, freedom)
        if aim != SUM:
            return self._first(p, at, start, aim, level)
        here = self._first(levels.balanced(p, level), at, start, aim, level)
        return self._levelled(here) if here.progress.ending == position.RUNNING else here

    def _taken_up(self, here: Position, aim: int) -> Position:
        w = without_slack(self.lifting, here.p.w, 1.0, slice(None))
        return self._seated(w, 1.0, here.progress.start, aim)

    def _shares(self, here: Position) -> Array | None:
        return self._levels.shares(here.p, _level(here)) if here.progress.aim == SUM else None

    def _allowed(self, here: Position) -> float:
        """How far below the value a bound may be."""
        fun = here.progress.fun if here.progress.fun < math.inf else here.at.objective
        return self._tol * max(abs(fun), settings.LEVEL_UNIT * here.progress.unit)

    def _wanted(self, here: Position) -> float:
        size = max(abs(here.at.objective), settings.LEVEL_UNIT * here.progress.unit)
        return settings.GAP * self._tol * size

    def _levelled(self, here: Position) -> Position:
        """Move the level, unless it stands where it can be proved, or the last step was short."""
        p, old, progress, levels = here.p, _level(here), here.progress, self._levels
        least, aimed, most = (share * self._allowed(here) for share in settings.LEVEL_RANGE)
        excess = here.at.objective - old.value
        if least <= excess <= most and not (
            progress.inside and progress.fun - old.value > most + p.gap
        ):
            return here
        if 0 < p.step < settings.LEVEL_STEP:
            return here
        top, below = levels.top(p, here.at, old), max(settings.LEVEL_LEAD * p.gap, aimed)
        p, level = levels.moved(p, here.at, old, top, below, settings.UNIT * progress.unit)
        levels.in_force(level)
        at = self._program.at(p.w, here.at.emphasis)
        here = Position(replace(p, y=self._program.completed(at, p.y)), at, progress, level)
        return here.having(passes=False, error=math.inf)

    def _tested(self, here: Position) -> Position:
        p, level, progress = here.p, _level(here), here.progress
        allowed = settings.LEVEL_RANGE[2] * self._allowed(here)
        closed, excess = progress.fun - self._bound <= allowed, here.at.objective - level.value
        near = progress.fun - level.value <= allowed and p.gap < excess
        if not (progress.inside and progress.footed and (closed or near)):
            return here.having(passes=False)
        ray, limit = self._ray_from_far_out(here)
        here = here.having(ray=ray if limit < progress.fun else position.nothing())
        if closed:
            return self._passed(here, 0.0).having(ending=position.SETTLED)
        found = convergence.exact_duals(self.lifting, p, here.at)
        size = max(abs(level.value), settings.SMALL * progress.unit)
        error = convergence.unproved(self.lifting, p, found, True, size, self._levels.felt(level))
        # Rows that stand in for a shortfall have no part in the proof, so they must not matter.
        idle = (found.y[self.lifting.inequalities][: len(level.exact)] * ~level.exact).sum()
        error += idle / settings.SMALL
        proved = error <= settings.PROVED * excess
        here = here.having(passes=True, error=min(error, np.finfo(float).max))
        return here.having(ending=position.SETTLED) if proved else here


def _level(here: Position) -> Level:
    assert here.level is not None
    return here.level
