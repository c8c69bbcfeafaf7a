"""The ring on sparse rows: against a plain loop, and in strings."""

from __future__ import annotations

import statistics
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np
import scipy.sparse

import distsum as ds
from benchmarks import checks, processes, timing
from benchmarks.checks import TOLERANCE, Array
from benchmarks.peers import Answer
from benchmarks.problems import checked_point
from benchmarks.rows_local import against, repeated
from benchmarks.table import Line, Setting


@dataclass(frozen=True)
class Bands:
    """Find x with low ≤ Ax ≤ high and 0 ≤ x ≤ 1."""

    A: Any
    low: Array
    high: Array

    def model(self) -> ds.Problem:
        rows = ds.Affine(self.A)
        return ds.feasible([rows >= self.low, rows <= self.high], ds.Box(0, 1))

    def violation(self, x: Array) -> float:
        seen = self.A @ x
        return max(
            checks.excess(seen, self.high), checks.excess(-seen, -self.low), -x.min(), x.max() - 1
        )


def _rays(side: int, views: int) -> tuple[Any, Array]:
    """For each ray, how often it meets each pixel at half-pixel steps; and the pixels' centres."""
    along, across = np.meshgrid(np.arange(-side, side) / 2, np.arange(side) - side / 2 + 0.5)
    blocks = []
    for turn in np.exp(1j * np.pi * np.arange(views) / views):
        points = (along + 1j * across) * turn
        inside = np.abs(points) < side / 2
        pixels = (points.real + side / 2).astype(int) * side + (points.imag + side / 2).astype(int)
        places = np.nonzero(inside)[0].astype(np.int32), pixels[inside].astype(np.int32)
        blocks.append(scipy.sparse.csr_array((np.full(inside.sum(), 0.5), places), (side, side**2)))
    centres = (np.arange(side) + 0.5) / side * 2 - 1
    return scipy.sparse.vstack(blocks, "csr"), (centres[:, None] + 1j * centres).ravel()


def scan(side: int, views: int, margin: float) -> Bands:
    """The projections of a few discs, each known to within a share of the largest."""
    (A, pixels), rng = _rays(side, views), np.random.default_rng(0)
    image = 0.3 * (np.abs(pixels) < 0.85)
    for _ in range(7):
        image += 0.1 * (
            np.abs(pixels - complex(*rng.uniform(-0.4, 0.4, 2))) < rng.uniform(0.05, 0.3)
        )
    seen = A @ image
    return Bands(A, seen - margin * seen.max(), seen + margin * seen.max())


def plain_loop(p: Bands) -> Answer:
    """Over-relaxed projections onto one band after another, compiled by numba."""
    import numba

    @numba.njit(fastmath=True)
    def cycle(starts: Array, where: Array, a: Array, low: Array, high: Array, x: Array) -> int:
        steps = 0
        for i in range(len(low)):
            row, total = range(starts[i], starts[i + 1]), 0.0
            for k in row:
                total += a[k] * x[where[k]]
            way = max(low[i] - total, 0.0) + min(high[i] - total, 0.0)
            if abs(way) > TOLERANCE:
                steps, square = steps + 1, 0.0
                for k in row:
                    square += a[k] * a[k]
                factor = 1.5 * way / square
                for k in row:
                    x[where[k]] = min(max(x[where[k]] + factor * a[k], 0.0), 1.0)
        return steps

    data = p.A.indptr, p.A.indices, p.A.data, p.low, p.high
    cycle(*data, np.zeros(p.A.shape[1]))  # compiles
    x, began = np.full(p.A.shape[1], 0.5), perf_counter()
    while (unfinished := cycle(*data, x) > 0) and perf_counter() - began < 60:
        pass
    return Answer("A plain numba loop", x, perf_counter() - began, unfinished)


def tomography(setting: Setting) -> Iterator[Line]:
    for side, views in setting.size(((128, 90), (256, 180)), ((48, 30),)):
        p, answer = scan(side, views, 0.01), None
        seconds, result = timing.solve(p)
        checked_point("distsum", p, result.x)
        if setting.peers and not (answer := repeated(partial(plain_loop, p))).cut_off:
            checked_point(answer.name, p, answer.x)
        work = f"Tomography, {side} × {side} pixels, {p.A.nnz / 1e6:.1f} million entries"
        yield against(Line(work, seconds, speedup=1, note=f"{result.iterations} cycles"), answer)


def strings(setting: Setting) -> Iterator[Line]:
    """Two strings on one rank show how much of the gain is owed to their cuts."""
    side, views = setting.size((128, 180), (48, 30))
    p = scan(side, views, 0.002)
    path, ways = processes.saved(setting.folder, p), ((1, 1), (2, 1), (2, 2))
    runs: dict[tuple[int, int], list[ds.Run]] = {way: [] for way in ways}
    for count, ranks in ways * setting.size(3, 1):  # in turn, so that drift affects all alike
        flags = "--method", "ring", "--strings", count, "--max-iter", 100_000
        _, run = processes.command_line(setting.folder, path, *flags, ranks=ranks)
        checks.require(run.status == "feasible", f"the run ended {run.status}")
        checked_point("distsum", p, run.x)
        runs[count, ranks].append(run)
    checks.require_same_bits(runs[2, 2][0].x, runs[2, 1][0].x)
    ring, alone, both = (statistics.median(run.seconds for run in runs[way]) for way in ways)
    work = f"`ring --strings 2` on 2 ranks, thin tomography, {side} × {side} pixels"
    note = f"{runs[2, 2][0].iterations} cycles against {runs[1, 1][0].iterations}"
    yield Line(work, both, "The ring on 1 rank", ring, speedup=1.4, note=note)
    yield Line(work, both, "Two strings on 1 rank", alone, note="the same bits")
