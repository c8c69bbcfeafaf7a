"""Matrices that are mostly zeros but were given whole, as tables and JSON give them, go sparse.

Methods are chosen by how many numbers a problem stores, and make many passes over those. A glance
at a few rows decides, the same in memory as in a file, so that no rank reads another's block.
"""

import copy
import math
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse

from distsum._arrays import LazyRows, nonzeros, take_rows
from distsum._errors import located
from distsum._types import Array, Matrix
from distsum.model.group import Group
from distsum.model.problem import Problem
from distsum.model.terms.base import Term
from distsum.model.terms.combined import Combined

_FEWEST = 20_000  # places: a smaller matrix is quick in either form
_NARROWEST = 32  # columns: a shorter row is read sooner whole than by its indices
_FILLED = 0.1  # the share of the places at which both forms take about as long
_GLANCES, _ROWS = 4, 8  # runs of rows, spread over the matrix; the first shows a dense one
_LONGEST = 1_000_000  # places of one component, which every rank would have to read from a file


def thinned(problem: Problem) -> Problem:
    """The same problem; the very same object if it has no such matrix."""
    found: dict[int, LazyRows | None] = {}  # by the matrix's id, since terms may share one

    def thin_term(term: Term) -> Term:
        if isinstance(term, Combined):
            return Combined(term.m, [(thin_term(t), w) for t, w in term._weighted], term._names)
        if not term._arrays:
            return term
        name = term._matrix
        if id(matrix := getattr(term, name)) not in found:
            with located(term._place):
                found[id(matrix)] = _as_sparse(name, matrix)
        if found[id(matrix)] is not None:
            term = copy.copy(term)
            setattr(term, name, found[id(matrix)])
        return term

    def thin_group(group: Group) -> Group:
        top, *bottom = map(thin_term, group._terms)
        return replace(group, _numerator=top, _denominator=bottom[0] if bottom else None)

    if problem.n < _NARROWEST:
        return problem
    thin, region = copy.copy(problem), problem._region
    thin._groups = [thin_group(group) for group in problem._groups]
    thin._inequalities = [thin_group(group) for group in problem._inequalities]
    names = [name for name in ("A_ub", "A_eq") if _as_sparse(name, getattr(region, name))]
    rows: dict[str, Any] = {name: _sparse(getattr(region, name)) for name in names}
    thin._region = replace(region, **rows)
    return thin if rows or any(found.values()) else problem


def _as_sparse(name: str, matrix: Any) -> LazyRows | None:
    """With all axes but the last as its rows, and an estimate of its entries."""
    lazy = isinstance(matrix, LazyRows) and matrix.entries is None
    if not (lazy or isinstance(matrix, np.ndarray)) or math.prod(matrix.shape) < _FEWEST:
        return None
    m, width, n = matrix.shape[0], math.prod(matrix.shape[1:]), matrix.shape[-1]
    if lazy and width > _LONGEST:
        return None
    run, k, filled = min(_ROWS, m, 1 + _FEWEST // width), width // n, 0
    firsts = sorted({glance * (m - run) // (_GLANCES - 1) for glance in range(_GLANCES)})
    for first in firsts:
        filled += int(np.count_nonzero(_read(matrix, first, first + run)))
        if filled > _FILLED * len(firsts) * run * width:
            return None

    def read(first: int, end: int) -> Matrix:
        rows = take_rows(name, matrix, first // k, -(-end // k)).reshape(-1, n)
        return _sparse(rows[first % k :][: end - first])

    return LazyRows((m * k, n), read, max(filled * m // (len(firsts) * run), m * k))


def _read(matrix: Any, first: int, end: int) -> Array:
    return matrix.read(first, end) if isinstance(matrix, LazyRows) else matrix[first:end]


def _sparse(matrix: Array) -> scipy.sparse.csr_array:
    counts, columns, values = nonzeros(matrix)
    index = np.int32 if len(values) < 2**31 else np.int64
    starts = np.append(0, counts.cumsum()).astype(index)
    return scipy.sparse.csr_array((values, columns.astype(index), starts), matrix.shape)
