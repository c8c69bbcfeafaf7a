"""Whether a point from an LP lies in a polyhedron, and the small change that puts it there."""

from typing import Protocol

import numpy as np
from scipy.sparse.linalg import lsqr

from distsum._arrays import dense
from distsum._types import Array, Matrix
from distsum.methods.branch.matrices import scaled, stack

FEASIBLE = 1e-9  # the largest violation of a row, relative to |A||x| + |b|


class Polyhedral(Protocol):
    @property
    def A_ub(self) -> Matrix: ...
    @property
    def b_ub(self) -> Array: ...
    @property
    def A_eq(self) -> Matrix: ...
    @property
    def b_eq(self) -> Array: ...
    @property
    def lb(self) -> Array: ...
    @property
    def ub(self) -> Array: ...


class Mender:
    def __init__(self, polyhedron: Polyhedral, scale: Array) -> None:
        self._lb, self._ub, self._scale = polyhedron.lb, polyhedron.ub, scale
        self._rows = stack([polyhedron.A_ub, polyhedron.A_eq])
        self._sides = np.concatenate([polyhedron.b_ub, polyhedron.b_eq])
        self._equal = np.arange(len(self._sides)) >= len(polyhedron.b_ub)
        self._row_sizes = abs(self._rows)

    def mended(self, x: Array) -> Array | None:
        """For x within its bounds: x itself if it is feasible, a point near it that is, or None."""
        return x if self._is_feasible(x) else self._repaired(x)

    def _residuals(self, x: Array) -> tuple[Array, Array]:
        """A x - b, and the size of its terms."""
        return self._rows @ x - self._sides, self._row_sizes @ np.abs(x) + np.abs(self._sides)

    def _is_feasible(self, x: Array) -> bool:
        residuals, sizes = self._residuals(x)
        return bool((np.where(self._equal, abs(residuals), residuals) <= FEASIBLE * sizes).all())

    def _repaired(self, x: Array) -> Array | None:
        """Undo an LP's tolerance by the least relative change that meets the tight rows."""
        lb, ub = self._lb, self._ub
        x = np.clip(np.where(np.abs(x) < FEASIBLE * self._scale, 0.0, x), lb, ub)
        for _ in range(3):
            residuals, sizes = self._residuals(x)
            binds = self._equal | (residuals > -FEASIBLE * sizes)
            tight = np.flatnonzero(binds & (sizes > 0) & np.isfinite(sizes))
            freedom = np.where((x > lb) & (x < ub), np.abs(x), 0.0)
            free = np.flatnonzero(freedom)
            block = scaled(self._rows[tight][:, free], freedom[None, free])
            block, target = scaled(block, 1 / sizes[tight, None]), -residuals[tight] / sizes[tight]
            if len(tight) * len(free) < 100_000:
                change = np.linalg.lstsq(dense(block), target, rcond=1e-10)[0]
            else:
                change = lsqr(block, target, atol=1e-8, btol=1e-8, iter_lim=200)[0]
            x[free] += freedom[free] * change
            x = np.clip(x, lb, ub)
            if self._is_feasible(x):
                return x
        return None
