"""Rays and poles that a local method does not come near, or cannot show."""

import numpy as np
import pytest

import distsum as ds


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
