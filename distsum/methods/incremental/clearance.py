"""The ring's sweep over Lipschitz inequalities, which passes over those that cannot be violated.

An inequality that is met with slack s stays met within s/L. The token's odometer adds up how far x
has moved, and `due` holds for each component the reading at which it must be looked at again; z is
at most `away` further on. This only saves work: a run gives the same bits with or without it.
"""

import math

from distsum.compiled.kernels import Kernel, helper
from distsum.compiled.linear import prefetch_short_row, row_square
from distsum.compiled.structs import call, shifted
from distsum.methods.incremental.ring import ROWS_AHEAD
from distsum.methods.incremental.survey import add_to_survey, survey_row
from distsum.methods.incremental.token import Token
from distsum.methods.incremental.walk import Leg, Walk
from distsum.model.terms.rows import TermData
from distsum.prepared.component import PartData, evaluate, part_at, shortfall

_ROUNDING = 1e-11  # of a row's terms, and of the odometer, which is at least ‖x‖


@Kernel
def sweep(w: Walk, t: Token, leg: Leg, first: int, end: int) -> float:
    """As `ring.sweep`."""
    part, travel = part_at(leg.part), t.travel
    due = shifted(w.watch, w.due_offset + leg.first - w.block.first)
    for i in range(first, end):
        reading = travel.odometer + travel.away
        if reading < due[i]:
            continue
        if i + ROWS_AHEAD < end and reading >= due[i + ROWS_AHEAD]:
            prefetch_short_row(part.top.A, (i + ROWS_AHEAD) * max(part.top.k, 1))
        if t.lap.surveying and not travel.odometer < due[i]:
            met = survey_row(w, t, part, i) == 0.0
            excess = _excess_of_twin(leg, i) if leg.twin else 0.0
            if excess > 0.0:
                add_to_survey(w, t, part_at(leg.twin), i, excess)
            elif met:
                due[i] = max(due[i], _due_at(leg, i, travel.odometer))
        if not t.lap.stepping or reading < due[i]:
            continue
        if evaluate(part, i, w.z, w.memo_z, 1) > 0.0:
            call(w.step, w, t, leg, part, i)
        elif leg.twin and _excess_of_twin(leg, i) > 0.0:
            call(w.step, w, t, leg, part_at(leg.twin), i)
        else:
            due[i] = max(due[i], _due_at(leg, i, travel.odometer) - travel.away)
        if w.lingered:
            return i + 1
    return end


@helper
def _excess_of_twin(leg: Leg, i: int) -> float:
    """At the point where the leg's own row was just evaluated."""
    twin = part_at(leg.twin)
    twin.N = part_at(leg.part).N
    return shortfall(twin, i, twin.level[i])


@helper
def _due_at(leg: Leg, i: int, odometer: float) -> float:
    """For a row that was just evaluated, and is met."""
    part = part_at(leg.part)
    if part.steepness[i] == 0.0:
        part.steepness[i] = _steepness(part.top, i) + 1e-300
        if part.ratio:
            part.steepness[i] += abs(part.level[i]) * _steepness(part.bottom, i)
    slack = _slack(part, i)
    if leg.twin:
        slack = min(slack, _slack(part_at(leg.twin), i))
    return (1.0 - _ROUNDING) * (odometer + slack / part.steepness[i])


@helper
def _slack(part: PartData, i: int) -> float:
    level = part.level[i]
    return -shortfall(part, i, level) - _ROUNDING * (abs(part.N) + abs(level * part.D))


@helper
def _steepness(term: TermData, i: int) -> float:
    k, total = max(term.k, 1), 0.0
    for row in range(i * k, (i + 1) * k):
        total += row_square(term.A, row)
    return math.sqrt(total)
