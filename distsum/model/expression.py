"""The operators that terms, ratios and sums of ratios share. `algebra.py` has their rules."""

from types import ModuleType
from typing import Any, NoReturn

from distsum._errors import InputError
from distsum._types import Array


def _rules() -> ModuleType:
    from distsum.model import algebra  # which builds every kind of expression

    return algebra


def _refusal(rule: str) -> Any:
    def refuse(*_: Any) -> NoReturn:
        raise InputError(rule)

    return refuse


class Expression:
    """m functions of n variables."""

    m: int
    n: int
    __array_ufunc__ = None  # so that `levels >= term` reaches __le__
    __pandas_priority__ = 5000  # the same for a Series; above a DataFrame's own 4000
    __hash__ = object.__hash__

    def __call__(self, x: Any) -> Array:
        """The m values at x; NaN outside the domain."""
        return _rules().values(self, x)

    def __getitem__(self, rows: Any) -> Any:
        return _rules().select(self, rows)

    def sum(self, axis: None = None, out: None = None) -> Any:
        """One row: the sum of all. The arguments are those that numpy.sum passes."""
        return _rules().total(self)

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
        return (self * weights).sum()

    __radd__, __rmul__, __rmatmul__ = __add__, __mul__, __matmul__

    def __truediv__(self, other: Any) -> Any:
        return _rules().divide(self, other)

    def __rtruediv__(self, other: Any) -> Any:
        return _rules().divide(other, self)

    def __pow__(self, exponent: Any) -> Any:
        return _rules().power(self, exponent)

    def __abs__(self) -> Any:
        return _rules().absolute(self)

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

    __lt__ = __gt__ = _refusal("a strict inequality has no best point; use <= or >=")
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
