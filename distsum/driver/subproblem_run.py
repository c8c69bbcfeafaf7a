"""The run of one subproblem: a whole route with its audits, on one rank and without a log."""

import contextlib
import logging
import math
import threading
from collections.abc import Iterator

from distsum.core.types import Array
from distsum.driver.position import Position
from distsum.driver.resume import Saved
from distsum.driver.runner import Runner
from distsum.driver.stalls import solve_convex
from distsum.interface.log import log, silent_subproblem
from distsum.interface.options import Options
from distsum.methods.base import Plan
from distsum.methods.decomposition import Standing
from distsum.methods.state import State, unnested
from distsum.model.problem import Problem
from distsum.parallel.team import Team
from distsum.prepare import constraints
from distsum.prepare.block import ComponentBlock
from distsum.process.control import Control, now


class SubproblemRun:
    """A `Run` of methods/decomposition.py."""

    def __init__(
        self,
        control: Control,
        problem: Problem,
        x0: Array | None,
        options: Options,
        state: State | None,
    ) -> None:
        saved = None
        if state is not None:
            position = Position.from_state(unnested("attempt", state))
            saved = Saved(position, unnested("method", state), int(state["state_version"]))
        with _quiet(), control.in_one_piece("setting up a subproblem"):
            block = ComponentBlock(problem, Team())
            original = constraints.original_problem(problem, block, control, solve_convex)
            plan = Plan(options, watched=False)
            self._runner = Runner(original, x0, plan, control, saved)

    def advance(self, until: float) -> Standing:
        runner = self._runner
        with _quiet():
            while not runner.done:
                runner.advance(until)
                runner.settle()
                if now() >= until:
                    break
            outcome = runner.outcome()
            if (verdict := runner.verdict) is not None:
                return Standing(verdict.status, outcome, verdict.inside, verdict.bound)
            # A method reports the best value in its trajectory only for a feasible point.
            row = outcome.last_row
            is_feasible = row is not None and outcome.fun <= row["best"][0] < math.inf
            return Standing(
                "running", outcome, is_feasible, runner.audit.bound(outcome, outcome.fun)
            )

    def state(self) -> State:
        return self._runner.state()


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
    """Keep this thread's progress messages out of the log, which describes the whole problem."""
    thread = threading.get_ident()

    def is_wanted(record: logging.LogRecord) -> bool:
        return record.thread != thread or record.levelno > logging.INFO

    log.addFilter(is_wanted)
    try:
        with silent_subproblem():
            yield
    finally:
        log.removeFilter(is_wanted)
