"""What multipliers prove: a bound on a convex sum, or that nothing meets the constraints."""

from typing import NamedTuple

import numpy as np

from distsum.certificates.certificate import FarkasCertificate
from distsum.compiled.callbacks import Callbacks
from distsum.compiled.products import column_sums, row_norms, values_at
from distsum.core.types import Array
from distsum.inputs.arrays import rows_at
from distsum.prepare.evaluator import PartAt, PointEvaluation
from distsum.sets.feasibility import data_rounding
from distsum.sets.multipliers import Multipliers, NormSubgradients
from distsum.sets.region import FeasibleRegion

# A slope counts as zero below this share of the terms that cancel in it: in a proof of emptiness;
# and in a bound, along a variable that has no limit near enough to do without that.
_CANCELLED, _BALANCED = 1e-11, 1e-8
_MOST_TANGENTS = 50  # of the curved constraints, in the model of a step
_MARGIN = 1e-13  # of its terms, by which a contradiction must stand clear of rounding


class Plane(NamedTuple):
    """The function value + slope·d of a step d, with the sizes of the terms in each."""

    value: float
    gradient: Array
    size: float
    force: Array

    def __add__(self, other: "Plane") -> "Plane":  # type: ignore[override]
        return Plane(*(mine + theirs for mine, theirs in zip(self, other, strict=True)))  # type: ignore[operator]


def combined(region: FeasibleRegion, calls: Callbacks, x: Array, multipliers: Multipliers) -> Plane:
    """The constraints added up with these multipliers: ≤ 0 wherever x + d is in X."""
    n, equalities = len(x), len(region.b_eq)
    plane = Plane(0.0, np.zeros(n), 0.0, np.zeros(n))
    on_rows = multipliers.rows[:equalities], np.maximum(multipliers.rows[equalities:], 0)
    for A, b, y in zip(
        (region.A_eq, region.A_ub), (region.b_eq, region.b_ub), on_rows, strict=True
    ):
        if (rows := np.flatnonzero(y)).size:
            (slope, force), b, y = column_sums(A, y), b[rows], y[rows]
            value = float(y @ values_at(rows_at(A, rows), -b, x))
            plane += Plane(value, slope, np.abs(y * b).sum() + force @ abs(x), force)
    for (center, radius), normal in zip(region.balls, multipliers.balls, strict=False):
        reach = radius * float(np.linalg.norm(normal))
        size = np.abs(normal) @ (np.abs(x) + np.abs(center)) + reach
        plane += Plane(normal @ (x - center) - reach, normal, size, np.abs(normal))
    for k, outside, weight in multipliers.cuts:
        inside = calls.vector("CustomSet's project", n, region.customs[k], outside.copy())
        normal = max(weight, 0.0) * (outside - inside)
        size = np.abs(normal) @ (np.abs(x) + np.abs(inside))
        plane += Plane(normal @ (x - inside), normal, size, np.abs(normal))
    return plane


def room(region: FeasibleRegion, x: Array, slope: Array) -> Array:
    """How far each variable can go against its slope; 0 where it has none."""
    lb, ub = region.implied_box
    return np.where(slope > 0, x - lb, np.where(slope < 0, ub - x, 0.0))


def least_change(region: FeasibleRegion, x: Array, plane: Plane, lengths: Array) -> float:
    """A lower bound on the plane over X. A balanced slope is followed only for its length."""
    distance = np.maximum(room(region, x, plane.gradient), 0)
    balanced = np.abs(plane.gradient) <= _BALANCED * plane.force
    distance = np.where(balanced, np.minimum(distance, lengths), distance)
    return plane.value - float(np.abs(plane.gradient) @ distance)


def rises_in_every_direction(
    region: FeasibleRegion, x: Array, plane: Plane, lengths: Array, allowed: float
) -> bool:
    """Whether the plane passes through x, and no step within the bounds lowers it, however short.

    Balanced slopes may take what is `allowed` over their lengths.
    """
    slope = np.abs(plane.gradient) * (room(region, x, plane.gradient) > _MARGIN * np.abs(x))
    balanced = (slope <= _BALANCED * plane.force).all() and slope @ lengths <= allowed
    return bool(balanced and plane.value >= -_CANCELLED * plane.size)


def is_contradiction(region: FeasibleRegion, x: Array, plane: Plane) -> bool:
    """Whether a plane that is ≤ 0 at every solution is positive on all of the bounds."""
    if np.any(np.greater(*region.implied_box)):
        return True
    slope = np.where(np.abs(plane.gradient) > _CANCELLED * plane.force, plane.gradient, 0.0)
    distance = room(region, x, slope)
    size = plane.size + plane.force @ np.abs(distance)
    return bool(plane.value - np.abs(slope) @ distance > _MARGIN * size)


def proves_empty(region: FeasibleRegion, calls: Callbacks, proof: Multipliers) -> bool:
    x = np.clip(0.0, region.lb, region.ub)
    return is_contradiction(region, x, combined(region, calls, x, proof))


def level_residuals(
    at: PointEvaluation, weights: Array, kinks: NormSubgradients, levels: list[Array] | None = None
) -> Plane | None:
    """Collective: the tangent of Σ weights × shortfalls, at the parts' own levels or at these.

    It is ≤ 0 wherever all levels are met. None if some slope is infinite.
    """
    original, tangents, values, sizes, gap = at.original, [], [], [], 0.0
    for k, rows in enumerate(at.parts):
        part, first = rows.part, rows.part.first - original.layout.first
        level = part.level if levels is None else levels[k]
        assert level is not None
        w = (
            np.maximum(weights[first : first + part.numerator.m], 0)
            * part.sense
            * part.denominator_sign
        )
        for j, tangent in enumerate(rows.tangents(w, -w * level)):
            if (u := kinks.get((part.first, j))) is not None:
                u = u / np.maximum(np.linalg.norm(u, axis=1, keepdims=True), 1)
                tangent.gradient, piece = tangent.weights[:, None] * u, tangent.piece
                gap += np.abs(tangent.weights) @ (piece.local.value - (u * piece.z).sum(axis=1))
            tangent.gradient = np.where(tangent.weights[:, None] != 0, tangent.gradient, 0.0)
            tangent.hessian_diagonal = tangent.hessian_diagonal * (
                not tangent.piece.atom.term.kinked
            )
            tangents.append(tangent)
        missing = _missing(rows, level, at.x) - (data_rounding(at.x) if levels is None else 0.0)
        values.append(np.where(w != 0, np.abs(w) * missing, 0))
        sizes.append(np.where(w != 0, np.abs(w) * (np.abs(rows.N) + np.abs(level * rows.D)), 0))
    slopes, gap = at.slopes(tangents), sum(original.team.allgather(float(gap)))
    value, size = (original.layout.total(original.block.joined(v)) for v in (values, sizes))
    size += float(slopes.force @ np.abs(at.x))
    # Against a curvature c, a slope that is small beside √(value·c) takes little from the value.
    force = slopes.force + np.sqrt(max(value - gap, 0.0) * slopes.curvature)
    return None if slopes.steep else Plane(value - gap, slopes.gradient, size, force)


def _missing(rows: PartAt, level: Array, x: Array) -> Array:
    """The shortfalls. A monotone function of a·x + b need not be convex, so that its tangent could
    cut solutions off: it counts with the plane of the same slope through its boundary."""
    part = rows.part
    missing = part.sense * part.denominator_sign * (rows.N - level * rows.D)
    if (
        part.denominator
        or part.numerator.affine
        or (form := part.numerator.level_rows(part.sense, level)) is None
    ):
        return missing
    beyond, slope = values_at(*form, x), np.abs(rows.pieces[0].local.gradient[:, 0])
    return np.select([row_norms(form.A) > 0, beyond > 0], [slope * beyond, missing], -np.inf)


def constraints(at: PointEvaluation, multipliers: Multipliers) -> Plane:
    """Collective: all the constraints added up with these multipliers, at a point."""
    original = at.original
    with original.team.together():
        plane = combined(original.region, at.calls, at.x, multipliers)
    if original.nonlinear is None or multipliers.nonlinear is None:
        return plane
    curved = level_residuals(
        PointEvaluation(original.nonlinear, at.calls, at.x),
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
    planes = [level_residuals(own, np.eye(1, limits.layout.m, i)[0], {}) for i in chosen]
    found = [plane for plane in planes if plane is not None]
    return np.reshape([p.gradient for p in found], (-1, n)), np.array([-p.value for p in found])


def proves_conflict(at: PointEvaluation, conflict: FarkasCertificate) -> bool:
    """Collective. `at` is the conflict's point."""
    plane = constraints(at, conflict.multipliers)
    if at.original.feasibility:
        if (own := level_residuals(at, conflict.weights, conflict.kinks)) is None:
            return False
        plane += own
    return is_contradiction(at.original.region, at.x, plane)
