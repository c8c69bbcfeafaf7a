"""What a solve reports: its result, its progress, and the rows of its trajectory."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from distsum.core.types import Array
from distsum.inputs.names import RowLabels

STAGES = (
    "ring",
    "random",
    "sgpm",
    "gradient",
    "global",
    "interior",
    "simplex",
    "conic",
    "subproblems",
)

# Each status in plain words, and its exit code.
STATUSES = {
    "optimal": ("the best possible value, proved by a bound", 0),
    "feasible": ("every inequality holds", 0),
    "stationary": ("first-order conditions hold; not proved to be the global best", 0),
    "not_attained": ("the best value is only approached as x grows without limit", 0),
    "iteration_limit": ("stopped at the iteration limit; nothing is proved", 0),
    "infeasible": ("no point meets the constraints", 1),
    "unbounded": ("the objective improves without limit", 1),
    "stalled": ("no progress, and no proof", 1),
    "running": ("a checkpoint of a run that is going on, or was killed", 75),
    "time_limit": ("stopped at the time limit", 75),
    "interrupted": ("stopped early, on request or by an error", 75),
}
LABELLED = ("components", "A_ub", "A_eq")


class Details(NamedTuple):
    """Further facts about the best point, for summaries and reports."""

    levels: Array | None = None  # of a feasibility problem
    at_least: Array | None = None  # whether each level is a lower limit
    # By kind of constraint, as in `Result.multipliers`: the indices that hold with equality; the
    # right-hand sides; and, but for the bounds, the left-hand ones.
    binding: Mapping[str, Array] = {}
    limits: Mapping[str, Array] = {}
    values: Mapping[str, Array] = {}
    negated: Array | None = None  # whether each row of A_ub was written as a lower limit
    # Of the inequalities among the constraints: whether each limit is a lower one; the variable
    # that it is a bound of, or −1; and the labels.
    lower: Array | None = None
    bounded: Array | None = None
    labels: RowLabels | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Result:
    """The answer, in the user's sense: a maximisation reports the sum of ratios.

    `x` is the best point and `fun` its value; `x` is None if the constraint set is empty, and
    `fun` is NaN if no point was evaluated. `bound` is a proved limit on the value, and `gap` its
    relative distance from `fun`; both are None if there is none. `violation` is the most by which
    x misses a constraint. `start_values` holds each start's best value, NaN if it has none yet.

    `components` is each component's value at x. `multipliers` has, under A_ub, A_eq, lb, ub, ball
    and inequalities, the change of `fun` for a unit rise of each limit; it is None unless x is
    optimal or stationary and the method has them. `labels` has, under components, A_ub and A_eq,
    None or the rows' names.
    """

    status: str
    message: str
    fun: float
    x: Array | None
    bound: float | None
    gap: float | None
    violation: float | None
    iterations: int
    seconds: float
    ranks: int
    out: Path | None
    names: tuple[str, ...] | None = field(repr=False)
    x_last: Array | None = field(repr=False)
    start_values: Array = field(repr=False)
    components: Array | None = field(repr=False, default=None)
    multipliers: dict[str, Array] | None = field(repr=False, default=None)
    labels: dict[str, RowLabels | None] = field(
        repr=False, default_factory=lambda: dict.fromkeys(LABELLED)
    )
    _details: Details = field(repr=False, default_factory=Details)


@dataclass(frozen=True, eq=False, kw_only=True)
class Progress:
    """What a callback receives for each recorded iteration: the iterate, and the best value yet."""

    iteration: int
    x: Array
    fun: float
    best: float
    step: float
    seconds: float
    stage: str


@functools.cache
def row_type(n: int) -> np.dtype:
    """A row of the trajectory, holding an iterate of n variables if n > 0."""
    fields: list[tuple] = [("iteration", "i8")]
    fields += [(name, "f8") for name in ("fun", "best", "bound", "step", "seconds")]
    fields += [("stage", "i4"), ("start", "i4")]
    return np.dtype([*fields, ("x", "f8", (n,))] if n else fields)
