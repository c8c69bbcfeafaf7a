"""What the kernels of ring, random and sgpm share: the settings, and this rank's components.

A kernel `run(walk, token, home, watch)` works on a token until it needs a component that lies
elsewhere, and returns that component's number; or PARKED, or RECORDED. `home` is the token that
holds x: the same one, but for a string.
"""

import math

import numpy as np

from distsum.compiled.clock import Clock, must_return
from distsum.compiled.kernels import helper
from distsum.compiled.linear import Rows
from distsum.compiled.structs import Doubles, Integers, Struct, doubles_at, shifted
from distsum.methods.incremental.token import TOKEN_BYTES, Token, token_at
from distsum.prepare.component import BlockData
from distsum.sets.watch import TRAVELLED

PARKED, RECORDED = -1.0, -2.0
SCHEDULE, DYNAMIC, POLYAK = range(3)  # kinds of step rule; the first is constant or diminishing


class Leg(Struct):
    """The rows of one group that lie in this rank's block, and the kernels that suit them."""

    first: int  # the problem's number for row 0
    end: int
    part: int  # the address of its PartData
    twin: int  # that of the opposite limits on the same rows, or 0; see twins.py
    sweep: int  # 0 if another leg sweeps these rows, as its twin
    direction: int  # these two are in dense.py and sparse.py
    move: int
    stride: int  # rows between two looks at the clock
    # Of sparse components: the variables that all have, as in one denominator; and each one's rest.
    shared: int  # how many there are
    columns: int  # the address of their int32 numbers, which has room for the rest of any component
    support: Rows


class Rule(Struct):
    kind: int
    length: float  # v, γ's whole coefficient, or the relaxation
    decay: float
    halve_after: int  # iterations without improvement; 0 for never
    exponent: float  # 1/p
    moduli: Doubles
    varying: int  # each component has its own length, so records hold the longest one taken
    fallback: float  # the length to use where the rule has none, outside a domain


class Records(Struct):
    every: int
    thin: int
    epoch: float
    rows: Doubles
    width: int
    capacity: int
    count: int


class Station(Struct):
    """Where the ring is among the stretches of this rank's block; see clearance.py."""

    offset: int  # in a start's watch: of a reading for each row, and then of each stretch's notes
    rows: int  # in a stretch
    number: int  # of the stretch that z is in, or −1
    anchor: Doubles
    odometer: float
    z_away: float  # at least ‖z − anchor‖
    unmeasured: int  # entries stepped on since that was exact
    x_away: float
    x_reading: float


class Walk(Struct):
    block: BlockData
    legs: Integers  # their addresses, one for each of the block's parts
    m: int
    seed: int
    order: int
    positions: int  # of a cycle
    reshuffled: int  # the kernel of order.py
    in_strings: int  # the laps of a start are left to its strings
    feasibility: int
    bound: float
    # Steps.
    rule: Rule
    step: int  # the kernel of step.py
    add_gain: int  # the kernel of dense.py, in strings
    projection: int
    weight: Doubles  # of the metric; the largest is 1
    euclidean: int  # all the weights are 1
    box: int  # X is its bounds alone
    highest_lb: float  # a point between these two is inside the bounds
    lowest_ub: float
    even_bounds: int  # those are the bounds of every variable
    # Surveys, and when to stop.
    fused: int  # whether a lap may survey x while it steps z
    survey_every: int
    records: Records
    limit: int
    patience: int  # iterations allowed without improving by the factor `progress`; 0 for no limit
    patience_grows: int  # whether as many are added as it took to reach the last improvement
    progress: float
    clock: Clock
    unclocked: int  # rows since the last look at the clock
    lingered: int  # a projection may have taken long since then
    # The vectors of the open token, and this rank's notes on its start.
    x: Doubles
    z: Doubles
    warm: Doubles
    watch: Doubles
    warm_length: int
    station: Station
    # Scratch.
    direction: Doubles
    zeros: Doubles
    before: Doubles
    memo_x: Doubles  # what the terms remember of each point; a 0 in front forgets it
    memo_z: Doubles


leg_at = Leg.caster()


@helper
def open_token(w: Walk, token: int, home: int, watch: Doubles) -> Token:
    n = w.block.n
    w.z = doubles_at(token + TOKEN_BYTES)
    w.warm, w.watch = shifted(w.z, n), watch
    w.x = shifted(doubles_at(home + TOKEN_BYTES), n + w.warm_length)
    w.memo_x[0] = w.memo_z[0] = 0.0
    w.station.number = -1
    watch[TRAVELLED] = math.inf  # other ranks have moved it
    return token_at(token)


@helper
def owns(w: Walk, component: int) -> bool:
    return w.block.first <= component < w.block.end


@helper
def leg_of(w: Walk, component: int) -> Leg:
    low, high = 0, w.block.count - 1
    while low < high:
        middle = (low + high) // 2
        if leg_at(w.legs[middle]).end <= component:
            low = middle + 1
        else:
            high = middle
    return leg_at(w.legs[low])


@helper
def draw(w: Walk, t: Token, counter: int) -> int:
    """63 random bits from the seed, the start and a counter, by the SplitMix64 mixer."""
    bits = np.uint64(0)
    for word in (w.seed, t.start, counter):
        bits += np.uint64(word) + np.uint64(0x9E3779B97F4A7C15)
        bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        bits ^= bits >> np.uint64(31)
    return np.int64(bits >> np.uint64(1))  # type: ignore[return-value]


@helper
def out_of_time(w: Walk, leg: Leg, rows: int) -> bool:
    w.unclocked += rows
    if w.unclocked < leg.stride and not w.lingered:
        return False
    w.unclocked = w.lingered = 0
    return must_return(w.clock)
