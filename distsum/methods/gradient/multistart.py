"""The `gradient` method: one descent after another, and the best of their ends."""

import logging
import math
from collections.abc import Callable

import numpy as np

from distsum._control import Stopped, now
from distsum._errors import InputError
from distsum._result import STAGES, row_type
from distsum._types import Array
from distsum.methods.base import Outcome, Plan, State, nested, unnested, within
from distsum.methods.evidence import Evidence
from distsum.methods.gradient import state as endings
from distsum.methods.gradient.descent import Descent
from distsum.methods.gradient.ends import Ends
from distsum.methods.gradient.infeasibility import find_conflict
from distsum.methods.gradient.multipliers import fitted_multipliers
from distsum.methods.gradient.state import Point
from distsum.prepared.instance import Instance

log = logging.getLogger("distsum")
ITERATIONS_A_START = 5000
_TIE = 1e-3  # of the tolerance: two ends that differ by less are equally good
_MOST_ROWS = 1000  # iterations in one `advance`
_FINAL = (endings.UNBOUNDED, endings.FEASIBLE)
_UNMET = (
    "The excess stopped falling, so the inequalities seem to have no common solution; that is not "
    "proved. Loosen the levels, or bound the variables to allow a proof."
)
_UNCONFIRMED = (
    "The value stopped improving, but the first-order conditions could not be confirmed. Try more "
    "--starts or a larger --tol; check a Custom gradient with check_subgradients."
)


class MultiStart:
    """Once `failing` holds for a point, it ends as at its limit, for another method to go on."""

    def __init__(
        self,
        instance: Instance,
        plan: Plan,
        starts: int,
        failing: Callable[[Point], bool] | None = None,
    ) -> None:
        if not instance.differentiable:
            raise InputError(
                "gradient needs true gradients: give Custom its gradient=, or use --method ring"
            )
        self._instance, self._plan, self._tol = instance, plan, plan.options.tol
        self._descent = Descent(instance, self._tol)
        self._failing = failing
        self._weighed = not instance.feasibility
        limit = plan.options.max_iter
        self.limit = ITERATIONS_A_START * starts if limit is None else limit
        self._first = instance.centre
        self._values = np.full(starts, math.nan)
        self._start, self._iteration = 0, -1  # of the current point
        self._point: Point | None = None
        self._best_x, self._best = self._first, math.inf  # of all points seen
        # The best end of a descent that proves something.
        self._end_x, self._end, self._ending = self._first, math.inf, endings.RUNNING
        # Starts that were asked for are all run, to their own ends.
        self._ends = Ends(instance) if plan.options.starts is None else None
        self._ray = self._pole = self._end_gradient = np.empty(0)

    def follow(self, earlier: Outcome, x: Array) -> None:
        """Go on from an earlier stage, making x the first start."""
        assert earlier.x is not None
        self._first, self._iteration = x, earlier.iterations
        self._best_x, self._best = earlier.x, earlier.fun

    def lead_with(self, x: Array) -> None:
        self._first = x

    @property
    def done(self) -> bool:
        p = self._point
        if p is not None and p.ending == endings.RUNNING and self._failing and self._failing(p):
            return True
        return self._finished() or self._iteration >= self.limit

    def advance(self, until: float) -> Array:
        instance, objective, rows = self._instance, self._descent.objective, []
        objective.pause_at, objective.paused = until, False
        try:
            if not self._weighed:
                objective.weigh(instance.centre)
                self._weighed = True
            for _ in range(_MOST_ROWS):
                self._next()
                if self._plan.records(self._iteration):
                    rows.append(self._row())
                if self.done or objective.paused or (rows and self._plan.watched):
                    break
        except Stopped:
            if not rows:
                raise
        return np.array(rows, row_type(instance.n * self._plan.keeps_x))

    def outcome(self) -> Outcome:
        instance, p, unit = self._instance, self._point, self._unit
        x, fun, ending = self._best_x, self._best, endings.STALLED
        if self._ending in _FINAL or within(self._end, self._best, self._tol, unit):
            x, fun, ending = self._end_x, self._end, self._ending
        evidence, left = Evidence(bound=instance.bound), int(np.isnan(self._values).sum())
        at_limit = not self._finished()
        remark = f"{left} starts are not yet begun." if left and at_limit else ""
        if not at_limit:
            evidence = self._evidence(ending)
            remark = _UNMET if instance.feasibility else _UNCONFIRMED
        made = self._start + 1 if self._ends and self._ends.enough and not at_limit else None
        row = None
        if p is not None:
            row = np.array([self._row()], row_type(instance.n * self._plan.keeps_x))
        return Outcome(
            x=x,
            fun=fun if p is not None or fun < math.inf else math.nan,
            x_last=x if p is None else p.x,
            iterations=max(self._iteration, 0),
            evidence=evidence,
            at_limit=at_limit,
            remark=remark,
            unit=unit,
            start_values=self._values[:made].copy(),
            last_row=row,
        )

    def _evidence(self, ending: int) -> Evidence:
        instance, p = self._instance, self._point
        if instance.feasibility and ending != endings.FEASIBLE and p is not None:
            return Evidence(conflict=find_conflict(instance, p))
        if ending == endings.STALLED:
            return Evidence(bound=instance.bound)
        ray, pole = (path if path.size else None for path in (self._ray, self._pole))
        multipliers, g = None, self._end_gradient
        if ending == endings.STATIONARY and g.size:
            multipliers = fitted_multipliers(instance.region, instance.scale, self._end_x, g)
        settled = ending != endings.UNBOUNDED
        return Evidence(settled, instance.bound, multipliers, ray=ray, pole=pole)

    _SAVED = (
        "first",
        "values",
        "start",
        "iteration",
        "best_x",
        "best",
        "end_x",
        "end",
        "end_gradient",
        "ending",
        "ray",
        "pole",
    )

    def state(self) -> State:
        state = {name: np.asarray(getattr(self, f"_{name}")) for name in self._SAVED}
        state["unit"] = np.array(self._descent.gauge.unit)
        state |= nested("ends", self._ends.state()) if self._ends else {}
        return state | (nested("point", self._point.state()) if self._point else {})

    def restore(self, state: State) -> None:
        for name in state.keys() & self._SAVED:
            setattr(self, f"_{name}", state[name] if state[name].ndim else state[name].item())
        self._descent.gauge.unit = float(state["unit"])
        if self._ends is not None:
            self._ends.restore(unnested("ends", state))
        if point := unnested("point", state):
            self._point = Point.from_state(point)

    @property
    def _unit(self) -> float:
        unit = self._descent.gauge.unit
        return 1.0 if math.isnan(unit) else unit

    def _finished(self) -> bool:
        p, instance = self._point, self._instance
        if p is None or p.ending == endings.RUNNING:
            return False
        if p.ending in _FINAL:
            return True
        proved = (
            within(self._end, instance.bound, self._tol, self._unit) and not instance.feasibility
        )
        if proved and self._ends is not None:
            return True
        last = self._start == len(self._values) - 1 or (self._ends and self._ends.enough)
        return bool(last) and (self._tol > 0 or p.ending == endings.OUTSIDE)

    def _next(self) -> None:
        """One iteration. Nothing changes until its last collective call has returned."""
        instance, descent, p, start = self._instance, self._descent, self._point, self._start
        more = start < len(self._values) - 1
        if p is None:
            log.info("gradient: %d start%s", len(self._values), "s" * more)
            p = descent.begin(self._first)
        elif more and (p.ending != endings.RUNNING or p.iteration >= ITERATIONS_A_START // 2):
            start += 1
            p = descent.begin(instance.promising_start(start, self._plan.options.seed))
        else:
            p = descent.iterate(p)
        self._point, self._start, self._iteration = p, start, self._iteration + 1
        value = p.at.true
        self._values[start] = np.fmin(self._values[start], value)
        if value < self._best:
            self._best_x, self._best = p.x, value
        slack = self._tol * max(abs(value), self._unit)
        running = p.ending == endings.RUNNING and self._tol > 0
        if running and self._ends and (reached := self._ends.joined(p)) is not None:
            p.ending, self._values[start] = endings.JOINED, min(reached, self._values[start])
        if p.ending == endings.RUNNING:
            return
        if self._ends is not None:
            self._ends.add(p, slack)
        # Of two ends that are equally good, one that is attained says more.
        unattained = (p.ending == endings.NOT_ATTAINED) - (self._ending == endings.NOT_ATTAINED)
        margin = _TIE * slack * unattained
        proves = p.ending in (endings.STATIONARY, endings.NOT_ATTAINED)
        if p.ending in _FINAL or (proves and value + margin < self._end):
            self._end_x, self._end, self._ending = p.x, value, p.ending
            self._ray, self._pole, self._end_gradient = p.ray, p.pole, p.at.gradient

    def _row(self) -> tuple:
        p, instance = self._point, self._instance
        assert p is not None
        seconds, stage = now() - instance.control.epoch, STAGES.index("gradient")
        row = self._iteration, p.at.true, self._best, instance.bound, p.step, seconds
        return (*row, stage, self._start, *([p.x] if self._plan.keeps_x else []))
