"""Products of a dense or sparse matrix, against NumPy."""

from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse as sp

from distsum.compiled.products import column_moments, column_sums, row_norms, values_at
from distsum.inputs.arrays import nonzeros

RNG = np.random.default_rng(0)
A = RNG.standard_normal((9, 14)) * (RNG.random((9, 14)) < 0.4)
A[[0, 4, 8]] = 0
STORED = pytest.mark.parametrize("stored", [np.asarray, sp.csr_array])


@STORED
def test_sums_by_row_and_by_column(stored):
    y, u, v = RNG.standard_normal((3, 9))
    y[2] = 0
    assert np.array(column_sums(stored(A), y)) == pytest.approx(np.array([y @ A, abs(y) @ abs(A)]))
    assert column_moments(stored(A), y, u, v) == pytest.approx(
        np.array([y @ A, u @ A**2, v @ A**2])
    )
    assert row_norms(stored(A)) == pytest.approx(np.linalg.norm(A, axis=1))


@STORED
@pytest.mark.skipif(np.finfo(np.longdouble).nmant <= 52, reason="no extended precision here")
def test_rows_whose_constant_cancels_keep_their_digits(stored):
    x = 1e9 + RNG.standard_normal(14)
    b = -(A @ x)
    exact = [
        float(sum(Fraction(a) * Fraction(own) for a, own in zip(row, x, strict=True)) + Fraction(c))
        for row, c in zip(A, b, strict=True)
    ]
    assert np.abs(exact).max() > 1e-8
    assert values_at(stored(A), b, x) == pytest.approx(exact, abs=2e-9)


def test_stored_zeros_are_no_entries():
    sparse = sp.csr_array(A)
    sparse.data[::3] = 0
    for ours, dense in zip(nonzeros(sparse), nonzeros(sparse.toarray()), strict=True):
        assert np.array_equal(ours, dense)
