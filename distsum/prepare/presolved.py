"""A problem made ready for the methods: this rank's block, the projection, sizes and starts."""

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
from distsum.sets.projector import Projector
from distsum.sets.region import FeasibleRegion
from distsum.sets.space import Space

_OFF_AXIS = 1e-6  # of a variable's size: a factor this large at some point is not held at 0
# Local optima of ratios sit on faces and vertices, so most random starts reach past the boundary:
_REACHES = (1.0, 3.0, 10.0)  # in turn by so many sizes; or, between bounds within _NEAR of those,
_WIDTHS, _NEAR = (0.4, 0.7, 2.0), 30  # by so many widths
_INWARD = (-3, -0.7)  # the range of log₁₀ of the share of the way back to the centre
_FIXED = 1e-9  # of its size: the reach of a fixed variable, whose weight must not be 0


class PresolvedProblem:
    """Collective to build, and so is every method here. All points are y = x − origin.

    A point of X is looked for only when a start is wanted, or a sign needs one. Whatever does so
    raises EmptySet if there seems to be none.
    """

    def __init__(
        self,
        preparation: Preparation,
        tol: float,
        control: Control,
        *,
        defer_projections: bool = False,
    ) -> None:
        """When `defer_projections`, it is left to the caller to `pin_factors`, which takes
        projections."""
        original, block = preparation.original, preparation.block
        self.preparation, self.problem, self.block = preparation, original.problem, block
        self.layout, self.team, self.control = original.layout, original.team, control
        self.m, self.n = self.problem.m, self.problem.n
        self.feasibility, self.positive = original.feasibility, original.positive
        self.scale, self.x0 = preparation.scale, preparation.x0
        self.nonlinear = preparation.nonlinear  # the constraints that are neither rows nor balls
        self.is_minimax = self.problem._is_minimax  # the objective is the largest component
        self.callbacks = Callbacks(self.team.rank)
        self._use(preparation.region)
        self._pinned = False
        if not defer_projections:
            self.pin_factors()
        with self.team.together():
            for part in block.parts:
                check_quasi_convex(part, self.activity, by_level=self.m == 1 or self.is_minimax)
            sums = not block.custom and not self.feasibility
            convex = sums and all(is_convex(part, self.activity) for part in block.parts)
        self.kinked, self.has_inner_kinks, opaque, curved, uneven, flat = self.team.any(
            any(part.kinked for part in block.parts),
            any(_has_inner_kinks(part) for part in block.parts),
            not all(part.numerator.differentiable for part in block.parts),
            not all(term.affine and not p.chain for p in block.parts for term in p.terms),
            not convex,
            not all(map(is_pseudoconvex, block.parts)),
        )
        self.convex = not uneven  # the sum is
        # Any first-order point is a best one.
        self.pseudoconvex = self.convex or (self.m == 1 and not flat)
        self.differentiable = not opaque
        self.linear_ratios = (
            not curved and not self.feasibility and self.region.polyhedral and not self.nonlinear
        )
        block.bind(self.scale, tol, self.callbacks)
        self.bound = 0.0 if self.feasibility else -math.inf  # Σ fᵢ*, once `optima` has set it
        self.minimisers: list[Array] = []  # of single components, best first; also from `optima`

    @property
    def project(self) -> Projector:
        return self.space.project

    @property
    def interior(self) -> DomainInterior:
        return DomainInterior(self.block, self.project, self.scale, self.positive, self.callbacks)

    @cached_property
    def centre(self) -> Array:
        """The first start: x0 if there is one, moved inside X and every term's domain."""
        with self.stoppable(self.project.may_linger):
            point = self.space.point
        return self.interior.enter(point)

    def stoppable(self, long: bool) -> contextlib.AbstractContextManager[None]:
        """For local work that every rank does alike. If it is long, it can raise Stopped."""
        return self.team.together() if long else contextlib.nullcontext()

    def nearest(
        self,
        y: Array,
        weight: Array | float,
        warm: Array | None = None,
        onto: Projector | None = None,
    ) -> Array | None:
        """`Projector.attempt`, onto X unless another is given. It can raise Stopped."""
        project = onto or self.project
        with self.stoppable(project.may_linger):
            return project.attempt(y, weight, warm)

    def start(self, k: int, seed: int) -> Array:
        """Start number k, which does not depend on how many there are."""
        if k == 0:
            return self.centre
        rng, centre = np.random.default_rng([seed, k]), self.centre
        lb, ub = self.region.enclosure.lb, self.region.enclosure.ub
        reach = _REACHES[k % 3] * np.maximum(np.abs(centre), self.scale)
        width = ub - lb
        reach = np.where(width <= _NEAR * reach, width * _WIDTHS[k % 3], reach)
        lengths = self.scale if self.region.customs else np.maximum(reach, _FIXED * self.scale)
        drawn = self.nearest(centre + reach * rng.standard_normal(self.n), lengths**2)
        if drawn is None:
            return centre
        return self.interior.enter(drawn + 10 ** rng.uniform(*_INWARD) * (centre - drawn))

    def promising_start(self, k: int, seed: int) -> Array:
        """As `start`, but every other one is where a single ratio is at its best: a sum's best
        point is often there, in a basin too narrow for a random draw to hit."""
        if k % 2 and k // 2 < len(self.minimisers):
            return self.inside(self.minimisers[k // 2])
        return self.start(k, seed)

    def inside(self, y: Array) -> Array:
        clipped = np.clip(y, self.region.lb, self.region.ub)
        x = clipped if self.region.meets_rows(clipped) else self.nearest(y, self.scale**2)
        return self.centre if x is None else self.interior.enter(x)

    def plain_start(self, k: int, seed: int) -> Array:
        """As `start`, but the paper's methods take x0 as it is, or its Euclidean projection."""
        if k > 0 or self.x0 is None:
            return self.start(k, seed)
        nearest = self.nearest(self.x0, 1.0)
        with self.stoppable(self.project.may_linger):
            return self.space.point if nearest is None else nearest

    def flatten_pinned_rows(self) -> None:
        """Where X holds a root's base at 0, its infinite slope leads nowhere: take it away."""
        centre = self.centre
        with self.team.together():
            for _, atom in (pair for part in self.block.parts for pair in part.atoms):
                atom.term.flatten_pinned(self.activity, centre)

    def _use(self, region: FeasibleRegion) -> None:
        self.region, self.space = region, Space(region, self.scale, self.x0, self.callbacks)
        magnitude = self.scale + np.abs(self.preparation.origin)
        self.activity = ActivityBounds(self.space, magnitude)

    def pin_factors(self) -> None:
        """Give a bound of 0 to each Cobb-Douglas variable that the rows hold at 0.

        Rows hold only to rounding, and a small power of 1e-17 is far from 0.
        """
        region = self.region
        open_factors = np.flatnonzero(self.positive & (region.ub > 0))
        if self._pinned or not region.rows or not open_factors.size:
            return
        self._pinned = True
        with self.team.together():
            if (self.space.point > _OFF_AXIS * self.scale)[open_factors].all():
                return
            axes = scipy.sparse.eye_array(self.n, format="csr")[open_factors]
            inside = self.interior.off_the_axes(self.space.point)
            pinned = open_factors[self.activity.pinned(axes, np.zeros(len(open_factors)), inside)]
        if pinned.size:
            ub = region.ub.copy()
            ub[pinned] = region.lb[pinned]
            self._use(replace(region, ub=ub))


def _has_inner_kinks(part: Part) -> bool:
    """Whether some norm lies where `gradient` cannot smooth it."""
    return any(
        atom.term.kinked and atom.term is not part.numerator for _, atom in part.atoms
    ) and not (part.denominator is not None and part.denominator.kinked and len(part.atoms) == 2)
