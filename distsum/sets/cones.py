"""Quadratic programs with norms in them, over a region without a CustomSet, by Clarabel."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse

from distsum._types import Array, Matrix
from distsum.sets.multipliers import Multipliers
from distsum.sets.qp import FAR, solve_conic, unit_rows
from distsum.sets.region import Region, stack

Norms = tuple[Matrix, Array]  # (A, b) with b of shape (m, k), for Σᵢ ‖Aᵢx + bᵢ‖
_TOLERANCE = 1e-10


def farkas(region: Region, scale: Array) -> Multipliers | None:
    """Multipliers that seem to prove the region empty."""
    solution, multipliers = _solve(region, scale, np.zeros(region.n), 0.0, [])
    return multipliers if "PrimalInfeasible" in str(solution.status) else None


def nearest_with_norms(
    region: Region, unit: Array, slope: Array, norms: Sequence[Norms]
) -> Array | None:
    """Roughly, the least of slope·x + ½‖x/unit‖² + the norms."""
    solution, _ = _solve(region, unit, slope, 1.0, norms)
    x = np.array(solution.x[: region.n]) * unit
    return x if "Infeasible" not in str(solution.status) and np.isfinite(x).all() else None


def least_with_norms(
    region: Region, unit: Array, slope: Array, norms: Sequence[Norms], tolerance: float
) -> tuple[Array, Multipliers, list[Array]] | None:
    """The least of slope·x + the norms, its multipliers, and each norm's slope by its residual."""
    solution, multipliers = _solve(region, unit, slope, 0.0, norms, tolerance)
    if str(solution.status) not in ("Solved", "AlmostSolved"):
        return None
    sizes = [b.size + len(b) for _, b in norms]
    duals = np.split(np.array(solution.z[-sum(sizes) :]), np.cumsum(sizes[:-1], dtype=int))
    slopes = [-z.reshape(len(b), -1)[:, 1:] for z, (_, b) in zip(duals, norms, strict=True)]
    return np.array(solution.x[: region.n]) * unit, multipliers, slopes


def _solve(
    region: Region,
    unit: Array,
    slope: Array,
    stiffness: float,
    norms: Sequence[Norms],
    tolerance: float = _TOLERANCE,
) -> tuple[Any, Multipliers]:
    """The variables are x/unit and then one for each norm. Far limits are left out."""
    n, equalities = region.n, len(region.b_eq)
    width = n + sum(len(b) for _, b in norms)
    identity = scipy.sparse.eye_array(n, format="csr")
    A, sizes = unit_rows(stack([region.A_eq, region.A_ub]), unit)
    limits = np.concatenate([region.b_eq, region.b_ub]) / sizes
    limits = np.concatenate([limits, region.ub / unit, -region.lb / unit])
    kept = np.flatnonzero((limits < FAR) | (np.arange(len(limits)) < equalities))
    blocks = [stack([scipy.sparse.csr_array(A), identity, -identity])[kept]]
    sides, cones = [limits[kept]], []
    for center, radius in region.balls:
        size = radius or unit.max()
        blocks += [scipy.sparse.csr_array((1, n)), scipy.sparse.diags_array(-unit / size)]
        sides += [np.array([radius / size]), -center / size]
        cones.append(n + 1)
    blocks = [_widened(block, width) for block in blocks]
    column = n
    for matrix, b in norms:
        m, k = b.shape
        heads = -scipy.sparse.eye_array(m, width, k=column, format="csr")
        both = stack([heads, _widened(matrix @ scipy.sparse.diags_array(-unit), width)])
        order = np.column_stack([np.arange(m), m + np.arange(m * k).reshape(m, k)]).ravel()
        blocks.append(both[order])
        sides.append(np.column_stack([np.zeros(m), b]).ravel())
        cones, column = cones + [k + 1] * m, column + m
    curvature = np.append(np.full(n, stiffness), np.zeros(width - n))
    cost = np.append(slope * unit, np.ones(width - n))
    solution = solve_conic(
        curvature, cost, stack(blocks), np.concatenate(sides), equalities, cones, tolerance
    )
    duals, rows = np.array(solution.z), np.zeros(len(limits))
    rows[kept] = duals[: len(kept)]
    on_balls = duals[len(kept) :][: len(region.balls) * (n + 1)].reshape(-1, n + 1)
    normals = (-z[1:] / (r or unit.max()) for z, (_, r) in zip(on_balls, region.balls, strict=True))
    return solution, Multipliers(rows[: region.rows] / sizes, tuple(normals))


def _widened(matrix: Matrix, width: int) -> scipy.sparse.csr_array:
    rows = scipy.sparse.csr_array(matrix)
    return scipy.sparse.csr_array((rows.data, rows.indices, rows.indptr), (rows.shape[0], width))
