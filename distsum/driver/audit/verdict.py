"""From a point and its evidence to a status."""

import math
from dataclasses import replace

import numpy as np

from distsum.certificates.certificate import FarkasCertificate
from distsum.compiled.callbacks import Callbacks
from distsum.core.types import Array
from distsum.driver.audit import duality, levels, support
from distsum.driver.audit.findings import BEATEN, ROUNDING, Facts, Verdict, unit_of, unproved
from distsum.driver.audit.first_order import FirstOrder
from distsum.driver.audit.inequalities import count_unmet, outside
from distsum.driver.audit.objective import ObjectiveAudit
from distsum.methods.base import Outcome
from distsum.prepare.evaluator import PointEvaluation
from distsum.prepare.original import OriginalProblem
from distsum.sets.multipliers import Multipliers

_CONFLICT = (
    "A weighted sum of the inequalities fails on the whole constraint set, so they have no common "
    "solution."
)


class Audit:
    """Collective throughout. Outcomes are given in the user's variables."""

    def __init__(self, literal: OriginalProblem, read: OriginalProblem, tol: float) -> None:
        """`read` has rounding residue as zero. No problem is infeasible for want of that."""
        self._literal, self._stated, self._tol = literal, read, tol
        self.calls = Callbacks(read.team.rank)
        opaque = not all(part.numerator.differentiable for part in read.block.parts)
        (self._opaque,) = read.team.any(opaque)
        self._objective = ObjectiveAudit(read, tol, self._opaque)

    def judge(self, outcome: Outcome, facts: Facts) -> Verdict:
        """The status of a method that has ended."""
        assert outcome.x is not None
        missed = outside(self._stated, self.calls, outcome.x)
        at, exclusion = self.point(outcome.x), None
        conflict = outcome.certificate.farkas
        if conflict is not None and not self._stated.feasibility and not missed:
            outcome, exclusion = self._with_checked_level(at, outcome, conflict)
            conflict = None
        # The method's own sum keeps the result and the trajectory alike to the last bit.
        agrees = abs(outcome.fun - at.fun) <= ROUNDING * at.magnitude
        fun = outcome.fun if agrees else at.fun
        verdict = Verdict("stalled", "", fun, self.bound(outcome, fun), not missed, at)
        if conflict is not None and (proof := self._proof(conflict)):
            verdict.status, verdict.message = "infeasible", proof
        elif missed:
            verdict.message = f"No answer: {missed}. {outcome.remark}".strip()
        elif self._stated.feasibility:
            verdict.status, verdict.message = self._of_inequalities(at, outcome)
            if verdict.status != "feasible":
                verdict.message = f"{verdict.message} {self.failing(at)}".strip()
        else:
            verdict.status, verdict.message = self._objective.status(
                at, outcome, facts, verdict, exclusion
            )
        return verdict

    def judge_empty(self, proof: Multipliers) -> Verdict:
        with self._stated.team.together():
            proved = duality.proves_empty(self._literal.region, self.calls, proof)
        if not proved:
            return Verdict(
                "stalled",
                "No point of the constraint set was found, and it could not be proved empty. Check "
                "for rows that nearly contradict each other, or give an x0 inside it.",
            )
        reason = support.emptiness(self._literal, proof)
        return Verdict(
            "infeasible", f"The constraint set is empty: {reason}. Relax or remove a constraint."
        )

    def point(self, x: Array) -> PointEvaluation:
        return PointEvaluation(self._stated, self.calls, x)

    def bound(self, outcome: Outcome, fun: float) -> float:
        """The method's bound, unless a point of this value beats it."""
        bound = outcome.certificate.bound
        if self._stated.feasibility or fun < bound - BEATEN * max(abs(fun), unit_of(outcome)):
            return -math.inf
        return float(np.fmin(bound, fun))

    def lengths(self, at: PointEvaluation, outcome: Outcome) -> Array | None:
        """The sizes of the variables as the objective shows them at this point."""
        if self._opaque or self._stated.feasibility or not math.isfinite(at.fun):
            return None
        return FirstOrder(at, outcome.certificate, unit_of(outcome), 0.0).lengths

    def _with_checked_level(
        self, at: PointEvaluation, outcome: Outcome, conflict: FarkasCertificate
    ) -> tuple[Outcome, levels.Exclusion | None]:
        """The outcome keeps its bound only if the conflict at that level holds."""
        certificate, lengths = outcome.certificate, self.lengths(at, outcome)
        single = self._stated.problem._is_minimax or self._stated.layout.m == 1
        if single and lengths is not None and math.isfinite(certificate.bound):
            exclusion = levels.exclusion(at, conflict, certificate.bound, lengths)
            if exclusion.proved:
                return outcome, exclusion
        return replace(outcome, certificate=replace(certificate, bound=-math.inf)), None

    def failing(self, at: PointEvaluation) -> str:
        """A sentence on the inequalities of a feasibility problem that fail at a point, if any."""
        return support.failing(at, self._tol) if self._stated.feasibility else ""

    def _proof(self, conflict: FarkasCertificate) -> str:
        """What the conflict proves, in words; empty if it proves nothing."""
        at = PointEvaluation(self._literal, self.calls, conflict.point)
        if not duality.proves_conflict(at, conflict):
            return ""
        weights, limits = conflict.weights, self._literal.nonlinear
        if self._stated.feasibility:
            details = [support.conflicting(at, weights), support.reading(at, weights)]
        elif limits is not None and (held := conflict.multipliers.nonlinear) is not None:
            own = PointEvaluation(limits, self.calls, conflict.point)
            details = [support.conflicting(own, held, self._literal), support.reading(own, held)]
        else:
            details = []
        advice = "Loosen the levels; x is the nearest miss found."
        return " ".join(filter(None, [_CONFLICT, *details, advice]))

    def _of_inequalities(self, at: PointEvaluation, outcome: Outcome) -> tuple[str, str]:
        settled = outcome.certificate.converged
        if not settled and (outcome.at_limit or count_unmet(at, self._tol, 0.0)):
            return unproved(outcome)
        if settled and (unmet := count_unmet(at, self._tol, unit_of(outcome))):
            return "stalled", (
                f"No answer: {unmet} of the inequalities miss the tolerance in your units, though "
                "the method took them to hold. Use a larger --tol, or rescale the variables."
            )
        return "feasible", "Every inequality holds within the tolerance."
