"""Panels as image files: all in one PNG, or each as an SVG for the page."""

import io
import math
from typing import BinaryIO

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from distsum.analysis.entries import Entry, same_problem
from distsum.analysis.facts import DIFFERENT_PROBLEMS
from distsum.analysis.panels import Panel, panels
from distsum.analysis.style import colours, literal, plotting
from distsum.analysis.summary import number

_WIDTH, _HEIGHT = 3.9, 2.6  # of a panel, in inches
NOTHING_TO_PLOT = "There is nothing to plot: no values that differ were recorded."


def write_png(entries: list[Entry], file: BinaryIO) -> None:
    with plotting():
        chosen = panels(entries)
        columns = 3 if len(chosen) > 4 else 2
        rows, legend_rows = (
            math.ceil(len(chosen) / columns),
            math.ceil(len(entries) / (columns - 1)),
        )
        height = _HEIGHT * rows + 0.22 * legend_rows + 0.7
        figure = Figure((_WIDTH * columns, height), layout="constrained")
        for k, panel in enumerate(chosen):
            _draw(panel, figure.add_subplot(rows, columns, k + 1))
        title = entries[0].run.problem if same_problem(entries) else DIFFERENT_PROBLEMS
        figure.suptitle(literal(title, 42 * columns) if chosen else NOTHING_TO_PLOT)
        _legend(figure, entries, columns - 1)
        figure.savefig(file, format="png", dpi=100)


def svgs(entries: list[Entry]) -> list[tuple[Panel, bytes]]:
    drawn = []
    with plotting():
        for panel in panels(entries):
            figure, image = Figure((_WIDTH, _HEIGHT + 0.2), layout="constrained"), io.BytesIO()
            _draw(panel, figure.add_subplot())
            figure.savefig(image, format="svg", metadata={"Date": None})
            drawn.append((panel, image.getvalue()))
    return drawn


def _draw(panel: Panel, axes: Axes) -> None:
    panel.draw(axes)
    axes.set_title(panel.title, pad=20 if axes.get_legend() else None)


def _legend(figure: Figure, entries: list[Entry], columns: int) -> None:
    handles = [Line2D([], [], color=colour, lw=3) for colour in colours(len(entries))]
    # The texts are set afterwards, because a legend drops a label that starts with an underscore.
    legend = figure.legend(
        handles, ["run"] * len(entries), loc="outside lower center", ncols=columns, fontsize=9
    )
    for text, entry in zip(legend.get_texts(), entries, strict=True):
        run = entry.run
        about = f"({literal(entry.method, 24)}): {number(run.fun, 7)}, {run.status}"
        text.set_text(f"{literal(entry.label, 28)} {about}")
