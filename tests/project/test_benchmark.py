"""The benchmark's own checks and its cost model. Nothing here is timed, and no peer is needed."""

import importlib
import itertools
import sys
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import distsum as ds

sys.path.insert(0, str(Path(__file__).parents[2] / "scripts"))
checks, cost_model, peers, problems, rows_global, rows_scale, runner, table = (
    importlib.import_module(f"benchmarks.{name}")
    for name in (
        "checks", "cost_model", "peers", "problems", "rows_global", "rows_scale", "runner", "table"
    )
)  # fmt: skip


@pytest.mark.parametrize(
    "problem",
    [
        problems.budgeted_mcdpe(10, 8, 5),
        problems.norm_ratios(200, 5, 0.01),
        problems.halfspaces(200, 5),
        problems.linear_ratios(2, 5, 8, 0),
        problems.packing_lp(20, 30),
    ],
    ids=lambda problem: type(problem).__name__,
)
def test_a_right_point_passes_and_wrong_ones_do_not(problem):
    x = ds.solve(problem.model()).x
    problems.checked_point("it", problem, x)
    for wrong in (None, x * np.nan, x + 5, x - 5):
        with pytest.raises(checks.WrongAnswer):
            problems.checked_point("it", problem, wrong)


def test_a_false_or_poor_value_is_rejected():
    problem = problems.budgeted_mcdpe(10, 8, 5)
    best = ds.solve(problem.model(), "gradient", tol=1e-10)
    assert (problem.A @ problem.x0 < problem.b).all() and problem.x0.min() > 0
    assert problem.first_order_error(best.x) < 1e-5 < problem.first_order_error(problem.x0)
    problems.checked_value("it", problem, best.x, best.fun)
    with pytest.raises(checks.WrongAnswer, match="report"):
        problems.checked_value("it", problem, best.x, best.fun * (1 + 1e-6))
    for value in (best.fun * (1 - 2e-6), best.fun * (1 + 2e-6), np.nan):
        with pytest.raises(checks.WrongAnswer):
            checks.require_close("it", value, best.fun)


def test_a_false_proof_is_rejected():
    problem = problems.linear_ratios(2, 5, 8, 0)
    proved = ds.solve(problem.model(), "global", tol=rows_global.GAP)
    rows_global.check_proof(problem, proved, proved.x)
    with pytest.raises(checks.WrongAnswer, match="bound"):
        rows_global.check_proof(problem, replace(proved, bound=proved.fun - 0.01))
    x = proved.x / 2
    poor = SimpleNamespace(x=x, fun=problem.value(x), bound=problem.value(x))
    with pytest.raises(checks.WrongAnswer, match="beats"):
        rows_global.check_proof(problem, poor, proved.x)


def test_one_differing_bit_is_rejected():
    with pytest.raises(checks.WrongAnswer):
        checks.require_same_bits(np.ones(3), np.nextafter(np.ones(3), [1, 1, 2]))


def test_the_numpy_ring_takes_the_same_steps():
    problem = problems.mcdpe(20, 200, 10)
    result = ds.solve(problem.model(), "ring", step=ds.Diminishing(3), tol=0, max_iter=3)
    np.testing.assert_allclose(peers.numpy_ring(problem, 3.0, 3).x, result.x_last, rtol=1e-9)


def test_a_wrong_answer_voids_the_whole_row():
    def row(setting):
        yield table.Line("work", 1.0, "peer", 100.0, speedup=10)
        checks.require_feasible("peer", 1e-3)

    outcome = runner.run_row("row", row, quick=True, peers=False)
    assert not outcome.lines and "peer misses a constraint" in outcome.void


def test_verdicts():
    line = table.Line("work", 2.0, "peer", 10.0)
    assert replace(line, speedup=5).verdict == replace(line, within=0.2).verdict == "met"
    assert replace(line, speedup=6).verdict == replace(line, within=0.1).verdict == "missed"
    assert replace(line, speedup=6, cut_off=True).verdict == "not shown"
    assert "≥ 5× as fast" in replace(line, cut_off=True).cells()
    assert line.verdict == table.Line("work", 2.0, speedup=5).verdict == ""


def test_pauses_are_found_in_a_trajectory():
    waits = np.full(1000, 0.001)
    waits[[200, 700]] += 0.02, 0.03
    np.testing.assert_allclose(rows_scale.pauses(waits.cumsum(), 0.5), [0.02, 0.03])


def test_the_fit_recovers_known_constants():
    values = 5e-8, 1e-9, 4e-4, 3e-8, 9e-8, 2e-9, 5e-10, 4e-8, 1e-7, 2e-4, 3e-6, 2e-10
    known = dict(zip(cost_model.CONSTANTS, values, strict=True))
    grid = itertools.product(("ring", "random", "gradient"), (16, 500, 9000), (50, 4000), (1, 2))
    cases = [cost_model.Case(*case) for case in grid]
    cases += [cost_model.Case("ring", 500, n, 2, strings=2) for n in (50, 4000)]
    seconds = [cost_model.predict(known, case) for case in cases]
    assert cost_model.fit(cases, seconds) == pytest.approx(known, rel=1e-6)


def test_only_several_starts_or_strings_make_the_ring_faster():
    costs = dict.fromkeys(cost_model.CONSTANTS, 1e-9)

    def speedup(starts, strings=1):
        one = cost_model.Case("ring", 10_000, 100, 1, starts)
        eight = cost_model.Case("ring", 10_000, 100, 8, starts, strings)
        return cost_model.predict(costs, one) / cost_model.predict(costs, eight)

    assert speedup(1) < 1 and 7 < speedup(8) < 8
    assert 1.9 < speedup(1, 2) < 2 and 6 < speedup(1, 8) < 8
