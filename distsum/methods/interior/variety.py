"""What makes one start differ from another.

With a large gap every start would be drawn to the same central path. So a start either keeps near
to a random point, or first follows its own weights of the ratios and keeps near to where that ends.
"""

import numpy as np

from distsum.core.types import Array
from distsum.methods.interior import settings
from distsum.methods.interior.position import LEAD, SUM, nothing
from distsum.methods.interior.program import Program
from distsum.prepare.presolved import PresolvedProblem


class Variety:
    """A start does not depend on how many there are."""

    def __init__(self, presolved: PresolvedProblem, program: Program, seed: int) -> None:
        self._instance, self._seed = presolved, seed
        self._ratios = 0 if program.ratios is None else len(program.ratios.numerator)

    def guess(self, start: int) -> Array:
        presolved = self._instance
        x, region = presolved.space.guess, presolved.region.enclosure
        if not start:
            return x
        width, reach = (
            region.ub - region.lb,
            settings.SPREAD * np.maximum(np.abs(x), presolved.scale),
        )
        drawn = np.random.default_rng([self._seed, start]).uniform(-1, 1, len(x))
        reach = np.where(width < settings.REACH * reach, width, reach)
        return np.clip(x + reach * drawn, region.lb, region.ub)

    def aim(self, start: int) -> int:
        return LEAD if start % 2 and self._ratios > 1 else SUM

    def freedom(self, start: int) -> float:
        own_point = start or self._instance.x0 is not None
        return settings.NEARBY if own_point and self.aim(start) == SUM else 1.0

    def emphasis(self, start: int, aim: int) -> Array | None:
        """A sum's best point is often where one ratio is at its best, in too narrow a basin for a
        random point to hit. So the first starts that lead follow one ratio each."""
        if aim != LEAD:
            return None if aim == SUM else nothing()
        if start // 2 < self._ratios <= settings.FEW_RATIOS:
            return np.where(np.arange(self._ratios) == start // 2, 1.0, settings.FAINT)
        return settings.FAINT ** np.random.default_rng([self._seed, start]).random(self._ratios)
