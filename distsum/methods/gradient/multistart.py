"""The `gradient` method: one descent after another, and the best of their ends."""

import math
from collections.abc import Callable

import numpy as np

from distsum.certificates.certificate import Certificate
from distsum.certificates.multipliers import fitted_multipliers, smoothed_kinks
from distsum.core.errors import InputError
from distsum.core.types import Array
from distsum.methods.base import Outcome, Plan, restore_fields, saved_fields, within
from distsum.methods.gradient import endings, settings
from distsum.methods.gradient.descent import Descent
from distsum.methods.gradient.ends import Ends
from distsum.methods.gradient.infeasibility import find_conflict
from distsum.methods.gradient.state import Point
from distsum.methods.starts import UNMET, FromStarts, not_begun
from distsum.methods.state import State, nested, unless_empty, unnested
from distsum.prepare.presolved import PresolvedProblem
from distsum.sets.multipliers import NormSubgradients

_SAVED = (
    *("first", "values", "start", "iteration", "best_x", "best"),
    *("end_x", "end", "end_gradient", "ending", "ray", "pole"),
)
_UNCONFIRMED = (
    "The value stopped improving, but the first-order conditions could not be confirmed. Try more "
    "--starts or a larger --tol; check a Custom gradient with check_subgradients."
)


class MultiStart(FromStarts):
    """Once `failing` holds for a point, it ends as at its limit, for another method to go on."""

    def __init__(
        self,
        presolved: PresolvedProblem,
        plan: Plan,
        starts: int,
        failing: Callable[[Point], bool] | None = None,
        *,
        proving: bool = False,
    ) -> None:
        if not presolved.differentiable:
            raise InputError(
                "gradient needs true gradients: give Custom its gradient=, or use --method ring"
            )
        self._tol, self._failing, limit = plan.options.tol, failing, plan.options.max_iter
        self._descent, self._first = (
            Descent(presolved, self._tol, proving=proving),
            presolved.centre,
        )
        super().__init__("gradient", presolved, plan, self._descent.objective, starts, self._first)
        self.limit = settings.ITERATIONS_A_START * starts if limit is None else limit
        self._weighed = not presolved.feasibility
        self._point: Point | None = None
        self._start = 0  # the number of that point's
        # The best end of a descent that proves something.
        self._end_x, self._end, self._ending = self._first, math.inf, endings.RUNNING
        self._ray = self._pole = self._end_gradient = np.empty(0)
        # Starts that were asked for are all run, to their own ends.
        self._ends = Ends(presolved) if plan.options.starts is None else None

    def follow(self, earlier: Outcome, x: Array) -> None:
        """Go on from an earlier stage, making x the first start."""
        assert earlier.x is not None
        self._first, self._iteration = x, earlier.iterations
        self._best_x, self._best = earlier.x, earlier.fun

    def lead_with(self, x: Array) -> None:
        """Make x the first start."""
        self._first = x

    @property
    def done(self) -> bool:
        p = self._point
        if p is not None and p.ending == endings.RUNNING and self._failing and self._failing(p):
            return True
        return self._finished() or self._iteration >= self.limit

    def outcome(self) -> Outcome:
        presolved, p, unit = self._instance, self._point, self._unit
        x, fun, ending = self._best_x, self._best, endings.STALLED
        if self._ending in endings.FINAL or within(self._end, self._best, self._tol, unit):
            x, fun, ending = self._end_x, self._end, self._ending
        if at_limit := not self._finished():
            certificate = Certificate(bound=presolved.bound)
            remark = not_begun(int(np.isnan(self._values).sum()))
        else:
            certificate = self._evidence(ending)
            remark = UNMET if presolved.feasibility else _UNCONFIRMED
        made = self._start + 1 if self._ends and self._ends.enough and not at_limit else None
        return Outcome(
            x=x,
            fun=fun if p is not None or fun < math.inf else math.nan,
            x_last=x if p is None else p.x,
            iterations=max(self._iteration, 0),
            certificate=certificate,
            at_limit=at_limit,
            remark=remark,
            unit=unit,
            start_values=self._values[:made].copy(),
            last_row=None if p is None else self._recorder.table(self._row()),
        )

    def _evidence(self, ending: int) -> Certificate:
        presolved, p = self._instance, self._point
        if presolved.feasibility and ending != endings.FEASIBLE and p is not None:
            return Certificate(farkas=find_conflict(presolved, p))
        if ending == endings.STALLED:
            return Certificate(bound=presolved.bound)
        ray, pole = unless_empty(self._ray), unless_empty(self._pole)
        multipliers, g = None, self._end_gradient
        if ending == endings.STATIONARY and g.size:
            multipliers = fitted_multipliers(presolved.region, presolved.scale, self._end_x, g)
        settled, kinks = ending != endings.UNBOUNDED, NormSubgradients()
        if (
            multipliers is not None
            and self._descent.proving
            and p
            and np.array_equal(p.x, self._end_x)
        ):
            kinks = smoothed_kinks(presolved.block.parts, p.x, p.smoothing)
        return Certificate(settled, presolved.bound, multipliers, kinks, ray, pole=pole)

    def state(self) -> State:
        state = saved_fields(self, _SAVED) | {"unit": np.array(self._descent.gauge.unit)}
        state |= nested("ends", self._ends.state()) if self._ends else {}
        return state | (nested("point", self._point.state()) if self._point else {})

    def restore(self, state: State) -> None:
        restore_fields(self, _SAVED, state)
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
        p, presolved = self._point, self._instance
        if p is None or p.ending == endings.RUNNING:
            return False
        if p.ending in endings.FINAL:
            return True
        proved = (
            within(self._end, presolved.bound, self._tol, self._unit) and not presolved.feasibility
        )
        if proved and self._ends is not None:
            return True
        last = self._start == len(self._values) - 1 or (self._ends and self._ends.enough)
        return bool(last) and (self._tol > 0 or p.ending == endings.OUTSIDE)

    def _next(self) -> None:
        presolved, descent, p, start = self._instance, self._descent, self._point, self._start
        if not self._weighed:
            self._objective.weigh(presolved.centre)
            self._weighed = True
        more = start < len(self._values) - 1
        if p is None:
            self._announce()
            p = descent.begin(self._first)
        elif more and (p.ending != endings.RUNNING or p.iteration >= settings.LONGEST_DESCENT):
            start += 1
            p = descent.begin(presolved.promising_start(start, self._plan.options.seed))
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
        if p.ending != endings.RUNNING:
            self._take_end(p, slack)

    def _take_end(self, p: Point, slack: float) -> None:
        value = p.at.true
        if self._ends is not None:
            self._ends.add(p, slack)
        # Of two ends that are equally good, one that is attained says more.
        unattained = (p.ending == endings.NOT_ATTAINED) - (self._ending == endings.NOT_ATTAINED)
        margin = settings.TIE * slack * unattained
        proves = p.ending in (endings.STATIONARY, endings.NOT_ATTAINED)
        if p.ending in endings.FINAL or (proves and value + margin < self._end):
            self._end_x, self._end, self._ending = p.x, value, p.ending
            self._ray, self._pole, self._end_gradient = p.ray, p.pole, p.at.gradient

    def _row(self) -> tuple:
        p = self._point
        assert p is not None
        return self._row_at(p.x, p.at.true, p.step, self._start)
