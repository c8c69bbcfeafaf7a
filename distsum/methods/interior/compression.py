"""A norm of far more dense rows than variables, as the same norm of n + 1 rows: [A b] = QR."""

import numpy as np

from distsum.core.types import Array
from distsum.inputs.arrays import dense
from distsum.model.terms.residuals import ResidualRows
from distsum.model.terms.rows import Form, TermRows

_TALL = 2  # rows for each column
_FILLED = 0.1  # of the matrix's places


def is_compressed(term: TermRows) -> bool:
    """The same on every rank, whichever rows it holds."""
    if not isinstance(term, ResidualRows):
        return False
    rows, stored = term.whole
    return term.k >= _TALL * (term.n + 1) and stored >= _FILLED * rows * term.k * term.n


def compressed(form: Form, m: int) -> Form:
    R = np.asarray(np.linalg.qr(_blocks(form, m), mode="r")).reshape(-1, form.A.shape[1] + 1)
    return Form(np.ascontiguousarray(R[:, :-1]), R[:, -1].copy())


def expanded(term: TermRows, u: Array) -> Array:
    """From vectors that stand for the compressed residuals' directions, those for the term's."""
    form = term.inner()
    assert form is not None
    return np.einsum("ikj,ij->ik", np.linalg.qr(_blocks(form, term.m))[0], u)


def _blocks(form: Form, m: int) -> Array:
    return np.column_stack([dense(form.A), form.b]).reshape(m, -1, form.A.shape[1] + 1)
