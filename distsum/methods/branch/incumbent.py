"""The best feasible point that a search has found."""

import math
from abc import ABC, abstractmethod

from distsum.core.types import Array

RESOLUTION = 1e-10  # relative differences below this are lost in the LPs
NEAR_LIMIT = 1 / 16  # of the tolerance: how near a point is taken to a limit that none attains
_NEARLY = 0.999  # of the tolerance, so that rounding cannot leave a closed gap open


class Incumbent(ABC):
    """`x` is feasible and `value` is computed from it. No LP is taken at its word."""

    def __init__(self, tol: float, floor: float) -> None:
        self.x: Array | None = None
        self.value = math.inf
        self._tol, self._floor = tol, floor

    @abstractmethod
    def offer(self, x: Array) -> None:
        """Take x if it is better, and feasible or within rounding of it."""

    def tolerance(self, value: float) -> float:
        return self._tol * max(abs(value), self._floor)

    def cutoff(self, least_size: float = 0.0) -> float:
        """Only lower points are sought. It is a little above the least bound that would do."""
        best = self.value
        gap = max(_NEARLY * self.tolerance(best), RESOLUTION * max(abs(best), least_size))
        return best - gap if best < math.inf else best
