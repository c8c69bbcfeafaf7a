"""Compiling on one rank is left out of `seconds` on all. Under mpirun this file is a script."""

import json
import sys

import launch
import numpy as np
import pytest

import distsum as ds
from distsum.compiled import kernels
from distsum.driver import job
from distsum.driver.runner import Runner
from distsum.process import control
from distsum.process.control import CompileTime, Control

COMPILING = 1000.0  # seconds on the clock that the ranks are given


@pytest.mark.parametrize(
    ("others", "solving"),
    [
        ([], 8),
        ([(1, 3)], 8),  # at the same time as this rank
        ([(2, 6)], 5),
        ([(4, 6), (5, 7), (8, 9)], 4),
        ([(9, 12)], 7),  # that rank's clock runs ahead
    ],
)
def test_the_union_of_all_ranks_intervals_is_left_out(others, solving, monkeypatch):
    clock = [500.0]
    monkeypatch.setattr(control, "now", lambda: clock[0])
    monkeypatch.setattr(Control, "_overhead", 0.0)
    timer, compile_time = Control(), CompileTime()
    clock[0] += 1
    with Control.compiling():
        clock[0] += 2
    clock[0] += 7
    compile_time.exchanged(compile_time.own_intervals() + others)
    assert clock[0] - timer.epoch == solving
    assert compile_time.own_intervals() == []


@pytest.mark.mpi
def test_waiting_for_a_rank_that_compiles_is_not_solving(tmp_path):
    done = launch.mpirun(2, "-m", "mpi4py", __file__, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    report = json.loads(done.stdout)
    assert report == {"__init__": ["iteration_limit", 0.0], "advance": ["iteration_limit", 0.0]}


def solve_while_rank_1_compiles(before):
    """Return the status and the largest time of a run in which only compiling moves the clock."""
    from mpi4py import MPI

    clock, method = [0.0], getattr(Runner, before)
    delayed = []

    def compile_slowly(*_):
        clock[0] += COMPILING

    def after_a_delay(*arguments):
        if not delayed:
            delayed.append(True)
            if MPI.COMM_WORLD.rank == 1:
                with pytest.MonkeyPatch.context() as patch:
                    patch.setattr(kernels, "cache_root", lambda: None)
                    patch.setattr(kernels, "compile_kernel", compile_slowly)
                    kernels._compile(compile_slowly, None)
            else:
                clock[0] += COMPILING  # it waits so long in its next collective call
        return method(*arguments)

    with pytest.MonkeyPatch.context() as patch:
        for module in (control, job, sys.modules["distsum.methods.recorder"]):
            patch.setattr(module, "now", lambda: clock[0])
        patch.setattr(Control, "_overhead", 0.0)
        patch.setattr(Runner, before, after_a_delay)
        problem, times = ds.load("mcdpe:projects=8,factors=6,productions=9,budget=9"), []
        options = {"starts": 1, "max_iter": 3, "time_limit": COMPILING / 2}
        result = ds.solve(
            problem, "gradient", callback=lambda p: times.append(p.seconds), **options
        )
    return result.status, float(np.abs([result.seconds, *times]).max())


if __name__ == "__main__":
    from mpi4py import MPI

    answers = {before: solve_while_rank_1_compiles(before) for before in ("__init__", "advance")}
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(answers))
