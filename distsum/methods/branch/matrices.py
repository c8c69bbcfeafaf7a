"""The few matrix operations that have to serve dense and CSR matrices alike."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from distsum.core.types import Array, Matrix
from distsum.inputs.arrays import dense

# What a sparse product costs, in entries of a dense one: for the call, and for each of its entries.
_SPARSE_CALL, _SPARSE_ENTRY = 20_000, 5


def fast_stack(blocks: Sequence[Matrix]) -> Matrix:
    """Return the blocks one below another, in whichever storage multiplies faster."""
    filled = sum(block.nnz if sp.issparse(block) else np.count_nonzero(block) for block in blocks)
    size = sum(block.shape[0] for block in blocks) * blocks[0].shape[1]
    if size <= _SPARSE_CALL + _SPARSE_ENTRY * filled:
        return np.vstack([dense(block) for block in blocks], dtype=float)
    return sp.vstack([sp.csr_array(block) for block in blocks], format="csr")


def beside(left: Matrix, right: Array) -> Matrix:
    """Return [left, right], in the storage of `left`."""
    if sp.issparse(left):
        return sp.hstack([left, sp.csr_array(right)], format="csr")
    return np.hstack([left, right])


def scaled(matrix: Matrix, factors: Array) -> Matrix:
    """Return the entrywise product with a row or a column of factors."""
    return sp.csr_array(matrix.multiply(factors)) if sp.issparse(matrix) else matrix * factors


def largest(matrix: Matrix, axis: int) -> Array:
    """Return the largest magnitude in each column (axis 0) or row (axis 1)."""
    if 0 in matrix.shape:
        return np.zeros(matrix.shape[1 - axis])
    return dense(abs(matrix).max(axis=axis)).ravel()
