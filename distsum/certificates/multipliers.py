"""Lagrange multipliers for a point that a method found without them, or with only rough ones.

With g the gradient of the objective, multipliers y must leave *reduced costs* g + Aᵀy that are zero
except where a bound on a variable takes them up. For a known active set that is a weighted
least-squares problem (`fitted_multipliers`). Where the active set is in doubt, the multipliers of a
quadratic model decide it by complementarity (`QuadraticModel`). Nocedal and Wright (2006, chapter
18) describe both estimates.
"""

import bisect
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.sparse

from distsum.compiled.products import column_sums, product, product_size
from distsum.core.tolerances import ACCUMULATED_ROUNDING, CANCELLATION, EPSILON, ROUNDING
from distsum.core.types import TINY, Array, Matrix
from distsum.inputs.arrays import dense, entries
from distsum.linalg.factors import SparseLDL, ZeroPivot
from distsum.prepare.evaluator import scaled_rows
from distsum.prepare.part import Part
from distsum.process.control import check_interrupt
from distsum.sets.feasibility import MANY_ACTIVE_ROWS, active_rows, ball_normals
from distsum.sets.lp import LinearProgram
from distsum.sets.multipliers import Multipliers, NormSubgradients
from distsum.sets.region import FeasibleRegion, stack

# Newton steps on the dual of a quadratic model. Each may change as little as one active constraint.
FEWEST_NEWTON_STEPS, MOST_NEWTON_STEPS = 3, 100
_NEWTON_WORK = 2_000_000  # entries of A times steps, so that a model does not outlast the solve
_LARGE = 20_000  # entries of A, from which no Newton step is taken that is not clearly needed


def fitted_multipliers(
    region: FeasibleRegion, scale: Array, x: Array, g: Array
) -> Multipliers | None:
    """Return least-squares multipliers for a point that lies exactly on its active constraints.

    They minimise ‖scale·(g + Aᵀy)‖ over the variables that are not at a bound. The result is None
    with a CustomSet, or with too many active rows.
    """
    active, equalities = np.flatnonzero(active_rows(region, x)), len(region.b_eq)
    if region.customs or len(active) + equalities > MANY_ACTIVE_ROWS:
        return None
    outward = ball_normals(region, x)
    normals = stack([region.A_eq, region.A_ub[active], np.reshape(outward, (-1, len(x)))])
    free = np.minimum(x - region.lb, region.ub - x) > CANCELLATION * scale
    weight, y = scale**2 * free, np.zeros(normals.shape[0])
    if y.size:
        gram = dense((normals * weight) @ normals.T)
        lengths = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1.0))
        inverse = _pseudo_inverse(gram / np.outer(lengths, lengths)) / np.outer(lengths, lengths)
        for _ in range(2):  # the second pass wins back the digits that the Gram matrix loses
            y -= inverse @ (normals @ (weight * (g + y @ normals)))
    rows, count = np.zeros(region.rows), equalities + len(active)
    rows[np.append(np.arange(equalities), equalities + active)] = y[:count]
    balls = (max(own, 0.0) * normal for own, normal in zip(y[count:], outward, strict=True))
    return Multipliers(rows, tuple(balls))


def dual_residual_after_fit(region: FeasibleRegion, scale: Array, x: Array, g: Array) -> Array:
    """Return the dual residual that fitted multipliers and the bounds leave; 0 without a fit."""
    if (found := fitted_multipliers(region, scale, x, g)) is None:
        return 0 * g
    y_eq, y_ub = np.split(found.rows, [len(region.b_eq)])
    reduced = g + y_eq @ region.A_eq + np.maximum(y_ub, 0) @ region.A_ub + sum(found.balls)
    return reduced * (np.where(reduced > 0, x - region.lb, region.ub - x) > CANCELLATION * scale)


def smoothed_kinks(parts: list[Part], x: Array, smoothing: float) -> NormSubgradients:
    """Return the gradients by z of the smoothed norms √(‖z‖² + smoothing²).

    They are shorter than 1, so they serve as subgradients of the norms near their kinks.
    """
    kinks = NormSubgradients()
    for part in parts if smoothing else ():
        if part.kinked and part.denominator is None and part.atoms[0][1].term is part.numerator:
            local = part.numerator.local(part.numerator.arguments(x))
            value = part.curve(local.value)[0]
            kinks[part.first, 0] = local.gradient * (value / np.hypot(value, smoothing))[:, None]
    return kinks


@dataclass
class QuadraticModel:
    """The QP: minimise g·d + ½·Σ hⱼ·dⱼ² with lower ≤ d ≤ upper, and Ad = b or Ad ≤ b by row.

    All h are positive, and the QP is feasible. For multipliers y, the step that minimises the
    Lagrangian is d(y) = clip(−(g + Aᵀy)/h). The dual function is concave and piecewise quadratic,
    with the gradient A·d(y) − b. It is maximised by an active-set Newton method with exact line
    search. Every test is by row or by variable, so a variable that is tiny beside the others is
    solved as accurately as they are, which no general QP solver would do.
    """

    g: Array
    g_magnitude: Array
    h: Array
    lower: Array
    upper: Array
    A: Matrix
    b: Array
    b_error: Array  # how well b is known
    b_tolerance: Array  # by how much a large model's step may miss b
    is_equality: Array

    def step(self, reduced_costs: Array) -> Array:
        """Return d(y), given g + Aᵀy."""
        return np.clip(-reduced_costs / self.h, self.lower, self.upper)

    def multipliers(self, y: Array, accuracy: float, most_steps: int) -> Array | None:
        """Return the multipliers of the rows, starting from y; None if they were not found.

        They are exact if that is cheap. Otherwise each row is within `b_tolerance`, or the
        estimated error of its multiplier changes no reduced cost by `accuracy` of its magnitude.
        """
        size = entries(self.A)
        steps_left = int(np.clip(_NEWTON_WORK // max(size, 1), FEWEST_NEWTON_STEPS, most_steps))
        squares = self.A * self.A
        while True:
            check_interrupt()
            sums, sizes = column_sums(self.A, y)
            reduced, magnitude = self.g + sums, self.g_magnitude + sizes
            d = self.step(reduced)
            inverse_h = ((self.lower < d) & (d < self.upper)) / self.h  # of the free variables
            gradient = product(self.A, d) - self.b
            diagonal = squares @ inverse_h  # of the dual function's Hessian, negated
            flat = diagonal == 0
            # Under a huge curvature, a miss within the error of b can stand for a whole multiplier.
            harmless = accuracy * diagonal / product_size(self.A, 1 / magnitude)
            noise = np.where(flat, self.b_error, np.minimum(self.b_error, harmless))
            noise += ROUNDING * product_size(self.A, np.abs(d) + magnitude * inverse_h)
            active = self.is_equality | (y > 0) | (gradient > noise)
            if not (unsolved := active & (np.abs(gradient) > noise)).any():
                return y

            # Along a row without a free variable the dual function is linear, so only the line
            # search limits the step. Noise must not set that off.
            gradient[flat & ~unsolved] = 0.0
            diagonal[flat] = np.maximum(squares @ (1 / self.h), TINY)[flat]
            jacobi = gradient / diagonal / np.where(flat, ACCUMULATED_ROUNDING, 1.0) * active
            leaving = active & ~self.is_equality & (y + jacobi <= 0)
            jacobi[leaving] = -y[leaving]
            if size > _LARGE or not steps_left:
                unsolved &= np.abs(gradient) > self.b_tolerance
                if (column_sums(self.A, jacobi * unsolved)[1] <= accuracy * magnitude).all():
                    return y
                if not steps_left:
                    return None
            steps_left -= 1

            rows = np.flatnonzero(active & ~leaving)
            direction = jacobi * leaving
            direction[rows] = self._newton_direction(rows, gradient, diagonal, inverse_h)
            direction[~self.is_equality & (y == 0) & (direction < 0)] = 0.0
            y = self._line_search(y, direction, reduced, float(gradient @ direction))

    def _newton_direction(
        self, rows: Array, gradient: Array, diagonal: Array, inverse_h: Array
    ) -> Array:
        """Solve A·diag(inverse_h)·Aᵀ·p = gradient on these rows, scaled to a unit diagonal."""
        scaling, free = diagonal[rows] ** -0.5, np.flatnonzero(inverse_h)
        J = scaled_rows(scaling, self.A[rows][:, free] * np.sqrt(inverse_h[free]))
        solve = normal_equations(J, ACCUMULATED_ROUNDING) if rows.size else None
        target = scaling * gradient[rows]
        return scaling * (target if solve is None else solve(target)[0])

    def _line_search(self, y: Array, direction: Array, reduced: Array, slope: float) -> Array:
        """Return the maximiser of the dual function along a direction, keeping y ≥ 0 where due."""
        if not slope > 0:
            return y
        falling = ~self.is_equality & (direction < 0)
        limits = np.where(falling, -y / direction, np.inf)
        rate, start = column_sums(self.A, direction)[0], self.step(reduced)

        def slope_at(t: float) -> float:
            return slope + float(rate @ (self.step(reduced + t * rate) - start))

        # The slope is linear between the steps at which a variable meets or leaves a bound.
        longest = limits.min()
        kinks = np.concatenate(
            [(-self.h * side - reduced) / rate for side in (self.lower, self.upper)]
        )
        steps = np.append(kinks, [1.0, longest])
        steps = np.unique(
            np.append(0.0, steps[(steps > 0) & (steps <= longest) & (steps < np.inf)])
        )
        k = bisect.bisect_left(steps, True, 1, key=lambda t: slope_at(t) <= 0)
        if k == len(steps):
            t = steps[-1]
        else:
            before, after = slope_at(steps[k - 1]), slope_at(steps[k])
            t = steps[k - 1] + (steps[k] - steps[k - 1]) * before / (before - after)
        return np.where(limits <= t, 0.0, y + t * direction)


def multipliers_by_lp(
    model: QuadraticModel, chosen: Array, reduced: Array, box: tuple[Array, Array], scale: Array
) -> Array:
    """Return multipliers for the chosen rows that take up these reduced costs; 0 for the others.

    They are the duals of the LP that minimises reduced·d over the steps d that the box and those
    rows allow. The result is all 0 if that LP fails.
    """
    y = np.zeros(len(chosen))
    equal, below = (
        np.flatnonzero(chosen & kind) for kind in (model.is_equality, ~model.is_equality)
    )
    used = np.flatnonzero(column_sums(model.A, 1.0 * chosen)[1])
    if used.size:
        A_eq, A_ub = model.A[equal][:, used], model.A[below][:, used]
        steps = FeasibleRegion(box[0][used], box[1][used], A_ub, y[below], A_eq, y[equal])
        duals = LinearProgram(steps, scale[used]).minimise(reduced[used], cold=True).multipliers
        if duals is not None:
            y[equal], y[below] = -duals[: len(equal)], np.maximum(-duals[len(equal) :], 0)
    return y


def normal_equations(J: Matrix, ridge: float) -> Callable[[Array], tuple[Array, Array]] | None:
    """Factorise JJᵀ + ridge·I, or return None if it is singular even so.

    The function returned solves that system for λ, and gives λ and Jᵀλ. A sparse J is factorised as
    [[I, Jᵀ], [J, −ridge·I]], which a dense column does not fill in.
    """
    m, n = J.shape
    if isinstance(J, np.ndarray):
        cholesky, failed = scipy.linalg.lapack.dpotrf(J @ J.T + ridge * np.eye(m))

        def solve_dense(target: Array) -> tuple[Array, Array]:
            solution = scipy.linalg.lapack.dpotrs(cholesky, target)[0]
            return solution, solution @ J

        return None if failed else solve_dense

    blocks = [[scipy.sparse.eye_array(n), J.T], [None, -ridge * scipy.sparse.eye_array(m)]]
    try:
        factor = SparseLDL(scipy.sparse.csc_matrix(scipy.sparse.block_array(blocks)))
    except ZeroPivot:
        return None

    def solve_sparse(target: Array) -> tuple[Array, Array]:
        solution = factor.solve(np.append(np.zeros(n), target))
        return -solution[n:], solution[:n]

    return solve_sparse


def _pseudo_inverse(gram: Array) -> Array:
    """Do what SciPy's pinvh does, whose checks cost ten times as much on a few rows."""
    values, vectors = np.linalg.eigh(gram)
    kept = values > len(gram) * EPSILON * values[-1]
    return (vectors[:, kept] / values[kept]) @ vectors[:, kept].T
