"""Runs ring, random or sgpm: one token for each start, all in flight at once."""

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
from distsum.methods.base import Outcome, Plan
from distsum.methods.incremental import clearance, dense, random, ring, settings, sgpm, walk
from distsum.methods.incremental.step import step
from distsum.methods.incremental.token import AT_REST, LOST, RUNNING, token_type
from distsum.methods.incremental.trajectory import Trajectory
from distsum.methods.state import State
from distsum.parallel.relay import PARK, relay
from distsum.prepare.presolved import PresolvedProblem
from distsum.process.control import Stopped, interruptible, now
from distsum.process.memory import require
from distsum.sets.projector import ProjectionError

log = logging.getLogger("distsum")
KERNELS = {"ring": ring.run, "random": random.run, "sgpm": sgpm.run}
_SURE_CALLS = 100  # of a round; after these, tokens whose turn comes late wait for the next
_TRY_AUTO = "use --method auto, which ends with gradient steps"


def expected_kernels(name: str) -> list[Kernel]:
    """Those that most runs of a method need."""
    sweeps = [ring.sweep] if name == "ring" else []
    return [KERNELS[name], step, dense.direction, dense.move, *sweeps] if name in KERNELS else []


class Walker:
    """With `scouting`, as the first stage of `auto`: in scaled variables, and quick to give up."""

    def __init__(
        self, presolved: PresolvedProblem, plan: Plan, name: str, *, scouting: bool = False
    ) -> None:
        self._instance, self._plan, self._scouting = presolved, plan, scouting
        options = plan.options
        starts = 1 if scouting else options.starts or 1
        kind = token_type(presolved.n, len(presolved.project.new_warm()))
        watch = len(presolved.project.new_watch())  # numbers, before those of the clearances
        station, notes = clearance.new_station(presolved, watch)
        watch += notes * (presolved.feasibility and name == "ring")
        require(starts * (kind.itemsize + 8 * watch), f"{starts} starts", "use fewer starts")
        self._tokens = tokens = scratch(starts, dtype=kind)
        self._watches = scratch(starts, watch)
        self._draw = presolved.start if scouting else presolved.plain_start
        tokens["x"] = tokens["z"] = tokens["best_x"] = self._draw(0, options.seed)
        self._drawn = 1  # starts; the others are drawn when the clock is running
        tokens["start"], tokens["surveyed"], tokens["unit"] = range(starts), -1, -1.0
        tokens["best"], tokens["mark"], tokens["fun"] = math.inf, math.inf, math.nan
        if not scouting:
            presolved.project.natural_weight = presolved.scale**2

        self._walk = w = settings.new_walk(presolved, plan, name, tokens["x"][0], scouting)
        w.station = station
        tokens["stop"] = w.positions
        self.limit = settings.iteration_limit(name, presolved.m, options)
        self._trajectory = Trajectory(name, plan, presolved.n, presolved.bound)
        w.records = settings.new_records(plan, name, presolved.m, self._trajectory.width)
        w.clock, self._run = new_clock(presolved.callbacks.failed), KERNELS[name].run
        self._records: list[Array] = []  # this rank's, of one `advance`
        self._warned = False

    @property
    def done(self) -> bool:
        return not self._going().any()

    def advance(self, until: float) -> Array:
        if not self._draw_starts(until):
            return self._trajectory.merge([], -1)
        before = copy.deepcopy(self.state()) if not self._walk.box else None
        try:
            return self._walk_on(until)
        except Stopped:  # a projection was abandoned, in the middle of a step
            if before is not None:
                self.restore(before)
            raise

    def _draw_starts(self, until: float) -> bool:
        """Whether all are drawn."""
        tokens = self._tokens
        while (k := self._drawn) < len(tokens):
            start = self._draw(k, self._plan.options.seed)
            tokens["x"][k] = tokens["z"][k] = tokens["best_x"][k] = start
            self._drawn += 1
            if self._instance.team.any(now() > until)[0]:
                break
        return self._drawn == len(tokens)

    def _walk_on(self, until: float) -> Array:
        presolved, w, tokens = self._instance, self._walk, self._tokens
        w.clock.deadline, w.records.epoch, w.limit = until, presolved.control.epoch, self.limit
        presolved.project.weight[:], self._records = w.weight, []
        with interruptible():
            self._round()
        error = presolved.callbacks.take_error()
        errors, inexact, records = zip(
            *presolved.team.allgather((error, presolved.project.inexact, self._records)),
            strict=True,
        )
        if any(errors):
            presolved.team.raise_first(error)
        if any(inexact) and not self._warned:
            self._warned = True
            log.warning(
                "the variables' units differ too much for an exact Euclidean projection; some "
                "steps used a rescaled distance. Rescale the variables, or use --method auto"
            )
        if (tokens["ending"] == LOST).any() and not self._scouting:
            raise ProjectionError()
        passed = tokens["surveyed"][self._going()].min(initial=np.iinfo(int).max)
        return self._trajectory.merge([some for theirs in records for some in theirs], passed)

    def outcome(self) -> Outcome:
        tokens, presolved = self._tokens, self._instance
        current = tokens["surveyed"] == tokens["iteration"]
        solved = current & (tokens["met"] != 0)
        at_x = solved | (current & (tokens["fun"] <= tokens["best"]))
        values = np.where(at_x, tokens["fun"], tokens["best"])
        k = int(np.lexsort((values, ~solved))[0])
        token = tokens[k]
        # At rest, no component's step moves x, so each meets its own first-order conditions.
        at_rest = token["ending"] == AT_REST and at_x[k] and not presolved.feasibility
        converged, running = bool(solved[k] or at_rest), bool(token["ending"] == RUNNING)
        values[tokens["surveyed"] < 0] = math.nan
        iterations, row = int(tokens["iteration"].max()), None
        if self.done:
            last = tokens[tokens["iteration"] == iterations]
            last = last[last["fun"].argmin()]
            length = last["longest" if self._walk.rule.varying else "step"]
            record = [last["start"], iterations, last["fun"], values.min(), length, math.nan]
            row = self._trajectory.rows(np.append(record, last["x"])[None])
        return Outcome(
            x=token["x" if at_x[k] else "best_x"].copy(),
            fun=float(values[k]),
            x_last=token["x"].copy(),
            iterations=iterations,
            certificate=Certificate(converged=converged, bound=presolved.bound),
            at_limit=running and not converged,
            remark="" if converged else self._remark(running),
            unit=max(float(token["unit"]), 0.0),
            start_values=values,
            last_row=row,
        )

    def state(self) -> State:
        names = self._tokens.dtype.names or ()
        state = {name: self._tokens[name] for name in names} | self._trajectory.state()
        return state | {"drawn": np.array(self._drawn)}

    def restore(self, state: State) -> None:
        tokens = self._tokens
        for name in state.keys() & set(tokens.dtype.names or ()):
            tokens[name] = state[name]
        if "stop" not in state and self._scouting and self._instance.feasibility:
            # Format 1 swept twins apart, so a lap of its own cannot be finished: begin it again.
            tokens["position"] = tokens["total"] = tokens["size"] = tokens["unmet"] = 0
        self._drawn = int(state.get("drawn", len(tokens)))
        self._trajectory.restore(state)

    def _round(self) -> None:
        """Work on the tokens until the deadline."""
        self._relay(self._tokens, np.flatnonzero(self._going()))

    def _relay(self, tokens: Array, going: Array) -> None:
        """Send these tokens on their way, until each is parked; then every rank has them all."""
        team, layout = self._instance.team, self._instance.layout
        edges, starts = layout.block_edges.tolist(), tokens["start"].tolist()
        first, size, calls = address_of(tokens), tokens.itemsize, itertools.count()

        def work(k: int) -> int:
            if next(calls) > _SURE_CALLS and now() > self._walk.clock.deadline:
                return PARK
            wanted = self._work(first + k * size, starts[k])
            if wanted >= 0:
                return bisect.bisect_right(edges, wanted) - 1
            return PARK if wanted == walk.PARKED else team.rank

        # The starts that lag go first. A token that resumes at the wrong rank is just passed on.
        going = going[np.argsort(tokens["iteration"][going], kind="stable")]
        where = np.minimum(tokens["position"][going], layout.m - 1)
        holders = [(int(k), layout.owner(p)) for k, p in zip(going, where, strict=True)]
        relay(team, tokens.view(np.int64).reshape(len(tokens), -1), holders, work)

    def _work(self, token: int, start: int) -> float:
        """Call the kernel on the token at an address, and keep what it records."""
        home = address_of(self._tokens) + start * self._tokens.itemsize
        watch, records = address_of(self._watches[start]), self._walk.records
        wanted = self._run(self._walk.address, token, home, watch)
        if count := records.count:
            self._records.append(records.rows[:count].copy())
            records.count = 0
        return walk.PARKED if count and self._plan.watched else wanted

    def _going(self) -> Array:
        tokens = self._tokens
        at_limit = (tokens["surveyed"] == tokens["iteration"]) & (tokens["iteration"] >= self.limit)
        busy = (tokens["surveying"] | tokens["stepping"] | tokens["counting"]) != 0
        return (tokens["ending"] == RUNNING) & (busy | ~at_limit)

    def _remark(self, running: bool) -> str:
        advice = _TRY_AUTO if self._instance.differentiable else "try another --step or --starts"
        if running:
            return f"Or {advice}."
        if self._instance.feasibility:
            return (
                "The excess stopped falling, so the inequalities may have no common solution; "
                f"that is not proved. Loosen the levels, or {advice}."
            )
        return (
            "A whole cycle returned to where it began: the components pull against each other, "
            f"and x need not minimise their sum. To go further, {advice}."
        )
