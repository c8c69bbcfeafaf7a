"""The typical size of each variable, read from the data, so that units do not matter.

Curtis and Reid's scaling: choose row and column factors that bring the logarithms of all entries
of [A b] closest to 0. A variable's size is then the value at which its terms match the constants.
"""

import numpy as np
import scipy.sparse

from distsum._arrays import entries
from distsum._types import Array, Matrix
from distsum.model.problem import Problem
from distsum.prepared.block import Block
from distsum.sets.region import Region

_SAMPLE = 6000  # entries from each matrix, at first
_NOISE = 1.0  # sizes within this factor (as a logarithm) of the median count as equal

Entries = tuple[Array, Array, Array]  # each row's count of entries; their columns; their values


def variable_sizes(problem: Problem, block: Block, region: Region, x0: Array | None) -> Array:
    """Collective. The answer does not depend on the number of ranks."""
    n = problem.n
    for budget in (_SAMPLE, 300 * _SAMPLE):
        counts, columns, values = _sample(problem, block, region, budget)
        seen = np.bincount(columns, minlength=n + 1)
        if seen[:n].all() or max(block.entries, region.entries) <= budget:
            break
    rows = np.repeat(np.arange(len(counts)), counts)
    logs = np.log(np.abs(values))
    constants = columns == n
    logs[constants] -= np.log(np.maximum(counts[rows[constants]] - 1, 1))  # shared by the terms
    sizes = _fit(rows, columns, logs, np.maximum(counts, 1), np.maximum(seen, 1))
    sizes = sizes[:n] - sizes[n]

    # A variable that no chain of rows links to a constant takes its size from its bounds or start.
    linked = np.arange(n + 1) == n
    for _ in range(50):
        reached = linked.copy()
        reached[columns[(np.bincount(rows, linked[columns], len(counts)) > 0)[rows]]] = True
        if reached.all() or (reached == linked).all():
            break
        linked = reached
    loose = ~reached[:n]
    lb, ub = region.enclosure.lb, region.enclosure.ub
    if loose.any():
        known = np.nan_to_num([lb, ub, np.zeros(n) if x0 is None else x0], posinf=0, neginf=0)
        hint = np.abs(known).max(axis=0)
        hinted = loose & (hint > 0)
        sizes[loose] -= np.median(sizes[loose])
        if hinted.any():
            sizes[loose] += np.median(np.log(hint[hinted]) - sizes[hinted])
            sizes[hinted] = np.log(hint[hinted])
    width = ub - lb
    sizes = np.minimum(sizes, np.log(np.where(width > 0, width, np.inf)))
    middle = np.sort(sizes)[n // 2]
    if region.customs:  # whose projection knows only the Euclidean distance
        return np.full(n, np.exp(middle))
    sizes[np.abs(sizes - middle) < _NOISE] = middle
    return np.exp(np.clip(sizes, -150, 150))


def _sample(problem: Problem, block: Block, region: Region, budget: int) -> Entries:
    """Evenly spaced rows of every matrix, with the constant as column n."""
    own = []
    for part in block.parts:
        for position, rows in enumerate(part.terms):
            if (form := rows.inner()) is not None:
                term = problem._groups[part.group]._terms[position]
                k = len(form.b) // rows.m
                chosen = _spaced(term.m, term._entries(), budget) - rows.first
                chosen = chosen[(chosen >= 0) & (chosen < rows.m)]
                chosen = (chosen[:, None] * k + np.arange(k)).ravel()
                own.append(((part.group, position), _entries(form.A, form.b, chosen)))
    gathered = block.layout.team.pooled(own)
    samples = [piece for _, piece in sorted(gathered, key=lambda piece: piece[0])]
    for A, b in ((region.A_ub, region.b_ub), (region.A_eq, region.b_eq)):
        samples.append(_entries(A, b, _spaced(len(b), entries(A), budget)))
    counts, columns, values = (np.concatenate(arrays) for arrays in zip(*samples, strict=True))
    return counts, columns, values


def _spaced(rows: int, stored: int, budget: int) -> Array:
    count = min(rows, max(16, rows * budget // max(stored, 1)))
    return np.arange(count) * (rows - 1) // max(count - 1, 1)


def _entries(A: Matrix, b: Array, chosen: Array) -> Entries:
    if isinstance(A, np.ndarray):
        rows = np.column_stack([A[chosen], b[chosen]])
        filled = rows != 0
        return filled.sum(axis=1), filled.nonzero()[1], rows[filled]
    sparse = scipy.sparse.hstack([A[chosen], scipy.sparse.csr_array(b[chosen, None])], format="csr")
    sparse.eliminate_zeros()
    return np.diff(sparse.indptr), sparse.indices, sparse.data


def _fit(rows: Array, columns: Array, logs: Array, in_row: Array, in_column: Array) -> Array:
    """Least squares for c in logs + r[rows] + c[columns] ≈ 0: conjugate gradients, r eliminated."""

    def centred_sums(values: Array) -> Array:
        centred = values - (np.bincount(rows, values, len(in_row)) / in_row)[rows]
        return np.bincount(columns, centred, len(in_column)).astype(float)

    c = np.zeros(len(in_column))
    residual = -centred_sums(logs)
    direction = preconditioned = residual / in_column
    for _ in range(300):
        if np.abs(residual).max() < 0.05 or np.abs(preconditioned).max() < 1e-3:
            break
        image, energy = centred_sums(direction[columns]), residual @ preconditioned
        length = energy / (direction @ image)
        c, residual = c + length * direction, residual - length * image
        preconditioned = residual / in_column
        direction = preconditioned + (residual @ preconditioned) / energy * direction
    return c
