"""Screening of inequalities: finding the violated ones without evaluating those that cannot be.

A row a·x ≤ b with *clearance* c = (b − a·r)/‖a‖ at a reference point r holds at every x with ‖x −
r‖ ≤ c. A *screen* is an array of a header, the point r, and one clearance for each row. The
reference moves to the current point once the checks have cost as much as recomputing it does.
"""

import math

from distsum.compiled.kernels import helper
from distsum.compiled.linear import copy, row_dot, row_size
from distsum.compiled.structs import Doubles, shifted
from distsum.core.tolerances import ACCUMULATED_ROUNDING
from distsum.sets.projection_data import Projection

# The header of a screen: whether it has a reference point; the least clearance; the number of rows
# checked since the reference moved; and a bound on the distance from it to the latest point.
VALID, LEAST, CHECKS, TRAVELLED, HEADER = range(5)
# The share of a clearance that is relied on. The rest covers rounding in it and in the distances.
_TRUSTED = 1.0 - 1e-9


@helper
def all_clear(p: Projection, screen: Doubles, squared_distance: float) -> bool:
    """Tell whether every inequality is sure to hold at this squared distance from the reference."""
    return p.rows == p.equalities or (
        screen[VALID] != 0.0 and math.sqrt(squared_distance) < screen[LEAST]
    )


@helper
def stays_inside(p: Projection, warm: Doubles, screen: Doubles, length: float) -> bool:
    """Tell whether a step of this length from the latest point, within the bounds, needs no
    projection.
    """
    if not p.linear or p.equalities or warm[0] != 0.0:
        return False
    screen[TRAVELLED] += length
    return all_clear(p, screen, screen[TRAVELLED] ** 2)


@helper
def add_violated(p: Projection, x: Doubles, screen: Doubles, most: int) -> int:
    """Add up to `most` violated inequalities to the working set, worst first. Return how many."""
    n, work = p.n, p.work
    reference, clearance = shifted(screen, HEADER), shifted(screen, HEADER + n)
    distance = 0.0
    for j in range(n):
        distance += (x[j] - reference[j]) ** 2
    if all_clear(p, screen, distance):
        return 0
    distance = math.sqrt(distance)
    due = 0
    for r in range(p.equalities, p.rows):
        due += clearance[r] <= distance
    renew = screen[VALID] == 0.0 or screen[CHECKS] + 2 * due >= p.rows - p.equalities
    # The candidates are kept sorted in the slots after the working set.
    rows, scores = shifted(work.row, work.size), shifted(work.residual, work.size)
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
        if found == most and score <= scores[found - 1]:
            continue
        known = False
        for slot in range(work.size):
            known |= work.row[slot] == r
        size = abs(p.limit[r]) + row_size(p.A_ub, i, work.magnitude)
        if known or residual <= ACCUMULATED_ROUNDING * size:
            continue
        found = min(found + 1, most)
        place = found - 1
        while place > 0 and scores[place - 1] < score:
            rows[place], scores[place] = rows[place - 1], scores[place - 1]
            place -= 1
        rows[place], scores[place] = r, score
    screen[CHECKS] += due
    if renew:
        screen[VALID], screen[LEAST], screen[CHECKS] = 1.0, least, 0.0
        copy(reference, x, n)
    for slot in range(work.size, work.size + found):
        work.multiplier[slot] = 0.0
    work.size += found
    return found
