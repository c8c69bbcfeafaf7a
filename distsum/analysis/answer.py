"""The answer as tables: variables, components and constraints, by name."""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from distsum.inputs.names import LIFTED, RowLabels
from distsum.interface.result import Result

KINDS = ("A_ub", "A_eq", "inequalities", "ball", "lb", "ub")
_RELATIONS = {"A_ub": "<=", "A_eq": "=", "ball": "<=", "lb": ">=", "ub": "<="}


class Line(NamedTuple):
    """What is not known, or does not apply, is NaN."""

    kind: str
    name: str
    value: float = math.nan
    relation: str = ""
    limit: float = math.nan
    slack: float = math.nan
    price: float = math.nan
    binding: bool = False

    @property
    def fails(self) -> bool:
        """A value of NaN lies outside a term's domain."""
        return bool(self.relation) and not self.slack >= 0


def variable_count(result: Result) -> int:
    """Without those that were added to a CVXPY problem, which come last."""
    count = 0 if result.x is None else len(result.x)
    while count and result.names and result.names[count - 1].startswith(f"{LIFTED}["):
        count -= 1
    return count


def variable_name(result: Result, j: int) -> str:
    return result.names[j] if result.names else f"x[{j}]"


def variables(result: Result, most: int | None = None) -> list[Line]:
    """A variable that is at a bound, to rounding, has that bound's value."""
    if result.x is None:
        return []
    details, x = result._details, result.x.copy()
    for kind in ("inequalities", "lb", "ub"):
        if kind in details.limits and kind in details.binding:
            rows = details.binding[kind]
            held = _variables_of(result, kind, rows)
            x[held[held >= 0]] = details.limits[kind][rows[held >= 0]]
    shown = x[: variable_count(result)][:most].tolist()
    return [Line("variable", variable_name(result, j), value) for j, value in enumerate(shown)]


def _variables_of(result: Result, kind: str, rows: Any) -> Any:
    """The variables that these constraints are bounds of; −1 for those that are none."""
    if kind in ("lb", "ub"):
        return rows
    bounded = result._details.bounded
    return bounded[rows] if kind == "inequalities" and bounded is not None else 0 * rows - 1


def components(result: Result, most: int | None = None) -> list[Line]:
    """Of too many inequalities, those with the least slack."""
    values, details = result.components, result._details
    if values is None:
        return []
    name = partial(_name, result.labels["components"], "component")
    if details.levels is None or details.at_least is None:
        return [Line("component", name(i), value) for i, value in enumerate(values[:most].tolist())]
    slack = (values - details.levels) * (2.0 * details.at_least - 1)
    chosen = np.sort(np.argsort(np.nan_to_num(slack, nan=-np.inf), kind="stable")[:most])
    return [
        Line(
            "component", name(i), values[i], _side(details.at_least[i]), details.levels[i], slack[i]
        )
        for i in chosen.tolist()
    ]


def constraints(result: Result, most: int | None, *, idle: bool) -> tuple[list[Line], int]:
    """Those that fail or bind, and with `idle` the other rows; and how many there are.

    Of too many, those that fail are listed, and then the largest shadow prices.
    """
    details, kinds, indices, ranks = result._details, [], [], []
    for number, kind in enumerate(KINDS):
        binding = details.binding.get(kind, np.empty(0, int))
        failing = np.setdiff1d(np.flatnonzero(~(_slacks(result, kind) >= 0)), binding)
        own = np.union1d(binding, failing)
        if idle and kind not in ("lb", "ub"):
            own = np.union1d(binding, np.arange(len(details.limits.get(kind, ()))))
        if kind in ("lb", "ub"):
            own = own[own < variable_count(result)]
        elif (labels := _labels(result, kind)) and LIFTED in labels:
            own = own[np.array(labels, object)[own] != LIFTED]
        prices = np.abs(result.multipliers[kind][own]) if result.multipliers else 0.0
        kinds.append(np.full(len(own), number))
        indices.append(own)
        states = [np.isin(own, failing), np.isin(own, binding)]
        ranks.append(np.select(states, [-np.inf, -1.0 - prices]))
    number_of, index, rank = map(np.concatenate, (kinds, indices, ranks))
    chosen = np.sort(np.argsort(rank, kind="stable")[:most]).tolist()
    binds = (rank < 0) & (rank > -np.inf)
    lines = [_constraint(result, KINDS[number_of[k]], int(index[k]), binds[k]) for k in chosen]
    return lines, len(index)


def _slacks(result: Result, kind: str, rows: int | slice = slice(None)) -> Any:
    details = result._details
    if kind not in details.values or kind not in details.limits:
        return np.empty(0)
    room = details.limits[kind][rows] - details.values[kind][rows]
    if kind == "inequalities" and details.lower is not None:
        return np.where(details.lower[rows], -room, room)
    return -np.abs(room) if kind == "A_eq" else room


def _constraint(result: Result, kind: str, i: int, binding: bool) -> Line:
    details, labels = result._details, _labels(result, kind)
    if (j := _variables_of(result, kind, i)) >= 0 and not (labels and labels[i]):
        name = variable_name(result, j)
    else:
        name = _name(labels, kind, i)
    # A row that was written as a lower limit is shown as it was written.
    sign = -1.0 if kind == "A_ub" and details.negated is not None and details.negated[i] else 1.0
    price = sign * result.multipliers[kind][i] if result.multipliers else math.nan
    if kind not in details.limits:  # a checkpoint, or an older run file
        return Line(kind, name, price=price, binding=binding)
    limit, relation = sign * details.limits[kind][i], _RELATIONS.get(kind) if sign > 0 else ">="
    value = limit if binding else sign * details.values[kind][i]
    relation = relation or _side(details.lower is not None and details.lower[i])
    slack = 0.0 if binding else float(_slacks(result, kind, i))
    return Line(kind, name, value, relation, limit, slack, price, binding)


def _labels(result: Result, kind: str) -> RowLabels | None:
    return result._details.labels if kind == "inequalities" else result.labels.get(kind)


def _name(labels: RowLabels | None, kind: str, i: int) -> str:
    return (labels[i] if labels else None) or f"{kind}[{i}]"


def _side(at_least: Any) -> str:
    return ">=" if at_least else "<="
