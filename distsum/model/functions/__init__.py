"""The scalar functions φ, with one file for each. base.py describes what such a file supplies.

A function serves as a term φ(a·x + b), as an outer function φ(N/D) of a ratio, and as an operation
in the expression graph of `global`.
"""

from distsum.model.functions.absolute import Absolute
from distsum.model.functions.base import ScalarFunction
from distsum.model.functions.log import Logarithm, LogarithmOfOnePlus
from distsum.model.functions.power import PowerFunction

__all__ = ["OUTERS", "ScalarFunction", "outer_functions"]

# The functions that can be applied to a ratio, by their names in a problem file.
OUTERS: dict[str, ScalarFunction] = {
    function.name: function for function in (Logarithm(), LogarithmOfOnePlus(), Absolute())
}


def outer_functions(name: str | None, exponent: float | None) -> tuple[ScalarFunction, ...]:
    """Return the functions in name(r)^exponent, innermost first. Either may be absent."""
    named = (OUTERS[name],) if name else ()
    return (*named, PowerFunction(exponent)) if exponent else named
