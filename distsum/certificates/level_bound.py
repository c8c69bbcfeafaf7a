"""A bound on one ratio from its tangent, at the end of a descent.

N/D ≥ level on all of X if the convex residual ±(N − level·D) is positive there. That holds if its
tangent at x is positive on X, which one linear program decides.
"""

import numpy as np

from distsum.certificates.certificate import FarkasCertificate
from distsum.core.types import Array
from distsum.prepare.part import Part
from distsum.prepare.presolved import PresolvedProblem


def level_certificate(
    presolved: PresolvedProblem, x: Array, level: float
) -> FarkasCertificate | None:
    """Collective: return a certificate that no point of X is below the level, or None."""
    own = []
    with presolved.team.together():
        for part in presolved.block.parts:
            value, slope = _tangent(presolved, part, x, level)
            if np.isfinite(slope).all():
                least, multipliers = presolved.activity.lowest(slope)
                own += [multipliers] * bool(value + least - slope @ x > 0)
    found = presolved.team.pooled(own)
    return FarkasCertificate(x, np.ones(len(presolved.block.parts)), found[0]) if found else None


def _tangent(
    presolved: PresolvedProblem, part: Part, x: Array, level: float
) -> tuple[float, Array]:
    factors = part.sense * part.denominator_sign * np.append(1.0, -part.ratio_at(np.array([level])))
    values, slope = [term.values(x, presolved.callbacks)[0] for term in part.terms], 0 * x
    for position, atom in part.atoms:
        local = atom.term.local(atom.term.arguments(x))
        slopes = atom.scattered(factors[position : position + 1])[:, None] * local.gradient
        slope += atom.term.pull_back(x, slopes, 0 * slopes, 0 * slopes)[0]
    return float(factors @ values), slope
