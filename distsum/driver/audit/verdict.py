"""From a method's point and certificate to a status."""

import math
from dataclasses import dataclass, field

from distsum.certificates.certificate import FarkasCertificate
from distsum.compiled.callbacks import Callbacks
from distsum.core.tolerances import ACCUMULATED_ROUNDING
from distsum.core.types import Array
from distsum.driver.audit import duality, support
from distsum.driver.audit.feasibility import count_violated, first_violation
from distsum.driver.audit.first_order import FirstOrder
from distsum.driver.audit.objective import (
    Finding,
    ObjectiveCheck,
    ObjectiveProperties,
    objective_unit,
    unless_refuted,
    unproved,
)
from distsum.methods.base import Outcome
from distsum.prepare.evaluator import BlockEvaluation, Derivatives, PointEvaluation
from distsum.prepare.original import OriginalProblem
from distsum.sets.multipliers import Multipliers

_INFEASIBLE = (
    "A weighted sum of the inequalities fails on the whole constraint set, so they have no common "
    "solution."
)


@dataclass
class Verdict:
    """What the audit found. The status is `stalled` if a check failed. Values are minimised."""

    status: str
    message: str
    fun: float = math.nan
    bound: float = -math.inf
    inside: bool = False  # x meets the constraints
    at: PointEvaluation | None = field(default=None, repr=False)
    derivatives: Derivatives | None = field(default=None, repr=False)  # of a sum, if worked out


class Audit:
    """The judge of outcomes, which are given in the user's variables. Every method is collective.

    `literal` is the problem exactly as given. In `cleaned`, coefficients that are only rounding
    error are zero. Points are judged by `cleaned`; a Farkas certificate must hold for `literal`.
    """

    def __init__(self, literal: OriginalProblem, cleaned: OriginalProblem, tol: float) -> None:
        self._literal, self._original, self._tol = literal, cleaned, tol
        self.calls = Callbacks(cleaned.team.rank)
        without_gradient = not all(part.numerator.differentiable for part in cleaned.block.parts)
        self._has_gradient = not cleaned.team.any(without_gradient)[0]

    def judge(self, outcome: Outcome, facts: ObjectiveProperties) -> Verdict:
        """Return the verdict on a method that has ended at a point."""
        assert outcome.x is not None
        violation, at = (
            first_violation(self._original, self.calls, outcome.x),
            self.point(outcome.x),
        )
        # The method's own sum keeps the result and the trajectory alike to the last bit.
        agrees = abs(outcome.fun - at.fun) <= ACCUMULATED_ROUNDING * at.magnitude
        fun = outcome.fun if agrees else at.fun
        if not violation and not self._original.feasibility:
            check = ObjectiveCheck(at, outcome, fun, self._tol, has_gradient=self._has_gradient)
            status, message = check.finding(facts)
            return Verdict(status, message, fun, check.bound, check.feasible, at, check.derivatives)

        farkas = outcome.certificate.farkas
        if farkas is not None and (proof := self._proof_of_infeasibility(farkas)):
            status, message = "infeasible", proof
        elif violation:
            status, message = "stalled", f"No answer: {violation}. {outcome.remark}".strip()
        else:
            status, message = self._check_inequalities(at, outcome)
            if status != "feasible":
                message = f"{message} {self.failing(at)}".strip()
        return Verdict(status, message, fun, self.bound(outcome, fun), not violation, at)

    def judge_empty(self, proof: Multipliers) -> Verdict:
        """Return the verdict on multipliers that are meant to prove the constraint set empty."""
        with self._original.team.together():
            proved = duality.proves_empty(self._literal.region, self.calls, proof)
        if not proved:
            return Verdict(
                "stalled",
                "No point of the constraint set was found, and it could not be proved empty. Check "
                "for rows that nearly contradict each other, or give an x0 inside it.",
            )
        reason = support.why_empty(self._literal, proof)
        return Verdict(
            "infeasible", f"The constraint set is empty: {reason}. Relax or remove a constraint."
        )

    def point(self, x: Array) -> PointEvaluation:
        """Evaluate the problem at x."""
        return PointEvaluation(self._original, self.calls, x)

    def bound(self, outcome: Outcome, fun: float) -> float:
        """Return the method's bound, or −inf if a point with this value refutes it."""
        if self._original.feasibility:
            return -math.inf
        return unless_refuted(outcome.certificate.bound, fun, objective_unit(outcome))

    def lengths(self, at: PointEvaluation, outcome: Outcome) -> Array | None:
        """Return the sizes of the variables as the objective shows them at this point."""
        if not self._has_gradient or self._original.feasibility or not math.isfinite(at.fun):
            return None
        return FirstOrder(at, outcome.certificate, objective_unit(outcome), 0.0).lengths

    def failing(self, at: PointEvaluation) -> str:
        """Return a sentence on the inequalities of a feasibility problem that fail, if any do."""
        return support.failing(at, self._tol) if self._original.feasibility else ""

    def _proof_of_infeasibility(self, farkas: FarkasCertificate) -> str:
        """Return the message for `infeasible` if the certificate holds, and otherwise ""."""
        literal = self._literal
        at = PointEvaluation(literal, self.calls, farkas.point)
        if not duality.proves_infeasible(at, farkas):
            return ""
        sentences = [_INFEASIBLE]
        if literal.feasibility:
            sentences.append(support.conflicting(literal, at, farkas.weights))
            sentences.append(support.assumed_signs(literal, farkas.weights))
        elif literal.nonlinear and (weights := farkas.multipliers.nonlinear) is not None:
            own = BlockEvaluation(literal.nonlinear.block, self.calls, farkas.point)
            sentences.append(support.conflicting(literal.nonlinear, own, weights, literal))
            sentences.append(support.assumed_signs(literal.nonlinear, weights))
        sentences.append("Loosen the levels; x is the nearest miss found.")
        return " ".join(filter(None, sentences))

    def _check_inequalities(self, at: PointEvaluation, outcome: Outcome) -> Finding:
        """Judge a point of the constraint set in a feasibility problem."""
        if not outcome.certificate.converged:
            if outcome.at_limit or count_violated(at, self._tol):
                return unproved(outcome)
        elif count := count_violated(at, self._tol, objective_unit(outcome)):
            return "stalled", (
                f"No answer: {count} of the inequalities miss the tolerance in your units, though "
                "the method took them to hold. Use a larger --tol, or rescale the variables."
            )
        return "feasible", "Every inequality holds within the tolerance."
