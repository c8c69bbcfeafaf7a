"""Lagrange multipliers for a point that a method found without them, or with only rough ones.

With g the gradient of the objective, multipliers y must leave *reduced costs* g + Aᵀy that are zero
except where a bound on a variable takes them up. For a known active set that is a weighted
least-squares problem (Nocedal and Wright 2006, chapter 18).
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import qdldl
import scipy.sparse

from distsum.core.tolerances import CANCELLATION, EPSILON
from distsum.core.types import Array, Matrix
from distsum.inputs.arrays import dense
from distsum.prepare.part import Part
from distsum.process.control import run_interruptibly
from distsum.sets.feasibility import MANY_ACTIVE_ROWS, active_rows, ball_normals
from distsum.sets.multipliers import Multipliers, NormSubgradients
from distsum.sets.region import FeasibleRegion, stack


def fitted_multipliers(
    region: FeasibleRegion, scale: Array, x: Array, g: Array
) -> Multipliers | None:
    """Return least-squares multipliers for a point that lies exactly on its active constraints.

    They minimise ‖scale·(g + Aᵀy)‖ over the variables that are not at a bound. The result is None
    with a CustomSet, or with too many active rows.
    """
    active, equalities = np.flatnonzero(active_rows(region, x)), len(region.b_eq)
    if region.customs or len(active) + equalities > MANY_ACTIVE_ROWS:
        return None
    outward = ball_normals(region, x)
    normals = stack([region.A_eq, region.A_ub[active], np.reshape(outward, (-1, len(x)))])
    free = np.minimum(x - region.lb, region.ub - x) > CANCELLATION * scale
    weight, y = scale**2 * free, np.zeros(normals.shape[0])
    if y.size:
        gram = dense((normals * weight) @ normals.T)
        lengths = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1.0))
        inverse = _pseudo_inverse(gram / np.outer(lengths, lengths)) / np.outer(lengths, lengths)
        for _ in range(2):  # the second pass wins back the digits that the Gram matrix loses
            y -= inverse @ (normals @ (weight * (g + y @ normals)))
    rows, count = np.zeros(region.rows), equalities + len(active)
    rows[np.append(np.arange(equalities), equalities + active)] = y[:count]
    balls = (max(own, 0.0) * normal for own, normal in zip(y[count:], outward, strict=True))
    return Multipliers(rows, tuple(balls))


def unbalanced(region: FeasibleRegion, scale: Array, x: Array, g: Array) -> Array:
    """Return the dual residual that fitted multipliers and the bounds leave; 0 without a fit."""
    if (found := fitted_multipliers(region, scale, x, g)) is None:
        return 0 * g
    y_eq, y_ub = np.split(found.rows, [len(region.b_eq)])
    reduced = g + y_eq @ region.A_eq + np.maximum(y_ub, 0) @ region.A_ub + sum(found.balls)
    return reduced * (np.where(reduced > 0, x - region.lb, region.ub - x) > CANCELLATION * scale)


def smoothed_kinks(parts: list[Part], x: Array, smoothing: float) -> NormSubgradients:
    """Return the gradients by z of the smoothed norms √(‖z‖² + smoothing²).

    They are shorter than 1, so they serve as subgradients of the norms near their kinks.
    """
    kinks = NormSubgradients()
    for part in parts if smoothing else ():
        if part.kinked and part.denominator is None and part.atoms[0][1].term is part.numerator:
            local = part.numerator.local(part.numerator.arguments(x))
            value = part.curve(local.value)[0]
            kinks[part.first, 0] = local.gradient * (value / np.hypot(value, smoothing))[:, None]
    return kinks


def normal_equations(J: Matrix, ridge: float) -> Callable[[Array], tuple[Array, Array]] | None:
    """Factorise JJᵀ + ridge·I, or return None at a zero pivot.

    The function returned solves that system for λ, and gives λ and Jᵀλ. A sparse J is factorised as
    [[I, Jᵀ], [J, −ridge·I]], which a dense column does not fill in.
    """
    m, n = J.shape
    blocks = [[scipy.sparse.eye_array(n), J.T], [None, -ridge * scipy.sparse.eye_array(m)]]
    upper = scipy.sparse.csc_matrix(scipy.sparse.block_array(blocks))
    try:
        factor = run_interruptibly(partial(qdldl.Solver, upper, upper=True))
    except RuntimeError:
        return None

    def solve(target: Array) -> tuple[Array, Array]:
        solution = factor.solve(np.append(np.zeros(n), target))
        return -solution[n:], solution[:n]

    return solve


def _pseudo_inverse(gram: Array) -> Array:
    """Do what SciPy's pinvh does, whose checks cost ten times as much on a few rows."""
    values, vectors = np.linalg.eigh(gram)
    kept = values > len(gram) * EPSILON * values[-1]
    return (vectors[:, kept] / values[kept]) @ vectors[:, kept].T
