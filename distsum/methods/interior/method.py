"""The `interior` method as a local solver for the multistart loop, with its checkpoint and log."""

import math

import numpy as np

from distsum.certificates.certificate import Certificate
from distsum.core.types import Array
from distsum.interface.log import IterationTable, is_verbose, silent_subproblem
from distsum.interface.options import Options
from distsum.methods.base import Outcome, Plan
from distsum.methods.interior import restoration, settings
from distsum.methods.interior.dinkelbach import Level
from distsum.methods.interior.iterate import Iterate, LastStep
from distsum.methods.interior.solver import Solver
from distsum.methods.interior.state import (
    Assessment,
    Dinkelbach,
    Divergence,
    Goal,
    Mode,
    Phase,
    Progress,
    SolverState,
    Status,
)
from distsum.methods.multistart import AGREEING_STARTS, UNMET, Claim, MultiStart, Report
from distsum.methods.state import Fields, State, unless_empty
from distsum.prepare.presolved import PresolvedProblem

# What a final status claims, and otherwise what an acceptable iterate of each formulation does.
_FINAL_CLAIMS = {Status.UNBOUNDED: Claim.UNBOUNDED, Status.FEASIBLE: Claim.FEASIBLE}
_CLAIMS = {Goal.SUM: Claim.STATIONARY, Goal.MINIMAX: Claim.BOUND, Goal.PHASE_1: Claim.INFEASIBLE}
_ADVICE = {
    Goal.SUM: (
        "The interior-point steps stopped making progress before the first-order conditions held. "
        "Try --method gradient, more --starts or a larger --tol."
    ),
    Goal.MINIMAX: (
        "The interior-point steps stopped making progress before a level near the value was proved "
        "out of reach. Bound the variables, or use a larger --tol."
    ),
    Goal.PHASE_1: UNMET,
}

# The checkpoint's keys for each piece of the state.
_ITERATE = Fields(
    w="w",
    y="y",
    s="s",
    z="z",
    complementarity="complementarity",
    dual_error="dual_error",
    slack_limits="slack_limits",
)
_LAST_STEP = Fields(
    step="length",
    convexified="convexified",
    convexification="convexification",
    damping="damping",
    pivoted="pivoted",
    inflated_y="inflated_y",
)
_MODE = Fields(
    start="start", goal="goal", phase="phase", status="status", steps="steps", switches="switches"
)
_ASSESSMENT = Fields(
    unit="unit",
    fun="fun",
    primal_residual="primal_residual",
    feasible="feasible",
    found_feasible="found_feasible",
    acceptable="acceptable",
    certified_error="certified_error",
)
_PROGRESS = Fields(
    initial_complementarity="initial_complementarity",
    least_error="least_error",
    least_residual="least_residual",
    least_objective="least_objective",
    patience="patience",
    halved_residual="halved_residual",
    stuck="stuck",
)
_DIVERGENCE = Fields(
    far="far",
    ray_test_norm="ray_test_norm",
    pole_test_slope="pole_test_slope",
    ray="ray",
    unbounded_ray="unbounded_ray",
    pole="pole",
)
_LEVEL = Fields(
    level="value",
    level_unit="unit",
    level_coefficients="coefficients",
    level_exact="exact",
    level_denominators="denominators",
)
_DINKELBACH = Fields(
    best_value="best_value",
    best_x="best_x",
    rounds="rounds",
    failed_rounds="failed_rounds",
    working_set="working_set",
    next_working_set="next_working_set",
)


class InteriorSolver:
    """A `LocalSolver`, whose methods methods/multistart.py describes."""

    name, state_version, is_descent = "interior", 2, False

    def __init__(self, presolved: PresolvedProblem, options: Options) -> None:
        self._solver, self._tol = Solver(presolved, options.tol, options.seed), options.tol
        self.objective, self.initial_point = self._solver.evaluator.objective, presolved.space.guess
        self.iterations_per_start = 2 * settings.MAX_ITERATIONS  # a start may have several phases
        self._sign = presolved.preparation.original.sign
        self._iteration = -1  # counted across the starts, for the log
        self._table = IterationTable(
            ("iter", 5, "d"),
            ("objective", 15, ".7e"),
            ("inf_pr", 8, ".1e"),
            ("dual_err", 8, ".1e"),
            ("mu", 8, ".1e"),
            ("step", 8, ".1e"),
            ("theta", 8, ".1e"),
            ("phase", 12, "s"),
        )

    def begin(self, start: int, x: Array | None) -> SolverState:
        return self._logged(self._solver.begin(start, x))

    def refine(self, start: int, x: Array) -> SolverState:
        formulation = self._solver.formulation(Goal.SUM, np.empty(0))
        return self._logged(formulation.restart(x, settings.REFINEMENT, start, Phase.REGULAR))

    def iterate(self, state: SolverState, *, has_incumbent: bool) -> SolverState:
        return self._logged(self._solver.iterate(state, has_incumbent=has_incumbent))

    def report(self, state: SolverState) -> Report:
        assessment, ended = state.assessment, self._solver.has_ended(state)
        claim = _CLAIMS[state.mode.goal] if assessment.acceptable else Claim.NONE
        if ended:
            claim = _FINAL_CLAIMS.get(state.mode.status, claim)
        x, step = self._solver.evaluator.x(state.iterate.w), state.iterate.last_step.length
        feasible = assessment.feasible and assessment.found_feasible
        # Under a tight tolerance, an iterate could beat the solution by its violation alone, and
        # would then be the incumbent in its place.
        strict = settings.TARGET_ERROR * self._tol
        if feasible and claim is Claim.NONE and 0 < strict < settings.NONLINEAR_TOLERANCE:
            feasible = self._solver.evaluator.meets_constraints(x, strict)
        return Report(x, assessment.fun, step, assessment.unit, feasible, ended, claim)

    def improves(self, new: SolverState, old: SolverState) -> bool:
        if new.mode.goal is not old.mode.goal:
            return True
        after, before = new.assessment, old.assessment
        tie = settings.TARGET_ERROR * self._tol * max(abs(before.fun), before.unit)
        if new.mode.start == old.mode.start:
            return after.certified_error <= before.certified_error or after.fun < before.fun - tie
        # Of two ends that are equally good, one that is attained says more than a limit on a ray.
        handicap = bool(new.divergence.ray.size) - bool(old.divergence.ray.size)
        return after.fun + tie * handicap < before.fun

    def certificate(self, solution: SolverState) -> Certificate:
        status, divergence = solution.mode.status, solution.divergence
        if status not in _FINAL_CLAIMS:
            return self._solver.formulation_of(solution).certificate(solution)
        ray, pole = unless_empty(divergence.ray), unless_empty(divergence.pole)
        return Certificate(status is Status.FEASIBLE, ray=ray, pole=pole)

    def runs_to_limit(self, state: SolverState) -> bool:
        return False

    def agreeing_starts(self, x: Array) -> int:
        return AGREEING_STARTS

    def restored_to_feasibility(self, state: SolverState) -> SolverState:
        x = self._solver.evaluator.x(state.iterate.w)
        with silent_subproblem():
            state = restoration.from_point(self._solver.formulation_of(state), x)
            while state.is_running and not state.assessment.feasible:
                state = self._solver.step(state)
        return state

    def advice(self, state: SolverState) -> str:
        return _ADVICE[state.mode.goal]

    def save(self, state: SolverState) -> State:
        return {
            "iteration": np.asarray(self._iteration),
            **_ITERATE.save(state.iterate),
            **_LAST_STEP.save(state.iterate.last_step),
            **_MODE.save(state.mode),
            **_ASSESSMENT.save(state.assessment),
            **_PROGRESS.save(state.progress),
            **_DIVERGENCE.save(state.divergence),
            **(_LEVEL.save(state.level) if state.level else {}),
            **_DINKELBACH.save(state.dinkelbach),
        }

    def load(self, saved: State) -> SolverState:
        self._iteration = int(saved["iteration"])
        iterate = Iterate(**_ITERATE.load(saved), last_step=LastStep(**_LAST_STEP.load(saved)))
        mode = Mode(**_MODE.load(saved))
        goal, phase, status = Goal(mode.goal), Phase(mode.phase), Status(mode.status)
        level = Level(**_LEVEL.load(saved)) if goal is Goal.MINIMAX else None
        dinkelbach = Dinkelbach(**_DINKELBACH.load(saved))
        formulation = self._solver.formulation(goal, dinkelbach.working_set)
        formulation.activate(level)
        weights = formulation.sampler.ratio_weights(mode.start, phase)
        return SolverState(
            iterate,
            formulation.problem.evaluate(iterate.w.copy(), weights),
            mode._replace(goal=goal, phase=phase, status=status),
            Assessment(**_ASSESSMENT.load(saved)),
            Progress(**_PROGRESS.load(saved)),
            Divergence(**_DIVERGENCE.load(saved)),
            level,
            dinkelbach,
        )

    def _logged(self, state: SolverState) -> SolverState:
        """Count the iteration, and print its row under --verbose. The state holds every figure."""
        self._iteration += 1
        if is_verbose():
            iterate, last, mode = state.iterate, state.iterate.last_step, state.mode
            in_phase_1 = mode.goal is Goal.PHASE_1 and mode.phase is Phase.REGULAR
            self._table.row(
                self._iteration,
                self._sign * state.assessment.fun,
                state.assessment.primal_residual,
                iterate.dual_error,
                iterate.complementarity / max(len(iterate.slack_limits), 1),
                last.length or None,
                last.convexification if last.convexified else None,
                "phase 1" if in_phase_1 else mode.phase.name.lower(),
            )
        return state


def solve_once(presolved: PresolvedProblem, tol: float) -> Outcome:
    """Run one start to its end, for a problem that is a step of some other work."""
    options = Options("interior", tol=tol)
    with silent_subproblem():
        method = MultiStart(InteriorSolver(presolved, options), presolved, Plan(options, False), 1)
        while not method.done:
            method.advance(math.inf)
        return method.outcome()
