"""Projection onto a polyhedron by a QP library, for where polyhedron.py does not finish."""

from functools import partial

import numpy as np
import scipy.sparse

from distsum.core.types import TINY, Array, Matrix
from distsum.process.control import run_interruptibly
from distsum.sets.qp import FAR, solve_conic, solve_dense, unit_rows
from distsum.sets.region import FeasibleRegion, stack

_MOST_DENSE_VARIABLES = 1500  # for DAQP, which is exact, and so is tried first
# Lengths are measured in the worst violation, so that the libraries' tolerances are relative; but
# in no less than this share of the point, or rounding makes degenerate rows contradict each other.
_FINEST = 1e-3
_MET = 1e-9  # of its terms, by which the answer may miss a row
_LEAST_TERMS = 1e-3  # lengths: what the terms of a row count for where they are all 0
_REACH = 10  # times the distance from the bounds to y: limits this near are never taken to be idle
_TOLERANCE = 1e-12  # Clarabel's
_RIDGE, _REFINEMENTS = 1e-10, 4  # which lets dependent rows be factored, and which undo it
_POLISHED = 1e-11  # of the step, by which a polished point may miss a row
_WRONG_SIGN = 1e2  # times that, by which a multiplier may be negative


def nearest_point(region: FeasibleRegion, y: Array, weight: Array) -> tuple[Array, Array] | None:
    """The projection of y onto a polyhedron and its row multipliers, checked; None on failure."""
    unit = np.sqrt(weight)
    inside = np.clip(y, region.lb, region.ub)
    A, norms = unit_rows(stack([region.A_eq, region.A_ub]), unit)
    equalities = len(region.b_eq)
    limit = np.concatenate([region.b_eq, region.b_ub]) / norms
    room = limit - A @ (inside / unit)
    worst = max(np.abs(room[:equalities]).max(initial=0), -room.min(), TINY)
    length = max(worst, _FINEST * np.abs(inside / unit).max())
    g = (inside - y) / (unit * length)
    lower, upper = ((bound - inside) / (unit * length) for bound in (region.lb, region.ub))
    solvers = [_sparse_projection]
    if region.n <= _MOST_DENSE_VARIABLES:
        solvers.insert(0, _dense_projection)
    for solver in solvers:
        solved = solver(g, A, room / length, equalities, lower, upper)
        if solved is not None:
            x = np.clip(inside + solved[0] * unit * length, region.lb, region.ub)
            miss = A @ (x / unit) - limit
            miss[:equalities] = np.abs(miss[:equalities])
            terms = abs(A) @ np.abs(x / unit) + np.abs(limit) + _LEAST_TERMS * length
            if (miss <= _MET * terms).all():
                return x, solved[1] * length / norms
    return None


def _dense_projection(
    g: Array, A: Matrix, room: Array, equalities: int, lower: Array, upper: Array
) -> tuple[Array, Array] | None:
    return solve_dense(np.eye(len(g)), g, A, room, equalities, lower, upper)


def _sparse_projection(
    g: Array, A: Matrix, room: Array, equalities: int, lower: Array, upper: Array
) -> tuple[Array, Array] | None:
    identity = scipy.sparse.eye_array(len(g), format="csr")
    limits = np.concatenate([room, upper, -lower])
    # An idle limit would swamp the solver's tolerances. The caller checks the point against all.
    reach = FAR + _REACH * np.linalg.norm(g)
    kept = np.flatnonzero((limits < reach) | (np.arange(len(limits)) < equalities))
    rows, limits = stack([scipy.sparse.csr_array(A), identity, -identity])[kept], limits[kept]
    solution = solve_conic(np.ones(len(g)), g, rows, limits, equalities, [], _TOLERANCE)
    if str(solution.status) not in ("Solved", "AlmostSolved"):
        return None
    multipliers = np.array(solution.z)
    tight = multipliers > np.array(solution.s)
    tight[:equalities] = True
    d = _polish(g, rows, limits, tight, multipliers, equalities)
    every = np.zeros(len(room) + 2 * len(g))
    every[kept] = multipliers * tight
    return np.array(solution.x) if d is None else d, every[: len(room)]


def _polish(
    g: Array, rows: Matrix, limits: Array, tight: Array, multipliers: Array, equalities: int
) -> Array | None:
    """An interior-point answer stops short of its tight rows: put it on them, if that is right."""
    from scipy.sparse.linalg import splu

    n, index = len(g), np.flatnonzero(tight)
    B, identity = rows[index], scipy.sparse.eye_array
    system = scipy.sparse.block_array([[identity(n), B.T], [B, -_RIDGE * identity(len(index))]])
    symmetric = {"SymmetricMode": True}
    factor = run_interruptibly(
        partial(splu, system.tocsc(), "MMD_AT_PLUS_A", 0.0, options=symmetric), blas=True
    )
    signed = multipliers[index]
    d = -g - B.T @ signed
    for _ in range(_REFINEMENTS):
        change = factor.solve(np.concatenate([-g - d - B.T @ signed, limits[index] - B @ d]))
        d, signed = d + change[:n], signed + change[n:]
    tolerance = _POLISHED * (1 + np.abs(d).max())
    holds = (rows @ d - limits <= tolerance).all() and (B @ d - limits[index] >= -tolerance).all()
    return d if holds and (signed[equalities:] >= -_WRONG_SIGN * tolerance).all() else None
