"""Ratios that are 0/0 at a point of the set, so that only the direction from there counts."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

import distsum as ds
from distsum.certificates import common_zero
from distsum.methods import normalisation


class Fund:
    """Active return over tracking error, with `unheld` assets outside the benchmark."""

    def __init__(self, n, seed=0, unheld=0, factors=None):
        rng = np.random.default_rng(seed)
        self.n, self.alpha = n, 0.01 * rng.normal(size=n)
        self.risk = 0.05 * rng.normal(size=(factors or n + 3, n))
        if factors:
            own = scipy.sparse.diags_array(rng.uniform(0.02, 0.1, n))
            self.risk = scipy.sparse.vstack([self.risk, own], format="csr")
        self.benchmark = np.append(np.zeros(unheld), rng.dirichlet(np.full(n - unheld, 3)))
        self.gain = ds.Affine(self.alpha, -self.alpha @ self.benchmark)
        self.error = ds.Norm(self.risk, -(self.risk @ self.benchmark))
        self.invested = ds.Polyhedron(A_eq=np.ones(n), b_eq=1, lb=0)

    def problem(self, *more):
        return ds.maximize(self.gain / self.error, [self.invested, *more])

    def best(self):
        """The length of the returns' projection on the cone of bets, where risk is the norm."""
        bets = np.vstack([np.eye(self.n - 1), -np.ones(self.n - 1)])
        R = np.linalg.qr(self.risk @ bets, mode="r")
        least = np.where(self.benchmark[:-1] > 0, -np.inf, 0)
        target = np.linalg.solve(R.T, bets.T @ self.alpha)
        found = scipy.optimize.lsq_linear(R, target, (least, np.inf), "bvls", tol=1e-14)
        return np.linalg.norm(R @ found.x)


def assert_proved(result, best):
    assert (result.status, result.fun) == ("optimal", pytest.approx(best, rel=1e-6))
    assert min(result.fun, result.bound) - 1e-9 <= best <= max(result.fun, result.bound) + 1e-9


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("n", "unheld"), [(3, 0), (10, 0), (10, 3), (60, 0), (60, 20)])
def test_an_information_ratio(n, unheld, seed):
    fund = Fund(n, seed, unheld)
    result = ds.solve(fund.problem())
    assert_proved(result, fund.best())
    assert np.abs(result.x - fund.benchmark).max() > 0.01 / n


def test_a_sparse_factor_model_too_large_for_a_dense_solve(monkeypatch):
    monkeypatch.setattr(common_zero, "_MOST_DENSE", 0)
    fund = Fund(80, unheld=20, factors=4)
    assert_proved(ds.solve(fund.problem()), fund.best())


def test_every_matrix_sparse():
    fund, sparse = Fund(10, unheld=3), scipy.sparse.csr_array
    gain = ds.Affine(sparse(fund.alpha[None]), fund.gain.b)
    error = ds.Norm(sparse(fund.risk), fund.error.b)
    over = ds.Polyhedron(sparse(-np.eye(10)), 0, sparse(np.ones((1, 10))), 1)
    assert_proved(ds.solve(ds.maximize(gain / error, over)), fund.best())
    assert_proved(ds.solve(ds.minimax(error / gain, over)), 1 / fund.best())


def test_curved_constraints_only_shorten_the_step():
    fund = Fund(30)
    result = ds.solve(fund.problem(fund.error <= 1e-4, ds.Ball(fund.benchmark, 0.01)))
    assert_proved(result, fund.best())
    assert fund.error(result.x)[0] <= 1e-4
    assert result.iterations == 0  # no other method had to take over


def test_either_way_up_and_with_a_weight():
    fund = Fund(10, unheld=3)
    inverse = ds.minimize(fund.error / fund.gain, [fund.invested, fund.gain >= 0])
    assert_proved(ds.solve(inverse), 1 / fund.best())
    assert_proved(
        ds.solve(ds.minimize(-3 * fund.gain / fund.error, fund.invested)), -3 * fund.best()
    )


@pytest.mark.parametrize(
    ("over", "best"),
    [(None, 107), (ds.Box(0), 25), (ds.Box(-1, 1), 107), (ds.Polyhedron(np.ones(4), 1, lb=0), 25)],
)
def test_a_cosine_is_attained(over, best):
    cosine = ds.Affine([3, -1, 4, -9]) / ds.Norm(np.eye(4), np.zeros(4))
    assert_proved(ds.solve(ds.maximize(cosine, over)), best**0.5)


def test_a_sharpe_ratio_with_cash():
    sharpe = ds.Affine([0, 0.1, 0.2]) / ds.Norm(np.eye(3)[1:], [0, 0])
    over = ds.Polyhedron(A_eq=np.ones(3), b_eq=1, lb=0)
    assert_proved(ds.solve(ds.maximize(sharpe, over)), 0.05**0.5)


def test_a_common_zero_among_many_solutions_of_the_equalities():
    """Two kinds of cash, of which the rows allow only an uneven mix."""
    x = ds.Affine(np.eye(4))
    sharpe = ds.Affine([0, 0, 0.1, 0.2]) / ds.Norm(np.eye(4)[2:], [0, 0])
    result = ds.solve(ds.maximize(sharpe, [x >= 0, x.sum() == 1, x[0] >= 9 * x[1]]))
    assert_proved(result, 0.05**0.5)
    assert result.iterations == 0


def test_a_riskless_gain_is_unbounded():
    fund = Fund(12)
    fund.error = ds.Norm(fund.risk[:4], -(fund.risk[:4] @ fund.benchmark))
    assert ds.solve(fund.problem()).status == "unbounded"


@pytest.mark.parametrize(("n", "seed"), [(3, 2), (5, 0), (10, 1), (30, 1)])
def test_a_sum_of_norms_keeps_off_the_common_zero(n, seed):
    fund = Fund(n, seed)
    halves = 0.5 * fund.error + 0.5 * ds.Norm(-fund.risk, fund.risk @ fund.benchmark)
    result = ds.solve(ds.maximize(fund.gain / halves, fund.invested))
    assert result.status in ("optimal", "stationary")
    assert result.fun == pytest.approx(fund.best(), rel=1e-6)


@pytest.mark.parametrize("method", ["auto", "interior"])
@pytest.mark.parametrize("seed", range(3))
def test_a_homography_with_nine_free_entries(seed, method):
    rng = np.random.default_rng(seed)
    points = np.c_[rng.uniform(0, 640, (20, 2)), np.ones(20)]
    seen, none = 1.1 * points[:, :2] + 30 + rng.normal(size=(20, 2)), 0 * points
    rows = np.c_[points, none, -seen[:, :1] * points], np.c_[none, points, -seen[:, 1:] * points]
    errors = ds.Norm(np.stack(rows, axis=1)) / ds.Affine(np.c_[none, none, points])
    scaled = ds.solve(ds.minimax(errors, ds.Affine(np.eye(9)[8]) == 1), tol=1e-8)
    assert_proved(ds.solve(ds.minimax(errors), method), scaled.fun)


@pytest.mark.parametrize("seed", range(4))
def test_signal_over_interference_is_balanced_at_the_perron_root(seed):
    gains = np.random.default_rng(seed).uniform(100, 1000, (8, 8)) ** -3.5 * (1 - np.eye(8))
    power = ds.Affine(np.eye(8))
    result = ds.solve(ds.maximin(1e-6 * power / (gains @ power), ds.Box(0, 1)))
    assert_proved(result, 1e-6 / np.abs(np.linalg.eigvals(gains)).max())


@pytest.mark.parametrize(("sign", "offset"), [(1, 0), (1, -7), (-1, 100)])
def test_the_growth_rate_above_a_floor_that_rows_state(sign, offset):
    x, growth = ds.Affine(sign * np.eye(3), offset), np.array([[2, 1, 0], [1, 2, 1], [0, 1, 2]])
    assert_proved(ds.solve(ds.maximin((growth @ x) / x, x >= 0)), 2 + 2**0.5)


def test_the_worst_of_two_information_ratios():
    """Two cosines are equal, and greatest, half-way between their directions."""
    bets = ds.Affine(np.eye(3), -1 / 3)
    gains = np.array([[1, -1, 0], [1, 0, -1]]) @ bets
    errors = ds.Norm([np.eye(3)] * 2, np.full((2, 3), -1 / 3))
    result = ds.solve(ds.maximin(gains / errors, [bets.sum() == 0, ds.Box(0)]))
    assert_proved(result, 1.5**0.5)


@pytest.mark.parametrize("seed", range(12))
def test_ratios_of_both_kinds_agree_with_a_fixed_scale(seed):
    rng = np.random.default_rng(seed)
    step = ds.Affine(np.eye(4), -(tip := rng.integers(-3, 9, 4)))
    tops, bottoms = (ds.Norm(A, -A @ tip) for A in rng.integers(-3, 4, (2, 3, 5, 4)))
    depths, gains = rng.integers(1, 4, (2, 3, 4))
    ratios = [tops / (depths @ step), -(gains @ step) / bottoms]
    scaled = ds.solve(ds.minimax(ratios, depths[0] @ step == 1), tol=1e-8)
    assert_proved(ds.solve(ds.minimax(ratios)), scaled.fun)


def test_a_denominator_that_is_one_variable():
    ratio = ds.Norm([[1, 2, 0], [0, 1, 1], [3, 0, 1]], np.zeros(3)) / ds.Affine([1, 0, 0])
    assert_proved(ds.solve(ds.minimax(ratio)), 7 / 3)


def test_a_finished_solve_resumes_to_the_same_answer(tmp_path):
    problem, out = Fund(10).problem(), tmp_path / "run.h5"
    first = ds.solve(problem, out=out, time_limit=0)
    while first.status == "time_limit":
        first = ds.solve(problem, out=out, resume=True)
    assert_proved(first, Fund(10).best())
    assert ds.solve(problem, out=out, resume=True).x.tobytes() == first.x.tobytes()


def test_the_audit_refuses_a_proof_that_forgets_a_short_direction(monkeypatch):
    """Selling the 1e-7 of the second asset is the best bet, however soon it is used up."""
    benchmark = np.array([0.5, 1e-7])
    ratio = ds.Affine([3, -4], -benchmark @ [3, -4]) / ds.Norm(np.eye(2), -benchmark)
    best_direction = normalisation.Normalisation._best_direction

    def without_selling(method, cone, tip):
        return best_direction(method, replace(cone, lb=np.array([-np.inf, 0])), tip)

    monkeypatch.setattr(normalisation.Normalisation, "_best_direction", without_selling)
    result = ds.solve(ds.maximize(ratio, ds.Box(0, 1)))
    assert result.fun > 3.1
    assert result.bound is None or result.bound >= 5
