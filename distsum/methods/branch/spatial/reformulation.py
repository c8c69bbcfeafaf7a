"""The factorable reformulation of a presolved problem as an expression graph.

The graph is written in (y, t), where x = y/t. In the plain formulation t = 1. In the homogenised
one t ≥ 0 is free, and a weighted sum of the denominators is fixed at 1 instead, which extends the
transformation of Charnes and Cooper (1962) to several ratios. That bounds every denominator, and
turns the rays of the feasible set into points with t = 0. It also removes the denominators' common
growth, which changes no ratio but would cost nodes.
"""

import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from distsum.core.tolerances import CANCELLATION
from distsum.core.types import Array
from distsum.methods.branch.incumbent import MAX_MAGNITUDE
from distsum.methods.branch.spatial.builder import GraphBuilder
from distsum.methods.branch.spatial.graph import LINEAR
from distsum.methods.branch.spatial.terms import TermWriter, has_superlinear_denominator
from distsum.model.functions import ScalarFunction
from distsum.model.functions.log import Logarithm
from distsum.model.functions.power import PowerFunction
from distsum.prepare.interval_bounds import ratio_bounds
from distsum.prepare.part import Part
from distsum.prepare.presolved import PresolvedProblem
from distsum.process.control import check_interrupt

# If a denominator grows faster than linearly, points beyond this multiple of the typical size are
# left out. Intervals cannot show that x/(1 + x²) ≥ 0.1 has no large solution: they only keep
# squaring the lower bound of x.
HORIZON = MAX_MAGNITUDE**2
_MAX_BOUNDED_BY_LP = 500  # components; each of them takes a few LPs for the bound on its ratio
_INFINITE_LEVEL = 1e99  # a constraint's level beyond this stands for one that every ratio meets


class Formulation(NamedTuple):
    homogenised: bool
    reduced_space: bool  # the LP has only the leaves, and only those are branched on
    finite_ranges: bool  # OBBT can find a finite range for every denominator and its logarithm


def reformulate(presolved: PresolvedProblem, formulation: Formulation) -> GraphBuilder:
    """Return the problem's graph, whose last variable is the objective."""
    return _Reformulation(presolved, formulation).builder


class _Reformulation:
    def __init__(self, presolved: PresolvedProblem, formulation: Formulation) -> None:
        self._presolved, self._homogenised = presolved, formulation.homogenised
        self._finite_ranges = formulation.finite_ranges
        self._bounds_by_lp = not formulation.finite_ranges and presolved.m <= _MAX_BOUNDED_BY_LP
        self.builder = builder = GraphBuilder(presolved.scale)
        self._writer = TermWriter(builder, disaggregate=not formulation.reduced_space)
        self._denominators: dict[int, None] = {}  # a set, in the order of insertion
        self._pole_denominators: list[int] = []  # those of linear ratios that are unbounded alone

        if not formulation.reduced_space:
            builder.restrict(builder.epigraph, 0.0, 0.0)
        builder.has_horizon = any(map(has_superlinear_denominator, presolved.block.parts))
        self._add_linear_constraints()
        self._add_balls()
        if presolved.nonlinear is not None:
            for part in presolved.nonlinear.parts:
                self._add_nonlinear_constraints(part)
        objective = self._add_components()
        if formulation.homogenised:
            self._define_normalisation(np.append(presolved.centre, 1.0))
        builder.sum(objective, distinct=True)

    def _add_linear_constraints(self) -> None:
        builder, region, t = self.builder, self._presolved.region, self.builder.t
        for k in self._writer.affine_rows(region.A_ub, -region.b_ub, distinct=True):
            builder.restrict(k, high=0.0)
        for k in self._writer.affine_rows(region.A_eq, -region.b_eq, distinct=True):
            builder.restrict(k, 0.0, 0.0)
        bounds = enumerate(
            zip(region.enclosure.lb.tolist(), region.enclosure.ub.tolist(), strict=True)
        )
        if self._homogenised:
            builder.restrict(t, 0.0)
            for j, (low, high) in bounds:
                self._add_homogenised_bounds(j, low, high)
            # This only reserves the variable. Its definition has to wait for the denominators.
            builder.normalisation = builder.sum([(t, 1.0)], distinct=True)
            builder.restrict(builder.normalisation, 1.0, 1.0)
        else:
            builder.restrict(t, 1.0, 1.0)
            for j, (low, high) in bounds:
                builder.restrict(j, low, high)
        builder.linear_end = len(builder)

    def _add_homogenised_bounds(self, j: int, low: float, high: float) -> None:
        """Add low·t ≤ yⱼ ≤ high·t, as a sign of yⱼ and a row for each finite nonzero bound."""
        builder = self.builder
        builder.restrict(j, 0.0 if low >= 0 else -math.inf, 0.0 if high <= 0 else math.inf)
        for sign, bound in ((-1.0, low), (1.0, high)):
            if bound and math.isfinite(bound):
                row = builder.sum([(j, sign), (builder.t, -sign * bound)], distinct=True)
                builder.restrict(row, high=0.0)

    def _add_balls(self) -> None:
        builder, t = self.builder, self.builder.t
        for center, radius in self._presolved.region.balls:
            offsets = [builder.sum([(j, 1.0), (t, -c)]) for j, c in enumerate(center.tolist())]
            if self._homogenised:
                self._add_constraint([(self._writer.split_norm(offsets), 1.0), (t, -radius)])
            else:
                self._add_constraint([*self._writer.squares(offsets), (t, -(radius**2))])

    def _add_nonlinear_constraints(self, part: Part) -> None:
        """Add each inequality on a ratio as ±(N − level·D) ≤ 0, which is convex."""
        assert part.level is not None
        numerators, denominators = self._writer.numerators_and_denominators(part)
        for i, level in enumerate(part.level.tolist()):
            sign = part.sense * part.denominator_sign[i]
            # A norm over a negative denominator is below every positive level.
            always_holds = part.kinked and part.denominator_sign[i] < 0 and sign < 0
            if part.sense * level < _INFINITE_LEVEL and not always_holds:
                self._add_constraint([(numerators[i], sign), (denominators[i], -sign * level)])

    def _add_constraint(self, terms: list[tuple[int, float]]) -> None:
        builder = self.builder
        builder.constraints.append(builder.restrict(builder.sum(terms, distinct=True), high=0.0))

    def _add_components(self) -> list[tuple[int, float]]:
        """Return the objective as a weighted sum.

        Components without an outer function are added up into one ratio for each denominator.
        """
        builder = self.builder
        objective = [(builder.one, 0.0)]  # so that the sum is never empty
        numerators_over: dict[int, list[tuple[int, float]]] = defaultdict(list)
        bound_over: dict[int, float] = defaultdict(float)  # on the sum of those ratios
        for part in self._presolved.block.parts:
            chain, bounds = part.chain, self._ratio_bounds(part).tolist()
            numerators, denominators = self._writer.numerators_and_denominators(part)
            for i, numerator in enumerate(numerators):
                check_interrupt()
                weight = float(part.sense if chain is None else chain.factor[i])
                # The ratio is factor·N/D, for a D that is at least 0.
                factor = float(part.denominator_sign[i])
                denominator = builder.restrict(builder.sum([(denominators[i], factor)]), 0.0)
                if builder.is_constant(denominator) and builder.constant(denominator):
                    factor, denominator = factor / builder.constant(denominator), builder.t
                if chain is not None and chain.outers:
                    numerator = builder.sum([(numerator, factor)])
                    self._bound_below(self._ratio(numerator, denominator), part.sense, bounds[i])
                    k = self._composed(numerator, denominator, chain.outers, weight)
                    objective.append((k, weight))
                elif weight:
                    numerators_over[denominator].append((numerator, factor * weight))
                    bound_over[denominator] += abs(weight) * bounds[i]
        bounds_are_exact = self._presolved.linear_ratios and self._bounds_by_lp
        for denominator, terms in numerators_over.items():
            numerator, weight = terms[0] if len(terms) == 1 else (builder.sum(terms), 1.0)
            k = self._ratio(numerator, denominator)
            self._bound_below(k, weight, bound_over[denominator])
            objective.append((k, weight))
            is_unbounded = bounds_are_exact and bound_over[denominator] == -math.inf
            if is_unbounded and denominator != builder.t:
                self._pole_denominators.append(denominator)
        return objective

    def _ratio_bounds(self, part: Part) -> Array:
        """Return lower bounds on sense·N/D. Intervals find none where a ratio is 0/0 or ∞/∞."""
        if part.denominator is None:
            return np.full(part.numerator.m, -np.inf)
        sign, activity = part.denominator_sign, self._presolved.activity
        least = part.numerator.least_ratio(
            part.sense * sign, sign, part.denominator, activity, self._bounds_by_lp
        )
        least = np.where(np.isfinite(least), least - CANCELLATION * np.abs(least), -np.inf)
        if self._homogenised and not self._bounds_by_lp:
            # The bounds on x are rows here, so the graph's own intervals leave the root unbounded.
            least = np.maximum(least, ratio_bounds(part, activity))
        return least

    def _bound_below(self, k: int, factor: float, least: float) -> None:
        """Require factor·vₖ ≥ least."""
        if factor > 0:
            self.builder.restrict(k, low=least / factor)
        else:
            self.builder.restrict(k, high=least / factor)

    def _ratio(self, numerator: int, denominator: int) -> int:
        builder = self.builder
        self._denominators[denominator] = None
        if not self._homogenised and denominator == builder.t:
            return numerator
        if not self._homogenised and builder.is_constant(numerator):  # 1/D is convex
            reciprocal = PowerFunction(-1.0).add_to(builder, denominator)
            return builder.sum([(reciprocal, builder.constant(numerator))])
        return builder.ratio(numerator, denominator)

    def _composed(
        self, numerator: int, denominator: int, outers: tuple[ScalarFunction, ...], weight: float
    ) -> int:
        """Return the variable of the outer functions applied to N/D, innermost first."""
        builder = self.builder
        k = outers[0].add_to(builder, self._ratio(numerator, denominator))
        shift, is_ratio = outers[0].log_shift, self._homogenised or denominator != builder.t
        if shift is not None and self._finite_ranges and is_ratio:
            # ln(c + N/D) is also ln(N + cD) − ln D, whose relaxation is tighter where the ratio is
            # large. The graph holds both forms, and the identity between them.
            above = builder.sum([(numerator, 1.0), (denominator, shift)])
            log_above, log_below = (Logarithm().add_to(builder, j) for j in (above, denominator))
            difference = builder.sum([(log_above, 1.0), (log_below, -1.0)])
            identity = builder.sum([(k, 1.0), (difference, -1.0)], distinct=True)
            builder.identities[builder.restrict(identity, 0.0, 0.0)] = abs(weight)
            k = difference
        for outer in outers[1:]:
            k = outer.add_to(builder, k)
        return k

    def _define_normalisation(self, point: Array) -> None:
        """Fix at 1 the mean of the affine denominators, each divided by its value at the point.

        If some ratios have poles, only their denominators count. That moves the poles to infinity,
        where the McCormick inequalities can show that other ratios outweigh them.
        """
        builder, size = self.builder, self.builder.n + 1
        denominators = self._pole_denominators or self._denominators
        rows = [row for k in denominators if (row := self._affine_row(k)) is not None]
        rows = [row / (row @ point) for row in rows if row @ point > 0]
        weights = np.mean(rows, axis=0) if rows else np.zeros(size)
        if len(rows) < len(denominators):
            # To bound the other denominators too, mix in the 1-norm of the sign-constrained leaves.
            signs = np.array([(builder.low[j] == 0) - (builder.high[j] == 0) for j in range(size)])
            norm = signs / np.array(builder.typical[:size])
            weights = (weights + norm / (norm @ point)) / 2
        assert builder.normalisation is not None
        builder.inputs[builder.normalisation] = np.arange(size)
        builder.weights[builder.normalisation] = weights

    def _affine_row(self, k: int) -> Array | None:
        """Return variable k's coefficients on (y, t), or None if it is not linear in those."""
        builder, row = self.builder, np.zeros(self.builder.n + 1)
        if k < builder.leaves:
            row[k] = 1.0
            return row
        inputs, weights = builder.inputs[k], builder.weights[k]
        if builder.kind[k] != LINEAR:
            return None
        if inputs[-1] <= builder.t:
            row[inputs] = weights
            return row
        inner = self._affine_row(int(inputs[0])) if len(inputs) == 1 else None
        return None if inner is None else weights[0] * inner
