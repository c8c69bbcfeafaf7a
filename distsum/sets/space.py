"""A region with the sizes of its variables, its projection, and one point of it.

Both are costly on a large sparse region, so neither is made until it is needed.
"""

import logging
from functools import cached_property

import numpy as np

from distsum.compiled.callbacks import Callbacks
from distsum.core.types import Array
from distsum.sets.lp import LinearProgram
from distsum.sets.multipliers import EmptySet
from distsum.sets.projector import Projector
from distsum.sets.region import FeasibleRegion

log = logging.getLogger("distsum")
_MOVED = 1e-9  # of a variable's size: a projection that moves x0 by less only rounds it


class Space:
    """Nothing here is collective, and every rank computes the same bits."""

    def __init__(
        self, region: FeasibleRegion, scale: Array, x0: Array | None, calls: Callbacks
    ) -> None:
        self.region, self.scale, self._x0, self._calls = region, scale, x0, calls
        if (region.enclosure.lb > region.enclosure.ub).any():
            raise EmptySet

    @cached_property
    def project(self) -> Projector:
        return Projector(self.region, self._calls)

    @cached_property
    def guess(self) -> Array:
        """x0, or a point near the middle of the bounds. It need not meet the rows."""
        if self._x0 is not None:
            return self._x0
        lb, ub, balls = self.region.lb, self.region.ub, self.region.balls
        margin = np.minimum(self.scale, (ub - lb) / 2)
        return np.clip(balls[0][0] if balls else 0.0, lb + margin, ub - margin)

    @cached_property
    def point(self) -> Array:
        """The point of the region nearest to the guess, or failing that any."""
        region, scale = self.region, self.scale
        point = self.project.attempt(self.guess, scale**2)
        if point is None and region.rows:
            solution = LinearProgram(region, scale).minimise(np.zeros(region.n))
            if solution.x is not None:
                point = self.project.attempt(solution.x, scale**2)
        if point is None:
            raise EmptySet
        if self._x0 is not None and (np.abs(point - self._x0) > _MOVED * scale).any():
            log.info("x0 is outside the constraint set; starting from its projection")
        return point
