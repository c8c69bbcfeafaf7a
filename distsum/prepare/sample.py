"""A sample of the affine functions in a problem, from which its origin and sizes are read."""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from distsum.core.types import Array, Matrix
from distsum.inputs.arrays import entries, nonzeros, rows_at
from distsum.model.terms.exp import ExpRows
from distsum.model.terms.rows import TermRows
from distsum.prepare.block import ComponentBlock
from distsum.prepare.original import OriginalProblem

_ENTRIES = (6000, 1_800_000)  # from each matrix: at first, and if that misses some variable
_FEWEST_ROWS = 16
# Units are even if, with this many entries sampled for each variable, the variables' largest lie
# within this factor, but for a share that the sample hardly met. It is asked only of much data.
_PER_VARIABLE, _EVEN, _STRAY, _MANY = 8, 30.0, 0.02, 100_000
_CANCELLED = 1e-12  # a value this much smaller than its terms is their rounding

# What a row is. The constant of a COST, an affine objective, changes no answer. An EXPONENT
# has a size of 1 without any constant.
EXPONENT, TERM, COST, INEQUALITY, EQUALITY = range(5)
Piece = tuple[Array, ...]  # each row's count of entries; their columns and values; constants; kinds


class Sample(NamedTuple):
    """Functions a·x + b, with the entries of a listed row after row. An inequality is ≤ 0."""

    rows: Array
    columns: Array
    values: Array
    constants: Array
    kinds: Array
    even: bool = False  # it misses some variables, but all are known to be in the same units

    def total(self, values: Array) -> Array:
        """For each row, the sum of one number for each entry."""
        return np.bincount(self.rows, values, len(self.constants)).astype(float, copy=False)

    def only(self, kept: Array) -> "Sample":
        """Without some entries."""
        return Sample(self.rows[kept], self.columns[kept], self.values[kept], *self[3:])

    def at(self, x: Array) -> Array:
        """The constants that the rows would have with x as the origin; 0 for a cost."""
        values = self.constants
        if x.any():
            terms = self.values * x[self.columns]
            values = values + self.total(terms)
            values = values * (np.abs(values) > _CANCELLED * self.total(np.abs(terms)))
        return values * (self.kinds != COST)


def sample_of(original: OriginalProblem, *, terms: bool = True) -> Sample:
    """Collective: evenly spaced rows of every matrix, the same on any number of ranks."""
    problem, block, region = original.problem, original.block, original.region
    even = False
    for budget in _ENTRIES:
        pieces = []
        if terms:
            own = original.team.pooled(_of_terms(block, budget))
            own += (
                _of_terms(original.nonlinear.block, budget, len(problem._groups))
                if original.nonlinear
                else []
            )
            pieces = [piece for _, piece in sorted(own, key=lambda p: p[0])]
        linear = (region.A_ub, region.b_ub, INEQUALITY), (region.A_eq, region.b_eq, EQUALITY)
        for A, b, kind in linear:
            chosen = _spaced(len(b), entries(A), budget)
            pieces.append(_piece(A, chosen, -b[chosen], kind))
        counts, columns, values, constants, kinds = map(np.concatenate, zip(*pieces, strict=True))
        seen = np.bincount(columns, minlength=problem.n).all()
        if seen or max(block.entries, region.entries) <= budget:
            break
        if even := terms and budget == _ENTRIES[0] and _in_even_units(original):
            break
    rows = np.repeat(np.arange(len(counts)), counts)
    return Sample(rows, columns, values, constants, kinds, even)


def _in_even_units(original: OriginalProblem) -> bool:
    """Collective: whether the variables' largest coefficients in many inequalities are all alike.

    Fitting a size to each of many variables would cost more than the ring takes to finish.
    """
    problem, largest = original.problem, np.zeros(original.problem.n)
    if not original.feasibility or original.region.rows or original.block.entries < _MANY:
        return False
    budget, looked_at = _PER_VARIABLE * problem.n, set()
    for part in original.block.parts:
        for _, (term, _, _) in part.atoms:
            if (form := term.inner()) is not None and (id(form.A), term.m) not in looked_at:
                looked_at.add((id(form.A), term.m))
                rows = _own_rows(term, _spaced(*term.whole, budget))
                sampled = scipy.sparse.csr_array(form.A[rows])
                np.maximum.at(largest, sampled.indices, np.abs(sampled.data))
    largest = np.max(original.team.allgather(largest), axis=0)
    if (largest == 0).mean() >= _STRAY:  # perhaps they are in no row, like the corners of a scan
        largest = largest[_used(original)]
    return bool(largest.size and largest.max() < _EVEN * np.quantile(largest, _STRAY))


def _used(original: OriginalProblem) -> Array:
    """Collective: a mask of the variables that are, or may be, in some term."""
    used = np.zeros(original.problem.n, bool)
    patterns = (atom.term.pattern() for part in original.block.parts for _, atom in part.atoms)
    for A in {id(A): A for A in patterns}.values():
        used[slice(None) if A is None else A.indices] = True
    return np.any(original.team.allgather(used), axis=0)


def _own_rows(term: TermRows, chosen: Array) -> Array:
    """The rows of `inner` for those of the chosen components that this rank holds."""
    k, chosen = term.fields["b"].size // term.m, chosen - term.first
    chosen = chosen[(chosen >= 0) & (chosen < term.m)]
    return (chosen[:, None] * k + np.arange(k)).ravel()


def _of_terms(
    block: ComponentBlock, budget: int, offset: int = 0
) -> list[tuple[tuple[int, int], Piece]]:
    """This rank's rows, each under the numbers of its group and term."""
    found = []
    for part in block.parts:
        for k, (_, (term, _, summed)) in enumerate(part.atoms):
            # What all rows share is sampled by the rank that holds the first.
            if (form := term.inner()) is None or (summed and part.numerator.first):
                continue
            rows = _own_rows(term, _spaced(*term.whole, budget))
            constants, kind = form.b[rows], EXPONENT if isinstance(term, ExpRows) else TERM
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


def _spaced(rows: int, stored: int, budget: int) -> Array:
    count = min(rows, max(_FEWEST_ROWS, rows * budget // max(stored, 1)))
    return np.arange(count) * (rows - 1) // max(count - 1, 1)


def _piece(A: Matrix, chosen: Array, constants: Array, kind: int) -> Piece:
    return *nonzeros(rows_at(A, chosen)), constants, np.full(len(chosen), kind)
