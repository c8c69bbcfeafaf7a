"""Rays of a problem with nonlinear constraints, from its recession cone.

A convex function r has r(x + t·d) ≤ r(x) + t·r∞(d), where r∞ is its recession function (Rockafellar
1970, section 8). So a ray d keeps a constraint r ≤ 0 if r∞(d) ≤ 0. For a sum of terms, r∞ is the
sum of theirs: a·d for an affine term, ‖Ad‖ for a norm, and for any other either 0 or ∞. The rays on
which the objective falls are therefore the solutions of a second-order cone program. No iterate is
needed, so this finds the rays that a method has lost by following them. The audit decides.
"""

from collections.abc import Iterator

import numpy as np
import scipy.sparse
from scipy.sparse import csr_array
from scipy.sparse.linalg import lsmr

from distsum.compiled.callbacks import Callbacks
from distsum.compiled.products import row_norms
from distsum.core.tolerances import CANCELLATION, EPSILON
from distsum.core.types import Array, Matrix
from distsum.model.functions.base import Leading
from distsum.model.terms.rows import Atom
from distsum.prepare.evaluator import evaluate_part, row_combinations, scaled_rows
from distsum.prepare.part import Part
from distsum.sets.qp import solve_conic
from distsum.sets.region import FeasibleRegion

_TOLERANCE = 1e-10  # Clarabel's
# A ray often lies on a face of the cone, and must then lie exactly in it. These are the shares of
# its length below which a slack is taken for 0. A cone leaves the square root of a row's error.
_TIGHT_ROW, _TIGHT_RESIDUAL = 1e-7, 1e-3
_FACES = 5  # rounds of facial reduction; each resolves one more cone of a chain


def recession_rays(
    objective: list[Part],
    constraints: list[Part],
    region: FeasibleRegion,
    x: Array,
    scale: Array,
    *,
    minimax: bool,
) -> Iterator[Array]:
    """Yield rays from the feasible point x on which the objective may fall without limit.

    The parts are those of the whole problem, and nothing here is collective. The denominators of
    the objective are held constant.
    """
    norms = sum(
        a.term.m for part in objective + constraints for _, a in part.atoms if a.term.kinked
    )
    cone = _RecessionCone(region, scale, norms)
    for part in constraints:
        assert part.level is not None
        sign = part.sense * part.denominator_sign
        cone.nonnegative.append(-cone.rates(part, sign, -sign * part.level))
    cone.gains.clear()  # only the objective's count
    rates = []
    for part in objective:
        rows = evaluate_part(part, x, Callbacks())
        rates.append(cone.rates(part, np.nan_to_num(rows.df_dr / rows.D, posinf=0, neginf=0), None))
    rate = csr_array(scipy.sparse.vstack(rates))
    rate = rate if minimax else csr_array(rate.sum(axis=0)[None])
    cone.nonnegative.append(-rate)
    cone.gains.append(-rate)
    for v in cone.solutions():
        yield v[: region.n] * scale


class _RecessionCone:
    """Homogeneous constraints on v = (d/scale, t), where tᵢ ≥ ‖Aᵢd‖ for each norm."""

    def __init__(self, region: FeasibleRegion, scale: Array, norms: int) -> None:
        self._scale, self._n, self._width = scale, region.n, region.n + norms
        self._axes = scipy.sparse.eye_array(self._width, format="csr")
        self._cones: list[tuple[csr_array, csr_array]] = []  # each tᵢ, and its residuals Aᵢd
        self._next_norm = region.n
        lower, upper = np.flatnonzero(region.lb > -np.inf), np.flatnonzero(region.ub < np.inf)
        self.zero = [self._rows(region.A_eq)]
        self.nonnegative = [-self._rows(region.A_ub), self._axes[lower], -self._axes[upper]]
        self.gains: list[csr_array] = []  # rows ≥ 0, of which some must be positive

    def rates(self, part: Part, on_numerator: Array, on_denominator: Array | None) -> csr_array:
        """Return upper bounds on the recession function of each row's weighted N and D.

        Whatever keeps those finite is added to the cone. D is held constant if it has no weights.
        """
        total = csr_array((part.numerator.m, self._width))
        for position, atom in part.atoms:
            factors = on_denominator if position else on_numerator
            if factors is None:
                self._hold_constant(atom)
                continue
            own = scaled_rows(atom.weights, self._rate(atom, np.sign(atom.scattered(factors))))
            if atom.summed:
                own = csr_array(own.sum(axis=0)[None])[np.zeros(len(factors), int)]
            total = total + scaled_rows(factors, own)
        return total

    def solutions(self) -> Iterator[Array]:
        """Yield points of the cone with a gain, each on a smaller face than the one before.

        Without a cost, an interior-point method ends in the relative interior, so only the
        constraints that must be tight are.
        """
        zero, nonnegative, gains = map(_unit_rows, (self.zero, self.nonnegative, self.gains))
        if not gains.shape[0]:
            return
        residuals = _unit_rows([self._axes[:0], *(rows for _, rows in self._cones)])
        for _ in range(_FACES):
            if (v := self._solve(zero, nonnegative, csr_array(gains.sum(axis=0)[None]))) is None:
                return
            tight, small = nonnegative @ v < _TIGHT_ROW, np.abs(residuals @ v) < _TIGHT_RESIDUAL
            zero = _unit_rows([zero, nonnegative[tight], residuals[small]])
            nonnegative, residuals = nonnegative[~tight], residuals[~small]
            yield _projected(v, _unit_rows([zero, *self._tangents(v)]))
            if not (tight.any() or small.any()):
                return

    def _rate(self, atom: Atom, signs: Array) -> csr_array:
        """Return the rate of each of a term's rows, given the sign of its weight in the sum."""
        term, none = atom.term, csr_array((atom.term.m, self._width))
        if (form := term.inner()) is None:  # a Cobb-Douglas term rises with each of its factors
            factors = term.positive_variables()
            if factors is None or (signs > 0).any():
                self._hold_constant(atom)
            else:
                self.gains.append(self._axes[np.flatnonzero(factors)])
            return none
        rows = self._rows(form.A)
        if term.affine:
            return rows
        if term.kinked:
            heads = self._axes[self._next_norm : self._next_norm + term.m]
            self._next_norm += term.m
            self._cones.append((heads, rows))
            return scaled_rows(1.0 * (signs > 0), heads)  # 0 bounds a norm that is subtracted
        for side in (1.0, -1.0):
            ones = np.ones(len(form.b))
            leading = term.leading(lambda _, ones=ones, side=side: Leading(side * ones, ones))  # type: ignore[misc]
            assert leading is not None
            growth = signs * leading.coefficient * (leading.power > 0)
            each = len(ones) // term.m
            self.nonnegative.append(-side * rows[np.repeat(~(growth <= 0), each)])
            self.gains.append(side * rows[np.repeat(growth < 0, each)])
        return none

    def _hold_constant(self, atom: Atom) -> None:
        if (form := atom.term.inner()) is not None:
            self.zero.append(self._rows(form.A))
        elif (factors := atom.term.positive_variables()) is not None:
            self.zero.append(self._axes[np.flatnonzero(factors)])

    def _rows(self, A: Matrix) -> csr_array:
        """Return A·d as rows in v."""
        return csr_array(csr_array(A) @ scaled_rows(self._scale, self._axes[: self._n]))

    def _solve(self, zero: csr_array, nonnegative: csr_array, gain: csr_array) -> Array | None:
        """Return a point with gain·v = 1, scaled so that its largest entry in d is ±1."""
        blocks, sizes = [gain, zero, nonnegative], []
        for heads, rows in self._cones:
            m, k = heads.shape[0], rows.shape[0] // heads.shape[0]
            order = np.column_stack([np.arange(m), m + np.arange(m * k).reshape(m, k)]).ravel()
            blocks.append(csr_array(scipy.sparse.vstack([heads, rows]))[order])
            sizes += [k + 1] * m
        A, none = scipy.sparse.csc_matrix(-scipy.sparse.vstack(blocks)), np.zeros(self._width)
        side = -np.eye(1, A.shape[0])[0]
        solution = solve_conic(none, none, A, side, 1 + zero.shape[0], sizes, _TOLERANCE)
        v = np.array(solution.x)
        length = np.abs(v[: self._n]).max()
        return (
            v / length if "Infeasible" not in str(solution.status) and 0 < length < np.inf else None
        )

    def _tangents(self, v: Array) -> Iterator[csr_array]:
        """Yield tᵢ − u·Aᵢd, with u the direction of the residuals, for the cones that are tight."""
        for heads, rows in self._cones:
            z = (rows @ v).reshape(heads.shape[0], -1)
            lengths = np.linalg.norm(z, axis=1)
            u = z * (np.abs(z) >= _TIGHT_RESIDUAL * lengths[:, None])
            u = u / np.maximum(np.linalg.norm(u, axis=1, keepdims=True), EPSILON)
            tight = heads @ v - lengths < _TIGHT_ROW * row_norms(rows).reshape(z.shape).max(axis=1)
            yield csr_array(heads - row_combinations(u) @ rows)[tight]


def _unit_rows(matrices: list[csr_array]) -> csr_array:
    """Stack the rows that are not all zero, and scale each to the length 1."""
    A = csr_array(scipy.sparse.vstack(matrices))
    norms = row_norms(A)
    return csr_array(scaled_rows(1 / norms[norms > 0], A[norms > 0]))


def _projected(v: Array, A: csr_array) -> Array:
    """Project v onto Av = 0, with one step of refinement, and make its rounded zeros exact."""
    for _ in range(2 if A.shape[0] else 0):
        v = v - lsmr(A, A @ v, atol=EPSILON, btol=EPSILON, conlim=0, maxiter=10 * len(v))[0]
    return np.where(np.abs(v) > CANCELLATION, v, 0.0)
