"""Local methods take one start after another: how many, and the loop over their iterations."""

import logging
import math
from abc import ABC, abstractmethod

import numpy as np

from distsum.core.types import Array
from distsum.methods import structure
from distsum.methods.base import Plan
from distsum.methods.recorder import Recorder
from distsum.prepare.objective import Objective
from distsum.prepare.presolved import PresolvedProblem
from distsum.process.control import Stopped

log = logging.getLogger("distsum")
AGREEING = 12  # starts that end at one value, after which none is made that was not asked for
UNMET = (
    "The excess stopped falling, so the inequalities seem to have no common solution; that is not "
    "proved. Loosen the levels, or bound the variables to allow a proof."
)
# The usual number of starts, and the most entries and variables for which so many are cheap.
_MANY, _MANY_ENTRIES, _MANY_VARIABLES = 24, 10_000, 100
_SOME, _SOME_ENTRIES = 4, 50_000
_INTERIOR_VARIABLES = 2500  # with more, not even a second start is cheap for the interior method
_CUSTOM_COST = 20  # of an entry that a Python function evaluates
_MOST_ITERATIONS = 1000  # in one `advance`, since only those that evaluate f look at the clock


def usual_starts(presolved: PresolvedProblem, *, interior: bool = False) -> int:
    """Several starts where they are cheap and could end in different places."""
    if presolved.pseudoconvex or presolved.feasibility or presolved.is_minimax:
        return 1
    if interior and (presolved.n > _INTERIOR_VARIABLES or structure.wants_a_level(presolved)):
        return 1
    entries = presolved.block.entries + presolved.region.entries
    entries *= _CUSTOM_COST if presolved.block.custom else 1
    if entries <= _MANY_ENTRIES and presolved.n <= _MANY_VARIABLES:
        return _MANY
    return _SOME if entries <= _SOME_ENTRIES else 1


def not_begun(starts: int) -> str:
    """The remark of a run that ends early."""
    return f"{starts} starts are not yet begun." if starts else ""


class FromStarts(ABC):
    """Part of a `Method`. The ranks agree on the time whenever they evaluate `objective`."""

    def __init__(
        self,
        name: str,
        presolved: PresolvedProblem,
        plan: Plan,
        objective: Objective,
        starts: int,
        first: Array,
    ) -> None:
        self._name, self._instance, self._plan, self._objective = name, presolved, plan, objective
        self._recorder = Recorder(presolved, plan, name)
        self._values = np.full(starts, math.nan)  # the least that each start has reached
        self._best_x, self._best = first, math.inf  # of all the points seen in X
        self._iteration = -1  # of the current point, counted across the starts

    @property
    @abstractmethod
    def done(self) -> bool: ...

    @abstractmethod
    def _next(self) -> None:
        """One iteration. Nothing changes until its last collective call has returned."""

    @abstractmethod
    def _row(self) -> tuple:
        """That of the current point."""

    def advance(self, until: float) -> Array:
        objective, rows = self._objective, []
        objective.pause_at, objective.paused = until, False
        try:
            for _ in range(_MOST_ITERATIONS):
                self._next()
                if self._plan.records(self._iteration):
                    rows.append(self._row())
                if self.done or objective.paused or (rows and self._plan.watched):
                    break
        except Stopped:
            if not rows:
                raise
        return self._recorder.table(*rows)

    def _row_at(self, x: Array, fun: float, step: float, start: int) -> tuple:
        bound = self._instance.bound
        return self._recorder.row(self._iteration, fun, self._best, bound, step, start, x)

    def _announce(self) -> None:
        count, asked = len(self._values), self._plan.options.starts
        many = f"{count} starts" if asked else f"up to {count} starts"
        log.info("%s: %s", self._name, many if count > 1 else "1 start")
