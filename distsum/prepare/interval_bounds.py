"""Lower bounds on components by interval arithmetic, which need no LP."""

import numpy as np

from distsum.core.tolerances import CANCELLATION
from distsum.core.types import Array
from distsum.model.terms.rows import TermRows
from distsum.prepare.part import Part
from distsum.prepare.presolved import PresolvedProblem
from distsum.sets.activity import ActivityBounds


def ratio_bounds(part: Part, activity: ActivityBounds) -> Array:
    """Return a lower bound on sense·N/D over X for each row, or −inf where intervals give none."""
    sign = part.denominator_sign
    least = _least(part.numerator, part.sense * sign, activity)
    if part.denominator is not None:
        smallest = _least(part.denominator, sign, activity)
        largest = -_least(part.denominator, -sign, activity)
        divisor = np.where(least < 0, smallest, largest)
        with np.errstate(all="ignore"):
            least = np.where(divisor > 0, least / divisor, -np.inf)
    least = np.where(np.isfinite(least), least, -np.inf)
    return least - CANCELLATION * np.abs(least)


def component_bounds(part: Part, activity: ActivityBounds) -> Array:
    """Return a lower bound on each component over X, or −inf where intervals give none."""
    least = ratio_bounds(part, activity)
    if part.chain is not None:
        least = part.chain.least(least, part.sense)
    return np.where(np.isfinite(least), least, -np.inf)


def objective_bound(presolved: PresolvedProblem) -> float:
    """Collective: return the sum of the `component_bounds`."""
    with presolved.team.together():
        own = [component_bounds(part, presolved.activity) for part in presolved.block.parts]
    return presolved.layout.total(presolved.block.joined(own))


def _least(term: TermRows, signs: Array, activity: ActivityBounds) -> Array:
    """Return a lower bound on each row times its sign."""
    least = np.full(term.m, -np.inf)
    for sign in (1, -1):
        if (chosen := signs == sign).any():
            least[chosen] = term.least(sign, activity, False)[chosen]
    return least
