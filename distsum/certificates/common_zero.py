"""Points at which every ratio is 0/0, and what a certificate must look like there.

**The common zero.** Let every numerator and denominator be affine or a norm, and let all of them
vanish at a point x⁰ of X. An information ratio does so at its benchmark, and a homography at the
origin. Then each ratio is homogeneous of degree 0 in d = x − x⁰: only the direction counts. Near x⁰
the set X is its tangent cone, which the constraints that are active at x⁰ describe.

**Why it needs care.** Every level residual N − level·D is 0 at x⁰, whatever the level. So once a
level is out of reach, a method that minimises the residuals is drawn to x⁰, where the ratios lose
their digits (`CollapseTest`). And no Farkas certificate can be strictly positive on X. A level is
instead proved by weights whose linearisation at x⁰ is 0 there and falls in no feasible direction.
Only constraints that are active at x⁰ can have multipliers in it (`certificate_at_common_zero`).

**Normalisation.** `methods/normalisation.py` cuts x⁰ off with a plane Σ sᵢ·Lᵢ(d) = constant, where
Lᵢ is an affine side of ratio i that is positive in the directions of interest. For one ratio this
is the transformation of Charnes and Cooper (1962).

**Exchanging a multiplier for weight.** A certificate may not use that plane, nor a bound D ≥ 0 that
a method has added, since neither is a constraint of the problem. But their multipliers only add a
multiple p ≥ 0 of an affine side to the Lagrangian, and for a ratio ‖z‖/D

    w·(u·z − level·D) − p·D  =  w′·(u′·z − level·D),   with w′ = w + p/level and u′ = u·w/w′.

So more weight on the ratio, with a shorter subgradient of its norm, has the same effect
(`exchanged_for_weight`).
"""

from dataclasses import replace
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import scipy.linalg
import scipy.sparse.linalg

from distsum.certificates.certificate import FarkasCertificate
from distsum.compiled.products import product_size, row_norms, values_at
from distsum.core.tolerances import CANCELLATION, ROUNDING
from distsum.core.types import Array, Matrix
from distsum.inputs.arrays import as_csr, dense
from distsum.model.terms.rows import Form, TermRows
from distsum.prepare.evaluator import level_residuals, scaled_rows
from distsum.prepare.optima import programs_are_cheap
from distsum.prepare.part import Part
from distsum.prepare.presolved import PresolvedProblem
from distsum.sets.lp import LinearProgram
from distsum.sets.multipliers import NormSubgradients
from distsum.sets.region import FeasibleRegion, stack

_MOST_ENTRIES = 1_000_000  # beyond which normalisation takes too long to do without checkpoints
_MOST_DENSE = 1_000_000  # entries of a matrix that LAPACK solves; a larger one goes to LSMR
_LSMR_ITERATIONS = 2000
_INCONSISTENT = 1e-3  # of the right-hand side: LSMR is not run again after so large a residual
_ZERO = CANCELLATION / 10  # of its magnitude: a value that the audit will take for zero
_SNAP = 10 * CANCELLATION  # of its scale: a variable this near to a bound, or to 0, is put there
_COLLAPSED = 1e-5  # of their magnitudes: below this, a row's tolerated violation shows in N/D


class CommonZero(NamedTuple):
    """A point of X at which every ratio is 0/0, with the affine side Lᵢ of each ratio."""

    point: Array
    affine_sides: Matrix  # row i is the gradient of Lᵢ
    is_numerator: Array  # a mask of the Lᵢ that are numerators over a norm


# The choice of a method and that method both ask, and the search may take an LP.
_found: WeakKeyDictionary[PresolvedProblem, CommonZero | None] = WeakKeyDictionary()


def find_common_zero(presolved: PresolvedProblem) -> CommonZero | None:
    """Collective: return a common zero of a single ratio or a minimax, or None.

    The point is strictly inside any ball and nonlinear constraint.
    """
    if presolved not in _found:
        _found[presolved] = _search(presolved)
    return _found[presolved]


def slacks(presolved: PresolvedProblem, A: Matrix, b: Array, x: Array) -> Array:
    """Return b − Ax, with 0 for what is only rounding error."""
    slack, sizes = -values_at(A, -b, x), np.abs(x) + np.abs(presolved.preparation.origin)
    return slack * (np.abs(slack) > _ZERO * product_size(A, sizes))


def is_inside_curved_constraints(presolved: PresolvedProblem, x: Array) -> bool:
    """Return whether x is strictly inside every ball and nonlinear constraint."""
    if presolved.nonlinear is not None and not (level_residuals(presolved.nonlinear, x) < 0).all():
        return False
    return all(np.linalg.norm(x - c) < (1 - _SNAP) * r for c, r in presolved.region.balls)


def certificate_at_common_zero(
    presolved: PresolvedProblem, farkas: FarkasCertificate, x: Array
) -> FarkasCertificate:
    """Move a certificate to the common zero x, dropping the constraints that are inactive there."""
    region, rows = presolved.region, farkas.multipliers.rows.copy()
    rows[len(region.b_eq) :] *= values_at(region.A_ub, -region.b_ub, x) >= 0
    nonlinear = farkas.multipliers.nonlinear
    if nonlinear is not None and presolved.nonlinear is not None:
        nonlinear = nonlinear * (level_residuals(presolved.nonlinear, x) >= 0)
    multipliers = replace(farkas.multipliers, rows=rows, balls=(), nonlinear=nonlinear)
    return replace(farkas, point=x, multipliers=multipliers)


def exchanged_for_weight(
    parts: list[Part], farkas: FarkasCertificate, on_sides: Array, level: float, new_level: float
) -> tuple[Array, NormSubgradients]:
    """Return weights and subgradients that replace the multipliers `on_sides` of the affine sides.

    `farkas` is for `level`, and the result is for the lower `new_level`. The parts are all the
    components. A ratio without a norm keeps its weight, and the bounds must take up the difference.
    """
    weights, kinks = farkas.weights.copy(), NormSubgradients()
    for part in parts:
        key = part.first, 0 if part.numerator.kinked else 1
        if (u := farkas.kinks.get(key)) is None:
            continue
        m = part.numerator.m
        own = slice(part.first, part.first + m)
        old, new = (np.abs(part.ratio_at(np.full(m, value))) for value in (level, new_level))
        w, p = farkas.weights[own], np.maximum(on_sides[own], 0)
        if part.numerator.kinked:  # w·(u·z − level·D) − p·D
            weights[own] = (w * old + p) / new
            shrinkage = w / weights[own]
        else:  # w·(level·u·z − N) − p·N
            weights[own] = w + p
            shrinkage = w / weights[own] * (old / new)
        kinks[key] = np.nan_to_num(shrinkage)[:, None] * u
    return weights, kinks


class CollapseTest:
    """Tells when the iterates for a single ratio have come too near to a common zero.

    This serves where normalisation does not: for sums of norms, say, or in a large problem. A zero
    that is `known` to the method is exempt, since a level can be proved there.
    """

    def __init__(self, presolved: PresolvedProblem, *, known: bool) -> None:
        self._presolved, self._applies = presolved, not presolved.is_minimax and not known
        terms = [term for part in presolved.block.parts for term in part.terms]
        homogeneous = all(a.term.affine or a.term.kinked for term in terms for a in term.atoms)
        self._floors: list[tuple[TermRows, float]] = []
        if self._applies and homogeneous:
            sizes = presolved.scale + np.abs(presolved.preparation.origin)
            self._floors = [(term, _COLLAPSED * _magnitude(term, sizes)) for term in terms]

    def at(self, x: Array) -> bool:
        """Collective: return whether both the numerator and the denominator have collapsed at x."""
        calls = self._presolved.callbacks
        small = (abs(term.values(x, calls)[0]) < floor for term, floor in self._floors)
        return self._applies and self._presolved.team.any(bool(self._floors) and all(small))[0]


def _magnitude(term: TermRows, sizes: Array) -> float:
    """Return the magnitude of a sum of affine terms and norms, for variables of these sizes."""
    total = 0.0
    for atom in term.atoms:
        form = atom.term.inner()
        assert form is not None
        arguments = product_size(form.A, sizes).reshape(atom.term.m, -1)
        total += np.abs(atom.weights) @ np.linalg.norm(arguments, axis=1)
    return total


class _Sides(NamedTuple):
    """The affine functions inside some ratios."""

    affine: Form  # Lᵢ, with the sign that is positive where the ratio is of interest
    others: Form  # the arguments of the other side
    is_numerator: Array


def _search(presolved: PresolvedProblem) -> CommonZero | None:
    region, scale, single = presolved.region, presolved.scale, presolved.m == 1
    small = presolved.block.entries + region.entries <= _MOST_ENTRIES
    if presolved.feasibility or not (single or presolved.is_minimax) or not small:
        return None
    own = [_sides_of(part) for part in presolved.block.parts]
    if presolved.team.any(any(sides is None for sides in own))[0]:
        return None
    affine, others, masks = zip(*presolved.team.pooled(list(filter(None, own))), strict=True)
    A, b = _stacked((*affine, *others))
    face = region.with_rows(A, -b, equal=True)

    def solves_equalities(x: Array) -> bool:
        return not slacks(presolved, face.A_eq, face.b_eq, x).any()

    x = -presolved.preparation.origin  # the user's origin is the usual answer
    if not solves_equalities(x) and (single or face.rows * face.n <= _MOST_DENSE):
        with presolved.team.together():
            x = _snapped(presolved, _least_squares(face.A_eq, face.b_eq, scale))
    if not solves_equalities(x):
        return None
    # Where many points solve the equalities, another one may meet the inequalities.
    if not _meets_inequalities(presolved, face, x) and programs_are_cheap(presolved):
        with presolved.team.together():
            vertex = LinearProgram(face, scale).minimise(0 * scale).x
        if vertex is None or not solves_equalities(x := _snapped(presolved, vertex)):
            return None
    if not (_meets_inequalities(presolved, face, x) and is_inside_curved_constraints(presolved, x)):
        return None
    return CommonZero(x, _stacked(affine).A, np.concatenate(masks))


def _sides_of(part: Part) -> _Sides | None:
    """Return None unless the part's ratios are affine/affine, norm/affine or affine/norm."""
    numerator, denominator, sign = part.numerator, part.denominator, part.denominator_sign
    if denominator is None or part.even:
        return None
    if (above := numerator.inner()) is None or (below := denominator.inner()) is None:
        return None
    minimised_norm = numerator.kinked and (part.sense * sign > 0).all()
    if denominator.affine and (numerator.affine or minimised_norm):
        positive = Form(scaled_rows(sign, below.A), sign * below.b)
        return _Sides(positive, above, np.zeros(numerator.m, bool))
    if numerator.affine and denominator.kinked:
        gain = Form(-part.sense * above.A, -part.sense * above.b)
        return _Sides(gain, below, np.ones(numerator.m, bool))
    return None


def _stacked(forms: tuple[Form, ...]) -> Form:
    return Form(stack([form.A for form in forms]), np.concatenate([form.b for form in forms]))


def _least_squares(A: Matrix, b: Array, scale: Array) -> Array:
    """Solve Ax = b by least squares, in scaled variables and with rows of length 1."""
    small = A.shape[0] * A.shape[1] <= _MOST_DENSE
    A = dense(A) * scale if small else as_csr(A) @ scipy.sparse.diags_array(scale)
    lengths = row_norms(A)
    weights = 1 / np.where(lengths > 0, lengths, 1.0)
    A, b = scaled_rows(weights, A), weights * b
    if small:
        return scale * scipy.linalg.lstsq(A, b, _ZERO, lapack_driver="gelsy")[0]
    x = None
    for accuracy in (_INCONSISTENT**2, ROUNDING / 4):
        x, _, _, residual, *_ = scipy.sparse.linalg.lsmr(
            A, b, atol=accuracy, btol=0, maxiter=_LSMR_ITERATIONS, x0=x
        )
        if residual > _INCONSISTENT * np.linalg.norm(b):
            break
    return scale * x


def _snapped(presolved: PresolvedProblem, x: Array) -> Array:
    for place in (-presolved.preparation.origin, presolved.region.lb, presolved.region.ub):
        x = np.where(np.abs(x - place) <= _SNAP * presolved.scale, place, x)
    return x


def _meets_inequalities(presolved: PresolvedProblem, face: FeasibleRegion, x: Array) -> bool:
    within_bounds = (face.lb <= x).all() and (x <= face.ub).all()
    return bool(within_bounds and (slacks(presolved, face.A_ub, face.b_ub, x) >= 0).all())
