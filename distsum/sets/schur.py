"""What eliminating sparse blocks K adds to a dense border: −BᵀK⁻¹B, with B the joining entries."""

import numpy as np
import scipy.sparse

from distsum._types import Array
from distsum.compiled.kernels import Kernel
from distsum.compiled.linear import add_multiple, clear
from distsum.compiled.structs import Doubles, Integers, Struct, scratch, shifted

_PANEL = 48  # columns of B that are solved for at once


class Schur(Struct):
    """K = LDLᵀ, and B by block and then by column. A *place* is a row's number in its block."""

    blocks: int
    width: int  # of the border
    first_pivot: Integers  # of each block, in `pivots`
    pivots: Integers
    starts: Integers  # of L's columns
    places: Integers
    lower: Doubles
    diagonal: Doubles
    first_column: Integers  # of each block, in `columns`
    columns: Integers
    first_entry: Integers  # of each of those columns
    entry_places: Integers
    entries: Doubles
    reached: Integers
    panel: Doubles
    out: Doubles  # gets the lower triangle


@Kernel
def _subtract(s: Schur) -> float:
    for block in range(s.blocks):
        pivots = shifted(s.pivots, s.first_pivot[block])
        size, end = s.first_pivot[block + 1] - s.first_pivot[block], s.first_column[block + 1]
        for first in range(s.first_column[block], end, _PANEL):
            count, panel = min(_PANEL, end - first), s.panel
            clear(panel, size * count)
            for c in range(count):
                for k in range(s.first_entry[first + c], s.first_entry[first + c + 1]):
                    panel[s.entry_places[k] * count + c] = s.entries[k]
                    s.reached[s.entry_places[k]] = 1
            for i in range(size):
                if s.reached[i]:
                    s.reached[i], row = 0, shifted(panel, i * count)
                    for k in range(s.starts[pivots[i]], s.starts[pivots[i] + 1]):
                        add_multiple(shifted(panel, s.places[k] * count), -s.lower[k], row, count)
                        s.reached[s.places[k]] = 1
                    inverse = 1.0 / s.diagonal[pivots[i]]
                    for c in range(count):
                        row[c] *= inverse
            for i in range(size - 1, -1, -1):
                row = shifted(panel, i * count)
                for k in range(s.starts[pivots[i]], s.starts[pivots[i] + 1]):
                    add_multiple(row, -s.lower[k], shifted(panel, s.places[k] * count), count)
            targets = shifted(s.columns, first)
            adjacent = targets[count - 1] - targets[0] == count - 1
            for other in range(first, end):
                out = shifted(s.out, s.columns[other] * s.width)
                for k in range(s.first_entry[other], s.first_entry[other + 1]):
                    row, entry = shifted(panel, s.entry_places[k] * count), s.entries[k]
                    if adjacent:
                        add_multiple(shifted(out, targets[0]), -entry, row, count)
                    else:
                        for c in range(count):
                            out[targets[c]] -= entry * row[c]
    return 0.0


class Complement:
    """Laid out once from the patterns of L and B; `order` lists K's rows as they are pivoted."""

    def __init__(
        self, L: scipy.sparse.csc_array, order: Array, labels: Array, B: scipy.sparse.csr_array
    ) -> None:
        size, width = B.shape
        labels = np.unique(labels, return_inverse=True)[1]
        pivots = np.argsort(labels[order], kind="stable")
        first_pivot = np.append(0, np.cumsum(np.bincount(labels)))
        place_of_pivot, place_of_row = np.empty((2, size), np.int64)
        place_of_pivot[pivots] = np.arange(size) - first_pivot[labels[order[pivots]]]
        place_of_row[order] = place_of_pivot
        rows = np.repeat(np.arange(size), np.diff(B.indptr))
        keys = labels[rows] * width + B.indices
        self._by_column = np.argsort(keys, kind="stable")
        columns, first_entry = np.unique(keys[self._by_column], return_index=True)
        self._data = Schur(
            blocks=len(first_pivot) - 1,
            width=width,
            first_pivot=first_pivot,
            pivots=pivots,
            starts=L.indptr.astype(np.int64),
            places=place_of_pivot[L.indices],
            first_column=np.searchsorted(columns, np.arange(len(first_pivot)) * width),
            columns=columns % width,
            first_entry=np.append(first_entry, B.nnz),
            entry_places=place_of_row[rows[self._by_column]],
            reached=np.zeros(size, np.int64),
            panel=scratch(int(np.diff(first_pivot).max()) * _PANEL),
        )

    def subtract_from(self, out: Array, lower: Array, diagonal: Array, entries: Array) -> None:
        data = self._data
        data.lower, data.diagonal, data.entries = lower, diagonal, entries[self._by_column]
        data.out = out
        _subtract.run(data.address)
        data.out = lower  # so that the border's memory is not held between factorisations
