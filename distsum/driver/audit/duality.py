"""What multipliers prove: a bound on a convex sum, or that nothing meets the constraints."""

from typing import NamedTuple

import numpy as np

from distsum._types import Array
from distsum.compiled.callbacks import Callbacks
from distsum.compiled.linear import values_at
from distsum.driver.audit.membership import residue
from distsum.driver.audit.point import Point
from distsum.methods.evidence import Conflict
from distsum.sets.multipliers import Multipliers
from distsum.sets.region import Region

# A slope counts as zero below this share of the terms that cancel in it: in a proof of emptiness;
# and in a bound, along a variable that has no limit near enough to do without that.
_CANCELLED, _BALANCED = 1e-11, 1e-8
_MARGIN = 1e-13  # of its terms, by which a contradiction must stand clear of rounding


class Plane(NamedTuple):
    """The function value + slope·d of a step d, with the sizes of the terms in each."""

    value: float
    slope: Array
    size: float
    force: Array

    def __add__(self, other: "Plane") -> "Plane":  # type: ignore[override]
        return Plane(*(mine + theirs for mine, theirs in zip(self, other, strict=True)))  # type: ignore[operator]


def combined(region: Region, calls: Callbacks, x: Array, multipliers: Multipliers) -> Plane:
    """The constraints added up with these multipliers: ≤ 0 wherever x + d is in X."""
    n, equalities = len(x), len(region.b_eq)
    plane = Plane(0.0, np.zeros(n), 0.0, np.zeros(n))
    on_rows = multipliers.rows[:equalities], np.maximum(multipliers.rows[equalities:], 0)
    for A, b, y in zip(
        (region.A_eq, region.A_ub), (region.b_eq, region.b_ub), on_rows, strict=True
    ):
        if (rows := np.flatnonzero(y)).size:
            A, b, y = (A, b, y) if rows.size == len(y) else (A[rows], b[rows], y[rows])
            force = np.abs(y) @ abs(A)
            plane += Plane(
                float(y @ values_at(A, -b, x)), y @ A, np.abs(y * b).sum() + force @ abs(x), force
            )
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


def room(region: Region, x: Array, slope: Array) -> Array:
    """How far each variable can go against its slope; 0 where it has none."""
    lb, ub = region.implied_box
    return np.where(slope > 0, x - lb, np.where(slope < 0, ub - x, 0.0))


def least_change(region: Region, x: Array, plane: Plane, lengths: Array) -> float:
    """A lower bound on the plane over X. A balanced slope is followed only for its length."""
    distance = np.maximum(room(region, x, plane.slope), 0)
    balanced = np.abs(plane.slope) <= _BALANCED * plane.force
    distance = np.where(balanced, np.minimum(distance, lengths), distance)
    return plane.value - float(np.abs(plane.slope) @ distance)


def is_contradiction(region: Region, x: Array, plane: Plane) -> bool:
    """Whether a plane that is ≤ 0 at every solution is positive on all of the bounds."""
    if np.any(np.greater(*region.implied_box)):
        return True
    slope = np.where(np.abs(plane.slope) > _CANCELLED * plane.force, plane.slope, 0.0)
    distance = room(region, x, slope)
    size = plane.size + plane.force @ np.abs(distance)
    return bool(plane.value - np.abs(slope) @ distance > _MARGIN * size)


def proves_empty(region: Region, calls: Callbacks, proof: Multipliers) -> bool:
    x = np.clip(0.0, region.lb, region.ub)
    return is_contradiction(region, x, combined(region, calls, x, proof))


def proves_conflict(at: Point, conflict: Conflict) -> bool:
    """Collective. `at` is the conflict's point."""
    stated, weights, shortfalls, sizes = at.stated, [], [], []
    for rows in at.parts:
        part, first = rows.part, rows.part.first - stated.layout.first
        assert part.level is not None
        w = np.maximum(conflict.weights[first : first + part.top.m], 0) * part.sense * part.side
        weights.append([w, -w * part.level][: len(part.terms)])
        shortfalls.append(
            np.where(w != 0, w * (rows.N - part.level * rows.D) - abs(w) * residue(at.x), 0)
        )
        sizes.append(
            np.where(w != 0, np.abs(w) * (np.abs(rows.N) + np.abs(part.level * rows.D)), 0)
        )
    slopes = at.slopes(weights, [rows.terms for rows in at.parts])
    value, size = (stated.layout.total(stated.block.joined(v)) for v in (shortfalls, sizes))
    tangent = Plane(value, slopes.gradient, float(size + slopes.force @ abs(at.x)), slopes.force)
    with stated.team.together():
        plane = tangent + combined(stated.region, at.calls, at.x, conflict.multipliers)
    return not slopes.steep and is_contradiction(stated.region, at.x, plane)
