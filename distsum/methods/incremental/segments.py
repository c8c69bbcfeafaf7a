"""Building a rank's segments: which sweep, direction and move kernels each part of its block gets.

A *ranged row* is low ≤ a·x ≤ high, which users write as two groups that share one matrix. The owner
of the row in the first group can step on whichever limit is violated, so that a cycle reads the
matrix once. That changes the order of the components, so only `auto` does it.
"""

from typing import Any

import numpy as np
import scipy.sparse

from distsum.compiled.linear import rows_of
from distsum.compiled.structs import address_of
from distsum.core.types import Array
from distsum.methods.incremental import ring, screening, step
from distsum.methods.incremental.workspace import Segment
from distsum.prepare.component import PartData
from distsum.prepare.part import Part
from distsum.prepare.presolved import PresolvedProblem

_ENTRIES_PER_CLOCK_CHECK = 100_000  # a fraction of a millisecond of work
_ROW_OVERHEAD = 20  # the fixed cost of visiting a row, in matrix entries


def build_segments(presolved: PresolvedProblem, *, sweeps: bool, ranged: bool) -> list[Segment]:
    """Return a segment for each part of this rank's block. Collective.

    Only the ring `sweeps`. With `ranged`, pairs of groups are merged into ranged rows.
    """
    opposite_limits = _find_ranged_rows(presolved) if ranged else {}
    presolved.block.bind_combine()
    segments = []
    for part in presolved.block.parts:
        data = part.data
        segment = Segment(first=data.first, end=data.end, part=data.address)
        segment.rows_per_clock_check = data.stride
        direction, move = step.dense_direction, step.dense_move
        if (support := _sparse_support(part)) is not None:
            _set_support(segment, part, *support)
            direction = step.sparse_row_direction if _is_linear(part) else step.sparse_direction
            move = step.sparse_move
        segment.direction, segment.move = direction.address, move.address
        if (limits := opposite_limits.get(part.group)) is not None:
            opposite = _opposite_part(part, limits)
            segment.hold(opposite).opposite = opposite.address
        swept_with_first_group = part.group in opposite_limits and limits is None
        if sweeps and not swept_with_first_group:
            segment.sweep = (screening.sweep if _can_screen(part) else ring.sweep).address
        segments.append(segment)
    return segments


def _is_linear(part: Part) -> bool:
    """Return whether each ratio is a stored row a·x + b, with gradient a and modulus ‖a‖."""
    return part.numerator.affine and part.numerator.lipschitz and part.denominator is None


def _can_screen(part: Part) -> bool:
    """Return whether the part's inequalities hold wherever their Lipschitz residuals are negative.

    That fails if an outer function has a bounded domain: √(log r) ≤ c is also violated at r < 1.
    """
    return bool(part.data.lipschitz) and not (
        part.chain is not None and part.chain.restricts_domain
    )


def _constants(part: Part) -> Array:
    """Return the constants b of a part whose ratios are a·x + b."""
    form = part.numerator.inner()
    assert form is not None
    return form.b


def _sparse_support(part: Part) -> tuple[Array, Any] | None:
    """Return the variables that all components share, and the sparsity pattern of the others.

    The pattern is a CSR matrix with a row for each component. A dense term gives None.
    """
    m, shared, patterns = part.numerator.m, np.empty(0, np.int32), []
    for _, (term, _, summed) in part.atoms:
        if (A := term.pattern()) is None:
            return None
        if summed:  # every component has all the rows of this term
            shared = np.union1d(shared, A.indices)
        elif A.shape[0] == m and len(part.atoms) == 1:
            return shared, A
        else:  # merge the consecutive rows that belong to each component
            stored = np.ones(A.nnz, bool), A.indices.copy(), A.indptr[:: A.shape[0] // m].copy()
            patterns.append(scipy.sparse.csr_array(stored, shape=(m, A.shape[1])))
            patterns[-1].sum_duplicates()
    own = sum(patterns, scipy.sparse.csr_array((m, part.numerator.n), dtype=bool))
    own.data[np.isin(own.indices, shared)] = False
    own.eliminate_zeros()
    return shared, own


def _set_support(segment: Segment, part: Part, shared: Array, own: Any) -> None:
    segment.support, segment.shared_count = rows_of(own, entries=False), len(shared)
    row_cost = len(shared) + own.nnz // part.numerator.m + _ROW_OVERHEAD
    segment.rows_per_clock_check = 1 + _ENTRIES_PER_CLOCK_CHECK // row_cost
    if len(shared):
        columns = np.resize(shared.astype(np.int32), len(shared) + np.diff(own.indptr).max())
        segment.hold(columns).columns = address_of(columns)
    else:
        part.data.support = segment.support


def _find_ranged_rows(presolved: PresolvedProblem) -> dict[int, Array | None]:
    """Find the pairs of groups that limit the same A·x from opposite sides. Collective.

    The first group of each pair maps to the second's limits on A·x, and the second maps to None.
    """
    if not presolved.feasibility:
        return {}
    team, parts = presolved.team, presolved.block.parts
    # A group qualifies if all its parts, on all ranks, are linear with the same sense. A weight or
    # an outer function rules it out, since the excess is then not that of A·x. Sense 0 marks this.
    own = [(part.group, part.sense if _is_linear(part) and not part.chain else 0) for part in parts]
    senses: dict[int, set[int]] = {}
    for group, sense in team.pooled(own):
        senses.setdefault(group, set()).add(sense)

    unpaired: dict[tuple[int, int], int] = {}  # groups by their matrix's identity and their sense
    opposite_limits: dict[int, Array | None] = {}
    for group in sorted(senses):
        if senses[group] not in ({1}, {-1}):
            continue
        (sense,) = senses[group]
        ((term, _),) = presolved.problem._groups[group]._numerator._weighted
        form = term._affine_form()
        assert form is not None
        matrix = id(form.A)
        if (first := unpaired.pop((matrix, -sense), None)) is None:
            unpaired[matrix, sense] = group
            continue
        limits = [part.level - _constants(part) for part in parts if part.group == group]
        opposite_limits[first], opposite_limits[group] = np.concatenate(team.pooled(limits)), None
    return opposite_limits


def _opposite_part(part: Part, limits: Array) -> PartData:
    """Return the part's rows with the opposite sense, and with these limits on the group's A·x."""
    opposite, numerator = part.data.copy(), part.numerator
    opposite.sense = -part.sense
    opposite.level = limits[numerator.first : numerator.first + numerator.m] + _constants(part)
    return opposite
