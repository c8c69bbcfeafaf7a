"""Multistart: run a local solver from one point after another, and keep the best solution.

`gradient` and `interior` are both a `LocalSolver` under this one loop, which also keeps the
incumbent, records the trajectory and decides when further starts are not worth making. If the
problem has independent subproblems, the best start is chosen for each of them separately.
"""

import logging
import math
from collections.abc import Callable
from enum import Enum, auto
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from distsum.certificates.certificate import Certificate
from distsum.core.types import Array
from distsum.interface.log import explain
from distsum.methods.base import Outcome, Plan, within
from distsum.methods.recorder import Recorder
from distsum.methods.state import Fields, State, nested, unnested
from distsum.prepare.objective import Objective
from distsum.prepare.partition import Partition, partition_of
from distsum.prepare.presolved import PresolvedProblem
from distsum.process.control import Stopped

log = logging.getLogger("distsum")
SolverState = TypeVar("SolverState")

# The stopping rule for starts that the user did not ask for is a heuristic. On 390 small problems
# of six kinds it never missed the best of 24 starts; with a basin of 0.3 it did.
AGREEING_STARTS = 12  # that all end at one value, after which no more are made
_MOST_STALLS = 3  # starts in a row that prove nothing, after which no more are made
_BASIN = 0.05  # a descent this near to a known optimum, relative to its start, would end there

_MOST_ITERATIONS = 1000  # in one `advance`, since only those that evaluate f look at the clock
UNMET = (
    "The excess stopped falling, so the inequalities seem to have no common solution; that is not "
    "proved. Loosen the levels, or bound the variables to allow a proof."
)


class Claim(Enum):
    """What a local solver has a certificate for. Only the audit turns a claim into a status."""

    NONE = auto()
    STATIONARY = auto()  # x meets the first-order conditions
    ASYMPTOTE = auto()  # f falls along a ray, and x is within the tolerance of the limit
    UNBOUNDED = auto()
    FEASIBLE = auto()  # x solves a feasibility problem
    BOUND = auto()  # no point is much lower than the incumbent, which need not be x
    INFEASIBLE = auto()
    LOCALLY_INFEASIBLE = auto()  # the violation has stopped falling, which may yield a certificate


class Report(NamedTuple):
    """What the multistart loop reads of a solver's state."""

    x: Array
    fun: float
    step: float
    unit: float  # as in `Outcome`
    feasible: bool  # x may become the incumbent
    ended: bool
    claim: Claim


class LocalSolver(Protocol[SolverState]):
    """One start's state is immutable: each iteration returns a new one. Calls are collective."""

    name: str
    state_version: int
    iterations_per_start: int  # in the default iteration limit
    objective: Objective  # the ranks agree on the time whenever they evaluate this
    initial_point: Array  # the answer of a run that is stopped before its first iteration
    is_descent: bool  # every iterate is feasible, and the value tends to fall

    def begin(self, start: int, x: Array | None) -> SolverState:
        """Return the first state of this start, at or near x if that is given."""

    def refine(self, start: int, x: Array) -> SolverState:
        """Return the first state of a solve of a sum from x, which is nearly a local optimum."""

    def iterate(self, state: SolverState, *, has_incumbent: bool) -> SolverState: ...

    def report(self, state: SolverState) -> Report: ...

    def improves(self, new: SolverState, old: SolverState) -> bool:
        """Return whether the new state is the better solution. Both make a claim."""

    def certificate(self, solution: SolverState) -> Certificate: ...

    def runs_to_limit(self, state: SolverState) -> bool:
        """Return whether the last start goes on after it has ended, as tol=0 may ask."""

    def agreeing_starts(self, x: Array) -> int:
        """Return how many starts must end at this local optimum before no more are made."""

    def restored_to_feasibility(self, state: SolverState) -> SolverState:
        """Return a nearby state whose point is feasible, if one can be found."""

    def advice(self, state: SolverState) -> str:
        """Return what to tell the user if the run ends here without a proof."""

    def save(self, state: SolverState) -> State: ...

    def load(self, saved: State) -> SolverState: ...


class LocalOptima:
    """The distinct local optima so far, and how many starts have agreed on the only one."""

    FIELDS = Fields(
        x="points", values="values", agreeing="agreeing", lowest="lowest", stalls="stalls"
    )

    def __init__(self, n: int) -> None:
        self.points, self.values = np.empty((0, n)), np.empty(0)
        self.agreeing = 0  # −1 once a start has ended elsewhere
        self.lowest = math.inf  # of all starts, stalled ones too
        self.stalls = 0  # in a row

    def basin_of(self, at: Report, start: Array, scale: Array) -> float | None:
        """Return the value of a known optimum that a descent from `start` has nearly reached."""
        if not len(self.values):
            return None
        left, whole = (np.abs((x - self.points) / scale).max(axis=1) for x in (at.x, start))
        reached = self.values[(self.values <= at.fun) & (left <= _BASIN * whole)]
        return float(reached.max()) if reached.size else None

    def add(self, end: Report, tie: float, *, known: bool = False) -> None:
        """Count a start that has ended, or reached a `known` basin. Values within `tie` agree."""
        stationary = end.claim is Claim.STATIONARY
        stalled = end.claim is Claim.NONE and not known
        self.stalls = self.stalls + 1 if stalled and end.fun < math.inf else 0
        if stationary and not (np.abs(self.values - end.fun) <= tie).any():
            self.points = np.vstack([self.points, end.x])
            self.values = np.append(self.values, end.fun)
        self.lowest = min(self.lowest, end.fun if end.feasible else math.inf)
        ordinary = known or stationary or self.stalls > 0
        if not ordinary or len(self.values) > 1 or (self.lowest < self.values - tie).any():
            self.agreeing = -1
        elif self.agreeing >= 0 and not stalled:
            self.agreeing += 1


class BestBySubproblem:
    """The best point that any start has reached in each of the independent subproblems.

    A joint start is a start of every subproblem, but the chance that one is the best in all of
    them falls exponentially with their number.
    """

    FIELDS = Fields(x="x", values="values", is_refined="is_refined")

    def __init__(self, presolved: PresolvedProblem, partition: Partition) -> None:
        self._presolved, self._partition = presolved, partition
        self.x, self.values = np.zeros(presolved.n), np.full(partition.count, math.inf)
        self.is_refined = False  # whether the solver has been started from x

    @property
    def fun(self) -> float:
        return float(self.values.sum()) + self._partition.constant

    def offer(self, x: Array) -> None:
        """Collective: take over the subproblems in which this feasible point is better."""
        values = self._partition.values(self._presolved, x)
        is_better = values < self.values
        self.x = np.where(is_better[self._partition.variables], x, self.x)
        self.values = np.where(is_better, values, self.values)


class MultiStart(Generic[SolverState]):
    """A `Method`. It ends early, for the next stage, once `handover` gives a reason."""

    _FIELDS = Fields(
        start_values="_start_values",
        start="_start",
        next_start="_next_start",
        start_x="_start_x",
        start_iteration="_start_iteration",
        iteration="_iteration",
        incumbent="_incumbent",
        incumbent_value="_incumbent_value",
        in_known_basin="_in_known_basin",
    )

    def __init__(
        self,
        solver: LocalSolver[SolverState],
        presolved: PresolvedProblem,
        plan: Plan,
        starts: int,
        handover: Callable[[SolverState], str] = lambda _: "",
    ) -> None:
        self._solver, self._presolved, self._plan = solver, presolved, plan
        self._handover, self._tol = handover, plan.options.tol
        self._recorder = Recorder(presolved, plan, solver.name)
        self.state_version, limit = solver.state_version, plan.options.max_iter
        partition = partition_of(presolved) if starts > 1 else None
        self._combined = BestBySubproblem(presolved, partition) if partition else None
        descents = starts if partition is None else starts + 1
        self.limit = solver.iterations_per_start * descents if limit is None else limit
        self._start_values = np.full(starts, math.nan)  # the least that each start has reached
        self._start, self._next_start = 0, 1
        self._start_x: Array | None = None  # where the current start began, or is to begin
        self._iteration = self._start_iteration = -1  # both are counted across the starts
        self._incumbent, self._incumbent_value = solver.initial_point, math.inf
        self._current: tuple[SolverState, Report] | None = None
        self._solution: tuple[SolverState, Report] | None = None  # the best that makes a claim
        self._in_known_basin = False
        # Starts that the user asked for are all run, each to its own end.
        self._optima = LocalOptima(presolved.n) if plan.options.starts is None else None
        if plan.warm_start is not None:
            self._inherit(plan.warm_start.x, plan.warm_start.fun, plan.warm_start.start_values)

    def _inherit(self, x: Array, fun: float, start_values: Array) -> None:
        """Go on from the incumbent, and then repeat the start that was cut short, if another."""
        self._incumbent, self._incumbent_value, self._start_x = x, fun, x
        made = np.flatnonzero(~np.isnan(start_values[: len(self._start_values)]))
        if made.size:
            self._start_values[made] = start_values[made]
            self._start, last = int(made[start_values[made].argmin()]), int(made[-1])
            self._next_start = last + 1 if self._start == last else last

    @property
    def done(self) -> bool:
        return self._has_finished() or self._iteration >= self.limit or bool(self._reason())

    def advance(self, until: float) -> Array:
        objective, rows = self._solver.objective, []
        objective.pause_at, objective.paused = until, False
        try:
            for _ in range(_MOST_ITERATIONS):
                self._iterate()
                if self._plan.records(self._iteration):
                    rows.append(self._row())
                if self.done or objective.paused or (rows and self._plan.watched):
                    break
        except Stopped:
            if not rows:
                raise
        return self._recorder.table(*rows)

    def _iterate(self) -> None:
        """Take one iteration. Nothing changes until its last collective call has returned."""
        solver, count = self._solver, len(self._start_values)
        if self._current is None:
            many = f"{count} starts" if self._plan.options.starts else f"up to {count} starts"
            log.info("%s: %s", solver.name, many if count > 1 else "1 start")
            state = solver.begin(self._start, self._start_x)
        elif self._combined is not None and self._combination_is_due():
            explain("%s: refining the best start of each subproblem", solver.name)
            state = solver.refine(self._start, self._combined.x)
            self._start, self._combined.is_refined = int(np.nanargmin(self._start_values)), True
        elif self._has_next_start() and (self._start_has_ended() or self._is_overdue()):
            explain("%s: start %d of %d", solver.name, self._next_start + 1, count)
            state = solver.begin(self._next_start, None)
            self._start, self._next_start = self._next_start, self._next_start + 1
        else:
            state = solver.iterate(self._current[0], has_incumbent=self._incumbent_value < math.inf)
            return self._accept(state, solver.report(state))
        report = solver.report(state)
        self._start_x, self._start_iteration = report.x, self._iteration + 1
        self._in_known_basin = False
        return self._accept(state, report)

    def _has_next_start(self) -> bool:
        is_refining = self._combined is not None and self._combined.is_refined
        return self._next_start < len(self._start_values) and not is_refining

    def _starts_are_over(self) -> bool:
        return self._start_has_ended() and (not self._has_next_start() or self._starts_agree())

    def _combination_is_due(self) -> bool:
        """Return whether the starts are over, and their combination beats every one of them."""
        if (combined := self._combined) is None or combined.is_refined or self._current is None:
            return False
        is_last_overdue = not self._has_next_start() and self._is_overdue()
        if not (self._starts_are_over() or is_last_overdue) or combined.fun == math.inf:
            return False
        return not within(self._incumbent_value, combined.fun, self._tol, self._current[1].unit)

    def _accept(self, state: SolverState, report: Report) -> None:
        """Make this the current state, and update the incumbent, the solution and the optima."""
        self._current, self._iteration = (state, report), self._iteration + 1
        values, start, optima = self._start_values, self._start, self._optima
        if report.feasible:
            values[start] = np.fmin(values[start], report.fun)
            if report.fun < self._incumbent_value:
                self._incumbent, self._incumbent_value = report.x, report.fun
        if report.claim is not Claim.NONE and (
            self._solution is None
            or report.claim in (Claim.UNBOUNDED, Claim.FEASIBLE)
            or self._solver.improves(state, self._solution[0])
        ):
            self._solution = state, report
        if self._combined is not None and report.feasible and (report.ended or self._is_overdue()):
            self._combined.offer(report.x)
        if optima is None:
            return
        # Nearness to a known optimum in the largest subproblems says nothing of the others.
        if self._solver.is_descent and not report.ended and self._tol > 0 and not self._combined:
            assert self._start_x is not None
            if (known := optima.basin_of(report, self._start_x, self._presolved.scale)) is not None:
                self._in_known_basin, values[start] = True, min(known, values[start])
        if self._start_has_ended():
            tie = self._tol * max(abs(report.fun), report.unit)
            optima.add(report, tie, known=self._in_known_basin)

    def _start_has_ended(self) -> bool:
        return self._current is not None and (self._current[1].ended or self._in_known_basin)

    def _is_overdue(self) -> bool:
        """Return whether this start has had half its share of iterations, while others wait."""
        return 2 * (self._iteration - self._start_iteration) >= self._solver.iterations_per_start

    def _reason(self) -> str:
        """Return why to hand over in the middle of the current start, or an empty string."""
        if self._current is None or self._start_has_ended():
            return ""
        return self._handover(self._current[0])

    def _has_finished(self) -> bool:
        """Return whether a start has just ended, and no further one is to be made."""
        if self._current is None or not self._start_has_ended():
            return False
        if self._is_conclusive():
            return True
        last = self._starts_are_over() and not self._combination_is_due()
        return last and not self._solver.runs_to_limit(self._current[0])

    def _is_conclusive(self) -> bool:
        """Return whether the solution leaves other starts nothing to find."""
        if self._solution is None:
            return False
        presolved, found = self._presolved, self._solution[1]
        if found.claim in (Claim.UNBOUNDED, Claim.FEASIBLE, Claim.INFEASIBLE):
            return True
        if presolved.feasibility or self._optima is None:
            return False
        at_bound = within(found.fun, presolved.bound, self._tol, found.unit)
        return at_bound or found.claim is Claim.BOUND

    def _starts_agree(self) -> bool:
        if (optima := self._optima) is None:
            return False
        if optima.stalls >= _MOST_STALLS:
            return True
        return optima.agreeing > 0 and optima.agreeing >= self._solver.agreeing_starts(
            optima.points[0]
        )

    def outcome(self) -> Outcome:
        solver, x, fun = self._solver, self._incumbent, self._incumbent_value
        values, certificate = self._start_values.copy(), Certificate(bound=self._presolved.bound)
        if self._current is None:
            fun = fun if fun < math.inf else math.nan
            return Outcome(x, fun, x, 0, certificate, at_limit=True, start_values=values)
        (state, current), finished = self._current, self._has_finished()
        if fun == math.inf:
            # A run that ends at its iteration limit exits with 0, which needs a feasible point.
            at_limit = self._iteration >= self.limit and not finished
            x, fun = solver.report(solver.restored_to_feasibility(state) if at_limit else state)[:2]
        if finished and self._solution is not None:
            solution, found = self._solution
            near = within(found.fun, self._incumbent_value, self._tol, found.unit)
            if found.claim in (Claim.BOUND, Claim.INFEASIBLE, Claim.LOCALLY_INFEASIBLE):
                certificate = solver.certificate(solution)
            elif near or found.claim in (Claim.UNBOUNDED, Claim.FEASIBLE):
                x, fun, certificate = found.x, found.fun, solver.certificate(solution)
        remark, waiting = solver.advice(state), len(values) - self._next_start
        if not finished:
            remark = f"{waiting} starts are not yet begun." if waiting else ""
        return Outcome(
            x=x,
            fun=fun,
            x_last=current.x,
            iterations=self._iteration,
            certificate=certificate,
            at_limit=not finished,
            handover=self._reason(),
            remark=remark,
            unit=(self._solution or self._current)[1].unit,
            start_values=values[: self._next_start]
            if finished and self._starts_agree()
            else values,
            last_row=self._recorder.table(self._row()),
        )

    def state(self) -> State:
        state = self._FIELDS.save(self)
        if self._optima is not None:
            state |= nested("optima", LocalOptima.FIELDS.save(self._optima))
        if self._combined is not None:
            state |= nested("combined", BestBySubproblem.FIELDS.save(self._combined))
        for key, pair in (("solution", self._solution), ("current", self._current)):
            if pair is not None:
                state |= nested(key, self._solver.save(pair[0]))
        return state

    def restore(self, state: State) -> None:
        self._FIELDS.restore(self, state)
        if self._optima is not None:
            LocalOptima.FIELDS.restore(self._optima, unnested("optima", state))
        if self._combined is not None:
            BestBySubproblem.FIELDS.restore(self._combined, unnested("combined", state))
        self._solution = self._loaded(unnested("solution", state))
        self._current = self._loaded(unnested("current", state))

    def _loaded(self, saved: State) -> tuple[SolverState, Report] | None:
        if not saved:
            return None
        state = self._solver.load(saved)
        return state, self._solver.report(state)

    def _row(self) -> tuple:
        assert self._current is not None
        at, best, bound = self._current[1], self._incumbent_value, self._presolved.bound
        return self._recorder.row(self._iteration, at.fun, best, bound, at.step, self._start, at.x)
