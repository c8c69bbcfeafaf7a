"""A run that is stopped and resumed equals the unbroken one. Under mpirun this file is a script."""

import itertools
import os
import signal
import sys
from pathlib import Path
from unittest import mock

import launch
import numpy as np
import pytest
from cluster_problems import (
    FOREVER,
    MCDPE,
    assert_same_run,
    contents,
    distances,
    iterations,
    linear_ratios,
    model,
    production,
    solved,
)

import distsum as ds
from distsum.driver import job

WALK = {"tol": 0, "record_x": True}
GLOBAL = {"method": "global", "record_every": 1}  # one node a round, however fast the machine
CASES = {
    "ring": (production, {"method": "ring", "max_iter": 30, **WALK}),
    "shift": (distances, {"method": "ring", "order": "shift", "max_iter": 30, **WALK}),
    "reshuffle": (production, {"method": "ring", "order": "reshuffle", "max_iter": 30, **WALK}),
    "ring-dynamic": (distances, {"method": "ring", "step": "dynamic", "max_iter": 30, **WALK}),
    "ring-starts": (production, {"method": "ring", "starts": 3, "max_iter": 30, **WALK}),
    "ring-sparse": (distances, {"method": "ring", "record_every": 4, "max_iter": 30, **WALK}),
    "random": (production, {"method": "random", "seed": 4, "max_iter": 200, **WALK}),
    "random-dynamic": (distances, {"method": "random", "step": "dynamic", "max_iter": 60, **WALK}),
    "random-starts": (distances, {"method": "random", "starts": 3, "max_iter": 200, **WALK}),
    "sgpm": (distances, {"method": "sgpm", "max_iter": 30, **WALK}),
    "gradient": (production, {"method": "gradient", "starts": 3, "record_x": True}),
    "interior": (production, {"method": "interior", "starts": 2, "record_x": True}),
    "auto": (production, {"starts": 3, "record_x": True}),
}


def solve_for(rounds, problem, **options):
    """Resume, with rounds of the least work that a method can do, and be signalled after some."""
    record, count = job.Job._record, itertools.count(1)

    def counted(self, *arguments):
        if next(count) == rounds:
            signal.raise_signal(signal.SIGUSR1)
        return record(self, *arguments)

    with mock.patch.object(job, "_SLICE", 0.0), mock.patch.object(job.Job, "_record", counted):
        return ds.solve(problem, resume=True, **options)


def unbroken(name, folder, **more):
    problem, options = CASES[name]
    return solved(problem(), folder / f"unbroken-{name}.h5", **options | more)


@pytest.mark.parametrize("name", CASES)
def test_after_signals_in_the_middle_of_cycles(name, tmp_path):
    (problem, options), out = CASES[name], tmp_path / "run.h5"
    for rounds in (1, 2, 5, 3):
        assert solve_for(rounds, problem(), out=out, **options).status == "interrupted"
        assert ds.open_run(out).status == "interrupted"
    for rounds in (13, 17, 31):
        solve_for(rounds, problem(), out=out)  # the options come from the file
    assert_same_run(solved(problem(), out, resume=True), unbroken(name, tmp_path))


def test_after_a_signal_during_the_search_for_a_conflict(tmp_path):
    problem, out = ds.feasible(ds.Affine([[1, 1], [-1, -2], [0, 3]]) <= -1), tmp_path / "run.h5"
    whole = ds.solve(problem, "gradient")
    stopped = solve_for(whole.iterations + 1, problem, out=out, method="gradient")
    assert (stopped.status, stopped.iterations) == ("interrupted", whole.iterations)
    resumed = ds.solve(problem, out=out, resume=True)
    assert (resumed.status, resumed.iterations) == ("infeasible", whole.iterations)


@pytest.mark.parametrize("name", CASES)
def test_after_raised_limits(name, tmp_path):
    (problem, options), out = CASES[name], tmp_path / "run.h5"
    for limit in (0, 1, 2, 7, 13):
        result = ds.solve(problem(), out=out, resume=True, **options | {"max_iter": limit})
        assert (result.status, result.iterations) == ("iteration_limit", limit)
    limit = options.get("max_iter", 10_000)
    resumed = solved(problem(), out, resume=True, max_iter=limit)
    assert_same_run(resumed, unbroken(name, tmp_path, max_iter=limit))


@pytest.mark.parametrize("name", CASES)
def test_after_a_callback_stopped_it(name, tmp_path):
    (problem, options), out, calls = CASES[name], tmp_path / "run.h5", itertools.count()
    solve_for(4, problem(), out=out, **options)
    result = ds.solve(problem(), out=out, resume=True, callback=lambda _: next(calls) == 3)
    assert result.status == "interrupted"
    assert_same_run(solved(problem(), out, resume=True), unbroken(name, tmp_path))


@pytest.mark.parametrize("method", ["ring", "random"])
def test_after_time_limits(method, tmp_path):
    options, out = {"method": method, "tol": 0, "starts": 2}, tmp_path / "run.h5"
    for _ in range(3):
        last = ds.solve(
            production(), out=out, resume=True, time_limit=0, max_iter=FOREVER, **options
        )
        assert last.status == "time_limit"
    limit = last.iterations + 25
    resumed = solved(production(), out, resume=True, max_iter=limit)
    assert resumed.seconds > last.seconds
    assert_same_run(resumed, solved(production(), tmp_path / "b.h5", max_iter=limit, **options))


def assert_same_proof(run, folder):
    whole = solved(linear_ratios(), folder / "unbroken-global.h5", method="global")
    assert run.status == whole.status == "optimal"
    assert run.fun == pytest.approx(whole.fun, rel=2e-6)
    assert run.bound >= whole.fun
    assert np.isfinite(run.start_values).all()
    assert (np.diff(run.trajectory.iteration) > 0).all()


def test_global_keeps_its_tree(tmp_path):
    out = tmp_path / "run.h5"
    for rounds in (1, 2, 2):
        stopped = solve_for(rounds, linear_ratios(), out=out, starts=2, **GLOBAL)
        assert stopped.status == "interrupted"
    limited = ds.solve(linear_ratios(), out=out, resume=True, max_iter=stopped.iterations + 1)
    assert limited.status == "iteration_limit"
    assert limited.iterations > stopped.iterations
    assert_same_proof(solved(linear_ratios(), out, resume=True, max_iter=FOREVER), tmp_path)


def resume_on_changing_ranks(folder):
    from mpi4py import MPI

    world = MPI.COMM_WORLD
    cases = CASES | {"global": (linear_ratios, GLOBAL)}
    for size, rounds in ((3, 3), (1, 4), (2, 5), (3, 12), (2, None)):
        comm = world.Split(0 if world.rank < size else MPI.UNDEFINED)
        for name, (problem, options) in cases.items() if comm else ():
            out = folder / f"{name}.h5"
            if rounds is None:
                ds.solve(problem(), out=out, resume=True, comm=comm)
            else:
                result = solve_for(rounds, problem(), out=out, comm=comm, **options)
                assert rounds > 4 or result.status == "interrupted", name
        world.Barrier()


@pytest.mark.mpi
def test_every_method_on_changing_numbers_of_ranks(tmp_path):
    expected = {name: unbroken(name, tmp_path) for name in CASES}
    done = launch.mpirun(3, "-m", "mpi4py", __file__, tmp_path, timeout=3 * launch.TIMEOUT)
    assert done.returncode == 0, done.stderr
    for name in CASES:
        assert_same_run(ds.open_run(tmp_path / f"{name}.h5"), expected[name])
    assert_same_proof(ds.open_run(tmp_path / "global.h5"), tmp_path)


@pytest.mark.mpi
@pytest.mark.parametrize(("method", "victims"), [("ring", [1]), ("random", [0, 1])])
def test_after_sigkill(method, victims, tmp_path):
    out = tmp_path / "run.h5"
    flags = ["--method", method, "--tol", 0, "--out", out, "--resume", "--checkpoint-every", 0.01]
    solver = ["-m", "distsum.run", model("known_ranks"), *flags, "--max-iter", FOREVER]
    with launch.started(launch.command(2, *solver), tmp_path) as process:
        launch.wait_for(lambda: iterations(out) > 20, process)
        for rank in victims:
            os.kill(int((tmp_path / f"pid-{rank}").read_text()), signal.SIGKILL)
        assert launch.finish(process).returncode != 0
    left = ds.open_run(out)
    assert left.status == "running"
    limit = left.iterations + 20
    done = launch.cli("run", MCDPE, *flags, "--max-iter", limit)
    assert done.returncode == 0, done.stderr
    whole = solved(production(), tmp_path / "b.h5", method=method, tol=0, max_iter=limit)
    assert_same_run(ds.open_run(out), whole)
    assert not list(tmp_path.glob(".*"))


@pytest.mark.parametrize(
    ("problem", "options", "difference"),
    [
        (distances, {"method": "random"}, "--method ring, not random"),
        (distances, {"seed": 1}, "--seed 0, not 1"),
        (distances, {"order": "cyclic"}, "--order shift, not cyclic"),
        (distances, {"step": "constant:1"}, "--step unset, not constant:1"),
        (distances, {"starts": 2}, "--starts unset, not 2"),
        (distances, {"tol": 0.1}, "--tol 0.0, not 0.1"),
        (distances, {"record_x": False}, "--record-x True, not False"),
        (distances, {"x0": [0, 0, -1]}, "another x0"),
        (distances, {"max_iter": 1}, "past --max-iter 1"),
        (distances, {"overwrite": True}, "exclude each other"),
        (lambda: distances(shift=1e-12), {}, r"components\[0\].numerator.b differs"),
        (lambda: distances(limit=0), {}, "constraints.b_ub differs"),
        (production, {}, "sense was min, and is now max"),
    ],
)
def test_refusals_name_the_difference(problem, options, difference, tmp_path):
    out = tmp_path / "run.h5"
    ds.solve(distances(), out=out, callback=lambda now: now.iteration == 5, **CASES["shift"][1])
    before = contents(tmp_path)
    with pytest.raises(ds.InputError, match=difference):
        ds.solve(problem(), out=out, resume=True, **options)
    assert contents(tmp_path) == before


@pytest.mark.parametrize(
    ("problem", "options"),
    [CASES["ring"], CASES["auto"], (lambda: distances(limit=-100), {})],
    ids=["iteration_limit", "stationary", "infeasible"],
)
def test_a_finished_run_is_reported_and_left_alone(problem, options, tmp_path, caplog):
    first = ds.solve(problem(), out=tmp_path / "run.h5", **options)
    before = contents(tmp_path)
    with caplog.at_level("INFO", "distsum"):
        again = ds.solve(problem(), out=tmp_path / "run.h5", resume=True, **options)
    assert "finished already" in caplog.text
    np.testing.assert_equal(vars(again), vars(first))
    assert contents(tmp_path) == before


if __name__ == "__main__":
    resume_on_changing_ranks(Path(sys.argv[1]))
