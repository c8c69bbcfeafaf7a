"""Expressions against NumPy: values, derivatives, quasi-subgradients, files and answers."""

import operator

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.sparse
from expressions import BOX, draw_expression
from inside import instance_of

import distsum as ds
from distsum.model.algebra import groups_of
from distsum.prepare.objective import Objective
from distsum.prepare.subgradient_check import NORMAL, probe

pytestmark = pytest.mark.filterwarnings("ignore")
SEEDS = range(48)
A, B = ds.Affine([[1, 2], [3, 1]], 1), ds.Affine([[2, 1], [1, 1]], [2, 3])
NORM, AT = ds.Norm([np.eye(2)] * 2, [[-1, 0], [0, -2]]), np.array([1.0, 2.0])
a, b, norm = np.array([6.0, 6]), np.array([6.0, 6]), np.array([2.0, 1])


@pytest.mark.parametrize("seed", SEEDS)
def test_values_and_derivatives(seed):
    e, f = draw_expression(seed)
    problem, x = ds.minimize(e, BOX), np.random.default_rng(seed).uniform(0.5, 2.5, 3)
    np.testing.assert_allclose(e(x), f(x), rtol=1e-12)
    assert problem.value(x) == pytest.approx(f(x).sum(), rel=1e-12)
    instance = instance_of(problem)
    instance.block.bind_curvature()
    objective, steps = Objective(instance), 1e-5 * np.eye(3)
    at = objective.gradient(x, 0.0)
    assert at.true == pytest.approx(f(x).sum(), rel=1e-12)
    slopes = [(f(x + h) - f(x - h)).sum() / 2e-5 for h in steps]
    np.testing.assert_allclose(at.gradient, slopes, rtol=1e-6, atol=1e-8)
    bends = [
        (objective.gradient(x + h, 0.0).gradient - objective.gradient(x - h, 0.0).gradient) / 2e-5
        for h in steps
    ]
    np.testing.assert_allclose(objective.hessian(x, 0.0), bends, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("seed", SEEDS)
def test_quasi_subgradients(seed):
    (group, *_), rng = groups_of(draw_expression(seed)[0]), np.random.default_rng(seed)
    instance, x = instance_of(ds.minimize(group, BOX)), rng.uniform(0.5, 2.5, 3)
    others = np.vstack([rng.uniform(0.2, 3, (30, 3)), x + rng.uniform(-0.01, 0.01, (30, 3))])
    lower = np.array([group(y) for y in others]) < group(x)
    assert lower.any()
    for i in range(group.m):
        value, g = probe(instance, i, x, NORMAL)
        assert value == pytest.approx(group(x)[i], rel=1e-12)
        assert ((others[lower[:, i]] - x) @ (g / np.linalg.norm(g)) <= 1e-10).all()


@pytest.mark.parametrize("seed", SEEDS)
def test_the_answer_is_as_good_as_scipys(seed):
    e, f = draw_expression(seed)
    # Gradient steps alone can stall on a kink inside a sum of terms.
    result = ds.solve(ds.minimize(e, BOX), "auto" if "Norm" in repr(e) else "gradient", starts=4)
    if seed in (3, 46):  # a norm under a logarithm vanishes inside the box
        assert result.status == "unbounded"
        return
    starts = result.x, np.full(3, 1.5)
    best = min(
        scipy.optimize.minimize(lambda x: f(x).sum(), x, bounds=[(0.2, 3)] * 3).fun for x in starts
    )
    assert result.status in ("optimal", "stationary")
    assert result.fun == pytest.approx(f(result.x).sum(), rel=1e-9)
    assert result.fun <= best + 2e-6 * max(1, abs(best))
    assert result.bound is None or result.bound <= best + 1e-9


@pytest.mark.parametrize("method", ["ring", "random", "gradient"])
@pytest.mark.parametrize("seed", SEEDS[::5])
def test_levels_are_reached(seed, method):
    (group, *_), planted = groups_of(draw_expression(seed)[0]), np.array([0.4, 2.5, 1])
    levels = group(planted) + 0.01
    result = ds.solve(ds.feasible(group <= levels, BOX, x0=[3, 0.2, 3]), method)
    assert result.status == "feasible"
    assert (group(result.x) <= levels + 1.01e-6).all()


@pytest.mark.parametrize("suffix", ["json", "toml", "h5"])
@pytest.mark.parametrize("seed", SEEDS[::3])
def test_files_keep_expressions(seed, suffix, tmp_path):
    (e, f), x = draw_expression(seed), np.array([1, 2, 0.5])
    limit = groups_of(draw_expression(seed + 1)[0])[0]
    ds.save(ds.minimize(e, [BOX, limit <= -50]), tmp_path / f"problem.{suffix}")
    loaded = ds.load(tmp_path / f"problem.{suffix}")
    assert loaded.value(x) == pytest.approx(f(x).sum(), rel=1e-12)
    assert loaded._violation(x) == pytest.approx(max(limit(x).max() + 50, 0))


@pytest.mark.parametrize(
    ("e", "expected"),
    [
        (A / B + B / A, 2 * a / b),
        (2 * (A / B) - 1, 2 * a / b - 1),
        (1 / A, 1 / a),
        ([2, 3] / (NORM / A), [2, 3] * a / norm),
        (1 - NORM, 1 - norm),
        (-A + NORM / [1, 2], norm / [1, 2] - a),
        ((A / B).sum() + NORM.sum(), [(a / b + norm).sum()]),
        (ds.log(A).sum() / B[0], [np.log(a).sum() / b[0]]),
        (NORM / A[1], norm / a[1]),
        (A[0] / NORM, a[0] / norm),
        (abs(A - 7) ** 2, (a - 7) ** 2),
        (abs(A / B - 3), abs(a / b - 3)),
        (np.array([2, 5]) @ NORM, [[2, 5] @ norm]),
        (np.sum(NORM), [norm.sum()]),
        (sum(NORM / A), [(norm / a).sum()]),
        ((ds.log1p(NORM / A) * [2, 3])[::-1], (np.log1p(norm / a) * [2, 3])[::-1]),
        ((NORM + A)[np.array([False, True])], (norm + a)[1:]),
        (np.log2(1 + NORM / A), np.log2(1 + norm / a)),
        (np.exp(-A) + np.sqrt(B) + np.square(np.abs(A)), np.exp(-a) + b**0.5 + a**2),
        (np.mean(NORM / A), [(norm / a).mean()]),
        (np.dot([2, 5], NORM), [[2, 5] @ norm]),
        (np.array([[1, 2], [3, 4], [5, 6]]) @ A, [18, 42, 66]),
        (scipy.sparse.csr_array([[1, 2]]) @ A + A @ np.array([[3], [0]]), [36]),
        (A / (2 * NORM) ** 2, a / (2 * norm) ** 2),
        (A / ds.Quadratic(NORM.A, NORM.b, [5, 0]) ** 0.5, a / [3, 1]),
        (A / ds.Quadratic(scipy.sparse.eye_array(2), [[1], [2]], [5, 9]) ** 0.5, a / [3, 5]),
        (1 / (A / B + 1), [0.5, 0.5]),
    ],
    ids=range(27),
)
def test_operators(e, expected):
    np.testing.assert_allclose(e(AT), expected)


@pytest.mark.parametrize(
    ("write", "words"),
    [
        (lambda: A * B, "product of two"),
        (lambda: A / B / A, "one numerator"),
        (lambda: A + B[0], r"\.sum\(\)"),
        (lambda: ds.log(A / B + B / A), "each ratio"),
        (lambda: ds.log(ds.log(A / B)), "outside another"),
        (lambda: ds.log(3), "not int"),
        (lambda: A / B + B / A <= 1, "bound each"),
        (lambda: A / B <= B, "only with numbers"),
        (lambda: 2 * (A <= 1), "compare last"),
        (lambda: 2**A, "Exp"),
        (lambda: A / 0, "is 0"),
        (lambda: A * "two", "must be a number"),
        (lambda: np.max(A / B), "minimax"),
        (lambda: np.sin(A), "numpy.sin"),
        (lambda: np.eye(2) @ NORM, "only an Affine"),
        (lambda: A[5], "2 rows"),
        (lambda: np.eye(2).dot(A), "A @ g"),
        (lambda: pd.Series([1, 2]) @ (A / B), "g @ series"),
        (lambda: ds.Affine([A, B]), "not an array"),
        (lambda: A.sum(axis=1), "only the axis 0"),
        (lambda: (A / B).max(), "minimax"),
        (lambda: ds.minimize(A, names={"a", "b"}), "must be a list"),
        (lambda: bool(A == 1), "not true or false"),
        (lambda: ds.minimize(A, NORM == 1), "equal"),
        (lambda: ds.minimize(A, NORM), "needs a level"),
        (lambda: ds.minimize(A <= 1), "over="),
        (lambda: ds.solve(ds.minimize(NORM * [1, -1], BOX)), "not quasi-concave"),
        (lambda: ds.solve(ds.maximize((A / B - 1) ** 2, BOX)), "even power"),
        (lambda: ds.solve(ds.minimize(ds.log(A / B) ** 2, BOX)), "even power"),
        (lambda: ds.solve(ds.minimize(A, NORM <= 2), "ring"), "auto or interior"),
        (lambda: ds.solve(ds.minimax(A, BOX), "gradient"), "auto or interior"),
    ],
    ids=range(31),
)
def test_refusals_name_the_rule(write, words):
    with pytest.raises(ds.InputError, match=words):
        write()


@pytest.mark.parametrize(
    "name",
    ["lt", "gt", "ne", "floordiv", "mod", "and_", "or_", "xor", "lshift", "pow", "mul", "matmul"],
)
@pytest.mark.parametrize("e", [A, A / B, A / B + 1], ids=["term", "ratio", "total"])
def test_no_operator_gives_a_bare_type_error(name, e):
    with pytest.raises(ds.InputError):
        getattr(operator, name)(e, e)


def test_lists_may_nest_and_one_row_may_bound_many():
    problem = ds.minimize([A, (row for row in NORM)], [BOX, [A[0] >= NORM + 5, [B <= 9]]])
    assert problem.value(AT) == a.sum() + norm.sum() and problem._violation(AT) == 1


def test_rows_in_python_containers():
    rows = np.array([A[0], A[1]])
    assert len(A) == len(A / B + 1) == 2 and (rows @ [1, 2])(AT) == a @ [1, 2]
    assert ds.minimize(rows, {"cap": B <= 9}.values()).value(AT) == a.sum()
    np.testing.assert_allclose((scipy.sparse.csr_array([[1, 2]]) @ A)(AT), a @ [1, 2])


def test_names_follow_the_algebra():
    first = pd.DataFrame([[1.0, 2], [3, 4]], ["n", "s"], ["wheat", "rye"])
    second = pd.DataFrame([[10.0, 20], [30, 40]], ["s", "n"], ["rye", "wheat"])
    e = pd.Series({"s": 2, "n": 1}) * ds.log(ds.Affine(first) + ds.Affine(second))
    x = pd.Series({"rye": 0.0, "wheat": 1.0})
    np.testing.assert_allclose(e(x), [np.log(41), 2 * np.log(23)])
    assert ds.maximize(e, names=["rye", "wheat"]).value([0, 1]) == pytest.approx(e(x).sum())


def test_an_even_power_of_a_linear_ratio_of_any_sign():
    for sign in (1, -1):
        off_target = (sign * ds.Affine([[1, 0]])) / (sign * ds.Affine([[1, 1]])) - 0.25
        for e in (off_target**2, abs(off_target)):
            result = ds.solve(ds.minimize(e, ds.Box([0, 3], [9, 3])))
            assert (result.status, result.x[0]) == ("optimal", pytest.approx(1, abs=1e-2))
            far = ds.solve(ds.maximize(e, ds.Box([2, 3], [9, 3])))
            assert far.x[0] == pytest.approx(9)


@pytest.mark.parametrize("method", ["auto", "ring", "gradient", "global"])
def test_linear_inequalities_become_rows(method):
    x, y = ds.Affine(np.eye(2))
    over = [y >= 1, x / y <= 2, abs(x - y) <= 3, ds.log(x + y) <= np.log(12), ds.Box(0)]
    result = ds.solve(ds.maximize(x, over), method)
    assert result.fun == pytest.approx(7.5, rel=1e-6)
    assert ds.solve(ds.maximize(x, [*over, x / y == 0.5]), method).fun == pytest.approx(3)


@pytest.mark.parametrize("method", ["auto", "ring", "gradient"])
def test_a_numerator_needs_its_sign_only_at_the_optimum(method):
    risk, returns = ds.Norm(np.diag([1.0, 2, 2]), np.zeros(3)), ds.Affine([[-3, 2, 2]])
    simplex = ds.Polyhedron(A_eq=np.ones(3), b_eq=1, lb=0)
    result = ds.solve(ds.maximize(returns / risk, simplex, x0=[1, 0, 0]), method)
    assert result.fun == pytest.approx(2**0.5, rel=1e-4)
    with pytest.raises(ds.InputError, match="numerator must be ≥ 0"):
        ds.solve(ds.maximize((returns - 5) / risk, simplex), method)


def test_a_shared_denominator_is_stored_once():
    n = 600
    rates, power = ds.Log(scipy.sparse.eye_array(n), 1), ds.Affine(np.ones(n), 300)
    problem = ds.maximize(rates / power, ds.Box(0, 9))
    (atom,) = instance_of(problem).block.parts[0].denominator.atoms
    assert atom.term.m == 1
    best = max(np.log1p(p) / (p + 0.5) for p in np.linspace(0, 9, 90_001))
    assert ds.solve(problem, "gradient").fun == pytest.approx(best, rel=1e-6)


def test_a_resume_notices_another_weight(tmp_path):
    options = {"method": "ring", "out": tmp_path / "run.h5", "resume": True}
    ds.solve(ds.minimize(ds.log(NORM / A) * [1, 2], ds.Box(3, 5)), max_iter=1, **options)
    with pytest.raises(ds.InputError, match="weight differs"):
        ds.solve(ds.minimize(ds.log(NORM / A) * [1, 3], ds.Box(3, 5)), max_iter=2, **options)
