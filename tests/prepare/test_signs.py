"""The stages by which a sign is proved."""

import numpy as np
import pytest

import distsum as ds
from distsum.model.terms.rows import Form
from distsum.prepare.signs import prove_affine_signs
from distsum.sets.activity import ActivityBounds
from distsum.sets.lp import LinearProgram
from distsum.sets.shapes import intersect

DIAMOND = ds.Polyhedron([[1, 1], [1, -1], [-1, 1], [-1, -1]], 1)


class UnitDisc:
    """Exact minima over the unit disc, as the stand-in for a nonlinear solver."""

    def __init__(self):
        self.solves = 0

    def __call__(self, a, b):
        self.solves += 1
        return b - np.linalg.norm(a)


def prove(A, b, over, nonlinear=None):
    form = Form(np.array(A, float), np.array(b, float))
    return prove_affine_signs(form, ActivityBounds.on(intersect(over, 2)), nonlinear)


@pytest.mark.parametrize(
    ("row", "constant", "over", "needs_lp", "solves"),
    [
        ([1, 2], 3, ds.Box(-1, 1), False, 0),
        ([-3, -3], 3, DIAMOND, False, 0),
        ([1, 2], 2, DIAMOND, True, 0),
        ([3, 4], 5.5, ds.Box(-1, 1), True, 1),
    ],
    ids=["intervals", "a parallel row", "an LP", "a nonlinear solve"],
)
@pytest.mark.parametrize("sign", [1, -1])
def test_a_proof_goes_no_further_than_it_must(
    row, constant, over, needs_lp, solves, sign, monkeypatch
):
    programs, minimise, disc = [], LinearProgram.minimise, UnitDisc()
    monkeypatch.setattr(
        LinearProgram, "minimise", lambda *a, **k: programs.append(1) or minimise(*a, **k)
    )
    proof = prove(sign * np.array([row]), [sign * constant], over, disc)
    assert (proof.proved, proof.signs.tolist()) == (True, [sign])
    assert (bool(programs), disc.solves, len(proof.implied)) == (needs_lp, solves, solves)


@pytest.mark.parametrize("nonlinear", [None, UnitDisc()])
def test_a_row_that_changes_sign_is_not_proved(nonlinear):
    assert not prove([[3, 4]], [4.9], ds.Box(-1, 1), nonlinear).proved


def test_a_bounding_box_settles_many_rows_and_does_not_touch_the_set():
    A, disc = np.random.default_rng(0).uniform(-1, 1, (50, 2)), UnitDisc()
    proof = prove(A, np.full(50, 2.1), None, disc)
    assert (proof.proved, disc.solves) == (True, 4)
    assert (proof.implied[0].b > 1).all()


def test_repeated_rows_take_one_solve():
    disc = UnitDisc()
    assert prove([[3, 4]] * 3, [5.5] * 3, None, disc).proved
    assert disc.solves == 1


@pytest.mark.parametrize("offset", [0.0, 1e6])
@pytest.mark.parametrize("margin", [1.0, 1e-5, -1e-4])
def test_a_denominator_is_judged_on_the_nonlinear_constraints(offset, margin):
    disc = ds.Quadratic([np.eye(2)], [[-offset, -offset]]) <= 1
    denominator = ds.Affine([[3, 4]], 5 + margin - 7 * offset)
    problem = ds.minimize(ds.Affine([[0, 0]], 1) / denominator, disc)
    if margin > 0:
        assert ds.solve(problem).fun == pytest.approx(1 / (10 + margin))
    else:
        with pytest.raises(ds.InputError, match="changes sign"):
            ds.solve(problem)


@pytest.mark.parametrize("overlap", 10.0 ** -np.arange(5.5, 7.1, 0.25))
def test_an_inexact_minimum_does_not_hide_a_pole(overlap):
    ratio = ds.Affine([[0, 0]], 1) / ds.Affine([[3, 4]], 5 - overlap)
    with pytest.raises(ds.InputError, match="changes sign"):
        ds.solve(ds.minimize(ratio, ds.Quadratic([np.eye(2)]) <= 1))
