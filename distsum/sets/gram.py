"""The linear algebra of a projection's working rows: their Gram matrix, and Newton's direction."""

import math

from distsum.compiled.kernels import helper
from distsum.compiled.linear import Rows, add_outer, dot, row_dot, set_weighted_row
from distsum.compiled.structs import Doubles, shifted
from distsum.sets.projection_data import Projection

_RIDGE = 1e-13  # lets the factorisation pass dependent rows; the line search does the rest
_FEW = 4  # entries are updated, not computed, if under one in so many variables has changed


@helper
def matrix_of(p: Projection, r: int) -> Rows:
    return p.A_eq if r < p.equalities else p.A_ub


@helper
def index_in(p: Projection, r: int) -> int:
    return r if r < p.equalities else r - p.equalities


@helper
def dot_with_row(p: Projection, r: int, x: Doubles) -> float:
    return row_dot(matrix_of(p, r), index_in(p, r), x)


@helper
def weigh_row(p: Projection, r: int, weight: Doubles) -> float:
    return set_weighted_row(p.work.change, weight, matrix_of(p, r), index_in(p, r))


@helper
def refresh_gram(p: Projection, known: int) -> None:
    """Bring the Gram entries in line with the clipped variables, or forget them.

    An entry outlives a projection only if computing it afresh would give the same bits, since
    other ranks do not have it. Within one, those of the last `known` moving slots are updated.
    """
    work = p.work
    u, lb, ub, weight, free = work.unclipped, p.lb, p.ub, p.weight, work.free
    change, changed = work.change, 0
    for j in range(p.n):
        now = weight[j] if (lb[j] <= u[j]) & (u[j] <= ub[j]) & (lb[j] < ub[j]) else 0.0
        change[j] = now - free[j]
        changed += now != free[j]
        free[j] = now
    dense = p.A_eq.columns == 0 and p.A_ub.columns == 0
    if not (dense and 0 < _FEW * changed < p.n):
        known = 0
    column, kept = work.direction, work.factor
    for a in range(known):
        for b in range(a + 1):
            kept[a * known + b] = work.gram[work.moving[a] * work.capacity + work.moving[b]]
    for j in range(p.n if known else 0):
        if change[j] != 0.0:
            for a in range(known):
                r = work.row[work.moving[a]]
                column[a] = matrix_of(p, r).data[index_in(p, r) * p.n + j]
            add_outer(kept, change[j], column, column, known)
    for slot in range(work.size):
        if changed or slot >= work.gram_used or work.gram_row[slot] != work.row[slot]:
            work.gram_row[slot] = work.row[slot]
            for other in range(work.size):
                work.gram[max(slot, other) * work.capacity + min(slot, other)] = math.nan
    work.gram_used, work.updated = work.size, work.updated or known
    for a in range(known):
        for b in range(a + 1):
            work.gram[work.moving[a] * work.capacity + work.moving[b]] = kept[a * known + b]


@helper
def newton_direction(p: Projection, count: int) -> None:
    """Solve (A W Aᵀ + ridge) direction = residual on the moving slots, rows scaled to norm 1."""
    work = p.work
    direction = work.direction
    for a in range(count):
        slot, lower, loaded = work.moving[a], shifted(work.factor, a * count), False
        gram = shifted(work.gram, slot * work.capacity)
        for b in range(a + 1):
            other, earlier = work.moving[b], shifted(work.factor, b * count)
            if math.isnan(gram[other]):
                if not loaded:
                    weigh_row(p, work.row[slot], work.free)
                    loaded = True
                gram[other] = dot_with_row(p, work.row[other], work.change)
            entry = gram[other] / (work.norm[slot] * work.norm[other]) - dot(lower, earlier, b)
            lower[b] = entry / earlier[b] if b < a else math.sqrt(max(entry, 0.0) + _RIDGE)
        scaled = work.residual[slot] / work.norm[slot]
        direction[a] = (scaled - dot(lower, direction, a)) / lower[a]
    for a in range(count - 1, -1, -1):
        lower = shifted(work.factor, a * count)
        solved = direction[a] / lower[a]
        for b in range(a):
            direction[b] -= solved * lower[b]
        direction[a] = solved / work.norm[work.moving[a]]
