"""From the prepared problem to a graph."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator

import numpy as np
import scipy.sparse

from distsum._types import Array, Matrix
from distsum.methods.branch.spatial.builder import Builder
from distsum.methods.branch.spatial.graph import LINEAR
from distsum.methods.branch.spatial.strategy import ROUNDED, Strategy, limit_parts
from distsum.model.outer import Outer
from distsum.model.terms.cobb_douglas import CobbDouglasRows
from distsum.model.terms.rows import TermRows
from distsum.prepared.instance import Instance
from distsum.prepared.part import Part

_MOST_PROGRAMS = 500  # components, each of which gets a few LPs for its own best value
_MARGIN = 1e-11  # for the rounding in that value
_SHORT = 32  # entries of a residual
_NO_LEVEL = 1e99  # a level beyond this stands for one that every ratio meets, or none
_CURVES: dict[str, Callable[[Builder, int, float], int]] = {
    "affine": lambda b, k, p: k,
    "exp": lambda b, k, p: b.exp(k),
    "log": lambda b, k, p: b.log(k),
    "log1p": lambda b, k, p: b.log(b.sum([(b.one, 1.0), (k, 1.0)])),
    "power": lambda b, k, p: b.raised(k, p),
    "abs": lambda b, k, p: b.absolute(k),
}


def _fades(part: Part) -> bool:
    """Whether a denominator grows faster than linearly."""
    below = [atom.term for position, atom in part.atoms if position]
    return any(term.name in ("Quadratic", "Exp") or term.fields.get("p", 0) > 1 for term in below)


class Lifting:
    """The objective is the graph's last variable.

    If `projective`, t is free and a weighted sum of the denominators is 1. No ratio changes when y
    and t grow together, so that growth costs no nodes, and the rays of the set are points.
    """

    def __init__(self, whole: Instance, strategy: Strategy, inside: Array) -> None:
        self._whole, self._projective, self._regular = whole, strategy.projective, strategy.regular
        self.builder = b = Builder(whole.scale)
        self._denominators: dict[int, None] = {}  # in order
        self._endless: list[int] = []  # those of linear ratios that have no bound of their own
        self._by_lp = not strategy.regular and whole.m <= _MOST_PROGRAMS
        # Taken apart, a long residual would add more variables to the LP than the problem has.
        self._most_apart = 1 if strategy.reduced else max(_SHORT, 2 * whole.n)
        if not strategy.reduced:
            b.restrict(b.spare, 0.0, 0.0)
        b.has_horizon = any(map(_fades, whole.block.parts))
        self._take_set()
        for part in limit_parts(whole):
            self._take_limits(part)
        terms = self._components()
        if strategy.projective:
            self._take_chart(np.append(inside, 1.0))
        b.sum(terms, own=True)

    def _take_set(self) -> None:
        b, region = self.builder, self._whole.region
        box = region.enclosure
        for k in self._forms(region.A_ub, -region.b_ub, own=True):
            b.restrict(k, high=0.0)
        for k in self._forms(region.A_eq, -region.b_eq, own=True):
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
                self._limit([(self._norm(offsets), 1.0), (b.t, -radius)])
            else:
                self._limit([*self._squares(offsets), (b.t, -(radius**2))])

    def _take_limits(self, part: Part) -> None:
        """Each as ±(N − level·D) ≤ 0, which is convex."""
        assert part.level is not None
        tops, bottoms = self._sides(part)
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
            for i, (top, bottom) in enumerate(zip(*self._sides(part), strict=True)):
                self._whole.control.check()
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
            k = _CURVES[outer.name](b, k, outer.p)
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

    def _sides(self, part: Part) -> tuple[list[int], list[int]]:
        below = [self.builder.t] * part.top.m if part.bottom is None else self._term(part.bottom)
        return self._term(part.top), below

    def _term(self, term: TermRows) -> list[int]:
        """A variable for each row."""
        rows: list[list[tuple[int, float]]] = [[] for _ in range(term.m)]
        for atom in term.atoms:
            own = list(zip(self._plain(atom.term), atom.weights.tolist(), strict=True))
            for i, row in enumerate(rows):
                row += own if atom.summed else own[i : i + 1]
        return [row[0][0] if row[0][1] == len(row) == 1 else self.builder.sum(row) for row in rows]

    def _plain(self, term: TermRows) -> list[int]:
        b = self.builder
        if isinstance(term, CobbDouglasRows):
            rows = zip(term.scale.tolist(), self._rows(term.exponents), strict=True)
            return [self._product(scale, *row) for scale, row in rows]
        form = term.inner()
        assert form is not None
        inner = np.reshape(list(self._forms(*form)), (term.m, -1)).tolist()
        if term.name == "Norm":
            return [self._norm(row) for row in inner]
        if term.name == "Quadratic":
            constants = term.fields["c"].tolist()
            return [
                b.sum([*self._squares(row), (b.t, constants[i])]) for i, row in enumerate(inner)
            ]
        return [_CURVES[term.name.lower()](b, k, term.fields.get("p", 0.0)) for (k,) in inner]

    def _norm(self, inputs: list[int]) -> int:
        """As a tree of norms of two, each of which needs only a few tangents, where one norm of
        many needs thousands (Ben-Tal and Nemirovski)."""
        while 2 < len(inputs) <= self._most_apart:
            pairs = (inputs[i : i + 2] for i in range(0, len(inputs), 2))
            inputs = [self.builder.norm(pair) if len(pair) == 2 else pair[0] for pair in pairs]
        return self.builder.norm(inputs)

    def _squares(self, inputs: list[int]) -> list[tuple[int, float]]:
        apart = inputs if len(inputs) <= self._most_apart else [self.builder.norm(inputs)]
        return [(self.builder.raised(k, 2), 1.0) for k in apart]

    def _product(self, scale: float, columns: Array, exponents: Array) -> int:
        b, degree = self.builder, math.fsum(exponents)
        rest = 1 - degree if degree < 1 - ROUNDED else 0.0
        weights = np.append(exponents / max(degree, 1.0), rest)
        mean = b.mean(np.append(columns, b.t)[weights > 0], weights[weights > 0])
        return b.sum([(b.raised(mean, degree) if degree > 1 + ROUNDED else mean, scale)])

    def _forms(self, A: Matrix, constants: Array, *, own: bool = False) -> Iterator[int]:
        for row, constant in zip(self._rows(A), constants.tolist(), strict=True):
            if math.isfinite(constant):
                yield self.builder.affine(*row, constant, own=own)

    def _rows(self, A: Matrix) -> Iterator[tuple[Array, Array]]:
        """The columns, rising, and the values of each row."""
        if not isinstance(A, np.ndarray):
            A = scipy.sparse.csr_array(A, copy=True)
            A.sum_duplicates()
        every = np.arange(A.shape[1])
        for i in range(A.shape[0]):
            self._whole.control.check()
            if isinstance(A, np.ndarray):
                yield every, A[i]
            else:
                span = slice(A.indptr[i], A.indptr[i + 1])
                yield A.indices[span], A.data[span]
