"""A heartbeat failure detector, which ends a job that has lost a node or a network link.

MPI waits for a lost peer for as long as the network does, which can be for ever. So a thread of
each rank sends the next rank an empty message at regular intervals, however busy the solver is.
"""

import contextlib
import math
import os
import threading
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from distsum.core.errors import InputError

# The default timeout in seconds. It is long because a library call that holds the GIL delays beats.
SILENCE = 120.0
_BEATS = 8  # sent within one timeout
_BEAT, _LAST = range(2)  # the message tags of an ordinary beat, and of a rank's last
_NOTHING = np.empty(0, np.uint8)


def _allowed_silence(comm: Any) -> float:
    """Return the timeout in seconds, or 0 for none. Collective.

    Rank 0's setting counts, since not every launcher passes environment variables to all ranks.
    """
    given = comm.bcast(os.environ.get("DISTSUM_SILENCE") or SILENCE)
    with contextlib.suppress(ValueError):
        if 0 <= float(given) < math.inf:
            return float(given)
    raise InputError(
        f"DISTSUM_SILENCE must be a number of seconds, or 0 for no limit, not {given!r}"
    )


class Heartbeat:
    """Sends beats to the next rank and expects them from the previous. Construction is collective.

    After `silence` seconds without a beat, a thread calls `lost(reason)`, which must end the job.
    """

    def __init__(self, comm: Any, silence: float, lost: Callable[[str], None]) -> None:
        self._comm, self._silence, self._lost = comm.Dup(), silence, lost
        self._previous, self._next = ((comm.rank + way) % comm.size for way in (-1, 1))
        self._heard, self._previous_has_left = True, False
        self._stop_beating, self._stop_counting = threading.Event(), threading.Event()
        # Missed beats are counted in a second thread, since any MPI call may block on a lost peer.
        self._beating = threading.Thread(target=self._beat, daemon=True)
        self._beating.start()
        threading.Thread(target=self._count, daemon=True).start()

    def close(self) -> None:
        """Stop, and drain the beats, which a later communicator might receive. Collective."""
        self._stop_beating.set()
        self._beating.join()
        sent = self._comm.Isend(_NOTHING, self._next, _LAST)
        while not self._previous_has_left:
            self._receive()
        sent.Wait()
        self._stop_counting.set()
        self._comm.Free()

    def _beat(self) -> None:
        while not self._stop_beating.wait(self._silence / _BEATS):
            self._comm.Send(_NOTHING, self._next, _BEAT)
            # Some MPI libraries report a waiting message only at the second probe.
            while any(self._comm.Iprobe(self._previous) for _ in range(2)):
                self._receive()

    def _receive(self) -> None:
        from mpi4py import MPI

        status = MPI.Status()
        self._comm.Recv(_NOTHING, self._previous, status=status)
        self._heard, self._previous_has_left = True, status.tag == _LAST

    def _count(self) -> None:
        """Count missed beats and not seconds, so that a job survives being suspended."""
        missed = 0
        while not self._stop_counting.wait(self._silence / _BEATS):
            missed, self._heard = 0 if self._heard else missed + 1, False
            if missed == _BEATS:
                self._lost(
                    f"nothing has come from rank {self._previous} for {self._silence:g} s, so a "
                    "node or a link seems lost; ending the job. The last checkpoint stands: use "
                    "--resume. If that rank was only busy, raise DISTSUM_SILENCE (seconds)"
                )


@contextlib.contextmanager
def listening(comm: Any, lost: Callable[[str], None]) -> Iterator[None]:
    """Run the heartbeat during a block, if the MPI library supports threads.

    Entering and leaving are both collective, so an exception must be raised on all ranks or none.
    """
    from mpi4py import MPI

    silence = _allowed_silence(comm)
    if not silence or MPI.Query_thread() != MPI.THREAD_MULTIPLE:
        yield
        return
    with contextlib.closing(Heartbeat(comm, silence, lost)):
        yield
