"""What the terms of the form φ(Aᵢ·x + bᵢ) share. Each supplies only a `value` kernel for its φ."""

from typing import Any

import numpy as np
import scipy.sparse

from distsum.compiled.kernels import Kernel
from distsum.compiled.linear import add_row, add_row_square, rows_of
from distsum.compiled.structs import Doubles, shifted
from distsum.core.errors import InputError
from distsum.core.types import Array
from distsum.inputs.arrays import LazyRows, describe, finite, numbers, vector, whole
from distsum.model.terms.base import Term
from distsum.model.terms.rows import Form, TermData, TermRows


def matrix(name: str, value: Any) -> Any:
    """An m×n matrix; a plain list of n numbers is one row."""
    array = numbers(name, value)
    if array.ndim == 1:
        array = whole(name, array).reshape(1, -1)
    if array.ndim != 2 or 0 in array.shape:
        raise InputError(f"{name} must be an m×n matrix, but has {describe(array.shape)}")
    return array if isinstance(array, LazyRows) else finite(name, array)


class SingleIndex(Term):
    _arrays = ("A", "b")

    def __init__(self, A: Any, b: Any = 0) -> None:
        self.A = matrix("A", A)
        self.m, self.n = self.A.shape
        self.b = finite("b", vector("b", 0 if b is None else b, self.m, "row of A"))


@Kernel
def slope(t: TermData, i: int, x: Doubles, memo: Doubles, weight: float, out: Doubles) -> float:
    add_row(out, weight * t.first_derivative, t.A, i)
    return 0.0


@Kernel
def _combine(
    t: TermData, i: int, x: Doubles, weight: float, other: Doubles, factor: float, out: Doubles
) -> float:
    row, own, total = shifted(t.A.data, i * t.n), weight * t.first_derivative, 0.0
    for j in range(t.n):
        entry = out[j] = own * row[j] + factor * other[j]
        total += entry * entry
    return total


@Kernel
def bend(
    t: TermData, i: int, x: Doubles, memo: Doubles, weight: float, out: Doubles, full: int
) -> float:
    factor = weight * t.second_derivative
    # On an infinite slope that the objective leans on, the curvature would swamp everything else.
    if factor > 0.0 or (factor < 0.0 and not t.steep):
        add_row_square(out, factor if full else abs(factor), t.A, i, full)
    return 0.0


class SingleIndexRows(TermRows):
    @property
    def form(self) -> Form:
        return Form(self.fields["A"], self.fields["b"])

    def fill(self, data: TermData, scale: Array) -> None:
        data.A, data.b = rows_of(self.form.A), self.form.b
        if isinstance(self.form.A, np.ndarray):
            data.along_row, self.combine = 1, _combine

    def inner(self) -> Form:
        return self.form

    def at_most(self, sense: int, argument: Array) -> Form:
        """The rows sense·(Ax + b − argument); one whose argument is infinite is a constant."""
        (A, b), finite = self.form, np.isfinite(argument)
        constants = np.where(finite, b - argument, -np.sign(argument))
        return Form(scipy.sparse.diags_array(sense * 1.0 * finite) @ A, sense * constants)

    def zero_set(self, i: int) -> Form:
        return Form(self.form.A[i : i + 1], self.form.b[i : i + 1])
