"""A pole that rounding error leaves just outside the feasible set does not give an optimum."""

import numpy as np
import pytest

import distsum as ds

OBJECTIVES = {
    "reciprocal": lambda z: -2 * z**-1,
    "reciprocal of a root": lambda z: -2 * z**-0.5,
    "logarithm": ds.log,
    "ratio": lambda z: ds.Affine([[0, 0.0]], -2) / z,
    "logarithm of a ratio": lambda z: ds.log(z / ds.Affine([[0, 1.0]])),
    "one term of a sum": lambda z: [-2 * z**-1, ds.Affine([[1, 0.0]])],
}


def solved(name, least):
    """The affine function is `least` at a corner of the box, give or take 4e-14."""
    z = ds.Affine([[0.3, 0.7]], -0.1 - 1024 + least)
    return ds.solve(ds.minimize(OBJECTIVES[name](z), ds.Box([1022, 1025], [1027, 1026])))


@pytest.mark.parametrize("name", OBJECTIVES)
def test_a_value_that_is_only_rounding_error_is_no_optimum(name):
    result = solved(name, 0)
    assert result.status == "unbounded" or "has a pole at x" in result.message


@pytest.mark.parametrize("name", OBJECTIVES)
def test_a_pole_that_is_near_but_outside_leaves_an_optimum(name):
    result = solved(name, 1e-4)
    assert result.status in ("optimal", "stationary")
    assert np.allclose(result.x, [1022, 1025], rtol=0, atol=1e-7)
