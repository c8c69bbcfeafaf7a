"""Iterates that diverge: along a recession direction of X (a ray), or into a pole of a ratio.

Along a ray, f may fall without limit, or toward a value that is not attained. This module proposes
rays and poles from the iterate; certificates/recession.py computes the limit along them.
"""

import math
from collections.abc import Iterator

import numpy as np

from distsum.core.types import Array
from distsum.methods.interior import restoration, settings
from distsum.methods.interior.base import Formulation
from distsum.methods.interior.kkt import least_norm_step
from distsum.methods.interior.state import EMPTY, SolverState

_PINNED = 1e-20  # the size, in a projection, of an entry that is to stay out of the ray
_PROJECTIONS = 4  # onto the null space of the forms, each of which may drop some entries
_LARGEST_CUT_OFF = 0.3  # of the largest entry: what the sparsest candidate for a ray keeps
_FAR_END = 1e9  # times the size of x: where a ray is tested against the nonlinear constraints


def check_rays_and_poles(formulation: Formulation, state: SolverState) -> SolverState:
    """Look for a ray whenever ‖x‖ has grown by a large factor, and for a pole when ‖∇f‖ has."""
    iterate, assessment, divergence = state.iterate, state.assessment, state.divergence
    if (norm := formulation.lifting.x_norm(iterate.w)) > divergence.ray_test_norm:
        state = state.with_divergence(ray_test_norm=settings.RAY_TEST_GROWTH * norm)
        ray, limit = _best_ray(formulation, iterate.w)
        unbounded = limit == -math.inf
        # A ray proves nothing without a feasible point to start from.
        if not assessment.found_feasible or (unbounded and not assessment.feasible):
            state = restoration.enter(formulation, state, 1.0, "x diverges while it is infeasible")
        if unbounded:
            return formulation.assess(state.with_divergence(ray=ray, unbounded_ray=True))
        return state
    slope = formulation.reduce.norm_inf(state.values.gradient)
    if slope > divergence.pole_test_slope and assessment.feasible:
        state = state.with_divergence(pole_test_slope=settings.RAY_TEST_GROWTH * slope)
        return formulation.check_pole(state)
    return state


def ray_if_far_out(formulation: Formulation, state: SolverState) -> tuple[Array, float]:
    """Return the best ray from the iterate and the limit of f along it, if it has come far."""
    w, exponential = state.iterate.w, formulation.evaluator.has_exponential
    far = settings.FAR_FOR_EXPONENTIAL if exponential else state.divergence.far
    if formulation.lifting.x_norm(w) > far:
        return _best_ray(formulation, w)
    return EMPTY, math.inf


def _best_ray(formulation: Formulation, w: Array) -> tuple[Array, float]:
    """Return the candidate ray with the least limit of f, and that limit. Collective."""
    evaluator, best = formulation.evaluator, (EMPTY, math.inf)
    if formulation.lifting.ball_places or formulation.presolved.region.boxed:
        return best
    x, norm = formulation.lifting.x(w), formulation.reduce.norm_inf
    for ray in _candidate_rays(formulation, w):
        limit = evaluator.recession.limit_along(x, ray)
        # The constraints are convex, so they hold along a ray if they hold at its far end.
        far_end = x + ray * (_FAR_END * norm(x) / norm(ray))
        if limit < best[1] and evaluator.meets_constraints(far_end):
            best = ray, limit
    return best


def _candidate_rays(formulation: Formulation, w: Array) -> Iterator[Array]:
    """Yield recession directions of X that consist of the entries of w that have grown.

    Entries may grow at different rates, so three cut-offs are tried. Forms that have stayed small
    are kept constant, as they must be along a ray in the null space of a quadratic.
    """
    lifting, problem, reduce = formulation.lifting, formulation.problem, formulation.reduce
    end = lifting.form_variables.stop
    size = reduce.norm_inf(w[:end])
    unbounded = np.where(w > 0, problem.upper == np.inf, problem.lower == -np.inf)
    unbounded[end:] = False
    last_count = 0
    for cut_off in (size**-0.5, size**-0.25, _LARGEST_CUT_OFF):
        grown = unbounded & (np.abs(w) > cut_off * size)
        if (count := reduce.count(grown)) != last_count:
            ray = _consistent(formulation, grown * w / size)
            if ray is not None:
                yield ray[: lifting.n] * lifting.scale
        last_count = count


def _consistent(formulation: Formulation, ray: Array) -> Array | None:
    """Return a nearby ray, with no new entry or sign, whose forms agree with its x."""
    lifting, problem, reduce = formulation.lifting, formulation.problem, formulation.reduce
    for _ in range(_PROJECTIONS):
        if not reduce.any(ray[: lifting.n]):
            return None
        residual = -(problem.E @ ray)
        residual[lifting.form_count :] = 0.0
        if reduce.all(np.abs(residual) <= 100 * settings.ROUNDING * (problem.abs_E @ np.abs(ray))):
            return ray
        sizes = np.maximum(np.abs(ray), _PINNED)
        moved = ray + least_norm_step(formulation.kkt, sizes, residual, settings.ROUNDING)
        # An entry that the projection all but removes was not part of the ray.
        ray = np.where(moved * ray > settings.NEGLIGIBLE * ray * ray, moved, 0.0)
    return None
