"""Whether the inequalities of a feasibility problem hold."""

import numpy as np

from distsum.compiled.callbacks import Callbacks
from distsum.compiled.products import product_size
from distsum.core.tolerances import CANCELLATION, NONLINEAR_FEASIBILITY, ROUNDING
from distsum.core.types import Array
from distsum.driver.audit.membership import first_miss
from distsum.prepare.evaluator import PartAt, PointEvaluation
from distsum.prepare.original import OriginalProblem
from distsum.sets.feasibility import data_rounding


def count_unmet(at: PointEvaluation, tol: float, unit: float, least: float = 0.0) -> int:
    """Collective."""
    return sum(at.original.team.allgather(int(unmet(at, tol, unit, least).sum())))


def unmet(at: PointEvaluation, tol: float, unit: float, least: float = 0.0) -> Array:
    """A mask of this rank's rows. An excess may be tol times the size of its level and terms, or of
    the excesses at the start; but no more than tol itself, beyond rounding. In its terms, a
    variable counts as at least `least`."""
    masks = []
    for rows in at.parts:
        masks.append(over := rows.f > tol * unit)
        if over.any():
            size = _size(rows, np.maximum(np.abs(at.x), least))
            allowed = tol * np.clip(size, unit, 1.0) + ROUNDING * size + data_rounding(at.x)
            over &= ~(rows.f <= allowed) | np.isinf(rows.f)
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


def _size(rows: PartAt, x: Array) -> Array:
    """Of each level, and of the terms that move the component."""
    assert rows.part.limit is not None
    size, factor = np.abs(rows.part.limit), np.abs(rows.df_dr / rows.D)
    for position, atom, _, local in rows.pieces:
        terms = np.maximum(np.abs(local.value), atom.term.name == "Custom")
        if (form := atom.term.inner()) is not None:
            inner = (product_size(form.A, x) + np.abs(form.b)).reshape(local.gradient.shape)
            slopes = 1.0 if atom.term.kinked else np.nan_to_num(np.abs(local.gradient), posinf=0.0)
            terms = (slopes * inner).sum(axis=1)
        own = factor * np.abs(rows.ratio) if position else factor
        size = size + own * atom.gathered(np.abs(atom.weights) * terms, len(size))
    return size
