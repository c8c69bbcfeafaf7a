"""Passes over a sample's entries. In NumPy and SciPy they were a tenth of a small solve."""

import numpy as np

from distsum.compiled.kernels import Kernel, helper
from distsum.compiled.linear import clear
from distsum.compiled.structs import Doubles, Integers, Struct, address_of, scratch
from distsum.core.types import Array
from distsum.prepare.sample import Sample


class Entries(Struct):
    rows: int
    n: int
    starts: Integers
    columns: Integers


class Incidence:
    """Which of n variables are in which rows."""

    def __init__(self, sample: Sample, n: int) -> None:
        counts = np.bincount(sample.rows, minlength=len(sample.constants))
        columns = sample.columns[np.argsort(sample.rows, kind="stable")].astype(np.int64)
        starts = np.append(0, counts.cumsum()).astype(np.int64)
        self._data = Entries(rows=len(counts), n=n, starts=starts, columns=columns)
        self._sums = scratch(n)

    def centred_sums(self, c: Array) -> Array:
        """For each variable, the sum over its rows of c less the row's mean of c. The result is
        overwritten by the next call."""
        _centred_sums.run(self._data.address, address_of(c), address_of(self._sums))
        return self._sums

    def groups(self) -> Array:
        """A number for each variable, from 0 on, shared by those that a chain of rows joins."""
        leaders = np.arange(self._data.n, dtype=np.int64)
        _join.run(self._data.address, address_of(leaders))
        return (np.cumsum(leaders == np.arange(len(leaders))) - 1)[leaders]


@Kernel
def _centred_sums(e: Entries, c: Doubles, sums: Doubles) -> float:
    clear(sums, e.n)
    for i in range(e.rows):
        first, end, total = e.starts[i], e.starts[i + 1], 0.0
        for k in range(first, end):
            total += c[e.columns[k]]
        mean = total / max(end - first, 1)
        for k in range(first, end):
            sums[e.columns[k]] += c[e.columns[k]] - mean
    return 0.0


@Kernel
def _join(e: Entries, leaders: Integers) -> float:
    """Union-find, in which each group is led by its first variable."""
    for i in range(e.rows):
        for k in range(e.starts[i] + 1, e.starts[i + 1]):
            one, other = _leader(leaders, e.columns[k - 1]), _leader(leaders, e.columns[k])
            leaders[max(one, other)] = min(one, other)
    for j in range(e.n):
        leaders[j] = leaders[leaders[j]]
    return 0.0


@helper
def _leader(leaders: Integers, j: int) -> int:
    while leaders[j] != j:
        leaders[j] = leaders[leaders[j]]
        j = leaders[j]
    return j
