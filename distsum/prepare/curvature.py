"""The signs of denominators, and the rules that make a group quasi-convex.

Each row is judged on its own, so that nothing depends on which rows share a rank.
"""

import numpy as np

from distsum.compiled.products import product, product_size, row_norms
from distsum.core.errors import InputError
from distsum.core.types import Array
from distsum.inputs.arrays import are_multiples, generic_vector, rows_at
from distsum.model.terms.rows import Form, TermRows
from distsum.prepare.part import Part
from distsum.sets.activity import ActivityBounds

_PARALLEL = 1e-14  # by which the entries of two rows may miss a common factor, through rounding


def check_part(part: Part, activity: ActivityBounds, *, by_level: bool = False) -> None:
    """Set the part's signs, or refuse the group with the rule that it breaks.

    With `by_level`, the objective is one component at a time, so that a numerator needs its sign
    only at the optimum.
    """
    if part.denominator is not None:
        _find_sides(part, activity)
    if part.chain is not None and any(outer.even for outer in part.chain.outers):
        _make_nonnegative(part, activity)
    goal = "quasi-convex" if part.sense > 0 else "quasi-concave"
    numerator, denominator = part.numerator, part.denominator
    if denominator is None:
        if not numerator.quasi_convex(part.sense, activity):
            raise InputError(
                f"components[{part.group}]: {numerator.name} is not {goal} on the constraint "
                f"set, as {_purpose(part)} needs: a term on its own must be {_shape(part.sense)}, "
                "or monotone in an affine function"
            )
        return
    # A negative ratio is below every positive level, whatever its shape.
    counts = ~(
        keeps_to_positive_side(part) & (part.denominator_sign < 0) & (part.level is not None)
    )

    def refuse(i: int, rule: str) -> InputError:
        negative = ", whose denominator is negative," if part.denominator_sign[i] < 0 else ""
        return InputError(
            f"{part.place(i)}: {numerator.name} / {denominator.name}{negative} is not {goal}, "
            f"as {_purpose(part)} needs: {rule}"
        )

    # With D made positive, ±N − t·D must be convex for every value t that the ratio can take.
    sign = part.sense * part.denominator_sign
    shaped = np.select([sign > 0, sign < 0], numerator.curvature(activity), False)
    if (i := _first(counts & ~shaped)) is not None:
        raise refuse(i, f"the numerator must be {_shape(sign[i])}")
    if denominator.affine:
        return
    convex, concave = (
        np.broadcast_to(mask, numerator.m) for mask in denominator.curvature(activity)
    )
    if (i := _first(counts & ~convex & ~concave)) is not None:
        raise refuse(i, "the denominator must be convex or concave on the constraint set")
    needed = (1.0 * concave - convex) * part.sense * counts  # the sign of N
    if part.level is not None:
        needed = needed * part.denominator_sign
        i, subject = _first(needed * part.level < 0), "level"
    else:
        i, subject = numerator.first_against(needed, activity), "numerator"
        # The best ratio has the sign that the sense favours, if any point has.
        favoured = by_level and (needed * sign <= 0).all()
        if i is not None and favoured and not _never_has(numerator, needed, activity):
            part.level_sign, i = needed * part.denominator_sign, None
    if i is not None:
        raise refuse(
            i,
            f"over a {'concave' if concave[i] else 'convex'} denominator, the {subject} must be "
            f"{'≥' if needed[i] > 0 else '≤'} 0 on the whole constraint set",
        )


def keeps_to_positive_side(part: Part) -> Array:
    """The rows with N ≥ 0 and N/D ≤ level > 0, which is read as N ≤ level·D, with D > 0.

    That is the usual meaning (a point in front of a camera), and needs no constraint on D.
    """
    if part.sense < 0 or part.denominator is None:
        return np.zeros(part.numerator.m, bool)
    return (
        part.in_front if part.level is None else part.level > 0
    ) & part.numerator.known_nonnegative()


def has_convex_residuals(part: Part, activity: ActivityBounds) -> bool:
    """Whether ±(N − level·D) is convex in each row of a checked part of inequalities."""
    return part.denominator is not None or bool(
        np.all(part.numerator.curvature(activity)[part.sense < 0])
    )


def is_convex(part: Part, activity: ActivityBounds) -> bool:
    """Whether every component of a checked part is convex, as it is minimised."""
    numerator, denominator, sign = (
        part.numerator,
        part.denominator,
        part.sense * part.denominator_sign,
    )
    if part.chain is not None and not part.chain.keeps_convexity:
        return False
    if denominator is None:
        return bool(np.all(numerator.curvature(activity)[part.sense < 0]))
    above, below = numerator.inner(), denominator.inner()
    convex = np.zeros(numerator.m, bool)
    if denominator.affine and below is not None:
        convex |= (row_norms(below.A) == 0) | ((sign > 0) & numerator.convex_over_affine())
    if not numerator.affine or above is None:
        return bool(convex.all())
    if denominator.affine and below is not None:
        return bool((convex | (sign * _remainders(above, below) >= 0)).all())
    # A positive constant over a positive concave function.
    concave = np.where(part.denominator_sign > 0, *denominator.curvature(activity)[::-1])
    return bool(((row_norms(above.A) == 0) & (sign * above.b >= 0) & concave).all())


def _remainders(above: Form, below: Form) -> Array:
    """β for the rows with N = αD + β, whose ratio is α + β/D, as f/(c − f) is; else NaN."""
    generic = generic_vector(above.A.shape[1])
    slopes = product(above.A, generic), product(below.A, generic)
    alpha = np.sign(slopes[0] * slopes[1]) * row_norms(above.A) / row_norms(below.A)
    parallel = np.abs(slopes[0] - alpha * slopes[1]) <= _PARALLEL * product_size(above.A, generic)
    if (rows := np.flatnonzero(parallel)).size:  # worth a look at each entry
        parallel[rows] = are_multiples(
            rows_at(above.A, rows), rows_at(below.A, rows), alpha[rows], _PARALLEL
        )
    return np.where(parallel, above.b - alpha * below.b, np.nan)


def _find_sides(part: Part, activity: ActivityBounds) -> None:
    denominator, free = part.denominator, keeps_to_positive_side(part)
    assert denominator is not None
    if (form := denominator.sign_form()) is None:
        free[:] = False
        if not (known := denominator.known_nonnegative()).all():
            part.denominator_sign[~known & (denominator.least(-1, activity, True) > 0)] = -1.0
    else:
        part.clear_of_zero[:] = activity.clear_of_zero(*form, part.denominator_sign)
        if part.clear_of_zero.all() or (not free.any() and activity.is_plainly_nonnegative(*form)):
            return
        if free.any():
            part.denominator_sign[free & activity.negative_throughout(*form)] = -1.0
        if not free.all():
            rows = slice(None) if not free.any() else np.flatnonzero(~free)
            part.denominator_sign[rows] = activity.signs(form.A[rows], form.b[rows])
        if (part.denominator_sign < 0).any():
            part.clear_of_zero[:] = activity.clear_of_zero(*form, part.denominator_sign)
    if (
        not free.all()
        and (i := denominator.first_against(part.denominator_sign * ~free, activity)) is not None
    ):
        fault = "changes sign" if form is not None else "may change sign"
        raise InputError(
            f"{part.place(i)}: the denominator {fault} on the constraint set, which gives the "
            "ratio a pole; add constraints that keep it on one side of zero"
        )


def _never_has(term: TermRows, sign: Array, activity: ActivityBounds) -> bool:
    """Whether some row is known to have this sign nowhere on X."""
    if term.m == 1:
        return term.first_against(-sign, activity) is None
    return any(((sign == s) & (term.least(-s, activity, False) >= 0)).any() for s in (1, -1))


def _make_nonnegative(part: Part, activity: ActivityBounds) -> None:
    """An even function is monotone only on one side of zero, so the ratio must keep to one."""
    assert part.chain is not None
    numerator, denominator, ones = part.numerator, part.denominator, np.ones(part.numerator.m)
    form = numerator.inner() if part.even and numerator.affine else None
    signs = ones if form is None else activity.signs(*form)
    linear = denominator is not None and all(atom.term.affine for atom in denominator.atoms)
    i = numerator.first_against(signs, activity)
    if i is None and not (part.even and linear):
        i = _first(part.denominator_sign < 0)
    if i is not None or part.chain.floor != 0:
        raise InputError(
            f"{part.place(i or 0)}: an even power or absolute value of what can change sign is not "
            f"quasi-{_shape(part.sense)}, as {_purpose(part)} needs. Only a linear ratio may "
            "change sign under it, and only where it is kept small"
        )
    part.turn(signs, part.denominator_sign)
    part.denominator_sign = ones


def _first(rows: Array) -> int | None:
    return int(rows.argmax()) if rows.any() else None


def _shape(sign: float) -> str:
    return "convex" if sign > 0 else "concave"


def _purpose(part: Part) -> str:
    if part.level is None:
        purpose = "minimising" if part.goal > 0 else "maximising"
    else:
        purpose = "at_most" if part.goal > 0 else "at_least"
    return purpose if part.goal == part.sense else f"{purpose}, with a falling function outside it,"
