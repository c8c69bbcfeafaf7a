"""Terms made from the arrays of others: above all, weighted sums of Affine terms."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse

from distsum.core.tolerances import ROUNDING
from distsum.core.types import Array
from distsum.inputs.arrays import LazyRows, entries, take_rows, whole
from distsum.inputs.names import Axis, Names
from distsum.model.terms.base import Term
from distsum.model.terms.naming import TermNames
from distsum.model.terms.residuals import Norm
from distsum.model.terms.single_index import Affine


def constant(values: Array, n: int, rows: Sequence[Names] = ()) -> Term:
    return like(Affine, scipy.sparse.csr_array((len(values), n)), values, TermNames(tuple(rows)))


def folded(atoms: Sequence[tuple[Term, Array]], m: int, rows: Sequence[Names]) -> Term:
    """Σ weights × term, row by row; or over all rows if m is 1. Rows on disk stay there."""
    variables = Axis()
    terms: list[Any] = [term._on(variables) for term, _ in atoms]
    weights = [w for _, w in atoms]
    if len(terms) == 1 and terms[0].m == m and (weights[0] == 1).all():
        A, b = terms[0].A, terms[0].b
    else:
        A, b = (_sum(name, [getattr(term, name) for term in terms], weights, m) for name in "Ab")
        b = _without_residue(A, b, [term.b for term in terms], weights)
    return like(
        Affine, A, b, TermNames(tuple(rows), variables.known[0] if variables.known else None)
    )


def like(kind: Any, A: Any, b: Any, names: TermNames, *more: Any) -> Term:
    """A term of these checked arrays, which keeps their names."""
    term = kind(A, b, *more)
    term._names = names
    return term


def as_norm(quadratic: Any) -> Term | None:
    """The square root of a Quadratic, in which √c is one more residual; None if some c is < 0."""
    A, b, c = (whole(name, getattr(quadratic, name)) for name in "Abc")
    if (c < 0).any():
        return None
    if c.any():
        (m, k), n = b.shape, quadratic.n
        b = np.column_stack([b, np.sqrt(c)])
        if isinstance(A, np.ndarray):
            A = np.concatenate([A, np.zeros((m, 1, n))], axis=1)
        else:
            ends = np.insert(A.indptr, np.arange(1, m + 1) * k, A.indptr[k::k])
            A = scipy.sparse.csr_array((A.data, A.indices, ends), (m * (k + 1), n))
    return like(Norm, A, b, quadratic._names)


def _without_residue(A: Any, b: Any, constants: list[Any], weights: list[Array]) -> Any:
    """Return b with 0 for each row whose variables and constants have both cancelled.

    Only here is it known how large the terms were that left, say, 0·x + 5.6e-17.
    """
    if any(isinstance(array, LazyRows) for array in (A, *constants)):
        return b
    terms = [np.abs(w * own) for w, own in zip(weights, constants, strict=True)]
    sizes = sum(own.sum() if len(b) == 1 else own for own in terms)
    if not (tiny := (np.abs(b) < ROUNDING * sizes) & (b != 0)).any():
        return b
    return np.where(tiny & (abs(A).sum(axis=1) == 0), 0.0, b)


def _sum(name: str, arrays: list[Any], weights: list[Array], m: int) -> Any:
    def read(first: int, end: int) -> Any:
        pieces = []
        for array, w in zip(arrays, weights, strict=True):
            span = (0, len(w)) if m == 1 else (first, end)
            rows, factors = take_rows(name, array, *span), w[slice(*span)]
            spread = (
                scipy.sparse.csr_array(factors[None])
                if m == 1
                else scipy.sparse.diags_array(factors)
            )
            pieces.append(spread @ rows)
        return sum(pieces[1:], pieces[0])

    if m == 1 or not any(isinstance(array, LazyRows) for array in arrays):
        return read(0, m)
    sparse = all(
        scipy.sparse.issparse(a) or getattr(a, "entries", None) is not None for a in arrays
    )
    return LazyRows(arrays[0].shape, read, sum(map(entries, arrays)) if sparse else None)
