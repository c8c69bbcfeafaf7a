"""(Aᵢ·x + bᵢ)^p."""

import math
from typing import Any

import numpy as np

from distsum.compiled.kernels import Kernel
from distsum.compiled.linear import row_dot, row_size
from distsum.compiled.products import product_size, row_norms
from distsum.compiled.structs import Doubles
from distsum.core.errors import InputError
from distsum.core.types import Array
from distsum.inputs.arrays import scalar
from distsum.model.terms.rows import Form, Leading, Local, Mask, Path, TermData
from distsum.model.terms.single_index import SingleIndex, SingleIndexRows, bend, slope
from distsum.sets.activity import ActivityBounds


@Kernel
def _value(t: TermData, i: int, x: Doubles, memo: Doubles, exact: int) -> float:
    z, p = row_dot(t.A, i, x) + t.b[i], t.p
    if t.c[i] < 0.0:  # X holds this base at 0
        t.first_derivative, t.second_derivative, t.steep = 0.0, 0.0, 0
        return 0.0
    at = z  # where the derivatives are taken
    if p < 0.0 or p != math.floor(p):
        if p > 0.0 and z < 0.0 and -z <= 1e-12 * (row_size(t.A, i, x) + abs(t.b[i]) + t.c[i]):
            z = 0.0  # on the edge of the domain, to rounding
        if z < 0.0 or (z == 0.0 and p < 0.0):
            t.first_derivative, t.second_derivative, t.steep = 1.0, 0.0, 0
            return math.nan
        if p > 0.0:
            at = max(z, 1e-10 * t.c[i])
            t.steep = p < 1.0 and z <= at and z < 1e-9 * t.c[i]
    t.first_derivative = p * at ** (p - 1.0)
    t.second_derivative = p * (p - 1.0) * at ** (p - 2.0) if p != 1.0 else 0.0
    if not exact and z == 0.0 and p % 2.0 != 0.0:
        t.first_derivative = 1.0  # a flat point of a rising function still has a normal
    return z**p


class PowerRows(SingleIndexRows):
    name = "Power"
    kernels = (_value, slope, bend)

    def check(self) -> None:
        self.p = p = self.fields["p"]
        self._whole = p > 0 and p == int(p)  # defined for negative bases too
        self._even = self._whole and p % 2 == 0
        self.affine = p == 1
        self.never_negative = self._even or not self._whole
        self.open_domain = p < 0
        self.never_flat = p <= 1

    def fill(self, data: TermData, scale: Array) -> None:
        super().fill(data, scale)
        data.p, data.rescales = self.p, 1
        self._sizes = 1e-3 * (product_size(self.form.A, scale) + np.abs(self.form.b)) + 1e-100
        data.c = self._sizes

    def flatten_pinned(self, activity: ActivityBounds, inside: Array) -> None:
        if self.p > 0 and not self._whole:
            self._sizes[activity.pinned(*self.form, inside)] = -1.0

    def local(self, z: Array) -> Local:
        p = self.p
        if not self._whole:
            z = np.where(z > 0 if p < 0 else z >= 0, z, np.nan)
        bend = p * (p - 1) * z ** (p - 2) if p != 1 else np.zeros_like(z)
        return Local(z[:, 0] ** p, p * z ** (p - 1), bend)

    def curvature(self, activity: ActivityBounds) -> tuple[Mask, Mask]:
        if self._whole and not self._even and not self.affine:
            signs = activity.signs(*self.form)
            if (i := activity.first_negative(*self.form, signs)) is not None:
                signs[i] = 0.0
            return signs > 0, signs < 0
        return self.p >= 1 or self.p < 0, 0 < self.p <= 1

    def convex_over_affine(self) -> bool:
        return self.never_negative and (self.p >= 2 or self.p < 0)

    def quasi_convex(self, sense: int, activity: ActivityBounds) -> bool:
        if sense > 0 or not self._even:
            return True
        return activity.first_negative(*self.form, activity.signs(*self.form)) is None

    def domain(self) -> Form | None:
        return None if self._whole else self.form

    def sign_form(self) -> Form | None:
        return None if self.never_negative else self.form

    def level_rows(self, sense: int, level: Array) -> Form | None:
        if self._even:
            return None
        if self.p < 0:
            return self.at_most(-sense, np.maximum(level, 0) ** (1 / self.p))
        return self.at_most(sense, np.sign(level) * np.abs(level) ** (1 / self.p))

    def least(self, sense: int, activity: ActivityBounds, by_lp: bool) -> Array:
        def extreme(side: int) -> Array:
            return side * activity.least(*self.form, side, by_lp=by_lp)

        if self._even:
            low, high = extreme(1), extreme(-1)
            base = np.clip(0, low, high) if sense > 0 else np.maximum(-low, high)
        else:
            base = extreme(sense if self.p > 0 else -sense)
        return sense * (base if self._whole else np.maximum(base, 0)) ** self.p

    def holder(self) -> tuple[float, Array] | None:
        return (self.p, row_norms(self.form.A) ** self.p) if 0 < self.p <= 1 else None

    def leading(self, path: Path) -> Leading:
        coefficient, power = path(self.form)
        if not self._whole:
            coefficient = np.where(coefficient < 0, np.nan, coefficient)
        return Leading(coefficient**self.p, power * self.p)


class Power(SingleIndex):
    """Row i is (Aᵢ·x + bᵢ)^p.

    The base may be negative if p is a positive whole number. Otherwise it must be ≥ 0, and > 0 for
    a negative p.
    """

    _kind, _Rows, _constants = "power", PowerRows, ("p",)

    def __init__(self, A: Any, b: Any = 0, p: float | None = None) -> None:
        super().__init__(A, b)
        if p is None:
            raise InputError("p, the exponent, is missing")
        self.p = scalar("p", p)
        if self.p == 0:
            raise InputError("p is 0, which makes the term constant; use Affine for a constant")
