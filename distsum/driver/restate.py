"""What a method reports, in the user's variables and counted on from the attempts before."""

from dataclasses import replace

import numpy as np

from distsum.certificates.certificate import Certificate
from distsum.core.types import Array
from distsum.driver.ladder import Attempt
from distsum.methods.base import Outcome
from distsum.prepare.preparation import Preparation


def rows(new: Array, preparation: Preparation, attempt: Attempt) -> Array:
    """Changes these rows of the trajectory in place."""
    new["iteration"] += attempt.iterations
    new["best"] = np.minimum(new["best"], attempt.fun)
    if "x" in (new.dtype.names or ()):
        new["x"] = preparation.original_point(new["x"])
    return new


def outcome(own: Outcome, preparation: Preparation, attempt: Attempt) -> Outcome:
    return replace(
        own,
        x=_point(own.x, preparation),
        x_last=_point(own.x_last, preparation),
        iterations=own.iterations + attempt.iterations,
        certificate=certificate(own.certificate, preparation),
        last_row=None if own.last_row is None else rows(own.last_row, preparation, attempt),
    )


def certificate(own: Certificate, preparation: Preparation) -> Certificate:
    original = preparation.original_multipliers
    if (conflict := own.farkas) is not None:
        at = preparation.original_point(conflict.point)
        conflict = replace(conflict, point=at, multipliers=original(conflict.multipliers))
    multipliers, pole = own.multipliers and original(own.multipliers), _point(own.pole, preparation)
    return replace(own, multipliers=multipliers, pole=pole, farkas=conflict)


def _point(y: Array | None, preparation: Preparation) -> Array | None:
    return None if y is None else preparation.original_point(y)
