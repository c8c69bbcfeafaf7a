"""Choosing the kernels for each part of a rank's block."""

from typing import Any

import numpy as np
import scipy.sparse

from distsum.compiled.linear import rows_of
from distsum.compiled.structs import address_of
from distsum.core.types import Array
from distsum.methods.incremental import clearance, dense, ring, sparse
from distsum.methods.incremental.twins import is_plain, twin_of
from distsum.methods.incremental.walk import Leg
from distsum.prepare.part import Part
from distsum.prepare.presolved import PresolvedProblem

_ENTRIES_UNCLOCKED = 100_000  # visited between two looks at the clock
_ROW_COST = 20  # that of visiting a row at all, in entries


def lay_legs(
    presolved: PresolvedProblem, *, sweeps: bool, twins: dict[int, Array | None]
) -> list[Leg]:
    """`twins` is from `find_twins`. Only the ring `sweeps`."""
    presolved.block.bind_combine()
    legs = []
    for part in presolved.block.parts:
        data = part.data
        leg = Leg(first=data.first, end=data.end, part=data.address, stride=data.stride)
        direction, move = dense.direction, dense.move
        if (found := _support(part)) is not None:
            _set_support(leg, part, *found)
            direction = sparse.along_row if is_plain(part) else sparse.direction
            move = sparse.move
        leg.direction, leg.move = direction.address, move.address
        if (limits := twins.get(part.group)) is not None:
            twin = twin_of(part, limits)
            leg.hold(twin).twin = twin.address
        if sweeps and (leg.twin or part.group not in twins):
            leg.sweep = (clearance if _has_clearance(part) else ring).sweep.address
        legs.append(leg)
    return legs


def _has_clearance(part: Part) -> bool:
    """Past the edge of an outer function's domain, a row fails however far it is from its level."""
    return bool(part.data.lipschitz) and not (part.chain is not None and part.chain.has_edge)


def _support(part: Part) -> tuple[Array, Any] | None:
    """The variables that all components have, and a matrix with an entry at each one's others.

    None unless all the terms are sparse.
    """
    m, shared, patterns = part.numerator.m, np.empty(0, np.int32), []
    for _, (term, _, summed) in part.atoms:
        if (A := term.pattern()) is None:
            return None
        if summed:
            shared = np.union1d(shared, A.indices)
        elif A.shape[0] == m and len(part.atoms) == 1:
            return shared, A
        else:
            stored = np.ones(A.nnz, bool), A.indices.copy(), A.indptr[:: A.shape[0] // m].copy()
            patterns.append(scipy.sparse.csr_array(stored, shape=(m, A.shape[1])))
            patterns[-1].sum_duplicates()
    own = sum(patterns, scipy.sparse.csr_array((m, part.numerator.n), dtype=bool))
    own.data[np.isin(own.indices, shared)] = False
    own.eliminate_zeros()
    return shared, own


def _set_support(leg: Leg, part: Part, shared: Array, own: Any) -> None:
    leg.support, leg.shared = rows_of(own, entries=False), len(shared)
    leg.stride = 1 + _ENTRIES_UNCLOCKED // (leg.shared + own.nnz // part.numerator.m + _ROW_COST)
    if leg.shared:
        columns = np.resize(shared.astype(np.int32), leg.shared + np.diff(own.indptr).max())
        leg.hold(columns).columns = address_of(columns)
    else:
        part.data.support = leg.support
