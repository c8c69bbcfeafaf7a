"""From the prepared problem to a graph."""

import math
from collections import defaultdict

import numpy as np

from distsum.core.types import Array
from distsum.methods.branch.spatial.builder import Builder
from distsum.methods.branch.spatial.graph import LINEAR
from distsum.methods.branch.spatial.strategy import Strategy, limit_parts
from distsum.methods.branch.spatial.terms import CURVES, TermWriter
from distsum.model.outer import Outer
from distsum.prepare.part import Part
from distsum.prepare.presolved import PresolvedProblem
from distsum.process.control import check_interrupt

_MOST_PROGRAMS = 500  # components, each of which gets a few LPs for its own best value
_MARGIN = 1e-11  # for the rounding in that value
_NO_LEVEL = 1e99  # a level beyond this stands for one that every ratio meets, or none


def _fades(part: Part) -> bool:
    """Whether a denominator grows faster than linearly."""
    below = [atom.term for position, atom in part.atoms if position]
    return any(term.name in ("Quadratic", "Exp") or term.fields.get("p", 0) > 1 for term in below)


class Lifting:
    """The objective is the graph's last variable.

    If `projective`, t is free and a weighted sum of the denominators is 1. No ratio changes when y
    and t grow together, so that growth costs no nodes, and the rays of the set are points.
    """

    def __init__(self, whole: PresolvedProblem, strategy: Strategy) -> None:
        self._whole, self._projective, self._regular = whole, strategy.projective, strategy.regular
        self.builder = b = Builder(whole.scale)
        self._denominators: dict[int, None] = {}  # in order
        self._endless: list[int] = []  # those of linear ratios that have no bound of their own
        self._by_lp = not strategy.regular and whole.m <= _MOST_PROGRAMS
        self._write = TermWriter(b, apart=not strategy.reduced)
        if not strategy.reduced:
            b.restrict(b.spare, 0.0, 0.0)
        b.has_horizon = any(map(_fades, whole.block.parts))
        self._take_set()
        for part in limit_parts(whole):
            self._take_limits(part)
        terms = self._components()
        if strategy.projective:
            self._take_chart(np.append(whole.centre, 1.0))
        b.sum(terms, own=True)

    def _take_set(self) -> None:
        b, region = self.builder, self._whole.region
        box = region.enclosure
        for k in self._write.forms(region.A_ub, -region.b_ub, own=True):
            b.restrict(k, high=0.0)
        for k in self._write.forms(region.A_eq, -region.b_eq, own=True):
            b.restrict(k, 0.0, 0.0)
        b.restrict(b.t, *((0.0, math.inf) if self._projective else (1.0, 1.0)))
        for j, (low, high) in enumerate(zip(box.lb.tolist(), box.ub.tolist(), strict=True)):
            if not self._projective:
                b.restrict(j, low, high)
                continue
            b.restrict(j, 0.0 if low >= 0 else -math.inf, 0.0 if high <= 0 else math.inf)
            for sign, end in ((-1.0, low), (1.0, high)):
                if end and math.isfinite(end):
                    b.restrict(b.sum([(j, sign), (b.t, -sign * end)], own=True), high=0.0)
        if self._projective:  # its definition must wait for the denominators
            b.chart = b.restrict(b.sum([(b.t, 1.0)], own=True), 1.0, 1.0)
        b.rows = len(b)
        for center, radius in region.balls:
            offsets = [b.sum([(j, 1.0), (b.t, -c)]) for j, c in enumerate(center.tolist())]
            if self._projective:
                self._limit([(self._write.norm(offsets), 1.0), (b.t, -radius)])
            else:
                self._limit([*self._write.squares(offsets), (b.t, -(radius**2))])

    def _take_limits(self, part: Part) -> None:
        """Each as ±(N − level·D) ≤ 0, which is convex."""
        assert part.level is not None
        tops, bottoms = self._write.sides(part)
        for i, level in enumerate(part.level.tolist()):
            sign = part.sense * part.denominator_sign[i]
            # A norm over a negative denominator is below every positive level.
            if part.sense * level < _NO_LEVEL and (
                part.denominator_sign[i] > 0 or sign > 0 or not part.kinked
            ):
                self._limit([(tops[i], sign), (bottoms[i], -sign * level)])

    def _limit(self, terms: list[tuple[int, float]]) -> None:
        b = self.builder
        b.limits.append(b.restrict(b.sum(terms, own=True), high=0.0))

    def _components(self) -> list[tuple[int, float]]:
        """Components without an outer function are one ratio for each denominator."""
        b, terms = self.builder, [(self.builder.one, 0.0)]
        shared: dict[int, list[tuple[int, float]]] = defaultdict(list)
        floors: dict[int, float] = defaultdict(float)
        for part in self._whole.block.parts:
            chain, least = part.chain, self._least_ratios(part).tolist()
            factors = (
                np.full(part.numerator.m, float(part.sense)) if chain is None else chain.factor
            )
            for i, (numerator, denominator) in enumerate(
                zip(*self._write.sides(part), strict=True)
            ):
                check_interrupt()
                side, factor = float(part.denominator_sign[i]), float(factors[i])
                denominator = b.restrict(b.sum([(denominator, side)]), 0.0)
                if b.is_constant(denominator) and b.constant(denominator):
                    side, denominator = side / b.constant(denominator), b.t
                if chain is not None and chain.outers:
                    numerator = b.sum([(numerator, side)])
                    self._hold(self._ratio(numerator, denominator), part.sense, least[i])
                    terms.append(
                        (self._outside(numerator, denominator, chain.outers, factor), factor)
                    )
                elif factor:
                    shared[denominator].append((numerator, side * factor))
                    floors[denominator] += abs(factor) * least[i]
        exact = self._whole.linear_ratios and self._by_lp
        for denominator, tops in shared.items():
            numerator, factor = tops[0] if len(tops) == 1 else (b.sum(tops), 1.0)
            terms.append(
                (
                    self._hold(self._ratio(numerator, denominator), factor, floors[denominator]),
                    factor,
                )
            )
            if exact and floors[denominator] == -math.inf and denominator != b.t:
                self._endless.append(denominator)
        return terms

    def _least_ratios(self, part: Part) -> Array:
        """Bounds on sense · ratio, for where intervals find none, as they do at 0/0 and ∞/∞."""
        whole = self._whole
        if part.denominator is None:
            return np.full(part.numerator.m, -np.inf)
        by_lp, sign = self._by_lp, part.sense * part.denominator_sign
        least = part.numerator.least_ratio(
            sign, part.denominator_sign, part.denominator, whole.activity, by_lp
        )
        return np.where(np.isfinite(least), least - _MARGIN * np.abs(least), -np.inf)

    def _hold(self, k: int, factor: float, least: float) -> int:
        """Record that factor · k ≥ least."""
        ends = (least / factor, math.inf) if factor > 0 else (-math.inf, least / factor)
        return self.builder.restrict(k, *ends)

    def _ratio(self, numerator: int, denominator: int) -> int:
        b = self.builder
        self._denominators[denominator] = None
        if not self._projective and denominator == b.t:
            return numerator
        if not self._projective and b.is_constant(numerator):
            return b.sum([(b.raised(denominator, -1), b.constant(numerator))])
        return b.ratio(numerator, denominator)

    def _outside(
        self, numerator: int, denominator: int, outers: tuple[Outer, ...], factor: float
    ) -> int:
        b, k = self.builder, self._ratio(numerator, denominator)
        for outer in outers:
            k = CURVES[outer.name](b, k, outer.p)
            is_log = outer is outers[0] and outer.name.startswith("log")
            if is_log and self._regular and (self._projective or denominator != b.t):
                # As a difference of logarithms it has the tighter bound where the ratio is large.
                above = (
                    numerator
                    if outer.name == "log"
                    else b.sum([(numerator, 1.0), (denominator, 1.0)])
                )
                other = b.sum([(b.log(above), 1.0), (b.log(denominator), -1.0)])
                b.ties[b.restrict(b.sum([(k, 1.0), (other, -1.0)], own=True), 0, 0)] = abs(factor)
                k = other
        return k

    def _take_chart(self, inside: Array) -> None:
        """The mean of the affine denominators, each measured by its value at a point of the set.

        If some ratios have poles, only their denominators count. That moves the poles to infinity,
        where the envelopes can show that other ratios outweigh them.
        """
        b, rows, denominators = self.builder, [], self._endless or self._denominators
        for k in denominators:
            row = np.zeros(b.n + 1)
            if k < b.leaves:
                row[k] = 1.0
            elif b.kind[k] == LINEAR:
                row = self._in_leaves(k)
            if row @ inside > 0:
                rows.append(row / (row @ inside))
        chart = np.mean(rows, axis=0) if rows else np.zeros(b.n + 1)
        if len(rows) < len(denominators):
            signs = np.array([(b.low[j] == 0) - (b.high[j] == 0) for j in range(b.n + 1)])
            signs = signs / np.array(b.typical[: b.n + 1])
            chart = (chart + signs / (signs @ inside)) / 2
        assert b.chart is not None
        b.inputs[b.chart], b.weights[b.chart] = np.arange(b.n + 1), chart

    def _in_leaves(self, k: int) -> Array:
        """A linear variable as a row; NaN if it is not affine."""
        b, row = self.builder, np.zeros(self.builder.n + 1)
        if b.inputs[k][-1] <= b.t:
            row[b.inputs[k]] = b.weights[k]
        elif len(b.inputs[k]) == 1 and b.kind[b.inputs[k][0]] == LINEAR:
            row = b.weights[k][0] * self._in_leaves(int(b.inputs[k][0]))
        else:
            row[:] = np.nan
        return row
