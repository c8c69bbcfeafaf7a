"""The study's numbers as Markdown tables, from the results file alone."""

from collections.abc import Iterable

import h5py
import numpy as np

from study.experiments import METHODS, RULES, SIZES, TABLE_STEPS

# The values that the paper prints for IncSGM, to compare with.
PRINTED = dict(zip(SIZES, (23.46, 211.86, 11.77, 106.52, 2.31, 21.25, 1.19, 10.62), strict=True))


def tables(file: h5py.File) -> str:
    return "\n\n".join(table(file) for table in (_sizes, _scale, _trials, _times))


def _sizes(file: h5py.File) -> str:
    fun, cpu = file["table/fun"][()], file["table/cpu"][()]
    rows = [
        [_size(size), *(f"{f:#.5g} ({1e3 * t:,.0f})" for f, t in zip(values, times, strict=True))]
        for size, values, times in zip(file.attrs["sizes"], fun.mean(0), cpu.mean(0), strict=True)
    ]
    title = f"Best value (CPU milliseconds), mean of {len(fun)} problems"
    return _markdown(title, ["s, n, m", *TABLE_STEPS], rows)


def _scale(file: h5py.File) -> str:
    ring, rows = file["table/fun"][:, :, METHODS.index("ring")], []
    for size, values, bounds in zip(
        file.attrs["sizes"], ring.T, file["table/bound"][()].T, strict=True
    ):
        printed, mean = PRINTED[tuple(size)], values.mean()
        ours = f"{mean:#.3g} ± {values.std(ddof=1):#.2g}"
        rows.append([_size(size), printed, ours, f"{printed / mean:.1f}", f"{bounds.max():#.3g}"])
    header = ["s, n, m", "paper's IncSGM", "ring, mean ± s.d.", "ratio", "largest upper bound"]
    return _markdown("Against the paper's table", header, rows)


def _trials(file: h5py.File) -> str:
    best, auto = file["convergence/best"][()], file["convergence/auto"][()]
    below = 100 * (1 - best / auto[:, None, None])
    sgpm, ring, random = best.transpose(2, 0, 1)
    ends = file["stability/curve"][:, :, -1]
    ends_below = 100 * (1 - ends.mean(0) / auto[0])
    rows = [
        [
            f"{method}: best value, mean % below auto",
            *(f"{share:.2f}" for share in below[:, :, j].mean(0)),
        ]
        for j, method in enumerate(METHODS)
    ]
    curves = file["convergence/curve"][()]
    for j, method in enumerate(METHODS):
        last = curves[:, :, j, np.flatnonzero(np.isfinite(curves[0, 0, j]))[-1]]
        shares = 100 * (1 - last / auto[:, None]).mean(0)
        rows.append([f"{method}: last iterate, mean % below auto", *(f"{v:.2f}" for v in shares)])
    rows += [
        ["trials where ring beats sgpm", *(ring > sgpm).sum(0)],
        ["trials where random beats sgpm", *(random > sgpm).sum(0)],
        ["trials where random beats ring", *(random > ring).sum(0)],
        ["trials where any of them beats auto", *(below < 0).any(2).sum(0)],
        ["random's last value over the seeds: % below auto", *(f"{v:.2f}" for v in ends_below)],
        ["its s.d., as % of its mean", *(f"{v:.2f}" for v in 100 * ends.std(0) / ends.mean(0))],
    ]
    return _markdown(f"{len(best)} trials", ["", *RULES], rows)


def _times(file: h5py.File) -> str:
    cpu = 1e3 * np.median(file["timing/cpu"], axis=0)  # one pause would spoil a mean
    rows = [
        [f"{method}, {rule}", *(f"{time:,.1f}" for time in cpu[i, j])]
        for j, method in enumerate(METHODS)
        for i, rule in enumerate(RULES)
    ]
    return _markdown("Median CPU milliseconds", ["m", *file.attrs["productions"]], rows)


def _size(size: np.ndarray) -> str:
    return ", ".join(map(str, size))


def _markdown(title: str, header: list[object], rows: Iterable[Iterable[object]]) -> str:
    rule = ["---", *["---:"] * (len(header) - 1)]
    lines = ["| " + " | ".join(map(str, row)) + " |" for row in (header, rule, *rows)]
    return "\n".join([f"{title}:", "", *lines])
