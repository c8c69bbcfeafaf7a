"""Files of every released format open and resume. The fixtures are never written again."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import distsum as ds

FORMAT_1, FORMAT_2 = (Path(__file__).parents[1] / "fixtures" / f"format{k}" for k in (1, 2))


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


@pytest.mark.parametrize(
    ("name", "at_ones"),
    [
        ("sum.json", 7.523624648519851),
        ("minimax.json", 3.4734566754808687),
        ("minimax.h5", 3.4734566754808687),
        ("system.json", 54.23),
    ],
)
def test_problem_files_with_the_algebra(name, at_ones):
    assert ds.load(FORMAT_2 / name).value(np.ones(6)) == pytest.approx(at_ones, rel=1e-12)


@pytest.mark.parametrize(
    "name", ["sum-auto", "sum-interior", "sum-global", "minimax-auto", "system-ring"]
)
def test_checkpoints_of_format_2(name, tmp_path):
    before = ds.open_run(FORMAT_2 / f"{name}.h5")
    problem = ds.load(FORMAT_2 / f"{name.partition('-')[0]}.json")
    assert (before.status, before.names) == ("interrupted", tuple("abcdef"))
    assert before.fun == pytest.approx(problem.value(before.x))
    out = shutil.copy(FORMAT_2 / f"{name}.h5", tmp_path)
    resumed, unbroken = ds.solve(problem, out=out, resume=True), ds.solve(problem, **before.options)
    assert resumed.iterations > before.iterations
    assert resumed.status == unbroken.status
    assert resumed.fun == pytest.approx(unbroken.fun, rel=before.options["tol"], abs=1e-5)
    rows = len(before.trajectory.fun) - 1
    assert np.array_equal(ds.open_run(out).trajectory.fun[:rows], before.trajectory.fun[:rows])
