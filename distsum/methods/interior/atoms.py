"""The atoms of a group, and their sums, each as a function of one lifted variable."""

from typing import NamedTuple

import numpy as np

from distsum.core.types import Array
from distsum.methods.interior import groups as kinds
from distsum.methods.interior.assembly import Assembly
from distsum.methods.interior.cones import Scalars
from distsum.methods.interior.functions import Function, logarithms, squares
from distsum.methods.interior.groups import Group, Term


class Norms(NamedTuple):
    heads: Scalars
    places: Array  # of each row's forms, among the cones' entries


def stays_linear(group: Group, term: Term, by_level: bool) -> bool:
    """Whether an atom goes straight into the cost or a row, with no variable for its form."""
    if term.kind != kinds.AFFINE or (term.summed and len(group.side) > 1):
        return False
    if len(group.level) or by_level:
        return len(group.level) > 0 or term.position == 0
    return not group.outers and not group.terms[-1].position


def usable(sizes: Array) -> Array:
    return np.where((sizes > 0) & (sizes < np.inf), sizes, 1.0)


class Atoms:
    """`forms` has the forms of the group's atoms, by number; `zero` is a variable held at 0."""

    def __init__(self, build: Assembly, group: Group, forms: dict[int, Scalars], zero: int) -> None:
        self._build, self.group, self._forms, self._zero = build, group, forms, zero
        self.m = len(group.side)
        self.norms: dict[int, Norms] = {}

    def at(self, position: int) -> list[tuple[int, Term]]:
        return [(j, term) for j, term in enumerate(self.group.terms) if term.position == position]

    def owners(self, term: Term) -> Array:
        """For each of an atom's rows, the row of the sum that it is in."""
        return np.arange(len(term.weights)) * (not term.summed)

    def sizes(self, position: int) -> Array:
        """By how much each numerator or denominator changes over the variables' sizes."""
        total = np.zeros(self.m)
        for _, term in self.at(position):
            total += np.bincount(self.owners(term), np.abs(term.weights) * term.sizes)
        return total

    def whole(self, position: int) -> Array:
        """For each row, the number of a term that is its whole numerator or denominator."""
        build, atoms = self._build, self.at(position)
        if not atoms:
            return self.constant().repeat(self.m)
        j, first = atoms[0]
        count = 1 if first.summed else self.m
        if len(atoms) == 1 and len(first.weights) == count:
            return np.broadcast_to(self.term(j, first.weights), self.m)
        sizes, layer = usable(self.sizes(position)[:count]), build.layers[1]
        weights = []
        for j, term in atoms:
            rows, terms = self.owners(term), layer.add(self.argument(j), self._functions(j))
            weights.append((rows, terms, term.weights / sizes[rows]))
        total = Scalars(build.define(layer, weights, count), sizes, np.zeros(count))
        return np.broadcast_to(build.outer.add(total), self.m)

    def constant(self) -> Array:
        """The number of a term that is 1."""
        return self._build.outer.add(Scalars(np.array([self._zero]), np.zeros(1), np.ones(1)))

    def term(self, j: int, weights: Array | None = None) -> Array:
        """The numbers of new terms for an atom's rows."""
        return self._build.outer.add(self.argument(j), self._functions(j), weights)

    def argument(self, j: int) -> Scalars:
        """The one number that each row of an atom is a function of."""
        build, term = self._build, self.group.terms[j]
        m, layer = len(term.weights), build.layers[0]
        if term.kind == kinds.LOGARITHMS:
            used, columns = np.unique(term.rows.columns, return_inverse=True)
            factors = Scalars(used, np.ones(len(used)), np.zeros(len(used)))
            terms = layer.add(factors, [(slice(0, len(used)), logarithms, True)])
            weights = term.rows.owners(), terms[columns], term.rows.values
            return Scalars(build.define(layer, [weights], m), np.ones(m), term.offsets)
        forms = self._forms[j]
        if term.kind == kinds.NORM:
            heads, places = build.norms(forms, m)
            self.norms[j] = Norms(heads, places.reshape(m, -1))
            return heads
        if term.kind == kinds.SQUARES:
            k = len(forms.slope) // m
            sizes = usable((forms.slope**2).reshape(m, k).sum(axis=1))
            terms = layer.add(forms, [(slice(0, m * k), squares, True)])
            weights = np.arange(m).repeat(k), terms, 1 / sizes.repeat(k)
            return Scalars(build.define(layer, [weights], m), sizes, term.constants)
        return forms

    def _functions(self, j: int) -> list[tuple[slice, Function, bool]] | None:
        if self.group.terms[j].kind not in (kinds.FORM, kinds.LOGARITHMS):
            return None
        return [(*own, self.group.everywhere) for own in self.group.functions(j)]
