"""A sum of linear ratios over a polyhedron: as plain matrices, and in the form that the LPs use."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from distsum.compiled.products import values_at
from distsum.core.types import Array, Matrix
from distsum.inputs.arrays import dense
from distsum.methods.branch.feasibility import LARGE_BOUND, ROW_TOLERANCE
from distsum.methods.branch.matrices import beside, fast_stack, largest, scaled
from distsum.prepare.part import Part
from distsum.prepare.presolved import PresolvedProblem
from distsum.sets.lp import LinearProgram, power_of_two
from distsum.sets.region import FeasibleRegion, stack


@dataclass(frozen=True, eq=False)
class LinearRatios:
    """Minimise Σᵢ (N[i]·x + n0[i]) / (D[i]·x + d0[i]) over a polyhedron that is not empty.

    The polyhedron is A_ub x ≤ b_ub, A_eq x = b_eq, lb ≤ x ≤ ub. No denominator is negative on it,
    and points where one is zero do not count. Matrices are dense or CSR, and may have no rows.
    This is also a `SolutionChecker`, for the subproblems that have no presolved problem.
    """

    N: Matrix  # (m, n)
    n0: Array  # (m,)
    D: Matrix  # (m, n)
    d0: Array  # (m,)
    A_ub: Matrix
    b_ub: Array
    A_eq: Matrix
    b_eq: Array
    lb: Array  # (n,), may be -inf
    ub: Array  # (n,), may be +inf
    scale: Array  # (n,), the typical size of each variable

    @cached_property
    def region(self) -> FeasibleRegion:
        return FeasibleRegion(self.lb, self.ub, self.A_ub, self.b_ub, self.A_eq, self.b_eq)

    @cached_property
    def program(self) -> LinearProgram:
        return LinearProgram(self.region, self.scale)

    def subproblem(self, components: list[int]) -> "LinearRatios":
        """Return the sum of only these components, over the same polyhedron."""
        i = components
        return replace(self, N=self.N[i], n0=self.n0[i], D=self.D[i], d0=self.d0[i])

    def value_at(self, x: Array) -> float:
        """Return the objective, or ∞ where a denominator cannot be told from zero."""
        if not np.isfinite(x).all():
            return np.inf
        d = self.D @ x + self.d0
        is_tiny = d <= ROW_TOLERANCE * (abs(self.D) @ np.abs(x) + np.abs(self.d0))
        for i in np.flatnonzero(is_tiny).tolist():
            if i not in self._least_denominators:
                least = self.program.clearance(dense(self.D[[i]])[0], self.d0[i])
                self._least_denominators[i] = least
            if self._least_denominators[i] == 0:
                return np.inf
            d[i] = max(values_at(self.D[[i]], self.d0[[i]], x)[0], self._least_denominators[i])
        return float(((self.N @ x + self.n0) / d).sum())

    def meets_nonlinear_constraints(self, x: Array) -> bool:
        return True

    @cached_property
    def _least_denominators(self) -> dict[int, float]:
        """The minima over the polyhedron that have been needed so far; 0 if zero to rounding."""
        return {}


def linear_ratios(presolved: PresolvedProblem) -> LinearRatios:
    """Return the problem with its sense and its denominators' signs folded into the matrices."""

    def signed(part: Part, position: int, sign: Array) -> tuple[Matrix, Array]:
        if position == len(part.terms):  # there is no denominator
            return np.zeros((part.numerator.m, presolved.n)), np.ones(part.numerator.m)
        form = part.terms[position].inner()
        assert form is not None
        return sp.diags_array(sign) @ form.A, sign * form.b

    parts, region = presolved.block.parts, presolved.region
    numerators = [signed(part, 0, part.sense * part.denominator_sign) for part in parts]
    denominators = [signed(part, 1, part.denominator_sign) for part in parts]
    return LinearRatios(
        stack([A for A, _ in numerators]),
        np.concatenate([b for _, b in numerators]),
        stack([A for A, _ in denominators]),
        np.concatenate([b for _, b in denominators]),
        region.A_ub,
        region.b_ub,
        region.A_eq,
        region.b_eq,
        region.lb,
        region.ub,
        presolved.scale,
    )


class HomogeneousForm:
    """The problem scaled, and homogenised in z = (y, t), where x = scale·y/t.

    It is to minimise Σᵢ weights[i]·nᵢ/dᵢ, for n = numerators·z and d = denominators·z, over a cone.
    The cone is given by rows·z ≤ 0 (with equality where `is_equality`), bound_rows·z ≤ 0, and the
    signs that `lower` and `upper` imply. Its points with t = 0 are the rays of the polyhedron.

    The columns of every LP are z, n, d and the ratios r, in this order. The attributes `z`, `t`,
    `n`, `d` and `r` index them.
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

    def z_of(self, x: Array) -> Array:
        return np.append(x / self.scale, 1.0)

    def x_of(self, z: Array) -> Array:
        return z[:-1] / z[-1] * self.scale

    def _take_ratios(self, problem: LinearRatios) -> None:
        """Add up the components whose denominators are proportional, such as all affine ones."""
        above = np.column_stack([dense(problem.N) * self.scale, problem.n0])
        below = np.column_stack([dense(problem.D) * self.scale, problem.d0])
        sizes = largest(below, 1)
        sizes[sizes == 0] = 1.0
        groups: dict[bytes, list[int]] = {}
        for i, row in enumerate(below / sizes[:, None] + 0.0):  # adding 0 turns -0 into 0
            groups.setdefault(row.tobytes(), []).append(i)
        self.components = list(groups.values())  # the problem's components in each ratio
        first = [group[0] for group in self.components]
        above = np.array([(sizes[g[0]] / sizes[g]) @ above[g] for g in self.components])
        size_above, size_below = power_of_two(largest(above, 1)), power_of_two(sizes[first])
        self.numerators: Array = above / size_above[:, None]
        self.denominators: Array = below[first] / size_below[:, None]
        self.weights: Array = size_above / size_below
        self.is_affine = ~self.denominators[:, :-1].any(axis=1)

    def _take_rows(self, problem: LinearRatios) -> None:
        finite = np.flatnonzero(np.isfinite(problem.b_ub))
        sides = np.concatenate([problem.b_ub[finite], problem.b_eq])
        matrix = scaled(fast_stack([problem.A_ub[finite], problem.A_eq]), self.scale[None, :])
        self.rows = _homogenised(matrix, sides)
        self.is_equality = np.arange(len(sides)) >= len(finite)

        # A bound of zero is only a sign. Any other becomes a row that links its variable to t.
        n = len(self.scale)
        bounds = np.concatenate([-self.lower[:-1], self.upper[:-1]])
        nonzero = np.flatnonzero(np.isfinite(bounds) & (bounds != 0))
        self.bound_rows: Matrix = np.zeros((0, n + 1))
        if len(nonzero):
            csr = np.where(nonzero < n, -1.0, 1.0), nonzero % n, np.arange(len(nonzero) + 1)
            signs = sp.csr_array(csr, shape=(len(nonzero), n))
            self.bound_rows = _homogenised(signs, bounds[nonzero])

    def constraints(self, homogenised: bool) -> tuple[Matrix, Array, Array, Array]:
        """Return rows over all columns, a mask of the equalities, and the columns' bounds.

        The last 2m rows define n and d. Unless `homogenised`, t is fixed at 1.
        """
        polyhedron = fast_stack([self.rows, self.bound_rows] if homogenised else [self.rows])
        count = polyhedron.shape[0]
        padding = (count, 3 * self.m)
        if sp.issparse(polyhedron):
            polyhedron = sp.hstack([polyhedron, sp.csr_array(padding)], format="csr")
        else:
            polyhedron = np.hstack([polyhedron, np.zeros(padding)])
        terms = np.vstack([self.numerators, self.denominators])
        definitions = np.hstack([terms, -np.eye(2 * self.m, 3 * self.m)])
        is_equality = np.zeros(count + 2 * self.m, dtype=bool)
        is_equality[: len(self.is_equality)] = self.is_equality
        is_equality[count:] = True
        lower, upper = np.full(self.columns, -np.inf), np.full(self.columns, np.inf)
        lower[self.z] = np.where(self.lower >= 0, 0.0, -np.inf) if homogenised else self.lower
        upper[self.z] = np.where(self.upper <= 0, 0.0, np.inf) if homogenised else self.upper
        lower[self.d] = 0.0
        return fast_stack([polyhedron, definitions]), is_equality, lower, upper


def _homogenised(matrix: Matrix, sides: Array) -> Matrix:
    """Return the rows of Ay − bt, scaled by A unless b is huge, which HiGHS would refuse."""
    sizes = power_of_two(np.maximum(largest(matrix, 1), np.abs(sides) / LARGE_BOUND))
    return scaled(beside(matrix, -sides[:, None]), 1 / sizes[:, None])
