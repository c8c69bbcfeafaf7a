"""Stopping early, on a signal or at the time limit.

Stopping is cooperative: a signal handler only sets a flag. A method asks its `Control` between two
steps, where its state can be saved. A long library call inside a step calls `check_interrupt`,
which abandons the step by raising `Stopped`.
"""

import contextlib
import logging
import math
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, ClassVar, TypeVar

from distsum.core.errors import DistsumError

Value = TypeVar("Value")
Interval = tuple[float, float]  # a beginning and an end, in seconds
log = logging.getLogger("distsum")
SIGNALS = (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT)
# A launcher may forward a Ctrl-C that this rank has also had from the terminal. Two within this
# many seconds therefore count as one.
_ECHO = 1.0
# Seconds past the time limit for work that cannot be saved half done. Without them a short limit
# would end every invocation before it had taken a step.
_GRACE = 0.8
_SILENCE = 2.0  # seconds without output, after which the log names the current activity
_LIBRARY_THREAD = "distsum library call"
_POLL = 0.05  # seconds between two checks for an interrupt while a call runs in a thread


class Stopped(DistsumError):
    """Work was abandoned because the run must stop. The method's state is as it was before."""


def now() -> float:
    """Return the seconds on the monotonic clock, which kernels read too."""
    return time.clock_gettime(time.CLOCK_MONOTONIC)


class Control:
    """One rank's signals, time limit and solving time.

    All methods are local, and clocks and signals differ between ranks. So the ranks must agree, as
    by `Team.any`, before any of them acts on an answer.
    """

    _overhead = 0.0  # seconds that this process has spent loading and compiling
    _compilations: ClassVar[list[Interval]] = []  # those that the other ranks have not heard of

    def __init__(self) -> None:
        self.began = now()
        self.start_timing(0.0)
        self.time_limit = math.inf  # counted from `began`
        self._assured = -math.inf  # the solving time before which the limit does not apply
        self.signalled = False
        self._first_ctrl_c = math.inf
        self._finishing = self._unsavable = False
        self._late_at = math.inf  # the solving time at which the limit was first seen to be past
        self.announce("setting up")

    def start_timing(self, earlier: float) -> None:
        """Start the solving time at `earlier`, the seconds that previous invocations have used."""
        self._epoch = now() - earlier - Control._overhead

    @property
    def epoch(self) -> float:
        """Return the t for which now() − t is the solving time, which leaves out compilation."""
        return self._epoch + Control._overhead

    @property
    def deadline(self) -> float:
        return max(self.began + self.time_limit, self._assured + Control._overhead)

    def assure(self, seconds: float) -> None:
        """Guarantee this much more solving time, even if that exceeds the time limit."""
        self._assured = max(self._assured, now() - Control._overhead + seconds)

    @staticmethod
    @contextlib.contextmanager
    def not_solving() -> Iterator[None]:
        """Leave the duration of a block, such as compilation, out of the solving time."""
        began, before = now(), Control._overhead
        try:
            yield
        finally:
            Control._overhead = before + now() - began  # such blocks may nest

    @staticmethod
    @contextlib.contextmanager
    def compiling() -> Iterator[None]:
        """Do as `not_solving`, and note the interval, which other ranks may spend waiting."""
        began = now()
        try:
            with Control.not_solving():
                yield
        finally:
            Control._compilations.append((began, now()))

    def announce(self, activity: str) -> None:
        """Name the activity that begins. The log reports it if it takes long."""
        self._activity, self._next_report = activity, now() - Control._overhead + _SILENCE

    def must_stop(self) -> bool:
        """Return whether to stop at a point where the state can be saved."""
        return self.must_abandon() if self._unsavable else self._is_due()

    def must_abandon(self) -> bool:
        """Return whether to stop work that would be lost. The time limit has a grace period."""
        solving = now() - Control._overhead
        if not self._is_due():
            return False
        self._late_at = min(self._late_at, solving)
        return self.signalled or solving > self._late_at + _GRACE

    def _is_due(self) -> bool:
        """Return whether a signal has come or the time is up, and report a long activity."""
        if (solving := now() - Control._overhead) > self._next_report:
            log.info("still %s  (%.1f s)", self._activity, now() - self.epoch)
            self._next_report = solving + min(max(_SILENCE, (now() - self.began) / 4), 60.0)
        return not self._finishing and (self.signalled or now() > self.deadline)

    def check(self) -> None:
        if self.must_abandon():
            raise Stopped("stopped")

    @contextlib.contextmanager
    def in_one_piece(self, activity: str) -> Iterator[None]:
        """Mark work that no checkpoint can save half done: `must_stop` acts as `must_abandon`."""
        earlier, self._unsavable = (self._activity, self._unsavable), True
        self.announce(activity)
        try:
            yield
        finally:
            self._activity, self._unsavable = earlier

    @contextlib.contextmanager
    def finishing(self) -> Iterator[None]:
        """Ignore signals and the time limit during a block, which saves the run."""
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
                if now() > self._first_ctrl_c + _ECHO:  # a second Ctrl-C ends a call that hangs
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


class CompileTime:
    """Leaves out of this rank's solving time the intervals in which any other rank compiled.

    A rank that needs fewer kernels than another waits for it in the next collective call. The
    ranks' clocks have no common origin, so intervals are measured from the last exchange, which all
    ranks leave at about the same moment.
    """

    def __init__(self) -> None:
        self._exchanged_at = now()
        Control._compilations.clear()

    def own_intervals(self) -> list[Interval]:
        """Return the intervals in which this rank has compiled since the last exchange."""
        origin = self._exchanged_at
        return [(began - origin, ended - origin) for began, ended in Control._compilations]

    def exchanged(self, intervals: list[Interval]) -> None:
        """Complete an exchange, given the `own_intervals` of all ranks together."""
        moment = now()
        if intervals:
            elapsed, own = moment - self._exchanged_at, self.own_intervals()
            Control._overhead += _covered(intervals, elapsed) - _covered(own, elapsed)
            Control._compilations.clear()
        self._exchanged_at = moment


def _covered(intervals: list[Interval], limit: float) -> float:
    """Return the length of the union of the intervals, between 0 and the limit."""
    length = reached = 0.0
    for began, ended in sorted(intervals):
        if (end := min(ended, limit)) > (start := max(began, reached)):
            length, reached = length + end - start, end
    return length


_running: ContextVar[Control | None] = ContextVar("running", default=None)
_interruptible = ContextVar("abandonable", default=False)


@contextlib.contextmanager
def interruptible() -> Iterator[None]:
    """Allow `check_interrupt` to raise during a block.

    It may raise on one rank alone, so the caller must tell the others, as `Team.together` does.
    """
    token = _interruptible.set(True)
    try:
        yield
    finally:
        _interruptible.reset(token)


def must_abandon() -> bool:
    """Return whether `check_interrupt` would raise, for a library's callback, which cannot.

    The answer stays true once it is, so call `check_interrupt` when the library has returned.
    """
    control = _running.get()
    return control is not None and control.must_abandon() and _interruptible.get()


def check_interrupt() -> None:
    """Raise Stopped if the run must stop and the current work is `interruptible`."""
    if must_abandon():
        raise Stopped("stopped")


def run_interruptibly(call: Callable[[], Value], *, blas: bool = False) -> Value:
    """Return the result of a long call that has no callback but releases the GIL.

    The call runs in a thread, which is left running if this raises Stopped. Set `blas` if the call
    uses BLAS, which frees its buffers at exit: Python must then wait for the thread before exiting.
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


def abandoned_call_blocks_exit() -> bool:
    """Return whether an abandoned library call would keep the process from exiting."""
    return any(
        thread.name == _LIBRARY_THREAD and not thread.daemon for thread in threading.enumerate()
    )
