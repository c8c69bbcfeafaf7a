"""The ring with string averaging (Censor, Elfving and Herman 2001).

A cycle is cut into K *strings* of consecutive components. All are swept from the same x, at once if
they lie on different ranks, and their end points are then joined into the next x. K = 1 is the
paper's Algorithm 1. The join is the mean of the end points, or for convex inequalities a projection
onto the cuts that the sweeps prove. Cuts pay on a thin solution set even with K = 1, so the first
stage of `auto` turns to them when its plain cycles become slow.

The strings follow the layout of the components, which balance.py cuts for equal work.

Each string has a token of its own, which travels. The start's token stays, and every rank does the
same with it: begin a pass, join the strings, and end the pass.
"""

import logging

import numpy as np

from distsum.compiled.structs import address_of, scratch
from distsum.core.errors import InputError
from distsum.core.types import Array
from distsum.interface.log import explain
from distsum.methods.base import Plan
from distsum.methods.incremental.settings import is_large_system
from distsum.methods.incremental.solver import IncrementalSolver
from distsum.methods.incremental.step import add_gain
from distsum.methods.incremental.token import (
    NO_PROGRESS,
    RUNNING,
    restore_tokens,
    save_tokens,
    token_type,
)
from distsum.methods.incremental.workspace import POLYAK
from distsum.methods.state import Fields, State, nested, unnested
from distsum.parallel.layout import Layout
from distsum.prepare.curvature import has_convex_residuals
from distsum.prepare.presolved import PresolvedProblem
from distsum.process.memory import require
from distsum.sets.qp import least_nonnegative

log = logging.getLogger("distsum")
_FEWEST_VARIABLES = 500  # for a warm-up to turn to cuts; with fewer, Newton steps are quicker
_WARM_UP_PATIENCE = 100  # cycles in which its excess must then halve, plus as many as so far
_VECTORS_PER_STRING = 4  # the memory that a join needs, in vectors of n numbers

_OLD_CUTS = 24  # how many cuts of earlier cycles are kept; more hardly save a cycle
_RELAXATION = 1.5  # of the projection onto the cuts; any factor in (0, 2) is Fejér monotone
# The Gram matrix of the cuts' unit normals is singular if a row is unused or two cuts are parallel.
# This multiple of the identity makes the dual problem strictly concave.
_REGULARISATION = 1e-12

# The fields that a string copies from its start when a pass begins, and those that it accumulates.
_COPIED = ("iteration", "step_length", "evaluating", "stepping")
_SUMMED = ("partial_sum", "absolute_sum")
_MAXIMISED = ("any_active", "stepped", "moved", "cycle_longest_step")


class Ring(IncrementalSolver):
    """The `Method` for the ring, with any number of strings. `warm_up` readies it for `auto`."""

    def __init__(self, presolved: PresolvedProblem, plan: Plan, *, warm_up: bool = False) -> None:
        self._string_count = plan.options.strings
        if self._string_count > presolved.m:
            raise InputError(f"strings must be at most {presolved.m}, the number of components")
        super().__init__(presolved, plan, "ring", warm_up=warm_up)
        self._cuts: list[Cuts] = []  # for each start; empty if the join is the mean
        if self._string_count > 1:
            self._use_strings()
            join = "cuts" if self._cuts else "their mean"
            explain("ring: %d strings, joined by %s", self._string_count, join)

    def state(self) -> State:
        state = super().state()
        if self._work.in_strings:
            state |= nested("strings", save_tokens(self._strings))
        for start, cuts in enumerate(self._cuts):
            state |= nested(f"cuts/{start}", cuts.state())
        return state

    def restore(self, state: State) -> None:
        super().restore(state)
        if strings := unnested("strings", state):
            self._use_strings()
            restore_tokens(self._strings, strings)
            self._edges[1:] = self._strings["end"][: self._string_count]  # a run keeps its edges
            for start, cuts in enumerate(self._cuts):
                cuts.restore(unnested(f"cuts/{start}", state))

    def _use_strings(self) -> None:
        """Give every start its strings, and its cuts if they are valid. Collective."""
        presolved, work, tokens = self._presolved, self._work, self._tokens
        count = self._string_count
        total = len(tokens) * count
        needed = 8.0 * _VECTORS_PER_STRING * total * presolved.n
        require(needed, f"{total} strings", "use fewer strings")
        self._strings = scratch(total, dtype=token_type(presolved.n, work.warm_length, string=True))
        self._edges = _string_edges(presolved.layout, count) * work.positions // presolved.m
        self._strings["start"] = np.repeat(tokens["start"], count)
        self._strings["end"] = self._strings["position"] = np.tile(self._edges[1:], len(tokens))
        work.in_strings, work.add_gain = 1, add_gain.address
        if self._cuts_are_valid():
            self._cuts = [Cuts(count, work.weight) for _ in tokens]
        if self._first_stage and work.patience:
            work.patience, work.patience_grows = _WARM_UP_PATIENCE, 1

    def _cuts_are_valid(self) -> bool:
        """Return whether all steps are Polyak steps on convex inequalities. Collective."""
        presolved = self._presolved
        if not presolved.feasibility or presolved.block.custom or self._work.rule.kind != POLYAK:
            return False
        with presolved.team.together():
            convex = all(
                has_convex_residuals(part, presolved.activity) for part in presolved.block.parts
            )
        return not presolved.team.any(not convex)[0]

    def _round(self) -> None:
        """Advance the running starts. With strings, a round makes at most one pass."""
        if not self._work.in_strings:
            super()._round()
            self._turn_to_cuts_if_slow()
            return
        presolved, strings = self._presolved, self._strings
        by_start = strings.reshape(-1, self._string_count)
        running = np.flatnonzero(self._running()).tolist()
        for start in running:
            if not _in_pass(by_start[start, 0]):
                self._launch(start, by_start[start])
        self._relay(strings, np.flatnonzero(_unfinished(strings)))
        with presolved.team.together():
            presolved.callbacks.check()
            for start in running:
                if _in_pass(by_start[start, 0]) and not _unfinished(by_start[start]).any():
                    self._join(start, by_start[start])
        if presolved.team.rank:  # all ranks have made the same records, and one copy is enough
            self._records = []

    def _turn_to_cuts_if_slow(self) -> None:
        """Let a warm-up that has stalled on a large convex system go on with cuts."""
        token, presolved = self._tokens[0], self._presolved
        if not self._first_stage or token["status"] != NO_PROGRESS:
            return
        large = is_large_system(presolved) and presolved.n >= _FEWEST_VARIABLES
        if large and self._cuts_are_valid():
            log.info("ring: the sweeps are slow; going on with cuts")
            token["status"], token["reference_iteration"] = RUNNING, token["iteration"]
            self._use_strings()

    def _next_pass(self, start: int) -> None:
        """Have the kernel end the start's pass, if that is complete, and begin the next."""
        self._call_kernel(address_of(self._tokens) + start * self._tokens.itemsize, start)

    def _launch(self, start: int, strings: Array) -> None:
        """Set the strings of a start to the beginning of its next pass, if it has one."""
        token = self._tokens[start]
        if not _in_pass(token) or token["position"] == token["end"]:
            self._next_pass(start)
        if token["status"] != RUNNING or not _in_pass(token):
            return
        for name in _COPIED:
            strings[name] = token[name]
        for name in (*_SUMMED, *_MAXIMISED, "gain"):
            strings[name] = 0
        strings["z"], strings["position"] = token["x"], self._edges[:-1]

    def _join(self, start: int, strings: Array) -> None:
        """Combine the finished strings into their start's token, and end its pass."""
        token = self._tokens[start]
        for name in _SUMMED:
            token[name] = sum(strings[name].tolist())
        for name in (*_MAXIMISED, "status"):
            token[name] = max(strings[name].tolist())
        if token["stepped"] and token["status"] == RUNNING:
            token["z"] = self._joined_point(start, strings)
        token["position"], strings["position"] = token["end"], strings["end"]
        strings["evaluating"] = strings["stepping"] = 0
        self._next_pass(start)

    def _joined_point(self, start: int, strings: Array) -> Array:
        """Return the next iterate: by the cuts where they give one, and otherwise the mean."""
        token, region = self._tokens[start], self._presolved.region
        x, moves = token["x"], strings["z"] - token["x"]
        cuts = self._cuts[start] if self._cuts else None
        z = None
        if cuts is not None and (step := cuts.add_and_project(moves, strings["gain"])) is not None:
            z = self._presolved.project.attempt(x + step, self._work.weight, token["warm_start"])
        if z is None:  # X is convex, so the mean leaves it only by rounding
            z = np.clip(x + moves.mean(axis=0), region.lb, region.ub)
        if cuts is not None:
            cuts.recentre(z - x)
        return z


def _string_edges(layout: Layout, count: int) -> Array:
    """Return where the strings begin and end. On `count` ranks, each is then one rank's block."""
    if count > layout.leaves:
        return np.arange(count + 1) * layout.m // count
    return layout.block_edges_for(count)


def _in_pass(token: np.void) -> bool:
    return bool(token["evaluating"] or token["stepping"])


def _unfinished(strings: Array) -> Array:
    return (strings["position"] < strings["end"]) & (strings["status"] == RUNNING)


class Cuts:
    """Half-spaces that contain every solution, proved by sweeps, and the projection onto them all.

    A Polyak step z → z + δ = P_X(z − τg) on a convex residual h has g·(z − s) ≥ h for each solution
    s, and the projection only comes nearer to s. Together these give

        ‖z − s‖² − ‖z + δ − s‖² ≥ 2τh + δ·(δ + 2τg),

    which the kernels add up as the *gain* of a sweep. For a sweep from x to x + d, expanding the
    squares leaves the cut d·(s − x) ≥ (‖d‖² + gain)/2. Projecting x onto the latest cuts is Fejér
    monotone: it never moves x away from a solution. It also follows a thin set far faster than the
    sweeps do, which zigzag across it.

    The cuts are held as normals·(s − x) ≥ depths, with unit normals, for the current iterate x and
    in variables scaled to the workspace's metric. The oldest is overwritten first, and unused rows
    are zero.
    """

    _STORED = Fields(normals="_normals", depths="_depths", gram="_gram", added="_added")

    def __init__(self, strings: int, weight: Array) -> None:
        capacity = strings + _OLD_CUTS
        self._scale = np.sqrt(weight)
        self._normals, self._depths = np.zeros((capacity, len(weight))), np.zeros(capacity)
        self._gram = np.zeros((capacity, capacity))  # normals·normalsᵀ
        self._added = 0  # the number of cuts so far
        self._regularisation = _REGULARISATION * np.eye(capacity)

    def add_and_project(self, moves: Array, gains: Array) -> Array | None:
        """Add the cuts of these sweeps, and return the relaxed step from x onto all the cuts.

        The result is None if the sweeps prove no new cut, or if the cuts have no common point.
        """
        moves = moves / self._scale
        lengths = np.linalg.norm(moves, axis=1)
        depths = (lengths + gains / lengths) / 2
        new = (lengths > 0) & (depths > 0) & np.isfinite(depths)
        if not new.any():
            return None
        slots = (self._added + np.arange(new.sum())) % len(self._depths)
        self._added += len(slots)
        self._normals[slots], self._depths[slots] = moves[new] / lengths[new, None], depths[new]
        self._gram[slots] = self._normals[slots] @ self._normals.T
        self._gram[:, slots] = self._gram[slots].T
        # The step is normalsᵀλ, where λ ≥ 0 maximises the dual function λ·depths − ½λᵀ·gram·λ.
        deepest = self._depths.max()
        multipliers = least_nonnegative(self._gram + self._regularisation, -self._depths / deepest)
        if multipliers is None:
            return None
        return _RELAXATION * deepest * multipliers @ self._normals * self._scale

    def recentre(self, move: Array) -> None:
        """Express the cuts relative to the next iterate, x + move."""
        self._depths -= self._normals @ (move / self._scale)

    def state(self) -> State:
        return self._STORED.save(self)

    def restore(self, state: State) -> None:
        self._STORED.restore(self, {key: array.copy() for key, array in state.items()})
