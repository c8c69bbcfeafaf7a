import json
import os
import signal
import sys

import h5py
import numpy as np
import pytest
from launch import TIMEOUT, finish, mpirun, shown_on_a_terminal, started, summary

import distsum as ds
from distsum.cli.main import main

SMALL = "mcdpe:projects=4,factors=3,productions=5,budget=5"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """The command line in this process, which is quicker than starting one."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    monkeypatch.setattr(os, "environ", os.environ.copy())

    def call(*arguments):
        code = main(list(arguments))
        return code, *capsys.readouterr()

    return call


@pytest.mark.mpi
def test_the_demonstration_on_8_ranks_leaves_a_file_for_plain_h5py(tmp_path):
    done = mpirun(8, "-m", "distsum.run", "--json", cwd=tmp_path)
    found = summary(done)
    assert (done.returncode, found["status"], found["ranks"]) == (0, "stationary", 8)
    keys = "status message fun bound gap violation iterations seconds ranks out"
    assert list(found) == keys.split()
    with h5py.File(tmp_path / found["out"]) as file:
        assert (file.attrs["format_version"], file.attrs["ranks"]) == (3, 8)
        assert (
            file["result"].attrs["fun"] == found["fun"] == ds.solve(ds.load("mcdpe:budget=60")).fun
        )
        assert file["result/x"].shape == file["result/x_last"].shape == (50,)
        assert file["result/x"][:].sum() <= 60 + 1e-9
        for name in ("fun", "best", "step", "seconds"):
            assert file[f"trajectory/{name}"].dims[0][0] == file["trajectory/iteration"]
    assert os.listdir(tmp_path) == ["run.h5"]


def test_the_summary_names_the_variables(run):
    ds.save(ds.maximize(ds.Affine([[1, -1]]), ds.Box(0, 2), names=["wheat", "rye\x1b"]), "p.toml")
    code, out, err = run("run", "p.toml")
    assert code == 0
    assert "optimal: the best possible value" in out
    assert "wheat   = 2" in out and "rye\\x1b = 0" in out
    assert "maximise a sum of 1 component in 2 variables" in err


def test_no_file_is_replaced_unasked(run):
    assert [json.loads(run("run", SMALL, "--json")[1])["out"] for _ in "ab"] == [
        "run.h5",
        "run-1.h5",
    ]
    assert run("run", SMALL, "--out", "run.h5")[0] == 2
    assert run("run", SMALL, "--out", "run.h5", "--overwrite")[0] == 0
    assert run("generate", SMALL, "p.h5")[0] == 0
    assert run("generate", SMALL, "p.h5")[0] == 2
    assert run("run", "p.h5", "--out", "p.h5", "--overwrite")[0] == 2


@pytest.mark.parametrize("suffix", ["h5", "json", "toml"])
def test_a_generated_file_is_the_generators_problem(run, suffix):
    run("generate", SMALL, f"p.{suffix}")
    assert np.array_equal(ds.solve(ds.load(f"p.{suffix}")).x, ds.solve(ds.load(SMALL)).x)


def test_a_model_in_python_may_print(run, tmp_path):
    (tmp_path / "model.py").write_text(
        "import distsum as ds\n"
        "def build():\n"
        "    print('building')\n"
        "    return ds.minimize(ds.Affine([[1.0]]), ds.Box(3, 2))\n"
        "def broken():\n"
        "    return 1 / 0\n"
    )
    code, out, _ = run("run", "model.py:build", "--json")
    assert (code, json.loads(out)["status"], json.loads(out)["fun"]) == (1, "infeasible", None)
    assert "line 6: ZeroDivisionError" in run("run", "model.py:broken")[2]
    assert "did you mean 'build'" in run("run", "model.py:biuld")[2]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("--step constant:-1", "must be positive"),
        ("--step constant", "needs a length"),
        ("--step polyack", "did you mean 'polyak'"),
        ("--method rign", "did you mean 'ring'"),
        ("--method gradient --step constant:1", "chooses its own steps"),
        ("--max-iters 5", "did you mean '--max-iter'"),
        ("--max-iter 1.5", "whole number"),
        ("--starts 0", "≥ 1"),
        ("--tol -1e-3", "tol must be"),
        ("--tol nan", "tol must be"),
        ("--holder 1", "two numbers"),
        ("--time-limit 1:2", "HH:MM:SS"),
        ("--seed", "expected one argument"),
        ("absent.json", "absent.json"),
        ("mcdpe:factor=3", "did you mean 'factors'"),
        ("mcdpe:factors=0", "whole number ≥ 1"),
        ("mcpde:factors=3", "did you mean 'mcdpe'"),
    ],
)
def test_bad_arguments_exit_2_with_one_line_and_leave_nothing(run, arguments, words):
    code, out, err = run("run", *arguments.split())
    assert (code, out, os.listdir()) == (2, "", [])
    assert err.count("error") == 1
    assert words in err.splitlines()[-1]


def test_help_imports_no_numerical_library():
    done = mpirun(None, "-X", "importtime", "-m", "distsum.run", "--help")
    assert "--checkpoint-every" in done.stdout
    assert "numpy" not in done.stderr


def test_a_terminal_gets_a_live_bar_and_a_log_plain_lines(tmp_path):
    arguments = ["run", SMALL, "--method", "ring", "--tol", "0", "--max-iter", "1e12"]
    ds.solve(ds.load(SMALL), "ring", max_iter=1)  # fills the kernel cache
    command = [sys.executable, "-m", "distsum", *arguments]
    shown = shown_on_a_terminal([*command, "--time-limit", str(TIMEOUT)], tmp_path)
    assert b"\x1b[" in shown
    limited = [*command, "--time-limit", f"0:{TIMEOUT // 60}:00", "--out", "logged.h5"]
    with started(limited, tmp_path) as process:
        logged = ""
        while "ring  iteration" not in logged:
            logged += process.stderr.readline() or pytest.fail(logged)
        process.terminate()
        assert (finish(process).returncode, "\x1b" in logged) == (75, False)


def test_the_public_names():
    assert all(getattr(ds, name) is not None for name in ds.__all__)
    assert sorted(name for names in ds._HOMES.values() for name in names.split()) == sorted(
        set(ds.__all__) - {"__version__"}
    )
