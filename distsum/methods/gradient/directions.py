"""The interface of a search direction, and the simplest one: the spectral projected gradient."""

from typing import NamedTuple, Protocol

import numpy as np

from distsum.core.types import Array
from distsum.methods.gradient import settings
from distsum.methods.gradient.iterate import Iterate, LocalScaling
from distsum.prepare.objective import Evaluation
from distsum.prepare.presolved import PresolvedProblem


class AcceptedStep(NamedTuple):
    """The point at which a line search has ended."""

    x: Array
    evaluation: Evaluation
    is_full: bool  # the first trial was accepted


class SearchDirection(Protocol):
    """A rule for the next step. Whatever it remembers is kept in the iterate."""

    name: str  # for the log
    stall_iterations: int  # without progress, after which this rule is not expected to make any

    def propose(self, iterate: Iterate, scaling: LocalScaling) -> Array | None:
        """Collective: return a step d with x + d in X, or None if none could be computed."""

    def update(self, iterate: Iterate, scaling: LocalScaling, accepted: AcceptedStep) -> None:
        """Learn from a step along this direction, before the iterate moves there."""


class StepRegion:
    """The part of X that one step may reach.

    A Cobb-Douglas term has an infinite slope where one of its variables is 0. Those variables
    follow a fraction-to-the-boundary rule, as in an interior-point method.
    """

    def __init__(self, presolved: PresolvedProblem) -> None:
        self._presolved = presolved
        self._positive = presolved.positive if presolved.positive.any() else None

    def lower_bounds(self, x: Array) -> Array:
        """Return the lower bounds for a step from x."""
        lb = self._presolved.region.lb
        if self._positive is None:
            return lb
        return np.maximum(
            lb, settings.FRACTION_TO_BOUNDARY * x, out=lb.copy(), where=self._positive
        )

    def project(self, x: Array, y: Array, weight: Array, warm: Array | None = None) -> Array | None:
        """Return the point z that a step from x may reach with the least Σⱼ (zⱼ − yⱼ)²/weightⱼ.

        Return None if the projection fails.
        """
        if self._positive is None:
            return self._presolved.nearest(y, weight, warm)
        projector = self._presolved.project
        saved = projector.lb.copy()
        np.maximum(saved, self.lower_bounds(x), out=projector.lb)
        try:
            return self._presolved.nearest(y, weight, warm)
        finally:
            projector.lb[:] = saved


class SpectralDirection:
    """The spectral projected gradient of Birgin, Martínez and Raydan (2000), in the metric D.

    The step is d = P(x − λ·D⁻¹g) − x, where P projects in the norm of D. The length λ = sᵀDs/sᵀy
    is that of Barzilai and Borwein (1988), from the last step s and the change y of the gradient.
    One step costs one pass over the data and one projection.
    """

    name, stall_iterations = "spectral", settings.MAX_STALL

    def __init__(self, region: StepRegion, *, keeps_secant_pairs: bool) -> None:
        """With `keeps_secant_pairs`, L-BFGS starts with the curvature that these steps have met."""
        self._region, self._keeps_secant_pairs = region, keeps_secant_pairs

    def propose(self, iterate: Iterate, scaling: LocalScaling) -> Array | None:
        weight = iterate.spectral_length / scaling.metric
        move = weight * iterate.gradient
        excess = np.abs(move / scaling.typical).max() / settings.MAX_PROJECTION_DISTANCE
        if excess > 1:
            weight, move = weight / excess, move / excess
        # The projection writes to its warm start, which earlier iterates share.
        warm = iterate.projection_warm_start = iterate.projection_warm_start.copy()
        target = self._region.project(iterate.x, iterate.x - move, weight, warm)
        return None if target is None else target - iterate.x

    def update(self, iterate: Iterate, scaling: LocalScaling, accepted: AcceptedStep) -> None:
        s, y = accepted.x - iterate.x, accepted.evaluation.gradient - iterate.gradient
        iterate.spectral_length = next_spectral_length(
            iterate.spectral_length, float((s * s) @ scaling.metric), float(s @ y)
        )
        kept_values = iterate.recent_values[1 - settings.NONMONOTONE_MEMORY :]
        iterate.recent_values = np.append(kept_values, iterate.merit)
        if self._keeps_secant_pairs:
            kept = slice(1 - settings.LBFGS_MEMORY, None)
            iterate.secant_steps = np.vstack([iterate.secant_steps[kept], s])
            iterate.secant_changes = np.vstack([iterate.secant_changes[kept], y])


def next_spectral_length(length: float, squared_step: float, curvature: float) -> float:
    """Return the safeguarded Barzilai-Borwein length sᵀDs/sᵀy, given those two products."""
    length = squared_step / curvature if curvature > 0 else settings.SPECTRAL_GROWTH * length
    shortest, longest = settings.SPECTRAL_RANGE
    return min(max(length, shortest), longest)
