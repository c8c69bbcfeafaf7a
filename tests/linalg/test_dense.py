"""Dense factorisations that the time limit can interrupt."""

import subprocess
import sys

import numpy as np
import pytest

from distsum.linalg import dense


@pytest.mark.parametrize("shift", [0, 100, -100])
def test_the_routines_give_the_same_bits_by_address(monkeypatch, shift):
    rng = np.random.default_rng(0)
    matrix, rhs = rng.normal(size=(150, 150)), rng.normal(size=150)
    matrix = matrix + matrix.T + shift * np.eye(150)
    wrapped = dense.Dense(np.tril(matrix))
    monkeypatch.setattr(dense, "LARGE", 100)
    direct = dense.Dense(np.tril(matrix))
    assert np.array_equal(direct.solve(rhs), wrapped.solve(rhs))
    assert matrix @ direct.solve(rhs) == pytest.approx(rhs)
    assert direct.positive() == (np.linalg.eigvalsh(matrix) > 0).sum()


ABANDONED = """
import numpy as np
from distsum.process import control
from distsum.linalg.dense import Dense

matrix, control = np.eye(2500) + 1e-3, control.Control()
control.signalled = True
try:
    with control.running(), control.abandonable():
        Dense(matrix)
except control.Stopped:
    raise SystemExit(75)
"""


def test_a_process_exits_cleanly_while_an_abandoned_factorisation_runs():
    assert subprocess.run([sys.executable, "-c", ABANDONED], timeout=60).returncode == 75
