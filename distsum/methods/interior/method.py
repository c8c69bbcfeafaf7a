"""The `interior` method: one start after another, and the best of their ends."""

import math

import numpy as np

from distsum.certificates.certificate import Certificate
from distsum.interface.options import Options
from distsum.methods.base import Outcome, Plan, restore_fields, saved_fields, within
from distsum.methods.interior import position, settings
from distsum.methods.interior.gauge import Gauge
from distsum.methods.interior.level import Level
from distsum.methods.interior.point import Point
from distsum.methods.interior.position import Position, Progress
from distsum.methods.interior.route import Route
from distsum.methods.starts import AGREEING, UNMET, FromStarts, not_begun
from distsum.methods.state import State, nested, unless_empty, unnested
from distsum.prepare.presolved import PresolvedProblem

_FINAL = position.UNBOUNDED, position.FEASIBLE  # endings that leave other starts nothing to find
_SAVED = "values", "iteration", "best_x", "best"
_UNCONFIRMED = (
    "The interior-point steps stopped making progress before the first-order conditions held. Try "
    "--method gradient, more --starts or a larger --tol."
)
_NO_LEVEL = (
    "The interior-point steps stopped making progress before a level near the value was proved out "
    "of reach. Bound the variables, or use a larger --tol."
)


class InteriorPoint(FromStarts):
    def __init__(self, presolved: PresolvedProblem, plan: Plan, starts: int) -> None:
        self._gauge, options = Gauge(presolved), plan.options
        first = presolved.space.guess
        super().__init__("interior", presolved, plan, self._gauge.objective, starts, first)
        self._route = Route(presolved, self._gauge, options.tol, options.seed)
        most = 2 * settings.ITERATIONS_A_START * starts
        self.limit = most if options.max_iter is None else options.max_iter
        self._here: Position | None = None
        self._end: Position | None = None  # the best point that proves something

    @property
    def done(self) -> bool:
        return self._finished() or self._iteration >= self.limit

    def outcome(self) -> Outcome:
        presolved, here, end, gauge = self._instance, self._here, self._end, self._gauge
        if here is None:
            return Outcome(x=self._best_x, at_limit=True, start_values=self._values.copy())
        x_last, finished = gauge.x(here.p.w), self._finished()
        x, fun = self._best_x, self._best
        if fun == math.inf:
            # A run that ends at its limit exits with 0, which needs a point of X.
            last = self._route.inside(here) if self.done and not finished else here
            x, fun = gauge.x(last.p.w), last.progress.fun
        certificate, unit = Certificate(bound=presolved.bound), (end or here).progress.unit
        if end is not None and finished:
            progress = end.progress
            if progress.ending in _FINAL:
                ray, pole = unless_empty(progress.ray), unless_empty(progress.pole)
                x, fun = gauge.x(end.p.w), progress.fun
                certificate = Certificate(progress.ending == position.FEASIBLE, ray=ray, pole=pole)
            elif progress.goal != position.TOTAL:
                certificate = self._route.certificate(end)
            elif within(progress.fun, self._best, self._plan.options.tol, unit):
                x, fun, certificate = gauge.x(end.p.w), progress.fun, self._route.certificate(end)
        remark = UNMET if here.progress.goal == position.EXCESS else _UNCONFIRMED
        remark = _NO_LEVEL if here.progress.goal == position.WORST else remark
        if not finished:
            remark = not_begun(len(self._values) - 1 - here.progress.start)
        return Outcome(
            x=x,
            fun=fun,
            x_last=x_last,
            iterations=self._iteration,
            certificate=certificate,
            at_limit=not finished,
            remark=remark,
            unit=unit,
            start_values=self._values.copy(),
            last_row=self._recorder.table(self._row()),
        )

    def state(self) -> State:
        state = saved_fields(self, _SAVED)
        for name, saved in (("here", self._here), ("end", self._end)):
            if saved is not None:
                state |= nested(f"{name}/point", saved.p.state())
                state |= nested(f"{name}/progress", saved.progress.state())
                state |= nested(f"{name}/level", saved.level.state() if saved.level else {})
        return state

    def restore(self, state: State) -> None:
        restore_fields(self, _SAVED, state)
        for name in ("end", "here"):
            if point := unnested(f"{name}/point", state):
                progress = Progress.from_state(unnested(f"{name}/progress", state))
                saved = unnested(f"{name}/level", state)
                level = Level.from_state(saved) if saved else None
                restored = self._route.restored(Point.from_state(point), progress, level)
                setattr(self, f"_{name}", restored)

    def _finished(self) -> bool:
        if self._here is None or not self._route.has_ended(progress := self._here.progress):
            return False
        if progress.ending in _FINAL or progress.start == len(self._values) - 1:
            return True
        if self._end is None or self._instance.feasibility:
            return False
        end, tol = self._end.progress, self._plan.options.tol
        if end.goal == position.EXCESS:
            return True
        if self._plan.options.starts:  # those that were asked for are all run
            return False
        proved = end.goal == position.WORST or within(end.fun, self._instance.bound, tol, end.unit)
        values = self._values[: progress.start + 1]
        agreed = len(values) == AGREEING and within(values.max(), end.fun, tol, end.unit)
        return proved or agreed

    def _next(self) -> None:
        here, route = self._here, self._route
        if here is None:
            self._announce()
            here = route.begin(0)
        elif route.has_ended(here.progress):
            here = route.begin(here.progress.start + 1)
        else:
            here = route.following(here, seen=self._best < math.inf)
        progress = here.progress
        self._here, self._iteration = here, self._iteration + 1
        if progress.inside and progress.footed:
            self._values[progress.start] = np.fmin(self._values[progress.start], progress.fun)
            if progress.fun < self._best:
                self._best_x, self._best = self._gauge.x(here.p.w), progress.fun
        final = progress.ending in _FINAL and route.has_ended(progress)
        if final or (progress.passes and self._says_more(progress)):
            self._end = here

    def _says_more(self, new: Progress) -> bool:
        if self._end is None or self._end.progress.goal != new.goal:
            return True
        old = self._end.progress
        tie = settings.GAP * self._plan.options.tol * max(abs(old.fun), old.unit)
        if old.start == new.start:
            return new.error <= old.error or new.fun < old.fun - tie
        # Of two ends that are equally good, one that is attained says more.
        return new.fun + tie * (bool(len(new.ray)) - bool(len(old.ray))) < old.fun

    def _row(self) -> tuple:
        assert self._here is not None
        p, progress = self._here.p, self._here.progress
        return self._row_at(self._gauge.x(p.w), progress.fun, p.step, progress.start)


def solve_once(presolved: PresolvedProblem, tol: float) -> Outcome:
    """One start, run to its end, for a problem that is a step of some other work."""
    method = InteriorPoint(presolved, Plan(Options("interior", tol=tol), False), 1)
    while not method.done:
        method.advance(math.inf)
    return method.outcome()
