"""SciPy's sparse matrices, checked before compiled code follows their indices."""

import copy
from typing import Any

import numpy as np
import scipy.sparse

from distsum.core.errors import InputError, located
from distsum.core.types import Array


def canonical(name: str, matrix: Any) -> scipy.sparse.csr_array:
    """A float64 CSR matrix with sorted, distinct, valid indices, in plain contiguous arrays.

    SciPy checks few indices, keeps whatever views it is given, and remembers flags that a later
    edit makes false. So nothing is taken from the matrix but its shape and its arrays.
    """
    m, n = matrix.shape
    with located(f"{name} is a corrupt sparse matrix"):
        if matrix.format == "csc":
            return _compressed(matrix, n, m).T.tocsr()
        if matrix.format == "coo":
            for indices, size in zip(matrix.coords, matrix.shape, strict=True):
                _check_indices(indices, len(matrix.data), size)
            data = np.asarray(matrix.data, np.float64)  # small integers overflow when summed
            return scipy.sparse.csr_array((data, matrix.coords), shape=(m, n))
        if matrix.format == "bsr":
            height, width = matrix.blocksize
            stored = matrix.indptr, matrix.indices, len(matrix.data)
            check_compressed(*stored, m // height, n // width)
        return _compressed(matrix.tocsr(), m, n)


def row_range(name: str, matrix: Any, first: int, end: int) -> scipy.sparse.csr_array:
    """Rows of a CSR matrix, as views. Checked again, as its arrays may still be the user's."""
    if (first, end) == (0, matrix.shape[0]) and matrix.indices.dtype == np.int32:
        return canonical(name, matrix)
    low, high = int(matrix.indptr[first]), int(matrix.indptr[end])
    indices, indptr = matrix.indices[low:high], matrix.indptr[first : end + 1] - low
    shape = end - first, matrix.shape[1]
    if indices.dtype == np.int64 and max(high - low, shape[1]) < 2**31:  # kernels read 32 bits
        with located(f"{name} is a corrupt sparse matrix"):
            check_compressed(indptr, indices, high - low, *shape)
        narrow = indices.astype(np.int32), indptr.astype(np.int32)
        if (rows := _holding(matrix.data[low:high], *narrow, shape)).has_canonical_format:
            return rows
    return canonical(name, _holding(matrix.data[low:high], indices, indptr, shape))


def entries_of_rows(matrix: Any, rows: Array) -> tuple[Array, Array]:
    """Where these rows' entries are in the data, and the indptr of a matrix of those rows.

    Of a CSC matrix, the same for columns.
    """
    first = matrix.indptr[rows]
    counts, starts = matrix.indptr[rows + 1] - first, np.zeros(len(rows) + 1, np.intp)
    np.cumsum(counts, out=starts[1:])
    return np.arange(starts[-1]) + np.repeat(first - starts[:-1], counts), starts


def with_entries(matrix: Any, data: Array) -> Any:
    """Other numbers in the same places, which spares SciPy's checks of those."""
    other = copy.copy(matrix)
    other.data = data
    return other


def check_compressed(indptr: Array, indices: Array, count: int, major: int, minor: int) -> None:
    """Refuse a compressed format of `count` entries whose arrays contradict each other."""
    if not (
        indptr.dtype.kind in "iu"
        and indptr.shape == (major + 1,)
        and indptr[0] == 0
        and indptr[-1] == count
        and (indptr[:-1] <= indptr[1:]).all()
    ):
        raise InputError("'indptr' does not match the shape and the indices")
    _check_indices(indices, count, minor)


def _check_indices(indices: Array, count: int, size: int) -> None:
    if indices.dtype.kind not in "iu":
        raise InputError(f"the indices must be integers, not {indices.dtype}")
    if indices.shape != (count,):
        raise InputError("indices and values differ in number")
    # Read as unsigned, a negative number is large: for wide ones, one pass finds both faults.
    wide = indices.dtype in (np.int32, np.int64) and size < 2**31
    if count and (
        indices.view(f"u{indices.itemsize}").max() >= size
        if wide
        else not 0 <= indices.min() <= indices.max() < size
    ):
        index = indices[((indices < 0) | (indices >= size)).argmax()]
        raise InputError(f"the index {index} lies outside the shape, which allows 0 to {size - 1}")


def _compressed(matrix: Any, major: int, minor: int) -> scipy.sparse.csr_array:
    given = data, indices, indptr = [
        np.asarray(array) for array in (matrix.data, matrix.indices, matrix.indptr)
    ]
    if data.ndim != 1:
        raise InputError("'data' is not a list of numbers")
    if indptr.dtype.kind in "iu" and indptr.ndim == indices.ndim == 1 and len(indptr):
        data, indices = data[: indptr[-1]], indices[: indptr[-1]]  # SciPy allows spare room
    check_compressed(indptr, indices, len(data), major, minor)
    wide = indices.dtype == indptr.dtype == np.int64 or max(len(data), minor) >= 2**31
    index = np.int64 if wide else np.int32
    stored = [(data, np.float64), (indices, index), (indptr, index)]
    # All three are shared or none is: an edit such as eliminate_zeros moves them together.
    pairs = zip(given, (kind for _, kind in stored), strict=True)
    if all(a.dtype == kind and a.flags.c_contiguous and a.flags.aligned for a, kind in pairs):
        shared = _holding(data, indices, indptr, (major, minor))
        if shared.has_canonical_format:
            return shared
    data, indices, indptr = (np.array(array, kind, order="C") for array, kind in stored)
    own = _holding(data, indices, indptr, (major, minor))
    own.sum_duplicates()
    return own


def _holding(
    data: Array, indices: Array, indptr: Array, shape: tuple[int, int]
) -> scipy.sparse.csr_array:
    """SciPy's constructor would copy a view of a much larger array."""
    matrix = scipy.sparse.csr_array(shape)
    matrix.data, matrix.indices, matrix.indptr = data, indices, indptr
    return matrix
