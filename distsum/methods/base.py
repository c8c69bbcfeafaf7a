"""The interface between the driver and a method.

A method sees the presolved problem, which is always minimised. It returns a point and a
certificate, and the audit turns those into a status.
"""

import math
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from distsum.certificates.certificate import Certificate
from distsum.compiled.kernels import helper
from distsum.core.types import Array
from distsum.interface.options import Options
from distsum.methods.state import State

_DENSE_RECORDS = 10_000  # iterations that are all recorded, by default


@dataclass(frozen=True)
class WarmStart:
    """What a method inherits from the stage before it, or from a checkpoint of an older version."""

    x: Array  # the incumbent, in the presolved variables
    fun: float = math.inf  # its value; infinite if x is not known to be feasible
    bound: float = -math.inf  # a proved lower bound
    start_values: Array = field(default_factory=lambda: np.empty(0))  # NaN for a start not made
    x_last: Array | None = None  # the last iterate, if that is another point
    unit: float = 1.0  # as in `Outcome`


@dataclass(frozen=True)
class Plan:
    """The user's options, and the method's place in the run."""

    options: Options
    watched: bool  # a callback wants every record, with its iterate, before the run goes on
    warm_start: WarmStart | None = None
    first_iteration: int = 0  # the run's number for the method's iteration 0

    @property
    def keeps_x(self) -> bool:
        return self.watched or self.options.record_x

    def records(self, iteration: int) -> bool:
        """Return whether this iteration of the method gets a row in the trajectory."""
        every, number = self.options.record_every, self.first_iteration + iteration
        return on_grid.py_func(number, every or 1, every is None)  # type: ignore[attr-defined]


@helper
def on_grid(iteration: int, every: int, thin: bool) -> bool:
    """Return whether to record. Thinning keeps 9,000 rows for each further tenfold of a run."""
    while thin and iteration > _DENSE_RECORDS * every:
        every *= 10
    return iteration % every == 0


@dataclass
class Outcome:
    """A method's incumbent and certificate. Once the method is done, the audit gives a status."""

    x: Array | None = None
    fun: float = math.nan
    x_last: Array | None = None
    iterations: int = 0
    certificate: Certificate = field(default_factory=Certificate)
    at_limit: bool = False  # it has not ended by its own termination test
    handover: str = ""  # why it has left the problem to the next stage, if it has
    remark: str = ""  # why it proved nothing, and what the user can try
    unit: float = 1.0  # gaps are relative to the value, or to this if the value is smaller
    start_values: Array = field(default_factory=lambda: np.empty(0))
    last_row: Array | None = None  # the trajectory's row for `iterations`, if that is known


class Method(Protocol):
    """Every call is collective: all ranks make it, and all get the same answer."""

    limit: int  # on iterations

    @property
    def state_version(self) -> int:
        """A number that rises whenever a key of `state` or its meaning changes."""

    @property
    def done(self) -> bool: ...

    def advance(self, until: float) -> Array:
        """Work until about this time by the clock, and return the new rows of the trajectory.

        Where the work is cut never changes its result. Raises Stopped, with the state unchanged,
        if the run must stop in the middle of something that cannot be cut.
        """

    def outcome(self) -> Outcome: ...

    def state(self) -> State:
        """Return plain arrays that mean the same on any number of ranks."""

    def restore(self, state: State) -> None: ...


def within(value: float, bound: float, tol: float, unit: float) -> bool:
    """Return whether value − bound ≤ tol·max(|value|, unit)."""
    return math.isfinite(value) and value - bound <= tol * max(abs(value), unit)
