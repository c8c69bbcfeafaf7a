"""What `over=` holds, sorted into sets and inequalities. Equalities become rows here."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse

from distsum.compiled.products import row_norms
from distsum.core.errors import InputError
from distsum.core.tolerances import ROUNDING
from distsum.inputs.arrays import whole
from distsum.inputs.names import Axis
from distsum.model.expression import Expression
from distsum.model.group import Group
from distsum.model.terms import Affine
from distsum.model.terms.rows import Form
from distsum.sets.shapes import Polyhedron


def sorted_constraints(given: Sequence[Any]) -> tuple[list[Any], list[Group], list[Group]]:
    """Return the sets, the inequalities, and the equalities that have a denominator.

    The rows of all the equalities are among the sets.
    """
    sets, inequalities, ratios = [], [], []
    for one in given:
        if not isinstance(one, Expression):
            sets.append(one)
        elif not isinstance(one, Group) or one._level is None:
            raise InputError("an expression among them needs a level: `<= level` or `>= level`")
        elif one._numerator._kind == "custom":
            raise InputError("a Custom term cannot be one of them; give its set as a CustomSet")
        elif one._relation == "equal":
            sets.append(_equalities(one))
            if one._denominator is not None:
                ratios.append(one)
        else:
            inequalities.append(one)
    return sets, inequalities, ratios


def is_linear(group: Group) -> bool:
    """Return whether the group is an Affine term by itself."""
    return not group._outers and group._denominator is None and isinstance(group._numerator, Affine)


def without_cancelled_rows(difference: Form, numerator: Form) -> Form:
    """Return N − level·D, with exact zeros in each row where N and level·D agree to rounding.

    0.3x/3x = 0.1 leaves −5.6e-17·x = 0, which would otherwise forbid every x but 0.
    """
    A, b = difference
    rows = np.flatnonzero(row_norms(A) <= ROUNDING * row_norms(numerator.A))
    if not rows.size:
        return difference
    left = scipy.sparse.csr_array(abs(A[rows]) - ROUNDING * abs(numerator.A[rows]))
    cancelled = np.zeros(len(b), bool)
    cancelled[rows] = (left > 0).sum(axis=1) == 0
    b = np.where(cancelled & (np.abs(b) <= ROUNDING * np.abs(numerator.b)), 0.0, b)
    return Form(scipy.sparse.diags_array(1.0 * ~cancelled) @ A, b)


def _equalities(group: Group) -> Polyhedron:
    """Reduce N/D = level to the rows N − level·D = 0.

    D may have either sign. The rows also admit the points with N = D = 0, so the problem keeps the
    group, and the answer is tested against that.
    """
    if group._outers or not all(isinstance(term, Affine) for term in group._terms):
        raise InputError(
            "only an Affine term or a ratio of two can be held equal to a level; any other set "
            "would not be convex. Use <= or >="
        )
    denominator: Any = group._denominator
    numerator: Any = group._numerator if group._weight is None else group._numerator * group._weight
    if denominator is not None and denominator.m < group.m:
        denominator = denominator[np.zeros(group.m, int)]
    rows = numerator - (group._level if denominator is None else denominator * group._level)
    forms = (Form(whole("A", term.A), whole("b", term.b)) for term in (rows, numerator))
    A, b = without_cancelled_rows(*forms)
    equalities = Polyhedron(A_eq=A, b_eq=-b)
    equalities._columns["A_eq"] = rows._names.columns
    equalities._row_names["A_eq"] = Axis(group._row_names).names
    return equalities
