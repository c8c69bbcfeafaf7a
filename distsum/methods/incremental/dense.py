"""The direction and the move of a step on a component that may hold every variable.

`direction` writes out the vector g that the part is aimed along, and returns its norm in the walk's
metric. `move` then sets z ← P(z − factor·weight∘g), a step of the given length.
"""

import math

from distsum.compiled.kernels import Kernel, helper
from distsum.compiled.linear import clear, copy
from distsum.compiled.structs import Doubles, call, shifted
from distsum.methods.incremental.token import LOST, Token
from distsum.methods.incremental.walk import Leg, Walk
from distsum.prepare.component import PartData, add_gradients
from distsum.sets.projection_data import PROJECTED, projection_at
from distsum.sets.watch import stays_inside

# A variable has not moved if it changes by less than this share of itself, or of the step.
_ROUNDING, NOISE = 1e-15, 1e-12


@Kernel
def direction(w: Walk, leg: Leg, part: PartData, i: int) -> float:
    n, g, weight, numerator = w.block.n, w.direction, w.weight, part.numerator
    if numerator.combine and w.euclidean:
        other = shifted((part.denominator if part.ratio else numerator).A.data, i * n)
        factor = part.of_denominator * part.denominator.first_derivative
        return math.sqrt(
            call(numerator.combine, numerator, i, w.z, part.of_numerator, other, factor, g)
        )
    clear(g, n)
    add_gradients(part, i, w.z, w.memo_z, part.of_numerator, part.of_denominator, g)
    total = 0.0
    for j in range(n):
        total += weight[j] * g[j] * g[j]
    return math.sqrt(total)


@Kernel
def move(w: Walk, t: Token, leg: Leg, i: int, length: float, factor: float) -> float:
    n, z, g, weight = w.block.n, w.z, w.direction, w.weight
    if not t.moved or w.in_strings:
        copy(w.before, z, n)
    low, high, outside = w.highest_lb, w.lowest_ub, 0
    if w.euclidean:
        for j in range(n):
            moved = z[j] = z[j] - factor * g[j]
            outside |= (moved < low) | (moved > high)
    else:
        for j in range(n):
            z[j] -= factor * (weight[j] * g[j])
    projection = projection_at(w.projection)
    if outside or not w.euclidean or not stays_inside(projection, w.warm, w.watch, length):
        project(w, t)
    if not t.moved:
        t.moved = differs(z, w.before, weight, n, NOISE * length)
    return call(w.add_gain, w, t, g, factor) if w.in_strings else 0.0


@Kernel
def add_gain(w: Walk, t: Token, g: Doubles, factor: float) -> float:
    """That of a move from `before`; see cuts.py."""
    z, before, weight, gain = w.z, w.before, w.weight, 0.0
    for j in range(w.block.n):
        gain += (z[j] - before[j]) * ((z[j] - before[j]) / weight[j] + 2.0 * factor * g[j])
    t.gain += gain
    return 0.0


@helper
def project(w: Walk, t: Token) -> None:
    projection = projection_at(w.projection)
    w.lingered = not w.box
    if call(projection.kernel, projection, w.z, w.warm, w.watch) != PROJECTED:
        t.ending = LOST


@helper
def differs(a: Doubles, b: Doubles, weight: Doubles, n: int, noise: float) -> bool:
    changed = 0
    for j in range(n):
        changed += has_changed(a[j], b[j], weight[j], noise)
    return changed > 0


@helper
def has_changed(new: float, old: float, weight: float, noise: float) -> bool:
    return (new - old) ** 2 > (_ROUNDING * new) ** 2 + noise * noise * weight
