"""The guard against a zero pivot, and dense factorisations that the time limit can interrupt."""

import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse as sp

from distsum.linalg import border, factors, ldl
from distsum.parallel.team import Team


@pytest.mark.parametrize("shift", [0, 100, -100])
def test_the_routines_give_the_same_bits_by_address(monkeypatch, shift):
    rng = np.random.default_rng(0)
    matrix, rhs = rng.normal(size=(150, 150)), rng.normal(size=150)
    matrix = matrix + matrix.T + shift * np.eye(150)
    wrapped = factors.DenseLDL(np.tril(matrix))
    monkeypatch.setattr(factors, "INTERRUPTIBLE_ORDER", 100)
    direct = factors.DenseLDL(np.tril(matrix))
    assert np.array_equal(direct.solve(rhs), wrapped.solve(rhs))
    assert matrix @ direct.solve(rhs) == pytest.approx(rhs)
    assert direct.positive() == (np.linalg.eigvalsh(matrix) > 0).sum()


ABANDONED = """
import numpy as np
from distsum.process.control import Control, Stopped, interruptible
from distsum.linalg.factors import DenseLDL

matrix, control = np.eye(2500) + 1e-3, Control()
control.signalled = True
try:
    with control.running(), interruptible():
        DenseLDL(matrix)
except Stopped:
    raise SystemExit(75)
"""


def test_a_process_exits_cleanly_while_an_abandoned_factorisation_runs():
    assert subprocess.run([sys.executable, "-c", ABANDONED], timeout=60).returncode == 75


def upper_triangle(matrix):
    return sp.csc_matrix(np.triu(matrix))


def test_a_zero_pivot_in_the_first_factorisation_is_an_error():
    with pytest.raises(factors.ZeroPivot):
        factors.SparseLDL(upper_triangle(np.ones((2, 2))))


def test_a_zero_pivot_never_leaves_the_previous_factor_in_use():
    regular, singular = np.ones((3, 3)) + np.eye(3), np.ones((3, 3))
    solver, rhs = factors.SparseLDL(upper_triangle(regular)), np.array([1.0, 2, 3])
    # The repeats leave the last pivot unchanged, both with and without a failure.
    for matrix in (singular, regular, regular, singular, singular, 2 * regular):
        solver.refactor(upper_triangle(matrix).data)
        assert solver.singular == (matrix is singular)
        if matrix is singular:
            assert np.isnan(solver.solve(rhs)).all()
        else:
            assert matrix @ solver.solve(rhs) == pytest.approx(rhs)


@pytest.mark.parametrize("kind", ["sparse", "schur"])
def test_each_sparse_solver_reports_a_singular_block_and_recovers(kind):
    K = sp.block_diag([[[2.0, 1], [1, 2]]] * 60 + [[[-1.0]]]).toarray()
    K[-1, 2:-1] = K[2:-1, -1] = 0.5  # the first block is not coupled to the border
    pattern, rhs = sp.csr_array(K), np.ones(len(K))
    if kind == "sparse":
        solver = ldl.factoriser(pattern, Team(), lambda: False)
        assert isinstance(solver, ldl.SparseSolver)
    else:
        places = sp.csr_array((np.arange(1.0, pattern.nnz + 1), pattern.indices, pattern.indptr))
        split = border.Split(np.append(np.arange(120) // 2, -1), np.ones(60), 0.0)
        solver = ldl.SchurComplementSolver(places, split, Team(), lambda: False)
    broken = pattern.data.copy()
    broken[:4] = 1.0
    for data in (pattern.data, broken, pattern.data):
        solver.factor(data)
        if data is broken:
            assert np.isnan(solver.solve(rhs)).any()
        else:
            assert K @ solver.solve(rhs) == pytest.approx(rhs)
            assert solver.positive() == 120


def test_a_zero_pivot_is_noticed_after_a_factorisation_that_was_never_used():
    regular = np.ones((3, 3)) + np.eye(3)
    solver = factors.SparseLDL(upper_triangle(regular))
    assert solver.positive() == 3
    solver.refactor(upper_triangle(2 * regular).data)
    solver.refactor(upper_triangle(np.ones((3, 3))).data)
    assert solver.singular
