"""The best feasible point so far, and how the solutions of LPs become candidates for it."""

import numpy as np

from distsum.compiled.products import values_at
from distsum.core.types import Array
from distsum.methods.branch.incumbent import NEAR_LIMIT, Incumbent
from distsum.methods.branch.linear.cone import Cone
from distsum.methods.branch.linear.form import Form
from distsum.methods.branch.linear.problem import LinearRatios
from distsum.methods.branch.linear.program import LOOSE
from distsum.methods.branch.mending import FEASIBLE, Mender

_ZERO = 1e-11  # an entry of z this small, relative to the largest, is rounding
_STEPS = 10.0 ** -np.arange(17)[:, None]  # the distances from which a limit is approached
_FAR = 1e-3  # a point whose t is below this share of its denominators may be running off
_NEAR_RAY = 10.0  # times that share: by which the ray's denominators may differ from the point's
_SOUND = 10 * FEASIBLE  # of its terms: a denominator that `_value_at` will surely tell from zero
_TIE = 1e-12, 1e-14  # of a value, and of the ratios' weights: what rounding can explain


class LinearIncumbent(Incumbent):
    def __init__(
        self, problem: LinearRatios, form: Form, cone: Cone, tol: float, floor: float
    ) -> None:
        super().__init__(tol, floor)
        self.limit = np.inf  # the value at the end of a ray, if no finite point does as well
        self.ray = np.zeros(len(form.scale))  # its direction
        self._problem, self._form, self._cone = problem, form, cone
        self._mender, self._denominator_sizes = Mender(problem.region, form.scale), abs(problem.D)
        self._anchor: Array | None = None
        self._examined = np.inf  # the value at which `look_beyond` last looked

    def offer(self, x: Array) -> None:
        x = np.clip(np.asarray(x, dtype=float), self._problem.lb, self._problem.ub)
        if not self._value_at(x) < self.value:
            return
        feasible = self._mender.mended(x)
        if feasible is not None:
            self.adopt(feasible, self._value_at(feasible))

    def adopt(
        self, x: Array | None, value: float, limit: float = np.inf, ray: Array | None = None
    ) -> None:
        """Take in what has been checked already, here or on another rank."""
        if value < self.value:
            self.x, self.value = x, value
        if limit < self.limit and ray is not None:
            self.limit, self.ray = limit, ray
        if self.x is not None and self.limit < np.inf:
            # Far enough along the ray, rounding alone ties with the limit.
            is_near = np.abs(self.x / self._form.scale).max() < LOOSE
            if self.value < self.limit + (1 if is_near else -1) * self._tie(self.limit):
                self.limit = np.inf

    def offer_solution(self, z: Array) -> None:
        """Offer a point of the cone, which may be a ray or a zero of some denominator."""
        form = self._form
        d = form.denominators @ z
        if not d.min() > _ZERO * d.max():
            if z[-1] > _ZERO * np.abs(z).max():  # a denominator may be kept from zero by an epsilon
                self._offer_finite(z)
            self.approach(z, None)
            return
        ratios = form.numerators @ z / d
        value = float(form.weights @ ratios)
        if not value <= self.value + self._tie(value):
            return
        if z[-1] > _ZERO * np.abs(z).max():
            self._offer_finite(z)
        elif value < self.limit - self._tie(value):
            # An LP may return a ray although a finite point ties with it.
            anchor = self._get_anchor()
            tie = self._cone.attaining_point(ratios, d / d.max())
            if tie is not None and tie[-1] * LOOSE > np.abs(tie).max():
                self._offer_finite(tie)
            self.approach(z, anchor)

    def approach(self, z: Array, side: Array | None) -> None:
        """Offer points ever nearer to z, where the objective may exist only as a limit.

        They come from `side`, a point with t > 0, which decides the ratios that are 0/0 at z.
        """
        side = self._get_anchor() if side is None else side
        if side is None or not all(0 < np.abs(v).max() < np.inf for v in (z, side)):
            return
        z = _cleaned(z)
        points = z + _STEPS * (side / np.abs(side).max())
        form = self._form
        d = points @ form.denominators.T
        sound = (d > _SOUND * (np.abs(points) @ np.abs(form.denominators.T))).all(axis=1)
        sound &= points[:, -1] > 0
        if not sound.any():
            return
        points = points[sound]
        values = (points @ form.numerators.T / d[sound]) @ form.weights
        limit = float(values.min())
        if not limit <= self.value + self._tie(limit):
            return
        margin = NEAR_LIMIT * self.tolerance(limit)
        near = values <= limit + margin
        nearest = points[np.argmax(np.where(near, points[:, -1], -1.0))]
        self.offer(nearest[:-1] / nearest[-1] * form.scale)
        reached = self.value <= limit + 2 * margin + self._tie(limit)
        still_falling = values[-1] <= limit + self._tie(limit) < values[0]
        is_ray = np.isinf(np.where(z > 0, form.upper, form.lower)[z != 0]).all()
        if is_ray and reached and still_falling:
            self.adopt(None, np.inf, limit, z[:-1] * form.scale)

    def look_beyond(self) -> None:
        """Find the ray, if there is one, along which a local solver has carried x far out."""
        if self.x is None or self.value == self._examined or self.limit < np.inf:
            return
        z = np.append(self.x / self._form.scale, 1.0)
        z /= (self._form.denominators @ z).max()
        if z[-1] < _FAR:
            ray = self._cone.ray_near(z, _NEAR_RAY * z[-1])
            if ray is not None:
                self.approach(ray, z)
        self._examined = self.value

    def _tie(self, value: float) -> float:
        """The difference from `value` that rounding can explain."""
        return _TIE[0] * abs(value) + _TIE[1] * float(self._form.weights.sum())

    def _get_anchor(self) -> Array | None:
        """Any z with t = 1."""
        if self._anchor is None and self.x is not None:
            z = np.append(self.x / self._form.scale, 1.0)
            self._anchor = z if np.abs(z).max() * _FAR < 1 else None
        if self._anchor is None:
            self._anchor = self._cone.finite_point()
        return self._anchor

    def _offer_finite(self, z: Array) -> None:
        z = _cleaned(z)
        self.offer(z[:-1] / z[-1] * self._form.scale)

    def _value_at(self, x: Array) -> float:
        """The objective, or inf where a denominator cannot be told from zero."""
        problem = self._problem
        if not np.isfinite(x).all():
            return np.inf
        d = problem.D @ x + problem.d0
        lost = d <= FEASIBLE * (self._denominator_sizes @ np.abs(x) + np.abs(problem.d0))
        for i in np.flatnonzero(lost).tolist():
            if not (clearance := problem.clearance(i)):
                return np.inf
            d[i] = max(values_at(problem.D[[i]], problem.d0[[i]], x)[0], clearance)
        return float(((problem.N @ x + problem.n0) / d).sum())


def _cleaned(z: Array) -> Array:
    """z with length 1 and without the rounding that stands where zeros belong."""
    z = z / np.abs(z).max()
    return np.where(np.abs(z) > _ZERO, z, 0.0)
