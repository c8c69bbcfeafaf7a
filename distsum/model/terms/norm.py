"""‖Aᵢx + bᵢ‖."""

import math

import numpy as np

from distsum.compiled.kernels import Kernel
from distsum.compiled.linear import add_outer, clear
from distsum.compiled.products import row_norms
from distsum.compiled.structs import Doubles
from distsum.core.types import Array
from distsum.model.terms.residuals import (
    ResidualRows,
    Residuals,
    add_gram,
    add_pullback,
    squared_residual,
)
from distsum.model.terms.rows import KINK, Leading, Local, Path, TermData
from distsum.sets.activity import ActivityBounds


@Kernel
def _value(t: TermData, i: int, x: Doubles, memo: Doubles, exact: int) -> float:
    t.last = math.sqrt(squared_residual(t, i, x))
    return t.last


@Kernel
def _slope(t: TermData, i: int, x: Doubles, memo: Doubles, weight: float, out: Doubles) -> float:
    add_pullback(out, weight / max(t.last, KINK), t, i)
    return 0.0


@Kernel
def _bend(
    t: TermData, i: int, x: Doubles, memo: Doubles, weight: float, out: Doubles, full: int
) -> float:
    """(AᵀA − ggᵀ)/‖r‖, with g the gradient."""
    size = max(t.last, KINK)
    if full and t.k == 1 and t.last > 0.0:
        return 0.0  # an absolute value is straight away from its kink
    add_gram(out, weight / size, t, i, full)
    if full:
        clear(t.scratch, t.n)
        add_pullback(t.scratch, 1.0 / size, t, i)
        add_outer(out, -weight / size, t.scratch, t.scratch, t.n)
    return 0.0


class NormRows(ResidualRows):
    name = "Norm"
    kernels = (_value, _slope, _bend)
    kinked = lipschitz = never_negative = True

    def local(self, z: Array) -> Local:
        norm = np.sqrt(np.einsum("ij,ij->i", z, z))
        size = np.where(norm > 0, norm, np.inf)[:, None]
        return Local(norm, z / size, (1 - (z / size) ** 2) / size)

    def least(self, sense: int, activity: ActivityBounds, by_lp: bool) -> Array:
        return sense * np.sqrt(self.squared_extreme(sense, activity, by_lp))

    def holder(self) -> tuple[float, Array]:
        """The spectral norms; for an Aᵢ too large to factorise, the Frobenius norm above it."""
        moduli = np.linalg.norm(row_norms(self.inner().A).reshape(self.m, self.k), axis=1)
        for part, blocks in self.dense_blocks():
            moduli[part] = np.linalg.norm(blocks, 2, axis=(1, 2))
        return 1.0, moduli

    def leading(self, path: Path) -> Leading:
        return self.leading_norm(path)


class Norm(Residuals):
    """Row i is the Euclidean norm ‖Aᵢx + bᵢ‖.

    A is m×k×n, or (m·k)×n and then dense or sparse; b is m×k. A k×n A with k numbers b is one row.
    """

    _kind, _Rows, _arrays = "norm", NormRows, ("A", "b")
