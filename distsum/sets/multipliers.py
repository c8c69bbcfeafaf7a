"""Lagrange multipliers of a region, and the error that says that it has no point."""

from dataclasses import dataclass, field, replace

from distsum.core.errors import DistsumError
from distsum.core.types import Array

# By `Part.first`, and by the number among `Part.atoms` of a norm ‖r‖: for each of its rows, a
# vector u with ‖u‖ ≤ 1 that stands for r/‖r‖ in a gradient. Without one, r/‖r‖ is used.
NormSubgradients = dict[tuple[int, int], Array]


@dataclass(frozen=True)
class Multipliers:
    """With g a gradient to minimise, g + Aᵀ·rows + Σ balls is what the bounds must hold back.

    With g = 0 they can prove the region empty (Farkas).
    """

    rows: Array  # of the equalities, then of the inequalities, which are ≥ 0
    balls: tuple[Array, ...] = ()  # for each ball, its outward normal times its multiplier
    # (k, y, weight): the half-space of CustomSet k that its projection of y shows.
    cuts: tuple[tuple[int, Array, float], ...] = ()
    nonlinear: Array | None = None  # of the shortfalls of the curved constraints, and their kinks
    kinks: NormSubgradients = field(default_factory=dict)

    def moved(self, origin: Array) -> "Multipliers":
        """For the variables x, if these are for x − origin."""
        return replace(self, cuts=tuple((k, y + origin, weight) for k, y, weight in self.cuts))


class EmptySet(DistsumError):
    """No point of X was found. The audit decides whether there is none."""

    def __init__(self, proof: Multipliers | None = None) -> None:
        super().__init__(proof)
        self.proof = proof
