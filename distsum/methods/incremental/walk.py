"""What the kernels of ring, random and sgpm share.

A start is a token: a cursor, the iterate x, the point z within a cycle, the best point and the
projection's warm start. That is its whole state, so it can stop after any component and go on at
any rank. A kernel `run(walk, token, watch)` works on a token until it needs a component that lies
elsewhere, and returns that component's number; or PARKED, or RECORDED.

f(x) is added up in a lap, in visiting order, as the token passes: no sum depends on the ranks.
"""

import math

import numpy as np

from distsum.compiled.clock import Clock, must_return, read
from distsum.compiled.kernels import helper
from distsum.compiled.linear import copy
from distsum.compiled.structs import Doubles, Struct, doubles_at, shifted
from distsum.methods.base import on_grid
from distsum.prepared.component import BlockData, PartData, within_tolerance
from distsum.sets.watch import TRAVELLED

PARKED, RECORDED = -1.0, -2.0
RUNNING, SOLVED, AT_REST, CIRCLING, NO_PROGRESS, LOST = range(6)  # how a start ended
SCHEDULE, DYNAMIC, POLYAK = range(3)
RECORD = 6  # start, iteration, fun, best, step, seconds; then x


class Cursor(Struct):
    start: int
    iteration: int
    ending: int
    surveyed: int  # the last iteration whose f is known
    fun: float
    met: int  # whether that f is within the tolerance
    best: float
    unit: float
    step: float
    longest: float  # of the steps since the last survey
    odometer: float  # ‖x₀‖ and all the moves of x
    # The lap in progress.
    away: float  # ‖z − x‖
    surveying: int
    stepping: int
    position: int
    total: float
    size: float
    unmet: int
    stepped: int
    moved: int
    lap_longest: float
    # Choosing a component.
    chosen: int
    score: float
    draws: int
    rejections: int
    counting: int
    count: int
    # The last real improvement.
    mark: float
    mark_iteration: int
    halvings: int  # of the default step, for lack of one
    halved_at: int


class Walk(Struct):
    block: BlockData
    clock: Clock
    projection: int
    weight: Doubles
    euclidean: int  # all the weights are 1
    highest_lb: float  # a point between these two is inside the bounds
    lowest_ub: float
    m: int
    seed: int
    order: int
    feasibility: int
    bound: float
    limit: int
    # Steps.
    rule: int
    length: float  # v, γ's whole coefficient, or the relaxation
    decay: float
    halve_after: int  # iterations without improvement; 0 for never
    exponent: float  # 1/p
    moduli: Doubles
    varying: int  # each component has its own length, so records hold the longest one taken
    fallback: float  # the length to use where the rule has none, outside a domain
    # Surveys and records.
    fused: int  # whether a lap may survey x while it steps z
    survey_every: int
    record_every: int
    thin: int
    patience: int  # iterations allowed without improving by the factor `progress`; 0 for no limit
    patience_grows: int
    progress: float
    epoch: float
    records: Doubles
    record_width: int
    record_capacity: int
    recorded: int
    # Scratch.
    due_offset: int  # where in the watch this block's `due` begins; see clearance.py
    direction: Doubles
    before: Doubles
    memo_x: Doubles
    memo_z: Doubles
    unclocked: int


cursor_at = Cursor.caster()
_CURSOR_BYTES = np.dtype(Cursor.scalar_fields()).itemsize


def token_type(n: int, warm: int) -> np.dtype:
    points = [(name, "f8", (n,)) for name in ("x", "z", "best_x")]
    return np.dtype([*Cursor.scalar_fields(), *points, ("warm", "f8", (warm,))])


@helper
def open_token(w: Walk, token: int, watch: Doubles) -> tuple[Doubles, Doubles, Doubles]:
    """x, z and the warm start."""
    x, n = doubles_at(token + _CURSOR_BYTES), w.block.n
    w.memo_x[0] = w.memo_z[0] = 0.0
    watch[TRAVELLED] = math.inf  # other ranks have moved it
    return x, shifted(x, n), shifted(x, 3 * n)


@helper
def draw(w: Walk, c: Cursor, counter: int) -> int:
    """63 random bits from the seed, the start and a counter, by the SplitMix64 mixer."""
    bits = np.uint64(0)
    for word in (w.seed, c.start, counter):
        bits += np.uint64(word) + np.uint64(0x9E3779B97F4A7C15)
        bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        bits ^= bits >> np.uint64(31)
    return np.int64(bits >> np.uint64(1))  # type: ignore[return-value]


@helper
def out_of_time(w: Walk, part: PartData) -> bool:
    w.unclocked += 1
    if w.unclocked < part.stride:
        return False
    w.unclocked = 0
    return must_return(w.clock)


@helper
def begin_survey(c: Cursor) -> None:
    c.surveying, c.position, c.unmet, c.total, c.size = 1, 0, 0, 0.0, 0.0


@helper
def add_to_survey(w: Walk, c: Cursor, part: PartData, i: int, x: Doubles, value: float) -> None:
    c.total += value
    c.size += abs(value)
    if value > part.skip_at[i] and c.unmet == 0:
        c.unmet = not (part.inequality and within_tolerance(w.block, part, i, x, w.memo_x, value))


@helper
def end_survey(w: Walk, c: Cursor, x: Doubles, scheduled: bool) -> None:
    """f(x) is known. An unscheduled survey, at the limit, must not change a resumed run."""
    n, k, f, tolerance = w.block.n, c.iteration, c.total, w.block.tolerance
    c.surveying, c.surveyed, c.fun = 0, k, f
    if c.unit < 0.0 and f < math.inf:
        c.unit = min(1.0, c.size)
    near = f < math.inf and f - w.bound <= tolerance * max(abs(f), c.unit)
    c.met = c.unmet == 0 or (near and not w.feasibility)
    if not scheduled:
        return
    if f < c.best:
        c.best = f
        copy(shifted(x, 2 * n), x, n)
    if f < w.progress * c.mark:
        c.mark, c.mark_iteration = f, k
    if 0 < w.halve_after <= k - max(c.mark_iteration, c.halved_at):
        c.halvings, c.halved_at = c.halvings + 1, k
    if c.met:
        c.ending = SOLVED
    elif 0 < w.patience < k - c.mark_iteration - w.patience_grows * c.mark_iteration:
        c.ending = NO_PROGRESS
    set_step(w, c)
    if on_grid(k, w.record_every, w.thin != 0):
        record = shifted(w.records, w.recorded * w.record_width)
        record[0], record[1], record[2], record[3] = c.start, k, f, c.best
        record[4] = c.longest if w.varying else c.step
        record[5] = read(w.clock) - w.epoch
        copy(shifted(record, RECORD), x, w.record_width - RECORD)
        w.recorded += 1
    c.longest = 0.0


@helper
def set_step(w: Walk, c: Cursor) -> None:
    if w.rule == SCHEDULE:
        c.step = w.length * 0.5**c.halvings / (1.0 + w.decay * c.iteration)
    elif w.rule == DYNAMIC and c.fun < math.inf:
        c.step = w.length * max(c.fun - w.bound, 0.0) ** w.exponent
    else:
        c.step = w.fallback / (1.0 + w.decay * c.iteration)
