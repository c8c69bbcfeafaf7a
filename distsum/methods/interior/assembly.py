"""A lifted program in the making: variables, cones, terms and rows are added group by group."""

from dataclasses import dataclass, field

import numpy as np
import scipy.sparse

from distsum._types import Array
from distsum.methods.interior.cones import Cones, Scalars
from distsum.methods.interior.functions import Function, Ratios, Sums, Terms
from distsum.methods.interior.program import Program
from distsum.parallel.team import Team

_LONGEST_TAIL = 12  # a longer norm becomes a norm of norms, since a cone's Hessian is dense

Triplets = tuple[Array, Array, Array]  # rows, columns, values


@dataclass
class _Curved:
    """Terms, and their weights in rows that are numbered from 0."""

    arguments: list[Scalars] = field(default_factory=list)
    own: list[tuple[slice, Function]] = field(default_factory=list)
    weights: list[Triplets] = field(default_factory=list)
    count: int = 0

    def add(self, arguments: Scalars, rows: slice, function: Function | None) -> Array:
        """Return the new terms' numbers. This rank evaluates `rows` of them."""
        first, self.count = self.count, self.count + len(arguments.slope)
        self.arguments.append(arguments)
        if function is not None:
            self.own.append((slice(first + rows.start, first + rows.stop), function))
        return np.arange(first, self.count)

    def terms(self, team: Team, fixed: Array) -> Terms | None:
        return Terms(Scalars.joined(self.arguments), self.own, team, fixed) if self.count else None

    def sums(self, terms: Terms | None, rows: slice) -> Sums | None:
        if terms is None or not self.weights:
            return None
        return Sums(terms, _matrix(self.weights, rows.stop - rows.start, self.count), rows)


class Assembly:
    """Rows come in this order: the linear ones, the inequalities, the definitions."""

    def __init__(self, lower: Array, upper: Array) -> None:
        self._lower, self._upper, self.width = [lower], [upper], len(lower)
        self._entries: list[Triplets] = []
        self._limits: list[Array] = []
        self._tails: list[Scalars] = []
        self._lengths: list[Array] = []
        self._defined: list[Array] = []
        self.height = self.cone_entries = self.depth = 0
        self.cost: list[tuple[Array, Array]] = []
        self.constant = 0.0
        self.outer, self.inner = _Curved(), _Curved()
        self.ratios: list[Ratios] = []

    def variables(self, count: int, lower: float = -np.inf) -> Array:
        self._lower.append(np.full(count, lower))
        self._upper.append(np.full(count, np.inf))
        self.width += count
        return np.arange(self.width - count, self.width)

    def rows(self, limits: Array, *entries: Triplets) -> None:
        """The entries' rows are numbered from 0."""
        self._entries += [(rows + self.height, *rest) for rows, *rest in entries]  # type: ignore
        self._limits.append(limits)
        self.height += len(limits)

    def norms(self, forms: Scalars, m: int, depth: int = 1) -> tuple[Scalars, Array]:
        """Heads of at least the norms of m runs of forms; and the forms' places among the cones."""
        k, self.depth = len(forms.slope) // m, max(self.depth, depth)
        sizes = np.maximum(np.abs(forms.slope), np.abs(forms.offset)).reshape(m, k).max(axis=1)
        sizes[sizes == 0] = 1.0
        parts = -(-k // _LONGEST_TAIL)
        cone = (np.arange(m)[:, None] * parts + np.arange(k) * parts // k).ravel()
        lengths, places = np.bincount(cone) + 1, np.arange(m * k) + cone + 1
        heads = Scalars(self.variables(m * parts), sizes.repeat(parts), np.zeros(m * parts))
        order = np.empty(m * (k + parts), np.intp)
        order[places] = np.arange(m * k)
        order[np.cumsum(lengths) - lengths] = np.arange(m * k, len(order))
        self._tails.append(Scalars.joined([forms, heads]).take(order))
        self._lengths.append(lengths)
        places, self.cone_entries = places + self.cone_entries, self.cone_entries + len(order)
        return heads if parts == 1 else self.norms(heads, m, depth + 1)[0], places

    def define(self, arguments: Scalars, function: Function, weights: Triplets, m: int) -> Array:
        """m new variables, each a weighted sum of the function at some of the arguments."""
        terms = self.inner.add(arguments, slice(0, len(arguments.slope)), function)
        rows, columns, values = weights
        self.inner.weights.append((rows + sum(map(len, self._defined)), terms[columns], values))
        self._defined.append(self.variables(m))
        return self._defined[-1]

    def program(self, team: Team, inequalities: slice) -> Program:
        defined, first = np.concatenate([np.empty(0, np.intp), *self._defined]), self.height
        self.rows(
            np.zeros(len(defined)), (np.arange(len(defined)), defined, -np.ones(len(defined)))
        )
        lower, upper = np.concatenate(self._lower), np.concatenate(self._upper)
        fixed, cost = lower == upper, np.zeros(self.width)
        for columns, values in self.cost:
            cost += np.bincount(columns, values, self.width)
        bounds = []
        for limit, sign in ((lower, 1.0), (upper, -1.0)):
            held = np.flatnonzero(np.isfinite(limit) & ~fixed)
            bounds.append(Scalars(held, np.full(len(held), sign), -sign * limit[held]))
        lengths = np.concatenate([np.empty(0, np.intp), *self._lengths])
        terms, ratios = self.outer.terms(team, fixed), None
        if self.ratios:
            ratios = Ratios(*map(np.concatenate, zip(*self.ratios, strict=True)))
        return Program(
            lower,
            upper,
            cost,
            self.constant,
            _matrix(self._entries, self.height, self.width),
            np.concatenate(self._limits),
            Cones(Scalars.joined(bounds), Scalars.joined(self._tails), lengths, self.width),
            terms,
            ratios,
            self.outer.sums(terms, inequalities),
            self.inner.sums(self.inner.terms(Team(), fixed), slice(first, self.height)),
            defined,
        )


def _matrix(entries: list[Triplets], height: int, width: int) -> scipy.sparse.csr_array:
    rows, columns, values = map(np.concatenate, zip(*entries, strict=True))
    return scipy.sparse.csr_array((values, (rows, columns)), (height, width))
