"""One method after another on one problem, until the audit accepts an answer or none is left.

Everything that leaves here is in the user's variables, with iterations counted across attempts.
"""

import logging
from dataclasses import replace

import numpy as np

from distsum.certificates.certificate import Certificate
from distsum.certificates.infeasibility.empty_region import find_proof, mended
from distsum.certificates.infeasibility.farkas import exact_proof
from distsum.certificates.unbounded import unboundedness_candidates
from distsum.core.errors import InputError
from distsum.core.types import Array
from distsum.driver import ladder, restate
from distsum.driver.audit.findings import Facts, Verdict
from distsum.driver.audit.membership import needs_its_size
from distsum.driver.audit.verdict import Audit
from distsum.driver.ladder import Attempt
from distsum.interface.result import row_type
from distsum.methods.base import Method, Outcome, Plan
from distsum.methods.branch.outlook import outlook
from distsum.methods.choose import PAPER, method_names, new_method, spares_projections
from distsum.methods.external import OneCall
from distsum.methods.fit import check_fit
from distsum.methods.state import State, nested, unnested
from distsum.prepare.original import OriginalProblem
from distsum.prepare.preparation import Preparation, moved_region
from distsum.prepare.presolved import PresolvedProblem
from distsum.process.control import Control
from distsum.sets.multipliers import EmptySet
from distsum.sets.projector import ProjectionError

log = logging.getLogger("distsum")
_FAILURES = EmptySet, ProjectionError, InputError
_LOCAL = "stationary", "not_attained", "stalled"  # statuses that leave room for far better points


class Attempts:
    """Collective throughout. It is driven like a method; `verdict` is set once it is done."""

    def __init__(
        self,
        original: OriginalProblem,
        x0: Array | None,
        plan: Plan,
        control: Control,
        state: State,
    ) -> None:
        self._stated, self._x0, self._plan, self._control = original, x0, plan, control
        self.verdict: Verdict | None = None
        self._final: Outcome | None = None
        self._method: Method | None = None
        self._failure: Exception | None = None  # why there is no method
        self._later: list[str] = []  # the methods that auto has left
        self._facts = Facts()
        self._begin(Attempt.from_state(unnested("attempt", state)), unnested("method", state))
        self.settle()

    @property
    def done(self) -> bool:
        return self.verdict is not None

    @property
    def limit(self) -> int:
        return self._attempt.iterations + (self._method.limit if self._method else 0)

    @property
    def scale(self) -> Array:
        return self._preparation.scale

    def advance(self, until: float) -> Array:
        """New rows of the trajectory. Call `settle` once they are safe."""
        if self._method is not None and not self._method.done:
            try:
                return restate.rows(self._method.advance(until), self._preparation, self._attempt)
            except _FAILURES as error:
                self._fail(error, self._attempt)
        return np.empty(0, row_type(0))

    def settle(self) -> None:
        """Audit an attempt that has ended, and either conclude or begin the next."""
        while self.verdict is None and (self._method is None or self._method.done):
            with self._control.in_one_piece("checking the answer"):
                verdict, outcome = self._unless_unbounded(*self._audited())
                ended = ladder.Ended(self._attempt, self._preparation, verdict, outcome, self.audit)
                following = ladder.next_attempt(
                    ended, self._plan.options, self._later, self._stated
                )
            if following is None:
                self.verdict, self._final = verdict, replace(outcome, fun=verdict.fun)
                return
            slow = verdict.status == "iteration_limit"  # the method's own, as the user's is final
            reason = "These steps are slow." if slow else verdict.message
            if isinstance(self._method, OneCall) and outcome.x_last is None:
                reason = "That gave no answer."
            log.info("%s Going on with %s.", reason, following.method or "other sizes")
            with self._control.in_one_piece("setting up"):
                self._begin(following, {})

    def outcome(self) -> Outcome:
        if self._final is not None:
            return self._final
        earlier, outcome = self._attempt, self._own_outcome()
        if earlier.x is not None and not outcome.fun <= earlier.fun:
            return replace(outcome, x=earlier.x, fun=earlier.fun)
        return outcome

    def state(self) -> State:
        method = self._method.state() if self._method else {}
        return nested("attempt", self._attempt.state()) | nested("method", method)

    def _begin(self, attempt: Attempt, state: State) -> None:
        """If the run is stopped meanwhile, the attempt before stays as it was."""
        options, x0 = self._plan.options, self._x0 if attempt.x is None else attempt.x
        if options.max_iter is not None:
            options = replace(options, max_iter=max(options.max_iter - attempt.iterations, 0))
        preparation = Preparation(self._stated, x0, attempt.frame)
        attempt, later = replace(attempt, frame=preparation.settings), self._later
        with self._stated.team.together():
            self._control.check()
        try:
            defer_projections = attempt.first and spares_projections(preparation.region, options)
            presolved = PresolvedProblem(
                preparation, options.tol, self._control, defer_projections=defer_projections
            )
            check_fit(options.method, presolved)
            names = method_names(presolved, options)
            attempt = replace(attempt, method=attempt.method or names[0])
            later = names[names.index(attempt.method) + 1 :] if attempt.method in names else []
            plan = replace(self._plan, options=options)
            method = new_method(attempt.method, presolved, plan, later)
            if state:
                method.restore(state)
        except _FAILURES as error:
            self._fail(error, attempt)
        else:
            self._method, self._failure, self._instance = method, None, presolved
            self._facts = Facts(presolved.convex, presolved.pseudoconvex, outlook(presolved))
            for original in {self._stated, preparation.original}:
                original.adopt(presolved.block)
        self._attempt, self._preparation = attempt, preparation
        self._later = [name for name in later if name != attempt.method]
        self.audit = Audit(self._stated, preparation.original, options.tol)

    def _fail(self, error: Exception, attempt: Attempt) -> None:
        """Only the first attempt can refuse the problem; the paper's methods need projections."""
        if isinstance(error, InputError) and attempt.first:
            raise error
        if isinstance(error, ProjectionError) and attempt.method in PAPER:
            raise error
        self._method, self._failure = None, error

    def _own_outcome(self) -> Outcome:
        if self._method is None:
            return Outcome(iterations=self._attempt.iterations)
        return restate.outcome(self._method.outcome(), self._preparation, self._attempt)

    def _audited(self) -> tuple[Verdict, Outcome]:
        earlier, outcome = self._attempt, self._own_outcome()
        if outcome.x is None and earlier.x is None:
            return self._audited_emptiness(), outcome
        if outcome.x is not None:
            verdict = self.audit.judge(outcome, self._facts)
            if (
                verdict.inside
                and earlier.x is None
                and needs_its_size(self._stated.region, outcome.x)
            ):
                emptiness = self._audited_emptiness()
                if emptiness.status == "infeasible":
                    return emptiness, Outcome(iterations=outcome.iterations)
            slack = self._plan.options.tol * max(abs(verdict.fun), outcome.unit)
            no_worse = verdict.inside and not earlier.fun < verdict.fun - slack
            if verdict.status in ("infeasible", "unbounded") or earlier.x is None or no_worse:
                return verdict, outcome
        # An earlier attempt's point is the best. Of this one's evidence, only a bound applies.
        certificate = Certificate(bound=max(outcome.certificate.bound, earlier.bound))
        outcome = replace(outcome, x=earlier.x, fun=earlier.fun, certificate=certificate)
        return self.audit.judge(replace(outcome, remark=earlier.message), self._facts), outcome

    def _unless_unbounded(self, verdict: Verdict, outcome: Outcome) -> tuple[Verdict, Outcome]:
        """Try the paths that a local method may never have come near."""
        local = verdict.status in _LOCAL and verdict.inside and verdict.bound == -np.inf
        for path, start in (
            unboundedness_candidates(self._instance) if local and self._method else ()
        ):
            x = outcome.x if start is None else self._preparation.original_point(start)
            other = replace(outcome, x=x, certificate=restate.certificate(path, self._preparation))
            if (found := self.audit.judge(other, self._facts)).status == "unbounded":
                return found, other
        return verdict, outcome

    def _audited_emptiness(self) -> Verdict:
        preparation, failure, region = self._preparation, self._failure, self._stated.region
        if isinstance(failure, EmptySet) and failure.proof is not None:
            rough = preparation.original_multipliers(failure.proof)
            verdict = self.audit.judge_empty(rough)
            if verdict.status != "infeasible":
                with self._stated.team.together():
                    exact = exact_proof(region, preparation.scale, rough)
                verdict = self.audit.judge_empty(exact or rough)
            if verdict.status == "infeasible":
                return verdict
        with self._stated.team.together():
            moved = moved_region(region, preparation.origin)
            proof = find_proof(moved, preparation.scale, self.audit.calls).moved(preparation.origin)
        verdict = self.audit.judge_empty(proof)
        if verdict.status == "infeasible":
            return verdict
        return self.audit.judge_empty(mended(proof, region, preparation.scale))
