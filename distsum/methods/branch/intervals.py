"""Bounds on variables that follow from rows by interval arithmetic."""

import numpy as np

from distsum._types import Array, Matrix
from distsum.methods.branch.matrices import entries

LOOSE = 1e6  # a scaled bound beyond this magnifies rounding too much to prove anything with
_ROUNDS = 12
_MARGIN = 1e-12  # relative to the terms of a row; covers their rounding


def implied_bounds(
    matrix: Matrix, sides: Array, equal: Array, lower: Array, upper: Array
) -> tuple[Array, Array]:
    """Bounds that hold wherever matrix v ≤ sides (= where `equal`) and lower ≤ v ≤ upper.

    The aim is bounds that are not loose, rather than tight ones, so this stops once there are no
    loose ones, or a round has removed none.
    """
    if not _count_loose(np.concatenate([-lower, upper])):
        return lower.copy(), upper.copy()
    rows, columns, values = entries(matrix)
    twice = equal[rows]
    rows = np.concatenate([rows, rows[twice] + len(sides)])
    columns = np.concatenate([columns, columns[twice]])
    values = np.concatenate([values, -values[twice]])
    sides = np.concatenate([sides, -sides])

    # With limits = (-lower, upper), each entry is least at one limit and restricts the other.
    limits = np.concatenate([-lower, upper])
    least_at = columns + len(lower) * (values < 0)
    restricts = columns + len(lower) * (values > 0)
    sizes = np.abs(values)
    for _ in range(_ROUNDS):
        loose = _count_loose(limits)
        infinite = limits[least_at] > LOOSE
        terms = np.where(infinite, 0.0, -sizes * limits[least_at])
        slack = sides - np.bincount(rows, terms, len(sides))
        slack += _MARGIN * (np.abs(sides) + np.bincount(rows, np.abs(terms), len(sides)))
        known = np.bincount(rows, infinite, len(sides))[rows] == infinite
        np.minimum.at(limits, restricts[known], ((slack[rows] + terms) / sizes)[known])
        if _count_loose(limits) in (0, loose):
            break
    return -limits[: len(lower)], limits[len(lower) :]


def _count_loose(limits: Array) -> int:
    return int((limits > LOOSE).sum())
