"""Proofs of the global optimum of nonlinear sums: rates, efficiencies, and how the cost grows."""

import math
import statistics
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

import distsum as ds
from benchmarks import checks, problems, processes, timing
from benchmarks.checks import Array
from benchmarks.peers import Answer, optimised_by_scip
from benchmarks.problems import Mcdpe
from benchmarks.rows_local import against
from benchmarks.table import Line, Setting

_NOISE = 0.01
_SCIP_LIMIT = 20.0


@dataclass(frozen=True)
class Rates:
    """Maximise Σᵢ log₂(1 + Gᵢᵢxᵢ / (noise + Σⱼ≠ᵢ Gᵢⱼxⱼ)) over powers in [0, 1]."""

    G: Array

    def model(self) -> ds.Problem:
        own = np.diag(np.diag(self.G))
        rates = ds.log1p(ds.Affine(own) / ds.Affine(self.G - own, _NOISE)) / math.log(2)
        return ds.maximize(rates, over=ds.Box(0, 1))

    def value(self, x: Array) -> float:
        received = self.G @ x + _NOISE
        return float(np.log2(received / (received - np.diag(self.G) * x)).sum())

    def violation(self, x: Array) -> float:
        return max(-x.min(), x.max() - 1)


def fading(users: int, seed: int) -> Rates:
    """Rayleigh fading: every gain is exponential with mean 1."""
    return Rates(np.random.default_rng(seed).exponential(size=(users, users)))


def _scip(state: Callable[[Any, Any], tuple[list, Any]], gap: float, limit: float) -> Answer:
    import pyscipopt

    model = pyscipopt.Model()
    model.hideOutput()
    x, objective = state(pyscipopt, model)
    model.setObjective(objective, "maximize")
    return optimised_by_scip(model, x, gap, limit)


def _dot(row: Array, terms: list) -> Any:
    return sum(a * term for a, term in zip(row.tolist(), terms, strict=True))


def scip_rates(p: Rates, gap: float, limit: float) -> Answer:
    def state(scip: Any, model: Any) -> tuple[list, Any]:
        x, rates = [model.addVar(ub=1) for _ in p.G], [model.addVar() for _ in p.G]
        for i, row in enumerate(p.G):
            others = _dot(row * (np.arange(len(x)) != i), x) + _NOISE
            model.addCons(rates[i] <= scip.log(others + row[i] * x[i]) - scip.log(others))
        return x, sum(rates) / math.log(2)

    return _scip(state, gap, limit)


def scip_efficiencies(p: Mcdpe, gap: float, limit: float) -> Answer:
    """With products of powers, on which its bound rises faster than on sums of logarithms."""

    def state(scip: Any, model: Any) -> tuple[list, Any]:
        x, ratios = [model.addVar(ub=p.b[-1]) for _ in p.x0], []
        for row, side in zip(p.A, p.b, strict=True):
            model.addCons(_dot(row, x) <= side)
        for a, C, c in zip(p.exponents, p.C, p.c, strict=True):
            # By the inequality of the means, no ratio is greater than this.
            ratio, cost = model.addVar(ub=np.prod((a / C) ** a)), model.addVar(lb=c)
            model.addCons(cost == _dot(C, x) + c)
            model.addCons(ratio * cost <= math.prod(map(pow, x, a.tolist())))
            ratios.append(ratio)
        return x, _dot(p.scale, ratios)

    return _scip(state, gap, limit)


def _line(setting: Setting, work: str, p: Any, gap: float, peer: Callable) -> Line:
    seconds, result = timing.solve(p, budget=0.5, method="global", tol=gap)
    value = problems.checked_value("distsum", p, result.x, result.fun)
    bound = math.inf if result.bound is None else result.bound
    checks.require(0 <= bound - result.fun <= gap * max(value, 1), f"the bound is {bound:.8g}")
    local = ds.solve(p.model(), starts=20)
    checks.require(local.fun <= bound, f"a local solve reaches {local.fun:.8g}, past the bound")
    line = Line(work, seconds, note=f"{result.iterations:,} nodes")
    if not setting.peers:
        return line
    answer = processes.peer_process(setting.folder, peer, p, gap, setting.size(_SCIP_LIMIT, 2.0))
    checks.require(answer.bound >= value * (1 - gap), "distsum's point beats SCIP's bound")
    return against(Line(work, seconds, speedup=20, note=line.note), answer)


def rates(setting: Setting) -> Iterator[Line]:
    for users in setting.size((6, 8), (4,)):
        for seed in range(setting.size(2, 1)):
            work = f"`global`, rates of {users} users, seed {seed}"
            yield _line(setting, work, fading(users, seed), 1e-3, scip_rates)


def efficiencies(setting: Setting) -> Iterator[Line]:
    for m, n in setting.size(((5, 20), (50, 4)), ((3, 4),)):
        for seed in range(setting.size(2, 1)):
            work = f"`global`, budgeted MCDPE, {m} productions, {n} factors, seed {seed}"
            p = problems.budgeted_mcdpe(10, n, m, seed)
            yield _line(setting, work, p, 1e-4, scip_efficiencies)


# A name, the gap, the sizes, and the problem of a size and a seed.
_KINDS: tuple[tuple[str, float, tuple[int, ...], Callable[[int, int], Any]], ...] = (
    ("{} linear ratios, 20 rows, n = 200", 1e-4, (2, 5, 7, 10, 12),
     lambda m, seed: problems.linear_ratios(m, 20, 200, seed)),
    ("100 linear ratios, 5 rows, n = {}", 1e-4, (3, 4),
     lambda n, seed: problems.linear_ratios(100, 5, n, seed)),
    ("rates of {} users", 1e-3, (6, 10, 16, 20), fading),
    ("budgeted MCDPE, {} productions, 20 factors", 1e-4, (3, 5, 8),
     lambda m, seed: problems.budgeted_mcdpe(10, 20, m, seed)),
    ("budgeted MCDPE, 50 productions, {} factors", 1e-4, (4, 6, 7),
     lambda n, seed: problems.budgeted_mcdpe(10, n, 50, seed)),
)  # fmt: skip


def cost(setting: Setting) -> Iterator[Line]:
    """Medians of three seeds."""
    for name, gap, sizes, problem in _KINDS:
        ds.solve(problem(sizes[0], 0).model(), "global", max_iter=0)  # compiles
        for size in setting.size(sizes, sizes[:1]):
            runs = []
            for seed in range(3):
                p = problem(size, seed)
                runs.append(result := ds.solve(p.model(), "global", tol=gap))
                checks.require(result.status == "optimal", result.message)
                problems.checked_value("distsum", p, result.x, result.fun)
            seconds = [run.seconds for run in runs]
            nodes = statistics.median(run.iterations for run in runs)
            note = f"{nodes:,} nodes; the slowest took {max(seconds):.2g} s"
            yield Line(f"`global`, {name.format(size)}", statistics.median(seconds), note=note)
