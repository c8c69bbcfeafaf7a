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

from distsum.core.types import Array
from distsum.inputs.sparse import with_entries
from distsum.linalg.condensed import Condensed, Stage, compact
from distsum.linalg.factors import Pivoting
from distsum.linalg.ldl import Solve, factoriser
from distsum.linalg.refinement import SLOWEST_REFINEMENT, accelerated, refined
from distsum.methods.interior import settings
from distsum.methods.interior.lifting import Lifting
from distsum.methods.interior.substitution import substitutions
from distsum.parallel.team import Team
from distsum.process.control import Control, Stopped, check_interrupt

_SLOW = 1_000_000  # entries, from which the run may be stopped between two solves


class Sizes(NamedTuple):
    """These make ρ, δ and the error of a solve independent of units."""

    variables: Array
    rows: Array
    value: float  # of a typical variable's share in the Lagrangian


class Breakdown(ArithmeticError):
    """The factors are useless."""


class System:
    """Collective throughout."""

    def __init__(self, lifting: Lifting, team: Team, control: Control) -> None:
        program = lifting.program
        self._program, self._team, self._control = program, team, control
        self._free = np.flatnonzero(program.free)
        self._count = count = len(self._free)
        number = np.where(program.free, np.cumsum(program.free) - 1, -1)
        with team.together():
            check_interrupt()
            self._lay_out(number)
            check_interrupt()
        self._squares = with_entries(program.E, program.E.data**2)
        stages = [Stage(number[own], rows + count) for own, rows in substitutions(lifting)]
        self._exact = np.concatenate([np.empty(0, np.intp), *(stage.rows for stage in stages)])
        self._factors = (
            Condensed(self._matrix, stages, team, control.must_stop)
            if stages
            else factoriser(self._matrix, team, control.must_stop)
        )
        self._pivoting = Pivoting(self._matrix)

    def _lay_out(self, number: Array) -> None:
        """The matrix, and where entries go in its data. `number` is each variable's, or −1."""
        program, count = self._program, self._count
        size, constant = count + program.height, _bordered(program.E, number, count)
        own = program.hessian_pattern, program.cones.pattern()
        across = program.jacobian_pattern[0] + count, number[program.jacobian_pattern[1]]
        pairs = [(np.arange(size),) * 2, *((number[a], number[b]) for a, b in own)]
        rows, columns = map(np.concatenate, zip(*pairs, across, across[::-1], strict=True))
        used = (rows >= 0) & (columns >= 0)
        places = rows[used], columns[used]
        marks = scipy.sparse.csr_array((np.ones(len(places[0]), bool), places), (size, size))
        entries, constant.data = constant.data, np.full(constant.nnz, 2, np.int8)
        self._matrix = matrix = compact(compact(marks) + constant)  # odd if it varies; > 1 in E
        matrix.sort_indices()
        # One more place, after the matrix's own, takes the entries of fixed variables.
        self._data = np.zeros(matrix.nnz + 1)
        self._data[:-1][matrix.data > 1] = entries
        self._varying = np.flatnonzero(np.append(matrix.data % 2, 1))
        self._constant = self._data[self._varying]
        matrix.data = np.cumsum(matrix.data % 2, dtype=matrix.indptr.dtype) - 1
        slots = np.full(len(used), len(self._varying) - 1)
        slots[used] = matrix[places] if used.any() else 0
        self._diagonal, self._slots = self._varying[slots[:size]], slots[size:]
        matrix.data = self._data[:-1]

    def factor(
        self, curvature: Array, slopes: Array, sizes: Sizes, damping: float, caution: float = 1.0
    ) -> None:
        """`curvature` is the Hessian's and then the cones'; `slopes` are the curved rows'.

        `damping` is a further ρ, which refinement leaves in.
        """
        program, data, count = self._program, self._data, self._count
        varying = np.concatenate([curvature, slopes, slopes])
        data[self._varying] = self._constant + np.bincount(self._slots, varying, len(self._varying))
        lengths, own = sizes.variables[self._free], self._diagonal[:count]
        natural = sizes.value / lengths**2
        if damping:
            data[own] += damping * natural
        # δ is a share of what its variables would make the row's pivot.
        primal, stiffness = caution * settings.PRIMAL_SHIFT * natural, np.abs(data[own])
        usual, yielding = stiffness + natural, np.zeros(program.width)
        yielding[self._free] = caution * (
            settings.DUAL_SHIFT / usual + settings.PIVOT_SHIFT / (stiffness + primal)
        )
        dual = self._squares @ yielding
        if len(slopes):
            rows, columns = program.jacobian_pattern
            dual += np.bincount(rows, slopes**2 * yielding[columns], len(dual))
        dual[dual == 0] = 1 / sizes.value  # a row of fixed variables
        self._shift = np.concatenate([primal, -dual])
        self._shift[self._exact] = 0.0
        self._weights = np.concatenate([lengths / sizes.value, 1 / sizes.rows])
        self._pivot_sizes = usual, dual
        self._pivoted: Solve | None = None
        affordable = self._factors.cheap and self._pivoting.affordable
        self._sizes, self._untried = sizes, list(settings.PIVOT_THRESHOLDS) * affordable
        data[self._diagonal] += self._shift
        self._factors.factor(data[:-1])
        self._heed()

    def _heed(self) -> None:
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
        if self._matrix.nnz > _SLOW:
            self._heed()
        if accuracy == math.inf:
            solution = (self._pivoted or self._factors.solve)(rhs)
        else:
            solution, error = self._refined(self._pivoted or self._factors.solve, rhs, accuracy)
            while self._untried and error > max(settings.POOR[0] * accuracy, settings.POOR[1]):
                if (pivoted := self._with_pivoting(self._untried.pop(0))) is None:
                    continue
                other, other_error = self._refined(pivoted, rhs, accuracy)
                if other_error < SLOWEST_REFINEMENT * error:
                    solution, error, self._pivoted = other, other_error, pivoted
            if error > accuracy + settings.BREAKDOWN * np.abs(rhs * self._weights).max(initial=0.0):
                raise Breakdown
        dw = np.zeros(self._program.width)
        dw[self._free] = solution[: self._count]
        return dw, solution[self._count :]

    def _refined(self, solve: Solve, rhs: Array, accuracy: float) -> tuple[Array, float]:
        def apply(solution: Array) -> Array:
            return self._matrix @ solution - self._shift * solution

        improved = accelerated if self._exact.size else refined
        return improved(solve, apply, rhs, self._weights, accuracy)

    def _with_pivoting(self, threshold: float) -> Solve | None:
        """A fixed ordering squares the ratio of the variables' sizes, and far along a ray that
        leaves no digits. Pivoting does not, and needs next to no ρ and δ."""
        data = self._matrix.data.copy()
        own, rows = np.split(self._diagonal, [self._count])
        data[own] -= (1 - settings.PIVOTED_SHIFTS[0]) * self._shift[: self._count]
        data[rows] = -settings.PIVOTED_SHIFTS[1] * self._sizes.rows**2 / self._sizes.value
        stiffness, dual = self._pivot_sizes
        scale = np.sqrt(np.concatenate([1 / stiffness, settings.DUAL_SHIFT / dual]))
        return self._pivoting.solver(data, scale, threshold)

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


def _bordered(E: scipy.sparse.csr_array, number: Array, count: int) -> scipy.sparse.csr_array:
    """[[0, Eᵀ], [E, 0]] with sorted rows, for the `count` columns of E that have a number."""
    columns = number.astype(E.indices.dtype)[E.indices]
    kept = (columns >= 0) & (E.data != 0)
    starts = np.append(0, np.cumsum(kept))[E.indptr].astype(E.indptr.dtype)
    below = scipy.sparse.csr_array((E.data[kept], columns[kept], starts), (E.shape[0], count))
    above = below.tocsc()
    data = np.concatenate([above.data, below.data])
    indices = np.concatenate([above.indices + count, below.indices])
    starts = np.concatenate([above.indptr[:-1], below.indptr.astype(np.int64) + below.nnz])
    return compact(scipy.sparse.csr_array((data, indices, starts), (count + E.shape[0],) * 2))
