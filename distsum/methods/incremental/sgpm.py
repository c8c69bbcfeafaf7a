"""Censor and Segal's subgradient projections, with the most violated component as the control.

Each iteration finds the largest fᵢ − fᵢ* in a lap, then steps on it. Its own step is the dynamic
one, γ((fᵢ − fᵢ*)/Lᵢ)^(1/p).
"""

import math

from distsum.compiled.kernels import Kernel
from distsum.compiled.structs import Doubles
from distsum.methods.incremental.step import take_step
from distsum.methods.incremental.walk import (
    DYNAMIC,
    PARKED,
    RECORDED,
    RUNNING,
    Walk,
    add_to_survey,
    begin_survey,
    cursor_at,
    end_survey,
    open_token,
    out_of_time,
)
from distsum.prepared.component import evaluate, part_of


@Kernel
def run(w: Walk, token: int, watch: Doubles) -> float:
    c = cursor_at(token)
    x, _, warm = open_token(w, token, watch)
    while c.ending == RUNNING:
        if not c.surveying:
            if w.recorded == w.record_capacity:
                return RECORDED
            if c.surveyed < c.iteration:
                begin_survey(c)
                c.score = -math.inf
            elif c.iteration >= w.limit:
                break
        component, stepping = c.position if c.surveying else c.chosen, not c.surveying
        if not w.block.first <= component < w.block.end:
            return component
        part = part_of(w.block, component)
        i = component - part.first
        value = evaluate(part, i, x, w.memo_z if stepping else w.memo_x, 1)
        excess = value - part.least[i]
        if stepping:
            if w.rule == DYNAMIC and excess < math.inf:
                modulus = w.moduli[component - w.block.first]
                c.step = w.length * (excess / modulus) ** w.exponent
            c.moved, c.lap_longest = 1, 0.0
            take_step(w, c, part, i, x, warm, watch, True)
            w.memo_x[0], c.longest = 0.0, c.lap_longest
            c.iteration += 1
        else:
            add_to_survey(w, c, part, i, x, value)
            if excess > c.score:
                c.chosen, c.score = component, excess
            c.position += 1
            if c.position == w.m:
                end_survey(w, c, x, True)
        if out_of_time(w, part):
            break
    return PARKED
