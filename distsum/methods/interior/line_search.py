"""The step lengths: the fraction-to-the-boundary rule, and then backtracking.

There is no merit function and no filter. After the lifting, the Newton model is exact but for the
barrier, the ratios and the convex terms of the inequalities. So a step α is accepted if each of
those stays near its quadratic model, much as in a trust-region ratio test:

    actual change − predicted change ≤ η·α·(1 − α/2)·dwᵀ(H + GᵀW⁻²G)dw

The right side is η times the decrease that the model promises. The barrier is tested first, and
then the Lagrangian, each with that whole allowance. Last, no nonlinear inequality may rise above
its tangent by more than the size of its terms. These tests are our own heuristic. They do not
guarantee descent, so `termination` watches for a stall.
"""

import numpy as np

from distsum.methods.interior import settings
from distsum.methods.interior.formulation.problem import Values
from distsum.methods.interior.iterate import Direction
from distsum.methods.interior.newton import NewtonSystem, Step


def line_search(newton: NewtonSystem, direction: Direction, fraction: float) -> Step | None:
    """Return a step of at most this fraction of the way to the boundary, or None. Collective."""
    problem, iterate = newton.problem, newton.iterate
    damping = iterate.last_step.damping
    longest = min(1.0, fraction * direction.max_primal_step)
    dual = min(1.0, fraction * direction.max_dual_step)
    if problem.cones.cone_count:  # unequal steps would turn s and z apart, and jam them on the cone
        longest = dual = min(longest, dual)
    if problem.is_linear:
        values = problem.evaluate(iterate.w + longest * direction.w, newton.values.ratio_weights)
        return Step(longest, dual, values, damping)

    curvature = problem.curvature(newton.hessian, direction.w)
    central = _backtrack_on_barrier(newton, direction, curvature, longest)
    if (found := _backtrack_on_functions(newton, direction, curvature, central, dual)) is None:
        return None
    primal, values = found
    # As in the Levenberg–Marquardt method, a poor model raises the damping, a good one lowers it.
    (least, most), (growth, decay) = settings.DAMPING_RANGE, settings.DAMPING_FACTORS
    if primal < settings.POOR_MODEL * central:
        damping = min(max(growth * damping, least), most)
    elif primal == central:
        damping = decay * damping if damping >= least else 0.0
    return Step(primal, dual if primal == longest else min(dual, primal), values, damping)


def _backtrack_on_barrier(
    newton: NewtonSystem, direction: Direction, curvature: float, step: float
) -> float:
    """Return the step, shortened until the barrier stays near its model."""
    cones, s = newton.problem.cones, newton.iterate.s
    for _ in range(settings.MAX_BACKTRACKS):
        actual = direction.mu * cones.barrier_remainder(s, step * direction.s)
        excess = actual - step**2 * direction.barrier_curvature / 2
        if excess <= _allowance(step, direction.barrier_curvature + max(curvature, 0.0)):
            break
        step *= settings.BARRIER_BACKTRACK
    return step


def _backtrack_on_functions(
    newton: NewtonSystem, direction: Direction, curvature: float, step: float, dual_step: float
) -> tuple[float, Values] | None:
    """Halve the step until the Lagrangian f + λᵀc stays near its model. Return it and its values.

    λ is 0 but on the inequalities, where it is the larger of the old and the new multiplier.
    """
    problem, iterate, old = newton.problem, newton.iterate, newton.values
    dot, multipliers = problem.reduce.dot, np.zeros(problem.height)
    slope = float(dot(old.gradient, direction.w))
    rows, row_sizes = slice(0), np.empty(0)
    if problem.inequalities is not None:
        rows, y = problem.inequalities.rows, iterate.y
        multipliers[rows] = np.maximum(y[rows], y[rows] + dual_step * direction.y[rows])
        slope += float(dot(problem.transposed_product(old, multipliers), direction.w))
        row_sizes = problem.row_magnitudes(old, np.maximum(np.abs(iterate.w), 1.0))[rows]
    noise = 10 * settings.ROUNDING * (old.magnitude + newton.scales.objective)
    for _ in range(settings.MAX_BACKTRACKS):
        new = problem.evaluate(iterate.w + step * direction.w, old.ratio_weights)
        actual = new.objective - old.objective + dot(multipliers, new.residual - old.residual)
        excess = actual - step * slope - step**2 * curvature / 2
        if excess <= _allowance(step, max(curvature + direction.barrier_curvature, 0.0)) + noise:
            if problem.inequalities is None:
                return step, new
            # While its multiplier is small, only this keeps a step from running far past a row.
            above_tangent = new.residual[rows] - (1 - step) * old.residual[rows]
            if problem.reduce.all(above_tangent <= row_sizes + np.abs(old.residual[rows])):
                return step, new
        step /= 2
    return None


def _allowance(step: float, curvature: float) -> float:
    """Return the right side of the acceptance test in this module's docstring."""
    return settings.MODEL_ERROR_SHARE * step * (1 - step / 2) * curvature
