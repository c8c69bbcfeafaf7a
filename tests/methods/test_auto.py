"""Which methods `auto` uses, as the trajectory shows them."""

from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse
import sparse_problems as made
from inside import instance_of

import distsum as ds
from distsum.driver import policy
from distsum.interface.options import Options
from distsum.methods import structure


def stages(problem, **options):
    seen = []
    result = ds.solve(problem, callback=lambda progress: seen.append(progress.stage), **options)
    return result, list(dict.fromkeys(seen))


def rates(rows, limit):
    """Σ log(1 + xⱼ) under rows of two entries each, all of which bind if the limit is low."""
    pairs = scipy.sparse.kron(scipy.sparse.eye_array(rows), [[1, 2]], format="csr")
    terms = ds.Log(scipy.sparse.eye_array(2 * rows), 1)
    # Dense rows that cancel, so that the problem is not a small one.
    padding = ds.Affine(np.outer([1e-6, -1e-6] * 4, np.ones(2 * rows)))
    return ds.maximize([terms, padding], ds.Polyhedron(pairs, limit, lb=0, ub=3))


@pytest.mark.parametrize(
    ("made_up", "used", "status"),
    [
        (made.delay(5, 15), "interior", "optimal"),
        (made.plants(20), "interior", "stationary"),
        (made.total_variation(120)[0], "conic", "optimal"),
        (made.packing(100, 200), "simplex", "optimal"),
    ],
    ids=["network", "plants", "total variation", "linear program"],
)
def test_the_structure_decides(made_up, used, status):
    result, seen = stages(made_up.problem(), starts=1)
    assert (seen, result.status) == ([used], status)
    assert made_up.violation(result.x) <= 1e-9
    assert result.fun == pytest.approx(made_up.value(result.x), rel=1e-12)


@pytest.fixture
def unbanded(monkeypatch):
    """As if nothing showed beforehand that the factor is small."""
    monkeypatch.setattr(structure, "is_banded", lambda _: False)


@pytest.mark.usefixtures("unbanded")
def test_few_binding_rows_stay_with_gradient_steps_which_then_prove_a_convex_sum():
    result, seen = stages(rates(1600, np.r_[np.full(5, 3.0), np.full(1595, 10.0)]))
    assert (seen[-1], result.status) == ("gradient", "optimal")
    assert result.fun == pytest.approx(5 * np.log(3 * 1.5) + 1595 * np.log(16), rel=1e-6)


@pytest.mark.usefixtures("unbanded")
def test_many_binding_rows_go_over_to_interior():
    result, seen = stages(rates(1600, 3.0))
    assert (seen[-2:], result.status) == (["gradient", "interior"], "optimal")
    assert result.fun == pytest.approx(1600 * np.log(3 * 1.5), rel=1e-6)


@pytest.mark.parametrize("unit", [1, 1e-6, 1e6])
def test_weighted_norms_under_rows_go_to_clarabel_and_agree_with_interior(unit):
    rng, n = np.random.default_rng(0), 40
    steps = ds.Affine(np.diff(np.eye(n), axis=0))
    misses = ds.Norm(scipy.sparse.eye_array(n), unit * rng.normal(size=(n // 2, 2)))
    groups = [rng.uniform(0, 2, n - 1) * abs(steps), misses, -ds.Affine(rng.random((3, n))) / 9]
    over = ds.Polyhedron(np.eye(2, n), -unit, np.ones(n), 3 * unit, ub=unit)
    problem = ds.minimize(groups, over)
    (result, seen), other = stages(problem), ds.solve(problem, "interior")
    assert (seen, result.status, other.status) == (["conic"], "optimal", "optimal")
    assert result.fun == pytest.approx(other.fun, rel=1e-6)
    assert result.multipliers["A_eq"] == pytest.approx(other.multipliers["A_eq"], rel=1e-3)


def test_a_linear_program_without_an_optimum():
    rows = ds.Polyhedron([[1, -1], [-1, 1]], [1, 2], lb=0)
    assert ds.solve(ds.maximize(ds.Affine([[1, 0], [0, 1]]), rows)).status == "unbounded"
    rows = ds.Polyhedron([[1, -1, 0], [0, 1, -1], [-1, 0, 1]], -1)
    assert ds.solve(ds.maximize(ds.Affine([1, 0, 0]), rows)).status == "infeasible"


def test_a_large_dense_ratio_stays_with_gradient_steps_and_is_still_proved():
    rng = np.random.default_rng(0)
    returns = rng.normal(size=(900, 120)) + rng.normal(size=(900, 1))
    sharpe = ds.Affine(rng.normal(0.05, 0.1, 120)) / ds.Norm(returns, np.zeros(900))
    problem = ds.maximize(sharpe, ds.Polyhedron(A_eq=np.ones(120), b_eq=1, lb=0))
    (result, seen), other = stages(problem), ds.solve(problem, "interior")
    assert (seen[-1], result.status, other.status) == ("gradient", "optimal", "optimal")
    assert max(result.fun, other.fun) <= min(result.bound, other.bound)


@pytest.mark.parametrize("seed", range(3))
def test_a_descent_into_a_corner_of_zero_over_zero_hands_over(seed):
    """Σ xᵢ/yᵢ with Σy ≤ budget is least at yᵢ ∝ √xᵢ, and some xᵢ may be 0."""
    rng = np.random.default_rng(seed)
    m = rng.integers(3, 6)
    least, budget = np.r_[0, rng.integers(1, 4, m - 1) / 2], rng.integers(1, 9)
    over = ds.Polyhedron([[0] * m + [1] * m], [budget], lb=np.r_[least, np.zeros(m)])
    result = ds.solve(
        ds.minimize(ds.Affine(np.eye(m, 2 * m)) / ds.Affine(np.eye(m, 2 * m, m)), over)
    )
    assert (result.status, result.iterations < 1000) == ("stationary", True)
    assert result.fun == pytest.approx(np.sqrt(least).sum() ** 2 / budget, rel=1e-6)


def test_a_long_descent_on_inequalities_goes_on_where_no_method_would_take_over():
    problem = ds.feasible(ds.Affine([[1, 1]]) <= -1, ds.CustomSet(lambda x: np.maximum(x, 0)))
    presolved, creeping = instance_of(problem), SimpleNamespace(iteration=2000, second_order=1)
    assert policy.choose_route(presolved, Options(tol=0))[1][-1] == policy.GRADIENT
    assert not policy.gradient_handover(presolved, [], creeping)


def test_a_descent_gives_up_only_for_a_method_that_is_yet_to_be_tried():
    presolved = instance_of(made.total_variation(120)[0].problem())
    route = [stage.name for stage in policy.choose_route(presolved, Options())[1]]
    assert route == ["conic", "interior", "warm-up", "gradient"]
    creeping = SimpleNamespace(iteration=401, second_order=1, refinements_left=0)
    assert policy.gradient_handover(presolved, [policy.INTERIOR_AS_FALLBACK], creeping)
    assert not policy.gradient_handover(presolved, [], creeping)


def test_without_a_tolerance_the_descent_runs_to_its_limit(monkeypatch):
    monkeypatch.setattr("distsum.methods.gradient.settings.ITERATIONS_A_START", 50)
    ratios = ds.Affine([[1, 2], [3, 1]], 1) / ds.Affine([[2, 1], [1, 4]], 1)
    result, seen = stages(ds.minimize(ratios, ds.Box(0, 1)), tol=0, starts=1)
    assert (result.status, result.iterations, seen[-1]) == ("iteration_limit", 50, "gradient")
