"""Safe screening: a sweep of the ring that skips the inequalities that cannot be violated.

An inequality h ≤ 0 with Lipschitz constant L that holds at y with slack s = −h(y) also holds within
the distance s/L of y. Storing y for each inequality would take O(mn) memory, so a rank cuts its
block into *stretches* of consecutive components. Each stretch has a reference point r, which is the
z with which it was last entered, and a path length ℓ, which is the sum of all the moves of r. If
the stretch had r₀ and ℓ₀ when the inequality was evaluated at y, the triangle inequality gives

    ‖z − y‖ ≤ ‖z − r‖ + (ℓ − ℓ₀) + ‖y − r₀‖.

So the inequality still holds at z while

    ℓ + ‖z − r‖  <  ℓ₀ + s/L − ‖y − r₀‖.

The left side is the *travel* of z, which is common to the stretch. The right side is the
inequality's *threshold*, which is one stored number. The same test serves x in an objective pass,
to which an inequality that holds adds nothing.

A rank keeps these numbers in its notes on each start, outside the token. They only save work: a run
gives the same bits with or without them.
"""

import math

from distsum.compiled.kernels import Kernel, helper
from distsum.compiled.linear import copy, distance, prefetch_short_row, row_columns, row_square
from distsum.compiled.structs import call, shifted
from distsum.core.tolerances import CANCELLATION
from distsum.core.types import TINY
from distsum.methods.incremental.objective_pass import add_value, evaluate_and_add
from distsum.methods.incremental.ring import PREFETCH_AHEAD
from distsum.methods.incremental.token import Token
from distsum.methods.incremental.workspace import Screening, Segment, Workspace
from distsum.model.term_data import TermData
from distsum.prepare.component import PartData, evaluate, level_residual, part_at
from distsum.prepare.presolved import PresolvedProblem

# Entering a stretch costs O(n) time and its reference point O(n) memory. A stretch therefore has at
# least 128n matrix entries, and a rank has at most 64 stretches.
_ENTRIES_PER_VARIABLE, _MOST_STRETCHES = 128, 64
_SCATTERED_COST = 3  # of one entry of a sparse step, in entries of a contiguous vector


def new_screening(presolved: PresolvedProblem, offset: int) -> tuple[Screening, int]:
    """Return the screening state for data at this offset in the notes, and the data's length.

    The data are a threshold for each component of the block, and then ℓ and r for each stretch.
    """
    layout, n = presolved.layout, presolved.n
    own_rows = layout.end - layout.first
    fewest_rows = _ENTRIES_PER_VARIABLE * n * layout.m // presolved.block.entries
    stretch_rows = max(fewest_rows, own_rows // _MOST_STRETCHES) + 1
    stretches = math.ceil(own_rows / stretch_rows)
    return Screening(offset=offset, stretch_rows=stretch_rows), own_rows + stretches * (1 + n)


@Kernel
def sweep(work: Workspace, token: Token, segment: Segment, first: int, end: int) -> float:
    """Do as `ring.sweep`, with screening and ranged rows, but stop at the end of a stretch."""
    part, state = part_at(segment.part), work.screening
    rows_before = segment.first - work.block.first
    threshold = shifted(work.notes, state.offset + rows_before)
    stretch = (rows_before + first) // state.stretch_rows
    end = min(end, (stretch + 1) * state.stretch_rows - rows_before)
    if stretch != state.stretch:
        _enter_stretch(work, stretch)
    for i in range(first, end):
        travel = max(state.x_travel, state.path_length + state.z_distance)
        if travel < threshold[i]:
            continue
        if i + PREFETCH_AHEAD < end and travel >= threshold[i + PREFETCH_AHEAD]:
            prefetch_short_row(part.numerator.A, (i + PREFETCH_AHEAD) * max(part.numerator.k, 1))

        # The objective pass, at x.
        if token.cycle.evaluating and not state.x_travel < threshold[i]:
            holds = evaluate_and_add(work, token, part, i) == 0.0
            excess = _opposite_residual(segment, i) if segment.opposite else 0.0
            if excess > 0.0:
                add_value(work, token, part_at(segment.opposite), i, excess)
            elif holds:
                proved = _threshold(segment, i, state.path_length, state.x_distance)
                threshold[i] = max(threshold[i], proved)

        # The step, at z.
        if not token.cycle.stepping or state.path_length + state.z_distance < threshold[i]:
            continue
        if evaluate(part, i, work.z, work.memo_z, 1) > 0.0:
            _step(work, token, segment, part, i)
        elif segment.opposite and _opposite_residual(segment, i) > 0.0:
            _step(work, token, segment, part_at(segment.opposite), i)
        else:
            proved = _threshold(segment, i, state.path_length, state.z_distance)
            threshold[i] = max(threshold[i], proved)
        if work.clock_check_due:
            return i + 1
    return end


@helper
def _step(work: Workspace, token: Token, segment: Segment, part: PartData, i: int) -> None:
    """Take a step, and keep the bound on ‖z − r‖ tight.

    Each step adds its length to the bound. The exact distance costs O(n), so it replaces the bound
    only once the steps have cost as much.
    """
    state, n = work.screening, work.block.n
    call(work.step, work, token, segment, part, i)
    state.entries_since_exact += row_columns(part.support, i)[1] if part.support.columns else n
    if _SCATTERED_COST * state.entries_since_exact >= n:
        state.z_distance, state.entries_since_exact = distance(work.z, state.reference, n), 0


@helper
def _enter_stretch(work: Workspace, stretch: int) -> None:
    """Move the stretch's reference point to z, and add that move to its path length."""
    state, n = work.screening, work.block.n
    own_rows = work.block.end - work.block.first
    stored = shifted(work.notes, state.offset + own_rows + stretch * (1 + n))  # ℓ, and then r
    state.stretch, state.reference = stretch, shifted(stored, 1)
    # Every threshold is older than this move, so x may be measured from the old r, which is nearer.
    state.x_travel = stored[0] + distance(work.x, state.reference, n)
    state.path_length = stored[0] = stored[0] + distance(work.z, state.reference, n)
    copy(state.reference, work.z, n)
    state.x_distance, state.z_distance = distance(work.x, work.z, n), 0.0


@helper
def _opposite_residual(segment: Segment, i: int) -> float:
    """Return the residual of a ranged row's other limit, where the row was last evaluated."""
    opposite = part_at(segment.opposite)
    opposite.N = part_at(segment.part).N
    return level_residual(opposite, i, opposite.level[i])


@helper
def _threshold(segment: Segment, i: int, path_length: float, from_reference: float) -> float:
    """Return ℓ + s/L − ‖y − r‖ for an inequality that has just been evaluated at y, and holds.

    Each term is moved to the safe side by more than its rounding error. The first r is 0, so
    ℓ ≥ ‖r‖, and the margin on ℓ also covers the rounding of the points themselves.
    """
    part = part_at(segment.part)
    if part.steepness[i] == 0.0:  # L is computed on first use, and TINY marks it as known
        part.steepness[i] = _lipschitz_constant(part.numerator, i) + TINY
        if part.ratio:
            part.steepness[i] += abs(part.level[i]) * _lipschitz_constant(part.denominator, i)
    slack = _slack(part, i)
    if segment.opposite:
        slack = min(slack, _slack(part_at(segment.opposite), i))
    reach = path_length + slack / part.steepness[i]
    return (1.0 - CANCELLATION) * reach - (1.0 + CANCELLATION) * from_reference


@helper
def _slack(part: PartData, i: int) -> float:
    """Return a lower bound on the slack ∓(N − level·D) at the last evaluation."""
    level = part.level[i]
    return -level_residual(part, i, level) - CANCELLATION * (abs(part.N) + abs(level * part.D))


@helper
def _lipschitz_constant(term: TermData, i: int) -> float:
    """Return the Frobenius norm of Aᵢ, a Lipschitz constant of aᵢ·x + bᵢ and of ‖Aᵢx + bᵢ‖."""
    k, total = max(term.k, 1), 0.0
    for row in range(i * k, (i + 1) * k):
        total += row_square(term.A, row)
    return math.sqrt(total)
