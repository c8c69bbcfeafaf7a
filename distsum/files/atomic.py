"""Writing a file so that a crash or a full disk leaves the old one whole."""

import contextlib
import io
import os
import shutil
import uuid
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import h5py

from distsum.core.errors import InputError, StorageError, located

# HDF5 checksums its structure, but not data or strings, and some damage makes it loop for ever.
# So a file ends with this mark and a CRC of all its bytes. HDF5 readers never look there, and a
# program that edits the file drops them.
_MARK = b"distsum crc:"
_TRAILER = len(_MARK) + 4


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Write to a temporary file, which then takes the place of `path` in one step."""
    temporary = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        with open(temporary, "x+b") as file:
            with contextlib.suppress(OSError):
                shutil.copymode(path, temporary)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, path)
    except OSError as error:
        if isinstance(error, StorageError):
            raise
        raise StorageError(f"cannot write {path}: {error.strerror or error}") from None
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()
    with contextlib.suppress(OSError):  # some file systems cannot sync a folder
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


@contextlib.contextmanager
def writing_hdf5(path: Path) -> Iterator[h5py.File]:
    """The bytes are built in memory: on a full disk, the HDF5 library itself can crash."""
    image = io.BytesIO()
    with h5py.File(image, "w", libver=("v110", "v110")) as file:  # which checksums its structure
        yield file
    with replacing(path) as target:
        target.write(image.getbuffer())
        target.write(_trailer(image.getbuffer()))


def signature(path: Path) -> tuple[int, bytes]:
    """The size and the last bytes, which differ between any two files from `writing_hdf5`."""
    with open(path, "rb") as file:
        size = file.seek(0, os.SEEK_END)
        file.seek(max(size - _TRAILER, 0))
        return size, file.read()


def is_checksummed(path: Path) -> bool:
    return signature(path)[1].startswith(_MARK)


@contextlib.contextmanager
def reading_hdf5(path: Path, *, verify: bool = False) -> Iterator[h5py.File]:
    """Open without a lock, which some cluster file systems refuse. Errors name the file.

    `verify` is for files from `writing_hdf5`: they are read whole, and virtual data is not found.
    """
    with located(str(path)):
        if not path.is_file():
            raise InputError("is a folder, not a file" if path.is_dir() else "no such file")
        try:
            with _open_verified(path) if verify else _open(path) as file:
                yield file
        except InputError:
            raise
        except PermissionError:
            raise InputError("cannot be read: permission denied") from None
        except (OSError, KeyError, ValueError, TypeError, RuntimeError, IndexError) as error:
            cause = " ".join(str(error).split())[:160]
            raise InputError(f"damaged, truncated or not an HDF5 file ({cause})") from None


def _open(path: Path) -> h5py.File:
    try:
        return h5py.File(path, "r", locking=False)
    except OSError as error:
        if "locking" not in str(error):
            raise
        return h5py.File(path, "r")  # this process has it open already, with a lock


def _open_verified(path: Path) -> h5py.File:
    if not is_checksummed(path):
        return _open(path)
    image = path.read_bytes()
    if image[-_TRAILER:] != _trailer(memoryview(image)[:-_TRAILER]):
        raise InputError("damaged: its contents do not match their checksum")
    return h5py.File(io.BytesIO(image), "r")


def _trailer(image: memoryview) -> bytes:
    return _MARK + zlib.crc32(image).to_bytes(4, "little")
