"""Exact projection onto a box or polyhedron: Newton's method on the dual, over a working set.

With multipliers λ for the working rows A, the nearest point of the box is x = clip(y − w∘Aᵀλ), so
bounds need no multipliers and any number of them can change at once. The dual is concave and
piecewise quadratic with gradient Ax − b. The result is returned only once every row has been
checked or is known to hold; whatever this method cannot finish goes to a QP library.
"""

import math

from distsum.compiled.kernels import Kernel, helper
from distsum.compiled.linear import add_row, clear, copy, row_size
from distsum.compiled.structs import Doubles, call, shifted
from distsum.sets.gram import (
    dot_with_row,
    index_in,
    matrix_of,
    newton_direction,
    refresh_gram,
    weigh_row,
)
from distsum.sets.projection_data import PROJECTED, Projection
from distsum.sets.watch import HEADER, ROW_TOLERANCE, TRAVELLED, add_violated, all_clear

_MOST_WORK = 4e8  # multiplications in factorisations, beyond which a library is faster
_MOST_ADDED = 32  # violated rows at a time: more would mostly be dropped again
_STEPS, _STEPS_A_ROW = 200, 20  # of Newton's method, after which it is cycling
# Whole steps that leave this share of the slope, so many times running: X may be empty.
_FLAT, _MOST_FLAT = 0.999, 8
_VANISHED = 1e-6  # of the whole move: the size of a variable that is 0, for its rows' tolerance
# The line search ends with between these shares of the first slope left, or in so narrow a bracket.
_PAST, _SHORT, _NARROW = -1e-3, 0.1, 1e-12
_TRIALS, _RETREAT = 100, 0.01  # its most points; and the share of one that Newton's step fails on


@Kernel
def project_box(p: Projection, x: Doubles, warm: Doubles, watch: Doubles) -> float:
    _clip(x, x, p.lb, p.ub, p.n)
    return PROJECTED


@Kernel
def project_polyhedron(p: Projection, x: Doubles, warm: Doubles, watch: Doubles) -> float:
    n, lb, ub, target = p.n, p.lb, p.ub, p.target
    copy(target, x, n)
    watch[TRAVELLED] = math.inf
    if warm[0] == 0.0 and p.equalities == 0:  # often the box is all that is near
        reference, distance = shifted(watch, HEADER), 0.0
        for j in range(n):
            clipped = x[j] = min(max(x[j], lb[j]), ub[j])
            distance += (clipped - reference[j]) ** 2
        if all_clear(p, watch, distance):
            watch[TRAVELLED] = math.sqrt(distance)
            return PROJECTED
    if p.equalities < p.work.capacity and _solve(p, x, warm, watch):
        return PROJECTED
    return call(p.library, x, warm)


@helper
def _solve(p: Projection, x: Doubles, warm: Doubles, watch: Doubles) -> bool:
    work = p.work
    _load(p, warm)
    spent, flat, measured, count = 0.0, 0, 0, 0
    for _ in range(_STEPS + _STEPS_A_ROW * work.capacity):
        _locate(p, x)
        if _settled(p, x):
            if work.size + _MOST_ADDED > work.capacity:
                _drop_idle(p)
                measured = count = 0
            room = min(2 + work.size // 2, _MOST_ADDED, work.capacity - work.size)
            if room == 0:
                return False
            if add_violated(p, x, watch, room) == 0:
                _store(p, warm)
                return True
            continue
        refresh_gram(p, count)
        for slot in range(measured, work.size):
            work.norm[slot] = math.sqrt(weigh_row(p, work.row[slot], p.weight)) + 1e-150
        measured = work.size
        count = 0
        for slot in range(work.size):
            signed = work.row[slot] < p.equalities or work.multiplier[slot] > 0.0
            if signed or work.residual[slot] > 0.0:
                work.moving[count] = slot
                count += 1
        while True:
            spent += count**3 / 6.0
            newton_direction(p, count)
            kept = _without_blocked(p, count)
            if kept == count:
                break
            count = kept
        remaining = _line_search(p, x, count)
        flat = flat + 1 if remaining > _FLAT else 0
        if not remaining >= 0.0 or flat > _MOST_FLAT or spent > _MOST_WORK:
            return False
    return False


@helper
def _clip(out: Doubles, u: Doubles, lb: Doubles, ub: Doubles, n: int) -> None:
    for j in range(n):
        out[j] = min(max(u[j], lb[j]), ub[j])


@helper
def _load(p: Projection, warm: Doubles) -> None:
    """Start from the last projection's multipliers; every equality is always at work."""
    work = p.work
    if work.updated:
        work.gram_used = work.updated = 0
    work.size = p.equalities
    for r in range(p.equalities):
        work.row[r], work.multiplier[r] = r, 0.0
    change, u, weight, target = work.change, work.unclipped, p.weight, p.target
    clear(change, p.n)
    for k in range(int(warm[0])):
        r = slot = int(warm[1 + 2 * k])
        if r >= p.equalities:
            slot = work.size
            work.size += 1
        work.row[slot], work.multiplier[slot] = r, warm[2 + 2 * k]
        add_row(change, warm[2 + 2 * k], matrix_of(p, r), index_in(p, r))
    for j in range(p.n):
        u[j] = target[j] - weight[j] * change[j]
    unit = work.unit
    for j in range(p.n):
        unit[j] = math.sqrt(weight[j])


@helper
def _store(p: Projection, warm: Doubles) -> None:
    work, count = p.work, 0
    for slot in range(work.size):
        if work.multiplier[slot] != 0.0:
            warm[1 + 2 * count], warm[2 + 2 * count] = work.row[slot], work.multiplier[slot]
            count += 1
    warm[0] = count


@helper
def _drop_idle(p: Projection) -> None:
    work, kept = p.work, p.equalities
    for slot in range(p.equalities, work.size):
        if work.multiplier[slot] > 0.0:
            work.row[kept], work.multiplier[kept] = work.row[slot], work.multiplier[slot]
            kept += 1
    work.size = kept


@helper
def _locate(p: Projection, x: Doubles) -> None:
    """Set x from the multipliers, and the magnitudes against which residuals are judged."""
    n, unit, target, magnitude = p.n, p.work.unit, p.target, p.work.magnitude
    _clip(x, p.work.unclipped, p.lb, p.ub, n)
    move = 0.0
    for j in range(n):
        move += ((x[j] - target[j]) / unit[j]) ** 2
    move = _VANISHED * math.sqrt(move)
    for j in range(n):
        magnitude[j] = abs(x[j]) + move * unit[j]


@helper
def _settled(p: Projection, x: Doubles) -> bool:
    """Whether the optimality conditions hold on the working rows."""
    work, settled = p.work, True
    for slot in range(work.size):
        r = work.row[slot]
        residual = work.residual[slot] = dot_with_row(p, r, x) - p.limit[r]
        tight = r < p.equalities or work.multiplier[slot] > 0.0
        small = abs(residual) <= ROW_TOLERANCE * abs(p.limit[r])
        if settled and not small and (tight or residual > 0.0):
            size = abs(p.limit[r]) + row_size(matrix_of(p, r), index_in(p, r), work.magnitude)
            settled = abs(residual) <= ROW_TOLERANCE * size
    return settled


@helper
def _without_blocked(p: Projection, count: int) -> int:
    """Remove the inequalities whose multiplier is zero and would become negative."""
    work, kept = p.work, 0
    for a in range(count):
        slot = work.moving[a]
        at_zero = work.row[slot] >= p.equalities and work.multiplier[slot] == 0.0
        if not (at_zero and work.direction[a] < 0.0):
            work.moving[kept] = slot
            kept += 1
    return kept


@helper
def _line_search(p: Projection, x: Doubles, count: int) -> float:
    """Ascend along the direction. Return the share of the slope left by a full step, or −1."""
    work = p.work
    n, u, change, weight, lb, ub = p.n, work.unclipped, work.change, p.weight, p.lb, p.ub
    clear(change, n)
    first_slope, length, blocking = 0.0, 1.0, -1
    for a in range(count):
        slot, direction = work.moving[a], work.direction[a]
        r = work.row[slot]
        add_row(change, direction, matrix_of(p, r), index_in(p, r))
        first_slope += direction * work.residual[slot]
        if r >= p.equalities and work.multiplier[slot] + length * direction < 0.0:
            length, blocking = -work.multiplier[slot] / direction, slot
    if not first_slope > 0.0:
        return -1.0
    # The slope falls piecewise linearly: Newton's method inside a bracket finds its zero.
    low, high, slope = 0.0, length, 0.0
    for trial in range(_TRIALS):
        slope, bend = first_slope, 0.0
        for j in range(n):
            moved = u[j] - length * weight[j] * change[j]
            clipped = min(max(moved, lb[j]), ub[j])
            slope += change[j] * (clipped - x[j])
            bend += weight[j] * change[j] * change[j] if moved == clipped else 0.0
        if slope >= _PAST * first_slope and (trial == 0 or slope <= _SHORT * first_slope):
            break
        blocking = -1
        if slope > 0.0:
            low = length
        else:
            high = length
        length += slope / bend
        if not low < length < high:
            length = math.sqrt(low * high) if low > 0.0 else _RETREAT * high
        if high - low <= _NARROW * high:
            break
    # Updating u, and not computing it afresh, refines x to its own precision however far y is.
    for j in range(n):
        u[j] -= length * weight[j] * change[j]
    for a in range(count):
        slot = work.moving[a]
        work.multiplier[slot] += length * work.direction[a]
        if slot == blocking or (work.row[slot] >= p.equalities and work.multiplier[slot] < 0.0):
            work.multiplier[slot] = 0.0
    return max(slope / first_slope, 0.0) if length == 1.0 else 0.0
