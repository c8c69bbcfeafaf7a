"""The ray along which an iterate is escaping."""

from collections.abc import Iterator

import numpy as np

from distsum.core.types import Array
from distsum.methods.interior import settings
from distsum.methods.interior.lifting import Lifting
from distsum.methods.interior.system import System

_HELD = 1e-20  # the length of a variable that is to stay out of the ray
_LOST = 1e-3  # a variable that keeps less of its share was not part of the ray
_ROUNDS = 4


def rays(lifting: Lifting, system: System, w: Array) -> Iterator[Array]:
    """Collective. Directions of x in which X is open, made of the variables that have grown.

    Forms that have stayed small are held level, as a ray in the null space of a Quadratic must be.
    """
    program, count = lifting.program, len(lifting.limits.lower)
    size = np.abs(w[:count]).max()
    opened = np.where(w > 0, program.upper == np.inf, program.lower == -np.inf)
    opened[count:] = False
    tried = 0
    for least in (size**-0.5, size**-0.25, 0.3):
        grown = opened & (np.abs(w) > least * size)
        if grown.sum() != tried and (d := _levelled(lifting, system, grown * w / size)) is not None:
            yield d[: lifting.n] * lifting.scale
        tried = grown.sum()


def _levelled(lifting: Lifting, system: System, d: Array) -> Array | None:
    program = lifting.program
    for _ in range(_ROUNDS):
        if not d[: lifting.n].any():
            return None
        miss = -(program.E @ d)
        miss[lifting.forms :] = 0.0
        if (np.abs(miss) <= 100 * settings.ROUNDING * (program.magnitudes @ np.abs(d))).all():
            return d
        moved = d + system.least_change(np.maximum(np.abs(d), _HELD), miss, settings.ROUNDING)
        d = np.where(moved * d > _LOST * d * d, moved, 0.0)
    return None
