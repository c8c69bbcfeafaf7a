"""Which files a problem was read from, so that no output replaces one of them."""

import contextlib
import functools
import json
import os
import re
import sys
import sysconfig
from collections.abc import Iterable, Iterator
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from distsum.core.errors import InputError

MOST_BYTES = 100_000_000  # of a JSON or TOML problem file, all of which every rank parses
_noted: ContextVar[dict[str, None] | None] = ContextVar("noted", default=None)
_QUOTED = re.compile(r'"((?:[^"\\\n]|\\.){1,1000})"|\'([^\'\n]{1,1000})\'')


@contextlib.contextmanager
def recording() -> Iterator[dict[str, None]]:
    """Collects the files noted inside, in order. A script's own `load` counts for it too."""
    outer, noted = _noted.get(), dict[str, None]()
    token = _noted.set(noted)
    try:
        yield noted
    finally:
        _noted.reset(token)
        if outer is not None:
            outer |= noted


def note(path: str | os.PathLike[str]) -> None:
    if (noted := _noted.get()) is not None:
        noted[os.path.realpath(path)] = None


@functools.cache
def note_what_python_opens() -> None:
    """A model's script reads its data in any way it likes. Outside `recording` this is idle."""
    libraries = tuple(sysconfig.get_path(name) + os.sep for name in ("stdlib", "purelib"))

    def hook(event: str, arguments: tuple[Any, ...]) -> None:
        if event == "open" and _noted.get() is not None and not isinstance(arguments[0], int):
            path, flags = os.fsdecode(arguments[0]), arguments[2]
            is_data = not path.startswith(libraries) and not path.endswith(".pyc")
            if is_data and flags & os.O_ACCMODE == os.O_RDONLY and os.path.isfile(path):
                note(path)

    sys.addaudithook(hook)


def refuse_input(target: Path, inputs: Iterable[str | Path]) -> None:
    """Refuse an output that is one of the inputs, under any of its names."""
    if not os.path.exists(target):
        return
    same = (path for path in inputs if os.path.exists(path) and os.path.samefile(path, target))
    if (path := next(same, None)) is None:
        return
    alias = "" if os.path.abspath(target) == os.path.abspath(path) else f" (as {path})"
    raise InputError(
        f"the problem was read from this file{alias}, so it is never replaced; choose another name"
    )


def as_seen_from(folder: Path, inputs: Iterable[str]) -> list[str]:
    """Each file by its full name, and relative to a folder, with which it may later be moved."""
    return [name for path in inputs for name in (path, os.path.relpath(path, folder))]


def probable_inputs(source: str, folders: Iterable[Path]) -> Iterator[Path]:
    """For a run file that lists no inputs: its problem file, and every file quoted in that.

    `source` is as it was typed, in a folder that is not known, but may be one of `folders`.
    """
    name = re.sub(r"(?i)(?<=\.py):\w+$", "", source)
    places = (folder / form for folder in folders for form in (name, Path(name).name))
    for path in dict.fromkeys(filter(os.path.isfile, places)):
        yield path
        with contextlib.suppress(OSError), open(path, "rb") as file:
            data = file.read(MOST_BYTES)
            text = data.decode(json.detect_encoding(data), "replace")
            for double, single in set(_QUOTED.findall(text)):
                with contextlib.suppress(ValueError):
                    double = json.loads(f'"{double}"')
                yield path.parent / (double or single).strip().replace("\\", "/")
