"""The table of iterations that `--verbose` prints."""

import logging

import numpy as np
import pytest
import special_problems

import distsum as ds
from distsum.interface.log import IterationTable


def logged_rows(problem, caplog):
    with caplog.at_level(logging.DEBUG, "distsum"):
        result = ds.solve(problem, "gradient", starts=1)
    lines = [message.split() for message in caplog.messages]
    assert ["iteration", "objective", "decrease", "step", "kind"] in lines
    return result, [line for line in lines if len(line) == 5 and line[0].isdigit()]


def test_each_iteration_has_a_row_with_the_objective_in_the_users_sense(caplog):
    result, rows = logged_rows(special_problems.production(), caplog)
    assert [int(row[0]) for row in rows] == list(range(result.iterations + 1))
    assert result.fun > 0 and float(rows[-1][1]) == pytest.approx(result.fun, rel=1e-7)
    assert float(rows[-1][2]) < 1e-6 * float(rows[1][2])
    assert np.array_equal(result.x, ds.solve(special_problems.production(), "gradient", starts=1).x)


@pytest.mark.parametrize(
    ("name", "kinds"),
    [
        ("weighted_kinks", {"Newton", "smoothing"}),
        ("large_sharpe", {"spectral"}),
        ("limit_along_a_ray", {"ray"}),
    ],
)
def test_the_table_names_the_kind_of_each_step(name, kinds, caplog):
    _, rows = logged_rows(special_problems.PROBLEMS[name](), caplog)
    assert kinds <= {row[4] for row in rows}


def test_no_row_is_formed_without_verbose(monkeypatch):
    monkeypatch.delattr(IterationTable, "row")
    assert ds.solve(special_problems.production(), "gradient").status == "stationary"
