"""Sparse problems on which the iterates are apt to creep. Counts of iterations stand for time."""

import banded_problems as banded
import numpy as np
import pytest

import distsum as ds
from distsum.methods import structure


@pytest.mark.parametrize("bounds", [(0, 5), (0, None), (None, None)])
@pytest.mark.parametrize("kind", ["norm", "exp"])
def test_an_empty_set_is_proved_empty_in_few_iterations(solve, kind, bounds):
    rng, seen = np.random.default_rng(0), []
    rows = banded.emptied(rng, banded.polyhedron(rng, 240)[0], 1.0)
    A, b = banded.band(rng, 240, 240), rng.normal(size=(120, 2))
    terms = ds.Norm(A, b) if kind == "norm" else [ds.Exp(A), ds.Exp(-A)]
    problem = ds.minimize(terms, [ds.Polyhedron(**rows), ds.Box(*bounds)])
    assert solve(problem, callback=seen.append).status == "infeasible"
    assert len(seen) <= 35


def test_a_minimax_of_many_norms_in_a_ball(solve):
    rng = np.random.default_rng(0)
    rows, x = banded.polyhedron(rng, 800)
    top = ds.Norm(banded.band(rng, 800, 800), rng.normal(size=(400, 2)))
    ratios = top / ds.Affine(banded.band(rng, 400, 800, [1]), 1)
    over = [ds.Polyhedron(**rows, lb=0, ub=5), ds.Ball(x + 1, 1.05 * 800**0.5)]
    result = solve(ds.minimax(ratios, over))
    assert result.status == "optimal" and result.iterations <= 40


def test_one_linear_ratio_is_proved_without_its_linear_program(solve, monkeypatch):
    rng = np.random.default_rng(0)
    rows, (top, bottom) = banded.polyhedron(rng, 400)[0], rng.random((2, 400))
    ratio = ds.Affine(top - 0.5, 1) / ds.Affine(bottom, 1)
    problem = ds.minimize(ratio, ds.Polyhedron(**rows, lb=0, ub=5))
    by_program = solve(problem)
    monkeypatch.setattr(structure, "_MOST_SIMPLEX_EQUALITIES", 0)
    by_level = solve(problem)
    assert by_level.status == by_program.status == "optimal"
    assert by_level.bound <= by_program.fun == pytest.approx(by_level.fun, abs=1e-6)


def test_a_minimax_whose_best_point_is_a_corner_of_zero_over_zero(solve):
    """The first ratio keeps x within a cone, whose tip is the best place for the second."""
    first = ds.Norm([[[1, -1]]], 0) / ds.Affine([[1, 1]])
    second = ds.Norm([np.eye(2)], [[3, 4]])
    result = solve(ds.minimax([first, second / 10]))
    assert (result.status, result.fun) == ("optimal", pytest.approx(0.5, rel=1e-5))


def test_curved_constraints_that_conflict_are_named(solve):
    x = ds.Affine(np.eye(2))
    discs = ds.Norm([np.eye(2)] * 3, [[0, 0], [-1, 0], [-5, 0]]) <= [1, 9, 2]
    result = solve(ds.minimize(x.sum(), [x >= -9, discs]))
    assert result.status == "infeasible"
    assert "inequalities[2] ≤ 1" in result.message and "inequalities[4] ≤ 2" in result.message
    assert "inequalities[3]" not in result.message
