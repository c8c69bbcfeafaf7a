"""The course of one start, from its first iterate to its ending."""

import math
from dataclasses import replace

import numpy as np

from distsum._types import Array
from distsum.methods.gradient.escape import Escape
from distsum.methods.interior import convergence, position, settings
from distsum.methods.interior.groups import gathered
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
from distsum.methods.interior.start import first_point, with_duals
from distsum.methods.interior.step import Iteration
from distsum.methods.interior.system import System
from distsum.methods.interior.variety import Variety
from distsum.prepared.instance import Instance
from distsum.prepared.objective import Objective


class Course:
    """Collective throughout. It has no state of its own."""

    def __init__(self, instance: Instance, tol: float, seed: int) -> None:
        self._instance, self._tol = instance, max(tol, settings.FINEST)
        self.lifting = Lifting(instance, gathered(instance))
        self._program = self.lifting.program
        self._system = System(self._program, instance.team, instance.control)
        self._variety = Variety(instance, self._program, seed)
        self.objective = Objective(instance)
        self._escape = Escape(instance, self.objective)
        self._convex = instance.convex or instance.feasibility

    def begin(self, start: int) -> Position:
        """Off X a ratio may fall without limit, so a sum that is not convex first enters X."""
        variety = self._variety
        aim = variety.aim(start) if self._convex else ENTRY
        return self._begun(variety.guess(start), variety.freedom(start), start, aim)

    def restored(self, p: Point, progress: Progress) -> Position:
        emphasis = self._variety.emphasis(progress.start, progress.aim)
        return Position(p, self._program.at(p.w.copy(), emphasis), progress)

    def following(self, here: Position) -> Position:
        aim, wanted = here.progress.aim, self._wanted(here)
        iteration = Iteration(self._program, self._system, here.p, here.at, wanted)
        taken = iteration.taken(self._convex or aim in (ENTRY, FOOTHOLD))
        here = here.having(iterations=here.progress.iterations + 1)
        if taken is None:
            return self._given_up(here)
        here = self._with_records(self._valued(*taken, here.progress))
        checks = {SUM: (self._escaped, self._tested), LEAD: (self._led,)}
        for check in (*checks.get(aim, (self._entered,)), self._exhausted):
            if here.progress.ending == RUNNING and here.progress.aim == aim:
                here = check(here)
        return here

    def inside(self, x: Array) -> Position:
        """A point of X near x, if one can be found."""
        here = self._begun(x, settings.NEARBY, 0, FOOTHOLD)
        while here.progress.ending == RUNNING and not here.progress.inside:
            here = self.following(here)
        return here

    def _begun(self, x: Array, freedom: float, start: int, aim: int) -> Position:
        emphasis = self._variety.emphasis(start, aim)
        p, at = first_point(self.lifting, self._system, x, freedom, emphasis)
        if at.objective == math.inf:  # a denominator has a sign that no bound keeps
            x, freedom = self._instance.centre, settings.SMALL
            p, at = first_point(self.lifting, self._system, x, freedom, emphasis)
        here = self._first(p, at, start, aim)
        return self._entered(here) if aim == ENTRY else here

    def _first(self, p: Point, at: Values, start: int, aim: int) -> Position:
        unit = min(max(at.size, p.lag), 1.0) or 1.0
        horizon = settings.ESCAPED * settings.REACH * np.abs(p.w[: self.lifting.n]).max(initial=1.0)
        steepness = settings.STEEPER * np.abs(at.gradient).max()
        here = self._valued(p, at, Progress(start, aim, p.gap, unit, horizon, steepness))
        return here if at.objective < math.inf else here.having(ending=position.STALLED)

    def _wanted(self, here: Position) -> float:
        """The error that is small enough."""
        size = max(abs(here.at.objective), settings.UNIT * here.progress.unit)
        return settings.GAP * self._tol * size + 10 * settings.ROUNDING * here.at.size

    def _valued(self, p: Point, at: Values, progress: Progress) -> Position:
        value = self.objective.value(self.lifting.x(p.w))
        inside, ending = convergence.meets_rows(self.lifting, p.w), RUNNING
        if inside and self._instance.feasibility and not value.unmet:
            ending = position.FEASIBLE
        elif inside and progress.falls:
            ending = position.UNBOUNDED
        fun = math.inf if math.isnan(value.true) else value.true
        size = np.abs(p.w[: self.lifting.n]).max()
        footed = progress.footed or bool(inside and size <= progress.horizon)
        return Position(p, at, progress).having(
            fun=fun, inside=inside, footed=footed, ending=ending
        )

    def _with_records(self, here: Position) -> Position:
        """Patience lasts while the error, the rows' residual or the value keeps falling."""
        p, at, progress = here.p, here.at, here.progress
        missed = np.abs(at.residual).max(initial=0.0) * (not progress.inside)
        now = np.array([p.gap + p.lag, missed or math.inf, at.objective])
        needed = progress.records * settings.PROGRESS
        needed[2] = progress.records[2] - p.gap - self._wanted(here)
        if progress.error < math.inf or not (broken := now < needed).any():
            return here.having(patience=progress.patience - 1)
        records = np.where(broken, now, progress.records)
        return here.having(records=records, patience=settings.PATIENCE)

    def _entered(self, here: Position) -> Position:
        program, variety, p, start = self._program, self._variety, here.p, here.progress.start
        sizes = program.row_sizes(here.at, np.abs(p.w) + settings.SMALL)
        near = (np.abs(here.at.residual) <= settings.ENTERED * sizes).all()
        if convergence.shows_empty(self.lifting, p, here.at):
            return here.having(ending=position.EMPTY)
        if not (near if here.progress.aim == ENTRY else here.progress.inside):
            return here
        aim = variety.aim(start) if here.progress.aim == ENTRY else SUM
        at = program.at(p.w.copy(), variety.emphasis(start, aim))
        return self._first(with_duals(self.lifting, at, variety.freedom(start), p), at, start, aim)

    def _led(self, here: Position) -> Position:
        p, progress = here.p, here.progress
        size = max(here.at.size, settings.LED * progress.unit)
        far = np.abs(p.w[: self.lifting.n]).max() > progress.horizon
        if p.gap + p.lag > settings.LED * size and progress.patience > 0 and not far:
            return here
        return self._begun(self.lifting.x(p.w), settings.NEARBY, progress.start, SUM)

    def _escaped(self, here: Position) -> Position:
        progress, w = here.progress, here.p.w
        if self._instance.feasibility:
            return here
        if (size := np.abs(w[: self.lifting.n]).max()) > progress.horizon:
            here, (ray, limit) = here.having(horizon=settings.ESCAPED * size), self._best_ray(here)
            falls = limit == -math.inf
            if not progress.footed or (falls and not progress.inside):
                here = self._begun(self._instance.space.guess, 1.0, progress.start, FOOTHOLD)
            if falls:
                return self._valued(here.p, here.at, replace(here.progress, ray=ray, falls=True))
        elif (slope := np.abs(here.at.gradient).max()) > progress.steepness and progress.inside:
            here, x = here.having(steepness=settings.ESCAPED * slope), self.lifting.x(w)
            if here.p.lag > here.p.gap and (pole := self._escape.pole_near(x)) is not None:
                return here.having(pole=self._on_its_bounds(pole, x), ending=position.UNBOUNDED)
        return here

    def _on_its_bounds(self, pole: Array, x: Array) -> Array:
        for bound in (self.lifting.region.lb, self.lifting.region.ub):
            pole = np.where(np.abs(pole - bound) < settings.SMALL * np.abs(x - bound), bound, pole)
        return pole

    def _tested(self, here: Position) -> Position:
        """A point passes within the tolerance. A few more iterations then try for the wanted
        error, and for multipliers that prove it."""
        p, progress, feasibility = here.p, here.progress, self._instance.feasibility
        size, wanted = max(abs(progress.fun), progress.unit), self._wanted(here)
        enough = max(settings.ENOUGH * self._tol * size, wanted)
        error = missing = p.gap + p.lag
        if not feasibility:  # the lifted value is above that of x by up to the gap
            missing += max(abs(here.at.objective - progress.fun) - p.gap, 0.0)
            error = progress.fun - self._instance.bound
        if not (progress.inside and progress.footed and min(missing, error) <= enough < math.inf):
            return here.having(passes=False)
        ray, limit = self._best_ray(here) if self._is_far_out(here) else (None, math.inf)
        if progress.fun - limit > enough:  # the slope of 1/log x vanishes long before its value
            return here.having(passes=False)
        if missing <= enough:
            found = convergence.exact_duals(self.lifting, p, here.at)
            size = max(here.at.size, progress.unit)
            unproved = convergence.unproved(self.lifting, p, found, self._convex, size)
            error = unproved if feasibility else min(error, max(unproved, missing))
        patience = progress.patience if progress.error < math.inf else settings.POLISHES
        here = here.having(passes=True, error=min(error, np.finfo(float).max), patience=patience)
        here = here.having(ray=ray if limit < progress.fun else position.nothing())
        return here.having(ending=position.SETTLED) if error <= wanted and not feasibility else here

    def _exhausted(self, here: Position) -> Position:
        progress = here.progress
        strained = (
            here.p.gap + here.p.lag > settings.STRAINED * progress.first_gap
            or progress.patience <= 0
        )
        if strained and not progress.footed and progress.aim in (SUM, LEAD):
            return self._begun(self._instance.space.guess, settings.WIDE, progress.start, FOOTHOLD)
        exploded = here.p.gap > settings.EXPLODED * progress.first_gap and not progress.inside
        over = progress.iterations >= settings.ITERATIONS_A_START or progress.patience <= 0
        return self._given_up(here) if over or exploded else here

    def _given_up(self, here: Position) -> Position:
        if here.progress.passes:
            return here.having(ending=position.SETTLED)
        near = convergence.meets_rows(self.lifting, here.p.w, 1 / settings.SMALL)
        return here.having(ending=position.STALLED if near else position.EMPTY)

    def _is_far_out(self, here: Position) -> bool:
        p = here.p
        if np.abs(p.w[: self.lifting.n]).max() > here.progress.horizon / settings.ESCAPED:
            return True
        return bool((p.s[self._program.cones.open] > settings.ESCAPED * p.reach).any())

    def _best_ray(self, here: Position) -> tuple[Array, float]:
        x, best = self.lifting.x(here.p.w), (position.nothing(), math.inf)
        for ray in rays(self.lifting, self._system, here.p.w) if not self.lifting.balls else ():
            if (limit := self._escape.limit_along(x, ray)) < best[1]:
                best = ray, limit
        return best
