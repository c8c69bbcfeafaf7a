"""What NumPy's functions do with an expression. Left alone, they would take it for one object."""

from collections.abc import Callable
from typing import Any

import numpy as np

from distsum.core.errors import InputError
from distsum.model import elementwise
from distsum.model.expression import Expression

# The method of the left operand, and that of the right one.
_OPERATORS = {
    "add": ("add", "radd"),
    "subtract": ("sub", "rsub"),
    "multiply": ("mul", "rmul"),
    "divide": ("truediv", "rtruediv"),
    "floor_divide": ("floordiv", "rfloordiv"),
    "remainder": ("mod", "rmod"),
    "power": ("pow", "rpow"),
    "matmul": ("matmul", "rmatmul"),
    "dot": ("matmul", "rmatmul"),
    "less_equal": ("le", "ge"),
    "greater_equal": ("ge", "le"),
    "less": ("lt", "gt"),
    "greater": ("gt", "lt"),
    "equal": ("eq", "eq"),
    "not_equal": ("ne", "ne"),
}
_FUNCTIONS: dict[str, Callable[[Any], Any]] = {
    "log": elementwise.log,
    "log1p": elementwise.log1p,
    "log2": lambda e: elementwise.log(e) / np.log(2),
    "log10": lambda e: elementwise.log(e) / np.log(10),
    "exp": elementwise.exp,
    "sqrt": lambda e: e**0.5,
    "square": lambda e: e**2,
    "reciprocal": lambda e: 1 / e,
    "absolute": abs,
    "negative": lambda e: -e,
    "sum": lambda e: e.sum(),
    "mean": lambda e: e.mean(),
    "ndim": lambda e: 1,
    "shape": lambda e: (e.m,),
    "size": lambda e: e.m,
}
_WORST = "for the largest or smallest row use minimax or maximin, or write the problem in CVXPY"
_INSTEAD = dict.fromkeys(("max", "min", "amax", "amin", "maximum", "minimum"), _WORST)
_INSTEAD |= {"norm": "use Norm(A, b)", "prod": "for a product of variables use CobbDouglas"}
_INSTEAD |= dict.fromkeys(("concatenate", "stack", "hstack", "vstack"), "put them in a list")


def called(name: str, arguments: tuple[Any, ...], options: dict[str, Any]) -> Any:
    if name in ("sum", "mean") and options.get("axis") in (None, 0, -1):
        options = {key: value for key, value in options.items() if key != "axis"}
    if not options and len(arguments) == 1 and name in _FUNCTIONS:
        return _FUNCTIONS[name](arguments[0])
    if not options and len(arguments) == 2 and name in _OPERATORS:
        right = not isinstance(arguments[0], Expression)
        return getattr(arguments[right], f"__{_OPERATORS[name][right]}__")(arguments[not right])
    if "out" in options:
        raise InputError("an array cannot hold an expression; write a = a + g, not a += g")
    instead = _INSTEAD.get(name, "it takes sums, weights, log, log1p, abs and powers")
    raise InputError(f"numpy.{name} cannot take an expression: {instead}")
