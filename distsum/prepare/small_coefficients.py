"""Removal of coefficients that are only the rounding error of a zero, such as 0.1 + 0.2 − 0.3.

Such a coefficient can give a denominator both signs, or make a bounded problem look unbounded. It
is dropped only if it is negligible in its row, at the typical sizes of the variables, and also in
its column. If the problem then seems infeasible, the driver solves it again with
`literal_settings`.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse

from distsum.compiled.products import product_size
from distsum.core.tolerances import ACCUMULATED_ROUNDING
from distsum.core.types import Array, Matrix
from distsum.inputs.arrays import nonzeros
from distsum.model.terms.rows import TermRows
from distsum.prepare.block import ComponentBlock
from distsum.prepare.original import OriginalProblem
from distsum.prepare.sample import Sample

# The error of a few operations on the user's data. A coefficient is compared with the largest of
# its column, or with 1, and a whole row with the largest terms of all rows.
_DATA_ERROR = ACCUMULATED_ROUNDING / 100


def without_small_coefficients(
    original: OriginalProblem, sample: Sample, scale: Array
) -> tuple[OriginalProblem, int]:
    """Collective: return the problem without its small coefficients, and how many there were."""
    cleaner, region = _Cleaner(sample, scale), original.region
    # In a constraint, a coefficient that is small beside b may be all that bounds its variable. The
    # rows of the domains, which come last, must be treated like the terms that they belong to.
    of_domains = np.arange(len(region.b_ub)) >= len(original.constraints.b_ub)
    A_ub, b_ub = cleaner.cleaned(region.A_ub, region.b_ub, count_constant=of_domains)
    A_eq, b_eq = cleaner.cleaned(region.A_eq, region.b_eq, count_constant=False)
    in_rows = _dropped(region.A_ub, A_ub) + _dropped(region.A_eq, A_eq)

    def cleaned(term: TermRows) -> TermRows:
        form = term.inner()
        return (
            term if form is None else term.with_inner(*cleaner.cleaned(*form, count_constant=True))
        )

    block = original.block.with_terms(cleaned)
    in_terms = sum(original.team.allgather(_dropped_from_terms(original.block, block)))
    region = replace(region, A_ub=A_ub, b_ub=b_ub, A_eq=A_eq, b_eq=b_eq)
    return original.replaced(block=block, region=region), in_rows + in_terms


class _Cleaner:
    """The thresholds, which come from the sample and so are the same on every rank."""

    def __init__(self, sample: Sample, scale: Array) -> None:
        largest = np.zeros(len(scale))
        np.maximum.at(largest, sample.columns, np.abs(sample.values))
        self._scale, self._by_column = scale, _DATA_ERROR * np.maximum(largest, 1.0)
        self._for_whole_row = _DATA_ERROR * (largest @ scale)

    def cleaned(self, A: Matrix, b: Array, *, count_constant: Array | bool) -> tuple[Matrix, Array]:
        """Return A and b without small entries. With `count_constant`, b is among a row's terms."""
        terms = product_size(A, self._scale)
        by_row = ACCUMULATED_ROUNDING * (terms + np.abs(b) * count_constant)
        negligible_row = terms + np.abs(b) < self._for_whole_row
        by_row[negligible_row] = np.inf
        if isinstance(A, np.ndarray):
            threshold = np.minimum(by_row[:, None] / self._scale, self._by_column)
            small = (np.abs(A) < threshold) & (A != 0)
            A = np.where(small, 0.0, A) if small.any() else A
        else:
            threshold = np.repeat(by_row, np.diff(A.indptr)) / self._scale[A.indices]
            small = np.abs(A.data) < np.minimum(threshold, self._by_column[A.indices])
            if small.any():
                A = scipy.sparse.csr_array(A, copy=True)
                A.data[small] = 0.0
                A.eliminate_zeros()
        return A, np.where(negligible_row & (product_size(A, self._scale) == 0), 0.0, b)


def _dropped(before: Matrix, after: Matrix) -> int:
    return 0 if after is before else len(nonzeros(before)[2]) - len(nonzeros(after)[2])


def _dropped_from_terms(before: ComponentBlock, after: ComponentBlock) -> int:
    count = 0
    for part, cleaned in zip(before.parts, after.parts, strict=True):
        for (_, old), (_, new) in zip(part.atoms, cleaned.atoms, strict=True):
            form, cleaned_form = old.term.inner(), new.term.inner()
            if form is not None and cleaned_form is not None and part.reports(old):
                count += _dropped(form.A, cleaned_form.A)
    return count
