"""One invocation: set up or resume, advance the method until something stops it, and save."""

import logging
import math
import zlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from distsum.compiled.callbacks import Callbacks
from distsum.core.errors import FunctionError, InputError, StorageError, located
from distsum.core.types import Array
from distsum.driver import answer, resume
from distsum.driver.audit.feasibility import first_violation
from distsum.driver.audit.verdict import Verdict
from distsum.driver.policy import PAPER
from distsum.driver.runner import Runner
from distsum.driver.stages import expect_kernels
from distsum.driver.stalls import solve_convex
from distsum.interface.options import Options, check_combination
from distsum.interface.result import STAGES, Progress, Result
from distsum.methods.base import Outcome, Plan
from distsum.methods.incremental import balanced_strings
from distsum.methods.state import State
from distsum.model.problem import Problem
from distsum.parallel.team import Team
from distsum.prepare import constraints
from distsum.prepare.block import ComponentBlock
from distsum.prepare.fingerprint import fingerprint
from distsum.prepare.sparsify import sparsified
from distsum.process.control import Control, Stopped, now
from distsum.runs.access import Checkpoint, RunWriter
from distsum.runs.run_file import Header

log = logging.getLogger("distsum")
Value = TypeVar("Value")
_ASSURED = 0.5  # seconds of a time limit that compiling cannot take, so that a first run can finish
_SLICE = 0.1  # seconds between two chances to stop
_CHEAP_ENTRIES = 1_000_000  # a checkpoint of a larger problem leaves out the components' values
_SPARSIFIED = "thinned"  # the checkpoint's key for a run on sparsified matrices
_LOST_DOMAINS = "domains"  # and for one with rows for the domains of linear inequalities
_STRING_EDGES = "string_edges"  # its key for strings that are cut by work
_AFTER_ERROR = "This is the last checkpoint before it; put that right and use --resume."
STOPPED_EARLY = "Stopped on request during the set-up; no work was lost. Run it again."
_LATE_EARLY = "The time limit came during the set-up; no work was lost. Raise --time-limit."


@dataclass(frozen=True)
class Invocation:
    """What may differ each time that a run is resumed."""

    out: Path | None = None
    numbered: bool = False  # if `out` exists, take the next free name
    overwrite: bool = False
    resume: bool = False
    time_limit: float = math.inf
    checkpoint_every: float = 60.0
    callback: Callable[[Progress], Any] | None = None
    show: Callable[[Array, int], None] | None = None  # gets the latest row, and the limit
    on_start: Callable[[], None] | None = None  # called when the set-up is over


class Job:
    """Every call is collective. Only rank 0 writes the run file."""

    def __init__(self, team: Team, control: Control, invocation: Invocation) -> None:
        self._team, self._control, self._asked = team, control, invocation
        self._writer: RunWriter | None = None
        self._fixed: State = {}  # what every checkpoint holds beside the method's state
        # A script may well give only one rank a callback.
        (self._watched,) = team.any(invocation.callback is not None)
        self.unsaved: Result | None = None  # the result, if writing it failed
        if invocation.resume and invocation.overwrite:
            raise InputError("resume and overwrite exclude each other")
        if invocation.resume and invocation.out is None:
            raise InputError("resume needs out, the run file to continue")
        with team.together():
            if invocation.out is not None and team.rank == 0:
                flags = {name: getattr(invocation, name) for name in ("overwrite", "resume")}
                self._writer = RunWriter(invocation.out, numbered=invocation.numbered, **flags)
        writer = self._writer
        self._out: Path | None = team.broadcast(writer.path if writer else None)
        self._checkpoint: Checkpoint | None = team.broadcast(writer.checkpoint if writer else None)

    def close(self) -> None:
        if self._writer is not None:
            self._writer.close()

    def read(self, reader: Callable[[], Value]) -> Value:
        """Return what the reader does. It raises Stopped if it outlasts the time limit."""
        control = self._control
        control.time_limit = self._asked.time_limit
        try:
            with control.running(), control.in_one_piece("reading the problem"):
                return reader()
        finally:
            control.time_limit = math.inf  # until there is a checkpoint to show for it

    def run(self, problem: Problem, given: dict[str, Any], x0: Array | None) -> Result:
        with self._control.running():
            return self._run(problem, given, x0)

    def _run(self, problem: Problem, given: dict[str, Any], x0: Array | None) -> Result:
        control, checkpoint = self._control, self._checkpoint
        self._check_agreement(problem, given, x0)
        with self._team.together():
            if self._writer is not None:
                self._writer.keep_clear_of(problem._inputs)
        options = resume.resumed_options(checkpoint, given) if checkpoint else Options(**given)
        check_combination(options)
        expect_kernels(options.method)
        with located(problem._source):
            problem, block = self._distributed(problem, options)
        digests = fingerprint(problem, block) if self._out else {}
        if checkpoint:
            resume.check_same_problem(checkpoint, digests)
            x0 = resume.resumed_start(checkpoint, x0)
            if resume.is_finished(checkpoint, options):
                log.info("%s is finished already; nothing was changed", self._out)
                return checkpoint.result
            log.info("resuming %s from iteration %d", self._out, checkpoint.result.iterations)
        if self._writer is not None:
            header = Header("", problem.sense, problem._source, options.plain(), digests)
            self._writer.begin(header, problem.n)
        self._problem = problem
        self._fixed |= {} if x0 is None else {"x0": x0}
        self._priced = options.method not in PAPER  # their points are too rough for prices
        control.start_timing(checkpoint.result.seconds if checkpoint else 0.0)
        plan = Plan(options, self._watched)
        saved = resume.saved_run(checkpoint, problem.n) if checkpoint else None
        control.time_limit = self._asked.time_limit
        control.assure(min(control.time_limit, _ASSURED))
        try:
            with located(problem._source), control.in_one_piece("setting up"):
                runner = self._runner(block, x0, plan, saved)
        except Stopped:
            return self.stopped_early(problem)
        try:
            return self._drive(runner)
        except FunctionError as error:  # which every rank has
            with self._team.together():
                # A second Ctrl-C asks to leave at once.
                if self._writer is not None and not isinstance(error.__cause__, KeyboardInterrupt):
                    self._writer.mark_ended(f"Ended by an error: {error}. {_AFTER_ERROR}")
            raise

    def _runner(
        self, block: ComponentBlock, x0: Array | None, plan: Plan, saved: resume.Saved | None
    ) -> Runner:
        """Reduce the constraints, and begin or resume the first stage."""
        control, checkpoint = self._control, self._checkpoint
        # The state of the paper's methods fits only the rows that it was saved with.
        without = checkpoint is not None and _LOST_DOMAINS not in checkpoint.state
        lost_domains = not (without and plan.options.method in PAPER)
        self._original = original = constraints.original_problem(
            self._problem, block, control, solve_convex, lost_domains=lost_domains
        )
        if original.has_lost_domains:
            self._fixed[_LOST_DOMAINS] = np.array(True)
        try:
            return Runner(original, x0, plan, control, saved)
        except InputError as refusal:
            if not constraints.can_share_signs(original):
                raise
            try:  # one inequality may give the denominator of another its sign
                self._original = constraints.with_signs_from_components(
                    original, control, solve_convex
                )
                return Runner(self._original, x0, plan, control, saved)
            except InputError:
                raise refusal from None

    def _distributed(self, problem: Problem, options: Options) -> tuple[Problem, ComponentBlock]:
        """Return the problem with its mostly zero matrices made sparse, and this rank's block."""
        checkpoint, shares = self._checkpoint, self._string_edges(problem, options)
        block = ComponentBlock(problem, self._team, shares)
        if checkpoint and _SPARSIFIED not in checkpoint.state:  # its state fits the dense matrices
            return problem, block
        if (sparse := sparsified(problem, block)) is problem:
            return problem, block
        self._fixed[_SPARSIFIED] = np.array(True)
        del block  # before its rows are read again
        return sparse, ComponentBlock(sparse, self._team, shares)

    def _string_edges(self, problem: Problem, options: Options) -> Array | None:
        """Return where the strings begin, or None to cut by count. A resumed run keeps its own."""
        if self._checkpoint is None:
            edges = balanced_strings(problem, options, self._team)
        else:
            edges = self._checkpoint.state.get(_STRING_EDGES)
        if edges is None or edges[-1] != problem.m:  # the fingerprint will refuse another problem
            return None
        self._fixed[_STRING_EDGES] = edges
        return edges

    def _check_agreement(self, problem: Problem, given: dict[str, Any], x0: Array | None) -> None:
        """Refuse ranks that were asked different things, which would deadlock."""
        own = given | {"sense": problem.sense, "number of components": problem.m}
        own |= {"number of variables": problem.n, "x0": x0 is None or zlib.crc32(x0.tobytes())}
        first = self._team.broadcast(own)
        with self._team.together():
            for name in first | own:
                if first.get(name) != own.get(name):
                    raise InputError(
                        f"rank {self._team.rank} has a different {name} from rank 0; every rank "
                        "must call solve with the same problem and options"
                    )

    def _drive(self, runner: Runner) -> Result:
        """Advance in short slices of time, between which the ranks agree to stop or to save."""
        control, asked = self._control, self._asked
        self._team.share_compile_time()
        if self._out and not runner.done:
            with control.not_solving():
                self._checkpoint_now(runner, "running")
        if asked.on_start is not None:
            asked.on_start()
        # However long the set-up took, every invocation gets a moment to make progress.
        control.assure(_SLICE / 2)
        next_checkpoint = now() + asked.checkpoint_every
        while not runner.done:
            wanted = False
            try:
                control.announce("working on one step")
                rows = runner.advance(min(now() + _SLICE, control.deadline, next_checkpoint))
                wanted = self._record(self._without_compile_time(rows), runner.limit)
                runner.settle()
            except Stopped:
                pass
            writer = self._writer
            due = writer is not None and (now() >= next_checkpoint or writer.trajectory.should_seal)
            interrupted, late, due = self._team.any(
                control.signalled or wanted, now() > control.deadline, due
            )
            if (interrupted or late) and not runner.done:
                return self._checkpoint_now(runner, "interrupted" if interrupted else "time_limit")
            if due and not runner.done:
                self._checkpoint_now(runner, "running")
            if due or now() >= next_checkpoint:
                next_checkpoint = now() + asked.checkpoint_every
        assert runner.verdict is not None
        with control.finishing():
            return self._save(runner, runner.outcome(), runner.verdict)

    def _without_compile_time(self, rows: Array) -> Array:
        """Correct the times of rows that were made after waiting for another rank to compile."""
        if self._team.size > 1:
            self._team.share_compile_time()
            seconds = np.minimum(rows["seconds"], now() - self._control.epoch)
            rows["seconds"] = np.minimum.accumulate(seconds[::-1])[::-1]
        return rows

    def _record(self, rows: Array, limit: int) -> bool:
        """Give new rows to the file, the display and the callback. Return whether that says
        stop."""
        asked, wanted = self._asked, False
        if not len(rows) or (self._out is None and not self._watched and not asked.show):
            return False
        rows = answer.in_users_sense(rows, self._original)
        if self._writer is not None:
            self._writer.trajectory.append(rows)
        if asked.show is not None:
            asked.show(rows[-1], limit)
        if self._watched:
            with self._team.together():
                for row in rows:
                    if asked.callback is None:
                        break
                    facts = {key: row[key].item() for key in ("iteration", "fun", "best", "step")}
                    facts |= {"seconds": float(row["seconds"]), "stage": STAGES[row["stage"]]}
                    progress = Progress(x=row["x"].copy(), **facts)
                    wanted |= bool(
                        Callbacks(self._team.rank).run("the callback", asked.callback, progress)
                    )
        return wanted

    def _checkpoint_now(self, runner: Runner, status: str) -> Result:
        with self._control.finishing():
            return self._save(runner, *self._so_far(runner, status))

    def _so_far(self, runner: Runner, status: str) -> tuple[Outcome, Verdict]:
        """Return the outcome of a run that has not ended, and a verdict that claims nothing."""
        later = "Use --resume to go on." if self._out else "Give `out` to keep such a run."
        outcome, block = runner.outcome(), self._original.block
        message = "A checkpoint: the job is still running, or was killed."
        if status != "running":
            cause = "on request" if status == "interrupted" else "at the time limit"
            message = f"Stopped {cause}{self._about_the_point(runner, outcome.x)}."
        verdict = Verdict(status, f"{message} {later}", outcome.fun)
        wanted = block.entries <= _CHEAP_ENTRIES or (
            (math.isnan(outcome.fun) or self._original.feasibility) and status != "running"
        )
        if outcome.x is not None and wanted and not block.custom:  # whose functions may be slow
            verdict.at = runner.audit.point(outcome.x)
            verdict.fun = verdict.at.fun if math.isnan(outcome.fun) else outcome.fun
            verdict.message = f"{verdict.message} {runner.audit.failing(verdict.at)}".strip()
        verdict.bound = runner.audit.bound(outcome, verdict.fun)
        return outcome, verdict

    def _about_the_point(self, runner: Runner, x: Array | None) -> str:
        """An interior-point iterate need not be feasible, and then it is no incumbent."""
        if x is None:
            return ", before it had found a point"
        projected = bool(self._original.region.customs)  # by the user's function, which may be slow
        if not projected and (violated := first_violation(self._original, runner.audit.calls, x)):
            return f", before it had found a feasible point: {violated}"
        return "; x is the best point so far"

    def stopped_early(self, problem: Problem | None = None) -> Result:
        """Return the result of a run that was stopped while it read or set up the problem."""
        (asked,) = self._team.any(self._control.signalled)
        status, message = ("interrupted", STOPPED_EARLY) if asked else ("time_limit", _LATE_EARLY)
        if self._checkpoint:
            return replace(self._checkpoint.result, status=status, message=message)
        result = Result(
            status=status,
            message=message,
            fun=math.nan,
            x=None,
            bound=None,
            gap=None,
            violation=None,
            iterations=0,
            seconds=0.0,
            ranks=self._team.size,
            out=None,
            names=None,
            x_last=None,
            start_values=np.empty(0),
        )
        if problem is None:
            return result
        return replace(result, names=problem.names, labels=dict(problem._labels))

    def _save(self, runner: Runner, outcome: Outcome, verdict: Verdict) -> Result:
        team = self._team
        seconds = team.broadcast(now() - self._control.epoch)
        result = answer.to_result(self._problem, outcome, verdict, seconds, team.size, self._out)
        result = answer.explained(
            result, self._original, outcome, verdict, runner.scale, self._priced
        )
        if self._out is None:
            return result
        closing, state = None, self._fixed | runner.state()
        if outcome.x is not None and outcome.last_row is not None:
            closing = answer.in_users_sense(outcome.last_row.copy(), self._original)
            closing["seconds"] = seconds
        try:
            with team.together():
                if self._writer is not None:
                    self._writer.write(result, state, closing)
        except StorageError:
            self.unsaved = replace(result, out=None) if runner.done else None
            raise
        return result
