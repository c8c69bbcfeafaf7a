"""Whole processes: the command line, mpirun, and functions run in a fresh interpreter."""

from __future__ import annotations

import functools
import os
import pickle
import shutil
import subprocess
import sys
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from time import perf_counter
from typing import Any

import distsum as ds
from benchmarks.peers import Answer

TIMEOUT = 300.0
_HERE = Path(__file__).resolve().parent


class Failed(Exception):
    """A process that crashed or ran out of time."""


@functools.cache
def _mpirun() -> list[str]:
    beside = Path(sys.executable).with_name("mpirun")
    path = str(beside) if beside.exists() else shutil.which("mpirun")
    if path is None:
        raise Failed("there is no mpirun; install the [mpich] extra")
    version = subprocess.run([path, "--version"], capture_output=True, text=True, timeout=30)
    return [path, "--oversubscribe"] if "Open MPI" in version.stdout else [path]


def python(*arguments: object, ranks: int = 1, env: dict[str, str] | None = None) -> float:
    """The wall time of a process, or of an mpirun if there are several ranks."""
    launcher = [*_mpirun(), "-n", str(ranks)] if ranks > 1 else []
    command = [*launcher, sys.executable, *map(str, arguments)]
    # Children must find this package, and the same distsum as this process.
    homes = [str(_HERE.parent), str(Path(ds.__file__).parents[1]), os.environ.get("PYTHONPATH")]
    paths = {"PYTHONPATH": os.pathsep.join(filter(None, homes)), "PYTHONSAFEPATH": "1"}
    began = perf_counter()
    try:
        done = subprocess.run(
            command,
            env=os.environ | paths | (env or {}),
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=TIMEOUT,
        )
    except subprocess.TimeoutExpired:
        raise Failed(f"`{' '.join(command)}` took over {TIMEOUT:g} s") from None
    if done.returncode:
        said = (done.stdout + done.stderr)[-1000:]
        raise Failed(f"`{' '.join(command)}` exited with {done.returncode}: {said}")
    return perf_counter() - began


def run_arguments(folder: Path, *arguments: object) -> list[object]:
    return ["-m", "distsum.run", *arguments, "--out", folder / "run.h5", "--overwrite"]


def command_line(folder: Path, *arguments: object, **launch: Any) -> tuple[float, ds.Run]:
    """The whole process's time, and the run file that it wrote."""
    return python(*run_arguments(folder, *arguments), **launch), ds.open_run(folder / "run.h5")


def saved(folder: Path, problem: Any) -> Path:
    path = folder / "problem.h5"
    path.unlink(missing_ok=True)
    ds.save(problem.model(), path)
    return path


def elsewhere(folder: Path, call: Callable[[], Any], ranks: int = 1) -> tuple[float, Any]:
    """The whole process's time, and the result of a picklable call made in it (on rank 0)."""
    question, reply = folder / "call.pickle", folder / "reply.pickle"
    reply.unlink(missing_ok=True)
    question.write_bytes(pickle.dumps(call))
    seconds = python(_HERE / "child.py", "call", question, reply, ranks=ranks)
    return seconds, pickle.loads(reply.read_bytes())


def peer_process(folder: Path, peer: Callable[..., Answer], *arguments: Any) -> Answer:
    """One run gives both of a slow peer's times: its solver's, and its whole process's."""
    seconds, answer = elsewhere(folder, functools.partial(peer, *arguments))
    return replace(answer, process_seconds=seconds)


def peak_memory(folder: Path, ranks: int, *arguments: object) -> tuple[list[float], ds.Run]:
    """Each rank's peak resident bytes in a run from the command line."""
    python(_HERE / "child.py", "peak", folder, *run_arguments(folder, *arguments), ranks=ranks)
    peaks = [float((folder / f"peak-{rank}").read_text()) for rank in range(ranks)]
    return peaks, ds.open_run(folder / "run.h5")
