"""The condensed solve of a saddle-point system, against a dense one."""

import numpy as np
import pytest
import scipy.sparse

from distsum.linalg.condensed import Condensed, Elimination
from distsum.parallel.team import Team


@pytest.mark.parametrize("density", [0.01, 0.6], ids=["sparse", "dense"])
def test_two_stages_give_the_solution_and_the_inertia(density):
    rng, n, forms, slacks, kept = np.random.default_rng(0), 120, 150, 60, 5
    width, height = n + forms + slacks, forms + slacks + kept
    J = rng.normal(size=(height, width)) * (rng.random((height, width)) < density)
    J[:forms, n:], J[forms : forms + slacks, n + forms :] = 0, 0
    own = np.arange(forms + slacks)
    J[own, n + own] = rng.uniform(1, 2, len(own))
    H = np.diag(rng.uniform(-0.3, 2, width))
    K = np.block([[H, J.T], [J, -np.eye(height)]])
    pattern = scipy.sparse.csr_array(K)
    K[width + own, width + own] = 0
    stages = [Elimination(n + rows, width + rows) for rows in (own[:forms], own[forms:])]
    condensed, rhs = Condensed(pattern, stages, Team(), lambda: False), rng.normal(size=len(K))
    condensed.factor(K[pattern.nonzero()])
    assert condensed.solve(rhs) == pytest.approx(np.linalg.solve(K, rhs), rel=1e-6, abs=1e-8)
    assert condensed.positive() == (np.linalg.eigvalsh(K) > 0).sum()


@pytest.mark.parametrize("seed", range(5))
def test_rounding_in_the_condensed_matrix_leaves_it_definite(seed):
    n = 4  # TᵀKT = 1e-20·I + aaᵀ, for one form f = a·x with a curvature of 1
    K = np.diag([*np.full(n, 1e-20), 1.0, 1.0])
    K[-1, :-1] = K[:-1, -1] = [*np.random.default_rng(seed).uniform(1, 2, n), -1]
    pattern = scipy.sparse.csr_array(K)
    K[-1, -1] = 0
    condensed = Condensed(
        pattern, [Elimination(np.array([n]), np.array([n + 1]))], Team(), lambda: False
    )
    condensed.factor(K[pattern.nonzero()])
    assert condensed.positive() == n + 1
