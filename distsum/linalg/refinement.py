"""Making a solve more exact than its factors are. Errors are the largest of the weighted misses."""

import math
from collections.abc import Callable

import numpy as np

from distsum.core.types import Array

Linear = Callable[[Array], Array]
_MOST_REFINEMENTS = 6
SLOWEST_REFINEMENT = 0.5  # a refinement that leaves more of the error is the last
_ACCELERATION = (8, 3)  # its most steps, and those in which the error must fall by as much


def refined(
    solve: Linear, apply: Linear, rhs: Array, weights: Array, accuracy: float
) -> tuple[Array, float]:
    """Solve again for what is missed, while that pays."""
    best = solution = solve(rhs)
    least = math.inf
    for _ in range(_MOST_REFINEMENTS):
        miss = rhs - apply(solution)
        error, before = np.abs(miss * weights).max(initial=0.0), least
        if error < least:
            best, least = solution, error
        if not accuracy < error < SLOWEST_REFINEMENT * before:
            break
        solution = solution + solve(miss)
    return best, least


def accelerated(
    solve: Linear, apply: Linear, rhs: Array, weights: Array, accuracy: float
) -> tuple[Array, float]:
    """The generalised conjugate residual method, which combines all the corrections so far.

    Rounding can make the factors far too stiff along a few directions, such as the scale of a
    scene. Plain refinement only creeps along those; this finds each in about one step.
    """
    solution, (most, patience) = solve(rhs), _ACCELERATION
    miss = (rhs - apply(solution)) * weights
    found: list[tuple[Array, Array]] = []
    sizes = [float(miss @ miss)]
    while len(found) < most and np.abs(miss).max() > accuracy:
        if len(found) >= patience and sizes[-1] > SLOWEST_REFINEMENT * sizes[-1 - patience]:
            break
        step = solve(miss / weights)
        image = apply(step) * weights
        for other_step, other in found:
            overlap = image @ other
            step, image = step - overlap * other_step, image - overlap * other
        if not 0 < (length := math.sqrt(image @ image)) < math.inf:
            break
        found.append((step / length, image / length))
        share = (miss @ image) / length**2
        solution, miss = solution + share * step, miss - share * image
        sizes.append(float(miss @ miss))
    error = float(np.abs(miss).max())
    return solution, error if error < math.inf else math.inf
