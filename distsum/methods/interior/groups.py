"""The coefficients of all components, which every rank needs for the Newton system."""

from itertools import groupby
from typing import NamedTuple

import numpy as np

from distsum._types import Array
from distsum.compiled.linear import product, product_size
from distsum.methods.interior.forms import Rows
from distsum.model.terms.cobb_douglas import CobbDouglasRows
from distsum.model.terms.quadratic import QuadraticRows
from distsum.model.terms.rows import TermRows
from distsum.prepared.instance import Instance
from distsum.prepared.part import Part

# What a term is a function of: one form, or the norm, squares or logarithms of several.
AFFINE, FORM, NORM, SQUARES, LOGARITHMS = range(5)
_NONE = np.empty(0)


class Term(NamedTuple):
    kind: int
    rows: Rows  # of the forms or the exponents, for the scaled variables
    offsets: Array
    constants: Array  # added to a sum of squares
    domain: Array  # the offsets with which the forms must be ≥ 0, if they must
    signs: Array  # the offsets with which the forms have the term's sign, if there are such
    sides: Array  # of an odd power: the sign of each base, or 0 if one has none on X
    sizes: Array  # by how much an inequality's term changes over the variables' sizes


class Group(NamedTuple):
    sense: int
    side: Array
    level: Array  # empty for a part of the objective
    terms: list[Term]


def gathered(instance: Instance) -> list[Group]:
    """Collective."""
    with instance.team.together():
        own = [(part.group, _group(part, instance)) for part in instance.block.parts]
    by_group = groupby(instance.team.pooled(own), key=lambda piece: piece[0])
    return [_joined([group for _, group in pieces]) for _, pieces in by_group]


def _joined(pieces: list[Group]) -> Group:
    if len(pieces) == 1:
        return pieces[0]
    terms = []
    for same in zip(*(piece.terms for piece in pieces), strict=True):
        kinds, rows, *arrays = zip(*same, strict=True)
        terms.append(Term(kinds[0], Rows.stacked(list(rows)), *map(np.concatenate, arrays)))
    side, level = (np.concatenate([piece[k] for piece in pieces]) for k in (1, 2))
    return Group(pieces[0].sense, side, level, terms)


def _group(part: Part, instance: Instance) -> Group:
    terms = [_term(term, instance, sized=part.level is not None) for term in part.terms]
    return Group(part.sense, part.side, _NONE if part.level is None else part.level, terms)


def _term(term: TermRows, instance: Instance, *, sized: bool) -> Term:
    scale = instance.scale
    if isinstance(term, CobbDouglasRows):
        offsets = product(term.exponents, np.log(scale))
        sizes = term.local(offsets[:, None]).value
        return Term(LOGARITHMS, Rows.of(term.exponents), offsets, _NONE, _NONE, _NONE, _NONE, sizes)
    form, sizes = term.inner(), _NONE
    assert form is not None
    kind = AFFINE if term.affine else NORM if term.kinked else FORM
    constants = _NONE
    if isinstance(term, QuadraticRows):
        kind, constants = SQUARES, term.fields["c"]
    if sized:
        reach, offsets = (a.reshape(term.m, -1) for a in (product_size(form.A, scale), form.b))
        sizes = (np.abs(term.local(reach + np.abs(offsets)).slope) * reach).sum(axis=1)
    domain, signs = (_NONE if f is None else f.b for f in (term.domain(), term.sign_form()))
    sides = _NONE
    if kind == FORM and len(signs) and not len(domain):
        convex, concave = term.curvature(instance.ranger)
        sides = 1.0 * convex - concave
    rows = Rows.of(form.A).scaled(scale)
    return Term(kind, rows, form.b, constants, domain, signs, sides, sizes)
