"""The model's terms as operations of the graph, and the facts about them that `global` uses."""

import math
from collections.abc import Iterator

import numpy as np
import scipy.sparse

from distsum.core.tolerances import ACCUMULATED_ROUNDING
from distsum.core.types import Array, Matrix
from distsum.methods.branch.spatial.builder import GraphBuilder
from distsum.model.functions import ScalarFunction
from distsum.model.functions.power import PowerFunction
from distsum.model.terms.rows import Form, TermRows
from distsum.prepare.part import Part
from distsum.prepare.presolved import PresolvedProblem
from distsum.process.control import check_interrupt

# A residual is split into pairs if it has at most this many entries, or twice as many as there are
# variables. A longer one would give the LP far more variables than the problem has.
_SHORT_RESIDUAL = 32
_SQUARE = PowerFunction(2.0)


def is_log_of_ratio(part: Part) -> bool:
    outers = () if part.chain is None else part.chain.outers
    return bool(outers) and outers[0].log_shift is not None


def is_convex_alone(term: TermRows) -> bool:
    """Return whether a component that is just this term is convex, given that it was accepted."""
    return len(term.atoms) != 1 or term.atoms[0].term.function is None


def has_superlinear_denominator(part: Part) -> bool:
    below = [atom.term for in_denominator, atom in part.atoms if in_denominator]
    return any(term.superlinear for term in below)


def can_homogenise(presolved: PresolvedProblem) -> bool:
    """Return whether t·term(y/t) is a convex or concave operation of the graph, for every term."""
    return all(term.has_perspective for term in _all_terms(presolved))


def has_geometric_means(presolved: PresolvedProblem) -> bool:
    return any(term.log_arguments for term in _all_terms(presolved))


def has_norms(presolved: PresolvedProblem) -> bool:
    """Return whether the problem has a ball, a norm or a sum of squares."""
    in_terms = any(term.radial for term in _all_terms(presolved))
    return in_terms or bool(presolved.region.balls)


def _all_terms(presolved: PresolvedProblem) -> list[TermRows]:
    constraints = [] if presolved.nonlinear is None else presolved.nonlinear.parts
    return [atom.term for part in presolved.block.parts + constraints for _, atom in part.atoms]


class TermWriter:
    """The `TermBuilder` of the graph, which gives the variable of each row of a term.

    With `disaggregate`, norms and sums of squares are split up.
    """

    def __init__(self, builder: GraphBuilder, *, disaggregate: bool) -> None:
        self._builder = builder
        self._longest_split = max(_SHORT_RESIDUAL, 2 * builder.n) if disaggregate else 1

    def numerators_and_denominators(self, part: Part) -> tuple[list[int], list[int]]:
        """Return the variables of each row's N and D. A row without a denominator has D = t."""
        if part.denominator is None:
            denominators = [self._builder.t] * part.numerator.m
        else:
            denominators = self._term(part.denominator)
        return self._term(part.numerator), denominators

    def affine(self, form: Form) -> list[int]:
        return list(self.affine_rows(*form))

    def univariate(self, function: ScalarFunction, form: Form) -> list[int]:
        return [function.add_to(self._builder, k) for k in self.affine(form)]

    def norm(self, form: Form, k: int) -> list[int]:
        return [self.split_norm(residual) for residual in self._residuals(form, k)]

    def sum_of_squares(self, form: Form, k: int, constants: Array) -> list[int]:
        builder, rows = (
            self._builder,
            zip(self._residuals(form, k), constants.tolist(), strict=True),
        )
        return [builder.sum([*self.squares(row), (builder.t, constant)]) for row, constant in rows]

    def monomial(self, scales: Array, exponents: Matrix) -> list[int]:
        rows = zip(scales.tolist(), _rows(exponents), strict=True)
        return [self._monomial(scale, *row) for scale, row in rows]

    def affine_rows(self, A: Matrix, b: Array, *, distinct: bool = False) -> Iterator[int]:
        """Yield the variable of each row of Ay + bt whose constant is finite."""
        for row, constant in zip(_rows(A), b.tolist(), strict=True):
            if math.isfinite(constant):
                yield self._builder.affine(*row, constant, distinct=distinct)

    def split_norm(self, inputs: list[int]) -> int:
        """Return a norm as a binary tree of two-dimensional norms (Ben-Tal and Nemirovski 2001).

        Each of those needs only a few gradient cuts, where one long norm needs thousands.
        """
        while 2 < len(inputs) <= self._longest_split:
            pairs = (inputs[i : i + 2] for i in range(0, len(inputs), 2))
            inputs = [self._builder.norm(pair) if len(pair) == 2 else pair[0] for pair in pairs]
        return self._builder.norm(inputs)

    def squares(self, inputs: list[int]) -> list[tuple[int, float]]:
        """Return a weighted sum that equals Σ inputs²."""
        if len(inputs) > self._longest_split:
            inputs = [self._builder.norm(inputs)]
        return [(_SQUARE.add_to(self._builder, k), 1.0) for k in inputs]

    def _term(self, term: TermRows) -> list[int]:
        """Return the variable of each row of a term, which may be a weighted sum of atoms."""
        rows: list[list[tuple[int, float]]] = [[] for _ in range(term.m)]
        for atom in term.atoms:
            weighted = list(zip(atom.term.build(self), atom.weights.tolist(), strict=True))
            for i, row in enumerate(rows):
                row += weighted if atom.summed else weighted[i : i + 1]
        return [
            row[0][0] if len(row) == 1 and row[0][1] == 1 else self._builder.sum(row)
            for row in rows
        ]

    def _residuals(self, form: Form, k: int) -> list[list[int]]:
        return np.reshape(self.affine(form), (-1, k)).tolist()

    def _monomial(self, scale: float, columns: Array, exponents: Array) -> int:
        """Return scale·∏ yⱼ^aⱼ through a geometric mean.

        Below degree 1, t takes the rest of the weight. Above it, the mean is raised to the degree.
        """
        builder, degree = self._builder, math.fsum(exponents)
        weight_of_t = 1 - degree if degree < 1 - ACCUMULATED_ROUNDING else 0.0
        weights = np.append(exponents / max(degree, 1.0), weight_of_t)
        k = builder.geometric_mean(np.append(columns, builder.t)[weights > 0], weights[weights > 0])
        if degree > 1 + ACCUMULATED_ROUNDING:
            k = PowerFunction(degree).add_to(builder, k)
        return builder.sum([(k, scale)])


def _rows(A: Matrix) -> Iterator[tuple[Array, Array]]:
    """Yield the ascending columns and the values of each row."""
    if not isinstance(A, np.ndarray):
        A = scipy.sparse.csr_array(A, copy=True)
        A.sum_duplicates()
    all_columns = np.arange(A.shape[1])
    for i in range(A.shape[0]):
        check_interrupt()
        if isinstance(A, np.ndarray):
            yield all_columns, A[i]
        else:
            span = slice(A.indptr[i], A.indptr[i + 1])
            yield A.indices[span], A.data[span]
