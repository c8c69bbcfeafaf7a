"""Whether the inequalities of a feasibility problem hold."""

import numpy as np

from distsum.compiled.callbacks import Callbacks
from distsum.core.tolerances import CANCELLATION, NONLINEAR_FEASIBILITY
from distsum.core.types import Array
from distsum.driver.audit.membership import first_miss
from distsum.prepare.evaluator import PointEvaluation
from distsum.prepare.original import OriginalProblem


def count_unmet(at: PointEvaluation, tol: float, unit: float, least: float = 0.0) -> int:
    """Collective."""
    return sum(at.original.team.allgather(int(unmet(at, tol, unit, least).sum())))


def unmet(at: PointEvaluation, tol: float, unit: float, least: float = 0.0) -> Array:
    """A mask of this rank's rows. An excess may be tol times the size of its level and terms, or of
    the excesses at the start; but no more than tol itself, beyond rounding. In its terms, a
    variable counts as at least `least`."""
    masks = [rows.violated(tol, unit=unit, floor=least) for rows in at.parts]
    return at.original.block.joined(masks) > 0


def outside(original: OriginalProblem, calls: Callbacks, x: Array) -> str | None:
    """Collective: what x misses of all the constraints, in words; None if it meets them."""
    with original.team.together():
        missed = first_miss(original.region, calls, x)
    if missed or original.nonlinear is None:
        return missed
    at = PointEvaluation(original.nonlinear, calls, x)
    # As a row may, one whose variables are all about 0 may be missed by a little.
    least = CANCELLATION / NONLINEAR_FEASIBILITY * max(np.abs(x).max(), 1.0)
    if count_unmet(at, NONLINEAR_FEASIBILITY, 0.0, least):
        return f"x misses an inequality by {max(rows.f.max() for rows in at.parts):.3g}"
    return None
