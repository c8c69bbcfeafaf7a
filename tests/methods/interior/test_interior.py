"""The interior method's answers, against NumPy, SciPy and closed forms."""

import numpy as np
import pytest
import scipy.sparse
import sparse_problems as made
from random_problems import KINDS, draw_case

import distsum as ds


@pytest.mark.parametrize("seed", range(2 * len(KINDS)))
def test_every_term_and_set_in_wild_units(solve, seed):
    case = draw_case(seed)
    problem, units = case.problem(np.random.default_rng(seed), 1e4)
    result = solve(problem)
    x, sign = result.x / units, 1 if case.sense == "min" else -1
    assert result.status in ("optimal", "stationary")
    assert case.violation(x) <= 1e-8
    assert result.fun == pytest.approx(case.value(x), rel=1e-9, abs=1e-12)
    assert sign * (result.fun - case.reference([x])) <= 2e-6 * max(1, abs(result.fun))


@pytest.mark.parametrize(
    "made_up",
    [made.delay(4, 5), made.delay(7, 30), made.roads(5, 8), made.packing(150, 300)],
    ids=["delay", "delay with a border", "roads", "packing"],
)
def test_a_convex_sum_ends_optimal(solve, made_up):
    result = solve(made_up.problem())
    assert result.status == "optimal"
    assert result.iterations <= 30
    assert made_up.violation(result.x) <= 1e-9
    assert result.bound <= made_up.value(result.x) <= result.bound + 1e-6 * abs(result.fun)
    assert made_up.tangent_gap(result.x) <= 1e-5 * abs(result.fun)


def test_a_sum_that_is_not_convex_ends_at_a_first_order_point(solve):
    made_up = made.plants(25)
    result = solve(made_up.problem())
    assert result.status == "stationary"
    assert made_up.violation(result.x) <= 1e-9
    assert made_up.tangent_gap(result.x) <= 1e-6 * abs(result.fun)


def test_kinks_are_exact(solve):
    made_up, least = made.total_variation(60)
    result = solve(made_up.problem())
    assert result.status == "optimal"
    assert result.bound <= least + 1e-9 <= made_up.value(result.x) + 2e-9 <= least * (1 + 1e-6)


def test_long_norms_and_balls(solve):
    rng = np.random.default_rng(0)
    A, b, cost = rng.normal(size=(1, 200, 30)), rng.normal(size=(1, 200)), rng.normal(size=170)
    least = np.linalg.lstsq(A[0], -b[0])[1][0] ** 0.5
    fitted = solve(ds.minimize(ds.Norm(A, b)))
    assert (fitted.status, fitted.fun) == ("optimal", pytest.approx(least, rel=1e-6))
    lowest = solve(ds.minimize(ds.Affine(cost), ds.Ball(np.ones(170), 2)))
    assert lowest.status == "optimal"
    assert lowest.fun == pytest.approx(cost.sum() - 2 * np.linalg.norm(cost), rel=1e-6)


def test_a_set_with_no_interior(solve):
    """Only sums of the rows show that x₀ = x₁ = x₂."""
    cycle = [[1, -1, 0, 0], [0, 1, -1, 0], [-1, 0, 1, 0], [1, 1, 1, 1]]
    over = ds.Polyhedron(cycle, [0, 0, 0, 6], lb=0)
    result = solve(ds.maximize(ds.Log(np.eye(4)), over))
    assert result.status == "optimal"
    assert result.x == pytest.approx(np.full(4, 1.5), rel=1e-3)


def test_a_set_of_one_point(solve):
    result = solve(ds.minimize(ds.Norm(np.ones((1, 1, 2)), 1) / ds.Affine([1, 2]), ds.Box(1, 1)))
    assert (result.x.tolist(), result.fun) == ([1, 1], 1)


def test_a_corner_where_a_ratio_is_0_over_0(solve):
    """Σ aᵢ/xᵢ with a = (4, 1, 0) and Σx ≤ 3 is least, at 3, as x₂ and a₂ vanish."""
    top, bottom = np.eye(6)[:3], np.eye(6)[3:]
    over = ds.Polyhedron(bottom.sum(axis=0), 3, lb=[4, 1, 0, 0, 0, 0])
    result = solve(ds.minimize(ds.Affine(top) / ds.Affine(bottom), over))
    assert result.status in ("stationary", "optimal")
    assert result.fun == pytest.approx(3, rel=2e-6)


def test_a_limit_along_a_ray(solve):
    ratios = ds.Affine([[1, 0, 1], [0, 2, 0]], [3, 5]) / ds.Affine([[1, 1, 0], [1, 0, 1]], 1)
    over = ds.Polyhedron([[1, -1, 0]], 1, A_eq=[[0, 1, -1]], b_eq=2, lb=0)
    result = solve(ds.minimize(ratios, over))
    assert (result.status, result.fun) == ("not_attained", pytest.approx(2, rel=2e-6))


@pytest.mark.parametrize(
    "problem",
    [
        ds.minimize(ds.Affine([-1, 0, 1]), ds.Polyhedron(A_eq=[[1, -2, 1]], b_eq=5, lb=0)),
        ds.maximize(ds.Log([[1, 1]], 1), ds.Polyhedron([[1, -1]], -3, lb=0)),
        ds.minimize([ds.Quadratic([[[1, -1]]], 1), ds.Affine([1, 1])]),
        ds.maximize(
            ds.Affine([0, 1], 1) / ds.Affine([1, -1]), ds.Polyhedron([[-1, 1]], 0, lb=0, ub=1)
        ),
        ds.minimize(ds.Log([[1, 1]]), ds.Box(0, 1)),
    ],
    ids=["linear", "logarithm", "null space", "pole", "log of 0"],
)
def test_unbounded(solve, problem):
    assert solve(problem).status == "unbounded"


@pytest.mark.parametrize(
    "problem",
    [
        made.delay(4, 5, capacity=0.02).problem(),
        ds.minimize(
            ds.Affine([1, 1, 1]), ds.Polyhedron(A_eq=[[1, 1, 0], [0, 1, 1], [1, 0, -1]], b_eq=1)
        ),
        ds.minimize(ds.Affine([1, 0]), [ds.Ball(0, 1), ds.Polyhedron([[-1, -1]], -1.5)]),
    ],
    ids=["overloaded", "contradictory equalities", "ball"],
)
def test_its_own_multipliers_prove_a_set_empty(solve, problem, monkeypatch):
    monkeypatch.setattr(
        "distsum.driver.judge.find_farkas_multipliers", lambda *_: pytest.fail("no proof")
    )
    assert solve(problem).status == "infeasible"


@pytest.mark.parametrize(("margin", "status"), [(1.001, "feasible"), (0.5, "infeasible")])
def test_inequalities_of_every_term(solve, margin, status):
    rng, planted = np.random.default_rng(1), np.full(5, 2.0)
    A, b, C = rng.normal(size=(6, 2, 5)), rng.normal(size=(6, 2)), rng.random((6, 5))
    sparse = scipy.sparse.csr_array(C * (C > 0.3))
    squares, depth = ((A @ planted + b) ** 2).sum(axis=1), C @ planted + 1
    shares = C / C.sum(axis=1, keepdims=True)
    inequalities = [
        ds.Norm(A, b) / ds.Affine(C, 1) <= margin * squares**0.5 / depth,
        ds.Quadratic(A, b) / ds.Log(C, 1) <= margin * squares / np.log(depth),
        ds.CobbDouglas(1, shares) >= 2 / margin,
        ds.Power(C, 1, 0.5) >= depth**0.5 / margin,
        ds.Affine(sparse) <= margin * (sparse @ planted),
    ]
    result = solve(ds.feasible(inequalities, ds.Box(0, 10)))
    assert result.status == status
    if status == "feasible":
        assert (sparse @ result.x <= margin * (sparse @ planted) + 1e-6).all()
        assert (np.exp(shares @ np.log(result.x)) >= 2 / margin - 1e-6).all()


def test_x0_chooses_the_basin_and_more_starts_find_the_best(solve):
    roots = ds.Power([[1], [-1]], [0, 1], 0.5)
    problem = ds.minimize([roots, ds.Affine([0.3])], ds.Box(0, 1))
    assert solve(problem, x0=[0.95]).fun == pytest.approx(1.3, rel=1e-5)
    assert solve(problem, x0=[0.05]).fun == pytest.approx(1.0, rel=1e-5)
    several = solve(problem, x0=[0.95], starts=6)
    assert several.fun == pytest.approx(1.0, rel=1e-5)
    assert several.start_values[0] == pytest.approx(1.3, rel=1e-5)


def test_the_iteration_limit_gives_a_point_of_the_set(solve):
    made_up = made.roads(4, 4)
    cut = solve(made_up.problem(), max_iter=2)
    assert (cut.status, cut.iterations) == ("iteration_limit", 2)
    assert made_up.violation(cut.x) <= 1e-8


def test_what_it_cannot_take_is_refused_with_a_method_that_can():
    custom = ds.Custom(1, 2, lambda i, x: x @ x, lambda i, x: 2 * x)
    with pytest.raises(ds.InputError, match=r"Custom term.*gradient"):
        ds.solve(ds.minimize(custom), "interior")
    with pytest.raises(ds.InputError, match=r"CustomSet.*gradient"):
        ds.solve(ds.minimize(ds.Affine([1, 1]), ds.CustomSet(np.abs)), "interior")
