"""Finding an *apex*: a point of X at which every ratio of affine terms and norms is 0/0.

An information ratio has one at its benchmark, and a homography at the origin. The ratios are
constant along every ray from it.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse.linalg

from distsum._arrays import as_csr, dense
from distsum._types import Array, Matrix
from distsum.compiled.products import product_size, row_norms, values_at
from distsum.methods.conflict.subset import shortfalls
from distsum.model.terms.rows import Form
from distsum.prepared.instance import Instance
from distsum.prepared.optima import programs_are_cheap
from distsum.prepared.part import Part
from distsum.sets.lp import LinearProgram
from distsum.sets.region import Region, stack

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


def find_apex(instance: Instance) -> Array | None:
    """Collective, for one ratio or a minimax. The apex is clear of any curved constraint."""
    if (found := sides(instance)) is None:
        return None
    region, scale, alone = instance.region, instance.scale, instance.m == 1
    A, b = _stacked(found[:2])
    face, x = region.with_rows(A, -b, equal=True), -instance.preparation.origin
    if _misses(instance, face, x) and (alone or face.rows * face.n <= _DENSE):
        with instance.team.together():
            x = _snapped(instance, _solution(face.A_eq, face.b_eq, scale))
    # Where many points solve the equalities, another may meet the rest.
    elsewhere = not _misses(instance, face, x) and not _is_in(instance, face, x)
    if elsewhere and programs_are_cheap(instance):
        with instance.team.together():
            vertex = LinearProgram(face, scale).minimise(0 * scale).x
        x = x if vertex is None else _snapped(instance, vertex)
    return x if _is_in(instance, face, x) and clears_curves(instance, x) else None


def sides(instance: Instance) -> Sides | None:
    """Collective: None unless each component is such a ratio, with any norm kept small."""
    few = instance.block.entries + instance.region.entries <= _MOST_ENTRIES
    if instance.feasibility or not (instance.m == 1 or instance.by_worst) or not few:
        return None
    own = [_sides_of(part) for part in instance.block.parts]
    if instance.team.any(any(one is None for one in own))[0]:
        return None
    linear, others, masks = zip(*instance.team.pooled(list(filter(None, own))), strict=True)
    return Sides(_stacked(linear), _stacked(others), np.concatenate(masks))


def slacks(instance: Instance, A: Matrix, b: Array, x: Array) -> Array:
    """b − Ax, with 0 for what is only rounding."""
    left, reach = -values_at(A, -b, x), np.abs(x) + np.abs(instance.preparation.origin)
    return left * (np.abs(left) > _ZERO * product_size(A, reach))


def clears_curves(instance: Instance, x: Array) -> bool:
    if instance.limits is not None and not (shortfalls(instance.limits, x) < 0).all():
        return False
    return all(np.linalg.norm(x - c) < (1 - _SNAP) * r for c, r in instance.region.balls)


def _sides_of(part: Part) -> Sides | None:
    top, bottom = part.top, part.bottom
    if bottom is None or part.even:
        return None
    if (above := top.inner()) is None or (below := bottom.inner()) is None:
        return None
    if bottom.affine and (top.affine or (top.kinked and (part.sense * part.side > 0).all())):
        signed = scipy.sparse.diags_array(part.side) @ below.A
        return Sides(Form(signed, part.side * below.b), above, np.zeros(top.m, bool))
    if top.affine and bottom.kinked:
        favoured = Form(-part.sense * above.A, -part.sense * above.b)
        return Sides(favoured, below, np.ones(top.m, bool))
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


def _snapped(instance: Instance, x: Array) -> Array:
    for place in (-instance.preparation.origin, instance.region.lb, instance.region.ub):
        x = np.where(np.abs(x - place) <= _SNAP * instance.scale, place, x)
    return x


def _misses(instance: Instance, face: Region, x: Array) -> bool:
    """Whether it misses an equality."""
    return bool(slacks(instance, face.A_eq, face.b_eq, x).any())


def _is_in(instance: Instance, face: Region, x: Array) -> bool:
    within = (face.lb <= x).all() and (x <= face.ub).all() and not _misses(instance, face, x)
    return bool(within and (slacks(instance, face.A_ub, face.b_ub, x) >= 0).all())
