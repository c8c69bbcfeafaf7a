"""The incumbent: the best feasible point found so far, and the cutoff that follows from it.

Relaxations and heuristics only propose points. Each is checked against the problem itself, and its
value is computed from it.
"""

import math
from typing import NamedTuple, Protocol

import numpy as np

from distsum.core.tolerances import NONLINEAR_FEASIBILITY, ROUNDING
from distsum.core.types import Array
from distsum.methods.branch.feasibility import (
    LARGE_BOUND,
    ROW_TOLERANCE,
    Denominators,
    FeasibilityRepair,
)
from distsum.methods.state import Fields, State, nested, unnested
from distsum.prepare.evaluator import meets_inequalities
from distsum.prepare.objective import Objective
from distsum.prepare.presolved import PresolvedProblem
from distsum.sets.region import FeasibleRegion

LP_RESOLUTION = 1e-10  # relative differences in the objective below this are lost in the LPs
# Of the tolerance: how near a point is taken to an infimum that no point attains.
LIMIT_APPROACH = 1 / 16
# No point counts whose size exceeds this multiple of the typical one. Its square is the horizon of
# the spatial relaxation. An incumbent out there would let a sum that falls for ever pass as solved.
MAX_MAGNITUDE = 1e100
# A point may violate a nonlinear constraint by this, which gains the objective far less than any
# reachable gap. The audit's own tolerance would let the incumbent fall below the dual bound.
_NONLINEAR_TOLERANCE = NONLINEAR_FEASIBILITY / 200
_PRUNING_SHARE = 0.999  # of the tolerance, so that rounding cannot leave a closed gap open


class SolutionChecker(Protocol):
    """A problem, as far as the incumbent needs it."""

    @property
    def region(self) -> FeasibleRegion: ...

    @property
    def scale(self) -> Array:
        """The typical size of each variable."""

    def value_at(self, x: Array) -> float:
        """Return the objective, or ∞ if x is outside its domain or cannot be told from there."""

    def meets_nonlinear_constraints(self, x: Array) -> bool: ...


class PresolvedChecker:
    """The `SolutionChecker` of a presolved problem, which evaluates the model's own terms."""

    def __init__(self, presolved: PresolvedProblem) -> None:
        self.region, self.scale = presolved.region, presolved.scale
        self.denominators = Denominators(presolved)
        self._presolved, self._objective = presolved, Objective(presolved, stoppable=False)

    def value_at(self, x: Array) -> float:
        is_in_range = (np.abs(x) < MAX_MAGNITUDE * self.scale).all()
        if not (is_in_range and self.denominators.are_nonzero_at(x)):
            return math.inf
        value = self._objective.value(x).true
        return value if math.isfinite(value) else math.inf

    def meets_nonlinear_constraints(self, x: Array) -> bool:
        for center, radius in self.region.balls:
            rounding = ROUNDING * np.linalg.norm(center)
            if np.linalg.norm(x - center) > radius * (1 + ROW_TOLERANCE) + rounding:
                return False
        nonlinear, calls = self._presolved.nonlinear, self._presolved.callbacks
        return nonlinear is None or meets_inequalities(
            nonlinear.parts, x, calls, _NONLINEAR_TOLERANCE, floor=self.scale, rounding_share=0.5
        )


class Ray(NamedTuple):
    """A recession direction along which the objective falls to a limit that no point attains."""

    direction: Array
    limit: float
    error: float  # the rounding error of the limit


class Incumbent:
    """The best point, with the optimality tolerance max(tol·max(|value|, unit), absolute_gap)."""

    _FIELDS = Fields(x="x", value="value")
    _RAY_FIELDS = Fields(direction="direction", limit="limit", error="error")

    def __init__(
        self, checker: SolutionChecker, tol: float, unit: float, absolute_gap: float = 0.0
    ) -> None:
        self.x: Array | None = None
        self.value = math.inf
        self.ray: Ray | None = None  # set only while no finite point does as well as its limit
        self.unit = unit
        # Above 1, a better incumbent could raise the cutoff, and so need nodes that were pruned.
        self._tol, self._absolute_gap = min(tol, 1.0), absolute_gap
        self._checker = checker
        self._repair = FeasibilityRepair(checker.region, checker.scale)

    def tolerance(self, value: float) -> float:
        """Return the gap that counts as closed, for an incumbent of this value."""
        return max(self._tol * max(abs(value), self.unit), self._absolute_gap)

    @property
    def cutoff(self) -> float:
        """The bound at which a node is pruned: just less than a tolerance below the incumbent.

        The margin keeps rounding from leaving the gap open once every node is pruned.
        """
        if self.x is None:
            return math.inf
        resolution = LP_RESOLUTION * max(abs(self.value), self.unit)
        return self.value - max(_PRUNING_SHARE * self.tolerance(self.value), resolution)

    def offer(self, x: Array) -> None:
        """Accept x if it is better, and is feasible or can be repaired."""
        checker = self._checker
        x = np.clip(x, checker.region.lb, checker.region.ub)
        value = checker.value_at(x)
        if not value < self.value or (repaired := self._repair.feasible_point(x)) is None:
            return
        if repaired is not x:
            value = checker.value_at(repaired)
        if value < self.value and checker.meets_nonlinear_constraints(repaired):
            self.replace(repaired, value, self.ray)

    def offer_ray(self, ray: Ray) -> None:
        if self.ray is None or ray.limit < self.ray.limit:
            self.replace(self.x, self.value, ray)

    def value_at(self, x: Array) -> float:
        """Return the value that x would have as the incumbent, whether or not it is feasible."""
        return self._checker.value_at(x)

    def replace(self, x: Array | None, value: float, ray: Ray | None) -> None:
        """Take a point and a ray that have been checked. Drop the ray if the point is as good."""
        self.x, self.value, self.ray = x, value, ray
        if x is not None and ray is not None:
            # Far along the ray, a point ties with the limit by rounding alone, so it must beat it.
            is_far = np.abs(x / self._checker.scale).max() >= LARGE_BOUND
            if value < ray.limit + (-ray.error if is_far else ray.error):
                self.ray = None

    def state(self) -> State:
        ray = {} if self.ray is None else self._RAY_FIELDS.save(self.ray)
        return self._FIELDS.save(self) | nested("ray", ray)

    def restore(self, state: State) -> None:
        self._FIELDS.restore(self, state)
        ray = self._RAY_FIELDS.load(unnested("ray", state))
        self.ray = Ray(**ray) if ray else None
