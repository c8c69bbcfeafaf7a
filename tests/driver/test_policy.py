"""Each row of the policy's table is taken by some problem, and `--verbose` says which and why."""

from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp
import sparse_problems as sparse
import special_problems as special
import thin_problems
from launch import cli

import distsum as ds
from distsum.driver import policy
from distsum.driver.policy import Action, Audited

X = ds.Affine(np.eye(2))


def no_gradient():
    return ds.minimize(ds.Custom(1, 2, lambda i, x: abs(x).sum(), lambda i, x: np.sign(x)))


def over_flows():
    made = sparse.delay(5, 15)
    return ds.feasible(ds.Affine(np.ones(made.problem().n)) <= 1e9, ds.Polyhedron(**made.over))


def smoothing(n=6000):
    D = sp.diags_array([1, -2, 1.0], offsets=[0, 1, 2], shape=(n - 2, n))
    return ds.minimize(
        [ds.Quadratic(sp.eye_array(n), np.ones((n, 1))), ds.Quadratic(D, np.zeros((n - 2, 1)))]
    )


ROUTES = {
    "a minimax": (special.noiseless_sir, "normalisation, then interior"),
    "nonlinear constraints": (lambda: ds.minimize(X, ds.Exp(-np.eye(2)).sum() <= 1), "interior"),
    "a Custom term without a gradient": (no_gradient, "ring"),
    "a Custom term or set": (special.custom_gradient, "warm-up, then gradient"),
    "inequalities on a set of many rows": (over_flows, "interior, then warm-up"),
    "a system of inequalities": (
        lambda: ds.feasible(thin_problems.planes(0.1)),
        "warm-up, then gradient, then constraint generation",
    ),
    "a linear objective over a box": (
        lambda: ds.minimize(X.sum(), ds.Box(0, 1)),
        "linear fractional",
    ),
    "a linear program": (sparse.packing(20, 30).problem, "simplex, then interior"),
    "a modest sum of short norms": (special.facility_chain, "conic, then interior"),
    "hundreds of equalities": (sparse.delay(5, 15).problem, "interior,"),
    "many short norms": (
        lambda: ds.minimize(ds.Norm(sp.eye_array(30), np.ones((30, 1))), ds.Ball(np.zeros(30), 1)),
        "interior, then warm-up",
    ),
    "a norm inside a sum of terms": (special.risk_with_costs, "interior, then warm-up"),
    "one nonlinear ratio of modest size": (special.sharpe, "interior, then warm-up"),
    "a small convex sum": (special.weighted_kinks, "interior, then warm-up"),
    "many sparse rows that may be active": (sparse.plants(25).problem, "interior, then warm-up"),
    "a convex sum with a banded KKT system": (smoothing, "interior, then warm-up"),
    "a sum whose projections should be cheap": (
        special.sum_rate,
        "warm-up, then gradient, then interior",
    ),
}


@pytest.mark.parametrize("structure", [route.structure for route in policy.AUTO])
def test_each_structure_takes_its_route(structure, capsys):
    build, stages = ROUTES[structure]
    ds.solve(build(), verbose=True, max_iter=1)
    line = next(one for one in capsys.readouterr().err.splitlines() if one.startswith("route: "))
    assert line.startswith(f"route: {stages}") and line.endswith(f", for {structure}")


STALLED = Audited("gradient", "stalled", True, False, False, True, 0, False)


@pytest.mark.parametrize(
    ("changes", "later", "action"),
    [
        ({}, [], Action.RESCALE),
        ({"repeats": 1, "improved": True}, [], Action.RESCALE),
        ({"repeats": 1}, [], Action.FINISH),
        ({"repeats": 3, "improved": True}, [policy.INTERIOR], Action.NEXT_STAGE),
        ({"stage": "ring"}, [], Action.FINISH),
        ({"can_rescale": False}, [policy.INTERIOR], Action.NEXT_STAGE),
        ({"presolve_found_no_point": True}, [], Action.UNDO_PRESOLVE),
        ({"status": "iteration_limit"}, [policy.INTERIOR], Action.NEXT_STAGE),
        ({"out_of_iterations": True}, [policy.INTERIOR], Action.FINISH),
        ({"status": "stationary"}, [policy.INTERIOR], Action.FINISH),
        ({"status": "stationary"}, [policy.INTERIOR, policy.GLOBAL], Action.BRANCH),
        ({"status": "not_attained", "gap_is_open": False}, [policy.GLOBAL], Action.FINISH),
    ],
)
def test_what_follows_the_audit(changes, later, action):
    assert policy.after_audit(STALLED._replace(**changes), later) is action


def test_verbose_changes_no_bit_and_is_silent_by_default(capsys):
    loud = ds.solve(special.sum_rate(), verbose=True)
    printed = capsys.readouterr()
    assert "Going on with gradient" in printed.err and "audit: stationary" in printed.err
    quiet = ds.solve(special.sum_rate())
    assert (printed.out, *capsys.readouterr()) == ("", "", "")
    assert np.array_equal(loud.x, quiet.x) and loud.iterations == quiet.iterations


@pytest.mark.mpi
def test_only_one_rank_speaks(tmp_path):
    done = cli("run", "mcdpe:productions=20,budget=60", "--verbose", ranks=2, cwd=tmp_path)
    assert (done.returncode, done.stderr.count("route: ")) == (0, 1)


def test_a_run_that_stops_outside_the_feasible_set_says_so():
    A = np.random.default_rng(1).uniform(1, 2, (10, 60))
    over = ds.Polyhedron(A_eq=A, b_eq=A @ np.arange(60.0) ** 2, lb=0, ub=4000)
    problem = ds.minimize(ds.Affine(A[:3]) / ds.Affine(A[3:6], 1), over)
    early = ds.solve(problem, "interior", callback=lambda _: True)
    assert early.violation > 1
    assert "before it had found a feasible point: x misses A_eq" in early.message
    assert "best point" in ds.solve(problem, "gradient", callback=lambda _: True).message


@pytest.mark.parametrize("n", [10, 1000, 3000, 50_000])
def test_undecided_inequalities_of_any_size_go_on_to_constraint_generation(n):
    problem = SimpleNamespace(n=n, region=None)
    early, late = (SimpleNamespace(iteration=steps) for steps in (1, 400))
    later = [policy.CONSTRAINT_GENERATION]
    assert not policy.gradient_handover(problem, later, early)
    assert "have not decided" in policy.gradient_handover(problem, later, late)
    assert not policy.gradient_handover(problem, [], late)
