"""The problem as a method receives it: presolved, classified, and with its starting points."""

import contextlib
import math
from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse

from distsum.compiled.callbacks import Callbacks
from distsum.core.types import Array
from distsum.prepare.curvature import check_quasi_convex, is_convex, is_pseudoconvex
from distsum.prepare.domain import DomainInterior
from distsum.prepare.part import Part
from distsum.prepare.preparation import Preparation
from distsum.process.control import Control
from distsum.sets.activity import ActivityBounds
from distsum.sets.projector import Projector, ScaledRegion
from distsum.sets.region import FeasibleRegion

_CLEARLY_POSITIVE = 1e-6  # of its typical size; a variable that reaches this is not held at 0
# Local optima of ratios lie on faces and vertices, so most random starts are drawn beyond the
# boundary and projected back. Successive starts cycle through these standard deviations:
_SPREAD_IN_SIZES = (1.0, 3.0, 10.0)  # in typical sizes of the variable, or
_SPREAD_IN_WIDTHS = (0.4, 0.7, 2.0)  # in widths of its interval,
_NARROW_INTERVAL = 30  # if that is at most this many times the former.
_LOG_PULL_INWARD = (-3, -0.7)  # the range of log₁₀ of the share of the way back to the centre
_FIXED_SPREAD = 1e-9  # of its size, for a fixed variable, whose weight must not be 0


class PresolvedProblem:
    """A presolved problem in the variables y = x − origin. The constructor and all methods are
    collective.

    A feasible point is looked for only when a start or the proof of a sign needs one. Whatever does
    so raises EmptySet if there seems to be none.

    Attributes:
        block: The m components, of which this rank holds a contiguous range.
        region: The feasible region X in n variables, apart from `nonlinear`.
        nonlinear: The constraints that are neither rows nor balls, whole on every rank.
        space: X with its projector and a first point.
        activity: Bounds on affine functions over X.
        scale: The typical size of each variable.
        feasibility, is_minimax: Whether the components are inequalities, or the objective is the
            largest of them. Otherwise the objective is their sum.
        convex: Whether that sum is proved convex.
        pseudoconvex: Whether every KKT point is proved to be a global minimum.
        linear_ratios: Whether all terms are affine and X is a polyhedron.
        kinked, has_inner_kinks: Whether some component is a norm, or has a norm deeper inside.
        bound, minimisers: A lower bound from the minima of the single components, and the points
            that attain those, best first. `optima.find_optima` sets both.
    """

    def __init__(
        self,
        preparation: Preparation,
        tol: float,
        control: Control,
        *,
        defer_projections: bool = False,
    ) -> None:
        """With `defer_projections`, the caller must call `pin_factors`, which may project."""
        original, block = preparation.original, preparation.block
        self.preparation, self.problem, self.block = preparation, original.problem, block
        self.layout, self.team, self.control = original.layout, original.team, control
        self.m, self.n = self.problem.m, self.problem.n
        self.feasibility, self.positive = original.feasibility, original.positive
        self.scale, self.x0 = preparation.scale, preparation.x0
        self.nonlinear = preparation.nonlinear
        self.is_minimax = self.problem._is_minimax
        self.callbacks = Callbacks(self.team.rank)
        self._set_region(preparation.region)
        self._pinned = False
        if not defer_projections:
            self.pin_factors()
        self._classify()
        block.bind(self.scale, tol, self.callbacks)
        self.bound = 0.0 if self.feasibility else -math.inf
        self.minimisers: list[Array] = []

    def _classify(self) -> None:
        """Prove the components quasi-convex, and set the attributes that describe their class."""
        parts, activity = self.block.parts, self.activity
        with self.team.together():
            for part in parts:
                check_quasi_convex(part, activity, by_level=self.m == 1 or self.is_minimax)
            built_in_sum = not self.block.custom and not self.feasibility
            convex = built_in_sum and all(is_convex(part, activity) for part in parts)
        self.kinked, self.has_inner_kinks, nonsmooth, nonaffine, nonconvex, flat = self.team.any(
            any(part.kinked for part in parts),
            any(_has_inner_kinks(part) for part in parts),
            not all(part.numerator.differentiable for part in parts),
            not all(term.affine and not part.chain for part in parts for term in part.terms),
            not convex,
            not all(map(is_pseudoconvex, parts)),
        )
        self.convex, self.differentiable = not nonconvex, not nonsmooth
        self.pseudoconvex = self.convex or (self.m == 1 and not flat)
        self.linear_ratios = (
            not nonaffine and not self.feasibility and self.region.polyhedral and not self.nonlinear
        )

    @property
    def project(self) -> Projector:
        return self.space.project

    @property
    def interior(self) -> DomainInterior:
        return DomainInterior(self.block, self.project, self.scale, self.positive, self.callbacks)

    @cached_property
    def centre(self) -> Array:
        """The first start: x0 or a default, moved into X and inside the domain of every term."""
        with self.stoppable(self.project.can_take_long):
            point = self.space.point
        return self.interior.enter(point)

    def stoppable(self, long: bool) -> contextlib.AbstractContextManager[None]:
        """Return a context for work that every rank repeats. If it is `long`, it can
        raise Stopped.
        """
        return self.team.together() if long else contextlib.nullcontext()

    def nearest(
        self,
        y: Array,
        weight: Array | float,
        warm: Array | None = None,
        onto: Projector | None = None,
    ) -> Array | None:
        """Project y onto X, or onto another set. Returns None on failure, and can raise Stopped."""
        project = onto or self.project
        with self.stoppable(project.can_take_long):
            return project.attempt(y, weight, warm)

    def start(self, k: int, seed: int) -> Array:
        """Return start number k: the centre, or a random point of X that depends only on k and the
        seed.
        """
        if k == 0:
            return self.centre
        rng, centre = np.random.default_rng([seed, k]), self.centre
        lb, ub = self.region.enclosure.lb, self.region.enclosure.ub
        spread = _SPREAD_IN_SIZES[k % 3] * np.maximum(np.abs(centre), self.scale)
        width = ub - lb
        spread = np.where(
            width <= _NARROW_INTERVAL * spread, width * _SPREAD_IN_WIDTHS[k % 3], spread
        )
        lengths = (
            self.scale if self.region.customs else np.maximum(spread, _FIXED_SPREAD * self.scale)
        )
        drawn = self.nearest(centre + spread * rng.standard_normal(self.n), lengths**2)
        if drawn is None:
            return centre
        return self.interior.enter(drawn + 10 ** rng.uniform(*_LOG_PULL_INWARD) * (centre - drawn))

    def promising_start(self, k: int, seed: int) -> Array:
        """Return `start`, or for odd k the minimiser of a single component.

        The optimum of a sum is often near such a point, in a basin too narrow for a random start to
        hit.
        """
        if k % 2 and k // 2 < len(self.minimisers):
            return self.inside(self.minimisers[k // 2])
        return self.start(k, seed)

    def inside(self, y: Array) -> Array:
        """Return a point near y that is in X and inside the domain of every term."""
        clipped = np.clip(y, self.region.lb, self.region.ub)
        x = clipped if self.region.meets_rows(clipped) else self.nearest(y, self.scale**2)
        return self.centre if x is None else self.interior.enter(x)

    def plain_start(self, k: int, seed: int) -> Array:
        """Return `start`, but for k = 0 the Euclidean projection of x0, as the incremental methods
        define it.
        """
        if k > 0 or self.x0 is None:
            return self.start(k, seed)
        nearest = self.nearest(self.x0, 1.0)
        with self.stoppable(self.project.can_take_long):
            return self.space.point if nearest is None else nearest

    def flatten_pinned_rows(self) -> None:
        """Replace by a constant each root whose argument is 0 on all of X, to remove its infinite
        gradient.
        """
        centre = self.centre
        with self.team.together():
            for _, atom in (pair for part in self.block.parts for pair in part.atoms):
                atom.term.flatten_pinned(self.activity, centre)

    def _set_region(self, region: FeasibleRegion) -> None:
        self.region, self.space = region, ScaledRegion(region, self.scale, self.x0, self.callbacks)
        magnitude = self.scale + np.abs(self.preparation.origin)
        self.activity = ActivityBounds(self.space, magnitude)

    def pin_factors(self) -> None:
        """Fix at 0 each Cobb-Douglas variable that the rows allow no other value.

        Rows hold only to rounding error, and a small power of 1e-17 is far from 0.
        """
        region = self.region
        open_factors = np.flatnonzero(self.positive & (region.ub > 0))
        if self._pinned or not region.rows or not open_factors.size:
            return
        self._pinned = True
        with self.team.together():
            if (self.space.point > _CLEARLY_POSITIVE * self.scale)[open_factors].all():
                return
            axes = scipy.sparse.eye_array(self.n, format="csr")[open_factors]
            inside = self.interior.off_the_axes(self.space.point)
            pinned = open_factors[self.activity.pinned(axes, np.zeros(len(open_factors)), inside)]
        if pinned.size:
            ub = region.ub.copy()
            ub[pinned] = region.lb[pinned]
            self._set_region(replace(region, ub=ub))


def _has_inner_kinks(part: Part) -> bool:
    """Tell whether the part has a norm other than its numerator, which is all that `Objective`
    smooths.
    """
    return any(
        atom.term.kinked and atom.term is not part.numerator for _, atom in part.atoms
    ) and not (part.denominator is not None and part.denominator.kinked and len(part.atoms) == 2)
