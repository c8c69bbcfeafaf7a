"""Proofs that inequalities have no common solution, from the point that misses them least."""

import math

import numpy as np

from distsum.certificates.certificate import FarkasCertificate
from distsum.certificates.infeasibility.balance import EFFORT
from distsum.certificates.infeasibility.cover import covered
from distsum.certificates.infeasibility.proof import sharpened
from distsum.certificates.multipliers import fitted_multipliers
from distsum.methods.gradient.state import Point
from distsum.prepare.curvature import has_convex_residuals
from distsum.prepare.evaluator import level_residuals
from distsum.prepare.objective import Objective
from distsum.prepare.presolved import PresolvedProblem
from distsum.sets.multipliers import Multipliers

_TRUSTED = 0.9  # of a contradiction; the rest is kept in hand against rounding
_ATTEMPTS = (32, 128, 512, 2048)  # the steps after which a long descent tries for a proof
_EFFORT_A_STEP = 30  # so that an attempt costs about as much as the steps before it


class EarlyProof:
    """On a large system a descent takes thousands of steps to end, and a proof needs few."""

    def __init__(self, presolved: PresolvedProblem) -> None:
        self._instance = presolved
        self._tried: Point | None = None
        self.conflict: FarkasCertificate | None = None

    def __call__(self, p: Point) -> bool:
        """Collective: whether there is one by now."""
        if p.iteration in _ATTEMPTS and p is not self._tried:
            effort = min(_EFFORT_A_STEP * p.iteration, EFFORT)
            self.conflict, self._tried = find_conflict(self._instance, p, effort), p
        return self.conflict is not None


def find_conflict(
    presolved: PresolvedProblem, p: Point, effort: int = EFFORT
) -> FarkasCertificate | None:
    """Collective. With weights wᵢ²·shortfallᵢ(x), the weighted shortfalls are twice the smooth
    objective φ at x, and have φ's gradient."""
    if presolved.block.custom or not 0 < p.at.smooth < math.inf:
        return None
    objective = Objective(presolved)
    objective.weigh(presolved.centre)  # as the descent did
    weights = objective.weights**2 * np.maximum(level_residuals(presolved.block, p.x), 0)
    region, g = presolved.region, p.at.gradient
    none = Multipliers(np.zeros(region.rows))
    with presolved.team.together():
        convex = all(
            has_convex_residuals(part, presolved.activity) for part in presolved.block.parts
        )
        least, multipliers = presolved.activity.lowest(g)
    if not presolved.team.any(not convex)[0]:  # the tangent may do as it is, or nearly
        value = 2 * _TRUSTED * p.at.smooth
        if value + least - g @ p.x > 0:
            return FarkasCertificate(p.x, weights, multipliers)
        if (more := covered(presolved, p.x, value, g, objective.weights)) is not None:
            return FarkasCertificate(p.x, weights + more, none)
    fitted = fitted_multipliers(region, presolved.scale, p.x, g)
    return sharpened(presolved, FarkasCertificate(p.x, weights, fitted or none), effort)
