"""Files of every released format open and resume. The fixtures are never written again."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import distsum as ds

FORMAT_1 = Path(__file__).parents[1] / "fixtures" / "format1"


@pytest.mark.parametrize("name", ["problem.json", "problem.h5"])
def test_problem_files_of_format_1(name):
    problem = ds.load(FORMAT_1 / name)
    assert (problem.sense, problem.m, problem.names) == ("max", 4, ("a", "b", "c"))
    at_ones = ds.solve(problem, "ring", x0=[1, 1, 1], max_iter=0).fun
    assert at_ones == pytest.approx(7 / 8 + 6 / 8 + 9 / 9 + 7 / 7)


@pytest.mark.parametrize("method", ["ring", "random", "sgpm", "auto", "global"])
def test_checkpoints_of_format_1(method, tmp_path):
    before, problem = ds.open_run(FORMAT_1 / f"{method}.h5"), ds.load(FORMAT_1 / "problem.h5")
    assert (before.status, before.names) == ("interrupted", ("a", "b", "c"))
    assert before.fun == pytest.approx(before.components.sum())
    out = shutil.copy(FORMAT_1 / f"{method}.h5", tmp_path)
    resumed, unbroken = ds.solve(problem, out=out, resume=True), ds.solve(problem, **before.options)
    assert resumed.iterations > before.iterations
    # Another processor rounds differently, so this is not bit for bit.
    assert (resumed.status, resumed.fun) == (unbroken.status, pytest.approx(unbroken.fun, rel=1e-6))
    rows = len(before.trajectory.fun) - 1
    assert np.array_equal(ds.open_run(out).trajectory.fun[:rows], before.trajectory.fun[:rows])
