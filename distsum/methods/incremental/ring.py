"""Algorithm 1 (IncSGM): each cycle visits every component once, and steps on the active ones.

f(xₖ) is added up during cycle k, while each row is in the cache anyway, so a cycle reads the data
once. Only a dynamic step, which needs f(xₖ) first, takes a lap of its own for that.
"""

import math

from distsum.compiled.kernels import Kernel, helper
from distsum.compiled.linear import copy, prefetch_short_row
from distsum.compiled.structs import Doubles, call
from distsum.methods.incremental.dense import differs
from distsum.methods.incremental.order import next_run
from distsum.methods.incremental.step import is_active
from distsum.methods.incremental.survey import (
    begin_survey,
    end_survey,
    records_are_full,
    set_step,
    survey_is_due,
    survey_row,
)
from distsum.methods.incremental.token import AT_REST, CIRCLING, RUNNING, Token
from distsum.methods.incremental.walk import (
    PARKED,
    RECORDED,
    SCHEDULE,
    Leg,
    Walk,
    leg_of,
    open_token,
    out_of_time,
    owns,
)
from distsum.prepare.component import part_at

ROWS_AHEAD = 3  # at which the loading of a row is asked for
_COMPLETE = -3.0  # of a lap; returned in place of a component, as PARKED and RECORDED are
_VISIBLE = 1e-7  # of the size of x: a shorter step tests nothing, as it may be lost to rounding


@Kernel
def sweep(w: Walk, t: Token, leg: Leg, first: int, end: int) -> float:
    """For each component in turn: if it is active at z, then z ← P(z − v·g). Returns the next."""
    part = part_at(leg.part)
    for i in range(first, end):
        prefetch_short_row(part.numerator.A, (i + ROWS_AHEAD) * max(part.numerator.k, 1))
        at_x = survey_row(w, t, part, i) if t.lap.surveying else math.inf
        known_inactive = not t.stepped and at_x <= part.skip_at[i]  # z is still x
        if t.lap.stepping and not known_inactive and is_active(w, part, i):
            call(w.step, w, t, leg, part, i)
            if w.lingered:
                return i + 1
    return end


@Kernel
def run(w: Walk, token: int, home: int, watch: Doubles) -> float:
    """Cycle after cycle: z starts at xₖ, is swept through all the components, and is then xₖ₊₁."""
    t, is_string = open_token(w, token, home, watch), token != home
    while t.ending == RUNNING:
        if not t.lap.surveying and not t.lap.stepping:
            if records_are_full(w):
                return RECORDED
            if not _begin_lap(w, t):
                break
        if w.in_strings and not is_string and t.lap.position < t.lap.stop:
            break
        interruption = _follow_lap(w, t)
        if interruption != _COMPLETE:
            return interruption
        if is_string:
            break
        if t.lap.surveying:
            end_survey(w, t, t.iteration < w.limit or t.iteration % w.survey_every == 0)
        if t.lap.stepping and t.ending == RUNNING:
            _end_cycle(w, t)
    return PARKED


@helper
def _begin_lap(w: Walk, t: Token) -> bool:
    w.station.number = -1
    if survey_is_due(w, t):
        begin_survey(t)
    if t.iteration < w.limit and (w.fused or not t.lap.surveying):
        t.lap.stepping, t.lap.position, t.stepped, t.moved, t.lap_longest = 1, 0, 0, 0, 0.0
        set_step(w, t)
    return t.lap.surveying != 0 or t.lap.stepping != 0


@helper
def _follow_lap(w: Walk, t: Token) -> float:
    """Sweep one run of this rank's rows after another."""
    while t.lap.position < t.lap.stop:
        component, count = next_run(w, t)
        if component < 0:
            t.lap.position += 1
            continue
        if not owns(w, component):
            return component
        leg = leg_of(w, component)
        first, count = component - leg.first, min(count, leg.end - component)
        if leg.sweep:
            count = int(call(leg.sweep, w, t, leg, first, first + min(count, leg.stride))) - first
        t.lap.position += count
        if t.ending != RUNNING or out_of_time(w, leg, count):
            return PARKED
    return _COMPLETE


@helper
def _end_cycle(w: Walk, t: Token) -> None:
    """x becomes z; or the start ends, if the cycle has come back to x."""
    x, z, weight, n = w.x, w.z, w.weight, w.block.n
    t.lap.stepping = 0
    shrinking = w.rule.kind == SCHEDULE and w.rule.decay > 0.0 and t.moved  # may end the circling
    if w.block.tolerance > 0.0 and not shrinking and not differs(z, x, weight, n, 0.0):
        if t.survey.surveyed < t.iteration:  # x may be a solution
            begin_survey(t)
            return
        size = 0.0
        for j in range(n):
            size += x[j] * x[j] / weight[j]
        tested = not t.stepped or t.lap_longest > _VISIBLE * math.sqrt(size)
        t.ending = AT_REST if tested and not t.moved and t.survey.fun < math.inf else CIRCLING
        return
    copy(x, z, n)
    w.memo_x[0], t.longest, t.iteration = 0.0, t.lap_longest, t.iteration + 1
