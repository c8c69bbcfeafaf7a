"""Decomposition: each independent subproblem is solved by a run of its own, on one rank.

The subproblems are dealt to the ranks by size. The point is their points side by side, and the
bound is the sum of their bounds. A rank gives its runs short turns, so that a hard subproblem does
not keep the others from a point and a bound.
"""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np

from distsum.certificates.certificate import Certificate
from distsum.core.errors import DistsumError
from distsum.core.types import Array
from distsum.interface.log import IterationTable, explain
from distsum.interface.options import Options
from distsum.methods.base import Outcome, Plan, within
from distsum.methods.recorder import Recorder
from distsum.methods.state import Fields, State, nested
from distsum.model.problem import Problem
from distsum.prepare.partition import Partition
from distsum.prepare.presolved import PresolvedProblem
from distsum.prepare.subproblem import Subproblems
from distsum.process.control import Stopped, now
from distsum.sets.multipliers import Multipliers

_NO_LIMIT = 2**62  # on iterations
_TURN_SECONDS = 0.1  # for which one run goes on before the next has its turn
_MOST_OPEN_RUNS = 256  # on one rank; each holds a presolved problem, and perhaps a tree
# The subproblems' gaps may add up to this share of the tolerance. The rest is for rounding, and for
# the change of the total while they are solved.
_GAP_SHARE = 0.9
# The first runs get at least this share of the tolerance. A total that seems to cancel further may
# not do so at the optimum.
_FIRST_TOLERANCE_SHARE = 0.01
_LEAST_TOLERANCE = 1e-12  # asked of a subproblem; rounding keeps a smaller gap from closing
# The status of a subproblem is stored as its position here. The first stands for a run that is not
# over, and the last for any end without an answer.
_STATUSES = "running", "optimal", "stationary", "not_attained", "unbounded", "stalled"
_RUNNING, _OPTIMAL, _STATIONARY, _NOT_ATTAINED, _UNBOUNDED, _FAILED = range(len(_STATUSES))
_AT_RESOLUTION = (
    "Every subproblem is proved, but rounding keeps the gap of their total open; x and the bound "
    "are valid. Use a larger --tol."
)


class Standing(NamedTuple):
    """Where a run stands, in the user's variables. Its value and its bound are minimised."""

    status: str  # the audit's, or "running"
    outcome: Outcome
    is_feasible: bool
    bound: float


class Run(Protocol):
    """The solve of one subproblem, on the calling rank alone."""

    def advance(self, until: float) -> Standing: ...

    def state(self) -> State: ...


# Begins a run from a point, or resumes it from a state. The driver supplies this.
BeginRun = Callable[[Problem, Array | None, Options, State | None], Run]


class Decomposition:
    """A `Method`. Its iterations are those of all the runs together.

    With `proves`, the runs are searches, and they are repeated at a finer tolerance until the gap
    of the total is closed. Without it, the trajectory has a row for each subproblem in order, so
    that it does not depend on the ranks.
    """

    # The stage `global` is either this method or one search. A checkpoint of the one must not pass
    # for the other's, so their versions are kept far apart.
    state_version = 101
    _FIELDS = Fields(
        x="_x",
        ray="_ray",
        pole="_pole",
        row_multipliers="_row_multipliers",
        nonlinear_multipliers="_nonlinear_multipliers",
        statuses="_statuses",
        has_had_turn="_has_had_turn",
        values="_values",
        bounds="_bounds",
        units="_units",
        iterations="_iterations",
        earlier_iterations="_earlier_iterations",
        recorded="_recorded",
        tolerance="_run_tolerance",
    )

    def __init__(
        self,
        presolved: PresolvedProblem,
        plan: Plan,
        partition: Partition,
        begin_run: BeginRun,
        *,
        proves: bool,
    ) -> None:
        self._presolved, self._plan, self._partition = presolved, plan, partition
        self._begin_run, self._proves = begin_run, proves
        self._subproblems, self._origin = (
            Subproblems(presolved, partition),
            presolved.preparation.origin,
        )
        self.limit = _NO_LIMIT if plan.options.max_iter is None else plan.options.max_iter
        self._recorder = Recorder(presolved, plan, "global" if proves else "subproblems")
        self._table = IterationTable(
            ("solved", 9, "d"), ("objective", 16, ".9g"), ("bound", 16, ".9g")
        )
        count, warm = partition.count, plan.warm_start
        start = presolved.x0 if warm is None else warm.x
        self._has_start = start is not None
        # These arrays are the same on all ranks. Points are in the presolved variables.
        if start is None:  # a projection of the whole may cost more than all the local solves
            start = presolved.centre if proves else presolved.space.guess
        self._x = start.copy()
        self._ray, self._pole = np.zeros(presolved.n), np.full(presolved.n, math.nan)
        self._row_multipliers = np.zeros(len(partition.rows))
        self._nonlinear_multipliers = np.zeros(len(partition.nonlinear))
        self._statuses, self._has_had_turn = np.full(count, _RUNNING), np.zeros(count, bool)
        self._values, self._bounds = np.full(count, math.inf), partition.lower_bounds(presolved)
        self._units, self._iterations = np.zeros(count), np.zeros(count, np.int64)
        self._earlier_iterations = 0  # of runs that were repeated
        self._recorded = 0  # subproblems with a row in the trajectory, or with `proves`, iterations
        self._first_x, self._first_bounds = self._x.copy(), self._bounds.copy()
        self._first_values = partition.values(presolved, self._x)  # which may be infeasible
        self._run_tolerance = plan.options.tol
        if proves and np.isfinite(self._first_values).all():
            self._run_tolerance = self._tolerance_for_runs(
                self._first_values, _FIRST_TOLERANCE_SHARE
            )
        if proves:
            self._run_tolerance = max(self._run_tolerance, _LEAST_TOLERANCE)
        self._runs: dict[int, Run] = {}
        self._saved_runs: dict[int, State] = {}  # from a checkpoint, until they are resumed
        self._deal()

    @property
    def done(self) -> bool:
        # As for one search, the limit on nodes applies only once each root has had its time.
        at_limit = self._total_iterations() >= self.limit and bool(self._has_had_turn.all())
        return self._has_finished() or at_limit

    def advance(self, until: float) -> Array:
        team, failure = self._presolved.team, None
        standings: dict[int, Standing] = {}
        try:
            while self._queue and (not standings or now() < until):
                left = self._iterations_left(standings)
                if (k := self._next_in_turn(standings, at_limit=not left)) is None:
                    break
                standings[k] = self._take_turn(k, until, left)
                if standings[k].status == "unbounded":
                    break
        except Stopped:  # the driver will see the cause too, once these results are shared
            pass
        except DistsumError as error:
            failure = error
        team.raise_first(failure)
        for k, standing in team.pooled(list(standings.items())):
            self._take_in(k, standing)
        if self._proves and not (self._statuses == _RUNNING).any():
            self._tighten()
        sign, solved = self._presolved.preparation.original.sign, self._statuses != _RUNNING
        totals = (sign * self._total(each) for each in (self._values_at_x(), self._bounds))
        if any(standing.status != "running" for standing in standings.values()):
            self._table.row(solved.sum(), *(t if math.isfinite(t) else None for t in totals))
        return self._recorder.table(*self._new_rows())

    def outcome(self) -> Outcome:
        fun, x = self._total(self._values_at_x()), self._x.copy()
        certificate, iterations = self._certificate(), min(self._total_iterations(), self.limit)
        row = self._row(iterations, fun, self._total(self._values), certificate.bound, x)
        return Outcome(
            x=x,
            fun=fun if math.isfinite(fun) else math.nan,
            x_last=x,
            iterations=iterations,
            certificate=certificate,
            at_limit=not self._has_finished(),
            remark=self._remark(),
            unit=self._unit(),
            start_values=np.array([fun if math.isfinite(fun) else math.nan]),
            last_row=self._recorder.table(row),
        )

    def state(self) -> State:
        own = {k: run.state() for k, run in self._runs.items()} | self._saved_runs
        state = {key: value.copy() for key, value in self._FIELDS.save(self).items()}
        for k, saved in sorted(self._presolved.team.pooled(list(own.items()))):
            state |= nested(f"run{k}", saved)
        return state | {"asked": np.array(self._plan.options.tol)}

    def restore(self, state: State) -> None:
        self._FIELDS.restore(self, {key: value.copy() for key, value in state.items()})
        if (asked := float(state["asked"])) < self._plan.options.tol:  # a search may be loosened
            self._run_tolerance *= self._plan.options.tol / max(asked, _LEAST_TOLERANCE)
        self._deal()
        if self._proves and not (self._statuses == _RUNNING).any():
            self._tighten()
        own = {f"run{k}": k for k in self._queue}
        for key, value in state.items():
            prefix, _, rest = key.partition("/")
            if prefix in own:
                self._saved_runs.setdefault(own[prefix], {})[rest] = value

    # The work of one rank.

    def _deal(self) -> None:
        """Deal the unsolved subproblems, largest first, each to the rank with the least work."""
        team, entries = self._presolved.team, self._partition.entries
        waiting, loads, own = np.flatnonzero(self._statuses == _RUNNING), np.zeros(team.size), []
        for k in waiting[np.argsort(-entries[waiting], kind="stable")].tolist():
            rank = int(loads.argmin())
            loads[rank] += entries[k] + 1
            if rank == team.rank:
                own.append(k)
        self._queue = deque(sorted(own))

    def _next_in_turn(self, standings: dict[int, Standing], *, at_limit: bool) -> int | None:
        """Return the head of the queue; or at the limit, a subproblem that has had no turn."""
        if not at_limit:
            return self._queue[0]
        return next((k for k in self._queue if not (self._has_had_turn[k] or k in standings)), None)

    def _take_turn(self, k: int, until: float, iterations_left: int) -> Standing:
        """Advance the run of subproblem k, and then remove it from the queue or let it wait."""
        if k not in self._runs:
            columns = self._subproblems.variables[k]
            start = self._x if self._proves else self._first_x
            x0 = start[columns] + self._origin[columns] if self._has_start else None
            options = replace(self._plan.options, tol=self._run_tolerance, record_x=False)
            if self.limit < _NO_LIMIT:
                options = replace(options, max_iter=int(self._iterations[k]) + iterations_left)
            problem, saved = self._subproblems.problem(k), self._saved_runs.get(k)
            self._runs[k] = self._begin_run(problem, x0, options, saved)
            self._saved_runs.pop(k, None)
        deadline = self._presolved.control.deadline
        standing = self._runs[k].advance(min(max(until, now() + _TURN_SECONDS / 2), deadline))
        self._queue.remove(k)
        if standing.status == "running" or self._is_cut_short(standing):
            self._queue.insert(_MOST_OPEN_RUNS - 1, k)
        else:
            del self._runs[k]
        return standing

    def _is_cut_short(self, standing: Standing) -> bool:
        """Tell whether the run has met the user's iteration limit, which resuming may raise."""
        return standing.status == "iteration_limit" and self.limit < _NO_LIMIT

    def _iterations_left(self, standings: dict[int, Standing]) -> int:
        """Return what is left of the limit after this rank's latest turns."""
        new = sum(one.outcome.iterations - int(self._iterations[k]) for k, one in standings.items())
        return max(self.limit - self._total_iterations() - new, 0)

    # What all ranks know.

    def _take_in(self, k: int, standing: Standing) -> None:
        outcome, columns = standing.outcome, self._subproblems.variables[k]
        status = _STATUSES.index(standing.status) if standing.status in _STATUSES else _FAILED
        if self._is_cut_short(standing):
            status = _RUNNING
        elif self._proves and status == _STATIONARY:
            status = _FAILED
        self._statuses[k], self._has_had_turn[k] = status, True
        if self._proves or self.limit < _NO_LIMIT:
            self._iterations[k] = outcome.iterations
        elif status != _RUNNING:  # until then, the count depends on the clock
            self._iterations[k] = outcome.iterations + 1  # so that each has a row of its own
        if self._proves or status != _RUNNING:
            self._bounds[k], self._units[k] = max(self._bounds[k], standing.bound), outcome.unit
        # A search goes on from its incumbent. Any other run ends at a point of its own, which
        # replaces those that it happened to report earlier.
        improves = standing.is_feasible and outcome.fun < self._values[k]
        is_final = status != _RUNNING and not (self._proves and status in (_OPTIMAL, _FAILED))
        if outcome.x is None or not (improves or (is_final and standing.is_feasible)):
            return
        region, origin = self._presolved.region, self._origin[columns]
        self._x[columns] = np.clip(outcome.x - origin, region.lb[columns], region.ub[columns])
        self._values[k], certificate = outcome.fun, outcome.certificate
        has_ray = status in (_UNBOUNDED, _NOT_ATTAINED) and certificate.ray is not None
        self._ray[columns] = certificate.ray if has_ray else 0.0
        self._pole[columns] = math.nan if certificate.pole is None else certificate.pole - origin
        self._take_multipliers(k, certificate.multipliers)

    def _take_multipliers(self, k: int, found: Multipliers | None) -> None:
        """Store the multipliers of subproblem k's constraints, or NaN if it has none."""
        rows, nonlinear = self._subproblems.rows[k], self._subproblems.nonlinear[k]
        # A run appends the rows that the domains of its terms need to those that it is given.
        self._row_multipliers[rows] = math.nan if found is None else found.rows[: len(rows)]
        own = None if found is None else found.nonlinear
        fits = own is not None and len(own) == len(nonlinear)
        self._nonlinear_multipliers[nonlinear] = own if fits else math.nan

    def _tolerance_for_runs(self, values: Array, least_share: float = 0.0) -> float:
        """Return the relative tolerance at which the subproblems' gaps add up to the total's.

        It is smaller than the user's where values of both signs cancel in the total.
        """
        sizes = float(np.maximum(np.abs(values), self._units).sum())
        total = max(abs(self._total(values)), self._unit() if self._units.any() else 0.0)
        share = min(max(total / sizes, least_share), 1.0) if sizes else 1.0
        return _GAP_SHARE * share * self._plan.options.tol

    def _tighten(self) -> None:
        """If all runs have succeeded and the total's gap is open, repeat those with wide gaps."""
        if self._gap_is_closed() or not np.isin(self._statuses, (_OPTIMAL, _NOT_ATTAINED)).all():
            return
        while self._run_tolerance > _LEAST_TOLERANCE:
            finer = min(self._tolerance_for_runs(self._values), self._run_tolerance / 2)
            self._run_tolerance = max(finer, _LEAST_TOLERANCE)
            allowed = self._run_tolerance * np.maximum(np.abs(self._values), self._units)
            if (is_wide := self._values - self._bounds > allowed).any():
                explain("subproblems: repeating %d at tol %.3g", is_wide.sum(), self._run_tolerance)
                self._earlier_iterations += int(self._iterations[is_wide].sum())
                self._statuses[is_wide], self._iterations[is_wide] = _RUNNING, 0
                self._deal()
                return

    def _gap_is_closed(self) -> bool:
        fun, bound = self._total(self._values), self._total(self._bounds)
        return within(fun, bound, self._plan.options.tol, self._unit())

    def _has_finished(self) -> bool:
        """A search need not prove the rest if one subproblem is unbounded, and all are feasible."""
        is_unbounded = (self._statuses == _UNBOUNDED).any() and (self._values < math.inf).all()
        return bool((self._proves and is_unbounded) or not (self._statuses == _RUNNING).any())

    def _certificate(self) -> Certificate:
        """Return the subproblems' certificates as one for the whole problem."""
        if (unbounded := np.flatnonzero(self._statuses == _UNBOUNDED)).size:
            moves = self._partition.variables == unbounded[0]
            own, has_pole = np.where(moves, self._ray, 0.0), moves & ~np.isnan(self._pole)
            pole = np.where(has_pole, self._pole, self._x) if has_pole.any() else None
            return Certificate(ray=own if own.any() else None, pole=pole)
        bound, ray = self._total(self._bounds), self._ray.copy() if self._ray.any() else None
        if self._proves or np.isin(self._statuses, (_RUNNING, _FAILED)).any():
            return Certificate(bound=bound, ray=ray)
        rows, nonlinear = self._row_multipliers.copy(), self._nonlinear_multipliers.copy()
        multipliers = Multipliers(rows, nonlinear=nonlinear if nonlinear.size else None)
        is_complete = np.isfinite(rows).all() and np.isfinite(nonlinear).all()
        return Certificate(True, bound, multipliers if is_complete else None, ray=ray)

    def _remark(self) -> str:
        if not self._has_finished():
            waiting, count = (self._statuses == _RUNNING).sum(), self._partition.count
            return f"{waiting} of {count} independent subproblems are not yet solved."
        if (failed := np.flatnonzero(self._statuses == _FAILED)).size:
            first, goal = (
                self._subproblems.variables[failed[0]][0],
                "proved" if self._proves else "solved",
            )
            return (
                f"The independent subproblem that holds x[{first}] could not be {goal}; x and any "
                "bound are valid. Bound its variables, keep its denominators from zero, or raise "
                "--tol."
            )
        return _AT_RESOLUTION if self._proves else ""

    def _values_at_x(self) -> Array:
        return np.where(self._values < math.inf, self._values, self._first_values)

    def _total(self, each: Array) -> float:
        return float(each.sum()) + self._partition.constant

    def _total_iterations(self) -> int:
        return self._earlier_iterations + int(self._iterations.sum())

    def _unit(self) -> float:
        return min(float(self._units.max()), 1.0) or 1.0

    # The trajectory.

    def _new_rows(self) -> list[tuple]:
        """Return the rows that are due. The last of all is left to `outcome`."""
        if not self._proves:
            return self._rows_by_subproblem()
        iterations, stride = self._total_iterations(), self._plan.options.record_every or 1
        if self.done or not self._recorded + stride <= iterations < self.limit:
            return []
        self._recorded = iterations
        fun, best, bound = map(self._total, (self._values_at_x(), self._values, self._bounds))
        return [self._row(iterations, fun, best, bound, self._x)]

    def _rows_by_subproblem(self) -> list[tuple]:
        """Return the rows that one rank would record if it solved the subproblems in order."""
        rows, count = [], self._partition.count
        while self._recorded < count - 1 and self._statuses[self._recorded] != _RUNNING:
            self._recorded += 1
            is_solved, x = np.arange(count) < self._recorded, self._x
            if self._plan.keeps_x:
                x = np.where(is_solved[self._partition.variables], x, self._first_x)
            fun = self._total(np.where(is_solved, self._values_at_x(), self._first_values))
            bound = self._total(np.where(is_solved, self._bounds, self._first_bounds))
            rows.append(self._row(int(self._iterations[is_solved].sum()), fun, math.inf, bound, x))
        return rows

    def _row(self, iteration: int, fun: float, best: float, bound: float, x: Array) -> tuple:
        """`best` is infinite until every subproblem has a feasible point."""
        return self._recorder.row(iteration, fun, best, min(bound, best), math.nan, 0, x)
