"""Where a run stands on its route, and the postsolve of what the current stage reports."""

import math
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from distsum.certificates.certificate import Certificate
from distsum.core.types import Array
from distsum.methods.base import Outcome
from distsum.methods.state import Fields, State
from distsum.prepare.preparation import Preparation, PresolveSettings

_SETTINGS = Fields(origin="origin", scale="scale", cleaned="cleaned", presolved="presolve")
_POSITION = Fields(
    method="stage",
    first="is_first",
    number="repeats",
    iterations="iterations",
    x="x",
    fun="fun",
    bound="bound",
    message="message",
)


@dataclass(frozen=True)
class Position:
    """The current stage, how its problem is presolved, and what the earlier stages have left."""

    settings: PresolveSettings = field(default_factory=PresolveSettings)
    stage: str = ""  # empty until the policy has seen the presolved problem
    is_first: bool = True  # no answer has been audited yet
    repeats: int = 0  # of this stage, with other settings
    iterations: int = 0  # of the earlier stages
    # Their incumbent, in the user's variables; its value and bound; and why it was no answer.
    x: Array | None = None
    fun: float = math.inf
    bound: float = -math.inf
    message: str = ""

    def state(self) -> State:
        return _SETTINGS.save(self.settings) | _POSITION.save(self)

    @classmethod
    def from_state(cls, state: State) -> Self:
        return cls(PresolveSettings(**_SETTINGS.load(state)), **_POSITION.load(state))


def postsolve_rows(rows: Array, preparation: Preparation, position: Position) -> Array:
    """Put rows of a trajectory, in place, into the user's variables and the run's numbering."""
    rows["iteration"] += position.iterations
    rows["best"] = np.minimum(rows["best"], position.fun)
    if "x" in (rows.dtype.names or ()):
        rows["x"] = preparation.original_point(rows["x"])
    return rows


def postsolve_outcome(own: Outcome, preparation: Preparation, position: Position) -> Outcome:
    row = own.last_row
    return replace(
        own,
        x=_point(own.x, preparation),
        x_last=_point(own.x_last, preparation),
        iterations=own.iterations + position.iterations,
        certificate=postsolve_certificate(own.certificate, preparation),
        last_row=None if row is None else postsolve_rows(row, preparation, position),
    )


def postsolve_certificate(own: Certificate, preparation: Preparation) -> Certificate:
    original = preparation.original_multipliers
    if (farkas := own.farkas) is not None:
        point = preparation.original_point(farkas.point)
        farkas = replace(farkas, point=point, multipliers=original(farkas.multipliers))
    multipliers = own.multipliers and original(own.multipliers)
    return replace(own, multipliers=multipliers, pole=_point(own.pole, preparation), farkas=farkas)


def _point(y: Array | None, preparation: Preparation) -> Array | None:
    return None if y is None else preparation.original_point(y)
