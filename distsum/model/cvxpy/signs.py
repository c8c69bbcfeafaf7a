"""Which rows keep one sign on the constraint set: by intervals, by LPs, and last by CVXPY."""

import warnings
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from distsum.compiled.callbacks import Callbacks
from distsum.compiled.products import least_on_box
from distsum.core.types import Array
from distsum.model.cvxpy.linear import Linear
from distsum.model.cvxpy.nodes import AtomNode, TermNode
from distsum.model.cvxpy.polyhedron import LinearConstraints
from distsum.model.cvxpy.program import Constraint, Program, Where
from distsum.sets.activity import ActivityBounds
from distsum.sets.multipliers import EmptySet
from distsum.sets.projector import ScaledRegion as Space
from distsum.sets.shapes import intersect

_CONIC_ZERO = 1e-7  # of a row's terms: CVXPY's solver cannot tell a least value from 0 within this
_CONIC_GAP = 1e-8  # nor within its absolute tolerance, which is all there is where the terms are 0
_MOST_LPS = 2000  # that one node's arguments may take
_EVEN = (cp.abs, cp.norm1, cp.norm_inf, cp.huber)


class SignProver:
    """For the constraints that the program has now."""

    def __init__(self, program: Program) -> None:
        self._program, self._slots = program, program.slots
        self._rows, self._width = list(program.rows), program.slots.width
        self._ranges: dict[tuple[Any, bool], tuple[Array, Array]] = {}

    def likely(self, linear: Linear) -> Array:
        """The sign that each row has, if it has only one."""
        signs = np.where(
            self._least(linear) >= 0, 1.0, np.where(self._least(-linear) >= 0, -1.0, 0)
        )
        open_rows = np.flatnonzero((signs == 0) & (self._slots.curvatures(linear) == 0))
        if open_rows.size and self._activity is not None:
            try:
                rows = linear[open_rows]
                signs[open_rows] = self._activity.signs(self._matrix(rows), rows.b)
            except EmptySet:
                self._activity = None
            if self._curved:  # which may keep a row from the side that the polyhedron suggests
                for i in open_rows[signs[open_rows] < 0]:
                    if self.unproved(-linear[[i]], str)[0] is not None:
                        signs[i] = 1.0
        return np.where(signs, signs, 1.0)

    def plainly_negative(self, linear: Linear) -> Array:
        return (self._least(-linear) >= 0) & (self._least(linear) < 0)

    def unproved(self, linear: Linear, where: Where) -> tuple[int | None, Array]:
        """The first row that may be negative; and those whose proof took curved constraints."""
        curved, rows = np.zeros(linear.m, bool), np.flatnonzero(~(self._least(linear) >= 0))
        for by_lp in (False, True):
            if self._activity is None or not rows.size:
                return None, curved
            below = self._minorant(linear[rows], by_lp)
            lost = ~np.isfinite(below.b)
            first = int(lost.argmax()) if lost.any() else linear.m
            found = self._first_negative(below[:first])
            rows = rows[first if found is None else found :]
        while rows.size:
            i, rows = int(rows[0]), rows[1:]
            below = self._minorant(linear[[i]], True)
            if np.isfinite(below.b[0]) and self._first_negative(below) is None:
                continue
            shape = self._slots.curvatures(linear[[i]])[0]
            if not (shape > 0 or (shape == 0 and self._curved)):
                return i, curved
            if not self._least_largest(linear[[i]], lambda _, i=i: where(i)) >= 0:  # type: ignore[misc]
                return i, curved
            curved[i] = True
        return None, curved

    def negative_somewhere(self, linear: Linear, where: Where) -> bool:
        """Whether these convex rows are all negative at one point, or there is no point."""
        least = self._least_largest(linear, where)
        return least < 0 or least == np.inf

    def ends(self, node: Any) -> tuple[Array, Array]:
        """Bounds on a node's entries, by intervals; infinite for a node that is newer than this."""
        if node.first >= self._width or self._activity is None:
            return np.full(node.size, -np.inf), np.full(node.size, np.inf)
        return self._range(node, False)

    @cached_property
    def _curved(self) -> bool:
        return any(self._slots.curvatures(rows.linear).any() for rows in self._rows)

    @cached_property
    def _activity(self) -> ActivityBounds | None:
        """On the linear constraints and the terms' domains; None if those have no point."""
        nodes = [node for node in self._slots.nodes if node.first < self._width]
        domains = [
            Constraint(-node.argument)
            for node in nodes
            if isinstance(node, TermNode) and node.family.has_domain and node.native
        ]
        linear = LinearConstraints(self._slots, self._rows + domains, np.arange(self._width))
        region = intersect(linear.polyhedron(), self._width)
        ones = np.ones(self._width)
        try:
            return ActivityBounds(Space(region, ones, None, Callbacks()), ones)
        except EmptySet:
            return None

    def _matrix(self, linear: Linear) -> Any:
        return linear.widened(self._width)

    def _first_negative(self, linear: Linear) -> int | None:
        assert self._activity is not None
        return (
            self._activity.first_negative(self._matrix(linear), linear.b, 1.0) if linear.m else None
        )

    def _least(self, linear: Linear, by_lp: bool = False) -> Array:
        if self._activity is None:
            return np.full(linear.m, np.inf)
        below = self._minorant(linear, by_lp)
        A = self._matrix(below)
        least = least_on_box(A, 1.0, *self._activity.region.implied_box)
        if by_lp and (rows := np.flatnonzero(below.counts)).size <= _MOST_LPS:
            found = self._activity.least(A[rows], np.zeros(len(rows)), 1.0, by_lp=True)
            least[rows] = np.maximum(least[rows], found)
        return least + below.b

    def _minorant(self, linear: Linear, by_lp: bool) -> Linear:
        """With each curved node at the end of its range that makes the row least."""
        kept, ends = np.ones(linear.A.nnz, bool), np.zeros(linear.A.nnz)
        for node, places in self._slots.split(linear.A.indices):
            if not node.is_variable:
                low, high = (
                    end[linear.A.indices[places] - node.first] for end in self._range(node, by_lp)
                )
                weights = linear.A.data[places]
                kept[places], ends[places] = False, weights * np.where(weights > 0, low, high)
        return linear.only(kept) + np.bincount(linear.owners, ends, linear.m)

    def _range(self, node: Any, by_lp: bool) -> tuple[Array, Array]:
        if (node, by_lp) not in self._ranges:
            low, high = (self._end(node, side, by_lp) for side in (-1.0, 1.0))
            self._ranges[node, by_lp] = np.maximum(low, 0) if node.nonnegative else low, high
        return self._ranges[node, by_lp]

    def _end(self, node: Any, side: float, by_lp: bool) -> Array:
        """An upper (side +1) or lower bound: the node at the matching ends of its arguments."""

        def corner(argument: Linear, slope: float, shape: Any) -> Array:
            low, high = self._least(argument, by_lp), -self._least(-argument, by_lp)
            size = np.maximum(-low, high) if side > 0 else np.clip(0, low, high)
            ends = size if not slope else high if slope * side > 0 else low
            return ends.reshape(shape, order="F")

        if isinstance(node, TermNode):
            z = corner(node.argument, node.family.monotonicity, (node.family.k, -1))
            value = node.family.stated(np.maximum(z, 0) if node.family.has_domain else z).value
        elif isinstance(node, AtomNode):
            atom, values = node.source, []
            for k, (given, own) in enumerate(zip(atom.args, node.arguments, strict=True)):
                slope = 1.0 if atom.is_incr(k) else -1.0 if atom.is_decr(k) else 0.0
                if given.is_constant():
                    values.append(own.b.reshape(given.shape, order="F"))
                elif isinstance(atom, _EVEN) or (isinstance(atom, cp.Pnorm) and atom.p > 1):
                    values.append(corner(own, 0.0, given.shape))
                elif slope:  # which may hold only for the sign that CVXPY knows the argument has
                    low = 0.0 if given.is_nonneg() else -np.inf
                    high = 0.0 if given.is_nonpos() else np.inf
                    values.append(corner(own, slope, given.shape).clip(low, high))
                else:
                    return np.full(node.size, side * np.inf)
            value = atom.numeric(values)
        else:
            value = np.full(node.size, np.nan)
        ends = np.ravel(value, "F")
        return np.where(np.isnan(ends), side * np.inf, ends)

    def _least_largest(self, linear: Linear, where: Where) -> float:
        """Of convex rows: 0 if it is too near to tell, and NaN if the solver fails."""
        program = self._program
        linear = program.terms(linear, 1.0, where)
        program.add_implied()
        z = cp.Variable(width := self._slots.width)

        def stated(rows: Linear) -> Any:
            return rows.widened(width) @ z + rows.b

        limited = (
            rows._replace(linear=rows.linear[rows.linear.b > -np.inf]) for rows in program.rows
        )
        constraints = [
            stated(rows.linear) == 0 if rows.equal else stated(rows.linear) <= 0
            for rows in limited
            if rows.linear.m
        ]
        for node, argument in program.arguments.items():
            curve = node.family.stated(cp.reshape(stated(argument), (node.family.k, -1), order="F"))
            constraints.append(node.curvature * (curve - stated(node.entries)) <= 0)
        problem = cp.Problem(cp.Minimize(cp.max(stated(linear))), constraints)
        try:
            with warnings.catch_warnings(action="ignore"):
                least = float(problem.solve(solver=cp.CLARABEL))
        except cp.SolverError:
            return np.nan
        if z.value is None:
            return least
        sizes = abs(linear.widened(width)) @ (np.abs(z.value) + np.abs(z.value).mean())
        doubt = max(_CONIC_ZERO * (sizes + np.abs(linear.b)).max(), _CONIC_GAP)
        return 0.0 if abs(least) <= doubt else least
