"""Prices of problems with so many rows that the method's own multipliers are used."""

import numpy as np
import priced_problems
import pytest
import scipy.sparse as sp
import sparse_problems

import distsum as ds
from distsum.certificates.multipliers import QuadraticModel
from distsum.driver import shadow_prices

PERIODS = 150


@pytest.fixture
def unpolished(monkeypatch):
    monkeypatch.setattr(QuadraticModel, "multipliers", lambda *_: pytest.fail("it was polished"))


@pytest.mark.usefixtures("unpolished")
@pytest.mark.parametrize("kind", ["ub", "A_ub"])
def test_a_small_plant_in_every_period(kind):
    """The large plant's marginal cost is 30 + 0.02·p, and the small one's is 45 at its capacity."""
    demand, eye = np.linspace(901, 1501, PERIODS), sp.eye_array(2 * PERIODS, format="csr")
    linear, square, capacity = (np.tile(pair, PERIODS) for pair in ([30, 43], [0.01, 1], [2e3, 1]))
    cost = [ds.Affine(linear), ds.Power(sp.diags_array(square**0.5), 0, 2)]
    limits = {"ub": capacity} if kind == "ub" else {"A_ub": eye, "b_ub": capacity}
    over = ds.Polyhedron(A_eq=eye[::2] + eye[1::2], b_eq=demand, lb=0, **limits)
    prices, marginal = ds.solve(ds.minimize(cost, over)).multipliers, 30 + 0.02 * (demand - 1)
    assert prices["A_eq"] == pytest.approx(marginal, rel=1e-3)
    assert prices[kind][1::2] == pytest.approx(45 - marginal, abs=0.05)
    assert not prices[kind][::2].any()


def test_a_degenerate_network_has_prices_that_balance_its_gradient():
    made = sparse_problems.roads(8, 30)
    result = ds.solve(made.problem())
    gradient, prices = made.gradient(result.x), result.multipliers
    residual = gradient - made.over["A_eq"].T @ prices["A_eq"] - prices["lb"]
    assert np.abs(residual).max() <= 3e-2 * np.abs(gradient).max()
    assert (prices["lb"] >= 0).all() and prices["lb"] @ result.x <= 1e-4 * result.fun


@pytest.mark.parametrize("seed", [55, 56])
def test_rough_multipliers_of_a_tiny_row_are_still_polished(seed, monkeypatch):
    monkeypatch.setattr(shadow_prices, "_MANY_ROWS", 0)
    case = priced_problems.allocation(rng := np.random.default_rng(seed))
    prices = case.read(ds.solve(case.build(case.limits), "interior").multipliers)
    assert not priced_problems.faults(case, prices, rng, 3)
