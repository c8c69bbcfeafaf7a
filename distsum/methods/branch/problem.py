"""A sum of linear ratios over a polyhedron, in the user's units."""

from dataclasses import dataclass, replace

from distsum._types import Array, Matrix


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

    def part(self, components: list[int]) -> "LinearRatios":
        """The sum of only these components, over the same polyhedron."""
        i = components
        return replace(self, N=self.N[i], n0=self.n0[i], D=self.D[i], d0=self.d0[i])
