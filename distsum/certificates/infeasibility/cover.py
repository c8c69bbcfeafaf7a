"""Inequalities that stand in for missing bounds, as A·x ≤ b does for x ≥ 0 when A ≥ 0.

Their shortfalls rise toward every open side. So a little weight on all of them turns any slope that
leads that way, at the price of their slack. That takes one pass over the data, however large.
"""

import numpy as np

from distsum.compiled.products import least_on_box
from distsum.core.types import Array
from distsum.prepare.evaluator import level_residuals
from distsum.prepare.presolved import PresolvedProblem

_SPARE = 1.001  # times the weight that would just turn the slopes


def covered(
    presolved: PresolvedProblem, x: Array, value: float, slope: Array, units: Array
) -> Array | None:
    """Collective: the weights to add, for the plane value + slope·(y − x) to be positive within the
    bounds; or None. They are multiples of `units`, which has a number for each of this rank's rows.
    """
    lb, ub, team = presolved.region.lb, presolved.region.ub, presolved.team
    weights, rise = np.zeros(len(units)), np.zeros(len(x))
    for part in presolved.block.parts:
        if (
            part.denominator is None
            and part.numerator.affine
            and (form := part.numerator.inner()) is not None
        ):
            first = part.first - presolved.layout.first
            own = slice(first, first + part.numerator.m)
            weights[own] = units[own] * np.isfinite(least_on_box(form.A, part.sense, lb, ub))
            rise += part.sense * weights[own] @ form.A
    rise = team.total(rise)
    price = presolved.layout.total(weights * np.nan_to_num(level_residuals(presolved.block, x)))
    leaks = np.where(slope > 0, lb == -np.inf, ub == np.inf) & (slope != 0)
    if not leaks.any() or not rise[leaks].all():
        return None
    # Rounded, since the last bits of `rise` depend on the number of ranks.
    factor = float(np.float32(_SPARE * (-slope[leaks] / rise[leaks]).max()))
    slope = slope + factor * rise
    least = value + factor * price + least_on_box(slope[None], 1.0, lb - x, ub - x)[0]
    return factor * weights if least > 0 else None
