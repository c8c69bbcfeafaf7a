"""Problem files in HDF5. Large arrays stay on disk until a rank asks for its own rows."""

import os
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.sparse

from distsum._arrays import LazyRows, entries, take_rows
from distsum._errors import InputError, StorageError, located
from distsum._memory import require
from distsum.files.atomic import reading_hdf5, replacing

_EAGER = 100_000  # numbers
_MOST_NESTING = 6
_CSR = {"data", "indices", "indptr"}
_RUN_GROUPS = {"result", "checkpoint"}
_SLAB = 2_000_000  # numbers written at a time


def read_tree(path: Path) -> dict[str, Any]:
    with reading_hdf5(path) as file:
        if set(file) >= _RUN_GROUPS:
            raise InputError("this is a run file, not a problem; read it with `distsum report`")
        return _read_group(file, path.absolute(), 0)


def is_run_file(path: Path) -> bool:
    try:
        with reading_hdf5(path) as file:
            return set(file) >= _RUN_GROUPS
    except InputError:
        return False


def _read_group(group: h5py.Group, path: Path, depth: int) -> Any:
    if depth > _MOST_NESTING:
        raise InputError(
            f"groups are nested deeper than the limit of {_MOST_NESTING}; flatten them"
        )
    if set(group) >= _CSR:
        return _sparse(group, path)
    tree = {key: _value(value) for key, value in group.attrs.items()}
    for key, node in group.items():
        with located("" if isinstance(node, h5py.Group) else f"{group.name.rstrip('/')}/{key}"):
            if node is None or key in tree:
                raise InputError("a broken link" if node is None else "is an attribute too")
            if isinstance(node, h5py.Group):
                tree[key] = _read_group(node, path, depth + 1)
            else:
                tree[key] = _dataset(node, path)
    if depth == 1 and tree and all(key.isdecimal() for key in tree):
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


def _dataset(node: Any, path: Path) -> Any:
    if not isinstance(node, h5py.Dataset):
        raise InputError("is neither a group nor a dataset")
    if node.shape is None or node.size <= _EAGER or node.dtype.kind in "SO":
        require(16.0 * (node.size or 0), "this dataset", "make it smaller")
        return _value(node[()])
    if node.dtype.kind not in "fiub":
        raise InputError(f"must hold real numbers, not {node.dtype}")
    name, shape = node.name, node.shape

    def read(first: int, end: int) -> np.ndarray:
        with reading_hdf5(path) as file:
            require(8.0 * (end - first) * np.prod(shape[1:], dtype=float), name, "use more nodes")
            return file[name].astype(np.float64)[first:end]

    return LazyRows(shape, read)


def _sparse(group: h5py.Group, path: Path) -> LazyRows:
    name, stated = group.name, np.ravel(group.attrs.get("shape", group.get("shape", [])))
    if len(stated) != 2 or group["indptr"].shape != (stated[0] + 1,):
        raise InputError(f"{name}: a sparse matrix needs a `shape`, and `indptr` for its CSR rows")
    m, n = map(int, stated)

    def read(first: int, end: int) -> scipy.sparse.csr_array:
        with reading_hdf5(path) as file:
            starts = file[name]["indptr"][first : end + 1].astype(np.int64)
            low, high = int(starts[0]), int(starts[-1])
            require(12.0 * (high - low), name, "use more nodes")
            data = file[name]["data"].astype(np.float64)[low:high]
            columns = file[name]["indices"][low:high]
            valid = len(data) == len(columns) == high - low and (np.diff(starts) >= 0).all()
            if not valid or columns.min(initial=0) < 0 or columns.max(initial=0) >= n:
                raise InputError(f"{name}: its indices do not describe a {m}×{n} CSR matrix")
            small = np.int32 if high - low < 2**31 else np.int64
            stored = data, columns.astype(small, copy=False), (starts - low).astype(small)
            return scipy.sparse.csr_array(stored, shape=(end - first, n))

    return LazyRows((m, n), read, group["data"].size)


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
            _write_group(file, tree)


def _bytes(value: Any) -> int:
    if isinstance(value, dict | list):
        return 4096 + sum(map(_bytes, value.values() if isinstance(value, dict) else value))
    if not hasattr(value, "shape"):
        return 64 + len(str(value))
    return 4096 + (12 if _is_sparse(value) else 8) * entries(value) + 8 * value.shape[0]


def _is_sparse(value: Any) -> bool:
    return scipy.sparse.issparse(value) or getattr(value, "entries", None) is not None


def _write_group(group: h5py.Group, tree: dict[str, Any]) -> None:
    for key, value in tree.items():
        if key == "components":
            value = {str(k): one for k, one in enumerate(value)}
        if isinstance(value, dict):
            _write_group(group.create_group(key), value)
        elif isinstance(value, list):
            group.create_dataset(key, data=value, dtype=h5py.string_dtype())
        elif not hasattr(value, "shape"):
            group.attrs[key] = value
        elif _is_sparse(value):
            matrix, stored = take_rows(key, value, 0, value.shape[0]), group.create_group(key)
            stored.attrs["shape"] = matrix.shape
            for name in sorted(_CSR):
                stored[name] = getattr(matrix, name)
        else:
            dataset, m = group.create_dataset(key, value.shape, np.float64), value.shape[0]
            stride = max(1, _SLAB * m // entries(value))
            for first in range(0, m, stride):
                end = min(first + stride, m)
                dataset[first:end] = take_rows(key, value, first, end)
