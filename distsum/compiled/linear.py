"""Vectors, and the rows of a dense or sparse matrix, inside kernels."""

import math

import numpy as np

from distsum.compiled.kernels import helper
from distsum.compiled.structs import (
    Doubles,
    Integers,
    Struct,
    address_of,
    int32s_at,
    prefetch,
    shifted,
)
from distsum.core.types import Matrix

_SHORT_ROW = 400  # entries; on a longer row, the processor's own prefetching keeps up
_CACHE_LINE = 8  # float64 numbers


class Rows(Struct):
    """A C-ordered or CSR matrix, without a copy of its entries."""

    n: int
    data: Doubles
    columns: int  # address of the int32 column numbers; 0 for a dense matrix
    starts: Integers


def rows_of(matrix: Matrix, *, entries: bool = True) -> Rows:
    """Return a kernel's view of a matrix. Without `entries`, a sparse one has only its pattern."""
    if isinstance(matrix, np.ndarray):
        return Rows(n=matrix.shape[-1], data=matrix)
    columns = matrix.indices.astype(np.int32, copy=False)
    starts = matrix.indptr.astype(np.int64, copy=False)
    rows = Rows(n=matrix.shape[1], columns=address_of(columns), starts=starts)
    if entries:
        rows.data = matrix.data
    return rows.hold(columns)


@helper
def dot(a: Doubles, b: Doubles, n: int) -> float:
    total = 0.0
    for j in range(n):
        total += a[j] * b[j]
    return total


@helper
def distance(a: Doubles, b: Doubles, n: int) -> float:
    total = 0.0
    for j in range(n):
        total += (a[j] - b[j]) ** 2
    return math.sqrt(total)


@helper
def add_multiple(out: Doubles, factor: float, a: Doubles, n: int) -> None:
    for j in range(n):
        out[j] += factor * a[j]


@helper
def copy(out: Doubles, a: Doubles, n: int) -> None:
    for j in range(n):
        out[j] = a[j]


@helper
def clear(out: Doubles, n: int) -> None:
    for j in range(n):
        out[j] = 0.0


@helper
def row_dot(rows: Rows, i: int, x: Doubles) -> float:
    if rows.columns == 0:
        return dot(shifted(rows.data, i * rows.n), x, rows.n)
    data, columns, total = rows.data, int32s_at(rows.columns), 0.0
    for k in range(rows.starts[i], rows.starts[i + 1]):
        total += data[k] * x[columns[k]]
    return total


@helper
def row_columns(rows: Rows, i: int) -> tuple[Integers, int]:
    """Return the column numbers of sparse row i, and how many there are."""
    first = rows.starts[i]
    return shifted(int32s_at(rows.columns), first), rows.starts[i + 1] - first


@helper
def row_entries(rows: Rows, i: int) -> Doubles:
    return shifted(rows.data, rows.starts[i])


@helper
def prefetch_short_row(rows: Rows, i: int) -> None:
    """Start loading dense row i into the cache. The row need not exist.

    The processor's own prefetching stalls in the pauses between short rows.
    """
    if rows.columns == 0 and rows.n <= _SHORT_ROW:
        for line in range(i * rows.n, (i + 1) * rows.n, _CACHE_LINE):
            prefetch(rows.data, line)


@helper
def row_square(rows: Rows, i: int) -> float:
    """Return ‖a‖² for row i."""
    first, count = i * rows.n, rows.n
    if rows.columns:
        first, count = rows.starts[i], rows.starts[i + 1] - rows.starts[i]
    return dot(shifted(rows.data, first), shifted(rows.data, first), count)


@helper
def set_weighted_row(out: Doubles, weight: Doubles, rows: Rows, i: int) -> float:
    """Set out = weight∘a for row i, and return Σ weightⱼaⱼ²."""
    data, total = rows.data, 0.0
    if rows.columns == 0:
        row = shifted(data, i * rows.n)
        for j in range(rows.n):
            entry = out[j] = weight[j] * row[j]
            total += entry * row[j]
    else:
        columns = int32s_at(rows.columns)
        clear(out, rows.n)
        for k in range(rows.starts[i], rows.starts[i + 1]):
            entry = out[columns[k]] = weight[columns[k]] * data[k]
            total += entry * data[k]
    return total


@helper
def row_size(rows: Rows, i: int, x: Doubles) -> float:
    """Return Σ|aⱼxⱼ| for row i, to which the rounding error of a·x is proportional."""
    data, total = rows.data, 0.0
    if rows.columns == 0:
        row = shifted(data, i * rows.n)
        for j in range(rows.n):
            total += abs(row[j] * x[j])
    else:
        columns = int32s_at(rows.columns)
        for k in range(rows.starts[i], rows.starts[i + 1]):
            total += abs(data[k] * x[columns[k]])
    return total


@helper
def add_row(out: Doubles, factor: float, rows: Rows, i: int) -> None:
    if rows.columns == 0:
        add_multiple(out, factor, shifted(rows.data, i * rows.n), rows.n)
        return
    data, columns = rows.data, int32s_at(rows.columns)
    for k in range(rows.starts[i], rows.starts[i + 1]):
        out[columns[k]] += factor * data[k]


@helper
def add_row_square(out: Doubles, factor: float, rows: Rows, i: int, full: int) -> None:
    """Add factor·aaᵀ to the lower triangle of an n×n matrix, or only its diagonal to a vector."""
    n, data = rows.n, rows.data
    if rows.columns == 0:
        row = shifted(data, i * n)
        if full:
            add_outer(out, factor, row, row, n)
        else:
            for j in range(n):
                out[j] += factor * row[j] * row[j]
        return
    columns, first = int32s_at(rows.columns), rows.starts[i]
    for k in range(first, rows.starts[i + 1]):
        if full:
            for other in range(first, k + 1):
                out[columns[k] * n + columns[other]] += factor * data[k] * data[other]
        else:
            out[columns[k]] += factor * data[k] * data[k]


@helper
def add_outer(out: Doubles, factor: float, a: Doubles, b: Doubles, n: int) -> None:
    """Add factor·abᵀ to the lower triangle of an n×n matrix."""
    for j in range(n):
        if a[j] != 0.0:
            add_multiple(shifted(out, j * n), factor * a[j], b, j + 1)
