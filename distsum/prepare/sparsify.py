"""Conversion to sparse format of matrices that are given dense but are mostly zeros.

Tables and JSON give every matrix dense, while the choice of a method and its speed depend on the
number of stored entries. A sample of rows decides, which is the same whether the data are in memory
or in a file.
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
from distsum.prepare.block import ComponentBlock

_SMALLEST = 20_000  # rows × columns; a smaller matrix is fast in either format
_FEWEST_COLUMNS = 32  # a shorter row is read faster whole than through its indices
_BREAK_EVEN_DENSITY = 0.1  # at which both formats take about as long
_SAMPLED_ROWS = 32  # evenly spaced; fewer if these would hold more than _SMALLEST numbers


def sparsified(problem: Problem, block: ComponentBlock) -> Problem:
    """Collective: return the problem with such matrices sparse, or the same object if it
    has none.
    """
    found: dict[int, LazyRows | None] = {}  # by the matrix's id, since terms may share one

    def sparse_matrix(name: str, matrix: Any) -> LazyRows | None:
        if id(matrix) not in found:
            found[id(matrix)] = _as_sparse(name, matrix, block)
        return found[id(matrix)]

    def sparse_group(group: Group) -> Group:
        numerator, *denominator = (term._with_matrices(sparse_matrix) for term in group._terms)
        return replace(
            group, _numerator=numerator, _denominator=denominator[0] if denominator else None
        )

    if problem.n < _FEWEST_COLUMNS:
        return problem
    converted, region = copy.copy(problem), problem._region
    converted._groups = [sparse_group(group) for group in problem._groups]
    converted._inequalities = [sparse_group(group) for group in problem._inequalities]
    names = [name for name in ("A_ub", "A_eq") if _as_sparse(name, getattr(region, name), block)]
    rows: dict[str, Any] = {name: as_csr(getattr(region, name)) for name in names}
    converted._region = replace(region, **rows)
    return converted if rows or any(found.values()) else problem


def _as_sparse(name: str, matrix: Any, block: ComponentBlock) -> LazyRows | None:
    """Return a lazy sparse matrix if the sample is sparse enough, and otherwise None.

    All axes but the last become its rows.
    """
    lazy = isinstance(matrix, LazyRows) and matrix.entries is None
    if not (lazy or isinstance(matrix, np.ndarray)) or math.prod(matrix.shape) < _SMALLEST:
        return None
    m, width, n = matrix.shape[0], math.prod(matrix.shape[1:]), matrix.shape[-1]
    count, k = min(_SAMPLED_ROWS, m, 1 + _SMALLEST // width), width // n
    chosen = np.arange(1, 2 * count, 2) * m // (2 * count)
    if not lazy:
        filled = int(np.count_nonzero(matrix[chosen] != 0))
    else:
        counts = dict(block.layout.team.pooled(_counts_in_block(matrix, chosen, block)))
        filled = sum(counts.get(i, width) for i in chosen.tolist())
    if filled > _BREAK_EVEN_DENSITY * count * width:
        return None

    def read(first: int, end: int) -> Matrix:
        rows = take_rows(name, matrix, first // k, -(-end // k)).reshape(-1, n)
        return as_csr(rows[first % k :][: end - first])

    return LazyRows((m * k, n), read, max(filled * m // count, m * k))


def _counts_in_block(
    matrix: LazyRows, chosen: Array, block: ComponentBlock
) -> list[tuple[int, int]]:
    """Return the index and the number of nonzeros of each chosen row that this rank has read."""
    return [
        (i, int(np.count_nonzero(rows[i - first])))
        for (identity, first, end), rows in block.taken.items()
        if identity == id(matrix)
        for i in chosen[(first <= chosen) & (chosen < end)].tolist()
    ]
