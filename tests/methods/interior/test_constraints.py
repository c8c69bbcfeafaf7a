"""Constraints that are neither rows nor balls."""

import numpy as np
import pytest
from level_problems import distance

import distsum as ds
from distsum import Affine, Exp, Log, Norm, Power, maximize, minimize

I2, I3 = np.eye(2), np.eye(3)
ELLIPSE = Norm(np.diag([1, 2]), [0, 0]) <= 1
PRICES, SHARES, RATES = np.arange(1, 21), np.eye(40)[:20], np.eye(40)[20:]
KNOWN = {
    "a thin lens": (
        minimize(Affine([0, 1]), [distance(0, 0) <= 1, distance(1.9999, 0) <= 1]),
        -((1 - 0.99995**2) ** 0.5),
    ),
    "one point": (minimize(Affine([1, 1]), distance(1, 2) <= 0), 3),
    "a steep exponential": (
        minimize(Affine([0, 1]), [Exp([1, 0]) <= Affine([0, 1]), Affine([1, 0]) >= 15]),
        np.exp(15),
    ),
    "a sum of exponentials": (maximize(Affine([1, 1]), Exp(I2).sum() <= 1), -np.log(4)),
    "logarithms in epigraph form": (
        maximize(Affine(RATES), [Affine(RATES) <= Log(SHARES), Affine(PRICES @ SHARES) <= 1]),
        -np.log(20 * PRICES).sum(),
    ),
    "a geometric mean": (minimize(Affine([1, 4]), ds.CobbDouglas(1, [[0.5, 0.5]]) >= 1), 4),
    "a ratio": (maximize(Affine([0, 1]), [distance(0, 0) / Affine([1, 0]) <= 2, ds.Box(-5, 1)]), 1),
    "a ratio that is 0/0 just outside": (
        maximize(Power([1, 0], 0, 0.5) / Affine([0, 1]), Exp([1, 0]) <= Affine([0, 1])),
        (2 * np.e) ** -0.5,
    ),
    "a denominator kept positive": (maximize(1 / Affine([1, 1], 2), ELLIPSE), 1 / (2 - 1.25**0.5)),
    "a denominator kept negative": (minimize(1 / Affine([1, 1], -2), ELLIPSE), 1 / (1.25**0.5 - 2)),
    "a denominator that is an epigraph": (
        maximize(
            Affine([1, 2, 0]) / Affine([0, 0, 1]),
            [Norm(I3[:2], [0, 0]) <= Affine([0, 0, 1]), Affine([1, 1, 0]) == 1],
        ),
        5**0.5,
    ),
}


@pytest.mark.parametrize("name", KNOWN)
def test_a_known_optimum(solve, name):
    problem, best = KNOWN[name]
    result = solve(problem)
    assert (result.status, result.fun) == ("optimal", pytest.approx(best, rel=2e-6, abs=1e-6))
    assert problem._violation(result.x) <= 1e-7


def test_many_denominators_get_their_signs_from_a_box_around_the_set(solve):
    angles = np.linspace(0, 2 * np.pi, 40, endpoint=False)
    depths = Affine(np.c_[np.cos(angles), np.sin(angles)], 1.1)
    result = solve(ds.minimax(1 / depths, ELLIPSE))
    assert (result.status, result.fun) == ("optimal", pytest.approx(1 / 1.1, rel=1e-6))


def test_a_denominator_that_still_changes_sign_is_refused():
    with pytest.raises(ds.InputError, match="denominator changes sign"):
        ds.solve(maximize(1 / Affine([1, 1], 1.1), ELLIPSE))


@pytest.mark.parametrize(
    "problem",
    [
        minimize(Affine([1, 1]), [distance(0, 0) <= 1, distance(2.0001, 0) <= 1]),
        minimize(Affine([1, 1]), [distance(0, 0) ** 2 <= 1, distance(3, 1) ** 2 <= 1]),
        minimize(Affine([1, 1]), [Exp(I2).sum() <= 1, Affine([1, 1]) >= 0]),
        maximize(Affine(I2, 1) / Affine(I2[::-1], 2), [Log(I2).sum() >= 1, Affine([1, 1]) <= 2]),
        ds.minimax(Affine(I2), [distance(0, 0) <= 1, Affine([1, 1]) >= 2]),
        maximize(1 / Affine([1, -1]), [ELLIPSE, Affine([1, 1]) >= 2]),
    ],
    ids=["norms", "squares", "exponentials", "logarithms", "minimax", "with a pole"],
)
def test_a_contradiction_is_proved(solve, problem):
    assert solve(problem).status == "infeasible"


def test_a_ray_must_keep_to_them(solve):
    above = Power([1, 0], 0, 2) <= Affine([0, 1])
    assert solve(minimize(Affine([0, -1]), above)).status == "unbounded"
    result = solve(minimize(Affine([-1000, 1]), above))
    assert (result.status, result.fun) == ("optimal", pytest.approx(-250_000, rel=1e-6))


def test_what_no_method_takes_is_refused_with_the_reason():
    custom = ds.Custom(2, 2, lambda i, x: x @ x, lambda i, x: 2 * x)
    with pytest.raises(ds.InputError, match="nonlinear constraint together with a Custom term"):
        ds.solve(minimize(custom, ELLIPSE))
    with pytest.raises(ds.InputError, match="minimax together with a CustomSet"):
        ds.solve(ds.minimax(Affine(I2), ds.CustomSet(np.abs)))
