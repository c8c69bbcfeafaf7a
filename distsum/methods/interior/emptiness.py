"""On an empty set the multipliers grow along a proof of that, until nothing else counts."""

from dataclasses import replace

import numpy as np

from distsum.certificates.farkas import exact_proof, is_proof
from distsum.methods.interior import convergence, settings
from distsum.methods.interior.lifting import Lifting
from distsum.methods.interior.position import EMPTY, Position
from distsum.parallel.team import Team
from distsum.sets.multipliers import Multipliers


def farkas(lifting: Lifting, here: Position) -> Multipliers:
    y = here.p.y.copy()
    y[lifting.inequalities] = 0.0
    at = replace(here.at, gradient=np.zeros(len(here.p.w)))
    return lifting.multipliers(
        convergence.duals(lifting, replace(here.p, y=y), at).reduced, here.p.z
    )


def watched(lifting: Lifting, here: Position, team: Team) -> Position:
    """After a step: with the count of steps that were stuck outside X, or ended if X is empty."""
    progress, step = here.progress, here.p.step
    if progress.footed or progress.inside:
        return here
    miss = float(np.abs(here.at.residual[: lifting.inequalities.start]).max(initial=0.0))
    if miss <= progress.miss / 2:
        return here.having(miss=miss, stuck=0)
    if not progress.stuck and step >= settings.BLOCKED:  # one such step is usual on any set
        return here.having(stuck=1)
    if convergence.meets_rows(lifting, here.p.w):
        return here.having(miss=miss, stuck=0)
    # The first steps from a poor start are as short, but grow.
    jammed = step < settings.JAM[0] and progress.iterations > settings.DOUBTFUL
    stuck = progress.stuck + (settings.JAM[1] if jammed else 1)
    if is_proof(lifting.region, rough := farkas(lifting, here)):
        return here.having(ending=EMPTY)
    if progress.stuck < settings.DOUBTFUL <= stuck:
        with team.together():
            proof = exact_proof(lifting.region, lifting.scale, rough)
        if proof is not None:
            return here.having(ending=EMPTY)
    return here.having(stuck=stuck)
