"""The termination tests: whether an iterate is optimal, and whether the solve has stalled.

As in IPOPT, there are two levels. For a sum, with a feasible x, let

    KKT error   = sᵀz + dual error + (by how much f(w) and the objective at x differ beyond sᵀz)
    bound gap   = the objective at x − a lower bound known beforehand, such as Σ fᵢ*

    acceptable:   min(KKT error, bound gap) ≤ 0.5·tol·|f|
    converged:    min(max(KKT error, duality gap), bound gap) ≤ target = 0.2·tol·|f|

Neither holds while a ray from x leads to a clearly lower limit. Six more iterations may follow the
first acceptable iterate; if they do not converge, `Formulation.conclude` settles for it.
Every test takes the formulation and the state after a step, and returns the state. The test of a
minimax is in `minimax`.
"""

import math
import sys

import numpy as np

from distsum.methods.interior import duals, settings
from distsum.methods.interior.base import Formulation, announce
from distsum.methods.interior.divergence import ray_if_far_out
from distsum.methods.interior.feasibility import in_region
from distsum.methods.interior.state import EMPTY, Goal, Phase, SolverState, Status


def check_sum(formulation: Formulation, state: SolverState) -> SolverState:
    """Test whether x is feasible and within the tolerance of a KKT point, or of a known bound."""
    iterate, values, assessment = state.iterate, state.values, state.assessment
    fun, target = assessment.fun, formulation.target(state)
    size = max(abs(fun), assessment.unit)
    acceptable = max(settings.ACCEPTABLE_ERROR * formulation.tol * size, target)
    # The lifted objective may exceed that of x by sᵀz, since the heads of cones exceed their norms.
    mismatch = max(abs(values.objective - fun) - iterate.complementarity, 0.0)
    kkt_error, bound_gap = iterate.error + mismatch, fun - formulation.presolved.bound
    feasible = assessment.feasible and assessment.found_feasible
    if not (feasible and min(kkt_error, bound_gap) <= acceptable < math.inf):
        return _not_acceptable(state)
    ray, limit = ray_if_far_out(formulation, state)
    if fun - limit > acceptable:  # the slope of 1/log x vanishes long before its value does
        return _not_acceptable(state)
    certified_gap = bound_gap
    if kkt_error <= acceptable:
        certified_gap = min(bound_gap, max(_duality_gap(formulation, state), kkt_error))
    state = _acceptable(state, certified_gap).with_divergence(ray=ray if limit < fun else EMPTY)
    return state.with_status(Status.CONVERGED) if certified_gap <= target else state


def check_phase_1(formulation: Formulation, state: SolverState) -> SolverState:
    """Test whether the excess has converged to a positive value, which proves infeasibility.

    Success needs no test here: `Formulation.assess` ends phase 1 at the first feasible x. An
    acceptable iterate is always given its six further iterations, to sharpen the certificate, after
    which `check_stall` concludes.
    """
    iterate, excess = state.iterate, state.values.objective
    size = max(excess, state.assessment.unit)
    acceptable = max(settings.ACCEPTABLE_ERROR * formulation.tol * size, formulation.target(state))
    converged = state.assessment.found_feasible and iterate.error <= acceptable < math.inf
    positive = iterate.complementarity < settings.PHASE_1_MARGIN * excess
    if not (converged and positive and in_region(formulation.lifting, iterate.w)):
        return _not_acceptable(state)
    return _acceptable(state, _duality_gap(formulation, state))


def leave_weighted_phase(formulation: Formulation, state: SolverState) -> SolverState:
    """Go over to the true weights once the weighted sum is roughly minimised, or cannot be."""
    w, rough = state.iterate.w, settings.WEIGHTED_TOLERANCE
    unsolved = state.iterate.error > rough * max(
        state.values.magnitude, rough * state.assessment.unit
    )
    diverging = formulation.lifting.x_norm(w) > state.divergence.ray_test_norm
    if unsolved and state.progress.patience > 0 and not diverging:
        return state
    announce(Phase.REGULAR, "the start's own weights have led x far enough")
    x = formulation.lifting.x(w)
    return formulation.restart(x, settings.WARM_START, state.mode.start, Phase.REGULAR)


def record_progress(formulation: Formulation, state: SolverState) -> SolverState:
    """Renew the patience if the error, the primal residual or f has set a record; else spend it."""
    iterate, assessment, progress = state.iterate, state.assessment, state.progress
    target, objective = formulation.target(state), state.values.objective
    error = max(iterate.error, settings.FINEST_TOLERANCE * target)  # less is no further progress
    residual = 0.0 if assessment.feasible else assessment.primal_residual
    # Pivoting is taken as the sign of an iterate far out along a ray. Where rounding has then taken
    # it off the rows, its value means nothing.
    if assessment.found_feasible and residual > settings.APPROACHED and iterate.last_step.pivoted:
        cost = formulation.reduce.dot(np.abs(iterate.y), np.abs(state.values.residual))
        if cost > iterate.complementarity:
            return state.with_progress(patience=progress.patience - settings.JAMMED_COST)
    records = {}
    if error < settings.PROGRESS * progress.least_error:
        records["least_error"] = error
    if 0 < residual < settings.PROGRESS * progress.least_residual:
        records["least_residual"] = residual
    if objective < progress.least_objective - iterate.complementarity - target:
        records["least_objective"] = objective
    was_acceptable = assessment.certified_error < math.inf
    if records and not was_acceptable:
        return state.with_progress(**records, patience=settings.PATIENCE)
    # These formulations have a remedy for jamming, so they turn to it sooner.
    has_remedy = formulation.lifting.has_constraints or formulation.goal is Goal.MINIMAX
    jammed = has_remedy and iterate.last_step.length < settings.JAMMED_STEP
    return state.with_progress(patience=progress.patience - (settings.JAMMED_COST if jammed else 1))


def check_stall(formulation: Formulation, state: SolverState) -> SolverState:
    """Conclude if the patience or the iterations have run out."""
    progress = state.progress
    if progress.patience <= 0:
        return formulation.conclude(state, "the error has stopped falling")
    if state.mode.steps >= settings.MAX_ITERATIONS:
        return formulation.conclude(state, "this start has had all its iterations")
    limit = settings.DIVERGING_MULTIPLIERS * progress.initial_complementarity
    if state.iterate.complementarity > limit and not state.assessment.feasible:
        return formulation.conclude(state, "the multipliers diverge")
    return state


def _duality_gap(formulation: Formulation, state: SolverState) -> float:
    lifting, size = formulation.lifting, max(state.values.magnitude, state.assessment.unit)
    found = duals.duals_at_x(lifting, state.iterate, state.values)
    return duals.duality_gap(lifting, state.iterate, found, size, convex=formulation.convex)


def _acceptable(state: SolverState, error: float) -> SolverState:
    if state.assessment.certified_error == math.inf:  # the first acceptable iterate
        state = state.with_progress(patience=settings.ACCEPTABLE_ITERATIONS)
    return state.with_assessment(acceptable=True, certified_error=min(error, sys.float_info.max))


def _not_acceptable(state: SolverState) -> SolverState:
    return state.with_assessment(acceptable=False) if state.assessment.acceptable else state
