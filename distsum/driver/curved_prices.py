"""Multipliers for balls and curved inequalities, where the method has none, as `global` has not.

Each that binds is replaced by its tangent row. The multipliers are then the duals of the best short
step that the binding rows allow.
"""

import numpy as np

from distsum.compiled.products import product, product_size
from distsum.core.types import Array
from distsum.prepare.evaluator import PointEvaluation
from distsum.sets.feasibility import ball_normals
from distsum.sets.lp import LinearProgram
from distsum.sets.multipliers import Multipliers
from distsum.sets.region import FeasibleRegion, stack

_MOST_TANGENTS = 200  # each costs a pass over all the curved inequalities


def fitted(at: PointEvaluation, slope: Array, reach: Array, near: float) -> Multipliers | None:
    """To balance this slope, if any of them binds: has less slack than `near` of its reach."""
    region, x = at.original.region, at.x
    outward, curved = ball_normals(region, x, near), _tangents(at, near)
    if not np.any(normals := [*outward, *curved.values()]):
        return None
    slack = region.b_ub - product(region.A_ub, x)
    below = np.flatnonzero(slack <= near * product_size(region.A_ub, reach))
    A_ub = stack([region.A_ub[below], np.array(normals)])
    box = -reach * (x - region.lb > near * reach), reach * (region.ub - x > near * reach)
    steps = FeasibleRegion(*box, A_ub, np.zeros(A_ub.shape[0]), region.A_eq, 0 * region.b_eq)
    if (duals := LinearProgram(steps, reach).minimise(slope, cold=True).multipliers) is None:
        return None
    rows = np.append(np.arange(len(region.b_eq)), len(region.b_eq) + below)
    of_rows = np.zeros(region.rows)
    of_rows[rows], rest = -duals[: len(rows)], np.maximum(-duals[len(rows) :], 0)
    limits = at.original.nonlinear
    of_limits = np.zeros(limits.layout.m if limits else 0)
    of_balls, of_limits[list(curved)] = np.split(rest, [len(outward)])
    pushes = tuple(weight * normal for weight, normal in zip(of_balls, outward, strict=True))
    return Multipliers(of_rows, pushes, nonlinear=of_limits if limits else None)


def _tangents(at: PointEvaluation, near: float) -> dict[int, Array]:
    """The slopes of the shortfalls of the curved inequalities that bind, by their numbers."""
    if (limits := at.original.nonlinear) is None:
        return {}
    own = PointEvaluation(limits, at.calls, at.x)
    binds = [
        rows.part.sense * (level - rows.ratio) <= near * np.maximum(abs(level), abs(at.x).max())
        for rows in own.parts
        if (level := rows.part.level) is not None
    ]
    chosen = np.flatnonzero(np.concatenate(binds))[:_MOST_TANGENTS].tolist()
    planes = {i: own.linearised_residuals(np.eye(1, limits.layout.m, i)[0], {}) for i in chosen}
    return {i: plane.gradient for i, plane in planes.items() if plane is not None}
