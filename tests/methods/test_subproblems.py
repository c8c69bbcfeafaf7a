"""Independent subproblems: the best start of each, a run for each, and the sum of their proofs."""

import json
import logging
import math
import shutil
from pathlib import Path

import numpy as np
import pytest
from launch import mpirun
from separable_problems import (
    cells,
    large,
    limited_rates,
    mixed,
    optimum,
    rates,
    ratios,
    together,
    without_components,
)

import distsum as ds
from distsum.methods import decomposition, structure

SCRIPT = Path(__file__).with_name("subproblems_on_ranks.py")


def stop_in(stage):
    return lambda progress: progress.stage == stage


@pytest.fixture
def short_turns(monkeypatch):
    """Make every turn of a subproblem's run one step long."""
    monkeypatch.setattr(decomposition, "_TURN_SECONDS", 0.0)
    monkeypatch.setattr("distsum.driver.job._SLICE", 0.0)


@pytest.fixture
def a_run_each(monkeypatch):
    monkeypatch.setattr(structure, "_LARGE_SUBPROBLEM", 0)


@pytest.mark.parametrize("method", ["auto", "gradient", "interior"])
def test_each_subproblem_gets_its_best_start(method):
    pieces = [ratios(seed) for seed in range(20)]
    result = ds.solve(together(pieces, sparse=True), method)
    assert result.status == "stationary" and result.multipliers is not None
    assert result.fun == pytest.approx(optimum(pieces), rel=1e-5)
    assert result.start_values.max() == pytest.approx(result.fun)


@pytest.mark.parametrize(("sparse", "price"), [(False, 0.0), (True, 0.3)])
def test_a_proof_is_the_sum_of_the_proofs(sparse, price):
    result = ds.solve(together(mixed(), sparse=sparse, price=price), "global", starts=1)
    best = optimum(mixed(), price)
    assert result.status == "optimal" and result.multipliers is not None
    assert result.fun == pytest.approx(best, rel=1e-6) and result.bound >= best * (1 - 1e-9)


def test_nonlinear_constraints_stay_with_their_subproblems():
    pieces = [limited_rates(seed) for seed in range(3)]
    result = ds.solve(together(pieces), "global", starts=1)
    assert result.status == "optimal" and result.fun == pytest.approx(optimum(pieces), rel=2e-6)


def test_the_tolerance_holds_for_a_total_that_cancels():
    pieces = [ratios(seed, shift=5000.0 * (-1) ** seed) for seed in range(4)]
    result = ds.solve(together(pieces), "global", tol=1e-3)
    assert result.status == "optimal" and abs(result.fun) < 100
    assert result.bound - result.fun <= 1e-3 * abs(result.fun)


@pytest.mark.parametrize("method", ["auto", "interior"])
def test_large_subproblems_get_a_run_each_and_keep_their_prices(method, tmp_path, monkeypatch):
    problem = together(large(), sparse=True)
    result = ds.solve(problem, method, out=tmp_path / "run.h5")
    assert result.status == "optimal" and result.fun == pytest.approx(optimum(large()), rel=1e-6)
    assert ds.open_run(tmp_path / "run.h5").trajectory.stage.tolist() == ["subproblems"] * 3
    monkeypatch.setattr(structure, "_LARGE_SUBPROBLEM", math.inf)
    joint = ds.solve(problem, "interior", tol=1e-9)
    for kind, prices in joint.multipliers.items():
        assert result.multipliers[kind] == pytest.approx(prices, rel=1e-2, abs=1e-3)


@pytest.mark.usefixtures("a_run_each")
def test_runs_hand_over_the_multipliers_of_nonlinear_constraints(tmp_path):
    gains = np.array([[3.0, 1.0], [1.0, 2.0]])

    def limited(at):
        ratio = ds.Log(at(gains[:1]), 1.0) / ds.Affine(at(gains[1:]), 5.0)
        return [ratio], [ds.Quadratic(at(np.eye(2)[None]), np.zeros((1, 2))) <= 0.25]

    result = ds.solve(together([(2, limited)] * 2), out=tmp_path / "run.h5")
    assert result.status == "optimal" and (result.multipliers["inequalities"] != 0).all()
    assert set(ds.open_run(tmp_path / "run.h5").trajectory.stage) == {"subproblems"}


@pytest.mark.parametrize("method", ["auto", "global"])
@pytest.mark.parametrize("others", [[rates(1), rates(2)], large(4)], ids=["small", "large"])
def test_one_infeasible_subproblem_makes_the_whole_infeasible(method, others):
    problem = together([*others, without_components(3.0)], sparse=True)
    assert ds.solve(problem, method).status == "infeasible"


@pytest.mark.usefixtures("a_run_each")
@pytest.mark.parametrize("method", ["auto", "global"])
@pytest.mark.parametrize(
    ("denominator", "status"),
    [((0.0, 1.0, 1.0), "unbounded"), ((1.0, 1.0, 1.0), "not_attained")],
)
def test_a_ray_of_one_subproblem_is_a_ray_of_the_whole(method, denominator, status):
    N = np.array([[1.0, 0, 0, 0], [0, 0, 1, 2]])
    D = np.array([[*denominator[:2], 0, 0], [0, 0, 2, 1]])
    box = ds.Box(0, [np.inf, 1, 1, 1])
    result = ds.solve(ds.maximize(ds.Affine(N) / ds.Affine(D, denominator[2]), over=box), method)
    assert result.status == status
    assert status == "unbounded" or result.fun == pytest.approx(2.0, rel=1e-5)


@pytest.mark.usefixtures("short_turns")
@pytest.mark.parametrize("separately", [False, True])
def test_a_stopped_run_resumes_to_the_same_bits(separately, tmp_path, monkeypatch):
    if separately:
        monkeypatch.setattr(structure, "_LARGE_SUBPROBLEM", 0)
    problem, out = cells(4), tmp_path / "run.h5"
    whole = ds.solve(problem, starts=3, out=tmp_path / "whole.h5")
    stops, result = 0, ds.solve(problem, starts=3, out=out, callback=lambda _: True)
    while result.status == "interrupted":
        stops, result = stops + 1, ds.solve(problem, out=out, resume=True, callback=lambda _: True)
    assert stops >= 1 and result.status == whole.status == "stationary"
    assert (result.x.tobytes(), result.iterations) == (whole.x.tobytes(), whole.iterations)
    rows, expected = (ds.open_run(path).trajectory for path in (out, tmp_path / "whole.h5"))
    assert np.array_equal(rows.iteration, expected.iteration)
    assert np.array_equal(rows.fun, expected.fun)


@pytest.mark.usefixtures("short_turns")
def test_a_stopped_proof_has_a_bound_and_resumes_with_other_limits(tmp_path):
    problem, out = cells(6), tmp_path / "run.h5"
    stopped = ds.solve(problem, "global", tol=1e-2, out=out, callback=stop_in("global"))
    assert stopped.status == "interrupted" and stopped.fun < stopped.bound < np.inf
    limited = ds.solve(problem, out=out, resume=True, max_iter=stopped.iterations + 5)
    assert (limited.status, limited.iterations) == ("iteration_limit", stopped.iterations + 5)
    loose = ds.solve(problem, out=out, resume=True, max_iter=10**6)
    assert loose.status == "optimal" and 1e-6 < loose.gap <= 1e-2
    tight = ds.solve(problem, out=out, resume=True, tol=1e-6)
    assert tight.status == "optimal" and tight.gap <= 1e-6 and tight.fun <= stopped.bound
    assert (np.diff(ds.open_run(out).trajectory.iteration) > 0).all()


def test_a_limit_on_iterations_counts_nodes_and_leaves_every_root_its_turn(tmp_path, monkeypatch):
    monkeypatch.setattr(decomposition, "_MOST_OPEN_RUNS", 2)
    problem, out = cells(5), tmp_path / "run.h5"
    roots = ds.solve(problem, "global", max_iter=0, out=out)
    assert (roots.status, roots.iterations) == ("iteration_limit", 0)
    proof = ds.solve(problem, out=out, resume=True, max_iter=100)
    assert proof.status == "optimal" and 0.7 * proof.fun < roots.fun <= proof.fun <= roots.bound
    assert (np.diff(ds.open_run(out).trajectory.iteration) > 0).all()
    infeasible = together([rates(1), rates(2), without_components(3.0)])
    assert ds.solve(infeasible, "global", max_iter=100).status == "infeasible"


def test_a_search_at_no_tolerance_ends_with_the_gap_that_it_proved():
    result = ds.solve(cells(3), "global", tol=0)
    assert result.status in ("optimal", "stalled") and result.gap < 1e-8


@pytest.mark.usefixtures("short_turns")
def test_searches_without_nodes_do_not_repeat_a_row(tmp_path):
    problem = together([rates(0), *(ratios(seed, m=1) for seed in range(4))])
    assert ds.solve(problem, "global", out=tmp_path / "run.h5").status == "optimal"
    assert (np.diff(ds.open_run(tmp_path / "run.h5").trajectory.iteration) > 0).all()


def test_the_log_describes_the_whole_problem_only(caplog):
    with caplog.at_level(logging.DEBUG, "distsum"):
        ds.solve(cells(5), "global", starts=2)
    assert caplog.text.count("subproblems: 5 are independent, of 4 to 4 variables") == 1
    assert "4 components" not in caplog.text


def test_a_large_search_starts_from_the_answer_of_auto_and_has_a_bound():
    problem = cells(10, linked=True)
    result = ds.solve(problem, "global", callback=stop_in("global"))
    assert result.fun >= ds.solve(problem).fun * (1 - 1e-12)
    assert result.fun < result.bound < np.inf


def test_a_sum_of_rates_has_a_bound_at_the_root():
    result = ds.solve(together([rates(0, 8)]), "global", max_iter=0)
    assert result.fun <= result.bound < np.inf


@pytest.mark.mpi
@pytest.mark.usefixtures("short_turns")
def test_ranks_give_the_same_bits_and_finish_a_proof_that_one_began(tmp_path):
    begun = ds.solve(cells(40), "global", out=tmp_path / "1.h5", callback=stop_in("global"))
    assert begun.status == "interrupted"
    shutil.copy(tmp_path / "1.h5", tmp_path / "3.h5")
    reports = []
    for ranks in (1, 3):
        done = mpirun(ranks, SCRIPT, f"{ranks}.h5", cwd=tmp_path, timeout=400)
        assert done.returncode == 0, done.stderr
        reports.append(json.loads(done.stdout))
    (status, fun, bound), (other_status, other_fun, _) = (one.pop("proof") for one in reports)
    assert status == other_status == "optimal"
    assert other_fun <= bound and other_fun == pytest.approx(fun, rel=1e-6)
    assert reports[0] == reports[1]
