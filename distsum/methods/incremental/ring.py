"""Algorithm 1 of the paper (IncSGM): each cycle visits every component once.

    z ← xₖ
    for each component i:  if fᵢ(z) > fᵢ*:  z ← P_X(z − vₖ·gᵢ(z))
    xₖ₊₁ ← z

Each rank sweeps the components that it owns and then passes the token on. f(xₖ) is added up during
cycle k, while each row is in the cache anyway, so a cycle reads the data once. A separate objective
pass comes first only if f(xₖ) is needed before the steps, as it is for the dynamic rule.
"""

import math

from distsum.compiled.kernels import Kernel, helper
from distsum.compiled.linear import copy, prefetch_short_row
from distsum.compiled.structs import Doubles, call
from distsum.interface.options import ORDERS
from distsum.methods.incremental.objective_pass import (
    begin_objective_pass,
    end_objective_pass,
    evaluate_and_add,
    objective_pass_is_due,
    record_buffer_is_full,
    set_step_length,
)
from distsum.methods.incremental.step import differs, is_active
from distsum.methods.incremental.token import CYCLING, RUNNING, STATIONARY, Token
from distsum.methods.incremental.workspace import (
    BUFFER_FULL,
    PAUSED,
    SCHEDULE,
    Segment,
    Workspace,
    open_token,
    out_of_time,
    owns,
    random_bits,
    segment_of,
)
from distsum.prepare.component import part_at

SHIFT, RESHUFFLE = ORDERS.index("shift"), ORDERS.index("reshuffle")
PREFETCH_AHEAD = 3  # rows between the one being visited and the one being loaded into the cache
_COMPLETE = -3.0  # returned in place of a component's number, as PAUSED and BUFFER_FULL are
# A step shorter than this share of ‖x‖ may leave x unchanged through rounding alone, so it is no
# evidence that x is stationary.
_SHORTEST_TELLING_STEP = 1e-7


@Kernel
def run(work: Workspace, address: int, home: int, notes: Doubles) -> float:
    """Run the outer loop of Algorithm 1. workspace.py describes the arguments and the result."""
    token, is_string = open_token(work, address, home, notes), address != home
    cycle = token.cycle
    while token.status == RUNNING:
        if not cycle.evaluating and not cycle.stepping:
            if record_buffer_is_full(work):
                return BUFFER_FULL
            if not _begin_pass(work, token):
                break
        if work.in_strings and not is_string and cycle.position < cycle.end:
            break  # the start's strings make this pass
        interruption = _continue_pass(work, token)
        if interruption != _COMPLETE:
            return interruption
        if is_string:
            break  # the start's own token ends the pass, once the strings are joined
        if cycle.evaluating:
            k = token.iteration
            end_objective_pass(work, token, k < work.limit or k % work.evaluate_every == 0)
        if cycle.stepping and token.status == RUNNING:
            _end_cycle(work, token)
    return PAUSED


@Kernel
def sweep(work: Workspace, token: Token, segment: Segment, first: int, end: int) -> float:
    """Run the inner loop of Algorithm 1 on rows of a segment, and return the next row to visit."""
    part = part_at(segment.part)
    for i in range(first, end):
        prefetch_short_row(part.numerator.A, (i + PREFETCH_AHEAD) * max(part.numerator.k, 1))
        at_x = evaluate_and_add(work, token, part, i) if token.cycle.evaluating else math.inf
        known_inactive = not token.stepped and at_x <= part.skip_at[i]  # z is still x
        if token.cycle.stepping and not known_inactive and is_active(work, part, i):
            call(work.step, work, token, segment, part, i)
            if work.clock_check_due:
                return i + 1
    return end


@helper
def _begin_pass(work: Workspace, token: Token) -> bool:
    """Begin an objective pass, a cycle of steps, or both. Return False if neither is left to do."""
    cycle = token.cycle
    work.screening.stretch = -1
    if objective_pass_is_due(work, token):
        begin_objective_pass(token)
    if token.iteration < work.limit and (work.fused or not cycle.evaluating):
        cycle.stepping, cycle.position = 1, 0
        token.stepped, token.moved, token.cycle_longest_step = 0, 0, 0.0
        set_step_length(work, token)
    return cycle.evaluating != 0 or cycle.stepping != 0


@helper
def _continue_pass(work: Workspace, token: Token) -> float:
    """Sweep this rank's components. Return _COMPLETE, PAUSED, or another rank's component."""
    cycle = token.cycle
    while cycle.position < cycle.end:
        component, count = _next_components(work, token)
        if component < 0:
            cycle.position += 1
            continue
        if not owns(work, component):
            return component
        segment = segment_of(work, component)
        first, count = component - segment.first, min(count, segment.end - component)
        if segment.sweep:
            end = first + min(count, segment.rows_per_clock_check)
            count = int(call(segment.sweep, work, token, segment, first, end)) - first
        cycle.position += count
        if token.status != RUNNING or out_of_time(work, segment, count):
            return PAUSED
    return _COMPLETE


@helper
def _end_cycle(work: Workspace, token: Token) -> None:
    """Set xₖ₊₁ = z, or end the start if z has returned to xₖ.

    Steps can cancel away from any solution if the components share no minimiser (Example 3.3 of the
    paper). Steps that cancel at one length need not do so at the next, so a diminishing rule goes
    on. With tol = 0, every run goes on to its limit.
    """
    x, z, weight, n = work.x, work.z, work.weight, work.block.n
    token.cycle.stepping = 0
    may_escape = work.rule.kind == SCHEDULE and work.rule.decay > 0.0 and token.moved
    if work.block.tolerance > 0.0 and not may_escape and not differs(z, x, weight, n, 0.0):
        if token.objective.evaluated_at < token.iteration:  # x may be a solution
            begin_objective_pass(token)
            return
        square = 0.0
        for j in range(n):
            square += x[j] * x[j] / weight[j]
        shortest = _SHORTEST_TELLING_STEP * math.sqrt(square)
        telling = not token.stepped or token.cycle_longest_step > shortest
        stationary = telling and not token.moved and token.objective.fun < math.inf
        token.status = STATIONARY if stationary else CYCLING
        return
    copy(x, z, n)
    work.memo_x[0] = 0.0
    token.longest_step, token.iteration = token.cycle_longest_step, token.iteration + 1


def cycle_length(m: int, order: int) -> int:
    """Return the number of positions in a cycle: m, or the next power of two if reshuffled."""
    return 1 << (m - 1).bit_length() if order == RESHUFFLE else m


@helper
def _next_components(work: Workspace, token: Token) -> tuple[int, int]:
    """Return the component at the token's position, and how many may be visited consecutively.

    The component is −1 at an empty position of a reshuffled cycle.
    """
    if work.order == RESHUFFLE:
        return int(call(work.reshuffled, work, token)), 1
    shift = token.iteration if work.order == SHIFT else 0
    return (token.cycle.position + shift) % work.m, token.cycle.end - token.cycle.position


@Kernel
def reshuffled(work: Workspace, token: Token) -> float:
    """Return the component at the token's position in this cycle's random order, or −1.

    The positions are the leaves of a binary tree. Each node swaps its two halves at random, and the
    result is rotated by a random amount. Every subtree stays together, so a rank's block is visited
    in O(log m) pieces however the blocks are cut. A uniform permutation would need O(m) messages.
    """
    position, first_counter = token.cycle.position, 2 * work.positions * token.iteration
    index, node, bit = position, 1, work.positions >> 1
    while bit:
        index ^= bit * (random_bits(work, token, first_counter + node) & 1)
        node, bit = 2 * node + ((position & bit) != 0), bit >> 1
    if index >= work.m:
        return -1
    return (index + random_bits(work, token, first_counter) % work.m) % work.m
