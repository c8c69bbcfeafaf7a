"""Whether a point lies in the constraint set."""

import numpy as np

from distsum.compiled.callbacks import Callbacks
from distsum.compiled.products import product, values_at
from distsum.core.tolerances import ABSOLUTE_FEASIBILITY, PRIMAL_FEASIBILITY, ROUNDING
from distsum.core.types import Array
from distsum.inputs.arrays import rows_at
from distsum.sets.feasibility import data_rounding, row_tolerance
from distsum.sets.region import FeasibleRegion

_PLAIN = 1e-6  # of a row's right-hand side, or of 1: a miss that only a huge x can excuse


def needs_its_size(region: FeasibleRegion, x: Array) -> bool:
    """Whether x meets some row only by being large, as a point can on a set that is empty."""
    sides = (region.A_eq, region.b_eq, np.abs), (region.A_ub, region.b_ub, np.positive)
    return any(
        len(b) and (missed(product(A, x) - b) > _PLAIN * np.maximum(np.abs(b), 1)).any()
        for A, b, missed in sides
    )


def first_miss(region: FeasibleRegion, calls: Callbacks, x: Array) -> str | None:
    """What x misses, in words, or None if it is in the set."""
    if not np.isfinite(x).all():
        return "x is not finite"
    outside = np.maximum(region.lb - x, x - region.ub)
    if (outside > 0).any():
        return f"x misses a bound of variable {outside.argmax()} by {outside.max():.3g}"
    extent = x - np.clip(0.0, region.enclosure.lb, region.enclosure.ub)
    for name, A, b in (("A_eq", region.A_eq, region.b_eq), ("A_ub", region.A_ub, region.b_ub)):
        if not len(b):
            continue
        missed = np.abs if name == "A_eq" else np.positive
        # Most rows are met well enough to need neither a copy nor extended precision.
        misses = missed(product(A, x) - b)
        if not (misses > ROUNDING * np.abs(b) + data_rounding(x)).any():
            continue
        if not (rows := np.flatnonzero(misses > row_tolerance(A, b, x, extent) / 2)).size:
            continue
        A, b = rows_at(A, rows), b[rows]
        misses = missed(values_at(A, -b, x))
        if (beyond := misses > row_tolerance(A, b, x, extent)).any():
            worst = (misses * beyond).argmax()
            return f"x misses {name}[{rows[worst]}] by {misses[worst]:.3g}"
    rounding = ROUNDING * np.linalg.norm(x)
    for center, radius in region.balls:
        miss = np.linalg.norm(x - center) - radius
        if (
            miss
            > rounding + min(PRIMAL_FEASIBILITY * radius, ABSOLUTE_FEASIBILITY) + ROUNDING * radius
        ):
            return f"x misses a ball by {miss:.3g}"
    for project in region.customs:
        miss = np.linalg.norm(calls.vector("CustomSet's project", len(x), project, x.copy()) - x)
        if miss > PRIMAL_FEASIBILITY * max(float(np.linalg.norm(x)), 1.0):
            return f"x misses a CustomSet by {miss:.3g}"
    return None
