"""The Newton system of a lifted program, over its free variables.

    [ H + ρ   Jᵀ ] [dw]
    [ J       −δ ] [dy]

ρ and δ make it quasi-definite, so that one ordering serves every iteration and dependent rows do no
harm. Refinement against the system without them takes their effect away again.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse

from distsum._control import Control, Stopped
from distsum._types import Array
from distsum.methods.interior import settings
from distsum.methods.interior.program import Program
from distsum.parallel.team import Team
from distsum.sets.ldl import Solve, factoriser, pivoted_solver


class Sizes(NamedTuple):
    """These make ρ, δ and the error of a solve independent of units."""

    variables: Array
    rows: Array
    value: float  # of a typical variable's share in the Lagrangian


class Breakdown(ArithmeticError):
    """The factors are useless."""


class System:
    """Collective throughout."""

    def __init__(self, program: Program, team: Team, control: Control) -> None:
        self._program, self._team, self._control = program, team, control
        self._free = np.flatnonzero(program.free)
        self._count = count = len(self._free)
        size, E = count + program.height, program.E
        number = np.where(program.free, np.cumsum(program.free) - 1, -1)

        def mirrored(rows: Array, columns: Array) -> list[tuple[Array, Array]]:
            return [(rows + count, number[columns]), (number[columns], rows + count)]

        pairs = [(np.arange(size), np.arange(size))]
        pairs += mirrored(np.repeat(np.arange(program.height), np.diff(E.indptr)), E.indices)
        for rows, columns in (program.hessian_pattern, program.cones.pattern()):
            pairs.append((number[rows], number[columns]))
        pairs += mirrored(*program.jacobian_pattern)
        # One more place, after the matrix's own, takes the entries of fixed variables.
        keys = [np.where((a < 0) | (b < 0), size * size, a * size + b) for a, b in pairs]
        distinct, places = np.unique(np.concatenate([*keys, [size * size]]), return_inverse=True)
        self._diagonal, constant, varying = np.split(places[:-1], [size, size + 2 * E.nnz])
        self._constant = np.bincount(constant, np.tile(E.data, 2), len(distinct)).astype(float)
        self._varying, self._slots = np.unique(varying, return_inverse=True)
        starts = np.searchsorted(distinct, np.arange(size + 1) * size)
        stored = self._constant[:-1], distinct[:-1] % max(size, 1), starts
        self._matrix = scipy.sparse.csr_array(stored, (size, size))
        self._squares = scipy.sparse.csr_array((E.data**2, E.indices, E.indptr), E.shape)
        self._factors = factoriser(self._matrix, team, control.must_stop)

    def factor(
        self, curvature: Array, slopes: Array, sizes: Sizes, damping: float, caution: float = 1.0
    ) -> None:
        """`curvature` is the Hessian's and then the cones'; `slopes` are the curved rows'.

        `damping` is a further ρ, which refinement leaves in.
        """
        program, data, count = self._program, self._constant.copy(), self._count
        varying = np.concatenate([curvature, slopes, slopes])
        data[self._varying] += np.bincount(self._slots, varying, len(self._varying))
        lengths, own = sizes.variables[self._free], self._diagonal[:count]
        natural = sizes.value / lengths**2
        if damping:
            data[own] += damping * natural
        # δ is a share of what its variables would make the row's pivot.
        primal, stiffness = caution * settings.PRIMAL_SHIFT * natural, np.abs(data[own])
        yielding = np.zeros(program.width)
        yielding[self._free] = caution * (
            settings.DUAL_SHIFT / (stiffness + natural)
            + settings.PIVOT_SHIFT / (stiffness + primal)
        )
        dual = self._squares @ yielding
        if len(slopes):
            rows, columns = program.jacobian_pattern
            dual += np.bincount(rows, slopes**2 * yielding[columns], len(dual))
        dual[dual == 0] = 1 / sizes.value  # a row of fixed variables
        self._shift = np.concatenate([primal, -dual])
        self._weights = np.concatenate([lengths / sizes.value, 1 / sizes.rows])
        self._equilibration = np.concatenate(
            [1 / np.sqrt(stiffness + natural), np.sqrt(settings.DUAL_SHIFT / dual)]
        )
        self._pivoted: Solve | None = None
        self._sizes, self._may_pivot = sizes, self._factors.cheap
        data[self._diagonal] += self._shift
        self._matrix.data = data[:-1]
        self._factors.factor(data[:-1])
        if self._team.any(self._control.must_stop())[0]:
            raise Stopped("stopped")

    @property
    def pivoted(self) -> bool:
        """Whether a solve has needed that since the last `factor`."""
        return self._pivoted is not None

    def is_convex(self) -> bool:
        """Whether H is positive definite where the rows stay level, which the inertia tells."""
        return self._factors.positive() >= self._count

    def solve(self, dual: Array, primal: Array, accuracy: float) -> tuple[Array, Array]:
        """Refine until no equation is missed by more than this share of its size."""
        rhs = np.concatenate([dual[self._free], primal])
        if accuracy == math.inf:
            solution = (self._pivoted or self._factors.solve)(rhs)
        else:
            solution, error = self._refined(self._pivoted or self._factors.solve, rhs, accuracy)
            poor = error > max(settings.POOR[0] * accuracy, settings.POOR[1])
            if poor and self._may_pivot and (pivoted := self._with_pivoting()) is not None:
                other, other_error = self._refined(pivoted, rhs, accuracy)
                if other_error < settings.SLOWEST_REFINEMENT * error:
                    solution, error, self._pivoted = other, other_error, pivoted
            if error > accuracy + settings.BREAKDOWN * np.abs(rhs * self._weights).max(initial=0.0):
                raise Breakdown
        dw = np.zeros(self._program.width)
        dw[self._free] = solution[: self._count]
        return dw, solution[self._count :]

    def _refined(self, solve: Solve, rhs: Array, accuracy: float) -> tuple[Array, float]:
        best = solution = solve(rhs)
        least = math.inf
        for _ in range(settings.REFINEMENTS):
            miss = rhs - self._matrix @ solution + self._shift * solution
            error, before = np.abs(miss * self._weights).max(initial=0.0), least
            if error < least:
                best, least = solution, error
            if not accuracy < error < settings.SLOWEST_REFINEMENT * before:
                break
            solution = solution + solve(miss)
        return best, least

    def _with_pivoting(self) -> Solve | None:
        """A fixed ordering squares the ratio of the variables' sizes, and far along a ray that
        leaves no digits. Pivoting does not, and needs next to no ρ and δ."""
        self._may_pivot, matrix = False, self._matrix.copy()
        own, rows = np.split(self._diagonal, [self._count])
        matrix.data[own] -= (1 - settings.PIVOTED_SHIFTS[0]) * self._shift[: self._count]
        matrix.data[rows] = -settings.PIVOTED_SHIFTS[1] * self._sizes.rows**2 / self._sizes.value
        return pivoted_solver(matrix, self._equilibration)

    def least_change(self, lengths: Array, miss: Array, accuracy: float) -> Array:
        """The shortest step, in these lengths, that changes E·w by `miss`; 0 if none is found."""
        program, cones = self._program, self._program.cones
        flat = np.zeros(len(program.hessian_pattern[0]) + cones.bounds + len(cones.left))
        sizes = Sizes(lengths, program.magnitudes @ lengths, 1.0)
        for caution in settings.CAUTIONS:
            self.factor(flat, np.zeros(len(program.jacobian_pattern[0])), sizes, 1.0, caution)
            try:
                return self.solve(np.zeros(program.width), miss, accuracy)[0]
            except Breakdown:
                continue
        return np.zeros(program.width)
