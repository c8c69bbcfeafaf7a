"""The status of a point of the constraint set, in a problem that has an objective."""

import math
from typing import NamedTuple

from distsum.driver.audit import levels, paths
from distsum.driver.audit.findings import BEATEN, ROUNDING, Facts, Verdict, unit_of, unproved
from distsum.driver.audit.first_order import FirstOrder
from distsum.methods.base import Outcome
from distsum.prepare.evaluator import PointEvaluation
from distsum.prepare.original import OriginalProblem

_FINEST = 1e-9  # the least gain, relative to the value, that is looked for near x
_MOST_ROWS = 400  # of a set on which a bound is tested by a projection
_GRID = 1e-3  # of the tolerance: the steps of a bound; and of a step, what counts as rounding

_ADD_BOUNDS = (
    "The objective improves without limit along a line from x, toward infinity or toward a zero "
    "of a denominator. Add bounds or constraints that cut that line off."
)
_ALONG_A_RAY = (
    "The value keeps improving as x grows along a ray, and x is within the tolerance of that "
    "limit. For a finite answer, bound the variables or add a budget."
)
_STOLEN = (
    "No answer: x misses the constraints by little, but its value depends on that. Keep "
    "denominators further from zero, or rescale the variables."
)
_NO_VALUE = "No start has a finite value. Give an x0 inside every function's domain."
_ONLY_ROUNDING = (
    "No answer: at the best point found, a denominator is 0 or a term leaves its domain, to within "
    "rounding. Keep denominators further from zero."
)
_OPTIMAL = "No point can beat the bound, and the value is within the tolerance of it."
_WRONG_OPTIMA = (
    "x is better than the sum of the `optimal` values allows, so some of those are wrong and "
    "nothing is proved. Correct them or leave them out."
)


class Slack(NamedTuple):
    gap: float  # between the value and a bound, that counts as none
    gain: float  # near x, that counts as none


class ObjectiveAudit:
    """Collective throughout. An `opaque` objective has no gradient."""

    def __init__(self, original: OriginalProblem, tol: float, opaque: bool) -> None:
        self._stated, self._tol, self._opaque = original, tol, opaque

    def status(
        self,
        at: PointEvaluation,
        outcome: Outcome,
        facts: Facts,
        verdict: Verdict,
        exclusion: levels.Exclusion | None,
    ) -> tuple[str, str]:
        certificate, unit = outcome.certificate, unit_of(outcome)
        if at.fun == math.inf:
            if outcome.at_limit:
                return unproved(outcome)
            return "stalled", _ONLY_ROUNDING if outcome.fun < math.inf else _NO_VALUE
        limit = math.nan if certificate.ray is None else paths.limit_along(at, certificate.ray)
        if limit == -math.inf or (
            certificate.pole is not None and paths.is_pole(at, certificate.pole)
        ):
            verdict.bound = -math.inf
            return "unbounded", _ADD_BOUNDS
        if verdict.bound < certificate.bound - BEATEN * max(abs(at.fun), unit):
            given = any(group._optimal is not None for group in self._stated.problem._groups)
            return (
                "stalled",
                _WRONG_OPTIMA if given else "No answer: x beats the method's own bound.",
            )
        if outcome.at_limit:
            return unproved(outcome)

        size = max(abs(at.fun), unit)
        allowed = self._tol * size + ROUNDING * at.magnitude
        slack = Slack(allowed, max(allowed, _FINEST * size))
        excluded = exclusion is not None and at.fun - verdict.bound <= allowed
        if excluded or self._stated.problem._is_minimax:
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
        self, at: PointEvaluation, outcome: Outcome, facts: Facts, verdict: Verdict, slack: Slack
    ) -> tuple[str, str] | None:
        """None if x is a first-order point, or within a bound. Updates the verdict's bound."""
        near = FirstOrder(at, outcome.certificate, unit_of(outcome), slack.gain)
        plain = near.is_plain()
        verdict.slopes = None if self._opaque else near.slopes
        if not (plain or self._opaque) and near.stolen() > slack.gain:
            verdict.inside = False
            return "stalled", _STOLEN
        proved = (
            facts.convex and at.fun - (dual := _on_grid(near.bound(), at.fun, slack)) <= slack.gap
        )
        if proved:
            verdict.bound = max(verdict.bound, min(dual, verdict.fun))
        closed = at.fun - verdict.bound <= slack.gap
        if not closed and not outcome.certificate.converged:
            return unproved(outcome)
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
    at: PointEvaluation,
    outcome: Outcome,
    verdict: Verdict,
    slack: Slack,
    exclusion: levels.Exclusion | None,
) -> tuple[str, str] | None:
    """None if the largest component is within a bound; nothing less counts as an answer."""
    if exclusion is not None and exclusion.stolen > slack.gain:
        verdict.inside = False
        return "stalled", _STOLEN
    if at.fun - verdict.bound <= slack.gap:
        return None
    if not outcome.certificate.converged:
        return unproved(outcome)
    return "stalled", (
        "No answer: no level near x's value could be proved out of reach. Bound the variables, "
        "or use a larger --tol."
    )


def _advice(facts: Facts) -> str:
    if facts.pseudoconvex:
        shape = "The sum is convex" if facts.convex else "One such component has no false minimum"
        return f"{shape}, so no other start would do better."
    return f"More --starts may find a better point. {facts.outlook}".strip()
