"""What the blocks add to the border, against dense algebra."""

import numpy as np
import pytest
import scipy.sparse as sp

from distsum.compiled.structs import scratch
from distsum.linalg.factors import SparseLDL
from distsum.linalg.schur import SchurUpdate


def block(rng, variables, rows):
    """Quasi-definite, with each variable in about two rows, as a flow is."""
    A = rng.standard_normal((rows, variables)) * (rng.random((rows, variables)) < 2 / (rows + 1))
    own = rng.uniform(1, 2, variables + rows)
    return np.block([[np.diag(own[:variables]), A.T], [A, -np.diag(own[variables:])]])


@pytest.mark.parametrize("width", [7, 230])
@pytest.mark.parametrize("joined", [0.3, 1.5, 9])
@pytest.mark.parametrize(
    "sizes", [[(1, 0)] * 40, [(60, 15)] * 4, [(1, 0), (3, 4), (90, 9), (2, 0)]]
)
def test_it_is_the_schur_complement(sizes, joined, width):
    rng = np.random.default_rng(0)
    K = sp.csc_matrix(sp.block_diag([sp.csr_array(block(rng, *size)) for size in sizes]))
    labels = np.repeat(3 * np.arange(len(sizes)), np.sum(sizes, axis=1))
    B = rng.standard_normal((len(labels), width))
    B *= rng.random(B.shape) < joined / width
    (L, diagonal, order), joining = SparseLDL(sp.csc_matrix(sp.triu(K))).factors(), sp.csr_array(B)
    complement, wanted = (
        SchurUpdate(L, order, labels, joining),
        -B.T @ np.linalg.solve(K.toarray(), B),
    )
    for _ in range(2):
        complement.subtract_from(out := scratch(width * width), L.data, diagonal, joining.data)
        assert np.tril(out.reshape(width, width)) == pytest.approx(np.tril(wanted), abs=1e-10)
