"""The constants in the convergence theory of the incremental methods.

These are the minimum fᵢ* of each component over X, and the order p and the moduli Lᵢ of the Hölder
condition |fᵢ(x) − fᵢ(y)| ≤ Lᵢ·‖x − y‖ᵖ. The fᵢ* also give every method a lower bound.
"""

import numpy as np

from distsum.core.errors import InputError
from distsum.core.tolerances import ACCUMULATED_ROUNDING
from distsum.core.types import Array
from distsum.prepare.part import Part
from distsum.prepare.presolved import PresolvedProblem

# When the LPs for the fᵢ* are solved unasked. These limits keep them to about half a second.
_CHEAP_PROGRAMS, _CHEAP_ENTRIES = 30, 20_000  # components, and entries of the whole problem
_CHEAP_PIVOTS = 1e6  # components times rows², to which the time is roughly proportional
_FEW_PROGRAMS = 8  # on any rows, so few cost no more than the starts that their bound may save
_CLOSED_FORM_ENTRIES = 4_000_000  # beyond these, even a closed form costs as much as many cycles


def find_optima(presolved: PresolvedProblem, *, needed_by: str = "", by_lp: bool = False) -> None:
    """Collective: set `Part.least` to fᵢ*, and `presolved.bound` to their sum or their maximum.

    LPs are solved if they are cheap, if `by_lp` asks for them, or if `needed_by` names a step rule
    that cannot do without. Where a closed form is exact only on a superset of X, fᵢ* is a lower
    bound.
    """
    if presolved.feasibility:
        return
    block, cheap = presolved.block, programs_are_cheap(presolved)
    with presolved.team.together():
        for part in block.parts:
            _set_least_values(part, presolved, by_lp or cheap or bool(needed_by))
            unknown = ~np.isfinite(part.least)
            if needed_by and unknown.any():
                raise InputError(
                    f"{needed_by} needs fᵢ*, each component's own optimal value, but none is known "
                    f"for {part.place(int(unknown.argmax()))}; give `optimal` for the group (in "
                    "Python, optimal= of minimize or maximize), or use a diminishing step"
                )
    if by_lp or cheap:
        own = [
            (part.least[i], part.first + i, x)
            for part in block.parts
            for i, x in part.numerator.minimisers.items()
        ]
        found = sorted(presolved.team.pooled(own))
        presolved.minimisers = list({x.tobytes(): x for _, _, x in found}.values())
    least = block.joined([part.least for part in block.parts])
    if presolved.is_minimax:
        presolved.bound = max(presolved.team.allgather(float(least.max(initial=-np.inf))))
    else:
        presolved.bound = presolved.layout.total(least)


def programs_are_cheap(presolved: PresolvedProblem) -> bool:
    """Tell whether a few LPs for each component cost little beside the solve."""
    m, region = presolved.m, presolved.region
    small = m <= _CHEAP_PROGRAMS and region.entries + presolved.block.entries <= _CHEAP_ENTRIES
    return small and (m <= _FEW_PROGRAMS or m * region.rows**2 <= _CHEAP_PIVOTS)


def _set_least_values(part: Part, presolved: PresolvedProblem, by_lp: bool) -> None:
    activity, attained = presolved.activity, np.full(part.numerator.m, True)
    if part.optimal is not None:
        least = part.goal * part.optimal
    elif part.denominator is None:
        least = part.numerator.least(part.sense, activity, by_lp)
    else:
        sign = part.sense * part.denominator_sign
        if by_lp or presolved.block.entries <= _CLOSED_FORM_ENTRIES:
            least = part.numerator.least_ratio(
                sign, part.denominator_sign, part.denominator, activity, by_lp
            )
        else:
            least = part.numerator.least_ratio_by_sign(sign)
        attained = part.numerator.attains_least_ratio(part.denominator) | (least == 0)
    if part.chain is not None and part.optimal is None:
        least = part.chain.least(least, part.sense)
    part.least[:] = least = np.where(np.isfinite(least), least, -np.inf)
    part.data.level[:] = part.ratio_at(least)
    # A component within the rounding error of its own evaluation is at its minimum.
    rounding = ACCUMULATED_ROUNDING / 10 * np.abs(np.nan_to_num(least, neginf=0.0))
    part.skip_at[:] = np.where(attained, least + rounding, -np.inf)


def _holder(part: Part) -> tuple[float, Array] | None:
    found = None if part.denominator else part.numerator.holder()
    if found is None or part.chain is None:
        return found
    return None if part.chain.outers else (found[0], np.abs(part.chain.factor) * found[1])


def find_holder(presolved: PresolvedProblem) -> tuple[float, Array] | None:
    """Collective: return the common order p and this rank's moduli, or None if there is no such
    order.
    """
    found = [_holder(part) for part in presolved.block.parts]
    own = {None if holder is None else holder[0] for holder in found}
    order, *others = set().union(*presolved.team.allgather(own))
    if order is None or others:
        return None
    return order, presolved.block.joined([holder[1] for holder in found if holder is not None])
