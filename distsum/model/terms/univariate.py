"""The terms φ(Aᵢ·x + bᵢ), for a scalar function φ. All that they know of φ comes from its file."""

import functools
import math
from typing import Any

import numpy as np
import scipy.sparse

from distsum.compiled.callbacks import Callbacks
from distsum.compiled.kernels import Kernel
from distsum.compiled.linear import row_dot
from distsum.compiled.products import product_size, row_norms
from distsum.compiled.structs import Doubles, call
from distsum.core.errors import InputError
from distsum.core.types import Array
from distsum.inputs.arrays import scalar
from distsum.model.functions.base import FunctionData, Leading, ScalarFunction
from distsum.model.functions.exp import Exponential
from distsum.model.functions.log import Logarithm
from distsum.model.functions.power import PowerFunction
from distsum.model.term_data import TermData
from distsum.model.terms.rows import Built, Form, Local, Mask, Path, TermBuilder, TermRows
from distsum.model.terms.single_index import SingleIndex, SingleIndexRows, gradient, hessian
from distsum.sets.activity import ActivityBounds

# The "small size" of an argument (see `ScalarFunction.guards_zero`) is this share of its typical
# magnitude, plus a number that keeps it positive.
_SMALL_SHARE, _LEAST_SIZE = 1e-3, 1e-100

_function_at = FunctionData.caster()


@Kernel
def _value(t: TermData, i: int, x: Doubles, memo: Doubles, exact: int) -> float:
    """Evaluate a row by its function's `kernel`, for a function that has no `row_kernel`."""
    function = _function_at(t.function)
    value = call(function.kernel, function, row_dot(t.A, i, x) + t.b[i])
    t.first_derivative, t.second_derivative = function.first, function.second
    if math.isnan(value):  # the domain lies toward larger arguments
        t.first_derivative, t.second_derivative = 1.0, 0.0
    return value


class UnivariateRows(SingleIndexRows):
    """The rows φ(Aᵢ·x + bᵢ)."""

    function: ScalarFunction

    def __init__(
        self, name: str, function: ScalarFunction, first: int, m: int, n: int, **fields: Any
    ) -> None:
        super().__init__(first, m, n, **fields)
        self.name, self.function = name, function
        self.kernels = function.row_kernel or _value, gradient, hessian
        self.affine = self.has_perspective = function.curvature == 0
        self.never_negative, self.open_domain = function.nonnegative, function.open_domain
        self.never_flat = not function.has_stationary_point
        self.superlinear, self.exponential = function.superlinear, function.exponential

    def build(self, builder: TermBuilder[Built]) -> Built:
        if self.affine:
            return builder.affine(self.form)
        return builder.univariate(self.function, self.form)

    def bind(self, scale: Array, callbacks: Callbacks) -> TermData:
        data = super().bind(scale, callbacks)
        data.p = self.function.p
        if self.function.row_kernel is None:
            bound = self.function.bind()
            data.hold(bound).function = bound.address
        if self.function.guards_zero:
            magnitudes = product_size(self.form.A, scale) + np.abs(self.form.b)
            self._small_sizes = _SMALL_SHARE * magnitudes + _LEAST_SIZE
            data.c, data.rescales = self._small_sizes, 1
        return data

    def flatten_pinned(self, activity: ActivityBounds, inside: Array) -> None:
        function = self.function
        if function.guards_zero and function.has_domain and not function.open_domain:
            self._small_sizes[activity.pinned(*self.form, inside)] = -1.0

    @property
    def base(self) -> Array | float:
        return self.function.withheld_offsets(self.fields["b"])

    def local(self, z: Array) -> Local:
        value, first, second = self.function.row_derivatives(z[:, 0], self.fields["b"])
        return Local(value, first[:, None], second[:, None])

    def curvature(self, activity: ActivityBounds) -> tuple[Mask, Mask]:
        if not self.function.inflects_at_zero:
            return self.function.curvature >= 0, self.function.curvature <= 0
        signs = activity.signs(*self.form)
        if (i := activity.first_negative(*self.form, signs)) is not None:
            signs[i] = 0.0
        return signs > 0, signs < 0

    def quasi_convex(self, sense: int, activity: ActivityBounds) -> bool:
        if sense > 0 or not self.function.even:
            return True
        # An even function is quasi-concave only where its argument keeps one sign.
        return activity.first_negative(*self.form, activity.signs(*self.form)) is None

    def convex_over_affine(self) -> bool:
        return self.function.convex_over_affine

    def domain(self) -> Form | None:
        return self._minus(self.function.domain_start) if self.function.has_domain else None

    def sign_form(self) -> Form | None:
        return None if self.function.root is None else self._minus(self.function.root)

    def zero_set(self, i: int) -> Form | None:
        return self._row(i) if self._is_zero_or_infinite_at_zero else None

    def level_rows(self, sense: int, level: Array) -> Form | None:
        if self.function.even:
            return None
        side, limit = sense if self.function.increasing else -sense, self.function.inverse(level)
        # The rows are side·(Ax + b − limit). One whose limit is infinite becomes a constant.
        (A, b), is_finite = self.form, np.isfinite(limit)
        constants = np.where(is_finite, b - limit, -np.sign(limit))
        return Form(scipy.sparse.diags_array(side * 1.0 * is_finite) @ A, side * constants)

    def least(self, sense: int, activity: ActivityBounds, by_lp: bool) -> Array:
        def extreme(side: int) -> Array:
            return side * activity.least(*self.form, side, by_lp=by_lp)

        function = self.function
        if function.even:
            low, high = extreme(1), extreme(-1)
            z = np.clip(0, low, high) if sense > 0 else np.maximum(-low, high)
        else:
            z = np.maximum(extreme(sense if function.increasing else -sense), function.domain_start)
        return sense * function.value(z)

    def holder(self) -> tuple[float, Array] | None:
        order = self.function.holder_order
        return None if order is None else (order, row_norms(self.form.A) ** order)

    def leading(self, path: Path) -> Leading:
        return self.function.leading(path(self.form))

    def _minus(self, constant: float) -> Form:
        return Form(self.form.A, self.form.b - constant) if constant else self.form

    @functools.cached_property
    def _is_zero_or_infinite_at_zero(self) -> bool:
        with np.errstate(all="ignore"):
            return abs(self.function.value(np.zeros(1))[0]) in (0.0, math.inf)


class Univariate(SingleIndex):
    """A term whose row i is φ(Aᵢ·x + bᵢ). A subclass sets `_kind`, and `_function` to φ."""

    _function: ScalarFunction

    def _new_rows(self, first: int, m: int, fields: dict[str, Any]) -> TermRows:
        return UnivariateRows(self._kind.title(), self._function, first, m, self.n, **fields)


class Log(Univariate):
    """Row i is ln(Aᵢ·x + bᵢ), defined where the argument is positive."""

    _kind, _function = "log", Logarithm()


class Exp(Univariate):
    """Row i is exp(Aᵢ·x + bᵢ)."""

    _kind, _function = "exp", Exponential()


class Power(Univariate):
    """Row i is (Aᵢ·x + bᵢ)^p.

    The base may be negative if p is a positive whole number. Otherwise it must be ≥ 0, and > 0 for
    a negative p.
    """

    _kind, _constants = "power", ("p",)

    def __init__(self, A: Any, b: Any = 0, p: float | None = None) -> None:
        super().__init__(A, b)
        if p is None:
            raise InputError("p, the exponent, is missing")
        self.p = scalar("p", p)
        if self.p == 0:
            raise InputError("p is 0, which makes the term constant; use Affine for a constant")

    @property
    def _function(self) -> ScalarFunction:  # type: ignore[override]
        return PowerFunction(self.p)

    @property
    def _signature(self) -> str:
        return f"{self._kind}{self.p}"
