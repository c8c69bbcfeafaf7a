"""`problem.value` reads `Norm / Affine` as the solver does."""

import numpy as np
import pytest

import distsum as ds

RATIO = ds.Norm([[[1, 0]]], [[1]]) / ds.Affine([[0, 1]])


@pytest.mark.parametrize(
    "problem", [ds.feasible(RATIO <= 2), ds.feasible(-3 * RATIO >= -6), ds.minimax(RATIO)]
)
def test_a_point_behind_the_camera_does_not_count(problem):
    assert problem.value([0, -1]) == np.inf
    assert problem.value([0, 1]) == (problem.sense == "minimax")


@pytest.mark.parametrize(
    "over", [ds.Box(None, [5, -1]), ds.Polyhedron([[1, 1], [-1, 1]], [-1, -1])]
)
def test_a_denominator_that_is_negative_throughout_counts(over):
    problem = ds.feasible(RATIO <= 2, over)
    result = ds.solve(problem)
    assert result.status == "feasible" and problem.value(result.x) == 0
