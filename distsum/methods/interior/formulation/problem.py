"""The lifted problem: minimise f(w) subject to c(w) = 0 and Gw + h ∈ K.

    f(w) = costᵀw + constant + Σᵢ weightᵢ·φᵢ(Nᵢ/Dᵢ)        c(w) = Ew − rhs + weighted sums of terms

Each N, D and term is a function of a single entry of w. That vector holds, in this order: the
scaled x; one variable fixed at 0; one variable for each distinct affine form; and then the heads of
cones, the slacks of inequalities and the defined variables. A defined variable, as in AMPL, is a
sum of squares, of logarithms or of atoms. It is recomputed at every point, so its row of c always
holds, and serves only to keep a dense Hessian out of the KKT matrix.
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
from distsum.methods.interior.formulation.functions import Ratios, RatioValues, Terms, TermSums
from distsum.methods.interior.reductions import Reductions
from distsum.model.functions.chain import Chain


class Definitions(NamedTuple):
    """Defined variables: each is the sum in its row, or `floor` if that is more."""

    sums: TermSums
    variables: Array
    floor: float


@dataclass(eq=False)
class Values:
    """The functions of the lifted problem and their first derivatives, at w."""

    w: Array
    objective: float  # f(w), which is infinite outside the domain
    magnitude: float  # the sum of the absolute values of the summands of f
    gradient: Array  # ∇f(w)
    residual: Array  # c(w), the primal residual
    jacobian: Array  # the entries of J − E, for `LiftedProblem.jacobian_pattern`
    tables: list[Array]  # `Terms.at`, for each of `LiftedProblem.sums`
    ratios: RatioValues | None
    ratio_weights: Array | None  # as given to `LiftedProblem.evaluate`


@dataclass(eq=False)
class LiftedProblem:
    """The problem that the iteration solves. It has `width` variables and `height` rows."""

    lower: Array  # the bounds on w, which `cones` holds too, except those of fixed variables
    upper: Array
    cost: Array
    constant: float
    E: scipy.sparse.csr_array
    rhs: Array
    cones: Cones
    terms: Terms | None  # those of the ratios and of the inequalities
    ratios: Ratios | None
    inequalities: TermSums | None  # the convex parts of the rows that have a slack
    definitions: list[Definitions]  # each may use the variables of those before it
    outer_functions: list[tuple[slice, Chain]]  # φ, for runs of the ratios
    reduce: Reductions

    def __post_init__(self) -> None:
        self.width, self.height = len(self.lower), len(self.rhs)
        self.free = self.lower < self.upper
        self.sums = [layer.sums for layer in self.definitions]
        nonlinear = self.sums.copy()
        if self.inequalities is not None:
            self.sums.append(self.inequalities)
            if not self.inequalities.terms.affine:
                nonlinear.append(self.inequalities)
        self.linear_row_count = min((sums.rows.start for sums in nonlinear), default=self.height)
        self.is_linear = self.ratios is None and not nonlinear  # it is an LP or an SOCP
        self.jacobian_pattern = _joined_patterns([sums.pattern for sums in self.sums])
        self._E_transposed, sizes = self.E.T, np.abs(self.E.data)
        self.abs_E = with_entries(self.E, sizes)
        self._abs_E_transposed = with_entries(self._E_transposed, sizes)

    @cached_property
    def hessian_pattern(self) -> tuple[Array, Array]:
        """The rows and columns of the entries of `hessian`. Repeated entries add up."""
        patterns = [(sums.terms.variable, sums.terms.variable) for sums in self.sums]
        if self.ratios is not None and self.terms is not None:
            patterns.append(self.ratios.pattern(self.terms))
        return _joined_patterns(patterns)

    def evaluate(self, w: Array, ratio_weights: Array | None = None) -> Values:
        """Return the values at w, whose defined variables are overwritten. Collective.

        `ratio_weights` multiply the ratios. An empty array removes the whole objective, as
        feasibility restoration needs.
        """
        total = self.reduce.sum
        no_objective = ratio_weights is not None and not len(ratio_weights)
        tables, evaluated = [], None
        for sums, variables, floor in self.definitions:
            tables.append(sums.terms.at(w))
            w[variables] = np.maximum(sums.weights @ tables[-1][0], floor)
        residual = self.E @ w - self.rhs
        for layer in self.definitions:
            residual[layer.sums.rows] = 0.0
        gradient = 0 * self.cost if no_objective else self.cost
        summands = gradient * w
        objective, magnitude = total(summands) + self.constant, total(np.abs(summands))
        if self.terms is not None:
            table, variable = self.terms.at(w), self.terms.variable
            if self.inequalities is not None:
                tables.append(table)
                residual[self.inequalities.rows] += self.inequalities.weights @ table[0]
            if (ratios := self.ratios) is not None and not no_objective:
                weight = ratios.weight if ratio_weights is None else ratios.weight * ratio_weights
                evaluated = RatioValues(ratios, self.outer_functions, table, weight)
                objective += total(evaluated.values)
                magnitude += total(np.abs(evaluated.values))
                above, below = variable[ratios.numerator], variable[ratios.denominator]
                gradient = gradient + np.bincount(above, evaluated.by_numerator, len(w))
                gradient += np.bincount(below, evaluated.by_denominator, len(w))
        if not math.isfinite(objective + total(residual) + total(gradient)):
            objective = math.inf
        entries = [sums.jacobian(table) for sums, table in zip(self.sums, tables, strict=True)]
        derivatives = gradient, residual, np.concatenate([[], *entries]), tables, evaluated
        return Values(w, float(objective), float(magnitude), *derivatives, ratio_weights)

    def transposed_product(self, values: Values, y: Array) -> Array:
        """Return Jᵀy, where J is the Jacobian of c."""
        product = self._E_transposed @ y
        if self.sums:
            rows, columns = self.jacobian_pattern
            product += np.bincount(columns, values.jacobian * y[rows], self.width)
        return product

    def lagrangian_gradient(self, values: Values, y: Array) -> Array:
        """Return ∇f + Jᵀy, which the cones' Gᵀz must balance."""
        return values.gradient + self.transposed_product(values, y)

    def row_magnitudes(self, values: Values, sizes: Array) -> Array:
        """Return |J|·sizes, the size of each row's terms for variables of these sizes."""
        product = self.abs_E @ sizes
        if self.sums:
            rows, columns = self.jacobian_pattern
            product += np.bincount(rows, np.abs(values.jacobian) * sizes[columns], self.height)
        return product

    def column_magnitudes(self, values: Values, y: Array) -> Array:
        """Return |∇f| + |J|ᵀ|y|, the size of the terms in each entry of `lagrangian_gradient`."""
        product = np.abs(values.gradient) + self._abs_E_transposed @ np.abs(y)
        if self.sums:
            rows, columns = self.jacobian_pattern
            product += np.bincount(columns, np.abs(values.jacobian * y[rows]), self.width)
        return product

    def distance_to_bounds(self, w: Array, most: Array) -> Array:
        """Return each variable's distance to its nearer bound, or `most` if that is less."""
        return np.minimum(most, np.abs(np.minimum(w - self.lower, self.upper - w)))

    def with_defined_multipliers(self, values: Values, y: Array) -> Array:
        """Return y with the multipliers of the definitions, which the chain rule determines."""
        if not self.definitions:
            return y
        y = y.copy()
        y[self.definitions[0].sums.rows.start :] = 0.0
        for sums, variables, _ in reversed(self.definitions):
            y[sums.rows] = self.lagrangian_gradient(values, y)[variables]
        return y

    def hessian(self, values: Values, y: Array, *, convexify: bool) -> tuple[Array, Array]:
        """Return the entries of the Lagrangian's Hessian H, and of a C with H + C ⪰ 0.

        Without `convexify`, C is empty.
        """
        exact, convexifier = [], []
        for sums, table in zip(self.sums, values.tables, strict=True):
            # The multiplier of a convex inequality is nonnegative at a solution.
            weights = np.maximum(y[sums.rows], 0) if sums is self.inequalities else y[sums.rows]
            exact.append(sums.hessian(table, weights))
            if convexify:
                convexifier.append(-np.minimum(exact[-1], 0))
        if values.ratios is not None:
            exact.append(values.ratios.hessian())
            if convexify:
                convexifier.append(values.ratios.convexifier(self.reduce))
        elif self.ratios is not None:  # the objective is removed, but the pattern stays
            exact.append(np.zeros(4 * len(self.ratios.numerator)))
            if convexify:
                convexifier.append(exact[-1])
        return np.concatenate([[], *exact]), np.concatenate([[], *convexifier])

    def curvature(self, hessian: Array, dw: Array) -> float:
        """Return dwᵀH·dw, for the H that has these entries."""
        rows, columns = self.hessian_pattern
        return float(self.reduce.dot(hessian, dw[rows] * dw[columns]))


def _joined_patterns(patterns: list[tuple[Array, Array]]) -> tuple[Array, Array]:
    empty = np.empty(0, np.intp)
    rows, columns = zip((empty, empty), *patterns, strict=True)
    return np.concatenate(rows), np.concatenate(columns)
