"""Iterative refinement with an inexact factorisation."""

import numpy as np
import pytest

from distsum.linalg.refinement import conjugate_residual, iterative_refinement

K, ONES = np.arange(1.0, 41), np.ones(40)  # a diagonal matrix


def run(method, approximation):
    solves = []

    def solve(rhs):
        solves.append(rhs)
        return rhs / approximation

    solution, error = method(solve, lambda x: K * x, ONES, ONES, 1e-10)
    return solution, error, len(solves)


@pytest.mark.parametrize("method", [iterative_refinement, conjugate_residual])
def test_a_small_regularisation_is_removed(method):
    solution, error, _ = run(method, K + 1e-3)
    assert error <= 1e-10
    assert K * solution == pytest.approx(ONES, abs=1e-10)


def test_only_the_krylov_method_corrects_a_few_stiff_directions():
    stiff = K * np.append([1e3, 1e2], ONES[2:])
    assert run(conjugate_residual, stiff)[1] <= 1e-10
    _, error, solves = run(iterative_refinement, stiff)
    assert error > 0.9
    assert solves == 2


def test_the_krylov_method_gives_up_when_it_stagnates():
    assert run(conjugate_residual, K * np.linspace(-1, 1, 40) ** -1)[2] <= 5


@pytest.mark.parametrize("method", [iterative_refinement, conjugate_residual])
def test_slow_convergence_takes_a_bounded_number_of_solves(method):
    _, error, solves = run(method, K / np.linspace(0.6, 1.4, 40))
    assert 1e-10 < error < 1e-2
    assert solves <= 9


@pytest.mark.parametrize("method", [iterative_refinement, conjugate_residual])
def test_a_singular_factor_gives_an_infinite_error(method):
    assert run(method, np.nan)[1] == np.inf
