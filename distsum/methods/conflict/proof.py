"""From a method's rough conflict to one that the audit can accept."""

from dataclasses import replace
from itertools import product

import numpy as np

from distsum._types import Array
from distsum.methods.conflict.balance import EFFORT, Balance
from distsum.methods.conflict.subset import in_block, shortfalls, subset, width
from distsum.methods.conflict.tangent import Normals
from distsum.methods.evidence import Conflict
from distsum.parallel.team import Team
from distsum.prepared.instance import Instance
from distsum.sets.multipliers import Kinks

MOST_ENTRIES = 5_000_000  # of the inequalities that every rank holds, several times over


def sharpened(instance: Instance, rough: Conflict, effort: int = EFFORT) -> Conflict | None:
    """Collective: a proof near `rough`, or None.

    An interior point has weight on inequalities that hold, too. Far from its end the balance needs
    those; close to it they only make Newton's system singular.
    """
    if instance.block.custom or rough.multipliers.cuts:
        return None
    weighted = rough.weights > 0
    failing = weighted & (shortfalls(instance.block, rough.point) > 0)
    if (proof := _among(instance, weighted, rough, effort)) is not None:
        return proof
    (fewer,) = instance.team.any(bool((weighted != failing).any()))
    return _among(instance, failing, rough, effort) if fewer else None


def _among(instance: Instance, chosen: Array, rough: Conflict, effort: int) -> Conflict | None:
    team, x, own = instance.team, rough.point, np.flatnonzero(chosen)
    count = sum(team.allgather(len(own)))
    if not 0 < count * width(instance) <= MOST_ENTRIES:
        return None
    pairs = team.allgather((instance.layout.first + own, rough.weights[own]))
    rows, weights = (np.concatenate(some) for some in zip(*pairs, strict=True))
    with team.together():
        few = subset(instance, rows, x, Team())
        balance = Balance(few, x, weights, rough.multipliers, effort)
        proved = balance.run()
    if not proved:
        return None
    weights = in_block(instance, rows, balance.y)
    kinks = _kinks(instance, weights, few, rows, balance.normals)
    return Conflict(balance.x, weights, replace(rough.multipliers, rows=balance.rows), kinks)


def _kinks(whole: Instance, weights: Array, few: Instance, rows: Array, normals: Normals) -> Kinks:
    """The subset's directions of norms, for this rank's rows of the whole."""
    kinks: Kinks = {}
    for some, part in product(few.block.parts, whole.block.parts):
        numbers = rows[some.first : some.first + some.top.m] - part.first
        if not (own := (numbers >= 0) & (numbers < part.top.m)).any():
            continue
        numbers, levels = numbers[own], np.asarray(part.level)
        for j, (_, atom) in enumerate(part.atoms):
            if (u := normals.get((some.first, j))) is None:
                continue
            if not atom.summed:
                spread = kinks.setdefault((part.first, j), np.zeros((part.top.m, u.shape[1])))
                spread[numbers] = u[own]
            elif some.atoms[j][1].summed:
                kinks[part.first, j] = u
            else:  # one denominator, which the subset has copied for each of its rows
                shares = abs(weights[part.first - whole.layout.first + numbers] * levels[numbers])
                kinks[part.first, j] = (shares @ u[own] / (shares.sum() or 1.0))[None]
    return kinks
