"""Small random sums of linear ratios, and answers for them that owe nothing to the search."""

import contextlib
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog, minimize

from distsum.methods.branch.linear.problem import LinearRatios

KINDS = (
    "positive",
    "signs",
    "equalities",
    "free",
    "affine",
    "rays",
    "separate_rays",
    "affine_rays",
    "pole",
    "zero_over_zero",
    "wide",
    "sparse",
    "many_bounds",
)


def ratios(N, n0, D, d0, *, A_ub=(), b_ub=(), A_eq=(), b_eq=(), lb=0.0, ub=np.inf):
    N, n0, D, d0, b_ub, b_eq = (np.array(a, dtype=float) for a in (N, n0, D, d0, b_ub, b_eq))
    n = N.shape[1]
    A_ub, A_eq = (np.array(A, dtype=float).reshape(-1, n) for A in (A_ub, A_eq))
    lb, ub = np.zeros(n) + lb, np.zeros(n) + ub
    return LinearRatios(N, n0, D, d0, A_ub, b_ub, A_eq, b_eq, lb, ub, np.ones(n))


def random_problem(kind, seed, m=3):
    """A problem of the given kind, and a feasible point with positive denominators."""
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    n, p = {"wide": (90, 25), "sparse": (150, 200), "many_bounds": (120, 2)}.get(kind, (5, 3))
    N, n0 = rng.uniform(-1, 1, (m, n)), rng.uniform(-1, 1, m)
    D, d0 = rng.uniform(0.05, 1, (m, n)), rng.uniform(0.1, 1, m)
    A, x = rng.uniform(0.05, 1, (p, n)), rng.uniform(0.1, 0.9, n)
    lb, ub, more = 0.0, np.inf, {}
    if kind in ("positive", "wide"):
        N, n0 = np.abs(N), np.abs(n0)
    elif kind in ("signs", "many_bounds"):
        A, D, lb, ub = A - 0.5, D - 0.5, -1.0, 1.0
        d0 += np.abs(D).sum(axis=1)
    elif kind == "equalities":
        A_eq = rng.uniform(-1, 1, (2, n))
        more = {"A_eq": A_eq, "b_eq": A_eq @ x}
    elif kind in ("affine", "affine_rays"):
        D[0], d0[0] = 0.0, 1.0
    if kind in ("rays", "separate_rays", "affine_rays"):
        A -= 0.7
    if kind == "affine_rays":
        N[0] = 0.05 * np.abs(N[0]) * (rng.random(n) < 0.7)
    elif kind == "separate_rays":
        used = rng.random((m, n)) < 0.5
        N, D = N * used, D * used
    elif kind == "pole":
        D[0, 2:], d0[0], N[0, 2:], n0[0] = 0.0, 0.0, np.abs(N[0, 2:]), abs(n0[0])
    elif kind == "zero_over_zero":
        D[:2, 2:], d0[:2], N[:2, 2:], n0[:2] = 0.0, 0.0, 0.0, 0.0
    elif kind == "sparse":
        A, ub = (A - 0.3) * (rng.random((p, n)) < 0.02), 1.0
    b = A @ x + rng.uniform(0.1, 1, p)
    if kind == "free":  # x ≥ 0 is only implied, by rows that mix the variables
        mix = np.eye(n) + rng.uniform(-0.3, 0.3, (n, n))
        A, b = np.vstack([A, -np.eye(n)]) @ mix, np.append(b, np.zeros(n))
        N, D, x, lb = N @ mix, D @ mix, np.linalg.solve(mix, x), -np.inf
    problem = ratios(N, n0, D, d0, A_ub=A, b_ub=b, lb=lb, ub=ub, **more)
    if kind == "sparse":
        names = ("N", "D", "A_ub", "A_eq")
        problem = replace(problem, **{k: sp.csr_array(getattr(problem, k)) for k in names})
    return problem, x


def rescaled(problem, seed):
    """The same problem in other units for each variable, row and ratio, and the variables' own."""
    rng, p = np.random.default_rng(seed), problem
    units, ub, eq, both = (10 ** rng.uniform(-6, 6, len(v)) for v in (p.lb, p.b_ub, p.b_eq, p.n0))
    fields = []
    for A, b, rows in (
        (p.N, p.n0, both),
        (p.D, p.d0, both),
        (p.A_ub, p.b_ub, ub),
        (p.A_eq, p.b_eq, eq),
    ):
        fields += [sp.diags_array(rows) @ A @ sp.diags_array(1 / units), rows * b]
    return LinearRatios(*fields, p.lb * units, p.ub * units, p.scale * units), units


def value(problem, x):
    return float(((problem.N @ x + problem.n0) / (problem.D @ x + problem.d0)).sum())


def is_feasible(problem, x):
    p = problem
    return bool(
        ((p.lb <= x) & (x <= p.ub)).all()
        and (p.A_ub @ x - p.b_ub <= 1e-9 * (abs(p.A_ub) @ abs(x) + abs(p.b_ub))).all()
        and (abs(p.A_eq @ x - p.b_eq) <= 1e-9 * (abs(p.A_eq) @ abs(x) + abs(p.b_eq))).all()
        and (p.D @ x + p.d0 > 0).all()
    )


def least_found(problem, inside, starts=6):
    """The least value that Frank-Wolfe steps reach from vertices. Every point is feasible."""
    p, rng = problem, np.random.default_rng(0)
    bounds = np.column_stack([np.maximum(p.lb, -1e5), np.minimum(p.ub, 1e5)])
    steps = np.concatenate([np.geomspace(1e-9, 0.5, 60), 1 - np.geomspace(1e-8, 0.5, 40)])

    def vertex(cost):
        return linprog(cost / np.abs(cost).max(), p.A_ub, p.b_ub, p.A_eq, p.b_eq, bounds).x

    least = value(p, inside)
    for _ in range(starts):
        x, cost = inside, rng.normal(size=len(inside))
        for step in range(5):
            points = x + steps[:, None] * (vertex(cost) - x)
            n, d = (p.N @ points.T).T + p.n0, (p.D @ points.T).T + p.d0
            values = np.where(d.min(axis=1) > 1e-9, (n / d).sum(axis=1), np.inf)
            k = int(np.argmin(values)) if step else len(steps) - 20
            x, least = points[k], min(least, values.min())
            cost = p.N.T @ (1 / d[k]) - p.D.T @ (n[k] / d[k] ** 2)
            if not cost.any():
                break
    return least


def least_by_slsqp(problem, inside, starts=10):
    """The best of several local solves, for a small dense problem."""
    p, rng = problem, np.random.default_rng(0)
    rows = [{"type": "ineq", "fun": lambda x: p.b_ub - p.A_ub @ x, "jac": lambda x: -p.A_ub}]
    if len(p.b_eq):
        rows.append({"type": "eq", "fun": lambda x: p.A_eq @ x - p.b_eq, "jac": lambda x: p.A_eq})
    least = np.inf
    for _ in range(starts):
        found = minimize(
            lambda x: value(p, x),
            np.clip(inside * rng.exponential(size=len(inside)) ** 2, p.lb, p.ub),
            method="SLSQP",
            bounds=np.column_stack([p.lb, p.ub]),
            constraints=rows,
            options={"ftol": 1e-13, "maxiter": 200},
        )
        if is_feasible(p, found.x):
            least = min(least, found.fun)
    return least


def on_ranks(size, work):
    """The results of work(team) on threads that stand in for ranks."""
    barrier, items = threading.Barrier(size, timeout=60), [None] * size

    class Member:
        together = contextlib.nullcontext

        def __init__(self, rank):
            self.rank, self.size = rank, size

        def allgather(self, item):
            items[self.rank] = item
            barrier.wait()
            gathered = list(items)
            barrier.wait()
            return gathered

    with ThreadPoolExecutor(size) as threads:
        return list(threads.map(work, map(Member, range(size))))
