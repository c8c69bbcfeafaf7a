"""The last word on a claim belongs to the model that the user wrote.

A problem from CVXPY reaches the solver as a reformulation, and the audit can judge only that. So
the original objective and constraints are evaluated too, before any claim stands.
"""

import math
from dataclasses import replace

from distsum.driver.audit.verdict import Verdict
from distsum.methods.base import Outcome
from distsum.prepare.original import OriginalProblem


def confirmed(
    original: OriginalProblem, verdict: Verdict, outcome: Outcome, tol: float
) -> tuple[Verdict, Outcome]:
    """Collective: return the verdict if the user's model agrees with it, or else `stalled`."""
    check, x = original.problem._check, outcome.x
    if check is None or verdict.status == "stalled":
        return verdict, outcome
    with original.team.together():
        if x is not None and verdict.status not in ("infeasible", "unbounded"):
            x = check.into_domain(x)
        dispute = check.dispute(x, original.sign * verdict.fun, verdict.status, tol)
    if dispute is not None:
        message = f"No answer: {dispute}."
        return replace(verdict, status="stalled", message=message, bound=-math.inf), outcome
    if check.assumption is not None and verdict.bound > -math.inf:
        # The bound holds only where the assumed sign does, so for the user's model x is local.
        verdict = replace(verdict, bound=-math.inf, message=f"{verdict.message} {check.assumption}")
        if verdict.status == "optimal":
            message = f"No point near x is better. {check.assumption}"
            verdict = replace(verdict, status="stationary", message=message)
    return verdict, replace(outcome, x=x)
