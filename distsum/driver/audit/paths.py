"""The check of a ray or a pole, by evaluating the objective very far along the path."""

import math

import numpy as np

from distsum.compiled.products import product, product_size
from distsum.core.tolerances import CANCELLATION, RAY_DISTANCES, ROUNDING, SUSTAINED_FALL
from distsum.core.types import Array
from distsum.driver.audit.feasibility import first_violation
from distsum.prepare.evaluator import PointEvaluation
from distsum.sets.region import FeasibleRegion

_MOST_GROWTH = 1e6  # of the components: if they grow more, their sum is mostly rounding error


def limit_along(at: PointEvaluation, ray: Array) -> float:
    """Collective: return the limit of f(x + t·ray) as t → ∞, or NaN if the ray leaves X."""
    if not _is_recession_direction(at.original.region, ray):
        return math.nan
    ray = ray * max(np.abs(at.x).max() / np.abs(ray).max(), 1.0)  # x may be far out already
    if not _keeps_nonlinear_constraints(at, RAY_DISTANCES[0] * ray):
        return math.nan
    far = [at.moved(distance * ray) for distance in RAY_DISTANCES]
    if _falls_without_limit(at.fun, *(point.fun for point in far)):
        return -math.inf
    for point in reversed(far):
        if point.magnitude <= _MOST_GROWTH * max(at.magnitude, 1.0):
            return point.fun
    return at.moved(_MOST_GROWTH * ray).fun


def is_pole(at: PointEvaluation, pole: Array) -> bool:
    """Collective: return whether the pole is feasible, and f → −∞ on the way there from x."""
    if first_violation(at.original, at.calls, pole):
        return False
    end = PointEvaluation(at.original, at.calls, pole).with_exact_zeros()
    near = [end.moved((at.x - pole) / distance).fun for distance in RAY_DISTANCES]
    return _falls_without_limit(at.fun, *near)


def _keeps_nonlinear_constraints(at: PointEvaluation, step: Array) -> bool:
    """These constraints are convex, so they hold all the way if they hold at both ends.

    A ray along the surface of a cone meets it at the far end only to rounding error.
    """
    if at.original.nonlinear is None:
        return True
    start = PointEvaluation(at.original.nonlinear, at.calls, at.x)
    for near, far in zip(start.parts, start.moved(step).parts, strict=True):
        allowed = near.f + CANCELLATION + ROUNDING * far.magnitudes(np.abs(far.x))
        if not ((far.f <= near.f) | (np.isfinite(allowed) & (far.f <= allowed))).all():
            return False
    return True


def _is_recession_direction(region: FeasibleRegion, ray: Array) -> bool:
    if not region.polyhedral or not ray.any():
        return False
    if (ray[region.lb > -np.inf] < 0).any() or (ray[region.ub < np.inf] > 0).any():
        return False
    rates = np.abs(product(region.A_eq, ray)), product(region.A_ub, ray)
    allowed = (CANCELLATION * product_size(A, ray) for A in (region.A_eq, region.A_ub))
    return all((rate <= most).all() for rate, most in zip(rates, allowed, strict=True))


def _falls_without_limit(start: float, first: float, second: float, third: float) -> bool:
    """Judge by the objective at x and at the three RAY_DISTANCES."""
    if not first < start:
        return False
    if -math.inf in (first, second, third):
        return True
    fall = first - second
    return fall > 0 and second - third >= SUSTAINED_FALL * fall > CANCELLATION * abs(first)
