"""Proofs that inequalities have no common solution, from the point that misses them least."""

import math

import numpy as np

from distsum.methods.conflict.balance import EFFORT
from distsum.methods.conflict.cover import covered
from distsum.methods.conflict.proof import sharpened
from distsum.methods.conflict.subset import shortfalls
from distsum.methods.evidence import Conflict
from distsum.methods.gradient.multipliers import fitted_multipliers
from distsum.methods.gradient.state import Point
from distsum.prepared.curvature import has_convex_shortfalls
from distsum.prepared.instance import Instance
from distsum.prepared.objective import Objective
from distsum.sets.multipliers import Multipliers

_TRUSTED = 0.9  # of a contradiction; the rest is kept in hand against rounding
_ATTEMPTS = (32, 128, 512, 2048)  # the steps after which a long descent tries for a proof
_EFFORT_A_STEP = 30  # so that an attempt costs about as much as the steps before it


class EarlyProof:
    """On a large system a descent takes thousands of steps to end, and a proof needs few."""

    def __init__(self, instance: Instance) -> None:
        self._instance = instance
        self._tried: Point | None = None
        self.conflict: Conflict | None = None

    def __call__(self, p: Point) -> bool:
        """Collective: whether there is one by now."""
        if p.iteration in _ATTEMPTS and p is not self._tried:
            effort = min(_EFFORT_A_STEP * p.iteration, EFFORT)
            self.conflict, self._tried = find_conflict(self._instance, p, effort), p
        return self.conflict is not None


def find_conflict(instance: Instance, p: Point, effort: int = EFFORT) -> Conflict | None:
    """Collective. With weights wᵢ²·shortfallᵢ(x), the weighted shortfalls are twice the smooth
    objective φ at x, and have φ's gradient."""
    if instance.block.custom or not 0 < p.at.smooth < math.inf:
        return None
    objective = Objective(instance)
    objective.weigh(instance.centre)  # as the descent did
    weights = objective.weights**2 * np.maximum(shortfalls(instance.block, p.x), 0)
    region, g = instance.region, p.at.gradient
    none = Multipliers(np.zeros(region.rows))
    with instance.team.together():
        convex = all(has_convex_shortfalls(part, instance.ranger) for part in instance.block.parts)
        least, multipliers = instance.ranger.lowest(g)
    if not instance.team.any(not convex)[0]:  # the tangent may do as it is, or nearly
        value = 2 * _TRUSTED * p.at.smooth
        if value + least - g @ p.x > 0:
            return Conflict(p.x, weights, multipliers)
        if (more := covered(instance, p.x, value, g, objective.weights)) is not None:
            return Conflict(p.x, weights + more, none)
    fitted = fitted_multipliers(region, instance.scale, p.x, g)
    return sharpened(instance, Conflict(p.x, weights, fitted or none), effort)
