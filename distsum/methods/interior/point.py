"""An iterate: all that one iteration hands to the next."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from distsum.core.types import Array
from distsum.methods.interior import settings
from distsum.methods.state import State, unboxed


def tempered(w: Array) -> Array:
    """Sizes to measure a row's residual by. Far out on a ray, large terms that cancel must not
    excuse more than their rounding: the small terms beside them may decide the value."""
    sizes = np.abs(w)
    return np.minimum(sizes, settings.FAR[0] + settings.FAR[1] * sizes)


class Saved:
    """A dataclass of numbers and arrays."""

    def state(self) -> State:
        return {field.name: np.asarray(getattr(self, field.name)) for field in fields(self)}  # type: ignore[arg-type]

    @classmethod
    def from_state(cls, state: State) -> Self:
        return cls(**unboxed(state))


@dataclass(frozen=True, eq=False)
class Point(Saved):
    w: Array
    y: Array  # multipliers of the rows
    s: Array  # slacks of the bounds and cones; kept apart from w, to keep their small digits
    z: Array  # their multipliers
    reach: Array  # beyond which the barrier stops pushing each open slack outward
    blend: float = 1.0  # the share of the convex correction, when one was last needed
    blended: bool = False  # in the last iteration
    pivoted: bool = False
    stale: bool = False  # y is mostly that of dependent rows
    damping: float = 0.0
    lag: float = 0.0  # what the error in the Lagrangian's gradient is worth
    step: float = 0.0

    @cached_property
    def gap(self) -> float:
        return float(self.s @ self.z)


class Direction(NamedTuple):
    w: Array
    y: Array
    s: Array
    z: Array
    primal: float  # the steps to the boundary
    dual: float
    mu: float
    stiffness: float  # the barrier's curvature along it

    @property
    def length(self) -> float:
        return min(self.primal, self.dual, 1.0)
