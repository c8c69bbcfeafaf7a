"""Each status is reported when it holds, and only then."""

import numpy as np
import pytest

import distsum as ds

X, Y = [[1.0, 0.0]], [[0.0, 1.0]]


def test_optimal_has_a_bound_within_the_tolerance():
    ratio = ds.Affine([[1, 2]], 1) / ds.Affine([[3, 1]], 2)
    result = ds.solve(ds.maximize(ratio, ds.Polyhedron([[1, 1]], [4], lb=0)))
    assert (result.status, result.fun) == ("optimal", pytest.approx(1.5))
    assert result.bound == pytest.approx(1.5)
    assert result.gap <= 1e-6


def test_stationary_reports_its_gap_and_names_the_method_that_could_prove_it():
    ratios = ds.Affine(np.eye(2)) / ds.Affine([[0, 1], [1, 0]], 1)
    result = ds.solve(ds.minimize(ratios, ds.Polyhedron(A_eq=[1, 1], b_eq=1, lb=0)))
    assert (result.status, result.fun) == ("stationary", pytest.approx(2 / 3))
    assert (result.bound, result.gap) == (pytest.approx(0, abs=1e-12), pytest.approx(1))
    assert "--method global" in result.message


def test_a_tiny_value_is_not_optimal_by_accident():
    problem = ds.minimize(ds.Norm([[[1e-9]], [[3e-9]]], [[2e-9], [-3e-9]]))
    assert ds.solve(problem, "ring", max_iter=5).status != "optimal"
    assert ds.solve(ds.feasible(ds.Affine([[1e-9], [-1e-9]], 1e-9) <= 0)).status != "feasible"


def test_wrong_optimal_values_prove_nothing():
    result = ds.solve(ds.minimize(ds.Quadratic([np.eye(2)]), optimal=5, x0=[1, 1]), "ring")
    assert (result.status, result.bound) == ("stalled", None)
    assert "`optimal`" in result.message


@pytest.mark.parametrize(
    "size", ["projects=5,factors=6,productions=4", "productions=10", "factors=300"]
)
def test_efficiency_without_a_budget_is_not_attained(size):
    problem = ds.load(f"mcdpe:{size}")
    rows = [term._take(0, problem.m).fields for term in problem._groups[0]._terms]
    scale, a, C = rows[0]["scale"], rows[0]["exponents"], rows[1]["A"]
    x = np.ones(problem.n)
    for _ in range(3000):  # the best ray is a fixed point of the first-order conditions
        ratios = scale * np.exp(a @ np.log(x)) / (C @ x)
        x = (ratios @ a) / ((ratios / (C @ x)) @ C)
    result = ds.solve(problem, starts=1)
    assert result.status == "not_attained"
    assert "budget" in result.message
    assert 0 < ratios.sum() - result.fun <= 1e-6 * ratios.sum()


@pytest.mark.parametrize(
    ("problem", "limit"),
    [
        (ds.maximize(ds.Affine([[1]]) / ds.Affine([[1]], 1), ds.Box(0)), 1),
        (ds.minimize(ds.Power([[1]], 0, -1), ds.Box(1)), 0),
        (ds.minimize([ds.Power(X, 1, -0.5), ds.Power(Y, -2, 2), ds.Affine([[0, 0]], 3)]), 3),
        (
            ds.maximize(
                ds.Affine([[1, 1], [2, 0]]) / ds.Affine([[1, 0], [0, 1]], 1),
                ds.Polyhedron(A_eq=[1, -1], b_eq=0, lb=0),
            ),
            4,
        ),
    ],
)
def test_not_attained(problem, limit):
    result = ds.solve(problem)
    assert result.status == "not_attained"
    assert result.fun == pytest.approx(limit, rel=1e-6, abs=1e-6)


def test_a_flat_ray_is_attained():
    ratios = ds.Affine(np.eye(2)) / ds.Affine([[0, 1], [1, 0]])
    result = ds.solve(ds.minimize(ratios, ds.Box(1)))
    assert (result.status, result.fun) == ("stationary", pytest.approx(2))


@pytest.mark.parametrize(
    "problem",
    [
        ds.minimize(ds.Affine([[1, 2]])),
        ds.maximize(ds.Affine([[1, 1]]), ds.Polyhedron([[1, -1], [-1, 1]], [1, 1])),
        ds.maximize(ds.Log([[1]], 1), ds.Box(0)),
        ds.maximize(ds.CobbDouglas(1, [[0.2, 0.3]])),
        ds.maximize(ds.Affine(X) / ds.Affine(Y, 1), ds.Box(0)),
        ds.maximize(ds.Affine([[1, 1]]) / ds.Affine([[1, -1]], 1), ds.Polyhedron([-1, 1], 0, lb=0)),
        ds.minimize([ds.Affine(X), ds.Power(Y, -1, 2)]),
        ds.maximize(ds.Affine([[0, 0]], 1) / ds.Affine(X), ds.Box(0, 1)),
        ds.minimize(ds.Log([[1, 1]]), ds.Box(0, 1)),
    ],
    ids=range(9),
)
def test_unbounded(problem):
    result = ds.solve(problem)
    assert result.status == "unbounded"
    assert "Add bounds" in result.message


def test_a_distant_optimum_is_not_called_unbounded():
    result = ds.solve(ds.minimize([ds.Affine([[-1]]), ds.Power([[1e-6]], 0, 2)], ds.Box(0)))
    assert (result.status, result.fun) == ("optimal", pytest.approx(-2.5e11, rel=1e-6))


@pytest.mark.parametrize(
    ("over", "words"),
    [
        (ds.Box([0, 2], [1, 1]), "variable 1"),
        (ds.Polyhedron([[1, 1], [-1, -1]], [1, -2]), "linear constraints"),
        (ds.Polyhedron(A_eq=[[1, 1], [2, 2]], b_eq=[1, 3]), "linear constraints"),
        (ds.Polyhedron([[1e-6, 1e6]], [-1e-3], lb=0), "linear constraints"),
        (ds.Polyhedron([[0, 0]], [-1]), "linear constraints"),
        ([ds.Ball(0, 1), ds.Box(1)], "ball"),
        ([ds.Ball(0, 1), ds.Ball(3, 1)], "ball"),
    ],
)
@pytest.mark.parametrize("method", ["auto", "ring"])
def test_an_empty_set_is_infeasible(over, words, method, tmp_path):
    result = ds.solve(ds.minimize(ds.Affine(X), over), method, out=tmp_path / "run.h5")
    assert (result.status, result.x) == ("infeasible", None)
    assert words in result.message
    assert ds.open_run(result.out).status == "infeasible"


def test_a_set_outside_a_domain_is_infeasible():
    result = ds.solve(ds.maximize(ds.Log(X), ds.Box(-2, -1)))
    assert result.status == "infeasible"
    assert "domain" in result.message


def test_a_set_of_one_point():
    over = [ds.Polyhedron([[1, 1]], [0], lb=0), ds.Ball(0, 0)]
    result = ds.solve(ds.minimize(ds.Norm([np.eye(2)], [[3, 4]]), over))
    assert (result.status in ("optimal", "stationary"), result.fun) == (True, 5)


APART = ds.Norm([np.eye(2)] * 2, [[0, 0], [-2.001, 0]]) <= 1


def test_contradictory_inequalities_are_proved_so_on_a_bounded_set():
    assert ds.solve(ds.feasible(APART, ds.Box(-9, 9))).status == "infeasible"


@pytest.mark.parametrize("method", ["auto", "ring", "random", "sgpm", "gradient"])
def test_feasibility_without_a_solution_ends_promptly(method):
    result = ds.solve(ds.feasible(APART), method, max_iter=10**9)
    assert result.status == ("infeasible" if method in ("auto", "gradient") else "stalled")
    assert result.iterations < 20_000
    assert result.fun >= 0.001 - 1e-12
    assert "Loosen" in result.message


@pytest.mark.parametrize("method", ["auto", "ring", "random", "sgpm", "gradient"])
@pytest.mark.parametrize("limit", [0, 1, 4])
def test_iteration_limit(method, limit):
    result = ds.solve(ds.load("mcdpe:budget=60"), method, max_iter=limit)
    assert (result.status, result.iterations) == ("iteration_limit", limit)
    assert "--max-iter" in result.message
    assert result.violation < 1e-9 < result.fun


@pytest.mark.parametrize("method", ["auto", "ring", "gradient"])
def test_tol_0_runs_to_the_limit(method):
    result = ds.solve(ds.load("mcdpe:factors=5,budget=9"), method, tol=0, max_iter=150, starts=1)
    assert (result.status, result.iterations) == ("iteration_limit", 150)


def test_a_wrong_gradient_stalls():
    term = ds.Custom(1, 2, lambda i, x: x @ x + 1, lambda i, x: x, gradient=lambda i, x: 1 - x)
    result = ds.solve(ds.minimize(term, x0=[3, 3]), starts=1, method="gradient")
    assert result.status == "stalled"
    assert "check_subgradients" in result.message


@pytest.mark.parametrize("method", ["auto", "ring", "random", "gradient"])
def test_a_callback_interrupts_and_the_clock_stops(method):
    problem, options = ds.load("mcdpe:budget=60"), {"tol": 0, "max_iter": 10**12}
    stop = lambda progress: progress.iteration == 5  # noqa: E731
    result = ds.solve(problem, method, callback=stop, record_every=1, **options)
    assert (result.status, result.iterations) == ("interrupted", 5)
    assert ds.solve(problem, method, time_limit=0.05, **options).status == "time_limit"


def test_a_limit_beyond_floating_point_is_not_called_stationary():
    result = ds.solve(ds.minimize(ds.Affine([[0]], 1) / ds.Log([[1]], 2), ds.Box(0)))
    assert result.status == "stalled"


def test_contradictory_linear_inequalities_need_no_bounds_for_a_proof():
    rng = np.random.default_rng(0)
    assert ds.solve(ds.feasible(ds.Affine(rng.normal(size=(90, 4)), 1) <= 0)).status == "infeasible"
    groups = [ds.Affine(X) / ds.Affine(Y, 1) >= 2, ds.Affine([[1, -2]]) <= 1, ds.Affine(Y) >= -5]
    assert ds.solve(ds.feasible(groups, ds.Box([None, 0]))).status == "infeasible"


def test_rays_in_the_null_space_of_a_quadratic():
    valley, total = ds.Quadratic([[[1.3, -0.7]]], [[0.3]], 1), [[1, 1]]
    assert ds.solve(ds.maximize(ds.Affine(total) / valley, ds.Box(0))).status == "unbounded"
    result = ds.solve(ds.minimize(valley / ds.Affine(total, 2), ds.Box(0)))
    assert (result.status, result.fun) == ("not_attained", pytest.approx(0, abs=1e-6))
    result = ds.solve(ds.minimize(valley / ds.Log(total, 2), ds.Box(0)), starts=1)
    assert result.status == "stalled"  # the limit, 0, is beyond floating point


def test_an_empty_set_names_the_rows_to_blame():
    rows = ds.Polyhedron([[1, 1], [1, -1], [-2, -2]], [1, 5, -4])
    problem = ds.minimize(ds.Affine([[1, 0]]), rows, labels={"A_ub": ["supply", "idle", "demand"]})
    result = ds.solve(problem)
    assert result.status == "infeasible"
    assert [name in result.message for name in ("supply", "idle", "demand")] == [True, False, True]


@pytest.mark.parametrize("tiny", [0.0, 1e-17])
def test_unbounded_says_if_it_rests_on_a_coefficient_that_was_read_as_zero(tiny):
    over = ds.Polyhedron([[tiny, 1], [-1, 1]], 1, lb=0)
    result = ds.solve(ds.maximize(ds.Affine([1, 1]), over))
    assert result.status == "unbounded"
    assert ("read as rounding error" in result.message) == bool(tiny)
