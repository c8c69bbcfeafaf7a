"""The objective pass, which adds up f(x) = Σ fᵢ(x), and all that depends on its result.

That is the termination test, the best point, the detection of stalling, the next step length and
the trajectory's record. The sum is taken in visiting order as the token travels, so its rounding
does not depend on the number of ranks.
"""

import math

from distsum.compiled.clock import read
from distsum.compiled.kernels import helper
from distsum.compiled.linear import copy
from distsum.compiled.structs import shifted
from distsum.methods.base import on_grid
from distsum.methods.incremental.token import NO_PROGRESS, SOLVED, Token
from distsum.methods.incremental.workspace import DYNAMIC, SCHEDULE, Workspace
from distsum.prepare.component import PartData, evaluate, within_tolerance

RECORD_COLUMNS = ("start", "iteration", "fun", "best", "step", "seconds")  # x may follow them
RECORD_SCALARS = len(RECORD_COLUMNS)


@helper
def objective_pass_is_due(work: Workspace, token: Token) -> bool:
    k = token.iteration
    return token.objective.evaluated_at < k and (k % work.evaluate_every == 0 or k >= work.limit)


@helper
def begin_objective_pass(token: Token) -> None:
    objective = token.objective
    token.cycle.evaluating, token.cycle.position = 1, 0
    objective.any_active, objective.partial_sum, objective.absolute_sum = 0, 0.0, 0.0


@helper
def evaluate_and_add(work: Workspace, token: Token, part: PartData, i: int) -> float:
    """Add fᵢ(x) to the sum, and return it."""
    value = evaluate(part, i, work.x, work.memo_x, 1)
    add_value(work, token, part, i, value)
    return value


@helper
def add_value(work: Workspace, token: Token, part: PartData, i: int, value: float) -> None:
    """Add the value of a component that has just been evaluated at x, and note if it is active."""
    objective = token.objective
    objective.partial_sum += value
    objective.absolute_sum += abs(value)
    if value > part.skip_at[i] and objective.any_active == 0:
        objective.any_active = not (
            part.inequality and within_tolerance(work.block, part, i, work.x, work.memo_x, value)
        )


@helper
def end_objective_pass(work: Workspace, token: Token, scheduled: bool) -> None:
    """Apply the termination test to the finished sum, and update what depends on f(x).

    The paper's test f(xₖ) = f* becomes f(xₖ) − Σfᵢ* ≤ tol·max(|f(xₖ)|, gap_unit). A system of
    inequalities must instead meet each of them within the tolerance.

    A pass that is not `scheduled` runs only because the iteration limit is reached. It reports
    f(x) and changes nothing else, so that a run resumed with a higher limit equals an unbroken one.
    """
    objective, n, k = token.objective, work.block.n, token.iteration
    f = objective.fun = objective.partial_sum
    token.cycle.evaluating, objective.evaluated_at = 0, k
    if objective.gap_unit < 0.0 and f < math.inf:
        objective.gap_unit = min(1.0, objective.absolute_sum)
    allowed_gap = work.block.tolerance * max(abs(f), objective.gap_unit)
    gap_is_closed = f < math.inf and f - work.bound <= allowed_gap
    objective.converged = objective.any_active == 0 or (gap_is_closed and not work.feasibility)
    if not scheduled:
        return
    if f < objective.best:
        objective.best = f
        copy(shifted(work.x, n), work.x, n)  # the token's best point follows its x
    if f < work.sufficient_decrease * objective.reference_value:
        objective.reference_value, objective.reference_iteration = f, k
    last_decrease = objective.reference_iteration
    if 0 < work.rule.halve_after <= k - max(last_decrease, objective.halved_at):
        objective.halvings, objective.halved_at = objective.halvings + 1, k
    extra_patience = last_decrease if work.patience_grows else 0
    if objective.converged:
        token.status = SOLVED
    elif 0 < work.patience < k - last_decrease - extra_patience:
        token.status = NO_PROGRESS
    set_step_length(work, token)
    if on_grid(k, work.records.every, work.records.thin != 0):
        _record(work, token)
    token.longest_step = 0.0


@helper
def set_step_length(work: Workspace, token: Token) -> None:
    """Set vₖ by the paper's rules (S1) to (S4), with the constants of `StepRule`.

    The dynamic rule is undefined while f(xₖ) = ∞, and Polyak's rule wherever a component has no
    usable gradient. Both then use the fallback schedule.
    """
    rule, objective, k = work.rule, token.objective, token.iteration
    if rule.kind == SCHEDULE:
        initial = rule.coefficient * 0.5 ** float(objective.halvings)
        token.step_length = initial / (1.0 + rule.decay * k)
    elif rule.kind == DYNAMIC and objective.fun < math.inf:
        token.step_length = rule.coefficient * max(objective.fun - work.bound, 0.0) ** rule.exponent
    else:
        token.step_length = rule.fallback / (1.0 + rule.decay * k)


@helper
def record_buffer_is_full(work: Workspace) -> bool:
    return work.records.count == work.records.capacity


@helper
def _record(work: Workspace, token: Token) -> None:
    """Append the RECORD_COLUMNS to the buffer, and x too if the buffer is wide enough."""
    records = work.records
    row = shifted(records.rows, records.count * records.width)
    row[0], row[1] = token.start, token.iteration
    row[2], row[3] = token.objective.fun, token.objective.best
    row[4] = token.longest_step if work.rule.per_component else token.step_length
    row[5] = read(work.clock) - records.epoch
    copy(shifted(row, RECORD_SCALARS), work.x, records.width - RECORD_SCALARS)
    records.count += 1
