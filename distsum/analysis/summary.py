"""A result in a few lines of text."""

import math
import textwrap

import numpy as np

from distsum.analysis import answer
from distsum.analysis.answer import Line
from distsum.core.types import Array
from distsum.interface.result import STATUSES, Result

_SHORT = 20  # variables or components
_MOST_LISTED = 10  # constraints
_WIDEST = 40  # characters; a longer cell does not push the other rows aside

Lines = list[tuple[str, str]]


def summary(result: Result, before: Lines | None = None, after: Lines | None = None) -> str:
    """A report adds labelled lines at both ends."""
    lines = [*(before or []), *verdict(result), effort(result)]
    if result.x is not None:
        lines += [*_solution(result), *_components(result), *_constraints(result)]
    if result.out is not None:
        lines.append(("run file", str(result.out)))
    table = "\n".join(f"{label:<12}{printable(text)}" for label, text in [*lines, *(after or [])])
    wrapper = textwrap.TextWrapper(96, break_on_hyphens=False, break_long_words=False)
    return f"{table}\n\n{wrapper.fill(printable(result.message))}"


def verdict(result: Result) -> Lines:
    lines = [("status", f"{result.status}: {STATUSES[result.status][0]}")]
    if not math.isnan(result.fun):
        lines.append(("value", number(result.fun)))
    if result.bound is not None:
        gap = "" if result.gap is None else f" (relative gap {result.gap:.2g})"
        lines.append(("bound", f"{number(result.bound)}{gap}"))
    # That is of the constraint set alone, and a 0 would pass for news of the inequalities.
    unmet = result._details.levels is not None and result.status != "feasible"
    if result.violation is not None and (result.violation or not unmet):
        lines.append(("violation", number(result.violation, 2) + " of the constraint set" * unmet))
    return lines


def effort(result: Result) -> tuple[str, str]:
    ranks = f"{result.ranks} rank{'s' * (result.ranks > 1)}"
    return "iterations", f"{result.iterations:,} in {result.seconds:.3g} s on {ranks}"


def number(value: float | None, digits: int = 10) -> str:
    return "–" if value is None or math.isnan(value) else f"{value + 0.0:.{digits}g}"


def spread(values: Array) -> str:
    finite = values[np.isfinite(values)]
    text = f"{len(values):,}"
    if len(finite):
        low, high = number(finite.min(), 8), number(finite.max(), 8)
        text += f", at the value {low}" if low == high else f", with values from {low} to {high}"
    missing = len(values) - len(finite)
    return f"{text}; {missing:,} without a finite value" if missing else text


def _solution(result: Result) -> Lines:
    if (count := answer.variable_count(result)) > _SHORT:
        where = ", which `distsum report --solution-csv` writes out" * bool(result.out)
        return [("solution", f"{count:,} variables{where}")]
    rows = [[line.name, f"= {number(line.value, 8)}"] for line in answer.variables(result)]
    return _listed("solution", rows)


def _components(result: Result) -> Lines:
    if result.components is None or (
        len(result.components) == 1 and result._details.levels is None
    ):
        return []
    if len(result.components) <= _SHORT:
        return _listed("components", list(map(_component, answer.components(result))))
    lines = [("components", spread(result.components))]
    if result.status != "feasible":
        worst = answer.components(result, _MOST_LISTED)
        failing = sorted((line for line in worst if line.fails), key=lambda line: line.slack)
        lines += _listed("worst", list(map(_component, failing)))
    return lines


def _component(line: Line) -> list[str]:
    cells = [line.name, f"= {number(line.value, 8)}"]
    if line.relation:
        miss = f", off by {number(-line.slack, 3)}" if line.fails else ""
        cells.append(f" (must be {line.relation} {number(line.limit, 8)}{miss})")
    return cells


def _constraints(result: Result) -> Lines:
    found, count = answer.constraints(result, _MOST_LISTED, idle=False)
    rows = [
        [
            line.name,
            f"{line.relation:<2} {number(line.limit, 8)}" if line.relation else f"({line.kind})",
            "" if math.isnan(line.price) else f" shadow price {number(line.price, 5)}",
        ]
        for line in found
        if line.binding
    ]
    failing = _listed("failing", [_component(line) for line in found if line.fails])
    more = [("", f"and {count - len(found):,} more")] * (count > len(found))
    return failing + _listed("binding", rows) + more


def _listed(label: str, rows: list[list[str]]) -> Lines:
    """In columns, under one label."""
    columns = [list(map(printable, column)) for column in zip(*rows, strict=True)]
    widths = [max(len(cell) * (len(cell) <= _WIDEST) for cell in column) for column in columns]
    padded = [[cell.ljust(w) for cell in column] for column, w in zip(columns, widths, strict=True)]
    texts = (" ".join(row).rstrip() for row in zip(*padded, strict=True))
    return [("" if k else label, text) for k, text in enumerate(texts)]


def printable(text: str) -> str:
    """Users' text with control characters spelled out, so that it cannot drive a terminal."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)
