"""Products of a dense or sparse matrix, for Python code: one pass each, and no copy."""

import numpy as np

from distsum.compiled.kernels import Kernel, helper
from distsum.compiled.linear import Rows, row_dot
from distsum.compiled.structs import (
    Doubles,
    address_of,
    int32s_at,
    scratch,
    shifted,
)
from distsum.core.types import Array, Matrix
from distsum.inputs.sparse import entries_of_rows

_CANCELLED = 1e-4  # a sum this much smaller than its constant has lost a quarter of its digits
_APART = 128  # numbers between two results of one kernel, for the reason that `scratch` gives
_WIDE_ROWS = 1000  # rows that are copied to extended precision at a time


def _over_rows(kernel: Kernel, matrix: Matrix, *arrays: Array) -> None:
    """Call a kernel with the rows, their number, and these contiguous arrays."""
    m, n = matrix.shape
    if isinstance(matrix, np.ndarray):
        data, indices = matrix, []
    else:
        data, indices = matrix.data, [matrix.indices.astype(np.int32, copy=False)]
        indices.append(matrix.indptr.astype(np.int64, copy=False))
    assert data.dtype == np.float64 and data.flags.c_contiguous
    rows = Rows.for_one_call(n, address_of(data), *map(address_of, indices))
    kernel.run(rows, m, *map(address_of, arrays))


def row_norms(matrix: Matrix) -> Array:
    if isinstance(matrix, np.ndarray):
        return np.sqrt(np.einsum("ij,ij->i", matrix, matrix))
    return np.sqrt(_row_totals(matrix.data**2, matrix.indptr))


def _row_totals(values: Array, starts: Array) -> Array:
    """Return the sum of each row of a CSR matrix with these values and row starts."""
    totals, filled = np.zeros(len(starts) - 1, values.dtype), starts[:-1] < starts[1:]
    totals[filled] = np.add.reduceat(values, starts[:-1][filled])
    return totals


def least_on_box(matrix: Matrix, factor: Array | float, lb: Array, ub: Array) -> Array:
    """Return the minimum of factor·a·x over lb ≤ x ≤ ub, for each row a.

    Unlike BLAS, this gives a row the same bits whichever block it is in.
    """
    least = np.empty(matrix.shape[0])
    least[:] = factor
    _over_rows(_least_on_box, matrix, np.ascontiguousarray(lb), np.ascontiguousarray(ub), least)
    return least


def product(matrix: Matrix, x: Array) -> Array:
    """Return Ax, with the same bits for a row in any block. Here 0·∞ = 0."""
    if not np.isfinite(x).all():
        return least_on_box(matrix, 1.0, x, x)
    values = np.empty(matrix.shape[0])
    _over_rows(_product, matrix, np.ascontiguousarray(x, float), values)
    return values


def values_at(matrix: Matrix, constants: Array, x: Array) -> Array:
    """Return Ax + b, in extended precision for the rows in which the two terms nearly cancel."""
    values = product(matrix, x) + constants
    rows = np.flatnonzero(np.abs(values) < _CANCELLED * np.abs(constants))
    for first in range(0, len(rows), _WIDE_ROWS):
        some = rows[first : first + _WIDE_ROWS]
        if isinstance(matrix, np.ndarray):
            exact = matrix[some].astype(np.longdouble) @ x
        else:
            places, starts = entries_of_rows(matrix, some)
            terms = matrix.data[places].astype(np.longdouble) * x[matrix.indices[places]]
            exact = _row_totals(terms, starts)
        values[some] = exact + constants[some]
    return values


def column_sums(matrix: Matrix, y: Array) -> tuple[Array, Array]:
    """Return y·A and |y|·|A|, in one pass over the rows whose y is not 0."""
    sums = scratch(2, matrix.shape[1] + _APART)
    _over_rows(_column_sums, matrix, np.ascontiguousarray(y, float), *sums)
    return sums[0, :-_APART], sums[1, :-_APART]


def column_moments(matrix: Matrix, y: Array, u: Array, v: Array) -> Array:
    """Return y·A, u·A² and v·A² as three rows, with A squared entry by entry, in one pass."""
    sums, weights = scratch(3, matrix.shape[1] + _APART), np.array([y, u, v], float)
    _over_rows(_column_moments, matrix, weights, *sums)
    return sums[:, :-_APART]


def product_size(matrix: Matrix, x: Array) -> Array:
    """Return |A|·|x|, without a copy of A."""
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


@Kernel
def _column_sums(rows: Rows, m: int, y: Doubles, sums: Doubles, sizes: Doubles) -> float:
    data, columns, n = rows.data, int32s_at(rows.columns), rows.n
    for i in range(m):
        factor = y[i]
        if factor != 0.0 and rows.columns == 0:
            row = shifted(data, i * n)
            for j in range(n):
                sums[j] += factor * row[j]
                sizes[j] += abs(factor * row[j])
        elif factor != 0.0:
            for k in range(rows.starts[i], rows.starts[i + 1]):
                sums[columns[k]] += factor * data[k]
                sizes[columns[k]] += abs(factor * data[k])
    return 0.0


@Kernel
def _column_moments(
    rows: Rows, m: int, weights: Doubles, plain: Doubles, first: Doubles, second: Doubles
) -> float:
    data, columns, n = rows.data, int32s_at(rows.columns), rows.n
    for i in range(m):
        y, u, v = weights[i], weights[m + i], weights[2 * m + i]
        if rows.columns == 0:
            row = shifted(data, i * n)
            for j in range(n):
                a = row[j]
                plain[j] += y * a
                first[j] += u * a * a
                second[j] += v * a * a
        else:
            for k in range(rows.starts[i], rows.starts[i + 1]):
                a = data[k]
                plain[columns[k]] += y * a
                first[columns[k]] += u * a * a
                second[columns[k]] += v * a * a
    return 0.0


@helper
def _least_product(a: float, low: float, high: float) -> float:
    return a * (low if a > 0.0 else high if a < 0.0 else 0.0)
