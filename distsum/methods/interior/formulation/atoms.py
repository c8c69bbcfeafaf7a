"""What the lifting needs to know of each atom: a term of the model, with its weights."""

from collections.abc import Iterable
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from distsum.compiled.products import product, product_size
from distsum.core.types import Array, Matrix
from distsum.inputs.arrays import dense
from distsum.methods.interior.formulation.forms import SparseRows
from distsum.methods.interior.formulation.functions import Function
from distsum.model.functions import ScalarFunction
from distsum.model.functions.base import Derivatives
from distsum.model.functions.log import finite_logarithm
from distsum.model.functions.power import PowerFunction
from distsum.model.terms.rows import Atom, Form, TermRows
from distsum.prepare.part import Part
from distsum.prepare.presolved import PresolvedProblem

NUMERATOR, DENOMINATOR = 0, 1  # the positions of an atom, as in `Part.atoms`
LEAST_LOGARITHM = -800.0  # its exponential underflows to 0
# A norm is compressed if it has this many rows for each column, and this share of nonzero entries.
_COMPRESSED_HEIGHT, _COMPRESSED_DENSITY = 2, 0.1
_NONE = np.empty(0)
_SQUARE = PowerFunction(2.0)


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


def squares(z: Array) -> Derivatives:
    value, first, second = _SQUARE.derivatives(z)
    return value[:, 0], first, second


def logarithms(z: Array) -> Derivatives:
    value, first, second = finite_logarithm(z)
    return value[:, 0], first, second


def has_exponential(parts: Iterable[Part]) -> bool:
    return any(atom.term.exponential for part in parts for _, atom in part.atoms)


def atom_data(
    position: int, atom: Atom, rows: Array, presolved: PresolvedProblem, *, sized: bool
) -> AtomData:
    """Return the coefficients of these rows of an atom, with their sizes if `sized`."""
    return atom.term.build(_AtomBuilder(position, atom, rows, presolved, sized))


class _AtomBuilder(NamedTuple):
    """The `TermBuilder` of the lifting, which gives the coefficients of some rows of an atom."""

    position: int
    atom: Atom
    rows: Array
    presolved: PresolvedProblem
    sized: bool

    def affine(self, form: Form) -> AtomData:
        return self._of_forms(Kind.AFFINE, form, 1)

    def univariate(self, function: ScalarFunction, form: Form) -> AtomData:
        term, data = self.atom.term, self._of_forms(Kind.UNIVARIATE, form, 1)
        if (domain := term.domain()) is not None:
            return data._replace(domain_offsets=domain.b[self.rows])
        if function.inflects_at_zero:
            convex, concave = term.curvature(self.presolved.activity)
            return data._replace(base_signs=(1.0 * convex - concave)[self.rows])
        return data

    def norm(self, form: Form, k: int) -> AtomData:
        return self._of_forms(Kind.NORM, form, k)

    def sum_of_squares(self, form: Form, k: int, constants: Array) -> AtomData:
        return self._of_forms(Kind.SQUARES, form, k)._replace(constants=constants[self.rows])

    def monomial(self, scales: Array, exponents: Matrix) -> AtomData:
        term, rows = self.atom.term, self.rows
        exponents = exponents if len(rows) == term.m else exponents[rows]
        offsets = product(exponents, np.log(self.presolved.scale))
        sizes = scalar_function(term, rows)(offsets[:, None])[0]
        return self._data(Kind.LOGARITHMS, SparseRows.of(exponents), offsets, sizes)

    def _of_forms(self, kind: Kind, form: Form, k: int) -> AtomData:
        """Return the coefficients of an atom with k affine forms in each row."""
        term, rows, scale, sizes = self.atom.term, self.rows, self.presolved.scale, _NONE
        A, b = form.A, form.b - term.base
        if len(rows) != term.m:
            inner = (rows[:, None] * k + np.arange(k)).ravel()
            A, b = A[inner], b[inner]
        if _is_compressed(term):
            A, b = _compressed(Form(A, b), len(rows))
        if self.sized:
            reach, offsets = (a.reshape(len(rows), -1) for a in (product_size(A, scale), b))
            # An exponential's slope at the far end says nothing of its slope where it matters.
            z = np.minimum(offsets, 0) if term.exponential else reach + np.abs(offsets)
            sizes = (np.abs(scalar_function(term, rows)(z)[1]) * reach).sum(axis=1)
        return self._data(kind, SparseRows.of(A).scaled(scale), b, sizes)

    def _data(self, kind: Kind, matrix: SparseRows, offsets: Array, sizes: Array) -> AtomData:
        weights = self.atom.weights[self.rows]
        return AtomData(self.position, self.atom.summed, kind, matrix, weights, offsets, sizes)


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
    if not term.radial:
        return False
    (rows, stored), k = term.whole, term.arguments_per_row
    tall = k >= _COMPRESSED_HEIGHT * (term.n + 1)
    return tall and stored >= _COMPRESSED_DENSITY * rows * k * term.n


def _compressed(form: Form, m: int) -> Form:
    """Return forms of n + 1 rows with the same norms: ‖Ax + b‖ = ‖R(x, 1)‖ if [A b] = QR."""
    R = np.asarray(np.linalg.qr(_blocks(form, m), mode="r")).reshape(-1, form.A.shape[1] + 1)
    return Form(np.ascontiguousarray(R[:, :-1]), R[:, -1].copy())


def _blocks(form: Form, m: int) -> Array:
    return np.column_stack([dense(form.A), form.b]).reshape(m, -1, form.A.shape[1] + 1)
