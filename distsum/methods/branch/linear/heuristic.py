"""The primal heuristic of the linear relaxation: incumbents and rays from points z of the cone.

An LP's solution may be a ray (t = 0), or zero some denominator. The objective then has a value
there only as a limit, which is approached from a point inside the set.
"""

import numpy as np

from distsum.core.tolerances import CANCELLATION
from distsum.core.types import Array
from distsum.methods.branch.feasibility import LARGE_BOUND, ROW_TOLERANCE
from distsum.methods.branch.incumbent import LIMIT_APPROACH, Incumbent, Ray
from distsum.methods.branch.linear.cone import ConeLP
from distsum.methods.branch.linear.problem import HomogeneousForm

_FAR_OUT = 1e-3  # a point whose t is below this share of its size may be running along a ray
_APPROACH_DISTANCES = 10.0 ** -np.arange(17)  # from a limit point, down to the rounding error
# The incumbent surely tells a denominator from zero if it exceeds this share of its terms.
_SAFE_DENOMINATOR = 10 * ROW_TOLERANCE
_RAY_RADIUS = 10  # times a far point's t: by this a ray's denominators may differ from the point's
# The error of an LP's objective, as shares of its value and, for cancellation, of the total weight.
_VALUE_ROUNDING, _WEIGHT_ROUNDING = 1e-12, 1e-14


class ConeHeuristic:
    def __init__(self, form: HomogeneousForm, cone: ConeLP, incumbent: Incumbent) -> None:
        self._form, self._cone, self._incumbent = form, cone, incumbent
        self._finite_point: Array | None = None
        self._examined_value = np.inf  # of the incumbent that `find_ray` last examined

    def offer(self, z: Array) -> None:
        """Offer the incumbent the point z, or points that approach it."""
        form, incumbent = self._form, self._incumbent
        d = form.denominators @ z
        is_finite = z[-1] > CANCELLATION * np.abs(z).max()
        if not d.min() > CANCELLATION * d.max():
            if is_finite:  # a tiny constant may still keep the denominator from zero
                incumbent.offer(form.x_of(_normalised(z)))
            self.approach(z, None)
            return
        ratios = form.numerators @ z / d
        value = float(form.weights @ ratios)
        if not value <= incumbent.value + self._rounding(value):
            return
        if is_finite:
            incumbent.offer(form.x_of(_normalised(z)))
        elif incumbent.ray is None or value < incumbent.ray.limit - self._rounding(value):
            origin = self._get_finite_point()
            # An LP may return a ray although a finite point has the same value.
            point = self._cone.attaining_point(ratios, d / d.max())
            if point is not None and point[-1] * LARGE_BOUND > np.abs(point).max():
                incumbent.offer(form.x_of(_normalised(point)))
            self.approach(z, origin)

    def approach(self, z: Array, origin: Array | None) -> None:
        """Offer a point z + ε·origin with a value near the limit for ε → 0; and z, if it is a ray.

        `origin` has t > 0, and decides the values of the ratios that are 0/0 at z.
        """
        form, incumbent = self._form, self._incumbent
        origin = self._get_finite_point() if origin is None else origin
        if origin is None or not all(0 < np.abs(v).max() < np.inf for v in (z, origin)):
            return
        z = _normalised(z)
        points = z + _APPROACH_DISTANCES[:, None] * (origin / np.abs(origin).max())
        d = points @ form.denominators.T
        terms = np.abs(points) @ np.abs(form.denominators.T)
        usable = (d > _SAFE_DENOMINATOR * terms).all(axis=1) & (points[:, -1] > 0)
        if not usable.any():
            return
        points = points[usable]
        values = (points @ form.numerators.T / d[usable]) @ form.weights
        limit = float(values.min())
        rounding = self._rounding(limit)
        if not limit <= incumbent.value + rounding:
            return
        margin = LIMIT_APPROACH * incumbent.tolerance(limit)
        t_if_near = np.where(values <= limit + margin, points[:, -1], -1.0)
        incumbent.offer(form.x_of(points[np.argmax(t_if_near)]))
        is_reached = incumbent.value <= limit + 2 * margin + rounding
        is_falling = values[-1] <= limit + rounding < values[0]
        is_ray = np.isinf(np.where(z > 0, form.upper, form.lower)[z != 0]).all()
        if is_ray and is_reached and is_falling:
            incumbent.offer_ray(Ray(z[:-1] * form.scale, limit, rounding))

    def find_ray(self) -> None:
        """Find the ray, if there is one, along which a local solver has carried x far out."""
        incumbent = self._incumbent
        is_new = incumbent.value != self._examined_value
        if incumbent.x is None or incumbent.ray is not None or not is_new:
            return
        z = self._form.z_of(incumbent.x)
        z /= (self._form.denominators @ z).max()
        if z[-1] < _FAR_OUT and (ray := self._cone.ray_near(z, _RAY_RADIUS * z[-1])) is not None:
            self.approach(ray, z)
        self._examined_value = incumbent.value

    def _rounding(self, value: float) -> float:
        """Return the error of an objective value from an LP: relative, and from cancellation."""
        return _VALUE_ROUNDING * abs(value) + _WEIGHT_ROUNDING * float(self._form.weights.sum())

    def _get_finite_point(self) -> Array | None:
        """Return some z with t = 1: the incumbent, unless that is far out."""
        if self._finite_point is None and self._incumbent.x is not None:
            z = self._form.z_of(self._incumbent.x)
            self._finite_point = z if np.abs(z).max() * _FAR_OUT < 1 else None
        if self._finite_point is None:
            self._finite_point = self._cone.finite_point()
        return self._finite_point


def _normalised(z: Array) -> Array:
    """Return z with a largest entry of 1, and with zeros in place of rounding errors."""
    z = z / np.abs(z).max()
    return np.where(np.abs(z) > CANCELLATION, z, 0.0)
