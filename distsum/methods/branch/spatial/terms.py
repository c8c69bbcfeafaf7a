"""The model's terms and outer functions as operations of the graph, and the facts about them.

This is the only file of `global` that looks at the class or the name of a term or outer function.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np
import scipy.sparse

from distsum.core.tolerances import ACCUMULATED_ROUNDING
from distsum.core.types import Array, Matrix
from distsum.methods.branch.spatial.builder import GraphBuilder
from distsum.model.outer import Outer
from distsum.model.terms.cobb_douglas import CobbDouglasRows
from distsum.model.terms.residuals import ResidualRows
from distsum.model.terms.rows import TermRows
from distsum.prepare.part import Part
from distsum.prepare.presolved import PresolvedProblem
from distsum.process.control import check_interrupt

# How to apply a univariate function with the parameter p to variable k, by the function's name.
_UNIVARIATE: dict[str, Callable[[GraphBuilder, int, float], int]] = {
    "affine": lambda builder, k, p: k,
    "exp": lambda builder, k, p: builder.exp(k),
    "log": lambda builder, k, p: builder.log(k),
    "log1p": lambda builder, k, p: builder.log(builder.sum([(builder.one, 1.0), (k, 1.0)])),
    "power": lambda builder, k, p: builder.raised(k, p),
    "abs": lambda builder, k, p: builder.absolute(k),
}
_LOG_SHIFTS = {"log": 0.0, "log1p": 1.0}


def log_shift(outer: Outer) -> float | None:
    """Return c if the outer function is ln(c + r), and None otherwise."""
    return _LOG_SHIFTS.get(outer.name)


def is_log_of_ratio(part: Part) -> bool:
    outers = () if part.chain is None else part.chain.outers
    return bool(outers) and log_shift(outers[0]) is not None


def is_convex_alone(term: TermRows) -> bool:
    """Return whether a component that is just this term is convex, given that it was accepted."""
    return term.name in ("Affine", "Norm", "Quadratic", "CobbDouglas") or len(term.atoms) != 1


def has_superlinear_denominator(part: Part) -> bool:
    below = [atom.term for in_denominator, atom in part.atoms if in_denominator]
    return any(term.name in ("Quadratic", "Exp") or term.fields.get("p", 0) > 1 for term in below)


def can_homogenise(presolved: PresolvedProblem) -> bool:
    """Return whether t·term(y/t) is a convex or concave operation of the graph, for every term."""
    return all(
        term.degree.max() <= 1 + ACCUMULATED_ROUNDING
        if isinstance(term, CobbDouglasRows)
        else term.affine or term.name == "Norm"
        for term in _all_terms(presolved)
    )


def has_geometric_means(presolved: PresolvedProblem) -> bool:
    return any(isinstance(term, CobbDouglasRows) for term in _all_terms(presolved))


def has_norms(presolved: PresolvedProblem) -> bool:
    """Return whether the problem has a ball, a norm or a sum of squares."""
    in_terms = any(isinstance(term, ResidualRows) for term in _all_terms(presolved))
    return in_terms or bool(presolved.region.balls)


def _all_terms(presolved: PresolvedProblem) -> list[TermRows]:
    constraints = [] if presolved.nonlinear is None else presolved.nonlinear.parts
    return [atom.term for part in presolved.block.parts + constraints for _, atom in part.atoms]


class TermWriter:
    """Writes terms into a graph. With `disaggregate`, norms and sums of squares are split up."""

    def __init__(self, builder: GraphBuilder, *, disaggregate: bool) -> None:
        self._builder = builder
        # Splitting a longer residual would give the LP far more variables than the problem has.
        self._longest_split = max(32, 2 * builder.n) if disaggregate else 1

    def numerators_and_denominators(self, part: Part) -> tuple[list[int], list[int]]:
        """Return the variables of each row's N and D. A row without a denominator has D = t."""
        if part.denominator is None:
            denominators = [self._builder.t] * part.numerator.m
        else:
            denominators = self._term(part.denominator)
        return self._term(part.numerator), denominators

    def outer(self, outer: Outer, k: int) -> int:
        """Return the variable of an outer function applied to variable k."""
        return _UNIVARIATE[outer.name](self._builder, k, outer.p)

    def affine_rows(self, A: Matrix, b: Array, *, distinct: bool = False) -> Iterator[int]:
        """Yield the variable of each row of Ay + bt whose constant is finite."""
        for row, constant in zip(_rows(A), b.tolist(), strict=True):
            if math.isfinite(constant):
                yield self._builder.affine(*row, constant, distinct=distinct)

    def norm(self, inputs: list[int]) -> int:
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
        return [(self._builder.raised(k, 2), 1.0) for k in inputs]

    def _term(self, term: TermRows) -> list[int]:
        """Return the variable of each row of a term, which may be a weighted sum of atoms."""
        rows: list[list[tuple[int, float]]] = [[] for _ in range(term.m)]
        for atom in term.atoms:
            weighted = list(zip(self._atom(atom.term), atom.weights.tolist(), strict=True))
            for i, row in enumerate(rows):
                row += weighted if atom.summed else weighted[i : i + 1]
        return [
            row[0][0] if len(row) == 1 and row[0][1] == 1 else self._builder.sum(row)
            for row in rows
        ]

    def _atom(self, term: TermRows) -> list[int]:
        builder = self._builder
        if isinstance(term, CobbDouglasRows):
            rows = zip(term.scale.tolist(), _rows(term.exponents), strict=True)
            return [self._monomial(scale, *row) for scale, row in rows]
        form = term.inner()
        assert form is not None
        arguments = np.reshape(list(self.affine_rows(*form)), (term.m, -1)).tolist()
        if term.name == "Norm":
            return [self.norm(row) for row in arguments]
        if term.name == "Quadratic":
            constants = term.fields["c"].tolist()
            return [
                builder.sum([*self.squares(row), (builder.t, constants[i])])
                for i, row in enumerate(arguments)
            ]
        apply = _UNIVARIATE[term.name.lower()]
        return [apply(builder, k, term.fields.get("p", 0.0)) for (k,) in arguments]

    def _monomial(self, scale: float, columns: Array, exponents: Array) -> int:
        """Return scale·∏ yⱼ^aⱼ through a geometric mean.

        Below degree 1, t takes the rest of the weight. Above it, the mean is raised to the degree.
        """
        builder, degree = self._builder, math.fsum(exponents)
        weight_of_t = 1 - degree if degree < 1 - ACCUMULATED_ROUNDING else 0.0
        weights = np.append(exponents / max(degree, 1.0), weight_of_t)
        k = builder.geometric_mean(np.append(columns, builder.t)[weights > 0], weights[weights > 0])
        if degree > 1 + ACCUMULATED_ROUNDING:
            k = builder.raised(k, degree)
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
