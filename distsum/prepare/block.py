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
from distsum.prepare.part import Part, monotone_reformulation, parts_of
from distsum.process.memory import require

_BYTES_PER_COMPONENT = 100  # for signs, levels, bounds and their temporaries
# Sums run over a fixed tree (see `Layout`), whose leaves are ranges of components.
_FEWEST_LEAVES = 64  # enough for the ranks of one node
_SHORTEST_LEAF = 8  # components
_ENTRIES_PER_CLOCK_CHECK = 100_000  # that a kernel reads between two checks of the time


class ComponentBlock:
    """One rank's contiguous range of the components, as a list of `parts`. Building one is
    collective.

    Rows that come from files or generators are read here, and each rank reads only its own.
    `custom` and `entries` describe the whole problem: whether it has a Custom term, and how many
    numbers it stores.
    """

    def __init__(self, problem: Problem, team: Team, shares: Array | None = None) -> None:
        """`shares` are the edges of ranges of equal work, which `Layout` makes the blocks."""
        self.n = problem.n
        terms = [term for group in problem._groups for term in group._terms]
        self.custom = any(term._custom for term in terms)
        self.entries = sum(term._entries() or term.m * term.n for term in terms)
        # Each leaf costs a whole gradient or Hessian, so sparse rows get few leaves.
        leaves = max(_FEWEST_LEAVES, min(self.entries // self.n, problem.m // _SHORTEST_LEAF))
        self.layout = layout = Layout(team, problem.m, leaves, shares)
        self._check_memory(problem, sum(term._entries(unread=True) for term in terms))
        self.parts: list[Part] = []
        self.taken: dict[Any, Any] = {}  # the rows read so far, by (id of the array, first, end)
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
        """Return a block of the changed terms. Signs and bounds that were proved are not carried
        over.
        """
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
        """Compile or load the kernels of the terms, and fill in `data`, which kernels read."""
        work = self.entries // self.layout.m + self.n
        stride = 1 if self.custom else 1 + _ENTRIES_PER_CLOCK_CHECK // work
        for part in self.parts:
            part.data = _part_data(part, scale, callbacks)
            part.data.stride = stride
        layout = self.layout
        self.data = BlockData(n=self.n, first=layout.first, end=layout.end, count=len(self.parts))
        self.data.parts = np.array([part.data.address for part in self.parts], np.int64)
        self.data.scale, self.data.tolerance = scale, tolerance
        self.data.scratch = scratch(self.n)

    def bind_curvature(self) -> None:
        """Also bind the kernels for Hessians, which only some methods need."""
        for part in self.parts:
            for name, term in zip(("numerator", "denominator"), part.terms, strict=False):
                term.bind_curvature(getattr(part.data, name))

    def bind_combine(self) -> None:
        """Also bind the kernels that form the direction of a ratio in one pass, where terms have
        one.
        """
        for part in self.parts:
            if part.numerator.combine and (
                part.denominator is None or part.data.denominator.along_row
            ):
                part.data.numerator.combine = part.numerator.combine.address

    def joined(self, arrays: list[Array]) -> Array:
        """Concatenate one array for each part into one for the block."""
        return np.concatenate([[], *arrays])

    def _check_memory(self, problem: Problem, unread: int) -> None:
        """Collective: refuse the problem if the ranks on this node would not have the memory for
        it.
        """
        layout, team = self.layout, self.layout.team
        own = (8 * unread / problem.m + _BYTES_PER_COMPONENT) * (layout.end - layout.first)
        needed, host = own + 8 * problem._region.entries, socket.gethostname()
        on_node = sum(size for name, size in team.allgather((host, needed)) if name == host)
        with team.together():
            what = f"this node's share of {problem.m:,} components in {problem.n:,} variables"
            remedy = "spread the ranks over more nodes, or make the problem smaller or sparse"
            require(needed, what, remedy, on_node=on_node)


def _part_data(part: Part, scale: Array, callbacks: Callbacks) -> PartData:
    m = part.numerator.m
    data = PartData(first=part.first, end=part.first + m, D=1.0)
    data.numerator = part.numerator.bind(scale, callbacks)
    if part.denominator is not None:
        data.ratio, data.denominator = 1, part.denominator.bind(scale, callbacks)
    if part.level is None:
        data.level = np.zeros(m)
    else:
        data.inequality, data.level = 1, part.level
        if _has_lipschitz_residuals(part, part.level):
            data.lipschitz, data.steepness = 1, np.zeros(m)
    if part.chain is not None:
        outer = part.chain.bind()
        data.chained, data.factor = 1, np.ascontiguousarray(part.chain.factor)
        data.outer = 0 if outer is None else outer.address
        data.limit = part.least if part.limit is None else part.limit
        data.hold(outer)
    data.sense = data.df_dr = part.sense
    data.denominator_sign, data.level_sign = part.denominator_sign, part.level_sign
    data.least, data.skip_at = part.least, part.skip_at
    data.kinked, data.differentiable = part.kinked, part.numerator.differentiable
    return data


def _has_lipschitz_residuals(part: Part, level: Array) -> bool:
    """Tell whether N − level·D is Lipschitz, and is negative only where the inequality holds."""
    implies_positive_denominator = part.denominator is None or (
        part.numerator.never_negative and (level > 0).all()
    )
    return bool(
        implies_positive_denominator
        and all(term.lipschitz for term in part.terms)
        and (part.denominator_sign > 0).all()
    )
