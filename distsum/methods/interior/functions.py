"""The curved parts of a lifted program. Each term is a function of one lifted variable."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse

from distsum._types import Array
from distsum.methods.interior.cones import Scalars
from distsum.parallel.team import Team

Function = Callable[[Array], tuple[Array, Array, Array]]  # as `TermRows.local`
_LEAST_RATIO = 0.1  # of the mean: a ratio that passes through 0 does not become small by that
_LOG_ZERO = -1e300  # finite, so that a zero exponent still cancels it


def squares(z: Array) -> tuple[Array, Array, Array]:
    return z[:, 0] ** 2, 2 * z, np.full_like(z, 2.0)


def logarithms(z: Array) -> tuple[Array, Array, Array]:
    return np.maximum(np.log(z[:, 0]), _LOG_ZERO), 1 / z, -1 / z**2


class Terms:
    """Functions of `arguments`: those that some rank lists, and otherwise the identity."""

    def __init__(
        self, arguments: Scalars, own: list[tuple[slice, Function]], team: Team, fixed: Array
    ) -> None:
        self.arguments, self._own, self._team = arguments, own, team
        self.variable = arguments.variable
        self._constant = np.flatnonzero(fixed[arguments.variable] | (arguments.slope == 0))

    def at(self, w: Array) -> Array:
        """Collective: the values, and their first and second derivatives, as three rows."""
        z, slope = self.arguments.at(w), self.arguments.slope
        table = np.zeros((3, len(z)))
        table[0], table[1] = z, slope
        found = [(where, function(z[where, None])) for where, function in self._own]
        for where, (value, first, second) in self._team.pooled(found):
            table[0, where], table[1, where] = value, first[:, 0] * slope[where]
            table[2, where] = second[:, 0] * slope[where] ** 2
        table[1:, self._constant] = 0.0  # which may be infinite there
        return table


class Sums:
    """Weighted sums of terms, one for each of `rows`."""

    def __init__(self, terms: Terms, weights: scipy.sparse.csr_array, rows: slice) -> None:
        self.terms, self.weights, self.rows = terms, weights, rows
        self._transposed = weights.T
        own = np.repeat(np.arange(rows.start, rows.stop), np.diff(weights.indptr))
        self.pattern = own, terms.variable[weights.indices]  # of `slopes`

    def slopes(self, table: Array) -> Array:
        return self.weights.data * table[1][self.weights.indices]

    def bends(self, table: Array, y: Array) -> Array:
        """The diagonal Hessian of the rows times their multipliers, by term."""
        return (self._transposed @ y) * table[2]


class Ratios(NamedTuple):
    """Components weight·N/D, where N and D are numbers of terms and D has the sign of `side`."""

    top: Array
    bottom: Array
    weight: Array
    side: Array

    def pattern(self, terms: Terms) -> tuple[Array, Array]:
        """The rows and columns of `Quotients.hessian`."""
        a, b = terms.variable[self.top], terms.variable[self.bottom]
        return np.concatenate([a, b, a, b]), np.concatenate([a, b, b, a])


class Quotients:
    """The ratios at a point, with derivatives by the variables of N and of D."""

    def __init__(self, ratios: Ratios, table: Array, weight: Array) -> None:
        self._top, self._bottom = top, bottom = table[:, ratios.top], table[:, ratios.bottom]
        self._factor = np.where(ratios.side * bottom[0] > 0, weight / bottom[0], np.nan)
        self.values = self._factor * top[0]
        self._growth = bottom[1] / bottom[0]
        self.by_top, self.by_bottom = self._factor * top[1], -self.values * self._growth

    def hessian(self) -> Array:
        """With g the ratio's gradient and d = ∇D/D: −(gdᵀ + dgᵀ), and the terms' own bends."""
        (above, below), across = self._bends(), -self.by_top * self._growth
        return np.concatenate([above, below - 2 * self.by_bottom * self._growth, across, across])

    def correction(self) -> Array:
        """What makes each 2×2 block convex.

        For any κ > 0, adding (g + κd)(g + κd)ᵀ/2κ turns −(gdᵀ + dgᵀ) into a square. κ is the size
        of the ratio, which makes that independent of all units.
        """
        a, d, sizes, (above, below) = self.by_top, self._growth, np.abs(self.values), self._bends()
        kappa = np.maximum(sizes, _LEAST_RATIO * sizes.mean() or 1.0)
        half, lean = (d != 0) / (2 * kappa), self.by_bottom + kappa * d
        own = half * a * a - np.minimum(above, 0), half * lean * lean - np.minimum(below, 0)
        return np.concatenate([*own, *[half * a * lean] * 2])

    def _bends(self) -> tuple[Array, Array]:
        return self._factor * self._top[2], -self.values * self._bottom[2] / self._bottom[0]
