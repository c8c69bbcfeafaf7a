"""Terms that were given equal matrices hold one between them, as `low <= A·x <= high` does."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np

from distsum.core.types import Array, Matrix
from distsum.inputs.arrays import LazyRows
from distsum.model.group import Group
from distsum.model.terms.base import Term

_PROBES = 16  # entries that are compared before all are


def with_shared_matrices(groups: list[Group]) -> list[Group]:
    known: dict[Any, Matrix] = {}

    def shared(term: Term) -> Term:
        matrix = getattr(term, "A", None)
        if matrix is None or isinstance(matrix, LazyRows):  # a file's reader shares those
            return term
        arrays = _arrays(matrix)
        probes = arrays[0][:: 1 + len(arrays[0]) // _PROBES].tobytes()
        first = known.setdefault((matrix.shape, len(arrays), probes), matrix)
        if first is matrix or not all(map(_equal, _arrays(first), arrays)):
            return term
        term = copy.copy(term)
        vars(term)["A"] = first
        return term

    return [
        replace(
            g,
            _numerator=shared(g._numerator),
            _denominator=g._denominator and shared(g._denominator),
        )
        for g in groups
    ]


def _arrays(matrix: Matrix) -> tuple[Array, ...]:
    if isinstance(matrix, np.ndarray):
        return (matrix.ravel(),)
    return matrix.data, matrix.indices, matrix.indptr


def _equal(a: Array, b: Array) -> bool:
    return a.__array_interface__ == b.__array_interface__ or np.array_equal(a, b)
