"""The built-in terms and outer functions, in the operations of the graph."""

import math
from collections.abc import Callable, Iterator

import numpy as np
import scipy.sparse

from distsum.core.types import Array, Matrix
from distsum.methods.branch.spatial.builder import Builder
from distsum.methods.branch.spatial.strategy import ROUNDED
from distsum.model.terms.cobb_douglas import CobbDouglasRows
from distsum.model.terms.rows import TermRows
from distsum.prepare.part import Part
from distsum.process.control import check_interrupt

_SHORT = 32  # entries of a residual
# The functions of one input, by the name of the term or the outer function.
CURVES: dict[str, Callable[[Builder, int, float], int]] = {
    "affine": lambda b, k, p: k,
    "exp": lambda b, k, p: b.exp(k),
    "log": lambda b, k, p: b.log(k),
    "log1p": lambda b, k, p: b.log(b.sum([(b.one, 1.0), (k, 1.0)])),
    "power": lambda b, k, p: b.raised(k, p),
    "abs": lambda b, k, p: b.absolute(k),
}


class TermWriter:
    """With `apart`, norms and sums of squares are taken apart into small operations."""

    def __init__(self, builder: Builder, *, apart: bool) -> None:
        self.builder = builder
        # A long residual would add more variables to the LP than the problem has.
        self._most_apart = max(_SHORT, 2 * builder.n) if apart else 1

    def sides(self, part: Part) -> tuple[list[int], list[int]]:
        below = (
            [self.builder.t] * part.numerator.m
            if part.denominator is None
            else self._term(part.denominator)
        )
        return self._term(part.numerator), below

    def _term(self, term: TermRows) -> list[int]:
        """A variable for each row."""
        rows: list[list[tuple[int, float]]] = [[] for _ in range(term.m)]
        for atom in term.atoms:
            own = list(zip(self._plain(atom.term), atom.weights.tolist(), strict=True))
            for i, row in enumerate(rows):
                row += own if atom.summed else own[i : i + 1]
        return [
            row[0][0] if len(row) == 1 and row[0][1] == 1 else self.builder.sum(row) for row in rows
        ]

    def _plain(self, term: TermRows) -> list[int]:
        b = self.builder
        if isinstance(term, CobbDouglasRows):
            rows = zip(term.scale.tolist(), self._rows(term.exponents), strict=True)
            return [self._product(scale, *row) for scale, row in rows]
        form = term.inner()
        assert form is not None
        inner = np.reshape(list(self.forms(*form)), (term.m, -1)).tolist()
        if term.name == "Norm":
            return [self.norm(row) for row in inner]
        if term.name == "Quadratic":
            constants = term.fields["c"].tolist()
            return [b.sum([*self.squares(row), (b.t, constants[i])]) for i, row in enumerate(inner)]
        return [CURVES[term.name.lower()](b, k, term.fields.get("p", 0.0)) for (k,) in inner]

    def norm(self, inputs: list[int]) -> int:
        """As a tree of norms of two, each of which needs only a few tangents, where one norm of
        many needs thousands (Ben-Tal and Nemirovski)."""
        while 2 < len(inputs) <= self._most_apart:
            pairs = (inputs[i : i + 2] for i in range(0, len(inputs), 2))
            inputs = [self.builder.norm(pair) if len(pair) == 2 else pair[0] for pair in pairs]
        return self.builder.norm(inputs)

    def squares(self, inputs: list[int]) -> list[tuple[int, float]]:
        apart = inputs if len(inputs) <= self._most_apart else [self.builder.norm(inputs)]
        return [(self.builder.raised(k, 2), 1.0) for k in apart]

    def _product(self, scale: float, columns: Array, exponents: Array) -> int:
        b, degree = self.builder, math.fsum(exponents)
        rest = 1 - degree if degree < 1 - ROUNDED else 0.0
        weights = np.append(exponents / max(degree, 1.0), rest)
        mean = b.mean(np.append(columns, b.t)[weights > 0], weights[weights > 0])
        return b.sum([(b.raised(mean, degree) if degree > 1 + ROUNDED else mean, scale)])

    def forms(self, A: Matrix, constants: Array, *, own: bool = False) -> Iterator[int]:
        for row, constant in zip(self._rows(A), constants.tolist(), strict=True):
            if math.isfinite(constant):
                yield self.builder.affine(*row, constant, own=own)

    def _rows(self, A: Matrix) -> Iterator[tuple[Array, Array]]:
        """The columns, rising, and the values of each row."""
        if not isinstance(A, np.ndarray):
            A = scipy.sparse.csr_array(A, copy=True)
            A.sum_duplicates()
        every = np.arange(A.shape[1])
        for i in range(A.shape[0]):
            check_interrupt()
            if isinstance(A, np.ndarray):
                yield every, A[i]
            else:
                span = slice(A.indptr[i], A.indptr[i + 1])
                yield A.indices[span], A.data[span]
