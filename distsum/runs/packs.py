"""Files with room for many segments of a trajectory.

A reader of virtual datasets keeps every source file open, and past the limit on open files it
silently reads the fill value. So a long run puts its segments into packs of growing size. A pack's
structure is written once, for all its rows. Rows are then written in place by plain writes, each
before any checkpoint names it, so that a crash or a full disk harms nothing that is named.
"""

import io
import os
from pathlib import Path

import h5py
import numpy as np

from distsum.core.errors import InputError, StorageError
from distsum.core.types import Array
from distsum.files.atomic import reading_hdf5, replacing

_STRUCTURE = 2**16  # bytes at the start, which hold all of that


def create_pack(path: Path, row: np.dtype, capacity: int) -> None:
    """The rows take no room on disk until they are written, where files can have holes."""
    image, end = io.BytesIO(), 0
    with h5py.File(image, "w", libver=("v110", "v110"), meta_block_size=_STRUCTURE) as file:
        for name in row.names or ():
            layout = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
            layout.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
            layout.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
            data = file.create_dataset(
                name, (capacity, *row[name].shape), row[name].base, dcpl=layout
            )
            end = max(end, data.id.get_offset() + data.nbytes)
    with replacing(path) as target:
        target.write(image.getbuffer())
        target.truncate(max(end, _STRUCTURE, target.tell()))


def write_into_pack(path: Path, first: int, rows: Array) -> None:
    try:
        with reading_hdf5(path) as file:
            offsets = {name: file[name].id.get_offset() for name in rows.dtype.names or ()}
        with open(path, "r+b") as target:
            for name, offset in offsets.items():
                target.seek(offset + first * rows.dtype[name].itemsize)
                target.write(rows[name].tobytes())
            target.flush()
            os.fsync(target.fileno())
    except (OSError, InputError) as error:
        raise StorageError(f"cannot write {path}: {getattr(error, 'strerror', error)}") from None
