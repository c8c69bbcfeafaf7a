"""Newton's method that turns a rough Farkas certificate into an exact one.

A nonnegative combination of convex constraints is ≤ 0 at every solution. If its linearisation
value + g·d is positive within the bounds on the variables, there is no solution (Farkas's lemma).
For that, gⱼ must vanish to rounding wherever it points to a side that has no bound, and must be
small where the bound is far. A method's multipliers are never so exact: those of an LP have noise
in place of zeros, and those of an interior point are positive on every row.

`refine` therefore solves gⱼ = 0 for the offending variables j, by Newton steps of least norm in the
multipliers. Its rules for choosing the variables are our own. The unknowns of a linear certificate
are here, and those of a nonlinear one are in `weighted_residuals`.
"""

from dataclasses import replace
from typing import Protocol

import numpy as np
import scipy.sparse

from distsum.certificates.certificate import distance_to_bounds, linearised_constraints
from distsum.certificates.multipliers import normal_equations
from distsum.compiled.products import product_size
from distsum.core.tolerances import ACCUMULATED_ROUNDING, CANCELLATION
from distsum.core.types import Array
from distsum.prepare.evaluator import Linearisation
from distsum.process.control import check_interrupt
from distsum.sets.multipliers import Multipliers
from distsum.sets.region import FeasibleRegion, stack

NEWTON_STEPS = 15  # Newton's method needs few steps if it succeeds at all
BOUND_SHARE = 0.25  # of the value: what gradients toward finite bounds are planned to use up
_ZERO = CANCELLATION / 5  # of its magnitude: a gradient entry that the audit will take for zero
# Rows whose weight is below these shares of the heaviest row's are dropped, in successive tries.
_DROPPED = (ACCUMULATED_ROUNDING, 1e-7, 1e-4)


class RoughCertificate(Protocol):
    """A combination of constraints, with the unknowns that a Newton step may change."""

    x: Array  # the point of the last linearisation

    @property
    def exhausted(self) -> bool:
        """Whether no further step is allowed."""

    def linearise(self) -> Linearisation:
        """Return the linearisation of the combination at x."""

    def step(self, plane: Linearisation, columns: Array) -> None:
        """Change the unknowns so as to cancel these entries of the last gradient."""


def refine(region: FeasibleRegion, rough: RoughCertificate) -> bool:
    """Take Newton steps on a certificate in place, and return whether it has become a proof."""
    cancelled = np.zeros(region.n, bool)  # the variables whose gradient entries must vanish
    plane = rough.linearise()
    for step in range(NEWTON_STEPS + 1):
        check_interrupt()
        if not (plane.value > 0 and np.isfinite(plane.gradient).all()):
            break
        # The steps aim lower than is needed, since undoing presolve adds rounding error.
        last = step == NEWTON_STEPS or rough.exhausted
        zero = _ZERO if last else ACCUMULATED_ROUNDING
        size = np.abs(plane.gradient)
        distance = distance_to_bounds(region, rough.x, plane.gradient)
        loss = np.where(size > zero * plane.gradient_magnitude, size * distance, 0.0)
        if loss.sum() <= 2 * BOUND_SHARE * plane.value:
            return True
        if last:
            break
        cancelled |= loss > BOUND_SHARE * plane.value / region.n
        rough.step(plane, np.flatnonzero(cancelled & (plane.gradient_magnitude > 0)))
        plane = rough.linearise()
    return False


def after_relative_change(multipliers: Array, change: Array) -> Array:
    """Return multipliers·(1 + change), with 0 for those that would change sign."""
    return multipliers * np.maximum(1 + change, 0.0)


def is_farkas_certificate(region: FeasibleRegion, proof: Multipliers) -> bool:
    """Return whether these multipliers of the rows and balls prove the region empty.

    This is the methods' own test, which is stricter than the audit's.
    """
    return _is_contradiction(region, *_at_lowest_corner(region, proof))


def refined_farkas_multipliers(
    region: FeasibleRegion, scale: Array, rough: Multipliers
) -> Multipliers | None:
    """Return multipliers near the rough ones that prove the region empty, or None."""
    if is_farkas_certificate(region, rough):
        return rough
    A = scipy.sparse.csr_array(stack([region.A_eq, region.A_ub]))
    weights = np.abs(rough.rows) * product_size(A, scale)
    if not np.isfinite(weights).all():
        return None
    previous_count = 0
    for share in _DROPPED:
        kept = weights > share * weights.max(initial=0.0)
        if kept.sum() != previous_count:
            rows = _WeightedRows(region, A, replace(rough, rows=rough.rows * kept))
            refine(region, rows)
            if is_farkas_certificate(region, rows.multipliers):
                return rows.multipliers
        previous_count = kept.sum()
    return None


class _WeightedRows:
    """A rough linear certificate, whose unknowns are the relative changes of its multipliers."""

    def __init__(
        self, region: FeasibleRegion, A: scipy.sparse.csr_array, multipliers: Multipliers
    ) -> None:
        self._region, self._A, self.multipliers = region, A, multipliers
        self.x, self.exhausted = np.zeros(region.n), False

    def linearise(self) -> Linearisation:
        self.x, plane = _at_lowest_corner(self._region, self.multipliers)
        # A further step could only spoil a proof, since the Jacobian is nearly singular by then.
        self.exhausted |= _is_contradiction(self._region, self.x, plane)
        return plane

    def step(self, plane: Linearisation, columns: Array) -> None:
        y, magnitudes = self.multipliers.rows.copy(), plane.gradient_magnitude[columns]
        used = np.flatnonzero(y)
        J = self._A[used][:, columns].multiply(y[used, None]).multiply(1 / magnitudes).T.tocsr()
        if (solve := normal_equations(J, ACCUMULATED_ROUNDING)) is None:
            self.exhausted = True
            return
        change = solve(-plane.gradient[columns] / magnitudes)[1]
        change = np.where(np.isfinite(change), change, -1.0)
        # The multiplier of an equality may change its sign.
        turned = (used < len(self._region.b_eq)) & (change < -1)
        y[used[turned]], change[turned] = -y[used[turned]], -2 - change[turned]
        y[used] = after_relative_change(y[used], change)
        self.multipliers = replace(self.multipliers, rows=y)


def _is_contradiction(region: FeasibleRegion, corner: Array, plane: Linearisation) -> bool:
    """Return whether the linearisation is positive at its lowest corner, and falls no further."""
    gradient = plane.gradient * (np.abs(plane.gradient) > _ZERO * plane.gradient_magnitude)
    bounded = np.isfinite(distance_to_bounds(region, corner, gradient)).all()
    return bool(bounded and plane.value > _ZERO * plane.magnitude)


def _at_lowest_corner(region: FeasibleRegion, proof: Multipliers) -> tuple[Array, Linearisation]:
    """Return where the combination is least on the finite bounds, and its linearisation there."""
    lb, ub = region.implied_box
    x = np.clip(0.0, lb, ub)
    plane = linearised_constraints(region, x, replace(proof, cuts=()))
    gradient = plane.gradient * (np.abs(plane.gradient) > _ZERO * plane.gradient_magnitude)
    distance = distance_to_bounds(region, x, gradient)
    step = np.where(np.isfinite(distance), -np.sign(gradient) * distance, 0.0)
    plane.value += float(gradient @ step)
    plane.magnitude += float(plane.gradient_magnitude @ np.abs(step))
    return x + step, plane
