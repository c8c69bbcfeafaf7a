"""The experiments, as independent tasks. Each returns named arrays for one random trial."""

import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import distsum as ds

METHODS = ("sgpm", "ring", "random")
RULES = {"constant": ds.Constant(1.5), "diminishing": ds.Diminishing(3)}
SIZES = tuple((n, n, m) for n in (50, 100, 500, 1000) for m in (10, 100))  # (s, n, m)
TRIAL_SIZE = (100, 100, 10)
# sgpm's own dynamic step needs Hölder constants, which the paper does not give for these problems.
TABLE_STEPS = dict.fromkeys(METHODS, RULES["diminishing"]) | {"auto": None}

Arrays = dict[str, np.ndarray]


@dataclass(frozen=True)
class Settings:
    cycles: int = 200  # each of the paper's methods gets cycles × m projected steps
    sizes: tuple[tuple[int, int, int], ...] = SIZES
    productions: tuple[int, ...] = (10, 25, 50, 100, 150, 200)
    table_trials: int = 10
    timing_trials: int = 20
    trials: int = 500

    @property
    def steps(self) -> np.ndarray:
        """The iterations at which curves are kept, evenly spaced on a logarithmic axis."""
        last = self.cycles * TRIAL_SIZE[2]
        return np.unique([0, self.cycles, *np.geomspace(1, last, 100).round().astype(int)])


QUICK = Settings(10, SIZES[:2], (10, 50), table_trials=2, timing_trials=2, trials=4)


def mcdpe(size: tuple[int, int, int], seed: int) -> ds.Problem:
    s, n, m = size
    return ds.load(f"mcdpe:projects={s},factors={n},productions={m},seed={seed}")


class Experiments:
    def __init__(self, settings: Settings, comm: Any) -> None:
        self._settings, self._comm = settings, comm

    def tasks(self) -> list[tuple[Callable[[int], Arrays], int]]:
        """Each experiment with each of its seeds."""
        counts = {
            self.table: self._settings.table_trials,
            self.timing: self._settings.timing_trials,
            self.convergence: self._settings.trials,
            self.stability: self._settings.trials,
        }
        return [(task, seed) for task, count in counts.items() for seed in range(count)]

    def warm_up(self) -> None:
        """Load or compile every kernel, so that no timed solve pays for it."""
        for method, step in TABLE_STEPS.items():
            self._solve(mcdpe(SIZES[0], 0), method, step)

    def table(self, seed: int) -> Arrays:
        """fun and cpu by size and method; bound, the sum of the ratios' own suprema, by size."""
        fun, cpu = np.empty((2, len(self._settings.sizes), len(TABLE_STEPS)))
        bound = np.empty(len(fun))
        for i, size in enumerate(self._settings.sizes):
            problem = mcdpe(size, seed)
            for j, (method, step) in enumerate(TABLE_STEPS.items()):
                result, cpu[i, j] = self._solve(problem, method, step)
                fun[i, j], bound[i] = result.fun, result.bound
        return {"fun": fun, "cpu": cpu, "bound": bound}

    def timing(self, seed: int) -> Arrays:
        """cpu by rule, method and number of productions."""
        problems = [mcdpe((*TRIAL_SIZE[:2], m), seed) for m in self._settings.productions]
        cpu = [
            [[self._solve(problem, method, step)[1] for problem in problems] for method in METHODS]
            for step in RULES.values()
        ]
        return {"cpu": np.array(cpu)}

    def convergence(self, seed: int) -> Arrays:
        """curve by rule, method and iteration; best by rule and method; and the value of auto."""
        problem = mcdpe(TRIAL_SIZE, seed)
        curve = np.empty((len(RULES), len(METHODS), len(self._settings.steps)))
        best = np.empty(curve.shape[:2])
        for i, step in enumerate(RULES.values()):
            for j, method in enumerate(METHODS):
                curve[i, j], best[i, j] = self._trace(problem, method, step, seed)
        return {"curve": curve, "best": best, "auto": np.array(self._solve(problem, "auto")[0].fun)}

    def stability(self, seed: int) -> Arrays:
        """curve of random by rule and iteration. The problem is convergence's first."""
        problem = mcdpe(TRIAL_SIZE, 0)
        curves = [self._trace(problem, "random", step, seed)[0] for step in RULES.values()]
        return {"curve": np.array(curves)}

    def _solve(
        self, problem: ds.Problem, method: str, step: Any = None, **more: Any
    ) -> tuple[ds.Result, float]:
        if method != "auto":
            more |= {"step": step, "tol": 0, "max_iter": self._limit(problem, method)}
        began = time.process_time()
        result = ds.solve(problem, method, comm=self._comm, **more)
        return result, time.process_time() - began

    def _limit(self, problem: ds.Problem, method: str) -> int:
        return self._settings.cycles * (1 if method == "ring" else problem.m)

    def _trace(
        self, problem: ds.Problem, method: str, step: Any, seed: int
    ) -> tuple[np.ndarray, float]:
        """The iterates' values, NaN beyond the method's limit, and the best value."""
        with tempfile.TemporaryDirectory() as folder:  # far quicker than a callback at each step
            out = Path(folder, "run.h5")
            self._solve(problem, method, step, seed=seed, record_every=1, out=out)
            run = ds.open_run(out)
        steps = self._settings.steps
        values = np.interp(steps, run.trajectory.iteration, run.trajectory.fun)
        return np.where(steps <= self._limit(problem, method), values, np.nan), run.fun
