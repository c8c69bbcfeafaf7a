"""`distsum run`."""

import argparse
import contextlib
import ctypes
import json
import math
import os
import sys
import time
from collections.abc import Iterator
from dataclasses import fields
from pathlib import Path

from distsum.analysis.summary import summary
from distsum.cli.errors import complain, say
from distsum.cli.progress import Display
from distsum.cli.watchdog import Watchdog
from distsum.core.errors import DistsumError, InputError, located
from distsum.driver.job import STOPPED_EARLY, Invocation, Job
from distsum.driver.solve import durations, surroundings
from distsum.files.kinds import Kind, require_kind
from distsum.files.problems import load
from distsum.interface.options import Options, checked_options
from distsum.interface.result import STATUSES, Result
from distsum.model.generators import DEMONSTRATION
from distsum.model.problem import Problem
from distsum.parallel.team import Team, connect
from distsum.process.control import Control, Stopped

_JSON = ("status", "message", "fun", "bound", "gap", "violation", "iterations", "seconds", "ranks")


def run(flags: argparse.Namespace, control: Control) -> int:
    team, job = connect(), None
    speaks, source = team.rank == 0, flags.problem or DEMONSTRATION
    try:
        with contextlib.ExitStack() as stack:
            stack.enter_context(surroundings(team))
            json_output = stack.enter_context(_output_to_stderr()) if flags.json else None
            watchdog = Watchdog(control, lambda: _leave_early(team, json_output))
            stack.callback(watchdog.close)
            options = checked_options(
                {one.name: getattr(flags, one.name) for one in fields(Options)}
            )
            display = stack.enter_context(contextlib.closing(Display(speaks, bool(flags.verbose))))
            out = Path("run.h5" if flags.out is None else flags.out)
            invocation = Invocation(
                out=out,
                numbered=flags.out is None and not flags.resume and not flags.overwrite,
                overwrite=bool(flags.overwrite),
                resume=bool(flags.resume),
                show=display.show,
                on_start=watchdog.close,
                **durations(flags.time_limit, flags.checkpoint_every),
            )
            with team.together(), located(f"--out {out}"):
                if speaks and flags.overwrite:
                    require_kind(out, "a run", Kind.RUN, Kind.DAMAGED_HDF5)
            job = stack.enter_context(contextlib.closing(Job(team, control, invocation)))
            try:
                problem = job.read(lambda: _load_everywhere(source, team))
            except Stopped:
                result = job.stopped_early()
            else:
                display.introduce(problem, team.size)
                result = job.run(problem, options, problem.x0)
    except DistsumError as error:
        if speaks and job is not None and job.unsaved is not None:
            _print(job.unsaved, flags.json)
        code = complain(error, speaks)
    else:
        if speaks:
            _print(result, flags.json)
        code = STATUSES[result.status][1]
    team.any(False)  # nobody exits, and so perhaps ends the job, before rank 0 has spoken
    return code


def _load_everywhere(source: str, team: Team) -> Problem:
    """A file may be missing on one node only, and a model may fail on one rank only."""
    failure = None
    with team.together():
        try:
            problem = load(source)
        except InputError as error:
            failure = error
    if team.any(failure is None)[0] and failure is not None:
        failure = InputError(f"{failure} (on rank {team.rank})")
    team.raise_first(failure)
    return problem


def _print(result: Result, as_json: bool) -> None:
    facts = {name: getattr(result, name) for name in _JSON}
    facts["out"] = result.out and str(result.out)
    facts = {
        k: None if isinstance(v, float) and not math.isfinite(v) else v for k, v in facts.items()
    }
    error = say(json.dumps(facts) if as_json else summary(result), sys.stdout)
    if error is not None and not isinstance(error, BrokenPipeError):
        say(f"distsum: cannot print the summary: {error.strerror}", sys.stderr)


@contextlib.contextmanager
def _output_to_stderr() -> Iterator[int]:
    """Neither a user's print() nor a C library's may spoil the one object. Yields the real one."""
    sys.stdout.flush()
    real = os.dup(1)
    os.dup2(2, 1)
    try:
        with contextlib.redirect_stdout(sys.stderr):
            yield real
    finally:
        ctypes.CDLL(None).fflush(None)
        os.dup2(real, 1)
        os.close(real)


def _leave_early(team: Team, json_output: int | None) -> None:
    if team.rank:
        time.sleep(0.3)  # if rank 0 has the signal too, it speaks for all
    elif json_output is not None:
        facts = {"status": "interrupted", "message": STOPPED_EARLY, "ranks": team.size}
        facts = dict.fromkeys([*_JSON, "out"]) | facts | {"iterations": 0, "seconds": 0.0}
        with contextlib.suppress(OSError):
            os.write(json_output, f"{json.dumps(facts)}\n".encode())
    team.abort(STATUSES["interrupted"][1], STOPPED_EARLY)
