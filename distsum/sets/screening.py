"""Finding the violated rows without checking those that cannot be.

A row that held at a reference point with clearance c (slack over norm) holds everywhere within c of
that point. The watch is a header, the reference (n) and the clearances (one a row). The reference
moves once the checks have cost as much as moving it does.
"""

import math

from distsum.compiled.kernels import helper
from distsum.compiled.linear import copy, row_dot, row_size
from distsum.compiled.structs import Doubles, shifted
from distsum.sets.projection_data import Projection

# The header: whether there is a reference; the least clearance; the checks since the reference
# moved; and a bound on the distance from it to the last point, kept by `stays_inside`.
VALID, LEAST, CHECKS, TRAVELLED, HEADER = range(5)
ROW_TOLERANCE = 1e-13  # relative to the size of a row's terms
_TRUSTED = 1.0 - 1e-9  # of a clearance; the rest covers the rounding in it and in distances


@helper
def all_clear(p: Projection, watch: Doubles, squared_distance: float) -> bool:
    return p.rows == p.equalities or (
        watch[VALID] != 0.0 and math.sqrt(squared_distance) < watch[LEAST]
    )


@helper
def stays_inside(p: Projection, warm: Doubles, watch: Doubles, length: float) -> bool:
    """Whether a step of this length from the last point, within the bounds, needs no projection."""
    if not p.linear or p.equalities or warm[0] != 0.0:
        return False
    watch[TRAVELLED] += length
    return all_clear(p, watch, watch[TRAVELLED] ** 2)


@helper
def add_violated(p: Projection, x: Doubles, watch: Doubles, most: int) -> int:
    """Add up to `most` violated inequalities, worst first, to the working set; return how many."""
    n, work = p.n, p.work
    reference, clearance = shifted(watch, HEADER), shifted(watch, HEADER + n)
    distance = 0.0
    for j in range(n):
        distance += (x[j] - reference[j]) ** 2
    if all_clear(p, watch, distance):
        return 0
    distance = math.sqrt(distance)
    due = 0
    for r in range(p.equalities, p.rows):
        due += clearance[r] <= distance
    renew = watch[VALID] == 0.0 or watch[CHECKS] + 2 * due >= p.rows - p.equalities
    # The candidates are kept sorted in the slots after the working set.
    rows, excess = shifted(work.row, work.size), shifted(work.residual, work.size)
    found, least = 0, math.inf
    for r in range(p.equalities, p.rows):
        if not renew and clearance[r] > distance:
            continue
        i = r - p.equalities
        residual = row_dot(p.A_ub, i, x) - p.limit[r]
        if renew:
            clearance[r] = -residual / p.row_norm[r] * _TRUSTED
            least = min(least, clearance[r])
        if residual <= 0.0:
            continue
        score = residual / p.row_norm[r]
        if found == most and score <= excess[found - 1]:
            continue
        known = False
        for slot in range(work.size):
            known |= work.row[slot] == r
        size = abs(p.limit[r]) + row_size(p.A_ub, i, work.magnitude)
        if known or residual <= ROW_TOLERANCE * size:
            continue
        found = min(found + 1, most)
        place = found - 1
        while place > 0 and excess[place - 1] < score:
            rows[place], excess[place] = rows[place - 1], excess[place - 1]
            place -= 1
        rows[place], excess[place] = r, score
    watch[CHECKS] += due
    if renew:
        watch[VALID], watch[LEAST], watch[CHECKS] = 1.0, least, 0.0
        copy(reference, x, n)
    for slot in range(work.size, work.size + found):
        work.multiplier[slot] = 0.0
    work.size += found
    return found
