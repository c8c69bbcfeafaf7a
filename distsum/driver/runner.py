"""Running the stages of a route, until the audit accepts an answer or no stage is left.

policy.py makes the decisions, judge.py gives the verdicts, and this module acts on them. Everything
that leaves here is in the user's variables, with iterations counted across the stages.
"""

import logging
import math
from dataclasses import replace

import numpy as np

from distsum.core.errors import InputError
from distsum.core.types import Array
from distsum.driver import policy, stages
from distsum.driver.audit.objective import ObjectiveProperties
from distsum.driver.audit.verdict import Audit, Verdict
from distsum.driver.judge import EndedStage, Judge
from distsum.driver.policy import Action, Stage
from distsum.driver.position import (
    Position,
    postsolve_outcome,
    postsolve_rows,
)
from distsum.driver.resume import Saved
from distsum.interface.log import explain, silent_subproblem
from distsum.interface.options import Options
from distsum.interface.result import Result, row_type
from distsum.methods.base import Method, Outcome, Plan, WarmStart
from distsum.methods.branch.tree_size import describe_tree_size
from distsum.methods.fit import check_fit
from distsum.methods.state import State
from distsum.prepare.dropped_data import dropped_data, settings_that_keep_all
from distsum.prepare.original import OriginalProblem
from distsum.prepare.preparation import (
    Preparation,
    PresolveSettings,
    literal_settings,
)
from distsum.prepare.presolved import PresolvedProblem
from distsum.process.control import Control
from distsum.sets.multipliers import EmptySet
from distsum.sets.projector import ProjectionError

log = logging.getLogger("distsum")
_FAILURES = EmptySet, ProjectionError, InputError
_IMPROVEMENT = 1e-6  # relative to the value: a smaller one is not worth another repeat
# A method that stalls this many typical sizes out was following a ray, which scaling there would
# only hide.
_FAR_OUT = 1e4


class Runner:
    """Every call is collective. It is driven like a method; `verdict` is set once it is done."""

    def __init__(
        self,
        original: OriginalProblem,
        x0: Array | None,
        plan: Plan,
        control: Control,
        saved: Saved | None,
        *,
        auxiliary: bool = False,
    ) -> None:
        """An `auxiliary` run is a step of another's check, and no user's model judges it."""
        tol, self._is_auxiliary = plan.options.tol, auxiliary
        self._judge = Judge(original, x0, tol, control, self._auxiliary_run, auxiliary=auxiliary)
        self._original, self._x0, self._plan, self._control = original, x0, plan, control
        self.verdict: Verdict | None = None
        self._final: Outcome | None = None
        self._method: Method | None = None
        self._failure: Exception | None = None  # why there is no method
        self._later: list[Stage] = []  # the rest of the route
        self._facts = ObjectiveProperties()
        self._begin(Position() if saved is None else saved.position)
        if saved is not None and saved.state and self._method is not None:
            self._restore(self._method, saved)
        self.settle()

    @property
    def done(self) -> bool:
        return self.verdict is not None

    @property
    def limit(self) -> int:
        return self._position.iterations + (self._method.limit if self._method else 0)

    @property
    def scale(self) -> Array:
        return self._preparation.scale

    def advance(self, until: float) -> Array:
        """Return new rows of the trajectory. Call `settle` once they are recorded."""
        if self._method is not None and not self._method.done:
            try:
                rows = self._method.advance(until)
                return postsolve_rows(rows, self._preparation, self._position)
            except _FAILURES as error:
                self._fail(error, self._position, self._presolved)
        return np.empty(0, row_type(0))

    def settle(self) -> None:
        """If the stage has ended, begin the next one, or set the verdict."""
        while self.verdict is None and (self._method is None or self._method.done):
            with self._control.in_one_piece("checking the answer"):
                own = self._method.outcome() if self._method else Outcome()
                if self._continued(own):
                    continue
                outcome = postsolve_outcome(own, self._preparation, self._position)
                verdict, outcome = self._judge.verdict(self._ended_stage(outcome), outcome)
                explain("audit: %s. %s", verdict.status, verdict.message)
                following = self._following(verdict, outcome)
            if following is None:
                self.verdict, self._final = verdict, replace(outcome, fun=verdict.fun)
                return
            reason = _reason_to_go_on(verdict, own)
            if not self._is_auxiliary:
                log.info("%s Going on with %s.", reason, following.stage or "other sizes")
            with self._control.in_one_piece("setting up"):
                self._begin(following)

    def outcome(self) -> Outcome:
        if self._final is not None:
            return self._final
        earlier, own = self._position, self._method.outcome() if self._method else Outcome()
        outcome = postsolve_outcome(own, self._preparation, earlier)
        if own.iterations == 0 and own.last_row is None:  # the stage has not taken its first step
            outcome.iterations = max(outcome.iterations - 1, 0)
        if earlier.x is not None and not outcome.fun <= earlier.fun:
            return replace(outcome, x=earlier.x, fun=earlier.fun)
        return outcome

    def state(self) -> State:
        if self._method is None:
            return Saved(self._position).stored()
        return Saved(self._position, self._method.state(), self._method.state_version).stored()

    # Beginning a stage. If the run is stopped meanwhile, the stage before stays as it was.

    def _begin(self, position: Position) -> None:
        """Presolve the problem anew, choose the route, and build this position's stage."""
        options, x0 = self._plan.options, self._x0 if position.x is None else position.x
        preparation = Preparation(self._original, x0, position.settings)
        cleaned, is_fresh = preparation.original, position.settings.scale is None
        in_doubt = is_fresh and cleaned is not self._original
        if in_doubt and dropped_data(self._original, cleaned, preparation.scale):
            explain("presolve: the small coefficients are kept, since they matter")
            preparation = Preparation(self._original, x0, settings_that_keep_all(self._original))
        position, later = replace(position, settings=preparation.settings), self._later
        with self._original.team.together():
            self._control.check()
        presolved = None
        try:
            defer = position.is_first and policy.defers_projections(preparation.region, options)
            presolved = PresolvedProblem(
                preparation, options.tol, self._control, defer_projections=defer
            )
            for original in {self._original, preparation.original}:
                original.adopt(presolved.block)
            check_fit(options.method, presolved)
            stage, later = self._place_on_route(presolved, position)
            position = replace(position, stage=stage.name)
            stages.prepare_for(stage, presolved)
            method = stages.build(stage, presolved, self._plan_at(position), later)
        except _FAILURES as error:
            self._fail(error, position, presolved)
        else:
            self._method, self._failure, self._presolved = method, None, presolved
            self._facts = ObjectiveProperties(
                presolved.convex, presolved.pseudoconvex, describe_tree_size(presolved)
            )
        self._position, self._preparation = position, preparation
        self._later = [stage for stage in later if stage.name != position.stage]
        self.audit = Audit(self._original, preparation.original, options.tol)

    def _place_on_route(
        self, presolved: PresolvedProblem, position: Position
    ) -> tuple[Stage, list[Stage]]:
        """Return the position's stage, or else the first, and the stages that follow it."""
        structure, route = policy.choose_route(presolved, self._plan.options)
        names = [stage.name for stage in route]
        if position.is_first:
            explain("route: %s, for %s", ", then ".join(names), structure)
        name = position.stage or names[0]
        if name not in names:  # other presolve settings, or a new limit, have changed the route
            return Stage(name), [stage for stage in route if stage == policy.GLOBAL]
        return route[names.index(name)], route[names.index(name) + 1 :]

    def _plan_at(self, position: Position, warm_start: WarmStart | None = None) -> Plan:
        options = self._plan.options
        if options.max_iter is not None:
            options = replace(options, max_iter=max(options.max_iter - position.iterations, 0))
        return Plan(options, self._plan.watched, warm_start, position.iterations)

    def _warm_start(self, position: Position, warm_start: WarmStart, later: list[Stage]) -> None:
        """Build this position's stage on the problem as it is already presolved."""
        plan = self._plan_at(position, warm_start)
        try:
            self._method = stages.build(Stage(position.stage), self._presolved, plan, later)
        except _FAILURES as error:
            self._fail(error, position, self._presolved)
        self._position, self._later = position, later

    def _fail(
        self, error: Exception, position: Position, presolved: PresolvedProblem | None
    ) -> None:
        """Only the first stage can refuse the problem; the paper's methods need projections."""
        is_empty = self._judge.proves_empty(error, presolved)
        refuses = position.is_first and not is_empty and not self._is_auxiliary
        if isinstance(error, InputError) and refuses:
            raise error
        if isinstance(error, ProjectionError) and position.stage in policy.PAPER:
            raise error
        self._method, self._failure = None, error

    # Resuming.

    def _restore(self, method: Method, saved: Saved) -> None:
        try:
            if saved.version == method.state_version:
                method.restore(saved.state)
            elif saved.result is not None and saved.result.x is not None:
                self._restart_from(saved.result, saved.result.x)
        except _FAILURES as error:
            self._fail(error, self._position, self._presolved)

    def _restart_from(self, result: Result, x: Array) -> None:
        """Go on from the incumbent, the starts and the bound of another version's checkpoint."""
        log.info(
            "%s has changed since this checkpoint; going on from its best point",
            self._position.stage,
        )
        sign, limit = self._original.sign, self._plan.options.max_iter
        checked = self.audit.judge(Outcome(x, sign * result.fun, at_limit=True), self._facts)
        warm_start = WarmStart(
            x=x - self._preparation.origin,
            fun=checked.fun if checked.inside else math.inf,
            bound=-math.inf if result.bound is None else sign * result.bound,
            start_values=sign * result.start_values,
        )
        done = result.iterations + 1 if limit is None else min(result.iterations + 1, limit)
        self._warm_start(replace(self._position, iterations=done), warm_start, self._later)

    # Ending a stage.

    def _continued(self, own: Outcome) -> bool:
        """Begin the next stage from this outcome, unaudited, if the policy says so."""
        spent = self._position.iterations + own.iterations + 1
        if own.x is None or not self._later or self._is_past_limit(spent):
            return False
        following, *later = self._later
        if not (reason := policy.warm_handover(self._presolved, following, own)):
            return False
        explain("%s Going on with %s.", reason, following.name)
        position = replace(self._position, stage=following.name, iterations=spent)
        self._warm_start(
            position, WarmStart(own.x, own.fun, x_last=own.x_last, unit=own.unit), later
        )
        return True

    def _ended_stage(self, outcome: Outcome) -> EndedStage:
        return EndedStage(
            position=self._position,
            preparation=self._preparation,
            presolved=self._presolved if self._method else None,
            failure=self._failure,
            audit=self.audit,
            facts=self._facts,
            out_of_iterations=self._is_past_limit(outcome.iterations + 1),
        )

    def _is_past_limit(self, iterations: int) -> bool:
        return (limit := self._plan.options.max_iter) is not None and iterations > limit

    def _following(self, verdict: Verdict, outcome: Outcome) -> Position | None:
        """Return the position that the policy chooses after this verdict, or None to finish."""
        before, spent = self._position, outcome.iterations + (outcome.last_row is not None)
        after = replace(before, is_first=False, iterations=spent, repeats=before.repeats + 1)
        if verdict.inside and verdict.fun < math.inf:
            after = replace(after, x=outcome.x, fun=verdict.fun, bound=verdict.bound)
            after = replace(after, message=verdict.message)
        moderate = self._start_without_overflow(verdict, outcome)
        allowed = self._plan.options.tol * max(abs(verdict.fun), outcome.unit)
        ended = policy.Audited(
            stage=before.stage,
            status=verdict.status,
            gap_is_open=verdict.fun - verdict.bound > allowed,
            out_of_iterations=self._is_past_limit(spent),
            presolve_found_no_point=outcome.x is None and before.settings.presolve,
            can_rescale=verdict.status == "stalled" and self._can_rescale(verdict, outcome),
            repeats=before.repeats,
            overflowed=moderate is not None,
            improved=after.fun < before.fun - _IMPROVEMENT * abs(after.fun),
        )
        if (action := policy.after_audit(ended, self._later)) is Action.FINISH:
            return None
        explain("policy: %s", action.value)
        if action is Action.RESTART and moderate is not None:
            settings = PresolveSettings(np.where(self._original.positive, 0.0, moderate))
            return replace(after, x=moderate, fun=math.inf, settings=settings, stage="", repeats=0)
        if action is Action.UNDO_PRESOLVE:
            return replace(after, settings=literal_settings(self._original))
        if action is Action.RESCALE:
            return replace(after, settings=self._rescaled(verdict, outcome))
        stage = policy.GLOBAL if action is Action.BRANCH else self._later[0]
        return replace(after, settings=PresolveSettings(), stage=stage.name, repeats=0)

    def _start_without_overflow(self, verdict: Verdict, outcome: Outcome) -> Array | None:
        """Return a point with moderate exponents, if the first stage has stalled at huge ones."""
        if not self._position.is_first or verdict.status != "stalled" or outcome.x is None:
            return None
        search = self._judge.stall_search()
        return None if search is None else search.start_without_overflow(outcome.x)

    def _can_rescale(self, verdict: Verdict, outcome: Outcome) -> bool:
        if outcome.x is None or outcome.x_last is None or verdict.at is None:
            return False
        preparation = self._preparation
        free = np.isinf(preparation.original.region.implied_box).any(axis=0)
        reach = np.where(free & (not outcome.certificate.converged), _FAR_OUT * self.scale, np.inf)
        return bool((np.abs(outcome.x - preparation.origin) < reach).all())

    def _rescaled(self, verdict: Verdict, outcome: Outcome) -> PresolveSettings:
        """Return settings with the origin at x, and the sizes that the objective shows there."""
        original, lengths = self._preparation.original, None
        assert verdict.at is not None and outcome.x is not None
        if verdict.inside and not original.region.customs:
            lengths = self.audit.lengths(verdict.at, outcome)
        if lengths is not None:  # rounded, since their last bits depend on the number of ranks
            lengths = np.exp2(np.round(np.log2(lengths)))
        origin = np.where(original.positive, 0.0, outcome.x)
        return PresolveSettings(origin, lengths, cleaned=self._position.settings.cleaned)

    def _auxiliary_run(
        self, system: OriginalProblem, start: Array | None, tol: float
    ) -> tuple[Verdict, Outcome]:
        """Run `auto` to its end on a problem that is a step of the judge's checks."""
        plan = Plan(Options(tol=tol), watched=False)
        with silent_subproblem():
            runner = Runner(system, start, plan, self._control, None, auxiliary=True)
            while runner.verdict is None:
                runner.advance(math.inf)
                runner.settle()
        return runner.verdict, runner.outcome()


def _reason_to_go_on(verdict: Verdict, own: Outcome) -> str:
    if verdict.status != "iteration_limit":  # the method's own limit, since the user's is final
        return verdict.message
    return own.handover or "These steps are slow."
