"""A problem: groups of components, a sense and a constraint set."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from distsum._arrays import dense, describe, finite, vector, whole
from distsum._errors import InputError, located
from distsum._labelled import in_order, vector_names
from distsum._memory import require
from distsum._names import Axis, Names, joined_labels
from distsum._types import Array
from distsum.model.sharing import with_shared_matrices
from distsum.model.terms.base import Group, Term
from distsum.sets.intersection import intersect, listed_sets, row_names

SENSES = ("min", "max", "feasible")


class Problem:
    """What `minimize`, `maximize`, `feasible` and `load` return, and `solve` takes.

    `sense` is "min", "max" or "feasible". There are `m` components and `n` variables, which may
    have `names` and a start `x0`.
    """

    def __init__(
        self, sense: str, groups: Any, over: Any, x0: Any, names: Any, optimal: Any = None
    ) -> None:
        listed = groups if isinstance(groups, list | tuple) else [groups]
        if not listed:
            raise InputError("components is empty: a problem needs at least one group")
        self.sense = sense
        self._groups = [_group(sense, k, group) for k, group in enumerate(listed)]
        self.n: int = self._groups[0]._numerator.n
        for k, group in enumerate(self._groups):
            if (n := group._numerator.n) != self.n:
                raise InputError(f"components[{k}] has {n} variables, but components[0] {self.n}")
        self._offsets = np.cumsum([0, *(group._numerator.m for group in self._groups)]).tolist()
        self.m: int = self._offsets[-1]
        require(200.0 * self.n, f"a problem of {self.n:,} variables", "use fewer variables")
        if optimal is not None:
            self._groups = self._with_optimal(optimal)
        given = _names(names, self.n)
        # x has the order of the names given, or else that of the first input with names.
        variables = Axis([Names.of("the variables", given)] if given else [])
        self._groups = with_shared_matrices([group._on(variables) for group in self._groups])
        with located("constraints"):
            sets = [one._on(variables) for one in listed_sets(over)]
            self._region = intersect(sets, self.n)
        self.x0 = _start(x0, self.n, variables)
        self.names = given or variables.words
        self._variable_names = variables.known
        self._constraint_names = {name: row_names(sets, name) for name in ("A_ub", "A_eq")}
        self._source = ""  # the file or generator, for messages
        self._inputs: tuple[str, ...] = ()  # the files that it was read from, its own first

    @cached_property
    def _labels(self) -> dict[str, tuple[str | None, ...] | None]:
        """Under components, A_ub and A_eq: None, or each row's label, which may be None."""
        parts = {name: joined_labels(names) for name, names in self._constraint_names.items()}
        return {"components": self._component_labels()} | parts

    def _component_labels(self) -> tuple[str | None, ...] | None:
        return joined_labels((Axis(g._row_names).names, g._numerator.m) for g in self._groups)

    def _with_optimal(self, optimal: Any) -> list[Group]:
        if len(self._groups) == 1:
            rows = Axis(self._groups[0]._row_names)
        else:
            labels = self._component_labels()
            rows = Axis([Names.of("the components", (x or "" for x in labels))] if labels else [])
        values = finite("optimal", vector("optimal", optimal, self.m, "component"))
        parts = np.split(
            in_order(rows, vector_names("optimal", optimal), values), self._offsets[1:-1]
        )
        return [replace(g, _optimal=p) for g, p in zip(self._groups, parts, strict=True)]

    def _start(self, x0: Any) -> Array | None:
        """The start of a solve that is given x0, or None for the problem's own."""
        return self.x0 if x0 is None else _start(x0, self.n, Axis(self._variable_names))

    def __repr__(self) -> str:
        return f"<Problem: {self.sense}, m={self.m}, n={self.n}, {self._region.rows} rows>"


def minimize(
    components: Any,
    over: Any = None,
    *,
    x0: Any = None,
    names: Sequence[str] | None = None,
    optimal: Any = None,
) -> Problem:
    """Minimise the sum of all rows of a term, a ratio, or a list of them.

    `over` is a set or a list of sets, `x0` a start, and `names` the variables' names. `optimal`
    gives each component's own best value on the set, for the step rules that need it.
    """
    return Problem("min", components, over, x0, names, optimal)


def maximize(
    components: Any,
    over: Any = None,
    *,
    x0: Any = None,
    names: Sequence[str] | None = None,
    optimal: Any = None,
) -> Problem:
    """Maximise the sum of all rows; the arguments are those of `minimize`."""
    return Problem("max", components, over, x0, names, optimal)


def feasible(
    components: Any, over: Any = None, *, x0: Any = None, names: Sequence[str] | None = None
) -> Problem:
    """Find a point of `over` that meets `group <= level` or `group >= level`, or a list of them."""
    return Problem("feasible", components, over, x0, names)


def _start(x0: Any, n: int, variables: Axis) -> Array | None:
    if x0 is None:
        return None
    point = dense(whole("x0", x0))
    if point.size != n or point.size != max(point.shape, default=1):
        raise InputError(f"x0 has {describe(point.shape)}, but there are {n} variables")
    return in_order(variables, vector_names("x0", x0), finite("x0", point.reshape(n).copy()))


def _group(sense: str, k: int, given: Any) -> Group:
    group = Group(given) if isinstance(given, Term) else given
    if not isinstance(group, Group):
        raise InputError(f"components[{k}] must be a term or a ratio, not {type(given).__name__}")
    if sense == "feasible" and group._level is None:
        raise InputError(
            f"components[{k}] needs a level in a feasibility problem: at_most or at_least "
            "(in Python, `<= level` or `>= level`)"
        )
    if sense != "feasible" and group._level is not None:
        raise InputError(f"components[{k}] has at_most or at_least, which need sense 'feasible'")
    if sense == "feasible" and group._optimal is not None:
        raise InputError(f"components[{k}] has optimal, which a feasibility problem does not take")
    return group


def _names(names: Any, n: int) -> tuple[str, ...] | None:
    if names is None:
        return None
    if isinstance(names, str | dict) or not hasattr(names, "__iter__"):
        raise InputError("the variables' names must be a list of strings")
    listed = list(names)
    if len(listed) != n:
        raise InputError(f"there are {len(listed)} names of variables, but {n} variables")
    for name in listed:
        if (
            not isinstance(name, str)
            or "\0" in name
            or name.encode(errors="replace").decode() != name
        ):
            raise InputError(f"the name of a variable must be plain text, not {name!r:.40}")
    name, count = Counter(listed).most_common(1)[0]
    if count > 1:
        raise InputError(f"two variables are named {name!r}")
    return tuple(map(str, listed))
