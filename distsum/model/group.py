"""Groups of components: weight · outer(numerator / denominator), perhaps with a level."""

from dataclasses import dataclass, replace
from typing import Any

from distsum.core.errors import InputError
from distsum.core.types import Array
from distsum.inputs.arrays import finite, vector, whole
from distsum.inputs.labelled import in_order, vector_names
from distsum.inputs.names import Axis, Names, RowLabels
from distsum.model.expression import Expression
from distsum.model.functions import ScalarFunction, outer_functions
from distsum.model.terms.base import Term


@dataclass(frozen=True, eq=False, repr=False)
class Group(Expression):
    """The outer function is `_apply` and then `_exponent`. A denominator of one row serves all."""

    _numerator: Term
    _denominator: Term | None = None
    _apply: str | None = None
    _exponent: float | None = None
    _weight: Array | None = None
    _level: Array | None = None
    _relation: str = "at_most"  # or at_least, or equal
    _optimal: Array | None = None
    _more_names: tuple[Names, ...] = ()  # for the rows, from the weights, levels or optimal values
    _labels: RowLabels | None = None  # given outright, in a file

    def __post_init__(self) -> None:
        numerator, denominator = self._numerator, self._denominator
        vars(self).update(m=numerator.m, n=numerator.n)
        if denominator is None:
            return
        if numerator._custom or denominator._custom:
            raise InputError("a Custom term cannot be part of a ratio: divide inside its functions")
        if numerator.n != denominator.n or denominator.m not in (1, numerator.m):
            raise InputError(
                f"the numerator has {numerator.m} rows and {numerator.n} variables, "
                f"but the denominator has {denominator.m} and {denominator.n}"
            )

    def __bool__(self) -> bool:
        raise InputError(
            "an inequality is not true or false; write `low <= term <= high` as two groups: "
            "[term >= low, term <= high]"
        )

    def __repr__(self) -> str:
        text = " / ".join(map(repr, self._terms))
        text = f"{self._apply}({text})" if self._apply else text
        text = f"({text}) ** {self._exponent:g}" if self._exponent else text
        text = text if self._weight is None else f"weight * ({text})"
        sign = {"at_most": "<=", "at_least": ">=", "equal": "=="}[self._relation]
        return text if self._level is None else f"{text} {sign} level"

    @property
    def _at_least(self) -> bool:
        return self._relation == "at_least"

    @property
    def _terms(self) -> list[Term]:
        return [self._numerator, *([self._denominator] if self._denominator else [])]

    @property
    def _outers(self) -> tuple[ScalarFunction, ...]:
        return outer_functions(self._apply, self._exponent)

    @property
    def _row_names(self) -> list[Names]:
        own = (term for term in self._terms if term.m == self.m)
        return [*(names for term in own for names in term._names.rows), *self._more_names]

    def _on(self, variables: Axis) -> "Group":
        numerator, denominator = self._numerator._on(variables), self._denominator
        return replace(
            self, _numerator=numerator, _denominator=denominator and denominator._on(variables)
        )

    def _with_rows(self, rows: Array | None) -> "Group":
        if rows is None:
            return self
        denominator = self._denominator
        if denominator is not None and denominator.m == self.m:
            denominator = denominator._with_rows(rows)
        vectors = {name: getattr(self, name) for name in ("_weight", "_level", "_optimal")}
        return replace(
            self,
            _numerator=self._numerator._with_rows(rows),
            _denominator=denominator,
            _labels=self._labels and tuple(self._labels[i] for i in rows),
            _more_names=tuple(names.take(rows) for names in self._more_names if names.sources),
            **{name: None if given is None else given[rows] for name, given in vectors.items()},  # type: ignore[arg-type]
        )

    def _bounded(self, relation: str, level: Any) -> "Group":
        if self._level is not None:
            raise InputError("a group takes one of at_most and at_least; use two groups for both")
        name = "the level" if relation == "equal" else relation
        return replace(self._with_values("_level", name, level), _relation=relation)

    def _with_values(self, attribute: str, name: str, given: Any) -> "Group":
        """The group with one number, or one for each row, as its levels or its optimal values."""
        values, names = row_values(name, given, self.m, self._row_names)
        changes: dict[str, Any] = {attribute: values}
        return replace(self, **changes, _more_names=(*self._more_names, *names))


@dataclass(frozen=True, eq=False, repr=False)
class Total(Expression):
    """A sum of groups and numbers that is no single group: an objective, in effect a list.

    Its rows are those of its groups added row by row; or, if `m` is 1, all of them added up.
    """

    _groups: tuple[Group, ...]
    _constant: Array  # one number for each row

    def __post_init__(self) -> None:
        vars(self).update(m=len(self._constant), n=self._groups[0].n)

    def __repr__(self) -> str:
        summed = (
            f"({group}).sum()" if group.m != self.m else repr(group) for group in self._groups
        )
        return " + ".join([*summed, *["constant"] * bool(self._constant.any())])


def row_values(name: str, given: Any, m: int, names: Any) -> tuple[Array, list[Names]]:
    """One number for each of m rows, in the order of their names; and the names that are new."""
    values, rows = finite(name, vector(name, whole(name, given), m, "row")), Axis(names)
    known = len(rows.known)
    return in_order(rows, vector_names(name, given), values), rows.known[known:]
