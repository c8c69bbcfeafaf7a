"""The manual's snippets run, and its links lead somewhere."""

import os
import re
import shlex
from pathlib import Path

import pytest
from launch import cli, mpirun

import distsum as ds
from distsum.cli.arguments import parse
from distsum.interface.result import STATUSES

ROOT = Path(__file__).parents[2]
SOLVED = ("optimal", "stationary", "feasible")
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def snippets(language, pages=PAGES):
    return [
        pytest.param(text, id=f"{page.name}-{k}")
        for page in pages
        for k, text in enumerate(re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.S))
    ]


@pytest.mark.parametrize("text", snippets("python"))
def test_python_snippets(text, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if "auto.h5" in text:
        ds.solve(ds.load("mcdpe:factors=5,budget=9"), starts=1, out="auto.h5")
    exec(text, {"__name__": "snippet"})


@pytest.mark.parametrize("language", ["json", "toml"])
def test_problem_files(language, tmp_path):
    for snippet in snippets(language, [ROOT / "README.md", ROOT / "docs/file-formats.md"]):
        (tmp_path / f"p.{language}").write_text(snippet.values[0])
        assert ds.solve(ds.load(tmp_path / f"p.{language}")).status in SOLVED
    assert os.listdir(tmp_path)


@pytest.mark.mpi
def test_the_command_line_walkthrough(tmp_path):
    (snippet,) = snippets("sh", [ROOT / "docs/command-line.md"])
    for program, *words in map(shlex.split, snippet.values[0].splitlines()):
        if program == "mpirun":
            done = mpirun(int(words[1]), *words[3:], cwd=tmp_path)
        else:
            done = cli(*words, cwd=tmp_path)
        assert done.returncode == 0, done.stderr
    assert ds.open_run(tmp_path / "ring.h5").iterations == 100
    assert (tmp_path / "ring.html").exists()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        file = page.parent / target if target else page
        assert file.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", file.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_every_flag_and_status_is_documented():
    text = (ROOT / "docs/command-line.md").read_text()
    for name in vars(parse(["run"])).keys() - {"command", "problem"}:
        assert f"`--{name.replace('_', '-')}" in text
    assert all(f"`{status}`" in text for status in STATUSES)
