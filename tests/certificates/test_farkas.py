"""Proofs that a polyhedron is empty, where few variables have bounds."""

import banded_problems as banded
import numpy as np
import pytest
import scipy.sparse as sp

import distsum as ds
from distsum.certificates.empty_region import find_farkas_multipliers
from distsum.certificates.farkas import refined_farkas_multipliers
from distsum.compiled.callbacks import Callbacks
from distsum.driver.audit.duality import proves_empty
from distsum.sets import cones
from distsum.sets.multipliers import Multipliers


def region_of(rows, lb):
    return ds.minimize(
        ds.Affine(np.ones(rows["A_eq"].shape[1])), ds.Polyhedron(**rows, lb=lb)
    )._region


@pytest.mark.parametrize("n", [400, 3000])
@pytest.mark.parametrize("lb", [0.0, -np.inf])
def test_the_weighted_rows_cancel_along_every_open_side(n, lb):
    rng = np.random.default_rng(n)
    rows = banded.emptied(rng, banded.polyhedron(rng, n)[0], 0.1)
    y = find_farkas_multipliers(region_of(rows, lb), np.ones(n), Callbacks()).rows
    A = sp.vstack([rows["A_eq"], rows["A_ub"]])
    slope = y @ A if lb else np.minimum(y @ A, 0)
    assert (y[n // 4 :] >= 0).all() and y @ np.append(rows["b_eq"], rows["b_ub"]) < 0
    assert (np.abs(slope) <= 1e-11 * (np.abs(y) @ abs(A))).all()


@pytest.mark.parametrize("seed", [0, 1, 2, 6])
def test_the_multipliers_of_an_interior_point_are_made_exact(seed):
    rng, scale = np.random.default_rng(seed), np.ones(400)
    rows = banded.emptied(rng, banded.polyhedron(rng, 400)[0], (0.1, 1e-3)[seed % 2])
    region = region_of(rows, (0.0, -np.inf)[seed // 2 % 2])
    with np.errstate(all="ignore"):
        proof = refined_farkas_multipliers(region, scale, cones.farkas(region, scale))
        assert proof is not None and proves_empty(region, Callbacks(), proof)


@pytest.mark.parametrize("seed", [9, 27])
def test_a_certificate_with_bounds_on_half_the_variables(seed):
    rng, scale = np.random.default_rng(seed), np.ones(1000)
    rows = banded.emptied(rng, banded.polyhedron(rng, 1000)[0], 1)
    region = region_of(rows, np.where(rng.random(1000) < 0.5, 0, -np.inf))
    with np.errstate(all="ignore"):
        assert refined_farkas_multipliers(region, scale, cones.farkas(region, scale)) is not None


def test_no_proof_is_made_for_a_set_that_has_a_point():
    rng = np.random.default_rng(0)
    rows = banded.polyhedron(rng, 400)[0]
    empty, wide = (
        region_of(banded.emptied(np.random.default_rng(1), rows, margin), 0.0)
        for margin in (0.1, -0.1)
    )
    rough = Multipliers(find_farkas_multipliers(empty, np.ones(400), Callbacks()).rows + 1e-9)
    assert refined_farkas_multipliers(empty, np.ones(400), rough) is not None
    assert refined_farkas_multipliers(wide, np.ones(400), rough) is None


@pytest.mark.parametrize("seed", range(2))
def test_a_linear_program_on_a_barely_empty_set_of_free_variables(seed):
    rng = np.random.default_rng(seed)
    rows = banded.emptied(rng, banded.polyhedron(rng, 400)[0], 1e-3)
    result = ds.solve(ds.minimize(ds.Affine(rng.normal(size=400)), ds.Polyhedron(**rows)))
    assert result.status == "infeasible"
