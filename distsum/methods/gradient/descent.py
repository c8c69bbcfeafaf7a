"""Descent from one start, to a point whose first-order conditions have been checked.

It begins with spectral steps in a diagonal metric, which cost one pass over the data, and goes on
to Newton or quasi-Newton steps when those are cheap or the first kind is slow. Kinks are smoothed,
less and less, until the smoothing no longer shows in the value.
"""

import copy
import math

import numpy as np

from distsum._types import Array
from distsum.methods.gradient import state as endings
from distsum.methods.gradient.directions import Directions
from distsum.methods.gradient.escape import Escape
from distsum.methods.gradient.secant import MEMORY
from distsum.methods.gradient.state import Point
from distsum.prepared.instance import Instance
from distsum.prepared.objective import Evaluation, Objective

_FARTHEST = 1e60  # times a variable's typical size
_CANCELLED = 1e-9  # of its terms: so small a value is a zero, and says nothing of the units
_NOISE = 1e-15  # of a value, relative to Σ|fᵢ|


class Descent:
    """Collective throughout."""

    def __init__(self, instance: Instance, tol: float) -> None:
        self._instance, self._tol = instance, min(max(tol, 1e-13), 1e-3)
        instance.block.bind_curvature()
        self.objective = Objective(instance)
        self._directions = Directions(instance, self.objective)
        self._escape = Escape(instance, self.objective)
        self.unit = math.nan  # the size below which a value counts as zero

    def begin(self, x: Array) -> Point:
        instance, smoothing = self._instance, 0.0
        at = self.objective.gradient(x, 0.0)
        if math.isnan(self.unit) and at.smooth < math.inf:
            size = at.size
            if size < 1e-3 and not instance.feasibility:  # small units, or a start near a zero?
                other = self.objective.value(instance.start(1, 0)).size
                size = max(size, other if other < math.inf else 0.0)
                terms = float(np.abs(at.gradient) @ instance.scale)
                size = terms if size < _CANCELLED * terms < math.inf else size
            self.unit = min(1.0, size) or 1.0
        if instance.kinked and not instance.feasibility and at.smooth < math.inf:
            smoothing = 0.1 * max(at.size, self.unit) / instance.m
            at = self.objective.gradient(x, smoothing)
        nothing = np.empty((0, instance.n))
        p = Point(x, x, at, instance.project.new_warm(), nothing, nothing, smoothing)
        p.probed_size = max(np.abs(x / instance.scale).max(), 1.0)
        if at.smooth == math.inf:
            p.ending = endings.OUTSIDE
        elif instance.feasibility and at.unmet == 0:
            p.ending = endings.FEASIBLE
        return p

    def iterate(self, before: Point) -> Point:
        p = copy.copy(before)
        p.iteration, p.step = p.iteration + 1, 0.0
        if p.iteration > self._directions.patience:
            p.second_order = 1
        if self._at_bound(p):
            self._conclude(p, True)
        elif not self._probed(p):
            self._step(p)
        if p.ending == endings.RUNNING:
            if self._instance.feasibility and p.at.unmet == 0:
                p.ending = endings.FEASIBLE
            elif p.iteration > self._directions.most_iterations:
                self._conclude(p, self._is_stationary(p))
            elif p.at.smooth < p.mark - 0.01 * self._slack(p):
                p.mark, p.mark_iteration = p.at.smooth, p.iteration
            elif p.iteration - p.mark_iteration > self._directions.stall_after(p):
                self._conclude(p, self._is_stationary(p))
        return p

    def _at_bound(self, p: Point) -> bool:
        """Whether the bound leaves nothing to gain, which says more than any first-order check."""
        gap = p.at.true - self._instance.bound
        return not self._instance.feasibility and abs(gap) <= 1e-4 * self._slack(p)

    def _near_bound(self, p: Point) -> bool:
        return p.at.true - self._instance.bound <= self._slack(p)

    def _is_newton(self, p: Point) -> bool:
        return bool(p.second_order) and self._directions.exact

    def _size(self, p: Point) -> float:
        return p.at.smooth if self._instance.feasibility else max(p.at.size, self.unit)

    def _slack(self, p: Point) -> float:
        """By how much the value may miss."""
        value = p.at.smooth if self._instance.feasibility else max(abs(p.at.true), self.unit)
        return self._tol * value

    def _reach(self, x: Array) -> Array:
        """For each variable, a change that counts as large."""
        scale, size = self._instance.scale, np.abs(x)
        if self._instance.region.customs:
            return np.maximum(scale, size.max())
        return np.maximum(size, scale * min(max((size / scale).sum() / len(x), 1.0), 1e3))

    def _step(self, p: Point) -> None:
        directions, slack, size = self._directions, self._slack(p), self._size(p)
        reach = self._reach(p.x)
        metric = directions.metric(p, reach, size)
        if p.second_order:
            d = directions.second_order(p, metric, reach, size)
        else:
            d = directions.spectral(p, metric, reach)
        gain = math.inf if d is None else -float(p.at.gradient @ d)
        blur = p.at.smooth - p.at.true if p.smoothing else 0.0
        sharp = blur <= 0.05 * slack
        if not sharp and gain <= min(0.1 * blur, 0.02 * p.smoothing):
            return self._sharpen(p, metric)
        settled = d is not None and sharp and gain <= 0.01 * slack
        if settled and not p.second_order:  # the step's own residual tells when a check may pass
            settled = float(np.linalg.norm(reach * metric * d)) <= 10 * slack * p.spectral
        if settled and self._is_stationary(p):
            return self._conclude(p, True)
        moved = d is not None and self._search(p, d, metric, reach)
        if not p.second_order:
            p.second_order = not moved
            return None
        if moved and not settled:
            return None
        # The model sees no way on, but the check disagrees: fall back on the gradient itself.
        value, plain = p.at.smooth, directions.spectral(p, metric, reach)
        if plain is not None and self._search(p, plain, metric, reach, modelled=False):
            moved = moved or p.at.smooth < value
        if moved:
            return None
        if not sharp:
            return self._sharpen(p, metric)
        # Rounding hides any further fall. With the exact Hessian, a negligible Newton step is
        # the first-order check in the Hessian's own norm.
        certain = self._is_newton(p) and p.damping <= 1e-2 and abs(gain) <= 1e-3 * slack
        certain = certain and np.abs(p.at.gradient * reach).max() <= 1e13 * slack
        return self._conclude(p, certain or self._is_stationary(p))

    def _search(
        self, p: Point, d: Array, metric: Array, reach: Array, *, modelled: bool = True
    ) -> bool:
        """Backtrack along the projection of x + αd, and update the models from the step."""
        at, slope, region = p.at, float(p.at.gradient @ d), self._instance.region
        noise = 4 * _NOISE * self._size(p)
        longest = np.abs(d / reach).max()
        if not (longest > 0 and slope <= noise):
            return False
        reference = at.smooth if p.second_order else max(at.smooth, p.recent.max(initial=-math.inf))
        share = first = min(1.0, 100 / longest)
        for _ in range(50):
            x: Array | None
            if p.second_order and region.balls:
                x = self._directions.project(p, p.x + share * d, 1 / metric)
            else:  # between two points of X, to rounding
                x = np.minimum(np.maximum(p.x + share * d, region.lb), region.ub)
            if x is None or (x == p.x).all():
                return False
            trial = self.objective.gradient(x, p.smoothing)
            usable = trial.smooth < math.inf and trial.steep <= at.steep
            usable = usable and math.isfinite(trial.gradient.sum() + trial.curvature.sum())
            if usable and trial.smooth <= reference + 1e-4 * share * slope + noise:
                break
            if -share * slope <= noise and usable:
                return False
            excess = trial.smooth - at.smooth - share * slope
            share *= min(max(-0.5 * share * slope / excess, 0.1), 0.5) if usable else 0.5
        else:
            return False
        step, change = x - p.x, trial.gradient - at.gradient
        curvature = float(step @ change)
        if modelled and self._is_newton(p):
            factor = 0.2 if share == first else 1.0 if share > 0.2 * first else 4.0
            p.damping = min(max(p.damping * factor, 1e-9), 1e6)
        else:
            length = float((step * step) @ metric) / curvature if curvature > 0 else 10 * p.spectral
            p.spectral = min(max(length, 1e-12), 1e8)
            p.recent = np.append(p.recent[-4:], at.smooth)
        if not self._directions.exact:
            p.steps = np.vstack([p.steps[1 - MEMORY :], step])
            p.changes = np.vstack([p.changes[1 - MEMORY :], change])
        self._move(p, x, trial)
        return True

    def _move(self, p: Point, x: Array, at: Evaluation) -> None:
        p.step += math.sqrt((x - p.x) @ (x - p.x))
        p.x, p.at = x, at

    def _sharpen(self, p: Point, metric: Array) -> None:
        """Smooth a fifth as much. The minimiser is nearly linear in the smoothing: extrapolate."""
        p.smoothing, p.mark, p.recent = p.smoothing / 5, math.inf, np.empty(0)
        p.at = self.objective.gradient(p.x, p.smoothing)
        earlier, p.smoothed_x = p.smoothed_x, p.x
        if earlier.size:
            x = self._directions.project(p, p.x + (p.x - earlier) / 5, 1 / metric)
            if x is not None:
                self._try(p, x)

    def _try(self, p: Point, x: Array) -> bool:
        at = self.objective.gradient(x, p.smoothing)
        better = at.smooth < p.at.smooth and at.steep <= p.at.steep
        if better:
            self._move(p, x, at)
        return better

    def _is_stationary(self, p: Point) -> bool:
        """The first-order check, by one long projected gradient step d of its own.

        (x − unprojected)/weight is the gradient, so d/weight is what the constraints at x + d
        leave of it. Changing the variables by their own size must gain less than 10·tol through
        that residual, and reaching those constraints less than tol/10.
        """
        instance, slack, g = self._instance, self._slack(p), p.at.gradient
        if p.smoothing and p.at.smooth - p.at.true > 0.1 * slack:
            return False
        reach, region = self._reach(p.x), instance.region
        blocked = ((g > 0) & (p.x <= region.lb)) | ((g < 0) & (p.x >= region.ub))
        force = float(np.linalg.norm(reach * g * ~blocked))
        stiffness = max(1e3 * slack, 1e-3 * force, 1e-300)
        weight = reach**2 / stiffness
        x = instance.nearest(p.x - weight * g, weight, p.warm.copy())
        rounding = 1e-11 * force
        if x is None or rounding > 100 * slack:  # so large a slope would hide any other
            return False
        residual = stiffness * np.linalg.norm((x - p.x) / reach)
        return bool(residual <= 10 * slack + rounding and g @ (p.x - x) <= 0.1 * slack + rounding)

    def _probed(self, p: Point) -> bool:
        """Now and then, and whenever x has grown a lot, look for a ray or a pole."""
        size = np.abs(p.x / self._instance.scale).max()
        if self._instance.feasibility or (
            p.iteration < p.next_probe and size < 1e3 * p.probed_size
        ):
            return False
        p.probed_size = max(size, p.probed_size)
        if size > _FARTHEST:
            self._conclude(p, False)
            return True
        found = self._follow_ray(p, final=False)
        found = found or (p.iteration > 20 and self._ends_in_pole(p))
        p.next_probe = p.iteration + 4 if found else 2 * p.iteration
        return found

    def _conclude(self, p: Point, stationary: bool) -> None:
        # So far out, a gradient vanishes by underflow.
        stationary = stationary and np.abs(p.x / self._instance.scale).max() < _FARTHEST
        p.ending = endings.STATIONARY if stationary else endings.STALLED
        if self._instance.feasibility or self._follow_ray(p, final=True):
            return
        if not stationary:
            self._ends_in_pole(p)

    def _ends_in_pole(self, p: Point) -> bool:
        if (pole := self._escape.pole_near(p.x)) is not None:
            p.ending, p.pole = endings.UNBOUNDED, pole
        return pole is not None

    def _follow_ray(self, p: Point, *, final: bool) -> bool:
        """Move outward if f falls along a ray, or say how the descent ends there."""
        instance, slack, noise = self._instance, self._slack(p), 100 * _NOISE * self._size(p)
        for d in self._escape.rays(p.x, p.origin):
            gain = p.at.true - self.objective.value(p.x + 9 * d).true
            if not gain >= -noise:
                continue
            gap = p.at.true - self._escape.limit_along(p.x, d)
            if gap == math.inf:
                p.ending, p.ray = endings.UNBOUNDED, d
                return True
            size = np.abs(d / instance.scale).max()
            far = size > 1e8 * max(np.abs(p.origin / instance.scale).max(), 1)
            if gap <= 0.1 * slack:
                checked = p.ending == endings.STATIONARY or (final and self._near_bound(p))
                if checked and (gap > noise or (far and gap >= -noise)):
                    p.ending, p.ray = endings.NOT_ATTAINED, d
                    return True
                continue
            if size > _FARTHEST or (not gain > 0.01 * slack and math.isnan(gap)):
                continue
            # What is left usually falls like 1/t. Short moves let the direction improve meanwhile.
            length = min(max(gap / (0.05 * slack), 9.0), 1e3) if final and gap > 0 else 9.0
            x = instance.nearest(p.x + length * d, self._reach(p.x + length * d) ** 2)
            if x is not None and self._try(p, x):
                p.ending, p.mark, p.recent = endings.RUNNING, math.inf, np.empty(0)
                p.steps, p.changes, p.warm = p.steps[:0], p.changes[:0], np.zeros_like(p.warm)
                return True
        return False
