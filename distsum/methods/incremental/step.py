"""One step on one component: z ← P(z − v·g/‖g‖)."""

import math

from distsum.compiled.kernels import helper
from distsum.compiled.linear import clear, copy
from distsum.compiled.structs import Doubles, call
from distsum.methods.incremental.walk import LOST, POLYAK, Cursor, Walk
from distsum.model.component import PartData, add_normal, add_shortfall_slope, shortfall
from distsum.sets.projection_data import PROJECTED, projection_at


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
    n, g, weight = w.block.n, w.direction, w.weight
    length = norm = 0.0
    if w.rule == POLYAK and not (part.top.steep or part.bottom.steep):
        level = part.level[i] if part.inequality else part.sense * part.least[i]
        missing = shortfall(part, i, level)
        if missing > 0.0:
            add_shortfall_slope(part, i, z, w.memo_z, level, 1.0, g)
            norm = _norm(g, weight, n)
            length = w.length * missing / norm
        elif missing <= 0.0 and part.side[i] * part.D > 0.0:
            return  # met, to rounding
    if not 0.0 < norm < math.inf:
        if norm != 0.0:
            clear(g, n)
        add_normal(part, i, z, w.memo_z, evaluated, g)
        length, norm = c.step, _norm(g, weight, n)
    if not 0.0 < norm < math.inf:
        clear(g, n)
        return
    if not c.moved:
        copy(w.before, z, n)
    factor = length / norm
    for j in range(n):
        z[j] -= factor * (weight[j] * g[j])
        g[j] = 0.0
    w.memo_z[0], c.stepped, c.lap_longest = 0.0, 1, max(c.lap_longest, length)
    projection = projection_at(w.projection)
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
def _norm(g: Doubles, weight: Doubles, n: int) -> float:
    total = 0.0
    for j in range(n):
        total += weight[j] * g[j] * g[j]
    return math.sqrt(total)
