"""Projection onto a polyhedron by a QP library, as the fallback of the dual Newton method."""

from functools import partial

import numpy as np
import scipy.sparse

from distsum.core.tolerances import CANCELLATION, DUAL_FEASIBILITY, PRIMAL_FEASIBILITY
from distsum.core.types import TINY, Array, Matrix
from distsum.process.control import run_interruptibly
from distsum.sets.qp import FAR, solve_conic, solve_dense, unit_rows
from distsum.sets.region import FeasibleRegion, stack

_MOST_DENSE_VARIABLES = 1500  # for DAQP, which is exact and is therefore tried first
# The QP measures lengths in units of the worst violation, which makes the libraries' tolerances
# relative. The unit is at least this share of the point, or rounding would make degenerate rows
# contradict each other. A row whose terms all vanish counts with this share of the unit.
_SMALLEST_SHARE = 1e-3
_ROW_TOLERANCE = 0.25 * PRIMAL_FEASIBILITY  # of the result, relative to the terms of a row
_CLARABEL_TOLERANCE = 1e-12
_REGULARISATION = 1e-10  # lets dependent active rows be factored
_REFINEMENTS = 4  # of the polished solution, which remove the effect of the regularisation


def nearest_point(region: FeasibleRegion, y: Array, weight: Array) -> tuple[Array, Array] | None:
    """Return the projection of y and the multipliers of the rows, or None if no solver finds it.

    The QP is min g·d + ½‖d‖² in the scaled step d from clip(y). Its solution is checked against
    every row.
    """
    unit = np.sqrt(weight)
    clipped = np.clip(y, region.lb, region.ub)
    A, norms = unit_rows(stack([region.A_eq, region.A_ub]), unit)
    equalities = len(region.b_eq)
    b = np.concatenate([region.b_eq, region.b_ub]) / norms
    slack = b - A @ (clipped / unit)
    worst = max(np.abs(slack[:equalities]).max(initial=0), -slack.min(), TINY)
    length = max(worst, _SMALLEST_SHARE * np.abs(clipped / unit).max())
    g = (clipped - y) / (unit * length)
    lower, upper = ((bound - clipped) / (unit * length) for bound in (region.lb, region.ub))
    solvers = [_sparse_projection]
    if region.n <= _MOST_DENSE_VARIABLES:
        solvers.insert(0, _dense_projection)
    for solver in solvers:
        solved = solver(g, A, slack / length, equalities, lower, upper)
        if solved is not None:
            x = np.clip(clipped + solved[0] * unit * length, region.lb, region.ub)
            violation = A @ (x / unit) - b
            violation[:equalities] = np.abs(violation[:equalities])
            terms = abs(A) @ np.abs(x / unit) + np.abs(b) + _SMALLEST_SHARE * length
            if (violation <= _ROW_TOLERANCE * terms).all():
                return x, solved[1] * length / norms
    return None


def _dense_projection(
    g: Array, A: Matrix, slack: Array, equalities: int, lower: Array, upper: Array
) -> tuple[Array, Array] | None:
    return solve_dense(np.eye(len(g)), g, A, slack, equalities, lower, upper)


def _sparse_projection(
    g: Array, A: Matrix, slack: Array, equalities: int, lower: Array, upper: Array
) -> tuple[Array, Array] | None:
    identity = scipy.sparse.eye_array(len(g), format="csr")
    rhs = np.concatenate([slack, upper, -lower])
    # Distant constraints are left out. The caller checks the result against all of them.
    kept = np.flatnonzero((rhs < FAR) | (np.arange(len(rhs)) < equalities))
    rows, rhs = stack([scipy.sparse.csr_array(A), identity, -identity])[kept], rhs[kept]
    solution = solve_conic(np.ones(len(g)), g, rows, rhs, equalities, [], _CLARABEL_TOLERANCE)
    if str(solution.status) not in ("Solved", "AlmostSolved"):
        return None
    multipliers = np.array(solution.z)
    active = multipliers > np.array(solution.s)
    active[:equalities] = True
    d = _polish(g, rows, rhs, active, multipliers, equalities)
    every = np.zeros(len(slack) + 2 * len(g))
    every[kept] = multipliers * active
    return np.array(solution.x) if d is None else d, every[: len(slack)]


def _polish(
    g: Array, rows: Matrix, rhs: Array, active: Array, multipliers: Array, equalities: int
) -> Array | None:
    """Solve the KKT system of the rows that seem active. Return None unless its solution is
    optimal.

    An interior-point solution stops short of its active rows, and this puts it on them, as the
    solution polishing of OSQP does (Stellato et al. 2020).
    """
    from scipy.sparse.linalg import splu

    n, index = len(g), np.flatnonzero(active)
    B, identity = rows[index], scipy.sparse.eye_array
    system = scipy.sparse.block_array(
        [[identity(n), B.T], [B, -_REGULARISATION * identity(len(index))]]
    )
    symmetric = {"SymmetricMode": True}
    factor = run_interruptibly(
        partial(splu, system.tocsc(), "MMD_AT_PLUS_A", 0.0, options=symmetric), blas=True
    )
    active_multipliers = multipliers[index]
    d = -g - B.T @ active_multipliers
    for _ in range(_REFINEMENTS):
        change = factor.solve(
            np.concatenate([-g - d - B.T @ active_multipliers, rhs[index] - B @ d])
        )
        d, active_multipliers = d + change[:n], active_multipliers + change[n:]
    size = 1 + np.abs(d).max()
    tolerance = CANCELLATION * size
    holds = (rows @ d - rhs <= tolerance).all() and (B @ d - rhs[index] >= -tolerance).all()
    return (
        d
        if holds and (active_multipliers[equalities:] >= -0.1 * DUAL_FEASIBILITY * size).all()
        else None
    )
