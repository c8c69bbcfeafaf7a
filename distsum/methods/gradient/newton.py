"""A step from a dense Hessian: made convex without spoiling it on the active face, then a QP."""

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from distsum.core.types import Array, Matrix
from distsum.inputs.arrays import dense
from distsum.sets import qp
from distsum.sets.feasibility import active_rows, ball_normals
from distsum.sets.region import FeasibleRegion, stack

_AT_BOUND = 1e-9  # of its unit: a variable with less room is at its bound
_DEPENDENT_ROW, _DEPENDENT_NORMAL = 1e-11, 1e-9  # what is left of a unit vector that adds nothing
_ROUNDING = 1e-14  # of a model's largest entry, which a change of basis may cost its eigenvalues


class Subproblem:
    """Everything here is in the variables d/unit, with the objective divided by its size."""

    def __init__(self, region: FeasibleRegion, scale: Array) -> None:
        self._region = region
        self.free = np.flatnonzero(region.lb < region.ub)
        # Whether a step can end strictly inside X, with no constraint to tell the model about.
        self._roomy = region.polyhedral and not len(region.b_eq) and len(self.free) == region.n
        self._A_eq = np.empty((0, len(self.free)))
        if len(region.b_eq) and len(self.free):  # the library wants independent equalities
            A_eq = dense(region.A_eq)[:, self.free]
            unit_rows = qp.unit_rows(A_eq, scale[self.free])[0]
            R, order = scipy.linalg.qr(unit_rows.T, mode="r", pivoting=True)
            self._A_eq = A_eq[np.sort(order[: (np.abs(np.diag(R)) > _DEPENDENT_ROW).sum()])]
        self._A_ub = region.A_ub if len(self.free) == region.n else region.A_ub[:, self.free]

    def convex_model(self, x: Array, g: Array, H: Array, ridge: Array, unit: Array) -> Array:
        """A positive definite matrix that equals H + ridge on the face, where that is convex."""
        region, normals = self._region, None
        if region.balls and np.any(ball_normals(region, x)):
            normals, radii = self._active_normals(x, unit)
            multipliers = np.linalg.lstsq(normals.T, -g)[0][len(normals) - len(radii) :]
            H = _plus_diagonal(H, (np.maximum(multipliers, 0) / radii).sum() * unit**2)
        if lapack.dpotrf(_plus_diagonal(H, ridge / 2))[1] == 0:
            return _plus_diagonal(H, ridge)
        if normals is None:
            normals = self._active_normals(x, unit)[0]
        if not len(normals):
            return _definite(_plus_diagonal(_flipped(H), ridge))
        basis, R, _ = scipy.linalg.qr(normals.T, pivoting=True, check_finite=False)
        rank = int((np.abs(np.diag(R)) > _DEPENDENT_NORMAL).sum())
        # Blocks across the face (the first `rank` axes) and along it. Flipping the negative
        # eigenvalues of the second, then of its Schur complement, keeps the coupling between them.
        H, ridges = basis.T @ H @ basis, (basis.T * ridge) @ basis
        along = _flipped(H[rank:, rank:]) + ridges[rank:, rank:]
        coupling = H[:rank, rank:] @ _solved(along, H[rank:, :rank])
        H[:rank, :rank] = _flipped(H[:rank, :rank] - coupling) + coupling + ridges[:rank, :rank]
        H[rank:, rank:] = along
        return _definite(basis @ H @ basis.T)

    def unhindered(self, x: Array, g: Array, model: Array, unit: Array, lb: Array) -> Array | None:
        """The model's own minimum, as a step in x, if it stays inside X. That saves the QP."""
        region = self._region
        if not self._roomy or (x <= lb).any():
            return None
        _, scaled, failed = lapack.dposv(model, g)
        d = -scaled * unit
        y = x + d
        inside = not failed and ((lb < y) & (y < region.ub)).all()
        return d if inside and (region.A_ub @ y < region.b_ub).all() else None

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
        """Unit normals of the constraints that hold with equality; and the lengths that those of
        the balls, which come last, had before."""
        region, free = self._region, self.free
        tight = np.flatnonzero(active_rows(region, x))
        near = np.minimum(x - region.lb, region.ub - x)[free] <= _AT_BOUND * unit
        balls = [normal[None, free] for normal in ball_normals(region, x) if normal.any()]
        if not (len(self._A_eq) or tight.size or balls or near.any()):
            return self._A_eq, np.empty(0)
        rows = [self._A_eq, dense(self._A_ub[tight]), np.eye(len(free))[near], *balls]
        normals, norms = qp.unit_rows(np.vstack(rows), unit)
        return normals, norms[len(norms) - len(balls) :]


def _plus_diagonal(matrix: Array, diagonal: Array | float) -> Array:
    total = matrix.copy()
    total.ravel()[:: len(matrix) + 1] += diagonal
    return total


def _solved(matrix: Array, sides: Array) -> Array:
    try:
        return np.linalg.solve(matrix, sides)
    except np.linalg.LinAlgError:  # near a corner of 0/0, rounding can swallow the ridge
        return np.linalg.lstsq(matrix, sides)[0]


def _definite(model: Array) -> Array:
    return _plus_diagonal((model + model.T) / 2, _ROUNDING * np.abs(model).max())


def _flipped(matrix: Array) -> Array:
    """With its negative eigenvalues made positive."""
    if not matrix.size:
        return matrix
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.abs(values)) @ vectors.T
