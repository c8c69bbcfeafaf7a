"""A sum of linear ratios over a polyhedron, in the user's units."""

from dataclasses import dataclass, replace
from functools import cached_property

from distsum._arrays import dense
from distsum._types import Array, Matrix
from distsum.sets.lp import LinearProgram
from distsum.sets.region import Region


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
    def program(self) -> LinearProgram:
        region = Region(self.lb, self.ub, self.A_ub, self.b_ub, self.A_eq, self.b_eq)
        return LinearProgram(region, self.scale)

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
