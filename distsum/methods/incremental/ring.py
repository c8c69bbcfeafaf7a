"""Algorithm 1 (IncSGM): each cycle visits every component once, and steps on the active ones.

f(xₖ) is added up during cycle k, while each row is in the cache anyway, so a cycle reads the data
once. Only a dynamic step, which needs f(xₖ) first, takes a lap of its own for that.
"""

import math

from distsum.compiled.kernels import Kernel, helper
from distsum.compiled.linear import copy, prefetch_short_row
from distsum.compiled.structs import Doubles, shifted
from distsum.methods.incremental.clearance import distance, due_at
from distsum.methods.incremental.step import differs, needs_value, take_step
from distsum.methods.incremental.walk import (
    AT_REST,
    CIRCLING,
    PARKED,
    RECORDED,
    RUNNING,
    SCHEDULE,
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
from distsum.prepared.component import PartData, evaluate, part_of

CYCLIC, SHIFT, RESHUFFLE = range(3)


@Kernel
def run(w: Walk, token: int, watch: Doubles) -> float:
    c = cursor_at(token)
    x, z, warm = open_token(w, token, watch)
    positions = w.m
    if w.order == RESHUFFLE:
        positions = 1
        while positions < w.m:
            positions *= 2
    while c.ending == RUNNING:
        if not c.surveying and not c.stepping:
            if w.recorded == w.record_capacity:
                return RECORDED
            if c.surveyed < c.iteration:
                begin_survey(c)
            if c.iteration < w.limit and (w.fused or not c.surveying):
                c.stepping, c.position, c.stepped, c.moved, c.lap_longest = 1, 0, 0, 0, 0.0
                set_step(w, c)
            elif not c.surveying:
                break
        while c.position < positions:
            component = _component_at(w, c, positions)
            if component < 0:
                c.position += 1
                continue
            if not w.block.first <= component < w.block.end:
                return component
            part = part_of(w.block, component)
            _visit(w, c, part, component - part.first, x, z, warm, watch)
            c.position += 1
            if c.ending != RUNNING or out_of_time(w, part):
                return PARKED
        if c.surveying:
            end_survey(w, c, x, True)
        if c.stepping and c.ending == RUNNING:
            _end_cycle(w, c, x, z)
    return PARKED


@helper
def _visit(
    w: Walk,
    c: Cursor,
    part: PartData,
    i: int,
    x: Doubles,
    z: Doubles,
    warm: Doubles,
    watch: Doubles,
) -> None:
    due = shifted(watch, w.due_offset + part.first - w.block.first)
    if part.lipschitz and c.odometer + c.away < due[i]:
        return
    if not part.lipschitz or i + 3 >= part.end - part.first or c.odometer + c.away >= due[i + 3]:
        prefetch_short_row(part.top.A, (i + 3) * max(part.top.k, 1))
    value = math.inf
    if c.surveying and not (part.lipschitz and c.odometer < due[i]):
        value = evaluate(part, i, x, w.memo_x, 1)
        add_to_survey(w, c, part, i, x, value)
        if part.lipschitz and value == 0.0 and c.iteration > 0:
            due[i] = due_at(part, i, c.odometer)
            if c.odometer + c.away < due[i]:
                return
    # Until the cycle's first step z is x, so an inactive component is known already.
    if not c.stepping or (not c.stepped and value <= part.skip_at[i]):
        return
    evaluated = needs_value(w, part, i)
    if not evaluated or evaluate(part, i, z, w.memo_z, 1) > part.skip_at[i]:
        take_step(w, c, part, i, z, warm, watch, evaluated)
        if w.feasibility:
            c.away = distance(z, x, w.block.n)


@helper
def _end_cycle(w: Walk, c: Cursor, x: Doubles, z: Doubles) -> None:
    n, c.stepping = w.block.n, 0
    shrinking = w.rule == SCHEDULE and w.decay > 0.0 and c.moved  # shorter steps may not circle
    if w.block.tolerance > 0.0 and not shrinking and not differs(z, x, w.weight, n, 0.0):
        size = 0.0
        for j in range(n):
            size += x[j] * x[j] / w.weight[j]
        # Only steps long enough to show in z test the first-order conditions.
        tested = not c.stepped or c.lap_longest > 1e-7 * math.sqrt(size)
        c.ending = AT_REST if tested and not c.moved and c.fun < math.inf else CIRCLING
        return
    copy(x, z, n)
    w.memo_x[0], c.longest = 0.0, c.lap_longest
    c.iteration, c.odometer, c.away = c.iteration + 1, c.odometer + c.away, 0.0


@helper
def _component_at(w: Walk, c: Cursor, positions: int) -> int:
    """The component at the cursor's position, or −1 if that position is empty."""
    if w.order == CYCLIC:
        return c.position
    if w.order == SHIFT:
        return (c.position + c.iteration) % w.m
    # Swap the halves of every node of a binary tree at random, then rotate. Each subtree stays
    # together, so a block is visited in O(log m) runs, however the ranks cut the components.
    nodes = 2 * positions * c.iteration
    index, node, bit = c.position, 1, positions >> 1
    while bit:
        index ^= bit * (draw(w, c, nodes + node) & 1)
        node, bit = 2 * node + ((c.position & bit) != 0), bit >> 1
    return (index + draw(w, c, nodes) % w.m) % w.m if index < w.m else -1
