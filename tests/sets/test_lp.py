"""LPs whose answers HiGHS alone gets wrong, and the least value of one linear ratio."""

import numpy as np
import pytest

import distsum as ds
from distsum.compiled.callbacks import Callbacks
from distsum.sets import library_projection
from distsum.sets.fractional import least_ratio
from distsum.sets.lp import LinearProgram
from distsum.sets.projector import Projector
from distsum.sets.shapes import intersect

pytestmark = pytest.mark.filterwarnings("ignore")


def program(over, n):
    return LinearProgram(intersect(over, n), np.ones(n))


def test_a_cost_far_below_the_largest_still_counts():
    found = program(ds.Polyhedron([[0, 1, 1]], [1], lb=0), 3).minimise(np.array([1e13, -1, -2]))
    assert (found.value, found.bound) == (-2, -2)


@pytest.mark.parametrize(("constant", "clearance"), [(1e-12, 1e-12), (0, 0), (-1, 0)])
def test_clearance_is_not_lost_among_large_terms(constant, clearance):
    diagonal = program(ds.Polyhedron([-1, 1], 0, lb=0, ub=1e9), 2)
    assert diagonal.clearance(np.array([1.0, -1]), constant) == clearance


@pytest.mark.parametrize(
    ("top", "bottom", "least", "attained"),
    [
        (([1, 0], 3), ([1, 0], 1), 1, False),
        (([3, 2], 1), ([1, 1], 1), 1, True),
        (([2, 5], 2), ([1, 1], 1), 2, True),  # a ray ties with a point
        (([1, 2], 0), ([1, 1], 0), 1, True),  # beside 0/0
        (([1, 0], -1), ([1, 1], 0), -np.inf, False),
        (([0, -1], 0), ([1, 0], 1), -np.inf, False),
    ],
)
def test_least_ratio_on_the_quadrant(top, bottom, least, attained):
    linear = [(np.array(a, float), b) for a, b in (top, bottom)]
    found = least_ratio(program(ds.Box(0), 2), *linear)
    assert found.bound == pytest.approx(least)
    assert found.bound <= least
    if least == -np.inf:
        assert found.x is None
        return
    N, D = (a @ found.x + b for a, b in linear)
    assert N / D - least == pytest.approx(0 if attained else 1e-7, abs=1e-12)


@pytest.mark.parametrize("far", [1e9, 1e20])
def test_an_idle_bound_does_not_break_the_sparse_projection(far, monkeypatch):
    monkeypatch.setattr(library_projection, "_MOST_DENSE_VARIABLES", 0)
    rng = np.random.default_rng(0)
    A, y = rng.normal(size=(8, 5)), 5 * rng.normal(size=5)
    plain, idle = (
        intersect(ds.Polyhedron(A, 1, lb=-limit, ub=limit), 5) for limit in (np.inf, far)
    )
    expected = Projector(plain, Callbacks())(y, 1.0)
    np.testing.assert_allclose(
        library_projection.nearest_point(idle, y, np.ones(5))[0], expected, atol=1e-9
    )


@pytest.mark.parametrize("seed", range(5))
def test_rounding_in_the_multipliers_does_not_cost_the_bound(seed):
    rng = np.random.default_rng(seed)  # free variables, of which many cost nothing
    A = rng.normal(size=(90, 40)) * (rng.random((90, 40)) < 0.12)
    cost = -(rng.random(90) * (rng.random(90) < 0.05)) @ A
    found = program(ds.Polyhedron(A, rng.random(90)), 40).minimise(cost)
    assert found.bound == found.value > -np.inf


@pytest.mark.parametrize("seed", range(6))
def test_least_ratio_finds_a_lower_value_where_the_denominator_is_an_epsilon(seed):
    rng = np.random.default_rng(seed)
    k, width, epsilon = rng.uniform(1, 3), 10 ** rng.uniform(0, 8), 10 ** -rng.uniform(8, 12)
    c = np.array([0.3, 0.7])  # the ratio is nearly k everywhere, but k/2 at the origin
    simplex = program(ds.Polyhedron([1, 1], width, lb=0), 2)
    assert least_ratio(simplex, (k * c, k * epsilon / 2), (c, epsilon)).value == pytest.approx(
        k / 2
    )


@pytest.mark.parametrize("seed", range(6))
def test_least_ratio_finds_the_pole_at_a_vertex_with_rounding_error(seed):
    rng = np.random.default_rng(seed)
    G, vertex = rng.normal(size=(3, 3)), rng.uniform(1, 2, 3)
    c = G.sum(axis=0)
    simplex = program(ds.Polyhedron(np.vstack([-G, c]), np.append(-G @ vertex, c @ vertex + 1)), 3)
    found = least_ratio(simplex, (np.zeros(3), -1.0), (c, -c @ vertex))
    assert found.value == -np.inf
