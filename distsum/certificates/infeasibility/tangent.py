"""The tangent plane of Σ yᵢ·shortfallᵢ, and how its slope changes with y, x and the norms.

A norm ‖r‖ is at least u·r for any u with ‖u‖ ≤ 1. So it keeps such a u of its own, which stands
for r/‖r‖ and can also be what a kink needs. The instance is whole on this rank.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from distsum.compiled.products import product, row_norms
from distsum.core.types import Array
from distsum.inputs.arrays import dense
from distsum.model.terms.rows import KINK, Atom, TermRows
from distsum.prepare.part import Part
from distsum.prepare.presolved import PresolvedProblem

Normals = dict[tuple[int, int], Array]  # u, by a part's first row and the number of its atom


class Piece(NamedTuple):
    """One plain term of a part."""

    key: tuple[int, int]
    kinked: bool
    A: Any  # the derivatives of its arguments
    z: Array
    weights: Array  # of its rows in the sum


class Tangent:
    """`in_full` makes every matrix dense. Norms that `normals` lacks are added to it."""

    def __init__(
        self, presolved: PresolvedProblem, x: Array, y: Array, normals: Normals, in_full: bool
    ) -> None:
        self._x, self._normals = x, normals
        self.form = dense if in_full else scipy.sparse.csr_array
        self.pieces: list[Piece] = []
        self.value, self.squares = 0.0, np.zeros(len(x))  # of the terms in the slope
        self.hessian: Any = None
        gradients = [
            self._add_part(part, y[part.first : part.first + part.numerator.m])
            for part in presolved.block.parts
        ]
        self.gradients = np.vstack(gradients) if in_full else scipy.sparse.vstack(gradients, "csr")
        self.slope = y @ self.gradients

    def _add_part(self, part: Part, y: Array) -> Any:
        """Returns the gradients of its shortfalls."""
        assert part.level is not None
        sign, gradients = part.sense * part.denominator_sign, []
        values = -sign * part.level * (part.denominator is None)
        for j, (position, atom) in enumerate(part.atoms):
            term, factor = atom.term, -sign * part.level if position else sign
            z, A = term.arguments(self._x), self.form(_derivatives(term, self._x))
            value, slope, bend = term.local(z)
            piece = Piece((part.first, j), term.kinked, A, z, atom.scattered(factor * y))
            if term.kinked:
                slope = self._normals.setdefault(piece.key, slope)
                value = (slope * z).sum(axis=1)
            self._add_piece(piece, term, slope, bend)
            values = values + factor * atom.gathered(atom.weights * value, len(y))
            gradients.append(self.form(_gathering(atom, factor) @ self.form(by_rows(slope) @ A)))
        if part.denominator is None and not part.numerator.affine:
            values = _to_boundary(part, self._x, slope, values)
        self.value += float(y[y > 0] @ values[y > 0])
        return sum(gradients[1:], gradients[0])

    def _add_piece(self, piece: Piece, term: TermRows, slope: Array, bend: Array) -> None:
        A, w = piece.A, piece.weights[:, None]
        forces = w * (np.ones_like(slope) if term.kinked else slope)
        self.squares += forces.ravel() ** 2 @ (A * A)
        self.pieces.append(piece)
        if term.kinked or term.affine:
            return
        hessian = A.T @ scaled((w * bend).ravel(), A)
        if term.inner() is None:  # its arguments are curved too
            inverse = 1 / np.maximum(self._x, KINK)
            hessian -= self.form(scipy.sparse.diags_array((w * slope).ravel() @ A * inverse))
        self.hessian = hessian if self.hessian is None else self.hessian + hessian


def scaled(factors: Array, A: Any) -> Any:
    """Each row times its factor."""
    if isinstance(A, np.ndarray):
        return factors[:, None] * A
    return scipy.sparse.diags_array(factors) @ A


def by_rows(weights: Array) -> scipy.sparse.csr_array:
    """The matrix that adds up each block of k rows with a row of these m×k weights."""
    places = np.arange(weights.size), np.arange(0, weights.size + 1, weights.shape[1])
    return scipy.sparse.csr_array((weights.ravel(), *places))


def _derivatives(term: TermRows, x: Array) -> Any:
    if (form := term.inner()) is not None:
        return form.A
    return term.fields["exponents"] @ scipy.sparse.diags_array(1 / np.maximum(x, KINK))


def _gathering(atom: Atom, factor: Array) -> Any:
    """The matrix that takes an atom's rows to the shortfalls."""
    if atom.summed:
        return scipy.sparse.csr_array(factor[:, None]) @ scipy.sparse.csr_array(atom.weights[None])
    return scipy.sparse.diags_array(factor * atom.weights)


def _to_boundary(part: Part, x: Array, slope: Array, values: Array) -> Array:
    """A monotone function of a·x + b need not be convex, but its boundary is a known plane."""
    assert part.level is not None
    if (form := part.numerator.level_rows(part.sense, part.level)) is None:
        return values
    exact = np.abs(slope[:, 0]) * (product(form.A, x) + form.b)
    return np.where(row_norms(form.A) > 0, exact, values)
