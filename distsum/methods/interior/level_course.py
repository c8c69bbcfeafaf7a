"""Minimising the largest component, until a level just below it is proved out of reach.

The level moves after each step. Where that goes astray, *rounds* follow, slower and surer:
each solves a convex program afresh, at a level just below the best value so far.
"""

from dataclasses import replace

import numpy as np

from distsum.certificates.certificate import Certificate
from distsum.core.types import Array
from distsum.methods.interior import (
    apex,
    convergence,
    corners,
    groups,
    position,
    proofs,
    settings,
    working_set,
)
from distsum.methods.interior.course import Check, Course
from distsum.methods.interior.gauge import Gauge
from distsum.methods.interior.level import Level, Levels
from distsum.methods.interior.lifting import Lifting
from distsum.methods.interior.point import Point
from distsum.methods.interior.position import RUNNING, SUM, Position, Progress
from distsum.methods.interior.program import Values
from distsum.methods.interior.start import first_primal, give_slack, with_duals, without_slack
from distsum.prepare.presolved import PresolvedProblem


class LevelCourse(Course):
    goal = position.WORST

    def __init__(
        self, presolved: PresolvedProblem, gauge: Gauge, tol: float, seed: int, chosen: Array
    ) -> None:
        self.chosen, listed = chosen, groups.components(presolved, chosen if chosen.size else None)
        lifting = Lifting(presolved, listed, groups.constraints(presolved), by_level=True)
        super().__init__(presolved, gauge, lifting, tol, seed)
        self._levels = Levels(lifting, listed)
        self._bound = max(presolved.bound, self._levels.lowest)
        # The share of a component's terms below which it counts as zero. An offset costs digits.
        offset = np.abs(presolved.preparation.origin / presolved.scale).max()
        self._resolution = max(settings.SMALL, settings.OFFSET_UNIT * offset)
        tip = apex.at_origin(presolved, lifting)
        self._apex = tip if tip is not None and gauge.meets_limits(tip) else None
        self._collapse = apex.Collapse(presolved, known=self._apex is not None)

    def restored(self, p: Point, progress: Progress, level: Level | None) -> Position:
        assert level is not None
        self._levels.in_force(level)
        return super().restored(p, progress, level)

    def following(self, here: Position) -> Position:
        self._levels.in_force(_level(here))
        return super().following(here)

    def certificate(self, end: Position) -> Certificate:
        level, progress = _level(end), end.progress
        self._levels.in_force(level)
        end = replace(end, p=replace(end.p, y=end.p.y + corners.extra_weights(self.lifting, end)))
        shown = proofs.shown(self._instance, self.lifting, end, level.exact)
        ray = progress.ray if progress.ray.size else None
        certificate = Certificate(True, self._bound, shown.multipliers, shown.kinks, ray)
        certificate = replace(certificate, weights=shown.weights)
        if progress.least - self._bound <= self._allowed(end):
            return certificate
        if self._apex is not None:
            shown = apex.proof_at(self._instance, shown, self._apex)
        return replace(certificate, bound=level.value, farkas=shown)

    def _checks(self, aim: int) -> tuple[Check, ...]:
        return self._escaped, self._tested, self._outgrown, self._levelled

    def _seated(self, w: Array, freedom: float, start: int, aim: int) -> Position:
        at = self._without_level(w, freedom, start, aim)
        level, w = self._levels.first(at, freedom)
        here = self._at_level(w, level, freedom, start, aim)
        return self._levelled(here) if aim == SUM and here.progress.ending == RUNNING else here

    def _without_level(self, w: Array, freedom: float, start: int, aim: int) -> Values:
        self._levels.in_force(self._levels.none())
        at = self._program.at(w, self._variety.emphasis(start, aim))
        if not self.lifting.constrained:
            return at
        return self._program.at(give_slack(self.lifting, at, freedom, excess=False), at.emphasis)

    def _at_level(self, w: Array, level: Level, freedom: float, start: int, aim: int) -> Position:
        self._levels.in_force(level)
        at = self._program.at(w, self._variety.emphasis(start, aim))
        p = with_duals(self.lifting, at, freedom)
        here = self._first(
            self._levels.balanced(p, level) if aim == SUM else p, at, start, aim, level
        )
        unit = min(max(level.unit, self._resolution * level.typical), 1.0)
        return here.having(unit=unit, chosen=self.chosen)

    def _round(self, here: Position, failures: int) -> Position:
        """From near the best point; or from the first guess, if that is far out or has failed."""
        progress, levels = here.progress, self._levels
        x, freedom = self._gauge.x(progress.best), settings.NEARBY
        far = np.abs(progress.best).max() > progress.reach
        if far or failures:
            x, freedom = self._instance.space.guess, 1.0
        w = first_primal(self.lifting, self._system, x, freedom)
        at = self._without_level(w, freedom, progress.start, SUM)
        best = at if far else self._program.at(self._lifted_best(progress))
        below = settings.LEVEL_RANGE[1] * self._allowed(here)
        level, w = levels.fixed(at, best, progress.least, below, progress.unit)
        new = self._at_level(w, level, freedom, progress.start, SUM)
        kept = {
            name: getattr(progress, name)
            for name in ("unit", "least", "best", "reach", "steepness")
        }
        return new.having(**kept, footed=True, rounds=progress.rounds + 1, failures=failures)

    def _lifted_best(self, progress: Progress) -> Array:
        w = self.lifting.lifted(self._gauge.x(progress.best))
        return without_slack(self.lifting, w, 0.0, slice(None))

    def _outgrown(self, here: Position, *, ending: bool = False) -> Position:
        """The working set is too small once its own error is less than what it leaves out."""
        p, progress = here.p, here.progress
        error = max(p.gap + p.lag, self._wanted(here))
        left_out = min(progress.fun - here.at.objective, abs(here.at.objective) + progress.unit)
        ending |= np.abs(p.w[: self.lifting.n]).max() > progress.reach
        if not self.chosen.size or not (ending or error < settings.LEFT_OUT * left_out):
            return here
        chosen = working_set.enlarged(self._instance, self._gauge, self.chosen, self._gauge.x(p.w))
        if len(chosen) == len(self.chosen):
            return here
        return here.having(ending=position.OUTGROWN, wider=chosen)

    def _valued(self, here: Position) -> Position:
        here = super()._valued(here)
        progress = here.progress
        if progress.inside and self._collapse.at(self._gauge.x(here.p.w)):
            # The ratio goes on as a sum, once a point has shown the sign that this needs.
            ready = progress.least < (0 if self._gauge.improper else np.inf)
            return here.having(inside=False, ending=position.STALLED if ready else progress.ending)
        far = np.abs(here.p.w[: self.lifting.n]).max() > progress.reach
        gain = settings.FAR_GAIN * self._allowed(here) * far  # which costs x its digits
        if progress.inside and progress.footed and progress.fun < progress.least - gain:
            return here.having(least=progress.fun, best=here.p.w[: self.lifting.n].copy())
        return here

    def _at_a_pole(self, here: Position) -> Position:
        """All the components must have it, which they can in a corner of the bounds."""
        if not here.progress.best.size:
            return here
        x, region, fun = self._gauge.x(here.progress.best), self.lifting.region, here.progress.least
        pole, near = x, settings.SMALL * self.lifting.scale
        for bound in (region.lb, region.ub):
            pole = np.where(np.abs(x - bound) < near, bound, pole)
        nearer = self._gauge.reading(pole + (x - pole) / settings.STEEPER).fun
        best = self._at_best(here)  # as the iterate itself may lie on the pole
        if nearer < fun / settings.SMALL < 0 and self._gauge.meets_limits(pole):
            return best.having(pole=pole, ending=position.UNBOUNDED)
        found = super()._at_a_pole(best)
        return here if found.progress.ending == RUNNING else found

    def _at_best(self, here: Position) -> Position:
        p = replace(here.p, w=self._lifted_best(here.progress))
        return replace(here, p=p).having(fun=here.progress.least)

    def _exhausted(self, here: Position) -> Position:
        p, progress = here.p, here.progress
        astray = p.gap + p.lag > settings.ASTRAY * progress.records[0] and not progress.rounds
        astray |= p.gap < settings.FINEST * self._allowed(here)  # and still there is no proof
        return self._given_up(here) if astray and progress.best.size else super()._exhausted(here)

    def _given_up(self, here: Position) -> Position:
        progress = here.progress
        if progress.footed and (here := self._outgrown(here, ending=True)).progress.ending:
            return here
        failures = progress.failures + (progress.rounds > 0 and progress.least > _level(here).value)
        if progress.best.size and failures < 2 and progress.rounds < settings.ROUNDS:
            return self._round(here, failures)
        return super()._given_up(here)

    def _taken_up(self, here: Position, aim: int) -> Position:
        w = without_slack(self.lifting, here.p.w, 1.0, slice(None))
        return self._seated(w, 1.0, here.progress.start, aim)

    def _shares(self, here: Position) -> Array | None:
        return self._levels.shares(here.p, _level(here)) if here.progress.aim == SUM else None

    def _allowed(self, here: Position) -> float:
        """How far below the value a bound may be."""
        fun = here.progress.least if here.progress.best.size else here.at.objective
        return self._tol * max(abs(fun), settings.LEVEL_UNIT * here.progress.unit)

    def _wanted(self, here: Position) -> float:
        if self._apex is not None and self._stands(here):  # the excess vanishes with x
            return settings.GAP * min(self._allowed(here), here.p.gap)
        return settings.GAP * self._allowed(here)

    def _stands(self, here: Position) -> bool:
        """Whether the level is where its proof would settle the best value."""
        low, _, high = (share * self._allowed(here) for share in settings.LEVEL_RANGE)
        return low <= here.progress.least - _level(here).value <= high

    def _levelled(self, here: Position) -> Position:
        p, old, progress, levels = here.p, _level(here), here.progress, self._levels
        excess = here.at.objective - old.value
        if self._stands(here):
            return here
        if progress.rounds:
            solved = p.gap + p.lag < settings.ROUND_GAP * max(-excess, self._wanted(here))
            return self._given_up(here) if solved else here
        if 0 < p.step < settings.LEVEL_STEP and excess > 0:
            return here
        numerator, aimed = (
            levels.numerator(p, here.at, old),
            settings.LEVEL_RANGE[1] * self._allowed(here),
        )
        below = max(settings.LEVEL_LEAD * p.gap, aimed + max(numerator - progress.least, 0.0))
        p, level = levels.moved(p, here.at, old, numerator, below, settings.UNIT * progress.unit)
        levels.in_force(level)
        at = self._program.at(p.w, here.at.emphasis)
        return Position(replace(p, y=self._program.completed(at, p.y)), at, progress, level)

    def _tested(self, here: Position) -> Position:
        p, level, progress = here.p, _level(here), here.progress
        allowed, excess = self._allowed(here), here.at.objective - level.value
        if progress.least - self._bound <= settings.LEVEL_RANGE[2] * allowed:
            return self._proved(here)
        enough, gap = settings.PROVED * excess, p.gap
        if self._apex is not None:  # where the bound is exact, once nothing else holds x
            enough, gap = settings.GAP * allowed, (abs(excess) + p.gap) / settings.SMALL
        if not (self._stands(here) and gap < enough):
            return here
        extra = corners.extra_weights(self.lifting, here)
        found = convergence.exact_duals(self.lifting, replace(p, y=p.y + extra), here.at)
        added = slice(len(self.lifting.limits.lower), None)  # on heads and the excess, it cancels
        found.reduced[added] -= self._program.pulled(found.at, extra)[added]
        size = max(abs(level.value), settings.SMALL * progress.unit)
        error = convergence.unproved(self.lifting, p, found, True, size, self._levels.felt(level))
        # Rows that stand in for a shortfall have no part in the proof, so they must not matter.
        idle = (found.y[self.lifting.inequalities][: len(level.exact)] * ~level.exact).sum()
        return self._proved(here) if error + idle / settings.SMALL <= enough else here

    def _proved(self, here: Position) -> Position:
        ray, limit = self._ray_from_far_out(self._at_best(here))
        here = here.having(ray=ray if limit < here.progress.least else position.nothing())
        return here.having(passes=True, error=0.0, ending=position.SETTLED)


def _level(here: Position) -> Level:
    assert here.level is not None
    return here.level
