"""When to stop early: signals and the time limit. Handlers set a flag, and return.

Methods ask their `Control` between steps. A long library call deep inside a step asks
`check_interrupt`.
"""

import contextlib
import logging
import math
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, TypeVar

from distsum.core.errors import DistsumError

Value = TypeVar("Value")
log = logging.getLogger("distsum")
SIGNALS = (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT)
_ECHO = 1.0  # seconds within which a launcher may pass on a Ctrl-C that this rank got too
# Seconds past the time limit for work that cannot be saved half done. Without them a short limit
# would end every invocation before it had taken a step.
_GRACE = 0.8
_SILENCE = 2.0  # seconds without news, after which the user is told what is going on
_LIBRARY_THREAD = "distsum library call"
_POLL = 0.05  # seconds between two looks at a call that runs in a thread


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
        self.time_limit = math.inf  # counted from `began`
        self._assured = -math.inf  # the solving time before which the limit does not apply
        self.signalled = False
        self._first_ctrl_c = math.inf
        self._finishing = self._patient = False
        self._late_at = math.inf  # the solving time at which the limit was first seen to be past
        self.announce("setting up")

    def start_timing(self, earlier: float) -> None:
        self._epoch = now() - earlier - Control._overhead

    @property
    def epoch(self) -> float:
        """now() − epoch is the run's solving time, across resumes."""
        return self._epoch + Control._overhead

    @property
    def deadline(self) -> float:
        return max(self.began + self.time_limit, self._assured + Control._overhead)

    def assure(self, seconds: float) -> None:
        """Allow this much solving from now on, whatever the time limit, and compiling besides."""
        self._assured = max(self._assured, now() - Control._overhead + seconds)

    @staticmethod
    @contextlib.contextmanager
    def not_solving() -> Iterator[None]:
        began, before = now(), Control._overhead
        try:
            yield
        finally:
            Control._overhead = before + now() - began  # such blocks may nest

    def announce(self, activity: str) -> None:
        """Name the work that begins, in case it takes long."""
        self._activity, self._next_word = activity, now() - Control._overhead + _SILENCE

    def must_stop(self) -> bool:
        return self.must_abandon() if self._patient else self._is_due()

    def must_abandon(self) -> bool:
        """As `must_stop`, for work that is lost by stopping."""
        solving = now() - Control._overhead
        if not self._is_due():
            return False
        self._late_at = min(self._late_at, solving)
        return self.signalled or solving > self._late_at + _GRACE

    def _is_due(self) -> bool:
        if (solving := now() - Control._overhead) > self._next_word:
            log.info("still %s  (%.1f s)", self._activity, now() - self.epoch)
            self._next_word = solving + min(max(_SILENCE, (now() - self.began) / 4), 60.0)
        return not self._finishing and (self.signalled or now() > self.deadline)

    def check(self) -> None:
        if self.must_abandon():
            raise Stopped("stopped")

    @contextlib.contextmanager
    def in_one_piece(self, activity: str) -> Iterator[None]:
        """For work that no checkpoint could stand for, so that stopping means abandoning it."""
        earlier, self._patient = (self._activity, self._patient), True
        self.announce(activity)
        try:
            yield
        finally:
            self._activity, self._patient = earlier

    @contextlib.contextmanager
    def finishing(self) -> Iterator[None]:
        """For saving the run, which nothing may cut short."""
        self._finishing = True
        try:
            yield
        finally:
            self._finishing = False

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        """Make this the control that `check_interrupt` asks."""
        token = _running.set(self)
        try:
            yield
        finally:
            _running.reset(token)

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


_running: ContextVar[Control | None] = ContextVar("running", default=None)
_interruptible = ContextVar("abandonable", default=False)


@contextlib.contextmanager
def interruptible() -> Iterator[None]:
    """Work in which `check_interrupt` may raise on one rank alone. The caller must then tell the
    others."""
    token = _interruptible.set(True)
    try:
        yield
    finally:
        _interruptible.reset(token)


def must_abandon() -> bool:
    """For a library's callback. Once true it stays so: call `check_interrupt` when the library
    returns."""
    control = _running.get()
    return control is not None and control.must_abandon() and _interruptible.get()


def check_interrupt() -> None:
    if must_abandon():
        raise Stopped("stopped")


def run_interruptibly(call: Callable[[], Value], *, blas: bool = False) -> Value:
    """For a long call that has no callback but lets other threads run. Abandoned, it runs on.

    BLAS frees its buffers when the process exits, so Python must wait for a call that uses it.
    """
    ends: list[tuple[Any, BaseException | None]] = []

    def run() -> None:
        try:
            ends.append((call(), None))
        except BaseException as error:
            ends.append((None, error))

    thread = threading.Thread(target=run, name=_LIBRARY_THREAD, daemon=not blas)
    thread.start()
    while thread.is_alive():
        check_interrupt()
        thread.join(_POLL)
    value, error = ends[0]
    if error is not None:
        raise error
    return value


def would_linger() -> bool:
    """Whether an abandoned call would keep the process from exiting."""
    return any(
        thread.name == _LIBRARY_THREAD and not thread.daemon for thread in threading.enumerate()
    )
