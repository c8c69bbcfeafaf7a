"""Exact projection onto a box or a polyhedron, by an active-set Newton method on the dual.

    minimise ½(x − y)ᵀW⁻¹(x − y)  subject to  Ax ≤ b (or =),  lb ≤ x ≤ ub,  with W diagonal

For multipliers λ of the rows, the minimiser over the box is x(λ) = clip(y − W·Aᵀλ). So the bounds
need no multipliers, and any number of them can change in one step. The dual function is concave and
piecewise quadratic. Its gradient is A·x(λ) − b, and its generalised Hessian is −A·W·Aᵀ over the
variables that are not clipped. Hager and Zhang (2016) use the same dual.

Newton's method maximises the dual over a working set of rows, to which violated rows are then
added. A result is returned only once every row has been checked or screened. Whatever this method
cannot finish goes to a QP library.
"""

import math

from distsum.compiled.kernels import Kernel, helper
from distsum.compiled.linear import (
    Rows,
    add_outer,
    add_row,
    clear,
    copy,
    dot,
    row_dot,
    row_size,
    set_weighted_row,
)
from distsum.compiled.structs import Doubles, call, shifted
from distsum.core.tolerances import ACCUMULATED_ROUNDING
from distsum.sets.projection_data import PROJECTED, Projection
from distsum.sets.screening import HEADER, TRAVELLED, add_violated, all_clear

_MOST_WORK = 4e8  # multiplications in factorisations, beyond which a library is faster
_MOST_ADDED = 32  # violated rows at a time; more would mostly be dropped again
_STEPS, _STEPS_PER_ROW = 200, 20  # Newton's method is cycling if it needs more
# The dual seems unbounded, and X empty, once so many full steps in a row leave this share of its
# directional derivative.
_UNBOUNDED_STEPS, _UNBOUNDED_SHARE = 8, 0.999
_LEAST_MAGNITUDE = 1e-6  # a variable at 0 counts with this share of ‖x − y‖ in a row's tolerance
# The line search accepts a step that leaves between these shares of the directional derivative.
_LEAST_SLOPE, _MOST_SLOPE = -1e-3, 0.1
_NARROWEST_BRACKET = 1e-12  # relative to its upper end
_MOST_TRIALS = 100
_BACKTRACK = 0.01  # the factor on the step length when Newton's method leaves the bracket (0, high)
# Added to the diagonal of the Gram matrix, so that dependent rows can be factored. The line search
# corrects the length of the resulting direction.
_REGULARISATION = ACCUMULATED_ROUNDING
_UPDATE_RATIO = 4  # the Gram matrix is updated, not recomputed, if under 1 in 4 variables changed


@Kernel
def project_box(p: Projection, x: Doubles, warm: Doubles, screen: Doubles) -> float:
    """Project x onto the bounds, in place."""
    _clip(x, x, p.lb, p.ub, p.n)
    return PROJECTED


@Kernel
def project_polyhedron(p: Projection, x: Doubles, warm: Doubles, screen: Doubles) -> float:
    """Project x onto the bounds and rows, in place."""
    n, lb, ub, target = p.n, p.lb, p.ub, p.target
    copy(target, x, n)
    screen[TRAVELLED] = math.inf
    if warm[0] == 0.0 and p.equalities == 0:  # often only the bounds are active
        reference, distance = shifted(screen, HEADER), 0.0
        for j in range(n):
            clipped = x[j] = min(max(x[j], lb[j]), ub[j])
            distance += (clipped - reference[j]) ** 2
        if all_clear(p, screen, distance):
            screen[TRAVELLED] = math.sqrt(distance)
            return PROJECTED
    if p.equalities < p.work.capacity and _dual_newton(p, x, warm, screen):
        return PROJECTED
    return call(p.library, x, warm)


@helper
def _dual_newton(p: Projection, x: Doubles, warm: Doubles, screen: Doubles) -> bool:
    """Return False if the working set overflows, or if the method fails or takes too long."""
    work = p.work
    _load_warm_start(p, warm)
    spent, flat, measured, count = 0.0, 0, 0, 0
    for _ in range(_STEPS + _STEPS_PER_ROW * work.capacity):
        _set_primal(p, x)
        if _working_set_is_optimal(p, x):
            if work.size + _MOST_ADDED > work.capacity:
                _drop_inactive(p)
                measured = count = 0
            room = min(2 + work.size // 2, _MOST_ADDED, work.capacity - work.size)
            if room == 0:
                return False
            if add_violated(p, x, screen, room) == 0:
                _store_warm_start(p, warm)
                return True
            continue
        _refresh_gram(p, count)
        for slot in range(measured, work.size):
            work.norm[slot] = math.sqrt(_weighted_row(p, work.row[slot], p.weight)) + 1e-150
        measured = work.size
        # The multipliers that may move: all but those at 0 whose rows hold.
        count = 0
        for slot in range(work.size):
            unconstrained = work.row[slot] < p.equalities or work.multiplier[slot] > 0.0
            if unconstrained or work.residual[slot] > 0.0:
                work.moving[count] = slot
                count += 1
        while True:
            spent += count**3 / 6.0
            _newton_direction(p, count)
            kept = _without_blocked(p, count)
            if kept == count:
                break
            count = kept
        remaining = _line_search(p, x, count)
        flat = flat + 1 if remaining > _UNBOUNDED_SHARE else 0
        if not remaining >= 0.0 or flat > _UNBOUNDED_STEPS or spent > _MOST_WORK:
            return False
    return False


@helper
def _clip(out: Doubles, u: Doubles, lb: Doubles, ub: Doubles, n: int) -> None:
    for j in range(n):
        out[j] = min(max(u[j], lb[j]), ub[j])


@helper
def _load_warm_start(p: Projection, warm: Doubles) -> None:
    """Start from the multipliers of the last projection, and from all the equalities."""
    work = p.work
    if work.updated:
        work.gram_used = work.updated = 0
    work.size = p.equalities
    for r in range(p.equalities):
        work.row[r], work.multiplier[r] = r, 0.0
    change, u, weight, target = work.change, work.unclipped, p.weight, p.target
    clear(change, p.n)
    for k in range(int(warm[0])):
        r = slot = int(warm[1 + 2 * k])
        if r >= p.equalities:
            slot = work.size
            work.size += 1
        work.row[slot], work.multiplier[slot] = r, warm[2 + 2 * k]
        add_row(change, warm[2 + 2 * k], _matrix_of(p, r), _index_in(p, r))
    for j in range(p.n):
        u[j] = target[j] - weight[j] * change[j]
    unit = work.unit
    for j in range(p.n):
        unit[j] = math.sqrt(weight[j])


@helper
def _store_warm_start(p: Projection, warm: Doubles) -> None:
    work, count = p.work, 0
    for slot in range(work.size):
        if work.multiplier[slot] != 0.0:
            warm[1 + 2 * count], warm[2 + 2 * count] = work.row[slot], work.multiplier[slot]
            count += 1
    warm[0] = count


@helper
def _drop_inactive(p: Projection) -> None:
    """Remove the inequalities with a zero multiplier from the working set."""
    work, kept = p.work, p.equalities
    for slot in range(p.equalities, work.size):
        if work.multiplier[slot] > 0.0:
            work.row[kept], work.multiplier[kept] = work.row[slot], work.multiplier[slot]
            kept += 1
    work.size = kept


@helper
def _set_primal(p: Projection, x: Doubles) -> None:
    """Set x = x(λ), and the magnitudes relative to which the residuals are judged."""
    n, unit, target, magnitude = p.n, p.work.unit, p.target, p.work.magnitude
    _clip(x, p.work.unclipped, p.lb, p.ub, n)
    move = 0.0
    for j in range(n):
        move += ((x[j] - target[j]) / unit[j]) ** 2
    move = _LEAST_MAGNITUDE * math.sqrt(move)
    for j in range(n):
        magnitude[j] = abs(x[j]) + move * unit[j]


@helper
def _working_set_is_optimal(p: Projection, x: Doubles) -> bool:
    """Compute the residuals of the working set, and tell whether its KKT conditions hold."""
    work, optimal = p.work, True
    for slot in range(work.size):
        r = work.row[slot]
        residual = work.residual[slot] = _dot_with_row(p, r, x) - p.limit[r]
        active = r < p.equalities or work.multiplier[slot] > 0.0
        small = abs(residual) <= ACCUMULATED_ROUNDING * abs(p.limit[r])
        if optimal and not small and (active or residual > 0.0):
            size = abs(p.limit[r]) + row_size(_matrix_of(p, r), _index_in(p, r), work.magnitude)
            optimal = abs(residual) <= ACCUMULATED_ROUNDING * size
    return optimal


@helper
def _without_blocked(p: Projection, count: int) -> int:
    """Fix the multipliers that are 0 and would become negative. Return how many still move."""
    work, kept = p.work, 0
    for a in range(count):
        slot = work.moving[a]
        at_zero = work.row[slot] >= p.equalities and work.multiplier[slot] == 0.0
        if not (at_zero and work.direction[a] < 0.0):
            work.moving[kept] = slot
            kept += 1
    return kept


@helper
def _line_search(p: Projection, x: Doubles, count: int) -> float:
    """Maximise the dual along the direction, keeping the multipliers of inequalities ≥ 0.

    Returns the share of the directional derivative that is left after a full step, 0 after a
    shorter step, or −1 if the direction is not one of ascent.
    """
    work = p.work
    n, u, change, weight, lb, ub = p.n, work.unclipped, work.change, p.weight, p.lb, p.ub
    clear(change, n)
    first_slope, length, blocking = 0.0, 1.0, -1
    for a in range(count):
        slot, direction = work.moving[a], work.direction[a]
        r = work.row[slot]
        add_row(change, direction, _matrix_of(p, r), _index_in(p, r))
        first_slope += direction * work.residual[slot]
        if r >= p.equalities and work.multiplier[slot] + length * direction < 0.0:
            length, blocking = -work.multiplier[slot] / direction, slot
    if not first_slope > 0.0:
        return -1.0
    # The directional derivative is piecewise linear and falling. A safeguarded Newton iteration
    # finds its zero.
    low, high, slope = 0.0, length, 0.0
    for trial in range(_MOST_TRIALS):
        slope, curvature = first_slope, 0.0
        for j in range(n):
            moved = u[j] - length * weight[j] * change[j]
            clipped = min(max(moved, lb[j]), ub[j])
            slope += change[j] * (clipped - x[j])
            curvature += weight[j] * change[j] * change[j] if moved == clipped else 0.0
        if slope >= _LEAST_SLOPE * first_slope and (
            trial == 0 or slope <= _MOST_SLOPE * first_slope
        ):
            break
        blocking = -1
        if slope > 0.0:
            low = length
        else:
            high = length
        length += slope / curvature
        if not low < length < high:
            length = math.sqrt(low * high) if low > 0.0 else _BACKTRACK * high
        if high - low <= _NARROWEST_BRACKET * high:
            break
    # Updating u, instead of recomputing it from y, makes x accurate however distant y is.
    for j in range(n):
        u[j] -= length * weight[j] * change[j]
    for a in range(count):
        slot = work.moving[a]
        work.multiplier[slot] += length * work.direction[a]
        if slot == blocking or (work.row[slot] >= p.equalities and work.multiplier[slot] < 0.0):
            work.multiplier[slot] = 0.0
    return max(slope / first_slope, 0.0) if length == 1.0 else 0.0


@helper
def _matrix_of(p: Projection, r: int) -> Rows:
    return p.A_eq if r < p.equalities else p.A_ub


@helper
def _index_in(p: Projection, r: int) -> int:
    return r if r < p.equalities else r - p.equalities


@helper
def _dot_with_row(p: Projection, r: int, x: Doubles) -> float:
    return row_dot(_matrix_of(p, r), _index_in(p, r), x)


@helper
def _weighted_row(p: Projection, r: int, weight: Doubles) -> float:
    """Set `work.change` to weight∘a for row r, and return aᵀ·diag(weight)·a."""
    return set_weighted_row(p.work.change, weight, _matrix_of(p, r), _index_in(p, r))


@helper
def _refresh_gram(p: Projection, known: int) -> None:
    """Update or invalidate the cached Gram matrix A·W·Aᵀ after the set of clipped variables has
    changed.

    Within one projection, the entries of the first `known` moving slots get rank-one updates. An
    entry is kept for the next projection only if recomputing it would give the same bits, since
    other ranks do not have it.
    """
    work = p.work
    u, lb, ub, weight, free = work.unclipped, p.lb, p.ub, p.weight, work.free
    change, changed = work.change, 0
    for j in range(p.n):
        now = weight[j] if (lb[j] <= u[j]) & (u[j] <= ub[j]) & (lb[j] < ub[j]) else 0.0
        change[j] = now - free[j]
        changed += now != free[j]
        free[j] = now
    dense = p.A_eq.columns == 0 and p.A_ub.columns == 0
    if not (dense and 0 < _UPDATE_RATIO * changed < p.n):
        known = 0
    column, kept = work.direction, work.factor
    for a in range(known):
        for b in range(a + 1):
            kept[a * known + b] = work.gram[work.moving[a] * work.capacity + work.moving[b]]
    for j in range(p.n if known else 0):
        if change[j] != 0.0:
            for a in range(known):
                r = work.row[work.moving[a]]
                column[a] = _matrix_of(p, r).data[_index_in(p, r) * p.n + j]
            add_outer(kept, change[j], column, column, known)
    for slot in range(work.size):
        if changed or slot >= work.gram_used or work.gram_row[slot] != work.row[slot]:
            work.gram_row[slot] = work.row[slot]
            for other in range(work.size):
                work.gram[max(slot, other) * work.capacity + min(slot, other)] = math.nan
    work.gram_used, work.updated = work.size, work.updated or known
    for a in range(known):
        for b in range(a + 1):
            work.gram[work.moving[a] * work.capacity + work.moving[b]] = kept[a * known + b]


@helper
def _newton_direction(p: Projection, count: int) -> None:
    """Solve (A·W·Aᵀ + δI)·direction = Ax − b for the moving slots, by a Cholesky factorisation.

    W is 0 for the clipped variables, and the rows are scaled to norm 1.
    """
    work = p.work
    direction = work.direction
    for a in range(count):
        slot, lower, loaded = work.moving[a], shifted(work.factor, a * count), False
        gram = shifted(work.gram, slot * work.capacity)
        for b in range(a + 1):
            other, earlier = work.moving[b], shifted(work.factor, b * count)
            if math.isnan(gram[other]):
                if not loaded:
                    _weighted_row(p, work.row[slot], work.free)
                    loaded = True
                gram[other] = _dot_with_row(p, work.row[other], work.change)
            entry = gram[other] / (work.norm[slot] * work.norm[other]) - dot(lower, earlier, b)
            lower[b] = entry / earlier[b] if b < a else math.sqrt(max(entry, 0.0) + _REGULARISATION)
        scaled = work.residual[slot] / work.norm[slot]
        direction[a] = (scaled - dot(lower, direction, a)) / lower[a]
    for a in range(count - 1, -1, -1):
        lower = shifted(work.factor, a * count)
        solved = direction[a] / lower[a]
        for b in range(a):
            direction[b] -= solved * lower[b]
        direction[a] = solved / work.norm[work.moving[a]]
