"""The last stage of `auto` for inequalities: `interior`, on those that fail or nearly do.

A conflict among some inequalities is one among all. A point that meets some is tried on all, and
those that it misses most join the working set for the next round. Few are needed, since a thin or
empty set of n variables is decided by n + 1 of them.
"""

import logging
import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from distsum.certificates.certificate import Certificate
from distsum.certificates.infeasibility.proof import MOST_ENTRIES, sharpened
from distsum.certificates.infeasibility.subset import in_block, subset, width
from distsum.core.types import Array
from distsum.methods import structure
from distsum.methods.base import Method, Outcome, Plan, restore_fields, saved_fields
from distsum.methods.gradient.directions import MOST_NEWTON_VARIABLES
from distsum.methods.recorder import Recorder
from distsum.methods.state import State, nested, unnested
from distsum.prepare.evaluator import level_residuals
from distsum.prepare.objective import Objective
from distsum.prepare.presolved import PresolvedProblem
from distsum.process.control import Stopped, now
from distsum.sets.multipliers import EmptySet

log = logging.getLogger("distsum")
_ITERATIONS = 3000  # beyond the earlier stages' limit, unless the user has set one
_GROWTH = 1.5  # a round adds this many times the inequalities that fail, and
_SPARE = 100  # this many more
_EACH_VARIABLE = 3  # but no more than this many for each variable, besides the spare ones
_MOST_DENSE_VARIABLES = 4000  # whose factorisation takes a second or so
_FEW_ENTRIES = 300_000  # which are likely to leave a sparse factor in any number of variables
# Gradient steps before the first round, by the most variables that each count is for. Between the
# first two sizes, later steps are Newton's, and cost as much as an interior one without its pace.
_GRADIENT_STEPS = {200: 100, MOST_NEWTON_VARIABLES: 40, _MOST_DENSE_VARIABLES: 400}
_SAVED = "rows", "start", "last", "best_x", "best", "iteration", "unit", "fun", "step"
_UNDECIDED = (
    "The inequalities seem to have no common solution, or next to none; that is not proved. "
    "Loosen the levels, or bound the variables to allow a proof."
)


def suits_working_set(presolved: PresolvedProblem) -> bool:
    """Collective."""
    entries = min(presolved.m, _most_added(presolved)) * width(presolved) + presolved.region.entries
    affordable = MOST_ENTRIES if presolved.n <= _MOST_DENSE_VARIABLES else _FEW_ENTRIES
    return entries <= affordable and structure.interior_takes(presolved)


def gradient_steps(n: int) -> float:
    return next((steps for most, steps in _GRADIENT_STEPS.items() if n <= most), math.inf)


class WorkingSet:
    """Runs the `earlier` method first, and goes on if that decides nothing."""

    def __init__(self, presolved: PresolvedProblem, plan: Plan, earlier: Method) -> None:
        self._instance, self._plan, self._earlier = presolved, plan, earlier
        self.limit = earlier.limit + _ITERATIONS * (plan.options.max_iter is None)
        self._recorder = Recorder(presolved, plan, "interior")
        self._handed: Outcome | None = None  # how the earlier method ended
        self._rows = np.empty(0, int)  # the numbers of the inequalities in the working set
        self._start = self._last = self._best_x = np.empty(0)  # the first is the round's
        self._best, self._iteration, self._unit = math.inf, 0, 1.0
        self._fun = self._step = math.nan  # at the last point
        self._round: Method | None = None
        self._evidence: Certificate | None = None  # once there is nothing left to try

    @cached_property
    def _objective(self) -> Objective:
        return Objective(self._instance, stoppable=False)

    @property
    def done(self) -> bool:
        if self._round is not None:
            return self._evidence is not None or self._iteration >= self.limit
        if not self._earlier.done:
            return False
        handed = self._handed = self._handed or self._earlier.outcome()
        decided = handed.certificate.converged or handed.certificate.farkas is not None
        return decided or handed.iterations >= self.limit

    def advance(self, until: float) -> Array:
        if self._round is None and not self._earlier.done:
            return self._earlier.advance(until)
        rows: list[tuple] = []
        late = False
        try:
            while not late and not self.done:
                rows += self._next()
                watched = self._plan.watched and bool(rows)
                (late,) = self._instance.team.any(watched or now() > until)
        except Stopped:
            if not rows:
                raise
        return self._recorder.table(*rows)

    def outcome(self) -> Outcome:
        if self._round is None:
            return self._handed or self._earlier.outcome()
        return Outcome(
            x=self._best_x,
            fun=self._best,
            x_last=self._last,
            iterations=self._iteration,
            certificate=self._evidence or Certificate(),
            at_limit=self._evidence is None,
            remark="" if self._evidence is None else _UNDECIDED,
            unit=self._unit,
            start_values=np.array([self._best]),
            last_row=None if math.isnan(self._fun) else self._recorder.table(self._row()),
        )

    def state(self) -> State:
        if self._round is None:
            return self._earlier.state()
        own = nested("working", saved_fields(self, _SAVED))
        return self._earlier.state() | own | nested("round", self._round.state())

    def restore(self, state: State) -> None:
        self._earlier.restore(state)
        if own := unnested("working", state):
            restore_fields(self, _SAVED, own)
            self._round = self._new_round(self._rows, self._start)
            self._round.restore(unnested("round", state))

    def _next(self) -> list[tuple]:
        """Take a step, in a new round if need be. Returns the rows to record."""
        if self._round is None:
            handed = self._handed
            assert handed is not None and handed.x is not None and handed.x_last is not None
            self._grow(handed.x_last)
            self._best_x, self._best, self._last = handed.x, handed.fun, handed.x_last
            self._iteration, self._unit = handed.iterations, handed.unit
        elif self._round.done:
            self._conclude(self._round.outcome())
            return []
        assert self._round is not None
        try:
            (row,) = self._round.advance(-math.inf)
        except EmptySet:  # rounding: X has the points of the earlier stages
            self._evidence = Certificate()
            return []
        self._last, self._step, self._iteration = row["x"], row["step"], self._iteration + 1
        self._fun = self._objective.value(self._last).true
        if row["fun"] == row["best"] and self._fun < self._best:  # the first shows that x is in X
            self._best_x, self._best = self._last, self._fun
        return [self._row()] if self._plan.records(self._iteration) else []

    def _row(self) -> tuple:
        values = self._fun, self._best, self._instance.bound
        return self._recorder.row(self._iteration, *values, self._step, 0, self._last)

    def _conclude(self, ended: Outcome) -> None:
        presolved, conflict = self._instance, ended.certificate.farkas
        assert ended.x is not None
        if conflict is not None:
            weights = np.concatenate(presolved.team.allgather(conflict.weights))
            rough = replace(conflict, weights=in_block(presolved, self._rows, weights), kinks={})
            self._evidence = Certificate(farkas=sharpened(presolved, rough) or rough)
        elif not ended.certificate.converged:
            self._evidence = Certificate()
        elif not (at := self._objective.value(ended.x)).unmet:
            self._best_x, self._best, self._evidence = ended.x, at.true, Certificate(converged=True)
        elif len(self._rows) < presolved.m and len(self._rows) * width(presolved) <= MOST_ENTRIES:
            self._grow(ended.x)
        else:
            self._evidence = Certificate()

    def _grow(self, x: Array) -> None:
        """Begin a round from x, with the inequalities added that x is farthest from meeting."""
        presolved, team, objective = self._instance, self._instance.team, Objective(self._instance)
        objective.weigh(x)
        distances = np.nan_to_num(
            level_residuals(presolved.block, x) * objective.weights, nan=np.inf
        )
        new = np.flatnonzero(in_block(presolved, self._rows, np.ones(len(self._rows))) == 0)
        failing = sum(team.allgather(int((distances[new] > 0).sum())))
        count = min(int(_GROWTH * failing) + _SPARE, _most_added(presolved))
        new = new[np.argsort(-distances[new], kind="stable")[:count]]
        pairs = team.allgather((presolved.layout.first + new, distances[new]))
        numbers, distances = (np.concatenate(some) for some in zip(*pairs, strict=True))
        rows = np.union1d(self._rows, numbers[np.lexsort((numbers, -distances))[:count]])
        log.info("auto: going on with %d of the %d inequalities", len(rows), presolved.m)
        self._round, self._rows, self._start = self._new_round(rows, x), rows, x

    def _new_round(self, rows: Array, x: Array) -> Method:
        from distsum.methods.interior import InteriorPoint

        presolved, options = self._instance, self._plan.options
        plan = Plan(replace(options, max_iter=None, starts=None, record_every=1), watched=True)
        with presolved.control.in_one_piece("setting up"):
            return InteriorPoint(subset(presolved, rows, x, presolved.team), plan, 1)


def _most_added(presolved: PresolvedProblem) -> int:
    return _EACH_VARIABLE * presolved.n + _SPARE
