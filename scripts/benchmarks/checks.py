"""What makes an answer count. Nothing here trusts what a solver says about itself."""

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
TOLERANCE = 1e-6


class WrongAnswer(Exception):
    """Voids a row: a time means nothing unless the answer is right."""


def require(holds: object, complaint: str) -> None:
    if not holds:
        raise WrongAnswer(complaint)


def require_feasible(who: str, violation: float) -> None:
    require(violation <= TOLERANCE, f"{who} misses a constraint by {violation:.2g}")


def require_close(who: str, value: float, reference: float, tolerance: float = TOLERANCE) -> None:
    """Two-sided: a value that beats the reference shows that the reference is wrong."""
    close = abs(value - reference) <= tolerance * abs(reference)
    require(close, f"{who} has the value {value:.10g}, not {reference:.10g}")


def require_same_bits(first: Array, second: Array) -> None:
    require(first.tobytes() == second.tobytes(), "the answer depends on the number of ranks")


def point(who: str, x: Array | None) -> Array:
    if x is None or not np.isfinite(x).all():
        raise WrongAnswer(f"{who} gave no finite point")
    return x


def excess(left: Array, right: Array) -> float:
    """The most by which left ≤ right fails, relative to the right side if that is above 1."""
    return float(np.max((left - right) / np.maximum(1.0, np.abs(right)), initial=0.0))
