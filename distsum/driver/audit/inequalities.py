"""Whether the inequalities of a feasibility problem hold."""

import numpy as np

from distsum._types import Array
from distsum.compiled.linear import product_size
from distsum.driver.audit.membership import ROUNDING, residue
from distsum.driver.audit.point import PartAt, Point


def count_unmet(at: Point, tol: float, unit: float) -> int:
    """Collective. An excess may be tol times the size of its level and terms, or of the excesses
    at the start; but no more than tol itself, beyond rounding."""
    unmet = 0
    for rows in at.parts:
        if (over := np.flatnonzero(rows.f > tol * unit)).size:
            size = _size(rows, over, at.x)
            allowed = tol * np.clip(size, unit, 1.0) + ROUNDING * size + residue(at.x)
            unmet += int((~(rows.f[over] <= allowed) | np.isinf(rows.f[over])).sum())
    return sum(at.stated.team.allgather(unmet))


def _size(rows: PartAt, over: Array, x: Array) -> Array:
    """Of the level, and of the terms that move the ratio."""
    part = rows.part
    assert part.level is not None
    size = np.abs(part.level[over])
    factors = 1 / rows.D[over], rows.ratio[over] / rows.D[over]
    for term, local, factor in zip(part.terms, rows.terms, factors, strict=False):
        if (form := term.inner()) is None:
            size = size + np.maximum(np.abs(rows.ratio[over]), term.name == "Custom")
            continue
        k = local.slope.shape[1]
        inner = (over[:, None] * k + np.arange(k)).ravel()
        terms = (product_size(form.A[inner], x) + np.abs(form.b[inner])).reshape(-1, k)
        slopes = np.nan_to_num(np.abs(local.slope[over]), posinf=0.0)
        size = size + np.abs(factor) * (slopes * terms).sum(axis=1)
    return size
