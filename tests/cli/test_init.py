"""Starter files work as they are, and replace nothing unasked."""

import runpy
import subprocess

import pytest

import distsum as ds
from distsum.cli.main import main


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_two_problems_are_one(capsys):
    assert main(["init", "toml", "p.toml"]) == main(["init", "python", "p.py"]) == 0
    results = [ds.solve(ds.load(source)) for source in ("p.toml", "p.py:problem")]
    assert results[0].status in ("optimal", "stationary")
    assert (results[0].fun, results[0].names) == (results[1].fun, results[1].names)
    runpy.run_path("p.py", run_name="__main__")
    assert str(results[0].fun) in capsys.readouterr().out


@pytest.mark.parametrize("kind", ["slurm", "pbs", "hostfile"])
def test_files_for_clusters(kind, tmp_path):
    assert main(["init", kind, "mine"]) == 0
    text = (tmp_path / "mine").read_text()
    assert "distsum.run" in text
    assert "THIS_FILE" not in text
    subprocess.run(["bash", "-n", "mine"], check=True)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("slrum job", "slurm"),
        ("toml p.json", "must end in .toml"),
        ("pbs absent/job", "folder does not exist"),
        ("slurm notes", "exists already"),
        ("slurm run.h5 --overwrite", "is a run file"),
        ("slurm . --overwrite", "not an ordinary file"),
    ],
)
def test_refusals(arguments, words, tmp_path, capsys):
    (tmp_path / "notes").write_text("mine")
    ds.solve(ds.minimize(ds.Affine([[1]]), ds.Box(0, 1)), "ring", out="run.h5")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert main(["init", *arguments.split()]) == 2
    assert words in capsys.readouterr().err
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_overwrite(tmp_path):
    assert main(["init", "pbs", "job"]) == main(["init", "slurm", "job", "--overwrite"]) == 0
    assert "#SBATCH" in (tmp_path / "job").read_text()


@pytest.mark.parametrize("kind", ["slurm", "hostfile", "toml", "python"])
def test_overwrite_keeps_files_of_other_kinds(kind, tmp_path):
    others = {"t.csv": "a,b\n1,2\n", "b.txt": "1\n2\n", "p.json": '{"sense": "max"}'}
    others |= {"pyproject.toml": '[project]\nname = "x"\n', "go.sh": "#!/bin/sh\nmake all\n"}
    others |= {} if kind == "python" else {"model.py": "import distsum\nn = 1\n"}
    for name, text in others.items():
        (tmp_path / name).write_text(text)
        assert main(["init", kind, name, "--overwrite"]) == 2
        assert (tmp_path / name).read_text() == text
    own = {"toml": "own.toml", "python": "own.py"}.get(kind, "own")
    assert main(["init", kind, own]) == main(["init", kind, own, "--overwrite"]) == 0
