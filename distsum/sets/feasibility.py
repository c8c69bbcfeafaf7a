"""By how much a point may violate a linear row, and which constraints are active at it."""

import numpy as np

from distsum.compiled.products import product, product_size
from distsum.core.tolerances import (
    ABSOLUTE_FEASIBILITY,
    CANCELLATION,
    PRIMAL_FEASIBILITY,
    ROUNDING,
)
from distsum.core.types import Array, Matrix
from distsum.sets.region import FeasibleRegion

# With more active rows than this, one projection costs more than one sparse factorisation.
MANY_ACTIVE_ROWS = 300
_ACTIVE = 1e-9  # the largest slack of an active constraint, relative to its terms


def data_rounding(x: Array) -> float:
    """Return the value that a row can take at x if all its coefficients are rounding error."""
    return min(ROUNDING * max(float(np.abs(x).sum()), 1.0), ABSOLUTE_FEASIBILITY)


def row_tolerance(A: Matrix, b: Array, x: Array, extent: Array) -> Array:
    """Return the violation that the audit accepts in each row of Ax ≤ b or Ax = b.

    `extent` is x less any offset, so that moving the origin does not loosen the rows.
    """
    relative = ROUNDING * np.abs(b) + product_size(
        A, ROUNDING * np.abs(x) + PRIMAL_FEASIBILITY * np.abs(extent)
    )
    largest = np.full(len(x), max(np.abs(x).max(), 1.0))
    near_zero = np.minimum(CANCELLATION * product_size(A, largest), ABSOLUTE_FEASIBILITY)
    return relative + data_rounding(x) + near_zero


def active_rows(region: FeasibleRegion, x: Array) -> Array:
    """Return a mask of the linear inequalities that hold with equality at x."""
    size = product_size(region.A_ub, x) + np.abs(region.b_ub)
    return region.b_ub - product(region.A_ub, x) <= _ACTIVE * size


def ball_normals(region: FeasibleRegion, x: Array, near: float = _ACTIVE) -> list[Array]:
    """Return x − center for each ball that is active, to this share of its radius; else 0."""
    return [(x - c) * (np.linalg.norm(x - c) >= (1 - near) * r) for c, r in region.balls]
