"""The problem as the LPs see it: scaled, and homogeneous in z = (y, t), where x = scale · y / t."""

import numpy as np
import scipy.sparse as sp

from distsum.core.types import Array, Matrix
from distsum.inputs.arrays import dense
from distsum.methods.branch.linear.problem import LinearRatios
from distsum.methods.branch.matrices import beside, fast_stack, largest, scaled
from distsum.sets.lp import power_of_two

_SIDE_SHARE = 1e-6  # of b, the least that a row is divided by: HiGHS refuses huge coefficients


class Form:
    """Minimise Σᵢ weights[i] · nᵢ / dᵢ, with n = numerators z and d = denominators z, over a cone.

    The cone is rows z ≤ 0 (= 0 where `equal`), bound_rows z ≤ 0 and the signs that `lower` and
    `upper` give to z. Its points with t = 0 are the rays of the polyhedron. The columns of every LP
    are z, n, d and the ratios r, in this order.
    """

    def __init__(self, problem: LinearRatios) -> None:
        self.scale = power_of_two(np.asarray(problem.scale, dtype=float))
        self.lower = np.append(problem.lb / self.scale, 1.0)  # of z, where t = 1
        self.upper = np.append(problem.ub / self.scale, 1.0)
        self._take_ratios(problem)
        self._take_rows(problem)
        self.m, width = self.numerators.shape
        self.t = width - 1
        self.z = slice(0, width)
        self.n, self.d, self.r = (width + k * self.m + np.arange(self.m) for k in range(3))
        self.columns = width + 3 * self.m

    def _take_ratios(self, problem: LinearRatios) -> None:
        """Add up the components that share a denominator: all the affine ones, for instance."""
        above = np.column_stack([dense(problem.N) * self.scale, problem.n0])
        below = np.column_stack([dense(problem.D) * self.scale, problem.d0])
        sizes = largest(below, 1)
        sizes[sizes == 0] = 1.0
        groups: dict[bytes, list[int]] = {}
        for i, row in enumerate(below / sizes[:, None] + 0.0):  # adding 0 turns -0 into 0
            groups.setdefault(row.tobytes(), []).append(i)
        self.components = list(groups.values())
        first = [group[0] for group in self.components]
        above = np.array([(sizes[g[0]] / sizes[g]) @ above[g] for g in self.components])
        size_above, size_below = power_of_two(largest(above, 1)), power_of_two(sizes[first])
        self.numerators: Array = above / size_above[:, None]
        self.denominators: Array = below[first] / size_below[:, None]
        self.weights: Array = size_above / size_below
        self.has_affine = not self.denominators[:, :-1].any(axis=1).all()

    def _take_rows(self, problem: LinearRatios) -> None:
        finite = np.flatnonzero(np.isfinite(problem.b_ub))
        sides = np.concatenate([problem.b_ub[finite], problem.b_eq])
        matrix = scaled(fast_stack([problem.A_ub[finite], problem.A_eq]), self.scale[None, :])
        self.rows = _homogeneous(matrix, sides)
        self.equal = np.arange(len(sides)) >= len(finite)

        # A bound of zero is only a sign; any other ties its variable to t.
        bounds = np.concatenate([-self.lower[:-1], self.upper[:-1]])
        tied = np.flatnonzero(np.isfinite(bounds) & (bounds != 0))
        n = len(self.scale)
        signs = (np.where(tied < n, -1.0, 1.0), tied % n, np.arange(len(tied) + 1))
        self.bound_rows = (
            _homogeneous(sp.csr_array(signs, shape=(len(tied), n)), bounds[tied])
            if len(tied)
            else np.zeros((0, n + 1))
        )

    def constraints(self, projective: bool) -> tuple[Matrix, Array, Array, Array]:
        """Rows over all columns, which are equalities, and the bounds of the columns.

        The last 2m rows define n and d. Unless `projective`, t is fixed at 1.
        """
        blocks = [self.rows, self.bound_rows] if projective else [self.rows]
        polyhedron = fast_stack(blocks)
        count = polyhedron.shape[0]
        padding = (count, 3 * self.m)
        if sp.issparse(polyhedron):
            polyhedron = sp.hstack([polyhedron, sp.csr_array(padding)], format="csr")
        else:
            polyhedron = np.hstack([polyhedron, np.zeros(padding)])
        terms = np.vstack([self.numerators, self.denominators])
        definitions = np.hstack([terms, -np.eye(2 * self.m, 3 * self.m)])
        equal = np.zeros(count + 2 * self.m, dtype=bool)
        equal[: len(self.equal)] = self.equal
        equal[count:] = True
        lower, upper = np.full(self.columns, -np.inf), np.full(self.columns, np.inf)
        lower[self.z] = np.where(self.lower >= 0, 0.0, -np.inf) if projective else self.lower
        upper[self.z] = np.where(self.upper <= 0, 0.0, np.inf) if projective else self.upper
        lower[self.d] = 0.0
        return fast_stack([polyhedron, definitions]), equal, lower, upper


def _homogeneous(matrix: Matrix, sides: Array) -> Matrix:
    """The rows of A y - b t, scaled."""
    sizes = power_of_two(np.maximum(largest(matrix, 1), _SIDE_SHARE * np.abs(sides)))
    return scaled(beside(matrix, -sides[:, None]), 1 / sizes[:, None])
