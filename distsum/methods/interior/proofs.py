"""The evidence in an iterate, for the prepared problem. Everything here is collective."""

from dataclasses import replace

import numpy as np

from distsum.methods.evidence import Conflict, Evidence
from distsum.methods.interior import convergence, position
from distsum.methods.interior.lifting import Lifting
from distsum.methods.interior.position import Position
from distsum.prepared.instance import Instance
from distsum.sets.multipliers import Multipliers


def evidence(instance: Instance, lifting: Lifting, end: Position) -> Evidence:
    progress = end.progress
    ray, pole = (path if path.size else None for path in (progress.ray, progress.pole))
    if progress.ending in (position.FEASIBLE, position.UNBOUNDED):
        return Evidence(progress.ending == position.FEASIBLE, ray=ray, pole=pole)
    found, kinks = convergence.exact_duals(lifting, end.p, end.at), {}
    duals = end.p.z[lifting.program.cones.bounds :]
    for part in instance.block.parts:
        if part.group in lifting.kinks:
            heads, places = lifting.kinks[part.group]
            own = slice(part.top.first, part.top.first + part.top.m)
            weight = (found.at.gradient[heads.variable] / heads.slope)[own, None]
            kinks[part.group, 0] = np.where(weight > 0, -duals[places[own]] / weight, 0.0)
    multipliers = lifting.multipliers(found.reduced, end.p.z)
    return Evidence(True, instance.bound, multipliers, kinks, ray)


def conflict(instance: Instance, lifting: Lifting, end: Position) -> Conflict:
    found, layout = convergence.exact_duals(lifting, end.p, end.at), instance.layout
    weights = (found.y[lifting.inequalities] * lifting.weights)[layout.first : layout.end]
    return Conflict(lifting.x(end.p.w), weights, lifting.multipliers(found.reduced, end.p.z))


def farkas(lifting: Lifting, here: Position) -> Multipliers:
    """On an empty set the multipliers grow along a proof of that, until nothing else counts."""
    y = here.p.y.copy()
    y[lifting.inequalities] = 0.0
    at = replace(here.at, gradient=np.zeros(len(here.p.w)))
    return lifting.multipliers(
        convergence.duals(lifting, replace(here.p, y=y), at).reduced, here.p.z
    )
