"""The primal-dual iterate, and a search direction from it."""

from typing import NamedTuple

from distsum.core.types import Array
from distsum.methods.interior.reductions import Reductions


class LastStep(NamedTuple):
    """What an iteration remembers of the step that led to its iterate."""

    length: float = 0.0  # the primal step length; 0 at an initial point
    convexified: bool = False  # the inertia had to be corrected
    convexification: float = 1.0  # the θ of `NewtonSystem.factor`, when one was last needed
    damping: float = 0.0  # the weight of the proximal term in the next step
    pivoted: bool = False  # the KKT system needed pivoting, as it does far out along a ray
    inflated_y: bool = False  # y is dominated by the multipliers of dependent rows


class Iterate(NamedTuple):
    """A point (w, y, s, z) with s and z strictly inside K, and its distance from optimality."""

    w: Array  # the lifted variables
    y: Array  # the multipliers of c(w) = 0
    s: Array  # Gw + h, updated apart from w so that a tiny slack keeps its digits
    z: Array  # the multipliers of s ∈ K
    complementarity: float  # sᵀz
    # Σⱼ |dual residual|ⱼ·min(distance of wⱼ to its nearer bound, max(|wⱼ|, 1)), which estimates
    # what f could gain from that residual. It understates that for a variable that wants to leave a
    # bound, so termination also tests `duals.duality_gap`, which takes the residual's sign.
    dual_error: float
    slack_limits: Array  # beyond these the barrier pulls the slacks back (`NewtonSystem`)
    last_step: LastStep = LastStep()

    @property
    def error(self) -> float:
        """An estimate of what f can still gain, which the termination tests read."""
        return self.complementarity + self.dual_error

    def with_pair(self, s: Array, z: Array, reduce: Reductions) -> "Iterate":
        """Return the iterate with other slacks and multipliers, and their complementarity."""
        return self._replace(s=s, z=z, complementarity=float(reduce.dot(s, z)))


class Direction(NamedTuple):
    """A Newton direction (dw, dy, ds, dz) for the barrier parameter `mu`."""

    w: Array
    y: Array
    s: Array
    z: Array
    max_primal_step: float  # to the boundary of K, along ds
    max_dual_step: float  # and along dz
    mu: float
    barrier_curvature: float  # dsᵀW⁻²ds

    @property
    def max_step(self) -> float:
        return min(self.max_primal_step, self.max_dual_step, 1.0)
