"""CVXPY problems as input, against CVXPY's own solvers and against plain NumPy."""

import itertools
import subprocess
import sys

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.sparse

import distsum as ds
import distsum.cvxpy
from distsum.analysis.answer import constraints as listed
from distsum.model.foreign import as_own, translation_of

pytestmark = pytest.mark.filterwarnings("ignore")
RNG = np.random.default_rng(0)
A, C = RNG.uniform(0.5, 2, (2, 4, 3))
b, S = RNG.normal(size=4), A.T @ A
RETURNS = RNG.normal(0.01, 0.05, (60, 5)) + np.linspace(-0.02, 0.01, 5)
MEAN = RETURNS.mean(axis=0)


def solved(problem, *statuses, **options):
    """The result, once it is seen to be what CVXPY computes from the variables' values."""
    result = ds.solve(problem, **options)
    assert result.status in (statuses or ("optimal",)), result.message
    assert result.fun == pytest.approx(problem.objective.value, rel=2e-6, abs=1e-6)
    for constraint in problem.constraints:
        assert np.max(constraint.violation()) <= 2e-6
    return result


def convex_optimum(objective, constraints):
    return cp.Problem(objective, constraints).solve(solver=cp.CLARABEL)


AFFINE = [
    lambda X, x: A @ X @ C.T[:2],
    lambda X, x: X.T @ b[:3] + b[1:] @ X - x[0],
    lambda X, x: scipy.sparse.csr_array(A) @ x / b,
    lambda X, x: cp.sum(X, axis=0) + cp.mean(X, axis=0),
    lambda X, x: cp.sum(X, axis=1, keepdims=True) + X,
    lambda X, x: cp.multiply(A[:3, :2], X)[::-1, [1, 0]],
    lambda X, x: cp.vstack([X.T, x, np.ones(3)]),
    lambda X, x: cp.hstack([cp.vec(X, "C"), x[x.size - 1], 2]),
    lambda X, x: cp.bmat([[X, X], [X, 2 * X]]),
    lambda X, x: cp.diag(x) + cp.trace(X[:2]),
    lambda X, x: cp.cumsum(X, axis=1) + cp.diff(x)[0],
    lambda X, x: cp.kron(A[:2, :2], X),
    lambda X, x: cp.convolve(b, x),
    lambda X, x: cp.sum(cp.stack([X, 2 * X]), axis=(0, 2)),
    lambda X, x: X + np.array([1, 2]),
    lambda X, x: cp.vec(cp.upper_tri(cp.outer(A[0], x)), "F"),
]
CURVED = [
    lambda X, x: cp.norm(X - 1, axis=0) + cp.norm(X, axis=1)[:2],
    lambda X, x: cp.norm(X, "fro") + cp.sqrt(cp.quad_form(x, S) + 3),
    lambda X, x: cp.sum(cp.square(X - 2), axis=0) + cp.square(3 * cp.norm(x)),
    lambda X, x: cp.sqrt(cp.sum_squares(x) + 2 * cp.square(X[0]) + [0, 1]),
    lambda X, x: cp.exp(X) - cp.log1p(X) - cp.sqrt(X) + cp.inv_pos(X) + X**3,
    lambda X, x: -cp.geo_mean(2 * x, [1, 2, 3]) - cp.quad_form(x, -S),
    lambda X, x: sum(A[i] @ x / (C[i] @ x + i) for i in range(4)) + 2,
    lambda X, x: cp.log(2 + 3 * (A @ x / cp.sum(x))) - cp.log(A @ x / (C @ x)),
    lambda X, x: cp.sum_squares(A @ x / (C @ x) - b) + cp.norm1(X / (1 + X.T.T) - 0.5),
    lambda X, x: x @ cp.inv_pos(x + 1) + cp.sqrt(cp.norm(x) / x[0]) + 2 / x[1],
    lambda X, x: cp.multiply(A @ x, 3 / (C @ x)) + (A @ x) * (2 / x[0]) + x @ (1 / (x + 1)),
    lambda X, x: b / (A @ x / (C @ x)) + 2 / (1 + x[0] / x[1]),
]


@pytest.mark.parametrize("write", AFFINE + CURVED, ids=range(len(AFFINE + CURVED)))
def test_expressions_keep_their_values(write):
    X, x = cp.Variable((3, 2), nonneg=True, name="X"), cp.Variable(3, nonneg=True, name="x")
    e, rng = write(X, x), np.random.default_rng(1)
    weighted = cp.sum(cp.multiply(rng.uniform(1, 2, e.shape), e))
    problem = as_own(cp.Problem(cp.Minimize(weighted + 0 * cp.sum(X) + 0 * cp.sum(x))))
    X.value, x.value = rng.uniform(1, 2, (3, 2)), rng.uniform(1, 2, 3)
    point = [eval(name, {"X": X.value, "x": x.value}) for name in problem.names]
    assert problem.value(point) == pytest.approx(weighted.value, rel=1e-12)


LIFTED = [
    lambda x: cp.norm1(A @ x - b) + cp.norm_inf(x),
    lambda x: cp.max(cp.abs(A @ x - 3)) - cp.min(x),
    lambda x: cp.sum(cp.huber(A @ x - b)) + cp.sum_largest(C @ x, 2),
    lambda x: cp.norm(cp.pos(3 - A @ x)) + cp.sum(x),
    lambda x: cp.maximum(cp.norm(x - 1), cp.exp(x[0])) - cp.log(cp.min(x + 1)),
    lambda x: cp.log_sum_exp(A @ x) + cp.sum(cp.logistic(-3 * x)),
    lambda x: cp.norm(A @ x - b, 3) + cp.quad_over_lin(x - 1, x[0] + 2),
    lambda x: cp.pnorm(A @ x - b, 2.5, approx=False) - cp.geo_mean(x + 1),
    lambda x: cp.sum((x - 1) ** 4) + cp.sum((x - 0.5) ** 3) - cp.harmonic_mean(x + 1),
    lambda x: -cp.sum(cp.entr(x)) + b[:3] @ x,
    lambda x: cp.kl_div(x[0] + 1, x[1] + 3) + cp.rel_entr(x[2], 1 + x[0]) + cp.sum(x),
]


@pytest.mark.parametrize("write", LIFTED, ids=range(len(LIFTED)))
def test_lifted_atoms_agree_with_cvxpy(write):
    x = cp.Variable(3, bounds=[-1, 2])
    best = convex_optimum(cp.Minimize(write(x)), [])
    result = solved(cp.Problem(cp.Minimize(write(x))))
    assert result.fun == pytest.approx(best, rel=1e-5, abs=1e-6)


def sortino(w):
    return MEAN @ w / cp.sqrt(cp.mean(cp.square(cp.neg(RETURNS @ w))))


def test_sortino():
    w, y = cp.Variable(5, nonneg=True), cp.Variable(5, nonneg=True)
    least = convex_optimum(cp.Minimize(cp.norm(cp.neg(RETURNS @ y))), [MEAN @ y == 1])
    assert MEAN.min() < 0
    result = solved(cp.Problem(cp.Maximize(sortino(w)), [cp.sum(w) == 1]))
    assert result.fun == pytest.approx(60**0.5 / least, rel=1e-6)


@pytest.mark.parametrize("textbook", [False, True])
def test_omega_with_a_turnover_limit(textbook):
    w, y, t = cp.Variable(5, nonneg=True), cp.Variable(5, nonneg=True), cp.Variable()
    scaled = [cp.sum(y) == t, cp.norm1(y - t / 5) <= 0.3 * t, cp.mean(cp.neg(RETURNS @ y)) <= 1]
    best = 1 + convex_optimum(cp.Maximize(MEAN @ y), scaled)
    losses = cp.mean(cp.neg(RETURNS @ w))
    omega = cp.mean(cp.pos(RETURNS @ w)) / losses if textbook else 1 + MEAN @ w / losses
    result = solved(cp.Problem(cp.Maximize(omega), [cp.sum(w) == 1, cp.norm1(w - 0.2) <= 0.3]))
    assert result.fun == pytest.approx(best, rel=1e-6)


def test_max_min_sinr():
    gains, p = np.random.default_rng(2).uniform(0, 0.3, (4, 4)) * (1 - np.eye(4)), cp.Variable(4)
    problem = cp.Problem(cp.Maximize(cp.min(p / (gains @ p + 0.1))), [p >= 0, cp.sum(p) <= 2])
    perron = np.abs(np.linalg.eigvals(gains + 0.1 / 2)).max()
    assert solved(problem).fun == pytest.approx(1 / perron, rel=1e-5)


def test_a_sum_of_ratios_of_a_matrix_variable():
    X = cp.Variable((4, 3), nonneg=True, name="X")
    ratios = cp.sum(cp.multiply(A, X), axis=1) / (1 + cp.sum(cp.multiply(C, X), axis=1))
    problem = cp.Problem(cp.Maximize(cp.sum(ratios)), [cp.sum(X, axis=0) <= 1])

    def minus(flat):
        Y = flat.reshape(4, 3)
        return -((A * Y).sum(axis=1) / (1 + (C * Y).sum(axis=1))).sum()

    rows = scipy.optimize.LinearConstraint(np.tile(np.eye(3), 4), ub=1)
    starts = np.random.default_rng(0).uniform(0, 0.25, (5, 12))
    found = [
        scipy.optimize.minimize(minus, x, bounds=[(0, 1)] * 12, constraints=rows) for x in starts
    ]
    result = solved(problem, method="global")
    assert result.fun == pytest.approx(-min(one.fun for one in found), rel=1e-4)
    assert result.x[result.names.index("X[2,1]")] == X.value[2, 1]


QUASI_CONVEX = [
    lambda x: (cp.Minimize(cp.norm1(A @ x - 3) / cp.sum(x)), []),
    lambda x: (cp.Minimize(cp.norm(A @ x - b) / cp.minimum(*x)), []),
    lambda x: (cp.Maximize(cp.sqrt(x[0]) / cp.exp(x[1] + x[2])), [x[0] <= x[1] + x[2]]),
    lambda x: (cp.Maximize(cp.geo_mean(x) / (1 + cp.max(A @ x))), []),
    lambda x: (cp.Maximize(cp.min(A @ x) / (1 + cp.sum_squares(x))), [cp.norm(x - 1) <= 1]),
    lambda x: (cp.Minimize(cp.maximum(*(cp.abs(A[i] @ x - 4) / (C[i] @ x) for i in range(4)))), []),
    lambda x: (cp.Minimize(cp.sum(x)), [cp.norm(x - 2) / x[0] <= 1.5, cp.sqrt(x[1]) / x[2] >= 2]),
    lambda x: (cp.Maximize(cp.norm1(x - 1) / -(1 + x[0])), [cp.sum(x) <= 2]),
]


@pytest.mark.parametrize("case", range(len(QUASI_CONVEX)))
def test_agreement_with_qcp(case):
    x = cp.Variable(3, pos=True)
    objective, constraints = QUASI_CONVEX[case](x)
    problem = cp.Problem(objective, [x >= 0.1, x <= 3, *constraints])
    # On these, CVXPY's bisection fails with Clarabel; on 3 and 7 only in its older releases.
    best = problem.solve(qcp=True, solver=cp.SCS if case in (2, 3, 5, 6, 7) else cp.CLARABEL)
    assert solved(problem, "optimal", "stationary").fun == pytest.approx(best, rel=1e-4)


def test_a_sum_of_lifted_ratios_beats_a_grid():
    x = cp.Variable(2, bounds=[0, 2])
    cost = (1 + cp.norm1(x - [1, 0.5])) / cp.minimum(1 + x[0], 3 - x[1])
    gain = cp.min(x + 1) / (1 + cp.max(cp.abs(x - 1.5)))
    problem = cp.Problem(cp.Minimize(cost - 0.5 * gain))
    result = solved(problem, "optimal", "stationary")
    for x.value in map(np.array, itertools.product(np.linspace(0, 2, 9), repeat=2)):
        assert result.fun <= problem.objective.value + 1e-6


def test_a_sign_that_only_a_curved_constraint_gives():
    x = cp.Variable(2)
    problem = cp.Problem(cp.Maximize(1 / (2 + x[0] + x[1])), [cp.norm(cp.multiply([1, 2], x)) <= 1])
    assert solved(problem).fun == pytest.approx(1 / (2 - 1.25**0.5), rel=1e-5)


def test_ratio_constraints():
    x = cp.Variable(2, bounds=[1, 9])
    ratio = x[0] / x[1]
    for constraint, most in [
        (ratio <= 2, 2),
        (2 * ratio + 1 == 4, 1.5),
        (x[1] / -x[0] <= -0.25, 4),
        (cp.log1p(ratio) <= np.log(4), 3),
        (cp.abs(ratio - 2) <= 0.5, 2.5),
        (ratio**-2 >= 0.04, 5),
        (cp.square(1 / x[0]) >= 0.25, 2),
        (cp.max(x / x[1]) <= 6, 6),
        (cp.sqrt(ratio) >= -1, 9),
        (cp.log(x[0]) <= np.log(7), 7),
    ]:
        problem = cp.Problem(cp.Maximize(x[0]), [x[1] == 1, constraint])
        assert solved(problem).fun == pytest.approx(most), constraint


def test_variables_with_structure_and_parameters():
    target = cp.Parameter((2, 2))
    for attribute, nearest in [
        ({"symmetric": True}, [[1, 3], [3, -4]]),
        ({"diag": True}, [[1, 0], [0, -4]]),
        ({"sparsity": ([0, 1], [1, 1])}, [[0, 2], [0, -4]]),
        ({"nonpos": True}, [[0, 0], [0, -4]]),
        ({"bounds": [0, np.array([[9, 1], [3, 9]])]}, [[1, 1], [3, 0]]),
    ]:
        X, target.value = cp.Variable((2, 2), **attribute), np.array([[1, 2], [4, -4]])
        solved(cp.Problem(cp.Minimize(cp.sum_squares(X - target))))
        np.testing.assert_allclose(np.eye(2) @ X.value, nearest, atol=1e-3)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("ball", [False, True])
def test_dual_values_are_cvxpys(sign, ball):
    X = cp.Variable((2, 3))
    constraints = [2 * X >= -0.5, X[0] @ A[0] <= 0.4, X[1, 0] + X[0, 1] == 1, np.inf >= X]
    constraints += [3 * cp.sum_squares(X) <= 6] if ball else [cp.norm(X, axis=0) <= 1]
    constraints += [] if ball else [cp.norm1(X[1]) <= 1.5, cp.exp(X[1, 2]) <= 1.2]
    cost = cp.sum_squares(X - np.array([[2, 1, -2], [1, 3, 2]]))
    problem = cp.Problem((cp.Minimize if sign > 0 else cp.Maximize)(sign * cost), constraints)
    problem.solve(solver=cp.CLARABEL)
    expected = [constraint.dual_value for constraint in constraints]
    solved(problem, tol=1e-9)
    for constraint, dual in zip(constraints, expected, strict=True):
        np.testing.assert_allclose(constraint.dual_value, dual, rtol=1e-3, atol=1e-3)
        assert np.shape(constraint.dual_value) == constraint.shape


def test_the_registered_method_sets_value_and_status():
    x, limit = cp.Variable(3, nonneg=True), cp.Parameter(value=1.0)
    problem = cp.Problem(cp.Maximize(cp.sum(cp.sqrt(A @ x) / (1 + C @ x))), [cp.sum(x) <= limit])
    assert problem.solve(method="distsum") == problem.value == problem.objective.value
    assert (problem.status, problem.solver_stats.extra_stats.status) == (
        "optimal_inaccurate",
        "stationary",
    )
    problem.solve(method="distsum", solver="ring", max_iter=2, warm_start=True)
    assert problem.status == "user_limit" and x.value is not None
    limit.value = -1.0
    assert problem.solve(method="distsum") == -np.inf
    assert problem.status == "infeasible" and x.value is None
    free = cp.Problem(cp.Maximize(x[0] / (1 + x[1])))
    assert (free.solve(method="distsum"), free.status) == (np.inf, "unbounded")
    with pytest.raises(ds.InputError, match="did you mean 'max_iter'"):
        free.solve(method="distsum", max_iters=3)


def test_reports_show_constraints_as_they_were_written():
    p = cp.Variable(2, nonneg=True)
    rate = (cp.sum(cp.log1p(p)) >= 1.5).set_label("rate")
    over = [p[0] - p[1] >= 1, rate, cp.norm(p - 1) <= 3, cp.norm(cp.pos(p - 9)) <= 1]
    problem = cp.Problem(cp.Minimize(cp.sum(p)), over)
    lines = {line.name: line for line in listed(solved(problem), None, idle=True)[0]}
    found = [(line.relation, line.limit) for line in lines.values()]
    assert dict(zip(lines, found, strict=True)) == {
        "constraints[0]": (">=", 1),
        "rate": (">=", 1.5),
        "constraints[2]": ("<=", 3),
        "constraints[3]": ("<=", 1),
    }
    assert lines["constraints[2]"].price == 0
    duals = [over[0].dual_value, rate.dual_value]
    problem.solve(solver=cp.CLARABEL)
    for ours in (duals, [lines["constraints[0]"].price, lines["rate"].price]):
        np.testing.assert_allclose(ours, [over[0].dual_value, rate.dual_value], rtol=1e-3)


def test_starts_go_by_name_and_by_shape():
    X = cp.Variable((2, 3), name="X", bounds=[1, 9])
    problem = cp.Problem(cp.Maximize(X[0, 0] / (1 + cp.norm1(X))))
    start = np.arange(1.0, 7).reshape(2, 3)
    by_name = pd.Series({f"X[{i},{j}]": value for (i, j), value in np.ndenumerate(start)})
    for x0 in (start, by_name, {"X": start}, {X: start}, start.ravel("F")):
        assert translation_of(problem).start(x0)[:6].tolist() == start.ravel("F").tolist()
    with pytest.raises(ds.InputError, match="shape 3×2"):
        ds.solve(problem, x0=start.T)
    assert ds.check_subgradients(cp.Problem(cp.Maximize(X[0, 0] / X[1, 1])))


x, y = cp.Variable(2, name="x", bounds=[-1, 2]), cp.Variable(name="y", bounds=[1, 2])


@pytest.mark.parametrize(
    ("objective", "constraints", "words"),
    [
        (x[0] * y, [], r"x\[0\] \* y` is a product"),
        (-cp.norm1(x) / y, [], r"`norm1\(x\)` is convex, but in the numerator of"),
        (cp.norm1(x) / x[0], [], r"denominator of `norm1\(x\) / x\[0\]` may change sign"),
        (y / cp.min(x), [], "denominator .* may change sign"),
        (x[0] / cp.minimum(y, 3 - y), [], "numerator .* must be ≥ 0"),
        (-x[0] / (1 + cp.abs(x[1])) + y, [], "numerator .* must be ≤ 0"),
        (y / (1 + cp.abs(x[1])), [], "must be negative at some"),
        (y / (1 + cp.norm(x)), [], r"^`y / .*numerator must be"),
        (cp.sqrt(cp.abs(x[0]) + 1), [], "is concave, but in the objective"),
        (cp.sqrt((cp.abs(x[0]) - 1) / y), [], "numerator .* must be ≥ 0"),
        (x[1] * (x[0] / y), [], "is a product"),
        (cp.exp(x[0] / y), [], "`exp.* has a ratio inside"),
        (cp.log(x[0] / y + 1 / y), [], "more than one ratio"),
        (cp.max(x / y) + y, [], "all the objective"),
        (cp.max(x / y + x), [], "added to something else"),
        (cp.ceil(y), [], r"`ceil\(y\)` is neither"),
        (y, [x[0] / y <= x[1]], "compared with a number"),
        (y, [cp.norm1(x) >= 1], "is convex, but in the constraint"),
        (y, [cp.abs(y) == 1], "have to be affine"),
        (cp.lambda_max(cp.diag(x)), [], "`lambda_max.* needs a semidefinite"),
        (y, [cp.diag(x) >> 0], "needs a semidefinite"),
        (cp.Variable(name="k", integer=True), [], "`k` is an integer"),
        (cp.trace(cp.Variable((2, 2), name="P", PSD=True)), [], "`P` is semidefinite"),
        (cp.Parameter(name="price") * y, [], "`price` has no value"),
    ],
    ids=range(24),
)
def test_refusals_name_the_subexpression(objective, constraints, words):
    with pytest.raises(ds.InputError, match=words):
        ds.solve(cp.Problem(cp.Minimize(objective), constraints))


MODEL = """
import cvxpy as cp

def build():
    x = cp.Variable(2, nonneg=True)
    return cp.Problem(cp.Maximize((x[0] + 2 * x[1]) / (1 + cp.norm1(x - 1))), [x <= 1.5])
"""


@pytest.mark.parametrize("suffix", ["json", "toml", "h5"])
def test_scripts_files_and_resuming(suffix, tmp_path):
    (tmp_path / "model.py").write_text(MODEL)
    exec(MODEL, defined := {})
    ds.save(defined["build"](), tmp_path / f"problem.{suffix}")
    options = {"out": tmp_path / "run.h5", "resume": True}
    first = ds.solve(ds.load(tmp_path / f"problem.{suffix}"), **options)
    assert first.fun == pytest.approx(3) and first.names[:3] == ("var1[0]", "var1[1]", "_lifted[0]")
    assert ds.solve(ds.load(f"{tmp_path}/model.py:build"), **options).seconds == first.seconds


def test_cvxpy_is_imported_only_when_it_is_used():
    script = "import sys, distsum as ds; ds.solve, ds.save; assert 'cvxpy' not in sys.modules"
    subprocess.run([sys.executable, "-c", script], check=True, timeout=120)


def test_a_risk_that_is_least_at_the_empty_portfolio():
    """The budget need not be spent, and the best ratio is that of the portfolios that spend it."""
    rng, w = np.random.default_rng(2), cp.Variable(30)
    returns = rng.normal(0.004, 0.03, (500, 30)) + rng.normal(0, 0.02, (500, 1))
    ratio = cp.Maximize(returns.mean(axis=0) @ w / (cp.sum_largest(-returns @ w, 50) / 50))
    spent = ds.solve(cp.Problem(ratio, [w >= 0, cp.sum(w) == 1]))
    result = ds.solve(cp.Problem(ratio, [w >= 0, cp.sum(w) <= 1]))
    assert result.status in ("optimal", "stationary")
    assert result.fun == pytest.approx(spent.fun, rel=2e-6)
