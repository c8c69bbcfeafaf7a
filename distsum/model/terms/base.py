"""What users write (terms, and groups of them), and what each term must supply to the solver."""

from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np

from distsum._arrays import LazyRows, entries, finite, take_rows, vector, whole
from distsum._errors import InputError
from distsum._types import Array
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

    def __truediv__(self, denominator: "Term") -> "Group":
        return Group(self, denominator)

    def __le__(self, level: Any) -> "Group":
        return Group(self) <= level

    def __ge__(self, level: Any) -> "Group":
        return Group(self) >= level

    def __repr__(self) -> str:
        return f"{type(self).__name__}(m={self.m}, n={self.n})"

    def _take(self, first: int, end: int) -> TermRows:
        fields = {name: take_rows(name, getattr(self, name), first, end) for name in self._arrays}
        fields |= {name: getattr(self, name) for name in self._constants}
        return self._Rows(first, end - first, self.n, **fields)

    def _entries(self, *, unread: bool = False) -> int:
        """How many numbers the term stores, or only those that are not yet in memory."""
        arrays = [getattr(self, name) for name in self._arrays]
        return sum(entries(one) for one in arrays if not unread or isinstance(one, LazyRows))


@dataclass(frozen=True, eq=False, repr=False)
class Group:
    """A term or a ratio of two, with the levels that bound it in a feasibility problem."""

    _numerator: Term
    _denominator: Term | None = None
    _level: Array | None = None
    _at_least: bool = False
    _optimal: Array | None = None
    __array_ufunc__: None = field(default=None, init=False)

    def __post_init__(self) -> None:
        top, bottom = self._numerator, self._denominator
        if bottom is None:
            return
        if not isinstance(bottom, Term):
            raise InputError(f"a denominator must be a term, not {type(bottom).__name__}")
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

    def _bounded(self, name: str, level: Any) -> "Group":
        if self._level is not None:
            raise InputError("a group takes one of at_most and at_least; use two groups for both")
        levels = finite(name, vector(name, whole(name, level), self._numerator.m, "row"))
        return replace(self, _level=np.asarray(levels), _at_least=name == "at_least")
