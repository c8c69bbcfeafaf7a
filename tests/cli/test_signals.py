"""Signals and the time limit: a checkpoint and exit 75, whatever the job is doing."""

import contextlib
import itertools
import os
import signal
import subprocess
import threading
from signal import SIGINT, SIGTERM, SIGUSR1

import launch
import numpy as np
import pytest
from cluster_problems import FOREVER, contents, custom, model, production
from sparse_problems import packing

import distsum as ds
from distsum.parallel.team import Team
from distsum.process.control import Control, Stopped
from distsum.sets import library_projection
from distsum.sets.lp import LinearProgram


def running(ranks, name, folder, *flags, env=None):
    solver = "-m", "distsum.run", model(name), "--out", "run.h5", "--json", *flags
    return launch.started(launch.command(ranks, *solver), folder, env)


def assert_stopped(done, folder, status="interrupted"):
    assert done.returncode == 75, done.stderr
    assert launch.summary(done)["status"] == ds.open_run(folder / "run.h5").status == status
    assert launch.summary(done)["iterations"] == 0  # so it stopped within the first cycle
    assert "Traceback" not in done.stderr


def pid(folder, rank):
    return int((folder / f"pid-{rank}").read_text())


@pytest.mark.parametrize(
    ("number", "method"), [(SIGUSR1, "ring"), (SIGTERM, "random"), (SIGINT, "gradient")]
)
def test_a_plain_process_in_a_long_cycle(number, method, tmp_path):
    with running(None, "slow", tmp_path, "--method", method) as process:
        launch.wait_for((tmp_path / "busy").exists, process)
        process.send_signal(number)
        assert_stopped(launch.finish(process), tmp_path)


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("number", "rank", "method"),
    [(SIGUSR1, None, "auto"), (SIGTERM, 1, "ring"), (SIGINT, 0, "gradient")],
)
def test_to_mpirun_or_one_rank(number, rank, method, tmp_path):
    with running(2, "slow", tmp_path, "--method", method) as process:
        launch.wait_for((tmp_path / "busy").exists, process)
        os.kill(process.pid if rank is None else pid(tmp_path, rank), number)
        assert_stopped(launch.finish(process), tmp_path)


@pytest.mark.mpi
@pytest.mark.parametrize("number", [SIGTERM, SIGINT])
def test_signals_that_launchers_act_on_themselves(number, tmp_path):
    with running(2, "slow", tmp_path, "--method", "ring") as process:
        launch.wait_for((tmp_path / "busy").exists, process)
        process.send_signal(number)
        done = launch.finish(process)
    if launch.is_open_mpi():  # which kills the ranks soon after, and has its own exit code
        assert ds.open_run(tmp_path / "run.h5").status in ("interrupted", "running")
        return
    lines = done.stdout.splitlines()
    done.stdout = "".join(line for line in lines if not line.startswith("[mpiexec@"))
    assert_stopped(done, tmp_path)


@pytest.mark.mpi
def test_the_time_limit_in_a_long_cycle(tmp_path):
    with running(2, "slow", tmp_path, "--time-limit", "00:00:01", "--starts", "2") as process:
        assert_stopped(launch.finish(process), tmp_path, "time_limit")


@pytest.mark.parametrize("ranks", [None, pytest.param(4, marks=pytest.mark.mpi)])
def test_during_a_set_up_that_never_looks(ranks, tmp_path):
    ds.solve(production(), "ring", out=tmp_path / "run.h5", callback=lambda _: True)
    before = (tmp_path / "run.h5").read_bytes()
    with running(ranks, "stuck_loading", tmp_path, "--resume") as process:
        launch.wait_for(lambda: len(list(tmp_path.glob("pid-*"))) == (ranks or 1), process)
        process.send_signal(SIGUSR1)
        done = launch.finish(process)
    assert done.returncode == 75, done.stderr
    assert "during the set-up" in done.stderr
    assert (tmp_path / "run.h5").read_bytes() == before
    assert ranks or launch.summary(done)["status"] == "interrupted"


def test_during_the_first_compile(tmp_path):
    cache = tmp_path / "cache"
    with running(None, "slow", tmp_path, env={"DISTSUM_CACHE": str(cache)}) as process:
        launch.wait_for(lambda: any(cache.glob("*/*.lock")), process)
        process.send_signal(SIGINT)
        done = launch.finish(process)
    assert done.returncode == 75, done.stderr
    assert launch.summary(done)["status"] == "interrupted"


def test_a_second_ctrl_c_leaves_a_function_that_hangs(tmp_path):
    with running(None, "stuck_solving", tmp_path, "--method", "ring") as process:
        launch.wait_for((tmp_path / "busy").exists, process)
        for _ in range(launch.TIMEOUT):
            process.send_signal(SIGINT)  # which does nothing once the process has ended
            with contextlib.suppress(subprocess.TimeoutExpired):
                process.wait(1.2)
        done = launch.finish(process)
    assert done.returncode == 130, done.stderr
    assert "Traceback" not in done.stderr
    assert ds.open_run(tmp_path / "run.h5").status == "running"


@pytest.mark.parametrize("method", ["ring", "random", "gradient", "auto"])
def test_solve_returns_and_puts_the_handlers_back(method):
    handlers = [signal.getsignal(number) for number in (SIGUSR1, SIGTERM, SIGINT)]
    problem = custom(5, lambda _: signal.raise_signal(SIGTERM))
    result = ds.solve(problem, method, tol=0, max_iter=FOREVER)
    assert result.status == "interrupted"
    assert [signal.getsignal(number) for number in (SIGUSR1, SIGTERM, SIGINT)] == handlers


def test_compiling_does_not_use_up_the_assured_time(monkeypatch):
    clock = [0.0]
    monkeypatch.setattr("distsum.process.control.now", lambda: clock[0])
    monkeypatch.setattr(Control, "_overhead", 0.0)
    control = Control()
    control.time_limit = 1.0
    control.assure(0.5)
    with control.not_solving():
        clock[0] += 10
    clock[0] += 0.4
    assert not control.must_stop()
    clock[0] += 0.2
    assert control.must_stop()


def test_a_time_limit_outside_the_main_thread(tmp_path):
    options = {"tol": 0, "max_iter": FOREVER, "time_limit": 0, "out": tmp_path / "run.h5"}
    thread = threading.Thread(target=ds.solve, args=(production(), "ring"), kwargs=options)
    thread.start()
    thread.join(launch.TIMEOUT)
    assert ds.open_run(tmp_path / "run.h5").status == "time_limit"
    assert list(contents(tmp_path)) == [tmp_path / "run.h5"]


def endless_projection(calls):
    """Two discs that barely touch, so that alternating between them takes thousands of calls."""

    def disc(centre):
        def project(y):
            calls.append(None)
            if len(calls) == 500:
                os.kill(os.getpid(), SIGUSR1)
            return centre + (y - centre) / max(1, np.linalg.norm(y - centre))

        return ds.CustomSet(project)

    return ds.minimize(ds.Affine([[1, 2], [3, 1]]), [disc(np.zeros(2)), disc(np.r_[2 - 1e-9, 0])])


@pytest.mark.parametrize("method", ["ring", "random", "gradient"])
def test_a_projection_onto_custom_sets_is_abandoned(method):
    calls = []
    assert ds.solve(endless_projection(calls), method).status == "interrupted"
    assert len(calls) < 510


def test_an_abandoned_step_is_taken_again_on_resuming(tmp_path):
    def problem(signal_at):
        calls = itertools.count()

        def project(y):
            if next(calls) == signal_at:
                os.kill(os.getpid(), SIGUSR1)
            return y / max(1, np.linalg.norm(y))

        return ds.minimize(ds.Affine([[1, 2], [3, 1]]), [ds.CustomSet(project), ds.Box(-0.6)])

    options = {"method": "ring", "max_iter": 40, "out": tmp_path / "run.h5"}
    assert ds.solve(problem(200), **options).status == "interrupted"
    resumed, unbroken = (
        ds.solve(problem(-1), resume=True, **options),
        ds.solve(problem(-1), "ring", max_iter=40),
    )
    assert (resumed.iterations, resumed.x.tolist()) == (unbroken.iterations, unbroken.x.tolist())


def test_library_calls_are_abandoned_only_where_the_other_ranks_will_hear_of_it():
    region, control = packing(2000, 2000).problem()._region, Control()
    ones, program = np.ones(region.n), LinearProgram(region, np.ones(region.n))
    control.signalled = True
    with control.running():
        with pytest.raises(Stopped), Team().together():
            program.minimise(-ones)
        assert program._highs.getModelStatus().name == "kInterrupt"
        with pytest.raises(Stopped), Team().together():
            library_projection.nearest_point(region, ones, ones)
        assert program.minimise(-ones).x is not None


@pytest.mark.mpi
def test_ranks_abandon_a_library_call_together(tmp_path):
    ds.save(packing(8000, 8000).problem(), tmp_path / "problem.h5")
    solver = "-m", "distsum.run", "problem.h5", "--json", "--method", "gradient"
    with launch.started(launch.command(2, *solver, "--time-limit", "0.5"), tmp_path) as process:
        done = launch.finish(process)
    assert (done.returncode, launch.summary(done)["status"]) == (75, "time_limit")


def test_starts_are_drawn_while_the_clock_runs(tmp_path):
    problem = ds.minimize(ds.Affine([[1, 2], [3, -1]]), ds.Box(0, 1))
    options = {"method": "ring", "starts": 300, "max_iter": 3}
    result = ds.solve(problem, **options, out=tmp_path / "run.h5", time_limit=0)
    while result.status == "time_limit":
        result = ds.solve(problem, out=tmp_path / "run.h5", resume=True, time_limit=0)
    assert result.x.tolist() == ds.solve(problem, **options).x.tolist()
    many = ds.solve(problem, "ring", starts=100_000, time_limit=0)
    assert (many.status, many.x is None) == ("time_limit", False)
