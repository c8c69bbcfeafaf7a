"""Sums of terms, weights and outer functions, against the methods' statements in NumPy."""

import itertools
import json

import numpy as np
import pytest
import scipy.sparse
from inside import instance_of, iterates

import distsum as ds
from distsum.interface.options import Options
from distsum.methods.base import Plan
from distsum.methods.incremental import Ring

M, N = 9, 16
RNG = np.random.default_rng(0)
A, B = (np.abs(RNG.normal(size=(M, N))) * (RNG.random((M, N)) < 0.3) + np.eye(M, N) for _ in "AB")
E, W = A / A.sum(axis=1, keepdims=True), RNG.uniform(0.5, 3, M)
SIGNED, X0 = W * np.array([1, 1, -1, 1, -1, -1, 1, 1, -1]), np.full(N, 0.5)

# Each as it is written, and as its values in NumPy.
FORMS = {
    "weighted planes": (
        lambda A, B, E: SIGNED * (ds.Affine(A) / ds.Affine(B, 1)),
        lambda x: SIGNED * (A @ x) / (B @ x + 1),
    ),
    "rates of either sign": (
        lambda A, B, E: SIGNED * ds.log1p(ds.Affine(A) / ds.Affine(B, 1)),
        lambda x: SIGNED * np.log1p(A @ x / (B @ x + 1)),
    ),
    "sum": (
        lambda A, B, E: ds.Exp(A) + W * ds.Affine(B, -1) ** 2 - ds.Affine(B) + 1,
        lambda x: np.exp(A @ x) + W * (B @ x - 1) ** 2 - B @ x + 1,
    ),
    "falling power": (
        lambda A, B, E: W * (ds.Affine(A, 1) / ds.Affine(B, 1)) ** -1.5,
        lambda x: W * ((A @ x + 1) / (B @ x + 1)) ** -1.5,
    ),
    "one denominator": (
        lambda A, B, E: ds.Exp(A) / ds.Log(B[:3], 2).sum(),
        lambda x: np.exp(A @ x) / np.log(B[:3] @ x + 2).sum(),
    ),
    "cobb-douglas": (
        lambda A, B, E: -W * (ds.CobbDouglas(1, E) / ds.Affine(B, 1)),
        lambda x: -W * np.exp(E @ np.log(x)) / (B @ x + 1),
    ),
}


def written(name, sparse):
    return FORMS[name][0](*(scipy.sparse.csr_array(one) if sparse else one for one in (A, B, E)))


def stepped(f, i, x):
    g = np.array([f(x + 1e-30j * e)[i].imag for e in np.eye(N)])
    return np.clip(x - 0.03 * g / np.linalg.norm(g), 0.1, 1)


def run(name, sparse, method, count, levels=None):
    group, over = written(name, sparse), ds.Box(0.1, 1)
    problem = ds.minimize(group, over) if levels is None else ds.feasible(group <= levels, over)
    return iterates(problem, method, count, step="constant:0.03", x0=X0)


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("bounded", [False, True])
@pytest.mark.parametrize("name", FORMS)
def test_ring_is_algorithm_1(name, bounded, sparse):
    f, x, path = FORMS[name][1], X0, []
    levels = f(X0) - 0.5 * abs(f(X0)) * np.cos(range(M)) if bounded else np.full(M, -np.inf)
    for _ in range(5):
        path.append(x)
        for i in range(M):
            x = stepped(f, i, x) if f(x)[i] > levels[i] else x
    found = run(name, sparse, "ring", 4, levels if bounded else None)
    np.testing.assert_allclose(found, path, atol=1e-12)


@pytest.mark.parametrize("method", ["random", "sgpm"])
@pytest.mark.parametrize("name", FORMS)
def test_each_step_is_on_an_active_or_the_most_violated_component(name, method):
    f = FORMS[name][1]
    levels = f(X0) - 0.8 * abs(f(X0)) * np.cos(range(M))
    path = run(name, True, method, 8, levels)
    assert len(path) == 9
    for x, following in itertools.pairwise(path):
        excess = f(x) - levels
        allowed = [excess.argmax()] if method == "sgpm" else np.flatnonzero(excess > 0)
        assert min(np.abs(stepped(f, i, x) - following).max() for i in allowed) < 1e-12


PAIRS = {
    "plain": lambda g, low, high: [g >= low, g <= high],
    "negated": lambda g, low, high: [-g <= -low, g <= high],
    "weighted": lambda g, low, high: [W * g >= W * low, g <= high],
    "signed": lambda g, low, high: [
        SIGNED * g >= SIGNED * np.where(SIGNED > 0, low, high),
        SIGNED * g <= SIGNED * np.where(SIGNED > 0, high, low),
    ],
    "outer": lambda g, low, high: [ds.log1p(g) >= np.log1p(low), g**2 <= high**2],
}


@pytest.mark.parametrize("pair", PAIRS)
def test_two_limits_on_one_matrix_keep_their_weights(pair):
    seen, g = A @ np.linspace(0.2, 0.9, N), ds.Affine(scipy.sparse.csr_array(A))
    problem = ds.feasible(PAIRS[pair](g, seen - 1e-3, seen + 1e-3), ds.Box(0.1, 1))
    rows = []
    result = ds.solve(problem, callback=rows.append)
    assert result.status == "feasible"
    assert np.abs(A @ result.x - seen).max() < 1.01e-3
    np.testing.assert_allclose(
        [r.fun for r in rows], [problem.value(r.x) for r in rows], atol=1e-12
    )


@pytest.mark.parametrize("key", [{"weight": 1.0}, {"weight": SIGNED}, {"exponent": 3}])
def test_so_do_those_that_a_file_gives_outside_the_term(key, tmp_path):
    seen = A @ np.linspace(0.2, 0.9, N)
    middle = key.get("weight", 1.0) * seen ** key.get("exponent", 1)
    group = {"numerator": {"kind": "affine", "A": A}} | key
    groups = [group | {"at_least": middle - 1e-3}, group | {"at_most": middle + 1e-3}]
    given = {"sense": "feasible", "components": groups, "constraints": {"lb": 0.1, "ub": 1}}
    (tmp_path / "p.json").write_text(json.dumps(given, default=np.ndarray.tolist))
    problem, rows = ds.load(tmp_path / "p.json"), []
    assert ds.solve(problem, callback=rows.append).status == "feasible"
    np.testing.assert_allclose(
        [r.fun for r in rows], [problem.value(r.x) for r in rows], atol=1e-11
    )


def test_passing_over_rows_with_outer_functions_changes_no_bit(tmp_path):
    """A resumed run has forgotten which rows are clear."""
    rng = np.random.default_rng(1)
    C, weights = rng.normal(size=(3000, 2, 5)), rng.uniform(0.5, 2, 3000)
    cones = (
        weights * ds.Norm(C, 0.1) ** 3
        <= weights * np.linalg.norm(C.sum(axis=2) + 0.1, axis=1) ** 3 + 1
    )
    problem = ds.feasible(cones, x0=np.full(5, 3.0))
    options = {"step": "polyak:0.002", "tol": 0}
    for limit in range(1, 6):
        broken = ds.solve(
            problem, "ring", max_iter=limit, out=tmp_path / "a.h5", resume=True, **options
        )
    unbroken = ds.solve(problem, "ring", max_iter=5, **options)
    assert unbroken.fun > 0
    assert np.array_equal(broken.x_last, unbroken.x_last)


@pytest.mark.parametrize("strings", [1, 2])
def test_the_ring_hands_back_once_its_time_is_up(strings):
    problem = ds.minimize(written("sum", True), ds.Box(0.1, 1))
    options = Options("ring", ds.Constant(0.1), tol=0, max_iter=10**12, strings=strings)
    with np.errstate(all="ignore"):
        ring = Ring(instance_of(problem), Plan(options, False))
        ring.advance(0.0)
    assert ring.outcome().iterations < 1000
