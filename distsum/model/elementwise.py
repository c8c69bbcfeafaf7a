"""Scalar functions applied to each row of an expression, such as the public `log` and `log1p`.

The result is a term where possible, so that it can still be part of a ratio.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from distsum.core.errors import InputError
from distsum.core.types import Array
from distsum.inputs.arrays import scalar, whole
from distsum.model.algebra import as_one_group, bare, checked, combine, row_names
from distsum.model.expression import Expression
from distsum.model.group import Total
from distsum.model.linear import as_norm, like
from distsum.model.terms import Affine, Exp, Log, Norm, Power, Quadratic
from distsum.model.terms.base import Term
from distsum.model.terms.combined import Combined


def log(expression: Any) -> Any:
    """The natural logarithm of each row of a term or a ratio."""
    expression = checked("log", expression)
    if isinstance(expression, Total) and (split := _one_plus(expression)) is not None:
        return applied("log1p", split[0]) + np.log(split[1])
    return applied("log", expression)


def log1p(expression: Any) -> Any:
    """ln(1 + g) of each row of a term or a ratio g."""
    return applied("log1p", checked("log1p", expression))


def exp(e: Expression) -> Expression:
    if not isinstance(e, Affine):
        raise InputError("exp takes only an Affine term, and is then Exp(A, b)")
    return like(Exp, e.A, e.b, e._names)


def applied(name: str, e: Expression) -> Expression:
    if isinstance(e, Affine) and name in ("log", "log1p"):
        inner: Any = e if name == "log" else e + 1
        return like(Log, inner.A, inner.b, inner._names)
    if isinstance(e, Affine) and name == "abs":
        return like(Norm, whole("A", e.A), whole("b", e.b)[:, None], e._names)
    group = bare(as_one_group(name, e))
    if group._outers:
        raise InputError(
            f"{name} cannot stand outside another function of a ratio; for the logarithm of "
            "g ** p, write p * log(g)"
        )
    return replace(group, _apply=name)


def absolute(e: Expression) -> Expression:
    return e if isinstance(e, Norm) else applied("abs", checked("abs", e))


def power(e: Expression, exponent: Any) -> Expression:
    if isinstance(exponent, Expression):
        raise InputError("an exponent must be one number")
    if (p := scalar("the exponent", exponent)) == 0:
        raise InputError("the exponent is 0, which makes the expression constant")
    if p == 1:
        return checked("**", e)
    if isinstance(e, Affine):
        return like(Power, e.A, e.b, e._names, p)
    if isinstance(e, Norm) and p == 2:
        return like(Quadratic, e.A, e.b, e._names)
    if isinstance(e, Quadratic) and p == 0.5 and (norm := as_norm(e)) is not None:
        return norm
    if isinstance(e, Combined) and len(e._weighted) == 1:  # which may then stay a term
        ((term, w),) = e._weighted
        if term.m == e.m and (w > 0).all() and isinstance(raised := power(term, p), Term):
            return combine([(raised, w**p)], e.m, row_names(e))
    group = bare(as_one_group("**", e))
    if group._exponent is not None:
        raise InputError("a power of a power is one power: write g ** (p * q)")
    if group._weight is not None and (group._weight < 0).any() and p != int(p):
        raise InputError("a negative multiple has no such power; write weight * g ** p")
    return replace(group, _exponent=p, _weight=None if group._weight is None else group._weight**p)


def _one_plus(e: Total) -> tuple[Expression, Array] | None:
    """g/c and c, for a total c + g with c > 0."""
    if len(e._groups) > 1 or e._groups[0].m != e.m or not (e._constant > 0).all():
        return None
    return e._groups[0] if (e._constant == 1).all() else e._groups[0] / e._constant, e._constant
