"""The curved parts of a lifted program. Each term is a function of one lifted variable."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse

from distsum.core.types import Array
from distsum.methods.interior.cones import Scalars
from distsum.model.outer.chain import Chain
from distsum.parallel.team import Team

Function = Callable[[Array], tuple[Array, Array, Array]]  # as `TermRows.local`
Piece = tuple[slice, Function, bool]  # some terms, and whether every rank evaluates them
_LEAST_RATIO = 0.1  # of the mean: a ratio that passes through 0 does not become small by that
_LOG_ZERO = -1e300  # finite, so that a zero exponent still cancels it


def squares(z: Array) -> tuple[Array, Array, Array]:
    return z[:, 0] ** 2, 2 * z, np.full_like(z, 2.0)


def logarithms(z: Array) -> tuple[Array, Array, Array]:
    return np.maximum(np.log(z[:, 0]), _LOG_ZERO), 1 / z, -1 / z**2


class Terms:
    """Factors times functions of `arguments`: those that some rank lists, or else the identity.

    Without a team, no rank lists any.
    """

    def __init__(
        self, arguments: Scalars, factors: Array, own: list[Piece], team: Team | None, fixed: Array
    ) -> None:
        self.arguments, self._own, self._team = arguments, own, team
        self._factors = None if (factors == 1).all() else factors
        self.variable, self.straight = arguments.variable, team is None
        self._constant = np.flatnonzero(fixed[arguments.variable] | (arguments.slope == 0))

    def at(self, w: Array) -> Array:
        """Collective: the values, and their first and second derivatives, as three rows."""
        z, slope = self.arguments.at(w), self.arguments.slope
        table = np.zeros((3, len(z)))
        table[0], table[1] = z, slope
        found: tuple[list, list] = [], []
        for where, function, everywhere in self._own:
            found[everywhere].append((where, function(z[where, None])))
        pooled = [] if self._team is None else self._team.pooled(found[False])
        for where, (value, first, second) in pooled + found[True]:
            table[0, where], table[1, where] = value, first[:, 0] * slope[where]
            table[2, where] = second[:, 0] * slope[where] ** 2
        if self._constant.size:  # such a slope counts only in the multipliers, and may be infinite
            table[1, self._constant[~np.isfinite(table[1, self._constant])]] = 0.0
            table[2, self._constant] = 0.0
        return table if self._factors is None else table * self._factors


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
    """Components weight·φ(N/D), where N and D are numbers of terms and D has the sign of `side`."""

    numerator: Array
    denominator: Array
    weight: Array
    side: Array

    def pattern(self, terms: Terms) -> tuple[Array, Array]:
        """The rows and columns of `Quotients.hessian`."""
        a, b = terms.variable[self.numerator], terms.variable[self.denominator]
        return np.concatenate([a, b, a, b]), np.concatenate([a, b, b, a])


class Quotients:
    """The components at a point, with derivatives by the variables of N and of D."""

    def __init__(
        self, ratios: Ratios, chains: list[tuple[slice, Chain]], table: Array, weight: Array
    ) -> None:
        self._top, self._bottom = numerator, denominator = (
            table[:, ratios.numerator],
            table[:, ratios.denominator],
        )
        inverse = np.where(ratios.side * denominator[0] > 0, 1 / denominator[0], np.nan)
        ratio, self._growth = numerator[0] * inverse, denominator[1] * inverse
        self.values, self._outer = weight * ratio, None
        if chains:
            rise, bend = np.ones(len(ratio)), np.zeros(len(ratio))
            slopes = numerator[1] * inverse, -ratio * self._growth
            for where, chain in chains:
                value, rise[where], bend[where] = chain(ratio[where])
                self.values[where] = weight[where] * value
            still = (slopes[0] == 0) & (slopes[1] == 0)  # perhaps at a root's vertical edge
            rise[still] = bend[still] = 0.0
            self._outer, weight = (weight * bend, *slopes), weight * rise
        # But for the outer function's own bend, the derivatives are those of this multiple of N/D.
        self._factor, self._tangent = weight * inverse, weight * ratio
        self.by_top, self.by_bottom = self._factor * numerator[1], -self._tangent * self._growth

    def hessian(self) -> Array:
        """With g the ratio's gradient and d = ∇D/D: −(gdᵀ + dgᵀ), and the terms' own bends."""
        (above, below), across = self._bends(), -self.by_top * self._growth
        plain = np.concatenate([above, below - 2 * self.by_bottom * self._growth, across, across])
        return plain if self._outer is None else plain + _square(*self._outer)

    def correction(self) -> Array:
        """What makes each 2×2 block convex.

        For any κ > 0, adding (g + κd)(g + κd)ᵀ/2κ turns −(gdᵀ + dgᵀ) into a square. κ is the size
        of the ratio, which makes that independent of all units.
        """
        a, d, (above, below) = self.by_top, self._growth, self._bends()
        sizes = np.abs(self._tangent)
        kappa = np.maximum(sizes, _LEAST_RATIO * sizes.mean() or 1.0)
        total = _square((d != 0) / (2 * kappa), a, self.by_bottom + kappa * d)
        total[: 2 * len(a)] -= np.minimum(np.concatenate([above, below]), 0)
        if self._outer is not None:
            total += _square(np.maximum(-self._outer[0], 0), *self._outer[1:])
        return total

    def _bends(self) -> tuple[Array, Array]:
        return self._factor * self._top[2], -self._tangent * self._bottom[2] / self._bottom[0]


def _square(factor: Array, a: Array, b: Array) -> Array:
    """factor·(a, b)(a, b)ᵀ, for `Ratios.pattern`."""
    return np.concatenate([factor * a * a, factor * b * b, *[factor * a * b] * 2])
