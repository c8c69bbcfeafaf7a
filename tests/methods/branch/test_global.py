"""`--method global` from the outside; the other files test the tree and its relaxations."""

import numpy as np
import pytest
import scipy.sparse
from branch_sums import SETS, fading_sum, least_sampled, random_sum, with_epsilons
from launch import cli, summary

import distsum as ds


def ratios(seed, m=4, n=6):
    """A problem with ratios of either sign above and below the line, and feasible samples."""
    rng = np.random.default_rng(seed)
    N, n0, A = rng.normal(size=(m, n)), rng.normal(size=m), rng.random((3, n))
    side = rng.choice([-1, 1], m)
    D, d0 = side[:, None] * rng.random((m, n)), side * rng.uniform(0.05, 1, m)
    points = rng.dirichlet(np.full(n, 0.2), 4000)
    points *= (rng.random(4000) ** 0.2 / (points @ A.T).max(axis=1))[:, None]
    form = scipy.sparse.csr_array if seed % 3 == 0 else np.array
    groups = [ds.Affine(form(N), n0) / ds.Affine(form(D), d0), ds.Affine(0.1 * N[0])]
    problem = (ds.maximize if seed % 2 else ds.minimize)(groups, ds.Polyhedron(form(A), 1, lb=0))
    return problem, lambda x: ((x @ N.T + n0) / (x @ D.T + d0)).sum(-1) + 0.1 * x @ N[0], points


@pytest.mark.parametrize("seed", range(10))
def test_no_feasible_point_beats_the_bound_at_any_stop(seed):
    problem, value, points = ratios(seed)
    sign = -1 if problem.sense == "max" else 1
    local = ds.solve(problem)
    lowest = min((sign * value(points)).min(), sign * local.fun)
    for limit in (0, 2, None):
        result = ds.solve(problem, "global", max_iter=limit)
        assert sign * result.bound <= lowest + 1e-9
        assert result.fun == pytest.approx(value(result.x))
        assert result.violation <= 1e-8
        assert limit is None or result.iterations <= limit
        assert (result.status == "optimal") == (result.gap <= 1e-6)
    assert result.status == "optimal"
    assert local.fun == pytest.approx(result.fun, rel=2e-6)


def test_the_trajectory_holds_both_curves(tmp_path):
    result = ds.solve(ratios(2, m=6, n=20)[0], "global", out=tmp_path / "run.h5")
    rows = ds.open_run(result.out).trajectory
    assert len(rows.iteration) > 3
    assert (np.diff(rows.bound) >= 0).all() and (np.diff(rows.best) <= 0).all()
    assert (rows.bound[-1], rows.best[-1]) == (result.bound, result.fun)
    assert rows.bound[0] < result.bound


@pytest.mark.parametrize("m", [2, 14])
@pytest.mark.parametrize("kind", SETS)
def test_nonlinear_sums_over_every_set(kind, m):
    problem, points = random_sum("cobb_douglas", "log1p", kind, m=m)
    result, local = ds.solve(problem, "global"), ds.solve(problem, starts=2)
    assert result.status == "optimal" and result.gap <= 1e-6 and result.violation <= 1e-8
    assert result.bound <= min(least_sampled(problem, points[:50]), local.fun)


def test_the_papers_problem_has_its_optimum_at_infinity():
    problem = ds.load("mcdpe:projects=3,factors=4,productions=3")
    result = ds.solve(problem, "global")
    assert result.status == "not_attained" and result.gap <= 1e-6
    assert result.fun < problem.value(1e6 * result.x) <= result.bound


@pytest.mark.parametrize("seed", [0, 1, 2, 3, 9])  # the last variances need the horizon
@pytest.mark.parametrize("kind", ["log", "root", "variance"])
def test_ratios_that_fade_far_out_need_no_bounds(kind, seed):
    group = fading_sum(kind, seed)
    result = ds.solve(ds.maximize(group, ds.Box(0, np.inf)), "global", max_iter=5000)
    boxed = ds.solve(ds.maximize(group, ds.Box(0, 1000)), "global")
    assert result.status == "optimal" and result.bound >= boxed.fun
    assert result.fun == pytest.approx(boxed.fun, rel=2e-6)


@pytest.mark.parametrize("seed", range(30))
def test_an_epsilon_in_a_denominator(seed):
    problem, points = with_epsilons(seed)
    result, least = ds.solve(problem, "global"), least_sampled(problem, points[-20:])
    assert result.status == "optimal" and result.bound <= least + 1e-12 * abs(least)


def ratio(top, a, bottom, b):
    return ds.Affine([top], a) / ds.Affine([bottom], b)


ORTHANT, SQUARE = ds.Box(0, np.inf), ds.Box(0, 1)
POLE = [ratio([0, 1], 2, [1, 0], 0), ratio([1, 0], -1, [1, 1], 0)]
# In each, the second component alone falls without limit.
OUTWEIGHED = {
    "along a ray": ([ds.Affine([[1, 0]]), ratio([-0.5, 0], 0, [0, 1], 1)], ORTHANT, 0),
    "by a ratio": (
        [ratio([2, 0], 1, [0, 1], 1), ratio([-1, 0], 0, [0, 1], 2), ds.Affine([[0, 1]])],
        ORTHANT,
        1,
    ),
    "by a square": (
        [ds.Quadratic(np.eye(2), [0, 0]), ratio([-3, 0], 0, [0, 1], 1)],
        ORTHANT,
        -2.25,
    ),
    "at a pole": ([ratio([0, 0], 2, [1, 0], 0), ratio([0, 0], -1, [1, 1], 0)], SQUARE, 1),
    "at a pole that a third ratio does not see": (
        [*POLE, ratio([3, 1], 0, [1, 2], 1)],
        SQUARE,
        3.5,
    ),
    "at a pole, with an affine part": ([*POLE, ds.Affine([[0.5, 1]])], SQUARE, 2.5),
}


@pytest.mark.parametrize("name", OUTWEIGHED)
def test_a_bounded_sum_is_proved_though_one_ratio_is_not_bounded(name):
    groups, over, least = OUTWEIGHED[name]
    result = ds.solve(ds.minimize(groups, over), "global", max_iter=20_000)
    assert (result.status, result.fun) == ("optimal", pytest.approx(least, abs=4e-6))
    assert result.bound <= least


@pytest.mark.parametrize(
    ("groups", "over"),
    [
        ([ratio([-1, 0], 0, [0, 1], 1), ratio([0, -1], 0, [1, 1], 1)], ORTHANT),
        ([ratio([0, 0], 1, [1, 0], 0), ratio([0, 0], -2, [1, 1], 0)], SQUARE),
        (ds.log(ds.Affine(np.eye(3)) / ds.Affine(1 - np.eye(3), 0.1)), SQUARE),
    ],
    ids=["ray", "pole", "logarithm"],
)
def test_a_sum_that_is_not_bounded(groups, over):
    result = ds.solve(ds.minimize(groups, over), "global", max_iter=20_000)
    assert (result.status, result.bound) == ("unbounded", None)


def test_a_bound_that_cannot_be_proved_is_not_claimed():
    # ln x + (y + 1)/x is least at (1, 0), but near x = 0 that is ∞ − ∞.
    groups = [ds.Log([[1, 0]]), ratio([0, 1], 1, [1, 0], 0)]
    result = ds.solve(ds.minimize(groups, ds.Box(0, 2)), "global", max_iter=20_000)
    assert (result.status, result.bound, result.fun) == ("stalled", None, pytest.approx(1))
    assert "No finite bound" in result.message


def test_a_search_whose_bound_has_stopped_rising_ends_on_an_unbounded_set():
    """x/y + 4y/x is 0/0 at the origin, and the last descent must not set the search going again."""
    groups = [ratio([1, 0, 0], 0, [0, 1, 0], 0), ratio([0, 4, 0], 0, [1, 0, 0], 0)]
    groups.append(ds.Exp([[0, 0, -1]]))
    result = ds.solve(ds.minimize(groups, ds.Box(0)), "global", max_iter=20_000)
    assert result.status != "iteration_limit" and result.iterations < 20_000
    assert result.bound <= 4 and result.fun == pytest.approx(4, rel=1e-6)


def test_what_a_local_method_proves_is_handed_over(tmp_path):
    distances = ds.Norm(np.stack([np.eye(2)] * 3), [[0, 0], [-2, 0], [-1, -0.5]])
    single = ds.Norm(np.eye(2), [-1, 2]) / ds.Affine([1, 1], 1)
    for problem, least in [
        (ds.minimax(distances), 1),
        (ds.minimize(distances[:2]), 2),
        (ds.minimize(single, SQUARE), 1),
    ]:
        result = ds.solve(problem, "global")
        assert (result.status, result.fun) == ("optimal", pytest.approx(least, rel=1e-6))


def test_constraints_that_contradict_each_other():
    problem = ds.minimize(POLE, [ds.Box(1, 2), ds.Quadratic(np.eye(2), [0, 0]) <= 1])
    assert ds.solve(problem, "global").status == "infeasible"


@pytest.mark.parametrize("problem", [ratios(4)[0], random_sum("norm", "plain", "ellipsoid")[0]])
def test_a_finished_run_goes_on_with_a_tighter_tolerance(problem, tmp_path):
    out = tmp_path / "run.h5"
    loose = ds.solve(problem, "global", tol=0.01, out=out)
    assert loose.status == "optimal" and loose.gap > 1e-4
    assert ds.solve(problem, out=out, resume=True, tol=0.1).bound == loose.bound
    tight, run = ds.solve(problem, out=out, resume=True, tol=1e-7), ds.open_run(out)
    assert tight.status == "optimal" and tight.gap <= 1e-7 and run.options["tol"] == 1e-7
    assert tight.iterations > loose.iterations
    assert (np.diff(run.trajectory.iteration) > 0).all()


TERM = ds.Affine([[1, 2]], 1)
CUSTOM = ds.Custom(1, 2, lambda i, x: x @ x, lambda i, x: x)


@pytest.mark.parametrize(
    ("problem", "reason"),
    [
        (ds.minimize([TERM, CUSTOM], ds.Box(0, 1)), r"components\[1\] has a Custom"),
        (ds.minimize(TERM, ds.CustomSet(lambda x: x.clip(0, 1))), "CustomSet"),
        (ds.feasible(TERM <= 1), "feasibility"),
    ],
    ids=range(3),
)
def test_other_problems_are_refused_with_the_method_to_use(problem, reason):
    with pytest.raises(ds.InputError, match=f"{reason}.*--method auto"):
        ds.solve(problem, "global")


@pytest.mark.mpi
def test_other_ranks_go_on_with_the_same_tree(tmp_path):
    ds.save(problem := random_sum("norm", "root", "rows", m=14)[0], tmp_path / "p.h5")
    whole = ds.solve(problem, "global")
    flags = "--method", "global", "--max-iter", whole.iterations * 3 // 4, "--out", "run.h5"
    stopped = summary(cli("run", "p.h5", *flags, "--json", ranks=2, cwd=tmp_path))
    assert stopped["status"] == "iteration_limit"
    resumed = ds.solve(problem, out=tmp_path / "run.h5", resume=True, max_iter=10**6)
    assert (resumed.status, resumed.fun) == ("optimal", pytest.approx(whole.fun, rel=2e-6))
    assert resumed.iterations < 1.5 * whole.iterations


@pytest.mark.mpi
def test_ranks_prove_the_same_optimum(tmp_path):
    problem = random_sum("norm", "root", "ellipsoid")[0]
    ds.save(problem, tmp_path / "p.h5")
    found = summary(cli("run", "p.h5", "--method", "global", "--json", ranks=3, cwd=tmp_path))
    assert (found["status"], found["ranks"]) == ("optimal", 3)
    assert found["fun"] == pytest.approx(ds.solve(problem, "global").fun, rel=2e-6)
