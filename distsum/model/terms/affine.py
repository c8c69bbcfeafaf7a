"""Aᵢ·x + bᵢ."""

import numpy as np

from distsum.compiled.kernels import Kernel
from distsum.compiled.linear import row_dot
from distsum.compiled.products import row_norms
from distsum.compiled.structs import Doubles
from distsum.core.types import Array
from distsum.inputs.arrays import dense
from distsum.model.terms.rows import Form, Leading, Local, Path, TermData, TermRows
from distsum.model.terms.single_index import SingleIndex, SingleIndexRows, bend, slope
from distsum.process.control import check_interrupt
from distsum.sets.activity import MOST_MINIMISERS, ActivityBounds
from distsum.sets.fractional import least_ratio


@Kernel
def _value(t: TermData, i: int, x: Doubles, memo: Doubles, exact: int) -> float:
    return row_dot(t.A, i, x) + t.b[i]


class AffineRows(SingleIndexRows):
    name = "Affine"
    kernels = (_value, slope, bend)
    affine = lipschitz = True

    def fill(self, data: TermData, scale: Array) -> None:
        super().fill(data, scale)
        data.first_derivative = 1.0

    def local(self, z: Array) -> Local:
        return Local(z[:, 0], np.ones_like(z), np.zeros_like(z))

    def curvature(self, activity: ActivityBounds) -> tuple[bool, bool]:
        return True, True

    def sign_form(self) -> Form:
        return self.form

    def least(self, sense: int, activity: ActivityBounds, by_lp: bool) -> Array:
        return activity.least(*self.form, sense, by_lp=by_lp, minimisers=self.minimisers)

    def least_ratio(
        self, sign: Array, side: Array, denominator: TermRows, activity: ActivityBounds, by_lp: bool
    ) -> Array:
        least = np.full(self.m, -np.inf)
        if not by_lp or not isinstance(denominator, AffineRows):
            return least
        for i in range(self.m):
            check_interrupt()
            (a, a0), (c, c0) = self.zero_set(i), denominator.zero_set(i)
            solution = least_ratio(
                activity.program,
                (sign[i] * dense(a)[0], sign[i] * a0[0]),
                (side[i] * dense(c)[0], side[i] * c0[0]),
            )
            least[i] = solution.bound
            if solution.x is not None and i < MOST_MINIMISERS:
                self.minimisers[i] = solution.x
        return least

    def holder(self) -> tuple[float, Array]:
        return 1.0, row_norms(self.form.A)

    def leading(self, path: Path) -> Leading:
        return path(self.form)


class Affine(SingleIndex):
    """Row i is Aᵢ·x + bᵢ. A is m×n, dense or sparse; b is a number or m numbers."""

    _kind, _Rows = "affine", AffineRows
