"""Small random sums of every term and outer function over every set, with feasible points."""

import zlib

import numpy as np
from branch_problems import random_problem

import distsum as ds
from distsum.methods.branch import selection
from distsum.methods.branch.incumbent import Incumbent, PresolvedChecker
from distsum.methods.branch.tree import SearchTree
from distsum.parallel.team import Team
from distsum.prepare import constraints
from distsum.prepare.block import ComponentBlock
from distsum.prepare.preparation import Preparation, PresolveSettings
from distsum.prepare.presolved import PresolvedProblem
from distsum.process.control import Control

N = 3  # variables, each at least 0; in all sets but one, at most 2


def _positive(rng, m):
    return rng.uniform(0.05, 1, (m, N)), rng.uniform(0.1, 1, m)


def _residuals(rng, m):
    return rng.normal(size=(m, 2, N)), rng.normal(size=(m, 2))


def _exponents(rng, m, degree):
    return degree * rng.dirichlet(np.ones(N), m)


# All of these are positive on the sets.
CONVEX = {
    "affine": lambda rng, m: ds.Affine(*_positive(rng, m)),
    "norm": lambda rng, m: ds.Norm(rng.normal(size=(m, 4, N)), rng.normal(size=(m, 4))),
    "quadratic": lambda rng, m: ds.Quadratic(*_residuals(rng, m), 0.2),
    "exp": lambda rng, m: ds.Exp(0.5 * rng.normal(size=(m, N)), rng.normal(size=m)),
    "power": lambda rng, m: ds.Power(*_positive(rng, m), 1.5),
    "cube": lambda rng, m: ds.Power(*_positive(rng, m), 3),
    "inverse": lambda rng, m: ds.Power(*_positive(rng, m), -1),
    "convex_sum": lambda rng, m: ds.Norm(*_residuals(rng, m)) + 2 * CONVEX["exp"](rng, m),
}
CONCAVE = {
    "cobb_douglas": lambda rng, m: ds.CobbDouglas(rng.uniform(1, 2, m), _exponents(rng, m, 1.0)),
    "returns": lambda rng, m: ds.CobbDouglas(rng.uniform(1, 2, m), _exponents(rng, m, 0.7)),
    "log": lambda rng, m: ds.Log(3 * _positive(rng, m)[0], 1.2),
    "root": lambda rng, m: ds.Power(_positive(rng, m)[0], 0, 0.5),
    "concave_sum": lambda rng, m: CONCAVE["log"](rng, m) + 0.5 * CONCAVE["root"](rng, m),
}
TERMS = CONVEX | CONCAVE
# Each with whether it rises.
OUTERS = {
    "plain": (lambda g: g, True),
    "log": (ds.log, True),
    "log1p": (ds.log1p, True),
    "root": (lambda g: g**0.5, True),
    "square": (lambda g: g**2, True),
    "cube": (lambda g: g**3, True),
    "inverse": (lambda g: g**-1, False),
    "root_of_log1p": (lambda g: ds.log1p(g) ** 0.5, True),
}
# Components that no pair of a term and an outer function above gives.
SPECIALS = {
    "abs": lambda rng, m: abs(_signed(rng, m)),
    "signed_square": lambda rng, m: _signed(rng, m) ** 2,
    "signed_cube": lambda rng, m: _signed(rng, m) ** 3,
    "odd_power": lambda rng, m: ds.Power(rng.normal(size=(m, N)), rng.normal(size=m), 3),
    "least_log": lambda rng, m: ds.Log(*_positive(rng, m)),
    "least_root": lambda rng, m: CONCAVE["root"](rng, m),
    "most_exp": lambda rng, m: -CONVEX["exp"](rng, m),
    "negative_below": lambda rng, m: CONCAVE["log"](rng, m) / -CONVEX["affine"](rng, m),
    "one_below": lambda rng, m: CONVEX["norm"](rng, m) / CONVEX["affine"](rng, 1),
    "constant_above": lambda rng, m: -(2 / CONVEX["quadratic"](rng, m)),
}
SETS = ("box", "rows", "equality", "ball", "ellipsoid", "ratio_limit", "product_limit")


def _signed(rng, m):
    return ds.Affine(rng.normal(size=(m, N)), rng.normal(size=m)) / CONVEX["affine"](rng, m)


def component(term, outer, rng, m, below=False):
    """A group to minimise, with the term above the line or below it."""
    if term in SPECIALS:
        return SPECIALS[term](rng, m)
    own, other = TERMS[term](rng, m), CONVEX["affine"](rng, m)
    function, rising = OUTERS[outer]
    sign = 1 if ((term in CONVEX) != below) == rising else -1
    return sign * rng.uniform(0.5, 1.5, m) * function(other / own if below else own / other)


def convex_set(kind, rng, count=3000):
    """The constraints, and points that meet them, many of them on the boundary."""
    points = np.clip(rng.uniform(-0.4, 2.4, (count, N)), 0, 2)
    box, middle = ds.Box(0, 2), np.full(N, 0.8)
    if kind == "box":
        return box, points
    if kind == "orthant":
        return ds.Box(0, np.inf), points * 10 ** rng.uniform(-1, 3, (count, 1))
    if kind == "equality":
        return ds.Polyhedron(A_eq=np.ones(N), b_eq=2, lb=0), 2 * rng.dirichlet([0.4] * N, count)
    if kind == "rows":
        A = rng.normal(size=(4, N))
        b = A @ middle + 0.5
        over, inside = ds.Polyhedron(A, b, lb=0, ub=2), lambda x: (x @ A.T <= b).all(1)
    elif kind == "ball":
        over, inside = [box, ds.Ball(middle, 1)], lambda x: ((x - middle) ** 2).sum(1) <= 1
    elif kind == "ellipsoid":
        A = np.eye(N) + 0.4 * rng.normal(size=(N, N))
        over = [box, ds.Quadratic(A, -A @ middle) <= 0.6]
        inside = lambda x: (((x - middle) @ A.T) ** 2).sum(1) <= 0.6  # noqa: E731
    elif kind == "ratio_limit":
        over = [box, ds.Norm(np.eye(N), -middle) / ds.Affine(np.ones(N), 1) <= 0.25]
        inside = lambda x: np.linalg.norm(x - middle, axis=1) <= 0.25 * (x.sum(1) + 1)  # noqa: E731
    else:
        a = _exponents(rng, 1, 0.9)
        over, inside = [box, ds.CobbDouglas(1, a) >= 0.6], lambda x: (x**a).prod(1) >= 0.6
    near, far = np.zeros((count, 1)), np.ones((count, 1))
    near[inside(points)] = 1
    for _ in range(40):
        half = (near + far) / 2
        within = inside(middle + half * (points - middle))[:, None]
        near, far = np.where(within, half, near), np.where(within, far, half)
    return over, middle + near * (points - middle)


def random_sum(term, outer, kind, seed=0, m=2, below=False):
    """A sum to minimise, in which two linear ratios pull against the group; and feasible points."""
    rng = np.random.default_rng([seed, zlib.crc32(f"{term} {outer} {kind}".encode())])
    over, points = convex_set(kind, rng)
    return ds.minimize(
        [component(term, outer, rng, m, below), m / 2 * _signed(rng, 2)], over
    ), points


def least_sampled(problem, points):
    with np.errstate(all="ignore"):
        values = np.array([problem.value(x) for x in points])
    return values[np.isfinite(values)].min()


def prepared(problem):
    """The problem as a search is given it."""
    control = Control()
    with np.errstate(all="ignore"):
        original = constraints.original_problem(problem, ComponentBlock(problem, Team()), control)
        return PresolvedProblem(Preparation(original, None, PresolveSettings()), 0.0, control)


def with_epsilons(seed, epsilon=1e-9):
    """Linear ratios in small whole numbers, whose denominators only an epsilon keeps from zero."""
    rng = np.random.default_rng(seed)
    m, n = rng.integers(2, 5, 2)
    top = rng.integers(-3, 4, (m, n)), rng.integers(-2, 3, m) * rng.integers(0, 2, m)
    D = rng.integers(0, 4, (m, n)) * (rng.random((m, n)) < 0.7)
    d0 = np.where(rng.random(m) < 0.6, epsilon, 1.0)
    points = rng.dirichlet(np.full(n, 0.3), 100) * 10 ** rng.uniform(-12, 0, (100, 1))
    over = [ds.Box(0, 1), ds.Polyhedron(np.ones(n), 1, lb=0)][seed % 2]
    if seed % 3 == 0:
        over = ds.Polyhedron(A_eq=np.ones(n), b_eq=1, lb=0)
        points /= points.sum(axis=1, keepdims=True)
    return ds.minimize(ds.Affine(*top) / ds.Affine(D, d0), over), np.vstack([points, np.eye(n)])


def linear_sum(kind, seed):
    """One of the sums of linear ratios of `branch_problems`, as a model."""
    p = random_problem(kind, seed)[0]
    over = ds.Polyhedron(p.A_ub, p.b_ub, p.A_eq, p.b_eq, p.lb, p.ub)
    return ds.minimize(ds.Affine(p.N, p.n0) / ds.Affine(p.D, p.d0), over)


def spatial_tree(presolved, tol, team=None, formulation=0, **facts):
    """A tree with one spatial relaxation and no local solver, for a structure with these facts."""
    checker = PresolvedChecker(presolved)
    structure = selection.structure_of(presolved, checker.denominators)._replace(**facts)
    choice = selection.spatial_choices(presolved, structure)[formulation]
    return SearchTree([choice], Incumbent(checker, tol, 1.0), team or Team())


def fading_sum(kind, seed):
    """A group to maximise over the orthant, whose denominators outgrow their numerators."""
    rng = np.random.default_rng(seed)
    gains, costs = np.diag(rng.uniform(1, 9, 2)), ds.Affine(np.eye(2) + rng.random((2, 2)) / 9, 0.5)
    return {
        "log": ds.Log(gains, 1) / costs,
        "root": ds.Power(gains, 0, 0.5) / costs,
        "variance": ds.Affine(gains) / ds.Quadratic(rng.normal(size=(2, 2, 2)), 0, 1),
    }[kind]


def wide_sum(term, outer, seed, size):
    """A sum like those of `random_sum`, over the box [0, size], where the terms vary far more."""
    rng = np.random.default_rng([seed, zlib.crc32(f"{term} {outer}".encode())])
    groups = [component(term, outer, rng, 2, below=seed % 2 == 1), _signed(rng, 2)]
    return ds.minimize(groups, ds.Box(0, size))
