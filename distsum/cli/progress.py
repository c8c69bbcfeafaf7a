"""Progress on standard error: a live bar on a terminal, plain lines in a batch log."""

import contextlib
import logging
import math
import os
import sys
from typing import Any

from distsum.cli.errors import say
from distsum.cli.estimate import Estimate
from distsum.core.types import Array
from distsum.interface.result import STAGES
from distsum.model.problem import Problem
from distsum.process.control import now
from distsum.process.launch import launchers_terminal

log = logging.getLogger("distsum")


class Display(logging.Handler):
    """Also prints the solver's log, so that its lines and the bar do not overwrite each other."""

    def __init__(self, speaks: bool, verbose: bool = False) -> None:
        super().__init__()
        self._speaks, self._verbose = speaks, verbose
        self._terminal = _terminal() if speaks and not verbose else None
        self._began, self._next = now(), now() + (0.5 if self._terminal else 1.0)
        self._bar: Any = None
        self._estimate = Estimate()
        self._level, self._propagate = log.level, log.propagate
        log.setLevel(logging.DEBUG if verbose else logging.INFO)
        log.addHandler(self)
        log.propagate = False

    def emit(self, record: logging.LogRecord) -> None:
        if self._speaks:
            say(record.getMessage(), sys.stderr)

    def introduce(self, problem: Problem, ranks: int) -> None:
        goal = {"min": "minimise a sum of", "max": "maximise a sum of", "feasible": "meet"}
        goal |= {"minimax": "minimise the largest of", "maximin": "maximise the smallest of"}
        what = "inequality" if problem.sense == "feasible" else "component"
        sizes = _count(problem.m, what), _count(problem.n, "variable"), _count(ranks, "rank")
        log.info("%s: %s %s in %s, on %s", problem._source, goal[problem.sense], *sizes)

    def show(self, row: Array, limit: int) -> None:
        if searching := STAGES[row["stage"]] == "global":
            self._estimate.note(float(row["seconds"]), float(row["best"]), float(row["bound"]))
        if not self._speaks or now() < self._next:
            return
        text = f"{STAGES[row['stage']]}  iteration {row['iteration']:,}  best {row['best']:.9g}"
        if math.isfinite(row["bound"]):
            text += f"  bound {row['bound']:.9g}"
        if searching:
            text += self._estimate.words(float(row["best"]))
        if not self._terminal:
            log.info("%s  (%.1f s)", text, row["seconds"])
            self._next = now() + min(max(1.0, (now() - self._began) / 4), 60.0)
            return
        if self._bar is None:
            from rich import progress

            columns: Any = [
                progress.BarColumn(20),
                progress.TimeElapsedColumn(),
                "{task.description}",
            ]
            self._bar = progress.Progress(
                *columns, console=_console(self._terminal), transient=True
            )
            self._bar.start()
            self._task = self._bar.add_task(text, total=None)
        # Only the paper's methods are expected to run to their limit.
        total = limit if STAGES[row["stage"]] in ("ring", "random", "sgpm") else None
        self._bar.update(self._task, description=text, completed=int(row["iteration"]), total=total)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.stop()
        if self._terminal not in (None, sys.stderr):
            with contextlib.suppress(OSError):
                self._terminal.close()
        log.removeHandler(self)
        log.setLevel(self._level)
        log.propagate = self._propagate
        super().close()


def _terminal() -> Any:
    """Where a bar can be drawn, or None. A launcher forwards through a pipe, and whole lines."""
    if sys.stderr.isatty():
        return sys.stderr
    with contextlib.suppress(OSError):
        if path := launchers_terminal():
            return open(os.open(path, os.O_WRONLY | os.O_NOCTTY), "w", errors="backslashreplace")
    return None


def _console(terminal: Any) -> Any:
    from rich.console import Console

    if terminal is sys.stderr:
        return Console(stderr=True)
    return Console(file=terminal, width=os.get_terminal_size(terminal.fileno()).columns or None)


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun if number == 1 else noun.replace('ty', 'tie') + 's'}"
