"""Sums of ratios and feasibility problems on one rank, against other solvers."""

import statistics
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

import distsum as ds
from benchmarks import checks, peers, problems, processes, timing
from benchmarks.peers import Answer
from benchmarks.problems import Mcdpe, checked_point, checked_value
from benchmarks.table import Line, Setting, duration


def against(line: Line, answer: Answer | None, *, whole: bool = False) -> Line:
    if answer is None:
        return line
    theirs = answer.process_seconds if whole else answer.seconds
    return replace(line, peer=answer.name, theirs=theirs, cut_off=answer.cut_off)


def repeated(peer: Callable[[], Answer]) -> Answer:
    """The median by the peer's own clock."""
    answers = [answer for _, answer in timing.samples(peer)]
    return replace(answers[-1], seconds=statistics.median(one.seconds for one in answers))


def whole_process(setting: Setting, problem: Any, *flags: object) -> tuple[float, ds.Run]:
    path = processes.saved(setting.folder, problem)
    taken = timing.samples(lambda: processes.command_line(setting.folder, path, *flags), budget=3)
    return statistics.median(seconds for _, (seconds, _) in taken), taken[-1][1][1]


def ring_step(setting: Setting) -> Iterator[Line]:
    n, m, cycles = setting.size(1000, 200), 100, setting.size(200, 20)
    p, options = problems.mcdpe(n, n, m), {"method": "ring", "step": ds.Diminishing(3)}
    whole, result = timing.solve(p, tol=0, max_iter=cycles, **options)
    checked_value("distsum", p, result.x, result.fun)
    further, _ = timing.per_iteration(p.model(), cycles, 5 * cycles, **options)
    answer = None
    if setting.peers:
        answer = repeated(partial(peers.numpy_ring, p, 3.0, cycles))
        answer = replace(answer, seconds=answer.seconds / (cycles * m))
        ours, theirs = (checked_value("a ring", p, x) for x in (result.x_last, answer.x))
        checks.require_close("distsum's last iterate", ours, theirs)
    work = f"Ring step, MCDPE s = n = {n}, m = {m}"
    first = Line(f"{work}: a call of {cycles} cycles", whole / (cycles * m), speedup=100)
    yield against(first, answer)
    yield against(Line(f"{work}: each further step", further / m, note="no set-up"), answer)


def _best_value(p: Mcdpe) -> float:
    """What every solver must reach: the value at a point that NumPy finds to be stationary."""
    x = checked_point("the reference", p, ds.solve(p.model(), "gradient", tol=1e-10).x)
    error = p.first_order_error(x)
    checks.require(error <= 1e-5, f"the reference is not stationary: its error is {error:.2g}")
    return p.value(x)


def _reaches(who: str, p: Mcdpe, x: checks.Array | None, best: float) -> None:
    checks.require_close(who, checked_value(who, p, x), best)


def _ipopt(setting: Setting, p: Mcdpe, best: float) -> Answer:
    answers, limit = [], 90.0
    for hessian in ("exact", "limited-memory"):
        answer = processes.peer_process(setting.folder, peers.ipopt, p, best, hessian, limit)
        if not answer.cut_off:
            _reaches(answer.name, p, answer.x, best)
        answers.append(answer)
        limit = min(limit, answer.seconds)
    return peers.fastest(answers)


def ipopt(setting: Setting) -> Iterator[Line]:
    for n in setting.size((500, 1000), (150,)):
        p, work = problems.budgeted_mcdpe(n, n, 100), f"Budgeted MCDPE, s = n = {n}, m = 100"
        best = _best_value(p)
        answer = _ipopt(setting, p, best) if setting.peers else None
        for method, target in (("gradient", 200), ("auto", 50)):
            seconds, result = timing.solve(p, method=method)
            _reaches(method, p, result.x, best)
            note = f"{result.iterations} iterations"
            yield against(Line(f"{work}: `{method}`", seconds, speedup=target, note=note), answer)
        seconds, run = whole_process(setting, p)
        _reaches("the command line", p, run.x, best)
        yield against(Line(f"{work}: `auto`, whole process", seconds), answer, whole=True)


def slsqp(setting: Setting) -> Iterator[Line]:
    for n in setting.size((50, 100), (50,)):
        p, answer = problems.budgeted_mcdpe(n, n, 100), None
        best = _best_value(p)
        seconds, result = timing.solve(p, method="gradient")
        _reaches("gradient", p, result.x, best)
        if setting.peers:
            answer = repeated(partial(peers.slsqp, p, best))
            _reaches(answer.name, p, answer.x, best)
        work = f"Budgeted MCDPE, s = n = {n}, m = 100: `gradient`"
        note = f"{result.iterations} iterations"
        yield against(Line(work, seconds, speedup=1, note=note), answer)


def norm_feasibility(setting: Setting) -> Iterator[Line]:
    m, n = setting.size((10_000, 100), (1000, 20))
    for name, margin in (("roomy", 1.0), ("thin", 0.01)):
        p, answer = problems.norm_ratios(m, n, margin), None
        seconds, result = timing.solve(p)
        checked_point("distsum", p, result.x)
        if setting.peers:
            answer = processes.peer_process(setting.folder, peers.clarabel_feasibility, p, 60.0)
            if not answer.cut_off:
                checked_point(answer.name, p, answer.x)
        work = f"Feasibility, {m:,} norm ratios, n = {n}, {name}"
        note = f"levels {margin:.0%} above a planted point's ratios; {result.iterations} iterations"
        yield against(Line(work, seconds, speedup=100, note=note), answer)
        seconds, run = whole_process(setting, p)
        checked_point("the command line", p, run.x)
        yield against(Line(f"{work}: whole process", seconds), answer, whole=True)


def linear_feasibility(setting: Setting) -> Iterator[Line]:
    m, n = setting.size((100_000, 200), (5000, 30))
    p = problems.halfspaces(m, n)
    seconds, result = timing.solve(p)
    checked_point("distsum", p, result.x)
    note = f"{result.iterations} iterations"
    line = Line(f"Linear feasibility, {m:,} × {n}", seconds, speedup=10, note=note)
    if not setting.peers:
        yield line
        return
    # PDLP is HiGHS's best on tall dense systems, ahead of its interior-point and simplex methods.
    for answer in (peers.suppy(p, 10.0), peers.highs(p, "pdlp", 15.0)):
        if not answer.cut_off:
            checked_point(answer.name, p, answer.x)
        yield against(line, answer)


def _reading(arrays: list[checks.Array]) -> tuple[float, str]:
    """The fastest way that NumPy has to touch every byte once."""
    ways: dict[str, Callable[[checks.Array], object]] = {
        "A @ x": lambda A: A @ np.ones(A.shape[1]),
        "sum": np.sum,
        "max": np.max,
    }
    times = {}
    for name, read in ways.items():
        taken = timing.samples(lambda read=read: [read(A) for A in arrays], budget=1, most=5)
        times[name] = min(seconds for seconds, _ in taken)
    return min((seconds, name) for name, seconds in times.items())


def _sweep(work: str, p: Any, arrays: list[checks.Array], **options: Any) -> Line:
    seconds, result = timing.per_iteration(p.model(), 2, 14, repeats=2, method="ring", **options)
    value = p.value(checks.point("distsum", result.x))
    checks.require_close("distsum's report", result.fun, value, 1e-8)
    size, (reading, way) = sum(A.nbytes for A in arrays) / 1e9, _reading(arrays)
    note = f"{size / seconds:.1f} GB/s against {size / reading:.1f}"
    work = f"Ring cycle over {size:.2f} GB, {work}"
    return Line(work, seconds, f"Reading it once ({way})", reading, within=1.5, note=note)


def sweep(setting: Setting) -> Iterator[Line]:
    m = setting.size(64_000, 4000)
    p: Any = problems.mcdpe(100, 1000, m)
    yield _sweep("MCDPE, n = 1000", p, [p.exponents, p.C], step=ds.Diminishing(3))
    p = problems.contradictory_halfspaces(10 * m, 200)
    yield _sweep("linear feasibility with no solution, n = 200", p, [p.A])


def _loss(work: str, p: Any, answer: Answer | None, limit: float) -> Line:
    ds.solve(p.model(), max_iter=5, time_limit=1)  # compiles
    models = [p.model() for _ in range(9)]
    seconds, result = timing.median(lambda: ds.solve(models.pop(), time_limit=limit))
    value = checked_value("distsum", p, result.x, result.fun)
    line = Line(work, seconds, unfinished=result.status == "time_limit", note=result.status)
    if answer is None or answer.cut_off:
        return against(line, answer)
    theirs = checked_value(answer.name, p, answer.x)
    if result.status in ("optimal", "stationary"):
        checks.require_close("distsum", value, theirs, 2 * checks.TOLERANCE)  # both may be off
    else:
        short = (value - theirs) / abs(theirs)
        note = f"{result.status} after {duration(seconds)}, {short:.1e} short of the peer"
        line = replace(line, unfinished=short > checks.TOLERANCE, note=note)
    return against(line, answer)


def losses(setting: Setting) -> Iterator[Line]:
    """Problems that distsum accepts, but that other solvers were made for."""
    limit, n, answer = setting.size(10.0, 3.0), setting.size(2000, 200), None
    lp = problems.packing_lp(n // 2, n)
    if setting.peers:
        runs = [repeated(partial(peers.highs, lp, solver, limit)) for solver in ("simplex", "ipm")]
        answer = peers.fastest(runs)
    yield _loss(f"Sparse LP, {n // 2:,} × {n:,}", lp, answer, limit)
    points = setting.size(250, 30)
    norms = problems.total_variation(points)
    if setting.peers:
        answer = repeated(partial(peers.clarabel_norms, norms, limit))
    work = f"Total variation: {len(norms.A)} norms, most of them zero, n = {2 * points}"
    yield _loss(work, norms, answer, limit)
    yield _loss(f"{work}, given in a dense array", replace(norms, sparse=False), answer, limit)
    tiny = problems.budgeted_mcdpe(5, 5, 3)
    best = _best_value(tiny)
    seconds, run = whole_process(setting, tiny)
    _reaches("the command line", tiny, run.x, best)
    if setting.peers:
        answer = processes.peer_process(setting.folder, peers.slsqp, tiny, best)
        _reaches(answer.name, tiny, answer.x, best)
    yield against(Line("MCDPE, s = n = 5, m = 3: whole process", seconds), answer, whole=True)
