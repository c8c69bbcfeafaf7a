"""What a method reports, in the user's variables and counted on from the attempts before."""

from dataclasses import replace

import numpy as np

from distsum._types import Array
from distsum.driver.ladder import Attempt
from distsum.methods.base import Outcome
from distsum.prepared.preparation import Preparation


def rows(new: Array, preparation: Preparation, attempt: Attempt) -> Array:
    """Changes these rows of the trajectory in place."""
    new["iteration"] += attempt.iterations
    new["best"] = np.minimum(new["best"], attempt.fun)
    if "x" in (new.dtype.names or ()):
        new["x"] = preparation.stated_point(new["x"])
    return new


def outcome(own: Outcome, preparation: Preparation, attempt: Attempt) -> Outcome:
    def point(y: Array | None) -> Array | None:
        return None if y is None else preparation.stated_point(y)

    evidence, stated = own.evidence, preparation.stated_multipliers
    if (conflict := evidence.conflict) is not None:
        at = preparation.stated_point(conflict.point)
        conflict = replace(conflict, point=at, multipliers=stated(conflict.multipliers))
    multipliers = evidence.multipliers and stated(evidence.multipliers)
    return replace(
        own,
        x=point(own.x),
        x_last=point(own.x_last),
        iterations=own.iterations + attempt.iterations,
        evidence=replace(
            evidence, multipliers=multipliers, pole=point(evidence.pole), conflict=conflict
        ),
        last_row=None if own.last_row is None else rows(own.last_row, preparation, attempt),
    )
