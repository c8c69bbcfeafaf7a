"""Rows of the trajectory, for the methods whose loop is in Python."""

import numpy as np

from distsum.core.types import Array
from distsum.interface.result import STAGES, row_type
from distsum.methods.base import Plan
from distsum.prepare.presolved import PresolvedProblem
from distsum.process.control import now


class Recorder:
    def __init__(self, presolved: PresolvedProblem, plan: Plan, stage: str) -> None:
        self._control, self._stage = presolved.control, STAGES.index(stage)
        self._keeps_x, self._type = plan.keeps_x, row_type(presolved.n * plan.keeps_x)

    def row(
        self, k: int, fun: float, best: float, bound: float, step: float, start: int, x: Array
    ) -> tuple:
        """Return the row of iteration k, which holds x only if that is to be kept."""
        row = k, fun, best, bound, step, now() - self._control.epoch, self._stage, start
        return (*row, x) if self._keeps_x else row

    def table(self, *rows: tuple) -> Array:
        return np.array(list(rows), self._type)
