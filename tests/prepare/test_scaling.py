"""The passes over a sample, against SciPy and NumPy."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from distsum.prepare.sample import Sample
from distsum.prepare.scaling import Incidence


@pytest.mark.parametrize("seed", range(20))
def test_groups_and_centred_sums(seed):
    rng = np.random.default_rng(seed)
    pattern = rng.random((30, 40)) < rng.uniform(0.01, 0.1)
    rows, columns = rng.permutation(np.argwhere(pattern)).T
    incidence = Incidence(Sample(rows, columns, np.ones(len(rows)), *np.zeros((2, 30))), 40)
    linked = sp.csr_array(1.0 * pattern.T @ pattern)
    assert np.array_equal(incidence.groups(), connected_components(linked, directed=False)[1])
    c = rng.standard_normal(40)
    means = pattern @ c / np.maximum(pattern.sum(axis=1), 1)
    assert incidence.centred_sums(c) == pytest.approx((pattern * (c - means[:, None])).sum(axis=0))
