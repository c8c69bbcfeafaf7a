"""Derived problems keep the variables of their parent, and leave the parent as it was."""

import numpy as np
import pytest

import distsum as ds
from distsum.parallel.team import Team
from distsum.prepare import derived
from distsum.prepare.block import ComponentBlock
from distsum.prepare.constraints import original_problem
from distsum.prepare.objective import Objective
from distsum.prepare.preparation import PresolveSettings
from distsum.process.control import Control
from distsum.sets.shapes import intersect

ORIGIN, Y = np.array([10.0, 20.0]), np.array([0.5, 0.25])
A = np.arange(1.0, 11).reshape(5, 2)


@pytest.fixture(autouse=True)
def quiet():
    with np.errstate(all="ignore"):
        yield


def presolved(problem):
    original = original_problem(problem, ComponentBlock(problem, Team()), Control())
    return derived.presolve_silently(original, None, PresolveSettings(ORIGIN), 0.0, Control())


def ratios(problem, y):
    return Objective(problem).ratios(y)


@pytest.mark.parametrize("chosen", [[0, 1], [1, 4], [2, 3, 4]])
def test_a_subset_of_the_components(chosen):
    parent = presolved(ds.feasible([ds.Affine(A[:2]) <= 1, ds.Affine(A[2:]) <= 1], ds.Box(0, 30)))
    subset = derived.component_subset(parent, np.array(chosen), Y, Team())
    assert subset.region is parent.region
    assert ratios(subset, Y) == pytest.approx(A[chosen] @ (ORIGIN + Y))
    assert ratios(parent, Y) == pytest.approx(A @ (ORIGIN + Y))


def test_the_nonlinear_constraints_as_a_feasibility_problem():
    parent = presolved(ds.minimize(ds.Affine(A), ds.Quadratic([np.eye(2)], [-ORIGIN]) <= 1))
    constraints = derived.nonlinear_feasibility(parent)
    assert constraints.feasibility
    assert constraints.nonlinear is None
    assert parent.nonlinear is not None
    assert ratios(constraints, Y) == pytest.approx([Y @ Y])


def test_another_region_around_another_origin():
    parent = presolved(ds.minimize(ds.Affine(A), ds.Box(0, 30)))
    moved = derived.over_region(parent, intersect(ds.Polyhedron([2, 0], 1, lb=0), 2), Y, 0.0)
    assert (moved.region.lb.tolist(), moved.region.b_ub.tolist()) == ([0, 0], [1])
    assert ratios(moved, Y) == pytest.approx(ratios(parent, 2 * Y))
