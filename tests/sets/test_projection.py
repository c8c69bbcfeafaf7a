"""Projections against Clarabel, called directly, with our own fallback to libraries shut off."""

import clarabel
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sparse

import distsum as ds
from distsum.compiled.callbacks import Callbacks
from distsum.sets import library_projection
from distsum.sets.projector import Projector
from distsum.sets.shapes import intersect


def projector(over, n):
    return Projector(intersect(over, n), Callbacks())


def reference(region, y, weight):
    n, eye = len(y), np.eye(len(y))
    up, low = region.ub < np.inf, region.lb > -np.inf
    rows = [region.A_eq, region.A_ub, eye[up], -eye[low]]
    limits = [region.b_eq, region.b_ub, region.ub[up], -region.lb[low]]
    cones = [
        clarabel.ZeroConeT(len(region.b_eq)),
        clarabel.NonnegativeConeT(sum(map(len, limits[1:]))),
    ]
    for center, radius in region.balls:
        rows += [np.zeros((1, n)), -eye]
        limits += [[radius], -center]
        cones.append(clarabel.SecondOrderConeT(n + 1))
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-11
    A = sparse.csc_matrix(sparse.vstack([sparse.csr_array(one) for one in rows]))
    P = sparse.csc_matrix(np.diag(1 / weight))
    solver = clarabel.DefaultSolver(P, -y / weight, A, np.concatenate(limits), cones, settings)
    return np.array(solver.solve().x)


def random_sets(rng, shape, n):
    inside = rng.normal(size=n)
    A = rng.normal(size=(3 * n, n)) * (rng.random((3 * n, n)) < (0.3 if shape == "sparse" else 1))
    b, E = A @ inside + rng.uniform(0.05, 1, 3 * n), rng.normal(size=(n // 3, n))
    if shape == "vertex":  # far more rows through one point than there are variables
        A = np.abs(A)
        b = A @ inside
    if shape == "redundant":
        A, b = np.vstack([A, A, 3 * A[:2], 0 * A[:1]]), np.concatenate([b, b, 3 * b[:2], [0]])
        E = np.vstack([E, E, E.sum(axis=0)])
    if shape == "pinched":  # an equality written as two inequalities
        A, b = np.vstack([A, E, -E]), np.concatenate([b, E @ inside, -E @ inside])
    if shape in ("vertex", "pinched"):
        E = E[:0]
    form = sparse.csr_array if shape == "sparse" else np.array
    lb = np.where(rng.random(n) < 0.5, inside - rng.random(n), -np.inf)
    polyhedron = ds.Polyhedron(form(A), b, form(E), E @ inside, lb, inside + 1)
    balls = [ds.Ball(inside + 0.05 * rng.normal(size=n), 0.3 + 0.1 * n) for _ in range(2)]
    return {
        "box": [ds.Box(lb, inside + 1)],
        "ball": balls[:1],
        "two balls": [*balls, ds.Box(lb)],
        "ball and rows": [balls[0], polyhedron],
    }.get(shape, [polyhedron])


SHAPES = ["box", "dense", "sparse", "vertex", "redundant", "pinched"]


def assert_nearest(region, x, y, weight):
    expected = reference(region, y, weight)
    assert region.violation(x) <= 1e-10
    assert ((x - y) ** 2 / weight).sum() <= ((expected - y) ** 2 / weight).sum() * (
        1 + 1e-8
    ) + 1e-10
    np.testing.assert_allclose(x, expected, atol=1e-4 if region.balls else 2e-5)


@pytest.mark.parametrize("shape", [*SHAPES, "ball", "two balls", "ball and rows"])
def test_projection_is_the_nearest_point(shape, monkeypatch):
    monkeypatch.setattr(library_projection, "nearest_point", lambda *_: None)
    rng = np.random.default_rng(1)
    for n in (3, 7, 25):
        project = projector(random_sets(rng, shape, n), n)
        warm = project.new_warm()
        for k in range(12):
            y = rng.normal(size=n) * rng.choice([0.5, 3.0])
            weight = rng.uniform(0.1, 10, n) if k % 2 else np.ones(n)
            assert_nearest(project.region, project(y, weight, warm), y, weight)


@pytest.mark.parametrize("shape", SHAPES[1:])
@pytest.mark.parametrize("most_dense", [0, 1000])
def test_the_library_fallbacks_agree(shape, most_dense, monkeypatch):
    monkeypatch.setattr(library_projection, "_MOST_DENSE_VARIABLES", most_dense)
    rng = np.random.default_rng(2)
    region = intersect(random_sets(rng, shape, 9), 9)
    y, weight = 3 * rng.normal(size=9), rng.uniform(0.1, 10, 9)
    assert_nearest(region, library_projection.nearest_point(region, y, weight)[0], y, weight)


def test_more_binding_rows_than_the_working_set_holds():
    n = 2000  # a falling sequence, projected onto the rising ones, becomes its mean
    rising = sparse.eye_array(n - 1, n) - sparse.eye_array(n - 1, n, k=1)
    x = projector(ds.Polyhedron(rising, 0), n)(np.linspace(1, 0, n), 1.0)
    np.testing.assert_allclose(x, 0.5, atol=1e-7)


def test_skipped_checks_and_cached_products_never_change_a_bit():
    rng = np.random.default_rng(3)
    sets = [ds.Polyhedron(rng.normal(size=(200, 12)), rng.uniform(1, 3, 200), lb=-0.3)]
    used = projector(sets, 12)
    x, warm, bound = np.zeros(12), used.new_warm(), 0
    for _ in range(400):
        y, own_warm = 0.95 * x + 0.05 * rng.normal(size=12), warm.copy()
        x = used(y, 1.0, warm)
        assert np.array_equal(x, projector(sets, 12)(y, 1.0, own_warm))
        assert used.region.violation(x) <= 1e-12
        bound += warm[0] > 0
    assert 20 < bound < 380


def test_a_custom_set_meets_a_polyhedron_and_a_ball():
    rng = np.random.default_rng(4)
    others = [ds.Polyhedron(rng.normal(size=(4, 5)), 0.5), ds.Ball(0.1, 0.6)]
    custom = projector([ds.CustomSet(lambda x: np.maximum(x, 0)), *others], 5)
    for y in rng.normal(size=(5, 5)):
        assert_nearest(intersect([ds.Box(0), *others], 5), custom(y, 1.0), y, np.ones(5))


def test_scipys_sets():
    rows = scipy.optimize.LinearConstraint([[1, 1, 0], [0, 1, 1]], [1, -np.inf], [1, 0.25])
    x = projector([scipy.optimize.Bounds(0, np.inf), rows], 3)(np.array([0.0, 1, -1]), 1.0)
    np.testing.assert_allclose(x, [0.75, 0.25, 0], atol=1e-14)
