"""The plots of a report. Each overlays all the runs, and is left out if it would show nothing."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from distsum.analysis import facts
from distsum.analysis.entries import Entry
from distsum.analysis.series import drawable, sparsified
from distsum.analysis.style import colours, count_axis, literal, size_axis, whole_ticks
from distsum.core.types import Array
from distsum.runs.access import Run

_MOST_DOTS = 300
_MOST_NAMED = 16  # components whose labels fit under a plot
_FEW = 10  # points, which make no curve worth showing
_BRIEF = 2.0  # seconds: of a shorter run, nobody asks where the time went
_AGREEING = 1e-5  # relative: starts that end this close have found one value
_LEAST_SPAN = 1e-4  # of an axis, relative: values that agree to the tolerance must not look apart
_GREY = "#555555"

Coloured = list[tuple[Entry, str]]


@dataclass(frozen=True)
class Panel:
    title: str
    caption: str
    draw: Callable[[Axes], None]


def panels(entries: list[Entry]) -> list[Panel]:
    runs, found = list(zip(entries, colours(len(entries)), strict=True)), []

    def add(title: str, caption: str, has: Callable[[Run], Any], draw: Callable[..., None]) -> None:
        if chosen := [(entry, colour) for entry, colour in runs if has(entry.run)]:
            found.append(Panel(title, caption, partial(draw, runs=chosen)))

    def has_values(run: Run) -> bool:
        """No value is the best until a point has met the constraints."""
        return _any(run.trajectory.best) and (several or _varies(run.trajectory.fun))

    def behind(rows: Any) -> Array:
        return facts.behind(rows.best, best)

    best, several = facts.best_value(entries), len(entries) > 1
    add(
        "Components at the solution",
        "The value of each term or ratio at the best point, and its level if it has one.",
        lambda run: run.components is not None and len(_finite(run.components)) > 1,
        _components,
    )
    add(
        "Convergence by iteration",
        "An iteration is a cycle of ring, a node of global, or a step of the other methods.",
        has_values,
        partial(_convergence, against="iteration"),
    )
    add(
        "Convergence by time",
        "The time before a curve begins went into setting up and finding a first point.",
        lambda run: has_values(run) and (several or run.seconds > _BRIEF),
        partial(_convergence, against="seconds"),
    )
    add(
        "Distance from the best result",
        "How far the best value so far is from the best that any run of this report ended with.",
        lambda run: (
            run.sense != "feasible"
            and (drawable(behind(run.trajectory)) > 0).sum() > (0 if several else _FEW)
        ),
        partial(_sizes, name="|best so far − best result|", of=behind),
    )
    add(
        "Gap to the bound",
        "No point can beat the bound. A gap that stays wide may only mean that the bound is loose.",
        lambda run: _varies(run.trajectory.bound) or (several and _any(run.trajectory.bound)),
        partial(_sizes, name="|bound − best so far|", of=lambda rows: abs(rows.bound - rows.best)),
    )
    add(
        "Step size",
        "The line breaks where no step is recorded, as at the first point of a new start.",
        lambda run: (drawable(run.trajectory.step) > 0).sum() > _FEW,
        partial(_sizes, name="step", of=lambda rows: np.where(rows.step > 0, rows.step, np.nan)),
    )
    add(
        "Stages",
        "Where the time went. The set-up lasts until the first recorded point.",
        lambda run: len(run.trajectory.stage) and (several or run.seconds > _BRIEF),
        _stages,
    )
    add(
        "Spread across starts",
        "The best value from each start. Starts that end apart suggest several local optima.",
        lambda run: _varies(run.start_values, _AGREEING),
        _starts,
    )
    return found


def _convergence(axes: Axes, runs: Coloured, against: str) -> None:
    bests, bounds = [], []
    for entry, colour in runs:
        rows = entry.run.trajectory
        axes.plot(*sparsified(rows[against], rows.fun), color=colour, lw=0.7, alpha=0.3)
        bests.append(_curve(axes, rows[against], rows.best, colour, "steps-post"))
        bounds.append(_finite(rows.bound)[-1:])
    values, bound = _finite(np.concatenate(bests)), np.concatenate(bounds)
    if not _varies(values):  # no iterate beat the start, so they are all that there is to see
        values = np.concatenate([*(_finite(entry.run.trajectory.fun) for entry, _ in runs), values])
    key: dict[str, Any] = {"best so far": {"lw": 1.6}, "iterate": {"lw": 0.7, "alpha": 0.5}}
    # A distant bound would flatten the curves, so it is only named.
    reach = 2 * np.ptp(values) or np.inf
    near = bound[(bound >= values.min() - reach) & (bound <= values.max() + reach)]
    if len(near):
        key["bound"] = {"ls": "--"}
        for entry, colour in runs:
            rows = entry.run.trajectory
            axes.plot(*sparsified(rows[against], rows.bound), color=colour, ls="--", lw=1)
    elif len(bound):
        key[f"bound {bound[abs(bound - values[-1]).argmin()]:.4g} (off scale)"] = {"ls": "--"}
    shown = np.concatenate([values, near])
    if not size_axis(axes, shown):
        margin = max(0.06 * np.ptp(shown), 1e-7 * np.abs(shown).max()) or 1.0
        axes.set_ylim(shown.min() - margin, shown.max() + margin)
    _along(axes, runs, against)
    axes.set_ylabel(_quantity(runs))
    _key(axes, key)


def _sizes(axes: Axes, runs: Coloured, name: str, of: Callable[[Any], Array]) -> None:
    drawn = [
        _curve(axes, entry.run.trajectory.iteration, of(entry.run.trajectory), colour)
        for entry, colour in runs
    ]
    if not size_axis(axes, values := _finite(np.concatenate(drawn))):
        axes.set_ylim(0, 1.1 * values.max() or 1.0)
    _along(axes, runs, "iteration")
    axes.set_ylabel(name)


def _stages(axes: Axes, runs: Coloured) -> None:
    """A row for each stage, so that even one too brief to see has its name."""
    staged = [facts.stages(entry.run) for entry, _ in runs]
    names = ["set-up", *dict.fromkeys(stage.name for stages in staged for stage in stages)]
    height = 0.7 / len(runs)
    for k, ((_, colour), stages) in enumerate(zip(runs, staged, strict=True)):
        spans = [(0.0, stages[0].seconds[0]), *(stage.seconds for stage in stages)]
        rows = np.array([0, *(names.index(stage.name) for stage in stages)])
        begin, end = np.array(spans).T
        y = rows + (k - (len(runs) - 1) / 2) * height
        axes.barh(y, end - begin, height, begin, color=colour, edgecolor=colour, lw=1)
    axes.set_yticks(range(len(names)), names)
    axes.set(xlabel="seconds", ylim=(len(names) - 0.4, -0.6))
    axes.grid(axis="y", visible=False)


def _starts(axes: Axes, runs: Coloured) -> None:
    for k, (entry, colour) in enumerate(runs):
        values = np.sort(_finite(entry.run.start_values))
        values = values[::-1] if facts.is_maximised(entry.run) else values
        _dots(axes, np.arange(1, len(values) + 1), values, colour, len(runs) - 1 - k)
    _widen(axes)
    whole_ticks(axes)
    axes.set(xlabel="starts, from best to worst", ylabel=_quantity(runs))


def _components(axes: Axes, runs: Coloured) -> None:
    """Too many to tell apart are sorted, which shows their distribution."""
    parts = [(np.asarray(e.run.components), e.run.levels, colour) for e, colour in runs]
    many = any(len(values) > _MOST_DOTS for values, _, _ in parts)
    levelled = any(levels is not None for _, levels, _ in parts)
    for k, (values, levels, colour) in enumerate(parts):
        index = np.arange(len(values))
        if many:
            values = np.sort(values if levels is None else values - levels)
        elif levels is not None:
            axes.plot(index, drawable(levels), "_", color=_GREY, ms=7)
            axes.vlines(index, drawable(values), drawable(levels), color=colour, lw=0.6, alpha=0.5)
        _dots(axes, index, values, colour, len(runs) - 1 - k)
    if levelled and many:
        axes.axhline(0, color=_GREY, lw=1)
    elif levelled:
        _key(axes, {"level": {"lw": 1}})
    _widen(axes)
    whole_ticks(axes)
    labels = {entry.run.labels["components"] for entry, _ in runs} if not many else {None}
    if len(labels) == 1 and (own := labels.pop()) and len(own) <= _MOST_NAMED:
        words = [literal(label or str(i), 12) for i, label in enumerate(own)]
        axes.set_xticks(range(len(own)), words, rotation=45, ha="right", rotation_mode="anchor")
    else:
        axes.set_xlabel("components, from lowest to highest" if many else "component")
    axes.set_ylabel("value − level, if any" if many and levelled else "value")


def _widen(axes: Axes) -> None:
    low, high = axes.get_ylim()
    if high - low < (least := _LEAST_SPAN * abs(high)):
        axes.set_ylim(low - least, high + least)


def _curve(axes: Axes, x: Array, y: Array, colour: str, joins: str = "default") -> Array:
    """A line with a dot at its end, and at each point that has no neighbour to join."""
    x, y = sparsified(x, y)
    known = np.pad(np.isfinite(y), 1)
    dots = np.flatnonzero(known[1:-1] & ~known[:-2] & ~known[2:]).tolist()
    dots += np.flatnonzero(known[1:-1])[-1:].tolist()
    axes.plot(x, y, color=colour, lw=1.6, marker="o", ms=3.5, drawstyle=joins, markevery=dots)
    return y


def _dots(axes: Axes, x: Array, y: Array, colour: str, later: int) -> None:
    """Larger for each run that is drawn `later`, so that runs which agree all stay visible."""
    if len(x) > _MOST_DOTS:
        _curve(axes, x, y, colour)
    else:
        size = (4.5 if len(x) <= 40 else 2.2) * (1 + 0.6 * min(later, 3))
        axes.plot(x, drawable(y), "o", color=colour, ms=size, mew=0)


def _along(axes: Axes, runs: Coloured, against: str) -> None:
    ends = [float(entry.run.trajectory[against][-1]) for entry, _ in runs]
    count_axis(axes, ends, whole=against == "iteration")
    axes.set_xlabel(against)


def _key(axes: Axes, styles: dict[str, Any]) -> None:
    handles = [Line2D([], [], color=_GREY, **style) for style in styles.values()]
    # In a strip between the title and the curves, so that it covers none.
    place: dict[str, Any] = {"loc": "lower left", "bbox_to_anchor": (0, 1), "borderaxespad": 0}
    axes.legend(handles, list(styles), ncols=3, handlelength=1.4, columnspacing=0.9, **place)


def _quantity(runs: Coloured) -> str:
    senses = {entry.run.sense for entry, _ in runs}
    return facts.QUANTITIES[senses.pop()] if len(senses) == 1 else "value"


def _finite(values: Array) -> Array:
    return values[np.isfinite(drawable(values))]


def _varies(values: Array, share: float = 0.0) -> bool:
    finite = _finite(values)
    return bool(len(finite) and np.ptp(finite) > share * np.abs(finite).max())


def _any(values: Array) -> bool:
    return bool(np.isfinite(drawable(values)).any())
