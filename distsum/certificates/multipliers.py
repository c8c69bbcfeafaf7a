"""Multipliers at the end of a descent, from which the audit can bound a convex sum."""

import numpy as np

from distsum.core.types import Array
from distsum.inputs.arrays import dense
from distsum.prepare.part import Part
from distsum.sets.feasibility import MANY_ACTIVE_ROWS, active_rows, ball_normals
from distsum.sets.multipliers import Multipliers, NormSubgradients
from distsum.sets.region import FeasibleRegion, stack

_AT_BOUND = 1e-11  # of a variable's size, by which the step from a QP may miss its bound


def fitted_multipliers(
    region: FeasibleRegion, scale: Array, x: Array, g: Array
) -> Multipliers | None:
    """Those of the binding constraints that best cancel g along the variables off their bounds."""
    tight, equalities = np.flatnonzero(active_rows(region, x)), len(region.b_eq)
    if region.customs or len(tight) + equalities > MANY_ACTIVE_ROWS:
        return None
    outward = ball_normals(region, x)
    normals = stack([region.A_eq, region.A_ub[tight], np.reshape(outward, (-1, len(x)))])
    loose = np.minimum(x - region.lb, region.ub - x) > _AT_BOUND * scale
    weight, y = scale**2 * loose, np.zeros(normals.shape[0])
    if y.size:
        gram = dense((normals * weight) @ normals.T)
        sizes = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1.0))
        inverse = _pseudo_inverse(gram / np.outer(sizes, sizes)) / np.outer(sizes, sizes)
        for _ in range(2):  # the second pass wins back the digits that the Gram matrix loses
            y -= inverse @ (normals @ (weight * (g + y @ normals)))
    rows, count = np.zeros(region.rows), equalities + len(tight)
    rows[np.append(np.arange(equalities), equalities + tight)] = y[:count]
    balls = (max(own, 0.0) * normal for own, normal in zip(y[count:], outward, strict=True))
    return Multipliers(rows, tuple(balls))


def unbalanced(region: FeasibleRegion, scale: Array, x: Array, g: Array) -> Array:
    """What those multipliers and the bounds leave of g; 0 if there are none to improve."""
    if (found := fitted_multipliers(region, scale, x, g)) is None:
        return 0 * g
    equal, below = np.split(found.rows, [len(region.b_eq)])
    left = g + equal @ region.A_eq + np.maximum(below, 0) @ region.A_ub + sum(found.balls)
    return left * (np.where(left > 0, x - region.lb, region.ub - x) > _AT_BOUND * scale)


def smoothed_kinks(parts: list[Part], x: Array, smoothing: float) -> NormSubgradients:
    """The slopes of smoothed norms by their residuals, which are subgradients near the kinks."""
    kinks = NormSubgradients()
    for part in parts:
        if (
            smoothing
            and part.kinked
            and part.denominator is None
            and part.atoms[0][1].term is part.numerator
        ):
            local = part.numerator.local(part.numerator.arguments(x))
            value = part.curve(local.value)[0]
            kinks[part.first, 0] = local.gradient * (value / np.hypot(value, smoothing))[:, None]
    return kinks


def _pseudo_inverse(gram: Array) -> Array:
    """As SciPy's pinvh, whose checks cost ten times as much on a few rows."""
    values, vectors = np.linalg.eigh(gram)
    kept = values > len(gram) * np.finfo(float).eps * values[-1]
    return (vectors[:, kept] / values[kept]) @ vectors[:, kept].T
