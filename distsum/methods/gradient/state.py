"""The state of one descent."""

import math
from dataclasses import dataclass, field, fields
from typing import Any, Self

import numpy as np

from distsum._types import Array
from distsum.methods.base import State
from distsum.prepared.objective import Evaluation

RUNNING, STATIONARY, NOT_ATTAINED, UNBOUNDED, FEASIBLE, STALLED, OUTSIDE, JOINED = range(8)


@dataclass
class Point:
    """Arrays here are replaced, never changed, so a shallow copy is a snapshot."""

    x: Array
    origin: Array
    at: Evaluation
    warm: Array
    steps: Array  # the last few, and the changes of the gradient over them
    changes: Array
    smoothing: float = 0.0
    smoothed_x: Array = field(default_factory=lambda: np.empty(0))  # for the smoothing before
    recent: Array = field(default_factory=lambda: np.empty(0))  # values, for the line search
    ending: int = RUNNING
    iteration: int = 0
    second_order: int = 0
    spectral: float = 1.0
    damping: float = 0.1
    step: float = 0.0
    next_probe: int = 8
    probed_size: float = 0.0
    mark: float = math.inf  # the value at the last real progress
    mark_iteration: int = 0
    # Where it ended without an end.
    ray: Array = field(default_factory=lambda: np.empty(0))
    pole: Array = field(default_factory=lambda: np.empty(0))

    @property
    def blur(self) -> float:
        """What the smoothing adds to the value."""
        return self.at.smooth - self.at.true if self.smoothing else 0.0

    def move(self, x: Array, at: Evaluation) -> None:
        self.step += math.sqrt((x - self.x) @ (x - self.x))
        self.x, self.at = x, at

    def state(self) -> State:
        values = {name: value for name, value in vars(self).items() if name != "at"}
        return {name: np.asarray(value) for name, value in (values | self.at._asdict()).items()}

    @classmethod
    def from_state(cls, state: State) -> Self:
        values: dict[str, Any] = {k: v if v.ndim else v.item() for k, v in state.items()}
        values["at"] = Evaluation(*(values[name] for name in Evaluation._fields))
        return cls(**{one.name: values[one.name] for one in fields(cls) if one.name in values})
