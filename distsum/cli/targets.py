"""Where a report may write: never over an input, or over a file of another kind."""

import os
from collections.abc import Iterator
from pathlib import Path

from distsum.analysis.entries import Entry
from distsum.analysis.summary import printable
from distsum.core.errors import InputError, located
from distsum.files.inputs import probable_inputs, refuse_input
from distsum.files.kinds import Kind, require_kind

# What each flag writes, and what else it replaces if the name has one of these endings. A table
# that is not an export may be all that someone has of their data.
REPORTS = {
    "--html": (Kind.PAGE, (".html", ".htm"), (Kind.PHRASE, Kind.TEXT)),
    "--png": (Kind.PICTURE, (".png",), (Kind.PHRASE, Kind.TEXT)),
    "--csv": (Kind.EXPORT, (".csv",), (Kind.PHRASE,)),
    "--solution-csv": (Kind.EXPORT, (".csv",), (Kind.PHRASE,)),
    "--answer-csv": (Kind.EXPORT, (".csv",), (Kind.PHRASE,)),
}


def report_targets(names: dict[str, str]) -> dict[str, Path]:
    """Where each output goes, following links. All are checked before any is written."""
    targets: dict[str, Path] = {}
    for flag, name in names.items():
        if not name:
            raise InputError(f"{flag} needs a file name")
        path = Path(os.path.realpath(name))
        with located(f"{flag} {printable(name)}"):
            try:
                _check_place(path, name)
            except OSError as error:
                raise InputError(f"cannot be written: {error.strerror or error}") from None
            for other, taken in targets.items():
                if str(path).casefold() == str(taken).casefold():  # one file on macOS and Windows
                    raise InputError(f"{other} writes this file too; give each its own")
            written, endings, others = REPORTS[flag]
            require_kind(path, flag, written, *others * (path.suffix.lower() in endings))
        targets[flag] = path
    return targets


def refuse_inputs(names: dict[str, str], entries: list[Entry]) -> None:
    """An earlier export may have become an input, such as a start."""
    for flag, name in names.items():
        with located(f"{flag} {printable(name)}"):
            refuse_input(Path(name), _inputs(entries, Path(os.path.realpath(name))))


def _inputs(entries: list[Entry], target: Path) -> Iterator[Path]:
    for entry in entries:
        folder = Path(os.path.realpath(entry.run.out or "")).parent
        if entry.inputs is not None:
            yield from (folder / name for name in entry.inputs)
        elif entry.run.problem:
            nearby = [Path(), folder, *folder.parents, *target.parents]
            yield from probable_inputs(entry.run.problem, nearby)


def _check_place(path: Path, name: str) -> None:
    if path.is_dir() or name.endswith(os.sep):
        raise InputError("is a folder, not a file")
    if os.path.exists(name) and not path.is_file():
        raise InputError("is a device or a pipe; give the name of a file")
    if not path.parent.is_dir():
        raise InputError("its folder does not exist")
