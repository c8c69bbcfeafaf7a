"""A step from a dense Hessian: made convex without spoiling it on the active face, then a QP."""

import numpy as np
import scipy.linalg

from distsum._arrays import dense
from distsum._types import Array, Matrix
from distsum.compiled.linear import product_size
from distsum.sets import qp
from distsum.sets.region import Region, stack

_ACTIVE = 1e-9


class Subproblem:
    """Everything here is in the variables d/unit, with the objective divided by its size."""

    def __init__(self, region: Region, scale: Array) -> None:
        self._region = region
        self.free = np.flatnonzero(region.lb < region.ub)
        self._A_eq = np.empty((0, len(self.free)))
        if len(region.b_eq) and len(self.free):  # the library wants independent equalities
            A_eq = dense(region.A_eq)[:, self.free]
            unit_rows = qp.unit_rows(A_eq, scale[self.free])[0]
            R, order = scipy.linalg.qr(unit_rows.T, mode="r", pivoting=True)
            self._A_eq = A_eq[np.sort(order[: (np.abs(np.diag(R)) > 1e-11).sum()])]
        self._A_ub = region.A_ub if len(self.free) == region.n else region.A_ub[:, self.free]

    def convex_model(self, x: Array, g: Array, H: Array, ridge: Array, unit: Array) -> Array:
        """A positive definite matrix that equals H + ridge on the face, where that is convex."""
        region, H = self._region, H.copy()
        normals = None
        if any(np.linalg.norm(x - c) >= r * (1 - _ACTIVE) > 0 for c, r in region.balls):
            normals, radii = self._active_normals(x, unit)
            multipliers = np.linalg.lstsq(normals.T, -g)[0][len(normals) - len(radii) :]
            H.flat[:: len(H) + 1] += (np.maximum(multipliers, 0) / radii).sum() * unit**2
        model = H + np.diag(ridge)
        if scipy.linalg.lapack.dpotrf(model - np.diag(ridge / 2))[1] == 0:
            return model
        if normals is None:
            normals = self._active_normals(x, unit)[0]
        rank, basis = 0, np.eye(len(H))
        if len(normals):
            basis, R, _ = scipy.linalg.qr(normals.T, pivoting=True, check_finite=False)
            rank = int((np.abs(np.diag(R)) > 1e-9).sum())
        # Blocks across the face (the first `rank` axes) and along it. Flipping the negative
        # eigenvalues of the second, then of its Schur complement, keeps the coupling between them.
        H, ridges = basis.T @ H @ basis, (basis.T * ridge) @ basis
        along = _flipped(H[rank:, rank:]) + ridges[rank:, rank:]
        coupling = H[:rank, rank:] @ np.linalg.solve(along, H[rank:, :rank])
        H[:rank, :rank] = _flipped(H[:rank, :rank] - coupling) + coupling + ridges[:rank, :rank]
        H[rank:, rank:] = along
        model = basis @ H @ basis.T
        return (model + model.T) / 2 + 1e-14 * np.abs(model).max() * np.eye(len(H))

    def solve(self, x: Array, g: Array, model: Array, unit: Array, lb: Array) -> Array | None:
        """Balls are linearised; the line search projects back onto them."""
        region, free = self._region, self.free
        rows: list[Matrix] = [self._A_eq, self._A_ub]
        room = [np.zeros(len(self._A_eq)), region.b_ub - region.A_ub @ x]
        for center, radius in region.balls:
            rows.append((x - center)[None, free])
            room.append(np.array([radius**2 - (x - center) @ (x - center)]) / 2)
        A, norms = qp.unit_rows(stack(rows), unit)
        lower, upper = (lb - x)[free] / unit, (region.ub - x)[free] / unit
        slack = np.maximum(np.concatenate(room), 0) / norms
        solved = qp.solve_dense(model, g, A, slack, len(self._A_eq), lower, upper)
        return None if solved is None else solved[0]

    def _active_normals(self, x: Array, unit: Array) -> tuple[Array, Array]:
        """Unit normals of the constraints that hold with equality; and the balls', which come
        last, before they were normalised."""
        region, free = self._region, self.free
        size = product_size(region.A_ub, x) + np.abs(region.b_ub)
        tight = np.flatnonzero(region.b_ub - region.A_ub @ x <= _ACTIVE * size)
        near = np.minimum(x - region.lb, region.ub - x)[free] <= _ACTIVE * unit
        balls = [
            (x - center)[None, free]
            for center, radius in region.balls
            if np.linalg.norm(x - center) >= radius * (1 - _ACTIVE) > 0
        ]
        rows = [self._A_eq, dense(self._A_ub[tight]), np.eye(len(free))[near], *balls]
        normals, norms = qp.unit_rows(np.vstack(rows), unit)
        return normals, norms[len(norms) - len(balls) :]


def _flipped(matrix: Array) -> Array:
    if not matrix.size:
        return matrix
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.abs(values)) @ vectors.T
