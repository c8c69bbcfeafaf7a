"""The errors that distsum raises on purpose. Under MPI, every rank raises the same one."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches


class DistsumError(Exception):
    """Base class. The message is complete: it names the place and the cause."""


class InputError(DistsumError, ValueError):
    """A problem, a file or an option cannot be used."""


class FunctionError(DistsumError, RuntimeError):
    """A user's function raised an exception or returned an unusable value."""


class StorageError(DistsumError, OSError):
    """A file could not be written. The last checkpoint is intact."""


@contextmanager
def located(place: str) -> Iterator[None]:
    """Put `place` in front of the message of any InputError raised inside."""
    try:
        yield
    except InputError as error:
        if not place:
            raise
        raise InputError(f"{place}: {error}") from None


def unknown(what: str, word: object, known: Iterable[str]) -> InputError:
    """The error for a word that is not among the known ones, suggesting the nearest."""
    by_lower = {name.lower(): name for name in known}
    typed = str(word).strip().lower()
    # A word that is spelt out, as "maximise" is, means the known one that it begins with.
    begun = [name for name in by_lower if len(name) > 2 and typed.startswith(name)]
    nearest = get_close_matches(typed, begun or by_lower, n=1, cutoff=0.0 if begun else 0.5)
    hint = f"did you mean '{by_lower[nearest[0]]}'? " if nearest else ""
    listed = ", ".join(list(by_lower.values())[:20])
    return InputError(f"unknown {what} {str(word)[:80]!r}; {hint}(known: {listed})")
