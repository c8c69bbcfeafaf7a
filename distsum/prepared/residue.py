"""Removing coefficients that are only the rounding residue of a zero, such as 0.1 + 0.2 − 0.3."""

import numpy as np
import scipy.sparse

from distsum._types import Array, Matrix
from distsum.compiled.linear import product_size
from distsum.prepared.sample import Sample
from distsum.prepared.scaling import RESIDUE

_IN_ROW = 1e-13  # of the row's terms, at the variables' usual sizes
_WHOLE_ROW = (
    1e-15  # of the largest terms of all rows: a row this small is residue, constant and all
)
_IN_COLUMN = 1e-6  # of the variable's largest coefficient, lest a wrong size remove a real one


class Cleaner:
    def __init__(self, sample: Sample, scale: Array) -> None:
        self._scale, self._largest = scale, np.zeros(len(scale))
        np.maximum.at(self._largest, sample.columns, np.abs(sample.values))
        self._in_column = np.maximum(_IN_COLUMN * self._largest, RESIDUE)

    def __call__(self, A: Matrix, b: Array, *, beside: bool) -> tuple[Matrix, Array]:
        """A and b without residue. With `beside`, a coefficient can be residue beside b alone."""
        terms = product_size(A, self._scale)
        least = _IN_ROW * (terms + np.abs(b) * beside)
        blank = terms + np.abs(b) < _WHOLE_ROW * (self._largest @ self._scale)
        least[blank] = np.inf
        if isinstance(A, np.ndarray):
            limit = np.minimum(least[:, None] / self._scale, self._in_column)
            residue = (np.abs(A) < limit) & (A != 0)
            A = np.where(residue, 0.0, A) if residue.any() else A
        else:
            in_row = np.repeat(least, np.diff(A.indptr)) / self._scale[A.indices]
            residue = np.abs(A.data) < np.minimum(in_row, self._in_column[A.indices])
            if residue.any():
                A = scipy.sparse.csr_array(A, copy=True)
                A.data[residue] = 0.0
                A.eliminate_zeros()
        return A, np.where(blank & (product_size(A, self._scale) == 0), 0.0, b)
