"""The interface of a scalar function φ(z), after SCIP's expression handlers.

A function states its formulas twice: in NumPy, which the audit and `interior` evaluate, and in
kernels, which the other methods call. A kernel is compiled only when a problem needs it.
"""

import math
from collections.abc import Sequence
from typing import ClassVar, NamedTuple, Protocol

from distsum.compiled.kernels import Kernel, helper
from distsum.compiled.structs import Struct
from distsum.core.tolerances import EPSILON
from distsum.core.types import Array

Derivatives = tuple[Array, Array, Array]  # the values, and the first and second derivatives

# The relative error that `global` allows for in a function's kernels. That of pow and exp is the
# largest, since they magnify the error of their argument by up to 700.
FUNCTION_ERROR = 2048 * EPSILON
# No tangent is taken nearer than this to a point of infinite slope, in units of the argument.
NEAREST_TO_POLE = 1e-12
# A tangent at this share of the preimage of the LP's value still cuts the LP's solution off, and
# has a moderate slope (our own heuristic).
_PREIMAGE_SHARE = 0.1


class Leading(NamedTuple):
    """Leading-order terms: functions that behave like coefficient·t^power as t → ∞ along a path.

    A coefficient of NaN means that the path leaves the domain, or that the order is unknown.
    """

    coefficient: Array
    power: Array


class FunctionData(Struct):
    """A function, laid out for kernels."""

    kernel: int  # the address of `ScalarFunction.kernel`
    following: int  # in a composition, the address of the function that is applied next, or 0
    p: float
    first: float  # φ′ and φ″ at the argument of the last call
    second: float


class Operation(NamedTuple):
    """A univariate operation of an expression graph, which is convex or concave on its domain.

    It must be monotone, or else `even` and increasing for z ≥ 0. Its kernels are these:

    - value(p, z) and derivative(p, z), which give their limits at the ends of the domain and at ±∞.
    - preimage(p, low, high, bounds) replaces the interval bounds[0:2] by one that holds all its
      points whose values lie in [low, high]. The caller rounds outward, and intersects the two.
    - tangent(p, z, lp_value, unit, typical, out) returns where to take the tangent that cuts off
      the point (z, lp_value), and sets out[0:2] to the value and the derivative there. `unit` is
      the scale of z, and `typical` that of the value. Without this kernel the tangent is taken at
      z, which is right unless it can be nearly vertical.
    """

    name: str
    convex: bool
    value: Kernel
    derivative: Kernel
    preimage: Kernel
    tangent: Kernel | None = None
    p: float = 0.0
    even: bool = False


class Graph(Protocol):
    """An expression graph under construction, whose variables are known by their numbers."""

    one: int  # the variable that is constantly 1
    typical: list[float]  # each variable's typical magnitude
    logarithmic: set[int]  # the variables to branch on in a logarithmic scale

    def restrict(self, k: int, low: float = ..., high: float = ...) -> int:
        """Intersect variable k's range with [low, high], and return k."""

    def sum(self, terms: Sequence[tuple[int, float]]) -> int:
        """Add a sum of variables, each with its weight."""

    def univariate(self, operation: Operation, k: int, typical: float = ...) -> int:
        """Add an operation on variable k, whose values have this typical magnitude."""


class ScalarFunction:
    """A function φ(z) that is monotone on its domain, or else even and monotone for z ≥ 0.

    A subclass sets `name`, `kernel` and `curvature`, and the other attributes where their defaults
    are untrue of it. It implements the five methods that raise NotImplementedError here.
    """

    name: ClassVar[str]  # in a problem file
    p = 0.0  # a parameter, which the kernels receive

    # kernel(data: FunctionData, z) returns φ(z), or NaN outside the domain, and sets φ′ and φ″.
    kernel: ClassVar[Kernel]
    # The value kernel of the term φ(a·x + b), as in term_data.py. It is optional: it saves a call
    # of `kernel`, and can use a and b to guard against rounding.
    row_kernel: ClassVar[Kernel | None] = None
    # Whether `row_kernel` treats arguments near 0 specially. It may then read `exact`, and read in
    # c[i] a small size for the argument of row i, which is −1 if the feasible set holds that at 0.
    guards_zero = False

    # The domain is z ≥ domain_start, or z > domain_start if it is open.
    domain_start = -math.inf
    open_domain = False

    increasing = True  # on the domain, or for z ≥ 0 if φ is even
    even = False  # φ(−z) = φ(z)
    has_stationary_point = False  # φ′ = 0 somewhere
    kinked = False  # φ(0) = 0, and φ is not differentiable there, although 0 is inside the domain
    steep_at_zero = False  # φ(0) = 0 and φ′(0+) > 0, so φ∘g is not differentiable at a kink g = 0

    curvature: float  # +1 if φ is convex, −1 if concave, 0 if affine, and NaN if none of these
    inflects_at_zero = False  # φ is concave for z ≤ 0 and convex for z ≥ 0
    convex_over_affine = False  # φ(z)/w is jointly convex for w > 0

    nonnegative = False
    root: float | None = None  # a point z₀ such that φ(z) has the sign of z − z₀
    holder_order: float | None = None  # an α such that |φ(z) − φ(w)| ≤ |z − w|^α
    superlinear = False  # φ(z)/z → ∞ as z → ∞
    exponential = False  # φ changes by a factor when z changes by 1, which is thus z's natural size
    log_shift: float | None = None  # the c for which φ(z) = ln(c + z), if there is one

    def value(self, z: Array) -> Array:
        """Return φ(z) on the closure of the domain, with its limits at the ends and at ±∞."""
        raise NotImplementedError

    def derivatives(self, z: Array) -> Derivatives:
        """Return φ(z), φ′(z) and φ″(z). Outside the domain, the value is NaN."""
        raise NotImplementedError

    def inverse(self, values: Array) -> Array:
        """Return the z at which φ has these values, which is the z ≥ 0 if φ is even.

        A value beyond φ's range gives a point at or beyond the matching end of the domain.
        """
        raise NotImplementedError

    def leading(self, z: Leading) -> Leading:
        """Return the leading-order term of φ(z) along a path, from that of z."""
        raise NotImplementedError

    def add_to(self, graph: Graph, k: int) -> int:
        """Add φ of variable k to a graph, restrict k to the domain, and return the new variable."""
        raise NotImplementedError

    @property
    def has_domain(self) -> bool:
        """Whether some real numbers are outside the domain."""
        return self.domain_start > -math.inf

    @property
    def monotone_from(self) -> float:
        """The least z from which on φ is defined and monotone."""
        return 0.0 if self.even else self.domain_start

    def rounded_into_domain(self, ratios: Array) -> Array:
        """Return the ratios, with those that rounding left just outside the domain moved in."""
        return ratios

    def withheld_offsets(self, b: Array) -> Array | float:
        """Return the part of each constant in a·x + b that `row_derivatives` adds by itself."""
        return 0.0

    def row_derivatives(self, z: Array, b: Array) -> Derivatives:
        """Return `derivatives` for the term φ(a·x + b), at z = a·x + b − withheld_offsets(b).

        This is the counterpart in NumPy of `row_kernel`.
        """
        return self.derivatives(z)

    def bind(self, following: FunctionData | None = None) -> FunctionData:
        """Return the function for kernels, linked to the one that is applied after it."""
        address = 0 if following is None else following.address
        return FunctionData(kernel=self.kernel.address, following=address, p=self.p).hold(following)


@helper
def away_from_zero(z: float, preimage: float, unit: float) -> float:
    """Return a tangent point for a function whose slope is infinite at 0.

    `preimage` is the argument at which the function has the value that the LP gave it.
    """
    nearest, least, most = (
        _PREIMAGE_SHARE * preimage,
        NEAREST_TO_POLE * unit,
        _PREIMAGE_SHARE * unit,
    )
    nearest = nearest if nearest > least else least
    nearest = nearest if nearest < most else most
    return z if z > nearest else nearest
