"""A bound on one ratio from its tangent, at the end of a descent.

N/D ≥ level on all of X if the convex residual ±(N − level·D) is positive there. That holds if its
tangent at x is positive on X, which one linear program decides.
"""

import numpy as np

from distsum.certificates.certificate import FarkasCertificate
from distsum.core.types import Array
from distsum.prepare.evaluator import BlockEvaluation
from distsum.prepare.presolved import PresolvedProblem


def level_certificate(
    presolved: PresolvedProblem, x: Array, level: float
) -> FarkasCertificate | None:
    """Collective: return a certificate that no point of X is below the level, or None."""
    at = BlockEvaluation(presolved.block, presolved.callbacks, x)
    weights = np.ones(len(at.parts))
    levels = [rows.part.ratio_at(np.array([level])) for rows in at.parts]
    if (plane := at.linearised_residuals(weights, {}, levels)) is None:
        return None
    own = []
    with presolved.team.together():
        if at.parts:
            least, multipliers = presolved.activity.lowest(plane.gradient)
            if plane.value + least - plane.gradient @ x > 0:
                own.append(multipliers)
    found = presolved.team.pooled(own)
    return FarkasCertificate(x, weights, found[0]) if found else None
