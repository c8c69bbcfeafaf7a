"""Runs ring, random or sgpm: one token for each start, all in flight at once."""

import bisect
import logging
import math

import numpy as np

from distsum._memory import require
from distsum._options import ORDERS, Diminishing
from distsum._result import STAGES, row_type
from distsum._types import Array
from distsum.compiled.clock import new_clock
from distsum.compiled.structs import address_of, scratch
from distsum.methods.base import Outcome, Plan, State
from distsum.methods.evidence import Evidence
from distsum.methods.incremental import random, ring, sgpm, walk
from distsum.methods.incremental.rules import set_rule
from distsum.parallel.relay import PARK, relay
from distsum.prepared.instance import Instance
from distsum.sets.projector import ProjectionError

log = logging.getLogger("distsum")
KERNELS = {"ring": ring.run, "random": random.run, "sgpm": sgpm.run}
_TRY_AUTO = "use --method auto, which ends with gradient steps"


class Walker:
    """With `scouting`, as the first stage of `auto`: in scaled variables, and quick to give up."""

    def __init__(
        self, instance: Instance, plan: Plan, name: str, *, scouting: bool = False
    ) -> None:
        self._instance, self._plan, self._name, self._scouting = instance, plan, name, scouting
        options, m, n = plan.options, instance.m, instance.n
        starts = 1 if scouting else options.starts or 1
        kind = walk.token_type(n, len(instance.project.new_warm()))
        due_offset = watch = len(instance.project.new_watch())
        if instance.feasibility and name == "ring":
            watch += instance.layout.end - instance.layout.first
        require(starts * (kind.itemsize + 8 * watch), f"{starts} starts", "use fewer starts")
        self._tokens = tokens = scratch(starts, dtype=kind)
        self._watches = scratch(starts, watch)
        begin = instance.start if scouting else instance.plain_start
        tokens["x"] = tokens["z"] = tokens["best_x"] = [
            begin(k, options.seed) for k in range(starts)
        ]
        tokens["start"], tokens["surveyed"], tokens["unit"] = range(starts), -1, -1.0
        tokens["odometer"] = np.linalg.norm(tokens["x"], axis=1)
        tokens["best"], tokens["mark"], tokens["fun"] = math.inf, math.inf, math.nan

        self._walk = w = walk.Walk(block=instance.block.data, m=m, seed=options.seed)
        scaled = scouting and options.step is None
        w.weight = (instance.scale / instance.scale.max()) ** 2 if scaled else np.ones(n)
        w.euclidean = bool((w.weight == 1).all())
        w.highest_lb, w.lowest_ub = instance.region.lb.max(), instance.region.ub.min()
        instance.block.bind_combine()
        if not scouting:
            instance.project.natural_weight = instance.scale**2
        self._warned = False
        step = set_rule(w, instance, name, options, tokens["x"][0])
        if scaled and not instance.feasibility:  # a cycle is to move x by about its size at most
            w.length = w.fallback = float(f"{w.fallback * min(1.0, 10 / m):.2g}")
            step = Diminishing(w.length)
        cycle = m if name == "random" else 1
        usual = 1000 if name == "ring" else max(10_000, 100 * cycle)
        self.limit = usual if options.max_iter is None else options.max_iter
        w.projection, w.order = instance.project.data.address, ORDERS.index(options.order)
        w.feasibility, w.bound, w.due_offset = instance.feasibility, instance.bound, due_offset
        w.record_every, w.thin = options.record_every or cycle, options.record_every is None
        w.survey_every = 1 if w.rule == walk.DYNAMIC else w.record_every
        if instance.feasibility and options.tol > 0:
            w.patience = 20 if scouting else 2000 if name == "sgpm" else 100 * cycle
            w.halve_after = 5 * cycle * (options.step is None and w.rule == walk.SCHEDULE)
            w.patience_grows, w.progress = not scouting, 0.5 if scouting else 0.999
        w.fused = w.rule != walk.DYNAMIC and not w.halve_after and not plan.watched
        w.record_width = walk.RECORD + n * plan.keeps_x
        w.record_capacity = 1 if plan.watched else max(1, 2**16 // w.record_width)
        w.records = np.empty((w.record_capacity, w.record_width))
        w.direction, w.before = scratch(n), scratch(n)
        w.memo_x, w.memo_z = scratch(2 * n + 1), scratch(2 * n + 1)
        self._clock, self._run = new_clock(instance.callbacks.failed), KERNELS[name].run
        # Records of starts that have run ahead of the others.
        self._waiting = np.empty((0, w.record_width))
        self._best_row = math.inf
        log.info("%s: %s steps%s", name, step, f", {starts} starts" if starts > 1 else "")

    @property
    def done(self) -> bool:
        return not self._going().any()

    def advance(self, until: float) -> Array:
        instance, w, tokens = self._instance, self._walk, self._tokens
        team, edges = instance.team, instance.layout.block_edges.tolist()
        self._clock.deadline = until
        w.clock, w.epoch, w.limit = self._clock, instance.control.epoch, self.limit
        instance.project.weight[:] = w.weight
        run, address, watched, records = self._run, w.address, self._plan.watched, []
        token, watch = address_of(tokens), address_of(self._watches)
        token_bytes, watch_bytes = tokens.itemsize, self._watches[0].nbytes

        def work(k: int) -> int:
            wanted = run(address, token + k * token_bytes, watch + k * watch_bytes)
            if count := w.recorded:
                records.append(w.records[:count].copy())
                w.recorded = 0
                if watched:
                    return PARK
            if wanted >= 0:
                return bisect.bisect_right(edges, wanted) - 1
            return PARK if wanted == walk.PARKED else team.rank

        # The starts that lag go first. A token that resumes at the wrong rank is just passed on.
        going = np.flatnonzero(self._going())
        going = going[np.argsort(tokens["iteration"][going], kind="stable")]
        where = np.minimum(tokens["position"][going], instance.m - 1)
        holders = [(int(k), instance.layout.owner(p)) for k, p in zip(going, where, strict=True)]
        relay(team, tokens.view(np.uint8).reshape(len(tokens), -1), holders, work)
        error = instance.callbacks.take_error()
        errors, inexact, all_records = zip(
            *team.allgather((error, instance.project.inexact, records)), strict=True
        )
        if any(errors):
            team.raise_first(error)
        if any(inexact) and not self._warned:
            self._warned = True
            log.warning(
                "the variables' units differ too much for an exact Euclidean projection; some "
                "steps used a rescaled distance. Rescale the variables, or use --method auto"
            )
        if (tokens["ending"] == walk.LOST).any() and not self._scouting:
            raise ProjectionError()
        return self._merge([some for theirs in all_records for some in theirs])

    def outcome(self) -> Outcome:
        tokens, instance = self._tokens, self._instance
        current = tokens["surveyed"] == tokens["iteration"]
        solved = current & (tokens["met"] != 0)
        at_x = solved | (current & (tokens["fun"] <= tokens["best"]))
        values = np.where(at_x, tokens["fun"], tokens["best"])
        k = int(np.lexsort((values, ~solved))[0])
        token = tokens[k]
        # At rest, no component's step moves x, so each meets its own first-order conditions.
        at_rest = token["ending"] == walk.AT_REST and at_x[k] and not instance.feasibility
        settled, running = bool(solved[k] or at_rest), bool(token["ending"] == walk.RUNNING)
        values[tokens["surveyed"] < 0] = math.nan
        iterations, row = int(tokens["iteration"].max()), None
        if self.done:
            last = tokens[tokens["iteration"] == iterations]
            last = last[last["fun"].argmin()]
            step = last["longest" if self._walk.varying else "step"]
            record = [last["start"], iterations, last["fun"], values.min(), step, math.nan]
            row = self._rows(np.array([[*record, *last["x"][: instance.n * self._plan.keeps_x]]]))
        return Outcome(
            x=token["x" if at_x[k] else "best_x"].copy(),
            fun=float(values[k]),
            x_last=token["x"].copy(),
            iterations=iterations,
            evidence=Evidence(settled=settled, bound=instance.bound),
            at_limit=running and not settled,
            remark="" if settled else self._remark(running),
            unit=max(float(token["unit"]), 0.0),
            start_values=values,
            last_row=row,
        )

    def state(self) -> State:
        state = {name: self._tokens[name] for name in self._tokens.dtype.names or ()}
        waiting = self._waiting[:, : walk.RECORD + self._instance.n * self._plan.options.record_x]
        return state | {"waiting": waiting, "best_row": np.array(self._best_row)}

    def restore(self, state: State) -> None:
        for name in self._tokens.dtype.names or ():
            self._tokens[name] = state[name]
        self._waiting = np.full((len(state["waiting"]), self._walk.record_width), math.nan)
        self._waiting[:, : state["waiting"].shape[1]] = state["waiting"]
        self._best_row = float(state["best_row"])

    def _going(self) -> Array:
        tokens = self._tokens
        at_limit = (tokens["surveyed"] == tokens["iteration"]) & (tokens["iteration"] >= self.limit)
        busy = (tokens["surveying"] | tokens["stepping"] | tokens["counting"]) != 0
        return (tokens["ending"] == walk.RUNNING) & (busy | ~at_limit)

    def _merge(self, records: list[Array]) -> Array:
        """One row for each iteration that all starts have passed: that of the lowest start."""
        waiting = np.concatenate([self._waiting, *records])
        going = self._tokens["surveyed"][self._going()]
        ready = waiting[:, 1] <= (going.min() if going.size else math.inf)
        self._waiting, ready = waiting[~ready], waiting[ready]
        if not len(ready):
            return self._rows(ready)
        ready = ready[np.lexsort((ready[:, 0], ready[:, 2], ready[:, 1]))]
        firsts = np.flatnonzero(np.diff(ready[:, 1], prepend=-1))
        merged = ready[firsts]
        best = np.minimum(np.minimum.reduceat(ready[:, 3], firsts), self._best_row)
        merged[:, 3] = np.minimum.accumulate(best)
        merged[:, 5] = np.maximum.reduceat(ready[:, 5], firsts)
        self._best_row = merged[-1, 3]
        return self._rows(merged)

    def _rows(self, records: Array) -> Array:
        rows = np.zeros(len(records), row_type(records.shape[1] - walk.RECORD))
        for column, name in enumerate(("start", "iteration", "fun", "best", "step", "seconds")):
            rows[name] = records[:, column]
        rows["stage"], rows["bound"] = STAGES.index(self._name), self._instance.bound
        if self._plan.keeps_x:
            rows["x"] = records[:, walk.RECORD :]
        return rows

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
