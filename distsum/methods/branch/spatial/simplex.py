"""The bounded-variable simplex method: dual steps to a feasible basis, then primal steps.

Both ratio tests take the two passes of Harris (1973): among the ratios that are least to within a
tolerance, they choose the largest pivot. Every tolerance is relative to the variables' units.
"""

import math

from distsum.compiled.clock import must_return
from distsum.compiled.kernels import Kernel, helper
from distsum.compiled.linear import add_multiple, clear, dot
from distsum.compiled.structs import call
from distsum.methods.branch.spatial.graph import finite
from distsum.methods.branch.spatial.tableau import Tableau, load_column, row_of

# The statuses. The first two leave a point in `solution`.
OPTIMAL, UNBOUNDED, INFEASIBLE, FAILED, INTERRUPTED = 0.0, 1.0, 2.0, 3.0, 4.0
_RUNNING = -1.0

PRIMAL_TOLERANCE = 1e-10  # by which a variable may violate a bound
_DUAL_TOLERANCE = 1e-12  # of the largest reduced cost
_PIVOT_TOLERANCE = 1e-10
_PERTURBATION = 1e-8  # of the costs, against cycling in the dual steps
_FLIPPED_COST_SHARE = 0.1  # a cost of the wrong sign becomes this share of its opposite
# Only a solve that cycles takes more steps than the first, plus the second for each row and column.
_BASE_STEPS, _STEPS_PER_LINE = 100, 10
_STEPS_PER_CLOCK_CHECK = 64  # reading the clock costs as much as a step


@helper
def _load_objective(lp: Tableau, k: int, sign: float) -> float:
    """Set the reduced costs of sign·vₖ, and return the largest of them in the columns' units."""
    clear(lp.reduced_cost, lp.width)
    if lp.position[k] < 0:
        lp.reduced_cost[-1 - lp.position[k]] = sign
    else:
        add_multiple(lp.reduced_cost, sign, row_of(lp, lp.position[k]), lp.width)
    largest = 0.0
    for c in range(lp.width):
        is_fixed = not lp.room_up[c] + lp.room_down[c] > 0.0
        size = 0.0 if is_fixed else abs(lp.reduced_cost[c]) * lp.column_unit[c]
        largest = size if size > largest else largest
    return largest if largest > 0.0 else lp.graph.unit[k]


@helper
def _make_dual_feasible(lp: Tableau, largest: float) -> None:
    """Modify and perturb the reduced costs, so that each has the sign that its bound requires.

    Dual steps lead to a feasible basis from any such costs, and to a nearly optimal one from costs
    near the true ones. So a cost of the wrong sign becomes a small share of its opposite.
    """
    for c in range(lp.width):
        sign = (1.0 if lp.room_up[c] > 0.0 else 0.0) - (1.0 if lp.room_down[c] > 0.0 else 0.0)
        cost = sign * lp.reduced_cost[c]
        scatter = 1.0 + (c * 37 & 63) / 64  # in [1, 2), so that neighbouring columns do not tie
        perturbation = _PERTURBATION * largest / lp.column_unit[c] * scatter
        lp.reduced_cost[c] = sign * (
            (cost if cost > 0.0 else -_FLIPPED_COST_SHARE * cost) + perturbation
        )


@helper
def _leaving_row(lp: Tableau, objective: int) -> int:
    """Return an infeasible row by dual steepest-edge pricing, or −1 if the basis is feasible.

    The objective's own row goes first: its upper bound is the cutoff, so it may prune the node.
    """
    graph, chosen, best, unit = lp.graph, -1, -1.0, lp.column_unit
    for i in range(lp.height[0]):
        k = lp.basic[i]
        below, above = graph.low[k] - lp.value[k], lp.value[k] - graph.high[k]
        violation = below if below > above else above
        if violation > PRIMAL_TOLERANCE * graph.unit[k]:
            row, squared_norm = row_of(lp, i), graph.unit[k] * graph.unit[k]
            for c in range(lp.width):
                squared_norm += (row[c] * unit[c]) * (row[c] * unit[c])
            score = math.inf if k == objective else violation * violation / squared_norm
            if score > best:
                chosen, best = i, score
    return chosen


@helper
def _dual_step(lp: Tableau, r: int, tolerance: float) -> float:
    """Pivot the variable of row r to its violated bound. Return _RUNNING or INFEASIBLE."""
    graph, k, row = lp.graph, lp.basic[r], row_of(lp, r)
    costs, unit, room_up, room_down = lp.reduced_cost, lp.column_unit, lp.room_up, lp.room_down
    direction = 1.0 if lp.value[k] < graph.low[k] else -1.0
    target = graph.low[k] if direction > 0.0 else graph.high[k]
    least_pivot = _PIVOT_TOLERANCE * graph.unit[k]
    max_ratio, reach = math.inf, 0.0  # `reach` is how far all the columns together can move vₖ
    for c in range(lp.width):
        entry = direction * row[c]
        room, cost = (room_up[c], costs[c]) if entry > 0.0 else (room_down[c], -costs[c])
        size = abs(entry) * unit[c]
        if room > 0.0 and size > least_pivot:
            reach += abs(entry) * room
            cost = (cost * unit[c] if cost > 0.0 else 0.0) + tolerance
            if cost < max_ratio * size:
                max_ratio = cost / size
    chosen, best = -1, least_pivot
    for c in range(lp.width):
        entry = direction * row[c]
        room, cost = (room_up[c], costs[c]) if entry > 0.0 else (room_down[c], -costs[c])
        size = abs(entry) * unit[c]
        if room > 0.0 and size > best and cost * unit[c] <= max_ratio * size:
            chosen, best = c, size
    if chosen < 0 or reach + PRIMAL_TOLERANCE * graph.unit[k] < abs(target - lp.value[k]):
        lp.infeasible_variable, lp.infeasible_side = k, -direction
        return INFEASIBLE
    call(lp.pivot, lp, r, chosen, (target - lp.value[k]) / row[chosen], target)
    return _RUNNING


@helper
def _primal_step(lp: Tableau, tolerance: float, ray_length: float) -> float:
    """Take one step by Dantzig's pricing. Return _RUNNING, OPTIMAL or UNBOUNDED."""
    graph, costs, chosen, best = lp.graph, lp.reduced_cost, -1, tolerance
    for c in range(lp.width):
        size = abs(costs[c]) * lp.column_unit[c]
        if size > best and (lp.room_down[c] if costs[c] > 0.0 else lp.room_up[c]) > 0.0:
            chosen, best = c, size
    if chosen < 0:
        return OPTIMAL
    direction, k = -1.0 if costs[chosen] > 0.0 else 1.0, lp.nonbasic[chosen]
    # The step is a bound flip, unless a row blocks it.
    step = max_step = lp.room_up[chosen] if direction > 0.0 else lp.room_down[chosen]
    r, target, best = -1, graph.high[k] if direction > 0.0 else graph.low[k], 0.0
    least_pivot = _PIVOT_TOLERANCE / lp.column_unit[chosen]
    for second_pass in range(2):
        if second_pass and step <= max_step:
            break
        for i in range(lp.height[0]):
            entry, j = direction * lp.entries[i * lp.width + chosen], lp.basic[i]
            size, unit = abs(entry), graph.unit[j]
            if size > least_pivot * unit:
                room = graph.high[j] - lp.value[j] if entry > 0.0 else lp.value[j] - graph.low[j]
                room = room if room > 0.0 else 0.0
                if not second_pass and room + PRIMAL_TOLERANCE * unit < max_step * size:
                    max_step = (room + PRIMAL_TOLERANCE * unit) / size
                if second_pass and room <= max_step * size and size > best * unit:
                    r, step, best = i, room / size, size / unit
                    target = graph.high[j] if entry > 0.0 else graph.low[j]
    if finite(step):
        call(lp.pivot, lp, r, chosen, direction * step, target)
        return _RUNNING
    step = direction * ray_length * (lp.column_unit[chosen] + abs(lp.value[k]))
    for j in range(lp.variables):
        if lp.position[j] >= 0:
            rate = lp.entries[lp.position[j] * lp.width + chosen]
        else:
            rate = 1.0 if j == k else 0.0
        lp.solution[j] = lp.value[j] + step * rate
    return UNBOUNDED


@Kernel
def solve(lp: Tableau, k: int, sign: float, ray_length: float) -> float:
    """Minimise sign·vₖ from the current basis, and return the status.

    If the LP is unbounded, `solution` is the point that lies `ray_length` units along the ray.
    """
    nonbasic_values = lp.reduced_cost  # which is free until the objective is loaded
    for c in range(lp.width):
        load_column(lp, c)
        nonbasic_values[c] = lp.value[lp.nonbasic[c]]
    for i in range(lp.height[0]):
        lp.value[lp.basic[i]] = dot(row_of(lp, i), nonbasic_values, lp.width)
    for primal in range(2):
        largest = _load_objective(lp, k, sign)
        if not primal:
            _make_dual_feasible(lp, largest)
        steps, status = 0, _RUNNING
        while status == _RUNNING:
            steps += 1
            if steps > _BASE_STEPS + _STEPS_PER_LINE * (lp.width + lp.height[0]):
                return FAILED
            if steps % _STEPS_PER_CLOCK_CHECK == 0 and must_return(lp.clock):
                return INTERRUPTED
            if primal:
                status = _primal_step(lp, _DUAL_TOLERANCE * largest, ray_length)
            else:
                r = _leaving_row(lp, k)
                status = OPTIMAL if r < 0 else _dual_step(lp, r, _DUAL_TOLERANCE * largest)
        if status != OPTIMAL:
            return status
    total = 0.0
    for j in range(lp.variables):
        lp.solution[j] = lp.value[j]
        total += lp.value[j]
    return OPTIMAL if finite(total) else FAILED
