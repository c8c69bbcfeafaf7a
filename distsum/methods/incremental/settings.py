"""Filling in a `Walk` for a problem and its options."""

import logging

import numpy as np

from distsum.compiled.structs import scratch
from distsum.core.types import Array
from distsum.interface.options import ORDERS, Diminishing, Options
from distsum.methods.base import Plan
from distsum.methods.incremental import order
from distsum.methods.incremental.legs import lay_legs
from distsum.methods.incremental.rules import rounded, set_rule
from distsum.methods.incremental.step import step
from distsum.methods.incremental.twins import find_twins
from distsum.methods.incremental.walk import DYNAMIC, POLYAK, SCHEDULE, Records, Rule, Walk
from distsum.prepare.presolved import PresolvedProblem

log = logging.getLogger("distsum")
_CYCLES, _FEWEST_STEPS, _PASSES = 1000, 10_000, 100  # default limits: the ring's; the others'
_RECORDED_NUMBERS = 2**16  # that a kernel may write before it returns them
# In a feasibility problem, the excess must fall to a share of itself within so many passes: in a
# method that was asked for; and in the scout of `auto`, which has other methods to turn to.
_PROGRESS, _PATIENCE, _SGPM_PATIENCE = 0.999, 100, 2000
_SCOUT_PROGRESS, _SCOUT_PATIENCE = 0.5, 20
_LARGE = 100_000  # entries, from which a cycle costs more than the Python around it
_SELDOM = 8  # cycles between the surveys of a large problem, which would add half to their cost
_HALVE_AFTER = 5  # passes without progress, for the default step without gradients
_SCOUT_STEPS = 10  # of a tenth of the size of x: a scout's cycle moves x by about its size at most


def is_large(presolved: PresolvedProblem) -> bool:
    return presolved.feasibility and presolved.block.entries >= _LARGE


def iteration_limit(name: str, m: int, options: Options) -> int:
    if options.max_iter is not None:
        return options.max_iter
    return _CYCLES if name == "ring" else max(_FEWEST_STEPS, _PASSES * _pass_length(name, m))


def new_walk(presolved: PresolvedProblem, plan: Plan, name: str, x: Array, scouting: bool) -> Walk:
    """Collective: for a run whose first start is x."""
    options, n = plan.options, presolved.n
    w = Walk(block=presolved.block.data, m=presolved.m, seed=options.seed, step=step.address)
    w.order, w.feasibility = ORDERS.index(options.order), presolved.feasibility
    w.positions = order.positions(presolved.m, w.order)
    w.reshuffled = order.reshuffled.address if w.order == order.RESHUFFLE else 0
    scaled = scouting and options.step is None
    _set_metric(
        w, presolved, (presolved.scale / presolved.scale.max()) ** 2 if scaled else np.ones(n)
    )
    rule = Rule()
    chosen = set_rule(rule, presolved, name, options, x, w.weight)
    if scaled and not presolved.feasibility:
        rule.length = rule.fallback = rounded(rule.fallback * min(1.0, _SCOUT_STEPS / presolved.m))
        chosen = Diminishing(rule.length)
    a_pass = _pass_length(name, presolved.m)
    if presolved.feasibility and options.tol > 0:
        patience = _SGPM_PATIENCE if name == "sgpm" else _PATIENCE * a_pass
        w.patience, w.patience_grows = _SCOUT_PATIENCE if scouting else patience, not scouting
        w.progress = _SCOUT_PROGRESS if scouting else _PROGRESS
        rule.halve_after = _HALVE_AFTER * a_pass * (options.step is None and rule.kind == SCHEDULE)
    w.rule, w.bound = rule, presolved.bound
    as_in_paper = not scouting and options.strings == 1
    w.survey_every = options.record_every or a_pass if name == "random" else 1
    if rule.kind == DYNAMIC:
        w.survey_every = 1
    elif rule.kind == POLYAK and is_large(presolved) and not (as_in_paper or options.record_every):
        w.survey_every = _SELDOM
    w.fused = rule.kind != DYNAMIC and not rule.halve_after and not plan.watched

    twins = find_twins(presolved) if scouting and options.strings == 1 else {}
    legs = lay_legs(presolved, sweeps=name == "ring", twins=twins)
    w.hold(legs).legs = np.array([leg.address for leg in legs], np.int64)
    w.direction, w.zeros, w.before = scratch(n), scratch(n), scratch(n)
    w.memo_x, w.memo_z = scratch(2 * n + 1), scratch(2 * n + 1)
    starts = 1 if scouting else options.starts or 1
    log.info("%s: %s steps%s", name, chosen, f", {starts} starts" if starts > 1 else "")
    return w


def new_records(plan: Plan, name: str, m: int, width: int) -> Records:
    every = plan.options.record_every
    capacity = 1 if plan.watched else max(1, _RECORDED_NUMBERS // width)
    records = Records(every=every or _pass_length(name, m), thin=every is None)
    records.rows, records.width, records.capacity = np.empty((capacity, width)), width, capacity
    return records


def _pass_length(name: str, m: int) -> int:
    """The iterations that visit the data about once."""
    return m if name == "random" else 1


def _set_metric(w: Walk, presolved: PresolvedProblem, weight: Array) -> None:
    project, region = presolved.project, presolved.region
    w.weight, w.euclidean = weight, bool((weight == 1).all())
    w.projection, w.box = project.data.address, project.data.linear and not region.rows
    w.highest_lb, w.lowest_ub = region.lb.max(), region.ub.min()
    w.even_bounds = not (
        region.balls or (region.lb < w.highest_lb).any() or (region.ub > w.lowest_ub).any()
    )
    w.warm_length = len(project.new_warm())
