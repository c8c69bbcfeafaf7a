"""Signs that only the curved constraints make certain, such as that of t where ‖x‖ ≤ t.

The rules of curvature see only bounds, rows and balls. So each affine function whose sign they
need, and cannot tell, is minimised over all the constraints; what that shows becomes one more row.
"""

import copy
import math

import numpy as np
import scipy.sparse
from scipy.sparse import csr_array

from distsum.compiled.products import least_on_box, product_size, values_at
from distsum.core.types import Array
from distsum.inputs.arrays import dense
from distsum.methods.interior.method import solve_once
from distsum.model.senses import feasible, minimize
from distsum.model.terms import Affine
from distsum.model.terms.rows import Form
from distsum.prepare.curvature import keeps_to_positive_side
from distsum.prepare.original import OriginalProblem
from distsum.prepare.part import Part
from distsum.prepare.preparation import PresolveSettings
from distsum.prepare.presolved import on_one_rank
from distsum.process.control import Control
from distsum.sets.multipliers import EmptySet
from distsum.sets.region import stack

_TOLERANCES = (1e-3, 1e-9)  # of a solve; the second is for a least value near zero
_DOUBT = 10.0  # times that share of its terms: the error that a least value may have
_SPARE = 1e-3  # of its width, by which a box keeps clear of the set


def with_implied_signs(original: OriginalProblem, control: Control) -> OriginalProblem:
    """Collective: the same problem, with rows that cut nothing off."""
    own = [pair for part in original.block.parts for pair in _needed(part)]
    found = sorted(original.team.pooled(own), key=lambda pair: pair[0])
    if not found:
        return original
    A = csr_array(stack([csr_array(form.A) for _, form in found]))
    with original.team.together():
        try:
            rows = _Prober(original, control).rows(A, np.concatenate([f.b for _, f in found]))
        except EmptySet:  # which the solve will find again
            rows = []
    if not rows:
        return original
    A, b = stack([csr_array(row.A) for row in rows]), np.concatenate([row.b for row in rows])
    other = copy.copy(original)
    other.constraints, other.region = (
        r.with_rows(-A, b) for r in (original.constraints, original.region)
    )
    return other


def _needed(part: Part) -> list[tuple[tuple[int, int, int], Form]]:
    """The functions with the signs of the terms that need one, under keys for their order."""
    found, denominator = [], part.denominator
    for j, (position, (term, _, summed)) in enumerate(part.atoms):
        if position:
            wanted = not keeps_to_positive_side(part).all()
        else:
            wanted = (
                not term.affine or part.even or (denominator is not None and not denominator.affine)
            )
            wanted &= denominator is not None or term.domain() is None
        if (
            wanted
            and (form := term.sign_form()) is not None
            and not (summed and part.numerator.first)
        ):
            found.append(((part.group, j, part.first), form))
    return found


class _Prober:
    """On this rank alone."""

    def __init__(self, original: OriginalProblem, control: Control) -> None:
        self._stated, self._control, self._n = copy.copy(original), control, original.problem.n
        self._stated.constraints = original.region
        self._empty = False

    def rows(self, A: csr_array, b: Array) -> list[Form]:
        """Functions that are ≥ 0 on the whole set, and give those of Ax + b their signs."""
        signed = feasible(Affine(A, b) >= 0)  # as a cost, it would not show the variables' sizes
        presolved = on_one_rank(signed, None, PresolveSettings(), 0.0, self._control, self._stated)
        moved, activity = values_at(A, b, presolved.preparation.origin), presolved.activity
        self._frame = presolved.preparation.settings
        if activity.first_negative(A, moved, signs := activity.signs(A, moved)) is None:
            return []
        box, found = self._stated.region.implied_box, []
        unknown = _unsigned(A, b, box)
        if len(unknown) > 2 * self._n:  # a box around the set may settle most of them
            box = self._box()
            sides = stack([scipy.sparse.eye_array(self._n, format="csr") * s for s in (1, -1)])
            limits = np.concatenate([-box[0], box[1]])
            found.append(Form(sides[np.isfinite(limits)], limits[np.isfinite(limits)]))
            unknown = _unsigned(A, b, box)
        seen, failures = set(), 0
        for i in unknown:
            a = dense(A[i : i + 1])
            if (key := (a.tobytes(), b[i])) in seen:
                continue
            seen.add(key)
            for sign in (signs[i], -signs[i]):
                if (least := self._least(sign * a, sign * b[i])) >= 0:
                    found.append(Form(sign * a, np.array([sign * b[i] - least / 2])))
                    break
            else:
                failures += 1
            if failures > 1:  # only one numerator may change sign, so a refusal will follow
                break
        return found

    def _box(self) -> tuple[Array, Array]:
        axes = [np.eye(1, self._n, j) for j in range(self._n)]
        low, high = (s * np.array([self._least(s * a, 0.0) for a in axes]) for s in (1, -1))
        spare = _SPARE * np.where(high - low < np.inf, high - low, np.fmin(abs(low), abs(high)))
        return low - spare, high + spare

    def _least(self, a: Array, b: float) -> float:
        """Of a·x + b; −inf if it is not found, and 0 if the constraints contradict each other."""
        for tol in _TOLERANCES:
            if self._empty:
                return 0.0
            presolved = on_one_rank(
                minimize(Affine(a, b)), None, self._frame, tol, self._control, self._stated
            )
            outcome, size = solve_once(presolved, tol), product_size(a, presolved.scale)[0]
            self._empty = outcome.certificate.farkas is not None
            if not outcome.certificate.converged:
                return 0.0 if self._empty else -math.inf
            if abs(outcome.fun) > (doubt := _DOUBT * tol * max(size, abs(outcome.fun))):
                return outcome.fun - doubt
        return 0.0


def _unsigned(A: csr_array, b: Array, box: tuple[Array, Array]) -> Array:
    signed = [least_on_box(A, sign, *box) + sign * b >= 0 for sign in (1.0, -1.0)]
    return np.flatnonzero(~np.any(signed, axis=0))
