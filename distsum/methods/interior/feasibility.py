"""The value of x in the presolved problem and whether it is feasible, whatever the formulation.

An iterate's forms need not agree with its x yet, so these tests never trust the lifted values.
"""

import math

import numpy as np

from distsum.certificates.recession import RecessionSearch
from distsum.core.types import Array
from distsum.methods.interior import settings
from distsum.methods.interior.formulation.atoms import has_exponential
from distsum.methods.interior.formulation.lifting import Lifting
from distsum.methods.interior.formulation.problem import Values
from distsum.prepare.evaluator import meets_inequalities
from distsum.prepare.objective import Objective
from distsum.prepare.presolved import PresolvedProblem


class Evaluator:
    """Evaluates the objective and the nonlinear constraints at x. Every call is collective."""

    def __init__(self, presolved: PresolvedProblem) -> None:
        self._presolved, self.objective = presolved, Objective(presolved)
        self.recession = RecessionSearch(presolved, self.objective)
        self._constraints = [] if presolved.nonlinear is None else presolved.nonlinear.parts
        parts, team = presolved.block.parts, presolved.team
        (self.has_exponential,) = team.any(has_exponential(parts + self._constraints))
        # A ratio whose numerator changes sign is quasi-convex only where the ratio is negative.
        (self.needs_numerator_sign,) = team.any(any(part.level_sign.any() for part in parts))

    def x(self, w: Array) -> Array:
        presolved = self._presolved
        return (w[: presolved.n] * presolved.scale).clip(presolved.region.lb, presolved.region.ub)

    def value(self, x: Array) -> tuple[float, int]:
        """Return the objective, and how many inequalities of a feasibility problem are violated."""
        value = self.objective.value(x)
        if not value.true < math.inf:
            return math.inf, value.unmet
        if not self._presolved.is_minimax:
            return value.true, value.unmet
        own = float(self.components(x).max(initial=-math.inf))
        return max(self._presolved.team.allgather(own)), 0

    def components(self, x: Array) -> Array:
        """Return the values of this rank's components, which are infinite outside their domains."""
        presolved, ratios, values = self._presolved, self.objective.ratios(x), []
        for part in presolved.block.parts:
            own = ratios[part.first - presolved.layout.first :][: part.numerator.m]
            f = part.curve(own)[0]
            past_pole = part.numerator.known_nonnegative() & np.signbit(part.denominator_sign * own)
            values.append(np.where(past_pole | np.isnan(f), np.inf, f))
        return presolved.block.joined(values)

    def meets_constraints(self, x: Array, tol: float = settings.NONLINEAR_TOLERANCE) -> bool:
        """Return whether x meets the nonlinear constraints, other than balls."""
        if not self._constraints:
            return True
        # A variable near 0 counts as large enough to allow what a row of zeros is allowed.
        calls = self._presolved.callbacks
        share = settings.ZERO_ROW_TOLERANCE / settings.NONLINEAR_TOLERANCE
        floor = share * np.minimum(self._presolved.scale, 1.0)
        return meets_inequalities(self._constraints, x, calls, tol, floor=floor, rounding_share=0.5)


def capped_sizes(w: Array) -> Array:
    """Return |w|, capped, as the sizes against which a row's residual is measured.

    Far out along a ray, large terms that cancel must excuse little more than their rounding error,
    since the small terms beside them may decide the value.
    """
    sizes, (cap, share) = np.abs(w), settings.SIZE_CAP
    return np.minimum(sizes, cap + share * sizes)


def clearly_violates_equalities(lifting: Lifting, values: Values) -> bool:
    """Return whether `in_region` is sure to fail on an equality. This test is much cheaper."""
    reduce = lifting.problem.reduce
    excused = 2 * settings.ROW_TOLERANCE * reduce.norm_inf(values.w) + settings.ZERO_ROW_TOLERANCE
    residuals = np.abs(values.residual[lifting.equality_forms])
    return reduce.any(residuals > excused * lifting.equality_norms)


def in_region(lifting: Lifting, w: Array, leniency: float = 1.0) -> bool:
    """Return whether the x of w meets the rows and balls of X, relative to their terms.

    `leniency` loosens the test for rows whose variables are all about 0.
    """
    if not lifting.region.rows and not lifting.ball_places:
        return True
    problem, rows, exact = lifting.problem, lifting.bounds.rows, lifting.with_exact_forms(w)
    violations, equalities = rows.at(exact), slice(lifting.bounds.equality_count)
    violations[equalities] = np.abs(violations[equalities])
    tolerance, most = settings.ROW_TOLERANCE, settings.ABSOLUTE_TOLERANCE
    floor = leniency * np.minimum(settings.ZERO_ROW_TOLERANCE * lifting.row_norms, most)
    sizes, forms = capped_sizes(exact), lifting.form_variables
    sizes[forms] = (problem.abs_E @ sizes)[: lifting.form_count] - sizes[forms]
    allowed = tolerance * np.abs(rows.slope) * sizes[rows.variable] + floor
    if not problem.reduce.all(violations <= allowed):
        return False
    return all(
        math.dist(lifting.x(w), centre) <= radius + min(tolerance * radius, most)
        for centre, radius in lifting.region.balls
    )
