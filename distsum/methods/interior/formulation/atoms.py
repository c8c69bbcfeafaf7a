"""What the lifting needs to know of each atom: a term of the model, with its weights.

This is the only file of the method that tests a term's class, or that writes out a scalar function.
"""

from collections.abc import Iterable
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from distsum.compiled.products import product, product_size
from distsum.core.types import Array
from distsum.inputs.arrays import dense
from distsum.methods.interior.formulation.forms import SparseRows
from distsum.methods.interior.formulation.functions import Function
from distsum.model.terms.cobb_douglas import CobbDouglasRows
from distsum.model.terms.exp import ExpRows
from distsum.model.terms.quadratic import QuadraticRows
from distsum.model.terms.residuals import ResidualRows
from distsum.model.terms.rows import Atom, Form, TermRows
from distsum.prepare.part import Part
from distsum.prepare.presolved import PresolvedProblem

NUMERATOR, DENOMINATOR = 0, 1  # the positions of an atom, as in `Part.atoms`
LEAST_LOGARITHM = -800.0  # its exponential underflows to 0
_LOG_OF_ZERO = -1e300  # finite, so that a zero exponent still cancels it
# A norm is compressed if it has this many rows for each column, and this share of nonzero entries.
_COMPRESSED_HEIGHT, _COMPRESSED_DENSITY = 2, 0.1
_NONE = np.empty(0)


class Kind(Enum):
    """How an atom is made from its affine forms z."""

    AFFINE = auto()  # z
    UNIVARIATE = auto()  # g(z)
    NORM = auto()  # ‖z‖, which becomes the head of a cone
    SQUARES = auto()  # ‖z‖² + constant, which becomes a defined variable
    LOGARITHMS = auto()  # g(Σ aⱼ·log xⱼ), whose sum becomes a defined variable


class AtomData(NamedTuple):
    """The coefficients of one atom of a group, in the scaled variables."""

    position: int
    summed: bool  # the sum of all its rows appears in each row of the group
    kind: Kind
    rows: SparseRows  # of the forms, or of the exponents
    weights: Array
    offsets: Array
    sizes: Array  # by how much each row changes over the variables' sizes, where that is needed
    constants: Array = _NONE  # added to a sum of squares
    domain_offsets: Array = _NONE  # with these offsets the forms must be ≥ 0, if there are any
    sign_offsets: Array = _NONE  # with these offsets the forms have the atom's sign
    signs: Array = _NONE  # the sign that the iterates must keep there, or 0
    base_signs: Array = _NONE  # of an odd power: the sign of each base on X, or 0 if it has none


def squares(z: Array) -> tuple[Array, Array, Array]:
    return z[:, 0] ** 2, 2 * z, np.full_like(z, 2.0)


def logarithms(z: Array) -> tuple[Array, Array, Array]:
    return np.maximum(np.log(z[:, 0]), _LOG_OF_ZERO), 1 / z, -1 / z**2


def has_exponential(parts: Iterable[Part]) -> bool:
    return any(isinstance(atom.term, ExpRows) for part in parts for _, atom in part.atoms)


def atom_data(
    position: int, atom: Atom, rows: Array, presolved: PresolvedProblem, *, sized: bool
) -> AtomData:
    """Return the coefficients of these rows of an atom, with their sizes if `sized`."""
    term, scale, weights = atom.term, presolved.scale, atom.weights[rows]
    whole = len(rows) == term.m
    if isinstance(term, CobbDouglasRows):
        exponents = term.exponents if whole else term.exponents[rows]
        offsets = product(exponents, np.log(scale))
        sizes = scalar_function(term, rows)(offsets[:, None])[0]
        matrix = SparseRows.of(exponents)
        return AtomData(position, atom.summed, Kind.LOGARITHMS, matrix, weights, offsets, sizes)
    form, sizes = term.inner(), _NONE
    assert form is not None
    A, b = form.A, form.b - term.base
    if not whole:
        forms_per_row = len(b) // term.m
        inner = (rows[:, None] * forms_per_row + np.arange(forms_per_row)).ravel()
        A, b = A[inner], b[inner]
    if _is_compressed(term):
        A, b = _compressed(Form(A, b), len(rows))
    if sized:
        reach, offsets = (a.reshape(len(rows), -1) for a in (product_size(A, scale), b))
        # An exponential's slope at the far end says nothing of its slope where it matters.
        z = np.minimum(offsets, 0) if isinstance(term, ExpRows) else reach + np.abs(offsets)
        sizes = (np.abs(scalar_function(term, rows)(z)[1]) * reach).sum(axis=1)
    kind = Kind.AFFINE if term.affine else Kind.NORM if term.kinked else Kind.UNIVARIATE
    data = AtomData(position, atom.summed, kind, SparseRows.of(A).scaled(scale), weights, b, sizes)
    if isinstance(term, QuadraticRows):
        return data._replace(kind=Kind.SQUARES, constants=term.fields["c"][rows])
    if (domain := term.domain()) is not None:
        return data._replace(domain_offsets=domain.b[rows])
    if kind is Kind.UNIVARIATE and term.sign_form() is not None:
        convex, concave = term.curvature(presolved.activity)
        return data._replace(base_signs=(1.0 * convex - concave)[rows])
    return data


def scalar_function(term: TermRows, rows: Array) -> Function:
    """Return `term.local`, restricted to these rows."""
    if len(rows) == term.m:
        return term.local

    def local(z: Array) -> tuple[Array, Array, Array]:
        whole = np.ones((term.m, z.shape[1]))
        whole[rows] = z
        value, first, second = term.local(whole)
        return value[rows], first[rows], second[rows]

    return local


def original_subgradients(term: TermRows, subgradients: Array) -> Array:
    """Map subgradients of a lifted norm to those of the term: u becomes Qu if it is compressed."""
    if not _is_compressed(term):
        return subgradients
    form = term.inner()
    assert form is not None
    return np.einsum("ikj,ij->ik", np.linalg.qr(_blocks(form, term.m))[0], subgradients)


def _is_compressed(term: TermRows) -> bool:
    """Return whether a norm is tall and dense. Ranks agree on this, whichever rows they hold."""
    if not isinstance(term, ResidualRows):
        return False
    rows, stored = term.whole
    tall = term.k >= _COMPRESSED_HEIGHT * (term.n + 1)
    return tall and stored >= _COMPRESSED_DENSITY * rows * term.k * term.n


def _compressed(form: Form, m: int) -> Form:
    """Return forms of n + 1 rows with the same norms: ‖Ax + b‖ = ‖R(x, 1)‖ if [A b] = QR."""
    R = np.asarray(np.linalg.qr(_blocks(form, m), mode="r")).reshape(-1, form.A.shape[1] + 1)
    return Form(np.ascontiguousarray(R[:, :-1]), R[:, -1].copy())


def _blocks(form: Form, m: int) -> Array:
    return np.column_stack([dense(form.A), form.b]).reshape(m, -1, form.A.shape[1] + 1)
