"""Descent from one start, to a point whose first-order conditions have been checked.

It begins with spectral steps in a diagonal metric, which cost one pass over the data, and goes on
to Newton or quasi-Newton steps when those are cheap or the first kind is slow. Kinks are smoothed,
less and less, until the smoothing no longer shows in the value.
"""

import copy
import math

import numpy as np

from distsum.certificates.recession import RecessionSearch
from distsum.core.types import Array
from distsum.methods.gradient import endings, settings
from distsum.methods.gradient.directions import Directions, Measure
from distsum.methods.gradient.gauge import Gauge
from distsum.methods.gradient.search import Search
from distsum.methods.gradient.state import Point
from distsum.prepare.objective import Objective
from distsum.prepare.presolved import PresolvedProblem


class Descent:
    """Collective throughout. When `proving`, it goes on until its tangent gives a bound."""

    def __init__(self, presolved: PresolvedProblem, tol: float, *, proving: bool = False) -> None:
        self.proving = proving
        self._instance, self.gauge = presolved, Gauge(presolved, tol)
        presolved.block.bind_curvature()
        self.objective = Objective(presolved)
        self._directions = Directions(presolved, self.objective)
        self._search = Search(presolved.region, self.objective, self._directions)
        self.escape = RecessionSearch(presolved, self.objective)

    def begin(self, x: Array) -> Point:
        presolved, gauge, smoothing = self._instance, self.gauge, 0.0
        at = self.objective.gradient(x, 0.0)
        if math.isnan(gauge.unit) and at.smooth < math.inf:
            gauge.find_unit(self.objective, at)
        if presolved.kinked and not presolved.feasibility and at.smooth < math.inf:
            smoothing = settings.FIRST_SMOOTHING * max(at.size, gauge.unit) / presolved.m
            at = self.objective.gradient(x, smoothing)
        nothing = np.empty((0, presolved.n))
        p = Point(x, x, at, presolved.project.new_warm(), nothing, nothing, smoothing)
        p.probed_size = max(gauge.distance(x), 1.0)
        if at.smooth == math.inf:
            p.ending = endings.OUTSIDE
        elif presolved.feasibility and at.unmet == 0:
            p.ending = endings.FEASIBLE
        return p

    def iterate(self, before: Point) -> Point:
        p, feasibility = copy.copy(before), self._instance.feasibility
        p.iteration, p.step = p.iteration + 1, 0.0
        if p.iteration > self._directions.patience:
            p.second_order = 1
        if p.polishing:
            return self._polished(p)
        gap = abs(p.at.true - self._instance.bound)
        if not feasibility and gap <= settings.AT_BOUND * self.gauge.slack(p):
            self._conclude(p, True)
        elif feasibility or not self._probed(p, before.step):
            self._step(p)
        if p.ending != endings.RUNNING:
            return p
        if feasibility and p.at.unmet == 0:
            p.ending = endings.FEASIBLE
        elif p.iteration > self._directions.most_iterations:
            self._conclude(p, self.gauge.is_stationary(p))
        elif p.at.smooth < p.mark - settings.PROGRESS * self.gauge.slack(p):
            p.mark, p.mark_iteration = p.at.smooth, p.iteration
        elif p.iteration - p.mark_iteration > self._directions.stall_after(p):
            self._conclude(p, self.gauge.is_stationary(p))
        return p

    def _step(self, p: Point) -> None:
        directions, gauge, slack = self._directions, self.gauge, self.gauge.slack(p)
        measure = directions.measure(p, gauge.reach(p.x), gauge.size(p))
        d = (directions.second_order if p.second_order else directions.spectral)(p, measure)
        gain = math.inf if d is None else -float(p.at.gradient @ d)
        sharp = p.blur <= settings.SHARP * slack
        solved = min(settings.STAGE_BLUR * p.blur, settings.STAGE_SMOOTHING * p.smoothing)
        if not sharp and gain <= solved:
            return self._sharpen(p, measure)
        settled = d is not None and sharp and gain <= settings.PROGRESS * slack
        if settled and not p.second_order:  # the step's own residual tells when a check may pass
            residual = float(np.linalg.norm(measure.reach * measure.metric * d))
            settled = residual <= settings.CHECK_RESIDUAL * slack * p.spectral
        if settled and gauge.is_stationary(p):
            return self._conclude(p, True)
        moved = d is not None and self._search.along(p, d, measure)
        if not p.second_order:
            p.second_order = not moved
            return None
        if moved and not settled:
            return None
        # The model sees no way on, but the check disagrees: fall back on the gradient itself.
        value, plain = p.at.smooth, directions.spectral(p, measure)
        if plain is not None and self._search.along(p, plain, measure, modelled=False):
            moved = moved or p.at.smooth < value
        if moved:
            return None
        if not sharp:
            return self._sharpen(p, measure)
        certain = self._newton_is_done(p, gain, measure, slack)
        return self._conclude(p, certain or gauge.is_stationary(p))

    def _newton_is_done(self, p: Point, gain: float, measure: Measure, slack: float) -> bool:
        """A negligible Newton step is the first-order check in the Hessian's own norm."""
        return bool(
            self._directions.exact
            and p.damping <= settings.UNDAMPED
            and abs(gain) <= settings.NEGLIGIBLE * slack
            and np.abs(p.at.gradient * measure.reach).max() <= settings.NO_DIGITS * slack
        )

    def _sharpen(self, p: Point, measure: Measure) -> None:
        """The minimiser is nearly linear in the smoothing: extrapolate."""
        p.smoothing, p.mark, p.recent = p.smoothing / settings.SHARPENING, math.inf, np.empty(0)
        p.at = self.objective.gradient(p.x, p.smoothing)
        earlier, p.smoothed_x = p.smoothed_x, p.x
        if earlier.size:
            ahead = p.x + (p.x - earlier) / settings.SHARPENING
            self._search.to(p, self._directions.project(p, ahead, 1 / measure.metric))

    def _probed(self, p: Point, last_step: float) -> bool:
        """Now and then, and whenever x has grown a lot, look for a ray or a pole."""
        size = self.gauge.distance(p.x)
        grown = size >= settings.PROBE_GROWTH * p.probed_size
        if p.iteration < p.next_probe and not grown:
            return False
        p.probed_size = max(size, p.probed_size)
        if size > settings.FARTHEST:
            self._conclude(p, False)
            return True
        short = last_step < settings.CLOSING_IN * self.gauge.reach(p.x).min()
        closing_in = short and p.second_order and self._directions.exact and not grown
        found = not closing_in and self._follow_ray(p, final=False)
        found = found or (p.iteration > settings.POLES_AFTER and self._ends_in_pole(p))
        p.next_probe = p.iteration + settings.PROBE_AGAIN if found else 2 * p.iteration
        return found

    def _conclude(self, p: Point, stationary: bool) -> None:
        stationary = stationary and self.gauge.distance(p.x) < settings.FARTHEST
        p.ending = endings.STATIONARY if stationary else endings.STALLED
        if self._instance.feasibility or self._follow_ray(p, final=True):
            return
        if not stationary:
            self._ends_in_pole(p)
        elif self.proving and p.at.true - self._instance.bound > self.gauge.slack(p):
            newton = p.second_order and self._directions.exact
            p.polishing = settings.NEWTON_POLISHES if newton else settings.POLISHES
            p.ending, p.recent, p.damping = endings.RUNNING, np.empty(0), settings.DAMPING[0]

    def _polished(self, p: Point) -> Point:
        """The value has all but stopped falling, and no step raises it beyond rounding."""
        directions, gauge = self._directions, self.gauge
        measure = directions.measure(p, gauge.reach(p.x), gauge.size(p))
        d, moved = directions.spectral(p, measure), False
        if d is not None and not gauge.is_level(p, measure.metric * d / p.spectral):
            if directions.exact and p.polishing <= settings.NEWTON_POLISHES:
                p.second_order = 1
            d = directions.second_order(p, measure) if p.second_order else d
            moved = d is not None and self._search.along(p, d, measure)
        p.polishing = p.polishing - 1 if moved else 0
        p.ending = endings.RUNNING if p.polishing else endings.STATIONARY
        return p

    def _ends_in_pole(self, p: Point) -> bool:
        if (pole := self.escape.pole_near(p.x)) is not None:
            p.ending, p.pole = endings.UNBOUNDED, pole
        return pole is not None

    def _follow_ray(self, p: Point, *, final: bool) -> bool:
        """Move outward if f falls along a ray, or say how the descent ends there."""
        gauge = self.gauge
        slack, noise = gauge.slack(p), settings.RAY_NOISE * gauge.size(p)
        for d in self.escape.rays(p.x, p.origin):
            gain = p.at.true - self.objective.value(p.x + settings.RAY_STEP * d).true
            if not gain >= -noise:
                continue
            gap, size = p.at.true - self.escape.limit_along(p.x, d), gauge.distance(d)
            if gap == math.inf:
                p.ending, p.ray = endings.UNBOUNDED, d
                return True
            if gap <= settings.LIMIT_REACHED * slack:
                bounded = final and p.at.true - self._instance.bound <= slack
                far = size > settings.FAR * max(gauge.distance(p.origin), 1)
                falls = gap > noise or (far and gap >= -noise)
                if falls and (p.ending == endings.STATIONARY or bounded):
                    p.ending, p.ray = endings.NOT_ATTAINED, d
                    return True
                continue
            aimless = not gain > settings.PROGRESS * slack and math.isnan(gap)
            if size > settings.FARTHEST or aimless:
                continue
            # What is left usually falls like 1/t. Short moves let the direction improve meanwhile.
            needed = 2 * gap / (settings.LIMIT_REACHED * slack) if final and gap > 0 else 0.0
            y = p.x + min(max(needed, settings.RAY_STEP), settings.LONGEST_RAY_STEP) * d
            if self._search.to(p, self._instance.nearest(y, gauge.reach(y) ** 2)):
                p.ending, p.mark, p.recent = endings.RUNNING, math.inf, np.empty(0)
                p.steps, p.changes, p.warm = p.steps[:0], p.changes[:0], np.zeros_like(p.warm)
                return True
        return False
