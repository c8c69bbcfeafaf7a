"""Factoring the matrix of a `quad_form`, so that xᵀPx = ±‖Rx‖² is a term."""

from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
from cvxpy.utilities.linalg import sparse_cholesky

from distsum.core.tolerances import CANCELLATION, ROUNDING
from distsum.core.types import Array


def exact_factor(P: Any) -> tuple[float, Any] | None:
    """Return (sign, R) with P = sign·RᵀR, or None if P is not semidefinite. This is exact.

    P is first scaled to a unit diagonal, so its numerical rank does not depend on the variables'
    units: diag(1e4, 1e-6) keeps both directions. Only a pivot that cancels to rounding is dropped.
    """
    sign = 1.0 if P.diagonal().sum() >= 0 else -1.0
    diagonal = sign * P.diagonal()
    kept = np.flatnonzero(diagonal > 0)
    if abs(P).sum(axis=1)[diagonal <= 0].any():
        return None
    if not len(kept):
        return sign, np.zeros((0, len(diagonal)))
    root = np.sqrt(diagonal[kept])
    places, shape = (np.arange(len(kept)), kept), (len(kept), len(diagonal))
    shrink, restore = (scipy.sparse.csr_array((d, places), shape) for d in (1 / root, root))
    unit = sign * (shrink @ P @ shrink.T)
    for factorise in (_sparse_cholesky, _pivoted_cholesky):
        R = factorise(unit)
        if R is not None and abs(R.T @ R - unit).max() <= CANCELLATION:
            return sign, R @ restore
    return None


def definite_part(P: Any, sign: float) -> tuple[Array, bool]:
    """Return R, where sign·RᵀR is P without its eigenvalues of the other sign, and if it is exact.

    CVXPY calls a matrix semidefinite within a tolerance, or on the user's word. The reduction is an
    approximation unless the eigenvalues that it drops are rounding error.
    """
    values, vectors = np.linalg.eigh(sign * (P.toarray() if scipy.sparse.issparse(P) else P))
    rounding = ROUNDING * np.abs(values).max()
    kept = values > rounding
    return (vectors[:, kept] * np.sqrt(values[kept])).T, bool(values.min() >= -rounding)


def _sparse_cholesky(unit: Any) -> Any:
    """Return a sparse factor of a sparse definite matrix, and None for any other."""
    if not scipy.sparse.issparse(unit):
        return None
    try:
        _, lower, order = sparse_cholesky(scipy.sparse.csc_array(unit))
    except ValueError:
        return None
    R = scipy.sparse.csr_array(lower[order, :].T)
    return R[np.flatnonzero(R.multiply(R).sum(axis=1) > ROUNDING * unit.shape[0])]


def _pivoted_cholesky(unit: Any) -> Array:
    """Return a factor by Cholesky with complete pivoting, which reveals the rank (Higham, 1990)."""
    dense = unit.toarray() if scipy.sparse.issparse(unit) else unit
    upper, order, rank, _ = scipy.linalg.lapack.dpstrf(dense, tol=ROUNDING * len(dense))
    return np.triu(upper)[:rank, np.argsort(order)]
