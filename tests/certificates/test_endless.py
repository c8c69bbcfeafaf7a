"""Rays and poles that a local method does not come near, or cannot show."""

import numpy as np
import pytest
from inside import instance_of

import distsum as ds
from distsum.certificates.recession import RecessionSearch
from distsum.prepare.objective import Objective


def beside_a_trap(top, bottom, over):
    """From (0, 0, 1), the second ratio loses more than the first gains by a small step in x."""
    trap = ds.Affine([[0, 0, 0]], 20) / ds.Affine([[1, 0, 0]], 1)
    return ds.maximize([top / bottom, trap], over, x0=[0, 0, 1])


OPEN, SHUT = ds.Box(0, [None, 1, 1]), ds.Box(0, 1)
FAR_PATHS = {
    "ray": beside_a_trap(ds.Affine([[1, 0, 1]]), ds.Affine([[0, 1, 0]], 1), OPEN),
    "root": beside_a_trap(ds.Power([[1, 0, 1]], 1, 0.5), ds.Affine([[0, 1, 0]], 1), OPEN),
    "log": beside_a_trap(ds.Log([[1, 0, 1]], 1), ds.Affine([[0, 1, 0]], 1), OPEN),
    "pole": beside_a_trap(ds.Affine([[0, 0, 1]]), ds.Affine([[-1, 1, 0]], 1), SHUT),
    "ray within rows": beside_a_trap(
        ds.Affine([[1, 0, 0]]),
        ds.Affine([[-1, 1, 0]], 1),
        ds.Polyhedron([[1, -1, 0]], 0, lb=0, ub=[None, None, 1]),
    ),
    # x/(1 + 9z) outruns −x/2 only once z has left 1, where 30z holds it.
    "ray from elsewhere": ds.maximize(
        ds.Affine([[1, 0, 0], [-1, 0, 60]]) / ds.Affine([[0, 0, 9], [0, 1, 0]], [1, 2]),
        OPEN,
        x0=[0, 0, 1],
    ),
}


@pytest.mark.parametrize("method", ["auto", "gradient", "interior"])
@pytest.mark.parametrize("name", FAR_PATHS)
def test_unbounded_far_from_a_local_optimum(name, method):
    assert ds.solve(FAR_PATHS[name], method, starts=1).status == "unbounded"


@pytest.mark.parametrize(
    ("top", "bottom", "over", "value"),
    [
        (ds.Affine([[1, 0, 1], [-2, 0, 0]]), ds.Affine([[0, 1, 0], [0, 1, 0]], 1), OPEN, 21),
        (ds.Power([[1, 0, 1]], 0, 0.5), ds.Affine([[1e-12, 1, 0]], 1), OPEN, 21),
        (ds.Log([[0, 0, 1]], 1), ds.Affine([[-1, 1, 0]], 1 + 1e-9), SHUT, 20 + np.log(2)),
        (ds.Log([[-1, 1, 0]], 2), ds.Affine([[-1, 2, 0]], 1), SHUT, 20 + np.log(2)),
    ],
    ids=["outweighed", "a faint slope", "an epsilon", "0/0"],
)
def test_a_path_with_a_limit_is_not_called_unbounded(top, bottom, over, value):
    result = ds.solve(beside_a_trap(top, bottom, over), starts=1)
    assert (result.status, result.fun) == ("stationary", pytest.approx(value, rel=1e-6))


@pytest.mark.parametrize("method", ["auto", "interior"])
def test_the_pole_of_a_logarithm_of_one_plus(method):
    falling = ds.minimize(ds.Log([[-0.1, -0.2]], 1), ds.Polyhedron([[1, 2]], 10, lb=0))
    assert ds.solve(falling, method).status == "unbounded"


@pytest.mark.parametrize("unit", [1, 1e-4, 1e4])
def test_a_riskless_gain_where_the_first_point_lies(unit):
    x = ds.Affine(unit * np.eye(2))
    sharpe = x.sum() / ds.Norm([[unit, -unit]], [0])
    assert ds.solve(ds.maximize(sharpe, [x >= 0, x.sum() == 1])).status == "unbounded"


def limits_along_rays(problem, x):
    """The limits of the objective along the rays that the search offers at x, coming from 1."""
    presolved, x = instance_of(problem), np.array(x, float)
    with np.errstate(all="ignore"):
        search = RecessionSearch(presolved, Objective(presolved))
        return [search.limit_along(x, d) for d in search.rays(x, np.ones(len(x)))]


def test_a_variable_that_lags_behind_is_left_out_of_a_ray():
    problem = ds.minimize([-ds.Log([[1, 0]], 1), ds.Quadratic([[0, 1]], [-5])], ds.Box(0))
    assert -np.inf in limits_along_rays(problem, [1e4, 5])


def test_a_ray_is_turned_into_the_null_space_of_a_quadratic():
    problem = ds.minimize([ds.Quadratic([[1, -1]], [-3]), ds.Affine([[-1, 0]])])
    assert -np.inf in limits_along_rays(problem, [1e4 + 3, 1e4])


def test_a_direction_that_nearly_meets_the_rows_is_projected():
    over = ds.Polyhedron(A_eq=[[1, -1]], b_eq=[3])
    assert -np.inf in limits_along_rays(ds.minimize(-ds.Log([[1, 0]]), over), [1e4 + 3, 1e4])


def test_exponents_that_differ_only_by_rounding_count_as_equal():
    components = [-ds.Power([[1]], 0, 0.1 + 0.2), 2 * ds.Power([[1]], 0, 0.3)]
    assert limits_along_rays(ds.minimize(components, ds.Box(1)), [9])[0] == np.inf


def test_leading_terms_that_cancel_but_for_rounding_give_no_limit():
    problem = ds.minimize(ds.Affine([[-0.1], [-0.2], [0.3]]), ds.Box(0))
    assert np.isnan(limits_along_rays(problem, [1])[0])
