"""Each search direction, and the problems that need it."""

import numpy as np
import pytest
import scipy.sparse as sp
import special_problems
import thin_problems
from inside import instance_of

import distsum as ds
from distsum.methods.gradient import quadratic_model, second_order, settings
from distsum.prepare.objective import Objective

# Each problem, its status, and a number of iterations that Newton's method stays well within.
NEED_NEWTON = {
    "many kinks": (special_problems.facility_chain, "stationary", 100),
    "thin inequalities": (lambda: ds.feasible(thin_problems.norms(1e-5)), "feasible", 40),
    "barely empty": (lambda: ds.feasible(thin_problems.quadratics(-1e-4)), "infeasible", 40),
}


@pytest.mark.parametrize("name", NEED_NEWTON)
def test_newton_steps_finish_what_lbfgs_does_not_in_twice_as_many(name, monkeypatch):
    build, status, limit = NEED_NEWTON[name]
    assert ds.solve(build(), "gradient", max_iter=limit).status == status
    monkeypatch.setattr(settings, "MAX_NEWTON_VARIABLES", 0)
    assert ds.solve(build(), "gradient", max_iter=2 * limit).status == "iteration_limit"


def test_lbfgs_needs_the_qp_on_thin_inequalities(monkeypatch):
    monkeypatch.setattr(settings, "MAX_NEWTON_VARIABLES", 0)
    problem = ds.feasible(thin_problems.norms(1e-5))
    assert ds.solve(problem, "gradient", max_iter=900).status == "feasible"


def test_the_lbfgs_matrix_meets_the_secant_equation_and_stays_positive_definite():
    rng = np.random.default_rng(0)
    steps, root = rng.normal(size=(4, 6)), rng.normal(size=(6, 6))
    changes = steps @ (root @ root.T + np.eye(6))
    B = second_order.LBFGSMatrix(np.ones(6), steps, changes)
    np.testing.assert_allclose(B.times(steps[-1]), changes[-1])
    np.testing.assert_allclose(B.dense() @ steps[0], B.times(steps[0]))
    concave = second_order.LBFGSMatrix(np.ones(6), steps, -changes)
    assert np.linalg.eigvalsh(concave.dense()).min() > 0


@pytest.mark.parametrize(
    ("term", "n", "expected"),
    [
        (ds.Quadratic, 5, 0),
        (ds.Quadratic, 50, 100),
        (ds.Quadratic, 300, 300),
        (ds.Norm, 50, 0),
        (ds.Norm, 300, 30),
        (ds.Quadratic, 1300, 30),
    ],
)
def test_second_order_steps_take_over_sooner_the_cheaper_they_are(term, n, expected):
    problem = ds.minimize(term(sp.eye_array(n, format="csr"), np.ones((n, 1))))
    assert second_order.spectral_iterations(instance_of(problem)) == expected


def test_spectral_steps_go_on_where_the_hessian_overflows(monkeypatch):
    monkeypatch.setattr(Objective, "hessian", lambda self, x, _: np.full((len(x),) * 2, np.inf))
    problem = ds.minimize(ds.Exp([[1, 0], [0, 1], [-1, -1]]), x0=[2, -1])
    result = ds.solve(problem, "gradient")
    assert (result.status, result.fun) == ("optimal", pytest.approx(3))


def test_projections_stand_in_for_a_qp_solver_that_fails(monkeypatch):
    problem = special_problems.sharpe()
    expected = ds.solve(problem, "gradient")
    monkeypatch.setattr(quadratic_model.DenseQP, "solve", lambda *_: None)
    result = ds.solve(problem, "gradient")
    assert (result.status, result.fun) == ("stationary", pytest.approx(expected.fun))
    assert result.iterations <= 2 * expected.iterations


def convexified(B, ridge):
    """Return the model at the origin of the half-plane x₀ ≥ 0."""
    problem = ds.minimize(ds.Exp([[1, 1], [1, -1]]), ds.Box([0, -1], 1))
    dense_qp = quadratic_model.DenseQP(instance_of(problem).region, np.ones(2))
    return dense_qp.convexified(np.zeros(2), np.ones(2), np.array(B), np.full(2, ridge), np.ones(2))


def test_convexification_keeps_the_reduced_hessian_and_its_coupling():
    model = convexified([[-3.0, 2.0], [2.0, 5.0]], 1e-9)
    assert np.linalg.eigvalsh(model).min() > 0
    np.testing.assert_allclose(model[1], [2, 5])


def test_convexification_survives_a_singular_reduced_hessian():
    assert np.linalg.eigvalsh(convexified([[-3.0, 0.0], [0.0, 0.0]], 0.0)).min() > 0


def test_newton_steps_follow_the_curvature_of_a_ball():
    problem = ds.minimize(ds.Exp([[0.1, 0.2, -0.3], [0.2, -0.1, 0.1]]), ds.Ball([1, 2, 3], 1))
    result = ds.solve(problem, "gradient", tol=1e-10)
    assert result.status == "stationary" and result.iterations <= 8
