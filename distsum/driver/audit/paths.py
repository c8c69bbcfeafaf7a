"""What the objective does along a ray, or on the way to a pole."""

import math

import numpy as np

from distsum.compiled.products import product, product_size
from distsum.core.tolerances import CANCELLATION
from distsum.core.types import Array
from distsum.driver.audit.inequalities import outside
from distsum.prepare.evaluator import PointEvaluation
from distsum.sets.region import FeasibleRegion

# Equal steps in the logarithm, so far out that no constant in the data still shows. Even ln t
# changes by as much in the second step as in the first, and anything with a limit by far less.
_DISTANCES = (1e20, 1e40, 1e60)
_KEEPS_FALLING = 0.99
_CANCELLING = 1e6  # components that grow by more than this leave only rounding of their sum


def stays_inside(region: FeasibleRegion, ray: Array) -> bool:
    if not region.polyhedral or not ray.any():
        return False
    if (ray[region.lb > -np.inf] < 0).any() or (ray[region.ub < np.inf] > 0).any():
        return False
    rates = np.abs(product(region.A_eq, ray)), product(region.A_ub, ray)
    sizes = (product_size(A, ray) for A in (region.A_eq, region.A_ub))
    return all((rate <= CANCELLATION * size).all() for rate, size in zip(rates, sizes, strict=True))


def limit_along(at: PointEvaluation, ray: Array) -> float:
    """Collective: the limit of f along a ray; NaN if the ray leaves X."""
    if not stays_inside(at.original.region, ray):
        return math.nan
    ray = ray * max(np.abs(at.x).max() / np.abs(ray).max(), 1.0)  # x may be far out already
    if (limits := at.original.nonlinear) is not None:  # convex, so met all the way if at both ends
        end = PointEvaluation(limits, at.calls, at.x).moved(_DISTANCES[0] * ray)
        if not end.fun <= PointEvaluation(limits, at.calls, at.x).fun + CANCELLATION:
            return math.nan
    far = [at.moved(distance * ray) for distance in _DISTANCES]
    if _falls_for_ever([at.fun, *(point.fun for point in far)]):
        return -math.inf
    for point in reversed(far):
        if point.magnitude <= _CANCELLING * max(at.magnitude, 1.0):
            return point.fun
    return at.moved(_CANCELLING * ray).fun


def is_pole(at: PointEvaluation, pole: Array) -> bool:
    """Collective: whether f falls without limit on the way from x to a point of X."""
    if outside(at.original, at.calls, pole):
        return False
    end = PointEvaluation(at.original, at.calls, pole).with_exact_zeros()
    near = [end.moved((at.x - pole) / distance).fun for distance in _DISTANCES]
    return _falls_for_ever([at.fun, *near])


def _falls_for_ever(values: list[float]) -> bool:
    start, first, second, third = values
    if not first < start:
        return False
    if -math.inf in (first, second, third):
        return True
    fall = first - second
    return fall > 0 and second - third >= _KEEPS_FALLING * fall > CANCELLATION * abs(first)
