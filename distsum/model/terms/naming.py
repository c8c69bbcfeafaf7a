"""Matching the labelled arrays of one term (from pandas or xarray) by their rows' labels."""

from collections import Counter
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from distsum.inputs.labelled import axes, in_order, item_axes, matrix_names, vector_names
from distsum.inputs.names import Axis, Names, key

if TYPE_CHECKING:
    from distsum.model.terms.base import Term


@dataclass(frozen=True)
class TermNames:
    """The labels that a term's arrays came with."""

    rows: tuple[Names, ...] = ()  # each set of names that one of the arrays has for them
    columns: Names | None = None
    matched: frozenset[str] = frozenset()  # the arrays that have been put in order


def match_arrays(term: "Term", given: dict[str, Any]) -> None:
    """Put a new term's arrays in the order of its matrix's rows. `given` has them as passed."""
    given = {name: value for name, value in given.items() if name not in term._names.matched}
    if not any(axes(name, value) or item_axes(name, value) for name, value in given.items()):
        return
    rows, columns, matrix = Axis(term._names.rows), term._names.columns, term._matrix
    matched = term._names.matched | given.keys()
    if matrix in given:
        value = given.pop(matrix)
        names, columns = matrix_names(matrix, value, getattr(term, matrix))
        if "b" in given and term.b.ndim == 2:  # type: ignore[attr-defined]
            _match_residuals(term, rows, value, names, given.pop("b"))
        else:
            rows.place(names)
    for name, value in given.items():
        setattr(term, name, in_order(rows, vector_names(name, value), getattr(term, name)))
    term._names = TermNames(tuple(rows.known), columns, matched)


def _match_residuals(term: Any, rows: Axis, A: Any, stacked: Names | None, b: Any) -> None:
    """Match an A of m·k rows with an m×k b. Either may label the components and their entries."""
    m, k = term.b.shape
    b_rows, b_inner = _names_of_offsets(b, m, k)
    inner = [found[0] if len(found) == 2 else None for found in item_axes("A", A)]
    if len(found := axes("A", A)) == 3:
        inner = [found[1]] * m
    elif stacked is not None and stacked.size == m * k:
        stacked = _gathered(term, stacked, b_rows)
        if k > 1 and b_inner and _may_match(stacked, b_inner[0]):
            varying = [level for level in stacked.levels if not _same_in_blocks(level, k)]
            own = replace(stacked, sources=tuple(varying))
            inner = [own.take(range(i * k, (i + 1) * k)) for i in range(m)] if varying else []
        stacked = _of_blocks(stacked, k)
    rows.place(stacked)
    if (order := rows.place(b_rows)) is not None:
        term.b, b_inner = term.b[order], [b_inner[i] for i in order] if b_inner else []
    if inner and b_inner:
        term.b, orders = term.b.copy(), {}
        for i, (of_A, of_b) in enumerate(zip(inner, b_inner, strict=True)):
            if of_A is not None and of_b is not None:
                if (both := (of_A.levels, of_b.levels)) not in orders:
                    orders[both] = Axis([of_A]).place(of_b)
                if orders[both] is not None:
                    term.b[i] = term.b[i, orders[both]]


def _names_of_offsets(b: Any, m: int, k: int) -> tuple[Names | None, list[Names | None]]:
    """Return b's labels for the components, and for the entries of each one's residual."""
    if m > 1 and (items := item_axes("b", b)):
        return None, [found[-1] if found else None for found in items]
    if m == 1 or k == 1:
        names = vector_names("b", b)
        return (None, [names]) if m == 1 else (names, [])
    found = axes("b", b)
    return (found[0], [found[1]] * m) if len(found) == 2 else (None, [])


def _gathered(term: Any, stacked: Names, components: Names | None) -> Names:
    """Bring together each component's rows of A, if their labels say that they lie apart."""
    m, k = term.b.shape
    if components is None or any(_same_in_blocks(level, k) for level in stacked.levels):
        return stacked
    for level in stacked.levels:
        counts = Counter(level)
        if set(counts.values()) == {k} and frozenset(map(key, counts)) in components.key_sets:
            place = {label: i for i, label in enumerate(counts)}
            order = np.argsort([place[label] for label in level], kind="stable")
            term.A = term.A.reshape(m * k, term.n)[order].reshape(term.A.shape)
            return stacked.take(order)
    return stacked


def _of_blocks(stacked: Names, k: int) -> Names | None:
    """Return the components' labels: those that stay the same through each block of k rows."""
    if k == 1:
        return stacked
    levels = [level[::k] for level in stacked.levels if _same_in_blocks(level, k)]
    return Names.of(stacked.owner, *levels) if levels else None


def _same_in_blocks(level: tuple[str, ...], k: int) -> bool:
    return all(level[j::k] == level[::k] for j in range(1, k))


def _may_match(stacked: Names, names: Names | None) -> bool:
    keys = {key(label) for level in (names.levels if names else ()) for label in level}
    return any(not keys.isdisjoint(map(key, set(level))) for level in stacked.levels)
