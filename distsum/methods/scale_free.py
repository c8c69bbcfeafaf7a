"""One ratio of an affine term and a norm, on a set that holds a point where both vanish.

An information ratio has such an *apex* at its benchmark. The value then depends only on the
direction d from there, so the best direction is the least norm with the affine term held at 1,
within the constraints that pass through the apex (Schaible's transformation).
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse.linalg

from distsum._arrays import as_csr, dense
from distsum._options import Options
from distsum._types import Array, Matrix
from distsum.compiled.products import product, product_size, row_norms, values_at
from distsum.methods.base import Plan, State
from distsum.methods.conflict.subset import shortfalls
from distsum.methods.evidence import Conflict, Evidence
from distsum.methods.library import OneCall
from distsum.model.senses import minimize
from distsum.model.terms import Norm
from distsum.model.terms.rows import Form
from distsum.prepared.instance import Instance, alone
from distsum.prepared.objective import Evaluation
from distsum.prepared.preparation import Frame
from distsum.sets.multipliers import EmptySet, Multipliers
from distsum.sets.projector import Projector
from distsum.sets.region import Region, stack

_ZERO = 1e-12  # of its terms: what rounding leaves of a function that vanishes
_SNAP = 1e-10  # of its size: a variable this near to a bound, or to 0, was meant to be there
_DENSE = 1_000_000  # places of a matrix, up to which LAPACK solves for the apex
_STEPS, _LSMR = 2000, 1e-15  # otherwise LSMR takes so many steps, or gets within rounding
_FINER = 0.1  # of the tolerance, for the direction
_BELOW = 0.5  # of the tolerance: how far the proved level is from the value
_HALVINGS = 40  # of the step from the apex, to meet the curved constraints


class Ratio(NamedTuple):
    linear: Form  # signed so that it is positive wherever the ratio is of interest
    norm: Form
    norm_is_top: bool


def find_apex(instance: Instance) -> Array | None:
    """Collective: a point of X, clear of any curved constraint, at which the ratio is 0/0."""
    if (ratio := _ratio(instance)) is None:
        return None
    region, scale, (linear, norm, _) = instance.region, instance.scale, ratio
    A, b = stack([linear.A, norm.A]), np.append(linear.b, norm.b)
    face = region.with_rows(A, -b, equal=True)
    with instance.team.together():
        x = _snapped(instance, _solution(face.A_eq, face.b_eq, scale))
    if _slacks(instance, face.A_eq, face.b_eq, x).any():
        return None
    if not _is_in(instance, face, x):
        nearest = instance.nearest(x, scale**2, onto=Projector(face, instance.callbacks))
        if nearest is None or not _is_in(instance, face, x := _snapped(instance, nearest)):
            return None
    return x if _clears_curves(instance, x) else None


class ScaleFree(OneCall):
    stage = "interior"

    def _call(self, at_guess: Evaluation) -> State:
        instance, region = self._instance, self._instance.region
        ratio, apex = _ratio(instance), find_apex(instance)
        if ratio is None or apex is None:
            return {}
        slacks = _slacks(instance, region.A_ub, region.b_ub, apex)
        tight, scale = np.flatnonzero(slacks == 0), instance.scale
        linear = dense(ratio.linear.A)
        cone = Region(
            np.where(apex == region.lb, 0.0, -np.inf),
            np.where(apex == region.ub, 0.0, np.inf),
            region.A_ub[tight],
            np.zeros(len(tight)),
            region.A_eq,
            0 * region.b_eq,
        ).with_rows(linear, np.linalg.norm(linear * scale, axis=1), equal=True)
        with instance.team.together():
            found = self._least_norm(cone, ratio.norm.A)
        if found is None:
            return {}
        d, y, slope = found
        equalities, rows = len(region.b_eq), np.zeros(region.rows)
        rows[:equalities], rows[equalities + tight] = y[:equalities], y[equalities + 1 :]
        # The multipliers show that the norm is at least `least` times the affine term.
        least, share = -y[equalities], 1 - _BELOW * self._plan.options.tol
        if not least > 0:
            return {}
        factor = 1.0 if ratio.norm_is_top else 1 / (share * least)
        return {
            "x": _farthest(instance, apex, d, slacks),
            "apex": apex,
            "y": factor * share * rows,
            "slope": share * slope,
            "level": np.array(share * least if ratio.norm_is_top else factor),
        }

    def _least_norm(self, cone: Region, A: Matrix) -> tuple[Array, Array, Array] | None:
        """The d with the least ‖Ad‖, the rows' multipliers, and the norm's slope by Ad."""
        from distsum.methods.interior import InteriorPoint

        scale, tol = self._instance.scale, _FINER * self._plan.options.tol
        size = float(np.linalg.norm(product_size(A, scale))) / len(scale) or 1.0
        problem = minimize(Norm(A / size, np.zeros(A.shape[0])))
        problem._region = cone
        try:
            instance = alone(problem, None, Frame(0 * scale, scale), tol, self._instance.control)
            method = InteriorPoint(instance, Plan(Options("interior", tol=tol), False), 1)
            while not method.done:
                method.advance(math.inf)
        except EmptySet:  # no direction has the right sign
            return None
        end = method.outcome()
        if end.x is None or end.evidence.multipliers is None:
            return None
        rows = instance.preparation.stated_multipliers(end.evidence.multipliers).rows
        return end.x, size * rows, end.evidence.kinks[0, 0]

    def _evidence(self) -> Evidence:
        found, team, parts = self._found, self._instance.team, self._instance.block.parts
        kinks, levels = {}, []
        for part in parts:
            on_top = part.top.kinked
            kinks[part.first, int(not on_top)] = found["slope"]
            sign = part.side if on_top else -part.sense * part.side
            levels.append(part.curve(sign * found["level"])[0][0])
        multipliers, weights = Multipliers(found["y"]), np.ones(len(parts))
        conflict = Conflict(found["apex"], weights, multipliers, kinks)
        bound = float(team.pooled(levels)[0])
        return Evidence(True, bound, multipliers, conflict=conflict, weights=weights)


def _ratio(instance: Instance) -> Ratio | None:
    """Collective: the objective, if it has this shape and keeps the norm small."""
    own = []
    for part in instance.block.parts if instance.m == 1 and not instance.feasibility else ():
        top, bottom = part.top, part.bottom
        if bottom is None or (above := top.inner()) is None or (below := bottom.inner()) is None:
            continue
        if top.kinked and bottom.affine and part.sense * part.side[0] > 0:
            own.append(Ratio(Form(part.side[0] * below.A, part.side[0] * below.b), above, True))
        elif top.affine and bottom.kinked:
            own.append(Ratio(Form(-part.sense * above.A, -part.sense * above.b), below, False))
    return next(iter(instance.team.pooled(own)), None) if instance.m == 1 else None


def _solution(A: Matrix, b: Array, scale: Array) -> Array:
    """Of Ax = b, by least squares."""
    if not b.any():
        return 0 * scale
    small = A.shape[0] * A.shape[1] <= _DENSE
    A = dense(A) * scale if small else as_csr(A) @ scipy.sparse.diags_array(scale)
    weights = 1 / np.where((norms := row_norms(A)) > 0, norms, 1.0)
    if small:
        A = weights[:, None] * A
        return scale * scipy.linalg.lstsq(A, weights * b, _ZERO, lapack_driver="gelsy")[0]
    A = scipy.sparse.diags_array(weights) @ A
    return scale * scipy.sparse.linalg.lsmr(A, weights * b, atol=_LSMR, btol=0, maxiter=_STEPS)[0]


def _snapped(instance: Instance, x: Array) -> Array:
    for place in (-instance.preparation.origin, instance.region.lb, instance.region.ub):
        x = np.where(np.abs(x - place) <= _SNAP * instance.scale, place, x)
    return x


def _slacks(instance: Instance, A: Matrix, b: Array, x: Array) -> Array:
    """b − Ax, with 0 for what is only rounding."""
    slacks, reach = -values_at(A, -b, x), np.abs(x) + np.abs(instance.preparation.origin)
    return slacks * (np.abs(slacks) > _ZERO * product_size(A, reach))


def _is_in(instance: Instance, face: Region, x: Array) -> bool:
    within = (face.lb <= x).all() and (x <= face.ub).all()
    met = not _slacks(instance, face.A_eq, face.b_eq, x).any()
    return bool(within and met and (_slacks(instance, face.A_ub, face.b_ub, x) >= 0).all())


def _clears_curves(instance: Instance, x: Array) -> bool:
    if instance.limits is not None and not (shortfalls(instance.limits, x) < 0).all():
        return False
    return all(np.linalg.norm(x - c) < (1 - _SNAP) * r for c, r in instance.region.balls)


def _farthest(instance: Instance, apex: Array, d: Array, slacks: Array) -> Array:
    """As far along d as the constraints allow, or as the variables' sizes where none is met."""
    region = instance.region
    rooms = np.concatenate([slacks, region.ub - apex, apex - region.lb])
    rates = np.concatenate([product(region.A_ub, d), d, -d])
    steps = (rooms / rates)[(rooms > 0) & (rates > 0)]
    step = steps.min(initial=1 / np.abs(d / instance.scale).max())
    for _ in range(_HALVINGS):
        if _clears_curves(instance, apex + step * d):
            break
        step /= 2
    return apex + step * d
