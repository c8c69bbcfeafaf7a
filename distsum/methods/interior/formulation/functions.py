"""The nonlinear parts of a lifted problem: terms of one variable, their sums and their ratios."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse

from distsum.core.types import Array
from distsum.methods.interior import settings
from distsum.methods.interior.cones import ScaledVariables
from distsum.methods.interior.reductions import Reductions
from distsum.model.functions.chain import Chain
from distsum.parallel.team import Team

# A scalar function of a column of arguments: its values, and its first and second derivatives.
Function = Callable[[Array], tuple[Array, Array, Array]]


class Piece(NamedTuple):
    """A run of terms that this rank evaluates with one function."""

    places: slice
    function: Function
    replicated: bool  # every rank evaluates them, so their values need not be exchanged


class Terms:
    """The terms factorᵢ·gᵢ(argumentᵢ), where gᵢ is the identity unless some rank has a `Piece`."""

    def __init__(
        self,
        arguments: ScaledVariables,
        factors: Array,
        pieces: list[Piece],
        team: Team | None,
        fixed: Array,
    ) -> None:
        """`team` is None if no rank has a piece. `fixed` is a mask of the fixed variables."""
        self._arguments, self._pieces, self._team = arguments, pieces, team
        self._factors = None if (factors == 1).all() else factors
        self.variable, self.affine = arguments.variable, team is None
        self._constant = np.flatnonzero(fixed[arguments.variable] | (arguments.slope == 0))

    def at(self, w: Array) -> Array:
        """Return a table of three rows: values, first and second derivatives by w. Collective."""
        arguments, slope = self._arguments.at(w), self._arguments.slope
        table = np.zeros((3, len(arguments)))
        table[0], table[1] = arguments, slope
        own: list[tuple[slice, tuple[Array, Array, Array]]] = []
        common = own.copy()
        for places, function, replicated in self._pieces:
            (common if replicated else own).append((places, function(arguments[places, None])))
        gathered = [] if self._team is None else self._team.pooled(own)
        for places, (value, first, second) in gathered + common:
            table[0, places], table[1, places] = value, first[:, 0] * slope[places]
            table[2, places] = second[:, 0] * slope[places] ** 2
        # The slope of a constant term matters only to the multipliers, and may be infinite.
        if self._constant.size:
            table[1, self._constant[~np.isfinite(table[1, self._constant])]] = 0.0
            table[2, self._constant] = 0.0
        return table if self._factors is None else table * self._factors


class TermSums:
    """The sums weights·terms, which are added to a run of the rows of c."""

    def __init__(self, terms: Terms, weights: scipy.sparse.csr_array, rows: slice) -> None:
        self.terms, self.weights, self.rows = terms, weights, rows
        self._transposed = weights.T
        row_of_entry = np.repeat(np.arange(rows.start, rows.stop), np.diff(weights.indptr))
        self.pattern = row_of_entry, terms.variable[weights.indices]

    def jacobian(self, table: Array) -> Array:
        """Return the entries of the Jacobian, for `pattern`."""
        return self.weights.data * table[1][self.weights.indices]

    def hessian(self, table: Array, y: Array) -> Array:
        """Return the Hessian of yᵀ(sums), which is diagonal, with one entry for each term."""
        return (self._transposed @ y) * table[2]


class Ratios(NamedTuple):
    """The components weight·φ(N/D), where N and D are given as numbers of terms."""

    numerator: Array
    denominator: Array
    weight: Array
    denominator_sign: Array

    def pattern(self, terms: Terms) -> tuple[Array, Array]:
        """Return the rows and columns of the 2×2 blocks of `RatioValues.hessian`."""
        above, below = terms.variable[self.numerator], terms.variable[self.denominator]
        rows, columns = [above, below, above, below], [above, below, below, above]
        return np.concatenate(rows), np.concatenate(columns)


class RatioValues:
    """The components at a point, and their derivatives by the variables of N and of D.

    With r = N/D, q = weight·φ′(r) and d = ∇D/D, a component has the gradient g = q·(∇N/D − r·d) and
    the Hessian −(gdᵀ + dgᵀ) + q·(∇²N − r·∇²D)/D + weight·φ″(r)·∇r∇rᵀ.
    """

    def __init__(
        self, ratios: Ratios, outer: list[tuple[slice, Chain]], table: Array, weight: Array
    ) -> None:
        self._N = N = table[:, ratios.numerator]
        self._D = D = table[:, ratios.denominator]
        inverse = np.where(ratios.denominator_sign * D[0] > 0, 1 / D[0], np.nan)
        r, self._d = N[0] * inverse, D[1] * inverse
        self.values, q = weight * r, weight
        self._outer: tuple[Array, Array, Array] | None = None  # weight·φ″, and ∇r
        if outer:
            first, second = np.ones(len(r)), np.zeros(len(r))
            slopes = N[1] * inverse, -r * self._d
            for places, chain in outer:
                value, first[places], second[places] = chain(r[places])
                self.values[places] = weight[places] * value
            # A constant ratio may sit where φ′ is infinite, as that of a root is at 0.
            constant = (slopes[0] == 0) & (slopes[1] == 0)
            first[constant] = second[constant] = 0.0
            self._outer, q = (weight * second, *slopes), weight * first
        self._q_over_D, self._qr = q * inverse, q * r
        self.by_numerator, self.by_denominator = self._q_over_D * N[1], -self._qr * self._d

    def hessian(self) -> Array:
        """Return the entries of the Hessians, for `Ratios.pattern`."""
        (above, below), mixed = self._term_curvatures(), -self.by_numerator * self._d
        entries = np.concatenate([above, below - 2 * self.by_denominator * self._d, mixed, mixed])
        return entries if self._outer is None else entries + _rank_one(*self._outer)

    def convexifier(self, reduce: Reductions) -> Array:
        """Return the entries of blocks that make each Hessian positive semidefinite when added.

        For any κ > 0, −(gdᵀ + dgᵀ) + (g + κd)(g + κd)ᵀ/2κ = (g − κd)(g − κd)ᵀ/2κ. Taking κ = |q·r|
        makes this independent of all units. Negative curvature of N, D or φ is cancelled as well.
        This construction is our own.
        """
        d, (above, below) = self._d, self._term_curvatures()
        sizes = np.abs(self._qr)
        kappa = np.maximum(sizes, settings.CONVEXIFIER_FLOOR * reduce.mean(sizes) or 1.0)
        factor = (d != 0) / (2 * kappa)
        entries = _rank_one(factor, self.by_numerator, self.by_denominator + kappa * d)
        entries[: 2 * len(d)] -= np.minimum(np.concatenate([above, below]), 0)
        if self._outer is not None:
            entries += _rank_one(np.maximum(-self._outer[0], 0), *self._outer[1:])
        return entries

    def _term_curvatures(self) -> tuple[Array, Array]:
        """Return q·N″/D and −q·r·D″/D."""
        return self._q_over_D * self._N[2], -self._qr * self._D[2] / self._D[0]


def _rank_one(factor: Array, a: Array, b: Array) -> Array:
    """Return the entries of factor·(a, b)(a, b)ᵀ, for `Ratios.pattern`."""
    mixed = factor * a * b
    return np.concatenate([factor * a * a, factor * b * b, mixed, mixed])
