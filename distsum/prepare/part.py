"""A part: the rows of one group of components that one rank holds, in a normal form."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from distsum.compiled.products import least_on_box
from distsum.core.errors import located
from distsum.core.types import Array
from distsum.inputs.names import RowLabels
from distsum.model.functions.chain import Chain
from distsum.model.group import Group
from distsum.model.terms import spread
from distsum.model.terms.base import Term
from distsum.model.terms.rows import Atom, Form, TermRows
from distsum.prepare.component import PartData
from distsum.sets.region import FeasibleRegion

# A denominator that all rows share is copied for each, so that a linear ratio stays a quotient of
# two affine terms, unless the copies would have more entries than this.
_MOST_COPIED = 200_000


class Domain(NamedTuple):
    """Affine functions that are ≥ 0 on the domain of a term, or > 0 if `strict`."""

    form: Form
    strict: bool
    what: str  # a name for them, for error messages


@dataclass(eq=False)
class Part:
    """The minimised components f = sense·r, or f = chain(r), of the ratios r = N/D.

    Without a denominator, D = 1. An inequality is f ≤ `limit`, which is sense·r ≤ sense·`level`.
    """

    group: int  # the index of the user's group
    first: int  # the index of row 0 among all the components
    numerator: TermRows
    denominator: TermRows | None
    goal: int  # f is goal × the user's value: +1 to minimise or stay below a level, else −1
    sense: int  # +1 if f rises with r, and −1 if it falls
    chain: Chain | None = None  # the weights and outer functions
    limit: Array | None = None
    optimal: Array | None = None  # the optimal value of each row, if the user gave it
    # Whether a row with N ≥ 0 is restricted to D > 0 if D changes sign, like the depth of a camera.
    in_front: bool = False
    # Returns the labels of all the components. It is lazy because a million take seconds to make.
    labels: Callable[[], RowLabels | None] = lambda: None
    level: Array | None = field(init=False)
    denominator_sign: Array = field(init=False)  # the sign of D on X
    clear_of_zero: Array = field(init=False)  # marks the denominators that are never 0 on X
    level_sign: Array = field(init=False)  # of the levels with a convex sublevel set; 0 for all
    least: Array = field(init=False)  # fᵢ*, a lower bound on each component over X, or −inf
    skip_at: Array = field(init=False)  # the value at which a component counts as minimised
    data: PartData = field(init=False)  # the same, for kernels

    def __post_init__(self) -> None:
        m = self.numerator.m
        self.level = None if self.limit is None else self.ratio_at(self.limit)
        self.denominator_sign, self.level_sign = np.ones(m), np.zeros(m)
        self.clear_of_zero = np.zeros(m, bool)
        self.least = np.full(m, -np.inf if self.limit is None else 0.0)
        self.skip_at = self.least.copy()
        self._row_signs: tuple[Array, Array] | None = None

    @property
    def terms(self) -> list[TermRows]:
        return [self.numerator] if self.denominator is None else [self.numerator, self.denominator]

    @property
    def atoms(self) -> list[tuple[int, Atom]]:
        """The summands of N and of D, each with 0 if it is in N and 1 if it is in D."""
        return [(position, atom) for position, term in enumerate(self.terms) for atom in term.atoms]

    @property
    def even(self) -> bool:
        """Whether f depends only on |r|."""
        return self.chain is not None and bool(self.chain.outers) and self.chain.outers[0].even

    @property
    def kinked(self) -> bool:
        """Whether f is ≥ 0 and is not differentiable where it is 0, as a norm is."""
        return self.numerator.kinked and (self.chain is None or self.chain.keeps_kinks)

    @property
    def purpose(self) -> str:
        """What the user asks of these rows, in the words of an error message."""
        if self.level is None:
            purpose = "minimising" if self.goal > 0 else "maximising"
        else:
            purpose = "at_most" if self.goal > 0 else "at_least"
        if self.goal == self.sense:
            return purpose
        return f"{purpose}, with a falling function outside it,"

    def reports(self, atom: Atom) -> bool:
        """Tell whether this part speaks for the atom when the data of all ranks are combined.

        Every part of a group holds a term that all rows share, and only the first reports it.
        """
        return not (atom.summed and self.numerator.first)

    def place(self, i: int) -> str:
        """Return the name of row i for a message, in the user's numbering and with its label."""
        labels = self.labels()
        named = f" ({label[:40]!r})" if labels and (label := labels[self.first + i]) else ""
        return f"components[{self.group}], row {self.numerator.first + i}{named}"

    def curve(self, r: Array) -> tuple[Array, Array, Array]:
        """Return f, df/dr and d²f/dr² at these ratios."""
        if self.chain is not None:
            return self.chain(r)
        return self.sense * r, np.full(len(r), float(self.sense)), np.zeros(len(r))

    def ratio_at(self, f: Array) -> Array:
        """Return the ratios at which the components have these values."""
        return self.sense * f if self.chain is None else self.chain.inverse(f, self.sense)

    def multiply_by_signs(self, numerator: Array, denominator: Array) -> None:
        """Multiply the affine rows of N and D by these signs, which leaves an even f unchanged."""
        self._row_signs = numerator, denominator
        self.numerator = _times_signs(self.numerator, numerator)
        self.denominator = self.denominator and _times_signs(self.denominator, denominator)

    def adopt(self, checked: "Part") -> None:
        """Copy the signs that were proved for the same rows in other variables."""
        if checked._row_signs is not None:
            self.multiply_by_signs(*checked._row_signs)
        self.denominator_sign, self.level_sign = checked.denominator_sign, checked.level_sign

    def domains(self, region: FeasibleRegion) -> Iterator[Domain]:
        """Yield the affine conditions under which the terms and the outer functions are defined."""
        for _, (term, _, _) in self.atoms:
            if (form := term.domain()) is not None:
                strict = term.open_domain or term is self.denominator
                yield Domain(form, strict, f"{term.name}'s argument")
        if (form := self._ratio_domain(region)) is not None:
            assert self.chain is not None
            yield Domain(form, self.chain.open_floor, "the ratio")

    def _ratio_domain(self, region: FeasibleRegion) -> Form | None:
        """Return the condition r ≥ floor of the outer function as sign(D)·(N − floor·D) ≥ 0, if
        that is affine.

        A row whose denominator has no sign on the box gets the trivial condition 1 ≥ 0.
        """
        if self.chain is None or not self.chain.restricts_domain:
            return None
        floor, numerator = self.chain.floor, self.numerator.sign_form()
        below = None if self.denominator is None else self.denominator.sign_form()
        if numerator is None or (
            floor and not (self.numerator.affine and self.denominator and self.denominator.affine)
        ):
            return None
        signs = np.ones(self.numerator.m)
        if self.denominator is not None and below is None:
            signs = signs * self.denominator.known_nonnegative()
        elif below is not None:
            signed = (least_on_box(below.A, s, *region.implied_box) + s * below.b for s in (1, -1))
            signs = np.select([least >= 0 for least in signed], [1.0, -1.0], 0.0)
            if floor:
                numerator = Form(numerator.A - floor * below.A, numerator.b - floor * below.b)
        return Form(_scaled_rows(numerator.A, signs), np.where(signs, signs * numerator.b, 1.0))


def parts_of(
    group: Group, number: int, offset: int, span: tuple[int, int], goal: int, taken: dict[Any, Any]
) -> Iterator[Part]:
    """Yield the rows of a group in this span as parts, cut wherever the weight changes sign.

    `number` is the index of the group and `offset` that of its first component. `taken` caches the
    rows that have been read, since terms can share a matrix.
    """
    first, end = span
    factor = goal * (np.ones(group.m) if group._weight is None else group._weight)
    numerator, denominator, outers = group._numerator, group._denominator, group._outers
    if not outers:  # the weight of a single term can move outside the ratio
        numerator, factor = _unweighted(numerator, factor, 1)
        denominator, factor = (
            _unweighted(denominator, factor, -1) if denominator else (None, factor)
        )
    signs = np.where(factor == 0, -1.0 if (factor < 0).any() else 1.0, np.sign(factor))
    cuts = [first, *(first + 1 + np.flatnonzero(np.diff(signs[first:end]))).tolist(), end]
    plain = not outers and (np.abs(factor) == 1).all()
    for a, b in pairwise(cuts):
        chain = None if plain else Chain(factor[a:b], outers)
        sense = int(signs[a]) * (1 if chain is None or chain.rising else -1)
        part = Part(number, offset + a, _take(numerator, a, b, taken), None, goal, sense, chain)
        part.numerator.number_from(offset)
        # An even function of N/D is minimised as one of |N|/D, which is quasi-convex.
        own_norm = part.numerator.kinked or any(outer.kinked for outer in outers)
        if part.even and part.numerator.affine and sense > 0:
            part.numerator = part.numerator.absolute()
        yield replace(
            part,
            denominator=None
            if denominator is None
            else _denominator(denominator, group.m, a, b, taken),
            limit=None if group._level is None else goal * group._level[a:b],
            optimal=None if group._optimal is None else group._optimal[a:b],
            in_front=part.even and own_norm,
        )


def _unweighted(term: Term, factor: Array, power: int) -> tuple[Term, Array]:
    """Move the weight w of a term into `factor`, as wᵖᵒʷᵉʳ, if it is the only summand."""
    (inner, weights), *others = term._weighted
    if others or inner is term or inner.m != term.m or (power < 0 and not weights.all()):
        return term, factor
    return inner, factor * weights**power


def _take(term: Term, first: int, end: int, taken: dict[Any, Any]) -> TermRows:
    with located(term._place):
        return term._take(first, end, taken)


def _denominator(term: Term, m: int, first: int, end: int, taken: dict[Any, Any]) -> TermRows:
    """Return the rows first:end of a denominator, which may be one row that all m share."""
    if term.m == m:
        return _take(term, first, end, taken)
    if term._arrays and m * term._entries() <= _MOST_COPIED:
        return _take(term._with_rows(np.zeros(m, int)), first, end, {})
    return spread(_take(term, 0, 1, taken), first, end - first)


def _times_signs(term: TermRows, signs: Array) -> TermRows:
    if (signs > 0).all():
        return term
    if (form := term.inner()) is not None:
        return term.with_inner(_scaled_rows(form.A, signs), signs * form.b)
    return term.mapped(lambda one: _times_signs(one, signs[: one.m]))


def _scaled_rows(A: Any, factors: Array) -> Any:
    return (
        A * factors[:, None] if isinstance(A, np.ndarray) else scipy.sparse.diags_array(factors) @ A
    )


def monotone_reformulation(part: Part) -> Part:
    """Rewrite a term φ(a·x + b) that is only quasi-convex as an outer function φ of an affine term.

    Its level residual is then affine, and the proof of a minimax needs convex residuals.
    """
    numerator, outer = part.numerator, part.numerator.function
    if part.denominator is not None or outer is None or part.sense * outer.curvature >= 0:
        return part
    chain = part.chain or Chain(np.full(numerator.m, float(part.sense)), ())
    return replace(
        part,
        numerator=numerator.argument_rows(),
        sense=part.sense if outer.increasing else -part.sense,
        chain=Chain(chain.factor, (outer, *chain.outers)),
    )
