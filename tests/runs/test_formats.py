"""Files of every released format open and resume. The fixtures are never written again."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import distsum as ds
from distsum.methods.gradient import GradientSolver

FIXTURES = Path(__file__).parents[1] / "fixtures"
FORMAT_1, FORMAT_2, FORMAT_3 = (FIXTURES / f"format{k}" for k in (1, 2, 3))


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


def resumed_copy(name, folder, **options):
    """The run in a fixture of format 2, and the same after resuming."""
    problem = ds.load(FORMAT_2 / f"{name.rpartition('-')[0]}.json")
    out = shutil.copy(FORMAT_2 / f"{name}.h5", folder)
    before = ds.open_run(out)
    ds.solve(problem, out=out, resume=True, **options)
    after, rows = ds.open_run(out), len(before.trajectory.fun) - 1
    assert np.array_equal(after.trajectory.fun[:rows], before.trajectory.fun[:rows])
    assert (np.diff(after.trajectory.iteration) > 0).all()
    return before, after


@pytest.mark.parametrize("name", ["rates-gradient", "rates-interior", "rates-auto"])
def test_a_changed_method_keeps_its_incumbent_and_makes_the_remaining_starts(name, tmp_path):
    before, after = resumed_copy(name, tmp_path)
    assert (after.status, after.fun) == ("stationary", pytest.approx(7.9683531, rel=1e-6))
    assert (np.diff(after.trajectory.best) >= -1e-12).all()
    made = np.flatnonzero(~np.isnan(before.start_values))
    assert 1 < len(made) < len(before.start_values) == len(after.start_values)
    assert (after.start_values[made] >= before.start_values[made]).all()
    assert not np.isnan(after.start_values).any()
    # Those that had ended are not made again, but for the incumbent's.
    again = set(after.trajectory.start[after.trajectory.iteration > before.iterations])
    assert again & set(made) == {np.nanargmax(before.start_values), made[-1]}


def test_a_changed_search_keeps_its_bound(tmp_path):
    before, after = resumed_copy("many-rates-global", tmp_path, max_iter=33)
    assert after.iterations > before.iterations
    assert before.fun <= after.fun <= after.bound <= before.bound


@pytest.mark.parametrize(
    ("name", "status"), [("production-auto", "stationary"), ("thinner-auto", "feasible")]
)
def test_stages_that_were_one_method_resume(name, status, tmp_path):
    assert resumed_copy(name, tmp_path, max_iter=10_000)[1].status == status


def test_a_state_of_another_version_is_never_read(tmp_path, monkeypatch):
    problem, options = ds.load(FORMAT_2 / "rates.json"), {"out": tmp_path / "run.h5", "starts": 4}
    stopped = ds.solve(problem, "gradient", callback=lambda at: at.iteration >= 12, **options)
    monkeypatch.setattr(GradientSolver, "state_version", GradientSolver.state_version + 1)
    monkeypatch.delattr(GradientSolver, "load")
    resumed = ds.solve(problem, resume=True, **options)
    assert resumed.status == "stationary" and resumed.fun >= stopped.fun - 1e-9


@pytest.mark.parametrize(
    "name", ["rates-gradient", "rates-interior", "rates-global", "minimax-auto", "thin-ring"]
)
def test_checkpoints_of_format_3(name, tmp_path):
    """This fails if a method's stored keys change while its `state_version` does not."""
    problem = ds.load(FORMAT_2 / f"{name.rpartition('-')[0]}.json")
    out = shutil.copy(FORMAT_3 / f"{name}.h5", tmp_path)
    before = ds.open_run(out)
    resumed = ds.solve(problem, out=out, resume=True, max_iter=2000)
    unbroken = ds.solve(problem, **before.options | {"max_iter": 2000})
    assert resumed.iterations > before.iterations
    assert resumed.status == unbroken.status
    assert resumed.fun == pytest.approx(unbroken.fun, rel=1e-4, abs=1e-5)
