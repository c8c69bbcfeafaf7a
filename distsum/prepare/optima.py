"""The constants of the theory: each component's own least value fᵢ*, and Hölder's p and L."""

import numpy as np

from distsum.core.errors import InputError
from distsum.core.types import Array
from distsum.model.terms.rows import TermRows
from distsum.prepare.part import Part
from distsum.prepare.presolved import PresolvedProblem

_CHEAP_PROGRAMS, _CHEAP_ENTRIES = 30, 20_000  # so few LPs, so small, are worth their bound
_CHEAP_PIVOTS = 1e6  # programs times rows², as the time of each grows: about half a second
_FEW_PROGRAMS = 8  # on any rows, so few cost no more than the starts that their bound may spare
_FORM_ENTRIES = 4_000_000  # beyond these a closed form costs many cycles, for a bound unasked for
_ROUNDING = 1e-14  # of fᵢ*: a component so near to it is at its best


def find_optima(presolved: PresolvedProblem, *, needed_by: str = "", by_lp: bool = False) -> None:
    """Collective: set fᵢ* in every part, and their sum or largest as the instance's bound.

    Closed forms and LPs are used as far as they are cheap, or needed, or asked for. Where a
    form is exact only on a larger set than X, fᵢ* is a lower bound.
    """
    if presolved.feasibility:
        return
    block, cheap = presolved.block, programs_are_cheap(presolved)
    with presolved.team.together():
        for part in block.parts:
            _fill(part, presolved, by_lp or cheap or bool(needed_by))
            unknown = ~np.isfinite(part.least)
            if needed_by and unknown.any():
                raise InputError(
                    f"{needed_by} needs fᵢ*, each component's own optimal value, but none is known "
                    f"for {part.place(int(unknown.argmax()))}; give `optimal` for the group (in "
                    "Python, optimal= of minimize or maximize), or use a diminishing step"
                )
    if by_lp or cheap:
        own = [
            (p.least[i], p.first + i, x)
            for p in block.parts
            for i, x in p.numerator.minimisers.items()
        ]
        found = sorted(presolved.team.pooled(own))
        presolved.minimisers = list({x.tobytes(): x for _, _, x in found}.values())
    least = block.joined([part.least for part in block.parts])
    if presolved.is_minimax:
        presolved.bound = max(presolved.team.allgather(float(least.max(initial=-np.inf))))
    else:
        presolved.bound = presolved.layout.total(least)


def programs_are_cheap(presolved: PresolvedProblem) -> bool:
    """Whether a few LPs for each component cost little beside the solve."""
    m, region = presolved.m, presolved.region
    small = m <= _CHEAP_PROGRAMS and region.entries + presolved.block.entries <= _CHEAP_ENTRIES
    return small and (m <= _FEW_PROGRAMS or m * region.rows**2 <= _CHEAP_PIVOTS)


def _fill(part: Part, presolved: PresolvedProblem, by_lp: bool) -> None:
    activity, attained = presolved.activity, np.full(part.numerator.m, True)
    if part.optimal is not None:
        least = part.goal * part.optimal
    elif part.denominator is None:
        least = part.numerator.least(part.sense, activity, by_lp)
    else:
        sign = part.sense * part.denominator_sign
        kind = (
            type(part.numerator) if by_lp or presolved.block.entries <= _FORM_ENTRIES else TermRows
        )
        least = kind.least_ratio(
            part.numerator, sign, part.denominator_sign, part.denominator, activity, by_lp
        )
        attained = part.numerator.attains_least_ratio(part.denominator) | (least == 0)
    if part.chain is not None and part.optimal is None:
        least = part.chain.least(least, part.sense)
    part.least[:] = least = np.where(np.isfinite(least), least, -np.inf)
    part.data.level[:] = part.ratio_at(least)
    rounding = _ROUNDING * np.abs(np.nan_to_num(least, neginf=0.0))
    part.skip_at[:] = np.where(attained, least + rounding, -np.inf)


def _holder(part: Part) -> tuple[float, Array] | None:
    found = None if part.denominator else part.numerator.holder()
    if found is None or part.chain is None:
        return found
    return None if part.chain.outers else (found[0], np.abs(part.chain.factor) * found[1])


def find_holder(presolved: PresolvedProblem) -> tuple[float, Array] | None:
    """Collective: the common order p and this block's moduli, if all the terms have them."""
    found = [_holder(part) for part in presolved.block.parts]
    own = {None if holder is None else holder[0] for holder in found}
    order, *others = set().union(*presolved.team.allgather(own))
    if order is None or others:
        return None
    return order, presolved.block.joined([holder[1] for holder in found if holder is not None])
