"""Matrices that are mostly zeros but were given whole, as tables and JSON give them, go sparse.

Methods are chosen by how many numbers a problem stores, and make many passes over those. A glance
at a few rows decides, the same in memory as in a file, where it is of rows that have been read.
"""

import copy
import math
from dataclasses import replace
from typing import Any

import numpy as np

from distsum.core.types import Array, Matrix
from distsum.inputs.arrays import LazyRows, as_csr, take_rows
from distsum.model.group import Group
from distsum.model.problem import Problem
from distsum.model.terms.base import Term
from distsum.model.terms.combined import Combined
from distsum.prepare.block import ComponentBlock

_FEWEST = 20_000  # places: a smaller matrix is quick in either form
_NARROWEST = 32  # columns: a shorter row is read sooner whole than by its indices
_FILLED = 0.1  # the share of the places at which both forms take about as long
_GLANCED = 32  # rows, spread over the matrix; fewer, if so many have more than _FEWEST places


def sparsified(problem: Problem, block: ComponentBlock) -> Problem:
    """Collective: the same problem; the very same object if it has no such matrix."""
    found: dict[int, LazyRows | None] = {}  # by the matrix's id, since terms may share one

    def thin_term(term: Term) -> Term:
        if isinstance(term, Combined):
            return Combined(term.m, [(thin_term(t), w) for t, w in term._weighted], term._names)
        if not term._arrays:
            return term
        name = term._matrix
        if id(matrix := getattr(term, name)) not in found:
            found[id(matrix)] = _as_sparse(name, matrix, block)
        if found[id(matrix)] is not None:
            term = copy.copy(term)
            setattr(term, name, found[id(matrix)])
        return term

    def thin_group(group: Group) -> Group:
        numerator, *denominator = map(thin_term, group._terms)
        return replace(
            group, _numerator=numerator, _denominator=denominator[0] if denominator else None
        )

    if problem.n < _NARROWEST:
        return problem
    thin, region = copy.copy(problem), problem._region
    thin._groups = [thin_group(group) for group in problem._groups]
    thin._inequalities = [thin_group(group) for group in problem._inequalities]
    names = [name for name in ("A_ub", "A_eq") if _as_sparse(name, getattr(region, name), block)]
    rows: dict[str, Any] = {name: as_csr(getattr(region, name)) for name in names}
    thin._region = replace(region, **rows)
    return thin if rows or any(found.values()) else problem


def _as_sparse(name: str, matrix: Any, block: ComponentBlock) -> LazyRows | None:
    """With all axes but the last as its rows, and an estimate of its entries."""
    lazy = isinstance(matrix, LazyRows) and matrix.entries is None
    if not (lazy or isinstance(matrix, np.ndarray)) or math.prod(matrix.shape) < _FEWEST:
        return None
    m, width, n = matrix.shape[0], math.prod(matrix.shape[1:]), matrix.shape[-1]
    count, k = min(_GLANCED, m, 1 + _FEWEST // width), width // n
    chosen = np.arange(1, 2 * count, 2) * m // (2 * count)
    if not lazy:
        filled = int(np.count_nonzero(matrix[chosen] != 0))
    else:
        counts = dict(block.layout.team.pooled(_counts_in_block(matrix, chosen, block)))
        filled = sum(counts.get(i, width) for i in chosen.tolist())
    if filled > _FILLED * count * width:
        return None

    def read(first: int, end: int) -> Matrix:
        rows = take_rows(name, matrix, first // k, -(-end // k)).reshape(-1, n)
        return as_csr(rows[first % k :][: end - first])

    return LazyRows((m * k, n), read, max(filled * m // count, m * k))


def _counts_in_block(
    matrix: LazyRows, chosen: Array, block: ComponentBlock
) -> list[tuple[int, int]]:
    """Those of the chosen rows that this rank has read, each with its count of entries."""
    return [
        (i, int(np.count_nonzero(rows[i - first])))
        for (identity, first, end), rows in block.taken.items()
        if identity == id(matrix)
        for i in chosen[(first <= chosen) & (chosen < end)].tolist()
    ]
