"""The local solver that feeds the search with points, on one rank."""

import math
from typing import NamedTuple

from distsum.certificates.certificate import Certificate
from distsum.core.types import Array
from distsum.methods.gradient import endings
from distsum.methods.gradient.descent import Descent
from distsum.methods.state import unless_empty
from distsum.prepare.presolved import PresolvedProblem
from distsum.process.control import now

_ITERATIONS, _SECONDS = 30, 0.3  # for one descent


class Found(NamedTuple):
    x: Array
    value: float
    unbounded: bool = False
    path: Certificate = Certificate()  # the ray or the pole that it ended on


class LocalSolver:
    def __init__(self, whole: PresolvedProblem, tol: float) -> None:
        self._whole = whole
        self._descent = Descent(whole, tol)
        self._descent.begin(whole.centre)  # which finds the size of the values
        self.unit = unit if (unit := self._descent.gauge.unit) > 0 else 1.0

    def descend(self, x: Array) -> Found:
        give_up, p, escape = now() + _SECONDS, self._descent.begin(x), self._descent.escape
        if self._whole.nonlinear is not None:  # a descent would leave them
            return Found(x, p.at.true)
        while p.ending == endings.RUNNING and p.iteration < _ITERATIONS and now() < give_up:
            p = self._descent.iterate(p)
        # This descent is short and may have begun far out, so its own probes can have seen nothing.
        if p.ending != endings.UNBOUNDED and math.isfinite(p.at.true):
            for d in escape.rays(p.x, self._whole.centre):
                if escape.limit_along(p.x, d) == -math.inf:
                    return Found(p.x, p.at.true, True, Certificate(ray=d))
            if (pole := escape.pole_near(p.x)) is not None:
                return Found(p.x, p.at.true, True, Certificate(pole=pole))
        ray, pole = unless_empty(p.ray), unless_empty(p.pole)
        return Found(p.x, p.at.true, p.ending == endings.UNBOUNDED, Certificate(ray=ray, pole=pole))
