"""The origin, the scaling and the removal of small coefficients."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

import distsum as ds
from distsum.parallel.team import Team
from distsum.prepare.block import ComponentBlock
from distsum.prepare.original import OriginalProblem
from distsum.prepare.preparation import Preparation, PresolveSettings
from distsum.prepare.sample import Sample
from distsum.prepare.scaling import Incidence


@pytest.mark.parametrize("seed", range(20))
def test_groups_and_centred_sums(seed):
    rng = np.random.default_rng(seed)
    pattern = rng.random((30, 40)) < rng.uniform(0.01, 0.1)
    rows, columns = rng.permutation(np.argwhere(pattern)).T
    incidence = Incidence(Sample(rows, columns, np.ones(len(rows)), *np.zeros((2, 30))), 40)
    linked = sp.csr_array(1.0 * pattern.T @ pattern)
    assert np.array_equal(incidence.groups(), connected_components(linked, directed=False)[1])
    c = rng.standard_normal(40)
    means = pattern @ c / np.maximum(pattern.sum(axis=1), 1)
    assert incidence.centred_sums(c) == pytest.approx((pattern * (c - means[:, None])).sum(axis=0))


def prepared(groups, over=None):
    problem = ds.minimize(groups, over)
    with np.errstate(all="ignore"):
        original = OriginalProblem(problem, ComponentBlock(problem, Team()))
        return Preparation(original, None, PresolveSettings())


def assert_sizes(preparation, expected):
    assert np.abs(np.log10(preparation.scale / expected)).max() < 1


def ratios(A, constants=1.0):
    return ds.Affine(A, constants) / ds.Affine(A[::-1], constants)


DATA = np.random.default_rng(0).uniform(0.5, 1, (6, 3))
UNITS = np.array([1e-4, 1.0, 1e5])
NOISE = 0.1 + 0.2 - 0.3


def test_sizes_follow_the_units_along_a_chain_of_rows():
    n = 60
    units = 10.0 ** np.linspace(-6, 6, n)
    chain = (np.eye(n) - np.eye(n, k=1)) / units
    assert_sizes(prepared(ds.Quadratic(chain[:, None], np.eye(n)[:, -1:])), units)


def test_the_square_of_a_size_is_finite():
    chain = np.eye(40) - 1e-7 * np.eye(40, k=1)  # each variable is 1e7 times the one before
    squares = prepared(ds.Quadratic(chain[:-1, None], np.eye(39)[:, :1])).scale ** 2
    assert np.isfinite(squares).all()


def test_variables_of_like_size_get_the_same_scale():
    assert len(set(prepared(ratios(DATA), ds.Box(0)).scale)) == 1


@pytest.mark.parametrize("tiny", [1e-13, 1e-19])
def test_a_tiny_coefficient_has_no_say_in_the_sizes(tiny):
    A = DATA[:2].copy()
    A[0, 0] = tiny
    assert_sizes(prepared(ratios(A), ds.Box(0)), 0.5)


def test_a_coefficient_that_is_tiny_only_after_equilibration_has_no_say_either():
    A = DATA[:3] / UNITS
    A[0, 0] *= 1e-14
    assert_sizes(prepared(ratios(A), ds.Box(0)), 0.5 * UNITS)


@pytest.mark.parametrize("epsilon", [1e-9, 1e-16])
def test_epsilons_have_no_say_although_they_are_the_majority(epsilon):
    constants = np.array([1, 1, *[epsilon] * 4])
    assert_sizes(prepared(ratios(DATA, constants), ds.Box(0)), 0.5)


def test_a_stand_in_for_infinity_is_no_size():
    assert_sizes(prepared(ds.Affine(DATA), ds.Box(0, 1e20)), 1.0)


def test_a_constraint_outweighs_the_constants_of_the_terms():
    budget = ds.Polyhedron(np.ones(3), 9e2, lb=0)
    assert_sizes(prepared(ratios(DATA, 2e-3), budget), 3e2)


def test_a_variable_that_the_first_sample_misses_still_gets_its_size():
    A = np.zeros((8000, 3))
    A[:, :2], A[1, 2] = 1.0, 1e-6
    assert_sizes(prepared(ds.Affine(A, 1) / ds.Affine(A, 2), ds.Box(0)), [1, 1, 1e6])


def least_squares_around(offset):
    A = np.random.default_rng(0).uniform(0.5, 1, (30, 3))
    return ds.Quadratic(A[:, None], (np.cos(np.arange(30)) - offset * A.sum(axis=1))[:, None])


def test_the_origin_stays_if_the_centre_is_near():
    assert not prepared(least_squares_around(10.0)).origin.any()


@pytest.mark.parametrize("limit", [None, 6e7, 1e12])
def test_the_origin_moves_to_a_distant_centre_whatever_inactive_rows_say(limit):
    over = limit and ds.Polyhedron([1, 1, 1], limit)
    assert prepared(least_squares_around(1e7), over).origin == pytest.approx(np.full(3, 1e7), abs=1)


@pytest.mark.parametrize(
    ("A_ub", "b_ub", "cleaned"),
    [
        ([[1, 1, NOISE]], [1], [[1, 1, 0]]),
        ([[1, 1, 1e-14]], [1], [[1, 1, 1e-14]]),  # small in its row, but not in its column
        ([[1e-9, 1e-9, 5e-16]], [1e-9], [[1e-9, 1e-9, 5e-16]]),  # and the reverse
        ([[1, 1, 1], [NOISE, NOISE, 0]], [1, -NOISE], [[1, 1, 1]]),  # 0 ≤ 0, which is redundant
    ],
)
def test_only_rounding_error_is_dropped(A_ub, b_ub, cleaned):
    A = DATA.copy()
    A[0, 0] = NOISE
    assert (
        prepared(ratios(A), ds.Polyhedron(A_ub, b_ub, lb=-1, ub=1)).region.A_ub.tolist() == cleaned
    )
