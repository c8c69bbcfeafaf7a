"""Quadratic programs by library: DAQP where they are small or dense, else Clarabel."""

from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

from distsum.compiled.products import row_norms
from distsum.core.types import Array, Matrix
from distsum.inputs.arrays import dense
from distsum.process.control import check_interrupt, must_abandon, run_interruptibly

FAR = 1e5  # a limit this many units of length away is taken to be idle, until a point misses it
QUICK = 200  # variables: so small a program ends in a moment, and need not be watched
_EQUALITY, _NO_LIMIT = 5, 1e30  # DAQP's code, and its infinity
# Tried in turn: on a degenerate vertex, rounding can make a tight tolerance look infeasible.
_TOLERANCES = 1e-11, 1e-9, 1e-7
_STEPS, _STEPS_A_LIMIT = 1000, 10  # more than these, and these for each bound and row, is a cycle
_SPARE_ROWS, _ROUNDS = 100, 50  # a round adds this many rows beyond the n that can bind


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
    chosen, batch = np.ones(rows, bool), _SPARE_ROWS + n
    if rows > 2 * batch + equalities:
        chosen[equalities + np.argsort(room[equalities:], kind="stable")[batch:]] = False
    for _ in range(_ROUNDS):
        index = np.flatnonzero(chosen)
        sense = np.zeros(n + len(index), np.intc)
        sense[n : n + equalities] = _EQUALITY
        floor = np.full(len(index), -np.inf)
        floor[:equalities] = room[:equalities]
        sides = np.concatenate([upper, room[index]]), np.concatenate([lower, floor])
        data = np.ascontiguousarray(dense(A[index])), *np.clip(sides, -_NO_LIMIT, _NO_LIMIT)
        for tolerance in _TOLERANCES:
            settings = {"primal_tol": tolerance, "iter_limit": _STEPS + _STEPS_A_LIMIT * len(sense)}
            solve = partial(daqp.solve, H, g, *data, sense.copy(), **settings)
            d, _, flag, info = run_interruptibly(solve) if n > QUICK else solve()
            if flag > 0 and np.isfinite(d).all():
                break
        else:
            return None
        miss = np.where(chosen, 0.0, A @ d - room)
        if not (miss > _TOLERANCES[0]).any():
            multipliers = np.zeros(rows)
            multipliers[index] = info["lam"][n:]
            return d, multipliers
        worst = np.argsort(-miss, kind="stable")[:batch]
        chosen[worst[miss[worst] > 0]] = True
    return None


def least_nonnegative(H: Array, g: Array) -> Array | None:
    """Minimise g·d + ½dᵀHd over d ≥ 0, in a few variables."""
    import daqp

    n = len(g)
    limits = np.full(n, _NO_LIMIT), np.zeros(n), np.zeros(n, np.intc)
    d, _, flag, _ = daqp.solve(H, g, np.empty((0, n)), *limits)
    return d if flag > 0 else None


def solve_conic(
    curvature: Array,
    cost: Array,
    rows: Matrix,
    limits: Array,
    equalities: int,
    cones: list[int],
    tolerance: float,
    *,
    defer_projections: bool = False,
) -> Any:
    """Clarabel's least cost·x + ½Σ curvature·x², with limits − rows·x zero in the first entries,
    in second-order cones of the given sizes in the last, and ≥ 0 between.

    `defer_projections` saves a third of the time, for scaled data whose answer is checked and has
    a fallback.
    """
    import clarabel

    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = tolerance
    settings.equilibrate_enable = settings.iterative_refinement_enable = not defer_projections
    linear = len(limits) - equalities - sum(cones)
    kinds = [clarabel.ZeroConeT(equalities), clarabel.NonnegativeConeT(linear)]
    kinds += map(clarabel.SecondOrderConeT, cones)
    curved, starts = np.flatnonzero(curvature), np.append(0, np.cumsum(curvature != 0))
    P = scipy.sparse.csc_matrix((curvature[curved], curved, starts), (len(cost), len(cost)))
    solver = clarabel.DefaultSolver(P, cost, scipy.sparse.csc_matrix(rows), limits, kinds, settings)
    solver.set_termination_callback(lambda _: must_abandon())
    solution = solver.solve()
    check_interrupt()
    return solution
