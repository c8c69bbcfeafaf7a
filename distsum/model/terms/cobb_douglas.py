"""The Cobb–Douglas term scaleᵢ·∏ⱼ xⱼ^exponentsᵢⱼ, with kernels for dense and for sparse exponents.

It is evaluated through logarithms, since a product of a thousand factors would overflow.
"""

import math
from typing import Any

import numpy as np
import scipy.sparse

from distsum.compiled.kernels import Kernel
from distsum.compiled.linear import add_outer, dot, row_columns, row_entries, rows_of
from distsum.compiled.products import column_moments, column_sums, product
from distsum.compiled.structs import Doubles, prefetch, scratch, shifted
from distsum.core.errors import InputError
from distsum.core.tolerances import ACCUMULATED_ROUNDING
from distsum.core.types import Array, Matrix
from distsum.inputs.arrays import LazyRows, chunks, dense, finite, vector
from distsum.model.functions.base import Leading
from distsum.model.functions.log import LOG_OF_ZERO
from distsum.model.term_data import TermData
from distsum.model.terms.base import Term
from distsum.model.terms.rows import KINK, Built, Form, Local, Path, TermBuilder, TermRows
from distsum.model.terms.single_index import AffineRows, matrix
from distsum.sets.activity import ActivityBounds

_DEGREE_SLACK = 1e-6  # by which a row of exponents may exceed 1, having been stored as float32
_STRIP = 64  # the entries that `_combine` computes between two rounds of prefetching


@Kernel
def _value(t: TermData, i: int, x: Doubles, memo: Doubles, exact: int) -> float:
    t.exact = exact
    if not exact:
        # The direction is that of the logarithm's gradient, exponents/x. Where some xⱼ = 0 it
        # becomes the normal of that face, which is a quasi-subgradient though no gradient exists.
        t.last = 1.0 if t.c[i] > 0.0 else 0.0
        return t.last
    n = t.n
    logs, inverses = shifted(memo, 1), shifted(memo, 1 + n)
    if memo[0] == 0.0:
        memo[0] = 1.0
        for j in range(n):
            logs[j] = math.log(x[j]) if x[j] > 0.0 else LOG_OF_ZERO
        for j in range(n):
            inverses[j] = 1.0 / max(x[j], KINK)
    logarithm = dot(shifted(t.A.data, i * n), logs, n)
    t.last, t.steep = t.c[i] * math.exp(logarithm), logarithm < 1e-100 * LOG_OF_ZERO
    return t.last


@Kernel
def _gradient(t: TermData, i: int, x: Doubles, memo: Doubles, weight: float, out: Doubles) -> float:
    n, factor = t.n, weight * t.last
    exponents, inverses = shifted(t.A.data, i * n), shifted(memo, 1 + n)
    if t.exact:
        for j in range(n):
            out[j] += factor * (exponents[j] * inverses[j])
    else:
        for j in range(n):
            out[j] += factor * (exponents[j] / max(x[j], KINK))
    return 0.0


@Kernel
def _combine(
    t: TermData, i: int, x: Doubles, weight: float, other: Doubles, factor: float, out: Doubles
) -> float:
    n, own, total = t.n, weight * t.last, 0.0
    exponents = shifted(t.A.data, i * n)
    # Dividing is slow enough to hide the loading of the next rows, if that is spread through it.
    for first in range(0, n, _STRIP):
        for line in range(first + n, first + n + _STRIP, 8):
            prefetch(exponents, line)
            prefetch(other, line)
        a, b, point, g = (
            shifted(exponents, first),
            shifted(other, first),
            shifted(x, first),
            shifted(out, first),
        )
        for j in range(min(_STRIP, n - first)):
            entry = g[j] = own * (a[j] / max(point[j], KINK)) + factor * b[j]
            total += entry * entry
    return total


@Kernel
def _hessian(
    t: TermData, i: int, x: Doubles, memo: Doubles, weight: float, out: Doubles, full: int
) -> float:
    """Add the Hessian value·(uuᵀ − diag(u/x)), where u = exponents/x."""
    n, factor, u = t.n, weight * t.last, t.scratch
    exponents, inverses = shifted(t.A.data, i * n), shifted(memo, 1 + n)
    if not full:
        for j in range(n):
            out[j] += abs(factor) * exponents[j] * inverses[j] * inverses[j]
        return 0.0
    for j in range(n):
        u[j] = exponents[j] * inverses[j]
        out[j * n + j] -= factor * u[j] * inverses[j]
    add_outer(out, factor, u, u, n)
    return 0.0


@Kernel
def _sparse_value(t: TermData, i: int, x: Doubles, memo: Doubles, exact: int) -> float:
    if not exact:
        t.last = 1.0 if t.c[i] > 0.0 else 0.0
        return t.last
    (columns, count), exponents, logarithm = row_columns(t.A, i), row_entries(t.A, i), 0.0
    for k in range(count):
        logarithm += exponents[k] * (
            math.log(x[columns[k]]) if x[columns[k]] > 0.0 else LOG_OF_ZERO
        )
    t.last, t.steep = t.c[i] * math.exp(logarithm), logarithm < 1e-100 * LOG_OF_ZERO
    return t.last


@Kernel
def _sparse_gradient(
    t: TermData, i: int, x: Doubles, memo: Doubles, weight: float, out: Doubles
) -> float:
    (columns, count), exponents, factor = row_columns(t.A, i), row_entries(t.A, i), weight * t.last
    for k in range(count):
        out[columns[k]] += factor * (exponents[k] / max(x[columns[k]], KINK))
    return 0.0


@Kernel
def _sparse_hessian(
    t: TermData, i: int, x: Doubles, memo: Doubles, weight: float, out: Doubles, full: int
) -> float:
    (columns, count), exponents = row_columns(t.A, i), row_entries(t.A, i)
    n, factor, u = t.n, weight * t.last, t.scratch
    for k in range(count):
        j = int(columns[k])
        u[k] = exponents[k] / max(x[j], KINK)
        if full:
            out[j * n + j] -= factor * u[k] / max(x[j], KINK)
            for other in range(k + 1):
                out[j * n + int(columns[other])] += factor * u[k] * u[other]
        else:
            out[j] += abs(factor) * u[k] / max(x[j], KINK)
    return 0.0


class CobbDouglasRows(TermRows):
    name = "CobbDouglas"
    kernels = (_value, _gradient, _hessian)
    combine: Kernel | None = _combine
    never_negative = log_arguments = True

    def check(self) -> None:
        self.scale, self.exponents = self.fields["scale"], self.fields["exponents"]
        if self.pattern() is not None:
            self.kernels, self.combine = (_sparse_value, _sparse_gradient, _sparse_hessian), None
        if self.scale.min() < 0:
            i = int(self.scale.argmin())
            raise InputError(f"scale[{self.first + i}] is {self.scale[i]:g}; it must be ≥ 0")
        if self.exponents.min() < 0:
            i, j = divmod(int(self.exponents.argmin()), self.n)
            value = self.exponents[i, j]
            raise InputError(f"exponents[{self.first + i}, {j}] is {value:g}; it must be ≥ 0")
        self.degree = self.exponents.sum(axis=1)
        if self.degree.max() > 1 + _DEGREE_SLACK:
            i = int(self.degree.argmax())
            raise InputError(
                f"exponents[{self.first + i}] sums to {self.degree[i]:.9g}; a row must sum to at "
                "most 1, or the term is not concave"
            )
        self.has_perspective = bool(self.degree.max() <= 1 + ACCUMULATED_ROUNDING)

    def build(self, builder: TermBuilder[Built]) -> Built:
        return builder.monomial(self.scale, self.exponents)

    def fill(self, data: TermData, scale: Array) -> None:
        data.A, data.c, data.rescales = rows_of(self.exponents), self.scale, 1
        data.scratch = scratch(self.n)

    def argument_matrix(self) -> Matrix:
        return self.exponents

    def argument_jacobian(self, x: Array) -> Matrix:
        return self.exponents @ scipy.sparse.diags_array(1 / np.maximum(x, KINK))

    def arguments(self, x: Array) -> Array:
        """Return each row's one argument, Σⱼ exponentsᵢⱼ·ln xⱼ."""
        logs = product(self.exponents, np.where(x > 0, np.log(x), LOG_OF_ZERO))
        if (x < 0).any():
            logs[product(self.exponents, (x < 0) * 1.0) > 0] = np.nan
        return logs[:, None]

    def pull_back(self, x: Array, first: Array, squares: Array, second: Array) -> Array:
        """Apply the chain rule, with |∂²z/∂xⱼ²| in place of the smaller (∂z/∂xⱼ)² in row 2."""
        inverse = np.where(x > KINK, 1 / x, 0.0)
        linear, square, _ = column_moments(self.exponents, first[:, 0], squares[:, 0], second[:, 0])
        curvature = column_sums(self.exponents, second[:, 0])[0]
        return np.array([linear * inverse, square * inverse**2, curvature * inverse**2])

    def steep_at(self, x: Array) -> bool:
        return bool((self.positive_variables() & (x <= KINK)).any())

    def local(self, z: Array) -> Local:
        value = self.scale[:, None] * np.exp(z)
        return Local(value[:, 0], value, value)

    def curvature(self, activity: ActivityBounds) -> tuple[bool, bool]:
        return False, True

    def positive_variables(self) -> Array:
        return self.exponents.sum(axis=0) > 0

    def least(self, sense: int, activity: ActivityBounds, by_lp: bool) -> Array:
        corner = activity.region.enclosure.lb if sense > 0 else activity.region.enclosure.ub
        logs = np.clip(np.log(np.maximum(corner, 0)), LOG_OF_ZERO, np.inf)
        return np.nan_to_num(
            sense * self.scale * np.exp(product(self.exponents, logs)), nan=0.0, neginf=-np.inf
        )

    def least_ratio(
        self, sign: Array, side: Array, denominator: TermRows, activity: ActivityBounds, by_lp: bool
    ) -> Array:
        """Bound the ratio to c·x + c₀ on all of x ≥ 0, by the weighted AM–GM inequality.

        With the constant c₀ as one more factor, of exponent a₀ = 1 − Σaⱼ, it is at most
        scale·∏(aⱼ/cⱼ)^aⱼ. This is the supremum if X is closed upward and a₀ = 0.
        """
        least = super().least_ratio(sign, side, denominator, activity, by_lp)
        if not isinstance(denominator, AffineRows):
            return least
        C, c0 = denominator.form
        may_be_negative = activity.region.lb < 0
        for part in chunks(self.m, self.n):
            a, c = dense(self.exponents[part]), dense(C[part]) * side[part, None]
            rest, constant = np.maximum(1 - self.degree[part], 0), c0[part] * side[part]
            valid = (sign[part] < 0) & (c.min(axis=1) >= 0) & ~c[:, may_be_negative].any(axis=1)
            np.fmax(np.divide(a, c, out=c), 1e-300, out=c)  # 0/0 too becomes harmless
            logs = np.einsum("ij,ij->i", a, np.log(c, out=c))
            logs += np.where(rest > 1e-12, rest * np.log(rest / constant), 0.0)
            valid &= (constant >= 0) & np.isfinite(logs) & (self.degree[part] <= 1 + 1e-12)
            least[part] = np.where(valid, -self.scale[part] * np.exp(logs), least[part])
        return least

    def attains_least_ratio(self, denominator: TermRows) -> Array:
        if not isinstance(denominator, AffineRows):
            return super().attains_least_ratio(denominator)
        return (self.degree < 1 - 1e-12) | (denominator.form.b == 0) | (self.scale == 0)

    def leading(self, path: Path) -> Leading:
        identity = scipy.sparse.eye_array(self.n, format="csr")
        coefficient, power = path(Form(identity, np.zeros(self.n)))
        logs = np.maximum(np.log(np.maximum(coefficient, 0)), LOG_OF_ZERO)
        growth = product(self.exponents, power)
        growth = np.where(np.abs(growth - growth.round()) <= _DEGREE_SLACK, growth.round(), growth)
        return Leading(self.scale * np.exp(product(self.exponents, logs)), growth)


class CobbDouglas(Term):
    """Row i is scaleᵢ ∏ⱼ xⱼ^exponentsᵢⱼ, defined for x ≥ 0.

    `exponents` is m×n and ≥ 0, with row sums ≤ 1. `scale` is a number or m numbers, ≥ 0.
    """

    _kind, _Rows, _arrays = "cobb_douglas", CobbDouglasRows, ("scale", "exponents")

    def __init__(self, scale: Any, exponents: Any) -> None:
        self.exponents = matrix("exponents", exponents)
        self.m, self.n = self.exponents.shape
        self.scale = finite("scale", vector("scale", scale, self.m, "row of exponents"))
        if isinstance(self.exponents, np.ndarray) and not isinstance(self.scale, LazyRows):
            self._take(0, self.m)  # report bad values now
