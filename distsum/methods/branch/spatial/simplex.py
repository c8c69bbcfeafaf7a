"""The simplex method on the tableau: dual steps to a feasible point, then primal steps."""

import math

from distsum.compiled.clock import must_return
from distsum.compiled.kernels import Kernel, helper
from distsum.compiled.linear import add_multiple, clear, dot
from distsum.compiled.structs import call
from distsum.methods.branch.spatial.graph import finite
from distsum.methods.branch.spatial.tableau import Tableau, load_column, row_of

OPTIMAL, UNBOUNDED, INFEASIBLE, FAILED, LATE = 0.0, 1.0, 2.0, 3.0, 4.0  # the first two give a point
_GOING = -1.0
# All in the variables' units.
_FEASIBLE = 1e-10  # by which a bound may be missed
_OPTIMAL = 1e-12  # of the largest reduced cost: a smaller one is zero
_PIVOT = 1e-10  # the least pivot
_PERTURBATION = 1e-8  # of the costs, which keeps dual steps from cycling
_TURNED = 0.1  # of a cost with the wrong sign for its bound: what it is replaced by
_STEPS, _STEPS_A_LINE = 100, 10  # more than these, and these for each row and column, is a cycle
_UNCLOCKED = 64  # steps between two looks at the clock


@helper
def _load_cost(t: Tableau, k: int, sign: float) -> float:
    """Returns the largest reduced cost."""
    clear(t.cost, t.width)
    if t.place[k] < 0:
        t.cost[-1 - t.place[k]] = sign
    else:
        add_multiple(t.cost, sign, row_of(t, t.place[k]), t.width)
    largest = 0.0
    for c in range(t.width):
        size = abs(t.cost[c]) * t.span[c] if t.rise[c] + t.fall[c] > 0.0 else 0.0
        largest = size if size > largest else largest
    return largest if largest > 0.0 else t.graph.unit[k]


@helper
def _leaving_row(t: Tableau, first: int) -> int:
    """The row that is farthest from its bounds, by the steepest edge; but `first` if it is out."""
    g, chosen, best, span = t.graph, -1, -1.0, t.span
    for i in range(t.height[0]):
        k = t.basic[i]
        below, above = g.low[k] - t.value[k], t.value[k] - g.high[k]
        miss = below if below > above else above
        if miss > _FEASIBLE * g.unit[k]:
            row, length = row_of(t, i), g.unit[k] * g.unit[k]
            for c in range(t.width):
                length += (row[c] * span[c]) * (row[c] * span[c])
            score = math.inf if k == first else miss * miss / length
            if score > best:
                chosen, best = i, score
    return chosen


@helper
def _dual_step(t: Tableau, r: int, slack: float) -> float:
    """With Harris's two passes: of the nearly least ratios, the largest pivot."""
    g, k, row = t.graph, t.basic[r], row_of(t, r)
    cost, span, rise, fall = t.cost, t.span, t.rise, t.fall
    way = 1.0 if t.value[k] < g.low[k] else -1.0
    target = g.low[k] if way > 0.0 else g.high[k]
    limit, reach, tiny = math.inf, 0.0, _PIVOT * g.unit[k]
    for c in range(t.width):
        a = way * row[c]
        room, d = (rise[c], cost[c]) if a > 0.0 else (fall[c], -cost[c])
        size = abs(a) * span[c]
        if room > 0.0 and size > tiny:
            reach += abs(a) * room
            d = (d * span[c] if d > 0.0 else 0.0) + slack
            if d < limit * size:
                limit = d / size
    chosen, best = -1, tiny
    for c in range(t.width):
        a = way * row[c]
        room, d = (rise[c], cost[c]) if a > 0.0 else (fall[c], -cost[c])
        size = abs(a) * span[c]
        if room > 0.0 and size > best and d * span[c] <= limit * size:
            chosen, best = c, size
    if chosen < 0 or reach + _FEASIBLE * g.unit[k] < abs(target - t.value[k]):
        t.culprit, t.culprit_side = k, -way
        return INFEASIBLE
    call(t.exchange, t, r, chosen, (target - t.value[k]) / row[chosen], target)
    return _GOING


@helper
def _primal_step(t: Tableau, slack: float, stride: float) -> float:
    g, chosen, best = t.graph, -1, slack
    for c in range(t.width):
        size = abs(t.cost[c]) * t.span[c]
        if size > best and (t.fall[c] if t.cost[c] > 0.0 else t.rise[c]) > 0.0:
            chosen, best = c, size
    if chosen < 0:
        return OPTIMAL
    way, k = -1.0 if t.cost[chosen] > 0.0 else 1.0, t.nonbasic[chosen]
    step = limit = t.rise[chosen] if way > 0.0 else t.fall[chosen]
    r, target, best = -1, g.high[k] if way > 0.0 else g.low[k], 0.0
    tiny = _PIVOT / t.span[chosen]
    for choosing in range(2):
        if choosing and step <= limit:
            break
        for i in range(t.height[0]):
            a, j = way * t.entries[i * t.width + chosen], t.basic[i]
            if abs(a) > tiny * g.unit[j]:
                room = g.high[j] - t.value[j] if a > 0.0 else t.value[j] - g.low[j]
                room = room if room > 0.0 else 0.0
                if not choosing and room + _FEASIBLE * g.unit[j] < limit * abs(a):
                    limit = (room + _FEASIBLE * g.unit[j]) / abs(a)
                if choosing and room <= limit * abs(a) and abs(a) > best * g.unit[j]:
                    r, step, best = i, room / abs(a), abs(a) / g.unit[j]
                    target = g.high[j] if a > 0.0 else g.low[j]
    if finite(step):
        call(t.exchange, t, r, chosen, way * step, target)
        return _GOING
    step = way * stride * (t.span[chosen] + abs(t.value[k]))
    for j in range(t.variables):
        along = t.entries[t.place[j] * t.width + chosen] if t.place[j] >= 0 else 1.0 * (j == k)
        t.point[j] = t.value[j] + step * along
    return UNBOUNDED


@Kernel
def solve(t: Tableau, k: int, sign: float, stride: float) -> float:
    """Minimise sign · variable k. If nothing stops it, `point` is `stride` units along the ray."""
    for c in range(t.width):
        load_column(t, c)
        t.cost[c] = t.value[t.nonbasic[c]]
    for i in range(t.height[0]):
        t.value[t.basic[i]] = dot(row_of(t, i), t.cost, t.width)
    status = _GOING
    for primal in range(2):
        largest = _load_cost(t, k, sign)
        # Dual steps need costs that the columns' bounds can hold. Any such costs lead to a
        # feasible point, and those near the true ones lead to one that is nearly the best.
        for c in range(0 if primal else t.width):
            held = (t.rise[c] > 0.0) * 1.0 - (t.fall[c] > 0.0) * 1.0
            d = held * t.cost[c]
            uneven = 1.0 + (c * 37 & 63) / 64  # so that neighbouring columns do not tie
            noise = _PERTURBATION * largest / t.span[c] * uneven
            t.cost[c] = held * ((d if d > 0.0 else -_TURNED * d) + noise)
        steps, status = 0, _GOING
        while status == _GOING:
            steps += 1
            if steps > _STEPS + _STEPS_A_LINE * (t.width + t.height[0]):
                return FAILED
            if steps % _UNCLOCKED == 0 and must_return(t.clock):
                return LATE
            if primal:
                status = _primal_step(t, _OPTIMAL * largest, stride)
            else:
                r = _leaving_row(t, k)
                status = OPTIMAL if r < 0 else _dual_step(t, r, _OPTIMAL * largest)
        if status != OPTIMAL:
            return status
    total = 0.0
    for j in range(t.variables):
        t.point[j] = t.value[j]
        total += t.value[j]
    return OPTIMAL if finite(total) else FAILED
