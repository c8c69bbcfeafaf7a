"""The clock, inside kernels: a long call hands control back in time for signals."""

import ctypes
import time

import numpy as np

from distsum.compiled.kernels import helper
from distsum.compiled.structs import Integers, Struct, call

_GETTIME = ctypes.cast(ctypes.CDLL(None).clock_gettime, ctypes.c_void_p).value


class Clock(Struct):
    """The clock of `process.control.now`, and the time by which a kernel must return."""

    function: int  # the address of clock_gettime
    which: int  # its clock id
    reading: Integers  # a struct timespec
    failed: Integers  # set when a Python callback has raised
    deadline: float


def new_clock(failed: np.ndarray) -> Clock:
    reading = np.zeros(2, np.int64)
    return Clock(function=_GETTIME, which=time.CLOCK_MONOTONIC, reading=reading, failed=failed)


@helper
def read(clock: Clock) -> float:
    """Return the time in seconds."""
    call(clock.function, clock.which, clock.reading)
    return clock.reading[0] + 1e-9 * clock.reading[1]


@helper
def must_return(clock: Clock) -> bool:
    """Return whether a Python callback has failed or the deadline has passed."""
    return clock.failed[0] != 0 or read(clock) > clock.deadline
