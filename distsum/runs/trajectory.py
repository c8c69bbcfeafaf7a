"""The trajectory of a run: recent rows in the run file, older ones in immutable segments.

Rewriting every row at every checkpoint would be quadratic. So once the recent rows pass a few
megabytes they are sealed in a file under `<run file>.parts/`, and `/trajectory` joins the pieces as
virtual datasets, which any HDF5 reader follows. A run that finishes with a trajectory of moderate
size becomes one file again.
"""

import contextlib
import copy
import glob
import json
import zlib
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np

from distsum.core.errors import InputError, StorageError
from distsum.core.types import Array
from distsum.files.atomic import reading_hdf5, writing_hdf5
from distsum.interface.result import STAGES, row_type
from distsum.process.memory import require
from distsum.runs.packs import create_pack, write_into_pack

SEGMENT_BYTES = 8_000_000
ONE_FILE_BYTES = 64_000_000
SINGLE_SEGMENTS = 64  # these have a file each; later ones share packs
_PACK_SHARE = 8  # a pack has room for this part of the rows before it: 20 packs for each tenfold


class Segment(NamedTuple):
    file: str  # relative to the run file's folder
    rows: int
    checksum: int
    first: int = 0  # in its file
    capacity: int = 0  # of that file, if it is a pack


class Trajectory:
    def __init__(self, run_file: Path, run_id: str, n: int) -> None:
        """`n` is the number of variables if iterates are kept, else 0."""
        self._run_file, self._run_id, self.row = run_file, run_id, row_type(n)
        self._segments: list[Segment] = []
        self._recent: list[Array] = []
        self._recent_rows = 0
        self.closing = np.empty(0, self.row)  # as read from a file
        self.last_iteration, self._last_seconds = -1, 0.0

    @classmethod
    def read(cls, file: h5py.File, run_file: Path) -> "Trajectory":
        """The rows that the checkpoint has committed."""
        group, saved = file["trajectory"], file["checkpoint"].attrs
        self = cls(run_file, file.attrs["run_id"], group["x"].shape[1] if "x" in group else 0)
        self._segments = [Segment(*one) for one in json.loads(saved["segments"])]
        recent = _read_rows(file["checkpoint/recent"] if self._segments else group, self.row)
        _verify(recent, int(saved["recent_checksum"]), "its trajectory")
        self.append(recent[: int(saved["recent_rows"])])
        self.last_iteration = int(saved["last_iteration"])
        self.closing = recent[self._recent_rows :]
        return self

    def __len__(self) -> int:
        return self._recent_rows + sum(segment.rows for segment in self._segments)

    @property
    def should_seal(self) -> bool:
        return self._recent_rows * self.row.itemsize > SEGMENT_BYTES

    def append(self, rows: Array) -> None:
        if len(rows):
            kept = self.converted(rows)
            self._recent.append(kept)
            self._recent_rows += len(kept)
            self.last_iteration = int(kept[-1]["iteration"])
            self._last_seconds = kept[-1]["seconds"]

    def converted(self, rows: Array) -> Array:
        kept = np.zeros(len(rows), self.row)
        for name in self.row.names or ():
            kept[name] = rows[name]
        # Ranks' clocks differ a little.
        kept["seconds"] = np.fmax.accumulate(np.fmax(kept["seconds"], self._last_seconds))
        return kept

    def all_rows(self) -> Array:
        remedy = "read the part that you need with h5py or xarray"
        require(3.0 * len(self) * self.row.itemsize, "the trajectory", remedy)
        pieces = map(self._read_segment, self._segments)
        return np.concatenate([np.empty(0, self.row), *pieces, *self._recent])

    def check_segments(self) -> None:
        for segment in self._segments:
            self._read_segment(segment)

    def in_one_piece(self) -> "Trajectory | None":
        """The same rows with no segments, if there are few enough."""
        if len(self) * self.row.itemsize > ONE_FILE_BYTES:
            return None
        whole = copy.copy(self)
        try:
            whole._recent, whole._recent_rows, whole._segments = [self.all_rows()], len(self), []
        except InputError:  # a lost segment must not cost the result too
            return None
        return whole

    def seal_if_due(self) -> None:
        if not self.should_seal:
            return
        rows, before = np.concatenate(self._recent), len(self) - self._recent_rows
        name = f"{self._run_file.name}.parts/{self._run_id}-{before:012d}.h5"
        segment, path = Segment(name, len(rows), _checksum(rows)), self._run_file.parent / name
        try:
            path.parent.mkdir(exist_ok=True)
        except OSError as error:
            raise StorageError(f"cannot write {path.parent}: {error.strerror}") from None
        if len(self._segments) < SINGLE_SEGMENTS:
            with writing_hdf5(path) as file:
                _write_rows(file, rows)
        else:
            last = self._segments[-1]
            if (end := last.first + last.rows) + len(rows) <= last.capacity:
                segment = segment._replace(file=last.file, first=end, capacity=last.capacity)
            else:
                segment = segment._replace(capacity=len(rows) + before // _PACK_SHARE)
                create_pack(path, self.row, segment.capacity)
            write_into_pack(self._run_file.parent / segment.file, segment.first, rows)
        self._segments.append(segment)
        self._recent, self._recent_rows = [], 0

    def write(self, file: h5py.File, closing: Array | None) -> None:
        """`closing` is a last row that shows where the run stopped; a resume drops it."""
        self._recent = [np.concatenate([np.empty(0, self.row), *self._recent])]
        rows = self._recent[0]
        if closing is not None and closing[0]["iteration"] > self.last_iteration:
            rows = np.concatenate([rows, self.converted(closing)])
        group, saved = file.create_group("trajectory"), file["checkpoint"].attrs
        saved["segments"], saved["recent_rows"] = json.dumps(self._segments), self._recent_rows
        saved["recent_checksum"], saved["last_iteration"] = _checksum(rows), self.last_iteration
        if self._segments:
            _write_rows(file.create_group("checkpoint/recent"), rows)
            self._write_virtual(group, len(rows))
        else:
            _write_rows(group, rows)
        group["iteration"].make_scale("iteration")
        for name in self.row.names[1:] if self.row.names else ():
            group[name].dims[0].attach_scale(group["iteration"])
        if "x" in group:
            group["variable"] = np.arange(group["x"].shape[1])
            group["variable"].make_scale("variable")
            group["x"].dims[1].attach_scale(group["variable"])
        group["stage"].attrs["flag_values"] = np.arange(len(STAGES), dtype=np.int32)
        group["stage"].attrs["flag_meanings"] = " ".join(STAGES)

    def remove_unused_segments(self, run_id: str) -> None:
        """Call once the run file on disk no longer names them.

        Those of other runs stay: they may belong to a run file that has been renamed.
        """
        folder = self._run_file.with_name(f"{self._run_file.name}.parts")
        used = {Path(segment.file).name for segment in self._segments}
        with contextlib.suppress(OSError):
            for path in folder.glob(f"*{glob.escape(run_id)}-{'[0-9]' * 12}.h5*"):
                if path.name not in used:
                    path.unlink()
            folder.rmdir()

    def _read_segment(self, segment: Segment) -> Array:
        path = self._run_file.parent / segment.file
        if not path.is_file():
            raise InputError(f"its trajectory needs {segment.file}, which is missing")
        with reading_hdf5(path, verify=True) as file:
            rows = _read_rows(file, self.row, slice(segment.first, segment.first + segment.rows))
            _verify(rows, segment.checksum, "this segment of the trajectory")
        return rows

    def _write_virtual(self, group: h5py.Group, recent: int) -> None:
        lasts = {one.file.replace("%", "%%"): one for one in self._segments}
        sources = [(file, "", one.first + one.rows, one.capacity) for file, one in lasts.items()]
        sources += [(".", "checkpoint/recent/", recent, 0)] if recent else []
        total = sum(rows for _, _, rows, _ in sources)
        for name in self.row.names or ():
            column, first = self.row[name], 0
            layout = h5py.VirtualLayout((total, *column.shape), column.base)
            for source, prefix, rows, capacity in sources:
                whole = h5py.VirtualSource(source, prefix + name, (capacity or rows, *column.shape))
                layout[first : first + rows] = whole[:rows] if capacity else whole
                first += rows
            group.create_virtual_dataset(name, layout, np.nan if column.base.kind == "f" else -1)


def _write_rows(group: h5py.Group, rows: Array) -> None:
    for name in rows.dtype.names or ():
        group[name] = rows[name]


def _read_rows(group: h5py.Group, row: np.dtype, part: slice = slice(None)) -> Array:
    rows = np.zeros(len(range(len(group["iteration"]))[part]), row)
    for name in row.names or ():
        rows[name] = group[name][part]
    return rows


def _checksum(rows: Array) -> int:
    return zlib.crc32(rows.view(np.uint8).data)


def _verify(rows: Array, checksum: int, what: str) -> None:
    if _checksum(rows) != checksum:
        raise InputError(f"damaged: {what} does not match its checksum")
