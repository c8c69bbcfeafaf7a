"""Problem files in HDF5. Large arrays stay on disk until a rank asks for its own rows."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.sparse

from distsum.core.errors import InputError, StorageError, located
from distsum.files.atomic import reading_hdf5, replacing
from distsum.files.hdf5_sources import dataset_at, linked
from distsum.files.inputs import note
from distsum.files.kinds import RUN_GROUPS
from distsum.inputs.arrays import EAGER, LazyRows, entries, take_rows
from distsum.inputs.sparse import check_compressed
from distsum.process.memory import require

_MOST_NESTING = 12
_CSR = {"data", "indices", "indptr"}
_SLAB = 2_000_000  # numbers written at a time


def read_tree(path: Path) -> dict[str, Any]:
    with reading_hdf5(path) as file:
        if set(file) >= RUN_GROUPS:
            raise InputError("this is a run file, not a problem; read it with `distsum report`")
        note(path)
        return _read_group(file, path.absolute(), "", {})


def _read_group(group: h5py.Group, path: Path, place: str, lazy: dict[Any, LazyRows]) -> Any:
    """`place` is the way to the group from the root. Past a link, that is not the group's name.

    `lazy` has the large arrays found so far, so that one with two names is read once.
    """
    if place.count("/") > _MOST_NESTING:
        raise InputError(
            f"groups are nested deeper than the limit of {_MOST_NESTING}; flatten them"
        )
    if set(group) >= _CSR:
        return lazy.setdefault(group, _sparse(group, path, place))
    tree = {key: _value(value) for key, value in group.attrs.items()}
    for key in group:
        with located(name := f"{place}/{key}"):
            if key in tree:
                raise InputError("is an attribute too")
            if not isinstance(node := linked(group, key), h5py.Group):
                array = _dataset(dataset_at(group, key), path, name)
                tree[key] = lazy.setdefault(node, array) if isinstance(array, LazyRows) else array
                continue
        tree[key] = _read_group(node, path, name, lazy)
    if place and tree and all(key.isdecimal() for key in tree):
        return [tree[key] for key in sorted(tree, key=int)]
    return tree


def _value(value: Any) -> Any:
    """Attributes and small datasets, with byte strings decoded and single values unwrapped."""
    if isinstance(value, h5py.Empty):
        return None
    if isinstance(value, bytes):
        return value.decode(errors="replace").rstrip("\0")
    if isinstance(value, np.ndarray) and value.dtype.kind in "SOU":
        words = [_value(word) for word in value.ravel()]
        return words[0] if value.ndim == 0 else words
    return value.item() if isinstance(value, np.generic) else value


def _dataset(node: h5py.Dataset, path: Path, name: str) -> Any:
    if node.shape is None or node.size <= EAGER or node.dtype.kind in "SO":
        require(16.0 * (node.size or 0), "this dataset", "make it smaller")
        return _value(node[()])
    if node.dtype.kind not in "fiub":
        raise InputError(f"must hold real numbers, not {node.dtype}")
    shape = node.shape

    def read(first: int, end: int) -> np.ndarray:
        with reading_hdf5(path) as file, located(name):
            size = 8.0 * (end - first) * np.prod(shape[1:], dtype=float)
            require(size, "this dataset", "use more nodes")
            if (dataset := dataset_at(file, name)).shape != shape:
                raise InputError("its shape has changed since the problem was loaded")
            return dataset.astype(np.float64)[first:end]

    return LazyRows(shape, read)


def _sparse(group: h5py.Group, path: Path, name: str) -> LazyRows:
    def parts(group: h5py.Group) -> Iterator[h5py.Dataset]:
        for key in sorted(_CSR):
            with located(key):
                dataset = dataset_at(group, key)
                if dataset.ndim != 1 or dataset.dtype.kind not in (
                    "fiub" if key == "data" else "iu"
                ):
                    raise InputError(
                        f"must be a list of {'numbers' if key == 'data' else 'integers'}"
                    )
            yield dataset

    with located(name):
        stated = np.ravel(
            dataset_at(group, "shape") if "shape" in group else group.attrs.get("shape", [])
        )
        data, indices, indptr = parts(group)
        if len(stated) != 2 or indptr.shape != (stated[0] + 1,):
            raise InputError("a sparse matrix needs a `shape`, and `indptr` for its CSR rows")
        if any(str(_value(value)).startswith("csc") for value in group.attrs.values()):
            raise InputError("is marked as CSC; store it as CSR")
        if indptr[0] != 0 or not indptr[-1] == data.size == indices.size:
            raise InputError("`indptr` must run from 0 to the length of `data` and of `indices`")
    m, n = map(int, stated)

    def read(first: int, end: int) -> scipy.sparse.csr_array:
        with reading_hdf5(path) as file, located(name):
            data, indices, indptr = parts(file[name])
            starts = indptr[first : end + 1].astype(np.int64)
            low, high = int(starts[0]), int(starts[-1])
            require(12.0 * (high - low), "this matrix", "use more nodes")
            values, columns = data.astype(np.float64)[low:high], indices[low:high]
            with located(f"not a {m}×{n} CSR matrix"):
                check_compressed(starts - low, columns, len(values), end - first, n)
            small = np.int32 if high - low < 2**31 else np.int64
            stored = values, columns.astype(small, copy=False), (starts - low).astype(small)
            return scipy.sparse.csr_array(stored, shape=(end - first, n))

    return LazyRows((m, n), read, data.size)


def write_tree(tree: dict[str, Any], path: Path) -> None:
    """Written a slab at a time, since a problem may be larger than memory."""
    with replacing(path) as target:
        # Reserving the space first keeps a full disk, which can crash it, away from the library.
        size = _bytes(tree)
        free = os.statvfs(path.parent)
        if size > free.f_bavail * free.f_frsize:
            raise StorageError(f"cannot write {path}: it needs {size / 1e6:,.0f} MB; no space left")
        if hasattr(os, "posix_fallocate"):
            os.posix_fallocate(target.fileno(), 0, size)
            target.truncate(0)
        with h5py.File(target, "w") as file:
            _write_group(file, tree, {})


def _bytes(value: Any) -> int:
    if isinstance(value, dict | list):
        return 4096 + sum(map(_bytes, value.values() if isinstance(value, dict) else value))
    if not hasattr(value, "shape"):
        return 64 + len(str(value))
    return 4096 + (12 if _is_sparse(value) else 8) * entries(value) + 8 * value.shape[0]


def _is_sparse(value: Any) -> bool:
    return scipy.sparse.issparse(value) or getattr(value, "entries", None) is not None


def _write_group(group: h5py.Group, tree: dict[str, Any], written: dict[int, Any]) -> None:
    """An array that several terms share is written once, and linked to."""
    for key, value in tree.items():
        if isinstance(value, list) and value and isinstance(value[0], dict):
            value = {str(k): one for k, one in enumerate(value)}
        if isinstance(value, dict):
            _write_group(group.create_group(key), value, written)
        elif isinstance(value, list):
            group.create_dataset(key, data=value, dtype=h5py.string_dtype())
        elif not hasattr(value, "shape"):
            group.attrs[key] = value
        elif key == "A" and id(value) in written:
            group[key] = written[id(value)]
        elif _is_sparse(value):
            matrix, stored = take_rows(key, value, 0, value.shape[0]), group.create_group(key)
            written[id(value)], stored.attrs["shape"] = stored, matrix.shape
            for name in sorted(_CSR):
                stored[name] = getattr(matrix, name)
        else:
            dataset, m = group.create_dataset(key, value.shape, np.float64), value.shape[0]
            written[id(value)], stride = dataset, max(1, _SLAB * m // entries(value))
            for first in range(0, m, stride):
                end = min(first + stride, m)
                dataset[first:end] = take_rows(key, value, first, end)
