"""The values in a problem file: objects, lists of numbers, sparse matrices and files' names."""

import contextlib
import re
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from distsum.core.errors import InputError, located, unknown
from distsum.inputs.arrays import EAGER, LazyRows, finite, numbers
from distsum.inputs.sparse import check_compressed

Tree = dict[str, Any]
# JSON has no other way to write it.
_INFINITY = re.compile(r" *[+-]?inf(inity)? *", re.IGNORECASE | re.ASCII)
_CSR = ("shape", "indptr", "indices", "data")


def checked_keys(tree: Any, known: tuple[str, ...], required: tuple[str, ...] = ()) -> Tree:
    if not isinstance(tree, dict):
        raise InputError(f"expected an object with keys from {', '.join(known)}")
    for key in tree:
        if key not in known:
            raise unknown("key", key, known)
    for key in required:
        if tree.get(key) is None:
            raise InputError(f"the key '{key}' is missing")
    return {key: value for key, value in tree.items() if value is not None}


def file_path(name: Any, folder: Path) -> Path:
    if not isinstance(name, str) or not name.strip() or not name.isprintable():
        raise InputError(f"expected a file name, not {name!r:.60}")
    path = folder / name.strip()
    windows = folder / name.strip().replace("\\", "/")
    return windows if path != windows and windows.parent.is_dir() else path


def check_cells(place: str, cells: list[Any]) -> None:
    """NumPy would take true for 1 and "2" for 2, though both suggest a faulty export."""
    if set(map(type, cells)) <= {int, float, type(None)}:
        return
    for i, cell in enumerate(cells):
        if isinstance(cell, list):
            check_cells(f"{place}[{i}]", cell)
        elif isinstance(cell, bool):
            raise InputError(f"{place}[{i}] is {str(cell).lower()}; it must be a number")
        elif isinstance(cell, str) and not _INFINITY.fullmatch(cell):
            raise InputError(
                f"{place}[{i}] is the text {cell[:40]!r}; it must be a number, without quotes"
            )


def _sparse(stored: Tree) -> scipy.sparse.csr_array:
    lists = {}
    for key, cells in stored.items():
        if not isinstance(cells, list):
            raise InputError(f"{key} must be a list of numbers")
        check_cells(key, cells)
        lists[key] = finite(key, numbers(key, cells))
        if lists[key].ndim != 1:
            raise InputError(f"{key} must be a list of numbers")
        if key != "data" and not np.array_equal(lists[key], lists[key].clip(0, 2**31 - 1).round()):
            raise InputError(f"{key} must hold whole numbers from 0 to {2**31 - 1}")
    shape, indptr, indices = (lists[key].astype(np.int32) for key in _CSR[:3])
    if len(shape) != 2:
        raise InputError("shape must be two numbers, the rows and the columns")
    m, n = shape.tolist()
    with located(f"not a {m}×{n} CSR matrix"):
        check_compressed(indptr, indices, len(lists["data"]), m, n)
    return scipy.sparse.csr_array((lists["data"], indices, indptr), shape=(m, n))


def array_of(value: Any, folder: Path, lazy: dict[Path, LazyRows]) -> Any:
    """Read the file that a value names; leave any other value as it is."""
    if isinstance(value, bool):
        raise InputError(f"expected numbers, not {str(value).lower()}")
    if isinstance(value, str):
        with contextlib.suppress(ValueError):
            return float(value)
        value = {"file": value}
    if not isinstance(value, dict):
        return value
    if "file" not in value and not value.keys().isdisjoint(_CSR):
        return _sparse(checked_keys(value, _CSR, required=_CSR))
    from distsum.files.arrays import read_array

    value = checked_keys(value, ("file", "columns", "sheet"), required=("file",))
    columns = value.get("columns")
    columns = [columns] if isinstance(columns, str) else columns
    if columns is not None and not (
        isinstance(columns, list) and columns and all(isinstance(name, str) for name in columns)
    ):
        raise InputError("columns must be a list of column names")
    path = file_path(value["file"], folder)
    if not isinstance(sheet := value.get("sheet"), str | None):
        raise InputError("sheet must be a sheet's name, in quotes")
    found = read_array(path, columns, sheet)
    if not isinstance(found.values, np.memmap):
        return found
    if found.values.size <= EAGER:
        return np.array(found.values)
    # Mapping afresh for each read leaves no pages of other ranks' rows in this process.
    path = path.absolute()
    rows = LazyRows(found.values.shape, lambda first, end: read_array(path).values[first:end])
    return lazy.setdefault(path, rows)
