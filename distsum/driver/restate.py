"""What a method reports, in the user's variables and counted on from the attempts before."""

from dataclasses import replace

import numpy as np

from distsum._types import Array
from distsum.driver.ladder import Attempt
from distsum.methods.base import Outcome
from distsum.methods.evidence import Evidence
from distsum.prepared.preparation import Preparation


def rows(new: Array, preparation: Preparation, attempt: Attempt) -> Array:
    """Changes these rows of the trajectory in place."""
    new["iteration"] += attempt.iterations
    new["best"] = np.minimum(new["best"], attempt.fun)
    if "x" in (new.dtype.names or ()):
        new["x"] = preparation.stated_point(new["x"])
    return new


def outcome(own: Outcome, preparation: Preparation, attempt: Attempt) -> Outcome:
    return replace(
        own,
        x=_point(own.x, preparation),
        x_last=_point(own.x_last, preparation),
        iterations=own.iterations + attempt.iterations,
        evidence=evidence(own.evidence, preparation),
        last_row=None if own.last_row is None else rows(own.last_row, preparation, attempt),
    )


def evidence(own: Evidence, preparation: Preparation) -> Evidence:
    stated = preparation.stated_multipliers
    if (conflict := own.conflict) is not None:
        at = preparation.stated_point(conflict.point)
        conflict = replace(conflict, point=at, multipliers=stated(conflict.multipliers))
    multipliers, pole = own.multipliers and stated(own.multipliers), _point(own.pole, preparation)
    return replace(own, multipliers=multipliers, pole=pole, conflict=conflict)


def _point(y: Array | None, preparation: Preparation) -> Array | None:
    return None if y is None else preparation.stated_point(y)
