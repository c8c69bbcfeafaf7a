"""The rows of X as bounds on lifted variables, and the way back to their multipliers."""

import numpy as np

from distsum.core.types import Array
from distsum.methods.interior.cones import Scalars

_ROUNDING = 1e-13  # within which two limits on a variable are one


class Limits:
    """`rows` are ≤ 0, and the first `equalities` of them are 0. They tighten the given bounds."""

    def __init__(self, lower: Array, upper: Array, rows: Scalars, equalities: int) -> None:
        self.lower, self.upper, self.rows = lower.copy(), upper.copy(), rows
        self.equalities = equalities
        level, equal = -rows.offset / rows.slope, np.arange(len(rows.slope)) < equalities
        self._holders = []  # for each side, the row that gives each variable its bound, or −1
        for bound, sign, tighter in ((self.lower, -1, np.maximum), (self.upper, 1, np.minimum)):
            given, chosen = bound.copy(), np.flatnonzero(equal | (sign * rows.slope > 0))
            variable = rows.variable[chosen]
            tighter.at(bound, variable, level[chosen])
            holds = (level[chosen] == bound[variable]) & (bound != given)[variable]
            holder = np.full(len(bound), len(level))
            np.minimum.at(holder, variable[holds], chosen[holds])
            self._holders.append(np.where(holder < len(level), holder, -1))
        self._pinch()

    def keep_positive(self, forms: Scalars) -> None:
        """Add bounds that hold on all of X, so that the iterates keep to the terms' domains."""
        level, rising = -forms.offset / forms.slope, forms.slope > 0
        level = np.clip(level, self.lower[forms.variable], self.upper[forms.variable])
        np.maximum.at(self.lower, forms.variable[rising], level[rising])
        np.minimum.at(self.upper, forms.variable[~rising], level[~rising])
        self._pinch()

    def crossed(self) -> Array | None:
        """Multipliers of the rows that prove X empty, if two limits on a variable exclude it."""
        if not (crossing := self.lower > self.upper).any():
            return None
        one = np.zeros(len(crossing))
        one[crossing.argmax()] = 1.0
        return self.multipliers(one)[0] + self.multipliers(-one)[0]

    def multipliers(self, reduced: Array) -> tuple[Array, Array]:
        """Those of the rows that hold back these reduced costs, and what no row holds."""
        holder = np.where(reduced > 0, *self._holders)
        held = np.flatnonzero(holder >= 0)
        rows = np.zeros(len(self.rows.slope))
        rows[holder[held]] = -reduced[held] / self.rows.slope[holder[held]]
        return rows, np.where(holder >= 0, 0.0, reduced)

    def _pinch(self) -> None:
        lower, upper = self.lower, self.upper
        near = np.abs(upper - lower) < _ROUNDING * np.maximum(np.abs(lower), np.abs(upper))
        level = np.where(self._holders[0] < 0, lower, upper)  # a bound, rather than a row
        lower[near] = upper[near] = level[near]
