"""The status of a feasible point, in a problem that has an objective."""

import math
from dataclasses import dataclass

from distsum.core.tolerances import ACCUMULATED_ROUNDING, BOUND_VIOLATION, LEAST_GAIN
from distsum.driver.audit import duality, paths
from distsum.driver.audit.first_order import FirstOrder
from distsum.methods.base import Outcome
from distsum.prepare.evaluator import Derivatives, PointEvaluation

_MOST_ROWS = 400  # of a set on which a method's bound is also tested by a projection
_GRID = 1e-3  # of the tolerance: the spacing of the values to which a dual bound is rounded
_UNDERFLOW = 1e-250  # smaller values, such as exp(−1000), have lost their digits and count as 0

_UNBOUNDED = (
    "The objective improves without limit along a line from x, toward infinity or toward a zero "
    "of a denominator. Add bounds or constraints that cut that line off."
)
_NOT_ATTAINED = (
    "The value keeps improving as x grows along a ray, and x is within the tolerance of that "
    "limit. For a finite answer, bound the variables or add a budget."
)
_OWED_TO_VIOLATION = (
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

Finding = tuple[str, str]  # a status, and its message


@dataclass(frozen=True)
class ObjectiveProperties:
    """What presolve has established about the objective."""

    convex: bool = False
    pseudoconvex: bool = False  # every first-order point is a global minimiser
    global_advice: str = ""  # a sentence on whether branch and bound would finish


def objective_unit(outcome: Outcome) -> float:
    """Return the size to which a tolerance is relative where the objective itself is smaller."""
    return min(max(outcome.unit, _UNDERFLOW), 1.0)


def unproved(outcome: Outcome) -> Finding:
    """Return the status of an outcome that claims nothing, or whose claim does not hold."""
    if not outcome.at_limit:
        return "stalled", outcome.remark or (
            "No answer: what the method found does not hold for the problem as stated. Try "
            "another --method, or rescale the variables."
        )
    return "iteration_limit", (
        f"Stopped after {outcome.iterations} iterations; x is the best point seen, and is not "
        f"proved the best. To go on, resume with a larger --max-iter. {outcome.remark}"
    ).strip()


def unless_refuted(bound: float, fun: float, unit: float) -> float:
    """Return a method's bound, capped at the value of a feasible point; −inf if that refutes it."""
    if fun < bound - BOUND_VIOLATION * max(abs(fun), unit):
        return -math.inf
    return fun if fun < bound or math.isnan(bound) else bound


class ObjectiveCheck:
    """The checks of one feasible point. Building it and `finding` are collective.

    `finding` may change `bound`, `feasible` and `derivatives`. `fun` is the value that is reported.
    """

    def __init__(
        self, at: PointEvaluation, outcome: Outcome, fun: float, tol: float, *, has_gradient: bool
    ) -> None:
        self._at, self._outcome, self._fun, self._has_gradient = at, outcome, fun, has_gradient
        self._certificate, self._unit = outcome.certificate, objective_unit(outcome)
        size = max(abs(at.fun), self._unit)
        self._gap_tolerance = tol * size + ACCUMULATED_ROUNDING * at.magnitude
        self._gain_tolerance = max(self._gap_tolerance, LEAST_GAIN * size)

        # A bound that comes with a Farkas certificate stands or falls with it.
        self._claimed, self._level_proof = self._certificate.bound, self._check_level()
        if self._certificate.farkas is not None and self._level_proof is None:
            self._claimed = -math.inf
        self.bound = unless_refuted(self._claimed, fun, self._unit)
        self.feasible = True  # False if the value depends on a violation within the tolerance
        self.derivatives: Derivatives | None = None  # of a sum, kept for the shadow prices

    def finding(self, facts: ObjectiveProperties) -> Finding:
        """Return the strongest status that the point and its certificate support."""
        at, outcome, ray, pole = (
            self._at,
            self._outcome,
            self._certificate.ray,
            self._certificate.pole,
        )
        if at.fun == math.inf:
            if outcome.at_limit:
                return unproved(outcome)
            return "stalled", _ONLY_ROUNDING if outcome.fun < math.inf else _NO_VALUE
        limit = math.nan if ray is None else paths.limit_along(at, ray)
        if limit == -math.inf or (pole is not None and paths.is_pole(at, pole)):
            self.bound = -math.inf
            return "unbounded", _UNBOUNDED
        if self.bound == -math.inf < self._claimed:
            if any(group._optimal is not None for group in at.original.problem._groups):
                return "stalled", _WRONG_OPTIMA
            return "stalled", "No answer: x beats the method's own bound."
        if outcome.at_limit:
            return unproved(outcome)

        by_level = self._level_proof is not None and self._gap_is_closed()
        if by_level or at.original.problem._is_minimax:
            failure = self._check_gap()
        else:
            failure = self._check_first_order(convex=facts.convex)
        if failure is not None:
            return failure
        if abs(at.fun - limit) <= self._gap_tolerance:
            return "not_attained", _NOT_ATTAINED
        if self._gap_is_closed():
            return "optimal", _OPTIMAL
        message = "First-order conditions hold at x; no bound proves it global."
        return "stationary", f"{message} {_advice(facts)}"

    def _gap_is_closed(self) -> bool:
        return self._at.fun - self.bound <= self._gap_tolerance

    def _check_level(self) -> duality.LevelProof | None:
        """Check the Farkas certificate that bounds a single ratio or a minimax, if there is one."""
        at, farkas, level = self._at, self._certificate.farkas, self._certificate.bound
        applies = at.original.problem._is_minimax or at.layout.m == 1
        finite = math.isfinite(level) and math.isfinite(at.fun)
        if farkas is None or not (applies and finite and self._has_gradient):
            return None
        lengths = FirstOrder(at, self._certificate, self._unit, 0.0).lengths
        return duality.level_proof(at, farkas, level, lengths)

    def _check_gap(self) -> Finding | None:
        """Return a failure unless the largest component is within the tolerance of a bound."""
        if self._level_proof and self._level_proof.violation_cost > self._gain_tolerance:
            self.feasible = False
            return "stalled", _OWED_TO_VIOLATION
        if self._gap_is_closed():
            return None
        if not self._certificate.converged:
            return unproved(self._outcome)
        return "stalled", (
            "No answer: no level near x's value could be proved out of reach. Bound the variables, "
            "or use a larger --tol."
        )

    def _check_first_order(self, *, convex: bool) -> Finding | None:
        """Return a failure unless x is a KKT point of the sum, or within a bound."""
        at = self._at
        model = FirstOrder(at, self._certificate, self._unit, self._gain_tolerance)
        passed = not self._has_gradient  # without a gradient, the method's word must do
        if self._has_gradient:
            passed, self.derivatives = model.multipliers_suffice(), model.derivatives
        if not passed and model.violation_cost() > self._gain_tolerance:
            self.feasible = False
            return "stalled", _OWED_TO_VIOLATION
        if convex and at.fun - (dual := self._rounded(model.dual_bound())) <= self._gap_tolerance:
            self.bound, passed = max(self.bound, min(dual, self._fun)), True
        closed = self._gap_is_closed()
        if not closed and not self._certificate.converged:
            return unproved(self._outcome)
        if passed or (closed and at.original.region.rows > _MOST_ROWS):
            return None
        decrease = model.decrease()
        if decrease is None and not closed:
            return "stalled", "No answer: the first-order conditions could not be checked at x."
        if decrease is not None and decrease > self._gain_tolerance:
            if closed:  # the better point refutes the bound too
                self.bound = -math.inf
            return "stalled", (
                f"No answer: a point near x is better by {decrease:.3g} or more, which the method "
                "did not see. Try another --method, or rescale the variables."
            )
        return None

    def _rounded(self, bound: float) -> float:
        """Round a dual bound down to a grid, since its last bits depend on the number of ranks."""
        if not (math.isfinite(bound) and self._gap_tolerance > 0):
            return bound
        fun, spacing = self._at.fun, 2.0 ** math.floor(math.log2(_GRID * self._gap_tolerance))
        # The shift keeps a gap of pure rounding error from falling on either side of a grid point.
        return fun - spacing * math.ceil((fun - bound) / spacing - _GRID)


def _advice(facts: ObjectiveProperties) -> str:
    if facts.pseudoconvex:
        shape = "The sum is convex" if facts.convex else "One such component has no false minimum"
        return f"{shape}, so no other start would do better."
    return f"More --starts may find a better point. {facts.global_advice}".strip()
