"""How an expected error ends the program."""

import sys

from distsum._errors import DistsumError, StorageError


def complain(error: DistsumError, speaks: bool) -> int:
    """Print the message on one rank, and return the exit code."""
    if speaks:
        print(f"distsum: error: {error}", file=sys.stderr, flush=True)
    return 74 if isinstance(error, StorageError) else 2
