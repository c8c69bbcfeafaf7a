"""Arrays that a problem file names: tables, .npy files and SciPy sparse .npz files."""

import math
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy
from scipy import sparse

from distsum.core.errors import InputError, located
from distsum.files.tables.reader import read_table, read_workbook
from distsum.files.text import opened
from distsum.inputs.labelled import Labelled
from distsum.inputs.sparse import check_compressed
from distsum.process.memory import require

_WORKBOOKS, _OTHER_WORKBOOKS = (".xlsx", ".xlsm", ".ods"), (".xlsb", ".xls", ".numbers")
_CORRUPT = "corrupt sparse matrix"
_TOO_LARGE = "save the problem as HDF5, of which each rank reads only its own rows"
_SPARSE_MEMBERS = (
    "format",
    "shape",
    "data",
    "indices",
    "indptr",
    "row",
    "col",
    "coords",
    "offsets",
)


def read_array(path: Path, columns: list[str] | None = None, sheet: str | None = None) -> Labelled:
    """Read the file as its suffix says.

    A table gives a 2-D float64 array, and .npz a canonical float64 CSR array. A .npy file is mapped
    read-only in its own dtype and shape, and its values are not looked at. Only tables have names.
    """
    suffix = path.suffix.lower()
    if suffix in _WORKBOOKS:
        return read_workbook(path, columns, sheet)
    if suffix in _OTHER_WORKBOOKS:
        raise InputError(f"{path}: {suffix} is not read; save it as .xlsx, .ods or .csv")
    if sheet is not None:
        raise InputError(f"{path}: 'sheet' needs a workbook")
    if suffix in (".csv", ".tsv", ".txt"):
        return read_table(path, columns)
    if suffix not in (".npy", ".npz"):
        raise InputError(
            f"{path}: unknown type of array file; save it as .csv, .tsv, .txt, .xlsx, .ods, "
            ".npy (numpy.save) or .npz (scipy.sparse.save_npz)"
        )
    if columns is not None:
        raise InputError(f"{path}: 'columns' needs a table with a header; {suffix} has no names")
    with opened(path) as (file, size), _as_damage(suffix):
        return Labelled(_map_npy(file, size) if suffix == ".npy" else _read_sparse(file), ())


@contextmanager
def _as_damage(suffix: str) -> Iterator[None]:
    # On damaged bytes, zipfile, its decompressors and NumPy's header parser raise a dozen
    # unrelated types of exception, and the parser warns about Python syntax.
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        cause = str(error).partition("\n")[0][:120] or type(error).__name__
        raise InputError(f"not a {suffix} file, or damaged or cut short ({cause})") from None


def _read_header(file: IO[bytes], size: int) -> tuple[tuple[int, ...], bool, np.dtype]:
    """The shape, Fortran order and dtype of .npy data, checked against its size in bytes."""
    if file.read(len(npy.MAGIC_PREFIX)) != npy.MAGIC_PREFIX:
        raise InputError("not in NumPy's .npy format; write it with numpy.save")
    file.seek(0)
    major, _ = npy.read_magic(file)
    read = npy.read_array_header_1_0 if major == 1 else npy.read_array_header_2_0
    shape, fortran, dtype = read(file)
    if dtype.hasobject:
        raise InputError("holds Python objects, which are never unpickled; save a float array")
    needed, present = math.prod(shape) * dtype.itemsize, size - file.tell()
    if needed != present:
        raise InputError(
            f"{'truncated' if present < needed else 'damaged, or more than one array'}: shape "
            f"{shape} needs {needed:,} bytes of data, but there are {present:,}"
        )
    return shape, fortran, dtype


def _require_real(dtype: np.dtype) -> None:
    if dtype.kind not in "biuf":
        kinds = {"c": "complex numbers", "U": "strings", "S": "strings", "V": "records"}
        raise InputError(
            f"holds {kinds.get(dtype.kind, 'values')} of dtype {dtype}, not real numbers; "
            "save a float array"
        )


def _map_npy(file: IO[bytes], size: int) -> np.ndarray:
    shape, fortran, dtype = _read_header(file, size)
    _require_real(dtype)
    if 0 in shape:
        raise InputError(f"the array is empty (shape {shape})")
    return np.memmap(file, dtype, "r", file.tell(), shape, "F" if fortran else "C")


def _read_members(file: IO[bytes]) -> dict[str, np.ndarray]:
    with zipfile.ZipFile(file) as archive:
        entries = {entry.filename.removesuffix(".npy"): entry for entry in archive.infolist()}
        if not {"format", "shape", "data"} <= entries.keys():
            raise InputError(
                "not a SciPy sparse matrix; write one with scipy.sparse.save_npz, or save a dense "
                "array as .npy with numpy.save rather than numpy.savez"
            )
        wanted = {name: entries[name] for name in _SPARSE_MEMBERS if name in entries}
        # The stored arrays, their coordinates and the result are all held at once.
        require(5 * sum(entry.file_size for entry in wanted.values()), "the matrix", _TOO_LARGE)
        members = {}
        for name, entry in wanted.items():
            with archive.open(entry) as member:
                _read_header(member, entry.file_size)
                member.seek(0)
                members[name] = npy.read_array(member, allow_pickle=False)
        return members


def _read_sparse(file: IO[bytes]) -> sparse.csr_array:
    # scipy.sparse.load_npz hands unchecked indices to compiled code, where bad ones crash.
    members = _read_members(file)
    _require_real(members["data"].dtype)
    shape = tuple(_integers(members, "shape").tolist())
    if len(shape) not in (1, 2) or min(shape) < 1:
        raise InputError(f"a sparse array needs one or two axes, none empty, not shape {shape}")
    m, n = (1, *shape)[-2:]
    require(16 * m + 8 * n, f"a matrix of shape {shape}", _TOO_LARGE)
    rows, columns, data = _entries(members, m, n)
    _check(rows.shape == columns.shape == data.shape, "indices and values differ in number")
    inside = (rows >= 0) & (rows < m) & (columns >= 0) & (columns < n)
    _check(bool(inside.all()), f"an index lies outside shape {shape}")
    # Converted first, because repeated entries are summed and small integers would overflow.
    matrix = sparse.csr_array((data.astype(np.float64), (rows, columns)), shape=(m, n))
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    if np.isnan(matrix.data).any():
        at = int(np.isnan(matrix.data).argmax())
        row = np.searchsorted(matrix.indptr, at, side="right") - 1
        raise InputError(f"entry [{row}, {matrix.indices[at]}] is NaN")
    return matrix


def _check(holds: bool, cause: str) -> None:
    if not holds:
        raise InputError(f"{_CORRUPT}: {cause}")


def _integers(members: dict[str, np.ndarray], name: str, ndim: int = 1) -> np.ndarray:
    _check(name in members, f"'{name}' is missing")
    array = members[name]
    _check(array.dtype.kind in "iu" and array.ndim == ndim, f"'{name}' is not a list of integers")
    return array.astype(np.int64)


def _entries(
    members: dict[str, np.ndarray], m: int, n: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows, columns and values of the stored entries, whichever the format."""
    data, name = members["data"], members["format"].astype(str).item()
    if name == "coo":
        if "coords" not in members:
            return _integers(members, "row"), _integers(members, "col"), data
        coords = _integers(members, "coords", ndim=2)
        _check(len(coords) == members["shape"].size, "'coords' does not match 'shape'")
        return coords[0] if len(coords) == 2 else np.zeros_like(coords[0]), coords[-1], data
    if name == "dia":
        offsets = _integers(members, "offsets")
        _check(data.ndim == 2 and len(data) == len(offsets), "'offsets' does not match 'data'")
        # Diagonals are padded to a common length, with anything, where they leave the matrix.
        diagonal, columns = np.nonzero(data[:, :n])
        rows = columns - offsets[diagonal]
        keep = (rows >= 0) & (rows < m)
        return rows[keep], columns[keep], data[diagonal, columns][keep]
    if name == "csr":
        return *_expand(members, m, n), data
    if name == "csc":
        columns, rows = _expand(members, n, m)
        return rows, columns, data
    _check(name == "bsr", f"unknown format {name[:20]!r}")
    _check(data.ndim == 3 and 0 not in data.shape[1:], "'data' is not a list of blocks")
    _, height, width = data.shape
    _check(m % height == 0 and n % width == 0, "the blocks do not tile the matrix")
    rows, columns = _expand(members, m // height, n // width)
    block, i, j = np.nonzero(data)
    return rows[block] * height + i, columns[block] * width + j, data[block, i, j]


def _expand(
    members: dict[str, np.ndarray], major: int, minor: int
) -> tuple[np.ndarray, np.ndarray]:
    """Both coordinates of each entry of a compressed format."""
    pointers, indices = _integers(members, "indptr"), _integers(members, "indices")
    with located(_CORRUPT):
        check_compressed(pointers, indices, len(members["data"]), major, minor)
    return np.repeat(np.arange(major), np.diff(pointers)), indices
