"""What a method hands in with its point. Only the audit turns it into a status.

All of it refers to the prepared problem, which is minimised: `presolved.region` and its variables.
"""

import math
from dataclasses import dataclass, field

from distsum.core.types import Array
from distsum.sets.multipliers import Multipliers, NormSubgradients


@dataclass(frozen=True)
class FarkasCertificate:
    """Weights ≥ 0 for which Σ weightᵢ·shortfallᵢ is positive on all of X.

    The weighted shortfalls are convex, so their tangent at `point` shows it, with the multipliers
    of X. `weights` has one number for each component of this rank's block; in any problem but
    one of feasibility they are not used, and the constraints contradict each other.
    """

    point: Array
    weights: Array
    multipliers: Multipliers
    kinks: NormSubgradients = field(default_factory=dict)


@dataclass(frozen=True)
class Certificate:
    converged: bool = False  # the method's own first-order test passed at x
    bound: float = -math.inf  # no point is lower
    multipliers: Multipliers | None = None
    kinks: NormSubgradients = field(default_factory=dict)
    ray: Array | None = None  # f falls along x + t·ray, to a limit or without one
    pole: Array | None = None  # f falls without limit on the way from x to this point
    farkas: FarkasCertificate | None = None
    weights: Array | None = None  # of a minimax: as a Conflict's, in step with `multipliers`
