"""The lifted program: minimise cost·w + Σ ratios, subject to E·w + Σ terms = limit, and cones.

w holds the scaled variables, one variable for each distinct affine form, and then the heads of
cones, the slacks of curved rows and the *defined* variables. A defined variable is a sum of
squares, of logarithms or of atoms. It is recomputed at every point, and its row serves only to keep
a dense Hessian out of the Newton system.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse

from distsum.core.types import Array
from distsum.inputs.sparse import with_entries
from distsum.methods.interior.cones import Cones
from distsum.methods.interior.functions import Quotients, Ratios, Sums, Terms
from distsum.model.outer.chain import Chain

LEAST_LOGARITHM = -800.0  # whose exponential is 0


class Definitions(NamedTuple):
    """Each of `variables` is its row's sum, or `floor` if that is more."""

    sums: Sums
    variables: Array
    floor: float


@dataclass(eq=False)
class Values:
    """The functions and their first derivatives at w."""

    w: Array
    objective: float  # infinite outside the domain
    size: float  # of the objective's parts
    gradient: Array
    residual: Array
    slopes: Array  # of the terms in rows, for `Program.jacobian_pattern`
    tables: list[Array]  # of `Program.sums`
    quotients: Quotients | None
    emphasis: Array | None


@dataclass(eq=False)
class Program:
    lower: Array
    upper: Array
    cost: Array
    constant: float
    E: scipy.sparse.csr_array
    limit: Array
    cones: Cones
    terms: Terms | None
    ratios: Ratios | None
    curved_rows: Sums | None  # convex inequalities, each with a slack
    definitions: list[Definitions]  # each may use the variables of those before
    chains: list[tuple[slice, Chain]]

    def __post_init__(self) -> None:
        self.width, self.height = len(self.lower), len(self.limit)
        self.free = self.lower < self.upper
        self.sums = [layer.sums for layer in self.definitions]
        self.sums += [] if self.curved_rows is None else [self.curved_rows]
        curved = [
            sums for sums in self.sums if sums is not self.curved_rows or not sums.terms.straight
        ]
        self.linear_rows = min((sums.rows.start for sums in curved), default=self.height)
        self.linear = self.ratios is None and not curved
        rows, columns = zip(
            (np.empty(0, np.intp),) * 2, *(s.pattern for s in self.sums), strict=True
        )
        self.jacobian_pattern = np.concatenate(rows), np.concatenate(columns)
        self.transposed, sizes = self.E.T, np.abs(self.E.data)
        self.magnitudes = with_entries(self.E, sizes)
        self.transposed_magnitudes = with_entries(self.transposed, sizes)

    @cached_property
    def hessian_pattern(self) -> tuple[Array, Array]:
        pairs = [(sums.terms.variable,) * 2 for sums in self.sums]
        if self.ratios is not None and self.terms is not None:
            pairs.append(self.ratios.pattern(self.terms))
        rows, columns = zip((np.empty(0, np.intp),) * 2, *pairs, strict=True)
        return np.concatenate(rows), np.concatenate(columns)

    def at(self, w: Array, emphasis: Array | None = None) -> Values:
        """Collective. Fills in w's defined variables.

        `emphasis` multiplies each ratio; an empty one takes the whole objective away.
        """
        idle = emphasis is not None and not len(emphasis)
        tables, quotients, gradient = [], None, 0 * self.cost if idle else self.cost
        for sums, variables, floor in self.definitions:
            tables.append(sums.terms.at(w))
            w[variables] = np.maximum(sums.weights @ tables[-1][0], floor)
        residual = self.E @ w - self.limit
        for layer in self.definitions:
            residual[layer.sums.rows] = 0.0
        parts = gradient * w
        objective, size = parts.sum() + self.constant, np.abs(parts).sum()
        if self.terms is not None:
            table = self.terms.at(w)
            if self.curved_rows is not None:
                tables.append(table)
                residual[self.curved_rows.rows] += self.curved_rows.weights @ table[0]
            if (ratios := self.ratios) is not None and not idle:
                weight = ratios.weight if emphasis is None else ratios.weight * emphasis
                quotients = Quotients(ratios, self.chains, table, weight)
                variable = self.terms.variable
                objective += quotients.values.sum()
                size += np.abs(quotients.values).sum()
                gradient = gradient + np.bincount(
                    variable[ratios.numerator], quotients.by_top, len(w)
                )
                gradient += np.bincount(variable[ratios.denominator], quotients.by_bottom, len(w))
        if not math.isfinite(objective + residual.sum() + gradient.sum()):
            objective = math.inf
        slopes = [sums.slopes(table) for sums, table in zip(self.sums, tables, strict=True)]
        joined = np.concatenate([[], *slopes])
        derived = gradient, residual, joined, tables, quotients
        return Values(w, float(objective), float(size), *derived, emphasis)

    def room(self, w: Array, lengths: Array) -> Array:
        """How far each variable can move either way, up to its length."""
        return np.minimum(lengths, np.abs(np.minimum(w - self.lower, self.upper - w)))

    def pulled(self, at: Values, y: Array) -> Array:
        """The rows' Jacobian, transposed, times y."""
        total = self.transposed @ y
        if self.sums:
            rows, columns = self.jacobian_pattern
            total += np.bincount(columns, at.slopes * y[rows], self.width)
        return total

    def row_sizes(self, at: Values, sizes: Array) -> Array:
        """The size of each row's terms, for variables of these sizes."""
        total = self.magnitudes @ sizes
        if self.sums:
            rows, columns = self.jacobian_pattern
            total += np.bincount(rows, np.abs(at.slopes) * sizes[columns], self.height)
        return total

    def column_sizes(self, at: Values, y: Array) -> Array:
        """The size of the terms in each entry of the Lagrangian's gradient."""
        total = np.abs(at.gradient) + self.transposed_magnitudes @ np.abs(y)
        if self.sums:
            rows, columns = self.jacobian_pattern
            total += np.bincount(columns, np.abs(at.slopes * y[rows]), self.width)
        return total

    def completed(self, at: Values, y: Array) -> Array:
        """y with the multipliers of the definitions, which the chain rule gives."""
        if not self.definitions:
            return y
        y = y.copy()
        y[self.definitions[0].sums.rows.start :] = 0.0
        for sums, variables, _ in reversed(self.definitions):
            y[sums.rows] = (at.gradient + self.pulled(at, y))[variables]
        return y

    def bend(self, hessian: Array, dw: Array) -> float:
        rows, columns = self.hessian_pattern
        return float(hessian @ (dw[rows] * dw[columns]))

    def hessian(self, at: Values, y: Array, *, corrected: bool) -> tuple[Array, Array]:
        """The Lagrangian's, and a correction that makes it convex, for `hessian_pattern`."""
        exact, correction = [], []
        for sums, table in zip(self.sums, at.tables, strict=True):
            weights = np.maximum(y[sums.rows], 0) if sums is self.curved_rows else y[sums.rows]
            exact.append(sums.bends(table, weights))
            correction += [-np.minimum(exact[-1], 0)] * corrected
        if at.quotients is not None:
            exact.append(at.quotients.hessian())
            correction += [at.quotients.correction()] if corrected else []
        elif self.ratios is not None:
            exact.append(np.zeros(4 * len(self.ratios.numerator)))
            correction += [exact[-1]] * corrected
        return np.concatenate([[], *exact]), np.concatenate([[], *correction])
