"""The default method finds the optimum, with no options."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from random_problems import KINDS, draw_case, plain

import distsum as ds

CONVEX = pytest.mark.parametrize(
    ("method", "status"), [("gradient", "stationary"), ("auto", "optimal")]
)
ANSWERS = ("optimal", "stationary")


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("seed", range(2 * len(KINDS)))
def test_agrees_with_slsqp_on_every_term_and_set_in_any_units(seed):
    case, rng = draw_case(seed), np.random.default_rng(seed)
    problem, units = case.problem(rng, spread=1e6)
    result = ds.solve(problem)
    x, sign = result.x / units, 1 if case.sense == "min" else -1
    best = case.reference([x, case.inside, rng.uniform(0, 3, case.n)])
    assert result.status in ANSWERS
    assert case.violation(x) <= 1e-9
    assert result.fun == pytest.approx(case.value(x), rel=1e-9, abs=1e-12)
    assert sign * (result.fun - best) <= 1e-6 * max(1, abs(best))
    assert result.bound is None or sign * (result.bound - best) <= 1e-8 * max(1, abs(best))


@pytest.mark.parametrize(("m", "n"), [(30, 3), (200, 40)])
def test_least_absolute_deviations_sit_on_many_kinks(m, n):
    rng = np.random.default_rng(m)
    A, b = rng.normal(size=(m, n)), rng.normal(size=m)
    split = np.hstack([A, np.eye(m), -np.eye(m)])
    bounds = [(None, None)] * n + [(0, None)] * 2 * m
    exact = scipy.optimize.linprog([0] * n + [1] * 2 * m, A_eq=split, b_eq=-b, bounds=bounds).fun
    result = ds.solve(ds.minimize(ds.Norm(A[:, None], b[:, None])))
    assert result.status in ANSWERS
    assert result.fun == pytest.approx(exact, rel=1e-6)


@pytest.mark.parametrize("size", [1e-9, 1e9])
def test_the_objectives_units_do_not_matter(size):
    result = ds.solve(ds.minimize(ds.Norm([[[size]], [[3 * size]]], [[2 * size], [-3 * size]])))
    assert result.status in ANSWERS
    assert result.fun == pytest.approx(3 * size, rel=1e-6, abs=0)


def test_common_weights_in_wild_units():
    rng = np.random.default_rng(0)
    inputs, outputs = rng.uniform(1, 9, (2, 40, 3))

    def efficiency(units):
        top, bottom = (
            np.hstack([outputs, 0 * inputs]) * units,
            np.hstack([0 * outputs, inputs]) * units,
        )
        weights = ds.Polyhedron(top - bottom, 0, bottom.mean(axis=0), 1, lb=0)
        return ds.solve(ds.maximize(ds.Affine(top) / ds.Affine(bottom), weights))

    wild = efficiency(np.array([1e6, 1e-3, 1, 1e-6, 1e4, 1e2]))
    assert wild.status == "stationary"
    assert wild.fun == pytest.approx(efficiency(np.ones(6)).fun, rel=1e-7)


def test_a_stationary_centre_is_no_trap():
    # x/(1 + y) + y/(1 + x) on x + y = 1: the centre is the minimum, 2/3; the ends give 1.
    ratios = ds.Affine(np.eye(2)) / ds.Affine([[0, 1], [1, 0]], 1)
    problem = ds.maximize(ratios, ds.Polyhedron(A_eq=[1, 1], b_eq=1, lb=0))
    assert ds.solve(problem, starts=1, method="gradient").fun == pytest.approx(2 / 3)
    for method in ("auto", "gradient"):
        result = ds.solve(problem, method)
        assert result.fun == pytest.approx(1) == result.start_values.max()


def test_it_finds_a_start_inside_every_domain():
    # The domain is a small triangle far from the origin, and there are no constraints.
    barrier = ds.Log([[1, 0], [0, 1], [-1, -1]], [-1000, -2000, 3000.003])
    result = ds.solve(ds.maximize(barrier))
    assert result.status in ANSWERS
    assert result.fun == pytest.approx(3 * np.log(0.001), rel=1e-6)
    roots = ds.solve(ds.maximize(ds.Power([[1, 0], [0, 1], [-1, -1]], [0, 0, 3], 0.5), x0=[0, 0]))
    assert roots.fun == pytest.approx(3, rel=1e-6)


@CONVEX
def test_an_optimum_on_the_edge_of_a_domain(method, status):
    groups = [ds.Power([[1, 1]], -1, 1.5), ds.Quadratic([np.eye(2)])]
    result = ds.solve(ds.minimize(groups), method)
    assert (result.status, result.fun) == (status, pytest.approx(0.5, rel=1e-6))


@CONVEX
def test_a_production_that_is_best_shut_down(method, status):
    outputs = ds.CobbDouglas([4, 1], [[0.5, 0.5, 0, 0], [0, 0, 0.5, 0.5]])
    result = ds.solve(ds.maximize(outputs, ds.Polyhedron(np.ones(4), 2)), method)
    assert (result.status, result.fun) == (status, pytest.approx(4, rel=1e-6))


@CONVEX
def test_a_large_sparse_problem(method, status):
    n, rng = 5000, np.random.default_rng(0)
    gains = rng.uniform(0.5, 5, n)
    rates = ds.Log(scipy.sparse.diags_array(gains), 1)
    result = ds.solve(ds.maximize(rates, ds.Polyhedron(np.ones(n), n / 10, lb=0)), method)
    water = scipy.optimize.brentq(lambda w: np.maximum(w - 1 / gains, 0).sum() - n / 10, 0, 10)
    assert result.status == status
    assert result.fun == pytest.approx(np.log(np.maximum(water * gains, 1)).sum(), rel=1e-7)


@CONVEX
def test_an_ill_conditioned_problem_too_large_for_a_hessian(method, status):
    n = 1300  # Σ (xⱼ − xⱼ₊₁)² + 0.001 Σ (xⱼ − tⱼ)²
    target = np.sin(np.arange(n) / 40)
    D = scipy.sparse.eye_array(n - 1, n) - scipy.sparse.eye_array(n - 1, n, k=1)
    weight = 0.001**0.5
    groups = [ds.Power(D, 0, 2), ds.Power(weight * scipy.sparse.eye_array(n), -weight * target, 2)]
    exact = np.linalg.solve((D.T @ D).toarray() + 0.001 * np.eye(n), 0.001 * target)
    result = ds.solve(ds.minimize(groups), method)
    assert result.status == status
    best = ((D @ exact) ** 2).sum() + 0.001 * ((exact - target) ** 2).sum()
    assert result.fun == pytest.approx(best, rel=1e-6)


CENTRES = np.array([[0.0, 0], [4, 0], [0, 3]])


def squares(**more):
    value = lambda i, x: (i + 1) * ((x - CENTRES[i]) ** 2).sum()  # noqa: E731
    return ds.Custom(3, 2, value, lambda i, x: x - CENTRES[i], **more)


def test_custom_with_a_gradient_reaches_the_optimum():
    term = squares(gradient=lambda i, x: 2 * (i + 1) * (x - CENTRES[i]))
    result = ds.solve(ds.minimize(term, ds.Polyhedron([0, 1], 1)))
    assert result.status == "stationary"
    np.testing.assert_allclose(result.x, [4 / 3, 1], atol=1e-5)


def test_custom_without_a_gradient_stays_with_the_ring_and_says_so(tmp_path):
    result = ds.solve(ds.minimize(squares()), out=tmp_path / "run.h5")
    assert result.status == "iteration_limit"
    assert "stayed with the ring" in result.message
    assert set(ds.open_run(result.out).trajectory.stage) == {"ring"}
    with pytest.raises(ds.InputError, match="gradient="):
        ds.solve(ds.minimize(squares()), "gradient")


@pytest.mark.parametrize("seed", [1, 7, 21, 22])
def test_a_custom_set_gives_the_same_answer_as_its_box(seed):
    case = draw_case(seed)
    groups, sense = case.problem()[0]._groups, ds.minimize if case.sense == "min" else ds.maximize
    expected = ds.solve(sense(groups, ds.Box(0.1, 2)))
    result = ds.solve(sense(groups, ds.CustomSet(lambda x: np.clip(x, 0.1, 2))), starts=4)
    assert result.status in ANSWERS
    assert result.fun == pytest.approx(expected.fun, rel=1e-6, abs=1e-6)


def test_auto_shows_its_stages_and_beats_the_ring(tmp_path, caplog):
    problem = ds.load("mcdpe:budget=60")
    with caplog.at_level("INFO", "distsum"):
        result = ds.solve(problem, out=tmp_path / "run.h5")
    trajectory = ds.open_run(result.out).trajectory
    assert list(dict.fromkeys(trajectory.stage)) == ["ring", "gradient"]
    assert [line.split(":")[0] for line in caplog.messages if ":" in line] == ["ring", "gradient"]
    assert np.array_equal(trajectory.iteration, np.arange(result.iterations + 1))
    assert result.bound > result.fun > ds.solve(problem, "ring").fun


@pytest.mark.parametrize("method", ["auto", "gradient"])
@pytest.mark.parametrize("margin", [0.5, 1e-4])
def test_feasibility_with_a_thin_set_in_any_units(method, margin):
    rng = np.random.default_rng(0)
    units, planted = 1e6 ** rng.uniform(-1, 1, 6), rng.normal(size=6)
    A, b, C = rng.normal(size=(300, 2, 6)), rng.normal(size=(300, 2)), rng.normal(size=(300, 6))
    d = 1 - C @ planted
    levels = np.linalg.norm(A @ planted + b, axis=1) * (1 + margin)
    result = ds.solve(
        ds.feasible(ds.Norm(A / units, b) / ds.Affine(C / units, d) <= levels), method
    )
    x = result.x / units
    assert result.status == "feasible"
    assert (C @ x + d > 0).all()
    assert (np.linalg.norm(A @ x + b, axis=1) / (C @ x + d) <= levels + 1.01e-6).all()


@pytest.mark.parametrize("method", ["auto", "ring", "random", "sgpm", "gradient"])
@pytest.mark.parametrize("seed", range(0, len(KINDS), 2))
def test_feasibility_for_every_kind_of_group(seed, method):
    case = draw_case(seed)
    case.groups = case.groups[:1]
    problem, _ = case.problem()

    def ratios(x):
        top, *bottom = (plain(kind, fields, x) for kind, fields in case.groups[0])
        return top / bottom[0] if bottom else top

    sign = 1 if case.sense == "min" else -1
    levels = ratios(case.inside) + sign * 0.02 * np.abs(ratios(case.inside))
    group = problem._groups[0] <= levels if sign > 0 else problem._groups[0] >= levels
    result = ds.solve(ds.feasible(group, ds.Box(0, 3)), method, x0=np.zeros(case.n))
    assert result.status == "feasible"
    assert (sign * (ratios(result.x) - levels) <= 1.01e-6).all()


def test_check_subgradients():
    good = squares(gradient=lambda i, x: 2 * (i + 1) * (x - CENTRES[i]))
    assert ds.check_subgradients(ds.minimize(good))
    assert ds.check_subgradients(ds.load("mcdpe:productions=5,factors=4"))
    flipped = ds.Custom(3, 2, good.value, lambda i, x: (x - CENTRES[i]) * (-1 if i == 1 else 1))
    report = ds.check_subgradients(ds.minimize(flipped))
    assert not report
    assert [failure.split(",")[0] for failure in report.failures] == ["component 1"]
    unscaled = ds.check_subgradients(ds.minimize(squares(gradient=lambda i, x: x - CENTRES[i])))
    assert "differences give" in str(unscaled)


@pytest.mark.parametrize(
    "rows",
    [
        {"A_ub": [[1, 1, 0]], "b_ub": [0]},
        {"A_eq": [[0.3, 0, 0]], "b_eq": [0]},
        {"A_ub": [[0.7, -0.3, 0.1], [0.2, 0.3, -0.1]], "b_ub": [0, 0]},
    ],
    ids=["row", "equality", "two rows"],
)
def test_a_factor_that_rows_hold_at_zero(rows):
    outputs = ds.CobbDouglas(1, [[0.05, 0.5, 0], [0, 0, 1]]) / ds.Affine([[1, 0, 1]] * 2, 1)
    result = ds.solve(ds.maximize(outputs, ds.Polyhedron(**rows, lb=0, ub=1)))
    assert result.status in ANSWERS
    assert result.fun == pytest.approx(0.5, rel=1e-7)


def test_a_root_that_rows_hold_at_zero():
    roots = ds.Power([[0.3, -0.7, 0], [0, 0, 1]], 0, 0.5) / ds.Affine([[0, 0, 1]] * 2, 2)
    result = ds.solve(ds.maximize(roots, ds.Polyhedron(A_eq=[0.3, -0.7, 0], b_eq=0, lb=0, ub=9)))
    assert result.status in ANSWERS
    assert result.fun == pytest.approx(2**0.5 / 4, rel=1e-7)


def triangulation(seed):
    rng = np.random.default_rng(seed)
    depth = rng.normal(size=(6, 3))
    offset = 500 * rng.normal(size=(6, 2, 3))
    seen = ds.Norm(offset, rng.normal(size=(6, 2)) - offset @ rng.uniform(-0.5, 0.5, 3))
    return ds.minimize(seen / ds.Affine(depth, 8.0), ds.Polyhedron(-depth, np.full(6, 7.9)))


@pytest.mark.parametrize("seed", range(3))
def test_starts_that_agree_end_the_search(seed):
    few, every = (ds.solve(triangulation(seed), starts=starts) for starts in (None, 24))
    assert few.status == every.status == "stationary"
    assert few.fun == pytest.approx(every.fun, rel=1e-6)
    assert few.iterations < every.iterations / 5


def test_starts_that_disagree_are_all_made(tmp_path):
    """Three wells, of which the one at 9 is the deepest and narrowest."""
    wells = 1 / ds.Quadratic(np.ones((3, 1, 1)), [[-1], [-5], [-9]], [1, 0.5, 0.1])
    result = ds.solve(ds.maximize(wells, ds.Box(0, 10)), out=tmp_path / "run.h5")
    assert result.x == pytest.approx([9], abs=1e-3)
    assert ds.open_run(tmp_path / "run.h5").trajectory["start"].max() == 23
