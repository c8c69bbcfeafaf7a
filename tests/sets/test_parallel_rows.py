"""The detector of parallel rows."""

import numpy as np
import pytest
import scipy.sparse as sp

from distsum.sets.parallel_rows import affine_hashes, parallel_classes, row_factors

FORMATS = [np.array, sp.csr_array]


@pytest.mark.parametrize("stored", FORMATS)
@pytest.mark.parametrize("n", [5, 300])
def test_rounded_multiples_are_found_and_near_misses_are_not(stored, n):
    rng = np.random.default_rng(0)
    A = rng.normal(size=(12, n))
    A[7], A[9], A[10], A[11] = A[2] * 0.1 * 3, A[2] / -7e5, A[4], 0.0
    A[10, -1] *= 1 + 1e-12
    rows, leaders, factors = parallel_classes(stored(A), rng.uniform(0.1, 10, n))
    assert leaders.tolist() == [2, 2, 2]
    assert dict(zip(rows.tolist(), factors, strict=True)) == pytest.approx(
        {2: 1, 7: 0.3, 9: -1 / 7e5}
    )
    assert not parallel_classes(stored(A), np.ones(n), among=np.array([2, 4, 10])).rows.size


@pytest.mark.parametrize("stored", FORMATS)
def test_equal_hashes_alone_make_no_class(stored):
    A = np.array([[1.0, 2, 0], [1, 2, 5]])  # they differ only where the scale is 0
    assert not parallel_classes(stored(A), np.array([1.0, 1, 0])).rows.size


@pytest.mark.parametrize("stored", FORMATS)
def test_factors_row_by_row(stored):
    B = np.array([[1.0, 3], [1, 3], [1, 3], [0, 0]])
    A = np.array([[-0.1, -0.3], [1, 3 + 1e-11], [0, 0], [1, 1]])
    np.testing.assert_allclose(row_factors(stored(A), stored(B)), [-0.1, np.nan, 0, np.nan])


def test_hashes_tell_affine_functions_apart_by_their_constants():
    A = np.array([[1.0, 3], [0.1, 0.3], [1, 3], [-1, -3]])
    first, multiple, shifted, negated = affine_hashes(A, np.array([7, 0.7, 8, -7]))
    assert first == multiple == -negated != shifted
