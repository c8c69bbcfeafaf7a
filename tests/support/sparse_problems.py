"""Made-up sparse problems, each with a plain NumPy statement to check an answer against."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import scipy.optimize
import scipy.sparse as sp

import distsum as ds


@dataclass
class Sparse:
    """Minimise `value`, the sum of `groups`, over the rows and bounds in `over`."""

    groups: list
    value: Callable
    gradient: Callable | None = None
    over: dict = field(default_factory=dict)

    def problem(self):
        return ds.minimize(self.groups, ds.Polyhedron(**self.over) if self.over else None)

    def violation(self, x):
        over, misses = self.over, [[0.0]]
        for A, b, both in (("A_ub", "b_ub", False), ("A_eq", "b_eq", True)):
            if A in over:
                miss = (over[A] @ x - over[b]) / (1 + abs(over[A]) @ abs(x))
                misses.append(abs(miss) if both else miss)
        misses += [over.get("lb", -np.inf) - x, x - over.get("ub", np.inf)]
        return np.concatenate(misses).max()

    def tangent_gap(self, x):
        """How far the tangent at x falls on the set, by SciPy's LP: for a convex sum, the most by
        which x can be beaten."""
        rows = {key: value for key, value in self.over.items() if key not in ("lb", "ub")}
        slope, bounds = self.gradient(x), (self.over.get("lb"), self.over.get("ub"))
        size = abs(slope).max()
        return slope @ x - size * scipy.optimize.linprog(slope / size, **rows, bounds=bounds).fun


def flows(side, origins, seed):
    """Each origin sends traffic to every node of a grid with some diagonals. Returns the flows'
    sum by link, and conservation, which has one row too many for each origin."""
    rng, nodes = np.random.default_rng(seed), np.arange(side * side).reshape(side, side)
    diagonals = np.c_[nodes[:-1, :-1].ravel(), nodes[1:, 1:].ravel()]
    edges = np.r_[
        np.c_[nodes[:, :-1].ravel(), nodes[:, 1:].ravel()],
        np.c_[nodes[:-1].ravel(), nodes[1:].ravel()],
        diagonals[rng.random(len(diagonals)) < 0.2],
    ]
    tail, head = np.r_[edges, edges[:, ::-1]].T
    links = np.arange(len(tail))
    signs = np.repeat([1.0, -1.0], len(links))
    incidence = sp.csr_array((signs, (np.r_[tail, head], np.r_[links, links])))
    supply = -(rng.random((origins, nodes.size)) ** 4)
    supply[np.arange(origins), rng.choice(nodes.size, origins, replace=False)] -= supply.sum(axis=1)
    total = sp.hstack([sp.eye_array(len(links))] * origins, format="csr")
    rows = {"A_eq": sp.block_diag([incidence] * origins, format="csr"), "b_eq": supply.ravel()}
    return total, rows | {"lb": 0.0}, supply.max()


def delay(side, origins, capacity=1.0, seed=0):
    """The queueing delay Σ f/(c − f). With a capacity of 0.02, no routing fits."""
    total, over, largest = flows(side, origins, seed)
    c = capacity * largest * np.random.default_rng(seed).uniform(1, 2, total.shape[0])
    return Sparse(
        [ds.Affine(total) / ds.Affine(-total, c)],
        lambda x: (total @ x / (c - total @ x)).sum(),
        lambda x: total.T @ (c / (c - total @ x) ** 2),
        over | {"A_ub": total, "b_ub": c},
    )


def roads(side, origins, seed=0):
    """A traffic equilibrium: Σ t·f + (f/c)⁵."""
    total, over, largest = flows(side, origins, seed)
    t, c = np.random.default_rng(seed).uniform(1, 3, (2, total.shape[0]))
    c *= 0.1 * largest
    return Sparse(
        [ds.Affine(sp.diags_array(t) @ total), ds.Power(sp.diags_array(1 / c) @ total, 0, 5)],
        lambda x: t @ (total @ x) + ((total @ x / c) ** 5).sum(),
        lambda x: total.T @ (t + 5 * (total @ x / c) ** 4 / c),
        over,
    )


def plants(k, seed=0):
    """k plants serve k markets, for the greatest sum of their revenues over their costs."""
    rng = np.random.default_rng(seed)
    of_plant = sp.kron(sp.eye_array(k), np.ones((1, k)), format="csr")
    of_market = sp.kron(np.ones((1, k)), sp.eye_array(k), format="csr")
    N, D = (of_plant @ sp.diags_array(rng.uniform(*span, k * k)) for span in ((-9, -3), (1, 4)))
    fixed, capacity, demand = rng.uniform(10, 30, (3, k))
    demand *= 0.85 * capacity.sum() / demand.sum()
    return Sparse(
        [ds.Affine(N) / ds.Affine(D, fixed)],
        lambda x: (N @ x / (D @ x + fixed)).sum(),
        lambda x: N.T @ (1 / (D @ x + fixed)) - D.T @ (N @ x / (D @ x + fixed) ** 2),
        {"A_ub": of_plant, "b_ub": capacity, "A_eq": of_market, "b_eq": demand, "lb": 0.0},
    )


def packing(rows, n, seed=0):
    """A linear program with four entries in a row."""
    rng = np.random.default_rng(seed)
    places = np.repeat(np.arange(rows), 4), rng.integers(n, size=4 * rows)
    A, c = sp.csr_array((rng.random(4 * rows), places), (rows, n)), -rng.random(n)
    over = {"A_ub": A, "b_ub": rng.uniform(0.5, 1, rows), "lb": 0.0, "ub": 1.0}
    return Sparse([ds.Affine(c[None])], lambda x: c @ x, lambda x: c, over)


def total_variation(points, seed=0):
    """Fit steps to a noisy signal. Most absolute values are 0 at the optimum. Also returns the
    least value, from the dual linear program."""
    rng = np.random.default_rng(seed)
    seen = (rng.normal(size=points) * (rng.random(points) < 0.1)).cumsum()
    seen += 0.2 * rng.normal(size=points)
    A, b = np.r_[np.eye(points), 2 * np.diff(np.eye(points), axis=0)], np.r_[-seen, 0 * seen[1:]]
    least = -scipy.optimize.linprog(-b, A_eq=A.T, b_eq=np.zeros(points), bounds=(-1, 1)).fun
    return Sparse([ds.Norm(A[:, None], b[:, None])], lambda x: abs(A @ x + b).sum()), least
