"""Every reduction over the vectors of an iterate: dot products, norms, extrema, any and all.

The rest of an iteration is elementwise, or a product with a sparse matrix of the lifted problem, or
a solve with the KKT system. So the ranks can share out the iterate by replacing only `Reductions`
and `kkt.KKTSystem`. Here every rank holds every vector, and no reduction communicates.
"""

import numpy as np

from distsum.core.types import Array


class Reductions:
    """Reductions of vectors that are whole on every rank. Treat every call as collective.

    Numbers are returned as NumPy scalars, so that dividing by a zero gives inf and does not raise.
    """

    def dot(self, a: Array, b: Array) -> float:
        return a @ b  # type: ignore[return-value]

    def sum(self, a: Array) -> float:
        return np.add.reduce(a)

    def mean(self, a: Array) -> float:
        return np.add.reduce(a) / len(a)

    def median(self, a: Array) -> float:
        return np.median(a)

    def max(self, a: Array, initial: float = -np.inf) -> float:
        return np.maximum.reduce(a, initial=initial)

    def min(self, a: Array, initial: float = np.inf) -> float:
        return np.minimum.reduce(a, initial=initial)

    def norm_inf(self, a: Array) -> float:
        return np.maximum.reduce(np.abs(a), initial=0.0)

    def count(self, mask: Array) -> int:
        return int(np.count_nonzero(mask))

    def any(self, a: Array) -> bool:
        return bool(a.any())

    def all(self, mask: Array) -> bool:
        return bool(mask.all())

    def step_to_boundary(self, s: Array, ds: Array, cone_rate: float) -> float:
        """Return the largest α with s + α·ds ≥ 0 and α·cone_rate ≤ 1; it is huge if none binds."""
        rate = max(-float(np.minimum.reduce(ds / s, initial=0.0)), cone_rate)
        return 1 / max(rate, 1e-100)
