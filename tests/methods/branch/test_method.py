"""The choice of relaxation, the fall-back, warm starts, the saved state and `--verbose`."""

import math

import numpy as np
import pytest
import scipy.sparse
from branch_sums import linear_sum, prepared, random_sum

import distsum as ds
from distsum.interface.options import Options
from distsum.methods.base import Plan, WarmStart
from distsum.methods.branch import selection
from distsum.methods.branch.incumbent import PresolvedChecker
from distsum.methods.branch.method import BranchAndBound
from distsum.process.control import now


@pytest.fixture(autouse=True)
def quiet():
    with np.errstate(all="ignore"):  # as in a solve
        yield


def ratios(m, n, constant=0.5):
    rng = np.random.default_rng(0)
    return ds.Affine(rng.random((m, n))) / ds.Affine(rng.random((m, n)), constant)


def rates():
    gains = np.random.default_rng(1).exponential(size=(8, 8))
    own = np.diag(np.diag(gains))
    return ds.maximize(ds.log1p(ds.Affine(own) / ds.Affine(gains - own, 0.01)), ds.Box(0, 1))


def with_rows(rows, n):
    A = scipy.sparse.random_array((rows, n), density=4 / n, rng=0, format="csr")
    return ds.maximize(ratios(2, n), ds.Polyhedron(A, 1, lb=0, ub=1))


def over_one_denominator():
    numerators = np.random.default_rng(0).normal(size=(40, 8))
    return ds.maximize([ds.Affine(numerators) / ds.Affine(np.ones(8), 1), ratios(1, 8)], BOX)


BOX = ds.Box(0, 1)
# For each rule, in the table's order: a problem, and its relaxations.
EXAMPLES = [
    (rates, "spatial spatial"),
    (over_one_denominator, "linear spatial spatial"),
    (lambda: ds.maximize(ratios(30, 2), ds.Box(0)), "spatial linear spatial"),
    (lambda: ds.maximize(ratios(1, 4), BOX), "linear spatial spatial"),
    (lambda: ds.maximize(ratios(3, 4), ds.Box(0)), "linear spatial spatial"),
    (lambda: ds.maximize(ratios(3, 4, constant=0), BOX), "linear spatial spatial"),
    (lambda: with_rows(400, 500), "linear spatial spatial"),
    (lambda: ds.maximize(ratios(3, 4), BOX), "spatial linear spatial"),
]


def relaxations_of(presolved):
    choices = selection.select_relaxations(presolved, PresolvedChecker(presolved).denominators)
    return " ".join(choice.name.split()[1] for choice in choices)


@pytest.mark.parametrize(("rule", "example"), list(zip(selection.RULES, EXAMPLES, strict=True)))
def test_each_rule_decides_for_some_problem(rule, example, caplog):
    build, order = example
    presolved = prepared(build())
    with caplog.at_level("DEBUG", "distsum"):
        assert relaxations_of(presolved) == order
    assert caplog.messages[-1].endswith(f": {rule.reason}")


def test_a_huge_tableau_is_no_fall_back():
    assert relaxations_of(prepared(with_rows(5000, 5000))) == "linear"


def verbose_lines(problem, capsys, **options):
    result = ds.solve(problem, "global", verbose=True, **options)
    return result, capsys.readouterr().err.splitlines()


def test_verbose_shows_the_choice_and_the_tree_in_the_users_sense(capsys):
    result, lines = verbose_lines(ds.maximize(ratios(30, 3), BOX), capsys, record_every=1)
    assert (
        "global: starting with the spatial relaxation (reduced space, homogenised): "
        "there are many ratios in few variables"
    ) in lines
    cells = [line.split() for line in lines]
    first = cells.index(["nodes", "open", "incumbent", "bound", "gap"]) + 1
    rows = [row for row in cells[first:] if len(row) == 5 and row[0].isdigit()]
    assert [row[0] for row in rows[:4]] == ["0", "1", "2", "4"] and len(rows) < result.iterations
    nodes, open_nodes, incumbent, bound, gap = np.array(rows, float).T
    assert (bound >= incumbent).all() and (incumbent > 0).all() and (np.diff(bound) <= 0).all()
    assert open_nodes[0] > 0 and nodes[-1] == result.iterations
    assert (incumbent[-1], bound[-1]) == pytest.approx((result.fun, result.bound), rel=1e-8)
    assert gap[-1] == pytest.approx(result.gap, rel=0.01)


def falls_back():
    """x − x/(2y + 2), in which the ratio alone is unbounded."""
    groups = [ds.Affine([[1, 0]]), ds.Affine([[-0.5, 0]]) / ds.Affine([[0, 1]], 1)]
    return ds.minimize(groups, ds.Box(0))


def test_verbose_says_why_a_relaxation_is_left(capsys):
    result, lines = verbose_lines(falls_back(), capsys)
    (line,) = (line for line in lines if line.startswith("global: falling back"))
    assert "to the spatial relaxation" in line and "improves without limit" in line
    assert result.status == "optimal"


def new_method(problem, warm_start=None, **options):
    plan = Plan(Options(method="global", tol=1e-6, seed=0, **options), False, warm_start)
    return BranchAndBound(prepared(problem), plan)


def finish(method):
    outcomes = [method.outcome()]
    while not method.done:
        method.advance(now() + 600)
        outcomes.append(method.outcome())
    return outcomes


@pytest.mark.parametrize("build", [rates, lambda: linear_sum("pole", 0)])
def test_a_warm_start_gives_the_incumbent_the_bound_and_the_starts(build):
    cold = finish(new_method(build()))[-1]
    bound = cold.fun - 1e-4 * abs(cold.fun)
    warm_start = WarmStart(cold.x, cold.fun, bound, np.array([123.0, math.nan]))
    outcomes = finish(new_method(build(), warm_start, starts=3))
    assert outcomes[0].fun == cold.fun
    assert all(outcome.certificate.bound >= bound for outcome in outcomes)
    last = outcomes[-1]
    assert last.fun - last.certificate.bound <= 1e-6 * max(abs(last.fun), last.unit)
    assert last.start_values[0] == 123 and np.isfinite(last.start_values).all()


def test_a_warm_start_that_is_infeasible_is_not_the_incumbent():
    problem, _ = random_sum("norm", "plain", "ellipsoid")
    assert math.isnan(new_method(problem, WarmStart(np.full(3, 2.0))).outcome().fun)


def test_a_point_outside_a_ball_is_not_the_incumbent():
    problem, _ = random_sum("norm", "plain", "ball")
    assert math.isnan(new_method(problem, WarmStart(np.full(3, 1.4))).outcome().fun)


RAY = ds.Affine([[-1, 0], [0, -1]]) / ds.Affine([[0, 1], [1, 1]], 1)
POLE = ds.Affine(np.zeros((2, 2)), [1, -2]) / ds.Affine([[1, 0], [1, 1]])


@pytest.mark.parametrize("problem", [ds.minimize(RAY, ds.Box(0)), ds.minimize(POLE, BOX)])
def test_the_state_keeps_that_the_problem_is_unbounded(problem):
    method, restored = new_method(problem), new_method(problem)
    before = finish(method)[-1]
    restored.restore(method.state())
    after = restored.outcome()
    assert restored.done and not after.at_limit
    assert before.certificate.ray is not None or before.certificate.pole is not None
    np.testing.assert_equal(vars(after.certificate), vars(before.certificate))
    np.testing.assert_equal((after.x, after.fun), (before.x, before.fun))


@pytest.mark.parametrize("build", [falls_back, lambda: linear_sum("rays", 1)])
def test_the_state_keeps_the_relaxation_and_the_ray(build):
    method, restored = new_method(build()), new_method(build())
    finish(method)
    state = method.state()
    assert state["tree/position"] == 1 or "tree/incumbent/ray/limit" in state
    restored.restore(state)
    np.testing.assert_equal(restored.state(), state)
    assert finish(restored)[-1].iterations == method.outcome().iterations
