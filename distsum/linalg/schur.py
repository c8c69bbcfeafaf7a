"""What eliminating sparse blocks K adds to a dense border: −BᵀK⁻¹B, with B the joining entries.

Most rows of a block are *leaves*, such as a flow's variables: no earlier pivot changes them. Their
entries of B are passed on to the rows after them at once, so that only those need a solve.
"""

import numpy as np
import scipy.sparse

from distsum.compiled.kernels import Kernel
from distsum.compiled.linear import add_multiple, clear
from distsum.compiled.structs import Doubles, Integers, Struct, scratch, shifted
from distsum.core.types import Array
from distsum.inputs.sparse import entries_of_rows

_PANEL = 96  # columns of B that are solved for at once
_LEAF_WORK = 25  # products, up to which passing on a leaf's entries is quicker than solving for it


class Schur(Struct):
    """K = LDLᵀ without its leaves, and B by block and then by column. A *place* is a row's
    number in its block."""

    tasks: int
    task_blocks: Integers
    task_columns: Integers  # the first of each task's panel, in `columns`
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
    for task in range(s.tasks):
        block, first, panel = s.task_blocks[task], s.task_columns[task], s.panel
        pivots = shifted(s.pivots, s.first_pivot[block])
        size, end = s.first_pivot[block + 1] - s.first_pivot[block], s.first_column[block + 1]
        count = min(_PANEL, end - first)
        clear(panel, size * count)
        for c in range(count):
            for k in range(s.first_entry[first + c], s.first_entry[first + c + 1]):
                panel[s.entry_places[k] * count + c] += s.entries[k]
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


class _Leaves:
    """What they add to the border themselves, and the entries of B that are left without them."""

    def __init__(self, L: scipy.sparse.csc_array, order: Array, B: scipy.sparse.csr_array) -> None:
        lengths, joined = np.diff(L.indptr), np.diff(B.indptr)[order]
        self.mask = joined * (joined + lengths) <= _LEAF_WORK  # by pivot
        self.mask[L.indices] = False
        leaves, others = np.flatnonzero(self.mask), np.flatnonzero(~self.mask)
        own, kept = (entries_of_rows(B, order[pivots])[0] for pivots in (leaves, others))
        owners = np.repeat(leaves, joined[leaves])
        # Every two entries of one leaf, the first with the greater column.
        second, first = entries_of_rows(B, order[owners])[0], np.repeat(own, joined[owners])
        pairs = B.indices[first] >= B.indices[second]
        self._pairs = first[pairs], second[pairs], np.repeat(owners, joined[owners])[pairs]
        self._targets = B.indices[first[pairs]] * np.intp(B.shape[1]) + B.indices[second[pairs]]
        # Every entry of a leaf, times each entry of its column of L.
        self._below, passed = entries_of_rows(L, owners)[0], np.repeat(own, lengths[owners])
        self._sources = np.concatenate([passed, kept])
        self.columns = B.indices[self._sources]
        self.pivots = np.concatenate([L.indices[self._below], np.repeat(others, joined[others])])

    def subtract_from(self, out: Array, diagonal: Array, entries: Array) -> None:
        first, second, pivots = self._pairs
        np.subtract.at(out, self._targets, entries[first] * entries[second] / diagonal[pivots])

    def left(self, lower: Array, entries: Array) -> Array:
        """The entries at `pivots` and `columns`."""
        values = entries[self._sources]
        values[: len(self._below)] *= -lower[self._below]
        return values


class Complement:
    """Laid out once from the patterns of L and B; `order` lists K's rows as they are pivoted."""

    def __init__(
        self, L: scipy.sparse.csc_array, order: Array, labels: Array, B: scipy.sparse.csr_array
    ) -> None:
        self._leaves = leaves = _Leaves(L, order, B)
        (size, width), others = B.shape, np.flatnonzero(~leaves.mask)
        blocks, place = np.zeros((2, size), np.int64)  # by pivot
        blocks[others] = np.unique(labels[order[others]], return_inverse=True)[1]
        pivots = others[np.argsort(blocks[others], kind="stable")]
        first_pivot = np.append(0, np.cumsum(np.bincount(blocks[others])))
        place[pivots] = np.arange(len(pivots)) - first_pivot[blocks[pivots]]
        keys = blocks[leaves.pivots] * width + leaves.columns
        self._by_column = np.argsort(keys, kind="stable")
        columns, first_entry = np.unique(keys[self._by_column], return_index=True)
        first_column = np.searchsorted(columns, np.arange(len(first_pivot)) * width)
        # All blocks' first panels come first, and so on, which keeps their strip of `out` in cache.
        panels, turns = np.divmod(np.arange(len(columns)) - first_column[columns // width], _PANEL)
        tasks = np.flatnonzero(turns == 0)
        tasks = tasks[np.argsort(panels[tasks], kind="stable")]
        self._data = Schur(
            tasks=len(tasks),
            task_blocks=columns[tasks] // width,
            task_columns=tasks,
            width=width,
            first_pivot=first_pivot,
            pivots=pivots,
            starts=L.indptr.astype(np.int64),
            places=place[L.indices],
            first_column=first_column,
            columns=columns % width,
            first_entry=np.append(first_entry, len(keys)),
            entry_places=place[leaves.pivots[self._by_column]],
            reached=np.zeros(size, np.int64),
            panel=scratch(int(np.diff(first_pivot).max(initial=0)) * _PANEL),
        )

    def subtract_from(self, out: Array, lower: Array, diagonal: Array, entries: Array) -> None:
        data = self._data
        self._leaves.subtract_from(out, diagonal, entries)
        data.entries = self._leaves.left(lower, entries)[self._by_column]
        data.lower, data.diagonal, data.out = lower, diagonal, out
        _subtract.run(data.address)
        data.out = lower  # so that the border's memory is not held between factorisations
