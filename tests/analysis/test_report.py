"""`distsum report`, and reading run files with xarray."""

import csv
import dataclasses
import io
import math
import os
import shutil
from html.parser import HTMLParser
from pathlib import Path

import matplotlib
import numpy as np
import pytest
import xarray
from launch import mpirun
from matplotlib.figure import Figure
from matplotlib.image import imread

import distsum as ds
from distsum.analysis import export, page, pictures, terminal
from distsum.analysis.entries import Entry, read_entries
from distsum.analysis.panels import panels
from distsum.analysis.series import sparsified
from distsum.analysis.summary import summary
from distsum.cli.main import main
from distsum.interface.result import Details
from distsum.runs.access import Columns

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")

NAMES = ["<script>alert(1)</script>", "=1+1", 'a,"b";@c', "größe 工\x1b[2J"]
A = np.array([[1.0, 2, 0, 1], [3, 1, 1, 0], [0, 1, 2, 2]])
RATIOS = ds.Affine(A, [0, 1, 2]) / ds.Affine(A[::-1] + 1, [1, 1, 1])
PROBLEM = ds.maximize(RATIOS, over=ds.Polyhedron([[1, 1, 1, 1]], [4], lb=0), names=NAMES)


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs")
    ds.solve(PROBLEM, starts=3, out=folder / "auto.h5")
    ds.solve(PROBLEM, "ring", max_iter=40, record_x=True, out=folder / "ring.h5")
    ds.solve(ds.feasible(RATIOS <= [0.3, 0.9, 1], over=ds.Box(0, 5)), out=folder / "feasible.h5")
    empty = ds.Polyhedron([[1, 1, 1, 1]], [-1], lb=0)
    ds.solve(ds.maximize(RATIOS, over=empty), out=folder / "infeasible.h5")

    def copy_as_if_killed(progress):
        shutil.copy(folder / "live.h5", folder / "killed.h5")
        return True

    ds.solve(PROBLEM, "ring", callback=copy_as_if_killed, out=folder / "live.h5")
    return folder


@pytest.fixture
def report(runs, tmp_path, monkeypatch, capsys):
    """The command, in a folder with copies of the runs: (exit code, stdout, stderr)."""
    shutil.copytree(runs, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return lambda *arguments: (main(["report", *arguments]), *capsys.readouterr())


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.texts = [], []
        self.feed(source)

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.texts.append(data)


def table(path):
    with open(path, encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def drawn(entries, title):
    axes = Figure().add_subplot()
    next(panel for panel in panels(entries) if panel.title == title).draw(axes)
    return axes


def altered(path, rows=None, **fields):
    run = ds.open_run(path)
    trajectory = Columns(run.trajectory | (rows or {}))
    return Entry("altered", dataclasses.replace(run, trajectory=trajectory, **fields), "")


def test_summary_and_comparison(report):
    code, out, _ = report("auto.h5", "ring.h5")
    auto, ring = ds.open_run("auto.h5"), ds.open_run("ring.h5")
    assert code == 0 and "\x1b" not in out and "different problems" not in out
    assert "ring: iterations 0 to 2" in out and "gradient: iterations 2 to" in out
    binding = [line[12:].split() for line in out.splitlines() if "shadow price" in line]
    assert [line[:3] for line in binding[:2]] == [[name, ">=", "0"] for name in NAMES[:2]]
    assert float(binding[0][-1]) == pytest.approx(auto.multipliers["lb"][0], rel=1e-4)
    first, second = (line.split() for line in out.splitlines()[-2:])
    assert first[:2] == ["auto.h5", "auto"] and float(first[4]) == 0
    assert float(second[4]) == pytest.approx(auto.fun - ring.fun, rel=0.01)
    assert "different problems" in report("auto.h5", "feasible.h5")[1]


def test_runs_of_one_name_are_told_apart(report):
    Path("other").mkdir()
    shutil.copy("ring.h5", "other/auto.h5")
    report("auto.h5", "other/auto.h5", "--solution-csv", "x.csv")
    assert {row["run"] for row in table("x.csv")} == {"auto.h5", "other/auto.h5"}


def test_page_is_self_contained_and_names_stay_text(report):
    label = "_<img src=x onerror=a()>$\\bad{$ 工.h5"
    os.rename("ring.h5", label)
    with matplotlib.rc_context({"text.usetex": True}):
        assert report("auto.h5", label, "--html", "a.html", "--png", "a.png")[0] == 0
    parsed = Page(Path("a.html").read_text(encoding="utf-8"))
    assert label in parsed.texts and NAMES[0] in parsed.texts
    assert not {tag for tag, _ in parsed.tags} & {"script", "link", "a", "iframe"}
    images = [attrs for tag, attrs in parsed.tags if tag == "img"]
    assert parsed.texts.index("Constraints (5)") < parsed.texts.index("Diagnostics")
    assert len(images) == 7 and all(image["src"].startswith("data:") for image in images)
    assert imread("a.png").std() > 0


def test_legend_shows_labels_as_they_are(runs, monkeypatch):
    figures = []
    monkeypatch.setattr(Figure, "savefig", lambda self, *_, **__: figures.append(self))
    entry = dataclasses.replace(read_entries([runs / "ring.h5"])[0], label="_a$b$")
    pictures.write_png([entry], io.BytesIO())
    assert figures[0].legends[0].get_texts()[0].get_text().startswith(r"_a\$b\$ (ring)")


def test_plots_hold_the_run(runs):
    entries = [altered(runs / "auto.h5", start_values=np.array([2.0, 3, 1]))] * 2
    run, rows = entries[0].run, entries[0].run.trajectory
    for title, line, x, y in [
        ("Convergence by iteration", 0, rows.iteration, rows.fun),
        ("Convergence by time", 1, rows.seconds, rows.best),
        ("Gap to the bound", 0, rows.iteration, rows.bound - rows.best),
        ("Spread across starts", 0, [1, 2, 3], sorted(run.start_values, reverse=True)),
        ("Components at the solution", 0, [0, 1, 2], run.components),
    ]:
        np.testing.assert_array_equal(drawn(entries, title).lines[line].get_data(), [x, y])
    levels = drawn(read_entries([runs / "feasible.h5"]), "Components at the solution").lines[0]
    assert levels.get_ydata().tolist() == [0.3, 0.9, 1]


def test_csv_numbers_read_back_exactly(report):
    assert report("ring.h5", "auto.h5", "--csv", "t.csv", "--solution-csv", "x.csv")[0] == 0
    for name in ("ring.h5", "auto.h5"):
        run, rows = ds.open_run(name), [row for row in table("t.csv") if row["run"] == name]
        for key in ("iteration", "fun", "best", "bound", "step", "seconds", "start"):
            assert [float(row[key]) for row in rows] == run.trajectory[key].tolist()
        assert [row["stage"] for row in rows] == run.trajectory.stage.tolist()
        iterates = run.trajectory.x[:, 1].tolist() if name == "ring.h5" else [""] * len(rows)
        assert [row["x[=1+1]"] for row in rows] == list(map(str, iterates))
        solution = [float(row["value"]) for row in table("x.csv") if row["run"] == name]
        assert solution == run.x.tolist()


def test_the_answer_as_csv(report):
    assert report("auto.h5", "feasible.h5", "infeasible.h5", "--answer-csv", "a.csv")[0] == 0
    assert report("auto.h5", "--answer-csv", "a.csv")[0] == 0  # which replaces its own kind
    run, rows = ds.open_run("auto.h5"), table("a.csv")

    def column(kind, name):
        return [float(row[name]) for row in rows if row["kind"] == kind]

    assert column("objective", "value") == [run.fun]
    assert column("variable", "value") == pytest.approx(run.x)
    assert column("component", "value") == run.components.tolist()
    assert [column("A_ub", name) for name in ("limit", "slack")] == [[4], [4 - run.x.sum()]]
    assert column("A_ub", "shadow_price") == run.multipliers["A_ub"].tolist()
    assert column("lb", "shadow_price") == run.multipliers["lb"][run.binding["lb"]].tolist()
    assert rows[2]["name"] == "'=1+1"


def test_only_plots_that_show_something(runs):
    titles = [panel.title for panel in panels(read_entries([runs / "auto.h5"]))]
    assert titles[0] == "Components at the solution"
    assert not {"Spread across starts", "Gap to the bound"} & set(titles)


def test_components_that_agree_look_alike(runs):
    entry = altered(runs / "auto.h5", components=np.array([2, 2 + 1e-8, 2 - 1e-8]))
    assert np.ptp(drawn([entry], "Components at the solution").get_ylim()) > 1e-4


def test_a_legend_covers_no_curve(runs):
    axes = drawn(read_entries([runs / "ring.h5"]), "Convergence by iteration")
    axes.figure.draw_without_rendering()
    assert axes.get_legend().get_window_extent().y0 >= axes.get_window_extent().y1 - 1e-6


def test_what_a_summary_shows(runs):
    path = "/" + "folder/" * 20
    entry = altered(runs / "auto.h5", x=np.array([9.07e-26, 0, 1, 3]), message=f"See {path}")
    assert "e-26" not in (text := terminal.text([entry])) and path in text
    unmet = ds.solve(ds.feasible(RATIOS <= [9, -1, 9], ds.Box(0, 5), labels=["a", "b", "c"]))
    lines = summary(unmet).splitlines()
    assert [line.split()[0] for line in lines if "must be <= -1, off by" in line] == ["b"]
    assert not any(line.startswith("violation") for line in lines)


def test_an_inequality_on_one_variable_is_shown_as_its_bound(tmp_path):
    x = ds.Affine(np.eye(3))
    over = [x >= 0, x[0] + x[1] <= 3, 2 * x[1] <= 4]
    problem = ds.minimize(ds.Quadratic(np.eye(3), [-9, -9, 1]), over, names=["a", "b", "c"])
    ds.solve(problem, "interior", out=tmp_path / "run.h5")
    run = ds.open_run(tmp_path / "run.h5")
    assert run._details.bounded.tolist() == [0, 1, 2, -1, -1]
    lines = [" ".join(line.split()) for line in summary(run).splitlines()]
    assert "c = 0" in lines and "binding c >= 0 shadow price 2" in lines
    assert "inequalities[3] <= 3 shadow price -15" in lines


def test_a_missed_constraint_does_not_pass_for_binding(tmp_path):
    far = ds.Norm(np.eye(4), [-9, 0, 0, 0]) <= 1
    over = [ds.Polyhedron([[1, 1, 1, 1]], [4], lb=0), far]
    result = ds.solve(ds.maximize(RATIOS, over), out=tmp_path / "far.h5")
    assert result.status == "infeasible" and "inequalities" not in ds.open_run(result.out).binding
    table, message = summary(result).split("\n\n")
    (line,) = [line for line in table.splitlines() if "inequalities[0]" in line]
    assert "inequalities[0]" in message
    assert line.startswith("failing") and "= 5  (must be <= 1, off by 4)" in line
    page.write_page(read_entries([result.out]), file := io.BytesIO())
    assert "fails" in Page(file.getvalue().decode()).texts


def test_csv_holds_no_formula(report):
    os.rename("ring.h5", "+ring.h5")
    report("+ring.h5", "auto.h5", "--solution-csv", "x.csv")
    rows = table("x.csv")[:4]
    assert rows[0]["run"] == "'+ring.h5"
    expected = [NAMES[0], "'=1+1", 'a,"b";\'@c', "größe 工\\x1b[2J"]
    assert [row["variable"] for row in rows] == expected
    assert Path("x.csv").read_bytes().startswith(b"\xef\xbb\xbfrun,")
    report("auto.h5", "--csv", "ascii.csv")
    assert Path("ascii.csv").read_bytes().startswith(b"iteration,")


def test_negative_numbers_stay_numbers_and_infinities_are_blank(runs):
    entry = altered(runs / "auto.h5", x=np.array([-0.1, -math.inf, math.nan, 5e-324]), names=None)
    export.write_solution([entry], file := io.BytesIO())
    assert file.getvalue() == b"variable,value\r\nx[0],-0.1\r\nx[1],\r\nx[2],\r\nx[3],5e-324\r\n"


@pytest.mark.parametrize("names", [["killed.h5"], ["infeasible.h5", "live.h5", "feasible.h5"]])
def test_unfinished_and_unsolved_runs(report, names):
    code, out, _ = report(*names, "--html", "a.html", "--png", "a.png", "--csv", "a.csv")
    opened = [ds.open_run(name) for name in names]
    assert opened[0].status in ("running", "infeasible")
    assert math.isnan(opened[0].fun) == (opened[0].x is None)
    assert code == 0 and all(run.status in out for run in opened)
    assert len(table("a.csv")) == sum(len(run.trajectory.fun) for run in opened)
    assert "nan" not in Page(Path("a.html").read_text(encoding="utf-8")).texts


@pytest.mark.parametrize(
    "values", [[math.inf], [math.inf, 1e308, -1e308, 0, math.nan], [1e99, 1e-320]]
)
def test_extreme_values(runs, values):
    column = np.resize(values, 41)
    rows = dict.fromkeys(("fun", "best", "step"), column)
    entry = altered(runs / "ring.h5", rows, fun=values[-1], components=None, start_values=column)
    pictures.write_png([entry], io.BytesIO())
    assert "not in this checkpoint" in terminal.text([entry])


def test_a_million_rows_and_components_make_a_small_page(runs):
    count = 1_000_000
    noise, index = np.random.default_rng(0).random(count), np.arange(count)
    rows = dict.fromkeys(("fun", "step", "bound"), noise) | {"iteration": index}
    rows |= {"best": 1 / (1 + index), "seconds": index / 1e3, "stage": np.full(count, "ring")}
    details = Details(noise[::-1], noise > 0.5, binding={"lb": index})
    large = {"components": noise, "x": noise, "multipliers": None, "_details": details}
    page.write_page([altered(runs / "auto.h5", rows, names=None, **large)], file := io.BytesIO())
    assert len(file.getvalue()) < 1_000_000 and b"Constraints (1,000,000)" in file.getvalue()


def test_thinning_keeps_spikes_and_ends():
    y = np.zeros(100_000)
    y[[31_234, 77_777]], y[50_000] = (5, -7), math.nan
    x, kept = sparsified(np.arange(len(y)), y)
    assert len(x) < 2000 and {0, 1, 31_234, 77_777, 99_999} <= set(x)
    np.testing.assert_array_equal(kept, y[x])


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("missing.h5", "missing.h5: no such file"),
        ("auto.h5 notes.txt --csv a.csv", "not an HDF5 file"),
        ("auto.h5 ./auto.h5", "given twice"),
        ("auto.h5 --csv auto.h5", "never replaces"),
        ("auto.h5 --csv link", "never replaces"),
        ("--html ring.h5 auto.h5", "never replaces"),
        ("auto.h5 --csv a.csv --solution-csv ./a.csv", "--csv writes this file too"),
        ("auto.h5 --html a.html --png nowhere/a.png", "folder does not exist"),
        ("auto.h5 --html .", "is a folder"),
        ("auto.h5 --csv pipe", "a device or a pipe"),
        ("auto.h5 --csv=", "needs a file name"),
        (f"auto.h5 --csv {'a' * 300}", "cannot be written"),
        ("infeasible.h5 --csv a.csv --solution-csv x.csv", "has no solution"),
    ],
)
def test_bad_input_is_one_message_and_changes_nothing(report, arguments, cause):
    Path("notes.txt").write_text("notes")
    os.symlink("auto.h5", "link")
    os.mkfifo("pipe")

    def contents():
        return {path: path.is_file() and path.read_bytes() for path in Path().iterdir()}

    before = contents()
    code, out, err = report(*arguments.split())
    assert (code, out, err.count("\n")) == (2, "", 1) and cause in err
    assert contents() == before


def test_a_failed_write_keeps_the_old_file(report, monkeypatch):
    def full(entries, file):
        file.write(b"half")
        raise OSError(28, "No space left on device")

    Path("a.csv").write_text("old")
    monkeypatch.setattr(export, "write_trajectory", full)
    code, _, err = report("auto.h5", "--csv", "a.csv")
    assert code == 74 and "No space" in err
    assert Path("a.csv").read_text() == "old" and not list(Path().glob(".*"))


def test_only_what_is_needed_is_imported(runs, tmp_path):
    script = """
import sys
from distsum.cli.main import main
assert main(["report", sys.argv[1], "--csv", "a.csv"]) == 0
assert "matplotlib" not in sys.modules
import distsum.analysis.page
assert not {"mpi4py", "numba", "matplotlib.pyplot"} & set(sys.modules)
"""
    done = mpirun(None, "-c", script, runs / "auto.h5", cwd=tmp_path)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("name", ["auto.h5", "ring.h5", "killed.h5"])
def test_xarray_opens_the_trajectory(runs, name):
    rows = ds.open_run(runs / name).trajectory
    with xarray.open_dataset(runs / name, group="trajectory", engine="h5netcdf") as data:
        assert data["fun"].dims == ("iteration",) and ("x" in data) == (name == "ring.h5")
        for key in set(rows) - {"stage"}:
            np.testing.assert_array_equal(data[key], rows[key])
        if "x" in data:
            assert data["x"].dims == ("iteration", "variable")


def test_the_plots_end_at_the_bound_that_was_proved(tmp_path):
    x = ds.Affine(np.eye(2))
    problem = ds.minimax([(2 - x[0]) / (1 + x[1]), x.sum()], ds.Box(0, 2))
    result = ds.solve(problem, out=tmp_path / "run.h5")
    (entry,) = read_entries([tmp_path / "run.h5"])
    assert entry.run.trajectory.bound[-1] == result.bound == pytest.approx(result.fun, rel=1e-5)
