"""From a method's rough conflict to one that the audit can accept."""

from dataclasses import replace
from itertools import product

import numpy as np

from distsum.certificates.certificate import FarkasCertificate
from distsum.certificates.infeasibility.balance import EFFORT, Balance
from distsum.certificates.infeasibility.subset import in_block, subset, width
from distsum.certificates.infeasibility.tangent import Normals
from distsum.core.types import Array
from distsum.parallel.team import Team
from distsum.prepare.evaluator import level_residuals
from distsum.prepare.presolved import PresolvedProblem
from distsum.sets.multipliers import NormSubgradients

MOST_ENTRIES = 5_000_000  # of the inequalities that every rank holds, several times over


def sharpened(
    presolved: PresolvedProblem, rough: FarkasCertificate, effort: int = EFFORT
) -> FarkasCertificate | None:
    """Collective: a proof near `rough`, or None.

    An interior point has weight on inequalities that hold, too. Far from its end the balance needs
    those; close to it they only make Newton's system singular.
    """
    if presolved.block.custom or rough.multipliers.cuts:
        return None
    weighted = rough.weights > 0
    failing = weighted & (level_residuals(presolved.block, rough.point) > 0)
    if (proof := _among(presolved, weighted, rough, effort)) is not None:
        return proof
    (fewer,) = presolved.team.any(bool((weighted != failing).any()))
    return _among(presolved, failing, rough, effort) if fewer else None


def _among(
    presolved: PresolvedProblem, chosen: Array, rough: FarkasCertificate, effort: int
) -> FarkasCertificate | None:
    team, x, own = presolved.team, rough.point, np.flatnonzero(chosen)
    count = sum(team.allgather(len(own)))
    if not 0 < count * width(presolved) <= MOST_ENTRIES:
        return None
    pairs = team.allgather((presolved.layout.first + own, rough.weights[own]))
    rows, weights = (np.concatenate(some) for some in zip(*pairs, strict=True))
    with team.together():
        few = subset(presolved, rows, x, Team())
        balance = Balance(few, x, weights, rough.multipliers, effort)
        proved = balance.run()
    if not proved:
        return None
    weights = in_block(presolved, rows, balance.y)
    kinks = _kinks(presolved, weights, few, rows, balance.normals)
    return FarkasCertificate(
        balance.x, weights, replace(rough.multipliers, rows=balance.rows), kinks
    )


def _kinks(
    whole: PresolvedProblem, weights: Array, few: PresolvedProblem, rows: Array, normals: Normals
) -> NormSubgradients:
    """The subset's directions of norms, for this rank's rows of the whole."""
    kinks: NormSubgradients = {}
    for some, part in product(few.block.parts, whole.block.parts):
        numbers = rows[some.first : some.first + some.numerator.m] - part.first
        if not (own := (numbers >= 0) & (numbers < part.numerator.m)).any():
            continue
        numbers, levels = numbers[own], np.asarray(part.level)
        for j, (_, atom) in enumerate(part.atoms):
            if (u := normals.get((some.first, j))) is None:
                continue
            if not atom.summed:
                spread = kinks.setdefault((part.first, j), np.zeros((part.numerator.m, u.shape[1])))
                spread[numbers] = u[own]
            elif some.atoms[j][1].summed:
                kinks[part.first, j] = u
            else:  # one denominator, which the subset has copied for each of its rows
                shares = abs(weights[part.first - whole.layout.first + numbers] * levels[numbers])
                kinks[part.first, j] = (shares @ u[own] / (shares.sum() or 1.0))[None]
    return kinks
