"""The ring's sweep over Lipschitz inequalities, which passes over those that cannot be violated.

An inequality that is met with slack s stays met within s/L. A rank cuts its block into stretches.
Each has an anchor, the z with which it was last entered, and an odometer that adds up the anchor's
moves. A point at a distance d from the anchor has the reading odometer + d, and `due` holds for
each component the reading at which it must be looked at again.

All of this is the rank's own, and only saves work: a run gives the same bits with or without it.
"""

import math

from distsum.compiled.kernels import Kernel, helper
from distsum.compiled.linear import copy, distance, prefetch_short_row, row_columns, row_square
from distsum.compiled.structs import call, shifted
from distsum.methods.incremental.ring import ROWS_AHEAD
from distsum.methods.incremental.survey import add_to_survey, survey_row
from distsum.methods.incremental.token import Token
from distsum.methods.incremental.walk import Leg, Station, Walk
from distsum.model.terms.rows import TermData
from distsum.prepare.component import PartData, evaluate, level_residual, part_at
from distsum.prepare.presolved import PresolvedProblem

_ROUNDING = 1e-11  # of a row's terms, and of the odometer, which is at least ‖anchor‖
_CONTIGUOUS = 3  # variables that a distance takes in for the cost of one scattered entry
_STRETCH, _MOST_STRETCHES = 128, 64  # a stretch has this many times n entries, as entering costs n
_KNOWN = 1e-300  # added to a steepness, since 0 marks one that is yet to be worked out


def new_station(presolved: PresolvedProblem, offset: int) -> tuple[Station, int]:
    """For notes that begin at this offset in a watch; and how many numbers they take."""
    layout, n = presolved.layout, presolved.n
    own = layout.end - layout.first
    rows = max(_STRETCH * n * layout.m // presolved.block.entries, own // _MOST_STRETCHES) + 1
    return Station(offset=offset, rows=rows), own + -(-own // rows) * (1 + n)


@Kernel
def sweep(w: Walk, t: Token, leg: Leg, first: int, end: int) -> float:
    """As `ring.sweep`, to the end of a stretch at most."""
    part, here, before = part_at(leg.part), w.station, leg.first - w.block.first
    due, stretch = shifted(w.watch, here.offset + before), (before + first) // here.rows
    end = min(end, (stretch + 1) * here.rows - before)
    if stretch != here.number:
        _enter(w, stretch)
    for i in range(first, end):
        reading = max(here.x_reading, here.odometer + here.z_away)
        if reading < due[i]:
            continue
        if i + ROWS_AHEAD < end and reading >= due[i + ROWS_AHEAD]:
            prefetch_short_row(part.numerator.A, (i + ROWS_AHEAD) * max(part.numerator.k, 1))
        if t.lap.surveying and not here.x_reading < due[i]:
            met = survey_row(w, t, part, i) == 0.0
            excess = _excess_of_twin(leg, i) if leg.twin else 0.0
            if excess > 0.0:
                add_to_survey(w, t, part_at(leg.twin), i, excess)
            elif met:
                due[i] = max(due[i], _due_at(leg, i, here.odometer, here.x_away))
        if not t.lap.stepping or here.odometer + here.z_away < due[i]:
            continue
        if evaluate(part, i, w.z, w.memo_z, 1) > 0.0:
            _step(w, t, leg, part, i)
        elif leg.twin and _excess_of_twin(leg, i) > 0.0:
            _step(w, t, leg, part_at(leg.twin), i)
        else:
            due[i] = max(due[i], _due_at(leg, i, here.odometer, here.z_away))
        if w.lingered:
            return i + 1
    return end


@helper
def _step(w: Walk, t: Token, leg: Leg, part: PartData, i: int) -> None:
    """A step adds its length to `z_away`. That is made exact as often as the steps pay for it."""
    here, n = w.station, w.block.n
    call(w.step, w, t, leg, part, i)
    here.unmeasured += row_columns(part.support, i)[1] if part.support.columns else n
    if _CONTIGUOUS * here.unmeasured >= n:
        here.z_away, here.unmeasured = distance(w.z, here.anchor, n), 0


@helper
def _enter(w: Walk, stretch: int) -> None:
    here, n = w.station, w.block.n
    notes = shifted(w.watch, here.offset + w.block.end - w.block.first + stretch * (1 + n))
    here.number, here.anchor = stretch, shifted(notes, 1)
    here.x_reading = notes[0] + distance(w.x, here.anchor, n)  # for the notes of earlier laps
    here.odometer = notes[0] = notes[0] + distance(w.z, here.anchor, n)
    copy(here.anchor, w.z, n)
    here.x_away, here.z_away = distance(w.x, w.z, n), 0.0


@helper
def _excess_of_twin(leg: Leg, i: int) -> float:
    """At the point where the leg's own row was just evaluated."""
    twin = part_at(leg.twin)
    twin.N = part_at(leg.part).N
    return level_residual(twin, i, twin.level[i])


@helper
def _due_at(leg: Leg, i: int, odometer: float, away: float) -> float:
    """For a row that was just evaluated this far from the anchor, and is met."""
    part = part_at(leg.part)
    if part.steepness[i] == 0.0:
        part.steepness[i] = _steepness(part.numerator, i) + _KNOWN
        if part.ratio:
            part.steepness[i] += abs(part.level[i]) * _steepness(part.denominator, i)
    slack = _slack(part, i)
    if leg.twin:
        slack = min(slack, _slack(part_at(leg.twin), i))
    return (1.0 - _ROUNDING) * (odometer + slack / part.steepness[i]) - (1.0 + _ROUNDING) * away


@helper
def _slack(part: PartData, i: int) -> float:
    level = part.level[i]
    return -level_residual(part, i, level) - _ROUNDING * (abs(part.N) + abs(level * part.D))


@helper
def _steepness(term: TermData, i: int) -> float:
    k, total = max(term.k, 1), 0.0
    for row in range(i * k, (i + 1) * k):
        total += row_square(term.A, row)
    return math.sqrt(total)
