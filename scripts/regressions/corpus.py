"""The problems of the regression record, named family/problem/method."""

import json
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import awkward
import banded_problems
import branch_problems
import branch_sums
import expressions
import level_problems
import numpy as np
import random_problems
import sparse_problems
import special_problems
import thin_problems

import distsum as ds

Build = Callable[[], Any]
_LOCAL = ("auto", "gradient", "interior")
_PAPER_ITERATIONS = 200  # enough to show any change in the bits of ring, random and sgpm


class Case(NamedTuple):
    name: str
    build: Build
    options: dict[str, Any]


def all_cases(folders: list[Path]) -> Iterator[Case]:
    for family in (_dense, _structured, _algebra, _levels, _sparse, _thin, _proofs, _special):
        yield from family()
    for folder in folders:
        yield from _files(folder)


def _cases(name: str, build: Build, *methods: str, **options: Any) -> Iterator[Case]:
    for method in methods:
        limit = {"max_iter": _PAPER_ITERATIONS} if method in ("ring", "random", "sgpm") else {}
        yield Case(f"{name}/{method}", build, {"method": method} | limit | options)


def _first(build: Callable[[], tuple[Any, ...]]) -> Any:
    return build()[0]


def _dense() -> Iterator[Case]:
    for seed in range(45):
        build = partial(_first, random_problems.draw_case(seed).problem)
        yield from _cases(f"dense/{seed}", build, *_LOCAL, ("ring", "random")[seed % 2])


def _structured() -> Iterator[Case]:
    changes = (*awkward.CHANGES, awkward.opened, awkward.emptied)
    for seed in range(98):
        plain, change = awkward.draw(seed), changes[(seed + seed // 7) % len(changes)]
        if seed < 49:
            yield from _cases(f"structured/{seed}", plain.problem, "auto")
        build = change(plain, np.random.default_rng(seed)).problem
        yield from _cases(
            f"structured/{seed}-{change.__name__}", build, "auto", _LOCAL[1 + seed % 2]
        )


def _algebra() -> Iterator[Case]:
    def build(sense: Callable[..., Any], seed: int) -> Any:
        return sense(expressions.draw_expression(seed)[0], expressions.BOX)

    for seed in range(32):
        yield from _cases(f"algebra/{seed}", partial(build, ds.minimize, seed), *_LOCAL)
        yield from _cases(f"minimax/{seed}", partial(build, ds.minimax, seed), "auto")


def _levels() -> Iterator[Case]:
    for name in level_problems.every_kind():
        yield from _cases(
            f"levels/{name}", lambda name=name: level_problems.every_kind()[name], "auto"
        )
    yield from _cases("levels/larger scene", lambda: level_problems.scene(150, 8)[0], "auto")


def _sparse() -> Iterator[Case]:
    problems = {
        "delay": sparse_problems.delay(6, 12),
        "congested": sparse_problems.delay(5, 8, 0.02),
        "roads": sparse_problems.roads(7, 15),
        "plants": sparse_problems.plants(25),
        "few plants": sparse_problems.plants(8),
        "packing": sparse_problems.packing(400, 500),
        "total variation": sparse_problems.total_variation(200)[0],
    }
    for name, sparse in problems.items():
        yield from _cases(f"sparse/{name}", sparse.problem, "auto", "interior")
    for seed in range(4):
        rng = np.random.default_rng(seed)
        rows, x = banded_problems.polyhedron(rng, 400)
        rows = banded_problems.emptied(rng, rows, 0.1) if seed % 2 else rows
        band = banded_problems.band(rng, 300, 400)
        fit = ds.Quadratic(band, (1 - band @ x)[:, None])
        yield from _cases(
            f"sparse/band {seed}", partial(ds.minimize, fit, ds.Polyhedron(**rows)), "auto"
        )


def _thin() -> Iterator[Case]:
    for name, kind in thin_problems.KINDS.items():
        for margin in (1e-1, 1e-3, 1e-5, -1e-4, -1e-1):
            build = partial(ds.feasible, kind(margin))
            paper = ("ring", "sgpm") if margin == 1e-1 else ()
            yield from _cases(f"thin/{name} {margin}", build, *_LOCAL, *paper)
    for margin in (1e-6, -1e-6):  # so many variables leave these to constraint generation
        for kind in (thin_problems.planes, thin_problems.norms):
            build = partial(ds.feasible, kind(margin, m=1200, n=220, tight=150))
            yield from _cases(f"thin/large {kind.__name__} {margin}", build, "auto")
    for limit in (0.3, 0.8):
        build = partial(ds.feasible, thin_problems.beams(limit), ds.Box(0))
        yield from _cases(f"thin/beams {limit}", build, "auto")
        yield from _cases(f"thin/beams {limit} in strings", build, "ring", strings=3)


def _proofs() -> Iterator[Case]:
    def linear(kind: str) -> Any:
        p = branch_problems.random_problem(kind, 0)[0]
        over = ds.Polyhedron(p.A_ub, p.b_ub, p.A_eq, p.b_eq, p.lb, p.ub)
        return ds.minimize(ds.Affine(p.N, p.n0) / ds.Affine(p.D, p.d0), over)

    def curved(*kinds: str) -> Any:
        return branch_sums.random_sum(*kinds)[0]

    for kind in branch_problems.KINDS:
        yield from _cases(f"linear/{kind}", partial(linear, kind), "auto", "global")
    outers, sets = list(branch_sums.OUTERS), branch_sums.SETS
    for k, term in enumerate(branch_sums.TERMS):
        kinds = term, outers[k % len(outers)], sets[k % len(sets)]
        yield from _cases(f"curved/{' '.join(kinds)}", partial(curved, *kinds), "auto", "global")
    for seed in range(9):
        problem = branch_sums.with_epsilons(seed)[0]
        yield from _cases(f"epsilons/{seed}", lambda p=problem: p, "auto", "global")


def _special() -> Iterator[Case]:
    for name, build in special_problems.PROBLEMS.items():
        yield from _cases(f"special/{name}", build, *_LOCAL)


def _files(folder: Path) -> Iterator[Case]:
    """Every JSON file of the folder that states a problem."""
    for path in sorted(folder.glob("*.json")):
        if "sense" in json.loads(path.read_text()):
            yield from _cases(f"{folder.name}/{path.stem}", partial(ds.load, path), "auto")
