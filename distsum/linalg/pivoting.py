"""LU with pivoting, by SuperLU, for symmetric systems whose LDLᵀ has lost its digits.

It keeps to the order of the LDLᵀ as far as the pivots allow. SuperLU's own order provides for any
pivots, and fills in several times as much.
"""

from functools import cached_property

import numpy as np
import qdldl
import scipy.sparse
from scipy.sparse.linalg import splu

from distsum.core.types import Array
from distsum.linalg.ldl import Solve

_AFFORDABLE = 5e7  # the sum of the rows' squared lengths, each of which pivoting may fill in
_PANEL = 4  # columns; the supernodes of such factors are narrow


class Pivoting:
    """For a pattern with both triangles and the whole diagonal, whose own factor is `cheap`."""

    def __init__(self, pattern: scipy.sparse.csr_array) -> None:
        self._pattern = pattern
        self.affordable = bool((np.diff(pattern.indptr).astype(float) ** 2).sum() <= _AFFORDABLE)

    def solver(self, data: Array, scale: Array, threshold: float) -> Solve | None:
        """With rows and columns scaled; None if the matrix is singular. A pivot stays on the
        diagonal if it is at least the threshold times its column's largest entry."""
        pattern, (order, places) = self._pattern, self._ordered
        scaled = data * scale[pattern.indices] * np.repeat(scale, np.diff(pattern.indptr))
        if not np.isfinite(scaled).all():
            return None
        arrays = scaled[places.data], places.indices, places.indptr
        matrix, symmetric = scipy.sparse.csc_array(arrays, places.shape), {"SymmetricMode": True}
        try:
            factors = splu(matrix, "NATURAL", threshold, 1, _PANEL, symmetric)
        except RuntimeError:
            return None

        def solve(rhs: Array) -> Array:
            solution = np.empty(len(rhs))
            solution[order] = factors.solve((scale * rhs)[order])
            return scale * solution

        return solve

    @cached_property
    def _ordered(self) -> tuple[Array, scipy.sparse.csc_array]:
        """The order, and the pattern in it, which holds each entry's place in the data."""
        pattern, size = self._pattern, self._pattern.shape[0]
        numbers = np.arange(1, pattern.nnz + 1), pattern.indices, pattern.indptr
        places = scipy.sparse.csr_array(numbers, pattern.shape)
        dominant = scipy.sparse.triu(places.astype(bool)) + size * scipy.sparse.eye_array(size)
        order = qdldl.Solver(scipy.sparse.csc_matrix(dominant), upper=True).factors()[2]
        places = places[order][:, order].tocsc()
        places.sort_indices()
        places.data -= 1
        return order, places
