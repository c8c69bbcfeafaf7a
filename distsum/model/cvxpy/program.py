"""The constraints in canonical form, and the epigraph reformulation that brings them into it.

A node that no term can state is *lifted*: an auxiliary variable t takes its place, with t ≥ node if
the node is convex (its epigraph), and t ≤ node if it is concave. That is exact only where the
problem gains by moving t toward the node, which the DCP rules decide. A row's `direction` says what
the problem prefers: +1 if a smaller value is never worse, −1 if a larger one, and 0 if neither.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from distsum.core.errors import InputError
from distsum.core.types import Array
from distsum.model.cvxpy import canonical_forms, cones
from distsum.model.cvxpy.canonicalisation import Canonicaliser, Domain
from distsum.model.cvxpy.graph import post_order, text
from distsum.model.cvxpy.linear import Linear
from distsum.model.cvxpy.nodes import AtomNode, Fractional, Slots, TermNode
from distsum.model.cvxpy.reductions import Reduction
from distsum.model.cvxpy.variables import Variables

Where = Callable[[int], str]  # names a row's place in the user's problem, for messages
_CURVATURES = {1: "convex", -1: "concave", 0: "affine"}


class Constraint(NamedTuple):
    """Rows that must be ≤ 0, or 0 if `equal`."""

    linear: Linear
    reduction: Reduction  # that added them
    equal: bool = False
    origin: int | None = None  # the number of the user's constraint
    entries: Array | None = None  # which entry of that constraint each row is


class Program:
    """The feasible set, as it is built up.

    Attributes:
        rows: The constraints, in variables and in terms of affine functions.
        consequences: Rows that follow from those, and serve only for proofs.
        arguments: For each node that is used as a term, its arguments made affine.
        lifted: For each lifted node, the affine rows that stand for it.
        exponential_cones: The arguments (x, y, z) of the cones that `rows` only approximate.
        attributes: The CVXPY constraints that the attributes of the user's variables mean.
        assumption: The first sign that was assumed and not proved, as a sentence.
    """

    def __init__(self, own: list[Any]) -> None:
        self.slots = Slots()
        self.variables = Variables(self.slots, own)
        self.canonicaliser = Canonicaliser(self.slots, self.variables)
        self.rows: list[Constraint] = []
        self.consequences: list[Constraint] = []
        self.arguments: dict[TermNode, Linear] = {}
        self.lifted: dict[Any, Linear] = {}
        self.exponential_cones: list[tuple[Linear, Linear, Linear]] = []
        self.attributes: list[Any] = []
        self.assumption: str | None = None
        self.inexact = self.canonicaliser.inexact
        self._curved_domains: list[Domain] = []
        self._lifted_below: set[int] = set()  # ids of the nodes whose operands are all lifted
        self._lifting: Any = None  # the user's atom whose canonical form is being added

    def require(self, constraint: Constraint, where: Where) -> None:
        """Add a constraint. Its rows must be convex, or each one monotone function."""
        stated, equal = constraint.linear, constraint.equal
        linear = self.terms(stated, 0.0 if equal else 1.0, where, lone=not equal)
        self.rows.append(constraint._replace(linear=linear))
        if linear is not stated:
            self.consequences.append(constraint)
        for rows in self._level_sets(linear):
            self.consequences.append(Constraint(rows, constraint.reduction))

    def at_most_zero(self, linear: Linear, reduction: Reduction = Reduction.EPIGRAPH) -> None:
        """Add rows that are convex by construction."""
        self.require(Constraint(linear, reduction), lambda _: "a cone")

    def add(self, constraint: Any, scale: Linear | None = None) -> None:
        """Add a CVXPY constraint without ratios; with its constants times `scale`, if given."""

        def read(expression: Any) -> Linear:
            linear = self.canonicaliser.read(expression)
            return linear if scale is None else linear.homogenised(scale)

        if (found := cones.as_rows(constraint, read)) is not None:
            rows = Constraint(found[0], Reduction.CANONICAL_FORM, equal=found[1])
            self.require(rows, lambda _: text(constraint))
        elif not cones.add(self, constraint, read):
            kind = type(constraint).__name__
            kind = {"PSD": "semidefinite", "FiniteSet": "discrete"}.get(kind, kind)
            raise InputError(
                f"{text(self.source_of(constraint))} needs a {kind} constraint, which is not "
                "supported"
            )

    def source_of(self, constraint: Any) -> Any:
        """Return what the user wrote: the atom that is being lifted, or else the constraint."""
        return constraint if self._lifting is None else self._lifting

    def add_implied(self) -> None:
        """Add the attributes of the variables, and the affine domains of the atoms, read so far.

        The reduction is exact but for the edge of an open domain, such as x = 0 for log x, which
        `check` excludes at the answer. Curved domains wait for `add_curved_domains`.
        """
        own = {variable.id for variable in self.variables.own}
        while self.variables.pending:
            pending, self.variables.pending = self.variables.pending, []
            for variable in pending:
                for constraint in variable.domain:
                    self.add(constraint)
                    if variable.id in own:
                        self.attributes.append(constraint)
        domains, self.canonicaliser.domains = self.canonicaliser.domains, []
        for linear, node in domains:
            curved = self.slots.curvatures(linear) != 0
            if not curved.all():
                self.rows.append(Constraint(-linear[~curved], Reduction.DOMAIN))
            if curved.any():
                self._curved_domains.append(Domain(linear[curved], node))
                self.consequences.append(Constraint(-linear[curved], Reduction.DOMAIN))

    def add_curved_domains(self, holds: Callable[[Linear], Array]) -> None:
        """Add the domains g ≥ 0 with a curved g, once the rest of the problem is reformulated.

        For a concave g the reduction is exact. For any other, the set g ≥ 0 is not convex, and
        leaving it out is a relaxation. `holds` marks the rows that are known to be ≥ 0 anyway.
        """
        for node in list(self.slots.nodes):
            if isinstance(node, AtomNode) and canonical_forms.hides_its_domain(node.source):
                self._lift(node)
        self.add_implied()
        while self._curved_domains:
            linear, node = self._curved_domains.pop()
            linear = linear[~holds(linear)]
            concave = self.slots.curvatures(linear) < 0
            if not concave.all():
                self.inexact.setdefault(Reduction.RELAXED_DOMAIN, node.source)
            if concave.any() and node not in self.arguments and node not in self.lifted:
                self.at_most_zero(-linear[concave], Reduction.DOMAIN)
                self.add_implied()

    def terms(self, linear: Linear, direction: Any, where: Where, *, lone: bool = False) -> Linear:
        """Return the rows in variables and terms of affine functions, lifting all other nodes.

        With `lone`, a row that is one monotone function of an affine one may have either curvature,
        for it is quasi-linear.
        """
        self._check_curvature(linear, direction, where, lone)
        return self._replaced(linear, lambda node: isinstance(node, AtomNode))

    def affine(self, linear: Linear, direction: Any, where: Where) -> Linear:
        """Return the rows in variables alone, lifting every curved node."""
        self._check_curvature(linear, direction, where, False)
        return self._replaced(linear, lambda node: not node.is_variable)

    def _check_curvature(self, linear: Linear, direction: Any, where: Where, lone: bool) -> None:
        curvatures, owners = self.slots.fact(linear, "curvature"), linear.owners
        needed = np.broadcast_to(direction, linear.m)[owners] * np.sign(linear.A.data)
        wrong = np.flatnonzero((curvatures != 0) & (curvatures != needed))
        for node, places in self.slots.split(linear.A.indices[wrong]):
            at = wrong[places]
            if (
                lone
                and _is_monotone(node)
                and node.native
                and (linear.counts[owners[at]] == 1).all()
            ):
                continue
            place = where(int(owners[at[0]]))
            if isinstance(node, Fractional):
                raise InputError(f"{text(node.source)} has a ratio, which {place} cannot take")
            raise InputError(
                f"{text(node.source)} is {_CURVATURES[node.curvature]}, but in {place} it would "
                f"have to be {_CURVATURES[needed[at[0]]]}"
            )

    def _level_sets(self, linear: Linear) -> list[Linear]:
        """Return the linear rows ±(z − f⁻¹(level)) ≤ 0 that follow from rows ±f(z) ≤ ±level."""
        found = []
        for node, places in self.slots.split(linear.A.indices):
            if _is_monotone(node):
                places = places[linear.counts[linear.owners[places]] == 1]
                weights = linear.A.data[places]
                ends = node.family.inverse(-linear.b[linear.owners[places]] / weights)
                rows = self.arguments[node][linear.A.indices[places] - node.first] - ends
                found.append(
                    (rows * (np.sign(weights) * node.family.monotonicity))[np.isfinite(ends)]
                )
        return [rows for rows in found if rows.m]

    def _replaced(self, linear: Linear, is_lifted: Callable[[Any], bool]) -> Linear:
        kept, parts, places = np.ones(linear.A.nnz, bool), [], []
        for node, own in self.slots.split(linear.A.indices):
            if is_lifted(node):
                kept[own] = False
                parts.append(self._lift(node)[linear.A.indices[own] - node.first])
                places.append(own)
            elif isinstance(node, TermNode):
                self._make_arguments_affine(node)
        if not parts:
            return linear
        at = np.concatenate(places)
        weighted = Linear.stacked(parts) * linear.A.data[at]
        return linear.only(kept) + weighted.gathered(linear.owners[at], linear.m)

    def _lift_operands(self, node: Any) -> None:
        """Lift all the nodes below one, from the inside out, so that no recursion is deep."""
        for one in post_order([node], self.slots.below, self._lifted_below):
            self._lifted_below.add(id(one))
            if one is not node:
                self._lift(one)

    def _make_arguments_affine(self, node: TermNode) -> None:
        if node in self.arguments:
            return
        self._lift_operands(node)
        direction = node.curvature * node.monotonicities
        argument = self.affine(node.argument, direction, lambda _: text(node.source))
        if node.family.has_domain and not node.native:
            curved = self.slots.curvatures(node.argument) != 0
            self.rows.append(Constraint(-argument[curved], Reduction.DOMAIN))
        plain = (argument.counts == 1).all() and (argument.A.data > 0).all()
        if node.family.kind == "cobb_douglas" and (not plain or argument.b.any()):
            factors = self.variables.fresh(argument.m)  # this term's factors must be variables
            self.rows.append(Constraint(factors - argument, Reduction.EPIGRAPH, equal=True))
            self.rows.append(Constraint(-factors, Reduction.DOMAIN))
            argument = factors
        self.arguments[node] = argument

    def _lift(self, node: Any) -> Linear:
        """Return affine rows that range over the node's epigraph, or hypograph if it is concave.

        The reduction is exact in the direction that `_check_curvature` has checked. It keeps the
        node's domain, on its lifted arguments.
        """
        if node in self.lifted:
            return self.lifted[node]
        if isinstance(node, TermNode):
            self._make_arguments_affine(node)
            rows = self.variables.fresh(node.size)
            self.rows.append(Constraint((node.entries - rows) * node.curvature, Reduction.EPIGRAPH))
        else:
            self._lift_operands(node)
            rows = self._canonical_form(node)
        self.lifted[node] = rows
        return rows

    def _canonical_form(self, node: AtomNode) -> Linear:
        def where(_: int) -> str:
            return text(node.source)

        arguments = [
            self.affine(argument, node.curvature * monotonicity, where)
            for argument, monotonicity in zip(node.arguments, node.monotonicities, strict=True)
        ]
        outer, self._lifting = self._lifting, self.source_of(node.source)
        rows = canonical_forms.add(self, node.source, arguments)
        self._lifting = outer
        return self.affine(rows, node.curvature, where).spread(node.size)


def _is_monotone(node: Any) -> bool:
    """Return whether a node is a monotone term of one argument."""
    return isinstance(node, TermNode) and node.family.k == 1 and node.family.monotonicity != 0
