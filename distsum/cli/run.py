"""`distsum run`."""

import argparse
import contextlib
import json
import math
import os
import sys
from dataclasses import fields
from pathlib import Path

from distsum._control import Control
from distsum._errors import DistsumError, InputError
from distsum._options import Options, checked_options
from distsum._result import STATUSES, Result
from distsum.analysis.summary import summary
from distsum.cli.errors import complain
from distsum.cli.progress import Display
from distsum.driver.job import Invocation, Job
from distsum.driver.solve import durations, surroundings
from distsum.model.generators import DEMONSTRATION
from distsum.parallel.team import connect
from distsum.storage.problems import load

_JSON = ("status", "message", "fun", "bound", "gap", "violation", "iterations", "seconds", "ranks")


def run(flags: argparse.Namespace, control: Control) -> int:
    team, job = connect(), None
    speaks, source = team.rank == 0, flags.problem or DEMONSTRATION
    try:
        with contextlib.ExitStack() as stack:
            stack.enter_context(surroundings(team))
            if flags.json:  # a user's own print() must not spoil the one object
                stack.enter_context(contextlib.redirect_stdout(sys.stderr))
            options = checked_options(
                {one.name: getattr(flags, one.name) for one in fields(Options)}
            )
            display = stack.enter_context(contextlib.closing(Display(speaks)))
            invocation = Invocation(
                out=Path("run.h5" if flags.out is None else flags.out),
                numbered=flags.out is None and not flags.resume and not flags.overwrite,
                overwrite=bool(flags.overwrite),
                resume=bool(flags.resume),
                show=display.show,
                **durations(flags.time_limit, flags.checkpoint_every),
            )
            if flags.out and os.path.realpath(flags.out) == os.path.realpath(source):
                raise InputError(f"--out {flags.out} is the problem file itself")
            job = stack.enter_context(contextlib.closing(Job(team, control, invocation)))
            with team.together():
                problem = load(source)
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


def _print(result: Result, as_json: bool) -> None:
    facts = {name: getattr(result, name) for name in _JSON} | {
        "out": result.out and str(result.out)
    }
    facts = {
        k: None if isinstance(v, float) and not math.isfinite(v) else v for k, v in facts.items()
    }
    try:
        print(json.dumps(facts) if as_json else summary(result), flush=True)
    except BrokenPipeError:  # the reader has gone; the run file has the result
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
