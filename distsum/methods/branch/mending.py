"""Whether a point from an LP lies in a polyhedron, and the small change that puts it there."""

import numpy as np
from scipy.sparse.linalg import lsqr

from distsum.core.types import Array
from distsum.inputs.arrays import dense
from distsum.methods.branch.matrices import fast_stack, scaled
from distsum.sets.region import FeasibleRegion

FEASIBLE = 1e-9  # the largest violation of a row, relative to |A||x| + |b|
_ROUNDS = 3  # of repairs, since one can meet a bound or another row
_MOST_DENSE, _DEPENDENT = 100_000, 1e-10  # entries for a direct solve, and its least singular value
_ACCURACY, _ITERATIONS = 1e-8, 200  # of an iterative one


class Mender:
    def __init__(self, polyhedron: FeasibleRegion, scale: Array) -> None:
        self._lb, self._ub, self._scale = polyhedron.lb, polyhedron.ub, scale
        self._rows = fast_stack([polyhedron.A_ub, polyhedron.A_eq])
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
        for _ in range(_ROUNDS):
            residuals, sizes = self._residuals(x)
            binds = self._equal | (residuals > -FEASIBLE * sizes)
            tight = np.flatnonzero(binds & (sizes > 0) & np.isfinite(sizes))
            freedom = np.where((x > lb) & (x < ub), np.abs(x), 0.0)
            free = np.flatnonzero(freedom)
            block = scaled(self._rows[tight][:, free], freedom[None, free])
            block, target = scaled(block, 1 / sizes[tight, None]), -residuals[tight] / sizes[tight]
            if len(tight) * len(free) < _MOST_DENSE:
                change = np.linalg.lstsq(dense(block), target, rcond=_DEPENDENT)[0]
            else:
                change = lsqr(block, target, atol=_ACCURACY, btol=_ACCURACY, iter_lim=_ITERATIONS)[
                    0
                ]
            x[free] += freedom[free] * change
            x = np.clip(x, lb, ub)
            if self._is_feasible(x):
                return x
        return None
