"""Adding up f(x) in a lap, and what follows from it: records, the next step's length, and the end.

The sum is taken in visiting order, as the token passes, so it does not depend on the ranks.
"""

import math

from distsum.compiled.clock import read
from distsum.compiled.kernels import helper
from distsum.compiled.linear import copy
from distsum.compiled.structs import shifted
from distsum.methods.base import on_grid
from distsum.methods.incremental.token import NO_PROGRESS, SOLVED, Token
from distsum.methods.incremental.walk import DYNAMIC, SCHEDULE, Walk
from distsum.prepare.component import PartData, evaluate, within_tolerance

RECORD = 6  # start, iteration, fun, best, step, seconds; then x


@helper
def survey_is_due(w: Walk, t: Token) -> bool:
    k = t.iteration
    return t.survey.surveyed < k and (k % w.survey_every == 0 or k >= w.limit)


@helper
def begin_survey(t: Token) -> None:
    s = t.survey
    t.lap.surveying, t.lap.position, s.unmet, s.total, s.size = 1, 0, 0, 0.0, 0.0


@helper
def survey_row(w: Walk, t: Token, part: PartData, i: int) -> float:
    """Add fᵢ(x) to the sum, and return it."""
    value = evaluate(part, i, w.x, w.memo_x, 1)
    add_to_survey(w, t, part, i, value)
    return value


@helper
def add_to_survey(w: Walk, t: Token, part: PartData, i: int, value: float) -> None:
    s = t.survey
    s.total += value
    s.size += abs(value)
    if value > part.skip_at[i] and s.unmet == 0:
        s.unmet = not (part.inequality and within_tolerance(w.block, part, i, w.x, w.memo_x, value))


@helper
def end_survey(w: Walk, t: Token, scheduled: bool) -> None:
    """f(x) is known. An unscheduled survey, at the limit, must not change a resumed run."""
    s, n, k = t.survey, w.block.n, t.iteration
    f = s.fun = s.total
    t.lap.surveying, s.surveyed = 0, k
    if s.unit < 0.0 and f < math.inf:
        s.unit = min(1.0, s.size)
    near = f < math.inf and f - w.bound <= w.block.tolerance * max(abs(f), s.unit)
    s.met = s.unmet == 0 or (near and not w.feasibility)
    if not scheduled:
        return
    if f < s.best:
        s.best = f
        copy(shifted(w.x, n), w.x, n)
    if f < w.progress * s.mark:
        s.mark, s.mark_iteration = f, k
    if 0 < w.rule.halve_after <= k - max(s.mark_iteration, s.halved_at):
        s.halvings, s.halved_at = s.halvings + 1, k
    if s.met:
        t.ending = SOLVED
    elif 0 < w.patience < k - s.mark_iteration - w.patience_grows * s.mark_iteration:
        t.ending = NO_PROGRESS
    set_step(w, t)
    if on_grid(k, w.records.every, w.records.thin != 0):
        _record(w, t)
    t.longest = 0.0


@helper
def set_step(w: Walk, t: Token) -> None:
    rule, s = w.rule, t.survey
    if rule.kind == SCHEDULE:
        t.step = rule.length * 0.5 ** float(s.halvings) / (1.0 + rule.decay * t.iteration)
    elif rule.kind == DYNAMIC and s.fun < math.inf:
        t.step = rule.length * max(s.fun - w.bound, 0.0) ** rule.exponent
    else:
        t.step = rule.fallback / (1.0 + rule.decay * t.iteration)


@helper
def records_are_full(w: Walk) -> bool:
    return w.records.count == w.records.capacity


@helper
def _record(w: Walk, t: Token) -> None:
    records = w.records
    row = shifted(records.rows, records.count * records.width)
    row[0], row[1], row[2], row[3] = t.start, t.iteration, t.survey.fun, t.survey.best
    row[4] = t.longest if w.rule.varying else t.step
    row[5] = read(w.clock) - records.epoch
    copy(shifted(row, RECORD), w.x, records.width - RECORD)
    records.count += 1
