"""A problem: groups of components, a sense and a constraint set."""

from collections import Counter
from collections.abc import Iterator, Sized, ValuesView
from dataclasses import replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from distsum.core.errors import InputError, located
from distsum.core.types import Array
from distsum.inputs.arrays import finite, vector
from distsum.inputs.labelled import in_order, vector_names
from distsum.inputs.names import Axis, Names, RowLabels, joined_labels
from distsum.model.algebra import as_one_group, groups_of
from distsum.model.constraints import is_linear, sorted_constraints
from distsum.model.evaluation import excesses, is_behind, point, values_up_to_edges
from distsum.model.group import Group, Total
from distsum.model.labels import axis_of, by_kind, checked_labels, labels_of
from distsum.model.sharing import with_shared_matrices
from distsum.process.memory import require
from distsum.sets.shapes import intersect, listed_sets, negated_rows, row_names

SENSES = ("min", "max", "feasible", "minimax", "maximin")


class ModelCheck(Protocol):
    """Judges a claim by the model that the user wrote, where a `Problem` is its reformulation."""

    assumption: str | None  # a sign that was assumed, so that `optimal` holds only where it does

    def dispute(self, x: Array | None, fun: float, status: str, tol: float) -> str | None:
        """Return why the user's model does not confirm this claim, or None if it does."""

    def into_domain(self, x: Array) -> Array:
        """Return x, or a point beside it if rounding has left x outside the model's domain."""


class Problem:
    """What `minimize`, `maximize`, `minimax`, `maximin`, `feasible` and `load` return.

    `sense` is "min", "max", "minimax", "maximin" or "feasible". There are `m` components and `n`
    variables, which may have `names` and a start `x0`.
    """

    def __init__(
        self,
        sense: str,
        groups: Any,
        over: Any,
        x0: Any,
        names: Any,
        optimal: Any = None,
        labels: Any = None,
    ) -> None:
        listed = _flat(groups)
        self.sense, self._is_minimax = sense, sense in ("minimax", "maximin")
        self._maximised = sense in ("max", "maximin")
        with located("constraints"):
            over, inequalities, ratios = sorted_constraints([] if over is None else _flat(over))
        if sense == "feasible":  # linear ones stay in X, where they can give a denominator its sign
            moved = [group for group in inequalities if not (listed and is_linear(group))]
            inequalities = [group for group in inequalities if listed and is_linear(group)]
            listed = [*listed, *moved]
        if not listed:
            raise InputError("components is empty: a problem needs at least one group")
        parts = [_groups(sense, k, one) for k, one in enumerate(listed)]
        self._groups = [group for groups in parts for group in groups]
        self.n: int = self._groups[0]._numerator.n
        for k, group in enumerate(self._groups):
            if (n := group._numerator.n) != self.n:
                raise InputError(f"components[{k}] has {n} variables, but components[0] {self.n}")
        for k, group in enumerate(inequalities):
            if group.n != self.n:
                raise InputError(f"inequalities[{k}] has {group.n} variables, not {self.n}")
        self._offsets = np.cumsum([0, *(group._numerator.m for group in self._groups)]).tolist()
        self.m: int = self._offsets[-1]
        require(200.0 * self.n, f"a problem of {self.n:,} variables", "use fewer variables")
        if optimal is not None:
            self._groups = self._with_optimal(optimal)
        given = _names(names, self.n)
        # x has the order of the names given, or else that of the first input with names.
        variables = Axis([Names.of("the variables", given)] if given else [])
        self._groups = with_shared_matrices([group._on(variables) for group in self._groups])
        self._inequalities = [group._on(variables) for group in inequalities]
        self._ratio_equalities = [group._on(variables) for group in ratios]  # also rows of A_eq
        with located("constraints"):
            sets = [one._on(variables) for one in listed_sets(over)]
            self._region = intersect(sets, self.n)
        self.x0 = _start(x0, self.n, variables)
        self.names = given or variables.words
        self._variable_names = variables.known
        self._constraint_names = {name: row_names(sets, name) for name in ("A_ub", "A_eq")}
        self._negated = negated_rows(sets)
        self._given_labels: dict[str, RowLabels] = {}
        if labels is not None:
            self._given_labels = self._checked_labels(labels, _written_rows(listed, parts))
        self._source = ""  # the file or generator, for messages
        self._inputs: tuple[str, ...] = ()  # the files that it was read from, its own first
        self._check: ModelCheck | None = None  # set by the front end that translated it

    def value(self, x: Any) -> float:
        """The objective at x, as `solve` reports it; NaN outside a term's domain."""
        x = point("x", x, self.n, Axis(self._variable_names))
        if self.sense in ("feasible", "minimax") and any(
            is_behind(group, x, self._region) for group in self._groups
        ):
            return np.inf
        each = excesses if self.sense == "feasible" else values_up_to_edges
        values = np.concatenate([each(group, x) for group in self._groups])
        join: Any = {"minimax": np.max, "maximin": np.min}.get(self.sense, np.sum)
        return float(join(values))

    def _violation(self, x: Array) -> float:
        """The most by which x misses a constraint, in that constraint's units."""
        groups = [*self._inequalities, *self._ratio_equalities]
        misses = [float(excesses(group, x).max()) for group in groups]
        return max([self._region.violation(x), *misses])

    @cached_property
    def _labels(self) -> dict[str, RowLabels | None]:
        """Under components, A_ub and A_eq: None, or each row's label, which may be None."""
        parts = {name: joined_labels(names) for name, names in self._constraint_names.items()}
        return {"components": labels_of(self._groups), **parts, **self._given_labels}

    def _checked_labels(self, given: Any, written: Array) -> dict[str, RowLabels]:
        """A plain list is for the components, either all of them or the rows as `written`."""
        found = {}
        for kind, labels in by_kind(given).items():
            if kind != "components":
                parts = self._constraint_names[kind]
                m, rows = sum(size for _, size in parts), axis_of(kind, joined_labels(parts))
            elif isinstance(labels, Sized) and len(labels) == written.max() + 1 < self.m:
                own = labels_of(self._groups)
                firsts = np.unique(written, return_index=True)[1][-len(labels) :]
                rows = axis_of(kind, own and tuple(own[i] for i in firsts))
                own = (*checked_labels(f"labels of {kind}", labels, len(labels), rows), None)
                found[kind] = tuple(own[i] for i in written)
                continue
            else:
                m, rows = self.m, self._component_axis()
            found[kind] = checked_labels(f"labels of {kind}", labels, m, rows)
        return found

    def _component_axis(self) -> Axis:
        if len(self._groups) == 1:
            return Axis(self._groups[0]._row_names)
        return axis_of("components", labels_of(self._groups))

    def _with_optimal(self, optimal: Any) -> list[Group]:
        values = finite("optimal", vector("optimal", optimal, self.m, "component"))
        values = in_order(self._component_axis(), vector_names("optimal", optimal), values)
        parts = np.split(values, self._offsets[1:-1])
        return [replace(g, _optimal=p) for g, p in zip(self._groups, parts, strict=True)]

    def _start(self, x0: Any) -> Array | None:
        """The start of a solve that is given x0, or None for the problem's own."""
        return self.x0 if x0 is None else _start(x0, self.n, Axis(self._variable_names))

    def __repr__(self) -> str:
        return f"<Problem: {self.sense}, m={self.m}, n={self.n}, {self._region.rows} rows>"


def _flat(given: Any) -> list[Any]:
    """Lists may nest, as they do when some are built in a loop."""
    if isinstance(given, np.ndarray) and given.dtype == object:
        return _flat(given.tolist())
    if not isinstance(given, list | tuple | Iterator | ValuesView):
        return [given]
    return [one for item in given for one in _flat(item)]


def _start(x0: Any, n: int, variables: Axis) -> Array | None:
    return None if x0 is None else point("x0", x0, n, variables)


def _groups(sense: str, k: int, given: Any) -> list[Group]:
    if isinstance(given, Total) and sense not in ("min", "max"):
        given = as_one_group(sense, given)
    groups = [_group(sense, k, group) for group in groups_of(given)]
    if groups[0]._relation != "equal":
        return groups
    return [replace(groups[0], _relation=relation) for relation in ("at_most", "at_least")]


def _written_rows(listed: list[Any], parts: list[list[Group]]) -> Array:
    """Which of the user's rows each component is: an equality gives two, and added numbers −1."""
    rows, count = [], 0
    for given, groups in zip(listed, parts, strict=True):
        own = given._groups if isinstance(given, Total) else [given]
        m, every = sum(one.m for one in own), np.arange(sum(group.m for group in groups))
        rows.append(count + every % m)
        if isinstance(given, Total) and groups[0]._level is None:
            rows[-1][m:] = -1
        count += m
    return np.concatenate(rows)


def _group(sense: str, k: int, group: Any) -> Group:
    if not isinstance(group, Group):
        raise InputError(f"components[{k}] must be a term or a ratio, not {type(group).__name__}")
    if sense == "feasible" and group._level is None:
        raise InputError(
            f"components[{k}] needs a level in a feasibility problem: at_most or at_least "
            "(in Python, `<= level` or `>= level`)"
        )
    if sense != "feasible" and group._level is not None:
        raise InputError(
            f"components[{k}] has at_most or at_least, which need sense 'feasible'; "
            "as a constraint, it belongs in over= or in constraints.inequalities"
        )
    if sense not in ("min", "max") and group._optimal is not None:
        what = "feasibility" if sense == "feasible" else sense
        raise InputError(f"components[{k}] has optimal, which a {what} problem does not take")
    return group


def _names(names: Any, n: int) -> tuple[str, ...] | None:
    if names is None:
        return None
    if isinstance(names, str | dict | set | frozenset) or not hasattr(names, "__iter__"):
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
