"""The last word on a claim belongs to the model that the user wrote.

The methods and most of the audit see a reformulation. So before any claim stands, the original
objective and constraints are evaluated at x: by audit/written.py or, for a problem from CVXPY, by
CVXPY. A point that fails only by lying on the edge of a domain, such as 0/0, is moved just inside
and audited again. If nothing is inside, the problem is infeasible; see open_set.py.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from distsum.compiled.callbacks import Callbacks
from distsum.core.tolerances import EPSILON
from distsum.core.types import Array
from distsum.driver.audit.verdict import Verdict
from distsum.driver.audit.written import Fault, WrittenModel
from distsum.driver.open_set import OpenSet, Pinned, Searches
from distsum.methods.base import Outcome
from distsum.prepare.original import OriginalProblem
from distsum.prepare.reductions import levels_out_of_range

Judged = tuple[Verdict, Outcome]
_STEPS = np.geomspace(EPSILON, 1.0, 27)  # the shares of the way to a point inside that are tried
_MOST_AUDITS = 3  # of points that the model accepts; those further in have only worse values


class ModelJudge:
    """Confirms, repairs or overrules the audit's verdicts. Every method is collective."""

    def __init__(self, original: OriginalProblem, tol: float, searches: Searches) -> None:
        self._original, self._tol, self._searches = original, tol, searches
        self._calls = Callbacks(original.team.rank)
        self._model = WrittenModel(original, self._calls, tol)

    def confirmed(
        self,
        judged: Judged,
        audit: Callable[[Outcome], Verdict],
        scale: Array,
        *,
        keep_bits: bool = False,
    ) -> Judged:
        """Return a verdict and a point on which the audit and the user's model agree.

        With `keep_bits`, a point is not moved for a fault that is only rounding error.
        """
        verdict, outcome = judged
        if verdict.status == "stalled" and (name := self._level_out_of_range()):
            message = f"The level of {name} is beyond the range of its function. Loosen it."
            judged = replace(verdict, status="infeasible", message=message), outcome
        elif verdict.status == "stalled" and outcome.x is not None:
            judged = self._off_the_edges(judged, audit, scale, None)
        elif (
            verdict.status not in ("stalled", "infeasible")
            and self._original.problem._check is None
        ):
            fault = self._fault(verdict, outcome, scale)
            if fault is not None and not (keep_bits and fault.is_rounding):
                judged = self._off_the_edges(judged, audit, scale, fault)
        return self._by_front_end(*self._unless_assumed(*judged))

    def without_interior(self, x: Array, scale: Array) -> Verdict | None:
        """Return `infeasible` if an open condition that fails at x is proved to fail everywhere."""
        edges = self._edges_near(x, scale)
        found = edges.search() if edges.edges else None
        return _infeasible(found) if isinstance(found, Pinned) else None

    def _edges_near(self, x: Array, scale: Array, *, anywhere: bool = False) -> OpenSet:
        given = self._original, self._model.constraints, x, scale, self._calls, self._searches
        return OpenSet(*given, anywhere=anywhere)

    def _level_out_of_range(self) -> str:
        """Return the name of an inequality of a feasibility problem that no value can meet."""
        if not self._original.feasibility:
            return ""
        own = []
        for part in self._original.block.parts:
            if (never := levels_out_of_range(part)[0]).any():
                own.append((part.first, part.place(int(never.argmax()))))
        return min(self._original.team.pooled(own), default=(0, ""))[1]

    def _fault(self, verdict: Verdict, outcome: Outcome, scale: Array) -> Fault | None:
        assert outcome.x is not None
        is_minimum = verdict.status in ("optimal", "stationary")
        if is_minimum and verdict.at is not None and (pole := self._model.pole(verdict.at)):
            return pole
        # Short of `feasible`, nothing is claimed of the inequalities of a feasibility problem.
        claims_values = not self._original.feasibility or verdict.status == "feasible"
        return self._model.fault(outcome.x, scale, verdict.at if claims_values else None)

    def _off_the_edges(
        self, judged: Judged, audit: Callable[[Outcome], Verdict], scale: Array, fault: Fault | None
    ) -> Judged:
        """Step from x toward a point inside the domains, as little as will satisfy the model."""
        verdict, outcome = judged
        assert outcome.x is not None
        if not np.isfinite(outcome.x).all():
            return judged
        lost = fault is None and (self._original.feasibility or not verdict.inside)
        edges = self._edges_near(outcome.x, scale, anywhere=lost or verdict.fun == math.inf)
        if not edges.edges and fault is None:
            return judged
        inside = edges.search() if edges.edges else None
        if isinstance(inside, Pinned):
            return _infeasible(inside), Outcome(iterations=outcome.iterations)
        if self._original.problem._check is not None:  # the front end moves its own points
            return judged

        region, start = self._original.region, edges.projected()
        points = [start]
        if inside is not None:
            steps = _STEPS[-1:] if self._original.feasibility else _STEPS
            points += [np.clip(start + t * (inside - start), region.lb, region.ub) for t in steps]
        # The fallback is the first answer whose only fault is rounding error.
        fallback = judged if fault is not None and fault.is_rounding else None
        audits = 0
        for x in points:
            new_fault = self._model.fault(x, scale, None)
            rejected = new_fault is not None and (fallback or not new_fault.is_rounding)
            if audits == _MOST_AUDITS or rejected:
                continue
            moved = replace(outcome, x=x, fun=math.nan)
            found = audit(moved)
            new_fault = self._fault(found, moved, scale)
            if found.status in ("stalled", "infeasible"):
                audits += new_fault is None
            elif new_fault is None:
                return found, moved
            elif new_fault.is_rounding:
                fallback = fallback or (found, moved)
        if fallback is not None or fault is None:
            return fallback or judged
        return replace(_overruled(verdict, fault.text), inside=False), outcome

    def _unless_assumed(self, verdict: Verdict, outcome: Outcome) -> Judged:
        """Withdraw what was proved only for the sign that a native constraint was taken to have."""
        if (assumption := self._original.assumption) is None or self._original.problem._check:
            return verdict, outcome
        if verdict.status == "infeasible":
            return _overruled(verdict, f"no feasible point was found. {assumption[:-1]}"), outcome
        return _without_bound(verdict, assumption), outcome

    def _by_front_end(self, verdict: Verdict, outcome: Outcome) -> Judged:
        """Return the verdict if the model that was translated agrees with it, or else `stalled`."""
        original, check, x = self._original, self._original.problem._check, outcome.x
        if check is None or verdict.status == "stalled":
            return verdict, outcome
        with original.team.together():
            if x is not None and verdict.status not in ("infeasible", "unbounded"):
                x = check.into_domain(x)
            dispute = check.dispute(x, original.sign * verdict.fun, verdict.status, self._tol)
        if dispute is not None:
            return _overruled(verdict, dispute), outcome
        if check.assumption is not None:
            verdict = _without_bound(verdict, check.assumption)
        return verdict, replace(outcome, x=x)


def _overruled(verdict: Verdict, reason: str) -> Verdict:
    return replace(verdict, status="stalled", message=f"No answer: {reason}.", bound=-math.inf)


def _without_bound(verdict: Verdict, assumption: str) -> Verdict:
    """Drop a bound that holds only where an assumed sign does, which leaves x a local answer."""
    if verdict.bound == -math.inf:
        return verdict
    if verdict.status == "optimal":
        verdict = replace(verdict, status="stationary", message="No point near x is better.")
    return replace(verdict, bound=-math.inf, message=f"{verdict.message} {assumption}")


def _infeasible(pinned: Pinned) -> Verdict:
    return Verdict(
        "infeasible",
        f"The constraints leave no point at which the model has a value: they force {pinned.name} "
        "to 0. Relax or remove a constraint.",
    )
