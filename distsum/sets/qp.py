"""Quadratic programs by library: DAQP, an active-set method, if they are small or dense, and
otherwise Clarabel.
"""

from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

from distsum.compiled.products import row_norms
from distsum.core.types import Array, Matrix
from distsum.inputs.arrays import dense
from distsum.process.control import check_interrupt, must_abandon, run_interruptibly

# A constraint this many units of length away is left out until a solution violates it, since its
# right-hand side would swamp the tolerances of an interior-point method.
FAR = 1e5
QUICK = 200  # variables; a smaller QP ends in a moment, and need not be interruptible
_DAQP_EQUALITY, _DAQP_INFINITY = 5, 1e30
# Tried in turn: at a degenerate vertex, rounding can make a tight tolerance look infeasible.
_PRIMAL_TOLERANCES = 1e-11, 1e-9, 1e-7
_STEPS, _STEPS_PER_CONSTRAINT = 1000, 10  # an active-set method that needs more is cycling
_SPARE_ROWS = 100  # a round of constraint generation adds this many rows beyond the n that can bind
_MOST_ROUNDS = 50


def unit_rows(A: Matrix, unit: Array) -> tuple[Matrix, Array]:
    """Return A in the variables x/unit with rows of norm 1, and the norms that the rows had."""
    dense_rows = isinstance(A, np.ndarray)
    A = A * unit if dense_rows else A @ scipy.sparse.diags_array(unit)
    norms = row_norms(A)
    norms[norms == 0] = 1.0
    if dense_rows:
        return np.divide(A, norms[:, None], out=A), norms
    return scipy.sparse.csr_array(scipy.sparse.diags_array(1 / norms) @ A), norms


def solve_dense(
    H: Array, g: Array, A: Matrix, b: Array, equalities: int, lower: Array, upper: Array
) -> tuple[Array, Array] | None:
    """Minimise g·d + ½dᵀHd subject to Ad ≤ b and lower ≤ d ≤ upper. The first rows are equalities.

    Returns d and the multipliers of the rows, or None on failure. If there are many rows, DAQP gets
    the tightest, and violated ones are added in rounds (constraint generation).
    """
    import daqp

    n, rows = len(g), len(b)
    chosen, batch = np.ones(rows, bool), _SPARE_ROWS + n
    if rows > 2 * batch + equalities:
        chosen[equalities + np.argsort(b[equalities:], kind="stable")[batch:]] = False
    for _ in range(_MOST_ROUNDS):
        index = np.flatnonzero(chosen)
        sense = np.zeros(n + len(index), np.intc)
        sense[n : n + equalities] = _DAQP_EQUALITY
        floor = np.full(len(index), -np.inf)
        floor[:equalities] = b[:equalities]
        sides = np.concatenate([upper, b[index]]), np.concatenate([lower, floor])
        data = (
            np.ascontiguousarray(dense(A[index])),
            *np.clip(sides, -_DAQP_INFINITY, _DAQP_INFINITY),
        )
        for tolerance in _PRIMAL_TOLERANCES:
            settings = {
                "primal_tol": tolerance,
                "iter_limit": _STEPS + _STEPS_PER_CONSTRAINT * len(sense),
            }
            solve = partial(daqp.solve, H, g, *data, sense.copy(), **settings)
            d, _, flag, info = run_interruptibly(solve) if n > QUICK else solve()
            if flag > 0 and np.isfinite(d).all():
                break
        else:
            return None
        violation = np.where(chosen, 0.0, A @ d - b)
        if not (violation > _PRIMAL_TOLERANCES[0]).any():
            multipliers = np.zeros(rows)
            multipliers[index] = info["lam"][n:]
            return d, multipliers
        worst = np.argsort(-violation, kind="stable")[:batch]
        chosen[worst[violation[worst] > 0]] = True
    return None


def least_nonnegative(H: Array, g: Array) -> Array | None:
    """Minimise g·d + ½dᵀHd over d ≥ 0, in a few variables. Returns None on failure."""
    import daqp

    n = len(g)
    rhs = np.full(n, _DAQP_INFINITY), np.zeros(n), np.zeros(n, np.intc)
    d, _, flag, _ = daqp.solve(H, g, np.empty((0, n)), *rhs)
    return d if flag > 0 else None


def solve_conic(
    curvature: Array,
    cost: Array,
    rows: Matrix,
    rhs: Array,
    equalities: int,
    cones: list[int],
    tolerance: float,
    *,
    fast: bool = False,
) -> Any:
    """Minimise cost·x + ½Σⱼ curvatureⱼ·xⱼ² subject to s = rhs − rows·x lying in a cone, by
    Clarabel.

    The first entries of s are zero, the last lie in second-order cones of the given sizes, and
    those between are ≥ 0. `fast` switches off equilibration and iterative refinement, which saves a
    third of the time. Use it only on scaled data, and where the answer is checked and there is a
    fallback.
    """
    import clarabel

    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = tolerance
    settings.equilibrate_enable = settings.iterative_refinement_enable = not fast
    linear = len(rhs) - equalities - sum(cones)
    kinds = [clarabel.ZeroConeT(equalities), clarabel.NonnegativeConeT(linear)]
    kinds += map(clarabel.SecondOrderConeT, cones)
    curved, starts = np.flatnonzero(curvature), np.append(0, np.cumsum(curvature != 0))
    P = scipy.sparse.csc_matrix((curvature[curved], curved, starts), (len(cost), len(cost)))
    solver = clarabel.DefaultSolver(P, cost, scipy.sparse.csc_matrix(rows), rhs, kinds, settings)
    solver.set_termination_callback(lambda _: must_abandon())
    solution = solver.solve()
    check_interrupt()
    return solution
