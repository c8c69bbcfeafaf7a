"""The step that each kind of model proposes, and the choice among the models by their cost."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from distsum.core.types import Array
from distsum.methods.gradient import settings
from distsum.methods.gradient.newton import Subproblem
from distsum.methods.gradient.secant import MEMORY, SecantModel, minimise_model
from distsum.methods.gradient.state import Point
from distsum.prepare.objective import Objective
from distsum.prepare.presolved import PresolvedProblem
from distsum.sets import qp

MOST_NEWTON_VARIABLES = 1200  # a dense Hessian of more takes seconds a step
_MOST_DENSE_SECANT_VARIABLES = 200  # for more, projections are quicker than a QP
_MOST_NEWTON_STEPS = 250  # a descent that needs more is creeping, as along a corner of 0/0

# Costs, in multiplications, and never by the clock.
_PYTHON = 2e5  # of an iteration
_AN_ENTRY, _A_CUBE = 3, 10  # of a gradient, for each entry of the data; of a QP, for each n³
_NEWTON_AT_ONCE, _NEWTON_AT_ONCE_IF_HARD = 1e6, 2e8  # a Newton step this cheap is taken first
# Spectral steps before the second order: as many as a Newton descent costs, within this range;
# fewer on kinks and shortfalls, where they crawl, and before secant steps, which cost little more.
_PATIENCE, _PATIENCE_IF_HARD, _PATIENCE_FOR_SECANT = (100, 300), 40, 30
_USUAL_NEWTON_STEPS = 10
_NEWTON_STALL, _LONGEST_STALL = 30, 400  # iterations without progress
_SECANT_PROJECTIONS, _MODEL_PROJECTIONS = 30, 500  # for a model's step, where no QP gives it


class Measure(NamedTuple):
    """The sizes at a point."""

    size: float
    reach: Array
    metric: Array  # a positive diagonal stand-in for the Hessian


class Directions:
    def __init__(self, presolved: PresolvedProblem, objective: Objective) -> None:
        self._instance, self._objective = presolved, objective
        n, block = presolved.n, presolved.block
        self._positive = presolved.positive if presolved.positive.any() else None
        self.exact = n <= MOST_NEWTON_VARIABLES and not block.custom  # it uses the true Hessian
        entries = block.entries + presolved.region.entries
        hard = presolved.kinked or presolved.feasibility
        spectral, newton = _AN_ENTRY * entries + _PYTHON, entries * n + _A_CUBE * n**3
        if not self.exact:
            self.patience = _PATIENCE_FOR_SECANT
        elif newton <= (_NEWTON_AT_ONCE_IF_HARD if hard else _NEWTON_AT_ONCE):
            self.patience = 0
        else:
            usual = int(np.clip(_USUAL_NEWTON_STEPS * newton / spectral, *_PATIENCE))
            self.patience = _PATIENCE_IF_HARD if hard else usual
        self.most_iterations = self.patience + _MOST_NEWTON_STEPS if self.exact else math.inf

    @cached_property
    def _subproblem(self) -> Subproblem:
        return Subproblem(self._instance.region, self._instance.scale)

    def stall_after(self, p: Point) -> int:
        """How many iterations may pass without progress: the better the model, the fewer."""
        if p.second_order and self.exact:
            return _NEWTON_STALL
        learning = 2 * (MEMORY + self._instance.n) if p.second_order else _LONGEST_STALL
        return min(learning, _LONGEST_STALL)

    def _lower_bounds(self, x: Array) -> Array:
        """One step may take a Cobb-Douglas variable only part of the way to its infinite slope."""
        lb = self._instance.region.lb
        if self._positive is None:
            return lb
        nearest = np.minimum(x, settings.NEAREST_AXIS * self._instance.scale)
        floor = np.maximum(settings.TOWARD_AXIS * x, nearest)
        return np.maximum(lb, floor, out=lb.copy(), where=self._positive)

    def project(self, p: Point, y: Array, weight: Array, warm: Array | None = None) -> Array | None:
        project = self._instance.project
        if self._positive is None:
            return self._instance.nearest(y, weight, warm)
        saved = project.lb.copy()
        np.maximum(saved, self._lower_bounds(p.x), out=project.lb)
        try:
            return self._instance.nearest(y, weight, warm)
        finally:
            project.lb[:] = saved

    def measure(self, p: Point, reach: Array, size: float) -> Measure:
        metric = p.at.curvature + (settings.LEAST_CURVATURE * size / len(reach)) / reach**2
        if self._instance.region.customs:
            metric = np.full_like(metric, metric.mean())
        return Measure(size, reach, metric)

    def spectral(self, p: Point, measure: Measure) -> Array | None:
        weight = p.spectral / measure.metric
        move = weight * p.at.gradient
        if (excess := np.abs(move / measure.reach).max() / settings.LONGEST_TARGET) > 1:
            weight, move = weight / excess, move / excess
        p.warm = p.warm.copy()
        target = self.project(p, p.x - move, weight, p.warm)
        return None if target is None else target - p.x

    def second_order(self, p: Point, measure: Measure) -> Array | None:
        if self.exact:
            H = self._objective.hessian(p.x, p.smoothing)
            return self._by_model(p, measure, H, p.damping) if np.isfinite(H).all() else None
        secant = SecantModel(measure.metric / p.spectral, p.steps, p.changes)
        if self._instance.n > _MOST_DENSE_SECANT_VARIABLES:
            return self._by_projections(p, secant.times, secant.base, _SECANT_PROJECTIONS)
        return self._by_model(p, measure, secant.matrix(), settings.DAMPING[0])

    def _by_model(self, p: Point, measure: Measure, H: Array, damping: float) -> Array | None:
        """To the least point in X of a quadratic model: directly, by a QP, or by projections."""
        presolved, x, g, (size, reach, metric) = self._instance, p.x, p.at.gradient, measure
        sub, lb = self._subproblem, self._lower_bounds(x)
        free = sub.free
        if not free.size:
            return np.zeros_like(x)
        if free.size < presolved.n:
            H = H[np.ix_(free, free)]
            g, reach = g[free], reach[free]
        unit = 1 / np.sqrt(np.abs(H.diagonal()) / size + 1 / reach**2)
        slope = g * unit / size
        ridge = damping * (unit / reach) ** 2 + settings.LEAST_RIDGE
        model = sub.convex_model(x, slope, H * (unit[:, None] * (unit / size)), ridge, unit)
        if (d := sub.unhindered(x, slope, model, unit, lb)) is not None:
            return d
        d = np.zeros(len(x))
        if not presolved.region.customs:
            with presolved.stoppable(presolved.n > qp.QUICK):
                scaled = sub.solve(x, slope, model, unit, lb)
            if scaled is not None and slope @ scaled <= settings.UPHILL * np.abs(slope).max():
                d[free] = scaled * unit
                if presolved.region.balls or not presolved.region.rows:
                    return d
                target = self.project(p, x + d, 1 / metric)  # the library's tolerance is looser
                return None if target is None else target - x
        full = np.diag(metric)
        full[np.ix_(free, free)] = model * np.outer(size / unit, 1 / unit)
        base = (
            np.full_like(x, full.diagonal().max()) if presolved.region.customs else full.diagonal()
        )
        return self._by_projections(p, full.dot, base, _MODEL_PROJECTIONS)

    def _by_projections(
        self, p: Point, times: Callable[[Array], Array], metric: Array, most: int
    ) -> Array:
        warm = self._instance.project.new_warm()

        def project(d: Array, weight: Array) -> Array:
            y = self.project(p, p.x + d, weight, warm)
            return np.zeros_like(d) if y is None else y - p.x

        return minimise_model(p.at.gradient, times, metric, project, most)
