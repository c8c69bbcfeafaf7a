"""Minimax, maximin and single ratios, which end with a level that is proved out of reach."""

import numpy as np
import pytest
from level_problems import chebyshev, distance, every_kind, scene

import distsum as ds
from distsum import Affine, Box, Polyhedron, Power, maximin, minimax
from distsum.methods.interior.formulation import groups

I2, I3 = np.eye(2), np.eye(3)
GAINS = 0.2 * (1 - I3) * [1, 2, 3]
BALANCED = 1 / np.abs(np.linalg.eigvals(GAINS)).max()
LARGER = Affine([[0], [1]], [1, 0]) / Affine([[1], [0]], [0, 4])  # 1/x and x/4
SIMPLEX = Polyhedron(A_eq=[1, 1, 1], b_eq=1, lb=0)
GRID = np.vander(np.linspace(-1, 1, 60), 4)
KNOWN = {
    "powers with a budget": (
        maximin(Affine(I3) / Affine(GAINS, 0.1), Polyhedron([1, 1, 1], 2, lb=0)),
        1 / np.abs(np.linalg.eigvals(GAINS + 0.05)).max(),
    ),
    "powers with no noise": (maximin(Affine(I3) / Affine(GAINS), Box(0, 1)), BALANCED),
    "large values": (minimax(1e9 * LARGER, Box(0.1)), 0.5e9),
    "small values": (minimax(1e-9 * LARGER, Box(0.1)), 0.5e-9),
    "a logarithm outside": (minimax(ds.log(LARGER), Box(0.1)), np.log(0.5)),
    "a falling power outside": (maximin(LARGER**-2, Box(0.1)), 4),
    "far from the origin": (minimax([distance(1e6, 1e6), distance(1e6 + 2, 1e6)]), 1),
    "cubes that are flat at 0": (minimax(Power([[1], [-1]], [0, -1], 3), Box(-3, 3)), -1 / 8),
    "roots": (minimax(Power([[1], [-1]], [0, 2], 0.5)), 1),
    "exponentials": (maximin(ds.Exp([[1], [-1]], [0, 2])), np.e),
    "squares": (maximin(Power(I2, 0, 2), Polyhedron([1, 2], 3, lb=0)), 1),
    "a constant is largest": (minimax([Affine(I2), Affine([0, 0], 5)], Box(0, 1)), 5),
    "under a curved constraint": (maximin(Affine(I2), distance(0, 0) <= 2), 2**0.5),
    "a polynomial": (chebyshev(6, 10), 2.0**-5),
    "one ratio with one good sign": (
        ds.maximize(Affine([-1, -2, 0.01]) / distance(0, 0, 0), SIMPLEX),
        0.01,
    ),
    "one ratio on a cone": (ds.maximize(Affine([1, 2, 2]) / distance(0, 0, 0), Box(0)), 3),
    "a root over an exponential": (
        ds.maximize(Power([1], 0, 0.5) / ds.Exp([1]), Box(0)),
        (2 * np.e) ** -0.5,
    ),
}


@pytest.mark.parametrize("name", KNOWN)
def test_a_known_optimum_lies_between_the_value_and_the_bound(solve, name):
    problem, best = KNOWN[name]
    result = solve(problem)
    low, high = sorted([result.fun, result.bound])
    assert result.status == "optimal"
    assert low - 1e-9 * abs(best) <= best <= high + 1e-9 * abs(best)
    assert high - low <= 1e-6 * max(abs(best), min(10 * abs(best), 1))
    assert problem.value(result.x) == pytest.approx(result.fun, rel=1e-9)


@pytest.mark.parametrize(
    "components", [abs(Affine(GRID, -GRID @ [1, 2, 3, 4])), Affine([[1], [-1]])], ids=["fit", "±x"]
)
def test_an_optimum_of_zero(solve, components):
    result = solve(minimax(components))
    assert (result.status, result.fun) == ("optimal", pytest.approx(0, abs=1e-7))


def test_a_scene_is_no_worse_than_the_truth_and_a_lower_level_is_infeasible(solve):
    problem, planted = scene(60, 8)
    result = solve(problem, tol=1e-5)
    assert result.status == "optimal"
    assert result.iterations <= 40
    assert result.fun == pytest.approx(problem.value(result.x), rel=1e-9)
    assert 0.5 < result.fun < problem.value(planted)
    depths = Polyhedron(problem._region.A_ub, problem._region.b_ub)
    assert (
        solve(ds.feasible(problem._groups[0] <= 0.99 * result.bound, depths)).status != "feasible"
    )


def test_a_tall_problem_gathers_few_of_its_components(solve, monkeypatch):
    sizes, components = [], groups.components
    monkeypatch.setattr(
        groups, "components", lambda i, chosen: sizes.append(len(chosen)) or components(i, chosen)
    )
    result = solve(chebyshev(7, 3000))
    assert (result.status, result.fun) == ("optimal", pytest.approx(2.0**-6, rel=1e-5))
    assert len(sizes) > 1
    assert max(sizes) < 1000


@pytest.mark.parametrize(
    ("problem", "limit"),
    [
        (minimax(Affine(0 * I2, [1, 2]) / Affine(I2, 1), Box(0)), 0),
        (every_kind()["rounds"], BALANCED),
        (
            ds.maximize(
                Affine([1, -2, 0.5]) / distance(0, 0, 0), Polyhedron(A_eq=[1, 1, 1], b_eq=1)
            ),
            (31 / 6) ** 0.5,
        ),
    ],
    ids=["inverses", "powers with no budget", "one ratio"],
)
def test_a_limit_along_a_ray(solve, problem, limit):
    result = solve(problem)
    assert (result.status, result.fun) == ("not_attained", pytest.approx(limit, rel=2e-6, abs=1e-6))


@pytest.mark.parametrize(
    "problem",
    [minimax(Affine([[1, 0], [1, 1]])), maximin(ds.Log(I2)), maximin(1 / Affine(I2), Box(0, 1))],
    ids=["linear", "logarithms", "pole"],
)
def test_unbounded(solve, problem):
    assert solve(problem).status == "unbounded"


def test_an_empty_set(solve):
    rows = Polyhedron([[1, -1, 0], [0, 1, -1], [-1, 0, 1]], -1)
    assert solve(minimax(Affine(I3), rows)).status == "infeasible"


@pytest.mark.parametrize("name", every_kind())
def test_every_kind_resumes_to_the_same_bits(name, tmp_path):
    problem, options = every_kind()[name], {"method": "interior", "starts": 1}
    unbroken = ds.solve(problem, **options)
    for limit in (1, unbroken.iterations // 2, unbroken.iterations - 2, 1000):
        result = ds.solve(problem, max_iter=limit, out=tmp_path / "run.h5", resume=True, **options)
    assert unbroken.status in ("optimal", "stationary", "not_attained", "infeasible")
    assert (result.status, result.iterations) == (unbroken.status, unbroken.iterations)
    assert (result.x.tolist(), result.bound) == (unbroken.x.tolist(), unbroken.bound)


@pytest.mark.parametrize("outer", [lambda total: total + 1, lambda total: 2 * np.log2(total + 1)])
def test_a_denominator_that_an_equality_holds_constant(solve, outer):
    """It is 2, and the larger distance from two corners of the simplex is least between them."""
    x = ds.Affine(np.eye(3))
    distances = ds.Norm([np.eye(3)] * 2, -np.eye(3)[:2])
    result = solve(ds.minimax(distances / outer(x.sum()), [x >= 0, x.sum() == 1]))
    assert (result.status, result.fun) == ("optimal", pytest.approx(0.5**0.5 / 2, rel=1e-6))
