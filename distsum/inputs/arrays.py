"""Turning what users pass into checked float64 arrays."""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from distsum.core.errors import InputError
from distsum.core.types import Array, Matrix
from distsum.inputs.labelled import Labelled
from distsum.inputs.sparse import canonical, row_range

EAGER = 100_000  # numbers; a smaller array in a file is not worth reading by LazyRows
_MOST_AXES = 3  # of any input
_MOST_READ = 4_000_000  # numbers at a time, when only some rows among them are wanted


@dataclass(frozen=True)
class LazyRows:
    """An array that is read or generated a range of rows at a time, by the rank that owns them."""

    shape: tuple[int, ...]
    read: Callable[[int, int], Any]
    entries: int | None = None  # stored numbers, if sparse

    @property
    def ndim(self) -> int:
        return len(self.shape)


def numbers(name: str, value: Any, *, missing: float | None = None) -> Any:
    """A C-ordered float64 array or a canonical CSR matrix. None stands for `missing`, if given."""
    if isinstance(value, LazyRows):
        return value
    if isinstance(value, Labelled):
        value = value.values
    if scipy.sparse.issparse(value):
        _check_real(name, value.dtype)
        if value.ndim == 1:
            return canonical(name, value.reshape(1, -1)).toarray()[0]
        return canonical(name, value) if value.ndim == 2 else numbers(name, value.toarray())
    _refuse_masked(name, value)
    try:
        array = np.asarray(value)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    except ValueError:
        raise InputError(f"{name} is not rectangular: {_ragged(name, value)}") from None
    if array.dtype.kind in "OUS":
        cells = np.asarray(value, dtype=object)
        array = np.empty(cells.shape)
        for index, cell in np.ndenumerate(cells):
            array[index] = _number(f"{name}{_position(index)}", cell, missing)
    _check_real(name, array.dtype)
    array = np.asarray(array, np.float64, order="C")
    return array if array.flags.aligned else array.copy()


def vector(name: str, value: Any, length: int, each: str) -> Any:
    """`length` numbers, from one number, a list, or a single row or column."""
    array = numbers(name, value)
    if isinstance(array, LazyRows):
        if array.shape == (length,):
            return array
        array = whole(name, array)
    array = dense(array)
    if array.ndim == 0:
        return np.full(length, array)
    if array.size != length or max(array.shape) != length:
        raise InputError(
            f"{name} has {describe(array.shape)}, but needs {length}: one for each {each}"
        )
    return array.reshape(length)


def scalar(name: str, value: Any) -> float:
    array = dense(whole(name, value))
    if array.size != 1:
        raise InputError(f"{name} must be one number, but has {describe(array.shape)}")
    return float(finite(name, array.reshape(())))


def whole(name: str, value: Any, *, missing: float | None = None) -> Any:
    if isinstance(value, LazyRows):
        value = value.read(0, value.shape[0])
    return numbers(name, value, missing=missing)


def dense(matrix: Matrix) -> Array:
    return matrix.toarray() if scipy.sparse.issparse(matrix) else matrix


def take_rows(name: str, array: Any, first: int, end: int) -> Any:
    """Rows of an array: a view if it is in memory, else read and checked now."""
    if isinstance(array, LazyRows):
        return finite(name, numbers(name, array.read(first, end)), first)
    if isinstance(array, np.ndarray):
        return array[first:end]
    return row_range(name, array, first, end)


def permuted(name: str, array: Any, order: Array) -> Any:
    """An array's rows in another order. Rows on disk stay there until a rank asks for them."""
    if not isinstance(array, LazyRows):
        return array[order]

    def read(first: int, end: int) -> Any:
        rows = order[first:end]
        span = max(len(rows), _MOST_READ * array.shape[0] // max(entries(array), 1))
        windows = (rows - rows.min()) // span  # a few scattered rows must not load all between
        pieces = [
            take_rows(name, array, some.min(), some.max() + 1)[some - some.min()]
            for some in (rows[windows == k] for k in np.unique(windows))
        ]
        if len(pieces) == 1:
            return pieces[0]
        join: Any = np.concatenate if isinstance(pieces[0], np.ndarray) else scipy.sparse.vstack
        return join(pieces)[np.argsort(np.argsort(windows, kind="stable"))]

    stored = array.entries and array.entries * len(order) // array.shape[0]
    return LazyRows((len(order), *array.shape[1:]), read, stored)


def chunks(rows: int, width: int) -> Iterator[slice]:
    """Row ranges small enough that temporary arrays stay in the cache."""
    stride = max(1, 15_000 // max(width, 1))
    return (slice(first, min(first + stride, rows)) for first in range(0, rows, stride))


def rows_at(matrix: Matrix, rows: Array) -> Matrix:
    """These rows, to be read only: if they are all of them in order, there is no copy."""
    everything = len(rows) == matrix.shape[0] and (rows[1:] > rows[:-1]).all()
    return matrix if everything else matrix[rows]


def scaled_rows(matrix: Matrix, rows: Array, factors: Array) -> Matrix:
    """A copy of these rows, each times its factor."""
    chosen = matrix[rows]
    if isinstance(chosen, np.ndarray):
        return chosen * factors[:, None]
    chosen.data *= np.repeat(factors, np.diff(chosen.indptr))
    return chosen


def nonzeros(matrix: Matrix) -> tuple[Array, Array, Array]:
    """Each row's count, and their columns and values, which may be the matrix's own arrays.

    SciPy would be far slower.
    """
    if not isinstance(matrix, np.ndarray):
        if (stored := matrix.data != 0).all():
            return np.diff(matrix.indptr), matrix.indices, matrix.data
        counts = np.diff(np.append(0, np.cumsum(stored))[matrix.indptr])
        return counts, matrix.indices[stored], matrix.data[stored]
    places, n = np.flatnonzero(matrix != 0), matrix.shape[1]
    counts = np.diff(places.searchsorted(np.arange(len(matrix) + 1) * n))
    return counts, places % n, matrix.ravel()[places]


def as_csr(matrix: Matrix) -> scipy.sparse.csr_array:
    """Without its zeros, and to be read only: it may share the matrix's arrays."""
    counts, columns, values = nonzeros(matrix)
    index = np.int32 if len(values) < 2**31 else np.int64
    starts = np.append(0, counts.cumsum()).astype(index)
    return scipy.sparse.csr_array((values, columns.astype(index), starts), matrix.shape)


def generic_vector(n: int) -> Array:
    """Numbers without a pattern, whose products with two rows agree only if the rows do."""
    return np.cos(np.arange(1, n + 1) ** 2.0)


def are_multiples(A: Matrix, B: Matrix, factors: Array, share: float) -> Array:
    """Which rows of A are those of B times their factors, to within a share of each entry."""
    if isinstance(A, np.ndarray) and isinstance(B, np.ndarray):
        return (np.abs(A - factors[:, None] * B) <= share * np.abs(A)).all(axis=1)
    A, B = (scipy.sparse.csr_array(M) if isinstance(M, np.ndarray) else M for M in (A, B))
    if np.array_equal(A.indptr, B.indptr) and np.array_equal(A.indices, B.indices):
        rows = np.repeat(np.arange(len(factors)), np.diff(A.indptr))
        off = np.abs(A.data - factors[rows] * B.data) > share * np.abs(A.data)
        return np.bincount(rows, off, len(factors)) == 0
    excess = abs(A - scipy.sparse.diags_array(factors) @ B) - share * abs(A)
    return (excess > 0).sum(axis=1) == 0


def entries(array: Any) -> int:
    """How many numbers an array stores."""
    if scipy.sparse.issparse(array):
        return int(array.nnz)
    stored = getattr(array, "entries", None)
    return math.prod(array.shape) if stored is None else stored


def finite(name: str, array: Any, first_row: int = 0) -> Any:
    """Return the array, or name its first NaN or infinity. Lazy rows are checked when read."""
    if isinstance(array, LazyRows):
        return array
    values = array if isinstance(array, np.ndarray) else array.data
    with np.errstate(all="ignore"):
        if np.isfinite(values.sum()):
            return array
    bad = np.flatnonzero(~np.isfinite(values))
    if not bad.size:
        return array
    if values is array:
        index = list(np.unravel_index(bad[0], array.shape))
    else:
        index = [array.indptr.searchsorted(bad[0], "right") - 1, array.indices[bad[0]]]
    if index:
        index[0] += first_row
    what = "NaN" if np.isnan(values.flat[bad[0]]) else "infinite"
    raise InputError(f"{name}{_position(index)} is {what}; it must be a finite number")


def describe(shape: tuple[int, ...]) -> str:
    if len(shape) > 1:
        return "shape " + "×".join(map(str, shape))
    count = shape[0] if shape else 1
    return f"{count} number{'' if count == 1 else 's'}"


def _position(index: Any) -> str:
    return f"[{', '.join(str(int(k)) for k in index)}]" if len(index) else ""


def _check_real(name: str, dtype: np.dtype) -> None:
    if dtype.kind not in "fiub":
        raise InputError(f"{name} must hold real numbers, not {dtype}")


def _refuse_masked(name: str, value: Any, index: tuple[int, ...] = ()) -> None:
    """NumPy would drop the mask, and with it the news that a number is missing."""
    if isinstance(value, np.ma.MaskedArray):
        if value.dtype.names is None and np.ma.is_masked(value):
            index += tuple(np.argwhere(np.ma.getmaskarray(value))[0])
            raise InputError(
                f"{name}{_position(index)} is masked; give it a number, as with .filled(), or "
                "leave its row out"
            )
    elif isinstance(value, list | tuple) and len(index) < _MOST_AXES and _may_hold_masks(value):
        for i, item in enumerate(value):
            _refuse_masked(name, item, (*index, i))


def _may_hold_masks(items: Any) -> bool:
    """A level at a time, which is much quicker than a visit to each row."""
    for _ in range(_MOST_AXES):
        if not (kinds := set(map(type, items))) <= {list, tuple}:
            return any(issubclass(kind, list | tuple | np.ma.MaskedArray) for kind in kinds)
        items = list(itertools.chain.from_iterable(items))
    return False


def _number(place: str, cell: Any, missing: float | None) -> float:
    if cell is None and missing is not None:
        return missing
    try:
        return float(cell)
    except OverflowError:
        raise InputError(f"{place} is too large for a 64-bit number") from None
    except (TypeError, ValueError):
        shown = "empty (null)" if cell is None else f"{cell!r:.40}"
        raise InputError(f"{place} is {shown}; it must be a number") from None


def _ragged(name: str, value: Any) -> str:
    """Where a nested list first departs from the shape of its first row."""
    shapes = []
    for index, row in enumerate(value):
        try:
            shapes.append(np.shape(row))
        except ValueError:
            return _ragged(f"{name}[{index}]", row) if name.count("[") < 4 else "nested too deeply"
        if shapes[-1] != shapes[0]:
            return f"{name}[{index}] has {describe(shapes[-1])}, {name}[0] {describe(shapes[0])}"
    return "it is nested too deeply"
