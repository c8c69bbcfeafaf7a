"""The constraint set X in one normal form, whatever sets it was given as."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from distsum.compiled.products import product_size
from distsum.core.types import Array, Matrix
from distsum.inputs.arrays import entries
from distsum.sets.intervals import implied_bounds

_ROUNDING = 1e-12  # of a row's terms, by which the solution of an LP may miss it


@dataclass(frozen=True, eq=False)
class FeasibleRegion:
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
        """A polyhedron that holds X: each ball becomes the box around it."""
        lb, ub = self.lb, self.ub
        for center, radius in self.balls:
            lb, ub = np.maximum(lb, center - radius), np.minimum(ub, center + radius)
        return replace(self, lb=lb, ub=ub, balls=(), customs=())

    @cached_property
    def implied_box(self) -> tuple[Array, Array]:
        """The bounds, tightened by what the balls and chains of single rows imply."""
        unlimited = np.full(len(self.b_ub), -np.inf)
        ranges = (self.A_eq, self.b_eq, self.b_eq), (self.A_ub, unlimited, self.b_ub)
        return implied_bounds(ranges, self.enclosure.lb, self.enclosure.ub)

    @property
    def boxed(self) -> bool:
        """Whether `implied_box` limits every variable on both sides, so that X has no ray."""
        return bool(np.isfinite(self.implied_box).all())

    def with_rows(self, A: Matrix, b: Array, *, equal: bool = False) -> "FeasibleRegion":
        """X with the further rows Ax ≤ b, or Ax = b."""
        if equal:
            return replace(self, A_eq=stack([self.A_eq, A]), b_eq=np.append(self.b_eq, b))
        return replace(self, A_ub=stack([self.A_ub, A]), b_ub=np.append(self.b_ub, b))

    def recession_cone(self) -> "FeasibleRegion":
        """The directions along which a polyhedral X is unbounded."""
        return replace(
            self,
            lb=np.where(self.lb > -np.inf, 0.0, -np.inf),
            ub=np.where(self.ub < np.inf, 0.0, np.inf),
            b_ub=np.zeros_like(self.b_ub),
            b_eq=np.zeros_like(self.b_eq),
        )

    def meets_rows(self, x: Array) -> bool:
        """Whether X is a polyhedron whose rows all hold at x, to rounding."""
        misses = self.A_ub @ x - self.b_ub, np.abs(self.A_eq @ x - self.b_eq)
        sizes = (product_size(A, x) for A in (self.A_ub, self.A_eq))
        met = ((miss <= _ROUNDING * size).all() for miss, size in zip(misses, sizes, strict=True))
        return self.polyhedral and all(met)

    def violation(self, x: Array) -> float:
        """The largest amount by which x misses a bound, row or ball, in its own units."""
        misses = [self.lb - x, x - self.ub, self.A_ub @ x - self.b_ub]
        misses.append(np.abs(self.A_eq @ x - self.b_eq))
        misses += [np.linalg.norm(x - center) - radius for center, radius in self.balls]
        return max(float(np.max(miss, initial=0.0)) for miss in misses)


def stack(matrices: list[Matrix]) -> Matrix:
    """Matrices one above the other: sparse if any is, and not copied if only one has rows."""
    filled = [matrix for matrix in matrices if matrix.shape[0]] or matrices[:1]
    if len(filled) == 1:
        return filled[0]
    if any(scipy.sparse.issparse(matrix) for matrix in filled):
        return scipy.sparse.vstack([scipy.sparse.csr_array(one) for one in filled], format="csr")
    return np.vstack(filled)
