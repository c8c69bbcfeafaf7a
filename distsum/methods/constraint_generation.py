"""Constraint generation for a system of inequalities: `interior` on a growing working set.

A Farkas certificate for some of the inequalities is one for all. A point that meets the working
set is tried on all, and the inequalities that it violates most join the set for the next round.
Few are needed, since by Helly's theorem n + 1 of them decide a convex system in n variables.
"""

import logging
import math
from dataclasses import replace

import numpy as np

from distsum.certificates.certificate import Certificate
from distsum.certificates.infeasibility import (
    MOST_REPLICATED_ENTRIES,
    entries_per_inequality,
    refined_certificate,
    scatter_to_block,
)
from distsum.core.types import Array
from distsum.methods.base import Method, Outcome, Plan, WarmStart
from distsum.methods.interior import InteriorSolver
from distsum.methods.multistart import MultiStart
from distsum.methods.recorder import Recorder
from distsum.methods.state import Fields, State, nested, unnested
from distsum.methods.structure import working_set_growth
from distsum.prepare.derived import component_subset as subset
from distsum.prepare.evaluator import level_residuals
from distsum.prepare.objective import Objective
from distsum.prepare.presolved import PresolvedProblem
from distsum.process.control import Stopped, now
from distsum.sets.multipliers import EmptySet

log = logging.getLogger("distsum")
_ITERATIONS = 3000  # the default limit
# A round adds this many times the violated inequalities, and this many more, so that it also takes
# those that are about to be violated.
_GROWTH, _SPARE = 1.5, 100
_UNDECIDED = (
    "The inequalities seem to have no common solution, or next to none; that is not proved. "
    "Loosen the levels, or bound the variables to allow a proof."
)


class ConstraintGeneration:
    """A `Method`, whose iterations are those of `interior` on the working set."""

    state_version = 1 + InteriorSolver.state_version  # since its state holds that solver's
    _FIELDS = Fields(
        working_set="_working_set",
        round_start="_round_start",
        x="_x",
        fun="_fun",
        step="_step",
        incumbent="_incumbent",
        incumbent_value="_incumbent_value",
        iteration="_iteration",
        unit="_unit",
    )

    def __init__(self, presolved: PresolvedProblem, plan: Plan) -> None:
        self._presolved, self._plan = presolved, plan
        self.limit = _ITERATIONS if plan.options.max_iter is None else plan.options.max_iter
        self._recorder = Recorder(presolved, plan, "interior")
        self._objective = Objective(presolved, stoppable=False)
        warm = plan.warm_start or WarmStart(presolved.centre)
        self._incumbent, self._incumbent_value, self._unit = warm.x, warm.fun, warm.unit
        self._x = self._round_start = warm.x if warm.x_last is None else warm.x_last
        self._fun, self._step, self._iteration = math.nan, math.nan, -1  # these belong to `_x`
        self._working_set = np.empty(0, int)  # the numbers of its inequalities
        self._round: Method | None = None
        self._certificate: Certificate | None = None  # set once there is nothing left to try

    @property
    def done(self) -> bool:
        return self._certificate is not None or self._iteration >= self.limit

    def advance(self, until: float) -> Array:
        rows: list[tuple] = []
        late = False
        try:
            while not late and not self.done:
                rows += self._iterate()
                watched = self._plan.watched and bool(rows)
                (late,) = self._presolved.team.any(watched or now() > until)
        except Stopped:
            if not rows:
                raise
        return self._recorder.table(*rows)

    def outcome(self) -> Outcome:
        return Outcome(
            x=self._incumbent,
            fun=self._incumbent_value,
            x_last=self._x,
            iterations=max(self._iteration, 0),
            certificate=self._certificate or Certificate(),
            at_limit=self._certificate is None,
            remark="" if self._certificate is None else _UNDECIDED,
            unit=self._unit,
            start_values=np.array([self._incumbent_value]),
            last_row=None if self._iteration < 0 else self._recorder.table(self._row()),
        )

    def state(self) -> State:
        return self._FIELDS.save(self) | nested("round", self._round.state() if self._round else {})

    def restore(self, state: State) -> None:
        self._FIELDS.restore(self, state)
        if saved := unnested("round", state):
            self._round = self._new_round(self._working_set, self._round_start)
            self._round.restore(saved)

    def _iterate(self) -> list[tuple]:
        """Take a step, in a new round if need be. Return the rows to record."""
        if self._round is None:
            self._grow(self._x)
        elif self._round.done:
            self._conclude(self._round.outcome())
            return []
        assert self._round is not None
        try:
            (row,) = self._round.advance(-math.inf)
        except EmptySet:  # only by rounding, since X holds the incumbent
            self._certificate = Certificate()
            return []
        self._x, self._step, self._iteration = row["x"], row["step"], self._iteration + 1
        self._fun = self._objective.value(self._x).true
        in_region = row["fun"] == row["best"]  # the round takes only points of X as its incumbent
        if in_region and self._fun < self._incumbent_value:
            self._incumbent, self._incumbent_value = self._x, self._fun
        return [self._row()] if self._plan.records(self._iteration) else []

    def _row(self) -> tuple:
        values = self._fun, self._incumbent_value, self._presolved.bound
        return self._recorder.row(self._iteration, *values, self._step, 0, self._x)

    def _conclude(self, ended: Outcome) -> None:
        """After a round: set the certificate if the system is decided, or else grow the set."""
        presolved, farkas = self._presolved, ended.certificate.farkas
        assert ended.x is not None
        if farkas is not None:
            weights = np.concatenate(presolved.team.allgather(farkas.weights))
            rough = replace(
                farkas, weights=scatter_to_block(presolved, self._working_set, weights), kinks={}
            )
            self._certificate = Certificate(farkas=refined_certificate(presolved, rough) or rough)
        elif not ended.certificate.converged:
            self._certificate = Certificate()
        elif not (at := self._objective.value(ended.x)).unmet:
            self._incumbent, self._incumbent_value, self._certificate = (
                ended.x,
                at.true,
                Certificate(converged=True),
            )
        elif (
            len(self._working_set) < presolved.m
            and len(self._working_set) * entries_per_inequality(presolved)
            <= MOST_REPLICATED_ENTRIES
        ):
            self._grow(ended.x)
        else:
            self._certificate = Certificate()

    def _grow(self, x: Array) -> None:
        """Begin a round from x, with the inequalities added that x is farthest from meeting."""
        presolved, team, objective = (
            self._presolved,
            self._presolved.team,
            Objective(self._presolved),
        )
        objective.weigh(x)
        distances = np.nan_to_num(
            level_residuals(presolved.block, x) * objective.weights, nan=np.inf
        )
        new = np.flatnonzero(
            scatter_to_block(presolved, self._working_set, np.ones(len(self._working_set))) == 0
        )
        failing = sum(team.allgather(int((distances[new] > 0).sum())))
        count = min(int(_GROWTH * failing) + _SPARE, working_set_growth(presolved.n))
        new = new[np.argsort(-distances[new], kind="stable")[:count]]
        pairs = team.allgather((presolved.layout.first + new, distances[new]))
        numbers, distances = (np.concatenate(some) for some in zip(*pairs, strict=True))
        rows = np.union1d(self._working_set, numbers[np.lexsort((numbers, -distances))[:count]])
        log.info("auto: going on with %d of the %d inequalities", len(rows), presolved.m)
        self._round, self._working_set, self._round_start = self._new_round(rows, x), rows, x

    def _new_round(self, rows: Array, x: Array) -> Method:
        presolved = self._presolved
        options = replace(self._plan.options, max_iter=None, starts=None, record_every=1)
        with presolved.control.in_one_piece("setting up"):
            part = subset(presolved, rows, x, presolved.team)
            return MultiStart(InteriorSolver(part, options), part, Plan(options, watched=True), 1)
