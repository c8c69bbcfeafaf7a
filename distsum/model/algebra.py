"""The rules behind the operators. Each result is a term, a group, or a total of groups.

What is refused here could not be quasi-convex whatever its data. Curvature and signs, which depend
on the constraint set, are checked when the problem is solved.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from distsum.core.errors import InputError
from distsum.core.types import Array
from distsum.inputs.arrays import describe, finite, whole
from distsum.inputs.labelled import in_order, matrix_names, vector_names
from distsum.inputs.names import Axis, Names
from distsum.model.expression import Expression
from distsum.model.group import Group, Total, row_values
from distsum.model.linear import constant, folded, like
from distsum.model.terms import Affine
from distsum.model.terms.base import Term
from distsum.model.terms.combined import Combined
from distsum.model.terms.naming import TermNames

_ONE_GROUP = "takes a term or one ratio, not a sum of ratios; apply it to each ratio"


class RowError(InputError, IndexError):
    """It also ends a loop over the rows."""


def scale(e: Expression, weights: Any) -> Any:
    if isinstance(weights, Expression):
        raise InputError(
            "a product of two expressions is not quasi-convex in general; for a square use g ** 2, "
            "for a product of variables CobbDouglas, and for (a/b)·(1/c) divide once"
        )
    e = checked("*", e)
    return _scaled(e, *row_values("the weight", weights, e.m, row_names(e)))


def _scaled(e: Expression, w: Array, names: list[Names]) -> Any:
    """`w` is in the order of the rows, and `names` are those that it brings for them."""
    if isinstance(e, Total):
        groups = (_scaled(g, w, names) if g.m == e.m else scale(g, w[0]) for g in e._groups)
        return Total(tuple(groups), w * e._constant)
    if isinstance(e, Term) and not e._custom:
        return combine([(term, own * w) for term, own in e._weighted], e.m, [*row_names(e), *names])
    group = _with_names(_as_group(e), names)
    if isinstance(group._numerator, Affine) and not group._outers:
        return replace(group, _numerator=scale(group._numerator, w))
    return replace(group, _weight=w if group._weight is None else w * group._weight)


def _with_names(group: Group, names: list[Names]) -> Group:
    return replace(group, _more_names=(*group._more_names, *names))


def mixed(e: Expression, weights: Any, *, transposed: bool) -> Expression:
    """weights @ e; or, if `transposed`, e @ weights."""
    if isinstance(weights, Expression) or (W := whole("the weight", weights)).ndim < 2:
        return total(scale(e, weights))
    outer, inner = matrix_names("the matrix", weights, W)[:: -1 if transposed else 1]
    W = finite("the matrix", W.T if transposed else W)
    if not isinstance(e, Affine):
        raise InputError("a matrix can multiply only an Affine term; use one vector of weights")
    if W.ndim != 2 or W.shape[1] != e.m:
        raise InputError(f"a matrix of {describe(W.shape)} cannot multiply {e.m} rows")
    if (order := Axis(row_names(e)).place(inner)) is not None:
        W = W[:, order]
    A, b = W @ whole("A", e.A), W @ whole("b", e.b)
    return like(Affine, A, b, TermNames((outer,) if outer else (), e._names.columns))


def add(e: Expression, other: Any, sign: float = 1.0) -> Expression:
    e = checked("+", e)
    if not isinstance(other, Expression):
        numbers, names = row_values("the number added", other, e.m, row_names(e))
        if not numbers.any():
            return e
        if _is_built_in(e):
            return add(e, constant(sign * numbers, e.n, [*row_names(e), *names]))
        groups = [_with_names(g, names) if g.m == e.m else g for g in _total(e)._groups]
        return Total(tuple(groups), _total(e)._constant + sign * numbers)
    other = checked("+", other if sign > 0 else -other)
    if (e.m, e.n) != (other.m, other.n):
        raise InputError(
            f"a sum needs equal shapes, not {e.m} rows in {e.n} variables and {other.m} in "
            f"{other.n}; to add up all rows, write s.sum() + t.sum(), and to repeat one affine "
            "row, t[[0] * m]"
        )
    rows = Axis(row_names(e))
    other = _reordered(other, rows.place(*row_names(other)))
    if isinstance(e, Term) and isinstance(other, Term) and _is_built_in(e) and _is_built_in(other):
        return combine(e._weighted + other._weighted, e.m, rows.known)
    first, second = _total(e), _total(other)
    return Total(first._groups + second._groups, first._constant + second._constant)


def total(e: Expression) -> Expression:
    if checked("sum", e).m == 1:
        return e
    if isinstance(e, Term) and _is_built_in(e):
        return combine(e._weighted, 1, [])
    return Total(_total(e)._groups, _total(e)._constant.sum(keepdims=True))


def divide(numerator: Any, denominator: Any) -> Expression:
    if not isinstance(denominator, Expression):
        divisors, names = row_values("the divisor", denominator, numerator.m, row_names(numerator))
        if not divisors.all():
            raise InputError("the divisor is 0")
        return _scaled(checked("/", numerator), 1 / divisors, names)
    if not isinstance(numerator, Expression):
        m = (
            denominator.m
            if denominator.m > 1
            else max(np.size(whole("the numerator", numerator)), 1)
        )
        known = row_names(denominator) * (m == denominator.m)
        numbers, names = row_values("the numerator", numerator, m, known)
        numerator = constant(numbers, denominator.n, [*known, *names])
        denominator = (
            as_one_group("1 / g", denominator) if isinstance(denominator, Total) else denominator
        )
        if (
            isinstance(denominator, Group)
            and denominator._denominator is not None
            and not denominator._outers
        ):
            denominator = bare(checked("/", denominator))
            return _scaled(divide(denominator._denominator, denominator._numerator), numbers, names)
    if not isinstance(numerator, Term) or not isinstance(denominator, Term):
        raise InputError(
            "only a term can be divided by a term: a ratio of ratios, or of their sums or "
            "logarithms, is not quasi-convex in general. Bring it to one numerator and one "
            "denominator"
        )
    if numerator.m == 1 < denominator.m and isinstance(numerator, Affine):
        numerator = numerator._with_rows(np.zeros(denominator.m, int))
    order = (
        Axis(numerator._names.rows).place(*denominator._names.rows)
        if numerator.m == denominator.m
        else None
    )
    return Group(numerator, denominator._with_rows(order))


def compare(e: Expression, relation: str, other: Any) -> Group:
    if isinstance(other, Expression):
        if isinstance(other, Affine) and other.m == 1 < e.m:
            other = other._with_rows(np.zeros(e.m, int))
        if isinstance(e, Affine) and e.m == 1 < other.m:
            e = e._with_rows(np.zeros(other.m, int))
        if not (_is_built_in(e) and _is_built_in(other)):
            raise InputError(
                "a ratio can be compared only with numbers, though two terms can be compared. To "
                "push down a common limit on several ratios, use minimax"
            )
        e, other = e - other, 0.0
    if isinstance(e, Total):
        if len(e._groups) > 1 or e._groups[0].m != e.m:
            raise InputError(
                "a sum of ratios cannot be bounded, since the set would not be convex; bound each "
                "ratio, or put the sum in the objective"
            )
        group = e._groups[0]._bounded(relation, other)
        return replace(group, _level=group._level - e._constant)
    return _as_group(e)._bounded(relation, other)


def select(e: Expression, rows: Any) -> Expression:
    if (names := vector_names("the mask", rows)) and np.asarray(rows).dtype == bool:
        rows = in_order(Axis(row_names(e)), names, np.asarray(rows))
    try:
        chosen = np.atleast_1d(np.arange(e.m)[rows])
    except (IndexError, TypeError, ValueError):
        raise RowError(f"there are {e.m} rows, which {rows!r:.40} does not index") from None
    if chosen.ndim != 1 or not chosen.size:
        raise RowError(f"{rows!r:.40} selects no list of the {e.m} rows")
    if e.m == 1 < len(chosen) and not isinstance(e, Affine):
        raise RowError("a single row cannot be repeated")
    return _reordered(e, chosen)


def groups_of(e: Any) -> list[Any]:
    """An objective as a list of groups. What is no expression is left for the caller to refuse."""
    if not isinstance(e, Total):
        return [_as_group(e) if isinstance(e, Expression) else e]
    numbers = [Group(constant(e._constant.sum(keepdims=True), e.n))] if e._constant.any() else []
    return [*e._groups, *numbers]


def combine(atoms: Sequence[tuple[Term, Array]], m: int, rows: Sequence[Names]) -> Term:
    linear = [atom for atom in atoms if isinstance(atom[0], Affine)]
    others = [atom for atom in atoms if not isinstance(atom[0], Affine)]
    if not others:
        return folded(linear, m, rows)
    if linear:
        others.append((folded(linear, m, rows), np.ones(m)))
    return Combined(m, others, TermNames(tuple(rows)))


def _as_group(e: Expression) -> Group:
    if isinstance(e, Total):
        raise InputError(f"this {_ONE_GROUP}")
    return e if isinstance(e, Group) else Group(e)  # type: ignore[arg-type]


def as_one_group(function: str, e: Expression) -> Group:
    """A ratio plus numbers is one ratio, if its denominator is affine."""
    if not isinstance(e, Total):
        return _as_group(checked(function, e))
    group = bare(e._groups[0])
    denominator = group._denominator
    if len(e._groups) > 1 or group.m != e.m:
        raise InputError(f"{function} {_ONE_GROUP}")
    if group._outers or not isinstance(denominator, Affine):
        raise InputError(
            f"{function} takes a ratio plus a number only if it is a plain ratio with an affine "
            "denominator; leave the number out, or write one numerator"
        )
    spread = denominator._with_rows(np.zeros(e.m, int)) if denominator.m < e.m else denominator
    return replace(group, _numerator=group._numerator + scale(spread, e._constant))


def bare(group: Group) -> Group:
    """With its weight inside the numerator, where that is the same."""
    if group._weight is None or group._outers or group._numerator._custom:
        return group
    return replace(group, _numerator=scale(group._numerator, group._weight), _weight=None)


def _total(e: Expression) -> Total:
    return e if isinstance(e, Total) else Total((_as_group(e),), np.zeros(e.m))


def _reordered(e: Expression, rows: Array | None) -> Expression:
    if rows is None or (isinstance(e, Total) and e.m == 1):
        return e
    if isinstance(e, Total):
        return Total(tuple(group._with_rows(rows) for group in e._groups), e._constant[rows])
    return e._with_rows(rows)  # type: ignore[attr-defined]


def row_names(e: Expression) -> list[Names]:
    if isinstance(e, Total):
        return [names for g in e._groups if g.m == e.m for names in g._row_names]
    return _as_group(e)._row_names


def _is_built_in(e: Expression) -> bool:
    return isinstance(e, Term) and not e._custom


def checked(operation: str, e: Any) -> Any:
    """An expression without a level."""
    if not isinstance(e, Expression):
        raise InputError(f"{operation} takes a term or a ratio, not {type(e).__name__}")
    if isinstance(e, Group) and e._level is not None:
        raise InputError(f"{operation} cannot take an inequality; compare last, as 2 * g <= level")
    return e
