"""The update of the barrier parameter μ: Mehrotra's rule, with floors that keep it from jamming.

In terms of the complementarity g = sᵀz = ν·μ, the next step aims at

    g⁺ = max(σ·g, dual floor, primal floor, final floor),      σ = (g_aff / g)³,

where g_aff is the complementarity after the longest possible predictor step (Mehrotra 1992).

That rule alone suits linear programs, whose residuals fall in step with μ. In a nonlinear problem
they need not, and if μ runs ahead of them the iterates jam against the boundary. So μ is kept above
a multiple of the residuals, as Nocedal, Wächter and Waltz (2009) do for their adaptive rules. The
form of each floor is our own.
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
    # Far out along a ray, the predictor runs off and is blocked at once, which says nothing.
    blind = last.pivoted and predictor.max_step < settings.SHORT_STEP < last.length
    if last.length > settings.LONG_STEP or blind:
        sigma = min(sigma, settings.SIGMA_WHEN_CENTRED)

    # The dual floor. Along a ray ∇f keeps changing after little is left to gain, so the dual error
    # overstates that gain. The Newton decrement does not, and caps the floor.
    curvature = problem.curvature(newton.hessian, predictor.w)
    decrement = max(abs(curvature), curvature + predictor.barrier_curvature - g)
    cap = max(settings.DECREMENT_FLOOR * decrement, 0.3 * target)
    dual_floor = min(settings.ERROR_FLOOR * dual_error, g, cap)

    # The primal floor: |y|ᵀ|c| is what removing the primal residual may cost. A blocked step shows
    # that the iterate is too near the boundary for what remains to be done, and then μ may grow.
    cost = float(dot(np.abs(iterate.y), np.abs(newton.primal_rhs)))
    primal_floor = cost if primal < settings.SHORT_STEP else min(settings.ERROR_FLOOR * cost, g)
    if 0 < last.length < settings.SHORT_STEP:
        primal_floor = max(settings.JAMMED_FLOOR * dual_error, primal_floor)
    primal_floor = min(primal_floor, settings.MU_GROWTH * g)

    # The final floor: far below the target, a smaller μ only costs the multipliers their digits.
    final_floor = min(0.1 * target, 0.2 * g)
    if goal is Goal.MINIMAX:  # whose proof needs all of them
        final_floor = max(final_floor, min(0.5 * target, dual_error, g))

    held_up = blind or dual_floor > max(sigma * g, 0.1 * g)
    only_dual_error_left = max(g, decrement) <= target < dual_error
    return Barrier(
        mu=max(sigma * g, dual_floor, primal_floor, final_floor) / newton.degree,
        centring_only=held_up and not problem.is_linear,
        hold_x=only_dual_error_left and not last.damping and goal is not Goal.MINIMAX,
    )
