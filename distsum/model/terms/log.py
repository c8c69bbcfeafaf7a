"""ln(Aᵢ·x + bᵢ)."""

import math

import numpy as np

from distsum.compiled.kernels import Kernel
from distsum.compiled.linear import row_dot
from distsum.compiled.structs import Doubles
from distsum.core.types import Array
from distsum.model.terms.rows import Form, Leading, Local, Path, TermData
from distsum.model.terms.single_index import SingleIndex, SingleIndexRows, bend, slope
from distsum.sets.activity import ActivityBounds

_LOG_POWER = 1e-7  # ln t is ranked as this power of t: above constants, below all real powers


@Kernel
def _value(t: TermData, i: int, x: Doubles, memo: Doubles, exact: int) -> float:
    change = row_dot(t.A, i, x)
    z = change + t.b[i]
    if not z > 0.0:
        t.first_derivative, t.second_derivative = 1.0, 0.0
        return math.nan
    t.first_derivative, t.second_derivative = 1.0 / z, -1.0 / (z * z)
    return math.log1p(change) if t.b[i] == 1.0 else math.log(z)


class LogRows(SingleIndexRows):
    name = "Log"
    kernels = (_value, slope, bend)
    open_domain = never_flat = True

    @property
    def base(self) -> Array:
        """ln(1 + gx)/x is near g for small x, where 1 + gx has rounded gx away."""
        return 1.0 * (self.form.b == 1)

    def local(self, z: Array) -> Local:
        base = self.base
        whole = z + base[:, None]
        whole[~(whole > 0)] = np.nan
        value = np.log(whole[:, 0])
        np.log1p(z[:, 0], out=value, where=(base > 0) & ~np.isnan(value))
        return Local(value, 1 / whole, -1 / whole**2)

    def curvature(self, activity: ActivityBounds) -> tuple[bool, bool]:
        return False, True

    def quasi_convex(self, sense: int, activity: ActivityBounds) -> bool:
        return True

    def domain(self) -> Form:
        return self.form

    def sign_form(self) -> Form:
        return Form(self.form.A, self.form.b - 1)

    def level_rows(self, sense: int, level: Array) -> Form:
        return self.at_most(sense, np.exp(level))

    def least(self, sense: int, activity: ActivityBounds, by_lp: bool) -> Array:
        extreme = sense * activity.least(*self.form, sense, by_lp=by_lp)
        return sense * np.log(np.maximum(extreme, 0))

    def leading(self, path: Path) -> Leading:
        return leading_logarithm(path(self.form))


def leading_logarithm(argument: Leading) -> Leading:
    coefficient, power = argument
    value = np.where(power == 0, np.log(coefficient), power)
    return Leading(np.where(coefficient > 0, value, np.nan), _LOG_POWER * (power != 0))


class Log(SingleIndex):
    """Row i is ln(Aᵢ·x + bᵢ), defined where the argument is positive."""

    _kind, _Rows = "log", LogRows
