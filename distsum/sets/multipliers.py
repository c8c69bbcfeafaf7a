"""Lagrange multipliers of the constraints, and the exception for an empty feasible region."""

from dataclasses import dataclass, field, replace

from distsum.core.errors import DistsumError
from distsum.core.types import Array

# Subgradients of norms ‖r‖ at or near r = 0. The key is `Part.first` and the index of the norm in
# `Part.atoms`. The value has a vector u with ‖u‖ ≤ 1 for each row, to be used in place of r/‖r‖.
NormSubgradients = dict[tuple[int, int], Array]


@dataclass(frozen=True)
class Multipliers:
    """The multipliers of all constraints but the bounds.

    For the gradient g of a minimised function, g + Aᵀ·rows + Σ balls is the vector of reduced
    costs, which the multipliers of the bounds must equal. With g = 0 they can form a Farkas
    certificate.
    """

    rows: Array  # of the equalities, then of the inequalities, which are ≥ 0
    balls: tuple[Array, ...] = ()  # for each ball, its outward normal times its multiplier
    # (k, y, multiplier) for the half-space that supports CustomSet k at its projection of y.
    cuts: tuple[tuple[int, Array, float], ...] = ()
    nonlinear: Array | None = None  # of the residuals ±(N − level·D) of the nonlinear constraints
    kinks: NormSubgradients = field(default_factory=dict)  # for the norms in those

    def moved(self, origin: Array) -> "Multipliers":
        """Return the multipliers in the variables x, given these in the variables x − origin."""
        return replace(self, cuts=tuple((k, y + origin, weight) for k, y, weight in self.cuts))


class EmptySet(DistsumError):
    """No feasible point was found. The audit decides whether the region is really empty."""

    def __init__(self, proof: Multipliers | None = None) -> None:
        super().__init__(proof)
        self.proof = proof
