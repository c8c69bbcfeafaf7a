"""From a problem and its options to a workspace: the metric, the step-size rule, and when to stop.

The rules (S1) to (S4) are the paper's. The choice of a default among them, and all the constants
for stalling, are our own heuristics. A *pass* is as many iterations as visit the data about once:
one cycle of the ring, one step of sgpm, or m steps of random.
"""

import logging

import numpy as np

from distsum.compiled.structs import scratch
from distsum.core.errors import InputError
from distsum.core.types import TINY, Array
from distsum.interface.log import explain
from distsum.interface.options import ORDERS, Constant, Diminishing, Dynamic, Options, Polyak, Step
from distsum.methods.base import Plan
from distsum.methods.incremental import ring
from distsum.methods.incremental.segments import build_segments
from distsum.methods.incremental.step import step as step_kernel
from distsum.methods.incremental.workspace import (
    DYNAMIC,
    POLYAK,
    SCHEDULE,
    RecordBuffer,
    StepRule,
    Workspace,
)
from distsum.prepare.optima import find_holder, find_optima
from distsum.prepare.presolved import PresolvedProblem

log = logging.getLogger("distsum")
Holder = tuple[float, Array]  # the Hölder order p, and the moduli Lᵢ of this rank's components

# Default iteration limits.
_RING_CYCLES = 1000
_PASSES, _FEWEST_STEPS = 100, 10_000  # for random and sgpm

# The diminishing rule.
_DECAY = 0.1  # the paper's experiments use vₖ = v/(1 + 0.1k)
_FIRST_STEP = 0.1  # the default v, relative to the size of x, or to that of X if that is smaller
_WARM_UP_STEPS = 10  # a warm-up's cycle moves x no further than this many such steps would
_HALVE_AFTER = 5  # passes without sufficient decrease of the excess

# A system has stalled unless its excess falls by a factor within so many passes. A method that the
# user chose is patient, and the warm-up of `auto` is not, since other methods follow it.
_DECREASE, _PATIENCE = 0.999, 100
_SGPM_PATIENCE = 2000  # its pass takes only one step
_FIRST_STAGE_DECREASE, _WARM_UP_PATIENCE = 0.5, 20

_LARGE_ENTRIES = 100_000  # from this size on, a cycle costs more than the Python around it
_LARGE_EVALUATE_EVERY = 8  # cycles; evaluating f in each would add half to their cost
_BUFFERED_NUMBERS = 2**16  # the size of the record buffer


def is_large_system(presolved: PresolvedProblem) -> bool:
    return presolved.feasibility and presolved.block.entries >= _LARGE_ENTRIES


def iteration_limit(method: str, m: int, options: Options) -> int:
    if options.max_iter is not None:
        return options.max_iter
    if method == "ring":
        return _RING_CYCLES
    return max(_FEWEST_STEPS, _PASSES * _pass_length(method, m))


def _pass_length(method: str, m: int) -> int:
    return m if method == "random" else 1


def new_workspace(
    presolved: PresolvedProblem, plan: Plan, method: str, x0: Array, warm_up: bool
) -> Workspace:
    """Return the workspace for a run whose first start is x0. Collective."""
    options, m, n = plan.options, presolved.m, presolved.n
    work = Workspace(block=presolved.block.data, m=m, seed=options.seed, step=step_kernel.address)
    work.order, work.feasibility = ORDERS.index(options.order), presolved.feasibility
    work.positions = ring.cycle_length(m, work.order)
    work.reshuffled = ring.reshuffled.address if work.order == ring.RESHUFFLE else 0

    # A step that the user gives is in the user's units, so it rules out scaling.
    scaled = warm_up and options.step is None
    weight = (presolved.scale / presolved.scale.max()) ** 2 if scaled else np.ones(n)
    _set_geometry(work, presolved, weight)

    length = _default_length(presolved, x0, weight)
    if scaled and not presolved.feasibility:
        length = _two_digits(length * min(1.0, _WARM_UP_STEPS / m))
    work.rule = StepRule()
    step, reason = _set_step_rule(work.rule, presolved, method, options, length)
    work.bound = presolved.bound  # known only now, with the fᵢ*
    if presolved.feasibility and options.tol > 0:
        _set_stalling_test(work, method, options, warm_up)
    work.evaluate_every = _evaluation_interval(work.rule, presolved, method, options, warm_up)
    # The dynamic rule, halving and a callback all need f(xₖ) before the steps of cycle k.
    work.fused = work.rule.kind != DYNAMIC and not work.rule.halve_after and not plan.watched

    ranged = warm_up and options.strings == 1
    segments = build_segments(presolved, sweeps=method == "ring", ranged=ranged)
    work.hold(segments).segments = np.array([segment.address for segment in segments], np.int64)
    work.direction, work.zeros, work.previous_z = scratch(n), scratch(n), scratch(n)
    work.memo_x, work.memo_z = scratch(2 * n + 1), scratch(2 * n + 1)

    starts = 1 if warm_up else options.starts or 1
    log.info("%s: %s steps%s", method, step, f", {starts} starts" if starts > 1 else "")
    explain("%s: the step rule is %s, because %s", method, step, reason)
    if work.rule.halve_after:
        explain("%s: the step halves after %d passes without progress", method, _HALVE_AFTER)
    return work


def new_record_buffer(plan: Plan, method: str, m: int, width: int) -> RecordBuffer:
    """Return an empty buffer. For a callback it holds one record, so that each is seen at once."""
    every = plan.options.record_every
    capacity = 1 if plan.watched else max(1, _BUFFERED_NUMBERS // width)
    records = RecordBuffer(every=every or _pass_length(method, m), thin=every is None)
    records.rows, records.width, records.capacity = np.empty((capacity, width)), width, capacity
    return records


def _set_geometry(work: Workspace, presolved: PresolvedProblem, weight: Array) -> None:
    """Set the metric, the projection, and the facts about X that let a step skip the projection."""
    project, region = presolved.project, presolved.region
    work.weight, work.euclidean = weight, bool((weight == 1).all())
    work.projection, work.box = project.data.address, project.data.linear and not region.rows
    work.highest_lb, work.lowest_ub = region.lb.max(), region.ub.min()
    work.uniform_bounds = not (
        region.balls or (region.lb < work.highest_lb).any() or (region.ub > work.lowest_ub).any()
    )
    work.warm_length = len(project.new_warm())


def _default_length(presolved: PresolvedProblem, x0: Array, weight: Array) -> float:
    """Return the default v of the diminishing rule."""
    enclosure = presolved.region.enclosure
    sizes = np.minimum(np.maximum(np.abs(x0), presolved.scale), enclosure.ub - enclosure.lb)
    return _two_digits(_FIRST_STEP * np.sqrt((sizes**2 / weight).sum()) or 1.0)


def _two_digits(length: float) -> float:
    """Round a step length, so that the one in the log can be typed in again."""
    return float(f"{length:.2g}")


def _set_step_rule(
    rule: StepRule, presolved: PresolvedProblem, method: str, options: Options, length: float
) -> tuple[Step, str]:
    """Choose the step-size rule, find the fᵢ*, and fill in `rule`. Collective.

    `length` is the default v. The result is the rule as users write it, and why it was chosen.
    """
    holder = None
    if isinstance(options.step, Dynamic) or (options.step is None and method == "sgpm"):
        holder = _holder(presolved, options)
    step, reason = _choose_step(presolved, options, holder, length)
    needed_by = f"the {step._name} step" if isinstance(step, Dynamic | Polyak) else ""
    find_optima(presolved, needed_by="sgpm" if method == "sgpm" else needed_by)

    rule.coefficient, rule.fallback = step._value, length
    rule.decay = _DECAY / _pass_length(method, presolved.m)  # a default schedule decays by the pass
    if isinstance(step, Constant):
        rule.kind, rule.decay = SCHEDULE, 0.0
    elif isinstance(step, Diminishing):
        rule.kind = SCHEDULE
        if options.step is not None:
            rule.decay = _DECAY  # by the iteration, as in the paper
    elif isinstance(step, Polyak):
        if not presolved.differentiable:
            raise InputError(
                "the polyak step needs true gradients: give Custom its gradient=, or use a "
                "diminishing step"
            )
        rule.kind, rule.per_component = POLYAK, 1
    elif holder is None:
        raise InputError(
            "the dynamic step needs the Hölder order p and modulus L, which cannot be derived for "
            "these terms; give them as --holder P,L (in Python, holder=(p, L)), or use polyak steps"
        )
    else:
        _set_dynamic_rule(rule, presolved, method, holder)
    return step, reason


def _choose_step(
    presolved: PresolvedProblem, options: Options, holder: Holder | None, length: float
) -> tuple[Step, str]:
    """Return the step-size rule and the reason for it. Only for sgpm is `holder` known unasked."""
    if options.step is not None:
        return options.step, "it was asked for"
    # With p < 1 the dynamic rule takes very short steps, so it needs the user's own constants.
    if holder is not None and (holder[0] == 1 or options.holder):
        return Dynamic(), "it is the method's own rule, and the Hölder constants are known"
    if not presolved.feasibility:
        return Diminishing(length), "it needs neither the fᵢ* of a sum nor Hölder constants"
    if presolved.differentiable:
        return Polyak(), "the inequalities have gradients, and each fᵢ* is 0"
    return Diminishing(length), "a Custom term has no gradient=, which polyak steps need"


def _holder(presolved: PresolvedProblem, options: Options) -> Holder | None:
    """Return the constants of the paper's Assumption 2, as given or from the terms. Collective."""
    if options.holder is None:
        return find_holder(presolved)
    p, modulus = options.holder
    return p, np.full(presolved.layout.end - presolved.layout.first, modulus)


def _set_dynamic_rule(
    rule: StepRule, presolved: PresolvedProblem, method: str, holder: Holder
) -> None:
    """Complete a dynamic rule whose coefficient is γ so far. Collective. With L = max Lᵢ:

    ring    vₖ = γ·C/m²·(f(xₖ) − f*)^(1/p),  C = L^(−1/p)·min(1, (2m)^(1−1/p))    (S3)
    random  vₖ = γ·R/m·(f(xₖ) − f*)^(1/p),   R = L^(−1/p)·min(1, m^(1−1/p))       (S4)
    sgpm    vₖ = γ·((fᵢ(xₖ) − fᵢ*)/Lᵢ)^(1/p)
    """
    m, (p, moduli) = presolved.m, holder
    rule.kind, rule.exponent, rule.moduli = DYNAMIC, 1 / p, np.maximum(moduli, TINY)
    largest = max(*presolved.team.allgather(moduli.max(initial=0.0)), TINY)
    if method == "sgpm":
        rule.per_component = 1
    elif method == "ring":
        rule.coefficient *= largest ** (-1 / p) * min(1.0, (2 * m) ** (1 - 1 / p)) / m**2
    else:
        rule.coefficient *= largest ** (-1 / p) * min(1.0, m ** (1 - 1 / p)) / m


def _set_stalling_test(work: Workspace, method: str, options: Options, warm_up: bool) -> None:
    """Set how soon the excess of a system must fall, and what happens if it does not."""
    pass_length = _pass_length(method, work.m)
    if warm_up:
        work.sufficient_decrease, work.patience = _FIRST_STAGE_DECREASE, _WARM_UP_PATIENCE
    else:
        work.sufficient_decrease, work.patience_grows = _DECREASE, 1
        work.patience = _SGPM_PATIENCE if method == "sgpm" else _PATIENCE * pass_length
    # The default length knows nothing of the solution set, which may be far smaller than it.
    if options.step is None and work.rule.kind == SCHEDULE:
        work.rule.halve_after = _HALVE_AFTER * pass_length


def _evaluation_interval(
    rule: StepRule, presolved: PresolvedProblem, method: str, options: Options, warm_up: bool
) -> int:
    """Return the number of iterations between two objective passes."""
    if rule.kind == DYNAMIC:
        return 1
    is_papers_method = not warm_up and options.strings == 1
    may_skip = rule.kind == POLYAK and not is_papers_method and options.record_every is None
    if may_skip and is_large_system(presolved):
        return _LARGE_EVALUATE_EVERY
    if method == "random":
        return options.record_every or presolved.m
    return 1
