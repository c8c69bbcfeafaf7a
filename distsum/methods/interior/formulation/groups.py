"""Gathering the coefficients of the components, which every rank needs for the KKT matrix."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from distsum.core.types import Array
from distsum.methods.interior.formulation.atoms import (
    DENOMINATOR,
    AtomData,
    atom_data,
    scalar_function,
)
from distsum.methods.interior.formulation.forms import SparseRows
from distsum.methods.interior.formulation.functions import Piece
from distsum.model.functions import ScalarFunction
from distsum.model.terms.rows import Atom
from distsum.prepare.part import Part
from distsum.prepare.presolved import PresolvedProblem
from distsum.process.control import check_interrupt


class OwnRows(NamedTuple):
    """Some `rows` of one of this rank's parts, and their `places` in their group."""

    part: Part
    rows: Array
    places: slice


class GroupData(NamedTuple):
    """Components factor·outers(N/D) of one group of the problem and one sense, from all ranks."""

    sense: int
    outers: tuple[ScalarFunction, ...]
    atoms: list[AtomData]
    numbers: Array  # of the components
    factor: Array
    denominator_sign: Array
    level: Array  # the limit on N/D in an inequality; empty for a part of the objective
    denominator_curvature: Array  # +1 where D is convex, −1 where concave, 0 where affine
    own: tuple[OwnRows, ...] = ()
    replicated: bool = False  # every rank holds all the rows, as it does of the constraints

    def pieces(self, j: int) -> list[Piece]:
        """Return the rows of atom j that this rank evaluates."""
        terms = [(own, own.part.atoms[j][1].term) for own in self.own]
        if self.atoms[j].summed:  # the owner of the group's first row evaluates all of it
            first = [term for own, term in terms if own.places.start == 0]
            return [Piece(slice(0, term.m), term.local, self.replicated) for term in first]
        return [
            Piece(own.places, scalar_function(term, own.rows), self.replicated)
            for own, term in terms
        ]


def components(presolved: PresolvedProblem, chosen: Array | None = None) -> list[GroupData]:
    """Return all the components, or those with the `chosen` ascending numbers. Collective."""
    own = []
    with presolved.team.together():
        for part in presolved.block.parts:
            rows = np.arange(part.numerator.m)
            if chosen is not None:
                first, end = chosen.searchsorted([part.first, part.first + part.numerator.m])
                rows = chosen[first:end] - part.first
            if rows.size:
                own.append((part, rows))
        fragments = [(part.group, _fragment(part, rows, presolved)) for part, rows in own]
        check_interrupt()
    return _joined(presolved.team.pooled(fragments), own)


def constraints(presolved: PresolvedProblem) -> list[GroupData]:
    """Return the nonlinear constraints, other than balls. Collective."""
    parts = [] if presolved.nonlinear is None else presolved.nonlinear.parts
    own = [(part, np.arange(part.numerator.m)) for part in parts]
    with presolved.team.together():
        fragments = [(part.group, _fragment(part, rows, presolved)) for part, rows in own]
    return [group._replace(replicated=True) for group in _joined(fragments, own)]


def _joined(
    fragments: list[tuple[int, GroupData]], own: list[tuple[Part, Array]]
) -> list[GroupData]:
    """Stack the ranks' fragments of each group, and note where this rank's rows stand."""
    alike, owned = defaultdict(list), defaultdict(list)
    for number, fragment in fragments:
        alike[number, fragment.sense].append(fragment)
    groups = {key: _stacked(same) for key, same in alike.items()}
    for part, rows in own:
        first = int(groups[part.group, part.sense].numbers.searchsorted(part.first))
        owned[part.group, part.sense].append(OwnRows(part, rows, slice(first, first + len(rows))))
    return [group._replace(own=tuple(owned[key])) for key, group in groups.items()]


def _stacked(fragments: list[GroupData]) -> GroupData:
    if len(fragments) == 1:
        return fragments[0]
    atoms = []
    for same in zip(*(fragment.atoms for fragment in fragments), strict=True):
        distinct = same[:1] if same[0].summed else same  # each fragment has all of a summed atom
        rows = SparseRows.stacked([atom.rows for atom in distinct])
        atoms.append(same[0]._replace(rows=rows, **_joined_arrays(distinct)))
    return fragments[0]._replace(atoms=atoms, **_joined_arrays(fragments))


def _joined_arrays(records: Sequence[AtomData | GroupData]) -> dict[str, Any]:
    arrays = [name for name, one in records[0]._asdict().items() if isinstance(one, np.ndarray)]
    return {name: np.concatenate([getattr(one, name) for one in records]) for name in arrays}


def _fragment(part: Part, rows: Array, presolved: PresolvedProblem) -> GroupData:
    """Return the coefficients of these rows of one of this rank's parts."""
    m, chain = part.numerator.m, part.chain
    curvature = np.zeros(m)
    if part.denominator is not None and not part.denominator.affine:
        convex, concave = part.denominator.curvature(presolved.activity)
        curvature += 1.0 * convex - concave
    # Sizes scale the rows of c, so they are needed only for an atom that may end up in one.
    has_sums = any(len(term.atoms) != 1 for term in part.terms)
    sized = part.level is not None or presolved.is_minimax or presolved.m == 1 or has_sums
    atoms = []
    for position, atom in part.atoms:
        own = np.arange(atom.term.m) if atom.summed else rows
        data = atom_data(position, atom, own, presolved, sized=sized or atom.summed)
        if len(part.terms[position].atoms) == 1 and (form := atom.term.sign_form()) is not None:
            signs = _required_signs(part, position, atom, presolved)
            data = data._replace(sign_offsets=form.b[own], signs=signs[own])
        atoms.append(data)
    factor = np.full(m, 1.0 * part.sense) if chain is None else chain.factor
    return GroupData(
        sense=part.sense,
        outers=() if chain is None else chain.outers,
        atoms=atoms,
        numbers=part.first + rows,
        factor=factor[rows],
        denominator_sign=part.denominator_sign[rows],
        level=np.empty(0) if part.level is None else part.level[rows],
        denominator_curvature=curvature[rows],
    )


def _required_signs(part: Part, position: int, atom: Atom, presolved: PresolvedProblem) -> Array:
    """Return the sign that each row of an atom must keep at infeasible iterates too, or 0.

    A denominator must keep its sign, and so must a ratio under a logarithm or a root.
    """
    term, chain = atom.term, part.chain
    if part.level is not None or (atom.summed and term.m > 1):
        return np.zeros(term.m)
    signs = part.denominator_sign[: term.m] * np.sign(atom.weights)
    if position == DENOMINATOR or (chain is not None and chain.floor >= 0):
        return signs
    form = term.sign_form()
    if chain is None or not chain.restricts_domain or form is None:
        return 0 * signs
    return signs * (presolved.activity.least(*form, signs) >= 0)
