"""What `over=` holds, sorted into sets and inequalities."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from distsum.core.errors import InputError
from distsum.inputs.arrays import whole
from distsum.inputs.names import Axis
from distsum.model.expression import Expression
from distsum.model.group import Group
from distsum.model.terms import Affine
from distsum.sets.shapes import Polyhedron


def sorted_constraints(given: Sequence[Any]) -> tuple[list[Any], list[Group]]:
    """The sets, with equalities as sets too; and the inequalities."""
    sets, inequalities = [], []
    for one in given:
        if not isinstance(one, Expression):
            sets.append(one)
        elif not isinstance(one, Group) or one._level is None:
            raise InputError("an expression among them needs a level: `<= level` or `>= level`")
        elif one._numerator._kind == "custom":
            raise InputError("a Custom term cannot be one of them; give its set as a CustomSet")
        elif one._relation == "equal":
            sets.append(_equalities(one))
        else:
            inequalities.append(one)
    return sets, inequalities


def is_linear(group: Group) -> bool:
    """Whether it is an Affine term by itself."""
    return not group._outers and group._denominator is None and isinstance(group._numerator, Affine)


def _equalities(group: Group) -> Polyhedron:
    """N − level·D = 0, which is convex only if it is linear."""
    if group._outers or not all(isinstance(term, Affine) for term in group._terms):
        raise InputError(
            "only an Affine term or a ratio of two can be held equal to a level; any other set "
            "would not be convex. Use <= or >="
        )
    denominator: Any = group._denominator
    if denominator is not None and denominator.m < group.m:
        denominator = denominator[np.zeros(group.m, int)]
    rows = group._numerator - (group._level if denominator is None else denominator * group._level)
    equalities = Polyhedron(A_eq=rows.A, b_eq=-whole("b", rows.b))
    equalities._columns["A_eq"] = rows._names.columns
    equalities._row_names["A_eq"] = Axis(group._row_names).names
    return equalities
