"""Proofs that inequalities have no common solution, from the point that misses them least."""

import math

import numpy as np

from distsum.methods.conflict.proof import sharpened
from distsum.methods.conflict.subset import shortfalls
from distsum.methods.evidence import Conflict
from distsum.methods.gradient.multipliers import fitted_multipliers
from distsum.methods.gradient.state import Point
from distsum.prepared.curvature import has_convex_shortfalls
from distsum.prepared.instance import Instance
from distsum.prepared.objective import Objective
from distsum.sets.multipliers import Multipliers


def find_conflict(instance: Instance, objective: Objective, p: Point) -> Conflict | None:
    """Collective. With weights wᵢ²·shortfallᵢ(x), the weighted shortfalls are twice the smooth
    objective φ at x, and have φ's gradient."""
    if instance.block.custom or not 0 < p.at.smooth < math.inf:
        return None
    weights = objective.weights**2 * np.maximum(shortfalls(instance.block, p.x), 0)
    region, g = instance.region, p.at.gradient
    with instance.team.together():
        convex = all(has_convex_shortfalls(part, instance.ranger) for part in instance.block.parts)
        least, multipliers = instance.ranger.lowest(g)
    # The tangent may stay positive on X as it is, with half in hand against rounding.
    if not instance.team.any(not convex)[0] and p.at.smooth + least - g @ p.x > 0:
        return Conflict(p.x, weights, multipliers)
    fitted = fitted_multipliers(region, instance.scale, p.x, g)
    return sharpened(instance, Conflict(p.x, weights, fitted or Multipliers(np.zeros(region.rows))))
