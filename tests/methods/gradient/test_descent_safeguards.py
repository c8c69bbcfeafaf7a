"""Problems that go wrong, or take far longer, without one of the safeguards of `gradient`."""

import branch_sums
import expressions
import numpy as np
import pytest
import special_problems
from inside import instance_of

import distsum as ds
from distsum.certificates.recession import RecessionSearch
from distsum.methods.gradient import Descent, Ending, Iterate
from distsum.methods.gradient.directions import SpectralDirection, StepRegion


def descend(problem, x, tol=1e-6, limit=1000):
    """Return the last iterate of one descent, which no audit has judged."""
    presolved = instance_of(problem)
    descent = Descent(presolved, tol)
    iterate = descent.begin(np.array(x, float) - presolved.preparation.origin)
    while iterate.ending is Ending.RUNNING and iterate.iteration < limit:
        iterate = descent.iterate(iterate)
    return iterate


def algebra(seed):
    return ds.minimize(expressions.draw_expression(seed)[0], expressions.BOX)


# Scales.


def test_a_loose_tolerance_does_not_make_the_start_stationary():
    problem = ds.minimize(ds.Exp([[0.1], [-0.1]]), ds.Box(-9, 9))
    assert descend(problem, [1], tol=10).fun == pytest.approx(2, rel=1e-3)


def test_a_start_at_a_zero_of_the_objective_does_not_set_the_unit():
    A, x = np.random.default_rng(0).normal(size=(2, 3, 3))
    problem = ds.minimize(ds.Quadratic(A[:, None], -(A @ x[0])[:, None]), x0=x[0] + 1e-14)
    presolved = instance_of(problem)
    descent = Descent(presolved, 1e-6)
    descent.begin(presolved.centre)
    assert descent.scales.unit > 1e-3


def test_an_objective_that_vanishes_on_the_feasible_set_is_stationary():
    a = np.array([0.3, 0.7, -0.1])
    problem = ds.minimize(ds.Affine(a, -0.1), ds.Polyhedron(A_eq=a, b_eq=0.1), x0=[1.1, 0.3, 0.7])
    presolved = instance_of(problem)
    descent = Descent(presolved, 1e-6)
    iterate = descent.iterate(descent.begin(presolved.centre))
    assert iterate.ending is Ending.STATIONARY and descent.scales.unit > 1e-3


def test_typical_sizes_follow_the_growth_of_the_other_variables_up_to_a_limit():
    presolved = instance_of(ds.minimize(ds.Affine([[1, 1], [1, -1]]), ds.Box(0)))
    typical, scale = Descent(presolved, 1e-6).scales.typical, presolved.scale
    assert typical(scale * [100, 0])[1] == pytest.approx(50 * scale[1])
    assert typical(scale * [1e9, 0])[1] == pytest.approx(1e3 * scale[1])


# Termination.


def test_the_newton_decrement_confirms_what_rounding_hides_from_the_gradient():
    valley = [ds.Quadratic([[[1e5, -1e5]]], [[0.3]]), ds.Exp([[1, 0], [0, -0.7]])]
    problem = ds.minimize(valley)
    assert descend(problem, instance_of(problem).centre, tol=1e-9).ending is Ending.STATIONARY


def test_a_gradient_that_has_underflowed_is_not_stationary():
    def gradient(i, x):
        return -1 / (x * np.log(x) ** 2)

    term = ds.Custom(1, 1, lambda i, x: 1 / np.log(x[0]), gradient, gradient)
    last = descend(ds.minimize(term, ds.Box(2)), [3], limit=5000)
    assert last.ending is Ending.STALLED and last.x[0] < 1e70


def test_newton_steps_that_make_no_progress_end_the_descent():
    assert ds.solve(algebra(27), "gradient").iterations < 150


def test_newton_steps_that_creep_end_the_descent():
    assert ds.solve(algebra(28), "gradient", max_iter=1000).status != "iteration_limit"


def test_a_heavily_damped_newton_step_confirms_nothing():
    assert ds.solve(algebra(24), "gradient").iterations < 250


def test_a_wrong_gradient_is_given_up_at_once():
    term = ds.Custom(1, 2, lambda i, x: x @ x + 1, lambda i, x: x, gradient=lambda i, x: 1 - x)
    result = ds.solve(ds.minimize(term, x0=[3, 3]), "gradient", starts=1)
    assert result.status == "stalled" and result.iterations < 40


# Steps.


def test_a_step_does_not_land_where_a_root_has_an_infinite_slope():
    gains = [ds.Power([[1, 0]], 0, 0.5), ds.Affine([[-20, 1]])]
    last = descend(ds.maximize(gains, ds.Box(0, 1)), [0.9, 0.5])
    assert last.fun == pytest.approx(-1 - 1 / 80) and last.iteration < 22


def test_spectral_steps_lengthen_where_there_is_no_curvature():
    problem = ds.minimize(ds.Affine(np.geomspace(1e-2, 1, 100), 1e4), ds.Box(0, 1))
    last = descend(problem, np.full(100, 0.5))
    assert last.fun == pytest.approx(1e4) and last.iteration < 20


def test_a_very_long_spectral_step_still_meets_the_equalities():
    a = np.random.default_rng(0).uniform(1, 2, 100)
    problem = ds.minimize(ds.Affine(a, 1), ds.Polyhedron(A_eq=a, b_eq=1))
    presolved = instance_of(problem)
    descent = Descent(presolved, 1e-6)
    iterate = descent.begin(presolved.centre)
    iterate.spectral_length = 1e8
    spectral = SpectralDirection(StepRegion(presolved), keeps_secant_pairs=False)
    assert np.abs(spectral.propose(iterate, descent.scales.at(iterate))).max() < 1e-9


def test_cobb_douglas_variables_keep_off_their_axes():
    rng = np.random.default_rng(0)
    outputs = ds.CobbDouglas(1, rng.dirichlet(np.full(6, 0.2), 3))
    ratios, budget = outputs / ds.Affine(rng.random((3, 6)), 1), ds.Polyhedron(np.ones(6), 10, lb=0)
    result = ds.solve(ds.maximize(ratios, budget), "gradient", starts=1)
    assert result.status == "stationary" and result.iterations < 25


def test_the_model_of_a_flat_objective_is_definite_despite_rounding():
    result = ds.solve(special_problems.hidden_ray(), "gradient")
    assert result.status == "unbounded" and result.iterations < 20


def test_a_newton_model_over_a_custom_set_is_minimised_closely():
    rng = np.random.default_rng(0)
    A = rng.normal(size=(4, 4)) * np.geomspace(1, 30, 4)[:, None]
    squares = ds.Quadratic(A[:, None], rng.normal(size=(4, 1)), 1)
    problem = ds.minimize(squares, ds.CustomSet(lambda x: np.clip(x, -9, 9)))
    result = ds.solve(problem, "gradient", starts=1)
    assert result.status == "optimal" and result.iterations < 25


def test_the_minimiser_is_predicted_when_the_smoothing_is_reduced():
    result = ds.solve(special_problems.facility_chain(), "gradient")
    assert result.status == "stationary" and result.iterations < 55


def test_the_damping_rises_after_a_shortened_step():
    assert ds.solve(branch_sums.with_epsilons(6)[0]).iterations < 220


# Rays and poles.


def test_fast_growth_calls_for_a_ray_search_before_it_is_due():
    last = descend(ds.minimize(ds.Affine([[-1, 1], [-1, 0]]), ds.Box(0)), [1, 1])
    assert last.ending is Ending.UNBOUNDED and last.iteration < 8


def test_a_pole_is_found_long_before_the_descent_stalls():
    result = ds.solve(special_problems.pole(), "gradient")
    assert result.status == "unbounded" and result.iterations < 64


def test_a_limit_is_recognised_where_the_fall_is_lost_in_rounding():
    last = descend(special_problems.limit_along_a_ray(), [1, 1], tol=1e-13)
    assert last.ending is Ending.NOT_ATTAINED


def test_a_converging_descent_searches_for_rays_only_at_its_end(monkeypatch):
    searches, rays = [], RecessionSearch.rays
    monkeypatch.setattr(RecessionSearch, "rays", lambda *at: searches.append(at) or rays(*at))
    monkeypatch.delattr(RecessionSearch, "pole_near")
    last = descend(ds.minimize(ds.Norm(np.ones((3, 1, 1)), [[0], [-1], [-3]])), [1.1])
    assert last.ending is Ending.STATIONARY and last.iteration > 8
    assert len(searches) == 1


def test_a_brief_run_finds_a_ray_before_its_first_search_is_due():
    presolved = instance_of(ds.minimize(ds.Affine([[-1, 1], [-1, 0]]), ds.Box(0)))
    last = Descent(presolved, 1e-6).run_briefly(np.array([50.0, 0.0]), 1, np.inf)
    assert (last.ending, last.iteration) == (Ending.UNBOUNDED, 1) and last.ray[0] > 0


# Certificates and checkpoints.


def test_the_descent_proves_one_large_ratio_over_a_box():
    rng, stages = np.random.default_rng(0), set()
    ratio = ds.Affine(rng.uniform(0.1, 1, 300)) / ds.Norm(rng.normal(size=(1, 400, 300)))
    problem = ds.maximize(ratio, ds.Box(0.01, 1))
    result = ds.solve(problem, callback=lambda progress: stages.add(progress.stage))
    assert result.status == "optimal" and "interior" not in stages


def test_newton_steps_finish_a_refinement_that_spectral_steps_do_not():
    rng = np.random.default_rng(0)
    rows, rotation = rng.normal(size=(400, 100)), np.linalg.qr(rng.normal(size=(100, 100)))[0]
    A = rows @ (rotation * np.geomspace(1, 300**0.5, 100)).T
    squares = ds.Quadratic(A[:, None], rng.normal(size=(400, 1)))
    assert ds.solve(ds.minimize(squares)).status == "optimal"


def test_refinement_ends_once_the_reduced_costs_are_rounding_errors():
    rng = np.random.default_rng(0)
    result = ds.solve(ds.minimize(ds.Quadratic(rng.normal(size=(800, 1, 30)), np.ones((800, 1)))))
    assert result.status == "optimal" and result.iterations < 50


def test_a_checkpoint_holds_every_field_but_those_of_the_log():
    last = descend(special_problems.limit_along_a_ray(), [1, 1])
    last.pole = np.ones(2)
    state = last.save()
    assert len(state) == len(vars(last)) - 3 + len(last.evaluation)
    loaded = Iterate.load(state)
    assert loaded.ending is Ending.NOT_ATTAINED
    for name in vars(last).keys() - {"step_kind", "predicted_decrease"}:
        np.testing.assert_equal(getattr(loaded, name), getattr(last, name))
