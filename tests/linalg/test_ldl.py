"""The choice of a solver by the pattern, and its solutions."""

import numpy as np
import pytest
import scipy.sparse as sp

from distsum.linalg import ldl
from distsum.linalg.factors import PivotedLU
from distsum.parallel.team import Team


def banded(n):
    return sp.eye_array(n, k=1)


def arrowhead(n):
    """Tridiagonal blocks of 100 rows, each of which touches 6 of the last 400."""
    rows = np.repeat(np.arange(n - 400), 6)
    columns = n - 1 - np.random.default_rng(0).integers(0, 400, len(rows))
    blocks = sp.csr_array(sp.diags_array([1.0 * (np.arange(1, n) % 100 > 0)], offsets=[1]))
    return blocks + sp.coo_array((np.ones(len(rows)), (rows, columns)), (n, n))


def expander(n):
    """All rows are short, yet the factor fills in."""
    rows, columns = np.random.default_rng(0).integers(0, n, (2, 4 * n))
    return sp.coo_array((np.ones(4 * n), (rows, columns)), (n, n))


@pytest.mark.parametrize(
    ("pattern", "n", "kind"),
    [
        (banded, 50, ldl.DenseSolver),
        (banded, 5000, ldl.SparseSolver),
        (expander, 300, ldl.SparseSolver),
        (arrowhead, 6400, ldl.SchurComplementSolver),
        (expander, 2000, ldl.SchurComplementSolver),
    ],
)
def test_the_solver_suits_the_pattern_and_gives_the_inertia(pattern, n, kind):
    K = pattern(n) + pattern(n).T
    signs = np.where(np.arange(n) % 3, 1.0, -1.0)
    K = sp.csr_array(K + sp.diags_array(signs * (1 + 2 * K.sum(axis=1))))
    K.sort_indices()
    solver = ldl.factoriser(K, Team(), lambda: False)
    assert isinstance(solver, kind)
    solver.factor(K.data)
    assert K @ solver.solve(np.ones(n)) == pytest.approx(np.ones(n))
    assert solver.positive() == (signs > 0).sum()


def test_pivoting_solves_what_a_fixed_order_cannot():
    K = sp.csr_array(sp.block_diag([[[1e-30, 1], [1, 1e-30]]] * 60))
    rhs, solver = np.ones(120), ldl.factoriser(K, Team(), lambda: False)
    solver.factor(K.data)
    assert K @ solver.solve(rhs) != pytest.approx(rhs)
    assert K @ PivotedLU(K).solver(K.data, np.ones(120), 0.1)(rhs) == pytest.approx(rhs)


def test_pivoting_is_not_offered_for_long_rows():
    K = sp.eye_array(10_000, format="lil")
    assert PivotedLU(sp.csr_array(K)).affordable
    K[0, :], K[:, 0] = 1.0, 1.0
    assert not PivotedLU(sp.csr_array(K)).affordable
