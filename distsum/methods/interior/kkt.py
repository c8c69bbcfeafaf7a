"""The KKT system of a lifted problem: its interface, and a sparse implementation.

    [ H + θC + GᵀW⁻²G + damping + ρ   Jᵀ ] [dw]   [dual right-hand side  ]
    [ J                               −δ ] [dy] = [primal right-hand side]

θC is the inertia correction (`newton`), and the damping a proximal term (`line_search`). The static
regularisations ρ and δ are positive diagonal matrices, but for the unknowns that are eliminated
beforehand. Where the Hessian is convex they make the matrix quasi-definite, so that it has LDLᵀ
factors in any order (Vanderbei 1995). One ordering then serves every iteration, and dependent rows
do no harm. Where it is not, a pivot may vanish, which counts as wrong inertia or as a breakdown.
Iterative refinement against the matrix without ρ and δ removes their effect on the solution.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np
import scipy.sparse

from distsum.core.types import Array
from distsum.inputs.sparse import with_entries
from distsum.linalg.condensed import DENSE, Condensed, Elimination, compact
from distsum.linalg.factors import PivotedLU
from distsum.linalg.ldl import Solve, factoriser
from distsum.linalg.refinement import SLOWEST_REFINEMENT, conjugate_residual, iterative_refinement
from distsum.methods.interior import settings
from distsum.methods.interior.formulation.lifting import Lifting
from distsum.methods.interior.formulation.problem import LiftedProblem
from distsum.parallel.team import Team
from distsum.process.control import Control, Stopped, check_interrupt

_INTERRUPTIBLE = 1_000_000  # entries of the matrix, from which a run may stop between two solves

# Which rows are eliminated before the factorisation. These change only the speed.
_SHORT_ROW = 12  # entries
_SHORT_ROW_IF_TALL, _TALL = 64, 3  # with this many rows for each x, the rest is dense anyway
_SMALL_SYSTEM = 100  # unknowns, up to which the whole matrix is factored as a dense one
_LEAST_ELIMINATED = 0.3  # the share of the unknowns that must go for elimination to pay


class Scales(NamedTuple):
    """Typical sizes, which make ρ, δ and the residual of a solve independent of units."""

    variables: Array
    rows: Array
    objective: float  # the change of the Lagrangian over the size of a typical variable


class Breakdown(ArithmeticError):
    """The factors give no usable solution."""


class KKTSystem(Protocol):
    """What an iteration needs of the linear algebra. Every call is collective."""

    problem: LiftedProblem

    def factor(
        self, hessian: Array, jacobian: Array, scales: Scales, damping: float, boost: float
    ) -> None:
        """Factor the matrix with these entries.

        `hessian` is for `problem.hessian_pattern` and then `cones.hessian_pattern`, and `jacobian`
        for `problem.jacobian_pattern`. `damping` weights a proximal term, which is added to H and
        which refinement leaves in. `boost` multiplies ρ and δ.
        """

    def has_correct_inertia(self) -> bool:
        """Return whether the upper left block is positive definite on the null space of J."""

    def solve(self, dual: Array, primal: Array, accuracy: float) -> tuple[Array, Array]:
        """Return (dw, dy) for these right-hand sides, or raise Breakdown.

        The solution is refined toward a scaled residual of `accuracy`; not at all if that is inf.
        """

    @property
    def pivoted(self) -> bool:
        """Whether the factors had lost so many digits that a solve needed pivoting."""


def least_norm_step(kkt: KKTSystem, sizes: Array, change: Array, accuracy: float) -> Array:
    """Return the dw of least ‖dw/sizes‖ with E·dw = change, or 0 if none is found. Collective."""
    problem, cones = kkt.problem, kkt.problem.cones
    hessian = np.zeros(len(problem.hessian_pattern[0]) + cones.bound_count + len(cones.left))
    jacobian = np.zeros(len(problem.jacobian_pattern[0]))
    scales = Scales(sizes, problem.abs_E @ sizes, 1.0)
    for boost in settings.REGULARISATION_BOOSTS:
        kkt.factor(hessian, jacobian, scales, 1.0, boost)
        try:
            return kkt.solve(np.zeros(problem.width), change, accuracy)[0]
        except Breakdown:
            continue
    return np.zeros(problem.width)


class SparseKKT:
    """A `KKTSystem` whose whole matrix, without the fixed variables, is on every rank."""

    def __init__(self, lifting: Lifting, team: Team, control: Control) -> None:
        self.problem = problem = lifting.problem
        self._team, self._control = team, control
        self._free = np.flatnonzero(problem.free)
        self._count = count = len(self._free)
        number = np.where(problem.free, np.cumsum(problem.free) - 1, -1)
        with team.together():
            check_interrupt()
            self._lay_out(number)
            check_interrupt()
        self._E_squared = with_entries(problem.E, problem.E.data**2)
        stages = [Elimination(number[own], rows + count) for own, rows in _eliminations(lifting)]
        self._eliminated = np.concatenate([np.empty(0, np.intp), *(stage.rows for stage in stages)])
        self._factors = (
            Condensed(self._matrix, stages, team, control.must_stop)
            if stages
            else factoriser(self._matrix, team, control.must_stop)
        )
        self._fallback = _PivotingFallback(self._matrix, self._diagonal, count)

    def factor(
        self, hessian: Array, jacobian: Array, scales: Scales, damping: float, boost: float
    ) -> None:
        problem, data = self.problem, self._data
        entries = np.concatenate([hessian, jacobian, jacobian])
        data[self._varying] = self._constant + np.bincount(self._slots, entries, len(self._varying))
        sizes, upper_diagonal = scales.variables[self._free], self._diagonal[: self._count]
        natural = scales.objective / sizes**2  # a curvature of ordinary size
        if damping:
            data[upper_diagonal] += damping * natural
        rho = boost * settings.PRIMAL_REGULARISATION * natural
        # δᵢ is a share of Σⱼ Jᵢⱼ²/Hⱼⱼ, the pivot that row i would have after its variables.
        curvature = np.abs(data[upper_diagonal])
        typical, shares = curvature + natural, np.zeros(problem.width)
        shares[self._free] = boost * (
            settings.DUAL_REGULARISATION / typical + settings.PIVOT_ROUNDING / (curvature + rho)
        )
        delta = self._E_squared @ shares
        if len(jacobian):
            rows, columns = problem.jacobian_pattern
            delta += np.bincount(rows, jacobian**2 * shares[columns], len(delta))
        delta[delta == 0] = 1 / scales.objective  # a row of fixed variables
        self._regularisation = np.concatenate([rho, -delta])
        self._regularisation[self._eliminated] = 0.0
        self._residual_weights = np.concatenate([sizes / scales.objective, 1 / scales.rows])
        self._fallback.reset(self._factors.cheap, scales, self._regularisation, typical, delta)
        data[self._diagonal] += self._regularisation
        self._factors.factor(data[:-1])
        self._check_stop()

    def has_correct_inertia(self) -> bool:
        return self._factors.positive() >= self._count

    @property
    def pivoted(self) -> bool:
        return self._fallback.solve is not None

    def solve(self, dual: Array, primal: Array, accuracy: float) -> tuple[Array, Array]:
        rhs = np.concatenate([dual[self._free], primal])
        solve = self._fallback.solve or self._factors.solve
        if self._matrix.nnz > _INTERRUPTIBLE:
            self._check_stop()
        if accuracy == math.inf:
            solution = solve(rhs)
        else:
            refine = partial(self._refined, rhs, accuracy)
            solution, error = self._fallback.improved(refine(solve), refine, accuracy)
            rhs_norm = np.abs(rhs * self._residual_weights).max(initial=0.0)
            if error > accuracy + settings.BREAKDOWN * rhs_norm:
                raise Breakdown
        dw = np.zeros(self.problem.width)
        dw[self._free] = solution[: self._count]
        return dw, solution[self._count :]

    def _refined(self, rhs: Array, accuracy: float, solve: Solve) -> tuple[Array, float]:
        """Return a solution of the system without ρ and δ, and its scaled residual."""

        def apply(solution: Array) -> Array:
            return self._matrix @ solution - self._regularisation * solution

        # Elimination squares the condition number, which plain refinement is slow to make up for.
        refine = conjugate_residual if self._eliminated.size else iterative_refinement
        return refine(solve, apply, rhs, self._residual_weights, accuracy)

    def _check_stop(self) -> None:
        if self._team.any(self._control.must_stop())[0]:
            raise Stopped("stopped")

    def _lay_out(self, number: Array) -> None:
        """Build the matrix's pattern, and find the place of each entry that `factor` is given.

        `number` is each variable's place among the unknowns, or −1 if it is fixed.
        """
        problem, count = self.problem, self._count
        size, constant = count + problem.height, _constant_part(problem.E, number, count)
        hessians = problem.hessian_pattern, problem.cones.hessian_pattern()
        jacobian = problem.jacobian_pattern[0] + count, number[problem.jacobian_pattern[1]]
        pairs = [(np.arange(size),) * 2, *((number[a], number[b]) for a, b in hessians)]
        rows, columns = map(np.concatenate, zip(*pairs, jacobian, jacobian[::-1], strict=True))
        used = (rows >= 0) & (columns >= 0)
        places = rows[used], columns[used]
        # Mark the entries that vary with 1 and those of E with 2, so that their sum tells both.
        marks = scipy.sparse.csr_array((np.ones(len(places[0]), bool), places), (size, size))
        entries, constant.data = constant.data, np.full(constant.nnz, 2, np.int8)
        self._matrix = matrix = compact(compact(marks) + constant)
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


class _PivotingFallback:
    """Factors the same matrix again, by LU with threshold pivoting, when refinement fails.

    A fixed ordering squares the ratio of the variables' sizes, and far along a ray that leaves no
    digits. Pivoting does not, and needs next to no regularisation.
    """

    _THRESHOLDS = (1e-6, 1e-2)  # tried in turn; the first is far the quicker
    _POOR = 100.0, 1e-10  # a residual above this multiple of the accuracy, and above this, is poor
    _SHARE_OF_RHO, _DELTA = 1e-6, 1e-18  # the regularisation that is left; δ in a row's own scale

    def __init__(self, matrix: scipy.sparse.csr_array, diagonal: Array, count: int) -> None:
        self._matrix, self._pivoting = matrix, PivotedLU(matrix)
        self._upper, self._lower = diagonal[:count], diagonal[count:]
        self.solve: Solve | None = None  # with the pivoted factors, once they have proved better

    def reset(
        self, cheap: bool, scales: Scales, regularisation: Array, curvature: Array, delta: Array
    ) -> None:
        """Forget the last matrix, and note the sizes of the next."""
        self._sizes, self.solve = (scales, regularisation, curvature, delta), None
        self._untried = list(self._THRESHOLDS) if cheap and self._pivoting.affordable else []

    def improved(
        self,
        found: tuple[Array, float],
        refine: Callable[[Solve], tuple[Array, float]],
        accuracy: float,
    ) -> tuple[Array, float]:
        """Return the solution and residual that were `found`, or better ones if they are poor."""
        while self._untried and found[1] > max(self._POOR[0] * accuracy, self._POOR[1]):
            if (solve := self._factor(self._untried.pop(0))) is not None:
                other = refine(solve)
                if other[1] < SLOWEST_REFINEMENT * found[1]:
                    found, self.solve = other, solve
        return found

    def _factor(self, threshold: float) -> Solve | None:
        scales, regularisation, curvature, delta = self._sizes
        data = self._matrix.data.copy()
        data[self._upper] -= (1 - self._SHARE_OF_RHO) * regularisation[: len(self._upper)]
        data[self._lower] = -self._DELTA * scales.rows**2 / scales.objective
        scale = np.sqrt(np.concatenate([1 / curvature, settings.DUAL_REGULARISATION / delta]))
        return self._pivoting.solver(data, scale, threshold)


def _eliminations(lifting: Lifting) -> list[tuple[Array, Array]]:
    """Return stages of variables to eliminate before factoring, each with the row that defines it.

    A short form, or the slack of a short inequality, couples only a few variables. Where there are
    many, as under the norms of a minimax, the condensed system is a small part of the whole, and
    its free variables have a proper pivot instead of only ρ.
    """
    problem, forms, slacks = lifting.problem, lifting.form_count, lifting.inequalities.slacks
    size = int(problem.free.sum()) + problem.height
    if size <= _SMALL_SYSTEM or not (problem.cones.cone_count or len(slacks)):
        return []
    lengths = np.diff(problem.E.indptr)
    lengths = lengths + np.bincount(problem.jacobian_pattern[0], minlength=problem.height)
    of_forms, of_slacks = lengths[:forms], lengths[lifting.inequality_rows]
    free_forms = problem.free[lifting.form_variables]
    longest = 1 + (_SHORT_ROW_IF_TALL if forms + len(slacks) >= _TALL * lifting.n else _SHORT_ROW)
    # Dense rows all go, if there are enough of them to leave one dense matrix.
    candidates = np.append(of_forms[free_forms], of_slacks)
    if candidates.sum() >= DENSE * (size - len(candidates)) * (size - 2 * len(candidates)):
        longest = size
    short_forms = np.flatnonzero((of_forms <= longest) & free_forms)
    short_slacks = np.flatnonzero(of_slacks <= longest + 3)  # which also have D, 1 and the excess
    if 2 * (len(short_forms) + len(short_slacks)) < _LEAST_ELIMINATED * size:
        return []
    stages = [
        (lifting.form_variables.start + short_forms, short_forms),
        (slacks[short_slacks], lifting.inequality_rows.start + short_slacks),
    ]
    return [stage for stage in stages if len(stage[0])]


def _constant_part(E: scipy.sparse.csr_array, number: Array, count: int) -> scipy.sparse.csr_array:
    """Return [[0, Eᵀ], [E, 0]] with sorted rows, for the `count` columns that have a number."""
    columns = number.astype(E.indices.dtype)[E.indices]
    kept = (columns >= 0) & (E.data != 0)
    starts = np.append(0, np.cumsum(kept))[E.indptr].astype(E.indptr.dtype)
    below = scipy.sparse.csr_array((E.data[kept], columns[kept], starts), (E.shape[0], count))
    above = below.tocsc()
    data = np.concatenate([above.data, below.data])
    indices = np.concatenate([above.indices + count, below.indices])
    starts = np.concatenate([above.indptr[:-1], below.indptr.astype(np.int64) + below.nnz])
    return compact(scipy.sparse.csr_array((data, indices, starts), (count + E.shape[0],) * 2))
