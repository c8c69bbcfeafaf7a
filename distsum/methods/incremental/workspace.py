"""The workspace that the kernels of ring, random and sgpm share: settings, components and buffers.

Each rank has one workspace for all starts. Checkpoints do not store it, since it holds only what
follows from the problem and the options, and what merely saves work.

Each method has a kernel `run(work, address, home, notes)`, which advances the token at `address`.
`home` is the address of the token that holds x, which is the same one except for a string. `notes`
is this rank's screening data for the start. The kernel returns the number of a component that it
needs and another rank owns, or else PAUSED or BUFFER_FULL.
"""

import math

import numpy as np

from distsum.compiled.clock import Clock, must_return
from distsum.compiled.kernels import helper
from distsum.compiled.linear import Rows
from distsum.compiled.structs import Doubles, Integers, Struct, doubles_at, shifted
from distsum.methods.incremental.token import TOKEN_BYTES, Token, token_at
from distsum.prepare.component import BlockData
from distsum.sets.screening import TRAVELLED

PAUSED = -1.0  # the start has ended, or has reached the iteration limit or the deadline
BUFFER_FULL = -2.0  # Python must empty the record buffer, and then call the kernel again

# The values of `StepRule.kind`.
SCHEDULE = 0  # vₖ = v/(1 + decay·k): the paper's constant and diminishing rules, (S1) and (S2)
DYNAMIC = 1  # vₖ is proportional to (f(xₖ) − f*)^(1/p): its rules (S3) and (S4)
POLYAK = 2  # v = λh/‖∇h‖, for the level residual h of each component (Polyak 1969)


class Segment(Struct):
    """Consecutive components of one group in this rank's block, and the kernels that suit them."""

    first: int  # the problem's number for the segment's row 0
    end: int  # the number after that of its last row
    part: int  # the address of its PartData
    opposite: int  # for ranged rows, the address of the PartData of their other limits; else 0
    sweep: int  # the ring's kernel; 0 if another segment sweeps these rows as its `opposite`
    direction: int  # the kernels for the two halves of a step; see step.py
    move: int
    rows_per_clock_check: int
    # The variables of sparse components. All of them may share some, as in a common denominator.
    shared_count: int
    columns: int  # the address of the shared variables' int32 numbers, with room for a row's own
    support: Rows  # each component's own variables


class StepRule(Struct):
    """The constants of the step-size rule."""

    kind: int
    coefficient: float  # v for a schedule; γC/m², γR/m or sgpm's γ if dynamic; Polyak's λ
    decay: float
    halve_after: int  # iterations without sufficient decrease that halve the step; 0 for never
    exponent: float  # 1/p, for the Hölder order p
    moduli: Doubles  # the Hölder moduli Lᵢ of this rank's components
    per_component: int  # whether each has its own length, so that a record holds the longest
    fallback: float  # v of a schedule that is used where the rule is undefined, as when f = ∞


class RecordBuffer(Struct):
    """The trajectory's records that the kernels have written and Python has yet to collect."""

    every: int  # iterations between two records
    thin: int  # whether that interval grows in a long run
    epoch: float  # the clock's reading at a solving time of 0
    rows: Doubles  # capacity × width
    width: int
    capacity: int
    count: int


class Screening(Struct):
    """The screening state of the stretch that is being swept; screening.py defines the terms."""

    offset: int  # where the thresholds begin in a start's notes; the stretches' data follow them
    stretch_rows: int  # the components in one stretch
    stretch: int  # the number of the current stretch, or −1
    reference: Doubles  # the stretch's reference point r
    path_length: float  # ℓ, the total distance that r has moved
    z_distance: float  # an upper bound on ‖z − r‖
    entries_since_exact: int  # entries of z that steps have changed since that bound was exact
    x_distance: float  # ‖x − r‖
    x_travel: float  # ℓ + ‖x − r‖, for the r and ℓ from before the stretch was entered


class Workspace(Struct):
    """Everything but the token that the kernels read and write."""

    block: BlockData
    segments: Integers  # their addresses, one for each of the block's parts
    m: int
    seed: int
    order: int  # an index into ORDERS
    positions: int  # the length of a cycle, which exceeds m if it is reshuffled
    reshuffled: int  # the address of the kernel `ring.reshuffled`
    in_strings: int  # whether strings carry out the cycles of each start
    feasibility: int  # whether the problem is a system of inequalities
    bound: float  # Σ fᵢ*, which is f* if the components share a minimiser
    # Steps.
    rule: StepRule
    step: int  # the address of the kernel `step.step`
    add_gain: int  # the address of the kernel `step.add_gain`, with strings
    projection: int  # the address of the Projection onto X
    weight: Doubles  # distances are ‖d‖² = Σ dⱼ²/weightⱼ, and the largest weight is 1
    euclidean: int  # whether all the weights are 1
    box: int  # whether X has only bounds
    highest_lb: float  # a point whose entries all lie between these two is within the bounds
    lowest_ub: float
    uniform_bounds: int  # whether those two are the bounds of every variable
    # Objective passes and termination.
    fused: int  # whether one pass may both evaluate f(x) and step z
    evaluate_every: int
    records: RecordBuffer
    limit: int  # on iterations
    patience: int  # iterations that are allowed without sufficient decrease; 0 for any number
    patience_grows: int  # whether as many are added as it took to reach the last such decrease
    sufficient_decrease: float  # the factor by which f must fall
    clock: Clock
    rows_since_clock_check: int
    clock_check_due: int  # whether a projection, which may be slow, has run since that check
    # The vectors of the token that is being advanced, and this rank's notes on its start.
    x: Doubles
    z: Doubles
    warm_start: Doubles
    notes: Doubles  # the projection's screening data (sets/screening.py), then the ring's
    warm_length: int
    screening: Screening
    # Buffers.
    direction: Doubles
    zeros: Doubles  # all zero between uses
    previous_z: Doubles
    memo_x: Doubles  # the terms' cache for x, which is invalid while its first entry is 0
    memo_z: Doubles  # the same for z


segment_at = Segment.caster()


@helper
def open_token(work: Workspace, address: int, home: int, notes: Doubles) -> Token:
    """Point the workspace at the vectors of the token at this address, and return the token."""
    n = work.block.n
    work.z = doubles_at(address + TOKEN_BYTES)
    work.warm_start, work.notes = shifted(work.z, n), notes
    work.x = shifted(doubles_at(home + TOKEN_BYTES), n + work.warm_length)
    # Other ranks may have moved x and z, so all that is cached about them is invalid.
    work.memo_x[0] = work.memo_z[0] = 0.0
    work.screening.stretch = -1
    notes[TRAVELLED] = math.inf
    return token_at(address)


@helper
def owns(work: Workspace, component: int) -> bool:
    return work.block.first <= component < work.block.end


@helper
def segment_of(work: Workspace, component: int) -> Segment:
    """Return the segment of a component that this rank owns, by bisection."""
    low, high = 0, work.block.count - 1
    while low < high:
        middle = (low + high) // 2
        if segment_at(work.segments[middle]).end <= component:
            low = middle + 1
        else:
            high = middle
    return segment_at(work.segments[low])


@helper
def random_bits(work: Workspace, token: Token, counter: int) -> int:
    """Return 63 random bits that depend only on the seed, the start's number and the counter.

    Every rank can therefore make the same draw without a message. The mixing function is that of
    SplitMix64 (Steele, Lea and Flood 2014).
    """
    bits = np.uint64(0)
    for word in (work.seed, token.start, counter):
        bits += np.uint64(word) + np.uint64(0x9E3779B97F4A7C15)
        bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        bits ^= bits >> np.uint64(31)
    return np.int64(bits >> np.uint64(1))  # type: ignore[return-value]


@helper
def out_of_time(work: Workspace, segment: Segment, rows: int) -> bool:
    """Count the rows just visited, and return whether the kernel must return to Python.

    Reading the clock costs more than a short row does, so it is read only now and then.
    """
    work.rows_since_clock_check += rows
    if work.rows_since_clock_check < segment.rows_per_clock_check and not work.clock_check_due:
        return False
    work.rows_since_clock_check = work.clock_check_due = 0
    return must_return(work.clock)
