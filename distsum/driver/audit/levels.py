"""Whether a level is out of reach, which bounds one ratio or the largest of several."""

from typing import NamedTuple

import numpy as np

from distsum.certificates.certificate import FarkasCertificate
from distsum.compiled.products import product_size
from distsum.core.tolerances import CANCELLATION
from distsum.core.types import Array
from distsum.driver.audit import duality
from distsum.model.terms.rows import TermRows
from distsum.prepare.evaluator import PointEvaluation

_ROUNDING = 2 * np.finfo(float).eps  # of the terms of the weighted shortfalls
_DOUBT = 1e-2  # of the way from the level to the value: what slopes that count as zero may take


class Exclusion(NamedTuple):
    proved: bool
    stolen: float = 0.0  # how much of the answer's value is owed to missing the constraints


def exclusion(
    answer: PointEvaluation, conflict: FarkasCertificate, level: float, lengths: Array
) -> Exclusion:
    """Collective: whether the conflict shows that no point has all its components below the level.

    `lengths` are the variables' sizes at the answer.
    """
    original, at = answer.original, PointEvaluation(answer.original, answer.calls, conflict.point)
    weights, ratios, units = np.maximum(conflict.weights, 0), [], []
    for rows in answer.parts:
        part, first = rows.part, rows.part.first - original.layout.first
        own, ratio = (
            weights[first : first + part.numerator.m],
            part.ratio_at(np.full(part.numerator.m, level)),
        )
        own[~(part.level_sign * ratio >= 0)] = 0.0  # these shortfalls are not convex at this level
        if part.denominator is None and not original.problem._is_minimax:
            own[:] = 0.0  # nor need those of a lone term be, unless it has been peeled
        ratios.append(np.nan_to_num(ratio))
        units.append(np.where(own > 0, own * np.abs(rows.D / rows.df_dr), 0.0))
    # By how much the weighted shortfalls change when every component does by 1.
    unit = original.layout.total(original.block.joined(units))
    level_residuals = at.linearised_residuals(weights, conflict.kinks, ratios)
    if level_residuals is None or not unit > 0:
        return Exclusion(False)
    plane = level_residuals + duality.constraints(at, conflict.multipliers)
    if unit < np.inf:  # as for a convex sum, the lengths say what the forces are nearby
        plane.gradient_magnitude = plane.gradient_magnitude + unit * abs(level) / lengths
    # Below the level every shortfall is negative, so 0 will do; at a 0/0 corner nothing more can.
    least = duality.least_change(original.region, at.x, plane, lengths)
    proved = bool(least >= _ROUNDING * plane.magnitude)
    if not proved and _is_apex(at):
        allowed = _DOUBT * (answer.fun - level) * unit
        proved = duality.rises_in_every_direction(original.region, at.x, plane, lengths, allowed)
    return Exclusion(proved, duality.constraints(answer, conflict.multipliers).value / unit)


def _is_apex(at: PointEvaluation) -> bool:
    """Collective: whether every term is affine or a norm, and is 0 there but for rounding."""

    def vanishes(term: TermRows, z: Array) -> bool:
        if not (term.affine or term.kinked) or (form := term.inner()) is None:
            return False
        return bool((np.abs(z.ravel()) <= CANCELLATION * product_size(form.A, at.x)).all())

    own = all(vanishes(piece.atom.term, piece.z) for rows in at.parts for piece in rows.terms)
    return not at.original.team.any(not own)[0]
