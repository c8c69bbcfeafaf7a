"""The nodes of a canonicalised expression, and the slots that their entries take.

An expression is held as a linear function of slots. Each slot is an entry of a variable or of a
curved node, whose arguments are linear functions of earlier slots. Curvature follows the rules of
disciplined convex programming (DCP; Grant, Boyd and Ye, 2006).
"""

import bisect
import math
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from distsum.core.types import Array
from distsum.model.cvxpy.graph import is_even_power
from distsum.model.cvxpy.linear import Linear
from distsum.model.functions import ScalarFunction, outer_functions


class Family(NamedTuple):
    """A kind of term, each of whose rows is a function of k arguments."""

    kind: str
    k: int = 1
    p: tuple[float, ...] = ()  # the exponent of a power, or those of a geometric mean

    @property
    def curvature(self) -> float:
        """+1 if the function is convex, and −1 if it is concave."""
        is_root = self.kind == "power" and 0 < self.p[0] < 1
        return -1.0 if is_root or self.kind in ("log", "cobb_douglas") else 1.0

    @property
    def monotonicity(self) -> float:
        """+1 if the function rises with every argument, −1 if it falls, and 0 if it is even."""
        if self.kind in ("norm", "quadratic"):
            return 0.0
        return math.copysign(1.0, self.p[0]) if self.p else 1.0

    @property
    def has_domain(self) -> bool:
        """Whether the arguments must be ≥ 0."""
        return self.kind in ("log", "power", "cobb_douglas")

    def value(self, z: Array) -> Array:
        """Return the function of each column of a k×m matrix of arguments."""
        if self.kind in ("norm", "quadratic"):
            squares = (z**2).sum(axis=0)
            return np.sqrt(squares) if self.kind == "norm" else squares
        if self.p:
            return (z ** np.array(self.p)[:, None]).prod(axis=0)
        return np.log(z[0]) if self.kind == "log" else np.exp(z[0])

    def inverse(self, values: Array) -> Array:
        """Return where a monotone function of one argument has these values, or comes nearest."""
        if self.kind == "log":
            return np.exp(values)
        values = np.maximum(values, 0.0)
        return np.log(values) if self.kind == "exp" else values ** (1 / self.p[0])


@dataclass(eq=False, kw_only=True)
class Node:
    """A run of `size` slots from `first` on. This base class stands for variables."""

    size: int
    source: Any  # the CVXPY expression
    first: int = field(init=False)
    curvature: float = 0.0  # +1 if convex in its arguments, −1 if concave, NaN if neither
    nonnegative: bool = False
    native: bool = True  # whether the solver's terms can state it without auxiliary variables

    @property
    def entries(self) -> Linear:
        return Linear.of_slots(self.first + np.arange(self.size))

    @property
    def is_variable(self) -> bool:
        return type(self) is Node

    @property
    def operands(self) -> list[Linear]:
        """The linear functions that the node is a function of."""
        return []


@dataclass(eq=False, kw_only=True)
class TermNode(Node):
    """Rows of one of the solver's terms, whose arguments may be curved themselves."""

    family: Family
    argument: Linear  # k rows for each slot
    monotonicities: Array  # by row of `argument`: +1 if the node rises with it, −1 if it falls

    @property
    def operands(self) -> list[Linear]:
        return [self.argument]


@dataclass(eq=False, kw_only=True)
class AtomNode(Node):
    """A convex or concave atom that is no term, and so is replaced by its canonical form."""

    arguments: list[Linear]
    monotonicities: list[float]  # by argument: +1 if the atom rises with it, −1 if it falls
    signs: list[float]  # by argument: the sign that CVXPY knows it has, or 0
    native: bool = False

    @property
    def operands(self) -> list[Linear]:
        return self.arguments


@dataclass(eq=False, kw_only=True)
class Fractional(Node):
    """A node with a ratio in it, which can stand only in the objective or alone in a constraint."""

    curvature: float = math.nan
    fractional = True


@dataclass(eq=False, kw_only=True)
class Ratio(Fractional):
    """apply(numerator/denominator)^exponent, where both outer functions are optional."""

    numerator: Linear
    denominator: Linear  # one row may serve all
    apply: str | None = None
    exponent: float | None = None

    @property
    def outers(self) -> tuple[ScalarFunction, ...]:
        return outer_functions(self.apply, self.exponent)

    @property
    def least_ratio(self) -> float:
        """The lower end of the outer functions' domain, as CVXPY defines it."""
        if self.apply == "abs":
            return -math.inf
        if self.exponent and not is_even_power(self.exponent):  # the base must be ≥ 0
            return 1.0 if self.apply == "log" else 0.0
        return {None: -math.inf, "log": 0.0, "log1p": -1.0}[self.apply]


@dataclass(eq=False, kw_only=True)
class Extremum(Fractional):
    """The largest (sign +1) or smallest (−1) of the pieces listed in each row of `members`."""

    sign: float
    pieces: Linear
    members: Array


class Slots:
    """All the nodes of a problem, in the order of their slots. Operands precede their nodes."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self.width = 0
        self._firsts: list[int] = []
        self._by_key: dict[Hashable, Node] = {}

    def add(self, node: Node, key: Hashable = None) -> Linear:
        """Give a node its slots, and return its entries.

        Nodes with equal keys and operands share their slots (common subexpression elimination), so
        a constraint on an expression also bounds a second copy of it that the user wrote.
        """
        if key is not None:
            key = key, *(operand.digest() for operand in node.operands)
            if (earlier := self._by_key.setdefault(key, node)) is not node:
                return earlier.entries
        node.first, self.width = self.width, self.width + node.size
        self.nodes.append(node)
        self._firsts.append(node.first)
        return node.entries

    def node(self, slot: int) -> Any:
        return self.nodes[bisect.bisect_right(self._firsts, slot) - 1]

    def split(self, slots: Array) -> Iterator[tuple[Any, Array]]:
        """Yield each node that has some of these slots, with their positions in the array."""
        order, done = np.argsort(slots, kind="stable"), 0
        ordered = slots[order]
        while done < len(order):
            node = self.node(ordered[done])
            end = int(ordered.searchsorted(node.first + node.size))
            yield node, order[done:end]
            done = end

    def below(self, node: Node) -> list[Node]:
        """Return the curved nodes in a node's operands."""
        found = (one for rows in node.operands for one, _ in self.split(rows.A.indices))
        return [one for one in found if not one.is_variable]

    def fact(self, linear: Linear, name: str) -> Array:
        """Return, for each stored entry, this attribute of its node."""
        facts = np.zeros(linear.A.nnz, float if name == "curvature" else bool)
        for node, places in self.split(linear.A.indices):
            facts[places] = getattr(node, name, False)
        return facts

    def curvatures(self, linear: Linear) -> Array:
        """Return, by row, +1 if it is convex, −1 if concave, 0 if affine, and otherwise NaN."""
        each = self.fact(linear, "curvature") * np.sign(linear.A.data)
        up, down = linear.rows_with(~(each <= 0)), linear.rows_with(~(each >= 0))
        return np.where(up & down, np.nan, 1.0 * up - down)

    def is_native(self, linear: Linear) -> Array:
        """Return a mask of the rows that terms can state without auxiliary variables."""
        return ~linear.rows_with(~self.fact(linear, "native"))

    def plainly_nonnegative(self, linear: Linear) -> Array:
        """Return a mask of the rows that are ≥ 0 whatever the variables are."""
        doubtful = ~self.fact(linear, "nonnegative") | (linear.A.data < 0)
        return ~linear.rows_with(doubtful) & (linear.b >= 0)
