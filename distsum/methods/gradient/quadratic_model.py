"""The subproblem of a second-order step: minimise gᵀd + ½dᵀBd subject to x + d ∈ X.

A dense B is made positive definite and given to an active-set QP solver. Where B is only an
operator, or X only a projection, the spectral projected gradient method solves the subproblem
inexactly, as in the projected quasi-Newton method of Schmidt and others (2009).
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from distsum.core.tolerances import ACCUMULATED_ROUNDING, CANCELLATION, PRIMAL_FEASIBILITY
from distsum.core.types import Array, Matrix
from distsum.inputs.arrays import dense
from distsum.methods.gradient import settings
from distsum.methods.gradient.directions import StepRegion, next_spectral_length
from distsum.methods.gradient.iterate import Iterate, LocalScaling
from distsum.prepare.presolved import PresolvedProblem
from distsum.sets import qp
from distsum.sets.feasibility import active_rows, ball_normals
from distsum.sets.region import FeasibleRegion, stack


class ModelMinimiser:
    """The two ways to solve the subproblem. Both are collective, since they can be interrupted."""

    def __init__(self, presolved: PresolvedProblem, region: StepRegion) -> None:
        self._presolved, self._step_region = presolved, region

    @cached_property
    def _qp(self) -> "DenseQP":
        return DenseQP(self._presolved.region, self._presolved.scale)

    def by_qp(
        self, iterate: Iterate, scaling: LocalScaling, B: Array, damping: float
    ) -> Array | None:
        """Return the step for a dense B, which may be indefinite, or None if a projection fails."""
        presolved, dense_qp, x = self._presolved, self._qp, iterate.x
        region, free, g = presolved.region, dense_qp.free, iterate.gradient
        magnitude, typical, metric = scaling
        if not free.size:
            return np.zeros_like(x)
        if free.size < presolved.n:
            B, g, typical = B[np.ix_(free, free)], g[free], typical[free]

        # In the variables d/unit, and divided by the magnitude, B has a diagonal of at most 1.
        unit = 1 / np.sqrt(np.abs(B.diagonal()) / magnitude + 1 / typical**2)
        g, B = g * unit / magnitude, B * (unit[:, None] * (unit / magnitude))
        ridge = damping * (unit / typical) ** 2 + ACCUMULATED_ROUNDING
        B = dense_qp.convexified(x, g, B, ridge, unit)

        lb = self._step_region.lower_bounds(x)
        if (d := dense_qp.unconstrained_step(x, g, B, unit, lb)) is not None:
            return d
        if not region.customs:
            with presolved.stoppable(presolved.n > qp.QUICK):
                solution = dense_qp.solve(x, g, B, unit, lb)
            if solution is not None:
                d = np.zeros(len(x))
                d[free] = solution * unit
                if region.balls or not region.rows:
                    return d
                # The QP solver meets the rows less accurately than an iterate must.
                target = self._step_region.project(x, x + d, 1 / metric)
                return None if target is None else target - x

        # X is known only by its projection, or the QP solver has failed.
        unscaled = np.diag(metric)
        unscaled[np.ix_(free, free)] = B * np.outer(magnitude / unit, 1 / unit)
        diagonal = unscaled.diagonal()
        if region.customs:  # a CustomSet projects in the Euclidean norm only
            diagonal = np.full_like(x, diagonal.max())
        return self.by_projections(iterate, unscaled.dot, diagonal, settings.QP_PROJECTIONS)

    def by_projections(
        self, iterate: Iterate, times_B: Callable[[Array], Array], metric: Array, limit: int
    ) -> Array:
        """Return the best step that `limit` spectral iterations find, in this diagonal metric."""
        x, warm, weight = iterate.x, self._presolved.project.new_warm(), 1 / metric
        d, model_gradient, length = np.zeros_like(x), iterate.gradient, 1.0
        best, values, first_residual = d, [0.0], 0.0
        for _ in range(limit):
            target = x + (d - length * model_gradient / metric)
            if (projected := self._step_region.project(x, target, weight, warm)) is None:
                break
            move = projected - x - d
            change = times_B(move)
            decrease, curvature = -model_gradient @ move, move @ change
            squared_move = (move * move) @ metric
            residual = squared_move / length**2
            first_residual = first_residual or residual
            if not decrease > 0 or residual <= settings.MODEL_ACCURACY * first_residual:
                break
            # Take the whole move if the nonmonotone Armijo test allows it, else the exact minimum.
            reference = max(values[-settings.NONMONOTONE_MEMORY :]) - settings.ARMIJO * decrease
            is_acceptable = values[-1] - decrease + curvature / 2 <= reference
            alpha = 1.0 if is_acceptable else decrease / curvature
            d, model_gradient = d + alpha * move, model_gradient + alpha * change
            values.append(values[-1] - alpha * decrease + alpha**2 * curvature / 2)
            if values[-1] <= min(values):
                best = d
            length = next_spectral_length(length, squared_move, curvature)
        return best


class DenseQP:
    """The subproblem as a dense QP. Its g and B are in the variables d/unit that are not fixed."""

    def __init__(self, region: FeasibleRegion, scale: Array) -> None:
        self._region = region
        self.free = np.flatnonzero(region.lb < region.ub)
        all_free = len(self.free) == region.n
        self._has_interior = region.polyhedral and all_free and not len(region.b_eq)
        self._A_ub = region.A_ub if all_free else region.A_ub[:, self.free]
        self._A_eq = np.empty((0, len(self.free)))
        if len(region.b_eq) and len(self.free):  # the QP solver needs independent equalities
            A_eq = dense(region.A_eq)[:, self.free]
            unit_rows = qp.unit_rows(A_eq, scale[self.free])[0]
            R, order = scipy.linalg.qr(unit_rows.T, mode="r", pivoting=True)
            self._A_eq = A_eq[np.sort(order[: _rank(R)])]

    def convexified(self, x: Array, g: Array, B: Array, ridge: Array, unit: Array) -> Array:
        """Return a positive definite stand-in for the Hessian of the Lagrangian, plus the ridge.

        At a constrained minimum only the reduced Hessian, on the null space of the active
        constraints, need be positive definite. Wherever it is, it is left unchanged, which keeps
        the quadratic convergence. Negative eigenvalues are replaced by their absolute values
        (Nocedal and Wright 2006, section 3.4): first those of the reduced Hessian, and then those
        of its Schur complement, so that the coupling of the two spaces is kept as well.
        """
        region, normals = self._region, None
        if region.balls and np.any(ball_normals(region, x)):
            # An active ball adds its curvature, times a least-squares estimate of its multiplier.
            normals, radii = self._active_normals(x, unit)
            multipliers = np.linalg.lstsq(normals.T, -g)[0][len(normals) - len(radii) :]
            B = _plus_diagonal(B, (np.maximum(multipliers, 0) / radii).sum() * unit**2)
        has_cholesky_factor = lapack.dpotrf(_plus_diagonal(B, ridge / 2))[1] == 0
        if has_cholesky_factor:
            return _plus_diagonal(B, ridge)
        if normals is None:
            normals = self._active_normals(x, unit)[0]
        if not len(normals):
            return _safely_definite(_plus_diagonal(_absolute(B), ridge))

        # In the basis Q, the first axes span the normals and the others their null space.
        Q, R, _ = scipy.linalg.qr(normals.T, pivoting=True, check_finite=False)
        rank = _rank(R)
        normal, null = slice(rank), slice(rank, None)
        B, ridges = Q.T @ B @ Q, (Q.T * ridge) @ Q
        reduced = _absolute(B[null, null]) + ridges[null, null]
        coupling = B[normal, null] @ _solve(reduced, B[null, normal])
        schur_complement = B[normal, normal] - coupling
        B[normal, normal] = _absolute(schur_complement) + coupling + ridges[normal, normal]
        B[null, null] = reduced
        return _safely_definite(Q @ B @ Q.T)

    def unconstrained_step(
        self, x: Array, g: Array, B: Array, unit: Array, lb: Array
    ) -> Array | None:
        """Return the unscaled step −B⁻¹g if it ends strictly inside X, which saves the QP."""
        region = self._region
        if not self._has_interior or (x <= lb).any():
            return None
        _, solution, failed = lapack.dposv(B, g)
        d = -solution * unit
        y = x + d
        within_bounds = not failed and ((lb < y) & (y < region.ub)).all()
        return d if within_bounds and (region.A_ub @ y < region.b_ub).all() else None

    def solve(self, x: Array, g: Array, B: Array, unit: Array, lb: Array) -> Array | None:
        """Return the scaled solution, or None if the QP solver fails.

        Balls are linearised, and the line search projects back onto them.
        """
        region, free = self._region, self.free
        rows: list[Matrix] = [self._A_eq, self._A_ub]
        slacks = [np.zeros(len(self._A_eq)), region.b_ub - region.A_ub @ x]
        for center, radius in region.balls:
            rows.append((x - center)[None, free])
            slacks.append(np.array([radius**2 - (x - center) @ (x - center)]) / 2)
        A, norms = qp.unit_rows(stack(rows), unit)
        b = np.maximum(np.concatenate(slacks), 0) / norms
        lower, upper = (lb - x)[free] / unit, (region.ub - x)[free] / unit
        solved = qp.solve_dense(B, g, A, b, len(self._A_eq), lower, upper)
        return None if solved is None else solved[0]

    def _active_normals(self, x: Array, unit: Array) -> tuple[Array, Array]:
        """Return the active constraints' unit normals, balls last, and the balls' scaled radii."""
        region, free = self._region, self.free
        active = np.flatnonzero(active_rows(region, x))
        at_bound = np.minimum(x - region.lb, region.ub - x)[free] <= PRIMAL_FEASIBILITY * unit
        balls = [normal[None, free] for normal in ball_normals(region, x) if normal.any()]
        if not (len(self._A_eq) or active.size or balls or at_bound.any()):
            return self._A_eq, np.empty(0)
        rows = [self._A_eq, dense(self._A_ub[active]), np.eye(len(free))[at_bound], *balls]
        normals, norms = qp.unit_rows(np.vstack(rows), unit)
        return normals, norms[len(norms) - len(balls) :]


def _rank(R: Array) -> int:
    """Return the numerical rank of unit vectors, from their pivoted QR factor."""
    return int((np.abs(np.diag(R)) > CANCELLATION).sum())


def _plus_diagonal(matrix: Array, diagonal: Array | float) -> Array:
    total = matrix.copy()
    total.ravel()[:: len(matrix) + 1] += diagonal
    return total


def _solve(matrix: Array, right_sides: Array) -> Array:
    try:
        return np.linalg.solve(matrix, right_sides)
    except np.linalg.LinAlgError:  # near a point of 0/0, rounding can swallow the ridge
        return np.linalg.lstsq(matrix, right_sides)[0]


def _safely_definite(matrix: Array) -> Array:
    """Return the matrix symmetrised, and shifted by what a change of basis may have cost it."""
    return _plus_diagonal(
        (matrix + matrix.T) / 2, settings.EIGENVALUE_ROUNDING * np.abs(matrix).max()
    )


def _absolute(matrix: Array) -> Array:
    """Return V·|Λ|·Vᵀ for the symmetric matrix V·Λ·Vᵀ."""
    if not matrix.size:
        return matrix
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.abs(values)) @ vectors.T
