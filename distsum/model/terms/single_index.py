"""Single-index terms, whose row i depends on x only through the *index* Aᵢ·x + bᵢ.

They share their gradient and Hessian kernels, which read the two derivatives by the index that the
value kernel has left. `Affine` is the index itself, and univariate.py has the nonlinear ones.
"""

from typing import Any

import numpy as np

from distsum.compiled.kernels import Kernel
from distsum.compiled.linear import add_row, add_row_square, row_dot, rows_of
from distsum.compiled.products import row_norms
from distsum.compiled.structs import Doubles, shifted
from distsum.core.errors import InputError
from distsum.core.types import Array
from distsum.inputs.arrays import LazyRows, dense, describe, finite, numbers, vector, whole
from distsum.model.functions.base import Leading
from distsum.model.term_data import TermData
from distsum.model.terms.base import Term
from distsum.model.terms.residuals import NormRows
from distsum.model.terms.rows import Built, Form, Local, Path, TermBuilder, TermRows
from distsum.process.control import check_interrupt
from distsum.sets.activity import MOST_MINIMISERS, ActivityBounds
from distsum.sets.fractional import least_ratio


def matrix(name: str, value: Any) -> Any:
    """Return a checked m×n matrix. A plain list of n numbers is one row."""
    array = numbers(name, value)
    if array.ndim == 1:
        array = whole(name, array).reshape(1, -1)
    if array.ndim != 2 or 0 in array.shape:
        raise InputError(f"{name} must be an m×n matrix, but has {describe(array.shape)}")
    return array if isinstance(array, LazyRows) else finite(name, array)


class SingleIndex(Term):
    """A term with an m×n matrix A and m constants b."""

    _arrays = ("A", "b")

    def __init__(self, A: Any, b: Any = 0) -> None:
        self.A = matrix("A", A)
        self.m, self.n = self.A.shape
        self.b = finite("b", vector("b", 0 if b is None else b, self.m, "row of A"))


@Kernel
def gradient(t: TermData, i: int, x: Doubles, memo: Doubles, weight: float, out: Doubles) -> float:
    add_row(out, weight * t.first_derivative, t.A, i)
    return 0.0


@Kernel
def _combine(
    t: TermData, i: int, x: Doubles, weight: float, other: Doubles, factor: float, out: Doubles
) -> float:
    row, own, total = shifted(t.A.data, i * t.n), weight * t.first_derivative, 0.0
    for j in range(t.n):
        entry = out[j] = own * row[j] + factor * other[j]
        total += entry * entry
    return total


@Kernel
def hessian(
    t: TermData, i: int, x: Doubles, memo: Doubles, weight: float, out: Doubles, full: int
) -> float:
    factor = weight * t.second_derivative
    # Where the derivative is infinite, a negative curvature would swamp the rest of the Hessian.
    if factor > 0.0 or (factor < 0.0 and not t.steep):
        add_row_square(out, factor if full else abs(factor), t.A, i, full)
    return 0.0


class SingleIndexRows(TermRows):
    """The rows of a single-index term."""

    @property
    def form(self) -> Form:
        """The indices Ax + b."""
        return Form(self.fields["A"], self.fields["b"])

    def fill(self, data: TermData, scale: Array) -> None:
        data.A, data.b = rows_of(self.form.A), self.form.b
        if isinstance(self.form.A, np.ndarray):
            data.along_row, self.combine = 1, _combine

    def inner(self) -> Form:
        return self.form

    def single_index(self) -> Form:
        return self.sign_form() or self.form

    def argument_rows(self) -> TermRows:
        rows = AffineRows(self.first, self.m, self.n, A=self.form.A, b=self.form.b)
        rows.whole = self.whole
        return rows

    def absolute(self) -> TermRows:
        A, b = self.form
        A = A[:, None] if isinstance(A, np.ndarray) else A
        rows = NormRows(self.first, self.m, self.n, A=A, b=b[:, None])
        rows.whole = self.whole
        return rows

    def _row(self, i: int) -> Form:
        return Form(self.form.A[i : i + 1], self.form.b[i : i + 1])


@Kernel
def _affine_value(t: TermData, i: int, x: Doubles, memo: Doubles, exact: int) -> float:
    return row_dot(t.A, i, x) + t.b[i]


class AffineRows(SingleIndexRows):
    """The rows Aᵢ·x + bᵢ."""

    name = "Affine"
    kernels = (_affine_value, gradient, hessian)
    affine = lipschitz = has_perspective = True

    def build(self, builder: TermBuilder[Built]) -> Built:
        return builder.affine(self.form)

    def fill(self, data: TermData, scale: Array) -> None:
        super().fill(data, scale)
        data.first_derivative = 1.0

    def local(self, z: Array) -> Local:
        return Local(z[:, 0], np.ones_like(z), np.zeros_like(z))

    def curvature(self, activity: ActivityBounds) -> tuple[bool, bool]:
        return True, True

    def sign_form(self) -> Form:
        return self.form

    def zero_set(self, i: int) -> Form:
        return self._row(i)

    def least(self, sense: int, activity: ActivityBounds, by_lp: bool) -> Array:
        return activity.least(*self.form, sense, by_lp=by_lp, minimisers=self.minimisers)

    def least_ratio(
        self, sign: Array, side: Array, denominator: TermRows, activity: ActivityBounds, by_lp: bool
    ) -> Array:
        """Minimise each linear ratio by linear programming."""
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

    def _affine_form(self) -> Form:
        return Form(self.A, self.b)
