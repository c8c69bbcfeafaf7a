"""Finding the few rows of a symmetric matrix that join many independent blocks.

Eliminating the blocks leaves one dense system on this *border*, which LAPACK factors some twenty
times faster than a sparse code would. Everything here depends on the pattern alone.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from distsum.core.types import Array

# Work is counted in multiply-adds of the sparse factorisation.
WORTH_A_BORDER = 1e7  # below this the bookkeeping costs more than it saves
_DENSE_SPEED = 20.0  # of LAPACK over the sparse code
_PANEL_SPEED = 4.0  # of a block's solves with many right-hand sides at once
_FILL = 1.5  # entries in a block's factor, for each in the block
_WIDEST = 12_000  # rows of a border, which then takes 1.2 GB
_FEW_ENTRIES = 30_000  # the search would take longer than one factorisation, which `by_fill` uses
_DEGREE_GAP = 1.25  # between the degrees at which a border is tried


class Split(NamedTuple):
    labels: Array  # each row's block, or −1 on the border
    work: Array  # of eliminating each block
    saving: float  # against a sparse factorisation of the whole


def by_degree(pattern: scipy.sparse.csr_array) -> Split | None:
    """The best border that consists of all rows above some length."""
    if pattern.nnz < _FEW_ENTRIES:
        return None
    degrees = np.diff(pattern.indptr)
    lengths = np.unique(degrees)
    cuts = lengths[:-1][lengths[1:] >= _DEGREE_GAP * lengths[:-1]]
    best = None
    for cut in cuts[::-1]:
        border = degrees > cut
        width, joining = int(border.sum()), float(degrees[border].sum())
        if width > _WIDEST or 2 * width > len(degrees):
            break
        if joining * width**2 >= WORTH_A_BORDER:
            split = _split(pattern, border)
            if split.saving > (best.saving if best else WORTH_A_BORDER):
                best = split
    return best


def by_fill(pattern: scipy.sparse.csr_array, counts: Array, order: Array) -> Split | None:
    """The last rows of a factor whose columns have these counts, where it has become dense."""
    work, left = counts.astype(float) ** 2 / 2, np.arange(len(counts))[::-1]
    first = int(np.argmax((2 * counts >= left) & (left < _WIDEST)))
    if work[first:].sum() < WORTH_A_BORDER:
        return None
    border = np.zeros(len(counts), bool)
    border[order[first:]] = True
    split = _split(pattern, border)
    saving = work.sum() - split.work.sum() - _dense_work(len(counts) - first)
    return split._replace(saving=saving) if saving > WORTH_A_BORDER else None


def _split(pattern: scipy.sparse.csr_array, border: Array) -> Split:
    inner, width = np.flatnonzero(~border), int(border.sum())
    labels = np.full(len(border), -1)
    if not inner.size:
        return Split(labels, np.empty(0), 0.0)
    rows = pattern[inner]
    within, joining = rows[:, inner], rows[:, np.flatnonzero(border)]
    count, labels[inner] = connected_components(within, connection="strong")
    own = labels[inner]
    pairs = np.repeat(own, np.diff(joining.indptr)), joining.indices
    touching = scipy.sparse.csr_array((np.ones(joining.nnz), pairs), (count, width))
    touched = np.diff(touching.indptr).astype(float)
    entries = np.bincount(own, np.diff(within.indptr), count)
    work = touched * (_FILL * entries / _PANEL_SPEED + touched / 2) + entries
    # A sparse code carries the touched rows through the last pivots of each block: all of them in
    # a small block, and a separator's worth in a large one.
    rank = np.minimum(np.bincount(own, np.diff(joining.indptr) > 0, count), touched)
    carried = np.minimum(rank, 2 * np.sqrt(rank)) * touched**2 / 2
    plain = carried.sum() + min(float((touched**2).sum()), width**2) ** 1.5 / 6
    return Split(labels, work, plain - 2 * (work.sum() + _dense_work(width)))


def _dense_work(width: int) -> float:
    return width**3 / 6 / _DENSE_SPEED
