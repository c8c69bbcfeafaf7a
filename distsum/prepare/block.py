"""The components that one rank holds."""

import copy
import socket
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import numpy as np

from distsum.compiled.callbacks import Callbacks
from distsum.compiled.structs import scratch
from distsum.core.types import Array
from distsum.model.problem import Problem
from distsum.model.terms.rows import TermRows
from distsum.parallel.layout import Layout
from distsum.parallel.team import Team
from distsum.prepare.component import BlockData, PartData
from distsum.prepare.monotone import monotone_reformulation
from distsum.prepare.part import Part, parts_of
from distsum.process.memory import require

_BYTES_PER_COMPONENT = 100  # signs, levels, bounds and their temporaries
_FEWEST_LEAVES, _SHORTEST_LEAF = 64, 8  # enough for a node's ranks; and in components
_UNCLOCKED = 100_000  # entries that a kernel reads between two looks at the clock


class ComponentBlock:
    """Collective to build. Rows in files or generators are read here, and only this rank's."""

    def __init__(self, problem: Problem, team: Team) -> None:
        self.n = problem.n
        terms = [term for group in problem._groups for term in group._terms]
        self.custom = any(term._kind == "custom" for term in terms)
        self.entries = sum(term._entries() or term.m * term.n for term in terms)
        # Each leaf costs a whole gradient or Hessian, which a few sparse rows cannot pay for.
        leaves = max(_FEWEST_LEAVES, min(self.entries // self.n, problem.m // _SHORTEST_LEAF))
        self.layout = layout = Layout(team, problem.m, leaves)
        self._check_memory(problem, sum(term._entries(unread=True) for term in terms))
        self.parts: list[Part] = []
        self.taken: dict[Any, Any] = {}  # rows, by their array's id, the first and the end
        with team.together():
            for k, group in enumerate(problem._groups):
                offset = problem._offsets[k]
                span = max(layout.first - offset, 0), min(layout.end - offset, group.m)
                goal = -1 if problem._maximised or group._at_least else 1
                if span[0] < span[1]:
                    self.parts += parts_of(group, k, offset, span, goal, self.taken)
        for part in self.parts:
            part.labels = lambda: problem._labels["components"]
        if problem._is_minimax:
            self.parts = [
                replace(monotone_reformulation(part), in_front=True) for part in self.parts
            ]

    def with_terms(self, change: Callable[[TermRows], TermRows]) -> Self:
        """A block of the changed terms, with nothing yet known of them."""
        block = copy.copy(self)
        block.parts = [
            replace(
                part,
                numerator=part.numerator.mapped(change),
                denominator=part.denominator and part.denominator.mapped(change),
            )
            for part in self.parts
        ]
        return block

    def bind(self, scale: Array, tolerance: float, callbacks: Callbacks) -> None:
        """Compile or load the terms' kernels, and lay the block out for them."""
        width = self.entries // self.layout.m
        for part in self.parts:
            data = part.data = PartData(first=part.first, end=part.first + part.numerator.m, D=1.0)
            data.numerator = part.numerator.bind(scale, callbacks)
            if part.denominator is not None:
                data.ratio, data.denominator = 1, part.denominator.bind(scale, callbacks)
            if part.level is not None:
                data.inequality, data.level = 1, part.level
                plain = part.denominator is None or (
                    part.numerator.never_negative and (part.level > 0).all()
                )
                if (
                    plain
                    and all(term.lipschitz for term in part.terms)
                    and (part.denominator_sign > 0).all()
                ):
                    data.lipschitz, data.steepness = 1, np.zeros(part.numerator.m)
            else:
                data.level = np.zeros(part.numerator.m)
            if part.chain is not None:
                outer = part.chain.bind()
                data.chained, data.factor = 1, np.ascontiguousarray(part.chain.factor)
                data.outer, data.limit = (
                    0 if outer is None else outer.address,
                    part.least if part.limit is None else part.limit,
                )
                data.hold(outer)
            data.sense, data.denominator_sign, data.level_sign = (
                part.sense,
                part.denominator_sign,
                part.level_sign,
            )
            data.df_dr = part.sense
            data.least, data.skip_at = part.least, part.skip_at
            data.kinked, data.differentiable = part.kinked, part.numerator.differentiable
            data.stride = 1 if self.custom else 1 + _UNCLOCKED // (width + self.n)
        layout = self.layout
        self.data = BlockData(n=self.n, first=layout.first, end=layout.end, count=len(self.parts))
        self.data.parts = np.array([part.data.address for part in self.parts], np.int64)
        self.data.scale, self.data.tolerance = scale, tolerance
        self.data.scratch = scratch(self.n)

    def bind_curvature(self) -> None:
        for part in self.parts:
            for name, term in zip(("numerator", "denominator"), part.terms, strict=False):
                term.bind_curvature(getattr(part.data, name))

    def bind_combine(self) -> None:
        for part in self.parts:
            if part.numerator.combine and (
                part.denominator is None or part.data.denominator.along_row
            ):
                part.data.numerator.combine = part.numerator.combine.address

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
