"""A failure on one rank ends the whole job. Under mpirun this file is a script."""

import itertools
import math
import os
import sys
import time

import launch
import numpy as np
import pytest
from cluster_problems import MCDPE, custom, distances, model, rank

import distsum as ds

FAULTS = {
    "raised ZeroDivisionError": lambda: 1 / 0,
    "raised SystemExit": lambda: sys.exit(0),
    "returned NaN": lambda: math.nan,
}


def failing(fault=FAULTS["raised ZeroDivisionError"], after=3):
    """Component 4 of 6 lies on the second of two ranks."""
    calls = itertools.count()
    return custom(6, lambda i: fault() if i == 4 and next(calls) >= after else None)


def in_a_set_that_fails(fault, after):
    calls = itertools.count()

    def project(x):
        return np.full(3, fault()) if rank() == 1 and next(calls) >= after else np.clip(x, -1, 1)

    return ds.minimize(distances()._groups, over=ds.CustomSet(project))


def set_that_fails_at_once():
    return in_a_set_that_fails(FAULTS["returned NaN"], 0)


def fail_in_every_way():
    """Each error is raised on both ranks, and leaves them able to solve again."""

    def expect(kind, text, problem, **options):
        with pytest.raises(kind, match=text):
            ds.solve(problem, **options)

    for cause, fault in FAULTS.items():
        text = f"rank 1: Custom value of component 4 {cause}"
        for method, starts in itertools.product(("ring", "random", "gradient", "auto"), (1, 3)):
            expect(ds.FunctionError, text, failing(fault), method=method, starts=starts, tol=0)
        text = f"rank 1: CustomSet's project {cause}"
        expect(ds.FunctionError, text, in_a_set_that_fails(fault, 40), method="ring", tol=0)
        if "raised" in cause:
            callback = (lambda _, fault=fault: fault()) if rank() == 1 else None
            expect(
                ds.FunctionError, f"rank 1: the callback {cause}", distances(), callback=callback
            )
    # Rank 0 must not go on through its hour of components first.
    slow = custom(360_000, lambda _: math.nan if rank() else time.sleep(0.02))
    expect(ds.FunctionError, "rank 1: Custom value of component 180000", slow, method="gradient")
    expect(ds.InputError, "rank 1 has a different seed", distances(), seed=rank())
    expect(ds.InputError, "rank 1 has a different x0", distances(), x0=[rank(), 0, 0])
    expect(ds.InputError, "different number of components", custom(3 + rank(), lambda _: None))
    result = ds.solve(distances(), "ring", callback=None if rank() else lambda p: p.iteration == 4)
    assert (result.status, result.iterations, result.ranks) == ("interrupted", 4, 2)


def fail_uncaught():
    ds.solve(failing(), "ring")


def fail_between_solves():
    ds.solve(distances(), "ring", max_iter=1)
    assert rank() != 1, "the script's own fault"
    ds.solve(distances(), "ring", max_iter=1)


def fail_inside_distsum():
    from distsum.driver import answer

    if rank() == 1:
        answer.to_result = None
    ds.solve(distances(), "ring", max_iter=1, out="run.h5")


def script(function, folder):
    return launch.mpirun(2, __file__, function.__name__, cwd=folder, timeout=2 * launch.TIMEOUT)


@pytest.mark.mpi
def test_errors_reach_every_rank_of_a_script(tmp_path):
    done = script(fail_in_every_way, tmp_path)
    assert done.returncode == 0, done.stderr


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("function", "text"),
    [
        (fail_uncaught, "rank 1: Custom value of component 4 raised ZeroDivisionError"),
        (fail_between_solves, "distsum (rank 1): ending the job"),
        (fail_inside_distsum, "distsum (rank 1): failed"),
    ],
)
def test_a_script_never_hangs(function, text, tmp_path):
    done = script(function, tmp_path)
    assert done.returncode != 0
    assert text in done.stderr


def model_that_exits():
    return sys.exit(0) if rank() == 1 else distances()


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("arguments", "text"),
    [
        ([f"{__file__}:failing"], "rank 1: Custom value of component 4 raised ZeroDivisionError"),
        ([f"{__file__}:set_that_fails_at_once"], "rank 1: CustomSet's project returned NaN"),
        ([f"{__file__}:model_that_exits"], "SystemExit: 0 (on rank 1)"),
        (["absent.json"], "absent.json: no such file"),
        ([MCDPE, "--step", "constant:-1"], "must be positive"),
        ([MCDPE, "--metod", "ring"], "did you mean '--method'"),
        ([MCDPE, "--out", "absent/run.h5"], "its folder does not exist"),
    ],
    ids=["function", "set", "model", "file", "value", "flag", "out"],
)
def test_the_command_line_exits_2_with_one_message(arguments, text, tmp_path):
    done = launch.cli("run", *arguments, ranks=2, cwd=tmp_path)
    assert done.returncode == 2, done.stderr
    assert done.stderr.count("error:") == done.stderr.count(text) == 1, done.stderr
    assert "Traceback" not in done.stderr


def test_a_failure_keeps_the_last_checkpoint(tmp_path):
    options = {"method": "ring", "tol": 0, "max_iter": 9, "out": tmp_path / "run.h5"}
    with pytest.raises(ds.FunctionError, match=r"component 4 raised .*test_failures\.py:\d+"):
        ds.solve(failing(after=5), checkpoint_every=0, **options)
    assert ds.open_run(tmp_path / "run.h5").iterations >= 3
    repaired = ds.solve(failing(after=math.inf), resume=True, **options)
    whole = ds.solve(failing(after=math.inf), overwrite=True, **options)
    assert repaired.x.tobytes() == whole.x.tobytes()


def chatty():
    print("from Python")
    os.system("echo from a child")
    return distances()


def test_json_is_alone_on_standard_output(tmp_path):
    done = launch.cli("run", f"{__file__}:chatty", "--method", "ring", "--json", cwd=tmp_path)
    assert launch.summary(done)["out"] == "run.h5"
    assert "from Python" in done.stderr
    assert "from a child" in done.stderr


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs /dev/full")
def test_a_full_log_does_not_end_the_run(tmp_path):
    solver = launch.command(None, "-m", "distsum.run", model("distances"), "--method", "ring")
    with launch.started(["sh", "-c", '"$@" >/dev/full 2>&1', "sh", *solver], tmp_path) as process:
        assert launch.finish(process).returncode == 0
    assert ds.open_run(tmp_path / "run.h5").status == "iteration_limit"


if __name__ == "__main__":
    globals()[sys.argv[1]]()
