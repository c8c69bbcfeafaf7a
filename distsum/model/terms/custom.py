"""A user's own functions, called from the same kernels as the built-in terms."""

import math
import numbers
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from distsum.compiled.callbacks import Callbacks
from distsum.compiled.structs import Doubles
from distsum.core.errors import InputError
from distsum.core.types import Array
from distsum.model.term_data import TermData
from distsum.model.terms.base import Term
from distsum.model.terms.rows import TermRows
from distsum.sets.activity import ActivityBounds

Function = Callable[[int, Array], Any]


class CustomRows(TermRows):
    """Rows whose kernels call back into Python."""

    name, custom = "Custom", True
    offset = 0  # the problem's number for this term's component 0

    def number_from(self, offset: int) -> None:
        self.offset = offset

    def check(self) -> None:
        self.differentiable = self.fields["gradient"] is not None

    def moved(self, origin: Array) -> Self:
        def shifted(function: Function | None) -> Function | None:
            return function and (lambda i, y: function(i, y + origin))

        moved = super().moved(origin)
        if origin.any():
            moved.fields = {name: shifted(function) for name, function in self.fields.items()}
        return moved

    def bind(self, scale: Array, callbacks: Callbacks) -> TermData:
        n, wanted = self.n, "subgradient"

        def value(_: int, i: int, x: int, memo: int, exact: int) -> float:
            nonlocal wanted
            wanted = "gradient" if exact and self.differentiable else "subgradient"
            if not exact:
                return 1.0
            return self._value(i, callbacks.view(x, n), callbacks)

        def gradient(_: int, i: int, x: int, memo: int, weight: float, out: int) -> float:
            normal = self._vector(wanted, i, callbacks.view(x, n), callbacks)
            callbacks.view(out, n)[:] += weight * normal
            return 0.0

        shared = TermData, int, Doubles, Doubles
        return TermData(
            value=callbacks.kernel(value, *shared, int),
            gradient=callbacks.kernel(gradient, *shared, float, Doubles),
            rescales=1,
            n=n,
        )

    def values(self, x: Array, callbacks: Callbacks) -> Array:
        return np.array([self._value(i, x, callbacks) for i in range(self.m)])

    def gradients(self, x: Array, callbacks: Callbacks) -> Array:
        return np.array([self._vector("gradient", i, x, callbacks) for i in range(self.m)])

    def _value(self, i: int, x: Array, callbacks: Callbacks) -> float:
        what = self._label("value", i)
        returned = callbacks.run(what, self.fields["value"], self.first + i, x.copy())
        try:
            number = float(np.asarray(returned).item())
        except (TypeError, ValueError):
            raise callbacks.fault(what, f"returned {returned!r:.60}, not a number") from None
        if math.isnan(number):
            raise callbacks.fault(what, "returned NaN")
        return number if math.isfinite(number) else math.nan  # outside its domain

    def _vector(self, name: str, i: int, x: Array, callbacks: Callbacks) -> Array:
        what = self._label(name, i)
        return callbacks.vector(what, self.n, self.fields[name], self.first + i, x.copy())

    def _label(self, function: str, i: int) -> str:
        own = f" (its row {self.first + i})" if self.offset else ""
        return f"Custom {function} of component {self.offset + self.first + i}{own}"

    def bind_curvature(self, data: TermData) -> None:
        pass

    def quasi_convex(self, sense: int, activity: ActivityBounds) -> bool:
        return True  # on the user's word; `check_subgradients` tests it


class Custom(Term):
    """m functions of n variables, given as Python functions of (i, x), i from 0 to m − 1.

    `value(i, x)` returns a number, or infinity outside the function's domain. `subgradient(i, x)`
    returns n numbers, of any length, normal to the level set at x and pointing toward higher
    values, for a maximisation too. `gradient(i, x)`, if given, is the true gradient: with it the
    `gradient` method and `polyak` steps can be used. Each rank calls only its own components.
    """

    _kind, _Rows, _arrays = "custom", CustomRows, ()
    _custom, _constants = True, ("value", "subgradient", "gradient")

    def __init__(
        self,
        m: int,
        n: int,
        value: Function,
        subgradient: Function,
        gradient: Function | None = None,
    ) -> None:
        for name, count in (("m", m), ("n", n)):
            if not isinstance(count, numbers.Integral) or count < 1:
                raise InputError(f"Custom: {name} must be a whole number ≥ 1, not {count!r}")
        self.m, self.n = int(m), int(n)
        self.value, self.subgradient, self.gradient = value, subgradient, gradient
        for name in self._constants:
            function = getattr(self, name)
            if not callable(function) and not (name == "gradient" and function is None):
                raise InputError(f"Custom: {name} must be a function of (i, x)")

    def _with_rows(self, order: Array | None) -> Term:
        def chosen(function: Any) -> Any:
            return function and (lambda i, x: function(int(order[i]), x))  # type: ignore[index]

        if order is None:
            return self
        return Custom(
            len(order), self.n, *(chosen(getattr(self, name)) for name in self._constants)
        )
