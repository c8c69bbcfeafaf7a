"""Some of a feasibility problem's inequalities, as a problem of their own."""

import copy
from itertools import pairwise

import numpy as np

from distsum.core.types import Array
from distsum.parallel.team import Team
from distsum.prepare.block import ComponentBlock
from distsum.prepare.presolved import PresolvedProblem


def width(presolved: PresolvedProblem) -> float:
    """The numbers that an inequality stores, on average."""
    return presolved.block.entries / presolved.m


def subset(whole: PresolvedProblem, rows: Array, x: Array, team: Team) -> PresolvedProblem:
    """Collective on `team`: the inequalities with these ascending numbers, to be started from x.

    It has the variables and the region of the whole, so points and multipliers carry over.
    """
    offsets, cuts = whole.problem._offsets, np.searchsorted(rows, whole.problem._offsets)
    problem = copy.copy(whole.problem)
    problem._groups = [
        group if end - first == group.m else group._with_rows(rows[first:end] - offset)
        for group, offset, (first, end) in zip(
            problem._groups, offsets, pairwise(cuts), strict=False
        )
        if first < end
    ]
    problem._offsets, problem.m = np.unique(cuts).tolist(), len(rows)
    preparation = copy.copy(whole.preparation)
    original = preparation.original = copy.copy(preparation.original)
    original.problem, original.block, original.team = problem, ComponentBlock(problem, team), team
    original.layout, preparation.x0 = original.block.layout, x
    preparation.block = original.block.with_terms(lambda term: term.moved(preparation.origin))
    return PresolvedProblem(preparation, whole.block.data.tolerance, whole.control)


def in_block(whole: PresolvedProblem, rows: Array, values: Array) -> Array:
    """From a value for each row of a subset, one for each of this rank's; 0 for the others."""
    first, end = whole.layout.first, whole.layout.end
    own, spread = (first <= rows) & (rows < end), np.zeros(end - first)
    spread[rows[own] - first] = values[own]
    return spread
