"""Sparse problems with many binding rows, and small problems that are solved in a loop."""

import statistics
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

from benchmarks import checks, processes, rows_factors, sparse_peers, sparse_problems, timing
from benchmarks.peers import Answer
from benchmarks.problems import checked_value
from benchmarks.rows_local import against, repeated
from benchmarks.table import Line, Setting

_PEER_LIMIT = 60.0
_SCENE_TOLERANCE = 1e-4
_PEER_ERROR = 1e-5  # by which a peer's value may be off, as its x misses the rows by a little


def _solved(work: str, p: Any, status: str, **options: Any) -> tuple[Line, float]:
    seconds, result = timing.solve(p, **options)
    checks.require(result.status == status, f"distsum ended {result.status}, not {status}")
    note = f"n = {len(result.x):,}; {result.iterations} iterations"
    return Line(work, seconds, note=note), checked_value("distsum", p, result.x, result.fun)


def _agreeing(line: Line, p: Any, value: float, answer: Answer, tolerance: float) -> Line:
    if not answer.cut_off:
        theirs = checked_value(answer.name, p, answer.x)
        checks.require_close("distsum", value, theirs, tolerance)
    return against(line, answer)


def networks(setting: Setting) -> Iterator[Line]:
    for nodes, origins in setting.size(((25, 25), (60, 60), (250, 35)), ((12, 12),)):
        for name, roads in (("Queueing delay", False), ("Road traffic", True)):
            p = sparse_problems.network(nodes, origins, roads=roads)
            line, value = _solved(f"{name}, {nodes} nodes, {origins} origins", p, "optimal")
            if setting.peers:
                answer = repeated(partial(sparse_peers.clarabel_network, p, _PEER_LIMIT))
                line = _agreeing(replace(line, speedup=3), p, value, answer, _PEER_ERROR)
            yield line


def grids(setting: Setting) -> Iterator[Line]:
    for sides in setting.size(((100, 100), (20, 20, 20)), ((12, 12),)):
        p = sparse_problems.grid(*sides)
        work = f"Queueing delay, one flow on a grid of {' × '.join(map(str, sides))}"
        line, value = _solved(work, p, "optimal")
        if setting.peers:
            answer = repeated(partial(sparse_peers.clarabel_network, p, _PEER_LIMIT))
            line = _agreeing(replace(line, speedup=1), p, value, answer, _PEER_ERROR)
        yield line


def plants(setting: Setting) -> Iterator[Line]:
    """Both solvers are local, and may end at different points."""
    for count in setting.size((100, 200), (30,)):
        p = sparse_problems.plants(count)
        line, value = _solved(f"{count} plants' revenue over cost", p, "stationary")
        if setting.peers:
            answer = sparse_peers.ipopt_plants(p, _PEER_LIMIT)
            note = line.note
            if not answer.cut_off:
                lead = value / checked_value(answer.name, p, answer.x) - 1
                note += f"; its value is {lead:+.3%} of IPOPT's"
            line = against(replace(line, speedup=5, note=note), answer)
        yield line


def scenes(setting: Setting) -> Iterator[Line]:
    for points, cameras in setting.size(((300, 20), (3000, 40)), ((40, 8),)):
        p = sparse_problems.scene(points, cameras)
        work = f"Least largest pixel error, {points:,} points, {cameras} cameras"
        line, value = _solved(work, p, "optimal", tol=_SCENE_TOLERANCE)
        if setting.peers:
            answer = sparse_peers.dinkelbach_scene(p, _SCENE_TOLERANCE, _PEER_LIMIT)
            line = _agreeing(replace(line, speedup=3), p, value, answer, 2 * _SCENE_TOLERANCE)
        yield line


def small(setting: Setting) -> Iterator[Line]:
    ours, theirs = [], []
    for seed in range(setting.size(20, 3)):
        p = sparse_problems.triangulation(6, seed)
        seconds, result = timing.solve(p, budget=0.1)
        value, answer = checked_value("distsum", p, result.x, result.fun), None
        ours.append(seconds)
        if setting.peers:
            answer = repeated(partial(sparse_peers.slsqp_point, p))
            least = checked_value(answer.name, p, answer.x) * (1 + checks.TOLERANCE)
            checks.require(value <= least, "SLSQP found a better point")
            theirs.append(answer.seconds)
    line = Line("Triangulating one point from six cameras", statistics.mean(ours), within=2)
    yield against(line, answer and replace(answer, seconds=statistics.mean(theirs)))


def interior_growth(setting: Setting) -> Iterator[Line]:
    """Ten times the origins, on the same links, against the growth of the factor."""
    nodes, few = setting.size((300, 10), (40, 4))
    figures = []
    for origins in (few, 10 * few):
        p = sparse_problems.network(nodes, origins, roads=True)
        path = processes.saved(setting.folder, p)
        (peak,), run = processes.peak_memory(setting.folder, 1, path)
        checked_value("distsum", p, run.x, run.fun)
        matrix, factor = rows_factors.newton_matrix(p)
        own = rows_factors.seconds("distsum", matrix, factor), rows_factors.factor_entries(matrix)
        figures.append((run.seconds, run.iterations, peak / 1e6, *own))
    (time, steps, peak, factoring, entries), large = figures
    work, peer = f"`interior`, roads, {nodes} nodes, {10 * few} origins", f"{few} origins"
    growth, note = large[4] / entries, f"{large[1]} iterations against {steps}"
    yield Line(f"{work}: the factor's entries", large[4], peer, entries, within=growth, unit="")
    yield Line(f"{work}: factoring", large[3], peer, factoring, within=growth)
    yield Line(f"{work}: an iteration", large[0] / large[1], peer, time / steps, within=growth)
    yield Line(f"{work}: time", large[0], peer, time, within=growth, note=note)
    yield Line(f"{work}: peak memory", large[2], peer, peak, within=growth, unit="MB")
    _, both = processes.command_line(setting.folder, path, ranks=2)
    checks.require_same_bits(run.x, both.x)
    yield Line(f"{work}: 2 ranks", both.seconds, "1 rank", run.seconds, note="the same bits")
