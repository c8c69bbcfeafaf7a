"""The state of one descent."""

import math
from dataclasses import dataclass, field, fields
from typing import Self

import numpy as np

from distsum.core.types import Array
from distsum.methods.gradient import endings, settings
from distsum.methods.state import State, unboxed
from distsum.prepare.objective import Evaluation


@dataclass
class Point:
    """Arrays here are replaced, never changed, so a shallow copy is a snapshot."""

    x: Array
    origin: Array  # the start
    at: Evaluation
    warm: Array  # for the projection
    steps: Array  # the last few, and the changes of the gradient over them
    changes: Array
    smoothing: float = 0.0
    smoothed_x: Array = field(default_factory=lambda: np.empty(0))  # for the smoothing before
    recent: Array = field(default_factory=lambda: np.empty(0))  # values, for the line search
    ending: int = endings.RUNNING
    iteration: int = 0
    second_order: int = 0  # whether it has gone on to Newton or secant steps
    spectral: float = 1.0  # the length of the next spectral step
    damping: float = settings.FIRST_DAMPING
    step: float = 0.0  # the distance covered in this iteration
    next_probe: int = settings.FIRST_PROBE  # the iteration at which to look for a ray or a pole
    probed_size: float = 0.0  # of x, at the last look
    mark: float = math.inf  # the value at the last real progress
    mark_iteration: int = 0
    polishing: int = 0  # iterations left for making a stationary point one that proves a bound
    # The way on, if no point is the best.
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
        values = unboxed(state)
        values["at"] = Evaluation(*(values[name] for name in Evaluation._fields))
        return cls(**{one.name: values[one.name] for one in fields(cls) if one.name in values})
