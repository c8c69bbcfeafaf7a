"""‖Aᵢx + bᵢ‖² + cᵢ."""

from typing import Any

import numpy as np

from distsum.compiled.kernels import Kernel
from distsum.compiled.structs import Doubles
from distsum.core.types import Array
from distsum.inputs.arrays import finite, vector
from distsum.model.terms.residuals import (
    ResidualRows,
    Residuals,
    add_gram,
    add_pullback,
    squared_residual,
)
from distsum.model.terms.rows import Leading, Local, Path, TermData
from distsum.sets.activity import ActivityBounds


@Kernel
def _value(t: TermData, i: int, x: Doubles, memo: Doubles, exact: int) -> float:
    return squared_residual(t, i, x) + t.c[i]


@Kernel
def _slope(t: TermData, i: int, x: Doubles, memo: Doubles, weight: float, out: Doubles) -> float:
    add_pullback(out, 2.0 * weight, t, i)
    return 0.0


@Kernel
def _bend(
    t: TermData, i: int, x: Doubles, memo: Doubles, weight: float, out: Doubles, full: int
) -> float:
    add_gram(out, 2.0 * weight, t, i, full)
    return 0.0


class QuadraticRows(ResidualRows):
    name = "Quadratic"
    kernels = (_value, _slope, _bend)

    def fill(self, data: TermData, scale: Array) -> None:
        super().fill(data, scale)
        data.c = self.fields["c"]

    def local(self, z: Array) -> Local:
        return Local(np.einsum("ij,ij->i", z, z) + self.fields["c"], 2 * z, np.full_like(z, 2.0))

    def convex_over_affine(self) -> Array:
        return self.known_nonnegative()

    def known_nonnegative(self) -> Array:
        return self.fields["c"] >= 0

    def least(self, sense: int, activity: ActivityBounds, by_lp: bool) -> Array:
        return sense * (self.squared_extreme(sense, activity, by_lp) + self.fields["c"])

    def leading(self, path: Path) -> Leading:
        norm, power = self.leading_norm(path)
        c = self.fields["c"]
        constant = (power == 0) | ((power < 0) & (c != 0))
        coefficient = np.where(constant, norm**2 * (power == 0) + c, norm**2)
        return Leading(coefficient, np.where(constant, 0.0, 2 * power))


class Quadratic(Residuals):
    """Row i is ‖Aᵢx + bᵢ‖² + cᵢ. A and b are as in `Norm`, and c is a number or m numbers."""

    _kind, _Rows, _arrays = "quadratic", QuadraticRows, ("A", "b", "c")

    def __init__(self, A: Any, b: Any = 0, c: Any = 0) -> None:
        super().__init__(A, b)
        self.c = finite("c", vector("c", 0 if c is None else c, self.m, "component"))
