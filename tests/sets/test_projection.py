"""Projections against Clarabel, called directly, with our own fallback to libraries shut off."""

import clarabel
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sparse

import distsum as ds
from distsum.compiled.callbacks import Callbacks
from distsum.sets import library_projection, qp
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


def test_the_sparse_fallback_lands_exactly_on_dependent_active_rows(monkeypatch):
    monkeypatch.setattr(library_projection, "_MOST_DENSE_VARIABLES", 0)
    rows = ds.Polyhedron([[1, 1, 0], [2, 2, 0], [0, 0, 1]], [1, 2, 3 - 1e-5])
    x, _ = library_projection.nearest_point(intersect(rows, 3), np.array([2.0, 2, 3]), np.ones(3))
    np.testing.assert_allclose(x, [0.5, 0.5, 3 - 1e-5], rtol=1e-14)


@pytest.mark.parametrize("miss", [1e-7, 1e-12])
def test_the_library_projects_a_point_just_outside_a_degenerate_vertex(miss):
    rng = np.random.default_rng(5)
    for _ in range(10):
        vertex, A = 1e3 * rng.normal(size=4), rng.normal(size=(30, 4))
        region = intersect(ds.Polyhedron(A, A @ vertex), 4)
        y = vertex * (1 + miss * rng.normal(size=4))
        np.testing.assert_allclose(
            library_projection.nearest_point(region, y, np.ones(4))[0], vertex, rtol=1e-9
        )


def test_the_dense_fallback_adds_the_rows_that_it_left_out():
    rng = np.random.default_rng(6)
    A = rng.normal(size=(2000, 6))
    region = intersect(ds.Polyhedron(A, rng.uniform(1, 2, 2000)), 6)
    y = np.full(6, 9.0)
    solved = qp.solve_dense(np.eye(6), -y, A, region.b_ub, 0, region.lb, region.ub)
    assert_nearest(region, solved[0], y, np.ones(6))


def test_dykstras_algorithm_ends_at_a_nearest_point_of_zero():
    normals = np.array([[1.0, 0.3], [0.3, 1]]) / 1.09**0.5
    halves = [ds.CustomSet(lambda x, a=a: x - max(a @ x, 0) * a) for a in normals]
    np.testing.assert_allclose(projector(halves, 2)(np.array([0.7, 1.1]), 1.0), 0, atol=1e-13)


def test_a_metric_that_defeats_every_method_is_blended_with_the_natural_one():
    rng, blended = np.random.default_rng(7), 0
    for _ in range(20):
        sizes, A = 10.0 ** rng.uniform(-6, 6, 6), rng.normal(size=(3, 6))
        project = projector(ds.Polyhedron(A_eq=A / sizes, b_eq=A.sum(axis=1), lb=0), 6)
        project.natural_weight = sizes**2
        x = project(3 * sizes * rng.normal(size=6), 1.0)
        assert A @ (x / sizes) == pytest.approx(A.sum(axis=1), abs=1e-3)
        blended += project.inexact
    assert blended


def test_the_dense_fallback_loosens_its_tolerance_at_a_rounded_degenerate_vertex():
    rng, free = np.random.default_rng(0), np.full(4, np.inf)
    vertex, A = 1e5 * rng.normal(size=4), rng.normal(size=(30, 4))
    x, _ = qp.solve_dense(np.eye(4), np.zeros(4), A, A @ vertex, 0, -free, free)
    np.testing.assert_allclose(x, vertex)
