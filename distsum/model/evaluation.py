"""The values of an expression at a point, in plain NumPy."""

from collections.abc import Callable
from typing import Any

import numpy as np

from distsum.compiled.callbacks import Callbacks
from distsum.compiled.products import product_size
from distsum.core.errors import InputError
from distsum.core.tolerances import ROUNDING
from distsum.core.types import Array
from distsum.inputs.arrays import dense, describe, finite, whole
from distsum.inputs.labelled import in_order, vector_names
from distsum.inputs.names import Axis
from distsum.model.expression import Expression
from distsum.model.functions.chain import Chain
from distsum.model.group import Group, Total
from distsum.model.terms.base import Term
from distsum.model.terms.rows import TermRows
from distsum.sets.activity import ActivityBounds
from distsum.sets.feasibility import row_tolerance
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
    """Return the rows of a group at x, as written: NaN outside a domain, or at 0/0."""
    return _group_values(group, lambda rows: rows.values(x, Callbacks()))


def values_up_to_edges(group: Group, x: Array) -> Array:
    """Return `group_values`, with each argument that `arguments_up_to_edge` moves."""

    def term_values(rows: TermRows) -> Array:
        total = np.zeros(rows.m)
        for atom in rows.atoms:
            if atom.term.domain() is None:
                own = atom.term.values(x, Callbacks())
            else:
                own = atom.term.local(arguments_up_to_edge(atom.term, x)).value
            total += atom.gathered(atom.weights * own, rows.m)
        return total

    return _group_values(group, term_values)


def arguments_up_to_edge(term: TermRows, x: Array) -> Array:
    """Return the arguments of a term, with those just outside a closed domain moved to its edge.

    That edge is a row of the feasible set, which x meets only as well as any other row.
    """
    z = term.arguments(x)
    if term.open_domain or (form := term.domain()) is None:
        return z
    magnitude = product_size(form.A, x) + np.abs(form.b)
    rows = np.flatnonzero(z[:, 0] <= ROUNDING * magnitude)
    if rows.size:
        z[rows[-z[rows, 0] <= row_tolerance(form.A[rows], form.b[rows], x, x)]] = 0.0
    return z


def _group_values(group: Group, term_values: Callable[[TermRows], Array]) -> Array:
    with np.errstate(all="ignore"):
        numerator, *denominator = (term_values(term._take(0, term.m)) for term in group._terms)
        weight = np.ones(group.m) if group._weight is None else group._weight
        return Chain(weight, group._outers)(
            numerator / denominator[0] if denominator else numerator
        )[0]


def excesses(group: Group, x: Array) -> Array:
    """Return by how much each row misses its level; that is infinite outside its domain."""
    over = (values_up_to_edges(group, x) - group._level) * (-1.0 if group._at_least else 1.0)
    over = np.abs(over) if group._relation == "equal" else over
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
