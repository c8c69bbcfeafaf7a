"""Removing coefficients that are only the rounding residue of a zero, such as 0.1 + 0.2 − 0.3."""

from dataclasses import replace

import numpy as np
import scipy.sparse

from distsum.compiled.products import product_size
from distsum.core.types import Array, Matrix
from distsum.model.terms.rows import TermRows
from distsum.prepare.original import OriginalProblem
from distsum.prepare.sample import Sample

# A coefficient is residue if it is below both of these shares:
_IN_ROW = 1e-13  # of its row's terms, at the variables' usual sizes
_IN_COLUMN = 1e-15  # of its variable's largest coefficient, or of 1
# A row below this share of the largest terms of all rows is residue, constant and all.
_WHOLE_ROW = 1e-15


def without_small_coefficients(
    original: OriginalProblem, sample: Sample, scale: Array
) -> OriginalProblem:
    clean, region = _Cleaner(sample, scale), original.region
    # Beside a limit, a small coefficient may be all that bounds a variable.
    of_domains = np.arange(len(region.b_ub)) >= len(original.constraints.b_ub)
    A_ub, b_ub = clean(region.A_ub, region.b_ub, beside=of_domains)
    A_eq, b_eq = clean(region.A_eq, region.b_eq, beside=False)
    region = replace(region, A_ub=A_ub, b_ub=b_ub, A_eq=A_eq, b_eq=b_eq)

    def change(term: TermRows) -> TermRows:
        form = term.inner()
        return term if form is None else term.with_inner(*clean(*form, beside=True))

    return original.replaced(block=original.block.with_terms(change), region=region)


class _Cleaner:
    def __init__(self, sample: Sample, scale: Array) -> None:
        self._scale, self._largest = scale, np.zeros(len(scale))
        np.maximum.at(self._largest, sample.columns, np.abs(sample.values))
        self._in_column = _IN_COLUMN * np.maximum(self._largest, 1.0)

    def __call__(self, A: Matrix, b: Array, *, beside: Array | bool) -> tuple[Matrix, Array]:
        """A and b without residue. With `beside`, a coefficient can be residue beside b alone."""
        terms = product_size(A, self._scale)
        least = _IN_ROW * (terms + np.abs(b) * beside)
        blank = terms + np.abs(b) < _WHOLE_ROW * (self._largest @ self._scale)
        least[blank] = np.inf
        if isinstance(A, np.ndarray):
            limit = np.minimum(least[:, None] / self._scale, self._in_column)
            residue = (np.abs(A) < limit) & (A != 0)
            A = np.where(residue, 0.0, A) if residue.any() else A
        else:
            in_row = np.repeat(least, np.diff(A.indptr)) / self._scale[A.indices]
            residue = np.abs(A.data) < np.minimum(in_row, self._in_column[A.indices])
            if residue.any():
                A = scipy.sparse.csr_array(A, copy=True)
                A.data[residue] = 0.0
                A.eliminate_zeros()
        return A, np.where(blank & (product_size(A, self._scale) == 0), 0.0, b)
