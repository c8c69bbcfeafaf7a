"""Newton's method on the slope of a conflict, until it cancels to rounding.

Weighted shortfalls prove nothing while their slope leads toward a far bound, or toward none, and
a method leaves some such slope. The weights, the point, the norms' directions and the multipliers
of X's rows all move it. Each step is the shortest change of those that would cancel it, in units
at which a change of 1 might use up the whole contradiction.
"""

from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, lsmr

from distsum.certificates.infeasibility.tangent import Normals, Piece, Tangent, by_rows, scaled
from distsum.compiled.products import row_norms, values_at
from distsum.core.types import Array
from distsum.prepare.presolved import PresolvedProblem
from distsum.process.control import check_interrupt
from distsum.sets.multipliers import Multipliers
from distsum.sets.region import stack

_STEPS = 15  # Newton's method needs few, if it succeeds at all
_CANCELLED = 1e-13, 2e-12  # of a slope's terms: what is aimed for, and what does at the last step
_NEARLY = 1e-6  # of its terms: so small a slope could change sign in any step
_ROUGHLY = 1e-2  # the accuracy of a sparse step in which no slope must vanish
_AFFORDABLE = 0.25  # the share of the contradiction that slopes toward near bounds may use up
_KINK = 1e-3  # the share that all the norms have, whose directions are free
_LOOSE = 30.0  # the unit of a free direction, which should yield before the weights do
_VANISHED = 1e-6  # a multiplier that one step shrinks so far is on its way to 0
_COLLAPSED = 1e-3  # of the first contradiction: zero weights would cancel any slope
_RIDGE = 1e-14  # the least singular value that is told from rounding
_MOST_DENSE = 10_000_000  # numbers in a matrix
_LONGEST_TURNED = 100  # rows of a sparse norm: turning a longer one would fill them all in
_SPARSE_ITERATIONS = 1000  # of LSMR, in one step
EFFORT = _STEPS * _SPARSE_ITERATIONS


class Balance:
    """The instance is whole on this rank. `run` changes x, y, `rows` and `normals`."""

    def __init__(
        self, presolved: PresolvedProblem, x: Array, y: Array, multipliers: Multipliers, effort: int
    ) -> None:
        self._instance, region = presolved, presolved.region
        self._effort = effort  # the iterations that are left for sparse steps
        self.x, self.y, self._balls = x, y, multipliers.balls
        self.normals: Normals = {}
        signed = np.arange(region.rows) < len(region.b_eq)
        self.rows = np.where(signed, multipliers.rows, np.maximum(multipliers.rows, 0))
        self._used = np.flatnonzero(signed | (self.rows > 0))
        self._signed = signed[self._used]
        self._A = stack([region.A_eq, region.A_ub])[self._used]
        self._b = np.concatenate([region.b_eq, region.b_ub])[self._used]
        arguments = sum(a.term.arguments(x).size for p in presolved.block.parts for _, a in p.atoms)
        self._in_full = len(x) * (len(x) + arguments + len(self._used)) <= _MOST_DENSE
        self._free: dict[tuple[int, int], Array] = {}  # which norms are at their kinks

    def run(self) -> bool:
        """Whether it ends in a proof."""
        lb, ub = self._instance.region.implied_box
        n, first = len(self.x), self._plane()[1]
        self._find_kinks(first)
        held = np.zeros(n, bool)  # the variables along which the slope must cancel
        for step in range(_STEPS + 1):
            check_interrupt()
            tangent, value, slope, force = self._plane()
            if not (value > _COLLAPSED * abs(first) and np.isfinite(slope).all()):
                break
            last = step == _STEPS or self._effort <= 0
            left = np.abs(slope) > _CANCELLED[last] * force
            loss = np.where(left, np.abs(slope) * np.where(slope > 0, self.x - lb, ub - self.x), 0)
            if loss.sum() <= 2 * _AFFORDABLE * value:
                return True
            held |= loss > _AFFORDABLE * value / n
            held |= np.isinf(ub - lb) & (np.abs(slope) < _NEARLY * force)
            if last:
                break
            self._step(tangent, value, slope, force, np.flatnonzero(held & (force > 0)))
        return False

    def _plane(self) -> tuple[Tangent, float, Array, Array]:
        """With the constraints added: the value, the slope, and the size of the slope's terms."""
        tangent = Tangent(self._instance, self.x, self.y, self.normals, self._in_full)
        rows, balls = self.rows[self._used], self._instance.region.balls
        value = tangent.value + rows @ values_at(self._A, -self._b, self.x)
        slope = tangent.slope + rows @ self._A
        force = np.sqrt(tangent.squares) + np.abs(rows) @ abs(self._A)
        if tangent.hessian is not None:
            force += np.sqrt(max(tangent.value, 0.0) * np.abs(tangent.hessian.diagonal()))
        for (center, radius), normal in zip(balls, self._balls, strict=False):
            value += normal @ (self.x - center) - radius * np.linalg.norm(normal)
            slope, force = slope + normal, force + np.abs(normal)
        return tangent, float(value), slope, force

    def _find_kinks(self, value: float) -> None:
        norms = [piece for piece in self._plane()[0].pieces if piece.kinked]
        count = sum(len(piece.z) for piece in norms)
        for piece in norms:
            free = self._free[piece.key] = _shares(piece) <= _KINK * value / count
            # A norm of negligible weight is no kink, and has a direction worth keeping.
            sizes = np.linalg.norm(piece.z, axis=1)
            reach = np.sqrt((piece.A * piece.A) @ self._instance.scale**2).reshape(piece.z.shape)
            free &= sizes <= _KINK * reach.sum(axis=1)
            self.normals[piece.key][free] = 0.0

    def _step(
        self, tangent: Tangent, value: float, slope: Array, force: Array, held: Array
    ) -> None:
        region, A, rows = self._instance.region, tangent.form(self._A), self.rows[self._used]
        lengths = np.sqrt((A * A) @ np.where(force > 0, force, np.inf) ** -2.0)
        row_units = np.where(self._signed & (lengths > 0), 1 / lengths, rows)
        blocks = [scaled(self.y, tangent.gradients), scaled(row_units, A)]
        norms = [
            (piece, *self._turning(piece, value))
            for piece in tangent.pieces
            if piece.kinked and (self._in_full or piece.z.shape[1] <= _LONGEST_TURNED)
        ]
        blocks += [block for _, _, block in norms]
        if tangent.hessian is not None:
            bends = np.abs(tangent.hessian.diagonal())
            movable = (bends > 0) & (region.lb < self.x) & (self.x < region.ub)
            units = np.where(movable, np.sqrt(value / bends), 0.0)
            blocks.append(scaled(units, tangent.hessian))

        aim = np.zeros(len(slope)) if self._in_full else self._aim(value, force)
        B = stack([block[:, held] for block in blocks])
        total = np.zeros((B.shape[0], 1))  # of the weights, which stays as it is
        total[: len(self.y), 0] = abs(blocks[0]) @ self._instance.scale
        J, target = stack([B.T, tangent.form(total.T)]), np.append((aim - slope)[held], 0.0)
        accuracy = _ROUGHLY if (aim != 0)[held].all() else _NEARLY
        change, spent = _shortest(J, target, accuracy, min(self._effort, _SPARSE_ITERATIONS))
        self._effort -= spent
        dy, drows, *rest = np.split(change, np.cumsum([block.shape[0] for block in blocks])[:-1])
        self.y = _times(self.y, dy)
        self.rows[self._used] = np.where(
            self._signed, rows + row_units * drows, _times(rows, drows)
        )
        for (piece, unit, _), turn in zip(norms, rest, strict=False):
            u = self.normals[piece.key] + unit[:, None] * turn.reshape(piece.z.shape)
            sizes = np.linalg.norm(u, axis=1)
            sizes = np.where(self._free[piece.key] | (sizes == 0), np.maximum(sizes, 1), sizes)
            self.normals[piece.key] = u / sizes[:, None]
        if tangent.hessian is not None:
            self.x = np.clip(self.x + units * rest[-1], region.lb, region.ub)

    def _aim(self, value: float, force: Array) -> Array:
        """Iterations are slow to cancel a slope, so they aim at a slight one toward a bound."""
        lb, ub = self._instance.region.implied_box
        room = np.minimum(self.x - lb, ub - self.x)
        side = np.where(np.isinf(room), 0.0, np.where(self.x - lb == room, 1.0, -1.0))
        cost = force[side != 0] @ np.abs(room[side != 0])
        return side * force * _AFFORDABLE * value / max(cost, value / _ROUGHLY)

    def _turning(self, piece: Piece, value: float) -> tuple[Array, Any]:
        """The unit of each norm's direction, and the change of the slope for each of its entries.

        Away from a kink, a direction keeps its length.
        """
        u, free, k = self.normals[piece.key], self._free[piece.key], piece.z.shape[1]
        room = _LOOSE * np.maximum(1 - (u * u).sum(axis=1), 0)
        unit = np.where(free, room, np.minimum(np.sqrt(value / _shares(piece)), 1.0))
        along = by_rows(u * ~free[:, None])
        return unit, scaled((unit * piece.weights).repeat(k), piece.A - along.T @ (along @ piece.A))


def _shares(piece: Piece) -> Array:
    """What each norm adds to the contradiction."""
    return np.abs(piece.weights) * np.linalg.norm(piece.z, axis=1)


def _times(multipliers: Array, change: Array) -> Array:
    return multipliers * np.where(1 + change > _VANISHED, 1 + change, 0.0)


def _shortest(J: Any, target: Array, accuracy: float, most: int) -> tuple[Array, int]:
    """The shortest d with J·d = target, as nearly as it can be had; and the iterations taken."""
    sizes = row_norms(J)
    if not np.isfinite(sizes).all():
        return np.zeros(J.shape[1]), 0
    sizes[sizes == 0] = 1.0
    J, target = scaled(1 / sizes, J), target / sizes
    if not isinstance(J, np.ndarray):
        d, _, spent, *_ = lsmr(_heeding(J), target, atol=0, btol=accuracy, conlim=0, maxiter=most)
        return d, spent
    # J is often nearly singular, so its normal equations would leave no digits.
    Q, R = scipy.linalg.qr(np.vstack([J.T, _RIDGE * np.eye(len(J))]), mode="economic")
    return Q[: J.shape[1]] @ scipy.linalg.solve_triangular(R, target, trans="T"), 0


def _heeding(J: scipy.sparse.csr_array) -> LinearOperator:
    """J, with a look at the time limit in every product."""

    def times(d: Array) -> Array:
        check_interrupt()
        return J @ d

    return LinearOperator(J.shape, times, J.T.__matmul__, dtype=float)
