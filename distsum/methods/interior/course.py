"""The course of one start, from its first iterate to its ending: what all programs share."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import ClassVar

import numpy as np

from distsum.certificates.certificate import Certificate
from distsum.core.types import Array
from distsum.methods.interior import convergence, emptiness, position, settings
from distsum.methods.interior.gauge import Gauge
from distsum.methods.interior.level import Level
from distsum.methods.interior.lifting import Lifting
from distsum.methods.interior.point import Point
from distsum.methods.interior.position import (
    ENTRY,
    FOOTHOLD,
    LEAD,
    RUNNING,
    SUM,
    Position,
    Progress,
)
from distsum.methods.interior.program import Values
from distsum.methods.interior.rays import rays
from distsum.methods.interior.start import first_primal, give_slack, with_duals
from distsum.methods.interior.step import Iteration
from distsum.methods.interior.system import System
from distsum.methods.interior.variety import Variety
from distsum.prepare.presolved import PresolvedProblem

Check = Callable[[Position], Position]


class Course:
    """Collective throughout. It has no state of its own."""

    goal: ClassVar[int]

    def __init__(
        self, presolved: PresolvedProblem, gauge: Gauge, lifting: Lifting, tol: float, seed: int
    ) -> None:
        self._instance, self._gauge, self._tol = presolved, gauge, max(tol, settings.FINEST)
        self.lifting, self._program = lifting, lifting.program
        self._system = System(lifting, presolved.team, presolved.control)
        self._variety = Variety(presolved, self._program, seed)
        self._convex = True  # the program is

    def begin(self, start: int, near: Array | None = None) -> Position:
        """Off X a ratio may fall without limit, so a sum that is not convex first enters X."""
        variety = self._variety
        aim = variety.aim(start) if self._convex else ENTRY
        if near is not None:
            return self._begun(near, settings.NEARBY, start, aim)
        return self._begun(variety.guess(start), variety.freedom(start), start, aim)

    def restored(self, p: Point, progress: Progress, level: Level | None) -> Position:
        emphasis = self._variety.emphasis(progress.start, progress.aim)
        return Position(p, self._program.at(p.w.copy(), emphasis), progress, level)

    def following(self, here: Position) -> Position:
        aim, wanted = here.progress.aim, self._wanted(here)
        iteration = Iteration(
            self._program,
            self._system,
            here.p,
            here.at,
            wanted,
            proving=here.level is not None,
            shares=self._shares(here),
        )
        plain = self._convex and self.goal == position.TOTAL and not self._program.cones.count
        share = settings.TO_BOUNDS if plain and aim == SUM else settings.TO_BOUNDARY
        taken = iteration.taken(self._convex or aim in (ENTRY, FOOTHOLD), share)
        here = here.having(iterations=here.progress.iterations + 1)
        if taken is None:
            return self._given_up(here)
        here = self._with_records(self._valued(replace(here, p=taken[0], at=taken[1])))
        here = emptiness.watched(self.lifting, here, self._instance.team)
        checks = (self._entered,) if aim in (ENTRY, FOOTHOLD) else self._checks(aim)
        for check in (*checks, self._exhausted):
            if here.progress.ending == RUNNING and here.progress.aim == aim:
                here = check(here)
        return here

    def inside(self, x: Array) -> Position:
        """A point of X near x, if one can be found."""
        here = self._begun(x, settings.NEARBY, 0, FOOTHOLD)
        while here.progress.ending == RUNNING and not here.progress.inside:
            here = self.following(here)
        return here

    def certificate(self, end: Position) -> Certificate:
        """What a position that `passes` proves."""
        raise NotImplementedError

    def _checks(self, aim: int) -> tuple[Check, ...]:
        """What follows each step, while there is something to minimise."""
        raise NotImplementedError

    def _begun(self, x: Array, freedom: float, start: int, aim: int) -> Position:
        here = self._seated(
            first_primal(self.lifting, self._system, x, freedom), freedom, start, aim
        )
        if here.at.objective == math.inf and aim not in (ENTRY, FOOTHOLD):
            return self._begun(x, freedom, start, ENTRY)  # D has a sign that no bound keeps
        return self._entered(here) if aim == ENTRY and here.progress.ending == RUNNING else here

    def _seated(self, w: Array, freedom: float, start: int, aim: int) -> Position:
        """The first position, from a point whose inequalities have no slack yet."""
        at = self._program.at(w, self._variety.emphasis(start, aim))
        if len(self.lifting.rows.slacks):
            at = self._program.at(give_slack(self.lifting, at, freedom, excess=True), at.emphasis)
        return self._first(with_duals(self.lifting, at, freedom), at, start, aim)

    def _taken_up(self, here: Position, aim: int) -> Position:
        """The same point, with something to minimise."""
        p, start, variety = here.p, here.progress.start, self._variety
        at = self._program.at(p.w.copy(), variety.emphasis(start, aim))
        return self._first(with_duals(self.lifting, at, variety.freedom(start), p), at, start, aim)

    def _first(
        self, p: Point, at: Values, start: int, aim: int, level: Level | None = None
    ) -> Position:
        unit = min(max(at.size, p.lag) if level is None else level.unit, 1.0) or 1.0
        horizon = settings.ESCAPED * settings.REACH * np.abs(p.w[: self.lifting.n]).max(initial=1.0)
        steepness = settings.STEEPER * np.abs(at.gradient).max()
        progress = Progress(
            self.goal, start, aim, p.gap, unit, horizon, steepness, horizon / settings.ESCAPED
        )
        here = self._valued(Position(p, at, progress, level))
        return here if at.objective < math.inf else here.having(ending=position.STALLED)

    def _shares(self, here: Position) -> Array | None:
        """Of the gap, for each slack, if they are not all alike."""
        return None

    def _wanted(self, here: Position) -> float:
        """The error that is small enough."""
        size = max(abs(here.at.objective), settings.UNIT * here.progress.unit)
        return settings.GAP * self._tol * size + 10 * settings.ROUNDING * here.at.size

    def _valued(self, here: Position) -> Position:
        w, progress, ending = here.p.w, here.progress, RUNNING
        reading = self._gauge.reading(self._gauge.x(w))
        inside = not convergence.is_far_off(self.lifting, here.at) and self._is_inside(w)
        if inside and self.goal == position.EXCESS and not reading.unmet:
            ending = position.FEASIBLE
        elif inside and progress.falls:
            ending = position.UNBOUNDED
        size = np.abs(w[: self.lifting.n]).max()
        footed = progress.footed or bool(inside and size <= progress.horizon)
        return here.having(fun=reading.fun, inside=inside, footed=footed, ending=ending)

    def _is_inside(self, w: Array, slack: float = 1.0) -> bool:
        met = convergence.meets_rows(self.lifting, w, slack)
        return met and self._gauge.meets_limits(self._gauge.x(w), slack)

    def _with_records(self, here: Position) -> Position:
        """Patience lasts while the error, the rows' residual or the value keeps falling."""
        p, at, progress = here.p, here.at, here.progress
        missed = np.abs(at.residual).max(initial=0.0) * (not progress.inside)
        wanted = self._wanted(here)  # far below which a smaller error is no progress
        error = max(p.gap + p.lag, settings.FINEST * wanted)
        now = np.array([error, missed or math.inf, at.objective])
        needed = progress.records * settings.PROGRESS
        needed[2] = progress.records[2] - p.gap - wanted
        # Far out, where rounding has taken an iterate off the rows, its value means nothing.
        astray = progress.footed and missed > settings.ENTERED and p.pivoted
        if astray and np.abs(p.y) @ np.abs(at.residual) > p.gap:
            return here.having(patience=progress.patience - settings.JAM[1])
        if progress.error < math.inf or not (broken := now < needed).any():
            jammed = p.step < settings.JAM[0] and (self.lifting.constrained or here.level)
            return here.having(patience=progress.patience - (settings.JAM[1] if jammed else 1))
        records = np.where(broken, now, progress.records)
        return here.having(records=records, patience=settings.PATIENCE)

    def _entered(self, here: Position) -> Position:
        p, progress = here.p, here.progress
        sizes = self._program.row_sizes(here.at, np.abs(p.w) + settings.SMALL)
        near = (np.abs(here.at.residual) <= settings.ENTERED * sizes).all()
        if convergence.shows_empty(self.lifting, p, here.at):
            return here.having(ending=position.EMPTY)
        if not (near if progress.aim == ENTRY else progress.inside):
            return here
        aim = self._variety.aim(progress.start) if progress.aim == ENTRY else SUM
        after = self._taken_up(here, aim)
        if after.at.objective < math.inf:
            return after
        if not progress.inside or progress.iterations < settings.POLISHES:
            return here
        w = first_primal(self.lifting, self._system, self._instance.centre, settings.SMALL)
        return self._seated(w, settings.SMALL, progress.start, aim)

    def _escaped(self, here: Position) -> Position:
        progress, w = here.progress, here.p.w
        if (size := np.abs(w[: self.lifting.n]).max()) > progress.horizon:
            here, (ray, limit) = here.having(horizon=settings.ESCAPED * size), self._best_ray(here)
            falls = limit == -math.inf
            if not progress.footed or (falls and not progress.inside):
                here = self._begun(self._instance.space.guess, 1.0, progress.start, FOOTHOLD)
            if falls:
                return self._valued(here.having(ray=ray, falls=True))
        elif (slope := np.abs(here.at.gradient).max()) > progress.steepness and progress.inside:
            here = here.having(steepness=settings.ESCAPED * slope)
            return self._at_a_pole(here) if here.level or here.p.lag > here.p.gap else here
        return here

    def _at_a_pole(self, here: Position) -> Position:
        x = self._gauge.x(here.p.w)
        pole = self._gauge.escape.pole_near(x)
        if pole is None or not self._gauge.meets_limits(pole):
            return here
        for bound in (self.lifting.region.lb, self.lifting.region.ub):
            pole = np.where(np.abs(pole - bound) < settings.SMALL * np.abs(x - bound), bound, pole)
        return here.having(pole=pole, ending=position.UNBOUNDED)

    def _passed(self, here: Position, error: float) -> Position:
        """A few more iterations may follow, for the wanted error and multipliers that prove it."""
        progress = here.progress
        patience = progress.patience if progress.error < math.inf else settings.POLISHES
        return here.having(passes=True, error=min(error, np.finfo(float).max), patience=patience)

    def _exhausted(self, here: Position) -> Position:
        progress = here.progress
        strained = (
            here.p.gap + here.p.lag > settings.STRAINED * progress.first_gap
            or progress.patience <= 0
            or progress.stuck >= settings.STUCK
        )
        if strained and not progress.footed and progress.aim in (SUM, LEAD):
            if self.lifting.constrained and not progress.detours:
                return here.having(ending=position.STALLED)  # their excess will tell more
            return self._begun(self._instance.space.guess, settings.WIDE, progress.start, FOOTHOLD)
        exploded = here.p.gap > settings.EXPLODED * progress.first_gap and not progress.inside
        over = progress.iterations >= settings.ITERATIONS_A_START or progress.patience <= 0
        return self._given_up(here) if over or exploded else here

    def _given_up(self, here: Position) -> Position:
        if here.progress.passes:
            return here.having(ending=position.SETTLED)
        near = convergence.meets_rows(self.lifting, here.p.w, 1 / settings.SMALL)
        return here.having(ending=position.STALLED if near else position.EMPTY)

    def _ray_from_far_out(self, here: Position) -> tuple[Array, float]:
        """The best ray, and the limit along it, if the point has come far."""
        p = here.p
        reach = settings.DECAYED if self._gauge.decays else here.progress.reach
        far = np.abs(p.w[: self.lifting.n]).max() > reach
        if far or (p.s[self._program.cones.open] > settings.ESCAPED * p.reach).any():
            return self._best_ray(here)
        return position.nothing(), math.inf

    def _best_ray(self, here: Position) -> tuple[Array, float]:
        gauge, best = self._gauge, (position.nothing(), math.inf)
        x = gauge.x(here.p.w)
        if self.lifting.balls or self._instance.region.boxed:
            return best
        for ray in rays(self.lifting, self._system, here.p.w):
            limit = gauge.escape.limit_along(x, ray)
            if limit < best[1] and gauge.stays_within_limits(x, ray):
                best = ray, limit
        return best
