"""Steps on sparse rows: the same as the statements say, in the time of their own entries."""

import h5py
import numpy as np
import pytest
import scipy.sparse
from inside import instance_of, iterates

import distsum as ds
from distsum.compiled.structs import address_of
from distsum.interface.options import Options
from distsum.methods.base import Plan
from distsum.methods.incremental.solver import IncrementalSolver
from distsum.prepare.sample import sample_of

M, N = 14, 30


def sparse_rows(rng, m=M, n=N, density=0.15):
    A = scipy.sparse.random_array((m, n), density=density, rng=rng, data_sampler=rng.normal)
    return (A + scipy.sparse.eye_array(m, n)).tocsr()


def banded(seed=0, m=4000, n=600, slack=0.02):
    """Two limits on each row of one matrix, around a planted point."""
    rng = np.random.default_rng(seed)
    A = abs(sparse_rows(rng, m, n, 0.03))
    seen = A @ rng.random(n)
    return A, seen - slack, seen + slack


@pytest.mark.parametrize("even", [True, False])
def test_ring_is_algorithm_1_on_two_limits_of_sparse_rows(even):
    rng = np.random.default_rng(0)
    A, low = sparse_rows(rng), rng.normal(size=M)
    high = low + 0.01
    lb, ub = (-0.3, 0.4) if even else (-rng.random(N), rng.random(N))
    x, path = np.zeros(N), []
    for _ in range(26):
        path.append(x)
        for a, limit in zip(np.r_[-A.toarray(), A.toarray()], np.r_[-low, high], strict=True):
            if a @ x > limit:
                x = np.clip(x - 1.5 * (a @ x - limit) * a / (a @ a), lb, ub)

    problem = ds.feasible([ds.Affine(A) >= low, ds.Affine(A) <= high], ds.Box(lb, ub), x0=path[0])
    np.testing.assert_allclose(iterates(problem, "ring", 25), path, atol=1e-12)
    assert np.abs(path[-1] - path[-2]).max() > 1e-6


def groups_of(A, B, stacked):
    """Every kind of term, alone and in ratios, as sparse or dense matrices give them."""
    return {
        "affine": ds.Affine(A, 1),
        "norm": ds.Norm(stacked, np.ones((M, 2))),
        "quadratic": ds.Quadratic(stacked, np.ones((M, 2)), 1),
        "log": ds.Log(abs(A), 1),
        "power": ds.Power(A, 1, 2),
        "exp": ds.Exp(A),
        "cobb-douglas": -ds.CobbDouglas(1, abs(A) / abs(A).sum(axis=1).max()),
        "sum": ds.Norm(stacked, np.ones((M, 2))) + np.arange(M) * ds.Exp(B) - ds.Affine(A) + 1,
        "total": (ds.Exp(A[:2]) + ds.Affine(B[:2])).sum(),
        "linear ratio": ds.Affine(A, 1) / ds.Affine(abs(B), 1),
        "norm ratio": ds.Norm(stacked, np.ones((M, 2))) / ds.Affine(abs(B), 1),
        "weighted rate": np.cos(range(M)) * ds.log1p(ds.Affine(abs(A)) / ds.Affine(abs(B), 1)),
        "inverse": 2 / ds.Affine(abs(A), 1),
        "one denominator": ds.Quadratic(stacked, np.ones((M, 2))) / ds.Log(abs(B[:3]), 2).sum(),
    }


KINDS = list(groups_of(np.eye(M), np.eye(M), np.eye(2 * M, M)))
SETS = {
    "box": ds.Box(0, 1),
    "row": ds.Polyhedron(np.ones(N), 0.52 * N, lb=0, ub=1),
    "ball": [ds.Box(0, 1), ds.Ball(0.5, 0.4)],
}


@pytest.mark.parametrize("method", ["ring", "random"])
@pytest.mark.parametrize(
    ("kind", "over"),
    [(k, "box") for k in KINDS] + [("norm", "row"), ("affine", "row"), ("norm ratio", "ball")],
)
def test_sparse_and_dense_rows_take_the_same_steps(kind, over, method):
    rng = np.random.default_rng(1)
    matrices = sparse_rows(rng), sparse_rows(rng), sparse_rows(rng, 2 * M)
    paths = [
        iterates(
            ds.minimize(groups_of(*given)[kind], SETS[over], x0=np.full(N, 0.5)),
            method,
            8 if method == "ring" else 60,
            step="constant:0.07",
        )
        for given in (matrices, [A.toarray() for A in matrices])
    ]
    np.testing.assert_allclose(*paths, atol=1e-10)
    assert np.abs(paths[0][-1] - 0.5).max() > 0.05


@pytest.mark.parametrize("method", ["ring", "random"])
@pytest.mark.parametrize("kind", KINDS)
def test_a_step_writes_only_as_many_numbers_as_it_has_entries(kind, method):
    rng, wide = np.random.default_rng(2), 5000
    matrices = [sparse_rows(rng, m, wide, 0.001) for m in (M, M, 2 * M)]
    problem = ds.minimize(groups_of(*matrices)[kind], ds.Box(0, 1), x0=np.full(wide, 0.5))
    options = Options(method, ds.Constant(0.1), tol=0, max_iter=3)
    with np.errstate(all="ignore"):
        solver = IncrementalSolver(instance_of(problem), Plan(options, False), method)
        buffers = solver._work.direction, solver._work.previous_z
        for buffer in buffers:
            buffer[:] = np.nan
        while not solver.done:
            solver.advance(np.inf)
    assert all(0 < np.isfinite(buffer).sum() < 50 for buffer in buffers)
    assert not solver._work.zeros.any()


@pytest.mark.parametrize("form", [scipy.sparse.csr_array, scipy.sparse.csc_array, "dense"])
@pytest.mark.parametrize("saved", [None, "p.h5"])
def test_two_limits_on_one_matrix_hold_it_once(form, saved, tmp_path):
    A, low, high = banded(m=300)
    A = A.toarray() if form == "dense" else form(A)
    problem = ds.feasible([ds.Affine(A, -low) >= 0, ds.Affine(A.copy()) <= high], ds.Box(0, 1))
    if saved:
        ds.save(problem, tmp_path / saved)
        with h5py.File(tmp_path / saved) as file:
            assert file["components/0/numerator/A"] == file["components/1/numerator/A"]
        problem = ds.load(tmp_path / saved)
    first, second = (part.data.numerator.A.data for part in instance_of(problem).block.parts)
    assert address_of(first) == address_of(second)
    result = ds.solve(problem)
    assert result.status == "feasible"
    assert np.maximum(low - A @ result.x, A @ result.x - high).max() <= 1e-6


def test_variables_in_no_row_do_not_make_set_up_fit_a_size_to_each():
    A, low, high = banded(m=6000, n=3000)
    A = scipy.sparse.hstack([A, scipy.sparse.csr_array((6000, 900))], "csr")
    problem = ds.feasible([ds.Affine(A) >= low, ds.Affine(A) <= high], ds.Box(0, 1))
    assert sample_of(instance_of(problem).preparation.original).even
    A.data[A.indices < 500] *= 1e4
    problem = ds.feasible([ds.Affine(A) >= low, ds.Affine(A) <= high], ds.Box(0, 1))
    assert not sample_of(instance_of(problem).preparation.original).even


def test_matrices_that_differ_in_one_entry_stay_apart():
    A = np.ones((3, 100))
    B = A.copy()
    B[1, 1] = 2
    groups = ds.feasible([ds.Affine(A) >= 0, ds.Affine(B) <= 1])._groups
    assert [group._numerator.A[1, 1] for group in groups] == [1, 2]


def test_auto_steps_on_whichever_limit_a_row_misses():
    A, low, high = banded(m=50, n=60, slack=1e-4)
    x, path = np.zeros(60), []
    for _ in range(6):
        path.append(x)
        for a, least, most in zip(A.toarray(), low, high, strict=True):
            x = np.clip(x - 1.5 * (a @ x - np.clip(a @ x, least, most)) * a / (a @ a), 0, 1)
    problem = ds.feasible([ds.Affine(A) >= low, ds.Affine(A) <= high], ds.Box(0, 1), x0=path[0])
    seen = []
    ds.solve(problem, step="polyak", max_iter=5, callback=seen.append)
    np.testing.assert_allclose([progress.x for progress in seen], path, atol=1e-12)
    excess = [np.maximum(np.maximum(low - A @ x, A @ x - high), 0).sum() for x in path]
    np.testing.assert_allclose([progress.fun for progress in seen], excess)


@pytest.mark.parametrize("method", ["ring", "auto"])
def test_passing_over_sparse_rows_changes_no_bit(method, tmp_path):
    """A resumed run has forgotten which rows are clear."""
    A, low, high = banded(m=30_000, n=100, slack=0.3)
    problem = ds.feasible([ds.Affine(A) >= low, ds.Affine(A) <= high], ds.Box(0, 1))
    options = {"step": "polyak:0.02", "tol": 0}
    for limit in range(1, 11):
        broken = ds.solve(
            problem, method, max_iter=limit, out=tmp_path / "a.h5", resume=True, **options
        )
    unbroken = ds.solve(problem, method, max_iter=10, **options)
    assert (broken.iterations, broken.fun) == (10, unbroken.fun)
    assert np.array_equal(broken.x_last, unbroken.x_last)
