"""When to stop early: signals and the time limit. Handlers set a flag, and return."""

import contextlib
import math
import signal
import threading
import time
from collections.abc import Iterator
from typing import Any

from distsum._errors import DistsumError

SIGNALS = (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT)
_ECHO = 1.0  # seconds within which a launcher may pass on a Ctrl-C that this rank got too


class Stopped(DistsumError):
    """Work was abandoned because the run must stop. The method's state is as it was before."""


def now() -> float:
    """The clock that kernels read too."""
    return time.clock_gettime(time.CLOCK_MONOTONIC)


class Control:
    """This rank's own view. Ranks must agree before any of them acts on it."""

    _overhead = 0.0  # seconds that this process has spent loading and compiling

    def __init__(self) -> None:
        self.began = now()
        self.start_timing(0.0)
        self.deadline = math.inf
        self.signalled = False
        self._first_ctrl_c = math.inf
        self._finishing = False

    def start_timing(self, earlier: float) -> None:
        self._epoch = now() - earlier - Control._overhead

    @property
    def epoch(self) -> float:
        """now() − epoch is the run's solving time, across resumes."""
        return self._epoch + Control._overhead

    @staticmethod
    @contextlib.contextmanager
    def not_solving() -> Iterator[None]:
        began, before = now(), Control._overhead
        try:
            yield
        finally:
            Control._overhead = before + now() - began  # such blocks may nest

    def must_stop(self) -> bool:
        return not self._finishing and (self.signalled or now() > self.deadline)

    @contextlib.contextmanager
    def finishing(self) -> Iterator[None]:
        """For the last step of a run, which no checkpoint could stand for."""
        self._finishing = True
        try:
            yield
        finally:
            self._finishing = False

    def check(self) -> None:
        if self.must_stop():
            raise Stopped("stopped")

    def catch_signals(self) -> dict[int, Any]:
        """Install the handlers, and return the ones that they replace."""

        def handle(number: int, _: object) -> None:
            self.signalled = True
            if number == signal.SIGINT:
                self._first_ctrl_c = min(self._first_ctrl_c, now())
                if now() > self._first_ctrl_c + _ECHO:  # the way out of a function that hangs
                    self._first_ctrl_c = math.inf
                    raise KeyboardInterrupt

        if threading.current_thread() is not threading.main_thread():
            return {}
        return {number: signal.signal(number, handle) for number in SIGNALS}

    @contextlib.contextmanager
    def catching_signals(self) -> Iterator[None]:
        previous = self.catch_signals()
        try:
            yield
        finally:
            for number, handler in previous.items():
                signal.signal(number, signal.SIG_DFL if handler is None else handler)
