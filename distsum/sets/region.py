"""The feasible region X in one normal form, and the bounds that its rows imply."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from distsum.compiled.kernels import Kernel
from distsum.compiled.linear import Rows, rows_of
from distsum.compiled.products import product_size
from distsum.compiled.structs import Doubles, address_of, int32s_at, scratch
from distsum.core.tolerances import ACCUMULATED_ROUNDING, CANCELLATION
from distsum.core.types import Array, Matrix
from distsum.inputs.arrays import entries

# The error in a row at a vertex that an LP solver returns, relative to the terms of the row.
LP_ROUNDING = 0.1 * CANCELLATION
PROPAGATION_ROUNDS = 12  # the longest chain of rows that bound propagation follows
_SAFETY_MARGIN = ACCUMULATED_ROUNDING / 10  # of its terms, so that rounding cuts off no point
_PROGRESS = 0.1  # another round follows only if some interval has lost this share of its width

Ranges = tuple[Matrix, Array, Array]  # (A, lower, upper), for lower ≤ Ax ≤ upper


@dataclass(frozen=True, eq=False)
class FeasibleRegion:
    """X = {x : lb ≤ x ≤ ub, A_ub·x ≤ b_ub, A_eq·x = b_eq}, intersected with balls and custom sets.

    A ball is a centre and a radius. A custom set is the user's projection onto it. Wherever the
    rows are numbered together, as for multipliers, the equalities come first.
    """

    lb: Array
    ub: Array
    A_ub: Matrix
    b_ub: Array
    A_eq: Matrix
    b_eq: Array
    balls: tuple[tuple[Array, float], ...] = ()
    customs: tuple[Callable[[Array], Any], ...] = ()

    @property
    def n(self) -> int:
        return len(self.lb)

    @property
    def rows(self) -> int:
        return len(self.b_ub) + len(self.b_eq)

    @property
    def entries(self) -> int:
        return entries(self.A_ub) + entries(self.A_eq)

    @property
    def polyhedral(self) -> bool:
        return not self.balls and not self.customs

    @cached_property
    def enclosure(self) -> "FeasibleRegion":
        """A polyhedron that contains X: each ball becomes its bounding box, and custom sets are
        dropped.
        """
        lb, ub = self.lb, self.ub
        for center, radius in self.balls:
            lb, ub = np.maximum(lb, center - radius), np.minimum(ub, center + radius)
        return replace(self, lb=lb, ub=ub, balls=(), customs=())

    @cached_property
    def implied_box(self) -> tuple[Array, Array]:
        """The bounds of the variables, tightened by the balls and by bound propagation."""
        unlimited = np.full(len(self.b_ub), -np.inf)
        ranges = (self.A_eq, self.b_eq, self.b_eq), (self.A_ub, unlimited, self.b_ub)
        return implied_bounds(ranges, self.enclosure.lb, self.enclosure.ub)

    @property
    def boxed(self) -> bool:
        """Whether `implied_box` is finite, which proves that X is bounded."""
        return bool(np.isfinite(self.implied_box).all())

    def with_rows(self, A: Matrix, b: Array, *, equal: bool = False) -> "FeasibleRegion":
        """Return X with the further rows Ax ≤ b, or Ax = b."""
        if equal:
            return replace(self, A_eq=stack([self.A_eq, A]), b_eq=np.append(self.b_eq, b))
        return replace(self, A_ub=stack([self.A_ub, A]), b_ub=np.append(self.b_ub, b))

    def recession_cone(self) -> "FeasibleRegion":
        """Return the directions d with x + t·d in X for all t ≥ 0. X must be a polyhedron."""
        return replace(
            self,
            lb=np.where(self.lb > -np.inf, 0.0, -np.inf),
            ub=np.where(self.ub < np.inf, 0.0, np.inf),
            b_ub=np.zeros_like(self.b_ub),
            b_eq=np.zeros_like(self.b_eq),
        )

    def meets_rows(self, x: Array) -> bool:
        """Tell whether X is a polyhedron whose rows all hold at x, up to rounding error."""
        violations = self.A_ub @ x - self.b_ub, np.abs(self.A_eq @ x - self.b_eq)
        sizes = (product_size(A, x) for A in (self.A_ub, self.A_eq))
        met = (
            (violation <= LP_ROUNDING * size).all()
            for violation, size in zip(violations, sizes, strict=True)
        )
        return self.polyhedral and all(met)

    def violation(self, x: Array) -> float:
        """Return the largest absolute violation of a bound, a row or a ball at x."""
        violations = [self.lb - x, x - self.ub, self.A_ub @ x - self.b_ub]
        violations.append(np.abs(self.A_eq @ x - self.b_eq))
        violations += [np.linalg.norm(x - center) - radius for center, radius in self.balls]
        return max(float(np.max(violation, initial=0.0)) for violation in violations)


def stack(matrices: list[Matrix]) -> Matrix:
    """Stack matrices vertically. The result is sparse if any is, and is no copy if only one has
    rows.
    """
    filled = [matrix for matrix in matrices if matrix.shape[0]] or matrices[:1]
    if len(filled) == 1:
        return filled[0]
    if any(scipy.sparse.issparse(matrix) for matrix in filled):
        return scipy.sparse.vstack([scipy.sparse.csr_array(one) for one in filled], format="csr")
    return np.vstack(filled)


def implied_bounds(ranges: Sequence[Ranges], lb: Array, ub: Array) -> tuple[Array, Array]:
    """Tighten lb ≤ x ≤ ub by bound propagation over the rows. Crossed bounds prove infeasibility.

    A row a·x ≤ b with minimal activity m on the box implies xⱼ ≤ lbⱼ + (b − m)/aⱼ for aⱼ > 0, and
    likewise for aⱼ < 0 (Savelsbergh 1994).
    """
    low, high = scratch(len(lb)), scratch(len(ub))
    low[:], high[:] = lb, ub
    row_sets = [
        (rows_of(A), np.ascontiguousarray(lower), np.ascontiguousarray(upper))
        for A, lower, upper in ranges
        if len(upper)
    ]
    for _ in range(PROPAGATION_ROUNDS):
        moved = sum(
            _tighten.run(rows.address, len(upper), *map(address_of, (lower, upper, low, high)))
            for rows, lower, upper in row_sets
        )
        if not moved or (low > high).any():
            break
    return low, high


@Kernel
def _tighten(rows: Rows, m: int, lower: Doubles, upper: Doubles, lb: Doubles, ub: Doubles) -> float:
    """Propagate both sides of each row once. Return how many bounds made progress."""
    columns, moved = int32s_at(rows.columns), 0.0
    for side in range(2 * m):
        i, sign = side >> 1, 1.0 - 2.0 * (side & 1)
        limit = -lower[i] if side & 1 else upper[i]
        if limit == math.inf:
            continue
        first = rows.starts[i] if rows.columns else i * rows.n
        end = rows.starts[i + 1] if rows.columns else first + rows.n
        slack, size, infinite_terms, widest = limit, abs(limit), 0, 0.0
        for k in range(first, end):
            a, j = sign * rows.data[k], columns[k] if rows.columns else k - first
            if a != 0.0:
                least = a * (lb[j] if a > 0.0 else ub[j])
                widest = max(widest, abs(a) * (ub[j] - lb[j]))
                if least > -math.inf:
                    slack, size = slack - least, size + abs(least)
                elif (infinite_terms := infinite_terms + 1) > 1:
                    break
        slack += _SAFETY_MARGIN * size
        for k in range(first, end if infinite_terms <= 1 and slack < widest else first):
            a, j = sign * rows.data[k], columns[k] if rows.columns else k - first
            corner = lb[j] if a > 0.0 else ub[j]
            # If one term is unbounded below, only its own variable can be bounded.
            if a != 0.0 and (abs(corner) == math.inf) == (infinite_terms == 1):
                bound = slack / a + (0.0 if infinite_terms else corner)
                gain = ub[j] - bound if a > 0.0 else bound - lb[j]
                if gain > 0.0:
                    moved += gain >= _PROGRESS * (ub[j] - lb[j])
                    (ub if a > 0.0 else lb)[j] = bound
    return moved
