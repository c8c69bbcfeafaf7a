"""Proofs of the global optimum of sums of linear ratios."""

import math
import statistics
from collections.abc import Iterator

import distsum as ds
from benchmarks import checks, peers, problems, processes, timing
from benchmarks.peers import Answer
from benchmarks.problems import LinearRatios
from benchmarks.rows_local import against
from benchmarks.table import Line, Setting

GAP = 1e-4
_FLAGS = ("--method", "global", "--tol", GAP)
_FAMILIES = ((2, 20, 200), (3, 50, 500), (5, 20, 200), (3, 100, 1000))
_SCIP_LIMIT = 15.0


def check_proof(p: LinearRatios, result: ds.Result, other: checks.Array | None = None) -> None:
    """The gap is closed, and another solver's point, made exactly feasible, respects the bound."""
    value = problems.checked_value("distsum", p, result.x, result.fun)
    bound = -math.inf if result.bound is None else result.bound
    closed = -1e-9 <= value - bound <= GAP * max(1.0, value)
    checks.require(closed, f"distsum has the value {value:.8g} and the bound {bound:.8g}")
    if other is not None:
        theirs = p.value(p.repaired(other))
        checks.require(theirs >= bound - 1e-9, f"{theirs:.8g} beats distsum's bound {bound:.8g}")


def _check_scip(p: LinearRatios, answer: Answer, value: float) -> None:
    checks.require(answer.bound <= value * (1 + GAP), "distsum's point beats SCIP's bound")
    if not answer.cut_off:
        # SCIP's tolerance on x ≥ 0 is worth about as much again as the gap.
        checks.require_close("SCIP", problems.checked_value("SCIP", p, answer.x), value, 5 * GAP)


def _mean(work: str, lines: list[Line], speedup: float | None = None) -> Line:
    ours = statistics.geometric_mean(line.ours for line in lines)
    if not lines[0].peer:
        return Line(work, ours, speedup=speedup)
    theirs = statistics.geometric_mean(line.theirs for line in lines)
    late = sum(line.cut_off for line in lines)
    note = f"SCIP was cut off on {late} of {len(lines)}" if late else ""
    return Line(work, ours, "SCIP", theirs, speedup, cut_off=late > 0, note=note)


def scip(setting: Setting) -> Iterator[Line]:
    solves, wholes = [], []
    for family in setting.size(_FAMILIES, ((2, 10, 50), (3, 10, 50))):
        work, seeds = "`global`, {} ratios, {} rows, n = {}".format(*family), setting.size(5, 2)
        for seed in range(seeds):
            p, answer = problems.linear_ratios(*family, seed), None
            seconds, result = timing.solve(p, budget=0.5, method="global", tol=GAP)
            if setting.peers:
                answer = processes.peer_process(setting.folder, peers.scip, p, GAP, _SCIP_LIMIT)
                _check_scip(p, answer, result.fun)
            check_proof(p, result, answer.x if answer else None)
            solves.append(against(Line(f"{work}, seed {seed}", seconds), answer))
            if seed == 0:
                path = processes.saved(setting.folder, p)
                seconds, run = processes.command_line(setting.folder, path, *_FLAGS)
                check_proof(p, run)
                wholes.append(against(Line(work, seconds), answer, whole=True))
        yield _mean(f"{work}: geometric mean of {seeds} seeds", solves[-seeds:])
    yield _mean(f"`global`: geometric mean of all {len(solves)}", solves, speedup=20)
    if setting.peers:
        worst = min(solves, key=lambda line: line.ratio)
        work = f"{worst.work}: the worst instance"
        yield Line(work, worst.ours, worst.peer, worst.theirs, speedup=1, cut_off=worst.cut_off)
    yield _mean("`global`, whole process: geometric mean of each family's seed 0", wholes)


def global_ranks(setting: Setting) -> Iterator[Line]:
    """The instance is the first that is slow enough, so a faster solver gets a harder one."""
    ratios, least = setting.size((12, 5.0), (4, 0.0))
    ds.solve(problems.linear_ratios(2, 20, 200, 0).model(), "global")  # compiles
    for seed in range(10):
        p = problems.linear_ratios(ratios + seed // 5, 20, 200, seed)
        path = processes.saved(setting.folder, p)
        _, alone = processes.command_line(setting.folder, path, *_FLAGS)
        if alone.seconds > least:
            break
    _, both = processes.command_line(setting.folder, path, *_FLAGS, ranks=2)
    check_proof(p, alone, both.x)
    check_proof(p, both, alone.x)
    work = f"`global` on 2 ranks, {len(p.N)} ratios, 20 rows, n = 200, seed {seed}"
    note = f"{both.iterations:,} nodes against {alone.iterations:,}"
    yield Line(work, both.seconds, "1 rank", alone.seconds, speedup=1.7, note=note)
