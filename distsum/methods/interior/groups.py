"""The coefficients of the components, which every rank needs for the Newton system."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from distsum.compiled.products import product, product_size
from distsum.core.types import Array
from distsum.methods.interior.compression import compressed, is_compressed
from distsum.methods.interior.forms import Rows
from distsum.methods.interior.functions import Function
from distsum.model.outer import Outer
from distsum.model.terms.cobb_douglas import CobbDouglasRows
from distsum.model.terms.exp import ExpRows
from distsum.model.terms.quadratic import QuadraticRows
from distsum.model.terms.rows import Atom, Form, TermRows
from distsum.prepare.part import Part
from distsum.prepare.presolved import PresolvedProblem
from distsum.process.control import check_interrupt

# What a term is a function of: one form, or the norm, squares or logarithms of several.
AFFINE, FORM, NORM, SQUARES, LOGARITHMS = range(5)
_NONE = np.empty(0)


class Term(NamedTuple):
    """One atom of a group."""

    position: int  # 0 in the numerator, 1 in the denominator
    summed: bool  # all its rows count in each of the group's
    kind: int
    rows: Rows  # of the forms or the exponents, for the scaled variables
    weights: Array
    offsets: Array
    sizes: Array  # by how much a row changes over the variables' sizes, where that is needed
    constants: Array = _NONE  # added to a sum of squares
    domain: Array = _NONE  # the offsets with which the forms must be ≥ 0, if they must
    sign_offsets: Array = _NONE  # those with which they have the term's sign, if there are such;
    signs: Array = _NONE  # and the sign that the iterates must keep there, or 0
    sides: Array = _NONE  # of an odd power: the sign of each base, or 0 if one has none on X


class Held(NamedTuple):
    """The `rows` of one of this rank's parts, which stand at `places` in their group."""

    part: Part
    rows: Array
    places: slice


class Group(NamedTuple):
    """The rows of one of the problem's groups that have the same sense, from all ranks."""

    sense: int
    outers: tuple[Outer, ...]
    terms: list[Term]
    numbers: Array  # of the components
    factor: Array  # f = factor·outers(N/D)
    side: Array
    level: Array  # of the ratio; empty for a part of the objective
    bend: Array  # +1 where D is convex, −1 where it is concave, and 0 if it is affine
    held: tuple[Held, ...] = ()
    everywhere: bool = False  # every rank holds all the rows

    def functions(self, j: int) -> list[tuple[slice, Function]]:
        """The rows of term j that this rank evaluates."""
        atoms = [(held, held.part.atoms[j][1].term) for held in self.held]
        if self.terms[j].summed:
            return [(slice(0, t.m), t.local) for held, t in atoms if not held.places.start]
        return [(held.places, _function(term, held.rows)) for held, term in atoms]


def components(presolved: PresolvedProblem, chosen: Array | None = None) -> list[Group]:
    """Collective: all the components, or those with the chosen numbers, which are sorted."""
    own = []
    with presolved.team.together():
        for part in presolved.block.parts:
            rows = np.arange(part.numerator.m)
            if chosen is not None:
                first, end = chosen.searchsorted([part.first, part.first + part.numerator.m])
                rows = chosen[first:end] - part.first
            if rows.size:
                own.append((part, rows))
        pieces = [(part.group, _group(part, rows, presolved)) for part, rows in own]
        check_interrupt()
    return _joined(presolved.team.pooled(pieces), own)


def constraints(presolved: PresolvedProblem) -> list[Group]:
    """The inequalities that are neither rows nor balls."""
    parts = [] if presolved.nonlinear is None else presolved.nonlinear.parts
    own = [(part, np.arange(part.numerator.m)) for part in parts]
    with presolved.team.together():
        pieces = [(part.group, _group(part, rows, presolved)) for part, rows in own]
    return [group._replace(everywhere=True) for group in _joined(pieces, own)]


def _joined(pieces: list[tuple[int, Group]], own: list[tuple[Part, Array]]) -> list[Group]:
    alike, held = defaultdict(list), defaultdict(list)
    for number, piece in pieces:
        alike[number, piece.sense].append(piece)
    groups = {key: _stacked(same) for key, same in alike.items()}
    for part, rows in own:
        first = int(groups[part.group, part.sense].numbers.searchsorted(part.first))
        held[part.group, part.sense].append(Held(part, rows, slice(first, first + len(rows))))
    return [group._replace(held=tuple(held[key])) for key, group in groups.items()]


def _stacked(pieces: list[Group]) -> Group:
    if len(pieces) == 1:
        return pieces[0]
    terms = []
    for same in zip(*(piece.terms for piece in pieces), strict=True):
        parts = same[: 1 if same[0].summed else None]
        rows = Rows.stacked([part.rows for part in parts])
        terms.append(same[0]._replace(rows=rows, **_joined_arrays(parts)))
    return pieces[0]._replace(terms=terms, **_joined_arrays(pieces))


def _joined_arrays(records: Sequence[Term | Group]) -> dict[str, Any]:
    arrays = [name for name, one in records[0]._asdict().items() if isinstance(one, np.ndarray)]
    return {name: np.concatenate([getattr(one, name) for one in records]) for name in arrays}


def _group(part: Part, rows: Array, presolved: PresolvedProblem) -> Group:
    m, chain, bend = part.numerator.m, part.chain, np.zeros(part.numerator.m)
    if part.denominator is not None and not part.denominator.affine:
        convex, concave = part.denominator.curvature(presolved.activity)
        bend += 1.0 * convex - concave
    plain = all(len(term.atoms) == 1 for term in part.terms)
    sized = part.level is not None or presolved.is_minimax or presolved.m == 1 or not plain
    terms = []
    for position, atom in part.atoms:
        own = np.arange(atom.term.m) if atom.summed else rows
        term = _term(position, atom, own, presolved, sized=sized or atom.summed)
        if len(part.terms[position].atoms) == 1 and (form := atom.term.sign_form()) is not None:
            signs = _kept_signs(part, position, atom, presolved)
            term = term._replace(sign_offsets=form.b[own], signs=signs[own])
        terms.append(term)
    factor = np.full(m, 1.0 * part.sense) if chain is None else chain.factor
    level = _NONE if part.level is None else part.level[rows]
    outers, numbers = () if chain is None else chain.outers, part.first + rows
    return Group(
        part.sense,
        outers,
        terms,
        numbers,
        factor[rows],
        part.denominator_sign[rows],
        level,
        bend[rows],
    )


def _kept_signs(part: Part, position: int, atom: Atom, presolved: PresolvedProblem) -> Array:
    """Off X, a denominator must keep its sign; and so must a ratio under a logarithm or a root."""
    term, chain = atom.term, part.chain
    if part.level is not None or (atom.summed and term.m > 1):
        return np.zeros(term.m)
    signs = part.denominator_sign[: term.m] * np.sign(atom.weights)
    if position or (chain is not None and chain.floor >= 0):
        return signs
    form = term.sign_form()
    if chain is None or not chain.has_edge or form is None:
        return 0 * signs
    return signs * (presolved.activity.least(*form, signs) >= 0)


def _term(
    position: int, atom: Atom, rows: Array, presolved: PresolvedProblem, *, sized: bool
) -> Term:
    term, scale, weights = atom.term, presolved.scale, atom.weights[rows]
    whole = len(rows) == term.m
    if isinstance(term, CobbDouglasRows):
        exponents = term.exponents if whole else term.exponents[rows]
        offsets = product(exponents, np.log(scale))
        sizes = _function(term, rows)(offsets[:, None])[0]
        return Term(position, atom.summed, LOGARITHMS, Rows.of(exponents), weights, offsets, sizes)
    form, sizes = term.inner(), _NONE
    assert form is not None
    A, b = form.A, form.b - term.base
    if not whole:
        k = len(b) // term.m
        inner = (rows[:, None] * k + np.arange(k)).ravel()
        A, b = A[inner], b[inner]
    if is_compressed(term):
        A, b = compressed(Form(A, b), len(rows))
    if sized:
        reach, offsets = (a.reshape(len(rows), -1) for a in (product_size(A, scale), b))
        # An exponential's slope at the far end says nothing of that where it matters.
        z = np.minimum(offsets, 0) if isinstance(term, ExpRows) else reach + np.abs(offsets)
        sizes = (np.abs(_function(term, rows)(z)[1]) * reach).sum(axis=1)
    kind = AFFINE if term.affine else NORM if term.kinked else FORM
    found = Term(position, atom.summed, kind, Rows.of(A).scaled(scale), weights, b, sizes)
    if isinstance(term, QuadraticRows):
        return found._replace(kind=SQUARES, constants=term.fields["c"][rows])
    if (domain := term.domain()) is not None:
        return found._replace(domain=domain.b[rows])
    if kind == FORM and term.sign_form() is not None:
        convex, concave = term.curvature(presolved.activity)
        return found._replace(sides=(1.0 * convex - concave)[rows])
    return found


def _function(term: TermRows, rows: Array) -> Function:
    """`local`, for some of a term's rows."""
    if len(rows) == term.m:
        return term.local

    def local(z: Array) -> tuple[Array, Array, Array]:
        whole = np.ones((term.m, z.shape[1]))
        whole[rows] = z
        value, slope, bend = term.local(whole)
        return value[rows], slope[rows], bend[rows]

    return local
