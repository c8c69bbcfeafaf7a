"""The Python side of ring, random and sgpm: it holds the tokens, and sends them round the ranks.

Each start has one token, and all of them are in flight at once, so that several starts keep several
ranks busy. Between two calls of `advance`, every rank holds the same copy of every token.
"""

import bisect
import copy
import itertools
import logging
import math

import numpy as np

from distsum.certificates.certificate import Certificate
from distsum.compiled.clock import new_clock
from distsum.compiled.kernels import Kernel
from distsum.compiled.structs import address_of, scratch
from distsum.core.types import Array
from distsum.interface.log import is_verbose
from distsum.methods.base import Outcome, Plan
from distsum.methods.incremental import random, ring, settings, sgpm, step
from distsum.methods.incremental.screening import new_screening
from distsum.methods.incremental.token import (
    PROJECTION_FAILED,
    RUNNING,
    STATIONARY,
    restore_tokens,
    save_tokens,
    token_type,
)
from distsum.methods.incremental.trajectory import IterationLog, Trajectory
from distsum.methods.incremental.workspace import PAUSED
from distsum.methods.state import State
from distsum.parallel.relay import PARK, relay
from distsum.prepare.presolved import PresolvedProblem
from distsum.process.control import Stopped, interruptible, now
from distsum.process.memory import require
from distsum.sets.projector import ProjectionError

log = logging.getLogger("distsum")
METHOD_KERNELS = {"ring": ring.run, "random": random.run, "sgpm": sgpm.run}
# A round makes this many kernel calls even past its deadline, so that it always makes progress.
# Further tokens then wait for the next round, or thousands of starts would delay a stop.
_GUARANTEED_CALLS = 100
_TRY_AUTO = "use --method auto, which ends with gradient steps"


def kernels_to_precompile(method: str) -> list[Kernel]:
    """Return the kernels that most runs of a method need, for idle ranks to compile in advance."""
    if method not in METHOD_KERNELS:
        return []
    kernels = [METHOD_KERNELS[method], step.step, step.dense_direction, step.dense_move]
    return [*kernels, ring.sweep] if method == "ring" else kernels


class IncrementalSolver:
    """The `Method` for "ring", "random" or "sgpm". Its construction is collective too.

    By default it follows the paper, in the user's units. As the `warm_up` of `auto` it has one
    start, scales the variables, merges ranged rows, and gives up as soon as it is slow.
    """

    state_version = 0  # the keys are those of every released format

    def __init__(
        self, presolved: PresolvedProblem, plan: Plan, name: str, *, warm_up: bool = False
    ) -> None:
        self._presolved, self._plan, self._first_stage = presolved, plan, warm_up
        options, project = plan.options, presolved.project
        starts = 1 if warm_up else options.starts or 1
        record_type = token_type(presolved.n, len(project.new_warm()))
        notes_length = len(project.new_screen())
        screening, screening_length = new_screening(presolved, offset=notes_length)
        if presolved.feasibility and name == "ring":
            notes_length += screening_length
        bytes_per_start = record_type.itemsize + 8 * notes_length
        require(starts * bytes_per_start, f"{starts} starts", "use fewer starts")
        self._notes = scratch(starts, notes_length)

        self._tokens = tokens = scratch(starts, dtype=record_type)
        self._starting_point = presolved.start if warm_up else presolved.plain_start
        tokens["x"] = tokens["z"] = tokens["best_x"] = self._starting_point(0, options.seed)
        # Each start costs a projection, so `advance` draws the others, where it can be interrupted.
        self._starts_drawn = 1
        tokens["start"], tokens["evaluated_at"], tokens["gap_unit"] = range(starts), -1, -1.0
        tokens["best"], tokens["reference_value"], tokens["fun"] = math.inf, math.inf, math.nan
        if not warm_up:  # a Euclidean projection may fail in badly scaled units
            project.natural_weight = presolved.scale**2

        work = settings.new_workspace(presolved, plan, name, tokens["x"][0], warm_up)
        self._work, self._kernel = work, METHOD_KERNELS[name].run
        work.screening, work.clock = screening, new_clock(presolved.callbacks.failed)
        tokens["end"] = work.positions
        self.limit = settings.iteration_limit(name, presolved.m, options)

        self._trajectory = Trajectory(name, plan, presolved.n, presolved.bound)
        work.records = settings.new_record_buffer(plan, name, presolved.m, self._trajectory.width)
        self._records: list[Array] = []  # those that this rank has made in the current round
        self._log = IterationLog(maximises=presolved.problem.sense == "max")
        self._warned_of_inexact_projection = False

    @property
    def done(self) -> bool:
        return not self._running().any()

    def advance(self, until: float) -> Array:
        if not self._draw_starts(until):
            return self._trajectory.merge([], -1)
        # A projection onto more than bounds may be interrupted, which leaves a step half taken.
        before = None if self._work.box else copy.deepcopy(self.state())
        try:
            rows = self._iterate(until)
        except Stopped:
            if before is not None:
                self.restore(before)
            raise
        if is_verbose():
            self._log.add(rows)
            if self.done:
                _, _, values = self._best_values()
                self._log.close(self._last_row(values)[0])
        return rows

    def outcome(self) -> Outcome:
        """Return the best point of the best start. A start that has converged is preferred."""
        tokens, presolved = self._tokens, self._presolved
        solved, at_x, values = self._best_values()
        k = int(np.lexsort((values, ~solved))[0])
        token = tokens[k]
        # If no component's step moves x, then x meets the first-order conditions of each
        # component, and so those of their sum.
        stationary = token["status"] == STATIONARY and at_x[k] and not presolved.feasibility
        converged, running = bool(solved[k] or stationary), bool(token["status"] == RUNNING)
        values[tokens["evaluated_at"] < 0] = math.nan
        return Outcome(
            x=token["x" if at_x[k] else "best_x"].copy(),
            fun=float(values[k]),
            x_last=token["x"].copy(),
            iterations=int(tokens["iteration"].max()),
            certificate=Certificate(converged=converged, bound=presolved.bound),
            at_limit=running and not converged,
            remark="" if converged else self._remark(running),
            unit=max(float(token["gap_unit"]), 0.0),
            start_values=values,
            last_row=self._last_row(values) if self.done else None,
        )

    def state(self) -> State:
        drawn = {"drawn": np.array(self._starts_drawn)}
        return save_tokens(self._tokens) | self._trajectory.state() | drawn

    def restore(self, state: State) -> None:
        tokens = self._tokens
        restore_tokens(tokens, state)
        if "stop" not in state and self._first_stage and self._presolved.feasibility:
            # Format 1 has no ranged rows, so a pass that it left unfinished must begin again.
            tokens["position"] = tokens["any_active"] = 0
            tokens["partial_sum"] = tokens["absolute_sum"] = 0.0
        self._starts_drawn = int(state.get("drawn", len(tokens)))  # format 1 draws all at once
        self._trajectory.restore(state)

    def _draw_starts(self, until: float) -> bool:
        """Draw starting points until the deadline, and return whether all have been drawn."""
        tokens = self._tokens
        while (k := self._starts_drawn) < len(tokens):
            point = self._starting_point(k, self._plan.options.seed)
            tokens["x"][k] = tokens["z"][k] = tokens["best_x"][k] = point
            self._starts_drawn += 1
            if self._presolved.team.any(now() > until)[0]:
                break
        return self._starts_drawn == len(tokens)

    def _iterate(self, until: float) -> Array:
        """Run one round, share its errors and records, and return the trajectory's new rows."""
        presolved, work, tokens = self._presolved, self._work, self._tokens
        work.clock.deadline, work.limit = until, self.limit
        work.records.epoch, self._records = presolved.control.epoch, []
        presolved.project.weight[:] = work.weight  # other users of the projector set their own
        with interruptible():
            self._round()
        error = presolved.callbacks.take_error()
        errors, inexact, records = zip(
            *presolved.team.allgather((error, presolved.project.inexact, self._records)),
            strict=True,
        )
        if any(errors):
            presolved.team.raise_first(error)
        if any(inexact) and not self._warned_of_inexact_projection:
            self._warned_of_inexact_projection = True
            log.warning(
                "the variables' units differ too much for an exact Euclidean projection; some "
                "steps used a rescaled distance. Rescale the variables, or use --method auto"
            )
        if (tokens["status"] == PROJECTION_FAILED).any() and not self._first_stage:
            raise ProjectionError()
        slowest = tokens["evaluated_at"][self._running()].min(initial=np.iinfo(int).max)
        return self._trajectory.merge(list(itertools.chain(*records)), slowest)

    def _round(self) -> None:
        """Advance the running starts until they end, or until the deadline."""
        self._relay(self._tokens, np.flatnonzero(self._running()))

    def _relay(self, tokens: Array, selected: Array) -> None:
        """Pass the selected tokens from owner to owner until all have paused."""
        team, layout = self._presolved.team, self._presolved.layout
        block_edges, starts = layout.block_edges.tolist(), tokens["start"].tolist()
        first_address, size, calls = address_of(tokens), tokens.itemsize, itertools.count()

        def advance_token(k: int) -> int:
            """Work on token k, and return the rank that must continue with it, or PARK."""
            if next(calls) > _GUARANTEED_CALLS and now() > self._work.clock.deadline:
                return PARK
            needed = self._call_kernel(first_address + k * size, starts[k])
            if needed >= 0:
                return bisect.bisect_right(block_edges, needed) - 1
            return PARK if needed == PAUSED else team.rank

        # The slowest starts go first, since the trajectory waits for them.
        selected = selected[np.argsort(tokens["iteration"][selected], kind="stable")]
        # The position is the component only in cyclic order. A wrong guess costs one message.
        guesses = np.minimum(tokens["position"][selected], layout.m - 1)
        holders = [(int(k), layout.owner(i)) for k, i in zip(selected, guesses, strict=True)]
        relay(team, tokens.view(np.int64).reshape(len(tokens), -1), holders, advance_token)

    def _call_kernel(self, address: int, start: int) -> float:
        """Run the method's kernel on a token of this start, and collect its records."""
        home = address_of(self._tokens) + start * self._tokens.itemsize
        notes, records = address_of(self._notes[start]), self._work.records
        needed = self._kernel(self._work.address, address, home, notes)
        if count := records.count:
            self._records.append(records.rows[:count].copy())
            records.count = 0
        return PAUSED if count and self._plan.watched else needed  # a callback sees each record

    def _running(self) -> Array:
        """Return a mask of the starts that have work left within the iteration limit."""
        tokens = self._tokens
        evaluated = tokens["evaluated_at"] == tokens["iteration"]
        at_limit = evaluated & (tokens["iteration"] >= self.limit)
        in_pass = (tokens["evaluating"] | tokens["stepping"] | tokens["counting"]) != 0
        return (tokens["status"] == RUNNING) & (in_pass | ~at_limit)

    def _best_values(self) -> tuple[Array, Array, Array]:
        """Return for each start whether x has converged, whether x is its answer, and its value."""
        tokens = self._tokens
        evaluated = tokens["evaluated_at"] == tokens["iteration"]
        solved = evaluated & (tokens["converged"] != 0)
        at_x = solved | (evaluated & (tokens["fun"] <= tokens["best"]))
        return solved, at_x, np.where(at_x, tokens["fun"], tokens["best"])

    def _last_row(self, values: Array) -> Array:
        """Return the trajectory's row for the last iteration, given the value of each start."""
        tokens = self._tokens
        furthest = tokens[tokens["iteration"] == tokens["iteration"].max()]
        token = furthest[furthest["fun"].argmin()]
        length = token["longest_step" if self._work.rule.per_component else "step_length"]
        record = [token["start"], token["iteration"], token["fun"], values.min(), length, math.nan]
        return self._trajectory.to_rows(np.append(record, token["x"])[None])

    def _remark(self, running: bool) -> str:
        """Return why the run proved nothing, and what the user can try."""
        advice = _TRY_AUTO if self._presolved.differentiable else "try another --step or --starts"
        if running:
            return f"Or {advice}."
        if self._presolved.feasibility:
            return (
                "The excess stopped falling, so the inequalities may have no common solution; "
                f"that is not proved. Loosen the levels, or {advice}."
            )
        return (
            "A whole cycle returned to where it began: the components pull against each other, "
            f"and x need not minimise their sum. To go further, {advice}."
        )
