"""Iterative refinement: solving K·x = rhs more accurately than the factorisation at hand does.

`apply` multiplies by K, and `solve` applies an approximate inverse M⁻¹, such as that of a
regularised K. Both functions return x and its error ‖weights∘(rhs − K·x)‖∞, and stop once that is
at most `accuracy`. The error of an x that is not finite is infinite.
"""

import math
from collections.abc import Callable

import numpy as np

from distsum.core.types import Array

LinearMap = Callable[[Array], Array]
SLOWEST_REFINEMENT = 0.5  # refinement ends once it leaves more than this share of the error
_MOST_REFINEMENTS = 6
_MOST_KRYLOV_STEPS = 8
_KRYLOV_PATIENCE = 3  # steps within which the squared residual must fall by SLOWEST_REFINEMENT


def iterative_refinement(
    solve: LinearMap, apply: LinearMap, rhs: Array, weights: Array, accuracy: float
) -> tuple[Array, float]:
    """Repeat x ← x + M⁻¹(rhs − K·x) while it converges (Higham 2002, chapter 12)."""
    best = solution = solve(rhs)
    least = math.inf
    for _ in range(_MOST_REFINEMENTS):
        residual = rhs - apply(solution)
        error, before = np.abs(residual * weights).max(initial=0.0), least
        if error < least:
            best, least = solution, error
        if not accuracy < error < SLOWEST_REFINEMENT * before:
            break
        solution = solution + solve(residual)
    return best, least


def conjugate_residual(
    solve: LinearMap, apply: LinearMap, rhs: Array, weights: Array, accuracy: float
) -> tuple[Array, float]:
    """Refine by the generalised conjugate residual method (Eisenstat, Elman and Schultz 1983).

    Each step minimises the weighted residual over all the corrections so far. If M is far from K
    along only a few directions, plain refinement converges slowly, while this takes about one step
    for each.
    """
    solution, patience = solve(rhs), _KRYLOV_PATIENCE
    residual = (rhs - apply(solution)) * weights
    directions: list[tuple[Array, Array]] = []
    squared_norms = [float(residual @ residual)]
    while len(directions) < _MOST_KRYLOV_STEPS and np.abs(residual).max() > accuracy:
        if (
            len(directions) >= patience
            and squared_norms[-1] > SLOWEST_REFINEMENT * squared_norms[-1 - patience]
        ):
            break
        step = solve(residual / weights)
        image = apply(step) * weights
        for other_step, other_image in directions:
            overlap = image @ other_image
            step, image = step - overlap * other_step, image - overlap * other_image
        if not 0 < (length := math.sqrt(image @ image)) < math.inf:
            break
        directions.append((step / length, image / length))
        coefficient = (residual @ image) / length**2
        solution, residual = solution + coefficient * step, residual - coefficient * image
        squared_norms.append(float(residual @ residual))
    error = float(np.abs(residual).max())
    return solution, error if error < math.inf else math.inf
