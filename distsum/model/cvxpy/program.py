"""The constraints, and lifting: a new variable stands for a node that no term can state.

That variable is only held on one side of its node, above a convex one and below a concave one. So
it may stand in only where the problem presses it against the node. A row's `direction` says how
the problem presses: +1 if a smaller value is never worse, −1 if a larger one, 0 if neither.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from cvxpy.reductions.dcp2cone.dcp2cone import Dcp2Cone

from distsum.core.errors import InputError
from distsum.core.types import Array
from distsum.model.cvxpy import cones
from distsum.model.cvxpy.canonicalisation import Canonicaliser
from distsum.model.cvxpy.linear import Linear, Slots, text
from distsum.model.cvxpy.nodes import AtomNode, Fractional, TermNode
from distsum.model.cvxpy.variables import Variables

Where = Callable[[int], str]  # a row's place in the user's problem, for messages
_SHAPES = {1: "convex", -1: "concave", 0: "affine"}


class Constraint(NamedTuple):
    """Functions of variables and terms that must be ≤ 0, or 0."""

    linear: Linear
    equal: bool = False
    origin: int | None = None  # the number of the user's constraint
    entries: Array | None = None  # and which of its entries these are


class Program:
    def __init__(self, own: list[Any]) -> None:
        self.slots = Slots()
        self.variables = Variables(self.slots, own)
        self.canonicaliser = Canonicaliser(self.slots, self.variables)
        self.rows: list[Constraint] = []
        self.arguments: dict[TermNode, Linear] = {}  # affine, of the nodes that are used as terms
        self.lifted: dict[Any, Linear] = {}  # by node, what stands for it
        self._adding: Any = None  # the node whose reduction is being read

    def require(self, rows: Constraint, where: Where) -> None:
        direction = 0.0 if rows.equal else 1.0
        linear = self.terms(rows.linear, direction, where, lone=not rows.equal)
        self.rows.append(rows._replace(linear=linear))

    def at_most_zero(self, linear: Linear) -> None:
        """For rows that are convex by construction."""
        self.require(Constraint(linear), lambda _: "a cone")

    def add_implied(self) -> None:
        """Require the variables' attributes and the atoms' domains that have been read so far."""
        while self.variables.unbounded:
            for constraint in self.variables.unbounded.pop(0).domain:
                self.add(constraint)
        while self.canonicaliser.domains:
            linear, source = self.canonicaliser.domains.pop(0)
            self.require(Constraint(-linear), lambda _, e=source: f"the domain of {text(e)}")  # type: ignore[misc]

    def add(self, constraint: Any) -> None:
        """A constraint without ratios."""
        if (rows := cones.as_rows(self, constraint)) is not None:
            self.require(Constraint(*rows), lambda _: text(constraint))
        elif not cones.add(self, constraint):
            what = text(constraint if self._adding is None else self._adding)
            kind = type(constraint).__name__
            kind = {"PSD": "semidefinite", "FiniteSet": "discrete"}.get(kind, kind)
            raise InputError(f"{what} needs a {kind} constraint, which is not supported")

    def terms(self, linear: Linear, direction: Any, where: Where, *, lone: bool = False) -> Linear:
        """The rows in variables and terms of affine functions.

        With `lone`, a row that is one monotone function of an affine one may have either shape.
        """
        self._check(linear, direction, where, lone)
        return self._replaced(linear, lambda node: isinstance(node, AtomNode))

    def affine(self, linear: Linear, direction: Any, where: Where) -> Linear:
        """The rows in variables alone."""
        self._check(linear, direction, where, False)
        return self._replaced(linear, lambda node: not node.is_variable)

    def _check(self, linear: Linear, direction: Any, where: Where, lone: bool) -> None:
        curvatures, owners = self.slots.fact(linear, "curvature"), linear.owners
        needed = np.broadcast_to(direction, linear.m)[owners] * np.sign(linear.A.data)
        wrong = np.flatnonzero((curvatures != 0) & (curvatures != needed))
        for node, places in self.slots.split(linear.A.indices[wrong]):
            at = wrong[places]
            monotone = (
                isinstance(node, TermNode) and node.family.k == 1 and node.family.monotonicity
            )
            if lone and monotone and node.native and (linear.counts[owners[at]] == 1).all():
                continue
            place = where(int(owners[at[0]]))
            if isinstance(node, Fractional):
                raise InputError(f"{text(node.source)} has a ratio, which {place} cannot take")
            raise InputError(
                f"{text(node.source)} is {_SHAPES[node.curvature]}, but in {place} it would "
                f"have to be {_SHAPES[needed[at[0]]]}"
            )

    def _replaced(self, linear: Linear, goes: Callable[[Any], bool]) -> Linear:
        kept, parts, places = np.ones(linear.A.nnz, bool), [], []
        for node, own in self.slots.split(linear.A.indices):
            if isinstance(node, TermNode):
                self._prepare(node)
            if goes(node):
                kept[own] = False
                parts.append(self._lift(node)[linear.A.indices[own] - node.first])
                places.append(own)
        if not parts:
            return linear
        at = np.concatenate(places)
        weighted = Linear.stacked(parts) * linear.A.data[at]
        return linear.only(kept) + weighted.gathered(linear.owners[at], linear.m)

    def _prepare(self, node: TermNode) -> None:
        if node in self.arguments:
            return
        argument = self.affine(
            node.argument, node.curvature * node.monotonicities, lambda _: text(node.source)
        )
        plain = (
            (argument.counts == 1).all() and (argument.A.data > 0).all() and not argument.b.any()
        )
        if node.family.kind == "cobb_douglas" and not plain:  # whose factors must be variables
            factors = self.variables.fresh(argument.m)
            self.rows.append(Constraint(factors - argument, equal=True))
            argument = factors
        self.arguments[node] = argument

    def _lift(self, node: Any) -> Linear:
        if node not in self.lifted and isinstance(node, TermNode):
            self.lifted[node] = limit = self.variables.fresh(node.size)
            self.rows.append(Constraint((node.entries - limit) * node.curvature))
        elif node not in self.lifted:
            self.lifted[node] = self._reduced(node)
        return self.lifted[node]

    def _reduced(self, node: AtomNode) -> Linear:
        atom, arguments = node.source, []

        def where(_: int) -> str:
            return text(atom)

        for k, (given, own) in enumerate(zip(atom.args, node.arguments, strict=True)):
            if not given.is_affine():
                slope = 1.0 if atom.is_incr(k) else -1.0 if atom.is_decr(k) else 0.0
                given = self.canonicaliser.stand_in(
                    self.affine(own, node.curvature * slope, where), given.shape
                )
            arguments.append(given)
        reduction = Dcp2Cone()
        if type(atom) not in reduction.cone_canon_methods:
            raise InputError(f"{text(atom)} is not supported")
        stand_in, constraints = reduction.canonicalize_expr(atom.copy(arguments), arguments, False)
        outer, self._adding = self._adding, self._adding if self._adding is not None else atom
        for constraint in constraints:
            self.add(constraint)
        self._adding = outer
        return self.affine(self.canonicaliser.read(stand_in), node.curvature, where).spread(
            node.size
        )
