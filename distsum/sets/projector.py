"""The projection onto a region, assembled from kernels, for kernels and for Python."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from distsum.compiled.callbacks import Callbacks
from distsum.compiled.kernels import Kernel
from distsum.compiled.linear import rows_of
from distsum.compiled.products import row_norms
from distsum.compiled.structs import Doubles, address_of, call, scratch
from distsum.core.errors import DistsumError
from distsum.core.types import TINY, Array, Matrix
from distsum.process.control import check_interrupt
from distsum.sets import library_projection
from distsum.sets.ball import project_ball
from distsum.sets.polyhedron import project_box, project_polyhedron
from distsum.sets.projection_data import FAILED, PROJECTED, Projection, Workspace
from distsum.sets.region import FeasibleRegion
from distsum.sets.watch import HEADER

_MOST_WORKING_ROWS = 400  # beyond which their dense factorisation is slower than a library
_QUICK = 100  # rows or variables: with fewer of either, even a library projects in a moment
_TOWARD_NATURAL = 0.25, 0.5, 1.0  # shares of the way to the natural distance, tried in turn
# Dykstra's method ends once its corrections change by less than this share of the point, to whose
# size this share of the target's is added in case the point is 0.
_SETTLED, _OF_TARGET, _MOST_CYCLES = 1e-13, 1e-2, 20_000
_NO_NEAREST = (
    "the projection onto the constraints failed: they are empty or too ill-conditioned to tell. "
    "Check for rows that nearly contradict each other, or rescale the variables"
)


class ProjectionError(DistsumError):
    """No nearest point was found."""

    def __init__(self, message: str = _NO_NEAREST) -> None:
        super().__init__(message)


@Kernel
def _dispatch(p: Projection, x: Doubles, warm: Doubles, watch: Doubles) -> float:
    return call(p.kernel, p, x, warm, watch)


class Projector:
    """Projects in the distance Σ (xⱼ − yⱼ)²/weightⱼ. A `CustomSet` needs equal weights."""

    def __init__(self, region: FeasibleRegion, callbacks: Callbacks) -> None:
        self.region, self._callbacks = region, callbacks
        n = region.n
        self._capacity = min(region.rows + 1, _MOST_WORKING_ROWS) if region.rows else 0
        self.lb, ub = region.lb.copy(), region.ub.copy()  # `lb` may be raised between calls
        for center, radius in region.balls:
            if radius == 0:
                self.lb, ub = np.maximum(self.lb, center), np.minimum(ub, center)
        data = self._linear = Projection(n=n, weight=_ones(n), target=scratch(n))
        data.linear, data.lb, data.ub = 1, self.lb, ub
        data.kernel = (project_polyhedron if region.rows else project_box).address
        if region.rows:
            self._add_rows(data)
        if region.customs:
            kernel = callbacks.kernel(self._project_customs, Projection, Doubles, Doubles, Doubles)
            data = Projection(n=n, kernel=kernel, weight=_ones(n))
        for center, radius in region.balls:
            if radius > 0:
                inner = data
                data = Projection(n=n, kernel=project_ball.address, inner=inner.address).hold(inner)
                data.weight, data.target = _ones(n), scratch(n)
                data.center, data.radius = center, radius
        self.data = data
        self.may_linger = bool(region.customs) or min(n, region.rows) > _QUICK
        self.natural_weight: Array | None = None  # set it to allow `_project_nearly`
        self.inexact = False  # whether that was ever needed
        self.weight: Array = data.weight
        self._point, self._watch = scratch(n), self.new_watch()
        self._watch_address = address_of(self._watch)

    def new_warm(self) -> Array:
        return np.zeros(1 + 2 * self._capacity)

    def new_watch(self) -> Array:
        return scratch(HEADER + self.region.n + self.region.rows)

    def attempt(self, y: Array, weight: Array | float, warm: Array | None = None) -> Array | None:
        """The nearest point to y, or None if none was found. `warm` is updated."""
        x, warm = self._point, self.new_warm() if warm is None else warm
        x[:], self.weight[:] = y, weight
        code = _dispatch.run(
            self.data.address, address_of(x), address_of(warm), self._watch_address
        )
        if code != PROJECTED or self.region.customs:
            self._callbacks.check()
        return x.copy() if code == PROJECTED else None

    def __call__(self, y: Array, weight: Array | float, warm: Array | None = None) -> Array:
        if (x := self.attempt(y, weight, warm)) is None:
            raise ProjectionError()
        return x

    def _add_rows(self, data: Projection) -> None:
        region, n, capacity = self.region, self.region.n, self._capacity
        data.equalities, data.rows = len(region.b_eq), region.rows
        data.A_eq, data.A_ub = rows_of(region.A_eq), rows_of(region.A_ub)
        data.limit = np.concatenate([region.b_eq, region.b_ub])
        matrices: tuple[Matrix, Matrix] = region.A_eq, region.A_ub
        data.row_norm = np.concatenate([row_norms(A) for A in matrices]) + TINY
        data.library = self._callbacks.kernel(self._project_by_library, Doubles, Doubles)
        work = Workspace(capacity=capacity)
        for names, size, kind in (
            (("row", "moving", "gram_row"), capacity, np.int64),
            (("multiplier", "residual", "norm", "direction"), capacity, np.float64),
            (("gram", "factor"), capacity**2, np.float64),
            (("free", "unit", "unclipped", "change", "magnitude"), n, np.float64),
        ):
            for name in names:
                setattr(work, name, scratch(size, dtype=kind))
        data.work = work

    def _project_by_library(self, x_address: int, warm_address: int) -> float:
        data = self._linear
        warm = self._callbacks.view(warm_address, 1 + 2 * self._capacity)
        warm[0] = 0
        if not np.isfinite(data.target).all():
            return FAILED
        region = replace(self.region, lb=data.lb, ub=data.ub)
        solved = library_projection.nearest_point(region, data.target, data.weight)
        if solved is None:
            return self._project_nearly(self._callbacks.view(x_address, region.n))
        self._callbacks.view(x_address, region.n)[:], multipliers = solved
        rows = np.arange(region.rows)
        rows = rows[(multipliers > 0) | (rows < data.equalities)]
        if len(rows) < self._capacity:
            warm[0] = len(rows)
            warm[1 : 1 + 2 * len(rows)] = np.column_stack([rows, multipliers[rows]]).ravel()
        return PROJECTED

    def _project_nearly(self, x: Array) -> float:
        """Where the units differ so much that no method finds the nearest point in this distance,
        take the nearest in a distance part of the way to the variables' natural one."""
        if self.natural_weight is None or self.data is not self._linear:
            return FAILED
        other, data = Projector(self.region, self._callbacks), self._linear
        for share in _TOWARD_NATURAL:
            weight = data.weight ** (1 - share) * self.natural_weight**share
            if (nearest := other.attempt(data.target, weight)) is not None:
                x[:] = nearest
                self.inexact = True
                return PROJECTED
        return FAILED

    def _project_customs(self, _: int, x_address: int, warm: int, watch: int) -> float:
        """Users' sets, intersected with each other and the linear part by Dykstra's method."""
        region, x = self.region, self._callbacks.view(x_address, self.region.n)

        def linear(y: Array) -> Array:
            point = scratch(region.n)
            point[:] = y
            if _dispatch.run(self._linear.address, address_of(point), warm, watch) != PROJECTED:
                raise ProjectionError()
            return point

        def custom(project: Callable[[Array], Any]) -> Callable[[Array], Array]:
            return lambda y: self._callbacks.vector("CustomSet's project", region.n, project, y)

        steps = [custom(project) for project in region.customs]
        if region.rows or np.isfinite([self._linear.lb, self._linear.ub]).any():
            steps.append(linear)
        corrections, point = np.zeros((len(steps), region.n)), x.copy()
        for _ in range(_MOST_CYCLES):
            check_interrupt()
            before = corrections.copy()
            for step, correction in zip(steps, corrections, strict=True):
                shifted = point + correction
                point = step(shifted.copy())
                correction[:] = shifted - point
            size = np.abs(point).max() + _OF_TARGET * np.abs(x).max()
            if len(steps) == 1 or np.abs(corrections - before).max() <= _SETTLED * size:
                x[:] = point
                return PROJECTED
        return FAILED


def _ones(n: int) -> Array:
    ones = scratch(n)
    ones[:] = 1.0
    return ones
