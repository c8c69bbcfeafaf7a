"""From the records of all starts to the rows of one trajectory."""

import math

import numpy as np

from distsum.core.types import Array
from distsum.interface.result import STAGES, row_type
from distsum.methods.base import Plan
from distsum.methods.incremental.survey import RECORD
from distsum.methods.state import State

_COLUMNS = ("start", "iteration", "fun", "best", "step", "seconds")  # of a record, before its x
_START, _ITERATION, _FUN, _BEST, _, _SECONDS = range(RECORD)


class Trajectory:
    def __init__(self, name: str, plan: Plan, n: int, bound: float) -> None:
        self._stage, self._bound = STAGES.index(name), bound
        self.width, self._saved = RECORD + n * plan.keeps_x, RECORD + n * plan.options.record_x
        self._waiting = np.empty((0, self.width))  # of starts that have run ahead of the others
        self._best, self._none = math.inf, self.rows(self._waiting)

    def merge(self, records: list[Array], passed: float) -> Array:
        """One row for each iteration that all starts have `passed`: that of the lowest start."""
        if not records and not len(self._waiting):
            return self._none
        waiting = np.concatenate([self._waiting, *records])
        ready = waiting[:, _ITERATION] <= passed
        self._waiting, ready = waiting[~ready], waiting[ready]
        if not len(ready):
            return self._none
        ready = ready[np.lexsort((ready[:, _START], ready[:, _FUN], ready[:, _ITERATION]))]
        firsts = np.flatnonzero(np.diff(ready[:, _ITERATION], prepend=-1))
        merged = ready[firsts]
        best = np.minimum(np.minimum.reduceat(ready[:, _BEST], firsts), self._best)
        merged[:, _BEST] = np.minimum.accumulate(best)
        merged[:, _SECONDS] = np.maximum.reduceat(ready[:, _SECONDS], firsts)
        self._best = merged[-1, _BEST]
        return self.rows(merged)

    def rows(self, records: Array) -> Array:
        rows = np.zeros(len(records), row_type(self.width - RECORD))
        for column, name in enumerate(_COLUMNS):
            rows[name] = records[:, column]
        rows["stage"], rows["bound"] = self._stage, self._bound
        if self.width > RECORD:
            rows["x"] = records[:, RECORD : self.width]
        return rows

    def state(self) -> State:
        return {"waiting": self._waiting[:, : self._saved], "best_row": np.array(self._best)}

    def restore(self, state: State) -> None:
        self._waiting = np.full((len(state["waiting"]), self.width), math.nan)
        self._waiting[:, : state["waiting"].shape[1]] = state["waiting"]
        self._best = float(state["best_row"])
