"""Proofs that a function keeps one sign on the feasible set.

A ratio is quasi-convex only if its denominator keeps one sign, and several rules in `curvature`
need the sign of a numerator too. A proof escalates, and each stage sees only the rows that are
left:

1. Known facts: a norm or an exponential is never negative (`TermRows.known_nonnegative`).
2. Intervals: activity bounds on the box, and inequalities that are parallel to the row.
3. Linear programs over the region.
4. Nonlinear programs over all the constraints, as for t ≥ 0 where ‖x‖ ≤ t.

Stages 2 and 3 are `ActivityBounds`, which the CVXPY front end shares. `prove_affine_signs` runs
stages 2 to 4. Stage 4 is costly, so it is run once, on the user's problem, and what it proves is
added to the region as redundant rows. `assign_signs`, which runs for every presolved problem, then
finds those rows in stage 2.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse

from distsum.compiled.products import least_on_box
from distsum.core.errors import InputError
from distsum.core.types import Array, Matrix
from distsum.inputs.arrays import dense
from distsum.model.terms.rows import Form, TermRows
from distsum.prepare.part import Part
from distsum.sets.activity import ActivityBounds
from distsum.sets.region import stack

# Given a 1×n matrix a and a number b, return a lower bound on a·x + b over all the constraints.
LowerBound = Callable[[Array, float], float]

# The share of its width by which a bounding box is widened. Rows that touch the feasible set would
# leave the interior-point method with degenerate multipliers.
_BOX_MARGIN = 1e-3


class SignProof(NamedTuple):
    signs: Array  # ±1 for each row: the sign that it has, if it has only one
    proved: bool  # whether every row has been proved to keep its sign
    implied: list[Form]  # functions ≥ 0 on the feasible set, which stage 4 has found


def prove_affine_signs(
    form: Form, activity: ActivityBounds, nonlinear_bound: LowerBound | None = None
) -> SignProof:
    """Prove the signs of the rows of Ax + b by intervals, by LPs, and last by `nonlinear_bound`."""
    signs, first_open = activity.proved_signs(*form)
    if first_open is None or nonlinear_bound is None:
        return SignProof(signs, first_open is None, [])
    return _prove_on_nonlinear_set(form, signs, activity.region.implied_box, nonlinear_bound)


def assign_signs(part: Part, activity: ActivityBounds) -> None:
    """Record the signs of the part's denominators, or raise InputError if one has none.

    Under an even function, rows are negated as needed to make the ratio non-negative.
    """
    if part.denominator is not None:
        _assign_denominator_signs(part, activity)
    if part.chain is not None and any(outer.even for outer in part.chain.outers):
        _make_ratio_nonnegative(part, activity)


def keeps_to_positive_side(part: Part) -> Array:
    """Return a mask of the rows whose denominator may change sign, and is then taken as positive.

    With N ≥ 0 and level > 0, the inequality N/D ≤ level is read as N ≤ level·D, which itself
    forces D ≥ 0. That is the usual meaning, as for a point in front of a camera.
    """
    if part.sense < 0 or part.denominator is None:
        return np.zeros(part.numerator.m, bool)
    kept_small = part.in_front if part.level is None else part.level > 0
    return kept_small & part.numerator.known_nonnegative()


def never_has_sign(term: TermRows, sign: Array, activity: ActivityBounds) -> bool:
    """Tell whether some row i is proved to have the strict sign sign[i] nowhere on the region."""
    if term.m == 1:
        return term.first_against(-sign, activity) is None
    return any(
        ((sign == side) & (term.least(-side, activity, False) >= 0)).any() for side in (1, -1)
    )


def forms_needing_signs(part: Part) -> list[tuple[tuple[int, int, int], Form]]:
    """List the affine functions whose signs the curvature rules may ask for.

    Each comes with a key that sorts the lists of all ranks into one order.
    """
    found, denominator = [], part.denominator
    for index, (in_denominator, atom) in enumerate(part.atoms):
        term = atom.term
        if in_denominator:
            needed = not keeps_to_positive_side(part).all()
        elif denominator is None:  # the domain of a term is a sign that the region already has
            needed = (not term.affine or part.even) and term.domain() is None
        else:
            needed = not term.affine or part.even or not denominator.affine
        if needed and part.reports(atom) and (form := term.sign_form()) is not None:
            found.append(((part.group, index, part.first), form))
    return found


def first_true(mask: Array) -> int | None:
    return int(mask.argmax()) if mask.any() else None


def _assign_denominator_signs(part: Part, activity: ActivityBounds) -> None:
    denominator, signs, exempt = (
        part.denominator,
        part.denominator_sign,
        keeps_to_positive_side(part),
    )
    assert denominator is not None
    if (form := denominator.sign_form()) is None:
        exempt[:] = False
        if not (nonnegative := denominator.known_nonnegative()).all():
            signs[~nonnegative & (denominator.least(-1, activity, True) > 0)] = -1.0
    else:
        part.clear_of_zero[:] = activity.clear_of_zero(*form, signs)
        if part.clear_of_zero.all():
            return
        if exempt.any():
            signs[exempt & activity.negative_throughout(*form)] = -1.0
            if (rows := np.flatnonzero(~exempt)).size:
                signs[rows] = activity.signs(form.A[rows], form.b[rows])
        elif activity.is_plainly_nonnegative(*form):
            return
        else:
            signs[:] = activity.signs(*form)
        if (signs < 0).any():
            part.clear_of_zero[:] = activity.clear_of_zero(*form, signs)
    if exempt.all():
        return
    if (row := denominator.first_against(signs * ~exempt, activity)) is not None:
        fault = "changes sign" if form is not None else "may change sign"
        raise InputError(
            f"{part.place(row)}: the denominator {fault} on the constraint set, which gives the "
            "ratio a pole; add constraints that keep it on one side of zero"
        )


def _make_ratio_nonnegative(part: Part, activity: ActivityBounds) -> None:
    """An even function is monotone only on one side of zero, so the ratio must keep to one side."""
    assert part.chain is not None
    numerator, denominator, ones = part.numerator, part.denominator, np.ones(part.numerator.m)
    form = numerator.inner() if part.even and numerator.affine else None
    signs = ones if form is None else activity.signs(*form)
    row = numerator.first_against(signs, activity)
    negatable = denominator is not None and all(atom.term.affine for atom in denominator.atoms)
    if row is None and not (part.even and negatable):
        row = first_true(part.denominator_sign < 0)
    if row is not None or part.chain.floor != 0:
        shape = "convex" if part.sense > 0 else "concave"
        raise InputError(
            f"{part.place(row or 0)}: an even power or absolute value of what can change sign is "
            f"not quasi-{shape}, as {part.purpose} needs. Only a linear ratio may change sign "
            "under it, and only where it is kept small"
        )
    part.multiply_by_signs(signs, part.denominator_sign)
    part.denominator_sign = ones


def _prove_on_nonlinear_set(
    form: Form, likely: Array, box: tuple[Array, Array], lower_bound: LowerBound
) -> SignProof:
    """Run stage 4: minimise each open row, with its likely sign first and then with the other."""
    (A, b), n = form, form.A.shape[1]
    signs, implied = likely.copy(), []
    on_box = _signs_on_box(A, b, box)
    if np.count_nonzero(on_box == 0) > 2 * n:  # the 2n solves for a box may settle most rows
        lb, ub = _bounding_box(n, lower_bound)
        identity = scipy.sparse.eye_array(n, format="csr")
        sides, constants = stack([identity, -identity]), np.concatenate([-lb, ub])
        implied.append(Form(sides[np.isfinite(constants)], constants[np.isfinite(constants)]))
        on_box = _signs_on_box(A, b, (lb, ub))
    signs[on_box != 0] = on_box[on_box != 0]
    first_copy: dict[tuple[bytes, float], int] = {}
    failures = 0
    for i in np.flatnonzero(on_box == 0).tolist():
        a = dense(A[i : i + 1])
        if (first := first_copy.setdefault((a.tobytes(), b[i]), i)) != i:
            signs[i] = signs[first]
            continue
        for sign in (likely[i], -likely[i]):
            if (least := lower_bound(sign * a, sign * b[i])) >= 0:
                # With half of the margin, the new row is strictly redundant.
                implied.append(Form(sign * a, np.array([sign * b[i] - least / 2])))
                signs[i] = sign
                break
        else:
            failures += 1
        if failures > 1:  # at most one numerator may change sign, so the problem will be refused
            break
    return SignProof(signs, failures == 0, implied)


def _signs_on_box(A: Matrix, b: Array, box: tuple[Array, Array]) -> Array:
    """Return the sign that each row keeps on the box, or 0 if it takes both."""
    keeps = [least_on_box(A, sign, *box) + sign * b >= 0 for sign in (1.0, -1.0)]
    return np.select(keeps, [1.0, -1.0], 0.0)


def _bounding_box(n: int, lower_bound: LowerBound) -> tuple[Array, Array]:
    axes = [np.eye(1, n, j) for j in range(n)]
    lb = np.array([lower_bound(axis, 0.0) for axis in axes])
    ub = -np.array([lower_bound(-axis, 0.0) for axis in axes])
    margin = _BOX_MARGIN * np.where(ub - lb < np.inf, ub - lb, np.fmin(abs(lb), abs(ub)))
    return lb - margin, ub + margin
