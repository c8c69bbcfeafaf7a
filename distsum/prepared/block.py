"""The components that one rank holds."""

import copy
import socket
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from distsum._errors import located
from distsum._memory import require
from distsum._types import Array
from distsum.compiled.callbacks import Callbacks
from distsum.compiled.structs import scratch
from distsum.model.problem import Problem
from distsum.model.terms.base import Term
from distsum.model.terms.custom import CustomRows
from distsum.model.terms.rows import TermRows
from distsum.parallel.layout import Layout
from distsum.parallel.team import Team
from distsum.prepared.component import BlockData, PartData

_BYTES_PER_COMPONENT = 100  # signs, levels, bounds and their temporaries


@dataclass(eq=False)
class Part:
    """The rows of one group that lie in the block."""

    group: int
    first: int  # the problem's number for row 0
    top: TermRows
    bottom: TermRows | None
    sense: int  # +1 to minimise or stay below the level, −1 for the opposite
    level: Array | None
    optimal: Array | None
    clear_of_zero: Array = field(init=False)  # which denominators are, on all of X
    side: Array = field(init=False)
    least: Array = field(init=False)
    skip_at: Array = field(init=False)
    data: PartData = field(init=False)

    def __post_init__(self) -> None:
        self.side, self.clear_of_zero = np.ones(self.top.m), np.zeros(self.top.m, bool)
        self.least = np.full(self.top.m, -np.inf if self.level is None else 0.0)
        self.skip_at = self.least.copy()

    @property
    def terms(self) -> list[TermRows]:
        return [self.top] if self.bottom is None else [self.top, self.bottom]

    def place(self, i: int) -> str:
        return f"components[{self.group}], row {self.top.first + i}"


class Block:
    """Collective to build. Rows in files or generators are read here, and only this rank's."""

    def __init__(self, problem: Problem, team: Team) -> None:
        self.n = problem.n
        terms = [term for group in problem._groups for term in group._terms]
        self.custom = any(term._kind == "custom" for term in terms)
        self.entries = sum(term._entries() or term.m * term.n for term in terms)
        # Each leaf costs a whole gradient or Hessian, which a few sparse rows cannot pay for.
        leaves = max(64, min(self.entries // self.n, problem.m // 8))
        self.layout = layout = Layout(team, problem.m, leaves)
        self._check_memory(problem, sum(term._entries(unread=True) for term in terms))
        self.parts: list[Part] = []
        taken: dict[Any, Any] = {}
        with team.together():
            for k, group in enumerate(problem._groups):
                offset = problem._offsets[k]
                first = max(layout.first - offset, 0)
                end = min(layout.end - offset, group._numerator.m)
                if first >= end:
                    continue
                top, *bottom = (_take(term, first, end, taken) for term in group._terms)
                if isinstance(top, CustomRows):
                    top.offset = offset
                level, optimal = (
                    None if given is None else given[first:end]
                    for given in (group._level, group._optimal)
                )
                sense = -1 if problem.sense == "max" or group._at_least else 1
                below = bottom[0] if bottom else None
                self.parts.append(Part(k, offset + first, top, below, sense, level, optimal))

    def with_terms(self, change: Callable[[TermRows], TermRows]) -> Self:
        """A block of the changed terms, with nothing yet known of them."""
        block = copy.copy(self)
        block.parts = [
            replace(part, top=change(part.top), bottom=part.bottom and change(part.bottom))
            for part in self.parts
        ]
        return block

    def bind(self, scale: Array, tolerance: float, callbacks: Callbacks) -> None:
        """Compile or load the terms' kernels, and lay the block out for them."""
        width = self.entries // self.layout.m
        for part in self.parts:
            data = part.data = PartData(first=part.first, end=part.first + part.top.m, D=1.0)
            data.top = part.top.bind(scale, callbacks)
            if part.bottom is not None:
                data.ratio, data.bottom = 1, part.bottom.bind(scale, callbacks)
            if part.level is not None:
                data.inequality, data.level = 1, part.level
                plain = part.bottom is None or (part.top.never_negative and (part.level > 0).all())
                if plain and all(term.lipschitz for term in part.terms) and (part.side > 0).all():
                    data.lipschitz, data.steepness = 1, np.zeros(part.top.m)
            data.sense, data.side = part.sense, part.side
            data.least, data.skip_at = part.least, part.skip_at
            data.kinked, data.differentiable = part.top.kinked, part.top.differentiable
            data.stride = 1 if self.custom else 1 + 100_000 // (width + self.n)
        layout = self.layout
        self.data = BlockData(n=self.n, first=layout.first, end=layout.end, count=len(self.parts))
        self.data.parts = np.array([part.data.address for part in self.parts], np.int64)
        self.data.scale, self.data.tolerance = scale, tolerance
        self.data.scratch = scratch(self.n)

    def bind_curvature(self) -> None:
        for part in self.parts:
            for name, term in zip(("top", "bottom"), part.terms, strict=False):
                term.bind_curvature(getattr(part.data, name))

    def bind_combine(self) -> None:
        for part in self.parts:
            if part.top.combine and (part.bottom is None or part.data.bottom.along_row):
                part.data.top.combine = part.top.combine.address

    def joined(self, arrays: list[Array]) -> Array:
        """One array for the block, from one for each part."""
        return np.concatenate([[], *arrays])

    def _check_memory(self, problem: Problem, unread: int) -> None:
        layout, team = self.layout, self.layout.team
        own = (8 * unread / problem.m + _BYTES_PER_COMPONENT) * (layout.end - layout.first)
        needed, host = own + 8 * problem._region.entries, socket.gethostname()
        on_node = sum(size for name, size in team.allgather((host, needed)) if name == host)
        with team.together():
            what = f"this node's share of {problem.m:,} components in {problem.n:,} variables"
            remedy = "spread the ranks over more nodes, or make the problem smaller or sparse"
            require(needed, what, remedy, on_node=on_node)


def _take(term: Term, first: int, end: int, taken: dict[Any, Any]) -> TermRows:
    with located(term._place):
        return term._take(first, end, taken)
