"""The base class of the terms that users write.

A term holds the coefficients of all its rows, which may still be on disk. Each rank takes its own
rows from it, as `TermRows`. An underscore hides a name from users, but not from the solver.
"""

import copy
import functools
import inspect
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from distsum.core.types import Array
from distsum.inputs.arrays import LazyRows, entries, permuted, take_rows, whole
from distsum.inputs.names import Axis
from distsum.model.expression import Expression
from distsum.model.terms.naming import TermNames, match_arrays
from distsum.model.terms.rows import Form, TermRows


class Term(Expression):
    """m functions of n variables. Divide two to make ratios; compare to make inequalities."""

    _kind: ClassVar[str]  # its name in a problem file
    _custom: ClassVar[bool] = False  # whether it consists of a user's Python functions
    _Rows: ClassVar[type[TermRows]]
    _arrays: ClassVar[tuple[str, ...]]  # the attributes that have one row for each component
    _constants: ClassVar[tuple[str, ...]] = ()  # the attributes that all rows share
    _place = ""  # where in a file the term came from
    _names = TermNames()

    def __init_subclass__(cls) -> None:
        """Wrap a subclass's constructor, so that labelled arrays are then matched by label."""
        if "__init__" in vars(cls):
            cls.__init__ = _matching(cls.__init__)  # type: ignore[method-assign]

    def __repr__(self) -> str:
        return f"{type(self).__name__}(m={self.m}, n={self.n})"

    def _take(self, first: int, end: int, taken: dict[Any, Any] | None = None) -> TermRows:
        """Return the rows first:end. `taken` caches them for other terms that share an array."""
        taken = {} if taken is None else taken
        fields = {name: getattr(self, name) for name in self._constants}
        for name in self._arrays:
            array = getattr(self, name)
            k = array.shape[0] // self.m  # the array's rows for each component
            if (key := (id(array), first * k, end * k)) not in taken:
                taken[key] = take_rows(name, array, first * k, end * k)
            fields[name] = taken[key]
        rows = self._new_rows(first, end - first, fields)
        rows.whole = self.m, self._entries()
        return rows

    def _new_rows(self, first: int, m: int, fields: dict[str, Any]) -> TermRows:
        """Return the rows that have these coefficients."""
        return self._Rows(first, m, self.n, **fields)

    @property
    def _signature(self) -> str:
        """The kind of term and its constants, as a checkpoint's fingerprint records them."""
        return self._kind

    def _tree(self) -> dict[str, Any]:
        """Return the term as a problem file holds it."""
        names = (*self._constants, *self._arrays)
        return {"kind": self._kind} | {name: getattr(self, name) for name in names}

    def _affine_form(self) -> Form | None:
        """Return the term's own A and b, which may be on disk, if its rows are just Ax + b."""
        return None

    def _with_matrices(self, change: Callable[[str, Any], Any]) -> "Term":
        """Return the term with change(name, matrix) for each matrix, where that is not None."""
        if not self._arrays or (new := change(self._matrix, getattr(self, self._matrix))) is None:
            return self
        term = copy.copy(self)
        setattr(term, self._matrix, new)
        return term

    def _entries(self, *, unread: bool = False) -> int:
        """Return how many numbers the term stores, or only those that are not yet in memory."""
        arrays = [getattr(self, name) for name in self._arrays]
        return sum(entries(one) for one in arrays if not unread or isinstance(one, LazyRows))

    @property
    def _weighted(self) -> "list[tuple[Term, Array]]":
        """The summands of this term, each with the weights of its rows."""
        return [(self, np.ones(self.m))]

    @property
    def _matrix(self) -> str:
        """The name of the array whose last axis is the variables."""
        present = [name for name in self._arrays if hasattr(self, name)]
        return max(present, key=lambda name: getattr(self, name).ndim)

    def _with_rows(self, order: Array | None) -> "Term":
        """Return the term of the rows with these indices, or of all rows for None."""
        if order is None:
            return self
        term = copy.copy(self)
        term.m = len(order)
        for name in self._arrays:
            array = getattr(self, name)
            k = array.shape[0] // self.m  # the array's rows for each component
            setattr(term, name, permuted(name, array, (order[:, None] * k + np.arange(k)).ravel()))
        rows = tuple(names.take(order) for names in self._names.rows if names.sources)
        term._names = replace(self._names, rows=rows)
        return term

    def _on(self, variables: Axis) -> "Term":
        """Return the same term, with its columns in the order of the problem's variables."""
        columns = self._names.columns
        if columns is None or (order := variables.place(columns)) is None:
            return self
        term = copy.copy(self)
        matrix = whole(self._matrix, getattr(self, self._matrix))
        setattr(
            term,
            self._matrix,
            np.take(matrix, order, -1)
            if isinstance(matrix, np.ndarray)
            else whole(self._matrix, matrix[:, order]),
        )
        term._names = replace(self._names, columns=columns.take(order))
        return term


def _matching(construct: Callable[..., None]) -> Any:
    """Return the constructor, followed by the matching of its labelled arrays."""
    parameters = list(inspect.signature(construct).parameters)[1:]

    @functools.wraps(construct)
    def construct_and_match(term: Term, *arguments: Any, **keywords: Any) -> None:
        construct(term, *arguments, **keywords)
        given = dict(zip(parameters, arguments, strict=False)) | keywords
        match_arrays(term, {name: given[name] for name in term._arrays if name in given})

    return construct_and_match
