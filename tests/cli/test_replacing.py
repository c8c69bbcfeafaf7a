"""No command replaces an input of the problem, or a file of another kind than it writes."""

import json
import os
import shutil
import signal
from pathlib import Path

import h5py
import numpy as np
import pytest

import distsum as ds
from distsum.cli.main import main

TREE = {
    "sense": "min",
    "components": [{"numerator": {"kind": "affine", "A": "cost.csv", "b": "b.npy"}}],
    "constraints": {"mps": "set.html"},
    "x0": "start.csv",
}
FILES = {
    "p.json": json.dumps(TREE),
    "cost.csv": "a,b\n1,2\n",
    "start.csv": "variable,value\r\nb,1.0\r\na,2.0\r\n",  # as --solution-csv writes it
    "set.html": "ROWS\n G r\nCOLUMNS\n a r 1\n b r 1\nRHS\n r 1\nENDATA\n",
    "model.py": "import distsum as ds, pandas\n"
    "start = pandas.read_csv('start.csv', index_col=0)\n"
    "problem = ds.minimize(ds.Affine([1, 2]), ds.Box(0), x0=start)\n"
    "again = lambda: ds.load('p.json')\n",
    "notes.txt": "notes",
    "settings.json": '{"depth": 3}',
}


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs a command in a project's folder; returns the error, having checked nothing changed."""
    (tmp_path / "project").mkdir()
    monkeypatch.chdir(tmp_path / "project")
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    monkeypatch.setattr(os, "environ", os.environ.copy())
    for name, text in FILES.items():
        Path(name).write_bytes(text.encode())
    np.save("b.npy", [0.0])
    with h5py.File("data.h5", "w") as file:
        file["data"] = [1]
    os.symlink("start.csv", "soft.csv")
    os.link("start.csv", "hard.csv")
    ds.solve(ds.load("p.json"), out="run.h5")

    def contents():
        return {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}

    def command(line):
        before, code, error = contents(), main(line.split()), capsys.readouterr().err
        if code:
            assert code == 2 and contents() == before
        return error if code else None

    return command


@pytest.mark.parametrize("flag", ["--csv", "--solution-csv", "--html", "--png"])
def test_a_report_keeps_every_other_file(command, flag):
    for name in os.listdir():
        assert "never replace" in command(f"report run.h5 {flag} {name}"), name


def test_a_run_keeps_every_other_file(command):
    assert command("generate p.json other.h5") is None
    for name in set(os.listdir()) - {"run.h5"}:
        assert "never replaces" in command(f"run p.json --out {name} --overwrite"), name
        assert name in command(f"run p.json --out {name} --resume")


def test_a_damaged_run_file_can_be_overwritten(command):
    whole = Path("run.h5").read_bytes()
    for damaged in (whole[:500], bytes(100) + whole[100:], bytes(len(whole)), b""):
        Path("run.h5").write_bytes(damaged)
        assert command("run p.json --overwrite") is None
        assert ds.open_run("run.h5").fun == pytest.approx(1)


def test_generate_replaces_only_other_problem_files(command):
    for line in (
        "p.json p.json",
        "model.py:again p.json",
        "p.json settings.json",
        "p.json data.h5",
    ):
        assert "never replace" in command(f"generate {line} --overwrite")
    for name in ["q.json", "q.toml", "q.h5"] * 2:
        assert command(f"generate p.json {name} --overwrite") is None


def test_a_dataset_called_components_does_not_make_a_problem_file(command):
    with h5py.File("pca.h5", "w") as file:
        file["components"] = [[1.0, 0], [0, 1]]
    assert "other data" in command("generate p.json pca.h5 --overwrite")


def test_earlier_reports_are_replaced_under_any_name(command):
    line = "report run.h5 --csv a --solution-csv b --html c --png d"
    assert command(line) is None and command(line) is None
    assert "a PNG picture" in command("report run.h5 --html d")


def test_what_a_script_reads_is_an_input(command):
    assert command("run model.py:problem --out script.h5") is None
    assert "read from this file" in command("report script.h5 --solution-csv start.csv")


@pytest.mark.parametrize("listed", [True, False], ids=["inputs listed", "first release"])
def test_inputs_are_known_from_another_folder_and_after_a_move(command, listed):
    if not listed:
        with h5py.File("run.h5", "r+") as file:
            del file["checkpoint/inputs"]
    os.chdir("..")
    shutil.copy("project/run.h5", "copy.h5")
    assert "read from this file" in command("report copy.h5 --solution-csv project/start.csv")
    os.rename("project", "moved")
    assert "read from this file" in command("report moved/run.h5 --solution-csv moved/hard.csv")
    shutil.copy("moved/start.csv", "moved/earlier.csv")
    assert command("report moved/run.h5 --solution-csv moved/earlier.csv") is None


def test_python_keeps_the_inputs_too(command):
    ds.save(ds.load("p.json"), "p.h5")
    problem = ds.load("p.h5")
    cases = {"p.h5": "read from this file", "model.py": "never replaces", "data.h5": "other data"}
    for name, words in cases.items():
        with pytest.raises(ds.InputError, match=words):
            ds.solve(problem, out=name, overwrite=True)
    ds.save(problem, "p.h5")
    assert ds.load("p.h5").x0.tolist() == [2, 1]
