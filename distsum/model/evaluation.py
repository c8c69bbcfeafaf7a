"""The values of an expression at a point, in plain NumPy."""

from typing import Any

import numpy as np

from distsum.compiled.callbacks import Callbacks
from distsum.core.errors import InputError
from distsum.core.types import Array
from distsum.inputs.arrays import dense, describe, finite, whole
from distsum.inputs.labelled import in_order, vector_names
from distsum.inputs.names import Axis
from distsum.model.expression import Expression
from distsum.model.functions.chain import Chain
from distsum.model.group import Group, Total
from distsum.model.terms.base import Term
from distsum.sets.activity import ActivityBounds
from distsum.sets.multipliers import EmptySet
from distsum.sets.region import FeasibleRegion


def values(e: Expression, x: Any) -> Array:
    """A point with names is matched with the columns' names."""
    variables, given = Axis(), e._groups if isinstance(e, Total) else [e]
    groups = [(Group(g) if isinstance(g, Term) else g)._on(variables) for g in given]  # type: ignore[attr-defined]
    x = point("x", x, e.n, variables)
    rows = [group_values(group, x) for group in groups]
    if not isinstance(e, Total):
        return rows[0]
    return sum((own if len(own) == e.m else own.sum() for own in rows), e._constant)


def group_values(group: Group, x: Array) -> Array:
    with np.errstate(all="ignore"):
        numerator, *denominator = (
            term._take(0, term.m).values(x, Callbacks()) for term in group._terms
        )
        weight = np.ones(group.m) if group._weight is None else group._weight
        return Chain(weight, group._outers)(
            numerator / denominator[0] if denominator else numerator
        )[0]


def excesses(group: Group, x: Array) -> Array:
    """Of a group with a level; infinite outside its domain."""
    over = (group_values(group, x) - group._level) * (-1.0 if group._at_least else 1.0)
    return np.where(np.isnan(over), np.inf, np.maximum(over, 0.0))


def is_behind(group: Group, x: Array, region: FeasibleRegion) -> bool:
    """Whether a ratio that is read as N ≤ level·D, with D > 0, has a negative denominator at x.

    A group without a level is one of a minimax. A denominator that is negative on all of the
    region is not read so.
    """
    if group._denominator is None or group._outers:
        return False
    numerator, denominator = (term._take(0, term.m) for term in group._terms)
    weight = np.ones(group.m) if group._weight is None else group._weight
    if group._level is None:
        kept_small = (weight > 0) & numerator.kinked
    else:
        kept_small = ((weight < 0) == group._at_least) & (weight * group._level > 0)
    if (form := denominator.sign_form()) is None:
        return False
    wrong = kept_small & numerator.known_nonnegative() & (form.A @ x + form.b < 0)
    if not wrong.any() or group._level is None:
        return bool(wrong.any())
    rows, scale = np.flatnonzero(wrong) % denominator.m, np.maximum(np.abs(x), 1.0)
    try:
        activity = ActivityBounds.on(region, scale)
        return not activity.negative_throughout(form.A[rows], form.b[rows]).all()
    except EmptySet:
        return False


def point(name: str, x: Any, n: int, variables: Axis) -> Array:
    numbers = dense(whole(name, x))
    if numbers.size != n or numbers.size != max(numbers.shape, default=1):
        raise InputError(f"{name} has {describe(numbers.shape)}, but there are {n} variables")
    return in_order(variables, vector_names(name, x), finite(name, numbers.reshape(n).copy()))
