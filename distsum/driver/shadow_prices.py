"""Shadow prices: the change of the optimal value for a unit rise of each limit.

They are the Lagrange multipliers at the exact optimum, and a method's answer only comes near that.
The tolerance is on the objective, so a variable that hardly affects the objective may end anywhere
in its range, and no distance tells whether its bound binds. An interior point also has a positive
multiplier on every constraint, and presolve leaves some rows without any.

So the answer is polished by sequential quadratic programming with a diagonal Hessian (Nocedal and
Wright 2006, chapter 18). The multipliers of each subproblem are complementary to its slacks, which
decides what binds. They are reported once the KKT conditions hold for every variable by itself,
which is usually so at once. Otherwise there are no prices. The answer's own x is never changed.

With many rows, polishing a degenerate optimum can cost far more than the solve, or fail. There the
method's own multipliers of the rows are taken if they leave a small duality gap. They are polished
only briefly, and only if some variable is far from the bound that binds it.
"""

from typing import NamedTuple

import numpy as np

from distsum.certificates.certificate import Certificate
from distsum.certificates.multipliers import (
    FEWEST_NEWTON_STEPS,
    MOST_NEWTON_STEPS,
    QuadraticModel,
    multipliers_by_lp,
)
from distsum.compiled.products import column_sums, product, product_size
from distsum.core.tolerances import ACCUMULATED_ROUNDING, CANCELLATION, PRIMAL_FEASIBILITY, ROUNDING
from distsum.core.types import Array, Matrix
from distsum.inputs.arrays import dense, entries, rows_at
from distsum.prepare.evaluator import (
    BlockEvaluation,
    Derivatives,
    PartEvaluation,
    PointEvaluation,
    TermDerivatives,
    TermEvaluation,
)
from distsum.prepare.reductions import is_at_its_minimum, is_edge_of_domain
from distsum.sets.multipliers import Multipliers, NormSubgradients
from distsum.sets.region import stack

# The KKT conditions hold for a variable if its dual residual is below _DUAL of its magnitude; or if
# the step that would remove that residual is below _PRIMAL of its size, and hardly changes its
# gradient. So a price is right to about _DUAL of the gradient entries that it balances.
_DUAL, _PRIMAL = 1e-3, 1e-4
# The least magnitude of a gradient entry, as a share of the objective over the variable's size. It
# serves the variables that neither the objective nor any multiplier acts on.
_LEAST_GRADIENT = 1e-9
_MOST_EVALUATIONS = 12  # of the objective, for polishing
_FEW_ENTRIES = 1000  # of a subproblem that is cheap to solve even if the given multipliers would do
_MANY_ROWS = 100  # beyond which a Newton step of the polishing costs as much as one of the solve
_MODEL_REACH = 3e-2  # of a gradient entry: the change over which its linear model needs no check
_MOST_DENSE = 20_000  # entries of a Jacobian for which SciPy's sparse formats only cost time


class _Multipliers(NamedTuple):
    """What is known of the multipliers before polishing, scaled for the objective as it is."""

    constraints: Array  # in the order of `_Constraints`
    weights: Array  # of this rank's components: 1 in a sum, and adding up to 1 in a minimax
    kinks: NormSubgradients  # of the norms in the objective
    constraint_kinks: NormSubgradients


class _Sizes(NamedTuple):
    """What the tests of the KKT conditions are relative to."""

    variables: Array
    objective: float
    least_gradient: Array  # is added to the magnitude of each gradient entry


class _Solution(NamedTuple):
    """The solution of the quadratic subproblem at one point."""

    y: Array  # in the order of `_Constraints`
    step: Array
    on_bounds: Array  # the reduced costs that the bounds take up
    is_kkt_point: bool
    is_close: bool  # the step is negligible, though the gradient may change along it


def shadow_prices(
    at: PointEvaluation,
    certificate: Certificate,
    scale: Array,
    unit: float,
    derivatives: Derivatives | None = None,
) -> dict[str, Array] | None:
    """Collective: return the prices at an accepted answer by kind, or None if they are in doubt.

    `scale` has the variables' typical sizes, and `unit` is the least size of the objective.
    `derivatives` are those of a sum at x, if the audit has worked them out.
    """
    original = at.original
    if (given := _given_multipliers(at, certificate)) is None:
        return None
    sizes = _sizes_at(at, scale, unit)
    # Nothing is known of a CustomSet's edge, nor of where a Custom term may be evaluated.
    evaluations = 0 if original.region.customs or original.block.custom else _MOST_EVALUATIONS
    point, y = _Point(at, given, sizes, derivatives), given.constraints
    if not point.is_regular:
        return None
    as_given = point.as_given(y) if len(y) > _MANY_ROWS and y.any() else None
    if as_given is None:
        return _polished_prices(point, y, sizes, evaluations, MOST_NEWTON_STEPS)
    if not as_given.is_kkt_point:
        prices = _polished_prices(point, as_given.y, sizes, evaluations // 2, FEWEST_NEWTON_STEPS)
        if prices is not None:
            return prices
    return _by_kind(point, as_given)


def _polished_prices(
    start: "_Point", y: Array, sizes: _Sizes, evaluations: int, newton_steps: int
) -> dict[str, Array] | None:
    """Return the prices at a KKT point near the start, or None if this much work finds none."""
    at, point = start.at, start
    while (
        solution := point.solve_subproblem(y, newton_steps, polished=point is not start)
    ) is not None:
        # If the optimum itself has no gradient, as where a CobbDouglas term is 0, the gradient
        # just beside it is a subgradient there.
        if solution.is_kkt_point or (
            solution.is_close and not point.moved(solution.step).is_regular
        ):
            # The weights of a minimax are held fixed, and are wrong where its value has risen.
            stayed = point.at.fun <= at.fun + _PRIMAL * sizes.objective
            prices = _by_kind(point, solution)
            return prices if stayed and np.isfinite(prices["inequalities"]).all() else None
        following, evaluations = _line_search(point, solution, evaluations)
        if following is None:
            break
        point, y = following, solution.y
    return None


def _line_search(
    start: "_Point", solution: _Solution, evaluations: int
) -> "tuple[_Point | None, int]":
    """Take the step, shortened by the secant rule while the Lagrangian rises steeply at its end.

    Slopes decide, since a small variable's effect on the value may be lost in rounding. Return the
    new point or None, and the number of evaluations left.
    """
    first_slope, length = start.slope_along(solution.step, solution.y), 1.0
    while evaluations and first_slope < 0:
        evaluations -= 1
        point = start.moved(length * solution.step)
        if not point.is_regular:
            length /= 2
        elif (slope := point.slope_along(solution.step, solution.y)) > -first_slope / 2:
            length *= first_slope / (first_slope - slope)
        else:
            return point, evaluations
    return None, evaluations


def _sizes_at(at: PointEvaluation, scale: Array, unit: float) -> _Sizes:
    """Collective: return the sizes of the variables and of the objective at the answer."""
    lb, ub = at.original.region.implied_box
    # A variable that the rows fix has a range of rounding error, which is not its size.
    variables = np.where(ub - lb > PRIMAL_FEASIBILITY * scale, np.minimum(scale, ub - lb), scale)
    variables = np.maximum(variables, ACCUMULATED_ROUNDING / _PRIMAL * np.abs(at.x))
    objective = max(at.magnitude, unit) or 1.0
    least_gradient = _LEAST_GRADIENT * objective / variables
    if at.original.problem._is_minimax and at.layout.m > 1:
        # An inactive component keeps a weight of about the method's tolerance, which is noise.
        unweighted = at.derivatives(t for rows in at.parts for t in rows.component_derivatives())
        least_gradient = least_gradient + _DUAL * unweighted.gradient_magnitude
    return _Sizes(variables, objective, least_gradient)


def _given_multipliers(at: PointEvaluation, certificate: Certificate) -> _Multipliers | None:
    """Collective: return the method's multipliers, or None if some that are needed are missing."""
    original, region = at.original, at.original.region
    unknown = any(
        not rows.part.numerator.differentiable or _has_unknown_subgradient(rows, certificate, at)
        for rows in at.parts
    )
    if at.team.any(unknown)[0]:
        return None
    found = certificate.multipliers or Multipliers(np.zeros(region.rows))
    balls = np.zeros(len(region.balls))
    balls[: len(found.balls)] = [np.linalg.norm(normal) for normal in found.balls]
    nonlinear = np.zeros(original.nonlinear.layout.m if original.nonlinear else 0)
    y = np.concatenate(
        [found.rows, balls, nonlinear if found.nonlinear is None else found.nonlinear]
    )
    y[len(region.b_eq) :] = np.maximum(y[len(region.b_eq) :], 0)
    weights = np.ones(at.layout.end - at.layout.first)
    if certificate.weights is not None and certificate.multipliers is not None:
        # These weights are on the level residuals, which change by |D/φ′| for each unit of f.
        rates = at.block.joined([np.abs(rows.D / rows.df_dr) for rows in at.parts])
        weights = np.where(certificate.weights > 0, certificate.weights * rates, 0.0)
        if not 0 < (total := at.layout.total(weights)) < np.inf:
            return None
        weights, y = weights / total, y / total
    elif original.problem._is_minimax and at.layout.m > 1:
        return None
    return _Multipliers(y, weights, certificate.kinks, found.kinks)


def _has_unknown_subgradient(
    rows: PartEvaluation, certificate: Certificate, at: PointEvaluation
) -> bool:
    """Return whether some norm is at its kink, and the method gave no subgradient for it."""
    for j, term in enumerate(rows.terms):
        if term.atom.term.kinked and (rows.part.first, j) not in certificate.kinks:
            value, magnitude = term.local.value, _norm_magnitudes(term, at.x, constants=True)
            worth = np.abs(term.atom.scattered(np.abs(rows.df_dr / rows.D))) * value
            negligible = (value <= _PRIMAL * magnitude) & (worth <= _PRIMAL * at.magnitude)
            if (negligible | (value <= CANCELLATION * magnitude)).any():
                return True
    return False


def _norm_magnitudes(term: TermEvaluation, sizes: Array, *, constants: bool = False) -> Array:
    form = term.atom.term.inner()
    assert form is not None
    entries = product_size(form.A, sizes) + (np.abs(form.b) if constants else 0.0)
    return entries.reshape(term.z.shape).sum(axis=1)


def _with_valid_subgradients(
    rows: PartEvaluation, kinks: NormSubgradients, sizes: Array
) -> PartEvaluation:
    """Use the method's subgradients for the norms where they fit the point, and z/‖z‖ elsewhere."""
    terms = list(rows.terms)
    for j, term in enumerate(terms):
        if (u := kinks.get((rows.part.first, j))) is not None:
            value, gradient, hessian = term.local
            small = _PRIMAL * _norm_magnitudes(term, sizes)
            at_kink = (value <= small)[:, None]
            fits = at_kink | (np.linalg.norm(u - gradient, axis=1, keepdims=True) <= 10 * _DUAL)
            local = term.local._replace(
                gradient=np.where(fits, u, gradient), hessian_diagonal=np.where(at_kink, 0, hessian)
            )
            terms[j] = term._replace(local=local)
    return PartEvaluation(rows.part, rows.x, terms) if kinks else rows


class _Constraints:
    """All constraints c(x) = 0 or c(x) ≤ 0 but the bounds, at one point. Nothing is collective.

    The order is: equalities, rows of A_ub, balls as ‖x − centre‖ − radius, and the level residuals
    of the nonlinear inequalities.
    """

    def __init__(
        self, at: PointEvaluation, x: Array, kinks: NormSubgradients, sizes: Array
    ) -> None:
        self._region = region = at.original.region
        self._x, self._sizes = x, sizes
        self.equalities = len(region.b_eq)
        self.linear = region.rows
        self._first_nonlinear = region.rows + len(region.balls)
        self._nonlinear, self._parts = None, []
        if at.original.nonlinear is not None:
            self._nonlinear = BlockEvaluation(at.original.nonlinear.block, at.calls, x)
            self._parts = [_with_valid_subgradients(p, kinks, sizes) for p in self._nonlinear.parts]
        self.values = np.concatenate(
            [
                product(region.A_eq, x) - region.b_eq,
                product(region.A_ub, x) - region.b_ub,
                [np.linalg.norm(x - center) - radius for center, radius in region.balls],
                *(rows.level_residuals() for rows in self._parts),
            ]
        )

    def nearly_active(self) -> Array:
        """Return a mask of the constraints whose slack a negligible step could use up."""
        region, sizes = self._region, self._sizes
        magnitudes = [
            np.full(self.equalities, np.inf),
            product_size(region.A_ub, sizes),
            np.full(len(region.balls), np.linalg.norm(sizes)),
            *(rows.magnitudes(sizes) * np.abs(rows.D / rows.df_dr) for rows in self._parts),
        ]
        return -self.values <= _PRIMAL * np.concatenate(magnitudes)

    def jacobian(self, chosen: Array) -> Matrix:
        """Return the gradients of the constraints in a mask that includes all the equalities."""
        region, n = self._region, len(self._x)
        pieces = [region.A_eq]
        pieces.append(rows_at(region.A_ub, np.flatnonzero(chosen[self.equalities : region.rows])))
        for k in np.flatnonzero(chosen[region.rows : self._first_nonlinear]):
            outward = self._x - region.balls[k][0]
            pieces.append(outward[None] / (np.linalg.norm(outward) or 1.0))
        for rows in self._parts:
            if (own := np.flatnonzero(self.of_part(chosen, rows))).size:
                pieces.append(rows.residual_jacobian(own))
        return stack(list(map(dense, pieces)) if chosen.sum() * n <= _MOST_DENSE else pieces)

    def curvature(self, y: Array) -> Array:
        """Return the diagonal of the Hessian of Σ y·c, in absolute value."""
        on_balls = zip(y[self._region.rows :], self._region.balls, strict=False)
        total = np.full(len(self._x), sum(own / radius for own, (_, radius) in on_balls if radius))
        if self._nonlinear is None or not y[self._first_nonlinear :].any():
            return total
        terms: list[TermDerivatives] = []
        for rows in self._parts:
            terms += rows.derivatives(
                self.of_part(y, rows), self.of_part(y, rows) * rows.part.level
            )
        return total + self._nonlinear.derivatives(terms).curvature

    def of_part(self, array: Array, rows: PartEvaluation) -> Array:
        """Return the entries that belong to one part of the nonlinear inequalities."""
        return array[self._first_nonlinear + rows.part.first :][: rows.part.numerator.m]


class _Point:
    """The objective and the constraints at one iterate. Building it and solving are collective."""

    def __init__(
        self,
        at: PointEvaluation,
        given: _Multipliers,
        sizes: _Sizes,
        derivatives: Derivatives | None = None,
    ) -> None:
        self.at, self._given, self._sizes = at, given, sizes
        if derivatives is None or at.team.any(bool(given.kinks))[0]:
            terms = []
            for rows in at.parts:
                own = _with_valid_subgradients(rows, given.kinks, sizes.variables)
                terms += own.component_derivatives(given.weights[at.rows_of(rows.part)])
            derivatives = at.derivatives(terms)
        self._objective = derivatives
        self._constraints = _Constraints(at, at.x, given.constraint_kinks, sizes.variables)
        finite = at.fun < np.inf and np.isfinite(self._constraints.values).all()
        smooth = not derivatives.infinite and np.isfinite(derivatives.gradient).all()
        self.is_regular = bool(finite and smooth)

    def moved(self, step: Array) -> "_Point":
        original = self.at.original
        x = np.clip(self.at.x + step, original.region.lb, original.region.ub)
        return _Point(PointEvaluation(original, self.at.calls, x), self._given, self._sizes)

    def slope_along(self, step: Array, y: Array) -> float:
        """Return the derivative of the Lagrangian f + Σ y·c along a step."""
        chosen = (y != 0) | (np.arange(len(y)) < self._constraints.equalities)
        gradient = self._objective.gradient + y[chosen] @ self._constraints.jacobian(chosen)
        return float(gradient @ step)

    def as_given(self, y: Array) -> _Solution | None:
        """Complete the method's multipliers, or return None if they leave a duality gap.

        With y fixed the subproblem separates, so each variable's own step shows whether a bound
        binds. A row keeps its multiplier if that is large beside its slack, each relative to its
        own terms (the primal-dual indicator of El-Bakry, Tapia and Zhang 1994).
        """
        at, sizes, every = self.at, self._sizes.variables, np.ones(len(y), bool)
        with at.team.together():
            curvature = self._objective.curvature + self._constraints.curvature(y)
            model = self._model(every, y, curvature, polished=False)
            A, row_sizes = model.A, model.b_tolerance / _PRIMAL
            magnitude = model.g_magnitude + column_sums(A, y)[1]
            effect = y * product_size(A, 1 / magnitude)
            y = y * (model.is_equality | (effect * row_sizes > model.b))
            reduced = model.g + column_sums(A, y)[0]

            # Presolve has turned some rows into bounds, so the step keeps to the implied bounds.
            lower, upper = (side - at.x for side in at.original.region.implied_box)
            step = np.clip(-reduced / model.h, lower, upper)
            blocked = np.minimum(step - lower, upper - step) <= _PRIMAL * sizes
            reduced = np.where(blocked, reduced + model.h * step, reduced)
            step *= blocked
            at_lb, at_ub = (
                abs(side - step) <= _PRIMAL * sizes for side in (model.lower, model.upper)
            )
            if (
                blocked & ~np.where(reduced > 0, at_lb, at_ub) & (abs(reduced) > _DUAL * magnitude)
            ).any():
                active = model.b - product(A, step) <= model.b_tolerance
                removed = (y == 0) & active & (product_size(A, 1.0 * ~blocked) == 0)
                box = -sizes * ~at_lb * blocked, sizes * ~at_ub * blocked
                restored = multipliers_by_lp(model, removed, reduced, box, sizes)
                y, reduced = y + restored, reduced + column_sums(A, restored)[0]

        held = np.where(reduced > 0, at_lb, at_ub)
        room = np.minimum(np.where(reduced > 0, -model.lower, model.upper), sizes)
        if not (np.abs(reduced) * ~held) @ room <= _PRIMAL * self._sizes.objective:
            return None
        on_bounds = reduced * (held & (np.abs(reduced) > CANCELLATION * magnitude))
        # The quadratic model cannot be trusted over a step that changes the gradient much.
        trusted = np.abs(self._objective.curvature * step) <= _MODEL_REACH * magnitude
        return _Solution(y, step, on_bounds, is_kkt_point=bool(trusted.all()), is_close=True)

    def solve_subproblem(self, y: Array, newton_steps: int, *, polished: bool) -> _Solution | None:
        """Solve the quadratic subproblem from the multipliers y; None if that fails.

        It starts with the nearly active constraints, and takes in those that its step violates.
        """
        at, sizes = self.at, self._sizes.variables
        with at.team.together():
            chosen = self._constraints.nearly_active()
            curvature = self._objective.curvature + self._constraints.curvature(y)
            while True:
                model = self._model(chosen, y[chosen], curvature, polished=polished)
                if entries(model.A) > _FEW_ENTRIES:
                    step = model.step(model.g + column_sums(model.A, y[chosen])[0])
                    if (found := self._tested(model, chosen, y * chosen, step)).is_kkt_point:
                        return found
                if (own := model.multipliers(y[chosen], _DUAL, newton_steps)) is None:
                    return None
                y = y.copy()
                y[chosen], step = own, model.step(model.g + column_sums(model.A, own)[0])
                if chosen.all() or (np.abs(step) <= _PRIMAL * sizes).all():
                    break
                violated = _Constraints(at, at.x + step, {}, sizes).values > 0
                if not (violated & ~chosen).any():
                    break
                chosen = chosen | violated
            return self._tested(model, chosen, y * chosen, step)

    def _model(
        self, chosen: Array, y: Array, curvature: Array, *, polished: bool
    ) -> QuadraticModel:
        at, constraints, sizes = self.at, self._constraints, self._sizes.variables
        A, values = constraints.jacobian(chosen), constraints.values[chosen]
        numbers = np.flatnonzero(chosen)
        is_equality = numbers < constraints.equalities
        # The step keeps the violations that the audit has accepted, so that the model is feasible.
        # It must remove those that an earlier step has caused in a curved constraint.
        kept = np.where(is_equality, values, np.maximum(values, 0))
        if polished:
            kept[numbers >= constraints.linear] = 0.0
        g_magnitude = self._objective.gradient_magnitude + self._sizes.least_gradient
        # With this proximal term, a dual residual of _DUAL moves a variable by its size.
        proximal = _DUAL * (g_magnitude + column_sums(A, y)[1]) / sizes
        return QuadraticModel(
            g=self._objective.gradient,
            g_magnitude=g_magnitude,
            h=curvature + proximal,
            lower=at.original.region.lb - at.x,
            upper=at.original.region.ub - at.x,
            A=A,
            b=kept - values,
            b_error=np.abs(kept) + ROUNDING * product_size(A, np.abs(at.x) + sizes),
            b_tolerance=_PRIMAL * product_size(A, sizes),
            is_equality=is_equality,
        )

    def _tested(self, model: QuadraticModel, chosen: Array, y: Array, step: Array) -> _Solution:
        """Test the KKT conditions at this point, with the subproblem's multipliers."""
        sizes, values = self._sizes.variables, self._constraints.values[chosen]
        # Complementarity: only the constraints and bounds that are reached keep their multipliers.
        feasible = np.where(model.is_equality, np.abs(values), values) <= model.b_tolerance
        reached = y[chosen] * (model.b <= model.b_tolerance)
        sums, magnitudes = column_sums(model.A, reached)
        reduced, magnitude = model.g + sums, model.g_magnitude + magnitudes
        at_bound = np.where(reduced > 0, -model.lower, model.upper) <= _PRIMAL * sizes
        on_bounds = reduced * (at_bound & (np.abs(reduced) > CANCELLATION * magnitude))

        # Where the gradient itself vanishes, its change is measured against the objective.
        slight = _DUAL * magnitude + _PRIMAL * self._sizes.objective / sizes
        balanced, short = np.abs(reduced) <= _DUAL * magnitude, np.abs(step) <= _PRIMAL * sizes
        # Where the constraint qualification fails, as at a corner of 0/0, multipliers grow without
        # limit and only cancel each other. Then the tolerance of the rows outweighs the objective.
        worth = self._sizes.objective + model.g_magnitude @ sizes
        bounded = PRIMAL_FEASIBILITY * (magnitudes @ sizes) <= worth
        if not ((balanced | short).all() and feasible.all() and bounded):
            return _Solution(y, step, on_bounds, is_kkt_point=False, is_close=False)
        is_kkt_point = bool((balanced | (np.abs(model.h * step) <= slight)).all())
        # A multiplier that is only noise changes no reduced cost beyond its rounding error.
        y[chosen] = reached * (
            np.abs(reached) * product_size(model.A, 1 / magnitude) > CANCELLATION
        )
        return _Solution(y, step, on_bounds, is_kkt_point, is_close=True)


def _by_kind(point: _Point, solution: _Solution) -> dict[str, Array]:
    """Return the prices of the user's constraints, in the user's sense of the objective."""
    at, original = point.at, point.at.original
    region, given = original.region, original.problem._region
    cuts = [len(region.b_eq), region.rows, region.rows + len(region.balls)]
    y_eq, y_ub, y_balls, y_nonlinear = np.split(solution.y, cuts)
    # Each entry is the fall of the minimised objective. The edge of a term's domain has no price.
    falls = {
        "A_ub": y_ub[: len(given.b_ub)],
        "A_eq": y_eq,
        "lb": -np.maximum(solution.on_bounds, 0) * (given.lb >= region.lb),
        "ub": -np.minimum(solution.on_bounds, 0) * (given.ub <= region.ub),
        "ball": y_balls,
        "inequalities": _of_inequalities(at, y_ub, y_nonlinear),
    }
    return {kind: -original.sign * fall + 0.0 for kind, fall in falls.items()}


def _of_inequalities(at: PointEvaluation, y_ub: Array, y_nonlinear: Array) -> Array:
    """Return the fall of the objective for a unit rise of the level of each of the inequalities."""
    falls = []
    for placed in at.original.inequalities:
        evaluation = BlockEvaluation(placed.alone.block, at.calls, at.x)
        for rows, as_rows in zip(evaluation.parts, placed.rows, strict=True):
            part, m = rows.part, rows.part.numerator.m
            y = np.zeros(m)  # of the level residuals
            if as_rows is not None:
                y += y_ub[as_rows].reshape(-1, m).sum(axis=0)
                if is_at_its_minimum(part):  # the value changes like a root of the level
                    y[y > 0] = np.inf
                elif part.denominator is None and not part.numerator.kinked and y.any():
                    # φ(a·x) ≤ level became a row in a·x, whose gradient is less by the factor φ′.
                    y /= np.abs(rows.terms[0].local.gradient[:, 0])
            numbers = placed.curved[part.first :][:m]
            y[numbers >= 0] = y_nonlinear[numbers[numbers >= 0]]
            y[is_edge_of_domain(part)] = 0.0  # the domain binds, and a lower level changes nothing
            falls.append(np.where(y > 0, part.goal * y * np.abs(rows.D / rows.df_dr), 0))
    return np.concatenate([[], *falls])
