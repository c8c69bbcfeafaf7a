import numpy as np
import pytest
from inside import instance_of
from random_problems import KINDS, draw_case, draw_term, plain

import distsum as ds
from distsum.prepare.objective import Objective
from distsum.prepare.subgradient_check import NORMAL, probe


def assert_quasi_subgradients(problem, value, x, others):
    """g·(y − x) ≤ 0 for every better y; `value(y)` gives all components, as minimised."""
    instance, checked = instance_of(problem), 0
    for i in range(problem.m):
        f, g = probe(instance, i, x, NORMAL)
        assert f == pytest.approx(value(x)[i], rel=1e-12, abs=1e-14)
        better = np.array([y for y in others if value(y)[i] < value(x)[i] - 1e-12])
        if len(better):
            assert 0 < np.linalg.norm(g) < np.inf
            assert ((better - x) @ (g / np.linalg.norm(g)) <= 1e-10).all()
            checked += len(better)
    return checked


@pytest.mark.parametrize(("sense", "names"), KINDS, ids=str)
def test_quasi_subgradients_meet_the_definition(sense, names):
    rng = np.random.default_rng(0)
    drawn = [draw_term(rng, name, 3, 4) for name in names]
    top, *bottom = (getattr(ds, kind)(**fields) for kind, fields in drawn)
    build, sign = (ds.minimize, 1) if sense == "min" else (ds.maximize, -1)
    problem = build(top / bottom[0] if bottom else top, ds.Box(0, 3))

    def value(x):
        values = [plain(kind, fields, x) for kind, fields in drawn]
        return sign * (values[0] / values[1] if bottom else values[0])

    for x in rng.uniform(0.1, 2.9, (3, 4)):
        others = np.vstack([rng.uniform(0.01, 3, (40, 4)), x + rng.uniform(-0.01, 0.01, (40, 4))])
        assert assert_quasi_subgradients(problem, value, x, others) > 30


@pytest.mark.parametrize("x", [[0, 1, 2], [0, 0, 2], [0, 0, 0], [1, 0, 1]])
def test_cobb_douglas_on_its_boundary(x):
    exponents = np.array([[0.2, 0.3, 0.5], [0.001, 0.0, 0.9]])
    problem = ds.maximize(ds.CobbDouglas(2, exponents) / ds.Affine(np.ones((2, 3)), 1))
    others = np.random.default_rng(0).uniform(0, 1, (200, 3)) ** 8 * 3

    def value(y):
        return -2 * np.prod(y**exponents, axis=1) / (y.sum() + 1)

    assert assert_quasi_subgradients(problem, value, np.array(x, float), others) >= 200


def test_norm_at_its_kink_is_inactive_and_near_it_has_a_normal():
    norm = ds.Norm([[[1.0, 0], [0, 2]]], [[-1.0, -2]])
    problem = ds.minimize(norm / ds.Affine([[1.0, 1]], 1), ds.Box(0, 5))
    f, g = probe(instance_of(problem), 0, [1, 1], NORMAL)
    assert f == 0
    assert np.isfinite(g).all()

    def value(y):
        return np.array([np.hypot(y[0] - 1, 2 * y[1] - 2) / (y.sum() + 1)])

    others = 1 + np.random.default_rng(0).uniform(-1e-6, 1e-6, (200, 2))
    assert assert_quasi_subgradients(problem, value, np.array([1 + 1e-6, 1]), others) > 20
    assert ds.solve(problem, "ring", x0=[1, 1], tol=0).iterations == 0


def test_a_product_of_a_thousand_large_factors_does_not_overflow():
    problem = ds.maximize(ds.CobbDouglas(1, np.full((1, 1000), 1e-3)), ds.Box(0, 1e200))
    assert ds.solve(problem, "ring", x0=np.full(1000, 1e150), max_iter=0).fun == pytest.approx(
        1e150
    )


@pytest.mark.parametrize("seed", range(len(KINDS)))
def test_gradient_and_hessian_match_differences(seed):
    case = draw_case(seed)
    instance = instance_of(case.problem()[0])
    instance.block.bind_curvature()
    objective, x, h = Objective(instance), case.inside, 1e-5
    assert objective.value(x).true == pytest.approx(
        instance.preparation.original.sign * case.value(x), rel=1e-12
    )
    pairs = [[objective.gradient(x + s * d, 0.1) for s in (h, -h)] for d in np.eye(case.n)]
    slopes = [(up.smooth - down.smooth) / (2 * h) for up, down in pairs]
    bends = [(up.gradient - down.gradient) / (2 * h) for up, down in pairs]
    np.testing.assert_allclose(objective.gradient(x, 0.1).gradient, slopes, rtol=1e-5, atol=1e-7)
    np.testing.assert_allclose(objective.hessian(x, 0.1), bends, rtol=1e-4, atol=1e-6)


A, NORM = np.ones((2, 2)), np.ones((2, 1, 2))


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: ds.Affine([[1, 2], [3]]), r"A\[1\] has 1 number"),
        (lambda: ds.Affine([[1, np.nan]]), r"A\[0, 1\] is NaN"),
        (lambda: ds.Affine([[1, "two"]]), r"A\[0, 1\] is 'two'"),
        (lambda: ds.Affine([[1, 1j]]), "real numbers"),
        (lambda: ds.Affine(A, [1, 2, 3]), "b has 3 numbers, but needs 2"),
        (lambda: ds.Norm(A), "m×k×n"),
        (lambda: ds.Quadratic(NORM, np.ones((2, 2))), "b has shape 2×2"),
        (lambda: ds.Power(A), "exponent"),
        (lambda: ds.CobbDouglas(1, A), r"exponents\[0\] sums to 2"),
        (lambda: ds.CobbDouglas(1, -A), "must be ≥ 0"),
        (lambda: ds.CobbDouglas(-1, A / 2), r"scale\[0\]"),
        (lambda: ds.Affine(A) / ds.Affine([[1, 2, 3]]), "denominator has 1 and 3"),
        (lambda: ds.minimize([ds.Affine(A), ds.Affine([[1]])]), r"components\[1\] has 1 variables"),
        (lambda: ds.minimize(ds.Affine(A) <= 1), "need sense 'feasible'"),
        (lambda: ds.feasible(ds.Affine(A)), "needs a level"),
        (lambda: ds.feasible(0 <= ds.Affine(A) <= 1), "two groups"),
        (lambda: ds.minimize(ds.Affine(A), ds.Box([0, 0, 0])), "lb has 3 numbers"),
        (lambda: ds.minimize(ds.Affine(A), ds.Polyhedron([[1]], [1])), "A_ub has 1 columns"),
        (lambda: ds.minimize(ds.Affine(A), (0, 1)), "over= takes"),
        (lambda: ds.minimize(ds.Affine(A), x0=[1]), "x0 has 1 number, but there are 2"),
        (lambda: ds.minimize(ds.Affine(A), names=["a", "a"]), "two variables are named"),
        (lambda: ds.Polyhedron(A_ub=A), "without b_ub"),
        (lambda: ds.Ball(0, -1), "radius"),
        (lambda: ds.Constant(-1), "positive"),
        (lambda: ds.Dynamic(2), "between 0 and 2"),
    ],
)
def test_bad_models_name_the_cause(build, words):
    with pytest.raises(ds.InputError, match=words):
        build()
