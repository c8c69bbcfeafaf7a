"""The ring with its cycle cut into K strings, which run at once from the same x and are joined.

Each string is a token of its own. The start's token begins and ends every lap, on all ranks alike.
The ends of the strings are joined by their mean, or for convex inequalities by cuts.py. That pays
on a thin set even with one string, so the scout of `auto` turns to it when its sweeps slow down.
"""

import logging

import numpy as np

from distsum.compiled.structs import address_of, scratch
from distsum.core.errors import InputError
from distsum.core.types import Array
from distsum.methods.base import Plan
from distsum.methods.incremental.cuts import Cuts
from distsum.methods.incremental.dense import add_gain
from distsum.methods.incremental.settings import is_large
from distsum.methods.incremental.token import NO_PROGRESS, RUNNING, token_type
from distsum.methods.incremental.walk import POLYAK
from distsum.methods.incremental.walker import Walker
from distsum.methods.state import State, nested
from distsum.parallel.layout import Layout
from distsum.prepare.curvature import has_convex_residuals
from distsum.prepare.presolved import PresolvedProblem
from distsum.process.memory import require

log = logging.getLogger("distsum")
_FEWEST_VARIABLES = 500  # for a scout to turn to cuts: with fewer, Newton steps are quicker
_PATIENCE = 100  # with cuts, a scout's excess must halve in this many cycles, and as many as so far
_VECTORS = 4  # of n numbers for each string, while they are joined
# What a string takes from its start's token when a lap begins, and what it counts afresh.
_FROM_START = ("iteration", "step", "surveying", "stepping")
_FROM_ZERO = ("total", "size", "unmet", "stepped", "moved", "lap_longest", "gain")


class Ring(Walker):
    def __init__(self, presolved: PresolvedProblem, plan: Plan, *, scouting: bool = False) -> None:
        self._count = count = plan.options.strings
        if count > presolved.m:
            raise InputError(f"strings must be at most {presolved.m}, the number of components")
        super().__init__(presolved, plan, "ring", scouting=scouting)
        self._cuts: list[Cuts] = []
        if count > 1:
            self._use_strings()

    def state(self) -> State:
        return super().state() | (self._string_state() if self._walk.in_strings else {})

    def restore(self, state: State) -> None:
        super().restore(state)
        if "strings/z" in state:
            self._use_strings()
            for name, array in self._string_state().items():
                array[...] = state[name]

    def _string_state(self) -> State:
        strings = self._strings
        state = nested("strings", {name: strings[name] for name in strings.dtype.names or ()})
        for start, cuts in enumerate(self._cuts):
            state |= nested(f"cuts/{start}", cuts.state())
        return state

    def _use_strings(self) -> None:
        presolved, w, tokens, count = self._instance, self._walk, self._tokens, self._count
        total = len(tokens) * count
        require(8.0 * _VECTORS * total * presolved.n, f"{total} strings", "use fewer strings")
        self._strings = scratch(total, dtype=token_type(presolved.n, w.warm_length, string=True))
        self._edges = _edges(presolved.layout, count) * w.positions // presolved.m
        self._strings["start"] = np.repeat(tokens["start"], count)
        self._strings["stop"] = self._strings["position"] = np.tile(self._edges[1:], len(tokens))
        w.in_strings, w.add_gain = 1, add_gain.address
        if self._has_cuts():
            self._cuts = [Cuts(count, w.weight) for _ in tokens]
        if self._scouting and w.patience:
            w.patience, w.patience_grows = _PATIENCE, 1

    def _has_cuts(self) -> bool:
        presolved = self._instance
        if not presolved.feasibility or presolved.block.custom or self._walk.rule.kind != POLYAK:
            return False
        with presolved.team.together():
            convex = all(has_convex_residuals(p, presolved.activity) for p in presolved.block.parts)
        return not presolved.team.any(not convex)[0]

    def _round(self) -> None:
        """In strings, one lap at most."""
        if not self._walk.in_strings:
            super()._round()
            return self._speed_up()
        presolved, strings = self._instance, self._strings
        of_start = strings.reshape(-1, self._count)
        going = np.flatnonzero(self._going()).tolist()
        for start in going:
            if not _in_lap(of_start[start, 0]):
                self._launch(start, of_start[start])
        self._relay(strings, np.flatnonzero(_unfinished(strings)))
        with presolved.team.together():
            presolved.callbacks.check()
            for start in going:
                if _in_lap(of_start[start, 0]) and not _unfinished(of_start[start]).any():
                    self._join(start, of_start[start])
        if presolved.team.rank:  # all have made the same records
            self._records = []

    def _speed_up(self) -> None:
        token = self._tokens[0]
        slow, presolved = self._scouting and token["ending"] == NO_PROGRESS, self._instance
        if slow and is_large(presolved) and presolved.n >= _FEWEST_VARIABLES and self._has_cuts():
            log.info("ring: the sweeps are slow; going on with cuts")
            token["ending"], token["mark_iteration"] = RUNNING, token["iteration"]
            self._use_strings()

    def _run_start(self, start: int) -> None:
        """The kernel ends the start's lap, if that is complete, and begins the next."""
        self._work(address_of(self._tokens) + start * self._tokens.itemsize, start)

    def _launch(self, start: int, strings: Array) -> None:
        token = self._tokens[start]
        if not _in_lap(token) or token["position"] == token["stop"]:
            self._run_start(start)
        if token["ending"] != RUNNING or not _in_lap(token):
            return
        for name in _FROM_START:
            strings[name] = token[name]
        for name in _FROM_ZERO:
            strings[name] = 0
        strings["z"], strings["position"] = token["x"], self._edges[:-1]

    def _join(self, start: int, strings: Array) -> None:
        token = self._tokens[start]
        for name in ("total", "size"):
            token[name] = sum(strings[name].tolist())
        for name in ("unmet", "stepped", "moved", "lap_longest", "ending"):
            token[name] = max(strings[name].tolist())
        if token["stepped"] and token["ending"] == RUNNING:
            token["z"] = self._joined(start, strings)
        token["position"], strings["surveying"], strings["stepping"] = token["stop"], 0, 0
        strings["position"] = strings["stop"]
        self._run_start(start)

    def _joined(self, start: int, strings: Array) -> Array:
        token, region = self._tokens[start], self._instance.region
        x, moves = token["x"], strings["z"] - token["x"]
        cuts = self._cuts[start] if self._cuts else None
        z = None
        if cuts is not None and (step := cuts.step(moves, strings["gain"])) is not None:
            z = self._instance.project.attempt(x + step, self._walk.weight, token["warm"])
        if z is None:
            z = np.clip(x + moves.mean(axis=0), region.lb, region.ub)
        if cuts is not None:
            cuts.follow(z - x)
        return z


def _edges(layout: Layout, count: int) -> Array:
    """Where the strings begin and end: as the blocks of that many ranks do."""
    if count > layout.leaves:
        return np.arange(count + 1) * layout.m // count
    return layout.edges[-(-np.arange(count + 1) * layout.leaves // count)]


def _in_lap(token: np.void) -> bool:
    return bool(token["surveying"] or token["stepping"])


def _unfinished(strings: Array) -> Array:
    return (strings["position"] < strings["stop"]) & (strings["ending"] == RUNNING)
