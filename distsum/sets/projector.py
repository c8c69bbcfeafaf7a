"""The projection onto a feasible region, assembled from the kernels for its parts."""

import logging
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from distsum.compiled.callbacks import Callbacks
from distsum.compiled.kernels import Kernel
from distsum.compiled.linear import rows_of
from distsum.compiled.products import row_norms
from distsum.compiled.structs import Doubles, address_of, call, scratch
from distsum.core.errors import DistsumError
from distsum.core.tolerances import ACCUMULATED_ROUNDING, PRIMAL_FEASIBILITY
from distsum.core.types import TINY, Array, Matrix
from distsum.process.control import check_interrupt
from distsum.sets import library_projection
from distsum.sets.ball import project_ball
from distsum.sets.lp import LinearProgram
from distsum.sets.multipliers import EmptySet
from distsum.sets.polyhedron import project_box, project_polyhedron
from distsum.sets.projection_data import FAILED, PROJECTED, Projection, Workspace
from distsum.sets.region import FeasibleRegion
from distsum.sets.screening import HEADER

_MOST_WORKING_ROWS = 400  # beyond these, a dense factorisation is slower than a library
_QUICK = 100  # with fewer rows or fewer variables, even a library projects in a moment
_TOWARD_NATURAL = 0.25, 0.5, 1.0  # the exponents that `_project_in_blended_metric` tries
_DYKSTRA_CYCLES = 20_000
_TARGET_SHARE = 1e-2  # of ‖y‖, added to ‖x‖ in Dykstra's stopping test in case x is 0
_NO_NEAREST = (
    "the projection onto the constraints failed: they are empty or too ill-conditioned to tell. "
    "Check for rows that nearly contradict each other, or rescale the variables"
)
log = logging.getLogger("distsum")


class ProjectionError(DistsumError):
    """The projection was not found."""

    def __init__(self, message: str = _NO_NEAREST) -> None:
        super().__init__(message)


@Kernel
def _dispatch(p: Projection, x: Doubles, warm: Doubles, screen: Doubles) -> float:
    return call(p.kernel, p, x, warm, screen)


class Projector:
    """Computes argmin Σⱼ (xⱼ − yⱼ)²/weightⱼ over a region. A `CustomSet` needs equal weights.

    The bounds and rows are innermost. Custom sets are intersected with them, and each ball in turn
    with the result. Python code calls this object, and kernels call `data.kernel`.
    """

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
        # Whether a projection can take so long that it must be interruptible.
        self.can_take_long = bool(region.customs) or min(n, region.rows) > _QUICK
        # The squared sizes of the variables. Setting them allows `_project_in_blended_metric`.
        self.natural_weight: Array | None = None
        self.inexact = False  # whether that fallback was ever used
        self.weight: Array = data.weight
        self._point, self._screen = scratch(n), self.new_screen()
        self._screen_address = address_of(self._screen)

    def new_warm(self) -> Array:
        """Return an empty warm start."""
        return np.zeros(1 + 2 * self._capacity)

    def new_screen(self) -> Array:
        """Return an empty screen."""
        return scratch(HEADER + self.region.n + self.region.rows)

    def attempt(self, y: Array, weight: Array | float, warm: Array | None = None) -> Array | None:
        """Return the projection of y, or None if it is not found. `warm` is updated in place."""
        x, warm = self._point, self.new_warm() if warm is None else warm
        x[:], self.weight[:] = y, weight
        code = _dispatch.run(
            self.data.address, address_of(x), address_of(warm), self._screen_address
        )
        if code != PROJECTED or self.region.customs:
            self._callbacks.check()
        return x.copy() if code == PROJECTED else None

    def __call__(self, y: Array, weight: Array | float, warm: Array | None = None) -> Array:
        """Return the projection of y, or raise ProjectionError."""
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
        """Project by a QP library, for a kernel that has given up, and renew the warm start."""
        data = self._linear
        warm = self._callbacks.view(warm_address, 1 + 2 * self._capacity)
        warm[0] = 0
        if not np.isfinite(data.target).all():
            return FAILED
        region = replace(self.region, lb=data.lb, ub=data.ub)
        solved = library_projection.nearest_point(region, data.target, data.weight)
        if solved is None:
            return self._project_in_blended_metric(self._callbacks.view(x_address, region.n))
        self._callbacks.view(x_address, region.n)[:], multipliers = solved
        rows = np.arange(region.rows)
        rows = rows[(multipliers > 0) | (rows < data.equalities)]
        if len(rows) < self._capacity:
            warm[0] = len(rows)
            warm[1 : 1 + 2 * len(rows)] = np.column_stack([rows, multipliers[rows]]).ravel()
        return PROJECTED

    def _project_in_blended_metric(self, x: Array) -> float:
        """Project with the weights weight¹⁻ˢ·natural_weightˢ, for the first exponent s that works.

        This is the last resort when the units of the variables differ so much that the Euclidean
        projection is too ill-conditioned to compute. The result is feasible, but is not the nearest
        point.
        """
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

    def _project_customs(self, _: int, x_address: int, warm: int, screen: int) -> float:
        """Project onto the custom sets and the polyhedron, by the algorithm of Dykstra (1983)."""
        region, x = self.region, self._callbacks.view(x_address, self.region.n)

        def linear(y: Array) -> Array:
            point = scratch(region.n)
            point[:] = y
            if _dispatch.run(self._linear.address, address_of(point), warm, screen) != PROJECTED:
                raise ProjectionError()
            return point

        def custom(project: Callable[[Array], Any]) -> Callable[[Array], Array]:
            return lambda y: self._callbacks.vector("CustomSet's project", region.n, project, y)

        steps = [custom(project) for project in region.customs]
        if region.rows or np.isfinite([self._linear.lb, self._linear.ub]).any():
            steps.append(linear)
        corrections, point = np.zeros((len(steps), region.n)), x.copy()
        for _ in range(_DYKSTRA_CYCLES):
            check_interrupt()
            before = corrections.copy()
            for step, correction in zip(steps, corrections, strict=True):
                shifted = point + correction
                point = step(shifted.copy())
                correction[:] = shifted - point
            size = np.abs(point).max() + _TARGET_SHARE * np.abs(x).max()
            if len(steps) == 1 or np.abs(corrections - before).max() <= ACCUMULATED_ROUNDING * size:
                x[:] = point
                return PROJECTED
        return FAILED


def _ones(n: int) -> Array:
    ones = scratch(n)
    ones[:] = 1.0
    return ones


class ScaledRegion:
    """A region with the typical sizes of its variables, its projector, and one feasible point.

    The last two are costly for a large sparse region, so they are computed on first use. Nothing
    here is collective, and every rank computes the same bits. Raises EmptySet if the bounds cross.
    """

    def __init__(
        self, region: FeasibleRegion, scale: Array, x0: Array | None, calls: Callbacks
    ) -> None:
        self.region, self.scale, self._x0, self._calls = region, scale, x0, calls
        if (region.enclosure.lb > region.enclosure.ub).any():
            raise EmptySet

    @cached_property
    def project(self) -> Projector:
        return Projector(self.region, self._calls)

    @cached_property
    def guess(self) -> Array:
        """x0, or else a point near the origin that is well inside the bounds. It may violate the
        rows.
        """
        if self._x0 is not None:
            return self._x0
        lb, ub, balls = self.region.lb, self.region.ub, self.region.balls
        margin = np.minimum(self.scale, (ub - lb) / 2)
        return np.clip(balls[0][0] if balls else 0.0, lb + margin, ub - margin)

    @cached_property
    def point(self) -> Array:
        """The projection of `guess`, or failing that any feasible point. Raises EmptySet if none is
        found.
        """
        region, scale = self.region, self.scale
        point = self.project.attempt(self.guess, scale**2)
        if point is None and region.rows:
            solution = LinearProgram(region, scale).minimise(np.zeros(region.n))
            if solution.x is not None:
                point = self.project.attempt(solution.x, scale**2)
        if point is None:
            raise EmptySet
        if self._x0 is not None and (np.abs(point - self._x0) > PRIMAL_FEASIBILITY * scale).any():
            log.info("x0 is outside the constraint set; starting from its projection")
        return point
