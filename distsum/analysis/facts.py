"""What a report says in words and numbers, whether on a terminal or on a page."""

import math
from dataclasses import dataclass

import numpy as np

from distsum._types import Array
from distsum.analysis.entries import Entry, same_problem
from distsum.runs.access import Run

QUANTITIES = {
    "min": "sum (lower is better)",
    "max": "sum (higher is better)",
    "feasible": "sum of excesses (0 is feasible)",
}
CONSTRAINTS = {
    "lb": "lower bounds",
    "ub": "upper bounds",
    "A_ub": "rows of A_ub",
    "A_eq": "rows of A_eq",
    "ball": "balls",
}
DIFFERENT_PROBLEMS = "These runs are of different problems, so their values need not be comparable."


@dataclass(frozen=True)
class Stage:
    name: str
    iterations: tuple[int, int]
    seconds: tuple[float, float]


def number(value: float | None, digits: int = 10) -> str:
    return "–" if value is None or math.isnan(value) else f"{value + 0.0:.{digits}g}"


def stages(run: Run) -> list[Stage]:
    """A stage's work lies between the last row of the one before and its own last row."""
    rows = run.trajectory
    if not len(rows.stage):
        return []
    ends = [*np.flatnonzero(rows.stage[1:] != rows.stage[:-1]), len(rows.stage) - 1]
    return [
        Stage(
            str(rows.stage[end]),
            (int(rows.iteration[begin]), int(rows.iteration[end])),
            (float(rows.seconds[begin]), float(rows.seconds[end])),
        )
        for begin, end in zip([0, *ends], ends, strict=False)
    ]


def best_value(entries: list[Entry]) -> float:
    """Of all the runs; NaN if they have none or cannot be compared."""
    values = [entry.run.fun for entry in entries if math.isfinite(entry.run.fun)]
    if not values or not same_problem(entries):
        return math.nan
    return max(values) if entries[0].run.sense == "max" else min(values)


def comparison(entries: list[Entry]) -> list[list[str]]:
    """A header, and a row for each run."""
    best = best_value(entries)
    rows = [["run", "method", "status", "value", "behind best", "gap", "iterations", "seconds"]]
    for entry in entries:
        run = entry.run
        values = [number(run.fun), number(abs(run.fun - best), 3), number(run.gap, 2)]
        effort = [f"{run.iterations:,}", number(run.seconds, 3)]
        rows.append([entry.label, entry.method, run.status, *values, *effort])
    return rows


def details(run: Run, most: int) -> list[tuple[str, str]]:
    """Labelled lines that add to the summary. A list stops after `most` items."""
    lines = [
        (
            "" if k else "stages",
            f"{stage.name}: iterations {stage.iterations[0]:,} to {stage.iterations[1]:,}, "
            f"{stage.seconds[1] - stage.seconds[0]:.3g} s",
        )
        for k, stage in enumerate(stages(run)[:most])
    ]
    if len(run.start_values) > 1:
        lines.append(("starts", _spread(run.start_values)))
    if run.x is None:
        return lines
    if run.components is None:
        lines.append(("components", "not in this checkpoint; they are saved when the run ends"))
    else:
        lines.append(("components", _spread(run.components)))
    binding = [_binding(run, kind, most) for kind in CONSTRAINTS if kind in run.binding]
    return lines + [("" if k else "binding", text) for k, text in enumerate(binding or ["none"])]


def _spread(values: Array) -> str:
    finite = values[np.isfinite(values)]
    text = f"{len(values):,}"
    if len(finite):
        low, high = number(finite.min(), 8), number(finite.max(), 8)
        text += f", at the value {low}" if low == high else f", with values from {low} to {high}"
    missing = len(values) - len(finite)
    return f"{text}; {missing:,} without a finite value" if missing else text


def _binding(run: Run, kind: str, most: int) -> str:
    indices = run.binding[kind]
    items = [f"{kind}[{j}]" for j in indices[:most]]
    if kind in ("lb", "ub"):
        items = [run.names[j] if run.names else f"x[{j}]" for j in indices[:most]]
    rest = f" and {len(indices) - most:,} more" if len(indices) > most else ""
    return f"{CONSTRAINTS[kind]}: {', '.join(items)}{rest}"
