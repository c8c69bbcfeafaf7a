"""The Newton equations at one iterate: their residuals, their matrix and their solutions.

With the Nesterov–Todd scaling W, the linearised complementarity condition reads
z + dz = t − W⁻²ds, where t = μ·s⁻¹ less any corrections. Eliminating ds = G·dw and dz leaves

    [ H + GᵀW⁻²G   Jᵀ ] [dw]   [ Gᵀ(t − μp) − ∇f − Jᵀy ]
    [ J            0  ] [dy] = [ −c(w)                 ]

where H is the Hessian of the Lagrangian. The predictor and the correctors differ only in t and μ,
so one factorisation serves them all.

The barrier −μ·Σ log s has no minimum along a ray on which a ratio is flat. The one used here is
−μ·Σ log s + 2μ·Σ log(s + limit), which makes infinity one more bound, and p = 2/(s + limit) is the
slope of its second part. That part enters only the right-hand side: the matrix omits its curvature,
and the line search its value. It plays the part of the linear damping of Wächter and Biegler
(2006).
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from distsum.core.types import Array
from distsum.methods.interior import settings
from distsum.methods.interior.cones import Scaling
from distsum.methods.interior.feasibility import capped_sizes
from distsum.methods.interior.formulation.problem import Values
from distsum.methods.interior.iterate import Direction, Iterate, LastStep
from distsum.methods.interior.kkt import Breakdown, KKTSystem, Scales


class Regularisation(NamedTuple):
    """One way to factor the KKT matrix."""

    boost: float  # multiplies the static regularisation
    correct_inertia: bool
    inertia_free: bool = False  # the direction's own curvature is tested in place of the inertia


class Step(NamedTuple):
    """What the line search has accepted."""

    primal: float
    dual: float
    values: Values  # at w + primal·dw
    damping: float  # for the next iteration


class NewtonSystem:
    """The linearised KKT conditions at one iterate. Every call is collective."""

    def __init__(
        self,
        kkt: KKTSystem,
        iterate: Iterate,
        values: Values,
        target: float,
        centring_weights: Array | None,
    ) -> None:
        """`target` is the error at which the solve may stop. With `centring_weights`, one for each
        slack, the iterates follow the weighted central path s∘z = μ·weights."""
        self.problem = problem = kkt.problem
        self.iterate, self.values, self.target = iterate, values, target
        self._kkt, self._cones, self._weights = kkt, problem.cones, centring_weights
        self.degree = max(problem.cones.degree, 1)
        self.mu = iterate.complementarity / self.degree
        self._scaling = Scaling(problem.cones, iterate.s, iterate.z)

        # dw does not depend on the y of linear rows, so an inflated y can be computed afresh.
        self._y = iterate.y
        if iterate.last_step.inflated_y:
            self._y = np.where(np.arange(problem.height) < problem.linear_row_count, 0.0, iterate.y)
        self._lagrangian_gradient = problem.lagrangian_gradient(values, self._y)
        # Where the rows leave no interior, chasing rounding error would drive slacks to 0.
        significant = np.abs(values.residual) > settings.ROUNDING
        self.primal_rhs = np.where(significant, -values.residual, 0.0)

        # The p of this module's docstring.
        self._pull_back = 2 / (iterate.s[problem.cones.leading] + iterate.slack_limits)
        if centring_weights is not None:
            self._pull_back *= centring_weights[problem.cones.leading]
        self._choose_accuracy()

    def regularisations(self, convex: bool) -> Iterator[Regularisation]:
        """Yield the ways to factor the matrix, each to be tried if those before it have failed."""
        last = self.iterate.last_step
        known_convex = convex and not last.damping
        for boost in settings.REGULARISATION_BOOSTS:
            # Where pivoting is needed, the signs of the LDLᵀ pivots are mere rounding.
            if last.pivoted and not known_convex:
                yield Regularisation(boost, correct_inertia=False, inertia_free=True)
            yield Regularisation(boost, correct_inertia=not known_convex)

    def factor(self, regularisation: Regularisation) -> None:
        """Factor the KKT matrix, with H + θ·C in place of H if its inertia is wrong.

        This is the inertia correction of Wächter and Biegler (2006, algorithm IC), with the
        convexifier C of `LiftedProblem.hessian` in place of the identity. θ is tried at 0, then at
        a quarter of its last value, and then grows sixfold until the inertia is right. At θ = 1 the
        Hessian is convex, so that is taken unchecked. After a short step that needed a correction,
        the trials begin at six times the last θ.
        """
        last, reduce = self.iterate.last_step, self.problem.reduce
        lagrangian, convexifier = self.problem.hessian(
            self.values, self.iterate.y, convexify=regularisation.correct_inertia
        )
        barrier, no_convexifier = self._scaling.hessian(), not reduce.any(convexifier)
        # A θ that was barely enough gives a long direction, of which little can be taken.
        barely = (
            last.convexified
            and last.length < settings.SHORT_STEP_AFTER_CORRECTION
            and not no_convexifier
        )
        theta = min(settings.CONVEXIFY_GROWTH * last.convexification, 1.0) if barely else 0.0
        while True:
            self._theta, self.hessian = (
                theta,
                lagrangian + theta * convexifier if theta else lagrangian,
            )
            hessians, jacobian = np.concatenate([self.hessian, barrier]), self.values.jacobian
            self._kkt.factor(hessians, jacobian, self.scales, last.damping, regularisation.boost)
            if no_convexifier or theta == 1 or self._kkt.has_correct_inertia():
                return
            first = max(settings.CONVEXIFY_DECAY * last.convexification, settings.LEAST_CONVEXIFY)
            theta = min(settings.CONVEXIFY_GROWTH * theta, 1.0) if theta else first

    def has_positive_curvature(self, direction: Direction) -> bool:
        """Return whether dwᵀ(H + GᵀW⁻²G)dw > 0, a weak form of Chiang and Zavala's (2016) test."""
        return self.problem.curvature(self.hessian, direction.w) + direction.barrier_curvature > 0

    def predictor(self) -> Direction:
        """Return the affine-scaling direction, which aims at μ = 0."""
        zeros = np.zeros(len(self.iterate.s))
        if not self._cones.degree:  # no corrector will follow
            return self._solve(zeros, 0.0, settings.FINEST_ACCURACY)
        if not self.iterate.complementarity > 0:  # it has underflowed
            raise Breakdown
        return self._solve(zeros, 0.0, self._predictor_accuracy)

    def corrector(self, predictor: Direction, mu: float, centring_only: bool) -> Direction:
        """Return the direction to take: Mehrotra's (1992), with t = μ·s⁻¹ less a second-order term.

        With the predictor's ds and dz, that term is ds·dz/s for a bound. For a cone it is W⁻¹u,
        where (Wz)∘u = (W⁻¹ds)∘(W·dz). With `centring_only` it is left out.
        """
        if not self._cones.degree:  # there is no complementarity condition
            return predictor
        centring = mu * self._scaling.s_inverse
        if self._weights is not None:
            centring *= self._weights
        if centring_only:
            return self._solve(centring, mu, self._accuracy)
        second_order = self._scaling.second_order_term(predictor.s, predictor.z)
        # In a linear problem dsᵀdz is about 0. In any other, the term can swamp sᵀz.
        added = -float(self.problem.reduce.dot(predictor.s, predictor.z))
        most = settings.SECOND_ORDER_CAP * self.iterate.complementarity
        if added > most and not self.problem.is_linear:
            second_order *= most / added
        if self._weights is not None:
            return self._with_centrality_correctors(centring - second_order, mu, self._weights)
        direction = self._solve(centring - second_order, mu, self._accuracy)
        if direction.max_step < settings.SHORT_STEP:
            # The term is that of a full predictor step. Try that of the step that was possible.
            other = self._solve(centring - predictor.max_step**2 * second_order, mu, self._accuracy)
            if other.max_step > direction.max_step:
                return other
        return direction

    def next_iterate(self, direction: Direction, step: Step, hold_x: bool) -> Iterate:
        """Return the iterate that the step leads to, with its complementarity and dual error."""
        problem, old, values, dot = self.problem, self.iterate, step.values, self.problem.reduce.dot
        y_step = 1.0 if old.last_step.inflated_y else step.dual
        y = problem.with_defined_multipliers(values, self._y + y_step * direction.y)
        s, z = old.s + step.primal * direction.s, old.z + step.dual * direction.z

        of_cones, magnitudes = (
            self._cones.transposed_product(z),
            problem.column_magnitudes(values, y),
        )
        residual = np.abs(problem.lagrangian_gradient(values, y) - of_cones)
        residual = np.maximum(residual - settings.ROUNDING * magnitudes, 0.0)
        sizes = self.scales.variables * problem.free
        dual_error = dot(residual, problem.distance_to_bounds(values.w, sizes))

        # The multipliers of dependent rows never shrink, and their rounding can hide all the rest.
        others = dot(np.abs(values.gradient) + np.abs(of_cones), sizes)
        last_step = LastStep(
            length=step.primal,
            convexified=self._theta > 0,
            convexification=self._theta or old.last_step.convexification,
            damping=settings.HOLDING_DAMPING if hold_x else step.damping,
            pivoted=self._kkt.pivoted,
            inflated_y=bool(dot(magnitudes, sizes) > settings.INFLATED_Y * others),
        )
        errors = float(dot(s, z)), float(dual_error)
        return Iterate(values.w, y, s, z, *errors, old.slack_limits, last_step)

    def _solve(self, t: Array, mu: float, accuracy: float) -> Direction:
        """Return the solution of the Newton equations, for the t of this module's docstring."""
        iterate, cones, reduce = self.iterate, self._cones, self.problem.reduce
        pulled = t
        if mu:
            pulled = t.copy()
            pulled[cones.leading] -= mu * self._pull_back
        dual_rhs = cones.transposed_product(pulled) - self._lagrangian_gradient
        dw, dy = self._kkt.solve(dual_rhs, self.primal_rhs, accuracy)
        ds = cones.product(dw)
        scaled = self._scaling.inverse_square(ds)
        dz = t - iterate.z - scaled
        if not math.isfinite(reduce.sum(dw) + reduce.sum(dy) + reduce.sum(dz)):
            raise Breakdown
        steps = cones.step_to_boundary(iterate.s, ds), cones.step_to_boundary(iterate.z, dz)
        return Direction(dw, dy, ds, dz, *steps, mu, float(reduce.dot(ds, scaled)))

    def _with_centrality_correctors(self, t: Array, mu: float, weights: Array) -> Direction:
        """Return the direction after the multiple centrality correctors of Gondzio (1996).

        Among many cones, a few that are off centre block the step. Each corrector aims at a longer
        step, and moves the products s∘z that it would give back into a range around their target.
        """
        s, z, (low, high) = self.iterate.s, self.iterate.z, settings.CENTRAL_RANGE
        factor, increment = settings.CORRECTOR_AIM
        direction = self._solve(t, mu, self._predictor_accuracy)
        for _ in range(settings.CENTRALITY_CORRECTORS):
            if direction.max_step > settings.LONG_STEP:
                break
            aim = min(factor * direction.max_step + increment, 1.0)
            blended = aim * mu + (1 - aim) * self.iterate.complementarity / self.degree
            products = blended * weights[self._cones.leading]
            trial = s + aim * direction.s, z + aim * direction.z
            change = self._scaling.centrality_term(*trial, low * products, high * products) / aim
            other = self._solve(t + change, mu, self._predictor_accuracy)
            if other.max_step < settings.CORRECTOR_GAIN * direction.max_step:
                break
            direction, t = other, t + change
        if self._predictor_accuracy == math.inf:
            return direction
        return self._solve(t, mu, self._accuracy)

    def _choose_accuracy(self) -> None:
        """Set the scales of the KKT system, and the relative residual that its solves may leave.

        As in any inexact Newton method, that residual falls with the error. The rule is our own.
        """
        problem, iterate, finest = self.problem, self.iterate, settings.FINEST_ACCURACY
        sizes = np.maximum(np.abs(iterate.w), 1.0)
        change = float(problem.reduce.dot(np.abs(self.values.gradient), sizes * problem.free))
        objective = max(change / problem.width, self.mu) or 1.0
        by_target = settings.ACCURACY_AT_TARGET * max(iterate.complementarity / self.target, 1.0)
        self._accuracy = max(min(by_target, settings.COARSEST_ACCURACY), finest)

        # The predictor only guides μ, so it is seldom refined. But in a linear problem, only poor
        # solves can let the dual error outgrow the complementarity.
        outgrown = iterate.dual_error > iterate.complementarity and iterate.last_step.length > 0
        refine = self._accuracy <= settings.REFINED_PREDICTOR or (problem.is_linear and outgrown)
        self._predictor_accuracy = (
            settings.PREDICTOR_LOOSENESS * self._accuracy if refine else math.inf
        )

        rows = problem.row_magnitudes(self.values, capped_sizes(iterate.w) + settings.NEGLIGIBLE)
        # What a solve leaves of a row, times its multiplier, must stay well below sᵀz.
        worth = settings.ERROR_FLOOR * (iterate.complementarity or math.inf) / np.abs(self._y)
        rows = np.minimum(rows, np.maximum(worth, finest * rows) / self._accuracy)
        self.scales = Scales(sizes, rows, objective)
