"""Signs of denominators, and groups that are not quasi-convex."""

import numpy as np
import pandas as pd
import pytest
from inside import instance_of

import distsum as ds
from distsum.sets.lp import LinearProgram

ONE, UNIT = [[1.0, 1.0]], ds.Box(0, 1)
NORM, SQUARE = ds.Norm([np.eye(2)], [[1, 1]]), ds.Quadratic([np.eye(2)], c=1)


@pytest.mark.parametrize(
    ("problem", "rule"),
    [
        (ds.maximize(NORM, UNIT), "not quasi-concave.*must be concave"),
        (ds.minimize(ds.CobbDouglas(1, [[0.5, 0.5]]), UNIT), "not quasi-convex.*must be convex"),
        (ds.maximize(ds.Power(ONE, -1, 2), UNIT), "not quasi-concave"),
        (ds.maximize(NORM / ds.Affine(ONE, 1), UNIT), "numerator must be concave"),
        (ds.minimize(ds.Log(ONE, 2) / ds.Affine(ONE, 1), UNIT), "numerator must be convex"),
        (ds.minimize(NORM / ds.Affine(ONE, -3), UNIT), "denominator is negative"),
        (ds.minimize(NORM / SQUARE, UNIT), "convex denominator, the numerator must be ≤ 0"),
        (ds.maximize(ds.Affine(ONE, -3) / SQUARE, UNIT), "numerator must be ≥ 0"),
        (ds.minimize(ds.Affine(ONE, -1) / ds.Log(ONE, 2), UNIT), "concave denominator"),
        (ds.minimize(ds.Power(ONE, -1, 3) / ds.Affine(ONE, 1), UNIT), "numerator must be convex"),
        (ds.feasible(NORM / SQUARE <= 1), "the level must be ≤ 0"),
        (ds.feasible(NORM >= 1), "at_least"),
    ],
    ids=range(12),
)
def test_refused_with_the_rule(problem, rule):
    with pytest.raises(ds.InputError, match=rule):
        ds.solve(problem)


@pytest.mark.parametrize(
    ("problem", "best"),
    [
        (ds.maximize(NORM / ds.Affine(ONE, -3), UNIT), -(2**0.5) / 3),
        (ds.minimize(ds.Affine(ONE) / ds.Affine(ONE, -3), UNIT), -2),
        (ds.minimize(ds.Affine(ONE, -3) / SQUARE, UNIT), -3),
        (ds.maximize(ds.Power(ONE, -3, 2), UNIT), 9),
        (ds.minimize(ds.Power(ONE, -1, 3), UNIT), -1),
        (ds.minimize(ds.Power(ONE, -1, 2), UNIT), 0),
        (ds.maximize(ds.Power(ONE, 1, -1), UNIT), 1),
        (ds.minimize(ds.Affine(ONE, 1) / ds.Affine([[1, 0]]), UNIT), 2),
        (ds.maximize(ds.Log([[1]]) / ds.Affine([[1]])), 1 / np.e),
        (ds.maximize(ds.Affine([[0, 0]], 1) / ds.Affine(ONE, 2), ds.Ball(0, 1)), 1 / (2 - 2**0.5)),
    ],
    ids=range(10),
)
def test_accepted(problem, best):
    assert ds.solve(problem).fun == pytest.approx(best, rel=1e-6, abs=1e-6)


def test_the_sign_may_follow_from_the_constraints_alone():
    ratio = ds.Affine([[1, 0]]) / ds.Affine([[1, -1]])
    assert ds.solve(
        ds.maximize(ratio, ds.Polyhedron([-1, 1], -1, lb=0, ub=4))
    ).fun == pytest.approx(4)
    over = [ds.Ball(0, 2), ds.Polyhedron([[-1, 0.1], [0.1, 1]], [-1, 0.5])]
    assert ds.solve(ds.minimize(ratio, over)).status == "optimal"


@pytest.mark.parametrize("over", [UNIT, ds.Ball(0.5, 1), ds.Polyhedron(ONE, 1, lb=0), None])
def test_a_denominator_that_changes_sign_is_refused_with_its_row(over):
    bottom = ds.Affine([[0, 0], [0, 0], [1, -1]], [1, -1, 0.5])
    groups = [ds.Affine(ONE), ds.Affine(np.ones((3, 2))) / bottom]
    with pytest.raises(
        ds.InputError, match=r"components\[1\], row 2: the denominator changes sign"
    ):
        ds.solve(ds.minimize(groups, over))


def test_a_refusal_gives_the_rows_label():
    ratios = ds.Affine(np.ones((2, 2))) / ds.Affine([[1, 0], [1, -1]], 0.5)
    with pytest.raises(ds.InputError, match=r"components\[1\], row 1 \('south'\): the denom"):
        ds.solve(ds.minimize([ds.Affine(ONE), ratios], UNIT, labels=["a", "north", "south"]))
    named = ds.Affine(pd.DataFrame(np.ones((2, 2)), ["east", "west"])) / ratios._denominator
    with pytest.raises(ds.InputError, match=r"inequalities\[0\], row 1 \('west'\): the denom"):
        ds.solve(ds.minimize(ds.Affine(ONE), [UNIT, named <= 2]))


def many_denominators(shape, m=20_000, n=6):
    rng = np.random.default_rng(0)
    C = rng.uniform(-1, 1, (m, n))
    if shape == "box":
        return C, np.full(m, n), ds.Box(-1, 1)
    if shape == "simplex":
        return C, np.full(m, 1.01), ds.Polyhedron(A_eq=np.ones(n), b_eq=1, lb=0)
    if shape == "own rows":
        return C, np.ones(m), ds.Polyhedron(-3 * C, np.full(m, 2.9))
    rows = np.linalg.qr(rng.normal(size=(n, n)))[0]  # a turned cube, with no bounds at all
    return C, np.full(m, 3.0 * n), ds.Polyhedron(np.vstack([rows, -rows]), np.ones(2 * n))


@pytest.mark.parametrize("shape", ["box", "simplex", "own rows", "turned cube"])
def test_many_denominators_need_few_linear_programs(shape, monkeypatch):
    solved, minimise = [], LinearProgram.minimise
    monkeypatch.setattr(
        LinearProgram, "minimise", lambda *a, **k: solved.append(1) or minimise(*a, **k)
    )
    C, d, over = many_denominators(shape)
    ds.solve(ds.minimize(ds.Affine(C) / ds.Affine(C, d), over), "ring", max_iter=0)
    assert len(solved) <= (0 if shape in ("box", "own rows") else 60)
    C, d = C.copy(), d.copy()
    C[12_345], d[12_345] = np.eye(6)[0], -0.01
    with pytest.raises(ds.InputError, match="row 12345"):
        ds.solve(ds.minimize(ds.Affine(C) / ds.Affine(C, d), over), "ring", max_iter=0)


@pytest.mark.parametrize(
    ("group", "convex"),
    [
        (ds.Affine(ONE) / ds.Affine([[-1, -1]], 3), True),  # a queue's delay
        (ds.Affine(ONE) / ds.Affine(ONE, 3), False),
        (ds.Affine([[1, 1.001]]) / ds.Affine([[-1, -1]], 3), False),
        (ds.Affine(ONE, 4) / ds.Affine(ONE, 3), True),
        (ds.Affine(ONE, 4) / ds.Affine(ONE, -3), False),
        (SQUARE / ds.Affine([[1, 2]], 1), True),
        (NORM / ds.Affine([[1, 2]], 1), False),
        (NORM / ds.Affine([[0, 0]], 2), True),
        (ds.Affine([[0, 0]], 2) / ds.Log(ONE, 2), True),
        (ds.Log(ONE, 2), False),
    ],
    ids=range(10),
)
def test_convex_sums_are_recognised(group, convex):
    assert instance_of(ds.minimize([group, NORM], UNIT)).convex == convex


def test_a_negative_ratio_meets_a_positive_level():
    assert ds.solve(ds.feasible(NORM / ds.Affine(ONE, -5) <= 1.5, UNIT)).status == "feasible"
