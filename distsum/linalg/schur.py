"""The update −BᵀK⁻¹B that sparse diagonal blocks K = LDLᵀ make to a dense Schur complement.

B couples the blocks to the border. Most rows of a block, such as the variables of a network flow,
are leaves of the elimination tree: no earlier pivot changes them. A leaf ℓ contributes −bℓbℓᵀ/dℓ
directly and passes its row of B on to its parents, so that only the other rows need triangular
solves. Those are done for a panel of columns of B at a time.
"""

import numpy as np
import scipy.sparse

from distsum.compiled.kernels import Kernel
from distsum.compiled.linear import add_multiple, clear
from distsum.compiled.structs import Doubles, Integers, Struct, scratch, shifted
from distsum.core.types import Array
from distsum.inputs.sparse import entries_of_rows

_PANEL = 96  # columns of B that are solved for at once
_LEAF_WORK = 25  # multiplications, up to which a leaf is faster eliminated than solved for


class SchurData(Struct):
    """The factor of K without its leaves, and B sorted by block and then by column.

    A *place* is the index of a row within its block.
    """

    tasks: int  # a task is one panel of columns of B in one block
    task_blocks: Integers
    task_columns: Integers  # the index in `columns` at which each task's panel starts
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
    reached: Integers  # marks the rows of the panel that may be nonzero
    panel: Doubles
    out: Doubles  # width × width; the lower triangle is updated


@Kernel
def _subtract_panels(s: SchurData) -> float:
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
        # Forward substitution with L and division by D, skipping the rows that are zero.
        for i in range(size):
            if s.reached[i]:
                s.reached[i], row = 0, shifted(panel, i * count)
                for k in range(s.starts[pivots[i]], s.starts[pivots[i] + 1]):
                    add_multiple(shifted(panel, s.places[k] * count), -s.lower[k], row, count)
                    s.reached[s.places[k]] = 1
                inverse = 1.0 / s.diagonal[pivots[i]]
                for c in range(count):
                    row[c] *= inverse
        # Back substitution with Lᵀ leaves K⁻¹B in the panel.
        for i in range(size - 1, -1, -1):
            row = shifted(panel, i * count)
            for k in range(s.starts[pivots[i]], s.starts[pivots[i] + 1]):
                add_multiple(row, -s.lower[k], shifted(panel, s.places[k] * count), count)
        # Subtract Bᵀ times the panel.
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
    """The elimination of the leaves: their own update, and what remains of B without them."""

    def __init__(self, L: scipy.sparse.csc_array, order: Array, B: scipy.sparse.csr_array) -> None:
        lengths, coupled = np.diff(L.indptr), np.diff(B.indptr)[order]
        self.mask = coupled * (coupled + lengths) <= _LEAF_WORK  # by pivot
        self.mask[L.indices] = False
        leaves, others = np.flatnonzero(self.mask), np.flatnonzero(~self.mask)
        own, kept = (entries_of_rows(B, order[pivots])[0] for pivots in (leaves, others))
        owners = np.repeat(leaves, coupled[leaves])
        # The pairs of entries in one row of B that fall in the lower triangle of the update.
        second, first = entries_of_rows(B, order[owners])[0], np.repeat(own, coupled[owners])
        pairs = B.indices[first] >= B.indices[second]
        self._pairs = first[pairs], second[pairs], np.repeat(owners, coupled[owners])[pairs]
        self._targets = B.indices[first[pairs]] * np.intp(B.shape[1]) + B.indices[second[pairs]]
        # Each entry in a leaf's row of B is passed on through the leaf's column of L.
        self._below, passed = entries_of_rows(L, owners)[0], np.repeat(own, lengths[owners])
        self._sources = np.concatenate([passed, kept])
        self.columns = B.indices[self._sources]
        self.pivots = np.concatenate([L.indices[self._below], np.repeat(others, coupled[others])])

    def subtract_from(self, out: Array, diagonal: Array, entries: Array) -> None:
        """Subtract Σ bℓbℓᵀ/dℓ over the leaves ℓ from the lower triangle of `out`."""
        first, second, pivots = self._pairs
        np.subtract.at(out, self._targets, entries[first] * entries[second] / diagonal[pivots])

    def remaining_entries(self, lower: Array, entries: Array) -> Array:
        """Return the entries of B after the leaves are eliminated, at `pivots` and `columns`."""
        values = entries[self._sources]
        values[: len(self._below)] *= -lower[self._below]
        return values


class SchurUpdate:
    """The symbolic part of the update, computed once from the patterns of L and B.

    `order` lists the rows of K in the order of elimination, and `labels` gives each row's block.
    """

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
        # The k-th panels of all blocks run together, which keeps their strip of `out` in cache.
        panels, offsets = np.divmod(
            np.arange(len(columns)) - first_column[columns // width], _PANEL
        )
        tasks = np.flatnonzero(offsets == 0)
        tasks = tasks[np.argsort(panels[tasks], kind="stable")]
        self._data = SchurData(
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
        """Subtract BᵀK⁻¹B from the lower triangle of `out`, given the values of L, D and B."""
        data = self._data
        self._leaves.subtract_from(out, diagonal, entries)
        data.entries = self._leaves.remaining_entries(lower, entries)[self._by_column]
        data.lower, data.diagonal, data.out = lower, diagonal, out
        _subtract_panels.run(data.address)
        data.out = lower  # so that the border's memory is not held between factorisations
