"""The operators that terms, ratios and sums of ratios share. `algebra.py` has their rules."""

import sys
from importlib import import_module
from types import ModuleType
from typing import Any, NoReturn

import numpy as np

from distsum.core.errors import InputError
from distsum.core.types import Array


def _rules(module: str = "algebra") -> ModuleType:
    """Imported late, since the rules build every kind of expression."""
    return import_module(f"distsum.model.{module}")


def _refusal(rule: str) -> Any:
    def refuse(*_: Any) -> NoReturn:
        raise InputError(rule)

    return refuse


class Expression:
    """m functions of n variables."""

    m: int
    n: int
    __pandas_priority__ = 5000  # so that `series >= term` reaches __le__; a DataFrame has 4000
    __hash__ = object.__hash__

    def __call__(self, x: Any) -> Array:
        """The m values at x; NaN outside the domain."""
        return _rules("evaluation").values(self, x)

    def __getitem__(self, rows: Any) -> Any:
        return _rules().select(self, rows)

    def __len__(self) -> int:
        return self.m

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        """One row may be an entry of an array. Several as one entry would give wrong products.

        SciPy's matrices look for just such an entry before they leave a product to `__rmatmul__`.
        """
        caller = sys._getframe(1).f_globals.get("__name__", "")
        if self.m > 1 and not caller.startswith("scipy.sparse"):
            raise InputError(
                "an expression is not an array of numbers. Write A @ g for A.dot(g), g @ series "
                "for series @ g, g @ frame.T for frame @ g, and Python's sum for a list of them"
            )
        entry = np.empty((), object)
        entry[()] = self
        return entry

    def __array_ufunc__(self, function: Any, method: str, *arguments: Any, **options: Any) -> Any:
        name = function.__name__ if method == "__call__" else f"{function.__name__}.{method}"
        return _rules("numpy_rules").called(name, arguments, options)

    def __array_function__(self, function: Any, _: Any, arguments: Any, options: Any) -> Any:
        return _rules("numpy_rules").called(function.__name__, arguments, options)

    def sum(self, axis: int | None = None) -> Any:
        """One row: the sum of all. There is only one axis."""
        if axis not in (None, 0, -1):
            raise InputError(f"an expression has only the axis 0, its rows, and not {axis!r:.20}")
        return _rules().total(self)

    def mean(self, axis: int | None = None) -> Any:
        return self.sum(axis) / self.m

    def __add__(self, other: Any) -> Any:
        return _rules().add(self, other)

    def __sub__(self, other: Any) -> Any:
        return _rules().add(self, other, -1.0)

    def __rsub__(self, other: Any) -> Any:
        return _rules().add(-self, other)

    def __neg__(self) -> Any:
        return self * -1.0

    def __pos__(self) -> Any:
        return self

    def __mul__(self, weights: Any) -> Any:
        return _rules().scale(self, weights)

    def __matmul__(self, weights: Any) -> Any:
        return _rules().mixed(self, weights, transposed=True)

    def __rmatmul__(self, weights: Any) -> Any:
        return _rules().mixed(self, weights, transposed=False)

    __radd__, __rmul__ = __add__, __mul__

    def __truediv__(self, other: Any) -> Any:
        return _rules().divide(self, other)

    def __rtruediv__(self, other: Any) -> Any:
        return _rules().divide(other, self)

    def __pow__(self, exponent: Any) -> Any:
        return _rules("elementwise").power(self, exponent)

    def __abs__(self) -> Any:
        return _rules("elementwise").absolute(self)

    def __le__(self, other: Any) -> Any:
        return _rules().compare(self, "at_most", other)

    def __ge__(self, other: Any) -> Any:
        return _rules().compare(self, "at_least", other)

    def __eq__(self, other: Any) -> Any:
        if other is None or isinstance(other, str):
            return NotImplemented
        return _rules().compare(self, "equal", other)

    def __ne__(self, other: Any) -> Any:
        if other is None or isinstance(other, str):
            return NotImplemented
        raise InputError("!= is no constraint that a solver can meet; use <= or >=")

    __lt__ = __gt__ = _refusal(
        "a strict inequality has no best point; use <= or >=. For the max or min of several "
        "expressions, use minimax or maximin"
    )
    max = min = _refusal("for the largest or smallest row, use minimax or maximin")
    __rpow__ = _refusal("an expression cannot be an exponent; for e ** (A·x + b) use Exp(A, b)")
    __floordiv__ = __rfloordiv__ = __mod__ = __rmod__ = __divmod__ = __rdivmod__ = __round__ = (
        _refusal("rounding and remainders are not continuous; for a ratio use /")
    )
    __and__ = __rand__ = __or__ = __ror__ = __xor__ = __rxor__ = __invert__ = _refusal(
        "expressions have no logic; to ask for several inequalities, put them in a list"
    )
    __lshift__ = __rlshift__ = __rshift__ = __rrshift__ = _refusal(
        "there are no matrix inequalities; compare with <= or >="
    )
    __float__ = __int__ = _refusal(
        "an expression is a function, not a number: call it at a point, as g(x); and for its "
        "logarithm use distsum.log"
    )
