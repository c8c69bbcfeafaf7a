"""A problem made ready for the methods: this rank's block, the projection, sizes and starts."""

import logging
import math
from dataclasses import replace

import numpy as np
import scipy.sparse

from distsum._control import Control
from distsum._errors import DistsumError
from distsum._types import Array
from distsum.compiled.callbacks import Callbacks
from distsum.model.problem import Problem
from distsum.prepared.block import Block, Part
from distsum.prepared.curvature import check_part
from distsum.prepared.domain import Interior, with_domains
from distsum.prepared.scaling import variable_sizes
from distsum.sets.lp import LinearProgram
from distsum.sets.projector import ProjectionError, Projector
from distsum.sets.ranges import Ranger

log = logging.getLogger("distsum")


class EmptySet(DistsumError):
    """X was proved empty. The message says why."""


class Instance:
    """Collective to build, and so is every method here."""

    def __init__(
        self, problem: Problem, block: Block, x0: Array | None, tol: float, control: Control
    ) -> None:
        self.problem, self.block, self.control = problem, block, control
        self.layout, self.team = block.layout, block.layout.team
        self.m, self.n = problem.m, problem.n
        self.feasibility = problem.sense == "feasible"
        self.sign = -1.0 if problem.sense == "max" else 1.0  # from inner values to the user's
        self.callbacks = Callbacks(self.team.rank)
        self.region, self.positive = with_domains(block, problem._region)
        self.scale = variable_sizes(problem, block, self.region, x0)
        self.x0 = x0
        self._prepare_set()
        if self._pin_factors():
            self._prepare_set()
        with self.team.together():
            for part in block.parts:
                check_part(part, self.ranger)
            convex = not block.custom and all(self._is_convex(part) for part in block.parts)
        self.kinked, opaque, curved, uneven = self.team.any(
            any(part.top.kinked for part in block.parts),
            not all(part.top.differentiable for part in block.parts),
            not all(term.affine for part in block.parts for term in part.terms),
            not convex,
        )
        self.convex = not uneven or (self.m == 1 and not block.custom)  # no false local optima
        self.differentiable = not opaque
        self.linear_ratios = not curved and not self.feasibility and self.region.polyhedral
        block.bind(self.scale, tol, self.callbacks)
        self.bound = 0.0 if self.feasibility else -math.inf  # Σ fᵢ*, once `optima` has set it
        self.minimisers: list[Array] = []  # of single components, best first; also from `optima`
        self._centre: Array | None = None

    @property
    def centre(self) -> Array:
        """The first start: x0 if there is one, moved inside X and every term's domain."""
        if self._centre is None:
            self._centre = self.interior.enter(self._point)
        return self._centre

    def start(self, k: int, seed: int) -> Array:
        """Start number k, which does not depend on how many there are."""
        if k == 0:
            return self.centre
        rng, centre = np.random.default_rng([seed, k]), self.centre
        lb, ub = self.ranger.region.enclosure.lb, self.ranger.region.enclosure.ub
        # Local optima of ratios sit on faces and vertices, so most draws reach past the boundary.
        reach = (1.0, 3.0, 10.0)[k % 3] * np.maximum(np.abs(centre), self.scale)
        width = ub - lb
        reach = np.where(width <= 30 * reach, width * (0.4, 0.7, 2.0)[k % 3], reach)
        weight = self.scale**2 if self.region.customs else np.maximum(reach, 1e-9 * self.scale) ** 2
        drawn = self.project.attempt(centre + reach * rng.standard_normal(self.n), weight)
        if drawn is None:
            return centre
        return self.interior.enter(drawn + 10 ** rng.uniform(-3, -0.7) * (centre - drawn))

    def promising_start(self, k: int, seed: int) -> Array:
        """As `start`, but every other one is where a single ratio is at its best: a sum's best
        point is often there, in a basin too narrow for a random draw to hit."""
        if k % 2 and k // 2 < len(self.minimisers):
            return self.inside(self.minimisers[k // 2])
        return self.start(k, seed)

    def inside(self, y: Array) -> Array:
        clipped = np.clip(y, self.region.lb, self.region.ub)
        x = clipped if self.region.meets_rows(clipped) else self.project.attempt(y, self.scale**2)
        return self.centre if x is None else self.interior.enter(x)

    def plain_start(self, k: int, seed: int) -> Array:
        """As `start`, but the paper's methods take x0 as it is, or its Euclidean projection."""
        if k > 0 or self.x0 is None:
            return self.start(k, seed)
        nearest = self.project.attempt(self.x0, 1.0)
        return self._point if nearest is None else nearest

    def flatten_pinned_rows(self) -> None:
        """Where X holds a root's base at 0, its infinite slope leads nowhere: take it away."""
        centre = self.centre
        with self.team.together():
            for term in (term for part in self.block.parts for term in part.terms):
                term.flatten_pinned(self.ranger, centre)

    def _prepare_set(self) -> None:
        self.project = project = Projector(self.region, self.callbacks)
        self._point = self._feasible_point()
        self.ranger = Ranger(project, self.scale, self._point, self.control.check)
        self.interior = Interior(self.block, project, self.scale, self.positive, self.callbacks)

    def _pin_factors(self) -> bool:
        """Give a bound of 0 to each Cobb-Douglas variable that the rows hold at 0.

        Rows hold only to rounding, and a small power of 1e-17 is far from 0.
        """
        region = self.region
        open_factors = np.flatnonzero(self.positive & (region.ub > 0))
        if not region.rows or (self._point > 1e-6 * self.scale)[open_factors].all():
            return False
        with self.team.together():
            axes = scipy.sparse.eye_array(self.n, format="csr")[open_factors]
            inside = self.interior.off_the_axes(self._point)
            pinned = open_factors[self.ranger.pinned(axes, np.zeros(len(open_factors)), inside)]
        ub = region.ub.copy()
        ub[pinned] = region.lb[pinned]
        self.region = replace(region, ub=ub)
        return bool(pinned.size)

    def _is_convex(self, part: Part) -> bool:
        return part.bottom is None and part.top.curvature(self.ranger)[part.sense < 0]

    def _feasible_point(self) -> Array:
        region, scale = self.region, self.scale
        lb, ub = region.lb, region.ub
        added = region.rows > self.problem._region.rows or (lb > self.problem._region.lb).any()
        within = " inside the domains of the terms" if added else ""
        if (lb > ub).any():
            j = int((lb > ub).argmax())
            raise EmptySet(f"variable {j} must be ≥ {lb[j]:g} and ≤ {ub[j]:g}{within}")
        guess = self.x0
        if guess is None:
            margin = np.minimum(scale, (ub - lb) / 2)
            middle = region.balls[0][0] if region.balls else 0.0
            guess = np.clip(middle, lb + margin, ub - margin)
        point = None if self.project.empty_box else self.project.attempt(guess, scale**2)
        if point is not None:
            if self.x0 is not None and (np.abs(point - guess) > 1e-9 * scale).any():
                log.info("x0 is outside the constraint set; starting from its projection")
            return point
        if region.rows:
            solution = LinearProgram(region, scale).minimise(np.zeros(self.n))
            if solution.value == math.inf:
                raise EmptySet(f"no point meets all the linear constraints{within}")
            if solution.x is not None:
                point = self.project.attempt(solution.x, scale**2)
        for k, (center, radius) in enumerate(region.balls if point is None else ()):
            rest = Projector(replace(region, balls=region.balls[:k]), self.callbacks)
            nearest = rest.attempt(center, 1.0)
            if nearest is not None and (distance := math.dist(nearest, center)) > radius:
                raise EmptySet(
                    f"the ball has radius {radius:g}, but the other constraints come no nearer "
                    f"to its centre than {distance:.6g}"
                )
        if point is None:
            raise ProjectionError()
        return point
