"""Censor and Segal's subgradient projections, with the most violated component as the control.

Each iteration finds the largest fᵢ − fᵢ* in a lap, then steps on it. Its own step is the dynamic
one, γ((fᵢ − fᵢ*)/Lᵢ)^(1/p).
"""

import math

from distsum.compiled.kernels import Kernel, helper
from distsum.compiled.structs import Doubles, call
from distsum.methods.incremental.survey import (
    begin_survey,
    end_survey,
    records_are_full,
    survey_row,
)
from distsum.methods.incremental.token import RUNNING, Token
from distsum.methods.incremental.walk import (
    DYNAMIC,
    PARKED,
    RECORDED,
    Leg,
    Walk,
    leg_of,
    open_token,
    out_of_time,
    owns,
)
from distsum.prepare.component import evaluate, part_at


@Kernel
def run(w: Walk, token: int, home: int, watch: Doubles) -> float:
    t = open_token(w, token, home, watch)
    w.z = w.x  # steps move x itself
    while t.ending == RUNNING:
        if not t.lap.surveying:
            if records_are_full(w):
                return RECORDED
            if t.survey.surveyed < t.iteration:
                begin_survey(t)
                t.choice.score = -math.inf
            elif t.iteration >= w.limit:
                break
        component = t.lap.position if t.lap.surveying else t.choice.chosen
        if not owns(w, component):
            return component
        leg = leg_of(w, component)
        if t.lap.surveying:
            _compare(w, t, leg, component - leg.first)
        else:
            _step(w, t, leg, component - leg.first)
        if out_of_time(w, leg, 1):
            break
    return PARKED


@helper
def _compare(w: Walk, t: Token, leg: Leg, i: int) -> None:
    part = part_at(leg.part)
    excess = survey_row(w, t, part, i) - part.least[i]
    if excess > t.choice.score:
        t.choice.chosen, t.choice.score = leg.first + i, excess
    t.lap.position += 1
    if t.lap.position == w.m:
        end_survey(w, t, True)


@helper
def _step(w: Walk, t: Token, leg: Leg, i: int) -> None:
    part, rule = part_at(leg.part), w.rule
    excess = evaluate(part, i, w.z, w.memo_z, 1) - part.least[i]
    if rule.kind == DYNAMIC and excess < math.inf:
        modulus = rule.moduli[leg.first + i - w.block.first]
        t.step = rule.length * (excess / modulus) ** rule.exponent
    t.moved, t.lap_longest = 1, 0.0
    call(w.step, w, t, leg, part, i)
    w.memo_x[0], t.longest, t.iteration = 0.0, t.lap_longest, t.iteration + 1
