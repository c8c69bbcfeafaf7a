"""Quadratic programs by library: DAQP where they are small or dense, else Clarabel."""

from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

from distsum._arrays import dense
from distsum._control import heed, heeding, must_abandon
from distsum._types import Array, Matrix
from distsum.compiled.linear import row_norms
from distsum.sets.region import Region, stack

_MOST_DENSE_VARIABLES = 1500
FAR = 1e5  # a limit this many units of length away is taken to be idle, until a point misses it
_EQUALITY = 5  # DAQP's code
QUICK = 200  # variables: so small a program ends in a moment, and need not be watched


def nearest_point(region: Region, y: Array, weight: Array) -> tuple[Array, Array] | None:
    """The projection of y onto a polyhedron and its row multipliers, checked; None on failure."""
    unit = np.sqrt(weight)
    inside = np.clip(y, region.lb, region.ub)
    A, norms = unit_rows(stack([region.A_eq, region.A_ub]), unit)
    equalities = len(region.b_eq)
    limit = np.concatenate([region.b_eq, region.b_ub]) / norms
    room = limit - A @ (inside / unit)
    # Lengths are measured in the worst violation, so that the libraries' tolerances are relative;
    # but not so finely that rounding makes degenerate rows contradict each other.
    worst = max(np.abs(room[:equalities]).max(initial=0), -room.min(), 1e-300)
    length = max(worst, 1e-3 * np.abs(inside / unit).max())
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
            if (miss <= 1e-9 * (abs(A) @ np.abs(x / unit) + np.abs(limit) + 1e-3 * length)).all():
                return x, solved[1] * length / norms
    return None


def unit_rows(A: Matrix, unit: Array) -> tuple[Matrix, Array]:
    """A in the variables x/unit with rows of norm 1, and the norms that they had."""
    dense_rows = isinstance(A, np.ndarray)
    A = A * unit if dense_rows else A @ scipy.sparse.diags_array(unit)
    norms = row_norms(A)
    norms[norms == 0] = 1.0
    if dense_rows:
        return np.divide(A, norms[:, None], out=A), norms
    return scipy.sparse.csr_array(scipy.sparse.diags_array(1 / norms) @ A), norms


def solve_dense(
    H: Array, g: Array, A: Matrix, room: Array, equalities: int, lower: Array, upper: Array
) -> tuple[Array, Array] | None:
    """Minimise g·d + ½dᵀHd with Ad ≤ room (= in the first rows) and lower ≤ d ≤ upper.

    Returns d and the row multipliers. Of many rows, the library sees only those that matter.
    """
    import daqp

    n, rows = len(g), len(room)
    chosen = np.ones(rows, bool)
    if rows > 200 + 2 * n + equalities:
        chosen[equalities + np.argsort(room[equalities:], kind="stable")[100 + n :]] = False
    for _ in range(50):
        index = np.flatnonzero(chosen)
        sense = np.zeros(n + len(index), np.intc)
        sense[n : n + equalities] = _EQUALITY
        floor = np.full(len(index), -np.inf)
        floor[:equalities] = room[:equalities]
        sides = np.concatenate([upper, room[index]]), np.concatenate([lower, floor])
        data = np.ascontiguousarray(dense(A[index])), *np.clip(sides, -1e30, 1e30)
        # On a degenerate vertex, rounding can make a tight tolerance look infeasible.
        for tolerance in (1e-11, 1e-9, 1e-7):
            settings = {"primal_tol": tolerance, "iter_limit": 1000 + 10 * len(sense)}
            solve = partial(daqp.solve, H, g, *data, sense.copy(), **settings)
            d, _, flag, info = heeding(solve) if n > QUICK else solve()
            if flag > 0 and np.isfinite(d).all():
                break
        else:
            return None
        miss = np.where(chosen, 0.0, A @ d - room)
        if not (miss > 1e-11).any():
            multipliers = np.zeros(rows)
            multipliers[index] = info["lam"][n:]
            return d, multipliers
        worst = np.argsort(-miss, kind="stable")[: 100 + n]
        chosen[worst[miss[worst] > 0]] = True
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
    reach = FAR + 10 * np.linalg.norm(g)
    kept = np.flatnonzero((limits < reach) | (np.arange(len(limits)) < equalities))
    rows, limits = stack([scipy.sparse.csr_array(A), identity, -identity])[kept], limits[kept]
    solution = solve_conic(np.ones(len(g)), g, rows, limits, equalities, [], 1e-12)
    if str(solution.status) not in ("Solved", "AlmostSolved"):
        return None
    multipliers = np.array(solution.z)
    tight = multipliers > np.array(solution.s)
    tight[:equalities] = True
    d = _polish(g, rows, limits, tight, multipliers, equalities)
    every = np.zeros(len(room) + 2 * len(g))
    every[kept] = multipliers * tight
    return np.array(solution.x) if d is None else d, every[: len(room)]


def solve_conic(
    curvature: Array,
    cost: Array,
    rows: Matrix,
    limits: Array,
    equalities: int,
    cones: list[int],
    tolerance: float,
    *,
    hasty: bool = False,
) -> Any:
    """Clarabel's least cost·x + ½Σ curvature·x², with limits − rows·x zero in the first entries,
    in second-order cones of the given sizes in the last, and ≥ 0 between.

    `hasty` saves a third of the time, for scaled data whose answer is checked and has a fallback.
    """
    import clarabel

    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = tolerance
    settings.equilibrate_enable = settings.iterative_refinement_enable = not hasty
    linear = len(limits) - equalities - sum(cones)
    kinds = [clarabel.ZeroConeT(equalities), clarabel.NonnegativeConeT(linear)]
    kinds += map(clarabel.SecondOrderConeT, cones)
    curved, starts = np.flatnonzero(curvature), np.append(0, np.cumsum(curvature != 0))
    P = scipy.sparse.csc_matrix((curvature[curved], curved, starts), (len(cost), len(cost)))
    solver = clarabel.DefaultSolver(P, cost, scipy.sparse.csc_matrix(rows), limits, kinds, settings)
    solver.set_termination_callback(lambda _: must_abandon())
    solution = solver.solve()
    heed()
    return solution


def _polish(
    g: Array, rows: Matrix, limits: Array, tight: Array, multipliers: Array, equalities: int
) -> Array | None:
    """An interior-point answer stops short of its tight rows: put it on them, if that is right."""
    from scipy.sparse.linalg import splu

    n, index = len(g), np.flatnonzero(tight)
    B, identity = rows[index], scipy.sparse.eye_array
    system = scipy.sparse.block_array([[identity(n), B.T], [B, -1e-10 * identity(len(index))]])
    symmetric = {"SymmetricMode": True}
    factor = heeding(partial(splu, system.tocsc(), "MMD_AT_PLUS_A", 0.0, options=symmetric))
    signed = multipliers[index]
    d = -g - B.T @ signed
    for _ in range(4):
        change = factor.solve(np.concatenate([-g - d - B.T @ signed, limits[index] - B @ d]))
        d, signed = d + change[:n], signed + change[n:]
    tolerance = 1e-11 * (1 + np.abs(d).max())
    holds = (rows @ d - limits <= tolerance).all() and (B @ d - limits[index] >= -tolerance).all()
    return d if holds and (signed[equalities:] >= -1e2 * tolerance).all() else None
