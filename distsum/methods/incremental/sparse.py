"""The direction and the move of dense.py, in the time of a component's own entries.

The direction is packed: its entry k is weight·g for the k-th variable of the component.
"""

import math

from distsum.compiled.kernels import Kernel, helper
from distsum.compiled.linear import copy, row_columns, row_entries
from distsum.compiled.structs import Integers, call, int32s_at
from distsum.methods.incremental.dense import NOISE, differs, has_changed, project
from distsum.methods.incremental.token import Token
from distsum.methods.incremental.walk import Leg, Walk
from distsum.prepare.component import PartData, add_gradients
from distsum.sets.projection_data import projection_at
from distsum.sets.watch import stays_inside


@Kernel
def direction(w: Walk, leg: Leg, part: PartData, i: int) -> float:
    own, count = row_columns(leg.support, i)
    for k in range(count if leg.shared else 0):
        int32s_at(leg.columns)[leg.shared + k] = own[k]
    (columns, count), total = _variables(leg, i), 0.0
    packed, weight, g = w.direction, w.weight, w.zeros
    add_gradients(part, i, w.z, w.memo_z, part.of_numerator, part.of_denominator, g)
    for k in range(count):
        j = columns[k]
        packed[k] = weight[j] * g[j]
        total += packed[k] * g[j]
        g[j] = 0.0
    return math.sqrt(total)


@Kernel
def along_row(w: Walk, leg: Leg, part: PartData, i: int) -> float:
    """`direction`, for an Affine term alone: its gradient is stored packed already."""
    (columns, count), total = row_columns(leg.support, i), 0.0
    packed, weight, row, own = (
        w.direction,
        w.weight,
        row_entries(part.numerator.A, i),
        part.of_numerator,
    )
    if w.euclidean:
        for k in range(count):
            entry = packed[k] = own * row[k]
            total += entry * entry
    else:
        for k in range(count):
            entry = packed[k] = weight[columns[k]] * (own * row[k])
            total += entry * (own * row[k])
    return math.sqrt(total)


@Kernel
def move(w: Walk, t: Token, leg: Leg, i: int, length: float, factor: float) -> float:
    # Both ways give the same z. The gain rounds differently, so the watch must not choose for it.
    projection = projection_at(w.projection)
    if w.box or (not w.in_strings and stays_inside(projection, w.warm, w.watch, length)):
        _move_within_bounds(w, t, leg, i, length, factor)
    else:
        _move_and_project(w, t, leg, i, length, factor)
    return 0.0


@helper
def _variables(leg: Leg, i: int) -> tuple[Integers, int]:
    """Those of the component whose direction was found last, and how many there are."""
    columns, count = row_columns(leg.support, i)
    return int32s_at(leg.columns) if leg.shared else columns, leg.shared + count


@helper
def _move_within_bounds(w: Walk, t: Token, leg: Leg, i: int, length: float, factor: float) -> None:
    (columns, count), projection = _variables(leg, i), projection_at(w.projection)
    z, before, packed, weight = w.z, w.before, w.direction, w.weight
    lb, ub, low, high, even = projection.lb, projection.ub, w.highest_lb, w.lowest_ub, w.even_bounds
    for k in range(count):
        j = columns[k]
        before[k] = z[j]
        z[j] = min(max(z[j] - factor * packed[k], low if even else lb[j]), high if even else ub[j])
    for k in range(0 if t.moved else count):
        t.moved |= has_changed(z[columns[k]], before[k], weight[columns[k]], NOISE * length)
    gain = 0.0
    for k in range(count if w.in_strings else 0):
        change = z[columns[k]] - before[k]
        gain += change * (change + 2.0 * factor * packed[k]) / weight[columns[k]]
    t.gain += gain


@helper
def _move_and_project(w: Walk, t: Token, leg: Leg, i: int, length: float, factor: float) -> None:
    (columns, count), n = _variables(leg, i), w.block.n
    z, packed, g = w.z, w.direction, w.zeros
    copy(w.before, z, n)
    for k in range(count):
        j = columns[k]
        z[j], g[j] = z[j] - factor * packed[k], packed[k] / w.weight[j]
    project(w, t)
    t.moved |= differs(z, w.before, w.weight, n, NOISE * length)
    if w.in_strings:
        call(w.add_gain, w, t, g, factor)
    for k in range(count):
        g[columns[k]] = 0.0
