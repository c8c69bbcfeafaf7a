"""Weighted sums of terms, either row by row or over all their rows. A summand is an `Atom`."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from distsum.compiled.callbacks import Callbacks
from distsum.compiled.kernels import Kernel, helper
from distsum.compiled.structs import Doubles, Struct, call
from distsum.core.errors import located
from distsum.core.types import Array
from distsum.inputs.names import Axis
from distsum.model.functions.base import Leading
from distsum.model.term_data import TermData
from distsum.model.terms.base import Term
from distsum.model.terms.naming import TermNames
from distsum.model.terms.rows import Atom, Mask, Path, TermRows
from distsum.sets.activity import ActivityBounds

_CANCELLED = (
    1e-9  # if leading-order terms cancel to this share of their sizes, the limit is unknown
)


class AtomData(Struct):
    """An `Atom`, laid out for kernels as an element of a linked list."""

    term: TermData
    weights: Doubles
    summed: int  # how many rows are added up; 0 if row i alone counts
    following: int  # the address of the next atom, or 0


_atom_at = AtomData.caster()


@helper
def _rows_of(atom: AtomData, i: int) -> tuple[int, int]:
    return (0, atom.summed) if atom.summed else (i, i + 1)


@Kernel
def _value(t: TermData, i: int, x: Doubles, memo: Doubles, exact: int) -> float:
    total, address, t.steep, t.exact = 0.0, t.atoms, 0, 0
    while address:
        atom = _atom_at(address)
        first, end = _rows_of(atom, i)
        for row in range(first, end):
            value = call(atom.term.value, atom.term, row, x, memo, 1)
            if math.isnan(value):  # only this row's gradient, which points inward, is wanted then
                t.exact, t.k = address, row
                return math.nan
            total += atom.weights[row] * value
            t.steep |= atom.term.steep != 0 and atom.weights[row] > 0.0
        address = atom.following
    return total


@Kernel
def _gradient(t: TermData, i: int, x: Doubles, memo: Doubles, weight: float, out: Doubles) -> float:
    if t.exact:
        term = _atom_at(t.exact).term
        return call(term.gradient, term, t.k, x, memo, weight, out)
    address = t.atoms
    while address:
        atom = _atom_at(address)
        first, end = _rows_of(atom, i)
        for row in range(first, end):
            if atom.summed > 1:
                call(atom.term.value, atom.term, row, x, memo, 1)
            call(atom.term.gradient, atom.term, row, x, memo, weight * atom.weights[row], out)
        address = atom.following
    return 0.0


@Kernel
def _hessian(
    t: TermData, i: int, x: Doubles, memo: Doubles, weight: float, out: Doubles, full: int
) -> float:
    address = t.atoms
    while address:
        atom = _atom_at(address)
        first, end = _rows_of(atom, i)
        for row in range(first, end):
            if atom.summed > 1:
                call(atom.term.value, atom.term, row, x, memo, 1)
            call(atom.term.hessian, atom.term, row, x, memo, weight * atom.weights[row], out, full)
        address = atom.following
    return 0.0


class CombinedRows(TermRows):
    """The rows of a weighted sum of terms. It has no arguments of its own; its `atoms` have."""

    kernels = (_value, _gradient, _hessian)

    def __init__(self, first: int, m: int, n: int, atoms: list[Atom]) -> None:
        super().__init__(first, m, n)
        self._atoms = atoms
        self.name = " + ".join(dict.fromkeys(atom.term.name for atom in atoms))
        self.name = f"({self.name})" if "+" in self.name else self.name

    @property
    def atoms(self) -> list[Atom]:
        return self._atoms

    def mapped(self, change: Callable[[TermRows], TermRows]) -> TermRows:
        atoms = [atom._replace(term=change(atom.term)) for atom in self._atoms]
        return CombinedRows(self.first, self.m, self.n, atoms)

    def bind(self, scale: Array, callbacks: Callbacks) -> TermData:
        self._bound: list[AtomData] = []
        for term, weights, summed in reversed(self._atoms):
            following = self._bound[0].address if self._bound else 0
            data = AtomData(weights=weights, summed=term.m * summed, following=following)
            data.term = term.bind(scale, callbacks)
            self._bound.insert(0, data)
        own = TermData(value=_value.address, gradient=_gradient.address, n=self.n)
        own.atoms = self._bound[0].address
        return own.hold(self._bound)

    def bind_curvature(self, data: TermData) -> None:
        super().bind_curvature(data)
        for atom, bound in zip(self._atoms, self._bound, strict=True):
            atom.term.bind_curvature(bound.term)

    def curvature(self, activity: ActivityBounds) -> tuple[Mask, Mask]:
        shapes = np.ones((2, self.m), bool)
        for atom in self._atoms:
            convex, concave = atom.term.curvature(activity)
            for shape, sign in zip(shapes, (1, -1), strict=True):
                w = sign * atom.weights
                shape &= atom.gathered(~((w == 0) | np.where(w > 0, convex, concave)), self.m) == 0
        return shapes[0], shapes[1]

    def known_nonnegative(self) -> Array:
        signed = (
            a.gathered(~(a.term.known_nonnegative() & (a.weights >= 0)), self.m)
            for a in self._atoms
        )
        return sum(signed, np.zeros(self.m)) == 0

    def first_against(self, sign: Array, activity: ActivityBounds) -> int | None:
        term, weights, summed = self._atoms[0]
        if len(self._atoms) > 1 or (summed and term.m > 1):
            return super().first_against(sign, activity)
        if not summed:
            return term.first_against(sign * np.sign(weights), activity)
        for side in (1, -1):
            if (sign == side).any() and term.first_against(
                side * np.sign(weights), activity
            ) is not None:
                return int((sign == side).argmax())
        return None

    def least(self, sense: int, activity: ActivityBounds, by_lp: bool) -> Array:
        total = np.zeros(self.m)
        for atom in self._atoms:
            for side in (1, -1):
                if (chosen := sense * side * atom.weights > 0).any():
                    least = np.abs(atom.weights) * atom.term.least(side, activity, by_lp)
                    total += atom.gathered(np.where(chosen, least, 0.0), self.m)
        return total

    def zero_set(self, i: int) -> Any:
        term, _, summed = self._atoms[0]
        alone = len(self._atoms) == 1 and (not summed or term.m == 1)
        return term.zero_set(0 if summed else i) if alone else None

    def leading(self, path: Path) -> Leading:
        found = []
        for atom in self._atoms:
            leading = atom.term.leading(path)
            assert leading is not None
            coefficient = atom.weights * leading.coefficient
            found.append((atom, coefficient, np.where(coefficient == 0, -np.inf, leading.power)))
        highest = np.full(self.m, -np.inf)
        for atom, _, power in found:
            highest = np.maximum(highest, power.max() if atom.summed else power)
        total, size = np.zeros((2, self.m))
        for atom, coefficient, power in found:
            leads = coefficient * (power == (highest[0] if atom.summed else highest))
            total, size = (
                total + atom.gathered(leads, self.m),
                size + atom.gathered(abs(leads), self.m),
            )
        unknown = (highest != 0) & (np.abs(total) < _CANCELLED * size)
        return Leading(np.where(unknown, np.nan, total), np.where(size == 0, 0.0, highest))


def spread(term: TermRows, first: int, m: int) -> CombinedRows:
    """Return a term of one row as m equal rows, without copying its coefficients."""
    return CombinedRows(first, m, term.n, [atom._replace(summed=True) for atom in term.atoms])


class Combined(Term):
    """The sum of weights × term over `_atoms`, row by row, or over all their rows if m is 1."""

    _kind, _arrays = "sum", ()

    def __init__(self, m: int, atoms: list[tuple[Term, Array]], names: TermNames) -> None:
        self.m, self.n, self._atoms, self._names = m, atoms[0][0].n, atoms, names

    def __repr__(self) -> str:
        return (
            f"({' + '.join(repr(term) + '.sum()' * (term.m > self.m) for term, _ in self._atoms)})"
        )

    def _take(self, first: int, end: int, taken: dict[Any, Any] | None = None) -> TermRows:
        atoms = []
        for term, weights in self._atoms:
            rows = (0, term.m) if self.m == 1 else (first, end)
            with located(term._place):
                atoms.append(
                    Atom(term._take(*rows, taken), weights[slice(*rows)].copy(), self.m == 1)
                )
        return CombinedRows(first, end - first, self.n, atoms)

    @property
    def _weighted(self) -> list[tuple[Term, Array]]:
        return self._atoms

    def _tree(self) -> dict[str, Any]:
        trees = []
        for term, weights in self._atoms:
            tree = term._tree() | ({} if (weights == 1).all() else {"weight": weights})
            trees.append(tree if term.m == self.m else {"kind": "total", "term": tree})
        return trees[0] if len(trees) == 1 else {"kind": "sum", "terms": trees}

    def _with_matrices(self, change: Callable[[str, Any], Any]) -> Term:
        atoms = [(term._with_matrices(change), weights) for term, weights in self._atoms]
        return Combined(self.m, atoms, self._names)

    def _entries(self, *, unread: bool = False) -> int:
        return sum(term._entries(unread=unread) for term, _ in self._atoms)

    def _with_rows(self, order: Array | None) -> Term:
        if order is None or len(order) == self.m == 1:
            return self
        atoms = [(term._with_rows(order), weights[order]) for term, weights in self._atoms]
        rows = tuple(names.take(order) for names in self._names.rows if names.sources)
        return Combined(len(order), atoms, TermNames(rows))

    def _on(self, variables: Axis) -> Term:
        return Combined(self.m, [(term._on(variables), w) for term, w in self._atoms], self._names)
