"""The line search: a step is taken if the curved functions keep to their quadratic model.

The rest of a step is exact, so this needs no penalty on the rows. At a feasible point it is
Armijo's test on the barrier function.
"""

import numpy as np

from distsum.core.types import Array
from distsum.methods.interior import settings
from distsum.methods.interior.point import Direction, Point
from distsum.methods.interior.program import Program, Values


class LineSearch:
    """`hessian` is the one that gave the direction, and `dual` the step of the multipliers."""

    def __init__(
        self, program: Program, p: Point, at: Values, d: Direction, hessian: Array, dual: float
    ) -> None:
        self._program, self._p, self._at, self._d = program, p, at, d
        self._slope, self._bend = float(at.gradient @ d.w), program.bend(hessian, d.w)
        self._weights = np.zeros(program.height)  # of the curved rows in the Lagrangian
        if program.curved_rows is not None:
            own = program.curved_rows.rows
            self._weights[own] = np.maximum(p.y[own], p.y[own] + dual * d.y[own])
            self._sizes = program.row_sizes(at, np.maximum(np.abs(p.w), settings.MARGIN))
            self._slope += float(program.pulled(at, self._weights) @ d.w)

    def clear_of_bounds(self, step: float) -> float:
        """Shorten the step until the barrier keeps to its model."""
        d, cones = self._d, self._program.cones
        for _ in range(settings.BACKTRACKS):
            miss = d.mu * cones.barrier_change(self._p.s, step * d.s) - step**2 * d.stiffness / 2
            if miss <= _allowed(step, d.stiffness + max(self._bend, 0.0)):
                break
            step *= settings.BACK_FROM_BOUNDS
        return step

    def true_to_model(self, step: float, unit: float) -> tuple[float, Values] | None:
        """Collective. Halve the step until the functions keep to theirs."""
        at, d = self._at, self._d
        noise = 10 * settings.ROUNDING * (at.size + unit)
        for _ in range(settings.BACKTRACKS):
            new = self._program.at(self._p.w + step * d.w, at.emphasis)
            change = new.objective - at.objective + self._weights @ (new.residual - at.residual)
            miss = change - step * self._slope - step**2 * self._bend / 2
            allowed = _allowed(step, max(self._bend + d.stiffness, 0.0)) + noise
            if miss <= allowed and self._rows_agree(new, step):
                return step, new
            step /= 2
        return None

    def _rows_agree(self, new: Values, step: float) -> bool:
        """While a row's multiplier is small, nothing else keeps a step from running far past it."""
        if self._program.curved_rows is None:
            return True
        own = self._program.curved_rows.rows
        before = self._at.residual[own]
        risen = new.residual[own] - (1 - step) * before
        return bool((risen <= settings.ROW_AGREEMENT * self._sizes[own] + np.abs(before)).all())


def _allowed(step: float, curvature: float) -> float:
    """A share of the fall that Newton's model promises, given its curvature along the step."""
    return settings.AGREEMENT * step * (1 - step / 2) * curvature
