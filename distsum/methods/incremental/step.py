"""One step on one component: z ← P(z − v·g/‖g‖)."""

import math

from distsum.compiled.kernels import Kernel, helper
from distsum.compiled.structs import call
from distsum.methods.incremental.token import Token
from distsum.methods.incremental.walk import POLYAK, Leg, Walk
from distsum.prepare.component import (
    PartData,
    aim_along_normal,
    aim_along_residual,
    evaluate,
    level_residual,
)


@helper
def is_active(w: Walk, part: PartData, i: int) -> bool:
    """Whether fᵢ(z) > fᵢ*."""
    return not _needs_value(w, part, i) or evaluate(part, i, w.z, w.memo_z, 1) > part.skip_at[i]


@helper
def _needs_value(w: Walk, part: PartData, i: int) -> bool:
    """Without a reachable fᵢ*, the skip rule needs no value: at a minimiser of fᵢ on X, the step
    is zero or projects back."""
    return part.skip_at[i] > -math.inf or w.rule.kind == POLYAK


@Kernel
def step(w: Walk, t: Token, leg: Leg, part: PartData, i: int) -> float:
    """On a component that has just been found active. Sets `t.moved` if z really changes."""
    missing = math.nan  # the shortfall, for a polyak step
    if w.rule.kind == POLYAK and not (part.numerator.steep or part.denominator.steep):
        level = part.level[i]
        missing = level_residual(part, i, level)
        if missing <= 0.0 and part.denominator_sign[i] * part.D > 0.0:
            return 0.0  # met, to rounding
        aim_along_residual(part, i, level)
    while True:  # a second time if there is no linearised boundary to step to
        if not missing > 0.0:
            aim_along_normal(part, i, w.z, w.memo_z, _needs_value(w, part, i))
        norm = call(leg.direction, w, leg, part, i)
        if 0.0 < norm < math.inf:
            break
        if not missing > 0.0:
            return 0.0
        missing = math.nan
    length = t.step
    if missing > 0.0:
        length = w.rule.length * missing / norm
        t.gain += 2.0 * length * missing / norm
    w.memo_z[0], t.stepped, t.lap_longest = 0.0, 1, max(t.lap_longest, length)
    w.station.z_away += length
    return call(leg.move, w, t, leg, i, length, length / norm)
