"""The signs of denominators, and the rules that make a group quasi-convex."""

import numpy as np

from distsum._errors import InputError
from distsum._types import Array
from distsum.compiled.linear import product
from distsum.prepared.block import Part
from distsum.sets.ranges import Ranger


def check_part(part: Part, ranger: Ranger) -> None:
    """Set `part.side`, or refuse the group with the rule that it breaks."""
    goal = "quasi-convex" if part.sense > 0 else "quasi-concave"
    top, bottom = part.top, part.bottom
    if bottom is None:
        if not top.quasi_convex(part.sense, ranger):
            raise InputError(
                f"components[{part.group}]: {top.name} is not {goal} on the constraint set, as "
                f"{_purpose(part)} needs: a term on its own must be {_shape(part.sense)}, or "
                "monotone in an affine function"
            )
        return
    _find_sides(part, ranger)
    if keeps_to_positive_side(part) and (part.side < 0).all():
        return  # a negative ratio is below every positive level

    def refuse(rows: Array | int, rule: str) -> InputError:
        i = rows if isinstance(rows, int) else int(rows.argmax())
        negative = ", whose denominator is negative," if part.side[i] < 0 else ""
        return InputError(
            f"{part.place(i)}: {top.name} / {bottom.name}{negative} is not {goal}, "
            f"as {_purpose(part)} needs: {rule}"
        )

    # With D made positive, ±N − t·D must be convex for every value t that the ratio can take.
    sign = part.sense * part.side
    for s, holds in zip((1, -1), top.curvature(ranger), strict=True):
        if not holds and (sign == s).any():
            raise refuse(sign == s, f"the numerator must be {_shape(s)}")
    if bottom.affine:
        return
    convex, concave = bottom.curvature(ranger)
    if not convex and not concave:
        raise refuse(0, "the denominator must be convex or concave on the constraint set")
    needed = (1.0 if concave else -1.0) * part.sense * np.ones(top.m)  # the sign of N
    if part.level is not None:
        wrong = needed * part.side * part.level < 0
        i, subject = int(wrong.argmax()) if wrong.any() else None, "level"
        needed = needed * part.side
    else:
        i, subject = top.first_against(needed, ranger), "numerator"
    if i is not None:
        raise refuse(
            i,
            f"over a {'concave' if concave else 'convex'} denominator, the {subject} must be "
            f"{'≥' if needed[i] > 0 else '≤'} 0 on the whole constraint set",
        )


def keeps_to_positive_side(part: Part) -> bool:
    """Whether N ≥ 0 and N/D ≤ level with level > 0, which is read as N ≤ level·D, with D > 0.

    That is the usual meaning (a point in front of a camera), and needs no constraint on D.
    """
    bounded = part.level is not None and part.sense > 0 and bool((part.level > 0).all())
    return bounded and part.bottom is not None and bool(part.top.known_nonnegative().all())


def _find_sides(part: Part, ranger: Ranger) -> None:
    bottom = part.bottom
    assert bottom is not None
    form = bottom.sign_form()
    if form is not None and keeps_to_positive_side(part):
        behind = (product(form.A, ranger.point) + form.b < 0).all()
        if behind and ranger.first_negative(*form, -1.0) is None:
            part.side[:] = -1.0
        return
    if form is not None:
        least = ranger.least(*form, 1.0)
        part.clear_of_zero = bool((least > 0).all())
        if (least >= 0).all():
            return
        part.side[:] = ranger.signs(*form)
    elif not bottom.known_nonnegative().all():
        part.side[bottom.least(-1, ranger, True) > 0] = -1.0
    if (i := bottom.first_against(part.side, ranger)) is not None:
        fault = "changes sign" if form is not None else "may change sign"
        raise InputError(
            f"{part.place(i)}: the denominator {fault} on the constraint set, which gives the "
            "ratio a pole; add constraints that keep it on one side of zero"
        )


def _shape(sign: float) -> str:
    return "convex" if sign > 0 else "concave"


def _purpose(part: Part) -> str:
    if part.level is None:
        return "minimising" if part.sense > 0 else "maximising"
    return "at_most" if part.sense > 0 else "at_least"
