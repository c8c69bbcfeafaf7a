"""Sparse data that is given in dense arrays is solved as the sparse problem that it is."""

import numpy as np
import pytest
import scipy.sparse as sp
from launch import cli, summary

import distsum as ds
from distsum.driver import job
from distsum.parallel.team import Team
from distsum.prepare import sparsify
from distsum.prepare.block import ComponentBlock


def sparsified(problem):
    return sparsify.sparsified(problem, ComponentBlock(problem, Team()))


def transport(stored, k=30):
    rng = np.random.default_rng(0)
    made, sold = sp.kron(sp.eye(k), np.ones((1, k))), sp.kron(np.ones((1, k)), sp.eye(k))
    revenue, cost = (stored(made @ sp.diags(rng.uniform(1, 3, k * k))) for _ in range(2))
    rows = ds.Polyhedron(stored(made), np.full(k, 1.5), stored(sold), np.ones(k), lb=0)
    return ds.maximize(ds.Affine(revenue) / ds.Affine(cost, 5), rows)


def path(stored, points=130):
    """Norms of two rows each, a sum of terms, and an inequality among the constraints."""
    seen = np.random.default_rng(1).standard_normal((points, 2)).cumsum(axis=0)
    each = sp.eye(2 * points, format="csr")
    steps, zeros = stored(each[2:] - each[:-2]), np.zeros((points - 1, 2))
    misses = ds.Quadratic(stored(each), -seen) + ds.Norm(stored(each), -seen)
    return ds.minimize([misses, ds.Norm(steps, zeros)], ds.Norm(steps, zeros) <= 0.8)


def dense(matrix):
    return matrix.toarray()


@pytest.mark.parametrize("problem", [transport, path])
def test_dense_and_sparse_arrays_give_the_same_solve(problem):
    given = problem(dense)
    assert sparsified(given) is not given
    ours, sparse = ds.solve(given, starts=1), ds.solve(problem(sp.csr_array), starts=1)
    assert ours.status == sparse.status != "stalled"
    assert ours.iterations == sparse.iterations
    assert ours.fun == pytest.approx(sparse.fun, rel=1e-9)
    assert ours.fun == pytest.approx(given.value(ours.x), rel=1e-9)
    assert isinstance(given._groups[-1]._numerator.A, np.ndarray)


def test_a_dense_matrix_stays_as_it_is():
    A = np.random.default_rng(0).random((300, 100))
    A[:8] = 0
    problem = ds.minimize(ds.Affine(A), ds.Polyhedron(A, np.ones(300), lb=0))
    assert sparsified(problem) is problem


def test_rows_that_the_glance_misses_are_kept():
    A = np.eye(200)
    A[101], A[150] = 1.0, 0.0
    problem = ds.minimize(ds.Affine(A), ds.Box(1, 2))
    assert sparsified(problem) is not problem
    assert ds.solve(problem).fun == pytest.approx(A.sum())


@pytest.mark.mpi
def test_a_file_on_two_ranks_gives_the_bits_of_memory_on_one(tmp_path):
    problem = transport(dense, 50)
    ds.save(problem, tmp_path / "p.h5")
    done = cli("run", "p.h5", "--starts", 1, "--json", "--out", "r.h5", ranks=2, cwd=tmp_path)
    assert summary(done)["fun"] == ds.solve(problem, starts=1).fun


@pytest.mark.parametrize("began_dense", [False, True])
def test_a_run_resumes_in_the_form_that_it_began_with(tmp_path, monkeypatch, began_dense):
    problem, out = transport(dense), tmp_path / "run.h5"
    with monkeypatch.context() as patch:
        if began_dense:
            patch.setattr(job, "sparsified", lambda problem, block: problem)
        whole = ds.solve(problem, "ring", max_iter=6)
        ds.solve(problem, "ring", max_iter=6, out=out, callback=lambda p: p.iteration == 2)
    resumed = ds.solve(problem, out=out, resume=True)
    assert np.array_equal(resumed.x_last, whole.x_last)
