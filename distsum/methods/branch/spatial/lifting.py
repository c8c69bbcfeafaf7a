"""From the prepared problem to a graph."""

import math
from collections import defaultdict

import numpy as np

from distsum._control import heed
from distsum._types import Array
from distsum.methods.branch.spatial.builder import Builder
from distsum.methods.branch.spatial.graph import LINEAR
from distsum.methods.branch.spatial.strategy import Strategy, limit_parts
from distsum.methods.branch.spatial.terms import CURVES, TermWriter
from distsum.model.outer import Outer
from distsum.prepared.instance import Instance
from distsum.prepared.part import Part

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

    def __init__(self, whole: Instance, strategy: Strategy) -> None:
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
            sign = part.sense * part.side[i]
            # A norm over a negative denominator is below every positive level.
            if part.sense * level < _NO_LEVEL and (part.side[i] > 0 or sign > 0 or not part.kinked):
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
            factors = np.full(part.top.m, float(part.sense)) if chain is None else chain.factor
            for i, (top, bottom) in enumerate(zip(*self._write.sides(part), strict=True)):
                heed()
                side, factor = float(part.side[i]), float(factors[i])
                bottom = b.restrict(b.sum([(bottom, side)]), 0.0)
                if b.is_constant(bottom) and b.constant(bottom):
                    side, bottom = side / b.constant(bottom), b.t
                if chain is not None and chain.outers:
                    top = b.sum([(top, side)])
                    self._hold(self._ratio(top, bottom), part.sense, least[i])
                    terms.append((self._outside(top, bottom, chain.outers, factor), factor))
                elif factor:
                    shared[bottom].append((top, side * factor))
                    floors[bottom] += abs(factor) * least[i]
        exact = self._whole.linear_ratios and self._by_lp
        for bottom, tops in shared.items():
            top, factor = tops[0] if len(tops) == 1 else (b.sum(tops), 1.0)
            terms.append((self._hold(self._ratio(top, bottom), factor, floors[bottom]), factor))
            if exact and floors[bottom] == -math.inf and bottom != b.t:
                self._endless.append(bottom)
        return terms

    def _least_ratios(self, part: Part) -> Array:
        """Bounds on sense · ratio, for where intervals find none, as they do at 0/0 and ∞/∞."""
        whole = self._whole
        if part.bottom is None:
            return np.full(part.top.m, -np.inf)
        by_lp, sign = self._by_lp, part.sense * part.side
        least = part.top.least_ratio(sign, part.side, part.bottom, whole.ranger, by_lp)
        return np.where(np.isfinite(least), least - _MARGIN * np.abs(least), -np.inf)

    def _hold(self, k: int, factor: float, least: float) -> int:
        """Record that factor · k ≥ least."""
        ends = (least / factor, math.inf) if factor > 0 else (-math.inf, least / factor)
        return self.builder.restrict(k, *ends)

    def _ratio(self, top: int, bottom: int) -> int:
        b = self.builder
        self._denominators[bottom] = None
        if not self._projective and bottom == b.t:
            return top
        if not self._projective and b.is_constant(top):
            return b.sum([(b.raised(bottom, -1), b.constant(top))])
        return b.ratio(top, bottom)

    def _outside(self, top: int, bottom: int, outers: tuple[Outer, ...], factor: float) -> int:
        b, k = self.builder, self._ratio(top, bottom)
        for outer in outers:
            k = CURVES[outer.name](b, k, outer.p)
            is_log = outer is outers[0] and outer.name.startswith("log")
            if is_log and self._regular and (self._projective or bottom != b.t):
                # As a difference of logarithms it has the tighter bound where the ratio is large.
                above = top if outer.name == "log" else b.sum([(top, 1.0), (bottom, 1.0)])
                other = b.sum([(b.log(above), 1.0), (b.log(bottom), -1.0)])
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
