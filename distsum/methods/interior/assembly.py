"""A lifted program in the making: variables, cones, terms and rows are added group by group."""

from dataclasses import dataclass, field

import numpy as np
import scipy.sparse

from distsum.core.types import Array
from distsum.linalg.condensed import compact
from distsum.methods.interior.cones import Cones, Scalars
from distsum.methods.interior.functions import Piece, Ratios, Sums, Terms
from distsum.methods.interior.program import LEAST_LOGARITHM, Definitions, Program
from distsum.model.outer.chain import Chain
from distsum.parallel.team import Team

_LONGEST_TAIL = 12  # a longer norm becomes a norm of norms, since a cone's Hessian is dense

Triplets = tuple[Array, Array, Array]  # rows, columns, values


@dataclass
class Curved:
    """Terms, and their weights in rows that are numbered from 0."""

    arguments: list[Scalars] = field(default_factory=list)
    factors: list[Array] = field(default_factory=list)
    own: list[Piece] = field(default_factory=list)
    weights: list[Triplets] = field(default_factory=list)
    defined: list[Array] = field(default_factory=list)  # a variable for each row, if it has one
    count: int = 0
    straight: bool = True  # no rank has a function

    def add(
        self, arguments: Scalars, own: list[Piece] | None = None, factors: Array | None = None
    ) -> Array:
        """Return the new terms' numbers. Without `own`, they are factors × arguments."""
        first, self.count = self.count, self.count + len(arguments.slope)
        self.arguments.append(arguments)
        self.factors.append(np.ones(self.count - first) if factors is None else factors)
        self.straight &= own is None
        for rows, function, everywhere in own or ():
            self.own.append((slice(first + rows.start, first + rows.stop), function, everywhere))
        return np.arange(first, self.count)

    def terms(self, team: Team, fixed: Array) -> Terms | None:
        if not self.count:
            return None
        arguments, factors = Scalars.joined(self.arguments), np.concatenate(self.factors)
        return Terms(arguments, factors, self.own, None if self.straight else team, fixed)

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
        self.height = self.cone_entries = self.depth = 0
        self.cost: list[tuple[Array, Array]] = []
        self.constant = 0.0
        self.outer = Curved()
        self.layers = Curved(), Curved()  # sums of squares or logarithms; and sums of atoms
        self.ratios: list[Ratios] = []
        self.chains: list[tuple[slice, Chain]] = []  # the outer functions of runs of the ratios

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

    def identity(self, variables: Array) -> Array:
        """The numbers of terms that are these variables."""
        return self.outer.add(Scalars(variables, np.ones(len(variables)), np.zeros(len(variables))))

    def define(self, layer: Curved, weights: list[Triplets], m: int) -> Array:
        """m new variables, each a weighted sum of some of the layer's terms."""
        first = sum(map(len, layer.defined))
        layer.weights += [(rows + first, terms, values) for rows, terms, values in weights]
        layer.defined.append(self.variables(m))
        return layer.defined[-1]

    def program(self, team: Team, inequalities: slice) -> Program:
        layers = []
        for layer in filter(lambda layer: layer.defined, self.layers):
            count = len(defined := np.concatenate(layer.defined))
            layers.append((layer, slice(self.height, self.height + count), defined))
            self.rows(np.zeros(count), (np.arange(count), defined, -np.ones(count)))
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
        definitions = []
        for layer, rows, defined in layers:
            sums = layer.sums(layer.terms(team, fixed), rows)
            assert sums is not None
            floor = LEAST_LOGARITHM if layer is self.layers[0] else -np.inf
            definitions.append(Definitions(sums, defined, floor))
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
            definitions,
            self.chains,
        )


def _matrix(entries: list[Triplets], height: int, width: int) -> scipy.sparse.csr_array:
    rows, columns, values = map(np.concatenate, zip(*entries, strict=True))
    return compact(scipy.sparse.csr_array((values, (rows, columns)), (height, width)))
