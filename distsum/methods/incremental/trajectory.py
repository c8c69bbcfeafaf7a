"""The trajectory of a run: one row an iteration from the records of all starts, and its log."""

import math

import numpy as np

from distsum.core.types import Array
from distsum.interface.log import IterationTable
from distsum.interface.result import STAGES, row_type
from distsum.methods.base import Plan
from distsum.methods.incremental.objective_pass import RECORD_COLUMNS, RECORD_SCALARS
from distsum.methods.state import State

_START, _ITERATION, _FUN, _BEST, _SECONDS = (
    RECORD_COLUMNS.index(name) for name in ("start", "iteration", "fun", "best", "seconds")
)


class Trajectory:
    """Merges the records of the starts, which advance at different speeds.

    The row of an iteration is the record of the start whose f is lowest there. It is complete only
    once every running start has reached that iteration, so the records of faster starts must wait.
    """

    def __init__(self, method: str, plan: Plan, n: int, bound: float) -> None:
        self._stage, self._bound = STAGES.index(method), bound
        self.width = RECORD_SCALARS + (n if plan.keeps_x else 0)
        # An x that is kept only for a callback is left out of checkpoints.
        self._stored_width = RECORD_SCALARS + (n if plan.options.record_x else 0)
        self._waiting = np.empty((0, self.width))
        self._best = math.inf
        self._no_rows = self.to_rows(self._waiting)

    def merge(self, records: list[Array], complete_through: float) -> Array:
        """Take new records, and return the rows of the iterations up to `complete_through`."""
        if not records and not len(self._waiting):
            return self._no_rows
        waiting = np.concatenate([self._waiting, *records])
        is_ready = waiting[:, _ITERATION] <= complete_through
        self._waiting, ready = waiting[~is_ready], waiting[is_ready]
        if not len(ready):
            return self._no_rows
        ready = ready[np.lexsort((ready[:, _START], ready[:, _FUN], ready[:, _ITERATION]))]
        firsts = np.flatnonzero(np.diff(ready[:, _ITERATION], prepend=-1))  # of each iteration
        merged = ready[firsts]
        best = np.minimum(np.minimum.reduceat(ready[:, _BEST], firsts), self._best)
        merged[:, _BEST] = np.minimum.accumulate(best)
        merged[:, _SECONDS] = np.maximum.reduceat(ready[:, _SECONDS], firsts)
        self._best = merged[-1, _BEST]
        return self.to_rows(merged)

    def to_rows(self, records: Array) -> Array:
        """Convert a matrix of records to the trajectory's record type."""
        rows = np.zeros(len(records), row_type(self.width - RECORD_SCALARS))
        for column, name in enumerate(RECORD_COLUMNS):
            rows[name] = records[:, column]
        rows["stage"], rows["bound"] = self._stage, self._bound
        if self.width > RECORD_SCALARS:
            rows["x"] = records[:, RECORD_SCALARS : self.width]
        return rows

    def state(self) -> State:
        return {"waiting": self._waiting[:, : self._stored_width], "best_row": np.array(self._best)}

    def restore(self, state: State) -> None:
        self._waiting = np.full((len(state["waiting"]), self.width), math.nan)
        self._waiting[:, : state["waiting"].shape[1]] = state["waiting"]
        self._best = float(state["best_row"])


class IterationLog:
    """The table that `--verbose` prints, with the objective in the user's sense.

    A run may record millions of rows. The table has the first row at or after each of the
    iterations 0, 1, …, 10, 20, …, 100, 200, …, which is nine rows for each tenfold, and the last.
    """

    def __init__(self, *, maximises: bool) -> None:
        self._sign = -1.0 if maximises else 1.0
        self._table = IterationTable(
            ("iteration", 9, "d"), ("objective", 15, ".7e"), ("best", 15, ".7e"), ("step", 9, ".2e")
        )
        self._last_printed = -1

    def add(self, rows: Array) -> None:
        """Print those of the trajectory's new rows that are due."""
        while (k := rows["iteration"].searchsorted(self._next_due())) < len(rows):
            self._print(rows[k])

    def close(self, last_row: Array) -> None:
        """Print the row of the last iteration, unless it has been printed."""
        if last_row["iteration"] > self._last_printed:
            self._print(last_row)

    def _next_due(self) -> int:
        """Return the next iteration that has only one significant digit."""
        if self._last_printed < 0:
            return 0
        unit = 10 ** (len(str(self._last_printed)) - 1)
        return (self._last_printed // unit + 1) * unit

    def _print(self, row: Array) -> None:
        self._last_printed = int(row["iteration"])
        fun, best = self._sign * row["fun"], self._sign * row["best"]
        self._table.row(self._last_printed, fun, best, row["step"])
