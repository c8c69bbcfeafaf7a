"""The update of the barrier parameter μ: Mehrotra's rule, with floors that keep it from jamming.

In terms of the complementarity g = sᵀz = ν·μ, the next step aims at

    g⁺ = max(σ·g, dual floor, recovery floor, target floor),      σ = min(g_aff / g, 1)³,

where g_aff is the complementarity after the longest possible predictor step (Mehrotra 1992).
After a step longer than 0.9, σ is at most 0.3.

That rule alone suits linear programs, whose residuals fall in step with μ. In a nonlinear problem
they need not, and if μ runs ahead of them the iterates jam against the boundary. So μ is kept above
a multiple of the residuals. These floors are our own heuristic; Nocedal, Wächter and Waltz (2009)
discuss why an adaptive μ needs a safeguard. With the default settings they are:

    dual floor      min(0.01·dual error, 0.1·λ², g)
    recovery floor  min(10·g, the larger of  |y|ᵀ|c| if the predictor's primal step is below 0.1,
                                             0.3·dual error if the last step was below 0.1)
    target floor    min(0.5·target, dual error, g)

Here λ² = max(|dwᵀH·dw|, dwᵀ(H + GᵀW⁻²G)dw − g) is the predictor's squared Newton decrement, less
the g that it removes.
"""

from typing import NamedTuple

import numpy as np

from distsum.methods.interior import settings
from distsum.methods.interior.iterate import Direction
from distsum.methods.interior.newton import NewtonSystem
from distsum.methods.interior.state import Goal


class Barrier(NamedTuple):
    """The new barrier parameter, and what follows from the way it was chosen."""

    mu: float
    centring_only: bool = False  # the step will be unlike the predictor, so do not correct for that
    hold_x: bool = False  # damp the next step, so that the multipliers can catch up with x


def update_barrier(newton: NewtonSystem, predictor: Direction, goal: Goal) -> Barrier:
    """Return the μ for the corrector, by the formula in this module's docstring."""
    problem, iterate, target = newton.problem, newton.iterate, newton.target
    if not problem.cones.degree:
        return Barrier(0.0)
    g, dual_error, last = iterate.complementarity, iterate.dual_error, iterate.last_step
    dot = problem.reduce.dot

    primal, dual = min(predictor.max_primal_step, 1.0), min(predictor.max_dual_step, 1.0)
    g_aff = float(dot(iterate.s + primal * predictor.s, iterate.z + dual * predictor.z))
    sigma = min(g_aff / g, 1.0) ** 3
    # After a long step the iterate is well centred, and μ can fall whatever the predictor says.
    # If the KKT system needed pivoting, the iterate is probably far out along a ray. A predictor
    # that is blocked at once, although the last step was not, then says nothing about σ.
    ill_conditioned = last.pivoted and predictor.max_step < settings.SHORT_STEP < last.length
    if last.length > settings.LONG_STEP or ill_conditioned:
        sigma = min(sigma, settings.SIGMA_WHEN_CENTRED)

    # Along a ray ∇f keeps changing after little is left to gain, so the dual error overstates that
    # gain. λ² does not.
    curvature = problem.curvature(newton.hessian, predictor.w)
    squared_decrement = max(abs(curvature), curvature + predictor.barrier_curvature - g)
    dual_floor = min(
        settings.ERROR_FLOOR * dual_error, settings.DECREMENT_FLOOR * squared_decrement, g
    )

    # A blocked step shows that the iterate is too near the boundary for the residuals that it still
    # has to remove. Only then may μ grow.
    recovery_floor = 0.0
    if primal < settings.SHORT_STEP:
        recovery_floor = float(dot(np.abs(iterate.y), np.abs(newton.primal_rhs)))
    if 0 < last.length < settings.SHORT_STEP:
        recovery_floor = max(settings.RECOVERY_FLOOR * dual_error, recovery_floor)
    recovery_floor = min(recovery_floor, settings.MU_GROWTH * g)

    # While the dual error is above the target, a smaller μ gains nothing, and costs the multipliers
    # the digits that they need to converge.
    target_floor = min(settings.TARGET_FLOOR * target, dual_error, g)

    floor_decides = ill_conditioned or dual_floor > max(sigma, settings.CENTRING_ONLY) * g
    only_dual_error_left = max(g, squared_decrement) <= target < dual_error
    return Barrier(
        mu=max(sigma * g, dual_floor, recovery_floor, target_floor) / newton.degree,
        centring_only=floor_decides and not problem.is_linear,
        hold_x=only_dual_error_left and not last.damping and goal is not Goal.MINIMAX,
    )
