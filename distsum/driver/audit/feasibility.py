"""Primal feasibility: whether a point meets the constraints, or a problem's inequalities."""

import numpy as np

from distsum.compiled.callbacks import Callbacks
from distsum.compiled.products import product, values_at
from distsum.core.tolerances import (
    ABSOLUTE_FEASIBILITY,
    CANCELLATION,
    NONLINEAR_FEASIBILITY,
    PRIMAL_FEASIBILITY,
    ROUNDING,
)
from distsum.core.types import Array, Matrix
from distsum.inputs.arrays import rows_at
from distsum.prepare.evaluator import BlockEvaluation
from distsum.prepare.original import OriginalProblem
from distsum.sets.feasibility import data_rounding, row_tolerance
from distsum.sets.region import FeasibleRegion

_SUSPECT = 1e-6  # of a row's right-hand side, or of 1: a violation that only a huge x can excuse


def first_violation(original: OriginalProblem, calls: Callbacks, x: Array) -> str | None:
    """Collective: describe a constraint that x violates, or return None if x is feasible."""
    with original.team.together():
        violation = _violation_of_region(original.region, calls, x)
    if violation or original.nonlinear is None:
        return violation
    at = BlockEvaluation(original.nonlinear.block, calls, x)
    # Like a row, a constraint whose variables are all about 0 may be violated by a little.
    floor = CANCELLATION / NONLINEAR_FEASIBILITY * max(np.abs(x).max(), 1.0)
    if any(rows.violated(NONLINEAR_FEASIBILITY, floor=floor).any() for rows in at.parts):
        return f"x misses an inequality by {max(rows.f.max() for rows in at.parts):.3g}"
    return None


def violated(at: BlockEvaluation, tol: float, unit: float = 0.0) -> Array:
    """Return a mask of this rank's failing inequalities; see `PartEvaluation.violated`."""
    return at.block.joined([rows.violated(tol, unit=unit) for rows in at.parts]) > 0


def count_violated(at: BlockEvaluation, tol: float, unit: float = 0.0) -> int:
    """Collective: return the number of failing inequalities."""
    return sum(at.team.allgather(int(violated(at, tol, unit).sum())))


def is_feasible_only_by_size(region: FeasibleRegion, x: Array) -> bool:
    """Return whether x passes some row's relative tolerance only by being huge.

    Such a point exists even for an empty set, so the driver then looks for a Farkas certificate.
    """
    sides = (region.A_eq, region.b_eq, np.abs), (region.A_ub, region.b_ub, np.positive)
    return any(
        len(b) and (violation(product(A, x) - b) > _SUSPECT * np.maximum(np.abs(b), 1)).any()
        for A, b, violation in sides
    )


def _violation_of_region(region: FeasibleRegion, calls: Callbacks, x: Array) -> str | None:
    if not np.isfinite(x).all():
        return "x is not finite"
    outside = np.maximum(region.lb - x, x - region.ub)
    if (outside > 0).any():
        return f"x misses a bound of variable {outside.argmax()} by {outside.max():.3g}"
    extent = x - np.clip(0.0, region.enclosure.lb, region.enclosure.ub)
    for name, A, b in (("A_eq", region.A_eq, region.b_eq), ("A_ub", region.A_ub, region.b_ub)):
        if len(b) and (worst := _worst_row(A, b, x, extent, equality=name == "A_eq")):
            return f"x misses {name}[{worst[0]}] by {worst[1]:.3g}"
    for center, radius in region.balls:
        miss = np.linalg.norm(x - center) - radius
        rounding = ROUNDING * (np.linalg.norm(x) + radius)
        if miss > rounding + min(PRIMAL_FEASIBILITY * radius, ABSOLUTE_FEASIBILITY):
            return f"x misses a ball by {miss:.3g}"
    for project in region.customs:
        miss = np.linalg.norm(calls.vector("CustomSet's project", len(x), project, x.copy()) - x)
        if miss > PRIMAL_FEASIBILITY * max(float(np.linalg.norm(x)), 1.0):
            return f"x misses a CustomSet by {miss:.3g}"
    return None


def _worst_row(
    A: Matrix, b: Array, x: Array, extent: Array, *, equality: bool
) -> tuple[int, float] | None:
    """Return the number and the violation of the worst row that is beyond its tolerance."""
    violation = np.abs if equality else np.positive
    # Most rows are met well enough to need neither a copy nor extended precision.
    rough = violation(product(A, x) - b)
    if not (rough > ROUNDING * np.abs(b) + data_rounding(x)).any():
        return None
    if not (rows := np.flatnonzero(rough > row_tolerance(A, b, x, extent) / 2)).size:
        return None
    A, b = rows_at(A, rows), b[rows]
    exact = violation(values_at(A, -b, x))
    if not (beyond := exact > row_tolerance(A, b, x, extent)).any():
        return None
    worst = (exact * beyond).argmax()
    return int(rows[worst]), float(exact[worst])
