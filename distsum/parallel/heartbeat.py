"""Ending a job in which a rank has fallen silent, as behind a cut link.

MPI waits for a lost peer for as long as the network does, which can be for ever. So a thread of
each rank sends the next rank a beat now and then, however busy the solver is.
"""

import contextlib
import math
import os
import threading
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from distsum.core.errors import InputError

SILENCE = 120.0  # seconds; a library call that holds Python's lock delays the beats as long
_BEATS = 8  # in that time
_BEAT, _LAST = range(2)  # tags
_NOTHING = np.empty(0, np.uint8)


def _allowed_silence(comm: Any) -> float:
    """Collective, since not every launcher hands variables on. In seconds; 0 for any."""
    given = comm.bcast(os.environ.get("DISTSUM_SILENCE") or SILENCE)
    with contextlib.suppress(ValueError):
        if 0 <= float(given) < math.inf:
            return float(given)
    raise InputError(
        f"DISTSUM_SILENCE must be a number of seconds, or 0 for no limit, not {given!r}"
    )


class Heartbeat:
    """Collective to build. `lost` gets the reason, in a thread of its own, and ends the job."""

    def __init__(self, comm: Any, silence: float, lost: Callable[[str], None]) -> None:
        self._comm, self._silence, self._lost = comm.Dup(), silence, lost
        self._before, self._after = ((comm.rank + way) % comm.size for way in (-1, 1))
        self._heard, self._before_has_left = True, False
        self._quiet, self._over = threading.Event(), threading.Event()
        # The one that counts calls no MPI function, since any might wait for the lost peer.
        self._beating = threading.Thread(target=self._beat, daemon=True)
        self._beating.start()
        threading.Thread(target=self._count, daemon=True).start()

    def close(self) -> None:
        """Collective. No beat stays under way, for a later communicator to take as its own."""
        self._quiet.set()
        self._beating.join()
        sent = self._comm.Isend(_NOTHING, self._after, _LAST)
        while not self._before_has_left:
            self._receive()
        sent.Wait()
        self._over.set()
        self._comm.Free()

    def _beat(self) -> None:
        while not self._quiet.wait(self._silence / _BEATS):
            self._comm.Send(_NOTHING, self._after, _BEAT)
            # Some libraries show a message only at the second look.
            while any(self._comm.Iprobe(self._before) for _ in range(2)):
                self._receive()

    def _receive(self) -> None:
        from mpi4py import MPI

        status = MPI.Status()
        self._comm.Recv(_NOTHING, self._before, status=status)
        self._heard, self._before_has_left = True, status.tag == _LAST

    def _count(self) -> None:
        """Beats are counted, not seconds, so that a job that was suspended goes on."""
        missed = 0
        while not self._over.wait(self._silence / _BEATS):
            missed, self._heard = 0 if self._heard else missed + 1, False
            if missed == _BEATS:
                self._lost(
                    f"nothing has come from rank {self._before} for {self._silence:g} s, so a node "
                    "or a link seems lost; ending the job. The last checkpoint stands: use "
                    "--resume. If that rank was only busy, raise DISTSUM_SILENCE (seconds)"
                )


@contextlib.contextmanager
def listening(comm: Any, lost: Callable[[str], None]) -> Iterator[None]:
    """Collective, and all ranks must leave it, if need be by the same exception."""
    from mpi4py import MPI

    silence = _allowed_silence(comm)
    if not silence or MPI.Query_thread() != MPI.THREAD_MULTIPLE:
        yield
        return
    with contextlib.closing(Heartbeat(comm, silence, lost)):
        yield
