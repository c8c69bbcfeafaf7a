"""Repeat the numerical study of Hu, Yu and Yang; docs/paper-study.md discusses the outcome.

mpirun -n 8 python scripts/paper_study.py --out study
"""

import argparse
import sys
import traceback
from collections import defaultdict
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from study.experiments import METHODS, QUICK, RULES, Arrays, Experiments, Settings
from study.figures import draw_all
from study.tables import tables


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description="Repeat the paper's numerical study.")
    add = parser.add_argument
    add("--out", type=Path, default=Path("study"), metavar="FOLDER", help="default: study")
    add("--quick", action="store_true", help="a few small trials, to check that it runs")
    add("--overwrite", action="store_true", help="replace FOLDER/results.h5 if it exists")
    add("--redraw", action="store_true", help="solve nothing; draw from FOLDER/results.h5")
    return parser.parse_args()


def communicators() -> tuple[Any, Any]:
    """All ranks, and this rank alone; both None without MPI."""
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError):  # mpi4py raises the second if it finds no MPI library
        return None, None
    return MPI.COMM_WORLD, MPI.COMM_SELF


def prepare(results: Path, asked: argparse.Namespace) -> str | None:
    """What would go wrong at the end of the study, found before it starts."""
    if asked.redraw:
        return None if h5py.is_hdf5(results) else f"{results} is missing or not an HDF5 file"
    if results.exists() and not asked.overwrite:
        return f"{results} exists already; use --redraw, --overwrite or another --out"
    try:
        results.parent.mkdir(parents=True, exist_ok=True)
        results.with_suffix(".tmp").touch()
    except OSError as error:
        return f"cannot write in {results.parent}: {error.strerror}"
    return None


def run_share(settings: Settings, comm: Any, rank: int, ranks: int) -> dict[int, Arrays]:
    """This rank's results by task number. Seeds belong to tasks, so ranks change only the times."""
    experiments, done = Experiments(settings, comm), {}
    experiments.warm_up()
    tasks, announced = experiments.tasks(), None
    for number in range(rank, len(tasks), ranks):
        task, seed = tasks[number]
        if rank == 0 and task.__name__ != announced:
            announced = task.__name__
            print(f"running: {announced}", file=sys.stderr, flush=True)
        done[number] = {f"{task.__name__}/{key}": value for key, value in task(seed).items()}
    return done


def save(path: Path, settings: Settings, shares: list[dict[int, Arrays]]) -> None:
    """Every dataset of an experiment has the trial as its first axis."""
    done, stacks = {k: arrays for share in shares for k, arrays in share.items()}, defaultdict(list)
    for number in sorted(done):
        for name, array in done[number].items():
            stacks[name].append(array)
    with h5py.File(path.with_suffix(".tmp"), "w") as file:
        file.attrs.update(methods=METHODS, rules=list(RULES), ranks=len(shares))
        for name in ("cycles", "sizes", "productions", "steps"):
            file.attrs[name] = getattr(settings, name)
        for name, stack in stacks.items():
            file[name] = np.array(stack)
    path.with_suffix(".tmp").replace(path)


def main() -> int:
    asked = parse()
    results, settings = asked.out / "results.h5", QUICK if asked.quick else Settings()
    world, alone = communicators()
    rank, ranks = (0, 1) if world is None else (world.rank, world.size)
    fault = prepare(results, asked) if rank == 0 else None
    if fault:
        print(f"paper_study: error: {fault}", file=sys.stderr, flush=True)
    if world.bcast(fault) if ranks > 1 else fault:
        return 2
    if not asked.redraw:
        try:
            share = run_share(settings, alone, rank, ranks)
        except Exception:
            if ranks > 1:  # or the others would wait for this rank for ever
                traceback.print_exc()
                world.Abort(1)
            raise
        shares = world.gather(share) if ranks > 1 else [share]
        if rank == 0:
            save(results, settings, shares)
    if rank == 0:
        with h5py.File(results, "r") as file:
            draw_all(file, asked.out)
            print(tables(file))
    return 0


if __name__ == "__main__":
    sys.exit(main())
