"""The four figures, drawn from the results file alone."""

from pathlib import Path

import h5py
import numpy as np
from matplotlib.figure import Figure

from study.experiments import METHODS, RULES, TRIAL_SIZE

COLOURS = {"sgpm": "#009e73", "ring": "#0072b2", "random": "#d55e00"}


def draw_all(file: h5py.File, folder: Path) -> None:
    for draw in (convergence, timing, trials, stability):
        draw(file).savefig(folder / f"study-{draw.__name__}.png", dpi=90)


def convergence(file: h5py.File) -> Figure:
    curves, steps = file["convergence/curve"][()], file.attrs["steps"]
    figure, grid = _by_rule(f"Mean value over {len(curves)} problems", "sum of ratios", rows=2)
    for by_iteration, by_step, means in zip(*grid, curves.mean(axis=0), strict=True):
        for method, mean in zip(METHODS, means, strict=True):
            by_iteration.plot(steps, mean, color=COLOURS[method], label=method)
            per_iteration = TRIAL_SIZE[2] if method == "ring" else 1
            by_step.plot(steps * per_iteration, mean, color=COLOURS[method])
        by_iteration.set_xlabel("iteration (for ring, a cycle of m steps)")
        by_step.set_xlabel("projected steps")
    auto = file["convergence/auto"][()].mean()
    for axes in grid.flat:
        axes.axhline(auto, color="black", ls="--", label="auto")
        axes.set_xscale("symlog", linthresh=1, linscale=0.3)
        axes.set_xlim(0, steps[-1])
        axes.set_ylim(top=1.02 * auto)
    return _with_legend(figure)


def timing(file: h5py.File) -> Figure:
    cpu, productions = file["timing/cpu"][()], file.attrs["productions"]
    title = f"CPU time for {file.attrs['cycles']}·m steps: median and range of {len(cpu)} problems"
    figure, grid = _by_rule(title, "seconds")
    for i, axes in enumerate(grid[0]):
        for j, method in enumerate(METHODS):
            low, median, high = np.percentile(cpu[:, i, j], [0, 50, 100], axis=0)
            bars = [median - low, high - median]
            axes.errorbar(productions, median, bars, color=COLOURS[method], capsize=3, label=method)
        axes.set(xlabel="productions m", yscale="log")
    return _with_legend(figure)


def trials(file: h5py.File) -> Figure:
    best, auto = file["convergence/best"][()], file["convergence/auto"][()]
    figure, grid = _by_rule("The best value in each trial", "sum of ratios", rows=2)
    # The problems differ far more than the methods do, so the lower row divides that out.
    order = np.argsort(auto)
    for i, (values, shortfalls) in enumerate(grid.T):
        for j, method in enumerate(METHODS):
            style = {"color": COLOURS[method], "marker": ".", "ms": 3, "ls": ""}
            values.plot(best[order, i, j], label=method, **style)
            shortfalls.plot(100 * (1 - best[order, i, j] / auto[order]), **style)
        shortfalls.set_xlabel("trial, in order of the value of auto")
    grid[1, 0].set_ylabel("% below auto")
    return _with_legend(figure)


def stability(file: h5py.File) -> Figure:
    curves, steps = file["stability/curve"][()], file.attrs["steps"]
    figure, grid = _by_rule(f"random on one problem, with {len(curves)} seeds", "sum of ratios")
    for i, axes in enumerate(grid[0]):
        values, colour = curves[:, i], COLOURS["random"]
        axes.plot(steps, values.mean(axis=0), color=colour, label="mean")
        bands = {
            "middle 80%": (*np.percentile(values, [10, 90], axis=0), 0.35),
            "range": (values.min(axis=0), values.max(axis=0), 0.15),
        }
        for label, (low, high, alpha) in bands.items():
            axes.fill_between(steps, low, high, color=colour, alpha=alpha, lw=0, label=label)
        axes.axhline(file["convergence/auto"][0], color="black", ls="--", label="auto")
        axes.set_xscale("symlog", linthresh=1, linscale=0.3)
        axes.set(xlabel="step", xlim=(0, steps[-1]))
    return _with_legend(figure)


def _by_rule(title: str, quantity: str, rows: int = 1) -> tuple[Figure, np.ndarray]:
    figure = Figure((9, 1.1 + 2.5 * rows), layout="constrained")
    figure.suptitle(title)
    grid = figure.subplots(rows, len(RULES), sharey="row", squeeze=False)
    for axes, (name, step) in zip(grid[0], RULES.items(), strict=True):
        axes.set_title(f"{name} step, v = {step.v:g}", fontsize=10)
    for axes in grid[:, 0]:
        axes.set_ylabel(quantity)
    for axes in grid.flat:
        axes.grid(alpha=0.3)
    return figure, grid


def _with_legend(figure: Figure) -> Figure:
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(
        handles, labels, loc="outside lower center", ncols=4, markerscale=3, frameon=False
    )
    return figure
