"""An answer depends on neither the origin, the units, residue, idle limits nor repeated rows."""

from dataclasses import replace

import numpy as np
import pytest
from awkward import CHANGES, SETS, SUMS, draw, emptied, opened, with_idle_limits

import distsum as ds

pytestmark = pytest.mark.filterwarnings("ignore")
EVERY_PAIR = range(len(SETS) * len(SUMS))


def solved(stated, method):
    result = ds.solve(stated.problem(), method, starts=4 if method == "auto" else None)
    # Whether a bound happens to close is not a property of the answer.
    return result.status.replace(
        "optimal", "stationary"
    ) if method == "auto" else result.status, result


def assert_unchanged(stated, seed, method, changes=CHANGES):
    status, before = solved(stated, method)
    for change in changes:
        changed = change(stated, np.random.default_rng(seed))
        other, after = solved(changed, method)
        assert other == status, change.__name__
        if status in ("infeasible", "unbounded"):
            continue
        slack = 2e-5 if stated.levels else 2e-6 * max(1, abs(before.fun))
        assert changed.violation(after.x) <= 1e-8, change.__name__
        assert after.fun == pytest.approx(before.fun, abs=slack), change.__name__
        assert after.fun == pytest.approx(changed.value(after.x), abs=slack), change.__name__
    return status


@pytest.mark.parametrize("seed", EVERY_PAIR)
def test_the_default_method(seed):
    stated = draw(seed)
    assert assert_unchanged(stated, seed, "auto") == ("feasible" if stated.levels else "stationary")


@pytest.mark.parametrize("seed", [seed for seed in range(150) if draw(seed).linear][::2])
def test_a_proof(seed):
    assert assert_unchanged(draw(seed), seed, "global") == "optimal"


@pytest.mark.parametrize("seed", EVERY_PAIR[::4])
def test_an_empty_set(seed):
    stated = emptied(draw(seed), np.random.default_rng(seed))
    assert assert_unchanged(stated, seed, "auto") == "infeasible"


def test_sets_without_limits():
    changes = [change for change in CHANGES if change is not with_idle_limits]
    seen = {assert_unchanged(opened(draw(s), None), s, "auto", changes) for s in (0, 3, 7, 49, 77)}
    assert seen == {"not_attained", "unbounded", "stationary"}


@pytest.mark.parametrize("method", ["auto", "global"])
@pytest.mark.parametrize("epsilon", [1e-6, 1e-9, 1e-12])
@pytest.mark.parametrize("width", [1, 1e4, 1e6])
def test_an_epsilon_in_a_denominator(method, epsilon, width):
    def best(sense, top, bottom, over):
        result = ds.solve(sense(ds.Affine(*top) / ds.Affine([bottom], epsilon), over), method)
        assert result.status == "optimal"
        return result.fun

    away = ds.Box([0, 2 * width], [3 * width, 5 * width])
    expected = (-7 * 3 + 2) * width / (4 * width + epsilon)
    assert best(ds.minimize, ([[-7, 1]], 0), [0, 2], away) == pytest.approx(expected)
    at_zero = ds.Box(0, [3 * width, 5 * width])
    assert best(ds.maximize, ([[1, 0]], 3), [2, 5], at_zero) == pytest.approx(3 / epsilon)
    assert best(ds.minimize, ([[5, 6]], 0), [2, 1], at_zero) == pytest.approx(0, abs=1e-6)
    diagonal = ds.Polyhedron([-1, 1], 0, lb=0, ub=width)
    assert best(ds.maximize, ([[0, 1]], 0), [1, -1], diagonal) == pytest.approx(width / epsilon)


def test_an_epsilon_beside_a_second_component():
    groups = [ds.Affine([[0, 0]], 2) / ds.Affine([[1, -1]], 1e-6), ds.Affine([[1, 3]])]
    result = ds.solve(ds.maximize(groups, ds.Polyhedron([-1, 1], 0, lb=0, ub=5e5)), "global")
    assert (result.status, result.fun) == ("optimal", pytest.approx(4e6))


@pytest.mark.parametrize("offset", [0, 1e6, -2e9])
def test_a_pole_is_found_and_a_near_miss_accepted_at_any_offset(offset):
    ratio = ds.Affine([[0]], 1) / ds.Affine([[1]], -offset)
    with pytest.raises(ds.InputError, match="changes sign"):
        ds.solve(ds.minimize(ratio, ds.Box(offset - 0.5, offset + 50)))
    result = ds.solve(ds.maximize(ratio, ds.Box(offset + 2**-14, offset + 1e6)))
    assert (result.status, result.fun) == ("optimal", pytest.approx(2**14))


@pytest.mark.parametrize("objective", [[[0, 1]], [[1, 1]]])
def test_a_tiny_coefficient_does_not_make_a_set_empty(objective):
    result = ds.solve(
        ds.minimize(ds.Affine(objective), ds.Polyhedron([-5e-16, -1], -1, lb=0, ub=[None, 0.5]))
    )
    assert result.status == "optimal"
    assert 5e-16 * result.x[0] + result.x[1] >= 1 - 1e-9


def test_a_start_on_a_plateau_is_not_the_last_word():
    problem = ds.maximize(ds.Power([[1, 1]], 0, 4), ds.Box(0, 1), x0=[0, 0])
    assert ds.solve(problem).fun == pytest.approx(16)
    assert "no other start" not in ds.solve(problem, "gradient").message


@pytest.mark.parametrize("method", ["auto", "ring", "global"])
def test_points_are_reported_in_the_users_variables(method, tmp_path):
    stated = replace(draw(7), lb=draw(7).lb + 1e6, ub=draw(7).ub + 1e6)
    stated = stated.with_terms(lambda A, b: (A, b - A.sum(axis=1) * 1e6))
    seen = []
    options = {"out": tmp_path / "run.h5", "record_x": True, "max_iter": 30}
    result = ds.solve(stated.problem(), method, callback=lambda p: seen.append(p.x), **options)
    points = np.vstack([*seen, ds.open_run(result.out).trajectory.x, result.x, result.x_last])
    assert ((stated.lb <= points) & (points <= stated.ub)).all()


def test_custom_functions_and_sets_see_the_users_variables():
    centre = np.array([1e6 + 1, 1e6 + 5])
    term = ds.Custom(
        1, 2, lambda i, x: ((x - centre) ** 2).sum(), *[lambda i, x: 2 * (x - centre)] * 2
    )
    over = [ds.Box(1e6, 1e6 + 4), ds.CustomSet(lambda x: np.minimum(x, 1e6 + 3))]
    result = ds.solve(ds.minimize(term, over))
    assert (result.status, result.fun) == ("stationary", pytest.approx(4))
