"""A sample of the affine functions in a problem, from which the origin and the scaling are
estimated.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from distsum.core.tolerances import CANCELLATION
from distsum.core.types import Array, Matrix
from distsum.inputs.arrays import entries, nonzeros, rows_at
from distsum.model.terms.rows import TermRows
from distsum.prepare.block import ComponentBlock
from distsum.prepare.original import OriginalProblem

_BUDGETS = (6000, 1_800_000)  # entries from each matrix: at first, and if that misses a variable
_FEWEST_ROWS = 16
# The test for uniform units is made on problems with this many entries, on a sample of this many
# for each variable.
_LARGE_PROBLEM, _ENTRIES_PER_VARIABLE = 100_000, 8
# Units are uniform if the largest coefficients of the variables lie within this factor, apart from
# this share of the variables, which the sample may have nearly missed.
_UNIFORM_RATIO, _OUTLIER_SHARE = 30.0, 0.02

# The kinds of row. A COST is an affine objective, whose constant changes no answer. An EXPONENT has
# a natural size of 1, even without a constant.
EXPONENT, TERM, COST, INEQUALITY, EQUALITY = range(5)
# Some rows, as their counts of entries, the columns and values of those, constants and kinds.
Piece = tuple[Array, ...]


class Sample(NamedTuple):
    """Affine functions a·x + b in coordinate form. An inequality is a·x + b ≤ 0."""

    rows: Array
    columns: Array
    values: Array
    constants: Array
    kinds: Array
    even: bool = False  # whether all variables, sampled or not, are known to share one unit

    def total(self, values: Array) -> Array:
        """Sum one number for each entry over each row."""
        return np.bincount(self.rows, values, len(self.constants)).astype(float, copy=False)

    def only(self, kept: Array) -> "Sample":
        """Return the sample with only the entries in this mask."""
        return Sample(self.rows[kept], self.columns[kept], self.values[kept], *self[3:])

    def at(self, x: Array) -> Array:
        """Return the constants that the rows would have with x as the origin, and 0 for a cost."""
        values = self.constants
        if x.any():
            terms = self.values * x[self.columns]
            values = values + self.total(terms)
            # What is left after cancellation is only the rounding error of x.
            values = values * (np.abs(values) > 0.1 * CANCELLATION * self.total(np.abs(terms)))
        return values * (self.kinds != COST)


def sample_of(original: OriginalProblem, *, terms: bool = True) -> Sample:
    """Collective: take evenly spaced rows of every matrix, the same on any number of ranks."""
    problem, block, region = original.problem, original.block, original.region
    even = False
    for budget in _BUDGETS:
        pieces = []
        if terms:
            own = original.team.pooled(_of_terms(block, budget))
            if original.nonlinear:
                own += _of_terms(original.nonlinear.block, budget, len(problem._groups))
            pieces = [piece for _, piece in sorted(own, key=lambda pair: pair[0])]
        linear = (region.A_ub, region.b_ub, INEQUALITY), (region.A_eq, region.b_eq, EQUALITY)
        for A, b, kind in linear:
            chosen = _evenly_spaced(len(b), entries(A), budget)
            pieces.append(_piece(A, chosen, -b[chosen], kind))
        counts, columns, values, constants, kinds = map(np.concatenate, zip(*pieces, strict=True))
        seen = np.bincount(columns, minlength=problem.n).all()
        if seen or max(block.entries, region.entries) <= budget:
            break
        if even := terms and budget == _BUDGETS[0] and _has_uniform_units(original):
            break
    rows = np.repeat(np.arange(len(counts)), counts)
    return Sample(rows, columns, values, constants, kinds, even)


def _has_uniform_units(original: OriginalProblem) -> bool:
    """Collective: tell whether a large system of inequalities has all its variables in like units.

    A size is then not fitted to each variable, which would take longer than the incremental method
    does.
    """
    problem, largest = original.problem, np.zeros(original.problem.n)
    if not original.feasibility or original.region.rows or original.block.entries < _LARGE_PROBLEM:
        return False
    budget, looked_at = _ENTRIES_PER_VARIABLE * problem.n, set()
    for part in original.block.parts:
        for _, (term, _, _) in part.atoms:
            if (form := term.inner()) is not None and (id(form.A), term.m) not in looked_at:
                looked_at.add((id(form.A), term.m))
                rows = _own_rows(term, _evenly_spaced(*term.whole, budget))
                sampled = scipy.sparse.csr_array(form.A[rows])
                np.maximum.at(largest, sampled.indices, np.abs(sampled.data))
    largest = np.max(original.team.allgather(largest), axis=0)
    if (largest == 0).mean() >= _OUTLIER_SHARE:  # some variables may appear in no row at all
        largest = largest[_used(original)]
    return bool(
        largest.size and largest.max() < _UNIFORM_RATIO * np.quantile(largest, _OUTLIER_SHARE)
    )


def _used(original: OriginalProblem) -> Array:
    """Collective: return a mask of the variables that may appear in some term."""
    used = np.zeros(original.problem.n, bool)
    patterns = (atom.term.pattern() for part in original.block.parts for _, atom in part.atoms)
    for A in {id(A): A for A in patterns}.values():
        used[slice(None) if A is None else A.indices] = True
    return np.any(original.team.allgather(used), axis=0)


def _own_rows(term: TermRows, chosen: Array) -> Array:
    """Return the rows of `term.inner()` for those of the chosen components that this rank holds."""
    k, chosen = term.arguments_per_row, chosen - term.first
    chosen = chosen[(chosen >= 0) & (chosen < term.m)]
    return (chosen[:, None] * k + np.arange(k)).ravel()


def _of_terms(
    block: ComponentBlock, budget: int, offset: int = 0
) -> list[tuple[tuple[int, int], Piece]]:
    """Sample this rank's terms. Each piece comes with the indices of its group and of its term."""
    found = []
    for part in block.parts:
        for k, (_, atom) in enumerate(part.atoms):
            term = atom.term
            if (form := term.inner()) is None or not part.reports(atom):
                continue
            rows = _own_rows(term, _evenly_spaced(*term.whole, budget))
            constants, kind = form.b[rows], EXPONENT if term.exponential else TERM
            if part.denominator is None and term.affine and part.level is None:
                kind = TERM if part.chain and part.chain.outers else COST
            elif (
                part.denominator is None
                and term.affine
                and term is part.numerator
                and part.level is not None
            ):
                constants = constants - part.level[rows]
            found.append(((offset + part.group, k), _piece(form.A, rows, constants, kind)))
    return found


def _evenly_spaced(rows: int, stored: int, budget: int) -> Array:
    """Choose rows with about `budget` entries in all, from a matrix of `stored` entries."""
    count = min(rows, max(_FEWEST_ROWS, rows * budget // max(stored, 1)))
    return np.arange(count) * (rows - 1) // max(count - 1, 1)


def _piece(A: Matrix, chosen: Array, constants: Array, kind: int) -> Piece:
    return *nonzeros(rows_at(A, chosen)), constants, np.full(len(chosen), kind)
