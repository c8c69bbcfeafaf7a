"""The step that each kind of model proposes, and the choice among the models by their cost."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from distsum._types import Array
from distsum.methods.gradient.newton import Subproblem
from distsum.methods.gradient.secant import SecantModel, minimise_model
from distsum.methods.gradient.state import Point
from distsum.prepared.instance import Instance
from distsum.prepared.objective import Objective
from distsum.sets import qp

_MOST_NEWTON_VARIABLES = 1200
_MOST_DENSE_SECANT_VARIABLES = 200
_MOST_NEWTON_STEPS = 250  # a descent that needs more is creeping, as along a corner of 0/0


class Directions:
    def __init__(self, instance: Instance, objective: Objective) -> None:
        self._instance, self._objective = instance, objective
        n, block = instance.n, instance.block
        self._positive = instance.positive if instance.positive.any() else None
        self.exact = n <= _MOST_NEWTON_VARIABLES and not block.custom
        # In multiplications, with a fixed cost for Python: never by the clock.
        cheap = 3 * (block.entries + instance.region.entries) + 2e5
        newton = (block.entries + instance.region.entries) * n + 10 * n**3
        hard = instance.kinked or instance.feasibility
        self.patience = int(np.clip(10 * newton / cheap, 100, 300)) if self.exact else 30
        if self.exact and hard:
            self.patience = 40
        if self.exact and newton <= (2e8 if hard else 1e6):
            self.patience = 0
        self.most_iterations = self.patience + _MOST_NEWTON_STEPS if self.exact else math.inf

    @cached_property
    def _subproblem(self) -> Subproblem:
        return Subproblem(self._instance.region, self._instance.scale)

    def stall_after(self, p: Point) -> int:
        """How many iterations may pass without progress: the better the model, the fewer."""
        if p.second_order and self.exact:
            return 30
        return min(40 + 2 * self._instance.n, 400) if p.second_order else 400

    def lower_bounds(self, x: Array) -> Array:
        """One step may take a Cobb-Douglas variable only part of the way to its infinite slope."""
        lb = self._instance.region.lb
        if self._positive is None:
            return lb
        floor = np.maximum(0.3 * x, np.minimum(x, 1e-40 * self._instance.scale))
        return np.maximum(lb, floor, out=lb.copy(), where=self._positive)

    def project(self, p: Point, y: Array, weight: Array, warm: Array | None = None) -> Array | None:
        project = self._instance.project
        if self._positive is None:
            return self._instance.nearest(y, weight, warm)
        saved = project.lb.copy()
        np.maximum(saved, self.lower_bounds(p.x), out=project.lb)
        try:
            return self._instance.nearest(y, weight, warm)
        finally:
            project.lb[:] = saved

    def metric(self, p: Point, reach: Array, size: float) -> Array:
        """A positive diagonal stand-in for the Hessian."""
        metric = p.at.curvature + (0.03 * size / len(reach)) / reach**2
        return np.full_like(metric, metric.mean()) if self._instance.region.customs else metric

    def spectral(self, p: Point, metric: Array, reach: Array) -> Array | None:
        weight = p.spectral / metric
        move = weight * p.at.gradient
        if (longest := np.abs(move / reach).max()) > 1e3:
            weight, move = weight * (1e3 / longest), move * (1e3 / longest)
        p.warm = p.warm.copy()
        target = self.project(p, p.x - move, weight, p.warm)
        return None if target is None else target - p.x

    def second_order(self, p: Point, metric: Array, reach: Array, size: float) -> Array | None:
        instance, x, g = self._instance, p.x, p.at.gradient
        if self.exact:
            H = self._objective.hessian(x, p.smoothing)
            if not np.isfinite(H).all():
                return None
            damping = p.damping
        else:
            secant = SecantModel(metric / p.spectral, p.steps, p.changes)
            if instance.n > _MOST_DENSE_SECANT_VARIABLES:
                return self._by_projections(p, secant.times, secant.base, 30)
            H, damping = secant.matrix(), 1e-9
        sub = self._subproblem
        free = sub.free
        if not free.size:
            return np.zeros_like(x)
        if free.size < instance.n:
            H = H[np.ix_(free, free)]
        unit = 1 / np.sqrt(np.abs(H.diagonal()) / size + 1 / reach[free] ** 2)
        slope = g[free] * unit / size
        ridge = damping * (unit / reach[free]) ** 2 + 1e-13
        model = sub.convex_model(x, slope, H * np.outer(unit, unit / size), ridge, unit)
        d = np.zeros_like(x)
        if not instance.region.customs:
            with instance.stoppable(instance.n > qp.QUICK):
                scaled = sub.solve(x, slope, model, unit, self.lower_bounds(x))
            if scaled is not None and slope @ scaled <= 1e-7 * np.abs(slope).max():
                d[free] = scaled * unit
                if instance.region.balls or not instance.region.rows:
                    return d
                target = self.project(p, x + d, 1 / metric)  # the library's tolerance is looser
                return None if target is None else target - x
        full = np.diag(metric)
        full[np.ix_(free, free)] = model * np.outer(size / unit, 1 / unit)
        base = (
            np.full_like(x, full.diagonal().max()) if instance.region.customs else full.diagonal()
        )
        return self._by_projections(p, full.dot, base, 500)

    def _by_projections(
        self, p: Point, times: Callable[[Array], Array], metric: Array, most: int
    ) -> Array:
        warm = self._instance.project.new_warm()

        def project(d: Array, weight: Array) -> Array:
            y = self.project(p, p.x + d, weight, warm)
            return np.zeros_like(d) if y is None else y - p.x

        return minimise_model(p.at.gradient, times, metric, project, most)
