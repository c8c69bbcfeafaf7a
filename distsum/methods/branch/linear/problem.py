"""A sum of linear ratios over a polyhedron, as plain matrices."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse

from distsum.core.types import Array, Matrix
from distsum.inputs.arrays import dense
from distsum.prepare.part import Part
from distsum.prepare.presolved import PresolvedProblem
from distsum.sets.lp import LinearProgram
from distsum.sets.region import FeasibleRegion, stack


@dataclass(frozen=True, eq=False)
class LinearRatios:
    """Minimise Σᵢ (N[i]·x + n0[i]) / (D[i]·x + d0[i]) over a polyhedron that is not empty.

    The polyhedron is A_ub x ≤ b_ub, A_eq x = b_eq, lb ≤ x ≤ ub. No denominator is negative on it,
    and points where one is zero do not count. Matrices are dense or CSR, and may have no rows.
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

    def clearance(self, i: int) -> float:
        """The least value of denominator i; 0 if that is zero, to rounding."""
        if i not in self._clearances:
            self._clearances[i] = self.program.clearance(dense(self.D[[i]])[0], self.d0[i])
        return self._clearances[i]

    @cached_property
    def _clearances(self) -> dict[int, float]:
        return {}

    def part(self, components: list[int]) -> "LinearRatios":
        """The sum of only these components, over the same polyhedron."""
        i = components
        return replace(self, N=self.N[i], n0=self.n0[i], D=self.D[i], d0=self.d0[i])


def linear_ratios(whole: PresolvedProblem) -> LinearRatios:
    """With the sense and the denominators' signs folded into the numerators."""

    def signed(part: Part, position: int, sign: Array) -> tuple[Matrix, Array]:
        if position == len(part.terms):
            return np.zeros((part.numerator.m, whole.n)), np.ones(part.numerator.m)
        form = part.terms[position].inner()
        assert form is not None
        return scipy.sparse.diags_array(sign) @ form.A, sign * form.b

    parts, r = whole.block.parts, whole.region
    N, n0 = zip(
        *(signed(part, 0, part.sense * part.denominator_sign) for part in parts), strict=True
    )
    D, d0 = zip(*(signed(part, 1, part.denominator_sign) for part in parts), strict=True)
    terms = stack(list(N)), np.concatenate(n0), stack(list(D)), np.concatenate(d0)
    return LinearRatios(*terms, r.A_ub, r.b_ub, r.A_eq, r.b_eq, r.lb, r.ub, whole.scale)
