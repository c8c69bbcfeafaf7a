"""Norm and Quadratic over a sparse matrix of m·k rows."""

import json

import numpy as np
import pytest
import scipy.sparse
from inside import instance_of

import distsum as ds
from distsum.prepare.fingerprint import fingerprint

M, K, N = 12, 3, 6
rng = np.random.default_rng(0)
A = scipy.sparse.random_array((M * K, N), density=0.3, rng=rng, format="csr")
B = rng.normal(size=(M, K))
CUBE = A.toarray().reshape(M, K, N)


def rows_of(problem):
    return instance_of(problem).block.parts[0].numerator


@pytest.mark.parametrize("kind", [ds.Norm, ds.Quadratic])
@pytest.mark.parametrize("method", ["auto", "gradient", "ring", "random", "sgpm"])
def test_every_method_treats_it_as_the_dense_array(kind, method):
    options = {} if method in ("auto", "gradient") else {"max_iter": 20, "x0": np.ones(N)}
    sparse, dense = (
        ds.solve(ds.minimize(kind(matrix, B), ds.Box(-2, 3)), method, starts=1, **options)
        for matrix in (A, CUBE)
    )
    assert sparse.status == dense.status
    assert sparse.fun == pytest.approx(dense.fun, rel=1e-6)


def test_facts_and_fingerprint_are_those_of_the_dense_array():
    problems = [ds.minimize(ds.Norm(matrix, B)) for matrix in (A, CUBE)]
    sparse, dense = map(rows_of, problems)
    assert scipy.sparse.issparse(sparse.moved(np.ones(N)).inner().A)
    np.testing.assert_allclose(sparse.holder()[1], dense.holder()[1], atol=1e-14)
    np.testing.assert_allclose(sparse.moved(np.ones(N)).inner().b, B.ravel() + A.sum(axis=1))
    np.testing.assert_array_equal(sparse.zero_set(5).A.toarray(), CUBE[5])
    first, second = (fingerprint(problem, instance_of(problem).block) for problem in problems)
    assert first == second


@pytest.mark.parametrize("matrix", [A, A.toarray()])
def test_a_matrix_with_a_vector_is_one_row(matrix):
    result = ds.solve(ds.minimize(ds.Quadratic(matrix, B.ravel())))
    assert result.fun == pytest.approx(np.linalg.lstsq(A.toarray(), -B.ravel())[1][0])


@pytest.mark.parametrize("name", ["p.json", "p.toml", "p.h5"])
def test_files_keep_a_wide_matrix_sparse(tmp_path, name):
    wide = scipy.sparse.hstack([A, scipy.sparse.csr_array((M * K, 1_000_000))], format="csr")
    ds.save(ds.minimize(ds.Quadratic(wide, B, 1.0)), tmp_path / name)
    rows = ds.load(tmp_path / name)._groups[0]._numerator._take(4, 9)
    assert (wide[4 * K : 9 * K] != rows.inner().A).nnz == 0
    np.testing.assert_array_equal(rows.inner().b, B[4:9].ravel())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"indices": [9]}, "lies outside the shape"),
        ({"indices": [0.5]}, "whole numbers"),
        ({"indptr": [0, 2]}, "'indptr' does not match"),
        ({"shape": [1]}, "two numbers"),
        ({"data": 3}, "list of numbers"),
        ({"data": None}, "'data' is missing"),
    ],
)
def test_a_faulty_matrix_in_a_text_file_is_refused(tmp_path, change, message):
    matrix = {"shape": [1, 2], "indptr": [0, 1], "indices": [1], "data": [1.0]} | change
    group = {"numerator": {"kind": "norm", "A": matrix, "b": [1]}}
    (tmp_path / "p.json").write_text(json.dumps({"sense": "min", "components": [group]}))
    with pytest.raises(ds.InputError, match=message):
        ds.load(tmp_path / "p.json")
