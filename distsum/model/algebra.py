"""The rules behind the operators. Each result is a term, a group, or a total of groups.

What is refused here could not be quasi-convex whatever its data. Curvature and signs, which depend
on the constraint set, are checked when the problem is solved.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from distsum._arrays import scalar, whole
from distsum._errors import InputError
from distsum._names import Axis, Names
from distsum._types import Array
from distsum.model.evaluation import values as values
from distsum.model.expression import Expression
from distsum.model.group import Group, Total, row_values
from distsum.model.linear import constant, folded, like
from distsum.model.terms import Affine, Log, Norm, Power, Quadratic
from distsum.model.terms.base import Term
from distsum.model.terms.combined import Combined
from distsum.model.terms.naming import TermNames

_ONE_GROUP = "takes a term or one ratio, not a sum of ratios; apply it to each ratio"


class RowError(InputError, IndexError):
    """It also ends a loop over the rows."""


def log(expression: Any) -> Any:
    """The natural logarithm of each row of a term or a ratio."""
    expression = _expression("log", expression)
    if isinstance(expression, Total) and (split := _one_plus(expression)) is not None:
        return applied("log1p", split[0]) + np.log(split[1])
    return applied("log", expression)


def log1p(expression: Any) -> Any:
    """ln(1 + g) of each row of a term or a ratio g."""
    return applied("log1p", _expression("log1p", expression))


def applied(name: str, e: Expression) -> Expression:
    if isinstance(e, Affine) and name in ("log", "log1p"):
        inner: Any = e if name == "log" else e + 1
        return like(Log, inner.A, inner.b, inner._names)
    if isinstance(e, Affine) and name == "abs":
        return like(Norm, whole("A", e.A), whole("b", e.b)[:, None], e._names)
    group = _bare(as_one_group(name, e))
    if group._outers:
        raise InputError(
            f"{name} cannot stand outside another function of a ratio; for the logarithm of "
            "g ** p, write p * log(g)"
        )
    return replace(group, _apply=name)


def absolute(e: Expression) -> Expression:
    return e if isinstance(e, Norm) else applied("abs", _expression("abs", e))


def power(e: Expression, exponent: Any) -> Expression:
    if isinstance(exponent, Expression):
        raise InputError("an exponent must be one number")
    if (p := scalar("the exponent", exponent)) == 0:
        raise InputError("the exponent is 0, which makes the expression constant")
    if p == 1:
        return _expression("**", e)
    if isinstance(e, Affine):
        return like(Power, e.A, e.b, e._names, p)
    if isinstance(e, Norm) and p == 2:
        return like(Quadratic, e.A, e.b, e._names)
    group = _bare(as_one_group("**", e))
    if group._exponent is not None:
        raise InputError("a power of a power is one power: write g ** (p * q)")
    if group._weight is not None and (group._weight < 0).any() and p != int(p):
        raise InputError("a negative multiple has no such power; write weight * g ** p")
    return replace(group, _exponent=p, _weight=None if group._weight is None else group._weight**p)


def scale(e: Expression, weights: Any) -> Any:
    if isinstance(weights, Expression):
        raise InputError(
            "a product of two expressions is not quasi-convex in general; for a square use g ** 2, "
            "for a product of variables CobbDouglas, and for (a/b)·(1/c) divide once"
        )
    e = _expression("*", e)
    w, names = row_values("the weight", weights, e.m, _row_names(e))
    if isinstance(e, Total):
        groups = tuple(_as_group(scale(g, w if g.m == e.m else w[0])) for g in e._groups)
        return Total(groups, w * e._constant)
    if isinstance(e, Term) and e._kind != "custom":
        return _combine(
            [(term, own * w) for term, own in e._weighted], e.m, [*_row_names(e), *names]
        )
    group = _as_group(e)
    if isinstance(group._numerator, Affine) and not group._outers:
        return replace(
            group, _numerator=scale(group._numerator, w), _more_names=(*group._more_names, *names)
        )
    w = w if group._weight is None else w * group._weight
    return replace(group, _weight=w, _more_names=(*group._more_names, *names))


def add(e: Expression, other: Any, sign: float = 1.0) -> Expression:
    e = _expression("+", e)
    if not isinstance(other, Expression):
        numbers = sign * row_values("the number added", other, e.m, _row_names(e))[0]
        if not numbers.any():
            return e
        if _is_built_in(e):
            return add(e, constant(numbers, e.n))
        return Total(_total(e)._groups, _total(e)._constant + numbers)
    other = _expression("+", other if sign > 0 else -other)
    if (e.m, e.n) != (other.m, other.n):
        raise InputError(
            f"a sum needs equal shapes, not {e.m} rows in {e.n} variables and {other.m} in "
            f"{other.n}; to add up all rows, write s.sum() + t.sum()"
        )
    rows = Axis(_row_names(e))
    other = _reordered(other, rows.place(*_row_names(other)))
    if isinstance(e, Term) and isinstance(other, Term) and _is_built_in(e) and _is_built_in(other):
        return _combine(e._weighted + other._weighted, e.m, rows.known)
    first, second = _total(e), _total(other)
    return Total(first._groups + second._groups, first._constant + second._constant)


def total(e: Expression) -> Expression:
    if _expression("sum", e).m == 1:
        return e
    if isinstance(e, Term) and _is_built_in(e):
        return _combine(e._weighted, 1, [])
    return Total(_total(e)._groups, _total(e)._constant.sum(keepdims=True))


def divide(top: Any, bottom: Any) -> Expression:
    if not isinstance(bottom, Expression):
        divisors = row_values("the divisor", bottom, top.m, _row_names(top))[0]
        if not divisors.all():
            raise InputError("the divisor is 0")
        return scale(top, 1 / divisors)
    if not isinstance(top, Expression):
        m = bottom.m if bottom.m > 1 else max(np.size(whole("the numerator", top)), 1)
        top = constant(
            row_values("the numerator", top, m, _row_names(bottom) * (m == bottom.m))[0], bottom.n
        )
        if isinstance(bottom, Group) and bottom._denominator is not None and not bottom._outers:
            bottom = _bare(_expression("/", bottom))
            return scale(divide(bottom._denominator, bottom._numerator), top.b)
    if not isinstance(top, Term) or not isinstance(bottom, Term):
        raise InputError(
            "only a term can be divided by a term: a ratio of ratios, or of their sums or "
            "logarithms, is not quasi-convex in general. Bring it to one numerator and one "
            "denominator"
        )
    if top.m == 1 < bottom.m and isinstance(top, Affine):
        top = top._with_rows(np.zeros(bottom.m, int))
    order = Axis(top._names.rows).place(*bottom._names.rows) if top.m == bottom.m else None
    return Group(top, bottom._with_rows(order))


def compare(e: Expression, relation: str, other: Any) -> Group:
    if isinstance(other, Expression):
        if isinstance(other, Affine) and other.m == 1 < e.m:
            other = other._with_rows(np.zeros(e.m, int))
        if not (_is_built_in(e) and _is_built_in(other)):
            raise InputError(
                "a ratio can be compared only with numbers; for a/b <= t, with b positive and t "
                "affine there is no convex form. Two terms can be compared: s <= t"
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


def _combine(atoms: Sequence[tuple[Term, Array]], m: int, rows: Sequence[Names]) -> Term:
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
        return _as_group(_expression(function, e))
    group = _bare(e._groups[0])
    bottom = group._denominator
    if len(e._groups) > 1 or group.m != e.m or group._outers or not isinstance(bottom, Affine):
        raise InputError(f"{function} {_ONE_GROUP}")
    spread = bottom._with_rows(np.zeros(e.m, int)) if bottom.m < e.m else bottom
    return replace(group, _numerator=group._numerator + scale(spread, e._constant))


def _bare(group: Group) -> Group:
    """With its weight inside the numerator, where that is the same."""
    if group._weight is None or group._outers or group._numerator._kind == "custom":
        return group
    return replace(group, _numerator=scale(group._numerator, group._weight), _weight=None)


def _one_plus(e: Total) -> tuple[Expression, Array] | None:
    """g/c and c, for a total c + g with c > 0."""
    if len(e._groups) > 1 or e._groups[0].m != e.m or not (e._constant > 0).all():
        return None
    return e._groups[0] if (e._constant == 1).all() else e._groups[0] / e._constant, e._constant


def _total(e: Expression) -> Total:
    return e if isinstance(e, Total) else Total((_as_group(e),), np.zeros(e.m))


def _reordered(e: Expression, rows: Array | None) -> Expression:
    if rows is None or (isinstance(e, Total) and e.m == 1):
        return e
    if isinstance(e, Total):
        return Total(tuple(group._with_rows(rows) for group in e._groups), e._constant[rows])
    return e._with_rows(rows)  # type: ignore[attr-defined]


def _row_names(e: Expression) -> list[Names]:
    if isinstance(e, Total):
        return [names for g in e._groups if g.m == e.m for names in g._row_names]
    return _as_group(e)._row_names


def _is_built_in(e: Expression) -> bool:
    return isinstance(e, Term) and e._kind != "custom"


def _expression(operation: str, e: Any) -> Any:
    if not isinstance(e, Expression):
        raise InputError(f"{operation} takes a term or a ratio, not {type(e).__name__}")
    if isinstance(e, Group) and e._level is not None:
        raise InputError(f"{operation} cannot take an inequality; compare last, as 2 * g <= level")
    return e
