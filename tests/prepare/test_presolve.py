"""Presolve states the same set."""

import numpy as np
import pytest
import scipy.optimize
from awkward import SETS, draw, with_rows_repeated

import distsum as ds
from distsum.prepare.presolve import Presolve

pytestmark = pytest.mark.filterwarnings("ignore")


def presolve(over, n):
    return Presolve(ds.minimize(ds.Affine(np.ones(n)), over)._region, np.ones(n))


def least(region, cost):
    rows = region.A_ub, region.b_ub, region.A_eq, region.b_eq
    return scipy.optimize.linprog(cost, *rows, np.column_stack([region.lb, region.ub]))


@pytest.mark.parametrize("seed", range(4 * len(SETS)))
def test_every_cost_has_the_same_least_value(seed):
    rng = np.random.default_rng(seed)
    original = with_rows_repeated(draw(seed), rng).problem()._region
    smaller = Presolve(original, np.ones(original.n)).region
    assert smaller.rows < original.rows or not original.rows
    for cost in rng.normal(size=(3, original.n)):
        assert least(smaller, cost).fun == pytest.approx(least(original, cost).fun, abs=1e-9)


def test_rows_that_leave_no_room_fix_their_variables_in_turn():
    region = presolve(ds.Polyhedron([[1, 1, 0], [-1, 0, 2]], [0, 3], lb=0), 3).region
    assert (region.rows, region.ub.tolist()) == (0, [0, 0, 1.5])


def test_facing_rows_become_an_equality_whose_multiplier_goes_back_to_one_of_them():
    smaller = presolve(ds.Polyhedron([[1, 2], [5, 10], [-3, -6]], [1, 9, -3]), 2)
    assert (len(smaller.region.b_eq), len(smaller.region.b_ub)) == (1, 0)
    original = np.array([[1, 2], [5, 10], [-3, -6]])
    for multiplier in (2.0, -2.0):
        back = smaller.original_multipliers(np.array([multiplier]))
        assert (back >= 0).all()
        np.testing.assert_allclose(back @ original, multiplier * smaller.region.A_eq[0])


def test_contradictory_rows_are_all_kept():
    assert presolve(ds.Polyhedron([[1, 0], [-1, 0], [1, 1]], [1, -2, 9]), 2).region.rows == 3
