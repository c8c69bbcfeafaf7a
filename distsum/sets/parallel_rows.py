"""Detection of parallel rows: rows of a matrix that are multiples of one another.

Each row is hashed to one number, which all its positive multiples share. Rows with equal hashes are
then compared entry by entry, so a collision can hide a parallel pair but never invent one.
Presolvers find parallel rows in the same two steps (Andersen and Andersen 1995; Achterberg et al.
2020).
"""

from typing import NamedTuple

import numpy as np

from distsum.compiled.products import product, product_size, row_norms
from distsum.core.tolerances import ACCUMULATED_ROUNDING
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

# The relative error allowed in an entry. Both rows are rounded data, and the factor between them is
# a quotient of two rounded sums.
PARALLEL = ACCUMULATED_ROUNDING / 10
_HASH_DIGITS = 10  # so few that rounding errors seldom change a hash, and enough to separate rows
SCREENED_COLUMNS = 16  # of a wide dense matrix, which usually spare a pass over the others


class ParallelClasses(NamedTuple):
    """Row rows[k] equals factors[k] times row leaders[k].

    The members of a class are adjacent. Its leader is listed too.
    """

    rows: Array
    leaders: Array
    factors: Array


def parallel_classes(
    A: Matrix, scale: Array, among: Array | None = None, *, lowest_leads: bool = True
) -> ParallelClasses:
    """Find the classes of two or more parallel rows, among the given ascending rows or all.

    `scale` holds the typical size of each variable. An empty row is in no class. The leader of a
    class is its lowest row, or without `lowest_leads` the row with the smallest hash.
    """
    rows = np.arange(A.shape[0]) if among is None else among
    none = ParallelClasses(np.empty(0, int), np.empty(0, int), np.empty(0))
    if len(rows) < 2 or _first_columns_differ(A, scale):
        return none
    hashes, sizes = _hashes_and_sizes(A, scale)
    rows = rows[np.argsort(np.abs(hashes[rows]), kind="stable")]
    starts_class = ~(np.diff(np.abs(hashes[rows]), prepend=-1.0) <= PARALLEL)
    if starts_class.all():
        return none
    classes = np.cumsum(starts_class) - 1
    starts = np.flatnonzero(starts_class)
    leaders = (np.minimum.reduceat(rows, starts) if lowest_leads else rows[starts])[classes]
    shared = np.bincount(classes)[classes] > 1
    rows, leaders = rows[shared], leaders[shared]
    factors = np.where(hashes[rows] * hashes[leaders] < 0, -1, 1) * sizes[rows] / sizes[leaders]
    confirmed = are_multiples(A[rows], A[leaders], factors, PARALLEL)
    confirmed &= np.bincount(leaders, confirmed)[leaders] > 1
    return ParallelClasses(rows[confirmed], leaders[confirmed], factors[confirmed])


def row_factors(A: Matrix, B: Matrix) -> Array:
    """Return, for each i, the α with A[i] = α·B[i], or NaN if there is none."""
    generic = generic_vector(A.shape[1])
    hashes_a, hashes_b = product(A, generic), product(B, generic)
    with np.errstate(all="ignore"):
        factors = np.sign(hashes_a * hashes_b) * row_norms(A) / row_norms(B)
        parallel = np.abs(hashes_a - factors * hashes_b) <= PARALLEL * product_size(A, generic)
    if (rows := np.flatnonzero(parallel)).size:
        parallel[rows] = are_multiples(rows_at(A, rows), rows_at(B, rows), factors[rows], PARALLEL)
    return np.where(parallel, factors, np.nan)


def affine_hashes(A: Matrix, b: Array) -> Array:
    """Return a number for each function a·x + b that its positive multiples almost surely share.

    A hash depends only on its own row, so ranks can compare rows without exchanging them. Equal
    hashes are not confirmed: use them for estimates, and not for proofs.
    """
    with np.errstate(all="ignore"):
        hashes = (product(A, generic_vector(A.shape[1])) + b) / np.hypot(row_norms(A), b)
    return hashes.round(_HASH_DIGITS)


class InequalityIndex:
    """The inequalities of a region, sorted by hash so that parallel ones can be looked up."""

    def __init__(self, region: FeasibleRegion, scale: Array) -> None:
        self._region, self._scale = region, scale
        hashes, self._sizes = _hashes_and_sizes(region.A_ub, scale)
        hashes = np.nan_to_num(-hashes).round(_HASH_DIGITS)
        with np.errstate(all="ignore"):  # the tightest of parallel inequalities comes first
            self._order = np.lexsort((region.b_ub / self._sizes, hashes))
        self._hashes = hashes[self._order]

    def unproved(self, A: Matrix, factor: Array, lower: Array, rows: Array) -> Array:
        """Return those of `rows` for which no single inequality implies factor·a·x ≥ lower."""
        region, scale = self._region, self._scale
        hashes, sizes = (values[rows] for values in _hashes_and_sizes(A, scale))
        wanted = (factor[rows] * hashes).round(_HASH_DIGITS)
        match = self._order[np.minimum(self._hashes.searchsorted(wanted), len(self._order) - 1)]
        with np.errstate(all="ignore"):
            ratio = np.nan_to_num(sizes / self._sizes[match], posinf=0.0)
        proved = -ratio * region.b_ub[match] >= lower[rows]
        candidates, width = np.flatnonzero(proved), 1 + entries(A) // A.shape[0]
        for chunk in chunks(len(candidates), width):
            some = candidates[chunk]
            own, bounding = rows_at(A, rows[some]), rows_at(region.A_ub, match[some])
            if not are_multiples(own, bounding, -ratio[some] / factor[rows[some]], PARALLEL).all():
                # The rows may still differ only in coefficients too small to matter.
                difference = scaled_rows(A, rows[some], factor[rows[some]])
                difference = difference + scaled_rows(region.A_ub, match[some], ratio[some])
                proved[some] = abs(difference) @ scale <= ACCUMULATED_ROUNDING * sizes[some]
        return rows[~proved]


def _hashes_and_sizes(A: Matrix, scale: Array) -> tuple[Array, Array]:
    """Return a·(g∘scale)/size and size = |a|·scale for each row a, with g a generic vector."""
    sizes = product_size(A, scale)
    with np.errstate(all="ignore"):
        return product(A, generic_vector(len(scale)) * scale) / sizes, sizes


def _first_columns_differ(A: Matrix, scale: Array) -> bool:
    """Tell whether the first columns of a wide dense matrix show that no rows are parallel."""
    width = SCREENED_COLUMNS
    if not isinstance(A, np.ndarray) or len(scale) < 8 * width:
        return False
    hashes, _ = _hashes_and_sizes(np.ascontiguousarray(A[:, :width]), scale[:width])
    return bool((np.diff(np.sort(np.nan_to_num(np.abs(hashes)))) > PARALLEL).all())
