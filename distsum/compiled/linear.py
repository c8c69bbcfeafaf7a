"""Vectors, and the rows of a dense or sparse matrix, inside kernels."""

import math

import numpy as np

from distsum._arrays import chunks
from distsum._types import Array, Matrix
from distsum.compiled.kernels import Kernel, helper
from distsum.compiled.structs import (
    Doubles,
    Integers,
    Struct,
    address_of,
    int32s_at,
    prefetch,
    shifted,
)

_CANCELLED = 1e-4  # a sum this much smaller than its constant has lost a quarter of its digits
_WIDE_ROWS = 1000  # rows that are copied to extended precision at a time


class Rows(Struct):
    """A C-ordered or CSR matrix, without a copy of its entries."""

    n: int
    data: Doubles
    columns: int  # address of the int32 column numbers; 0 for a dense matrix
    starts: Integers


def rows_of(matrix: Matrix, *, entries: bool = True) -> Rows:
    """Without `entries`, only where those of a sparse matrix lie."""
    if isinstance(matrix, np.ndarray):
        return Rows(n=matrix.shape[-1], data=matrix)
    columns = matrix.indices.astype(np.int32, copy=False)
    starts = matrix.indptr.astype(np.int64, copy=False)
    rows = Rows(n=matrix.shape[1], columns=address_of(columns), starts=starts)
    if entries:
        rows.data = matrix.data
    return rows.hold(columns)


def row_norms(matrix: Matrix) -> Array:
    if isinstance(matrix, np.ndarray):
        return np.sqrt(np.einsum("ij,ij->i", matrix, matrix))
    return np.sqrt(matrix.power(2).sum(axis=1))


def least_on_box(matrix: Matrix, factor: Array | float, lb: Array, ub: Array) -> Array:
    """For each row a, the least of factor·a·x over a box. With lb = ub it is the product.

    Unlike BLAS, this gives a row the same bits whichever block it is in.
    """
    least = np.empty(matrix.shape[0])
    least[:] = factor
    rows, lb, ub = rows_of(matrix), np.ascontiguousarray(lb), np.ascontiguousarray(ub)
    _least_on_box.run(rows.address, len(least), address_of(lb), address_of(ub), address_of(least))
    return least


def product(matrix: Matrix, x: Array) -> Array:
    """Ax, with the same bits for a row in any block. A zero entry cancels an infinite x."""
    if not np.isfinite(x).all():
        return least_on_box(matrix, 1.0, x, x)
    values, rows, x = np.empty(matrix.shape[0]), rows_of(matrix), np.ascontiguousarray(x, float)
    _product.run(rows.address, len(values), address_of(x), address_of(values))
    return values


def values_at(matrix: Matrix, constants: Array, x: Array) -> Array:
    """Ax + b. Rows in which b cancels, as it does far from the origin, get extended precision."""
    values = product(matrix, x) + constants
    rows = np.flatnonzero(np.abs(values) < _CANCELLED * np.abs(constants))
    for first in range(0, len(rows), _WIDE_ROWS):
        some = rows[first : first + _WIDE_ROWS]
        values[some] = matrix[some].astype(np.longdouble) @ x + constants[some]
    return values


def weighted_squares(weights: Array, matrix: Matrix) -> Array:
    """weights · A², with A squared entry by entry, and no copy of a dense A."""
    if not isinstance(matrix, np.ndarray):
        return weights @ matrix.power(2)
    pieces = (weights[:, rows] @ matrix[rows] ** 2 for rows in chunks(*matrix.shape))
    return sum(pieces, np.zeros((len(weights), matrix.shape[1])))


def product_size(matrix: Matrix, x: Array) -> Array:
    """|A|·|x|, without a copy of A."""
    size = np.abs(x)
    return -least_on_box(matrix, 1.0, -size, size)


@Kernel
def _least_on_box(rows: Rows, m: int, lb: Doubles, ub: Doubles, least: Doubles) -> float:
    data, columns, n = rows.data, int32s_at(rows.columns), rows.n
    for i in range(m):
        factor, total = least[i], 0.0
        if rows.columns == 0:
            row = shifted(data, i * n)
            for j in range(n):
                total += _least_product(factor * row[j], lb[j], ub[j])
        else:
            for k in range(rows.starts[i], rows.starts[i + 1]):
                total += _least_product(factor * data[k], lb[columns[k]], ub[columns[k]])
        least[i] = total
    return 0.0


@Kernel
def _product(rows: Rows, m: int, x: Doubles, values: Doubles) -> float:
    for i in range(m):
        values[i] = row_dot(rows, i, x)
    return 0.0


@helper
def _least_product(a: float, low: float, high: float) -> float:
    return a * (low if a > 0.0 else high if a < 0.0 else 0.0)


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
    """Those of a sparse row, and how many there are."""
    first = rows.starts[i]
    return shifted(int32s_at(rows.columns), first), rows.starts[i + 1] - first


@helper
def row_entries(rows: Rows, i: int) -> Doubles:
    return shifted(rows.data, rows.starts[i])


@helper
def prefetch_short_row(rows: Rows, i: int) -> None:
    """The processor's own prefetching falters in the pauses between short rows."""
    if rows.columns == 0 and rows.n <= 400:
        for line in range(i * rows.n, (i + 1) * rows.n, 8):
            prefetch(rows.data, line)


@helper
def row_square(rows: Rows, i: int) -> float:
    first, count = i * rows.n, rows.n
    if rows.columns:
        first, count = rows.starts[i], rows.starts[i + 1] - rows.starts[i]
    return dot(shifted(rows.data, first), shifted(rows.data, first), count)


@helper
def set_weighted_row(out: Doubles, weight: Doubles, rows: Rows, i: int) -> float:
    """Set out = weight∘a, and return Σ weightⱼaⱼ²."""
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
    """Σ |aⱼxⱼ|: the size against which rounding in the row's value is judged."""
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
