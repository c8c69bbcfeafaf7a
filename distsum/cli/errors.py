"""How an expected error ends the program."""

import contextlib
import os
import sys
from typing import TextIO

from distsum.core.errors import DistsumError, StorageError


def complain(error: DistsumError, speaks: bool) -> int:
    """Print the message on one rank, and return the exit code."""
    if speaks:
        say(f"distsum: error: {error}", sys.stderr)
    return 74 if isinstance(error, StorageError) else 2


def say(text: str, stream: TextIO) -> OSError | None:
    """Print, or return why not: a full log or a closed pipe must not end a run."""
    try:
        print(text, file=stream, flush=True)
    except OSError as error:
        # Python would try the buffered text again as it exits, and change the exit code.
        with contextlib.suppress(OSError), open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())
        return error
    return None
