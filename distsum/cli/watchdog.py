"""Leaving at once on a signal that arrives before there is any work to save.

Loading, compiling and waiting for another rank can take minutes without looking at the flag that
a handler sets, and inside a C library Python does not even run the handler. So a thread listens.
"""

import os
import signal
import threading
from collections.abc import Callable

from distsum.process.control import SIGNALS, Control

_GRACE = 0.7  # seconds in which the ranks may still stop together, which launchers like better


class Watchdog:
    def __init__(self, control: Control, leave: Callable[[], None]) -> None:
        self._control, self._leave, self._off = control, leave, threading.Event()
        if threading.current_thread() is not threading.main_thread():
            self._off.set()  # no signal comes here
            return
        self._reader, self._writer = os.pipe()
        os.set_blocking(self._writer, False)
        self._previous = signal.set_wakeup_fd(self._writer)
        self._thread = threading.Thread(target=self._watch, daemon=True)
        self._thread.start()

    def close(self) -> None:
        if not self._off.is_set():
            self._off.set()
            signal.set_wakeup_fd(self._previous)
            os.write(self._writer, b"\0")
            self._thread.join()
            os.close(self._writer)
            os.close(self._reader)

    def _watch(self) -> None:
        signalled = self._control.signalled
        while not signalled and not self._off.is_set():
            signalled = os.read(self._reader, 1)[0] in SIGNALS
        if not self._off.wait(_GRACE):
            self._leave()
