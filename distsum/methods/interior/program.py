"""The lifted program: minimise cost·w + Σ ratios, subject to E·w + Σ terms = limit, and cones.

w holds the scaled variables, one variable for each distinct affine form, and then the heads of
cones, the slacks of curved rows and the *defined* variables. A defined variable is a sum of squares
or of logarithms. It is recomputed at every point, and its row serves only to keep a dense
Hessian out of the Newton system.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse

from distsum._types import Array
from distsum.methods.interior.cones import Cones
from distsum.methods.interior.functions import Quotients, Ratios, Sums, Terms

_LEAST_LOGARITHM = -800.0  # whose exponential is 0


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
    terms: Terms | None = None
    ratios: Ratios | None = None
    curved_rows: Sums | None = None  # convex inequalities, each with a slack
    definitions: Sums | None = None
    defined: Array | None = None

    def __post_init__(self) -> None:
        self.width, self.height = len(self.lower), len(self.limit)
        self.free = self.lower < self.upper
        self.sums = [sums for sums in (self.definitions, self.curved_rows) if sums is not None]
        self.linear_rows = min((sums.rows.start for sums in self.sums), default=self.height)
        self.linear = self.terms is None and not self.sums
        rows, columns = zip(
            (np.empty(0, np.intp),) * 2, *(s.pattern for s in self.sums), strict=True
        )
        self.jacobian_pattern = np.concatenate(rows), np.concatenate(columns)
        self.transposed, self.magnitudes = self.E.T, abs(self.E)
        self.transposed_magnitudes = self.magnitudes.T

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
        if (definitions := self.definitions) is not None:
            tables.append(definitions.terms.at(w))
            w[self.defined] = np.maximum(definitions.weights @ tables[0][0], _LEAST_LOGARITHM)
        residual = self.E @ w - self.limit
        if definitions is not None:
            residual[definitions.rows] = 0.0
        parts = gradient * w
        objective, size = parts.sum() + self.constant, np.abs(parts).sum()
        if self.terms is not None:
            table = self.terms.at(w)
            if self.curved_rows is not None:
                tables.append(table)
                residual[self.curved_rows.rows] += self.curved_rows.weights @ table[0]
            if (ratios := self.ratios) is not None:
                weight = ratios.weight * (1.0 if emphasis is None else 0.0 if idle else emphasis)
                quotients, variable = Quotients(ratios, table, weight), self.terms.variable
                objective += quotients.values.sum()
                size += np.abs(quotients.values).sum()
                gradient = gradient + np.bincount(variable[ratios.top], quotients.by_top, len(w))
                gradient += np.bincount(variable[ratios.bottom], quotients.by_bottom, len(w))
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
        if self.definitions is None:
            return y
        y = y.copy()
        y[self.definitions.rows] = 0.0
        y[self.definitions.rows] = (at.gradient + self.pulled(at, y))[self.defined]
        return y

    def bend(self, hessian: Array, dw: Array) -> float:
        rows, columns = self.hessian_pattern
        return float(hessian @ (dw[rows] * dw[columns]))

    def hessian(self, at: Values, y: Array, *, corrected: bool) -> tuple[Array, Array]:
        """The Lagrangian's, and a correction that makes it convex, for `hessian_pattern`."""
        exact, correction = [], []
        for sums, table in zip(self.sums, at.tables, strict=True):
            weights = y[sums.rows] if sums is self.definitions else np.maximum(y[sums.rows], 0)
            exact.append(sums.bends(table, weights))
            correction += [-np.minimum(exact[-1], 0)] * corrected
        if at.quotients is not None:
            exact.append(at.quotients.hessian())
            correction += [at.quotients.correction()] if corrected else []
        return np.concatenate([[], *exact]), np.concatenate([[], *correction])
