"""Presolve states the same set."""

import numpy as np
import pytest
import scipy.optimize
from awkward import SETS, draw, with_rows_repeated

import distsum as ds
from distsum.prepared.presolve import Presolved

pytestmark = pytest.mark.filterwarnings("ignore")


def presolved(over, n):
    return Presolved(ds.minimize(ds.Affine(np.ones(n)), over)._region, np.ones(n))


def least(region, cost):
    rows = region.A_ub, region.b_ub, region.A_eq, region.b_eq
    return scipy.optimize.linprog(cost, *rows, np.column_stack([region.lb, region.ub]))


@pytest.mark.parametrize("seed", range(4 * len(SETS)))
def test_every_cost_has_the_same_least_value(seed):
    rng = np.random.default_rng(seed)
    stated = with_rows_repeated(draw(seed), rng).problem()._region
    smaller = Presolved(stated, np.ones(stated.n)).region
    assert smaller.rows < stated.rows or not stated.rows
    for cost in rng.normal(size=(3, stated.n)):
        assert least(smaller, cost).fun == pytest.approx(least(stated, cost).fun, abs=1e-9)


def test_rows_that_leave_no_room_fix_their_variables_in_turn():
    region = presolved(ds.Polyhedron([[1, 1, 0], [-1, 0, 2]], [0, 3], lb=0), 3).region
    assert (region.rows, region.ub.tolist()) == (0, [0, 0, 1.5])


def test_facing_rows_become_an_equality_whose_multiplier_goes_back_to_one_of_them():
    smaller = presolved(ds.Polyhedron([[1, 2], [5, 10], [-3, -6]], [1, 9, -3]), 2)
    assert (len(smaller.region.b_eq), len(smaller.region.b_ub)) == (1, 0)
    stated = np.array([[1, 2], [5, 10], [-3, -6]])
    for multiplier in (2.0, -2.0):
        back = smaller.stated_multipliers(np.array([multiplier]))
        assert (back >= 0).all()
        np.testing.assert_allclose(back @ stated, multiplier * smaller.region.A_eq[0])


def test_contradictory_rows_are_all_kept():
    assert presolved(ds.Polyhedron([[1, 0], [-1, 0], [1, 1]], [1, -2, 9]), 2).region.rows == 3
