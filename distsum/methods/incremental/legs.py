"""Choosing the kernels for each part of a rank's block."""

import numpy as np
import scipy.sparse

from distsum._types import Array
from distsum.compiled.linear import Rows, rows_of
from distsum.methods.incremental import clearance, dense, ring, sparse
from distsum.methods.incremental.twins import is_plain, twin_of
from distsum.methods.incremental.walk import Leg
from distsum.prepared.instance import Instance
from distsum.prepared.part import Part

_ENTRIES_UNCLOCKED = 100_000  # visited between two looks at the clock
_ROW_COST = 20  # that of visiting a row at all, in entries


def lay_legs(instance: Instance, *, sweeps: bool, twins: dict[int, Array | None]) -> list[Leg]:
    """`twins` is from `find_twins`. Only the ring `sweeps`."""
    instance.block.bind_combine()
    legs = []
    for part in instance.block.parts:
        data = part.data
        leg = Leg(first=data.first, end=data.end, part=data.address, stride=data.stride)
        direction, move = dense.direction, dense.move
        if (support := _support(part)) is not None:
            data.support, width = support, int(support.starts[-1]) // part.top.m
            direction, move = sparse.along_row if is_plain(part) else sparse.direction, sparse.move
            leg.stride = 1 + _ENTRIES_UNCLOCKED // (width + _ROW_COST)
        leg.direction, leg.move = direction.address, move.address
        if (limits := twins.get(part.group)) is not None:
            twin = twin_of(part, limits)
            leg.hold(twin).twin = twin.address
        if sweeps and (leg.twin or part.group not in twins):
            leg.sweep = (clearance if data.lipschitz else ring).sweep.address
        legs.append(leg)
    return legs


def _support(part: Part) -> Rows | None:
    """The variables of each component, each named once; None unless all its terms are sparse."""
    m, patterns = part.top.m, []
    for term in part.terms:
        A = term.pattern()
        if A is None or A.shape[0] % m:
            return None
        if A.shape[0] == m and part.bottom is None:
            return rows_of(A)
        stored = np.ones(A.nnz, bool), A.indices.copy(), A.indptr[:: A.shape[0] // m].copy()
        patterns.append(scipy.sparse.csr_array(stored, shape=(m, A.shape[1])))
        patterns[-1].sum_duplicates()
    return rows_of(sum(patterns[1:], patterns[0]), entries=False)
