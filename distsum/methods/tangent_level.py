"""A proof for one ratio from the end of a descent: the tangent of its shortfall at a level just
below the value may be positive on all of X, as one linear program shows."""

from dataclasses import replace

import numpy as np

from distsum._types import Array
from distsum.methods.base import Outcome, Plan, within
from distsum.methods.evidence import Conflict
from distsum.methods.structure import wants_a_level
from distsum.prepared.instance import Instance
from distsum.prepared.part import Part

_BELOW = 0.9  # of the tolerance: how far the level is under the value
_FINER = 1e-2  # of it: what a descent must work to, for its tangent to be level enough


def finer(instance: Instance, plan: Plan) -> Plan:
    """For a descent that is to end in this proof, which needs a bounded set."""
    if not wants_a_level(instance) or not instance.region.boxed:
        return plan
    return replace(plan, options=replace(plan.options, tol=_FINER * plan.options.tol))


def with_level(instance: Instance, outcome: Outcome, tol: float) -> Outcome:
    """Collective: with that proof in its evidence, if it holds and is needed."""
    x, evidence, unit = outcome.x, outcome.evidence, min(outcome.unit, 1.0)
    if x is None or not evidence.settled or within(outcome.fun, evidence.bound, tol, unit):
        return outcome
    level, own = outcome.fun - _BELOW * tol * max(abs(outcome.fun), unit), []
    with instance.team.together():
        for part in instance.block.parts:
            value, slope = _tangent(instance, part, x, level)
            if np.isfinite(slope).all():
                least, multipliers = instance.ranger.lowest(slope)
                own += [multipliers] * bool(value + least - slope @ x > 0)
    if not (found := instance.team.pooled(own)):
        return outcome
    conflict = Conflict(x, np.ones(len(instance.block.parts)), found[0])
    return replace(outcome, evidence=replace(evidence, bound=level, conflict=conflict))


def _tangent(instance: Instance, part: Part, x: Array, level: float) -> tuple[float, Array]:
    factors = part.sense * part.side * np.append(1.0, -part.ratio_at(np.array([level])))
    values, slope = [term.values(x, instance.callbacks)[0] for term in part.terms], 0 * x
    for position, atom in part.atoms:
        local = atom.term.local(atom.term.arguments(x))
        slopes = atom.scattered(factors[position : position + 1])[:, None] * local.slope
        slope += atom.term.pull_back(x, slopes, 0 * slopes, 0 * slopes)[0]
    return float(factors @ values), slope
