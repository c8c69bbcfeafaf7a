"""What a method hands in with its point, and the constraints' part of the Lagrangian.

A method states its certificate for the presolved problem, which is minimised. The driver maps it to
the original variables, and only the audit turns it into a status.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from distsum.compiled.callbacks import Callbacks
from distsum.compiled.products import column_sums, values_at
from distsum.core.types import Array
from distsum.inputs.arrays import rows_at
from distsum.prepare.evaluator import Linearisation
from distsum.sets.multipliers import Multipliers, NormSubgradients
from distsum.sets.region import FeasibleRegion


@dataclass(frozen=True)
class FarkasCertificate:
    """Weights w ≥ 0 for which Σ wᵢ·rᵢ is positive on all of X, so that no point has every rᵢ ≤ 0.

    The level residuals rᵢ = ±(Nᵢ − level·Dᵢ) are convex. So it is enough that their weighted
    linearisation at `point`, plus the constraints times `multipliers`, is positive within the
    bounds on the variables. `weights` has an entry for each component of this rank's block.

    In a feasibility problem the levels are those of the inequalities. With an objective the level
    is `Certificate.bound`, which the certificate then proves; or else the weights are unused, and
    the constraints contradict each other.
    """

    point: Array
    weights: Array
    multipliers: Multipliers
    kinks: NormSubgradients = field(default_factory=dict)


@dataclass(frozen=True)
class Certificate:
    """Everything that a method claims about its point x, and the evidence for it."""

    converged: bool = False  # the method's own first-order test passed at x
    bound: float = -math.inf  # no feasible point has a lower objective
    multipliers: Multipliers | None = None  # Lagrange multipliers at x
    kinks: NormSubgradients = field(default_factory=dict)  # of the norms in the objective
    ray: Array | None = None  # f falls along x + t·ray, to a limit or without one
    pole: Array | None = None  # f falls without limit on the way from x to this point
    farkas: FarkasCertificate | None = None
    # Of a minimax: the multipliers of the level residuals, in the scale of `multipliers`.
    weights: Array | None = None


def linearised_constraints(
    region: FeasibleRegion, x: Array, multipliers: Multipliers, calls: Callbacks | None = None
) -> Linearisation:
    """Return Σ multipliers × constraints as a function of a step d; it is ≤ 0 if x + d is in X.

    A row contributes y·(a·x − b), and a ball v·(x − centre) − ‖v‖·radius. A CustomSet contributes
    the half-space that one of its projections shows. Negative multipliers of inequalities count as
    0. The bounds on the variables are not included.
    """
    n, equalities = len(x), len(region.b_eq)
    total = Linearisation(0.0, np.zeros(n), 0.0, np.zeros(n))
    for A, b, y in (
        (region.A_eq, region.b_eq, multipliers.rows[:equalities]),
        (region.A_ub, region.b_ub, np.maximum(multipliers.rows[equalities:], 0)),
    ):
        if (rows := np.flatnonzero(y)).size:
            gradient, gradient_magnitude = column_sums(A, y)
            value = float(y[rows] @ values_at(rows_at(A, rows), -b[rows], x))
            magnitude = np.abs(y[rows] * b[rows]).sum() + gradient_magnitude @ np.abs(x)
            total += Linearisation(value, gradient, magnitude, gradient_magnitude)
    for (center, radius), normal in zip(region.balls, multipliers.balls, strict=False):
        support = radius * float(np.linalg.norm(normal))
        magnitude = np.abs(normal) @ (np.abs(x) + np.abs(center)) + support
        total += Linearisation(normal @ (x - center) - support, normal, magnitude, np.abs(normal))
    for k, outside, weight in multipliers.cuts:
        assert calls is not None
        inside = calls.vector("CustomSet's project", n, region.customs[k], outside.copy())
        normal = max(weight, 0.0) * (outside - inside)
        magnitude = np.abs(normal) @ (np.abs(x) + np.abs(inside))
        total += Linearisation(normal @ (x - inside), normal, magnitude, np.abs(normal))
    return total


def distance_to_bounds(region: FeasibleRegion, x: Array, gradient: Array) -> Array:
    """Return how far each variable can move downhill within the implied bounds; 0 if it is flat."""
    lb, ub = region.implied_box
    return np.where(gradient > 0, x - lb, np.where(gradient < 0, ub - x, 0.0))
