"""Clocks for calls within this process."""

from __future__ import annotations

import statistics
from collections.abc import Callable
from time import perf_counter
from typing import Any, TypeVar

import distsum as ds
from benchmarks.checks import require

T = TypeVar("T")


def samples(call: Callable[[], T], budget: float = 1.5, most: int = 9) -> list[tuple[float, T]]:
    """(seconds, result) of one call, and of more while they fit in the budget."""
    taken: list[tuple[float, T]] = []
    while not taken or (len(taken) < most and sum(s for s, _ in taken) + taken[-1][0] < budget):
        began = perf_counter()
        result = call()
        taken.append((perf_counter() - began, result))
    return taken


def median(call: Callable[[], T], budget: float = 1.5) -> tuple[float, T]:
    taken = samples(call, budget)
    return statistics.median(seconds for seconds, _ in taken), taken[-1][1]


def solve(problem: Any, budget: float = 1.5, **options: Any) -> tuple[float, ds.Result]:
    """The whole call, set-up included. Each gets a new model, so that no work is reused."""
    ds.solve(problem.model(), **options)  # compiles
    models = [problem.model() for _ in range(9)]
    return median(lambda: ds.solve(models.pop(), **options), budget)


def per_iteration(
    model: ds.Problem, few: int, many: int, repeats: int = 3, **options: Any
) -> tuple[float, ds.Result]:
    """The difference of a long and a short run, which cancels the set-up.

    Each run is the least of its repeats: noise only adds time, and a difference magnifies it.
    """
    ds.solve(model, tol=0, max_iter=1, **options)  # compiles
    runs = [ds.solve(model, tol=0, max_iter=k, **options) for k in (few, many) * repeats]
    if any(run.status == "interrupted" for run in runs):
        raise KeyboardInterrupt  # solve caught the signal, which was meant for the benchmark
    short, long = (min(runs[k::2], key=lambda run: run.seconds) for k in (0, 1))
    require(long.iterations > short.iterations, f"the run ended early: {long.message}")
    return (long.seconds - short.seconds) / (long.iterations - short.iterations), long
