"""The curved nodes: those that are terms, those that CVXPY reduces, and ratios."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from distsum.core.types import Array
from distsum.model.cvxpy.linear import Linear, Node
from distsum.model.outer import OUTERS, Outer, PowerOf


class Family(NamedTuple):
    """A kind of term. Each of its rows is a function of k arguments."""

    kind: str
    k: int = 1
    p: tuple[float, ...] = ()  # the exponent of a power, or those of a geometric mean

    @property
    def curvature(self) -> float:
        concave = self.kind in ("log", "cobb_douglas") or (
            self.kind == "power" and 0 < self.p[0] < 1
        )
        return -1.0 if concave else 1.0

    @property
    def monotonicity(self) -> float:
        """+1 if it rises with every argument, −1 if it falls, and 0 if it is even in them."""
        if self.kind in ("norm", "quadratic"):
            return 0.0
        return math.copysign(1.0, self.p[0]) if self.p else 1.0

    @property
    def has_domain(self) -> bool:
        """Whether the arguments must be ≥ 0."""
        return self.kind in ("log", "power", "cobb_douglas")

    def stated(self, z: Any) -> Any:
        """In CVXPY's terms, of a k×m matrix of arguments."""
        if self.kind == "norm":
            return cp.norm(z, 2, axis=0)
        if self.kind == "quadratic":
            return cp.sum(cp.square(z), axis=0)
        if self.kind == "cobb_douglas":
            return cp.geo_mean(z, self.p, approx=False, axis=0)
        if self.kind == "power":
            return cp.power(z[0], self.p[0], approx=False)
        return getattr(cp, self.kind)(z[0])


@dataclass(eq=False, kw_only=True)
class TermNode(Node):
    """Constraint of a term, whose arguments may be curved themselves."""

    family: Family
    argument: Linear  # k rows for each slot
    monotonicities: Array  # by argument: +1 if the node rises with it, −1 if it falls, 0 if neither


@dataclass(eq=False, kw_only=True)
class AtomNode(Node):
    """An atom that is left to CVXPY's own reduction."""

    arguments: list[Linear]
    native: bool = False


@dataclass(eq=False, kw_only=True)
class Fractional(Node):
    """What has a ratio in it, and so can stand only in the objective or alone in an inequality."""

    curvature: float = math.nan
    fractional = True


@dataclass(eq=False, kw_only=True)
class Ratio(Fractional):
    numerator: Linear
    denominator: Linear  # one row may serve all
    apply: str | None = None
    exponent: float | None = None

    @property
    def outers(self) -> tuple[Outer, ...]:
        applied = [OUTERS[self.apply]()] if self.apply else []
        return (*applied, *([PowerOf(self.exponent)] if self.exponent else []))


@dataclass(eq=False, kw_only=True)
class Extremum(Fractional):
    """The largest (sign +1) or smallest of the pieces in each row of `members`."""

    sign: float
    pieces: Linear
    members: Array


def along(shape: tuple[int, ...], axis: Any) -> Array:
    """An m×k table of the entries that are reduced to each of m results along this axis."""
    axes = tuple(range(len(shape))) if axis is None else tuple(np.atleast_1d(axis).tolist())
    entries = np.arange(math.prod(shape)).reshape(shape, order="F")
    front = np.moveaxis(entries, axes, range(len(axes)))
    return front.reshape(math.prod(shape[a] for a in axes), -1, order="F").T
