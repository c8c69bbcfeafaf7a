"""The rules by which a component is quasi-convex or convex.

A ratio N/D with D > 0 is quasi-convex if its sublevel sets {x : N(x) − t·D(x) ≤ 0} are convex for
every value t that it takes (Avriel, Diewert, Schaible and Zang 1988). For a convex N, that holds if

- D is affine;
- D is concave and N ≥ 0, so that t ≥ 0; or
- D is convex and N ≤ 0, so that t ≤ 0.

A maximised ratio, or one with D < 0, is reduced to these cases by a change of signs. Each row is
judged on its own, so that no verdict depends on how the rows are divided among the ranks.
"""

import numpy as np

from distsum.compiled.products import row_norms
from distsum.core.errors import InputError
from distsum.core.types import Array
from distsum.model.terms.rows import TermRows
from distsum.prepare.part import Part
from distsum.prepare.signs import assign_signs, first_true, keeps_to_positive_side, never_has_sign
from distsum.sets.activity import ActivityBounds
from distsum.sets.parallel_rows import row_factors


def check_quasi_convex(part: Part, activity: ActivityBounds, *, by_level: bool = False) -> None:
    """Record the part's signs, or raise an InputError that states the rule which it breaks.

    `by_level` says that the objective is a single component or the largest of several. Only the
    optimal sublevel set must then be convex, so a numerator needs its sign only at the optimum.
    """
    assign_signs(part, activity)
    if part.denominator is not None:
        _check_ratio(part, part.denominator, activity, by_level)
    elif not part.numerator.quasi_convex(part.sense, activity):
        raise InputError(
            f"components[{part.group}]: {part.numerator.name} is not quasi-{_shape(part.sense)} "
            f"on the constraint set, as {part.purpose} needs: a term on its own must be "
            f"{_shape(part.sense)}, or monotone in an affine function"
        )


def has_convex_residuals(part: Part, activity: ActivityBounds) -> bool:
    """Tell whether ±(N − level·D) is convex in each row of a checked part of inequalities."""
    return part.denominator is not None or _numerator_is_convex(part, activity)


def is_convex(part: Part, activity: ActivityBounds) -> bool:
    """Tell whether every component of a checked part is convex, in the form that is minimised."""
    numerator, denominator = part.numerator, part.denominator
    if part.chain is not None and not part.chain.keeps_convexity:
        return False
    if denominator is None:
        return _numerator_is_convex(part, activity)
    sign = part.sense * part.denominator_sign
    above = numerator.inner() if numerator.affine else None
    below = denominator.inner() if denominator.affine else None
    if below is not None:
        # The denominator is constant, or the numerator is of a kind such as a square.
        convex = (row_norms(below.A) == 0) | ((sign > 0) & numerator.convex_over_affine())
        if above is not None:
            # With N = αD + β the ratio is α + β/D, as is the delay f/(c − f) of a queue.
            beta = above.b - row_factors(above.A, below.A) * below.b
            convex = convex | (sign * beta >= 0)
        return bool(convex.all())
    if above is None:
        return False
    # A positive constant over a positive concave function is convex.
    convex_rows, concave_rows = denominator.curvature(activity)
    concave = np.where(part.denominator_sign > 0, concave_rows, convex_rows)
    return bool(((row_norms(above.A) == 0) & (sign * above.b >= 0) & concave).all())


def is_pseudoconvex(part: Part) -> bool:
    """Tell whether each component of a checked part is minimal wherever it is stationary.

    A ratio that meets the rules above is pseudoconvex if its numerator keeps its sign (Mangasarian
    1969). A power above 1 is excluded, since its derivative vanishes at 0.
    """
    outers = () if part.chain is None else part.chain.outers
    return (
        (part.denominator is not None or part.numerator.never_flat)
        and not any(outer.has_stationary_point for outer in outers)
        and not part.level_sign.any()
    )


def _numerator_is_convex(part: Part, activity: ActivityBounds) -> bool:
    convex, concave = part.numerator.curvature(activity)
    return bool(np.all(convex if part.sense > 0 else concave))


def _check_ratio(
    part: Part, denominator: TermRows, activity: ActivityBounds, by_level: bool
) -> None:
    numerator = part.numerator
    checked = np.ones(numerator.m, bool)
    if part.level is not None:  # a negative ratio is below a positive level, whatever its shape
        checked = ~(keeps_to_positive_side(part) & (part.denominator_sign < 0))

    sign = part.sense * part.denominator_sign  # sign·N must be convex
    shaped = np.select([sign > 0, sign < 0], numerator.curvature(activity), False)
    if (row := first_true(checked & ~shaped)) is not None:
        raise _refusal(part, row, f"the numerator must be {_shape(sign[row])}")
    if denominator.affine:
        return

    convex, concave = (
        np.broadcast_to(mask, numerator.m) for mask in denominator.curvature(activity)
    )
    if (row := first_true(checked & ~convex & ~concave)) is not None:
        rule = "the denominator must be convex or concave on the constraint set"
        raise _refusal(part, row, rule)

    required = (1.0 * concave - convex) * part.sense * checked  # the sign of N, or 0 for any
    if part.level is not None:
        required = required * part.denominator_sign
        row, subject = first_true(required * part.level < 0), "level"
    else:
        row, subject = numerator.first_against(required, activity), "numerator"
        # If the required sign is the one that improves the objective, the optimum has that sign
        # provided that any point has.
        holds_at_optimum = by_level and (required * sign <= 0).all()
        if (
            row is not None
            and holds_at_optimum
            and not never_has_sign(numerator, required, activity)
        ):
            part.level_sign, row = required * part.denominator_sign, None
    if row is not None:
        rule = (
            f"over a {'concave' if concave[row] else 'convex'} denominator, the {subject} must be "
            f"{'≥' if required[row] > 0 else '≤'} 0 on the whole constraint set"
        )
        raise _refusal(part, row, rule)


def _refusal(part: Part, row: int, rule: str) -> InputError:
    ratio = " / ".join(term.name for term in part.terms)
    negative = ", whose denominator is negative," if part.denominator_sign[row] < 0 else ""
    return InputError(
        f"{part.place(row)}: {ratio}{negative} is not quasi-{_shape(part.sense)}, "
        f"as {part.purpose} needs: {rule}"
    )


def _shape(sign: float | Array) -> str:
    return "convex" if sign > 0 else "concave"
