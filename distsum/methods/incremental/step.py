"""One step on one component: z ← P(z − v·g/‖g‖)."""

import math

from distsum.compiled.kernels import helper
from distsum.compiled.linear import clear, copy
from distsum.compiled.structs import Doubles, call, shifted
from distsum.methods.incremental.walk import LOST, POLYAK, Cursor, Walk
from distsum.prepared.component import (
    PartData,
    add_slopes,
    aim_along_normal,
    aim_along_shortfall,
    shortfall,
)
from distsum.sets.projection_data import PROJECTED, projection_at
from distsum.sets.watch import stays_inside


@helper
def needs_value(w: Walk, part: PartData, i: int) -> bool:
    """Without a reachable fᵢ*, the skip rule needs no value: at a minimiser of fᵢ on X, the step
    is zero or projects back."""
    return part.skip_at[i] > -math.inf or w.rule == POLYAK


@helper
def take_step(
    w: Walk,
    c: Cursor,
    part: PartData,
    i: int,
    z: Doubles,
    warm: Doubles,
    watch: Doubles,
    evaluated: bool,
) -> None:
    """Step, and set `c.moved` if z changed by more than rounding."""
    n, g, weight, missing = w.block.n, w.direction, w.weight, math.nan
    if w.rule == POLYAK and not (part.top.steep or part.bottom.steep):
        level = part.level[i] if part.inequality else part.sense * part.least[i]
        missing = shortfall(part, i, level)
        if missing <= 0.0 and part.side[i] * part.D > 0.0:
            return  # met, to rounding
        aim_along_shortfall(part, i, level)
    while True:  # a second time if there is no linearised boundary to step to
        if not missing > 0.0:
            aim_along_normal(part, i, z, w.memo_z, evaluated)
        norm = _set_direction(w, part, i, z)
        if 0.0 < norm < math.inf:
            break
        if not missing > 0.0:
            return
        missing = math.nan
    length = w.length * missing / norm if missing > 0.0 else c.step
    if not c.moved:
        copy(w.before, z, n)
    w.memo_z[0], c.stepped, c.lap_longest = 0.0, 1, max(c.lap_longest, length)
    factor, low, high, outside = length / norm, w.highest_lb, w.lowest_ub, 0
    if w.euclidean:
        for j in range(n):
            moved = z[j] = z[j] - factor * g[j]
            outside |= (moved < low) | (moved > high)
    else:
        for j in range(n):
            z[j] -= factor * (weight[j] * g[j])
    projection = projection_at(w.projection)
    if outside or not w.euclidean or not stays_inside(projection, warm, watch, length):
        w.unclocked = part.stride  # a projection can take long
        if call(projection.kernel, projection, z, warm, watch) != PROJECTED:
            c.ending = LOST
    if not c.moved:
        c.moved = differs(z, w.before, weight, n, 1e-12 * length)


@helper
def differs(a: Doubles, b: Doubles, weight: Doubles, n: int, noise: float) -> bool:
    changed = 0
    for j in range(n):
        changed += (a[j] - b[j]) ** 2 > (1e-15 * a[j]) ** 2 + noise * noise * weight[j]
    return changed > 0


@helper
def _set_direction(w: Walk, part: PartData, i: int, z: Doubles) -> float:
    """Write out the direction that the part is aimed along, and return its norm."""
    n, g, weight, top = w.block.n, w.direction, w.weight, part.top
    if top.combine and w.euclidean:
        other = shifted((part.bottom if part.ratio else top).A.data, i * n)
        factor = part.of_bottom * part.bottom.first_derivative
        return math.sqrt(call(top.combine, top, i, z, part.of_top, other, factor, g))
    clear(g, n)
    add_slopes(part, i, z, w.memo_z, part.of_top, part.of_bottom, g)
    total = 0.0
    for j in range(n):
        total += weight[j] * g[j] * g[j]
    return math.sqrt(total)
