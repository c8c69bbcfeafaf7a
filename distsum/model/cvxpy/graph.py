"""Walking, copying and quoting CVXPY's expressions.

An expression is a directed acyclic graph. CVXPY's own methods (`value`, `variables`, `name`) walk
it as a tree, by recursion: they overflow the stack on a deep one, and visit a shared subexpression
once for each use. The front end calls them only on shallow copies.
"""

import math
import re
from collections.abc import Callable, Container, Iterable, Iterator
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.elementwise.power import Power

from distsum.core.types import Array
from distsum.process.control import check_interrupt

_LONGEST_TEXT = 140  # characters of an expression in a message
_DEEPEST_TEXT = 8  # levels of an expression in a message
_FUNCTIONS = {"Power": "power(", "Pnorm": "norm(", "GeoMean": "geo_mean(", "QuadForm": "quad_form("}
_CLASS_NAME = re.compile(rf"\b({'|'.join(_FUNCTIONS)})(?:Approx)?\(")
_PRINTED_ARRAY = re.compile(r"\[[-+\d\s.e\[\]]{24,}\]")


def post_order(
    roots: Iterable[Any],
    children: Callable[[Any], Iterable[Any]] = lambda expression: expression.args,
    done: Container[int] = (),
) -> Iterator[Any]:
    """Yield every vertex below `roots` once, after its children, without recursion.

    A vertex whose id is in `done` is left out, with all that can be reached only through it.
    """
    seen: set[int] = set()
    stack: list[tuple[Any, Iterator[Any]]] = [(None, iter(roots))]
    while stack:
        vertex, remaining = stack[-1]
        for child in remaining:
            if id(child) not in seen and id(child) not in done:
                seen.add(id(child))
                stack.append((child, iter(children(child))))
                break
        else:
            stack.pop()
            if stack:
                check_interrupt()
                yield vertex


def with_arguments(atom: Any, arguments: list[Any]) -> Any:
    """Return a copy of an atom with other arguments of the same shapes.

    `Atom.copy` calls the constructor, which loses the data of `perspective` and `suppfunc`.
    """
    copy = object.__new__(type(atom))
    for name, value in vars(atom).items():
        if not name.endswith("__cache__") and not name.startswith("_lazy"):
            vars(copy)[name] = value
    copy.args = arguments
    return copy


def along(shape: tuple[int, ...], axis: Any) -> Array:
    """Return the m×k table of the entries that are reduced to each of m results along an axis."""
    axes = tuple(range(len(shape))) if axis is None else tuple(np.atleast_1d(axis).tolist())
    entries = np.arange(math.prod(shape)).reshape(shape, order="F")
    front = np.moveaxis(entries, axes, range(len(axes)))
    return front.reshape(math.prod(shape[a] for a in axes), -1, order="F").T


def is_even_power(p: float) -> bool:
    """Return whether p is 2, 4, 8, …: CVXPY restricts any other power but 0 and 1 to x ≥ 0."""
    return p > 1 and math.log2(p).is_integer()


def nonnegative_arguments(atom: Any) -> tuple[int, ...]:
    """Return the positions of the arguments that an atom's domain requires to be ≥ 0.

    `log`, `log1p` and `geo_mean` are not listed: they are always terms, with the terms' domains.
    """
    if isinstance(atom, Power):
        p = float(atom.p.value)
        return () if p in (0, 1) or is_even_power(p) else (0,)
    if isinstance(atom, cp.entr | cp.xexp) or (isinstance(atom, cp.Pnorm) and atom.p < 1):
        return (0,)
    if isinstance(atom, cp.kl_div | cp.rel_entr):
        return 0, 1
    return (1,) if isinstance(atom, cp.quad_over_lin) else ()


def text(expression: Any) -> str:
    """Return an expression or a constraint as a message quotes it: short, without its arrays."""
    try:
        words = str(_shortened(expression, _DEEPEST_TEXT))
    except RecursionError:  # from an object that prints other members than its arguments
        words = f"{type(expression).__name__}(…)"
    words = _PRINTED_ARRAY.sub("[…]", " ".join(words.split()))
    words = _CLASS_NAME.sub(lambda match: _FUNCTIONS[match[1]], words)
    return f"`{words}`" if len(words) <= _LONGEST_TEXT else f"`{words[:_LONGEST_TEXT]}…`"


def _shortened(expression: Any, depth: int) -> Any:
    if not isinstance(expression, cp.atoms.atom.Atom | cp.Constraint):
        return expression
    if depth == 0:
        return cp.Variable(expression.shape, name="…")
    return with_arguments(expression, [_shortened(one, depth - 1) for one in expression.args])
