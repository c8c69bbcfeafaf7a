"""What multipliers prove: a bound on a convex sum, or that nothing meets the constraints."""

import numpy as np

from distsum.certificates.certificate import FarkasCertificate
from distsum.compiled.callbacks import Callbacks
from distsum.compiled.products import column_sums, values_at
from distsum.core.types import Array
from distsum.inputs.arrays import rows_at
from distsum.prepare.evaluator import Linearisation, PointEvaluation
from distsum.sets.multipliers import Multipliers
from distsum.sets.region import FeasibleRegion

# A slope counts as zero below this share of the terms that cancel in it: in a proof of emptiness;
# and in a bound, along a variable that has no limit near enough to do without that.
_CANCELLED, _BALANCED = 1e-11, 1e-8
_MOST_TANGENTS = 50  # of the curved constraints, in the model of a step
_MARGIN = 1e-13  # of its terms, by which a contradiction must stand clear of rounding


def combined(
    region: FeasibleRegion, calls: Callbacks, x: Array, multipliers: Multipliers
) -> Linearisation:
    """The constraints added up with these multipliers: ≤ 0 wherever x + d is in X."""
    n, equalities = len(x), len(region.b_eq)
    plane = Linearisation(0.0, np.zeros(n), 0.0, np.zeros(n))
    on_rows = multipliers.rows[:equalities], np.maximum(multipliers.rows[equalities:], 0)
    for A, b, y in zip(
        (region.A_eq, region.A_ub), (region.b_eq, region.b_ub), on_rows, strict=True
    ):
        if (rows := np.flatnonzero(y)).size:
            (slope, force), b, y = column_sums(A, y), b[rows], y[rows]
            value = float(y @ values_at(rows_at(A, rows), -b, x))
            plane += Linearisation(value, slope, np.abs(y * b).sum() + force @ abs(x), force)
    for (center, radius), normal in zip(region.balls, multipliers.balls, strict=False):
        reach = radius * float(np.linalg.norm(normal))
        size = np.abs(normal) @ (np.abs(x) + np.abs(center)) + reach
        plane += Linearisation(normal @ (x - center) - reach, normal, size, np.abs(normal))
    for k, outside, weight in multipliers.cuts:
        inside = calls.vector("CustomSet's project", n, region.customs[k], outside.copy())
        normal = max(weight, 0.0) * (outside - inside)
        size = np.abs(normal) @ (np.abs(x) + np.abs(inside))
        plane += Linearisation(normal @ (x - inside), normal, size, np.abs(normal))
    return plane


def room(region: FeasibleRegion, x: Array, slope: Array) -> Array:
    """How far each variable can go against its slope; 0 where it has none."""
    lb, ub = region.implied_box
    return np.where(slope > 0, x - lb, np.where(slope < 0, ub - x, 0.0))


def least_change(region: FeasibleRegion, x: Array, plane: Linearisation, lengths: Array) -> float:
    """A lower bound on the plane over X. A balanced slope is followed only for its length."""
    distance = np.maximum(room(region, x, plane.gradient), 0)
    balanced = np.abs(plane.gradient) <= _BALANCED * plane.gradient_magnitude
    distance = np.where(balanced, np.minimum(distance, lengths), distance)
    return plane.value - float(np.abs(plane.gradient) @ distance)


def rises_in_every_direction(
    region: FeasibleRegion, x: Array, plane: Linearisation, lengths: Array, allowed: float
) -> bool:
    """Whether the plane passes through x, and no step within the bounds lowers it, however short.

    Balanced slopes may take what is `allowed` over their lengths.
    """
    slope = np.abs(plane.gradient) * (room(region, x, plane.gradient) > _MARGIN * np.abs(x))
    balanced = (slope <= _BALANCED * plane.gradient_magnitude).all() and slope @ lengths <= allowed
    return bool(balanced and plane.value >= -_CANCELLED * plane.magnitude)


def is_contradiction(region: FeasibleRegion, x: Array, plane: Linearisation) -> bool:
    """Whether a plane that is ≤ 0 at every solution is positive on all of the bounds."""
    if np.any(np.greater(*region.implied_box)):
        return True
    slope = np.where(
        np.abs(plane.gradient) > _CANCELLED * plane.gradient_magnitude, plane.gradient, 0.0
    )
    distance = room(region, x, slope)
    size = plane.magnitude + plane.gradient_magnitude @ np.abs(distance)
    return bool(plane.value - np.abs(slope) @ distance > _MARGIN * size)


def proves_empty(region: FeasibleRegion, calls: Callbacks, proof: Multipliers) -> bool:
    x = np.clip(0.0, region.lb, region.ub)
    return is_contradiction(region, x, combined(region, calls, x, proof))


def constraints(at: PointEvaluation, multipliers: Multipliers) -> Linearisation:
    """Collective: all the constraints added up with these multipliers, at a point."""
    original = at.original
    with original.team.together():
        plane = combined(original.region, at.calls, at.x, multipliers)
    if original.nonlinear is None or multipliers.nonlinear is None:
        return plane
    curved = PointEvaluation(original.nonlinear, at.calls, at.x).linearised_residuals(
        multipliers.nonlinear,
        multipliers.kinks,
    )
    return plane if curved is None else plane + curved


def tangent_rows(at: PointEvaluation) -> tuple[Array, Array]:
    """Rows A·step ≤ b that the curved constraints come to near a point; the tightest of them."""
    limits, n = at.original.nonlinear, len(at.x)
    if limits is None:
        return np.empty((0, n)), np.empty(0)
    own = PointEvaluation(limits, at.calls, at.x)
    slack = [
        p.part.sense * (level - p.ratio) / (abs(level) + abs(p.ratio))
        for p in own.parts
        if (level := p.part.level) is not None
    ]
    chosen = np.argsort(np.nan_to_num(np.concatenate(slack)))[:_MOST_TANGENTS]
    planes = [own.linearised_residuals(np.eye(1, limits.layout.m, i)[0], {}) for i in chosen]
    found = [plane for plane in planes if plane is not None]
    return np.reshape([p.gradient for p in found], (-1, n)), np.array([-p.value for p in found])


def proves_conflict(at: PointEvaluation, conflict: FarkasCertificate) -> bool:
    """Collective. `at` is the conflict's point."""
    plane = constraints(at, conflict.multipliers)
    if at.original.feasibility:
        if (own := at.linearised_residuals(conflict.weights, conflict.kinks)) is None:
            return False
        plane += own
    return is_contradiction(at.original.region, at.x, plane)
