"""The local solver that gives the search its incumbents: a short run of `gradient` on one rank."""

import math
from typing import NamedTuple

from distsum.core.types import Array
from distsum.interface.log import silent_subproblem
from distsum.methods.gradient import endings
from distsum.methods.gradient.descent import Descent
from distsum.methods.state import unless_empty
from distsum.prepare.presolved import PresolvedProblem
from distsum.process.control import now

_MAX_ITERATIONS, _MAX_SECONDS = 30, 0.3  # of one solve


class LocalSolution(NamedTuple):
    """The point at which a local solve ended. `ray` and `pole` are as in `Certificate`."""

    x: Array
    value: float
    is_unbounded: bool = False
    ray: Array | None = None
    pole: Array | None = None


class LocalSolver:
    def __init__(self, presolved: PresolvedProblem, tol: float) -> None:
        self._presolved = presolved
        self._descent = Descent(presolved, tol)
        self._descent.begin(presolved.centre)  # which measures the objective's typical size
        self.unit = unit if (unit := self._descent.gauge.unit) > 0 else 1.0

    def solve(self, x: Array) -> LocalSolution:
        """Descend from x. With nonlinear constraints, which a step would violate, only evaluate."""
        deadline, p, recession = now() + _MAX_SECONDS, self._descent.begin(x), self._descent.escape
        if self._presolved.nonlinear is not None:
            return LocalSolution(x, p.at.true)
        with silent_subproblem():
            while (
                p.ending == endings.RUNNING and p.iteration < _MAX_ITERATIONS and now() < deadline
            ):
                p = self._descent.iterate(p)
        # The descent is short and may have begun far out, so its own tests can have missed these.
        if p.ending != endings.UNBOUNDED and math.isfinite(p.at.true):
            for ray in recession.rays(p.x, self._presolved.centre):
                if recession.limit_along(p.x, ray) == -math.inf:
                    return LocalSolution(p.x, p.at.true, True, ray=ray)
            if (pole := recession.pole_near(p.x)) is not None:
                return LocalSolution(p.x, p.at.true, True, pole=pole)
        is_unbounded = p.ending == endings.UNBOUNDED
        return LocalSolution(
            p.x, p.at.true, is_unbounded, unless_empty(p.ray), unless_empty(p.pole)
        )
