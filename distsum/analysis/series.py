"""Making a series of any length and any values fit to draw."""

from itertools import pairwise

import numpy as np

from distsum.core.types import Array

_LARGEST = 1e150  # an axis that reaches much further overflows when its ticks are placed
_BUCKETS = 300


def drawable(values: Array) -> Array:
    """With NaN, which leaves a gap, for what no axis can hold."""
    return np.where(np.abs(values) <= _LARGEST, values, np.nan)


def sparsified(x: Array, y: Array) -> tuple[Array, Array]:
    """A few thousand points that look like all of them, on a linear or a logarithmic x axis.

    Each bucket keeps its first, lowest and highest point, so that no spike is lost.
    """
    y, count = drawable(y), len(y)
    if count <= 6 * _BUCKETS:
        return x, y
    spacings = np.linspace(0, count, _BUCKETS), np.geomspace(1, count, _BUCKETS)
    edges = np.unique(np.concatenate(spacings).round().astype(int))
    lows, highs = np.nan_to_num(y, nan=np.inf), np.nan_to_num(y, nan=-np.inf)
    kept = [count - 1]
    for first, end in pairwise(edges):
        kept += [first, first + lows[first:end].argmin(), first + highs[first:end].argmax()]
    rows = np.unique(kept)
    return x[rows], y[rows]
