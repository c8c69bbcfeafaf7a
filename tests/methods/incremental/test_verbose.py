"""What `--verbose` prints for ring, random and sgpm."""

import re

import numpy as np
import pytest

import distsum as ds

PRODUCTION = "mcdpe:projects=8,factors=6,productions=9,budget=9"


def table(text):
    """Return the rows of the iteration table as a matrix."""
    assert re.search(r"iteration +objective +best +step", text)
    rows = re.findall(r"(?m)^ *(\d+) +(\S+e[+-]\d+) +(\S+e[+-]\d+) +(\S+e[+-]\d+)$", text)
    return np.array(rows, float)


@pytest.mark.parametrize("watched", [False, True])
def test_the_table_is_the_thinned_trajectory_of_a_maximisation(watched, capsys, tmp_path):
    options = {"max_iter": 345, "tol": 0, "starts": 2, "callback": [].append if watched else None}
    result = ds.solve(ds.load(PRODUCTION), "ring", verbose=True, out=tmp_path / "a.h5", **options)
    rows, trajectory = table(capsys.readouterr().err), ds.open_run(result.out).trajectory
    shown = [*range(10), *range(10, 100, 10), 100, 200, 300, 345]
    assert rows[:, 0].tolist() == shown
    np.testing.assert_allclose(rows[:, 1], trajectory.fun[shown], rtol=1e-7)
    np.testing.assert_allclose(rows[:, 2], trajectory.best[shown], rtol=1e-7)
    np.testing.assert_allclose(rows[:, 3], trajectory.step[shown], rtol=1e-2)

    quiet = ds.solve(ds.load(PRODUCTION), "ring", **options)
    assert "objective" not in capsys.readouterr().err
    assert np.array_equal(quiet.x_last, result.x_last)


def test_random_shows_the_first_recorded_row_after_each_round_number_and_the_last(capsys):
    ds.solve(ds.load(PRODUCTION), "random", verbose=True, max_iter=250, tol=0)
    shown = table(capsys.readouterr().err)[:, 0].tolist()
    assert shown == [0, 9, 18, 27, 36, 45, 54, 63, 72, 81, 90, 108, 207, 250]


PLANES = ds.feasible(ds.Affine(np.eye(2)) >= 1)
OPAQUE = ds.feasible(ds.Custom(1, 1, lambda i, x: x[0] + 1, lambda i, x: [1]) <= 0)


@pytest.mark.parametrize(
    ("problem", "method", "options", "line"),
    [
        (PLANES, "ring", {}, "polyak:1.5, because the inequalities have gradients"),
        (PLANES, "sgpm", {}, "dynamic:1.0, because it is the method's own rule"),
        (PLANES, "random", {"step": "constant:2"}, "constant:2.0, because it was asked for"),
        (PLANES, "ring", {"strings": 2}, "2 strings, joined by cuts"),
        (OPAQUE, "ring", {}, r"diminishing:\S+, because a Custom term has no gradient="),
        (ds.load(PRODUCTION), "ring", {}, r"diminishing:\S+, because it needs neither"),
    ],
)
def test_the_step_rule_comes_with_its_reason(problem, method, options, line, capsys):
    ds.solve(problem, method, verbose=True, max_iter=3, **options)
    assert re.search(f"{method}: .*{line}", capsys.readouterr().err)
