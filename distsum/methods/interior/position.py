"""Where a start stands: its iterate, and what has been found out on the way."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from distsum.core.types import Array
from distsum.methods.interior import settings
from distsum.methods.interior.level import Level
from distsum.methods.interior.point import Point, Saved
from distsum.methods.interior.program import Values

# Which program is solved: that of the components' sum, of their largest, or of an excess.
TOTAL, WORST, EXCESS = range(3)
# What is minimised: its objective; that with a start's own weights; nothing, until the rows are
# nearly met; or nothing, until they are met, since far out any row is met to within its rounding.
SUM, LEAD, ENTRY, FOOTHOLD = range(4)
RUNNING, SETTLED, STALLED, UNBOUNDED, FEASIBLE, EMPTY, OUTGROWN = range(7)


def nothing() -> Array:
    return np.empty(0)


@dataclass(frozen=True, eq=False)
class Progress(Saved):
    goal: int
    start: int
    aim: int
    first_gap: float
    unit: float  # the size below which a value counts as zero
    horizon: float  # the size of w at which to look for a ray
    steepness: float  # the size of the gradient at which to look for a pole
    reach: float  # the size of w beyond which it is far out
    iterations: int = 0
    ending: int = RUNNING
    detours: int = 0  # programs that this start has solved before
    fun: float = math.inf  # of x, whether or not it is in X
    inside: bool = False
    footed: bool = False  # a point of X of ordinary size has been seen
    passes: bool = False  # the first-order test
    error: float = math.inf  # by how much the last point that passed was short of a proof
    records: Array = field(default_factory=lambda: np.full(3, math.inf))
    patience: int = settings.PATIENCE
    miss: float = math.inf  # of the rows of X when that was last halved, before any footing,
    stuck: int = 0  # and the iterations since
    ray: Array = field(default_factory=nothing)
    falls: bool = False  # without limit, along the ray
    pole: Array = field(default_factory=nothing)
    # With a level: the least value so far, and its x, scaled; the rounds, and those in vain.
    least: float = math.inf
    best: Array = field(default_factory=nothing)
    rounds: int = 0
    failures: int = 0
    chosen: Array = field(default_factory=nothing)  # the working set, if there is one,
    wider: Array = field(default_factory=nothing)  # and the next


@dataclass(frozen=True, eq=False)
class Position:
    p: Point
    at: Values
    progress: Progress
    level: Level | None = None

    def having(self, **changes: Any) -> "Position":
        progress = object.__new__(Progress)  # `replace` would take a tenth of a small iteration
        vars(progress).update(vars(self.progress), **changes)
        return Position(self.p, self.at, progress, self.level)
