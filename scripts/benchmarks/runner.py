"""Choose rows by name, run them, and print the table."""

import argparse
import json
import math
import sys
import tempfile
from collections.abc import Callable, Iterable
from dataclasses import asdict, dataclass, field
from pathlib import Path
from time import perf_counter

import distsum as ds
from benchmarks import (
    rows_factors,
    rows_global,
    rows_local,
    rows_model,
    rows_process,
    rows_proofs,
    rows_ring,
    rows_scale,
    rows_sparse,
    table,
)
from benchmarks.checks import WrongAnswer
from benchmarks.processes import Failed
from benchmarks.table import Line, Setting

Row = Callable[[Setting], Iterable[Line | str]]  # text goes below the table
ROWS: dict[str, Row] = {
    "ring-step": rows_local.ring_step,
    "ipopt": rows_local.ipopt,
    "slsqp": rows_local.slsqp,
    "norm-feasibility": rows_local.norm_feasibility,
    "linear-feasibility": rows_local.linear_feasibility,
    "tomography": rows_ring.tomography,
    "strings": rows_ring.strings,
    "networks": rows_sparse.networks,
    "grids": rows_sparse.grids,
    "factorisation": rows_factors.libraries,
    "plants": rows_sparse.plants,
    "scenes": rows_sparse.scenes,
    "small": rows_sparse.small,
    "interior-growth": rows_sparse.interior_growth,
    "two-ranks": rows_process.two_ranks,
    "sweep": rows_local.sweep,
    "startup": rows_process.startup,
    "first-run": rows_process.first_run,
    "scip": rows_global.scip,
    "proved-rates": rows_proofs.rates,
    "proved-efficiencies": rows_proofs.efficiencies,
    "proof-cost": rows_proofs.cost,
    "global-ranks": rows_global.global_ranks,
    "memory": rows_scale.memory,
    "growth": rows_scale.growth,
    "checkpoint": rows_scale.checkpoint,
    "losses": rows_local.losses,
    "cost-model": rows_model.cost_model,
}


@dataclass
class Outcome:
    name: str
    lines: list[Line] = field(default_factory=list)
    text: list[str] = field(default_factory=list)
    void: str = ""  # the reason, if the row does not count
    seconds: float = 0.0


def run_row(name: str, row: Row, *, quick: bool, peers: bool) -> Outcome:
    outcome, began = Outcome(name), perf_counter()
    with tempfile.TemporaryDirectory(prefix="distsum-benchmark-") as folder:
        try:
            found = list(row(Setting(Path(folder), quick, peers)))
        except WrongAnswer as error:
            found, outcome.void = [], f"wrong answer: {error}"
        except (Failed, ds.DistsumError, ImportError) as error:
            found, outcome.void = [], " ".join(f"could not run: {error}".split())
    outcome.lines = [item for item in found if isinstance(item, Line)]
    outcome.text = [item for item in found if isinstance(item, str)]
    outcome.seconds = perf_counter() - began
    return outcome


def _cells(outcome: Outcome) -> list[list[str]]:
    if outcome.void:
        return [[outcome.name, "", "", "", "", "", "**VOID**", outcome.void.replace("|", "/")]]
    return [line.cells() for line in outcome.lines]


def _plain(outcome: Outcome) -> dict[str, object]:
    lines = [asdict(one) | {"ratio": one.ratio, "verdict": one.verdict} for one in outcome.lines]
    for line in lines:
        line.update({k: None for k, v in line.items() if isinstance(v, float) and math.isnan(v)})
    return asdict(outcome) | {"lines": lines}


def _parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description="Time distsum beside its peers.")
    parser.add_argument("rows", nargs="*", metavar="ROW", help=f"default all: {', '.join(ROWS)}")
    parser.add_argument("--quick", action="store_true", help="small sizes, to check the rows")
    parser.add_argument("--distsum-only", action="store_true", help="skip the other solvers")
    parser.add_argument("--json", type=Path, metavar="FILE", help="also write the figures here")
    flags = parser.parse_args()
    if unknown := [name for name in flags.rows if name not in ROWS]:
        parser.error(f"there is no row {unknown[0]!r}; choose from {', '.join(ROWS)}")
    if flags.json and not flags.json.parent.is_dir():
        parser.error(f"there is no folder {flags.json.parent}")
    return flags


def main() -> int:
    """Exits 1 if a row is void. A missed target is a result, not an error."""
    flags, machine, outcomes = _parse(), table.machine(), []
    for name in flags.rows or ROWS:
        print(f"{name} ...", end=" ", file=sys.stderr, flush=True)
        outcome = run_row(name, ROWS[name], quick=flags.quick, peers=not flags.distsum_only)
        void = f"  VOID, {outcome.void}" if outcome.void else ""
        print(f"{outcome.seconds:.0f} s{void}", file=sys.stderr, flush=True)
        outcomes.append(outcome)
        if flags.json:  # after every row, so that an interrupted run leaves its figures
            facts = {"machine": machine, "quick": flags.quick, "rows": list(map(_plain, outcomes))}
            flags.json.write_text(json.dumps(facts, indent=1) + "\n")

    parts = ["**Reduced sizes: the targets do not apply.**"] if flags.quick else []
    if cells := [line for outcome in outcomes for line in _cells(outcome)]:
        parts.append(table.markdown(table.HEADINGS, cells))
    if any(line.cut_off for outcome in outcomes for line in outcome.lines):
        parts.append("Where a peer was cut off at a time limit, the ratio is a lower bound (≥).")
    parts += [text for outcome in outcomes for text in outcome.text]
    parts.append("\n".join(f"- {name}: {fact}" for name, fact in machine.items()))
    print("\n\n".join(parts))
    return int(any(outcome.void for outcome in outcomes))
