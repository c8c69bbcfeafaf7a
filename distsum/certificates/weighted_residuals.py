"""The unknowns and the Newton step of a rough Farkas certificate of nonlinear inequalities.

The combination is Σ yᵢ·rᵢ(x) + λ·(Ax − b), with the level residuals rᵢ. Each norm ‖z‖ in them is
replaced by u·z, which underestimates it for any ‖u‖ ≤ 1. The gradient g of the combination depends
on four blocks of unknowns:

    unknown   derivative of g              unit of a change
    y         the gradients of the rᵢ      y itself
    λ         the rows of A                λ itself; for an equality, g's magnitude over the row's
    u         the matrices in the norms    √(value / the norm's term); 1 − ‖u‖² at a kink
    x         the Hessian H of Σ yᵢ·rᵢ     √(value / Hⱼⱼ)

The units are our own choice: a change of 1 might use up the whole value of the combination. A step
is the change of least norm, in these units, that cancels the chosen entries of g to first order.
"""

from functools import reduce
from operator import add
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, lsmr

from distsum.certificates.certificate import linearised_constraints
from distsum.certificates.farkas import BOUND_SHARE, NEWTON_STEPS, after_relative_change
from distsum.compiled.products import row_norms
from distsum.core.tolerances import ROUNDING
from distsum.core.types import Array, Matrix
from distsum.inputs.arrays import dense
from distsum.model.terms.rows import KINK
from distsum.prepare.evaluator import (
    Linearisation,
    TermEvaluation,
    evaluate_part,
    row_combinations,
    scaled_rows,
)
from distsum.prepare.presolved import PresolvedProblem
from distsum.process.control import check_interrupt
from distsum.sets.multipliers import Multipliers, NormSubgradients
from distsum.sets.region import stack

_MOST_DENSE = 10_000_000  # entries of a dense Jacobian; a larger one is sparse, and goes to LSMR
_LSMR_ITERATIONS = 1000  # in one step
MOST_LSMR_ITERATIONS = (
    NEWTON_STEPS * _LSMR_ITERATIONS
)  # the most LSMR iterations for one certificate
_LSMR_ACCURACY = 1e-6  # of a step in which some entry of the gradient must vanish
_ROUGH_ACCURACY = 1e-2  # of a step in which the entries need only point toward a bound
_LONGEST_SPARSE_NORM = 100  # rows of a norm whose u may turn; the Jacobian fills all of them in
# A norm is at its kink, where u is free in the unit ball, if it is below this share both of its own
# magnitude and of the mean norm's term in the value.
_AT_KINK = 1e-3


class _Norms(NamedTuple):
    """The norms of one term, at the point of the last linearisation."""

    key: tuple[int, int]  # in `NormSubgradients`
    A: Matrix
    z: Array
    weights: Array  # in the combination

    @property
    def values(self) -> Array:
        """The size of each norm's term in the value of the combination."""
        return np.abs(self.weights) * np.linalg.norm(self.z, axis=1)


class WeightedResiduals:
    """A `farkas.RoughCertificate` of a feasibility problem that is whole on this rank.

    Its steps change `x`, `weights`, `multipliers` and `kinks`. `effort` is a budget of iterations.
    """

    def __init__(
        self,
        presolved: PresolvedProblem,
        x: Array,
        weights: Array,
        multipliers: Multipliers,
        effort: int,
    ) -> None:
        self._presolved, self._region, self._effort = presolved, presolved.region, effort
        region = presolved.region
        equality = np.arange(region.rows) < len(region.b_eq)
        rows = np.where(equality, multipliers.rows, np.maximum(multipliers.rows, 0))
        self.x, self.weights = x, weights
        self.multipliers = Multipliers(rows, multipliers.balls)
        self.kinks: NormSubgradients = {}

        self._used = np.flatnonzero(equality | (rows > 0))
        self._equality = equality[self._used]
        arguments = sum(a.term.arguments(x).size for p in presolved.block.parts for _, a in p.atoms)
        self._dense = len(x) * (len(x) + arguments + len(self._used)) <= _MOST_DENSE
        self._format = dense if self._dense else scipy.sparse.csr_array
        self._A = self._format(stack([region.A_eq, region.A_ub])[self._used])
        self._norms: list[_Norms] = []
        self._hessian: Matrix | None = None
        self._at_kink = self._free_the_kinks(self.linearise().value)

    @property
    def exhausted(self) -> bool:
        return self._effort <= 0

    def linearise(self) -> Linearisation:
        """Return the linearisation at x, and keep the derivatives that a step needs."""
        value, squares, jacobians, hessians = 0.0, np.zeros(len(self.x)), [], []
        self._norms = []
        for part in self._presolved.block.parts:
            y = self.weights[part.first : part.first + part.numerator.m]
            rows = evaluate_part(part, self.x, self._presolved.callbacks)
            for j, (_, atom, _, local) in enumerate(rows.terms):
                if atom.term.kinked:
                    self.kinks.setdefault((part.first, j), local.gradient)
            rows = rows.with_subgradients(self.kinks)
            value += float(y[y > 0] @ rows.supporting_residuals()[y > 0])
            jacobians.append(self._format(rows.residual_jacobian()))
            signed = part.sense * part.denominator_sign * y
            for j, own in enumerate(rows.derivatives(signed, -signed * part.level)):
                term = own.term.atom.term
                A = self._format(term.argument_jacobian(self.x))
                if term.kinked:
                    squares += own.weights.repeat(own.gradient.shape[1]) ** 2 @ (A * A)
                    self._norms.append(_Norms((part.first, j), A, own.term.z, own.weights))
                else:
                    squares += own.gradient.ravel() ** 2 @ (A * A)
                    if not term.affine:
                        hessians.append(self._term_hessian(own.term, own.weights, A))
        self._jacobian = stack(jacobians)
        self._hessian = reduce(add, hessians) if hessians else None
        magnitudes = np.sqrt(squares)
        if self._hessian is not None:  # as in `BlockEvaluation.linearised_residuals`
            magnitudes += np.sqrt(max(value, 0.0) * np.abs(self._hessian.diagonal()))
        residuals = Linearisation(value, self.weights @ self._jacobian, abs(value), magnitudes)
        return residuals + linearised_constraints(self._region, self.x, self.multipliers)

    def step(self, plane: Linearisation, columns: Array) -> None:
        """Take the Newton step of least norm that cancels these entries of the gradient."""
        region, rows = self._region, self.multipliers.rows[self._used]
        magnitudes = np.where(plane.gradient_magnitude > 0, plane.gradient_magnitude, np.inf)
        lengths = np.sqrt((self._A * self._A) @ magnitudes**-2.0)
        row_units = np.where(self._equality & (lengths > 0), 1 / lengths, rows)
        turning = [n for n in self._norms if self._dense or n.z.shape[1] <= _LONGEST_SPARSE_NORM]
        turn_units = [self._subgradient_units(norms, plane.value) for norms in turning]

        blocks = [scaled_rows(self.weights, self._jacobian), scaled_rows(row_units, self._A)]
        blocks += map(self._subgradient_jacobian, turning, turn_units)
        if self._hessian is not None:
            curvature = np.abs(self._hessian.diagonal())
            movable = (curvature > 0) & (region.lb < self.x) & (self.x < region.ub)
            x_units = np.where(movable, np.sqrt(plane.value / curvature), 0.0)
            blocks.append(scaled_rows(x_units, self._hessian))
        on_weights, on_rows, *others = self._solve(blocks, plane, columns)

        self.weights = after_relative_change(self.weights, on_weights)
        self.multipliers.rows[self._used] = np.where(
            self._equality, rows + row_units * on_rows, after_relative_change(rows, on_rows)
        )
        for norms, units, change in zip(turning, turn_units, others, strict=False):
            u = self.kinks[norms.key] + units[:, None] * change.reshape(norms.z.shape)
            length = np.linalg.norm(u, axis=1)
            may_be_short = self._at_kink[norms.key] | (length == 0)
            self.kinks[norms.key] = (
                u / np.where(may_be_short, np.maximum(length, 1), length)[:, None]
            )
        if self._hessian is not None:
            self.x = np.clip(self.x + x_units * others[-1], region.lb, region.ub)

    def _solve(self, blocks: list[Matrix], plane: Linearisation, columns: Array) -> list[Array]:
        """Return the change of each block of unknowns. Row k of a block is ∂g by its unknown k."""
        goal = np.zeros(len(self.x)) if self._dense else self._gradient_toward_bounds(plane)
        transposed = stack([block[:, columns] for block in blocks])
        # One more equation keeps the total of the weights, since y = 0 would cancel any gradient.
        total = np.zeros((1, transposed.shape[0]))
        total[0, : len(self.weights)] = abs(blocks[0]) @ self._presolved.scale
        J = stack([transposed.T, self._format(total)])
        target = np.append((goal - plane.gradient)[columns], 0.0)
        accuracy = _ROUGH_ACCURACY if (goal != 0)[columns].all() else _LSMR_ACCURACY
        change, spent = _least_norm(J, target, accuracy, min(self._effort, _LSMR_ITERATIONS))
        self._effort -= spent
        return np.split(change, np.cumsum([block.shape[0] for block in blocks])[:-1])

    def _gradient_toward_bounds(self, plane: Linearisation) -> Array:
        """Return a small gradient that points to each variable's nearer bound; 0 if it has none.

        LSMR takes long to cancel a gradient to rounding, and gets near this one quickly.
        """
        lb, ub = self._region.implied_box
        distance = np.minimum(self.x - lb, ub - self.x)
        side = np.where(np.isinf(distance), 0.0, np.where(self.x - lb == distance, 1.0, -1.0))
        loss = plane.gradient_magnitude[side != 0] @ np.abs(distance[side != 0])
        share = BOUND_SHARE * plane.value / max(loss, plane.value / _ROUGH_ACCURACY)
        return side * plane.gradient_magnitude * share

    def _term_hessian(self, term: TermEvaluation, weights: Array, A: Matrix) -> Matrix:
        """Return the Hessian of a smooth term's weighted rows; A is the Jacobian of z."""
        w = weights[:, None]
        hessian = A.T @ scaled_rows((w * term.local.hessian_diagonal).ravel(), A)
        if term.atom.term.inner() is None:  # z = exponents·ln x is curved too
            diagonal = (w * term.local.gradient).ravel() @ A / np.maximum(self.x, KINK)
            hessian -= self._format(scipy.sparse.diags_array(diagonal))
        return hessian

    def _free_the_kinks(self, value: float) -> dict[tuple[int, int], Array]:
        """Start u at 0 for the norms that are at their kinks, and return masks of those norms."""
        count, masks = sum(len(norms.z) for norms in self._norms), {}
        for norms in self._norms:
            sizes = np.sqrt((norms.A * norms.A) @ self._presolved.scale**2).reshape(norms.z.shape)
            small = np.linalg.norm(norms.z, axis=1) <= _AT_KINK * sizes.sum(axis=1)
            masks[norms.key] = small & (norms.values <= _AT_KINK * value / count)
            self.kinks[norms.key][masks[norms.key]] = 0.0
        return masks

    def _subgradient_units(self, norms: _Norms, value: float) -> Array:
        u = self.kinks[norms.key]
        at_kink = np.maximum(1 - (u * u).sum(axis=1), 0)
        elsewhere = np.minimum(np.sqrt(value / norms.values), 1.0)
        return np.where(self._at_kink[norms.key], at_kink, elsewhere)

    def _subgradient_jacobian(self, norms: _Norms, units: Array) -> Matrix:
        """Return ∂g by the entries of u. Away from a kink, u moves on the unit sphere."""
        radial = row_combinations(self.kinks[norms.key] * ~self._at_kink[norms.key][:, None])
        tangential = norms.A - radial.T @ (radial @ norms.A)
        return scaled_rows((units * norms.weights).repeat(norms.z.shape[1]), tangential)


def _least_norm(J: Matrix, target: Array, accuracy: float, limit: int) -> tuple[Array, int]:
    """Return the shortest d that brings J·d nearest to the target, and the iterations spent."""
    lengths = row_norms(J)
    if not np.isfinite(lengths).all():
        return np.zeros(J.shape[1]), 0
    lengths[lengths == 0] = 1.0
    J, target = scaled_rows(1 / lengths, J), target / lengths
    if isinstance(J, np.ndarray):
        # J is often nearly singular, so its normal equations would leave no digits.
        Q, R = scipy.linalg.qr(np.vstack([J.T, ROUNDING * np.eye(len(J))]), mode="economic")
        return Q[: J.shape[1]] @ scipy.linalg.solve_triangular(R, target, trans="T"), 0

    def interruptible_product(d: Array) -> Array:
        check_interrupt()
        return J @ d

    operator = LinearOperator(J.shape, interruptible_product, J.T.__matmul__, dtype=float)
    d, _, spent, *_ = lsmr(operator, target, atol=0, btol=accuracy, conlim=0, maxiter=limit)
    return d, spent
