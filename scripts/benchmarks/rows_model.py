"""Measure iterations on 1 and 2 ranks, fit the cost model, and predict beyond them."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

import distsum as ds
from benchmarks import checks, problems, processes, timing
from benchmarks.cost_model import Case, fit, predict
from benchmarks.table import Setting, duration, figure, markdown

_SIZES = ((16, 50), (16, 4000), (200, 200), (2000, 50), (1000, 2000), (20_000, 200))
_FEWEST_IN_STRINGS = 200  # components; with fewer, the joins alone would take long to time
_RANKS = (2, 8, 64, 256, 1024)
_PROBLEMS = ((1024, 100), (1_000_000, 1000))
_NETWORKS = {"InfiniBand": (2e-6, 12e9), "10 Gb Ethernet": (30e-6, 1.2e9)}  # s, bytes/s


def measure(cases: Sequence[Case], entries: float) -> list[tuple[float, checks.Array]]:
    """Runs on every rank: each case's seconds an iteration, and its answer.

    A walk visits about this many entries, counting a step's fixed cost as 500.
    """
    found = []
    for case in cases:
        p = problems.budgeted_mcdpe(10, case.n, case.m)
        options: dict[str, object] = {"method": case.method, "strings": case.strings}
        if case.method == "gradient":
            few, many = 2, 8  # it converges soon after
        else:
            steps = int(entries / (case.n + 500))
            few = max(1, steps // 5 // (case.m if case.method == "ring" else 1))
            many, options["step"] = 5 * few, ds.Constant(1e-3)
            # From deep inside the set short steps meet no constraint, so each costs the same.
            p = problems.mcdpe(10, case.n, case.m)
        seconds, result = timing.per_iteration(p.model(), few, many, **options)
        problems.checked_value("distsum", p, result.x, result.fun)
        found.append((seconds, result.x))
    return found


def _predictions(constants: Mapping[str, float]) -> Iterator[list[str]]:
    links = {"shared memory, as fitted": constants}
    for name, (latency, bandwidth) in _NETWORKS.items():
        # The fitted costs are mostly software, which a network adds to and does not replace.
        extra = {"a message": latency, "a byte": 1 / bandwidth}
        slower = {key: value + extra.get(key, 0.0) for key, value in constants.items()}
        links[f"{name} (+{duration(latency)}, {bandwidth / 1e9:g} GB/s)"] = slower
    for m, n in _PROBLEMS:
        for method, starts in (("ring", 1), ("ring", _RANKS[-1]), ("random", 1), ("gradient", 1)):
            alone = Case(method, m, n, 1, starts)
            name = f"`{method}`" + (f", {starts:,} starts" if starts > 1 else "")
            yield from _gains(links, name, alone, [replace(alone, ranks=k) for k in _RANKS])
        alone = Case("ring", m, n, 1)
        cases = [replace(alone, ranks=k, strings=k) for k in _RANKS]
        yield from _gains(links, "`ring`, a string for each rank", alone, cases)


def _gains(
    links: Mapping[str, Mapping[str, float]], name: str, alone: Case, cases: Sequence[Case]
) -> Iterator[list[str]]:
    for link, costs in links.items():
        gains = [figure(predict(costs, alone) / predict(costs, case)) for case in cases]
        yield [f"m = {alone.m:,}, n = {alone.n:,}", name, link, *gains]


def cost_model(setting: Setting) -> Iterator[str]:
    sizes = setting.size(_SIZES, _SIZES[:4])
    alone = [Case(method, m, n, 1) for method in ("ring", "random", "gradient") for m, n in sizes]
    alone += [Case("ring", m, n, 1, strings=2) for m, n in sizes if m >= _FEWEST_IN_STRINGS]
    call = partial(measure, alone, setting.size(3e7, 2e6))
    one, two = (processes.elsewhere(setting.folder, call, ranks)[1] for ranks in (1, 2))
    for (_, first), (_, second) in zip(one, two, strict=True):
        checks.require_same_bits(first, second)
    cases = alone + [replace(case, ranks=2) for case in alone]
    seconds = [time for time, _ in one + two]
    # On a busy machine the longer of two runs can take less time.
    usable = [k for k, time in enumerate(seconds) if time > 0]
    constants = fit([cases[k] for k in usable], [seconds[k] for k in usable])
    fitted = [predict(constants, case) for case in cases]
    errors = np.abs(np.divide(fitted, seconds) - 1)[usable]
    bandwidth = 1e-9 / constants["a byte"] if constants["a byte"] else math.inf

    yield "### Cost model: constants fitted to MCDPE on 1 and 2 ranks"
    yield markdown(("Cost of", "Time"), ([name, duration(c)] for name, c in constants.items()))
    yield (
        f"A byte's cost is a bandwidth of {bandwidth:.3g} GB/s. Over {len(usable)} measurements "
        f"the fit's error has a median of {np.median(errors):.0%}, a root mean square of "
        f"{np.sqrt(np.mean(errors**2)):.0%} and a maximum of {errors.max():.0%}."
    )
    if lost := len(cases) - len(usable):
        yield f"**The machine was too busy: {lost} negative times were left out of the fit.**"
    half = len(alone)
    yield markdown(
        ("An iteration of", "m", "n", "1 rank", "fitted", "2 ranks", "fitted"),
        (
            [f"`{case.method}`" + ", 2 strings" * (case.strings > 1), f"{case.m:,}", f"{case.n:,}"]
            + [duration(times[j]) for j in (k, k + half) for times in (seconds, fitted)]
            for k, case in enumerate(alone)
        ),
    )
    yield "### Predicted speed-up of an iteration over 1 rank (a prediction, not a measurement)"
    yield (
        "Nothing beyond 2 ranks was measured. The model gives each rank its own core and memory "
        "bandwidth, and leaves out the set-up, projections onto many rows, and waiting for slow "
        "ranks. The networks' constants are typical values, added to the fitted ones. Strings "
        "may need more cycles than the ring, or fewer: that is not in the model."
    )
    headings = ("Problem", "Method", "Link", *(f"{ranks:,} ranks" for ranks in _RANKS))
    yield markdown(headings, _predictions(constants))
