"""`distsum report`."""

import argparse
import os
from collections.abc import Callable
from pathlib import Path
from typing import BinaryIO

import h5py
import numpy as np

from distsum._errors import InputError, located
from distsum.analysis import export, terminal
from distsum.analysis.entries import Entry, read_entries
from distsum.analysis.summary import printable
from distsum.files.atomic import replacing

_FLAGS = ("--html", "--png", "--csv", "--solution-csv")


def report(parsed: argparse.Namespace) -> int:
    named = {flag: getattr(parsed, flag[2:].replace("-", "_")) for flag in _FLAGS}
    outputs = _targets({flag: name for flag, name in named.items() if name is not None})
    entries = read_entries([Path(name) for name in parsed.runs])
    if "--solution-csv" in outputs and all(entry.run.x is None for entry in entries):
        run = entries[0].run
        raise InputError(f"--solution-csv: {run.out} has no solution; its status is {run.status}")
    # Files come first, so that a reader who closes the pipe early (`| head`) still gets them.
    with np.errstate(all="ignore"):
        for flag, path in outputs.items():
            with replacing(path) as file:
                _writer(flag)(entries, file)
        text = terminal.text(entries)
    written = [f"wrote {printable(named[flag])}" for flag in outputs]
    print("\n".join([text, "", *written]).rstrip())
    return 0


def _writer(flag: str) -> Callable[[list[Entry], BinaryIO], None]:
    """matplotlib is slow to import, so only the outputs that draw do so."""
    if flag == "--html":
        from distsum.analysis.page import write_page

        return write_page
    if flag == "--png":
        from distsum.analysis.pictures import write_png

        return write_png
    return export.write_trajectory if flag == "--csv" else export.write_solution


def _targets(names: dict[str, str]) -> dict[str, Path]:
    """Where each output goes, following links. All are checked before any is written."""
    targets: dict[str, Path] = {}
    for flag, name in names.items():
        if not name:
            raise InputError(f"{flag} needs a file name")
        path = Path(os.path.realpath(name))
        with located(f"{flag} {printable(name)}"):
            try:
                _check(path, name)
            except OSError as error:
                raise InputError(f"cannot be written: {error.strerror or error}") from None
            for other, taken in targets.items():
                if str(path).casefold() == str(taken).casefold():  # one file on macOS and Windows
                    raise InputError(f"{other} writes this file too; give each its own")
        targets[flag] = path
    return targets


def _check(path: Path, name: str) -> None:
    if path.is_dir() or name.endswith(os.sep):
        raise InputError("is a folder, not a file")
    if os.path.exists(name) and not path.is_file():
        raise InputError("is a device or a pipe; give the name of a file")
    if not path.parent.is_dir():
        raise InputError("its folder does not exist")
    # This guards the inputs under any name, their segments, and the slip `--html a.h5 b.h5`.
    if path.exists() and h5py.is_hdf5(path):
        raise InputError("is a run file or another HDF5 file, which a report never replaces")
