"""Activity bounds, and the signs that they prove."""

import numpy as np
import pytest

import distsum as ds
from distsum.sets.activity import ActivityBounds
from distsum.sets.lp import LinearProgram
from distsum.sets.shapes import intersect


def bounds(over, n):
    return ActivityBounds.on(intersect(over, n))


@pytest.fixture
def programs(monkeypatch):
    solved, minimise = [], LinearProgram.minimise
    monkeypatch.setattr(
        LinearProgram, "minimise", lambda *a, **k: solved.append(1) or minimise(*a, **k)
    )
    return solved


def test_lower_bounds_take_lps_only_within_their_budget():
    simplex, A = bounds(ds.Polyhedron([1, 1], 1, lb=0), 2), np.array([[-1.0, -2], [0, 0]])
    assert simplex.lower_bounds(A, np.ones(2)) == pytest.approx([-2, 1])
    assert simplex.lower_bounds(A, np.ones(2), most_lps=1) == pytest.approx([-1, 1])


def test_a_row_that_is_negative_only_by_rounding_keeps_its_sign():
    box, A = bounds(ds.Box([0.3, 0], 1), 2), np.array([[1.0, 0]])
    assert box.first_negative(A, np.array([-(0.1 + 0.2)]), 1.0) is None
    assert box.first_negative(A, np.array([-0.3 - 1e-10]), 1.0) == 0
    assert box.first_negative(np.array([[0.3 - 0.1 - 0.2, 1]]), np.zeros(1), 1.0) is None


def test_a_row_that_vanishes_at_the_first_point_gets_the_right_sign():
    # The first point is the apex of this cone, where the rows are 0 up to rounding error.
    rng = np.random.default_rng(0)
    for _ in range(10):
        G, apex = rng.uniform(0.1, 1, (3, 3)) + np.eye(3), rng.uniform(5, 6, 3)
        weights = rng.uniform(0.1, 1, 3)
        cone, a = bounds(ds.Polyhedron(-G, -G @ apex), 3), weights @ G
        signs, first_open = cone.proved_signs(np.array([a, -a]), np.array([-a @ apex, a @ apex]))
        assert (signs.tolist(), first_open) == ([1, -1], None)


def test_the_multipliers_of_one_lp_settle_other_rows(programs):
    n, rng = 60, np.random.default_rng(0)
    simplex = bounds(ds.Polyhedron(A_eq=np.ones(n), b_eq=1, lb=0), n)
    A = rng.uniform(-1, -0.5, (100, n))
    assert simplex.first_negative(A, np.full(100, 1.1), 1.0) is None
    assert len(programs) <= 5


@pytest.mark.parametrize(("constant", "first"), [(1.001, None), (0.999, 0)])
def test_a_sign_on_a_custom_set_much_larger_than_the_scale(constant, first):
    radius, axes = 1e3, np.array([1.0, 0.1])
    box = bounds(ds.CustomSet(lambda x: np.clip(x, -radius, radius)), 2)
    b = np.array([constant * radius * axes.sum()])
    assert box.first_negative(axes[None], b, 1.0) == first


@pytest.mark.parametrize("seed", range(4))
def test_rounding_error_at_the_origin_shows_no_sign(seed):
    rng = np.random.default_rng(seed)
    G = rng.uniform(0.1, 1, (3, 3)) + np.eye(3)
    a = rng.uniform(0.1, 1, 3) @ G
    cone = bounds(ds.Polyhedron(-G, 0, ub=1e-3), 3)
    signs, first_open = cone.proved_signs(np.array([a, -a]), np.zeros(2))
    assert (signs.tolist(), first_open) == ([1, -1], None)


@pytest.mark.parametrize("seed", range(6))
def test_rounding_error_in_an_lp_refutes_no_sign(seed):
    rng = np.random.default_rng(seed)
    G, apex = rng.normal(size=(12, 12)), 1e3 * rng.normal(size=12)
    a = rng.uniform(0.1, 1, 12) @ G
    cone = bounds(ds.Polyhedron(-G, -G @ apex), 12)
    assert cone.first_negative(a[None], np.array([-a @ apex]), 1.0) is None
