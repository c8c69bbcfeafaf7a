"""Proving that rows keep one sign on the feasible set, by the cheapest means that suffices.

1. Interval arithmetic, and then LPs, on the linear constraints. `ActivityBounds` does both, once
   each curved node is replaced by an end of its range.
2. A conic problem over all the constraints, which finds the minimum of a convex row.
3. For any other row: an LP in which curved nodes are free variables, which finds what a constraint
   on the same expression implies; then step 1 with ranges that conic problems have tightened
   (optimisation-based bound tightening).
"""

from enum import IntEnum
from functools import cached_property
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from distsum.core.types import Array
from distsum.model.cvxpy.conic import ConicModel
from distsum.model.cvxpy.graph import nonnegative_arguments, post_order
from distsum.model.cvxpy.linear import Linear
from distsum.model.cvxpy.nodes import AtomNode, TermNode
from distsum.model.cvxpy.polyhedron import LinearConstraints
from distsum.model.cvxpy.program import Constraint, Program, Where
from distsum.model.cvxpy.reductions import Reduction
from distsum.process.control import check_interrupt
from distsum.sets.activity import ActivityBounds
from distsum.sets.multipliers import EmptySet
from distsum.sets.shapes import intersect

_CONIC_ZERO = 1e-7  # of a row's terms: Clarabel cannot tell a least value from 0 within this
_CONIC_GAP = 1e-8  # nor within its absolute tolerance, which is all there is where the terms are 0
_MOST_LPS = 2000  # that the bounds of one node's arguments may take
_MOST_CONIC_PROBLEMS = 50  # likewise
_EVEN = (cp.abs, cp.norm1, cp.norm_inf, cp.huber)


class Effort(IntEnum):
    """The means by which the arguments of a curved node are bounded."""

    INTERVALS = 0
    LP = 1
    CONIC = 2


class Proof(NamedTuple):
    """The outcome of a proof that goes through rows in order, and stops at the first failure."""

    failed: int | None  # the row that could not be proved
    curved: Array  # a mask of the rows whose proof took curved constraints


class SignProver:
    """Proves signs on the constraints that the program has when the prover is made.

    On an empty set every row has both signs.
    """

    def __init__(self, program: Program) -> None:
        self._program, self._slots = program, program.slots
        self._rows, self._width = program.rows + program.consequences, program.slots.width
        self._ranges: dict[Effort, dict[int, tuple[Array, Array]]] = {one: {} for one in Effort}
        self._points: list[Array] = []  # feasible points, which refute claims without a solve

    def plainly_nonnegative(self, linear: Linear) -> Array:
        """Return a mask of the rows that interval arithmetic shows to be ≥ 0."""
        if linear.A.indices.max(initial=-1) >= self._width:
            return self._slots.plainly_nonnegative(linear)
        return self._lower_bounds(linear) >= 0

    def negative_on_polyhedron(self, linear: Linear) -> Array:
        """Return a mask of the affine rows that the linear constraints keep negative."""
        try:
            if self._activity is not None and linear.m:
                return self._activity.negative_throughout(self._matrix(linear), linear.b)
        except EmptySet:
            self._activity = None
        return np.zeros(linear.m, bool)

    def prove_signs(self, linear: Linear, where: Where) -> tuple[Array, Proof]:
        """Return the sign, +1 or −1, that each row keeps, as far as the first that keeps none."""
        signs, curved = self._likely_signs(linear), np.zeros(linear.m, bool)
        first, flipped = 0, None
        while True:
            rest = np.arange(first, linear.m)
            failed, curved[rest] = self.prove_nonnegative(
                linear[rest] * signs[rest],
                lambda i, rest=rest: where(rest[i]),  # type: ignore[misc]
            )
            if failed is None or first + failed == flipped:
                return signs, Proof(None if failed is None else flipped, curved)
            flipped = first = first + failed
            signs[flipped] *= -1.0

    def prove_nonnegative(self, linear: Linear, where: Where) -> Proof:
        """Try to prove that every row is ≥ 0."""
        curved, rows = np.zeros(linear.m, bool), np.flatnonzero(~self.plainly_nonnegative(linear))
        for effort in (Effort.INTERVALS, Effort.LP):
            if self._activity is None or not rows.size:
                return Proof(None, curved)
            rows = rows[self._count_proved_by_lp(linear[rows], effort) :]
        for i in rows.tolist():
            row = linear[[i]]
            if i != rows[0] and self._count_proved_by_lp(row, Effort.LP):
                continue
            if not self._follows_from_curved_constraints(row, lambda _, i=i: where(i)):  # type: ignore[misc]
                return Proof(i, curved)
            curved[i] = True
        return Proof(None, curved)

    def negative_somewhere(self, linear: Linear, where: Where) -> bool:
        """Return whether convex rows are all negative at one point, or there is no point."""
        least = self._least_largest(linear, where)
        return least < 0 or least == np.inf

    def never_all_positive(self, linear: Linear, slack: Linear, where: Where) -> bool:
        """Return whether it is proved that the set has points, but none with all rows positive.

        The rows must be concave. With curved constraints the proof is a certificate that no point
        of the cone over the set has row + slack ≥ 1. The `slack`, which is concave and ≥ 0, keeps
        a row that is merely tiny, as y is in x/y ≥ 1e10, from being taken for 0.
        """
        doubtful = ~(self._lower_bounds(linear) > 0)
        linear, slack = linear[doubtful], slack[doubtful]
        if not linear.m:
            return False
        if not self._has_curved_rows and not self._slots.curvatures(linear).any():
            # The last column is t, with t ≤ every row. The question is whether −t ≥ 0 throughout.
            t = Linear.of_slots(np.array([self._width]))
            below = Constraint(t.spread(linear.m) - linear, Reduction.EPIGRAPH)
            activity = _activity_bounds([*self._rows, below], self._width + 1)
            return (
                activity is not None
                and activity.first_negative(-t.A, t.b, 1.0) is None
                and activity.program.minimise(np.zeros(self._width + 1)).x is not None
            )
        linear = self._program.terms(linear + slack, -1.0, where)
        self._program.add_implied()

        def has_positive_point(*without: Reduction) -> bool:
            cone = ConicModel(self._program, without, homogeneous=True)
            return cone.minimise(0, cone.expression(linear) >= 1).value != np.inf

        # In very small units Clarabel finds no such point in any set, so its certificate is trusted
        # only if it does find one without the ratios' constraints.
        return (
            not has_positive_point()
            and has_positive_point(Reduction.CLEARED_DENOMINATOR, Reduction.ASSUMED_SIGN)
            and ConicModel(self._program).minimise(0).value != np.inf
        )

    def range_of(self, node: Any) -> tuple[Array, Array]:
        """Return bounds on a node's entries by intervals; infinite ones for a newer node."""
        if node.first >= self._width or self._activity is None:
            return np.full(node.size, -np.inf), np.full(node.size, np.inf)
        return self._range(node, Effort.INTERVALS)

    @cached_property
    def _has_curved_rows(self) -> bool:
        return any(self._slots.curvatures(rows.linear).any() for rows in self._rows)

    @cached_property
    def _activity(self) -> ActivityBounds | None:
        """The bounds on the linear constraints; None if those have no point."""
        return _activity_bounds(self._rows, self._width, self._slots)

    @cached_property
    def _activity_with_free_nodes(self) -> ActivityBounds | None:
        """The bounds on all the constraints, with each curved slot free within its range."""
        ranges = []
        for node in self._slots.nodes:
            if node.first < self._width and not node.is_variable:
                low, high = self.range_of(node)
                rows = Linear.stacked([-node.entries + low, node.entries - high])
                ranges.append(Constraint(rows[np.isfinite(rows.b)], Reduction.CAP))
        return _activity_bounds(self._rows + ranges, self._width)

    def _matrix(self, linear: Linear) -> Any:
        return linear.widened(self._width)

    def _likely_signs(self, linear: Linear) -> Array:
        """Return the signs to try first: by intervals, or at a point of the polyhedron."""
        signs = np.ones(linear.m)
        rows = np.flatnonzero(~self.plainly_nonnegative(linear))
        if rows.size:
            negative = self.plainly_nonnegative(-linear[rows])
            signs[rows[negative]] = -1.0
            rows = rows[~negative & (self._slots.curvatures(linear[rows]) == 0)]
        if rows.size and self._activity is not None:
            try:
                signs[rows] = self._activity.signs(self._matrix(linear[rows]), linear.b[rows])
            except EmptySet:
                self._activity = None
        return signs

    def _count_proved_by_lp(self, linear: Linear, effort: Effort) -> int:
        """Return how many of the leading rows the linear constraints show to be ≥ 0."""
        assert self._activity is not None
        below = self._minorant(linear, effort)
        lost = ~(below.b > -np.inf)
        below = below[: int(lost.argmax()) if lost.any() else linear.m]
        if not below.m:
            return 0
        first = self._activity.first_negative(self._matrix(below), below.b, 1.0)
        return below.m if first is None else first

    def _follows_from_curved_constraints(self, row: Linear, where: Where) -> bool:
        curvature = self._slots.curvatures(row)[0]
        if curvature > 0:
            return self._least_largest(row, where) >= 0
        if not self._has_curved_rows:
            return False
        if curvature == 0:
            refuted = any(self._value_at(row, point) < 0 for point in self._points)
            return not refuted and self._least_largest(row, where) >= 0
        relaxed = self._activity_with_free_nodes
        if relaxed is None or relaxed.first_negative(self._matrix(row), row.b, 1.0) is None:
            return True
        below = self._minorant(row, Effort.CONIC)
        if not np.isfinite(below.b[0]):
            return bool(below.b[0] > 0)
        return self._least_largest(below, where) >= 0

    def _lower_bounds(self, linear: Linear, effort: Effort = Effort.INTERVALS) -> Array:
        if self._activity is None:
            return np.full(linear.m, np.inf)
        below = self._minorant(linear, effort)
        most_lps = _MOST_LPS if effort >= Effort.LP else 0
        least = self._activity.lower_bounds(self._matrix(below), below.b, most_lps=most_lps)
        rows = np.flatnonzero((below.counts > 0) & np.isfinite(below.b))
        if effort is Effort.CONIC and len(rows) <= _MOST_CONIC_PROBLEMS:
            least[rows] = np.fmax(least[rows], [self._least_largest(below[[i]], str) for i in rows])
        return np.where(np.isnan(least), -np.inf, least)

    def _minorant(self, linear: Linear, effort: Effort) -> Linear:
        """Return affine rows below these, with each curved node at the worse end of its range."""
        kept, ends = np.ones(linear.A.nnz, bool), np.zeros(linear.A.nnz)
        for node, places in self._slots.split(linear.A.indices):
            if not node.is_variable:
                own, weights = linear.A.indices[places] - node.first, linear.A.data[places]
                low, high = self._range(node, effort)
                kept[places] = False
                ends[places] = weights * np.where(weights > 0, low[own], high[own])
        return linear.only(kept) + np.bincount(linear.owners, ends, linear.m)

    def _range(self, node: Any, effort: Effort) -> tuple[Array, Array]:
        known = self._ranges[effort]
        for one in post_order([node], self._slots.below, known):
            low, high = self._interval_extension(one, effort)
            low, high = (
                np.where(np.isnan(low), -np.inf, low),
                np.where(np.isnan(high), np.inf, high),
            )
            known[id(one)] = np.maximum(low, 0) if one.nonnegative else low, high
        return known[id(node)]

    def _interval_extension(self, node: Any, effort: Effort) -> tuple[Array, Array]:
        """Return a node's values where its arguments make it least and greatest, or NaN."""

        def corners(rows: Linear, monotonicity: float, sign: float) -> list[Array]:
            low, high = self._lower_bounds(rows, effort), -self._lower_bounds(-rows, effort)
            if sign:  # the function may be defined, or monotone, only for arguments of this sign
                low, high = (sign * np.maximum(sign * end, 0.0) + 0.0 for end in (low, high))
            if not monotonicity:  # an even function
                return [np.clip(0, low, high), np.maximum(-low, high)]
            return [low, high] if monotonicity > 0 else [high, low]

        unknown = np.full(node.size, np.nan)
        if isinstance(node, TermNode):
            family = node.family
            ends = corners(node.argument, family.monotonicity, float(family.has_domain))
            least, most = (family.value(z.reshape(family.k, -1, order="F")) for z in ends)
            return least, most
        if not isinstance(node, AtomNode):
            return unknown, unknown
        atom, values = node.source, []
        even = isinstance(atom, _EVEN) or (isinstance(atom, cp.Pnorm) and atom.p > 1)
        for k, argument in enumerate(atom.args):
            if argument.is_constant():
                values.append([self._program.canonicaliser.constants.value(argument)] * 2)
                continue
            is_even = even or (isinstance(atom, cp.quad_over_lin) and k == 0)
            if not is_even and not node.monotonicities[k]:
                return unknown, unknown
            sign = 1.0 if k in nonnegative_arguments(atom) else node.signs[k]
            ends = corners(node.arguments[k], 0.0 if is_even else node.monotonicities[k], sign)
            values.append([end.reshape(argument.shape, order="F") for end in ends])
        least, most = (np.ravel(atom.numeric(list(at)), "F") for at in zip(*values, strict=True))
        return least, most

    def _least_largest(self, linear: Linear, where: Where) -> float:
        """Return min max of convex rows: 0 if it is too near to tell, and NaN if it is unknown."""
        check_interrupt()
        linear = self._program.terms(linear, 1.0, where)
        self._program.add_implied()
        model = ConicModel(self._program)
        largest = cp.max(model.expression(linear))
        least, point = model.minimise(largest)
        if least == -np.inf and (witness := model.minimise(0, largest <= -1).point) is not None:
            self._points.append(witness)
        if point is None:
            return least
        self._points.append(point)
        return 0.0 if self._value_at(linear, point) == 0 else least

    def _value_at(self, linear: Linear, point: Array) -> float:
        """Return the largest row at a solution of a conic problem, or 0 if too near to tell."""
        A = linear.widened(len(point))
        terms = abs(A) @ (np.abs(point) + np.abs(point).mean()) + np.abs(linear.b)
        value = float((A @ point + linear.b).max())
        return 0.0 if abs(value) <= max(_CONIC_ZERO * terms.max(), _CONIC_GAP) else value


def _activity_bounds(
    rows: list[Constraint], width: int, slots: Any = None
) -> ActivityBounds | None:
    """Return the bounds on `LinearConstraints` over all the slots, or None if plainly empty."""
    polyhedron = LinearConstraints(slots, rows, np.arange(width)).polyhedron()
    try:
        return ActivityBounds.on(intersect(polyhedron, width))
    except EmptySet:
        return None
