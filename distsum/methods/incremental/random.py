"""Algorithm 2 of the paper (RandSGM): each step uses one component, uniform over the active ones.

    draw ω uniformly from Iₖ = {i : fᵢ(xₖ) > fᵢ*}
    xₖ₊₁ ← P_X(xₖ − vₖ·g_ω(xₖ))

Forming Iₖ would evaluate all m components, so ω is found by rejection sampling: a draw is uniform
over all m, and is rejected if it is inactive. After a long run of rejections, one pass counts the
active components and picks among them by reservoir sampling. Both give the law of the paper.

A draw depends only on the seed and a counter, so x goes straight from one owner to the next.
"""

from distsum.compiled.kernels import Kernel, helper
from distsum.compiled.structs import Doubles, call
from distsum.methods.incremental.objective_pass import (
    begin_objective_pass,
    end_objective_pass,
    evaluate_and_add,
    objective_pass_is_due,
    record_buffer_is_full,
    set_step_length,
)
from distsum.methods.incremental.step import is_active
from distsum.methods.incremental.token import RUNNING, SOLVED, Token
from distsum.methods.incremental.workspace import (
    BUFFER_FULL,
    PAUSED,
    Segment,
    Workspace,
    open_token,
    out_of_time,
    owns,
    random_bits,
    segment_of,
)
from distsum.prepare.component import part_at

# A counting pass follows 16 + m/64 rejections in a row. This heuristic weighs a draw, which may
# cost a message, against a pass, which costs m evaluations in order and one message a rank.
_FEWEST_REJECTIONS, _COMPONENTS_PER_REJECTION = 16, 64
_NONE_ACTIVE = -1  # the value of `counting` while a last objective pass finds f for the result


@Kernel
def run(work: Workspace, address: int, home: int, notes: Doubles) -> float:
    """Run the loop of Algorithm 2. workspace.py describes the arguments and the result."""
    token = open_token(work, address, home, notes)
    work.z = work.x  # there are no subiterates: a step moves x itself
    cycle, selection = token.cycle, token.selection
    while token.status == RUNNING:
        if not cycle.evaluating and not selection.counting and not cycle.stepping:
            if record_buffer_is_full(work):
                return BUFFER_FULL
            if not _begin_task(work, token):
                break
        component = selection.chosen if cycle.stepping else cycle.position
        if not owns(work, component):
            return component
        segment = segment_of(work, component)
        if cycle.evaluating:
            _evaluate_next(work, token, segment, component - segment.first)
        elif selection.counting:
            _count_next(work, token, segment, component - segment.first)
        else:
            _try_step(work, token, segment, component - segment.first)
        if out_of_time(work, segment, 1):
            break
    return PAUSED


@helper
def _begin_task(work: Workspace, token: Token) -> bool:
    """Begin an objective pass, a counting pass or a draw. Return False at the iteration limit."""
    selection = token.selection
    if objective_pass_is_due(work, token):
        begin_objective_pass(token)
    elif token.iteration >= work.limit:
        return False
    elif selection.rejections >= _FEWEST_REJECTIONS + work.m // _COMPONENTS_PER_REJECTION:
        selection.counting, selection.active_count, token.cycle.position = 1, 0, 0
    else:
        selection.chosen, selection.active_count = _next_draw(work, token) % work.m, 0
        token.cycle.stepping = 1
    return True


@helper
def _try_step(work: Workspace, token: Token, segment: Segment, i: int) -> None:
    """Step on the chosen component if it is active at x, and otherwise count a rejection."""
    part, selection = part_at(segment.part), token.selection
    token.cycle.stepping, token.cycle_longest_step = 0, 0.0
    # A violated inequality is active whether or not its step moves x, so that is not examined.
    token.moved = work.feasibility
    active = is_active(work, part, i)
    if active:
        set_step_length(work, token)
        call(work.step, work, token, segment, part, i)
        work.memo_x[0] = 0.0
    # A component of a sum whose step leaves x in place is at its own minimum, and so is inactive.
    # The choice of a counting pass is accepted all the same, or the run might never advance.
    if active and (token.moved or selection.active_count):
        token.iteration += 1
        token.longest_step = max(token.longest_step, token.cycle_longest_step)
        selection.rejections = 0
    else:
        selection.rejections += 1


@helper
def _evaluate_next(work: Workspace, token: Token, segment: Segment, i: int) -> None:
    """Add one component to the objective pass, and end the pass after the last."""
    evaluate_and_add(work, token, part_at(segment.part), i)
    token.cycle.position += 1
    if token.cycle.position == work.m:
        end_objective_pass(work, token, token.iteration % work.evaluate_every == 0)
        if token.selection.counting == _NONE_ACTIVE:
            token.selection.counting, token.status = 0, SOLVED


@helper
def _count_next(work: Workspace, token: Token, segment: Segment, i: int) -> None:
    """Add one component to the counting pass, and end the pass after the last.

    The j-th active component replaces the choice with probability 1/j, which leaves the choice
    uniform over them all (reservoir sampling; Vitter 1985).
    """
    selection = token.selection
    if is_active(work, part_at(segment.part), i):
        selection.active_count += 1
        if _next_draw(work, token) % selection.active_count == 0:
            selection.chosen = segment.first + i
    token.cycle.position += 1
    if token.cycle.position < work.m:
        return
    if selection.active_count:
        selection.counting, token.cycle.stepping = 0, 1
    else:
        selection.counting = _NONE_ACTIVE
        begin_objective_pass(token)


@helper
def _next_draw(work: Workspace, token: Token) -> int:
    token.selection.draws += 1
    return random_bits(work, token, token.selection.draws)
