"""A polyhedral outer approximation of convex inequalities, for proving that they have no solution.

A Farkas certificate at a single point needs that point to be exact, and to have a gradient. Neither
holds in a chain of cones, or where the constraints hold a root at 0. Tangent planes at several
points need not be exact at all (Kelley 1960): each cuts off no feasible point, so it is enough that
together they leave none, which an LP proves.
"""

import numpy as np

from distsum.compiled.callbacks import Callbacks
from distsum.compiled.products import product_size, values_at
from distsum.core.tolerances import CANCELLATION, PRIMAL_FEASIBILITY, ROUNDING
from distsum.core.types import Array
from distsum.inputs.arrays import dense
from distsum.prepare.evaluator import evaluate_part
from distsum.prepare.part import Part
from distsum.process.control import check_interrupt
from distsum.sets.projector import Projector
from distsum.sets.region import FeasibleRegion

_ROUNDS, _CUTS_PER_PART, _MOST_CUTS = 150, 10, 1000  # these limit the work spent on a stall
_SWEEPS = 20  # of projections onto the edges of the domains


def separating_cuts(
    parts: list[Part], region: FeasibleRegion, x: Array, scale: Array
) -> tuple[Array, Array] | None:
    """Return rows Ax ≤ b that the inequalities imply, and that seem to leave the region no point.

    The level residuals of the parts must be convex. Each round projects x onto the cuts so far, and
    adds the tangents of the inequalities that it violates. Nothing here is collective.
    """
    A, b, calls = np.empty((0, region.n)), np.empty(0), Callbacks()
    for _ in range(_ROUNDS):
        check_interrupt()
        nearest = Projector(region.enclosure.with_rows(A, b), calls).attempt(x, scale**2)
        if nearest is None:
            return A, b
        x, count = nearest, len(b)
        for part in parts:
            rows, limits = _tangents(part, x, scale)
            A, b = np.vstack([A, rows]), np.append(b, limits)
        if not count < len(b) <= _MOST_CUTS:
            break
    return None


def _tangents(part: Part, x: Array, scale: Array) -> tuple[Array, Array]:
    """Return the tangents of the rows that are most violated at x, as rows Ax ≤ b."""
    point = _inside_domains(part, x, scale)
    at = evaluate_part(part, point, Callbacks())
    residuals = at.supporting_residuals()
    rows = np.flatnonzero(np.isfinite(residuals) & (residuals > 0))
    rows = rows[np.argsort(-residuals[rows], kind="stable")[:_CUTS_PER_PART]]
    A = dense(at.residual_jacobian(rows)) if rows.size else np.empty((0, len(x)))
    b = A @ point - residuals[rows]
    # The tangent of a cone passes through its apex, and rounding must not cut that off.
    terms = np.abs(A) @ np.abs(point) + (np.abs(at.N) + np.abs(at.N - at.level_residuals()))[rows]
    b = np.where(np.abs(b) <= ROUNDING * terms, 0.0, b)
    size = np.abs(A) @ scale + np.abs(b)
    useful = np.isfinite(size) & (A @ x - b > CANCELLATION * size)
    return A[useful] / size[useful, None], b[useful] / size[useful]


def _inside_domains(part: Part, x: Array, scale: Array) -> Array:
    """Return a point near x at which the terms have gradients. It need not be in the region."""
    sizes = PRIMAL_FEASIBILITY * np.maximum(np.abs(x), scale)
    for _ in range(_SWEEPS):
        start = x
        for _, (term, _, _) in part.atoms:
            if (factors := term.positive_variables()) is not None:
                x = np.where(factors, np.maximum(x, sizes), x)
            if (form := term.domain()) is None:
                continue
            lack = product_size(form.A, sizes) - values_at(*form, x)
            for i in np.argsort(-lack, kind="stable")[: min((lack > 0).sum(), _CUTS_PER_PART)]:
                a = dense(form.A[i : i + 1])[0]
                x = x + 2 * lack[i] * a * scale**2 / (a**2 @ scale**2 or 1.0)
        if np.array_equal(x, start):
            break
    return x
