"""Bounds on variables that follow from rows, by interval arithmetic."""

import math
from collections.abc import Sequence

import numpy as np

from distsum.compiled.kernels import Kernel
from distsum.compiled.linear import Rows, rows_of
from distsum.compiled.structs import Doubles, address_of, int32s_at, scratch
from distsum.core.types import Array, Matrix

_ROUNDS = 12  # the longest chain of rows that is followed
_MARGIN = 1e-14  # relative to the terms of a row; covers their rounding
_PROGRESS = 0.1  # the share of an interval that a round must remove for another to follow

Ranges = tuple[Matrix, Array, Array]  # (A, lower, upper), for lower ≤ Ax ≤ upper


def implied_bounds(ranges: Sequence[Ranges], lb: Array, ub: Array) -> tuple[Array, Array]:
    """Bounds that hold wherever the rows and lb ≤ x ≤ ub do. If they cross, no such x exists."""
    low, high = scratch(len(lb)), scratch(len(ub))
    low[:], high[:] = lb, ub
    blocks = [
        (rows_of(A), np.ascontiguousarray(lower), np.ascontiguousarray(upper))
        for A, lower, upper in ranges
        if len(upper)
    ]
    for _ in range(_ROUNDS):
        moved = sum(
            _tighten.run(rows.address, len(upper), *map(address_of, (lower, upper, low, high)))
            for rows, lower, upper in blocks
        )
        if not moved or (low > high).any():
            break
    return low, high


@Kernel
def _tighten(rows: Rows, m: int, lower: Doubles, upper: Doubles, lb: Doubles, ub: Doubles) -> float:
    """One pass over both sides of each row. Returns how many bounds made progress."""
    columns, moved = int32s_at(rows.columns), 0.0
    for side in range(2 * m):
        i, sign = side >> 1, 1.0 - 2.0 * (side & 1)
        limit = -lower[i] if side & 1 else upper[i]
        if limit == math.inf:
            continue
        first = rows.starts[i] if rows.columns else i * rows.n
        end = rows.starts[i + 1] if rows.columns else first + rows.n
        room, size, endless, widest = limit, abs(limit), 0, 0.0
        for k in range(first, end):
            a, j = sign * rows.data[k], columns[k] if rows.columns else k - first
            if a != 0.0:
                least = a * (lb[j] if a > 0.0 else ub[j])
                widest = max(widest, abs(a) * (ub[j] - lb[j]))
                if least > -math.inf:
                    room, size = room - least, size + abs(least)
                elif (endless := endless + 1) > 1:
                    break
        room += _MARGIN * size
        for k in range(first, end if endless <= 1 and room < widest else first):
            a, j = sign * rows.data[k], columns[k] if rows.columns else k - first
            corner = lb[j] if a > 0.0 else ub[j]
            # A term without a least value leaves the others free, and only it can be bounded.
            if a != 0.0 and (abs(corner) == math.inf) == (endless == 1):
                bound = room / a + (0.0 if endless else corner)
                gain = ub[j] - bound if a > 0.0 else bound - lb[j]
                if gain > 0.0:
                    moved += gain >= _PROGRESS * (ub[j] - lb[j])
                    (ub if a > 0.0 else lb)[j] = bound
    return moved
