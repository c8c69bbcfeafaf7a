"""Detection of bordered block-diagonal structure in the pattern of a symmetric matrix.

The *border* is a small set of rows whose removal splits the matrix into independent diagonal
blocks. Eliminating the blocks leaves a dense Schur complement on the border, which LAPACK factors
some twenty times faster than a sparse code would. Both searches and the cost model are our own
heuristics.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from distsum.core.types import Array

# The cost model counts multiply-adds of the sparse factorisation. Its constants are measured.
LEAST_SAVING = 1e7  # below this, the bookkeeping of a border costs more than it saves
_DENSE_SPEED = 20.0  # of LAPACK, relative to the sparse code
_PANEL_SPEED = 4.0  # of a block's solves with many right-hand sides at once
_FILL = 1.5  # entries of a block's factor, for each entry of the block
_WIDEST_BORDER = 12_000  # rows; the Schur complement then takes 1.2 GB
_FEW_ENTRIES = 30_000  # with fewer, one factorisation for `by_fill` is faster than a search
_DEGREE_GAP = 1.25  # a border is tried wherever the sorted row lengths jump by this factor


class Split(NamedTuple):
    """A partition of the rows into diagonal blocks and a border."""

    labels: Array  # the index of each row's diagonal block, or −1 for a row of the border
    work: Array  # the estimated cost of eliminating each block
    saving: float  # the estimated gain over a sparse factorisation of the whole matrix


def by_degree(pattern: scipy.sparse.csr_array) -> Split | None:
    """Return the best border made of all rows above some length, or None if none pays."""
    if pattern.nnz < _FEW_ENTRIES:
        return None
    degrees = np.diff(pattern.indptr)
    lengths = np.unique(degrees)
    cuts = lengths[:-1][lengths[1:] >= _DEGREE_GAP * lengths[:-1]]
    best = None
    for cut in cuts[::-1]:
        border = degrees > cut
        width, coupling = int(border.sum()), float(degrees[border].sum())
        if width > _WIDEST_BORDER or 2 * width > len(degrees):
            break
        if coupling * width**2 >= LEAST_SAVING:
            split = _split(pattern, border)
            if split.saving > (best.saving if best else LEAST_SAVING):
                best = split
    return best


def by_fill(pattern: scipy.sparse.csr_array, counts: Array, order: Array) -> Split | None:
    """Return the trailing rows in which a sparse factor is dense as a border, or None if that does
    not pay.

    `counts` are the column counts of L, and `order` is its order of elimination.
    """
    work, left = counts.astype(float) ** 2 / 2, np.arange(len(counts))[::-1]
    first = int(np.argmax((2 * counts >= left) & (left < _WIDEST_BORDER)))
    if work[first:].sum() < LEAST_SAVING:
        return None
    border = np.zeros(len(counts), bool)
    border[order[first:]] = True
    split = _split(pattern, border)
    saving = work.sum() - split.work.sum() - _dense_work(len(counts) - first)
    return split._replace(saving=saving) if saving > LEAST_SAVING else None


def _split(pattern: scipy.sparse.csr_array, border: Array) -> Split:
    """Find the blocks that remain without the rows in the mask `border`, and estimate the costs."""
    inner, width = np.flatnonzero(~border), int(border.sum())
    labels = np.full(len(border), -1)
    if not inner.size:
        return Split(labels, np.empty(0), 0.0)
    rows = pattern[inner]
    within, coupling = rows[:, inner], rows[:, np.flatnonzero(border)]
    count, labels[inner] = connected_components(within, connection="strong")
    own = labels[inner]
    pairs = np.repeat(own, np.diff(coupling.indptr)), coupling.indices
    touching = scipy.sparse.csr_array((np.ones(coupling.nnz), pairs), (count, width))
    touched = np.diff(touching.indptr).astype(float)
    entries = np.bincount(own, np.diff(within.indptr), count)
    work = touched * (_FILL * entries / _PANEL_SPEED + touched / 2) + entries
    # A sparse factorisation would update the border rows that a block touches at each of the
    # block's last pivots: at all of them in a small block, and at about 2√size in a large one.
    rank = np.minimum(np.bincount(own, np.diff(coupling.indptr) > 0, count), touched)
    carried = np.minimum(rank, 2 * np.sqrt(rank)) * touched**2 / 2
    sparse_work = carried.sum() + min(float((touched**2).sum()), width**2) ** 1.5 / 6
    return Split(labels, work, sparse_work - 2 * (work.sum() + _dense_work(width)))


def _dense_work(width: int) -> float:
    """Return the cost of a dense LDLᵀ factorisation of this order."""
    return width**3 / 6 / _DENSE_SPEED
