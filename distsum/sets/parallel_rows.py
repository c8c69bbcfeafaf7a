"""Bounds on affine functions from the inequalities of X that are multiples of them."""

import numpy as np

from distsum.compiled.products import product, product_size
from distsum.core.types import Array, Matrix
from distsum.inputs.arrays import (
    are_multiples,
    chunks,
    entries,
    generic_vector,
    rows_at,
    scaled_rows,
)
from distsum.sets.region import FeasibleRegion

_SAME = 1e-13  # of its terms, by which a row may differ from an inequality that bounds it
_DIGITS = 10  # of the keys


class ParallelRows:
    """The inequalities of a region, sorted by a key that parallel ones share, tightest first."""

    def __init__(self, region: FeasibleRegion, scale: Array) -> None:
        self._region, self._scale, self._probe = region, scale, generic_vector(region.n) * scale
        with np.errstate(all="ignore"):
            self._sizes = product_size(region.A_ub, scale)
            keys = np.nan_to_num(-product(region.A_ub, self._probe) / self._sizes).round(_DIGITS)
            self._order = np.lexsort((region.b_ub / self._sizes, keys))
        self._keys = keys[self._order]

    def unmatched(self, A: Matrix, factor: Array, needed: Array, rows: Array) -> Array:
        """Those of the rows for which no inequality shows that factor·a·x ≥ needed."""
        region, scale, order = self._region, self._scale, self._order
        with np.errstate(all="ignore"):
            sizes = product_size(A, scale)[rows]
            wanted = ((factor * product(A, self._probe))[rows] / sizes).round(_DIGITS)
            match = order[np.minimum(self._keys.searchsorted(wanted), len(order) - 1)]
            ratio = np.nan_to_num(sizes / self._sizes[match], posinf=0.0)
        proved = -ratio * region.b_ub[match] >= needed[rows]
        left, width = np.flatnonzero(proved), 1 + entries(A) // A.shape[0]
        for part in (left[chunk] for chunk in chunks(len(left), width)):
            own, bounding = rows_at(A, rows[part]), rows_at(region.A_ub, match[part])
            multiples = -ratio[part] / factor[rows[part]]
            if not are_multiples(own, bounding, multiples, _SAME).all():  # residue may differ
                difference = scaled_rows(A, rows[part], factor[rows[part]])
                difference = difference + scaled_rows(region.A_ub, match[part], ratio[part])
                proved[part] = abs(difference) @ scale <= _SAME * sizes[part]
        return rows[~proved]
