"""The verdict on a stage that has ended.

The audit checks the method's point and certificate. Where they prove too little, searches for a
ray, a pole or a certificate of infeasibility follow, and the audit checks what those find. Last,
the verdict is put to the model as the user wrote it (model_check.py).
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from distsum.certificates.certificate import Certificate
from distsum.certificates.empty_region import (
    find_farkas_multipliers,
    with_overlooked_terms_cancelled,
)
from distsum.certificates.farkas import refined_farkas_multipliers
from distsum.certificates.recession import unboundedness_candidates
from distsum.core.errors import InputError
from distsum.core.tolerances import PRIMAL_FEASIBILITY
from distsum.core.types import Array
from distsum.driver import policy
from distsum.driver.audit.feasibility import is_feasible_only_by_size
from distsum.driver.audit.objective import ObjectiveProperties
from distsum.driver.audit.verdict import Audit, Verdict
from distsum.driver.model_check import ModelJudge
from distsum.driver.position import (
    Position,
    postsolve_certificate,
)
from distsum.driver.stalls import StallSearch, is_searchable, solve_convex
from distsum.methods.base import Outcome
from distsum.prepare import constraints
from distsum.prepare.domain import NoInterior
from distsum.prepare.original import OriginalProblem
from distsum.prepare.preparation import (
    Preparation,
    moved_region,
)
from distsum.prepare.presolved import PresolvedProblem
from distsum.process.control import Control
from distsum.sets.multipliers import EmptySet
from distsum.sets.region import FeasibleRegion

Judged = tuple[Verdict, Outcome]
AuxiliaryRun = Callable[[OriginalProblem, Array | None, float], Judged]  # problem, start and tol
_LOCAL_STATUSES = "stationary", "not_attained", "stalled"  # these leave room for far better points
_READ_AS_ZERO = (
    "Some coefficients below 1e-14 were read as rounding error of 0; if they are meant, "
    "bound or rescale their variables."
)
_CUT_OFF = (
    "The tangent planes of the inequalities leave no point of the constraint set, so they have no "
    "common solution. Loosen the levels; x is the nearest miss found."
)


class EndedStage(NamedTuple):
    """What the judge needs to know of a stage, beside its outcome."""

    position: Position
    preparation: Preparation
    presolved: PresolvedProblem | None  # None if the stage has failed
    failure: Exception | None
    audit: Audit
    facts: ObjectiveProperties
    out_of_iterations: bool  # the user's limit is reached


class Judge:
    """Every call is collective. No user's model judges an `auxiliary` run."""

    def __init__(
        self,
        original: OriginalProblem,
        x0: Array | None,
        tol: float,
        control: Control,
        run_auxiliary: AuxiliaryRun,
        *,
        auxiliary: bool,
    ) -> None:
        self._original, self._x0, self._tol, self._control = original, x0, tol, control
        self._run_auxiliary = run_auxiliary
        self._model = None if auxiliary else ModelJudge(original, tol, self)
        self._pinned: Verdict | None = None  # `infeasible`, if the domains leave X no point

    def verdict(self, stage: EndedStage, outcome: Outcome) -> Judged:
        """Return the stage's verdict, and the outcome that it is about."""
        self._stage = stage
        judged = self._audited(outcome)
        for check in (
            self._unless_unbounded,
            self._unless_explained,
            self._unless_signs_differ,
            self._confirmed,
            self._with_dropped_coefficients_named,
        ):
            judged = check(*judged)
        return judged

    def proves_empty(self, error: Exception, presolved: PresolvedProblem | None) -> bool:
        """Return whether a stage has failed because no point of X is inside the terms' domains."""
        if isinstance(error, NoInterior) and presolved is not None and self._model is not None:
            x = presolved.preparation.original_point(presolved.space.point)
            self._pinned = self._model.without_interior(x, presolved.scale)
        return self._pinned is not None

    def _audited(self, outcome: Outcome) -> Judged:
        """Audit the stage's outcome, or the earlier incumbent if that is the better point."""
        earlier = self._stage.position
        if outcome.x is None and earlier.x is None:
            return self._pinned or self._audited_emptiness(), outcome
        if outcome.x is not None:
            verdict = self._stage.audit.judge(outcome, self._stage.facts)
            if (
                verdict.inside
                and earlier.x is None
                and is_feasible_only_by_size(self._original.region, outcome.x)
            ):
                emptiness = self._audited_emptiness()
                if emptiness.status == "infeasible":
                    return emptiness, Outcome(iterations=outcome.iterations)
            slack = self._tol * max(abs(verdict.fun), outcome.unit)
            no_worse = verdict.inside and not earlier.fun < verdict.fun - slack
            if verdict.status in ("infeasible", "unbounded") or earlier.x is None or no_worse:
                return verdict, outcome
        # Of this stage's certificate, only the bound applies to the earlier incumbent.
        certificate = Certificate(bound=max(outcome.certificate.bound, earlier.bound))
        outcome = replace(outcome, x=earlier.x, fun=earlier.fun, certificate=certificate)
        return self._stage.audit.judge(
            replace(outcome, remark=earlier.message), self._stage.facts
        ), outcome

    def _confirmed(self, verdict: Verdict, outcome: Outcome) -> Judged:
        """Put the audit's verdict to the model that the user wrote."""
        if self._model is None:
            return verdict, outcome
        return self._model.confirmed(
            (verdict, outcome),
            lambda moved: self._stage.audit.judge(moved, self._stage.facts),
            self._stage.preparation.scale,
            keep_bits=self._stage.position.stage in policy.PAPER,
        )

    def _with_dropped_coefficients_named(self, verdict: Verdict, outcome: Outcome) -> Judged:
        """Far enough along a ray any coefficient matters, so say if some were read as zero."""
        if verdict.status == "unbounded" and self._stage.preparation.original is not self._original:
            verdict = replace(verdict, message=f"{verdict.message} {_READ_AS_ZERO}")
        return verdict, outcome

    def solve_system(self, system: OriginalProblem, start: Array) -> tuple[str, Outcome]:
        """Run `auto` to its end on an auxiliary feasibility problem."""
        verdict, outcome = self._run_auxiliary(system, start, PRIMAL_FEASIBILITY)
        return verdict.status, outcome

    def _unless_signs_differ(self, verdict: Verdict, outcome: Outcome) -> Judged:
        """Solve an infeasible system again, if its other inequalities may make a depth negative.

        A denominator is taken as positive only if it is not negative on the whole set. Finding
        that out costs solves, and the system as it was read is infeasible whenever it matters.
        """
        original = self._original
        if verdict.status != "infeasible" or not original.feasibility or self._model is None:
            return verdict, outcome
        if not constraints.can_share_signs(original) or not constraints.has_depths_in_doubt(
            original
        ):
            return verdict, outcome
        try:
            signed = constraints.with_signs_from_components(original, self._control, solve_convex)
        except InputError:
            return verdict, outcome
        found, other = self._run_auxiliary(signed, self._x0, self._tol)
        if found.status != "feasible":
            return verdict, outcome
        return found, replace(outcome, x=other.x, fun=other.fun, certificate=other.certificate)

    def separating_cuts(self, region: FeasibleRegion, x: Array) -> tuple[Array, Array] | None:
        """Return tangents of the nonlinear inequalities that seem to leave the region no point."""
        search = self.stall_search()
        return None if search is None else search.cuts(region, x)

    def stall_search(self) -> StallSearch | None:
        """Return the searches that may explain a stall, unless a repeat would only redo them."""
        presolved, position = self._stage.presolved, self._stage.position
        if presolved is None or position.repeats or position.stage in policy.PAPER:
            return None
        if not is_searchable(self._original):
            return None
        return StallSearch(self._original, presolved)

    def _unless_explained(self, verdict: Verdict, outcome: Outcome) -> Judged:
        """Replace a stall by `infeasible` or `unbounded`, if a search finds the certificate."""
        if outcome.at_limit and self._stage.out_of_iterations:
            return verdict, outcome  # the run may be resumed, and must then end as an unbroken one
        if verdict.status != "stalled" or (search := self.stall_search()) is None:
            return verdict, outcome
        if outcome.x is not None and search.proves_infeasible(outcome.x):
            return replace(verdict, status="infeasible", message=_CUT_OFF), outcome
        for x, ray in search.rays():
            other = replace(outcome, x=x, certificate=Certificate(ray=ray))
            if (found := self._stage.audit.judge(other, self._stage.facts)).status == "unbounded":
                return found, other
        return verdict, outcome

    def _unless_unbounded(self, verdict: Verdict, outcome: Outcome) -> Judged:
        """Try the rays and poles that a local method may never have come near."""
        local = verdict.status in _LOCAL_STATUSES and verdict.inside and verdict.bound == -np.inf
        if not local or self._stage.presolved is None:
            return verdict, outcome
        for path, start in unboundedness_candidates(self._stage.presolved):
            x = outcome.x if start is None else self._stage.preparation.original_point(start)
            other = replace(
                outcome, x=x, certificate=postsolve_certificate(path, self._stage.preparation)
            )
            if (found := self._stage.audit.judge(other, self._stage.facts)).status == "unbounded":
                return found, other
        return verdict, outcome

    def _audited_emptiness(self) -> Verdict:
        """Look for a Farkas certificate that X is empty: the method's own first, then an LP's."""
        preparation, failure, region = (
            self._stage.preparation,
            self._stage.failure,
            self._original.region,
        )
        if isinstance(failure, EmptySet) and failure.proof is not None:
            rough = preparation.original_multipliers(failure.proof)
            verdict = self._stage.audit.judge_empty(rough)
            if verdict.status != "infeasible":
                with self._original.team.together():
                    exact = refined_farkas_multipliers(region, preparation.scale, rough)
                verdict = self._stage.audit.judge_empty(exact or rough)
            if verdict.status == "infeasible":
                return verdict
        with self._original.team.together():
            moved = moved_region(region, preparation.origin)
            proof = find_farkas_multipliers(
                moved, preparation.scale, self._stage.audit.calls
            ).moved(preparation.origin)
        verdict = self._stage.audit.judge_empty(proof)
        if verdict.status == "infeasible":
            return verdict
        return self._stage.audit.judge_empty(
            with_overlooked_terms_cancelled(proof, region, preparation.scale)
        )
