"""Rows of the trajectory, for the methods whose loop is in Python."""

import numpy as np

from distsum._control import now
from distsum._result import STAGES, row_type
from distsum._types import Array
from distsum.methods.base import Plan
from distsum.prepared.instance import Instance


class Recorder:
    def __init__(self, instance: Instance, plan: Plan, stage: str) -> None:
        self._control, self._stage = instance.control, STAGES.index(stage)
        self._keeps_x, self._type = plan.keeps_x, row_type(instance.n * plan.keeps_x)

    def row(
        self, k: int, fun: float, best: float, bound: float, step: float, start: int, x: Array
    ) -> tuple:
        """For iteration k."""
        row = k, fun, best, bound, step, now() - self._control.epoch, self._stage, start
        return (*row, x) if self._keeps_x else row

    def table(self, *rows: tuple) -> Array:
        return np.array(list(rows), self._type)
