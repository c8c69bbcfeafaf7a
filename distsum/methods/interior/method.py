"""The `interior` method, as a local solver for the multistart loop."""

import math

from distsum.certificates.certificate import Certificate
from distsum.core.types import Array
from distsum.interface.log import silent_subproblem
from distsum.interface.options import Options
from distsum.methods.base import Outcome, Plan
from distsum.methods.interior import position, settings
from distsum.methods.interior.gauge import Gauge
from distsum.methods.interior.level import Level
from distsum.methods.interior.point import Point
from distsum.methods.interior.position import Position, Progress
from distsum.methods.interior.route import Route
from distsum.methods.multistart import AGREEING_STARTS, UNMET, Claim, MultiStart, Report
from distsum.methods.state import State, nested, unless_empty, unnested
from distsum.prepare.presolved import PresolvedProblem

_FINAL = {position.UNBOUNDED: Claim.UNBOUNDED, position.FEASIBLE: Claim.FEASIBLE}
_PASSED = {
    position.TOTAL: Claim.STATIONARY,
    position.WORST: Claim.BOUND,
    position.EXCESS: Claim.INFEASIBLE,
}
_UNCONFIRMED = (
    "The interior-point steps stopped making progress before the first-order conditions held. Try "
    "--method gradient, more --starts or a larger --tol."
)
_NO_LEVEL = (
    "The interior-point steps stopped making progress before a level near the value was proved out "
    "of reach. Bound the variables, or use a larger --tol."
)


class InteriorSolver:
    name, state_version, is_descent = "interior", 1, False

    def __init__(self, presolved: PresolvedProblem, options: Options) -> None:
        self._gauge, self._tol = Gauge(presolved), options.tol
        self._route = Route(presolved, self._gauge, options.tol, options.seed)
        self.objective, self.initial_point = self._gauge.objective, presolved.space.guess
        self.iterations_per_start = 2 * settings.ITERATIONS_A_START

    def begin(self, start: int, x: Array | None) -> Position:
        return self._route.begin(start, x)

    def iterate(self, state: Position, *, has_incumbent: bool) -> Position:
        return self._route.following(state, seen=has_incumbent)

    def report(self, state: Position) -> Report:
        progress = state.progress
        ended = self._route.has_ended(progress)
        claim = _PASSED[progress.goal] if progress.passes else Claim.NONE
        if ended:
            claim = _FINAL.get(progress.ending, claim)
        x, feasible = self._gauge.x(state.p.w), progress.inside and progress.footed
        return Report(x, progress.fun, state.p.step, progress.unit, feasible, ended, claim)

    def improves(self, new: Position, old: Position) -> bool:
        after, before = new.progress, old.progress
        if before.goal != after.goal:
            return True
        tie = settings.GAP * self._tol * max(abs(before.fun), before.unit)
        if before.start == after.start:
            return after.error <= before.error or after.fun < before.fun - tie
        # Of two ends that are equally good, one that is attained says more.
        return after.fun + tie * (bool(len(after.ray)) - bool(len(before.ray))) < before.fun

    def certificate(self, solution: Position) -> Certificate:
        progress = solution.progress
        if progress.ending not in _FINAL:
            return self._route.certificate(solution)
        ray, pole = unless_empty(progress.ray), unless_empty(progress.pole)
        return Certificate(progress.ending == position.FEASIBLE, ray=ray, pole=pole)

    def runs_to_limit(self, state: Position) -> bool:
        return False

    def agreeing_starts(self, x: Array) -> int:
        return AGREEING_STARTS

    def restored_to_feasibility(self, state: Position) -> Position:
        return self._route.inside(state)

    def advice(self, state: Position) -> str:
        special = {position.EXCESS: UNMET, position.WORST: _NO_LEVEL}
        return special.get(state.progress.goal, _UNCONFIRMED)

    def save(self, state: Position) -> State:
        saved = nested("point", state.p.state()) | nested("progress", state.progress.state())
        return saved | nested("level", state.level.state() if state.level else {})

    def load(self, saved: State) -> Position:
        point = Point.from_state(unnested("point", saved))
        progress, level = Progress.from_state(unnested("progress", saved)), unnested("level", saved)
        return self._route.restored(point, progress, Level.from_state(level) if level else None)


def solve_once(presolved: PresolvedProblem, tol: float) -> Outcome:
    """Run one start to its end, for a problem that is a step of some other work."""
    options = Options("interior", tol=tol)
    with silent_subproblem():
        method = MultiStart(InteriorSolver(presolved, options), presolved, Plan(options, False), 1)
        while not method.done:
            method.advance(math.inf)
        return method.outcome()
