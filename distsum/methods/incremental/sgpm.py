"""The subgradient projection method of Censor and Segal (2006), which is the paper's baseline.

The method treats the problem as the system fᵢ(x) ≤ fᵢ*. The paper does not say which control
sequence it ran, and this is the most-violated-constraint control:

    i ← argmax (fᵢ(xₖ) − fᵢ*)
    xₖ₊₁ ← P_X(xₖ − vₖ·gᵢ(xₖ)),  with vₖ = γ((fᵢ(xₖ) − fᵢ*)/Lᵢ)^(1/p) and 0 < γ < 2

That vₖ is the method's dynamic rule. The other step-size rules can be used in its place.
"""

import math

from distsum.compiled.kernels import Kernel, helper
from distsum.compiled.structs import Doubles, call
from distsum.methods.incremental.objective_pass import (
    begin_objective_pass,
    end_objective_pass,
    evaluate_and_add,
    record_buffer_is_full,
)
from distsum.methods.incremental.token import RUNNING, Token
from distsum.methods.incremental.workspace import (
    BUFFER_FULL,
    DYNAMIC,
    PAUSED,
    Segment,
    Workspace,
    open_token,
    out_of_time,
    owns,
    segment_of,
)
from distsum.prepare.component import evaluate, part_at


@Kernel
def run(work: Workspace, address: int, home: int, notes: Doubles) -> float:
    """Alternate objective passes and steps. workspace.py describes the arguments and the result."""
    token = open_token(work, address, home, notes)
    work.z = work.x  # there are no subiterates: a step moves x itself
    cycle = token.cycle
    while token.status == RUNNING:
        if not cycle.evaluating:
            if record_buffer_is_full(work):
                return BUFFER_FULL
            if token.objective.evaluated_at < token.iteration:
                begin_objective_pass(token)
                token.selection.largest_excess = -math.inf
            elif token.iteration >= work.limit:
                break
        component = cycle.position if cycle.evaluating else token.selection.chosen
        if not owns(work, component):
            return component
        segment = segment_of(work, component)
        if cycle.evaluating:
            _evaluate_next(work, token, segment, component - segment.first)
        else:
            _step_on_most_violated(work, token, segment, component - segment.first)
        if out_of_time(work, segment, 1):
            break
    return PAUSED


@helper
def _evaluate_next(work: Workspace, token: Token, segment: Segment, i: int) -> None:
    """Add one component to the objective pass, and choose it if it is the most violated so far."""
    part, selection = part_at(segment.part), token.selection
    excess = evaluate_and_add(work, token, part, i) - part.least[i]
    if excess > selection.largest_excess:
        selection.chosen, selection.largest_excess = segment.first + i, excess
    token.cycle.position += 1
    if token.cycle.position == work.m:
        end_objective_pass(work, token, True)


@helper
def _step_on_most_violated(work: Workspace, token: Token, segment: Segment, i: int) -> None:
    part, rule = part_at(segment.part), work.rule
    # The gradient kernels read what the last evaluation left, and the pass has overwritten that.
    excess = evaluate(part, i, work.z, work.memo_z, 1) - part.least[i]
    if rule.kind == DYNAMIC and excess < math.inf:
        modulus = rule.moduli[segment.first + i - work.block.first]
        token.step_length = rule.coefficient * (excess / modulus) ** rule.exponent
    token.moved = 1  # this method never asks, and the flag spares the step a comparison
    token.cycle_longest_step = 0.0
    call(work.step, work, token, segment, part, i)
    work.memo_x[0] = 0.0
    token.longest_step, token.iteration = token.cycle_longest_step, token.iteration + 1
