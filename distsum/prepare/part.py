"""The rows of one group that lie in a rank's block."""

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
from distsum.model.group import Group
from distsum.model.outer.chain import Chain
from distsum.model.terms.base import Term
from distsum.model.terms.combined import spread
from distsum.model.terms.custom import CustomRows
from distsum.model.terms.norm import NormRows
from distsum.model.terms.rows import Atom, Form, TermRows
from distsum.prepare.component import PartData
from distsum.sets.region import FeasibleRegion

# A denominator that serves all rows is copied for each, which keeps linear ratios plain, unless
# the copies would have more entries than this.
_MOST_COPIED = 200_000


class Domain(NamedTuple):
    """Functions that must be ≥ 0, or > 0 if `strict`."""

    form: Form
    strict: bool
    what: str


@dataclass(eq=False)
class Part:
    """Components f = sense·r of ratios r = top/bottom; or f = chain(r), which rises with sense·r.

    An inequality is f ≤ `limit`, which is sense·r ≤ sense·`level`.
    """

    group: int
    first: int  # the problem's number for row 0
    numerator: TermRows
    denominator: TermRows | None
    goal: int  # f is goal × the user's value: +1 to minimise or stay below a level, else −1
    sense: int
    chain: Chain | None = None
    limit: Array | None = None
    optimal: Array | None = None
    # A row whose numerator is ≥ 0 is read with D > 0 if D changes sign, like a camera's depth.
    in_front: bool = False
    # Of all the problem's components. Asked for only by a message, since a million take seconds.
    labels: Callable[[], RowLabels | None] = lambda: None
    level: Array | None = field(init=False)
    denominator_sign: Array = field(init=False)  # the sign of D on X
    clear_of_zero: Array = field(init=False)  # which denominators are, on all of X
    level_sign: Array = field(
        init=False
    )  # the sign of the levels at which a row is convex; 0 for any
    least: Array = field(init=False)
    skip_at: Array = field(init=False)
    data: PartData = field(init=False)

    def __post_init__(self) -> None:
        m = self.numerator.m
        self.level = None if self.limit is None else self.ratio_at(self.limit)
        self.denominator_sign, self.clear_of_zero, self.level_sign = (
            np.ones(m),
            np.zeros(m, bool),
            np.zeros(m),
        )
        self.least = np.full(m, -np.inf if self.limit is None else 0.0)
        self.skip_at = self.least.copy()
        self._turned: tuple[Array, Array] | None = None

    @property
    def terms(self) -> list[TermRows]:
        return [self.numerator] if self.denominator is None else [self.numerator, self.denominator]

    @property
    def atoms(self) -> list[tuple[int, Atom]]:
        """The plain terms, each with 0 if it is in the numerator and 1 if in the denominator."""
        return [(position, atom) for position, term in enumerate(self.terms) for atom in term.atoms]

    @property
    def even(self) -> bool:
        """Whether f depends only on |r|."""
        return self.chain is not None and bool(self.chain.outers) and self.chain.outers[0].even

    @property
    def kinked(self) -> bool:
        """Whether f is ≥ 0 with a kink at 0."""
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

    def place(self, i: int) -> str:
        labels = self.labels()
        named = f" ({label[:40]!r})" if labels and (label := labels[self.first + i]) else ""
        return f"components[{self.group}], row {self.numerator.first + i}{named}"

    def curve(self, r: Array) -> tuple[Array, Array, Array]:
        """f at these ratios, and its first two derivatives."""
        if self.chain is not None:
            return self.chain(r)
        return self.sense * r, np.full(len(r), float(self.sense)), np.zeros(len(r))

    def ratio_at(self, f: Array) -> Array:
        return self.sense * f if self.chain is None else self.chain.inverse(f, self.sense)

    def multiply_by_signs(self, numerator: Array, denominator: Array) -> None:
        """Multiply affine rows by these signs, to which an even function is blind."""
        self._turned = numerator, denominator
        self.numerator = _turned(self.numerator, numerator)
        self.denominator = self.denominator and _turned(self.denominator, denominator)

    def adopt(self, checked: "Part") -> None:
        """Take the signs that were found for the same rows in other variables."""
        if checked._turned is not None:
            self.multiply_by_signs(*checked._turned)
        self.denominator_sign, self.level_sign = checked.denominator_sign, checked.level_sign

    def domains(self, region: FeasibleRegion) -> Iterator[Domain]:
        for _, (term, _, _) in self.atoms:
            if (form := term.domain()) is not None:
                strict = term.open_domain or term is self.denominator
                yield Domain(form, strict, f"{term.name}'s argument")
        if (form := self._above_floor(region)) is not None:
            assert self.chain is not None
            yield Domain(form, self.chain.open_floor, "the ratio")

    def _above_floor(self, region: FeasibleRegion) -> Form | None:
        """±(N − floor·D), if that is affine; 1 where the bounds leave D's sign open."""
        if self.chain is None or not self.chain.has_edge:
            return None
        floor, numerator = self.chain.floor, self.numerator.sign_form()
        below = None if self.denominator is None else self.denominator.sign_form()
        if numerator is None or (
            floor and not (self.numerator.affine and self.denominator and self.denominator.affine)
        ):
            return None
        sides = np.ones(self.numerator.m)
        if self.denominator is not None and below is None:
            sides = sides * self.denominator.known_nonnegative()
        elif below is not None:
            signed = (least_on_box(below.A, s, *region.implied_box) + s * below.b for s in (1, -1))
            sides = np.select([least >= 0 for least in signed], [1.0, -1.0], 0.0)
            if floor:
                numerator = Form(numerator.A - floor * below.A, numerator.b - floor * below.b)
        return Form(_scaled(numerator.A, sides), np.where(sides, sides * numerator.b, 1.0))


def parts_of(
    group: Group, number: int, offset: int, span: tuple[int, int], goal: int, taken: dict[Any, Any]
) -> Iterator[Part]:
    """The group's rows in this span, cut wherever the sign of the weight changes."""
    first, end = span
    factor = goal * (np.ones(group.m) if group._weight is None else group._weight)
    numerator, denominator, outers = group._numerator, group._denominator, group._outers
    if not outers:  # a lone term's weight may as well stand outside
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
        if isinstance(part.numerator, CustomRows):
            part.numerator.offset = offset
        # To minimise |N|/D is in the class of problems; `check_quasi_convex` sees to the signs.
        own_norm = part.numerator.kinked or group._apply == "abs"
        if part.even and part.numerator.affine and sense > 0:
            part.numerator = _absolute(part.numerator)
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
    (inner, weights), *others = term._weighted
    if others or inner is term or inner.m != term.m or (power < 0 and not weights.all()):
        return term, factor
    return inner, factor * weights**power


def _take(term: Term, first: int, end: int, taken: dict[Any, Any]) -> TermRows:
    with located(term._place):
        return term._take(first, end, taken)


def _denominator(term: Term, m: int, first: int, end: int, taken: dict[Any, Any]) -> TermRows:
    if term.m == m:
        return _take(term, first, end, taken)
    if term._arrays and m * term._entries() <= _MOST_COPIED:
        return _take(term._with_rows(np.zeros(m, int)), first, end, {})
    return spread(_take(term, 0, 1, taken), first, end - first)


def _absolute(term: TermRows) -> TermRows:
    A, b = term.fields["A"], term.fields["b"][:, None]
    norm = NormRows(
        term.first, term.m, term.n, A=A[:, None] if isinstance(A, np.ndarray) else A, b=b
    )
    norm.whole = term.whole
    return norm


def _turned(term: TermRows, signs: Array) -> TermRows:
    if (signs > 0).all():
        return term
    if (form := term.inner()) is not None:
        return term.with_inner(_scaled(form.A, signs), signs * form.b)
    return term.mapped(lambda one: _turned(one, signs[: one.m]))


def _scaled(A: Any, factors: Array) -> Any:
    return (
        A * factors[:, None] if isinstance(A, np.ndarray) else scipy.sparse.diags_array(factors) @ A
    )
