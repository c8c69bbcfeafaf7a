"""What a report says in words and numbers, whether on a terminal or on a page."""

import math
from dataclasses import dataclass

import numpy as np

from distsum.analysis.entries import Entry, same_problem
from distsum.analysis.summary import number, spread
from distsum.core.tolerances import ACCUMULATED_ROUNDING
from distsum.core.types import Array
from distsum.runs.access import Run

QUANTITIES = {
    "min": "sum (lower is better)",
    "max": "sum (higher is better)",
    "minimax": "largest component (lower is better)",
    "maximin": "smallest component (higher is better)",
    "feasible": "sum of excesses (0 is feasible)",
}
DIFFERENT_PROBLEMS = "These runs are of different problems, so their values need not be comparable."


@dataclass(frozen=True)
class Stage:
    name: str
    iterations: tuple[int, int]
    seconds: tuple[float, float]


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
    return max(values) if is_maximised(entries[0].run) else min(values)


def behind(values: Array | float, best: float) -> Array:
    distance = np.abs(values - best)
    return np.where(distance <= ACCUMULATED_ROUNDING * abs(best), 0.0, distance)


def comparison(entries: list[Entry]) -> list[list[str]]:
    """A header, and a row for each run."""
    best = best_value(entries)
    rows = [["run", "method", "status", "value", "behind best", "gap", "iterations", "seconds"]]
    for entry in entries:
        run = entry.run
        values = [number(run.fun), number(float(behind(run.fun, best)), 3), number(run.gap, 2)]
        effort = [f"{run.iterations:,}", number(run.seconds, 3)]
        rows.append([entry.label, entry.method, run.status, *values, *effort])
    return rows


def details(run: Run, most: int) -> list[tuple[str, str]]:
    """Labelled lines that add to the summary. A list stops after `most` items."""
    lines = [
        (
            "" if k else "stages",
            f"{stage.name}: iterations {stage.iterations[0]:,} to {stage.iterations[1]:,}, "
            f"{_duration(stage.seconds[1] - stage.seconds[0])}",
        )
        for k, stage in enumerate(stages(run)[:most])
    ]
    if len(run.start_values) > 1:
        lines.append(("starts", spread(run.start_values)))
    if run.x is not None and run.components is None:
        lines.append(("components", "not in this checkpoint; they are saved when the run ends"))
    return lines


def _duration(seconds: float) -> str:
    return "under 1 ms" if seconds < 1e-3 else f"{seconds:.3g} s"


def is_maximised(run: Run) -> bool:
    return run.sense in ("max", "maximin")
