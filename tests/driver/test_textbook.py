"""Textbook problems as people first write them: with no offsets, budgets or spare bounds."""

import numpy as np
import pytest
import scipy.optimize

import distsum as ds


@pytest.mark.parametrize("gain", [1, 37, 1e4])
@pytest.mark.parametrize("method", ["auto", "gradient"])
def test_rate_over_power_is_best_at_zero_over_zero(method, gain):
    gains = gain * np.array([1.0, 2.0])
    rates, powers = ds.Log(np.diag(gains), 1), ds.Affine(np.eye(2))
    for ratios, best in [(rates / powers, 3 * gain), (rates.sum() / powers.sum(), 2 * gain)]:
        result = ds.solve(ds.maximize(ratios, ds.Box(0, 1)), method)
        assert result.status in ("optimal", "stationary")
        assert result.fun == pytest.approx(best, rel=2e-6)
    assert (rates / powers)([1e-16 / gain, 1e-30]) == pytest.approx(gains, rel=1e-15)


@pytest.mark.parametrize("unit", [1, 1e-4, 1e4])
def test_an_exponent_gives_its_variable_a_size(unit):
    x = ds.Affine([[unit]])
    for problem, best in [
        (ds.minimize(np.exp(x) / x, x >= 0), np.e),
        (ds.maximize(x / np.exp(x), x >= 0), 1 / np.e),
    ]:
        result = ds.solve(problem)
        assert (result.status, result.fun) == ("optimal", pytest.approx(best, rel=1e-6))


@pytest.mark.parametrize("unit", [1, 1e4])
def test_a_denominator_that_only_a_curved_constraint_keeps_positive(unit):
    x = ds.Affine(unit * np.eye(2))
    result = ds.solve(ds.maximize(x[0] / (x[1] + 1), x[0] ** 2 <= x[1]))
    assert (result.status, result.fun) == ("optimal", pytest.approx(0.5, rel=1e-6))


@pytest.mark.parametrize(("level", "status"), [(0.49, "feasible"), (0.5, "infeasible")])
def test_linear_constraints_give_the_denominators_of_inequalities_their_sign(level, status):
    power = ds.Affine(np.eye(3))
    signal = power / ((1 - np.eye(3)) @ power + 1)
    assert ds.solve(ds.feasible(signal >= level, over=power >= 0)).status == status


@pytest.mark.parametrize("seed", [2, 5])
def test_an_efficiency_whose_weights_are_kept_above_an_epsilon(seed):
    """Weights can grow until the epsilon counts for nothing, so the score is that without it."""
    rng, weights = np.random.default_rng(seed), ds.Affine(np.eye(5))
    inputs = rng.lognormal(0, 0.5, (25, 3)) * [1e2, 1e6, 1]
    outputs = rng.lognormal(0, 0.5, (25, 2)) * [1e4, 10]
    scores = (outputs @ weights[3:]) / (inputs @ weights[:3])
    rows, own = np.c_[-inputs / inputs[0], outputs / outputs[0]], [[1, 1, 1, 0, 0]]
    best = -scipy.optimize.linprog([0, 0, 0, -1, -1], rows, np.zeros(25), own, 1).fun
    result = ds.solve(ds.maximize(scores[0], [weights >= 1e-6, scores <= 1]))
    assert result.status in ("optimal", "not_attained")
    assert result.fun == pytest.approx(best, rel=1e-6)
