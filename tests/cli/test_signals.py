"""Signals and the time limit: a checkpoint and exit 75, whatever the job is doing."""

import contextlib
import os
import signal
import subprocess
import threading
from signal import SIGINT, SIGTERM, SIGUSR1

import launch
import pytest
from cluster_problems import FOREVER, contents, custom, model, production

import distsum as ds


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


@pytest.mark.parametrize("ranks", [None, pytest.param(2, marks=pytest.mark.mpi)])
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


def test_a_time_limit_outside_the_main_thread(tmp_path):
    options = {"tol": 0, "max_iter": FOREVER, "time_limit": 0, "out": tmp_path / "run.h5"}
    thread = threading.Thread(target=ds.solve, args=(production(), "ring"), kwargs=options)
    thread.start()
    thread.join(launch.TIMEOUT)
    assert ds.open_run(tmp_path / "run.h5").status == "time_limit"
    assert list(contents(tmp_path)) == [tmp_path / "run.h5"]
