"""Algorithm 2 (RandSGM): each step uses one component, uniform over the active ones.

The coordinator announces all its draws at once, as a seed, so x goes straight from owner to owner.
A draw is uniform over all m, and is rejected if inactive. After a long run of rejections a lap
counts the active components, keeping the j-th with probability 1/j.
"""

from distsum.compiled.kernels import Kernel, helper
from distsum.compiled.structs import Doubles, call
from distsum.methods.incremental.step import is_active
from distsum.methods.incremental.survey import (
    begin_survey,
    end_survey,
    records_are_full,
    set_step,
    survey_is_due,
    survey_row,
)
from distsum.methods.incremental.token import RUNNING, SOLVED, Token
from distsum.methods.incremental.walk import (
    PARKED,
    RECORDED,
    Leg,
    Walk,
    draw,
    leg_of,
    open_token,
    out_of_time,
    owns,
)
from distsum.prepare.component import part_at

_FEWEST_REJECTIONS, _LAP_SHARE = 16, 64  # a lap follows 16 + m/64 rejections in a row
_NONE_ACTIVE = -1  # in `counting`, while a last survey finds f for the result


@helper
def _try_step(w: Walk, t: Token, leg: Leg, i: int) -> None:
    """If the component that was drawn is active at x, then x ← P(x − v·g); else draw again."""
    part, choice = part_at(leg.part), t.choice
    t.lap.stepping, t.moved, t.lap_longest = 0, w.feasibility, 0.0
    active = is_active(w, part, i)
    if active:
        set_step(w, t)
        call(w.step, w, t, leg, part, i)
        w.memo_x[0] = 0.0
    # A component of a sum whose step goes nowhere is at its own minimum: inactive.
    if active and (t.moved or choice.count):
        t.iteration, t.longest = t.iteration + 1, max(t.longest, t.lap_longest)
        choice.rejections = 0
    else:
        choice.rejections += 1


@Kernel
def run(w: Walk, token: int, home: int, watch: Doubles) -> float:
    t = open_token(w, token, home, watch)
    w.z, lap, choice = w.x, t.lap, t.choice  # steps move x itself
    while t.ending == RUNNING:
        if not lap.surveying and not choice.counting and not lap.stepping:
            if records_are_full(w):
                return RECORDED
            if not _begin(w, t):
                break
        component = choice.chosen if lap.stepping else lap.position
        if not owns(w, component):
            return component
        leg = leg_of(w, component)
        if lap.surveying:
            _survey(w, t, leg, component - leg.first)
        elif choice.counting:
            _count(w, t, leg, component - leg.first)
        else:
            _try_step(w, t, leg, component - leg.first)
        if out_of_time(w, leg, 1):
            break
    return PARKED


@helper
def _begin(w: Walk, t: Token) -> bool:
    """A survey if one is due; a count after many rejections; else a draw. False at the limit."""
    choice = t.choice
    if survey_is_due(w, t):
        begin_survey(t)
    elif t.iteration >= w.limit:
        return False
    elif choice.rejections >= _FEWEST_REJECTIONS + w.m // _LAP_SHARE:
        choice.counting, t.lap.position, choice.count = 1, 0, 0
    else:
        t.lap.stepping, choice.chosen, choice.count = 1, _next_draw(w, t) % w.m, 0
    return True


@helper
def _survey(w: Walk, t: Token, leg: Leg, i: int) -> None:
    survey_row(w, t, part_at(leg.part), i)
    t.lap.position += 1
    if t.lap.position == w.m:
        end_survey(w, t, t.iteration % w.survey_every == 0)
        if t.choice.counting == _NONE_ACTIVE:
            t.choice.counting, t.ending = 0, SOLVED


@helper
def _count(w: Walk, t: Token, leg: Leg, i: int) -> None:
    choice = t.choice
    if is_active(w, part_at(leg.part), i):
        choice.count += 1
        if _next_draw(w, t) % choice.count == 0:
            choice.chosen = leg.first + i
    t.lap.position += 1
    if t.lap.position < w.m:
        return
    if choice.count:
        choice.counting, t.lap.stepping = 0, 1
    else:
        choice.counting = _NONE_ACTIVE
        begin_survey(t)


@helper
def _next_draw(w: Walk, t: Token) -> int:
    t.choice.draws += 1
    return draw(w, t, t.choice.draws)
