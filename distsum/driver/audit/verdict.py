"""From a point and its evidence to a status."""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from distsum._types import Array
from distsum.compiled.callbacks import Callbacks
from distsum.driver.audit import culprits, duality, levels, paths
from distsum.driver.audit.first_order import FirstOrder
from distsum.driver.audit.inequalities import count_unmet, outside
from distsum.driver.audit.point import Point
from distsum.methods.base import Outcome
from distsum.methods.evidence import Conflict
from distsum.prepared.stated import Stated
from distsum.sets.multipliers import Multipliers
from distsum.sets.region import Region

_ROUNDING = 1e-13  # of Σ|fᵢ|: two sums closer than this are the same
_FINEST = 1e-9  # the least gain, relative to the value, that is looked for near x
_GRID = 1e-3  # of the tolerance: the steps of a bound; and of a step, what counts as rounding
_BEATEN = 1e-6  # relative to the value: a point that far past a bound refutes it
_MOST_ROWS = 400  # of a set on which a bound is tested by a projection

_ADD_BOUNDS = (
    "The objective improves without limit along a line from x, toward infinity or toward a zero "
    "of a denominator. Add bounds or constraints that cut that line off."
)
_ALONG_A_RAY = (
    "The value keeps improving as x grows along a ray, and x is within the tolerance of that "
    "limit. For a finite answer, bound the variables or add a budget."
)
_CONFLICT = (
    "A weighted sum of the inequalities fails on the whole constraint set, so they have no common "
    "solution."
)
_STOLEN = (
    "No answer: x misses the constraints by little, but its value depends on that. Keep "
    "denominators further from zero, or rescale the variables."
)
_OPTIMAL = "No point can beat the bound, and the value is within the tolerance of it."
_WRONG_OPTIMA = (
    "x is better than the sum of the `optimal` values allows, so some of those are wrong and "
    "nothing is proved. Correct them or leave them out."
)


@dataclass(frozen=True)
class Facts:
    """What the prepare stage has established about the sum."""

    convex: bool = False
    unimodal: bool = False
    outlook: str = ""  # on whether `global` would finish


class Slack(NamedTuple):
    gap: float  # between the value and a bound, that counts as none
    gain: float  # near x, that counts as none


@dataclass
class Verdict:
    """`status` is `stalled` if a check failed. Values are minimised."""

    status: str
    message: str
    fun: float = math.nan
    bound: float = -math.inf
    inside: bool = False  # x is in the constraint set
    at: Point | None = field(default=None, repr=False)


class Audit:
    """Collective throughout. Outcomes are given in the user's variables."""

    def __init__(self, literal: Stated, read: Stated, tol: float) -> None:
        """`read` has rounding residue as zero. No problem is infeasible for want of that."""
        self._literal, self._stated, self._tol = literal, read, tol
        self.calls = Callbacks(read.team.rank)
        opaque = not all(part.top.differentiable for part in read.block.parts)
        (self._opaque,) = read.team.any(opaque)

    def judge(self, outcome: Outcome, facts: Facts) -> Verdict:
        """The status of a method that has ended."""
        assert outcome.x is not None
        missed = outside(self._stated, self.calls, outcome.x)
        at, exclusion = self.point(outcome.x), None
        conflict = outcome.evidence.conflict
        if conflict is not None and not self._stated.feasibility and not missed:
            outcome, exclusion = self._with_checked_level(at, outcome, conflict)
            conflict = None
        # The method's own sum keeps the result and the trajectory alike to the last bit.
        agrees = abs(outcome.fun - at.fun) <= _ROUNDING * at.size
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
            verdict.status, verdict.message = self._of_objective(
                at, outcome, facts, verdict, exclusion
            )
        return verdict

    def judge_empty(self, proof: Multipliers) -> Verdict:
        region, given = self._literal.region, self._stated.constraints
        with self._stated.team.together():
            proved = duality.proves_empty(region, self.calls, proof)
        if not proved:
            return Verdict(
                "stalled",
                "No point of the constraint set was found, and it could not be proved empty. Check "
                "for rows that nearly contradict each other, or give an x0 inside it.",
            )
        reason = _why_empty(region, given, proof)
        return Verdict(
            "infeasible", f"The constraint set is empty: {reason}. Relax or remove a constraint."
        )

    def point(self, x: Array) -> Point:
        return Point(self._stated, self.calls, x)

    def bound(self, outcome: Outcome, fun: float) -> float:
        """The method's bound, unless a point of this value beats it."""
        bound = outcome.evidence.bound
        if self._stated.feasibility or fun < bound - _BEATEN * max(abs(fun), _unit(outcome)):
            return -math.inf
        return float(np.fmin(bound, fun))

    def lengths(self, at: Point, outcome: Outcome) -> Array | None:
        """The sizes of the variables as the objective shows them at this point."""
        if self._opaque or self._stated.feasibility or not math.isfinite(at.fun):
            return None
        return FirstOrder(at, outcome.evidence, _unit(outcome), 0.0).lengths

    def _with_checked_level(
        self, at: Point, outcome: Outcome, conflict: Conflict
    ) -> tuple[Outcome, levels.Exclusion | None]:
        """The outcome keeps its bound only if the conflict at that level holds."""
        evidence, lengths = outcome.evidence, self.lengths(at, outcome)
        single = self._stated.problem._by_worst or self._stated.layout.m == 1
        if single and lengths is not None and math.isfinite(evidence.bound):
            exclusion = levels.exclusion(at, conflict, evidence.bound, lengths)
            if exclusion.proved:
                return outcome, exclusion
        return replace(outcome, evidence=replace(evidence, bound=-math.inf)), None

    def failing(self, at: Point) -> str:
        """A sentence on the inequalities of a feasibility problem that fail at a point, if any."""
        return culprits.failing(at, self._tol) if self._stated.feasibility else ""

    def _proof(self, conflict: Conflict) -> str:
        """What the conflict proves, in words; empty if it proves nothing."""
        at = Point(self._literal, self.calls, conflict.point)
        if not duality.proves_conflict(at, conflict):
            return ""
        said = (culprits.conflicting, culprits.reading) if self._stated.feasibility else ()
        details = [sentence(at, conflict.weights) for sentence in said]
        advice = "Loosen the levels; x is the nearest miss found."
        return " ".join(filter(None, [_CONFLICT, *details, advice]))

    def _of_inequalities(self, at: Point, outcome: Outcome) -> tuple[str, str]:
        settled = outcome.evidence.settled
        if not settled and (outcome.at_limit or count_unmet(at, self._tol, 0.0)):
            return _unproved(outcome)
        if settled and (unmet := count_unmet(at, self._tol, _unit(outcome))):
            return "stalled", (
                f"No answer: {unmet} of the inequalities miss the tolerance in your units, though "
                "the method took them to hold. Use a larger --tol, or rescale the variables."
            )
        return "feasible", "Every inequality holds within the tolerance."

    def _of_objective(
        self,
        at: Point,
        outcome: Outcome,
        facts: Facts,
        verdict: Verdict,
        exclusion: levels.Exclusion | None,
    ) -> tuple[str, str]:
        evidence, unit = outcome.evidence, _unit(outcome)
        if at.fun == math.inf:
            if outcome.at_limit:
                return _unproved(outcome)
            return (
                "stalled",
                "No start has a finite value. Give an x0 inside every function's domain.",
            )
        limit = math.nan if evidence.ray is None else paths.limit_along(at, evidence.ray)
        if limit == -math.inf or (evidence.pole is not None and paths.is_pole(at, evidence.pole)):
            verdict.bound = -math.inf
            return "unbounded", _ADD_BOUNDS
        if verdict.bound < evidence.bound - _BEATEN * max(abs(at.fun), unit):
            given = any(group._optimal is not None for group in self._stated.problem._groups)
            return (
                "stalled",
                _WRONG_OPTIMA if given else "No answer: x beats the method's own bound.",
            )
        if outcome.at_limit:
            return _unproved(outcome)

        size = max(abs(at.fun), unit)
        allowed = self._tol * size + _ROUNDING * at.size
        slack = Slack(allowed, max(allowed, _FINEST * size))
        excluded = exclusion is not None and at.fun - verdict.bound <= allowed
        if excluded or self._stated.problem._by_worst:
            failure = _check_worst(at, outcome, verdict, slack, exclusion)
        else:
            failure = self._check_sum(at, outcome, facts, verdict, slack)
        if failure is not None:
            return failure
        if abs(at.fun - limit) <= allowed:
            return "not_attained", _ALONG_A_RAY
        if at.fun - verdict.bound <= allowed:
            return "optimal", _OPTIMAL
        return (
            "stationary",
            f"First-order conditions hold at x; no bound proves it global. {_advice(facts)}",
        )

    def _check_sum(
        self, at: Point, outcome: Outcome, facts: Facts, verdict: Verdict, slack: Slack
    ) -> tuple[str, str] | None:
        """None if x is a first-order point, or within a bound. Updates the verdict's bound."""
        near = FirstOrder(at, outcome.evidence, _unit(outcome), slack.gain)
        plain = near.is_plain()
        if not (plain or self._opaque) and near.stolen() > slack.gain:
            verdict.inside = False
            return "stalled", _STOLEN
        proved = (
            facts.convex and at.fun - (dual := _on_grid(near.bound(), at.fun, slack)) <= slack.gap
        )
        if proved:
            verdict.bound = max(verdict.bound, min(dual, verdict.fun))
        closed = at.fun - verdict.bound <= slack.gap
        if not closed and not outcome.evidence.settled:
            return _unproved(outcome)
        if proved or plain or self._opaque or (closed and self._stated.region.rows > _MOST_ROWS):
            return None
        gain = near.gain()
        if gain is None and not closed:
            return "stalled", "No answer: the first-order conditions could not be checked at x."
        if gain is not None and gain > slack.gain:
            verdict.bound = -math.inf if closed else verdict.bound
            return "stalled", (
                f"No answer: a point near x is better by {gain:.3g} or more, which the method "
                "did not see. Try another --method, or rescale the variables."
            )
        return None


def _on_grid(bound: float, fun: float, slack: Slack) -> float:
    """The bound, rounded down, since its last bits depend on the number of ranks."""
    if not (math.isfinite(bound) and slack.gap > 0):
        return bound
    step = 2.0 ** math.floor(math.log2(_GRID * slack.gap))
    return fun - step * math.ceil((fun - bound) / step - _GRID)


def _check_worst(
    at: Point, outcome: Outcome, verdict: Verdict, slack: Slack, exclusion: levels.Exclusion | None
) -> tuple[str, str] | None:
    """None if the largest component is within a bound; nothing less counts as an answer."""
    if exclusion is not None and exclusion.stolen > slack.gain:
        verdict.inside = False
        return "stalled", _STOLEN
    if at.fun - verdict.bound <= slack.gap:
        return None
    if not outcome.evidence.settled:
        return _unproved(outcome)
    return "stalled", (
        "No answer: no level near x's value could be proved out of reach. Bound the variables, "
        "or use a larger --tol."
    )


def _unit(outcome: Outcome) -> float:
    return min(outcome.unit, 1.0)


def _unproved(outcome: Outcome) -> tuple[str, str]:
    if not outcome.at_limit:
        return "stalled", outcome.remark or (
            "No answer: what the method found does not hold for the problem as stated. Try "
            "another --method, or rescale the variables."
        )
    return "iteration_limit", (
        f"Stopped after {outcome.iterations} iterations; x is the best point seen, and is not "
        f"proved the best. To go on, resume with a larger --max-iter. {outcome.remark}"
    ).strip()


def _advice(facts: Facts) -> str:
    if facts.unimodal:
        shape = "The sum is convex" if facts.convex else "One such component has no false minimum"
        return f"{shape}, so no other start would do better."
    return f"More --starts may find a better point. {facts.outlook}".strip()


def _why_empty(region: Region, given: Region, proof: Multipliers) -> str:
    added = region.rows > given.rows or (region.lb > given.lb).any() or (region.ub < given.ub).any()
    within = " inside the domains of the terms" if added else ""
    if (crossed := region.lb > region.ub).any():
        j = int(crossed.argmax())
        return f"variable {j} must be ≥ {region.lb[j]:g} and ≤ {region.ub[j]:g}{within}"
    if proof.cuts:
        return f"the CustomSet does not meet the other constraints{within}"
    if region.balls and (proof.balls or not proof.rows.any()):
        return f"the other constraints do not reach the ball{within}"
    return f"no point meets all the linear constraints{within}"
