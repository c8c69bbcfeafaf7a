"""What `--verbose` prints. It goes to the "distsum" logger, at the level DEBUG.

Whether that level is enabled may differ between ranks, so nothing that is computed only for the log
may be collective, and nothing that is logged may change a result.
"""

import contextlib
import logging
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any

log = logging.getLogger("distsum")
_ROWS_PER_HEADER = 25
_in_subproblem = ContextVar("in_subproblem", default=False)


def is_verbose() -> bool:
    return log.isEnabledFor(logging.DEBUG) and not _in_subproblem.get()


def explain(message: str, *values: Any) -> None:
    """Print one line under `--verbose`. The arguments are those of `logging.debug`."""
    if is_verbose():
        log.debug(message, *values)


@contextlib.contextmanager
def silent_subproblem() -> Iterator[None]:
    """Keep an auxiliary solve, such as the proof of a sign, out of the verbose log."""
    token = _in_subproblem.set(True)
    try:
        yield
    finally:
        _in_subproblem.reset(token)


class IterationTable:
    """A table of iterations. Each column is a heading, a width and a format such as ".2e"."""

    def __init__(self, *columns: tuple[str, int, str]) -> None:
        self._columns, self._rows = columns, 0

    def row(self, *values: Any) -> None:
        """Print one value for each column. None prints as a dash."""
        if not is_verbose():
            return
        if self._rows % _ROWS_PER_HEADER == 0:
            log.debug(" ".join(heading.rjust(width) for heading, width, _ in self._columns))
        self._rows += 1
        cells = (
            ("-" if value is None else format(value, form)).rjust(width)
            for value, (_, width, form) in zip(values, self._columns, strict=True)
        )
        log.debug("%s", " ".join(cells).rstrip())
