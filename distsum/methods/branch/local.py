"""The local solver that gives the search its incumbents: a short run of `gradient` on one rank."""

from typing import NamedTuple

from distsum.core.types import Array
from distsum.methods.gradient import Descent, Ending
from distsum.methods.state import unless_empty
from distsum.prepare.presolved import PresolvedProblem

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
        self.unit = unit if (unit := self._descent.scales.unit) > 0 else 1.0

    def solve(self, x: Array) -> LocalSolution:
        """Descend from x. With nonlinear constraints, which a step would violate, only evaluate."""
        if self._presolved.nonlinear is not None:
            return LocalSolution(x, self._descent.begin(x).fun)
        last = self._descent.run_briefly(x, _MAX_ITERATIONS, _MAX_SECONDS)
        is_unbounded = last.ending is Ending.UNBOUNDED
        ray, pole = unless_empty(last.ray), unless_empty(last.pole)
        return LocalSolution(last.x, last.fun, is_unbounded, ray, pole)
