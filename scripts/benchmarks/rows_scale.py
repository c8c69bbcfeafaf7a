"""Memory, growth with the number of components, and the cost of checkpoints."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import distsum as ds
from benchmarks import checks, problems, processes
from benchmarks.table import Line, Setting, duration

_RING = ("--method", "ring", "--step", "diminishing:3", "--tol", 0, "--max-iter")
_DEFAULT_INTERVAL = 60.0
_LINEAR = 1.25  # how far above proportion a growth may be and still count as linear


def _spec(s: int, n: int, m: int) -> str:
    return f"mcdpe:projects={s},factors={n},productions={m},budget={2 * n}"


def _peaks(
    setting: Setting, work: str, source: str | Path, data: float, constraints: float, p: Any = None
) -> Iterator[Line]:
    """Without the arrays `p`, the answers can only be checked against each other."""
    points = []
    for ranks in (1, 2):
        peaks, run = processes.peak_memory(setting.folder, ranks, source, "--max-iter", 4)
        points.append(checks.point("distsum", run.x))
        checks.require_same_bits(points[-1], points[0])
        if p is not None:
            checks.require_close("distsum's report", run.fun, p.value(points[-1]), 1e-8)
        block = data / ranks
        allowed = (1.3 * (block + constraints) + 400e6) / 1e6
        note = f"block {block / 1e6:,.0f} MB; by rank: "
        note += ", ".join(f"{peak / 1e6:,.0f}" for peak in peaks)
        what = f"Peak memory, {work}, {ranks} rank{'s' * (ranks > 1)}"
        rule = "1.3 × (block + constraints) + 400 MB"
        yield Line(what, max(peaks) / 1e6, rule, allowed, within=1, unit="MB", note=note)


def memory(setting: Setting) -> Iterator[Line]:
    s, n, m = 100, 1000, setting.size(64_000, 2000)
    # The compiler's memory is not the problem's, so compile first.
    for small in (problems.budgeted_mcdpe(s, n, 100), problems.sparse_halfspaces(2000, 5000, 50)):
        ds.solve(small.model(), max_iter=4)
    data, constraints = 8.0 * m * (2 * n + 2), 8.0 * (s + 1) * (n + 1)
    yield from _peaks(setting, "dense, from a generator", _spec(s, n, m), data, constraints)
    p: Any = problems.budgeted_mcdpe(s, n, m)
    path = processes.saved(setting.folder, p)
    yield from _peaks(setting, "dense, from HDF5", path, data, constraints, p)
    p = problems.sparse_halfspaces(setting.size(1_000_000, 20_000), 100_000, 50)
    data = sum(array.nbytes for array in (p.A.data, p.A.indices, p.A.indptr, p.b))
    yield from _peaks(setting, "sparse, from HDF5", processes.saved(setting.folder, p), data, 0, p)


def growth(setting: Setting) -> Iterator[Line]:
    sizes, n = setting.size((100_000, 300_000, 1_000_000), (10_000, 30_000)), 100
    ds.solve(ds.load(_spec(50, n, 100)), "ring", step=ds.Diminishing(3), max_iter=1)  # compiles
    first: list[float] = []
    for m in sizes:
        (peak,), run = processes.peak_memory(setting.folder, 1, _spec(50, n, m), *_RING, 5)
        checks.require(run.iterations == 5, f"the run ended early: {run.message}")
        # The last row is written after the run, and the first includes the set-up.
        cycle = float(np.median(np.diff(run.trajectory["seconds"][:-1])))
        first = first or [cycle / m, peak / m]
        for what, value, each, unit, size in (
            ("Ring cycle", cycle, first[0], "s", 1.0),
            ("Peak memory", peak, first[1], "MB", 1e6),
        ):
            work = f"{what}, MCDPE, n = {n}, m = {m:,}"
            if m == sizes[0]:
                yield Line(work, value / size, unit=unit)
            else:
                peer = f"In proportion to m = {sizes[0]:,}"
                yield Line(work, value / size, peer, each * m / size, within=_LINEAR, unit=unit)


def pauses(seconds: checks.Array, window: float) -> checks.Array:
    """The longest wait for an iteration in each whole window, beyond the usual wait."""
    waits = np.diff(seconds)
    number = ((seconds[1:] - seconds[0]) // window).astype(int)
    longest = np.zeros(number[-1] + 1)
    np.maximum.at(longest, number, waits - np.median(waits))
    return longest[:-1]


def checkpoint(setting: Setting) -> Iterator[Line]:
    """A checkpoint shows as a pause in the trajectory's clock."""
    p, every, length = problems.mcdpe(50, 200, 1000), 0.25, setting.size(15.0, 3.0)
    options = {"method": "ring", "step": ds.Diminishing(3), "record_every": 1, "record_x": True}
    ds.solve(p.model(), max_iter=1, **options)  # compiles
    path = setting.folder / "long.h5"
    options |= {"out": path, "checkpoint_every": every, "time_limit": length, "max_iter": 10**9}
    result = ds.solve(p.model(), tol=0, **options)
    problems.checked_value("distsum", p, result.x, result.fun)
    trajectory = ds.open_run(path).trajectory
    checks.require(len(trajectory["x"]) >= result.iterations, "the trajectory has lost iterates")
    # A window of two intervals is sure to hold a checkpoint.
    costs = pauses(trajectory["seconds"][:-1], 2 * every)
    checks.require(len(costs) > 1, f"the run ended early: {result.message}")
    early, *_, late = np.array_split(costs, min(4, len(costs)))
    kept = f"{result.iterations:,} iterates, {trajectory['x'].nbytes / 1e6:,.0f} MB"
    for when, some in (("first", early), ("last", late)):
        cost = float(np.median(some))
        work = f"A checkpoint in the {when} quarter of a run that records {kept}"
        note = f"{cost / _DEFAULT_INTERVAL:.3%} of the interval; longest {duration(some.max())}"
        yield Line(work, cost, "The default interval", _DEFAULT_INTERVAL, within=0.02, note=note)
