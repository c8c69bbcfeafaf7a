"""One job at a time for each run file."""

import contextlib
import errno
import fcntl
import glob
import itertools
import os
import time
from pathlib import Path

from distsum.core.errors import InputError, StorageError, located
from distsum.files.atomic import signature
from distsum.files.kinds import HDF5_ENDINGS, Kind, require_kind

_PATIENCE = 3.0  # seconds for the ranks of a job that was just killed to let go


class Claim:
    """Holds a lock beside the file; the system drops it however the process ends.

    Some cluster file systems have no locks, or none between nodes. So before each write the file
    is also checked to be the one that this job last saw.
    """

    def __init__(self, path: Path, patience: float = _PATIENCE) -> None:
        self.path, self.target = path, Path(os.path.realpath(path))
        if os.path.exists(self.target) and not self.target.is_file():
            raise InputError(f"{path}: is not an ordinary file, so it cannot be the run file")
        self._lock_path = self.target.with_name(f".{self.target.name}.lock")
        try:
            self._lock = self._acquire(time.monotonic() + patience)
        except OSError as error:
            cause = "its folder does not exist" if error.errno == errno.ENOENT else error.strerror
            raise InputError(f"cannot write the run file {path}: {cause}") from None
        self.remember()

    @classmethod
    def numbered(cls, path: Path) -> "Claim":
        """The first free name among run.h5, run-1.h5, run-2.h5, …"""
        for number in itertools.count():
            candidate = path.with_stem(f"{path.stem}-{number}") if number else path
            if os.path.lexists(candidate):
                continue
            try:
                claim = cls(candidate, patience=0)
            except _Taken:
                continue
            if not claim.exists:
                return claim
            claim.release()
        raise AssertionError

    @property
    def exists(self) -> bool:
        return self._seen is not None

    def refuse_other_kinds(self) -> None:
        """`overwrite` is for what is, or is named as, an HDF5 file; but not for other data."""
        kinds = {Kind.RUN, Kind.DAMAGED_HDF5, Kind.HDF5_PROBLEM}
        if self.target.suffix.lower() in HDF5_ENDINGS:
            kinds = set(Kind) - {Kind.OTHER_HDF5}
        with located(str(self.path)):
            require_kind(self.target, "a run", *kinds)

    def remember(self) -> None:
        self._seen = self._identity()

    def verify(self) -> None:
        if self._identity() not in (None, self._seen):
            raise StorageError(
                f"another job has written {self.path} since this one began; this job stops and "
                "leaves that file alone. Give each job its own --out"
            )

    def remove_leftovers(self) -> None:
        """Temporary files of a job that was killed while writing."""
        for leftover in self.target.parent.glob(f".{glob.escape(self.target.name)}.????????.tmp"):
            with contextlib.suppress(OSError):
                leftover.unlink()

    def release(self) -> None:
        with contextlib.suppress(OSError):
            self._lock_path.unlink()
        os.close(self._lock)

    def _identity(self) -> tuple[int, bytes] | None:
        """By content: `touch`, and some network file systems, change times and inode numbers."""
        try:
            return signature(self.target)
        except OSError:
            return (0, b"") if os.path.exists(self.target) else None

    def _acquire(self, give_up: float) -> int:
        while True:
            lock = os.open(self._lock_path, os.O_RDWR | os.O_CREAT, 0o666)
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                # The holder before us may have removed the file that we locked.
                if os.fstat(lock).st_ino == self._lock_path.stat().st_ino:
                    return lock
            except (BlockingIOError, FileNotFoundError):
                pass
            except OSError:  # no locks here
                return lock
            os.close(lock)
            if time.monotonic() >= give_up:
                raise _Taken(
                    f"{self.path} is in use by another job that is still running; "
                    "wait for it, or choose another --out"
                )
            time.sleep(0.05)


class _Taken(InputError):
    pass
