"""Families of made-up problems that strain an interior-point method, each drawn from a seed."""

import awkward
import banded_problems
import level_problems
import numpy as np
import scipy.sparse as sp

import distsum as ds


def _degenerate_polyhedron(rng, empty=False):
    """An unbounded polyhedron in the manner of Netlib: badly scaled, with dependent equalities,
    no interior, and a point of which many entries are 0."""
    n = int(rng.integers(30, 90))
    x = 10 ** rng.uniform(-1, 3, n) * (rng.random(n) < 0.6)
    E, U = (banded_problems.band(rng, rows, n) for rows in (n // 2, n // 3))
    E.data *= 10 ** rng.uniform(-1.5, 1.5, E.nnz)
    U.data *= 10 ** rng.uniform(-1.5, 1.5, U.nnz)
    E = sp.vstack([E, E[:3] + E[3:6]], format="csr")
    room = 10 * rng.random(n // 3) * (rng.random(n // 3) < 0.5)
    rows = {"A_eq": E, "b_eq": E @ x, "A_ub": U, "b_ub": U @ x + room}
    if empty:
        rows = banded_problems.emptied(rng, rows, 10 ** rng.uniform(-2, 2))
    return ds.Polyhedron(**rows, lb=0), n


def _linear_ratios(rng, m, n):
    numerators, denominators = rng.integers(0, 10, (2, m, n)) * (rng.random((2, m, n)) < 0.5)
    return ds.Affine(numerators, rng.integers(1, 9, m)) / ds.Affine(denominators, 1)


def degenerate_sum(seed):
    """A few linear ratios on such a polyhedron, whose best value is often a limit along a ray."""
    rng = np.random.default_rng(seed)
    over, n = _degenerate_polyhedron(rng)
    return ds.minimize(_linear_ratios(rng, 2 + seed % 4, n), over)


def degenerate_minimax(seed):
    rng = np.random.default_rng(seed)
    over, n = _degenerate_polyhedron(rng)
    return ds.minimax(_linear_ratios(rng, 2 + seed % 4, n), over)


def degenerate_convex(seed):
    """A linear, quadratic or exponential cost on such a polyhedron."""
    rng = np.random.default_rng(seed)
    over, n = _degenerate_polyhedron(rng)
    identity = sp.eye_array(n, format="csr")
    costs = ds.Affine(rng.random(n)), ds.Power(identity, -1, 2), ds.Exp(-0.01 * identity)
    return ds.minimize(costs[seed % 3], over)


def degenerate_empty(seed):
    rng = np.random.default_rng(seed)
    over, n = _degenerate_polyhedron(rng, empty=True)
    return ds.minimize(ds.Power(sp.eye_array(n, format="csr"), -1, 2), over)


def open_set(seed):
    """A small problem in whole numbers, without the limits that would keep its set bounded."""
    return awkward.opened(awkward.draw(seed), None).problem()


def outer_minimax(seed):
    """The largest of some ratios under an outer function, on a box that may be wide or open."""
    rng = np.random.default_rng(seed)
    m, n = rng.integers(2, 8, 2)
    sizes = 10 ** rng.uniform(-2, 2, (2, m, 1))
    numerators, denominators = sizes * rng.random((2, m, n)) * (rng.random((2, m, n)) < 0.7)
    ratios = ds.Affine(numerators, 0.1) / ds.Affine(denominators, 0.1)
    outer = (ds.log, ds.log1p, lambda r: r**3, lambda r: r**0.5, lambda r: r)[seed % 5]
    sense = (ds.minimax, ds.maximin)[seed // 5 % 2]
    return sense(rng.uniform(0.5, 2, m) * outer(ratios), ds.Box(0, (1, 1e3, None)[seed % 3]))


def homogeneous(seed):
    """Ratios that are all 0/0 at the origin, with a sum of terms that rules normalisation out."""
    rng = np.random.default_rng(seed)
    m, n = 1 + 2 * (seed % 2), 3 + seed % 5
    risk = ds.Norm(rng.normal(size=(m, n, n))) + ds.Affine(rng.uniform(0, 0.2, (m, n)))
    ratios = ds.Affine(rng.uniform(0.1, 1, (m, n))) / risk
    return (ds.maximin if m > 1 else ds.maximize)(ratios, ds.Box(0, (1, None)[seed // 2 % 2]))


def steep_constraints(seed):
    """A linear cost or a ratio under exponential, power and norm constraints, at times empty."""
    rng = np.random.default_rng(seed)
    n = 2 + seed % 5
    inside, A = rng.normal(size=n) * 10 ** rng.uniform(0, 1), rng.normal(size=(2 * n, n))
    terms = ds.Exp(3 * A, -3 * A @ inside), ds.Power(A, -A @ inside, 4)
    ball = ds.Norm(np.eye(n), rng.normal(size=n) - inside) <= 10 ** rng.uniform(-0.5, 2)
    return ds.minimize(ds.Affine(rng.normal(size=n)), [terms[seed % 2].sum() <= 2 * n + 1, ball])


def slow_limit(seed):
    """A sum whose limit along a ray is reached very slowly, or very quickly."""
    rng = np.random.default_rng(seed)
    A = rng.uniform(0.1, 2, (2, 3))
    terms = 1 / ds.Log(A, 2), ds.Exp(-A), ds.Power(A, 1, -0.2), ds.Log(A, 2) / ds.Affine(A, 1)
    return ds.minimize([terms[seed % 4], ds.Power([[1, -1, 0]], -1, 2)], ds.Box(0))


def corner(seed):
    """Two ratios keep x within a cone, whose tip, where they are 0/0, is best for the third."""
    rng = np.random.default_rng(seed)
    n = 2 + seed % 3
    cone = ds.Norm(rng.normal(size=(2, 1, n)), 0) / ds.Affine(rng.random((2, n)))
    distance = ds.Norm([np.eye(n)], [rng.uniform(1, 5, n)])
    return ds.minimax([cone, distance / 10 ** rng.uniform(0, 2)])


def decaying(seed):
    """Exponentials that are at their limit while x is still of ordinary size."""
    rng = np.random.default_rng(seed)
    return ds.minimize([ds.Exp(-rng.random((2, 2))), ds.Affine([0, 0], 1)], ds.Box(0))


def norms_in_a_ball(seed):
    """A minimax of many ratios of norms, under sparse rows and a ball."""
    rng = np.random.default_rng(seed)
    n, band = 400, banded_problems.band
    rows, x = banded_problems.polyhedron(rng, n)
    norms = ds.Norm(band(rng, n, n), rng.normal(size=(n // 2, 2)))
    over = [ds.Polyhedron(**rows, lb=0, ub=5), ds.Ball(x + 1, 1.05 * n**0.5)]
    return ds.minimax(norms / ds.Affine(band(rng, n // 2, n, [1]), 1), over)


def scene(seed):
    return level_problems.scene(40, 6, seed)[0]
