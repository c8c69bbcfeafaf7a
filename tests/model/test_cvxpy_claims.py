"""What the reductions must keep, and the check of each claim by the user's own CVXPY model."""

import json
import sys

import cvxpy as cp
import launch
import numpy as np
import pytest
import scipy.sparse

import distsum as ds
from distsum.model.cvxpy import affine_atoms, check
from distsum.model.cvxpy.quadratic_forms import exact_factor
from distsum.model.foreign import as_own, translation_of
from distsum.process.control import Control, Stopped, interruptible

pytestmark = pytest.mark.filterwarnings("ignore")


def least(cost, *constraints, **options):
    """Return the minimum, once CVXPY's own methods have confirmed the point."""
    problem = cp.Problem(cp.Minimize(cost), list(constraints))
    result = ds.solve(problem, **options)
    assert result.status in ("optimal", "stationary"), result.message
    assert problem.value == pytest.approx(problem.objective.value, rel=1e-9, abs=1e-12)
    assert result.fun == pytest.approx(problem.value, rel=1e-5, abs=1e-5)
    for constraint in constraints:
        assert np.max(constraint.violation(), initial=0) <= 2e-6 * max(1, np.abs(result.x).max())
    return pytest.approx(result.fun, rel=1e-5, abs=1e-5)


def status(cost, *constraints):
    return ds.solve(cp.Problem(cp.Minimize(cost), list(constraints))).status


def check_of(cost, *constraints):
    return as_own(cp.Problem(cp.Minimize(cost), list(constraints)))._check


@pytest.fixture
def x():
    return cp.Variable(2, name="x")


# Each is defined only for z ≥ 0.
WITH_DOMAINS = {
    "sqrt": cp.sqrt,
    "log": cp.log,
    "inv_pos": cp.inv_pos,
    "power 1.5": lambda z: z**1.5,
    "power 3": lambda z: z**3,
    "entr": cp.entr,
    "rel_entr": lambda z: cp.rel_entr(1, z),
    "quad_over_lin": lambda z: cp.quad_over_lin(1, z),
    "geo_mean": lambda z: cp.geo_mean(cp.hstack([z, 1])),
    "harmonic_mean": lambda z: cp.harmonic_mean(cp.hstack([z, 1])),
    "root of min": lambda z: cp.sqrt(cp.minimum(z, 4)),
    "root of a ratio": lambda z: cp.sqrt(z / cp.Variable(bounds=[1, 2])),
    "log of a ratio": lambda z: cp.log(z / cp.Variable(bounds=[1, 2])),
}


@pytest.mark.parametrize("name", WITH_DOMAINS)
def test_a_dropped_atom_keeps_its_domain(name, x):
    f, rest = WITH_DOMAINS[name](x[0] + 0.3 * x[1] - 1), [x >= -5, x[1] == 1]
    assert least(x[0] + 0 * f, *rest) == 0.7
    assert least(cp.hstack([x[0], f])[0], *rest) == 0.7


def test_a_constraint_keeps_the_domain_of_its_function(x):
    assert least(cp.sum(x), x**1.5 <= 8) == 0
    assert least(cp.sum(x), cp.sqrt(x) >= -1) == 0
    assert least(cp.sum(x) + cp.sqrt(x[0]) ** 0, x >= -1) == 0
    assert least(x[0], (x[0] / x[1]) ** 3 <= 8, x[1] == 1) == 0
    assert status(x[0], x[1] <= -1, 0 * cp.sqrt(x[1]) <= 1) == "infeasible"


def test_a_domain_that_is_not_convex_supports_no_false_claim(x):
    cube = (cp.abs(x[0]) - 1) ** 1.5
    assert least(cube - 1.5 * x[0]) == -2
    assert status(cube + cp.square(x[0])) == "stalled"  # the relaxation is least at x = 0
    assert "relaxed domain" in check_of(cube - x[1]).dispute(None, -np.inf, "unbounded", 1e-6)


def test_a_denominator_is_not_zero(x):
    box = [x >= 0, x <= 5]
    assert status(-cp.sum(x), *box, x / cp.sum(x) >= 0.6) == "infeasible"
    assert status(-cp.sum(x), *box, x / cp.sum(x) == 0.6) == "infeasible"
    assert status(-cp.sum(x), *box, cp.norm(x) / cp.sum(x) <= 0.7) == "infeasible"
    assert least(-cp.sum(x), *box, cp.norm(x) / cp.sum(x) <= 0.71) == -10
    # These infima are at 0/0, so the answer is a point beside it.
    assert least(cp.sum(x), *box, x[0] / cp.sum(x) >= 0.6) == 0
    assert least(cp.sum(x), x >= 1, x <= 5, (x[0] - 1) / (cp.sum(x) - 2) >= 0.6) == 2


@pytest.mark.parametrize("curved", [False, True])
def test_a_small_denominator_is_not_zero(curved, x):
    size = cp.norm(x) if curved else x
    assert least(-x[0], x >= 0, size <= 1, x[0] / x[1] >= 1e7) == -1
    assert status(-x[0], x >= 0, size <= 1, x[0] / x[1] >= 1e10) != "infeasible"
    assert status(-x[0], x >= 0, size <= 1e-9, x[0] / cp.sum(x) >= 0.6) != "infeasible"


def test_a_ray_must_be_inside_the_domain(x):
    assert status(x[0] + 0 * cp.sqrt(x[1]), x[1] <= 0) == "unbounded"
    assert status(0 * cp.exp(x[0]) - 0.1 * x[0]) == "unbounded"  # an overflow leaves no domain
    assert status(x[0] + 0 * cp.log(x[1]), x[1] <= 0) == "stalled"


def test_rows_that_cancel_are_no_contradiction(x):
    A, b = np.array([[1, 0], [0, 1], [-1, -1]]), np.array([0.1, 0.2, -0.3])
    shares = cp.Parameter(3, value=[1e8 + 0.1, -1e8, -0.1])
    for row in (
        cp.sum(A @ x - b) == 0,
        cp.sum(A @ x) == b.sum(),
        A.sum(axis=0) @ x == b.sum(),
        cp.sum(A @ x - 1e9 * b / 7) == 0,
        cp.sum(shares) == 0,
        0.1 * x[0] + 0.2 * x[0] - 0.3 * x[0] == 0,
        b @ cp.hstack([x[0]] * 3) <= 0,
    ):
        assert least(cp.sum_squares(x - 1), row) == 0
    assert status(cp.sum_squares(x), cp.sum(A @ x) == 1e-6) == "infeasible"


def test_signs_come_from_all_the_constraints(x):
    u, v = x
    assert least(u, u <= v, v <= 10, u >= -10, cp.abs(u / (u - v - 1)) <= 2) == -10
    disc = cp.norm(cp.multiply([1, 2], x)) <= 1
    assert least(-u, disc, cp.abs(u / (v - 1)) <= 0.5) == least(-u, disc, 2 * u <= 1 - v)
    assert least(-u, disc, u / (2 - v) <= 0.1) == least(-u, disc, 10 * u <= 2 - v)
    # The second ratio gives the first one its sign.
    assert least(u, v >= 1, v <= 2, v / u <= 0.5, u / v >= 1) == 2
    # So does the ratio's own level, and a lone monotone function.
    assert least(-u, 1 / u >= 0.5) == -2
    assert least(1 / (5 - u), cp.sqrt(u) <= 2) == 0.2


def test_a_concave_denominator_has_its_sign_from_curved_constraints(x):
    assert least(1 / cp.min(x), cp.norm(x - 2) <= 1) == 1 / (2 + 0.5**0.5)
    stated = cp.sum(cp.sqrt(x)) - 1 >= 0.1
    assert least(1 / (cp.sum(cp.sqrt(x)) - 1), stated, x <= 4) == 1 / 3


def test_the_reciprocal_of_a_ratio_has_either_sign():
    a, b = cp.Variable(bounds=[-2, -1]), cp.Variable(bounds=[1, 2])
    assert least(1 / (a / b)) == -2
    assert least(b, 1 / (a / b) <= -1.5) == 1.5
    assert least(-a, cp.abs(a / b) >= 1.5) == 1.5
    with pytest.raises(ds.InputError, match="logarithm that may be negative"):
        status(1 / cp.log(-a / b))


def test_an_assumed_sign_proves_nothing_global(x):
    error, box = cp.abs(x[1] / x[0]) <= 0.5, [x[1] == 1, cp.abs(x[0]) <= 3]
    result = ds.solve(cp.Problem(cp.Minimize(x[0]), [error, *box]))
    assert (result.status, result.bound) == ("stationary", None)  # x₀ = −3 is better
    assert result.fun == pytest.approx(2) and "is positive were searched" in result.message
    assert status(x[0], error, *box, x[0] <= 1) == "stalled"
    assert status(x[0], error, *box, cp.square(x[1]) <= 0.5) == "infeasible"
    with pytest.raises(ds.InputError, match="may change sign"):
        status(x[0], 1 / x[0] <= 1)


def test_a_cap_cuts_off_no_point():
    f = cp.Variable(nonneg=True)
    cost = (cp.quad_over_lin(f, 5 - f) + 4) / (f + 1)
    assert least(cost, f >= 1, f <= 10) == 16 / 9
    feasible, empty = (check_of(cp.abs(f) / (f + 1), f <= 3, cp.exp(f) <= c) for c in (9, 0.5))
    assert "epigraph variable" in feasible.dispute(None, np.nan, "infeasible", 1e-6)
    assert empty.dispute(None, np.nan, "infeasible", 1e-6) is None


def test_caps_let_branch_and_bound_finish():
    rng, x = np.random.default_rng(3), cp.Variable(2, bounds=[0, 2])
    centres, costs = rng.uniform(0, 2, (2, 2)).round(1), rng.uniform(0, 3, 2).round(1)
    gains = sum(x[i] / (1 + cp.norm1(x - centres[i])) for i in range(2))
    result = ds.solve(cp.Problem(cp.Maximize(gains - costs @ x)), "global", max_iter=300)
    assert result.status == "optimal" and result.fun == pytest.approx(0.141, abs=1e-3)


def test_the_approximate_logarithm_proves_nothing_by_itself(x):
    far = check_of(-cp.entr(x[0]) - 30 * x[0])  # whose minimum is at e²⁹
    assert "approximate logarithm" in far.dispute(None, -np.inf, "unbounded", 1e-6)
    assert "approximate logarithm" in far.dispute(None, np.nan, "infeasible", 1e-6)
    assert check_of(-cp.entr(x[0]) - x[1]).dispute(None, -np.inf, "unbounded", 1e-6) is None
    assert status(x[0], cp.entr(x[0]) >= 1) == "infeasible"


@pytest.mark.parametrize("form", [np.array, scipy.sparse.csr_array])
def test_a_quadratic_form_keeps_its_small_directions(form, x):
    P = form(np.diag([1e4, 1e-6]))
    assert least(cp.quad_form(x, P) - x[1], x >= 0, x <= 1e6) == -2.5e5
    units, B = np.logspace(-9, 6, 6), np.random.default_rng(0).normal(size=(3, 6))
    sign, R = exact_factor(form(-(B * units).T @ (B * units)))
    R = R.toarray() if scipy.sparse.issparse(R) else R
    assert (sign, len(R)) == (-1, 3)
    np.testing.assert_allclose((R / units).T @ (R / units), B.T @ B, atol=1e-11)


def test_a_quadratic_form_that_is_only_nearly_definite(x):
    assert least(cp.quad_form(x - 1, np.array([[1, 1e-17], [1e-17, -1e-18]])), x >= 2) == 1
    asserted = cp.quad_form(x, np.diag([1, -1e-3]), assume_PSD=True)
    assert status(asserted, x >= 1, x <= 9) == "stalled"


@pytest.mark.parametrize("shift", [-1000, 30, 1000, 1e5])
def test_large_exponents(shift, x):
    soft = np.logaddexp(0, shift)
    assert least(cp.sum(cp.logistic(x)), x >= shift) == 2 * soft
    assert least(cp.log_sum_exp(x), cp.sum(x) >= 2 * shift) == shift + np.log(2)
    assert least(cp.log_sum_exp(x + shift) + cp.sum_squares(x)) == shift + np.log(2) - 1 / 8
    assert least(-cp.sum(x), cp.log_sum_exp(x) <= shift) == -2 * (shift - np.log(2))
    assert least(cp.logistic(x[0] + abs(shift)) + cp.square(x[0])) == abs(shift) - 0.25


def test_huber_with_a_parameter_and_beyond_its_range(x):
    M = cp.Parameter(nonneg=True, value=1.5)
    assert least(cp.huber(x[0] - 4, M) + cp.square(x[0])) == 7.5
    assert status(cp.sum(x), cp.huber(x + 1, 0.7) <= [0.1, -0.5]) == "infeasible"
    assert least(x @ [0.1, 1.9], cp.huber(x[0]) <= 0, x >= [-2, 1], x <= [3, 2]) == 1.9


def test_atoms_with_data_of_their_own(x):
    s, y = cp.Variable(nonneg=True), cp.Variable(2)
    assert least(cp.perspective(cp.square(x[0]) + 1, s) - x[0], s >= 1, s <= 2) == 0.75
    assert least(cp.perspective(cp.sum(cp.exp(x)), s) - cp.sum(x), s >= 1, s <= 2) == 2
    assert least(-cp.perspective(cp.sqrt(x[0]), s), x[0] + s <= 2) == -1
    support = cp.suppfunc(y, [cp.norm(y - 1) <= 2])
    assert least(support(x), x[0] == 1) == 1 + 3**0.5


def test_variables_of_size_zero(x):
    none = cp.Variable(0, nonneg=True)
    cost = cp.sum_squares(cp.hstack([x, none]) - 1) + cp.sum(none) + cp.norm(x[:0]) + cp.norm1(none)
    assert least(cost, none <= 1, x[2:] == 0) == 0 and none.value.shape == (0,)
    with pytest.raises(ds.InputError, match="no variables"):
        status(cp.sum(none))


def test_a_second_solve_with_cvar():
    R, w = np.random.default_rng(0).normal(0.004, 0.03, (21, 3)), cp.Variable(3, nonneg=True)
    cost, budget = cp.cvar(-R @ w, 0.9), cp.sum(w) == 1
    assert least(cost, budget).expected == least(cost, budget)


def test_whatever_cvxpy_raises_is_an_input_error(x, monkeypatch):
    monkeypatch.setattr(cp.cumsum, "_grad", lambda *_: 1 / 0)
    with pytest.raises(ds.InputError, match=r"could not be read \(ZeroDivisionError"):
        status(cp.sum(cp.cumsum(x)))


def deep_problem(step, periods, sense=cp.Minimize):
    """CVXPY's constructors recurse, so they get a deeper stack than distsum does."""
    limit, u = sys.getrecursionlimit(), cp.Variable(bounds=[1, 2])
    sys.setrecursionlimit(limit + 20 * periods)
    try:
        state = u
        for _ in range(periods):
            state = step(state, u)
        return cp.Problem(sense(state))
    finally:
        sys.setrecursionlimit(limit)


def test_deep_expressions():
    problem = deep_problem(lambda state, u: 0.5 * state + u, 1500)
    assert ds.solve(problem).fun == pytest.approx(2) == problem.value
    problem = deep_problem(lambda state, u: cp.pos(0.5 * state + u), 400)
    assert ds.solve(problem).fun == pytest.approx(2, rel=1e-5)
    with pytest.raises(ds.InputError, match=r"….* is convex, but"):
        ds.solve(deep_problem(lambda state, u: cp.pos(0.5 * state + u), 400, cp.Maximize))


def test_a_shared_subexpression_is_read_once(monkeypatch):
    problem = deep_problem(lambda state, _: 0.25 * state + 0.75 * state, 12)  # 2¹² paths
    calls = []
    for owner, name in (
        (affine_atoms, "applied"),
        (cp.multiply, "numeric"),
        (cp.Variable, "variables"),
    ):
        method = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *a, method=method: calls.append(0) or method(*a))
    assert ds.solve(problem).fun == pytest.approx(1) == problem.value
    assert len(calls) <= 10 * 12


def test_reading_stops_when_the_run_must(x):
    control = Control()
    control.signalled = True
    with control.running(), interruptible(), pytest.raises(Stopped):
        translation_of(cp.Problem(cp.Minimize(cp.norm(x))))


def test_geometric_means(x):
    assert least(-cp.geo_mean(x, [1, 3]), cp.sum(x) <= 4) == -(3**0.75)
    assert least(-cp.geo_mean(cp.hstack([x, -1]), [1, 1, 0]), cp.sum(x) <= 4) == -2
    assert least(cp.geo_mean(x[:1]), x >= -1) == 0
    assert least(cp.sum(x) / (cp.geo_mean(x) - 1), cp.norm(x - 3) <= 2**0.5) == 8 / 3


def test_a_constraint_that_is_listed_twice_has_its_whole_dual_value(x):
    limit = x >= 1
    least(x @ [2, 3], limit, limit)
    np.testing.assert_allclose(limit.dual_value, [2, 3])


def test_no_dual_values_if_a_redundant_row_has_a_multiplier(x):
    """The numerator's sign follows from the limit, and is a row too; both bind at the optimum."""
    limit = cp.exp(-x[0]) + cp.square(x[1]) <= 1
    least(x[0] / cp.sqrt(x[1] + 4), limit)
    assert limit.dual_value is None or limit.dual_value == pytest.approx(0.5, rel=1e-2)


def test_the_check_judges_points_by_cvxpys_values(x):
    judge = check_of(-cp.sqrt(x[0]) + x[1] ** 3, cp.sum(x) <= 5).dispute
    assert judge(np.array([4.0, 1]), -1, "optimal", 1e-6) is None
    assert "no finite value for `power(x[0], 0.5)`" in judge(
        np.array([-1.0, 1]), 1, "optimal", 1e-6
    )
    assert "outside the domain" in judge(np.array([4.0, -1]), -3, "stationary", 1e-6)
    assert "violates" in judge(np.array([4.0, 2]), 6, "iteration_limit", 1e-6)
    assert "as -1 at x, not -1.01" in judge(np.array([4.0, 1]), -1.01, "optimal", 1e-6)
    assert judge(np.array([4.0, 1]), 0, "iteration_limit", 1e-6) is None  # an epigraph's slack
    assert judge(np.array([4.0, 2]), 6, "time_limit", 1e-6) is None


def test_a_violation_is_relative_to_the_terms(x):
    judge = check_of(0 * x[0], cp.norm(x[:1] - x[1:]) <= 0).dispute
    assert judge(np.array([1e9, 1e9 + 1]), 0, "feasible", 1e-6) is None
    assert "violates" in judge(np.array([1.0, 1.001]), 0, "feasible", 1e-6)
    # But a ratio near 0/0 is not excused by the rounding in its denominator.
    judge = check_of(0 * x[0], x >= 1, (x[0] - 1) / (cp.sum(x) - 2) >= 0.6)
    assert judge._violated(judge.evaluation(np.array([1 + 1e-9, 1 + 1e-9])), 1e-6)


@pytest.mark.parametrize(
    ("cone", "inside", "outside"),
    [
        (lambda z: cp.SOC(z[0], z[1:]), [5, 3, -4], [5, 3, -4.01]),
        (lambda z: cp.ExpCone(z[0], z[1], z[2]), [2, 2, 2 * np.e], [2, 2, 5.4]),
        (lambda z: cp.ExpCone(z[0], z[1], z[2]), [-1, 0, 0], [1, 0, 9]),
        (lambda z: cp.PowCone3D(z[0], z[1], z[2], 0.5), [1, 4, -2], [1, 4, -2.01]),
        (lambda z: cp.PowConeND(z[:2], z[2], np.array([0.5, 0.5])), [0, 4, 0], [-1, 4, 0]),
    ],
)
def test_the_check_knows_the_cones(cone, inside, outside):
    z = cp.Variable(3)
    constraint = cone(z)
    judge = check_of(0 * z[0], constraint)
    assert judge._violated(judge.evaluation(np.array(inside, float)), 1e-6) is None
    assert judge._violated(judge.evaluation(np.array(outside, float)), 1e-6)


def test_a_dispute_is_the_status_everywhere(x, monkeypatch):
    monkeypatch.setattr(check.CvxpyCheck, "_disagreement", lambda *_: "it is disputed")
    problem = cp.Problem(cp.Minimize(cp.norm1(x - 1)))
    result = ds.solve(problem)
    assert (result.status, problem.status) == ("stalled", "solver_error")
    assert "it is disputed" in result.message


MODEL = """
import cvxpy as cp

def build():
    x = cp.Variable()
    return cp.Problem(cp.Minimize((cp.abs(x) - 1) ** 1.5 + cp.square(x)))
"""


def test_a_dispute_reaches_the_run_file_and_the_exit_code(tmp_path):
    (tmp_path / "model.py").write_text(MODEL)
    done = launch.cli("run", "model.py:build", "--json", "--out", "run.h5", cwd=tmp_path)
    assert (done.returncode, json.loads(done.stdout)["status"]) == (1, "stalled")
    assert ds.open_run(tmp_path / "run.h5").status == "stalled"
