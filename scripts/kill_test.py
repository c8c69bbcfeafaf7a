"""Kill runs with SIGKILL at random moments, and count the results that are lost or different.

    python scripts/kill_test.py [--runs 200] [--seed 0] [--jobs 1]

Each run has 1 to 3 ranks and writes checkpoints nearly all the time. One rank is killed, or all of
them, or the launcher too. A copy of what is left is then resumed to its end, and must equal the
unbroken run bit for bit. About half of the runs are themselves resumes of the run killed before.
"""

import argparse
import contextlib
import multiprocessing
import os
import random
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import h5py

import distsum as ds

PROBLEM = "mcdpe:projects=3,factors=2000,productions=6,seed=1,budget=2200"
# With its iterates the first has a trajectory long enough for segments.
CASES: list[dict[str, Any]] = [
    {"method": "ring", "max_iter": 800, "record_x": True},
    {"method": "ring", "max_iter": 150, "order": "reshuffle", "starts": 3},
    {"method": "random", "max_iter": 3000},
    {"method": "random", "max_iter": 1500, "starts": 2, "seed": 5},
]
PATIENCE = 300.0  # seconds; only a hang takes this long


def main() -> int:
    parser = argparse.ArgumentParser(description="Kill runs at random moments, and resume them.")
    parser.add_argument("--runs", type=int, default=200, help="how many to kill")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=1, help="how many run at the same time")
    flags = parser.parse_args()
    shares = [len(range(k, flags.runs, flags.jobs)) for k in range(flags.jobs)]
    with ProcessPoolExecutor(flags.jobs, multiprocessing.get_context("spawn")) as pool:
        seeds = (f"{flags.seed} {k}" for k in range(flags.jobs))
        counts = sum(pool.map(trials, shares, seeds), Counter[str]())
    for name in dict.fromkeys(["killed", "lost", "different", *counts]):
        print(f"{name}: {counts[name]}")
    return int(counts["lost"] + counts["different"] > 0)


def trials(runs: int, seed: str) -> Counter[str]:
    chance, counts = random.Random(seed), Counter[str]()
    with tempfile.TemporaryDirectory() as scratch:
        folder, copy = Path(scratch, "killed"), Path(scratch, "copy")
        unbroken = [finished(Path(scratch, f"{k}.h5"), case) for k, case in enumerate(CASES)]
        while counts["killed"] < runs:
            if not folder.exists():
                folder.mkdir()
                k = chance.randrange(len(CASES))
                if chance.random() < 0.6:  # so that kills reach late stages on a slow machine too
                    head_start = chance.randrange(CASES[k]["max_iter"])
                    finished(folder / "run.h5", CASES[k] | {"max_iter": head_start})
            killed, seen = launch_and_kill(folder, CASES[k], chance)
            counts["killed" if killed else "ended before the kill"] += 1
            counts["with a half-written file"] += bool(half_written(folder))
            counts["with segments"] += any(folder.glob("*.parts/*.h5"))
            counts["before the first checkpoint"] += not (folder / "run.h5").exists()
            shutil.copytree(folder, copy)
            verdict = judge(copy / "run.h5", CASES[k], seen, unbroken[k])
            counts[verdict] += 1
            print(f"{counts['killed']}/{runs}: {CASES[k]} at {seen}: {verdict}", file=sys.stderr)
            shutil.rmtree(copy)
            over = iterations(folder / "run.h5") >= CASES[k]["max_iter"]
            if verdict != "equal" or over or not killed or chance.random() < 0.5:
                shutil.rmtree(folder)
    return counts


def finished(out: Path, case: dict[str, Any]) -> ds.Run:
    ds.solve(ds.load(PROBLEM), out=out, resume=True, tol=0, **case)
    return ds.open_run(out)


def launch_and_kill(folder: Path, case: dict[str, Any], chance: random.Random) -> tuple[bool, int]:
    """Return whether the kill met a live job, and the last iteration seen in its file before."""
    out, pids, ranks = folder / "run.h5", folder / "pids", chance.choice([1, 1, 2, 2, 3])
    pids.write_text("")
    solver = [sys.executable, "-m", "distsum.run", PROBLEM, "--out", "run.h5", "--resume"]
    solver += ["--tol", "0", "--checkpoint-every", "0.01"]
    for name, value in case.items():
        solver += ["--" + name.replace("_", "-"), *([] if value is True else [str(value)])]
    noted = ["sh", "-c", 'echo $$ >>pids; exec "$@"', "sh", *solver]
    # Some kills fall in the start-up; most wait until the solver has written its file.
    early, before = chance.random() < 0.1, modified(out)
    with subprocess.Popen(
        [*launcher(), "-n", str(ranks), *noted],
        cwd=folder,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
    ) as job:
        try:
            give_up = time.monotonic() + PATIENCE
            while len(pids.read_text().split()) < ranks or (not early and modified(out) == before):
                if job.poll() is not None or time.monotonic() > give_up:
                    raise SystemExit(f"the job did not start: {' '.join(solver)}")
                time.sleep(0.005)
            with contextlib.suppress(subprocess.TimeoutExpired):
                job.wait(chance.uniform(0, 2.0 if early else 0.5))
            everyone = [int(pid) for pid in pids.read_text().split()]
            seen, litter = iterations(out), shared_memory(everyone)
            # The temporary file lives for a moment only, so some kills wait for one.
            if not early and chance.random() < 0.3:
                old = half_written(folder)
                while job.poll() is None and half_written(folder) <= old:
                    pass
            if job.poll() is not None:
                return False, seen
            for pid in chance.choice([[chance.choice(everyone)], everyone, [*everyone, job.pid]]):
                with contextlib.suppress(ProcessLookupError):
                    os.kill(pid, signal.SIGKILL)
            code = job.wait(PATIENCE)
            for path in litter:
                path.unlink(missing_ok=True)
            return code != 0, seen
        finally:
            job.kill()


def half_written(folder: Path) -> set[str]:
    """Unlike `rglob`, `os.walk` passes over a folder of segments that a live run removes."""
    return {name for _, _, names in os.walk(folder) for name in names if name.endswith(".tmp")}


def shared_memory(pids: list[int]) -> set[Path]:
    """The files that MPICH leaves behind if these processes are killed."""
    words = []
    for pid in pids:
        with contextlib.suppress(OSError):
            words += Path(f"/proc/{pid}/maps").read_text().split()
    return {Path(word) for word in words if word.startswith("/dev/shm/mpich_")}


def judge(out: Path, case: dict[str, Any], seen: int, unbroken: ds.Run) -> str:
    try:
        if seen >= 0 and (ds.open_run(out).iterations < seen or iterations(out) < seen):
            return "lost"
        return "equal" if bits(finished(out, case)) == bits(unbroken) else "different"
    except (ds.DistsumError, OSError) as error:
        print(error, file=sys.stderr)
        return "lost"


def bits(run: ds.Run) -> list[Any]:
    arrays = [run.x, run.x_last, run.start_values]
    arrays += [column for name, column in run.trajectory.items() if name != "seconds"]
    return [run.status, run.fun, run.iterations, *(a is not None and a.tobytes() for a in arrays)]


def iterations(out: Path) -> int:
    if not out.exists():
        return -1
    with h5py.File(out, "r", locking=False) as file:
        return int(file["result"].attrs["iterations"])


def modified(out: Path) -> int:
    return out.stat().st_mtime_ns if out.exists() else 0


def launcher() -> list[str]:
    beside = Path(sys.executable).with_name("mpirun")
    mpirun = str(beside) if beside.exists() else "mpirun"
    if b"Open MPI" in subprocess.run([mpirun, "--version"], capture_output=True).stdout:
        return [mpirun, "--oversubscribe", "--bind-to", "none", "--allow-run-as-root"]
    return [mpirun]


if __name__ == "__main__":
    sys.exit(main())
