"""What the driver asks of a method. Values here are minimised; the driver restores the sign."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from distsum.certificates.certificate import Certificate
from distsum.compiled.kernels import helper
from distsum.core.types import Array
from distsum.interface.options import Options
from distsum.methods.state import State, unboxed

_DENSE_RECORDS = 10_000  # iterations that are all recorded, by default


@dataclass(frozen=True)
class Plan:
    options: Options
    watched: bool  # a callback wants every record, with its iterate, before the run goes on

    @property
    def keeps_x(self) -> bool:
        return self.watched or self.options.record_x

    def records(self, iteration: int) -> bool:
        every = self.options.record_every
        return on_grid.py_func(iteration, every or 1, every is None)  # type: ignore[attr-defined]


@helper
def on_grid(iteration: int, every: int, thin: bool) -> bool:
    """Whether to record. Thinning keeps 9,000 rows for each further tenfold of a long run."""
    while thin and iteration > _DENSE_RECORDS * every:
        every *= 10
    return iteration % every == 0


@dataclass
class Outcome:
    """Where a method stands. Once it is done, the audit gives this a status."""

    x: Array | None = None
    fun: float = math.nan
    x_last: Array | None = None
    iterations: int = 0
    certificate: Certificate = field(default_factory=Certificate)
    at_limit: bool = False  # it ended only for want of iterations
    remark: str = ""  # why it proved nothing, and what the user can try
    unit: float = 1.0  # gaps are relative to the value, or to this if the value is smaller
    start_values: Array = field(default_factory=lambda: np.empty(0))
    last_row: Array | None = None  # the trajectory's row for `iterations`, if that is known


class Method(Protocol):
    """Every call is collective, and gives the same answer on all ranks."""

    limit: int  # on iterations

    @property
    def done(self) -> bool: ...

    def advance(self, until: float) -> Array:
        """Work until about this time by the clock, and return the new rows of the trajectory.

        Where the work is cut never changes its result. Raises Stopped, with the state unchanged,
        if the run must stop in the middle of something that cannot be cut.
        """

    def outcome(self) -> Outcome: ...

    def state(self) -> State:
        """Plain arrays that mean the same on any number of ranks."""

    def restore(self, state: State) -> None: ...


def saved_fields(owner: object, names: Iterable[str]) -> State:
    """The attributes that have these names after an underscore."""
    return {name: np.asarray(getattr(owner, f"_{name}")) for name in names}


def restore_fields(owner: object, names: Iterable[str], state: State) -> None:
    """Undo `saved_fields`. One that an older format lacks keeps its value."""
    for name, value in unboxed({name: state[name] for name in state.keys() & names}).items():
        setattr(owner, f"_{name}", value)


def within(value: float, bound: float, tol: float, unit: float) -> bool:
    """Whether the value is at most the tolerance above the bound."""
    return math.isfinite(value) and value - bound <= tol * max(abs(value), unit)
