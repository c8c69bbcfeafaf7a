"""`solve`, and the surroundings that a job runs in."""

import contextlib
import functools
import logging
import math
import os
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.linalg  # noqa: F401  (loaded now, so that its BLAS is found and limited too)
from threadpoolctl import ThreadpoolController

from distsum.core.errors import FunctionError, InputError
from distsum.driver.job import Invocation, Job
from distsum.interface.options import Step, checked_options, seconds
from distsum.interface.result import Progress, Result
from distsum.model.foreign import mark_stopped, translation_of
from distsum.model.problem import Problem
from distsum.parallel.team import Team, connect
from distsum.process.control import Control, Stopped
from distsum.process.launch import threads_chosen
from distsum.sets.lp import release_highs


def solve(
    problem: Any,
    method: str | None = None,
    *,
    step: Step | str | None = None,
    order: str | None = None,
    strings: int | None = None,
    holder: tuple[float, float] | None = None,
    starts: int | None = None,
    seed: int | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    time_limit: float | str | None = None,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    checkpoint_every: float | None = None,
    resume: bool = False,
    record_every: int | None = None,
    record_x: bool | None = None,
    x0: Any = None,
    callback: Callable[[Progress], Any] | None = None,
    comm: Any = None,
    verbose: bool = False,
) -> Result:
    """Solve a problem. Under mpirun every rank makes this call, and gets the same result.

    The keywords are the command line's flags (docs/command-line.md). None means the default, or
    on a resume what the run was started with. No file is written without `out`. `callback` is
    called on every rank with a `Progress` for each recorded iteration; returning True stops the
    run as `interrupted`. `comm` is an mpi4py communicator; the default is all launched processes.
    `verbose` prints the presolve, the choice of method and the iterations to standard error.
    A cvxpy.Problem also gets its status, and its variables their values.
    """
    given = {"method": method, "step": step, "order": order, "holder": holder, "starts": starts}
    options = given | {"strings": strings, "seed": seed, "tol": tol, "max_iter": max_iter}
    options |= {"record_every": record_every, "record_x": record_x}
    team, control = connect(comm), Control()
    with (
        contextlib.closing(team),
        control.catching_signals(),
        surroundings(team),
        _printing(verbose),
    ):
        if not isinstance(problem, Problem) and not _is_cvxpy_problem(problem):
            raise InputError(
                "solve takes a problem from minimize, maximize, feasible or load, or a "
                f"cvxpy.Problem, not {type(problem).__name__}"
            )
        if callback is not None and not callable(callback):
            raise InputError("callback must be a function of one argument")
        checked = checked_options(options)
        invocation = Invocation(
            out=None if out is None else Path(out),
            overwrite=overwrite,
            resume=resume,
            callback=callback,
            **durations(time_limit, checkpoint_every),
        )
        with contextlib.closing(Job(team, control, invocation)) as job:
            if isinstance(problem, Problem):
                return job.run(problem, checked, problem._start(x0))
            return _solve_cvxpy(job, team, problem, checked, x0)


def _is_cvxpy_problem(given: Any) -> bool:
    return isinstance(given, getattr(sys.modules.get("cvxpy"), "Problem", ()))


def _solve_cvxpy(job: Job, team: Team, given: Any, options: dict[str, Any], x0: Any) -> Result:
    """Translate a cvxpy.Problem, solve that, and put the answer back into it."""

    def translate() -> Any:
        with team.together():
            return translation_of(given)

    try:
        translation = job.read(translate)
    except Stopped:
        mark_stopped(given)
        return job.stopped_early()
    start = translation.problem._start(translation.start(x0))
    with translation.naming():
        result = job.run(translation.problem, options, start)
    translation.put_back(result)
    return result


def durations(time_limit: Any, checkpoint_every: Any) -> dict[str, Any]:
    limit = math.inf if time_limit is None else seconds("time-limit", time_limit)
    if checkpoint_every is None:
        return {"time_limit": limit}
    return {"time_limit": limit, "checkpoint_every": seconds("checkpoint-every", checkpoint_every)}


@contextlib.contextmanager
def surroundings(team: Team) -> Iterator[None]:
    """Set up one BLAS thread, one rank that logs, silent infinities, and no hang on a fault."""

    def speaks(_: logging.LogRecord) -> bool:
        return team.rank == 0

    log = logging.getLogger("distsum")
    with contextlib.ExitStack() as stack:
        log.addFilter(speaks)
        stack.callback(log.removeFilter, speaks)
        pools = _blas_pools()
        free = [pool.internal_api for pool in pools.lib_controllers]
        free = [library for library in free if not threads_chosen(library)]
        stack.enter_context(pools.select(internal_api=free).limit(limits=1))
        stack.enter_context(np.errstate(all="ignore"))
        stack.callback(release_highs)
        stack.enter_context(team.listening())
        stack.enter_context(team.aborting())
        try:
            yield
        except FunctionError as error:
            if isinstance(error.__cause__, KeyboardInterrupt):  # which is not the function's fault
                raise error.__cause__ from None
            raise


@contextlib.contextmanager
def _printing(verbose: bool) -> Iterator[None]:
    """Send the whole log to standard error, if asked to, whatever the program's logging does."""
    log, handler = logging.getLogger("distsum"), logging.StreamHandler()
    with contextlib.ExitStack() as stack:
        if verbose:
            stack.callback(log.setLevel, log.level)
            stack.callback(setattr, log, "propagate", log.propagate)
            stack.callback(log.removeHandler, handler)
            log.setLevel(logging.DEBUG)
            log.addHandler(handler)
            log.propagate = False
        yield


@functools.cache
def _blas_pools() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")
