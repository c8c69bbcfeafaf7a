"""Finding an *apex*: a point of X at which every ratio of affine terms and norms is 0/0.

An information ratio has one at its benchmark, and a homography at the origin. The ratios are
constant along every ray from it.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse.linalg

from distsum.compiled.products import product_size, row_norms, values_at
from distsum.core.types import Array, Matrix
from distsum.inputs.arrays import as_csr, dense
from distsum.model.terms.rows import Form
from distsum.prepare.evaluator import level_residuals
from distsum.prepare.optima import programs_are_cheap
from distsum.prepare.part import Part
from distsum.prepare.presolved import PresolvedProblem
from distsum.sets.lp import LinearProgram
from distsum.sets.region import FeasibleRegion, stack

_MOST_ENTRIES = 1_000_000  # beyond which a solve takes too long to do without checkpoints
_ZERO = 1e-12  # of its terms: what rounding leaves of a function that vanishes
_SNAP = 1e-10  # of its size: a variable this near to a bound, or to 0, was meant to be there
_DENSE = 1_000_000  # places of a matrix, up to which LAPACK solves for the apex
_ROUGH, _FINE, _STEPS = 1e-6, 1e-15, 2000  # otherwise LSMR does, to these accuracies in turn,
_NO_SOLUTION = 1e-3  # unless the first leaves this share of the constants


class Sides(NamedTuple):
    """The inner functions of all the ratios."""

    linear: Form  # an affine side of each, which is positive where the ratio is of interest
    others: Form
    numerators: Array  # a mask of the affine sides that are numerators


def find_common_zero(presolved: PresolvedProblem) -> Array | None:
    """Collective, for one ratio or a minimax. The apex is clear of any curved constraint."""
    if (found := sides(presolved)) is None:
        return None
    region, scale, alone = presolved.region, presolved.scale, presolved.m == 1
    A, b = _stacked(found[:2])
    face, x = region.with_rows(A, -b, equal=True), -presolved.preparation.origin
    if _misses(presolved, face, x) and (alone or face.rows * face.n <= _DENSE):
        with presolved.team.together():
            x = _snapped(presolved, _solution(face.A_eq, face.b_eq, scale))
    # Where many points solve the equalities, another may meet the rest.
    elsewhere = not _misses(presolved, face, x) and not _is_in(presolved, face, x)
    if elsewhere and programs_are_cheap(presolved):
        with presolved.team.together():
            vertex = LinearProgram(face, scale).minimise(0 * scale).x
        x = x if vertex is None else _snapped(presolved, vertex)
    return x if _is_in(presolved, face, x) and clears_curves(presolved, x) else None


def sides(presolved: PresolvedProblem) -> Sides | None:
    """Collective: None unless each component is such a ratio, with any norm kept small."""
    few = presolved.block.entries + presolved.region.entries <= _MOST_ENTRIES
    if presolved.feasibility or not (presolved.m == 1 or presolved.is_minimax) or not few:
        return None
    own = [_sides_of(part) for part in presolved.block.parts]
    if presolved.team.any(any(one is None for one in own))[0]:
        return None
    linear, others, masks = zip(*presolved.team.pooled(list(filter(None, own))), strict=True)
    return Sides(_stacked(linear), _stacked(others), np.concatenate(masks))


def slacks(presolved: PresolvedProblem, A: Matrix, b: Array, x: Array) -> Array:
    """b − Ax, with 0 for what is only rounding."""
    left, reach = -values_at(A, -b, x), np.abs(x) + np.abs(presolved.preparation.origin)
    return left * (np.abs(left) > _ZERO * product_size(A, reach))


def clears_curves(presolved: PresolvedProblem, x: Array) -> bool:
    if presolved.nonlinear is not None and not (level_residuals(presolved.nonlinear, x) < 0).all():
        return False
    return all(np.linalg.norm(x - c) < (1 - _SNAP) * r for c, r in presolved.region.balls)


def _sides_of(part: Part) -> Sides | None:
    numerator, denominator = part.numerator, part.denominator
    if denominator is None or part.even:
        return None
    if (above := numerator.inner()) is None or (below := denominator.inner()) is None:
        return None
    if denominator.affine and (
        numerator.affine or (numerator.kinked and (part.sense * part.denominator_sign > 0).all())
    ):
        signed = scipy.sparse.diags_array(part.denominator_sign) @ below.A
        return Sides(
            Form(signed, part.denominator_sign * below.b), above, np.zeros(numerator.m, bool)
        )
    if numerator.affine and denominator.kinked:
        favoured = Form(-part.sense * above.A, -part.sense * above.b)
        return Sides(favoured, below, np.ones(numerator.m, bool))
    return None


def _stacked(forms: tuple[Form, ...]) -> Form:
    return Form(stack([form.A for form in forms]), np.concatenate([form.b for form in forms]))


def _solution(A: Matrix, b: Array, scale: Array) -> Array:
    """Of Ax = b, by least squares."""
    small = A.shape[0] * A.shape[1] <= _DENSE
    A = dense(A) * scale if small else as_csr(A) @ scipy.sparse.diags_array(scale)
    weights = 1 / np.where((norms := row_norms(A)) > 0, norms, 1.0)
    if small:
        A = weights[:, None] * A
        return scale * scipy.linalg.lstsq(A, weights * b, _ZERO, lapack_driver="gelsy")[0]
    A, b, x = scipy.sparse.diags_array(weights) @ A, weights * b, None
    for accuracy in (_ROUGH, _FINE):
        x, _, _, left, *_ = scipy.sparse.linalg.lsmr(A, b, 0, accuracy, 0, maxiter=_STEPS, x0=x)
        if left > _NO_SOLUTION * np.linalg.norm(b):
            break
    return scale * x


def _snapped(presolved: PresolvedProblem, x: Array) -> Array:
    for place in (-presolved.preparation.origin, presolved.region.lb, presolved.region.ub):
        x = np.where(np.abs(x - place) <= _SNAP * presolved.scale, place, x)
    return x


def _misses(presolved: PresolvedProblem, face: FeasibleRegion, x: Array) -> bool:
    """Whether it misses an equality."""
    return bool(slacks(presolved, face.A_eq, face.b_eq, x).any())


def _is_in(presolved: PresolvedProblem, face: FeasibleRegion, x: Array) -> bool:
    within = (face.lb <= x).all() and (x <= face.ub).all() and not _misses(presolved, face, x)
    return bool(within and (slacks(presolved, face.A_ub, face.b_ub, x) >= 0).all())
