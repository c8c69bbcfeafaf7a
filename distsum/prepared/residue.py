"""Removing coefficients that are only the rounding residue of a zero, such as 0.1 + 0.2 − 0.3."""

import numpy as np
import scipy.sparse

from distsum._types import Array, Matrix
from distsum.compiled.linear import product_size
from distsum.prepared.sample import Sample

_IN_ROW = 1e-13  # of the row's terms, at the variables' usual sizes
_IN_COLUMN = 1e-6  # of the variable's largest coefficient, lest a wrong size remove a real one


class Cleaner:
    def __init__(self, sample: Sample, scale: Array) -> None:
        self._scale, self._largest = scale, np.zeros(len(scale))
        np.maximum.at(self._largest, sample.columns, np.abs(sample.values))

    def __call__(self, A: Matrix, constants: Array | float = 0.0) -> Matrix:
        """A without its residue, as a copy if it has any."""
        least = _IN_ROW * (product_size(A, self._scale) + np.abs(constants))
        if isinstance(A, np.ndarray):
            limit = np.minimum(least[:, None] / self._scale, _IN_COLUMN * self._largest)
            residue = (np.abs(A) < limit) & (A != 0)
            return np.where(residue, 0.0, A) if residue.any() else A
        in_row = np.repeat(least, np.diff(A.indptr)) / self._scale[A.indices]
        residue = np.abs(A.data) < np.minimum(in_row, _IN_COLUMN * self._largest[A.indices])
        if residue.any():
            A = scipy.sparse.csr_array(A, copy=True)
            A.data[residue] = 0.0
            A.eliminate_zeros()
        return A
