"""One projected quasi-subgradient step on one component: z ← P_X(z − v·Wg/‖g‖).

W = diag(weight) scales the variables, ‖g‖² = gᵀWg, and P_X projects in the distance
‖d‖² = dᵀW⁻¹d. In the paper W = I, and so it is here except in the warm-up of `auto`.

`step` chooses g and v, and leaves the arithmetic to two kernels of the segment:

- direction(work, segment, part, i) writes out g and returns ‖g‖;
- move(work, token, segment, i, length, factor) sets z ← P_X(z − factor·Wg), for factor = v/‖g‖.

The dense pair costs O(n). The sparse pair costs only the component's own entries, unless a
projection onto more than bounds is needed.
"""

import math

from distsum.compiled.kernels import Kernel, helper
from distsum.compiled.linear import clear, copy, row_columns, row_entries
from distsum.compiled.structs import Doubles, Integers, call, int32s_at, shifted
from distsum.methods.incremental.token import PROJECTION_FAILED, Token
from distsum.methods.incremental.workspace import POLYAK, Segment, Workspace
from distsum.prepare.component import (
    PartData,
    add_gradients,
    aim_along_normal,
    aim_along_residual,
    evaluate,
    level_residual,
)
from distsum.sets.projection_data import PROJECTED, projection_at
from distsum.sets.screening import stays_inside

# A variable has not moved if it changes by less than the rounding error of one update, or than the
# error with which a projection undoes a step. These two decide when a run ends and which draws
# `random` rejects. They are therefore fixed here, apart from core/tolerances.py: with other values,
# a released checkpoint would resume along another path.
_UPDATE_ERROR = 1e-15  # relative to the variable
_PROJECTION_ERROR = 1e-12  # relative to the step length


@helper
def is_active(work: Workspace, part: PartData, i: int) -> bool:
    """Return whether fᵢ(z) > fᵢ*. Both of the paper's algorithms step only on such components."""
    if not _needs_value(work, part, i):
        return True
    return evaluate(part, i, work.z, work.memo_z, 1) > part.skip_at[i]


@helper
def _needs_value(work: Workspace, part: PartData, i: int) -> bool:
    """Return whether a step needs fᵢ(z), for the comparison with fᵢ* or for Polyak's rule.

    Where fᵢ* is unknown or not attained, the component counts as active. That is harmless for the
    built-in terms: at a minimiser of fᵢ on X, the step is zero or the projection undoes it.
    """
    return part.skip_at[i] > -math.inf or work.rule.kind == POLYAK


@Kernel
def step(work: Workspace, token: Token, segment: Segment, part: PartData, i: int) -> float:
    """Step on a component that has just been found active, and set `token.moved` if z changes.

    Polyak's rule (1969) takes g = ∇h and v = λh/‖g‖, where h = ±(N − level·D) is the convex
    residual of the level at which fᵢ = fᵢ*. For λ = 1 that is the projection onto the linearisation
    of h ≤ 0. The other rules take a quasi-subgradient and v = vₖ. So does Polyak's rule where h has
    no linearisation to project onto: outside the domain, and where ∇h is zero or infinite.
    """
    residual = math.nan  # h; it is positive exactly when Polyak's rule applies
    if work.rule.kind == POLYAK and not (part.numerator.steep or part.denominator.steep):
        level = part.level[i]
        residual = level_residual(part, i, level)
        if residual <= 0.0 and part.denominator_sign[i] * part.D > 0.0:
            return 0.0  # fᵢ exceeds fᵢ* only through rounding
        aim_along_residual(part, i, level)
    while True:  # at most twice: with ∇h, and then with a quasi-subgradient
        if not residual > 0.0:
            aim_along_normal(part, i, work.z, work.memo_z, _needs_value(work, part, i))
        norm = call(segment.direction, work, segment, part, i)
        if 0.0 < norm < math.inf:
            break
        if not residual > 0.0:
            return 0.0
        residual = math.nan
    length = token.step_length
    if residual > 0.0:
        length = work.rule.coefficient * residual / norm
        token.gain += 2.0 * length * residual / norm
    work.memo_z[0], token.stepped = 0.0, 1
    token.cycle_longest_step = max(token.cycle_longest_step, length)
    work.screening.z_distance += length  # a projection is non-expansive, so this stays a bound
    return call(segment.move, work, token, segment, i, length, length / norm)


@Kernel
def dense_direction(work: Workspace, segment: Segment, part: PartData, i: int) -> float:
    """Write g = of_numerator·∇N + of_denominator·∇D to `work.direction`, and return ‖g‖."""
    n, g, weight, numerator = work.block.n, work.direction, work.weight, part.numerator
    if numerator.combine and work.euclidean:
        # ∇D is a multiple of a stored row, so the numerator can form g and ‖g‖² in one pass.
        row = shifted((part.denominator if part.ratio else numerator).A.data, i * n)
        factor = part.of_denominator * part.denominator.first_derivative
        return math.sqrt(
            call(numerator.combine, numerator, i, work.z, part.of_numerator, row, factor, g)
        )
    clear(g, n)
    add_gradients(part, i, work.z, work.memo_z, part.of_numerator, part.of_denominator, g)
    total = 0.0
    for j in range(n):
        total += weight[j] * g[j] * g[j]
    return math.sqrt(total)


@Kernel
def dense_move(
    work: Workspace, token: Token, segment: Segment, i: int, length: float, factor: float
) -> float:
    """Set z ← P_X(z − factor·Wg). The projection is skipped where z has provably stayed in X."""
    n, z, g, weight = work.block.n, work.z, work.direction, work.weight
    if not token.moved or work.in_strings:
        copy(work.previous_z, z, n)
    low, high, outside = work.highest_lb, work.lowest_ub, 0
    if work.euclidean:
        for j in range(n):
            moved = z[j] = z[j] - factor * g[j]
            outside |= (moved < low) | (moved > high)
    else:
        for j in range(n):
            z[j] -= factor * (weight[j] * g[j])
    projection = projection_at(work.projection)
    if (
        outside
        or not work.euclidean
        or not stays_inside(projection, work.warm_start, work.notes, length)
    ):
        _project(work, token)
    if not token.moved:
        token.moved = differs(z, work.previous_z, weight, n, _PROJECTION_ERROR * length)
    return call(work.add_gain, work, token, g, factor) if work.in_strings else 0.0


@Kernel
def sparse_direction(work: Workspace, segment: Segment, part: PartData, i: int) -> float:
    """Write Wg in packed form, and return ‖g‖. Entry k is for the component's k-th variable."""
    if segment.shared_count:
        own, own_count = row_columns(segment.support, i)
        for k in range(own_count):
            int32s_at(segment.columns)[segment.shared_count + k] = own[k]
    columns, count = _variables(segment, i)
    packed, weight, g = work.direction, work.weight, work.zeros
    add_gradients(part, i, work.z, work.memo_z, part.of_numerator, part.of_denominator, g)
    total = 0.0
    for k in range(count):
        j = columns[k]
        packed[k] = weight[j] * g[j]
        total += packed[k] * g[j]
        g[j] = 0.0
    return math.sqrt(total)


@Kernel
def sparse_row_direction(work: Workspace, segment: Segment, part: PartData, i: int) -> float:
    """Do as `sparse_direction` for a component a·x + b, whose gradient is stored packed already."""
    columns, count = row_columns(segment.support, i)
    packed, weight = work.direction, work.weight
    row, sign = row_entries(part.numerator.A, i), part.of_numerator
    total = 0.0
    if work.euclidean:
        for k in range(count):
            entry = packed[k] = sign * row[k]
            total += entry * entry
    else:
        for k in range(count):
            entry = packed[k] = weight[columns[k]] * (sign * row[k])
            total += entry * (sign * row[k])
    return math.sqrt(total)


@Kernel
def sparse_move(
    work: Workspace, token: Token, segment: Segment, i: int, length: float, factor: float
) -> float:
    """Set z ← P_X(z − factor·Wg) for a packed Wg. While only bounds can bind, P_X is a clip."""
    # Both branches give the same z, but they round the gain differently. Strings use the gain, so
    # for them the branch must not depend on the notes, which differ with the number of ranks.
    projection = projection_at(work.projection)
    if work.box or (
        not work.in_strings and stays_inside(projection, work.warm_start, work.notes, length)
    ):
        _move_and_clip(work, token, segment, i, length, factor)
    else:
        _move_and_project(work, token, segment, i, length, factor)
    return 0.0


@helper
def _variables(segment: Segment, i: int) -> tuple[Integers, int]:
    """Return the variables of component i and their number, once its direction has been found."""
    columns, count = row_columns(segment.support, i)
    if segment.shared_count:
        return int32s_at(segment.columns), segment.shared_count + count
    return columns, count


@helper
def _move_and_clip(
    work: Workspace, token: Token, segment: Segment, i: int, length: float, factor: float
) -> None:
    columns, count = _variables(segment, i)
    projection = projection_at(work.projection)
    z, previous, packed, weight = work.z, work.previous_z, work.direction, work.weight
    lb, ub = projection.lb, projection.ub
    # Uniform bounds save two scattered reads for each entry.
    low, high, uniform = work.highest_lb, work.lowest_ub, work.uniform_bounds
    for k in range(count):
        j = columns[k]
        previous[k] = z[j]
        z[j] = min(
            max(z[j] - factor * packed[k], low if uniform else lb[j]), high if uniform else ub[j]
        )
    if not token.moved:
        for k in range(count):
            j = columns[k]
            token.moved |= _has_changed(z[j], previous[k], weight[j], _PROJECTION_ERROR * length)
    gain = 0.0
    for k in range(count if work.in_strings else 0):
        change = z[columns[k]] - previous[k]
        gain += change * (change + 2.0 * factor * packed[k]) / weight[columns[k]]
    token.gain += gain


@helper
def _move_and_project(
    work: Workspace, token: Token, segment: Segment, i: int, length: float, factor: float
) -> None:
    columns, count = _variables(segment, i)
    n, z, packed, g = work.block.n, work.z, work.direction, work.zeros
    copy(work.previous_z, z, n)
    for k in range(count):
        j = columns[k]
        z[j], g[j] = z[j] - factor * packed[k], packed[k] / work.weight[j]
    _project(work, token)
    token.moved |= differs(z, work.previous_z, work.weight, n, _PROJECTION_ERROR * length)
    if work.in_strings:
        call(work.add_gain, work, token, g, factor)
    for k in range(count):
        g[columns[k]] = 0.0


@Kernel
def add_gain(work: Workspace, token: Token, g: Doubles, factor: float) -> float:
    """Add δᵀ(W⁻¹δ + 2·factor·g) to the gain, for the last move δ of z; see `Cuts`."""
    z, previous, weight, gain = work.z, work.previous_z, work.weight, 0.0
    for j in range(work.block.n):
        gain += (z[j] - previous[j]) * ((z[j] - previous[j]) / weight[j] + 2.0 * factor * g[j])
    token.gain += gain
    return 0.0


@helper
def _project(work: Workspace, token: Token) -> None:
    projection = projection_at(work.projection)
    work.clock_check_due = not work.box
    if call(projection.kernel, projection, work.z, work.warm_start, work.notes) != PROJECTED:
        token.status = PROJECTION_FAILED


@helper
def differs(a: Doubles, b: Doubles, weight: Doubles, n: int, error: float) -> bool:
    """Return whether two points differ in some variable by more than rounding and this distance."""
    changed = 0
    for j in range(n):
        changed += _has_changed(a[j], b[j], weight[j], error)
    return changed > 0


@helper
def _has_changed(new: float, old: float, weight: float, error: float) -> bool:
    return (new - old) ** 2 > (_UPDATE_ERROR * new) ** 2 + error * error * weight
