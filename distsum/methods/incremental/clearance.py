"""Passing over inequalities that cannot have become violated, without reading their rows.

A Lipschitz inequality that is met with slack s stays met within s/L. The cursor's odometer adds up
how far x has moved, and `due` holds for each component the reading at which it must be looked at
again. This only saves work: a run gives the same bits with or without it.
"""

import math

from distsum.compiled.kernels import helper
from distsum.compiled.linear import row_square
from distsum.compiled.structs import Doubles
from distsum.model.terms.rows import TermData
from distsum.prepared.component import PartData, shortfall

_ROUNDING = 1e-11


@helper
def due_at(part: PartData, i: int, odometer: float) -> float:
    """For an inequality that was just evaluated, and is met. The odometer is at least ‖x‖."""
    level = part.level[i]
    if part.steepness[i] == 0.0:
        part.steepness[i] = _steepness(part.top, i) + 1e-300
        if part.ratio:
            part.steepness[i] += abs(level) * _steepness(part.bottom, i)
    slack = -shortfall(part, i, level) - _ROUNDING * (abs(part.N) + abs(level * part.D))
    return (1.0 - _ROUNDING) * (odometer + slack / part.steepness[i])


@helper
def distance(a: Doubles, b: Doubles, n: int) -> float:
    total = 0.0
    for j in range(n):
        total += (a[j] - b[j]) ** 2
    return math.sqrt(total)


@helper
def _steepness(term: TermData, i: int) -> float:
    k, total = max(term.k, 1), 0.0
    for row in range(i * k, (i + 1) * k):
        total += row_square(term.A, row)
    return math.sqrt(total)
