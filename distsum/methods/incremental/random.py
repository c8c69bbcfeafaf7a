"""Algorithm 2 (RandSGM): each step uses one component, uniform over the active ones.

The coordinator announces all its draws at once, as a seed, so x goes straight from owner to owner.
A draw is uniform over all m, and is rejected if inactive, which costs O(n). After a long run of
rejections a lap counts the active components, keeping the j-th with probability 1/j.
"""

import math

from distsum.compiled.kernels import Kernel, helper
from distsum.compiled.structs import Doubles
from distsum.methods.incremental.step import needs_value, take_step
from distsum.methods.incremental.walk import (
    PARKED,
    RECORDED,
    RUNNING,
    SOLVED,
    Cursor,
    Walk,
    add_to_survey,
    begin_survey,
    cursor_at,
    draw,
    end_survey,
    open_token,
    out_of_time,
    set_step,
)
from distsum.prepared.component import evaluate, part_of


@Kernel
def run(w: Walk, token: int, watch: Doubles) -> float:
    c = cursor_at(token)
    x, _, warm = open_token(w, token, watch)
    while c.ending == RUNNING:
        if not c.surveying and not c.counting and not c.stepping:
            if w.recorded == w.record_capacity:
                return RECORDED
            due = c.iteration % w.survey_every == 0 or c.iteration >= w.limit
            if due and c.surveyed < c.iteration:
                begin_survey(c)
            elif c.iteration >= w.limit:
                break
            elif c.rejections >= 16 + w.m // 64:
                c.counting, c.position, c.count = 1, 0, 0
            else:
                c.stepping, c.chosen, c.count = 1, _next_draw(w, c) % w.m, 0
        component = c.chosen if c.stepping else c.position
        if not w.block.first <= component < w.block.end:
            return component
        part = part_of(w.block, component)
        i, value = component - part.first, math.inf
        evaluated = needs_value(w, part, i)
        if evaluated or c.surveying:
            value = evaluate(part, i, x, w.memo_x if c.surveying else w.memo_z, 1)
        active = value > part.skip_at[i]
        if c.surveying:
            add_to_survey(w, c, part, i, x, value)
            c.position += 1
            if c.position == w.m:
                end_survey(w, c, x, c.iteration % w.survey_every == 0)
        elif c.counting:
            _count(w, c, component, active)
        else:
            c.stepping, c.moved, c.lap_longest = 0, w.feasibility, 0.0
            if active:
                set_step(w, c)
                take_step(w, c, part, i, x, warm, watch, evaluated)
                w.memo_x[0] = 0.0
            # A component of a sum whose step goes nowhere is at its own minimum: inactive.
            if active and (c.moved or c.count):
                c.iteration, c.rejections = c.iteration + 1, 0
                c.longest = max(c.longest, c.lap_longest)
            else:
                c.rejections += 1
        if c.counting < 0 and not c.surveying:
            c.counting, c.ending = 0, SOLVED
        if out_of_time(w, part):
            break
    return PARKED


@helper
def _next_draw(w: Walk, c: Cursor) -> int:
    c.draws += 1
    return draw(w, c, c.draws)


@helper
def _count(w: Walk, c: Cursor, component: int, active: bool) -> None:
    if active:
        c.count += 1
        if _next_draw(w, c) % c.count == 0:
            c.chosen = component
    c.position += 1
    if c.position < w.m:
        return
    if c.count:
        c.counting, c.stepping = 0, 1
    else:  # nothing is active: find f for the result, and end
        c.counting = -1
        begin_survey(c)
