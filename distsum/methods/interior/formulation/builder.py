"""Building a lifted problem: variables, cones, terms and rows are added group by group."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import scipy.sparse

from distsum.core.types import Array
from distsum.linalg.condensed import compact
from distsum.methods.interior.cones import Cones, ScaledVariables
from distsum.methods.interior.formulation.atoms import (
    LEAST_LOGARITHM,
    AtomData,
    Kind,
    logarithms,
    squares,
)
from distsum.methods.interior.formulation.functions import Piece, Ratios, Terms, TermSums
from distsum.methods.interior.formulation.groups import GroupData
from distsum.methods.interior.formulation.problem import Definitions, LiftedProblem
from distsum.methods.interior.reductions import Reductions
from distsum.model.functions.chain import Chain
from distsum.parallel.team import Team

_LONGEST_TAIL = 12  # a longer norm becomes a norm of norms, since a cone's Hessian is dense

Triplets = tuple[Array, Array, Array]  # rows, columns, values


class Norms(NamedTuple):
    """The norms of one atom, as second-order cones."""

    heads: ScaledVariables  # upper bounds on the norms
    places: Array  # of each norm's forms, among the cones' entries


@dataclass
class TermList:
    """Terms so far, and their weights in rows that are numbered from 0."""

    arguments: list[ScaledVariables] = field(default_factory=list)
    factors: list[Array] = field(default_factory=list)
    pieces: list[Piece] = field(default_factory=list)
    weights: list[Triplets] = field(default_factory=list)
    defined: list[Array] = field(default_factory=list)  # the variable that each row defines, if any
    count: int = 0
    affine: bool = True  # no rank has a piece

    def add(
        self,
        arguments: ScaledVariables,
        pieces: list[Piece] | None = None,
        factors: Array | None = None,
    ) -> Array:
        """Add terms and return their numbers. Without `pieces` they are factors × arguments."""
        first, self.count = self.count, self.count + len(arguments.slope)
        self.arguments.append(arguments)
        self.factors.append(np.ones(self.count - first) if factors is None else factors)
        self.affine &= pieces is None
        for places, function, replicated in pieces or ():
            shifted = slice(first + places.start, first + places.stop)
            self.pieces.append(Piece(shifted, function, replicated))
        return np.arange(first, self.count)

    def terms(self, team: Team, fixed: Array) -> Terms | None:
        if not self.count:
            return None
        arguments, factors = ScaledVariables.joined(self.arguments), np.concatenate(self.factors)
        return Terms(arguments, factors, self.pieces, None if self.affine else team, fixed)

    def sums(self, terms: Terms | None, rows: slice) -> TermSums | None:
        if terms is None or not self.weights:
            return None
        return TermSums(terms, _matrix(self.weights, rows.stop - rows.start, self.count), rows)


class ProblemBuilder:
    """A lifted problem so far. Its rows are the linear ones, the inequalities, the definitions."""

    def __init__(self, lower: Array, upper: Array) -> None:
        self._lower, self._upper, self.width = [lower], [upper], len(lower)
        self._entries: list[Triplets] = []
        self._rhs: list[Array] = []
        self._cone_entries: list[ScaledVariables] = []
        self._cone_lengths: list[Array] = []
        self.height = self._cone_entry_count = 0
        self.norm_depth = 0  # how deeply norms of norms are nested
        self.cost: list[tuple[Array, Array]] = []  # variables and their coefficients
        self.constant = 0.0
        self.terms = TermList()  # of the ratios and the inequalities
        self.inner_sums = TermList()  # the definitions of sums of squares or of logarithms
        self.atom_sums = TermList()  # the definitions of sums of atoms, which may use those
        self.ratios: list[Ratios] = []
        self.outer_functions: list[tuple[slice, Chain]] = []

    def add_variables(self, count: int, lower: float = -np.inf) -> Array:
        self._lower.append(np.full(count, lower))
        self._upper.append(np.full(count, np.inf))
        self.width += count
        return np.arange(self.width - count, self.width)

    def add_rows(self, rhs: Array, *entries: Triplets) -> None:
        """Add rows of E. The rows of the entries are numbered from 0."""
        for rows, columns, values in entries:
            self._entries.append((rows + self.height, columns, values))
        self._rhs.append(rhs)
        self.height += len(rhs)

    def add_norms(self, forms: ScaledVariables, m: int, depth: int = 1) -> Norms:
        """Add cones that bound the norms of m equally long runs of forms."""
        k, self.norm_depth = len(forms.slope) // m, max(self.norm_depth, depth)
        sizes = np.maximum(np.abs(forms.slope), np.abs(forms.offset)).reshape(m, k).max(axis=1)
        sizes[sizes == 0] = 1.0
        parts = -(-k // _LONGEST_TAIL)  # cones for each norm
        cone_of_form = (np.arange(m)[:, None] * parts + np.arange(k) * parts // k).ravel()
        lengths, places = np.bincount(cone_of_form) + 1, np.arange(m * k) + cone_of_form + 1
        variables = self.add_variables(m * parts)
        heads = ScaledVariables(variables, sizes.repeat(parts), np.zeros(m * parts))
        order = np.empty(m * (k + parts), np.intp)  # which puts each head before its tail
        order[places] = np.arange(m * k)
        order[np.cumsum(lengths) - lengths] = np.arange(m * k, len(order))
        self._cone_entries.append(ScaledVariables.joined([forms, heads]).take(order))
        self._cone_lengths.append(lengths)
        places += self._cone_entry_count
        self._cone_entry_count += len(order)
        return Norms(heads if parts == 1 else self.add_norms(heads, m, depth + 1).heads, places)

    def add_identities(self, variables: Array) -> Array:
        """Add terms that equal these variables, and return their numbers."""
        return self.terms.add(_unscaled(variables))

    def define(self, layer: TermList, weights: list[Triplets], m: int) -> Array:
        """Add m defined variables, each a weighted sum of some of the layer's terms."""
        first = sum(map(len, layer.defined))
        layer.weights += [(rows + first, terms, values) for rows, terms, values in weights]
        layer.defined.append(self.add_variables(m))
        return layer.defined[-1]

    def finish(self, team: Team, inequality_rows: slice) -> LiftedProblem:
        lower, upper = np.concatenate(self._lower), np.concatenate(self._upper)
        fixed, reduce = lower == upper, Reductions()
        definitions = []
        for layer, floor in ((self.inner_sums, LEAST_LOGARITHM), (self.atom_sums, -np.inf)):
            if layer.defined:
                count = len(defined := np.concatenate(layer.defined))
                sums = layer.sums(layer.terms(team, fixed), slice(self.height, self.height + count))
                assert sums is not None
                definitions.append(Definitions(sums, defined, floor))
                self.add_rows(np.zeros(count), (np.arange(count), defined, -np.ones(count)))
        cost = np.zeros(self.width)
        for columns, values in self.cost:
            cost += np.bincount(columns, values, self.width)
        sides = []
        for limit, sign in ((lower, 1.0), (upper, -1.0)):
            bounded = np.flatnonzero(np.isfinite(limit) & ~fixed)
            slopes = np.full(len(bounded), sign)
            sides.append(ScaledVariables(bounded, slopes, -sign * limit[bounded]))
        bounds, entries = ScaledVariables.joined(sides), ScaledVariables.joined(self._cone_entries)
        lengths = np.concatenate([np.empty(0, np.intp), *self._cone_lengths])
        terms, ratios = self.terms.terms(team, fixed), None
        if self.ratios:
            ratios = Ratios(*map(np.concatenate, zip(*self.ratios, strict=True)))
        return LiftedProblem(
            lower=lower,
            upper=upper,
            cost=cost,
            constant=self.constant,
            E=_matrix(self._entries, self.height, self.width),
            rhs=np.concatenate(self._rhs),
            cones=Cones(bounds, entries, lengths, self.width, reduce),
            terms=terms,
            ratios=ratios,
            inequalities=self.terms.sums(terms, inequality_rows),
            definitions=definitions,
            outer_functions=self.outer_functions,
            reduce=reduce,
        )


class GroupBuilder:
    """Adds the atoms of one group, and their sums, each as a function of one lifted variable."""

    def __init__(
        self,
        builder: ProblemBuilder,
        group: GroupData,
        forms: dict[int, ScaledVariables],
        zero: int,
    ) -> None:
        """`forms` holds the forms of each atom, by its number. Variable `zero` is fixed at 0."""
        self._builder, self.group, self._forms, self._zero = builder, group, forms, zero
        self.m = len(group.numbers)
        self.norms: dict[int, Norms] = {}  # by the atom's number

    def atoms_at(self, position: int) -> list[tuple[int, AtomData]]:
        return [(j, atom) for j, atom in enumerate(self.group.atoms) if atom.position == position]

    def target_rows(self, atom: AtomData) -> Array:
        """Return, for each row of an atom, the row of the sum that it is added to."""
        count = len(atom.weights)
        return np.zeros(count, np.intp) if atom.summed else np.arange(count)

    def sizes(self, position: int) -> Array:
        """Return by how much each numerator or denominator changes over the variables' sizes."""
        total = np.zeros(self.m)
        for _, atom in self.atoms_at(position):
            total += np.bincount(self.target_rows(atom), np.abs(atom.weights) * atom.sizes)
        return total

    def add_whole(self, position: int) -> Array:
        """Return, for each row, the number of a new term that is its numerator or denominator."""
        builder, atoms = self._builder, self.atoms_at(position)
        if not atoms:
            return self.add_one().repeat(self.m)
        j, first = atoms[0]
        count = 1 if first.summed else self.m
        if len(atoms) == 1 and len(first.weights) == count:
            return np.broadcast_to(self.add_terms(j, first.weights), self.m)
        sizes, weights = usable_sizes(self.sizes(position)[:count]), []
        for j, atom in atoms:
            rows = self.target_rows(atom)
            terms = builder.atom_sums.add(self.add_argument(j), self._pieces(j))
            weights.append((rows, terms, atom.weights / sizes[rows]))
        defined = builder.define(builder.atom_sums, weights, count)
        total = ScaledVariables(defined, sizes, np.zeros(count))
        return np.broadcast_to(builder.terms.add(total), self.m)

    def add_one(self) -> Array:
        """Return the number of a new term that is constantly 1."""
        one = ScaledVariables(np.array([self._zero]), np.zeros(1), np.ones(1))
        return self._builder.terms.add(one)

    def add_terms(self, j: int, weights: Array | None = None) -> Array:
        """Return the numbers of new terms, one for each row of atom j."""
        return self._builder.terms.add(self.add_argument(j), self._pieces(j), weights)

    def add_argument(self, j: int) -> ScaledVariables:
        """Return the one number that each row of atom j depends on, adding what defines it."""
        builder, atom = self._builder, self.group.atoms[j]
        m, layer = len(atom.weights), builder.inner_sums
        if atom.kind is Kind.LOGARITHMS:
            used, columns = np.unique(atom.rows.columns, return_inverse=True)
            terms = layer.add(_unscaled(used), [Piece(slice(0, len(used)), logarithms, True)])
            weights = atom.rows.row_of_entry(), terms[columns], atom.rows.values
            return ScaledVariables(builder.define(layer, [weights], m), np.ones(m), atom.offsets)
        forms = self._forms[j]
        if atom.kind is Kind.NORM:
            heads, places = builder.add_norms(forms, m)
            self.norms[j] = Norms(heads, places.reshape(m, -1))
            return heads
        if atom.kind is Kind.SQUARES:
            k = len(forms.slope) // m
            sizes = usable_sizes((forms.slope**2).reshape(m, k).sum(axis=1))
            terms = layer.add(forms, [Piece(slice(0, m * k), squares, True)])
            weights = np.arange(m).repeat(k), terms, 1 / sizes.repeat(k)
            return ScaledVariables(builder.define(layer, [weights], m), sizes, atom.constants)
        return forms

    def _pieces(self, j: int) -> list[Piece] | None:
        """Return None for an atom that equals its argument."""
        has_function = self.group.atoms[j].kind in (Kind.UNIVARIATE, Kind.LOGARITHMS)
        return self.group.pieces(j) if has_function else None


def usable_sizes(sizes: Array) -> Array:
    """Return the sizes, with 1 in place of any that is zero or not finite."""
    return np.where((sizes > 0) & (sizes < np.inf), sizes, 1.0)


def _unscaled(variables: Array) -> ScaledVariables:
    return ScaledVariables(variables, np.ones(len(variables)), np.zeros(len(variables)))


def _matrix(entries: list[Triplets], height: int, width: int) -> scipy.sparse.csr_array:
    rows, columns, values = map(np.concatenate, zip(*entries, strict=True))
    return compact(scipy.sparse.csr_array((values, (rows, columns)), (height, width)))
