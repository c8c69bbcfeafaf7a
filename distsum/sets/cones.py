"""Second-order cone programs over a region without custom sets, solved by Clarabel."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse

from distsum.core.types import Array, Matrix
from distsum.inputs.arrays import nonzeros
from distsum.sets.multipliers import Multipliers
from distsum.sets.qp import FAR, solve_conic
from distsum.sets.region import FeasibleRegion, stack

Norms = tuple[Matrix, Array]  # (A, b) with b of shape (m, k), for Σᵢ ‖Aᵢx + bᵢ‖
_TOLERANCE = 1e-10  # Clarabel's, for feasibility and the gap


def farkas(region: FeasibleRegion, scale: Array) -> Multipliers | None:
    """Return a candidate for a Farkas certificate that the region is empty, which is not yet
    checked.
    """
    solution, multipliers = _solve(region, scale, np.zeros(region.n), 0.0, [])
    return multipliers if "PrimalInfeasible" in str(solution.status) else None


def nearest_with_norms(
    region: FeasibleRegion, unit: Array, slope: Array, norms: Sequence[Norms]
) -> Array | None:
    """Approximately minimise slope·x + ½‖x/unit‖² + the norms, which is a proximal step."""
    solution, _ = _solve(region, unit, slope, 1.0, norms)
    x = np.array(solution.x[: region.n]) * unit
    return x if "Infeasible" not in str(solution.status) and np.isfinite(x).all() else None


def least_with_norms(
    region: FeasibleRegion, unit: Array, slope: Array, norms: Sequence[Norms], tolerance: float
) -> tuple[Array, Multipliers, list[Array]] | None:
    """Minimise slope·x + the norms. Return x, its multipliers and the subgradients of the norms."""
    solution, multipliers = _solve(region, unit, slope, 0.0, norms, tolerance, fast=True)
    if str(solution.status) not in ("Solved", "AlmostSolved"):
        return None
    sizes = [b.size + len(b) for _, b in norms]
    duals = np.split(np.array(solution.z[-sum(sizes) :]), np.cumsum(sizes[:-1], dtype=int))
    slopes = [-z.reshape(len(b), -1)[:, 1:] for z, (_, b) in zip(duals, norms, strict=True)]
    return np.array(solution.x[: region.n]) * unit, multipliers, slopes


def _solve(
    region: FeasibleRegion,
    unit: Array,
    slope: Array,
    proximal_weight: float,
    norms: Sequence[Norms],
    tolerance: float = _TOLERANCE,
    fast: bool = False,
) -> tuple[Any, Multipliers]:
    """Minimise slope·x + ½·proximal_weight·‖x/unit‖² + Σᵢ tᵢ over the region, with ‖Aᵢx + bᵢ‖ ≤ tᵢ.

    Clarabel's variables are x/unit and then t. Constraints beyond `FAR` are left out.
    """
    n, equalities = region.n, len(region.b_eq)
    width, variables = n + sum(len(b) for _, b in norms), np.arange(n)
    row, column, value = _triplets(stack([region.A_eq, region.A_ub]), unit)
    sizes = np.sqrt(np.bincount(row, value**2, region.rows))
    sizes[sizes == 0] = 1.0
    rhs = np.concatenate([region.b_eq, region.b_ub]) / sizes
    rhs = np.concatenate([rhs, region.ub / unit, -region.lb / unit])
    near = (rhs < FAR) | (np.arange(len(rhs)) < equalities)
    value = np.concatenate([value / sizes[row], np.ones(n), -np.ones(n)])
    row = np.concatenate([row, region.rows + np.arange(2 * n)])
    column = np.concatenate([column, variables, variables])
    kept, used = np.flatnonzero(near), near[row]
    entries = [((np.cumsum(near) - 1)[row[used]], column[used], value[used])]
    sides, cones, height, first_epigraph = [rhs[kept]], list[int](), len(kept), n
    for center, radius in region.balls:  # (radius, x − center) lies in a second-order cone
        size = radius or unit.max()
        entries.append((height + 1 + variables, variables, -unit / size))
        sides += [np.array([radius / size]), -center / size]
        cones, height = [*cones, n + 1], height + n + 1
    for matrix, b in norms:  # and so does (tᵢ, Aᵢx + bᵢ)
        (m, k), (row, column, value) = b.shape, _triplets(matrix, -unit)
        entries.append(
            (height + (k + 1) * np.arange(m), first_epigraph + np.arange(m), -np.ones(m))
        )
        entries.append((height + row + row // k + 1, column, value))
        sides.append(np.column_stack([np.zeros(m), b]).ravel())
        cones, height, first_epigraph = (
            cones + [k + 1] * m,
            height + m * (k + 1),
            first_epigraph + m,
        )
    row, column, value = map(np.concatenate, zip(*entries, strict=True))
    A = scipy.sparse.csc_matrix((value, (row, column)), (height, width))
    curvature = np.append(np.full(n, proximal_weight), np.zeros(width - n))
    cost, side = np.append(slope * unit, np.ones(width - n)), np.concatenate(sides)
    solution = solve_conic(curvature, cost, A, side, equalities, cones, tolerance, fast=fast)
    duals, rows = np.array(solution.z), np.zeros(len(rhs))
    rows[kept] = duals[: len(kept)]
    on_balls = duals[len(kept) :][: len(region.balls) * (n + 1)].reshape(-1, n + 1)
    normals = (-z[1:] / (r or unit.max()) for z, (_, r) in zip(on_balls, region.balls, strict=True))
    return solution, Multipliers(rows[: region.rows] / sizes, tuple(normals))


def _triplets(matrix: Matrix, unit: Array) -> tuple[Array, Array, Array]:
    """Return the row indices, column indices and values of matrix·diag(unit)."""
    counts, columns, values = nonzeros(matrix)
    return np.repeat(np.arange(len(counts)), counts), columns, values * unit[columns]
