"""exp(Aᵢ·x + bᵢ)."""

import math

import numpy as np

from distsum.compiled.kernels import Kernel
from distsum.compiled.linear import row_dot
from distsum.compiled.structs import Doubles
from distsum.core.types import Array
from distsum.model.terms.rows import Form, Leading, Local, Path, TermData
from distsum.model.terms.single_index import SingleIndex, SingleIndexRows, bend, slope
from distsum.sets.activity import ActivityBounds

_EXP_POWER = 1e6  # exp(rate·t) is ranked as the power rate times this: above all real powers
_LARGEST = 700.0  # of an argument; exp overflows a little above it


@Kernel
def _value(t: TermData, i: int, x: Doubles, memo: Doubles, exact: int) -> float:
    z = row_dot(t.A, i, x) + t.b[i]
    t.first_derivative = t.second_derivative = math.exp(min(max(z, -_LARGEST), _LARGEST))
    return t.first_derivative


class ExpRows(SingleIndexRows):
    name = "Exp"
    kernels = (_value, slope, bend)
    never_negative = never_flat = True

    def local(self, z: Array) -> Local:
        value = np.exp(np.clip(z, -_LARGEST, None))
        return Local(value[:, 0], value, value)

    def curvature(self, activity: ActivityBounds) -> tuple[bool, bool]:
        return True, False

    def quasi_convex(self, sense: int, activity: ActivityBounds) -> bool:
        return True

    def convex_over_affine(self) -> bool:
        return True  # its logarithm is convex

    def zero_set(self, i: int) -> Form | None:  # type: ignore[override]
        return None

    def level_rows(self, sense: int, level: Array) -> Form:
        return self.at_most(sense, np.log(np.maximum(level, 0)))

    def least(self, sense: int, activity: ActivityBounds, by_lp: bool) -> Array:
        return sense * np.exp(sense * activity.least(*self.form, sense, by_lp=by_lp))

    def leading(self, path: Path) -> Leading:
        return leading_exponential(path(self.form))


def leading_exponential(argument: Leading) -> Leading:
    coefficient, power = argument
    value = np.where(power == 0, np.exp(coefficient), 1.0)
    return Leading(value, np.where(power > 0, _EXP_POWER * coefficient, 0.0))


class Exp(SingleIndex):
    """Row i is exp(Aᵢ·x + bᵢ)."""

    _kind, _Rows = "exp", ExpRows
