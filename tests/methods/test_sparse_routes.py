"""Where projections are slow, `auto` begins with the interior method."""

import banded_problems as banded
import numpy as np
import pytest
import scipy.sparse
from inside import instance_of

import distsum as ds
from distsum.driver.policy import choose_route
from distsum.interface.options import Options


def stages_of(problem):
    seen = []
    result = ds.solve(problem, starts=1, callback=lambda progress: seen.append(progress.stage))
    return result, set(seen)


def test_inequalities_over_many_equalities():
    rng = np.random.default_rng(0)
    rows, x = banded.polyhedron(rng, 400)
    norms = ds.Norm(banded.band(rng, 400, 400), rng.normal(size=(200, 2)))
    result, stages = stages_of(ds.feasible(norms <= norms(x) + 0.01, ds.Polyhedron(**rows)))
    assert (result.status, stages) == ("feasible", {"interior"})
    assert (norms(result.x) <= norms(x) + 0.01 + 1e-6).all()


@pytest.mark.parametrize("n", [500, 1600])
def test_thousands_of_inequalities_with_a_small_factor(n):
    rng = np.random.default_rng(0)
    x, A, wanted = rng.uniform(0.5, 2, n), *(banded.band(rng, m, n, [1]) for m in (2000, 100))
    over = ds.Polyhedron(A, A @ x, lb=0)
    result, stages = stages_of(ds.feasible(ds.Affine(wanted) >= 0.99 * wanted @ x, over))
    assert (result.status, stages) == ("feasible", {"interior"})


@pytest.mark.parametrize(("scattered", "first"), [(False, "interior"), (True, "warm-up")])
def test_many_sparse_terms_go_to_interior_if_their_factor_is_small(scattered, first):
    rng, n = np.random.default_rng(0), 4000
    A = banded.band(rng, 3 * n, n)
    A.indices = rng.permutation(A.indices) if scattered else A.indices
    budgets = scipy.sparse.kron(scipy.sparse.eye_array(100), np.ones((1, 40)))
    over = ds.Polyhedron(A_eq=budgets, b_eq=1, lb=0)
    problem = ds.minimize(ds.Quadratic(A, np.ones((3 * n, 1))), over)
    assert choose_route(instance_of(problem), Options())[1][0].name == first


def test_a_banded_convex_sum_without_rows():
    """Smoothing by second differences, on which gradient steps creep."""
    n, seen = 3000, np.random.default_rng(0).normal(size=(3000, 1))
    D = scipy.sparse.diags_array([100, -200, 100.0], offsets=[0, 1, 2], shape=(n - 2, n))
    fit, bends = ds.Quadratic(scipy.sparse.eye_array(n), -seen), ds.Quadratic(D, 0 * seen[2:])
    result, stages = stages_of(ds.minimize([fit, bends]))
    assert (result.status, stages) == ("optimal", {"interior"})
    assert result.x + D.T @ (D @ result.x) == pytest.approx(seen[:, 0], abs=1e-6)


def chained_factors(held, n=640):
    """The greatest Σ (xᵢ·xᵢ₊₁)^p over pairs that are equal and add up to at most 1. If `held`, the
    first pair must also differ by a factor, which takes two rows together to hold it at 0."""
    pairs, p = scipy.sparse.eye_array(n // 2), 0.05
    equal = scipy.sparse.kron(pairs, [[1.0, -1.0]], format="csr")
    if held:
        equal = scipy.sparse.vstack(
            [equal, scipy.sparse.csr_array(([1.0, -2.0], [0, 1], [0, 2]), (1, n))]
        )
    over = ds.Polyhedron(scipy.sparse.kron(pairs, [[1.0, 1.0]]), 1, equal, 0, lb=0)
    products = ds.CobbDouglas(1, scipy.sparse.kron(pairs, [[p, p]], format="csr"))
    return ds.maximize(products, over), (n // 2 - held) * 0.25**p


def test_cobb_douglas_on_many_rows_needs_no_projection(monkeypatch):
    monkeypatch.delattr("distsum.sets.projector.Projector.attempt")
    problem, best = chained_factors(held=False)
    result = ds.solve(problem)
    assert result.status == "optimal" and result.fun == pytest.approx(best, rel=1e-6)


def test_a_factor_that_many_rows_hold_at_zero_adds_nothing():
    problem, best = chained_factors(held=True)
    result = ds.solve(problem)
    assert result.status in ("optimal", "stationary")  # an infinite slope gives no bound
    assert result.fun == pytest.approx(best, rel=1e-6) and not result.x[:2].any()
