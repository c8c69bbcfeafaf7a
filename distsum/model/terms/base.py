"""What users write (terms, and groups of them), and what each term must supply to the solver."""

import copy
import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np

from distsum._arrays import LazyRows, entries, finite, permuted, take_rows, vector, whole
from distsum._errors import InputError
from distsum._labelled import in_order, vector_names
from distsum._names import Axis, Names
from distsum._types import Array
from distsum.model.terms.naming import TermNames, match_arrays
from distsum.model.terms.rows import TermRows


class Term:
    """m functions of n variables. Divide two to make ratios; compare to make inequalities."""

    m: int
    n: int
    _kind: ClassVar[str]
    _Rows: ClassVar[type[TermRows]]
    _arrays: ClassVar[tuple[str, ...]]  # the attributes that have one row for each component
    _constants: ClassVar[tuple[str, ...]] = ()
    _place = ""  # where in a file the term came from
    __array_ufunc__ = None  # so that `levels >= term` reaches __le__
    __pandas_priority__ = 5000  # the same for a Series; above a DataFrame's own 4000
    _names = TermNames()

    def __init_subclass__(cls) -> None:
        """A constructor only checks numbers; its arrays are then matched by name."""
        if "__init__" in vars(cls):
            cls.__init__ = _matching(cls.__init__)  # type: ignore[method-assign]

    def __truediv__(self, denominator: "Term") -> "Group":
        if not isinstance(denominator, Term):
            raise InputError(f"a denominator must be a term, not {type(denominator).__name__}")
        order = Axis(self._names.rows).place(*denominator._names.rows)
        return Group(self, denominator._with_rows(order))

    def __le__(self, level: Any) -> "Group":
        return Group(self) <= level

    def __ge__(self, level: Any) -> "Group":
        return Group(self) >= level

    def __repr__(self) -> str:
        return f"{type(self).__name__}(m={self.m}, n={self.n})"

    def _take(self, first: int, end: int, taken: dict[Any, Any] | None = None) -> TermRows:
        """`taken` keeps the rows of arrays, for other terms that share them."""
        taken = {} if taken is None else taken
        fields = {name: getattr(self, name) for name in self._constants}
        for name in self._arrays:
            array = getattr(self, name)
            k = array.shape[0] // self.m  # the array's rows for each component
            if (key := (id(array), first * k, end * k)) not in taken:
                taken[key] = take_rows(name, array, first * k, end * k)
            fields[name] = taken[key]
        return self._Rows(first, end - first, self.n, **fields)

    def _entries(self, *, unread: bool = False) -> int:
        """How many numbers the term stores, or only those that are not yet in memory."""
        arrays = [getattr(self, name) for name in self._arrays]
        return sum(entries(one) for one in arrays if not unread or isinstance(one, LazyRows))

    @property
    def _matrix(self) -> str:
        """The name of the array whose last axis is the variables."""
        present = [name for name in self._arrays if hasattr(self, name)]
        return max(present, key=lambda name: getattr(self, name).ndim)

    def _with_rows(self, order: Array | None) -> "Term":
        if order is None:
            return self
        term = copy.copy(self)
        for name in self._arrays:
            array = getattr(self, name)
            k = array.shape[0] // self.m  # the array's rows for each component
            setattr(term, name, permuted(name, array, (order[:, None] * k + np.arange(k)).ravel()))
        rows = tuple(names.take(order) for names in self._names.rows if names.sources)
        term._names = replace(self._names, rows=rows)
        return term

    def _on(self, variables: Axis) -> "Term":
        """The same term, with its columns in the order of the problem's variables."""
        columns = self._names.columns
        if columns is None or (order := variables.place(columns)) is None:
            return self
        term = copy.copy(self)
        setattr(term, self._matrix, np.take(getattr(self, self._matrix), order, axis=-1))
        term._names = replace(self._names, columns=columns.take(order))
        return term


def _matching(construct: Callable[..., None]) -> Any:
    parameters = list(inspect.signature(construct).parameters)[1:]

    @functools.wraps(construct)
    def construct_and_match(term: Term, *arguments: Any, **keywords: Any) -> None:
        construct(term, *arguments, **keywords)
        given = dict(zip(parameters, arguments, strict=False)) | keywords
        match_arrays(term, {name: given[name] for name in term._arrays if name in given})

    return construct_and_match


@dataclass(frozen=True, eq=False, repr=False)
class Group:
    """A term or a ratio of two, with the levels that bound it in a feasibility problem."""

    _numerator: Term
    _denominator: Term | None = None
    _level: Array | None = None
    _at_least: bool = False
    _optimal: Array | None = None
    _more_names: tuple[Names, ...] = ()  # for the rows, from the levels or the optimal values
    __array_ufunc__: None = field(default=None, init=False)
    __pandas_priority__ = Term.__pandas_priority__

    def __post_init__(self) -> None:
        top, bottom = self._numerator, self._denominator
        if bottom is None:
            return
        if "custom" in (top._kind, bottom._kind):
            raise InputError("a Custom term cannot be part of a ratio: divide inside its functions")
        if (top.m, top.n) != (bottom.m, bottom.n):
            raise InputError(
                f"the numerator has {top.m} rows and {top.n} variables, "
                f"but the denominator has {bottom.m} and {bottom.n}"
            )

    def __le__(self, level: Any) -> "Group":
        return self._bounded("at_most", level)

    def __ge__(self, level: Any) -> "Group":
        return self._bounded("at_least", level)

    def __bool__(self) -> bool:
        raise InputError("write `low <= term <= high` as two groups: [term >= low, term <= high]")

    def __repr__(self) -> str:
        bound = "" if self._level is None else " >= level" if self._at_least else " <= level"
        return " / ".join(map(repr, self._terms)) + bound

    @property
    def _terms(self) -> list[Term]:
        return [self._numerator, *([self._denominator] if self._denominator else [])]

    @property
    def _row_names(self) -> list[Names]:
        return [*(names for term in self._terms for names in term._names.rows), *self._more_names]

    def _on(self, variables: Axis) -> "Group":
        if all(term._names.columns is None for term in self._terms):
            return self
        top, bottom = self._numerator._on(variables), self._denominator
        return replace(self, _numerator=top, _denominator=bottom and bottom._on(variables))

    def _bounded(self, name: str, level: Any) -> "Group":
        if self._level is not None:
            raise InputError("a group takes one of at_most and at_least; use two groups for both")
        return replace(self._with_values("_level", name, level), _at_least=name == "at_least")

    def _with_values(self, attribute: str, name: str, given: Any) -> "Group":
        """The group with one number, or one for each row, as its levels or its optimal values."""
        values = finite(name, vector(name, whole(name, given), self._numerator.m, "row"))
        rows = Axis(self._row_names)
        known = len(rows.known)
        changes: dict[str, Any] = {attribute: in_order(rows, vector_names(name, given), values)}
        return replace(self, **changes, _more_names=(*self._more_names, *rows.known[known:]))
