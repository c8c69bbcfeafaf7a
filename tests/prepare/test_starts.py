"""Starting points lie in the feasible region and inside the domains of the terms."""

import numpy as np
import pytest
from inside import instance_of

import distsum as ds
from distsum.prepare.optima import programs_are_cheap


@pytest.fixture(autouse=True)
def quiet():
    with np.errstate(all="ignore"):
        yield


@pytest.mark.parametrize("width", [1.0, 1e-3, 1e-5, 1e-9])
def test_the_centre_is_as_deep_in_a_domain_as_the_region_allows(width):
    sliver = ds.Polyhedron([[1, -1], [-1, 1]], [width, 0], lb=0, ub=2)
    x = instance_of(ds.maximize(ds.Log([[1, -1]]), sliver, x0=[1, 1])).centre
    assert x[0] - x[1] >= 1e-3 * width


def test_the_region_may_pin_the_centre_to_the_boundary_of_a_closed_domain():
    roots = ds.Power([[1, -1, 0], [0, 1, -1]], 0, 0.5)
    problem = ds.maximize(roots, ds.Box([1, 1, 0], [1, 1, 2]), x0=[1, 1, 1])
    assert ds.solve(problem, "gradient").fun == pytest.approx(1)


def test_a_start_within_rounding_of_a_boundary_is_moved_inside():
    x = instance_of(ds.maximize(ds.Log([[1, -1]]), ds.Box(0, 2), x0=[1 + 1e-12, 1])).centre
    assert x[0] - x[1] > 1e-3


def test_the_centre_enters_more_domains_than_one_round_takes():
    n = 300
    steps = np.eye(n, 2 * n) - np.eye(n, 2 * n, k=n)
    x = instance_of(ds.maximize(ds.Log(steps), ds.Box(0, 2), x0=np.ones(2 * n))).centre
    assert (steps @ x > 1e-3).all()


def test_the_centre_is_off_the_axes_of_a_cobb_douglas_term():
    problem = ds.maximize(ds.CobbDouglas(1, [[0.5, 0.5]]), ds.Box(0, 1), x0=[0, 1])
    assert (instance_of(problem).centre > 1e-3).all()


def test_random_starts_vary_beside_a_fixed_variable():
    over = ds.Polyhedron(A_eq=[0.7, 1.3, -1], b_eq=0, lb=[0, 0, 1], ub=1)
    presolved = instance_of(ds.minimize(ds.Affine([[1, 2, 1]]), over))
    starts = np.array([presolved.start(k, 0) for k in range(1, 9)])
    assert starts @ [0.7, 1.3, 0] == pytest.approx(1)
    assert len(set(starts[:, 0])) == 8


def test_a_cobb_douglas_variable_that_the_rows_hold_at_zero_is_fixed():
    over = ds.Polyhedron(A_eq=[[1, 0.3, 0.7], [0, 0.3, 0.7]], b_eq=[0.1 + 0.2, 0.3], lb=0)
    presolved = instance_of(ds.maximize(ds.CobbDouglas(1, [[0.1, 0.4, 0.5]]), over))
    assert presolved.region.ub[0] == 0
    assert (presolved.centre[1:] > 1e-3).all()


def test_random_starts_reach_every_corner_but_stay_inside():
    presolved = instance_of(ds.minimize(ds.Affine([[1, 2, 1]]), ds.Box([0, 0, 1], [1, 1, 1])))
    starts = np.array([presolved.start(k, 0) for k in range(1, 60)])
    assert (starts[:, 2] == 1).all()
    assert ((starts[:, :2] > 0) & (starts[:, :2] < 1)).all()
    near_corner = (np.abs(starts[:, :2] - 0.5) > 0.4).all(axis=1)
    assert len({tuple(x) for x in starts[near_corner, :2].round()}) == 4
    assert (np.abs(starts[:, :2] - 0.5) < 0.35).all(axis=1).sum() >= 6


@pytest.mark.parametrize(
    ("m", "rows", "n", "cheap"),
    [
        (20, 20, 5, True),
        (40, 20, 5, False),
        (20, 400, 5, False),
        (5, 900, 5, True),
        (5, 90, 300, False),
    ],
)
def test_the_minima_of_the_components_are_found_unasked_only_if_cheap(m, rows, n, cheap):
    rng = np.random.default_rng(0)
    over = ds.Polyhedron(rng.random((rows, n)), 1, lb=0)
    assert (
        programs_are_cheap(instance_of(ds.minimize(ds.Affine(rng.random((m, n))), over))) == cheap
    )
