"""The state of one descent, and the scales against which its quantities count as small."""

import math
from dataclasses import dataclass, field
from enum import IntEnum
from typing import NamedTuple, Self

import numpy as np

from distsum.core.tolerances import CANCELLATION
from distsum.core.types import Array
from distsum.methods.gradient import settings
from distsum.methods.state import Fields, State
from distsum.prepare.objective import Evaluation, Objective
from distsum.prepare.presolved import PresolvedProblem


class Ending(IntEnum):
    """How a descent has ended. Checkpoints hold these numbers."""

    RUNNING = 0
    STATIONARY = 1  # the first-order conditions hold
    NOT_ATTAINED = 2  # f falls along a ray, and is within the tolerance of its limit there
    UNBOUNDED = 3  # f falls without limit, along a ray or toward a pole
    FEASIBLE = 4  # x meets every inequality of a feasibility problem
    STALLED = 5  # there is no progress, and the first-order conditions do not hold
    UNDEFINED = 6  # f has no finite value at the start
    INFEASIBLE = 7  # a certificate of infeasibility has been found


def _empty() -> Array:
    return np.empty(0)


@dataclass
class Iterate:
    """A point of X, with all that the ingredients remember between iterations.

    Its arrays are replaced and never written to, so a shallow copy is a snapshot.
    """

    x: Array
    evaluation: Evaluation  # at x, with the current smoothing
    start: Array
    projection_warm_start: Array
    secant_steps: Array  # L-BFGS's sₖ = xₖ₊₁ − xₖ, one a row
    secant_changes: Array  # and its yₖ = gₖ₊₁ − gₖ
    ending: Ending = Ending.RUNNING
    iteration: int = 0
    step: float = 0.0  # the Euclidean distance covered in this iteration

    second_order: bool = False  # whether Newton or L-BFGS steps have taken over
    spectral_length: float = 1.0  # λ
    damping: float = settings.FIRST_DAMPING  # μ
    recent_values: Array = field(default_factory=_empty)  # for the nonmonotone line search

    smoothing: float = 0.0  # δ
    previous_minimiser: Array = field(default_factory=_empty)  # for the δ before this one

    progress_value: float = math.inf  # f when it last fell by a significant amount
    progress_iteration: int = 0
    refinements_left: int = 0  # positive while a stationary point is refined to prove a bound

    next_ray_search: int = settings.FIRST_RAY_SEARCH
    searched_distance: float = 0.0  # the largest `Scales.distance` of x at any search
    # The evidence for NOT_ATTAINED or UNBOUNDED. Each is empty if there is none.
    ray: Array = field(default_factory=_empty)
    pole: Array = field(default_factory=_empty)

    # These describe the last iteration for the log. Checkpoints leave them out.
    step_kind: str | None = None
    predicted_decrease: float | None = None  # −gᵀd

    @property
    def fun(self) -> float:
        """The objective at x, without smoothing."""
        return self.evaluation.true

    @property
    def merit(self) -> float:
        """The differentiable function that the steps reduce: see descent.py."""
        return self.evaluation.smooth

    @property
    def gradient(self) -> Array:
        """The gradient of the merit function."""
        return self.evaluation.gradient

    @property
    def smoothing_error(self) -> float:
        """The amount that the smoothing adds to the objective at x."""
        return self.merit - self.fun if self.smoothing else 0.0

    def move_to(self, x: Array, evaluation: Evaluation) -> None:
        step = x - self.x
        self.step += math.sqrt(step @ step)
        self.x, self.evaluation = x, evaluation

    def forget_values(self) -> None:
        """Drop the past values of the merit function, after a jump or a change of that function."""
        self.progress_value, self.recent_values = math.inf, _empty()

    def save(self) -> State:
        return _FIELDS.save(self) | _EVALUATION_FIELDS.save(self.evaluation)

    @classmethod
    def load(cls, state: State) -> Self:
        iterate = cls(
            evaluation=Evaluation(**_EVALUATION_FIELDS.load(state)), **_FIELDS.load(state)
        )
        iterate.ending = Ending(iterate.ending)
        return iterate


_FIELDS = Fields(
    x="x",
    start="start",
    projection_warm_start="projection_warm_start",
    secant_steps="secant_steps",
    secant_changes="secant_changes",
    ending="ending",
    iteration="iteration",
    step="step",
    second_order="second_order",
    spectral_length="spectral_length",
    damping="damping",
    recent_values="recent_values",
    smoothing="smoothing",
    previous_minimiser="previous_minimiser",
    progress_value="progress_value",
    progress_iteration="progress_iteration",
    refinements_left="refinements_left",
    next_ray_search="next_ray_search",
    searched_distance="searched_distance",
    ray="ray",
    pole="pole",
)
_EVALUATION_FIELDS = Fields(
    merit="smooth",
    fun="true",
    magnitude="size",
    infinite_slopes="steep",
    violated="unmet",
    gradient="gradient",
    curvature="curvature",
)


class LocalScaling(NamedTuple):
    """The scales at one iterate, which every ingredient of its step shares."""

    magnitude: float
    typical: Array  # s
    metric: Array  # D, a positive diagonal that stands in for the Hessian


class Scales:
    """The scales of values and of variables, which make a descent independent of units."""

    def __init__(self, presolved: PresolvedProblem, tol: float) -> None:
        finest, loosest = settings.TOL_RANGE
        self._presolved, self._tol = presolved, min(max(tol, finest), loosest)
        # Tolerances are relative to |f|, or to this if |f| is smaller. The first start sets it.
        self.unit = math.nan

    def measure_unit(self, objective: Objective, first: Evaluation) -> None:
        """Collective: set `unit` to the objective's usual magnitude, or to 1 if that is larger."""
        presolved, magnitude = self._presolved, first.size
        if magnitude < settings.SMALL_MAGNITUDE and not presolved.feasibility:
            elsewhere = objective.value(presolved.start(1, 0)).size
            if elsewhere < math.inf:
                magnitude = max(magnitude, elsewhere)
            # If f vanishes on all of X, both values are rounding errors of its linear terms.
            terms = float(np.abs(first.gradient) @ presolved.scale)
            if magnitude < CANCELLATION * terms < math.inf:
                magnitude = terms
        self.unit = min(1.0, magnitude) or 1.0

    def magnitude(self, iterate: Iterate) -> float:
        """Return Σ|fᵢ|, to which the rounding error of the merit function is proportional."""
        if self._presolved.feasibility:
            return iterate.merit
        return max(iterate.evaluation.size, self.unit)

    def tolerance(self, iterate: Iterate) -> float:
        """Return ε, the absolute error that the value may have."""
        if self._presolved.feasibility:
            return self._tol * iterate.merit
        return self._tol * max(abs(iterate.fun), self.unit)

    def distance(self, x: Array) -> float:
        """Return maxⱼ |xⱼ|/scaleⱼ, with the variable scaling that the presolve has chosen."""
        return float(np.abs(x / self._presolved.scale).max())

    def typical(self, x: Array) -> Array:
        """Return s, where sⱼ is a change of xⱼ that counts as large.

        That is |xⱼ| or the presolve's scale, which grows with the mean size of all variables.
        """
        scale, size = self._presolved.scale, np.abs(x)
        if self._presolved.region.customs:  # a CustomSet projects in the Euclidean norm only
            return np.maximum(scale, size.max())
        growth = min(max((size / scale).sum() / len(x), 1.0), settings.MAX_SIZE_GROWTH)
        return np.maximum(size, scale * growth)

    def at(self, iterate: Iterate) -> LocalScaling:
        """Return the scales at an iterate. D is the terms' own diagonal curvature plus a floor."""
        magnitude, typical = self.magnitude(iterate), self.typical(iterate.x)
        floor = (settings.MIN_CURVATURE * magnitude / len(typical)) / typical**2
        metric = iterate.evaluation.curvature + floor
        if self._presolved.region.customs:
            metric = np.full_like(metric, metric.mean())
        return LocalScaling(magnitude, typical, metric)
