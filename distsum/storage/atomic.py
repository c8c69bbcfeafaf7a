"""Writing a file so that a crash or a full disk leaves the old one whole."""

import contextlib
import io
import os
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import h5py

from distsum._errors import InputError, StorageError, located


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Write to a temporary file, which then takes the place of `path` in one step."""
    temporary = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        with open(temporary, "x+b") as file:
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


@contextlib.contextmanager
def reading_hdf5(path: Path) -> Iterator[h5py.File]:
    """Open without a lock, which some cluster file systems refuse. Errors name the file."""
    with located(str(path)):
        if not path.is_file():
            raise InputError("is a folder, not a file" if path.is_dir() else "no such file")
        try:
            try:
                file = h5py.File(path, "r", locking=False)
            except OSError as error:
                if "locking" not in str(error):
                    raise
                file = h5py.File(path, "r")  # this process has it open already, with a lock
            with file:
                yield file
        except InputError:
            raise
        except PermissionError:
            raise InputError("cannot be read: permission denied") from None
        except (OSError, KeyError, ValueError, TypeError, RuntimeError, IndexError) as error:
            cause = " ".join(str(error).split())[:160]
            raise InputError(f"damaged, truncated or not an HDF5 file ({cause})") from None
