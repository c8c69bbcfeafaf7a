"""Presolve keeps the feasible set, and reports what it did."""

import logging

import numpy as np
import pytest
import scipy.optimize
from awkward import SETS, draw, with_rows_repeated
from launch import cli

import distsum as ds
from distsum.prepare.presolve import Presolve
from distsum.sets.shapes import intersect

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


def test_a_row_forces_its_variables_although_its_limit_is_rounded():
    region = presolve(ds.Polyhedron([1, 1], 0.3, lb=[0.1, 0.2]), 2).region  # 0.1 + 0.2 > 0.3
    assert (region.rows, region.ub.tolist()) == (0, [0.1, 0.2])


def test_two_rows_may_fix_a_variable_at_values_that_round_differently():
    region = presolve(ds.Polyhedron([[1], [-1]], [0.3, -(0.1 + 0.2)]), 1).region
    assert region.rows == 0
    assert region.lb == region.ub == pytest.approx(0.3)


def test_bound_propagation_finds_every_bound_that_presolve_does():
    n = 40  # x₀ = 1 and xⱼ = xⱼ₋₁, listed so that each round settles one more
    chain = (np.eye(n) - np.eye(n, k=-1))[::-1]
    over = ds.Polyhedron(A_eq=chain, b_eq=np.eye(n)[-1])
    fixed = np.isfinite(presolve(over, n).region.lb)
    assert 1 < fixed.sum() < n
    assert np.isfinite(intersect(over, n).implied_box[0][fixed]).all()


def presolve_log(caplog, problem, **options):
    with caplog.at_level(logging.DEBUG, "distsum"):
        result = ds.solve(problem, **options)
    lines = [record.getMessage() for record in caplog.records]
    return result, [line[len("presolve: ") :] for line in lines if line.startswith("presolve: ")]


def test_the_verbose_log_counts_each_reduction(caplog):
    rows = [
        ([1, 1, 0, 0, 0], 100),  # redundant
        ([1, 2, 0, 0, 0], 6),
        ([2, 4, 0, 0, 0], 13),  # parallel to the last
        ([0, 0, 0, 1, 1], 0),  # forcing
        ([0, 0, 2, 0, 0], 7),  # singleton
        ([0, 1, 1, 0, 0], 4),
        ([0, -1, -1, 0, 0], -4),  # opposite to the last
    ]
    over = ds.Polyhedron(*zip(*rows, strict=True), lb=0, ub=5)
    ratio = ds.Affine([[1, 1, 0.1 + 0.2 - 0.3, 1, 1]], 1) / ds.Affine([[1, 2, 1, 1, 1]], 2)
    result, lines = presolve_log(caplog, ds.minimize(ratio, over))
    assert lines[:-1] == [
        "2 of 7 linear rows remain",
        "redundant rows removed: 1",
        "parallel rows removed: 1",
        "forcing rows removed: 1",
        "rows turned into bounds: 1",
        "pairs of inequalities joined into equalities: 1",
        "variables fixed: 2",
        "small coefficients dropped: 1",
    ]
    assert lines[-1].startswith("variables scaled by ")
    assert np.array_equal(result.x, ds.solve(ds.minimize(ratio, over)).x)


def test_the_verbose_log_gives_the_shift_and_the_scaling(caplog):
    problem = ds.minimize(ds.Affine([[1, 1e3]]), ds.Box([1e9, 0], [1e9 + 2, 2e-3]))
    assert presolve_log(caplog, problem)[1][1:] == [
        "variables shifted: 1, by up to 1e+09",
        "variables scaled by 0.002 to 2",
    ]


def test_auxiliary_problems_stay_out_of_the_verbose_log(caplog):
    x, t = ds.Norm([[[1, 0]]], [[-1]]), ds.Affine([[0, 1]])
    problem = ds.minimize(ds.Affine([[0, 0]], 1) / t, [ds.Box(ub=4), x + ds.Exp([[1, 0]]) - t <= 0])
    result, lines = presolve_log(caplog, problem)
    assert result.fun == pytest.approx(0.25)
    assert lines[0].startswith("redundant rows added for signs")
    assert sum("linear rows remain" in line for line in lines) == 1


@pytest.mark.mpi
def test_ranks_report_the_same_presolve_once(tmp_path):
    A = np.random.default_rng(0).uniform(0.5, 1, (8, 3))
    A[0, 0] = A[7, 1] = 0.1 + 0.2 - 0.3  # one for each rank
    ds.save(
        ds.minimize(ds.Affine(A, 1) / ds.Affine(A[:, ::-1] + 1, 2), ds.Box(0, 1)), tmp_path / "p.h5"
    )
    done = cli("run", "p.h5", "--verbose", "--starts", 1, "--out", "r.h5", ranks=2, cwd=tmp_path)
    assert done.returncode == 0
    assert (done.stdout + done.stderr).count("presolve: small coefficients dropped: 2") == 1
