"""The change of the optimal value for a unit rise of each limit, from a method's multipliers.

With g the gradient, the multipliers y must leave r = g + Aᵀy + … to the bounds alone. Where they do
not, because presolve took a row away or the method has none, an LP over binding rows finds them.
"""

from dataclasses import replace

import numpy as np

from distsum.certificates.certificate import Certificate
from distsum.compiled.products import column_sums, product, product_size
from distsum.core.types import Array
from distsum.driver.audit import duality
from distsum.driver.audit.verdict import Verdict
from distsum.driver.curved_prices import fitted
from distsum.inputs.arrays import entries
from distsum.prepare.evaluator import Derivatives, Linearisation, PartEvaluation, PointEvaluation
from distsum.prepare.original import OriginalProblem
from distsum.sets.lp import LinearProgram
from distsum.sets.multipliers import Multipliers, NormSubgradients
from distsum.sets.region import FeasibleRegion

_NEAR = 1e-5  # of a variable's or a row's reach: a slack this small may be binding
# What is left of a slope is measured against the terms that cancel in it, and against the objective
# over the variable's reach. Beyond these shares, the rows that presolve took are given their
# multipliers; all rows are fitted anew; and the multipliers are not reported.
_EXACT, _ROUGH, _USABLE = 1e-6, 1e-4, 1e-2
_ROUNDING = 1e-12  # of the same: a multiplier that does less is 0
_MOST_ENTRIES = 100_000  # in the rows of that LP, which must not outlast the solve


def shadow_prices(
    original: OriginalProblem, verdict: Verdict, certificate: Certificate, scale: Array, unit: float
) -> dict[str, Array] | None:
    """Collective, at an answer that the audit has accepted. None if they cannot be told."""
    at = verdict.at
    if at is None or (found := _objective(at, certificate, verdict.derivatives)) is None:
        return None
    objective, given = found
    reach = np.abs(at.x) + scale
    if not given.balls and given.nonlinear is None and original.region.entries <= _MOST_ENTRIES:
        with original.team.together():
            given = fitted(at, objective.gradient, reach, _NEAR) or given
    others = duality.weighted_constraints(at, replace(given, rows=0 * given.rows))
    with original.team.together():
        balance = _Balance(at, objective + others, reach, max(at.magnitude, unit))
        if (rows := balance.settled(given.rows)) is None:
            return None
        region, equalities = original.problem._region, len(original.region.b_eq)
        below = rows[equalities:]
        balls = np.zeros(len(region.balls))
        balls[: len(given.balls)] = [np.linalg.norm(normal) for normal in given.balls]
        falls = {
            "A_ub": below[: len(region.b_ub)],
            "A_eq": rows[:equalities],
            **balance.of_bounds(rows, region),
            "ball": balls,
            "inequalities": _of_inequalities(original, at, below, given.nonlinear),
        }
    return {kind: -original.sign * fall + 0.0 for kind, fall in falls.items()}


def _objective(
    at: PointEvaluation, certificate: Certificate, slopes: Derivatives | None
) -> tuple[Linearisation, Multipliers] | None:
    """Its tangent, with the multipliers in its units. Of a minimax, a mean of the components'."""
    original = at.original
    if original.team.any(not all(rows.part.numerator.differentiable for rows in at.parts))[0]:
        return None
    weights = original.block.joined([np.abs(rows.df_dr / rows.D) for rows in at.parts])
    given, kinks = certificate.multipliers, certificate.kinks
    if certificate.weights is not None and given is not None:
        own = np.maximum(certificate.weights, 0)
        if not 0 < (unit := original.layout.total(np.where(own > 0, own / weights, 0.0))) < np.inf:
            return None
        weights = own / unit
        given = replace(
            given,
            rows=given.rows / unit,
            balls=tuple(normal / unit for normal in given.balls),
            nonlinear=None if given.nonlinear is None else given.nonlinear / unit,
        )
    elif original.problem._is_minimax and original.layout.m > 1:
        return None
    if original.team.any(any(_at_unknown_kink(rows, kinks, at) for rows in at.parts))[0]:
        return None
    if slopes is None or certificate.weights is not None:
        plane = at.linearised_residuals(weights, kinks, [np.nan_to_num(p.ratio) for p in at.parts])
    else:
        plane = (
            None
            if slopes.infinite
            else Linearisation(0.0, slopes.gradient, 0.0, slopes.gradient_magnitude)
        )
    if plane is None or not np.isfinite(plane.gradient).all():
        return None
    return plane, given or Multipliers(np.zeros(original.region.rows))


def _at_unknown_kink(rows: PartEvaluation, kinks: NormSubgradients, at: PointEvaluation) -> bool:
    """There the slope that the norm happens to have at x is not the one that balances."""
    for j, (_, atom, z, local) in enumerate(rows.terms):
        if atom.term.kinked and (rows.part.first, j) not in kinks and (form := atom.term.inner()):
            size = (product_size(form.A, at.x) + np.abs(form.b)).reshape(z.shape).sum(axis=1)
            worth = np.abs(atom.scattered(np.abs(rows.df_dr / rows.D))) * local.value
            if (
                local.value <= np.where(worth <= _NEAR * at.magnitude, _NEAR, _NEAR**2) * size
            ).any():
                return True
    return False


class _Balance:
    """`plane` is the objective with all constraints but the rows and bounds."""

    def __init__(
        self, at: PointEvaluation, plane: Linearisation, reach: Array, size: float
    ) -> None:
        self._region = region = at.original.region
        self._x, self._plane, self._reach, self._size = at.x, plane, reach, size or 1.0
        self._at_lb, self._at_ub = self._at_edges(region.lb, region.ub)
        self._row_reach = product_size(region.A_ub, reach)
        self._last: tuple[Array, tuple[Array, Array]] | None = None
        self._slack = (region.b_ub - product(region.A_ub, at.x)) / self._row_reach

    def settled(self, rows: Array) -> Array | None:
        region, equalities = self._region, len(self._region.b_eq)
        rows = rows.copy()
        # An interior-point method leaves a little on every row.
        share = rows[equalities:] * self._row_reach / self._size
        rows[equalities:] *= (share > 0) & ((share > self._slack) | (self._slack <= _EXACT))
        binding = np.append(np.ones(equalities, bool), self._slack <= _NEAR)
        if binding.any() and self._left(rows) > _EXACT:
            # Rows that presolve made bounds, or that leave their variables no room.
            loose = 1.0 * ~np.logical_or(*self._at_edges(*region.implied_box))
            counts = np.concatenate([product_size(A, loose) for A in (region.A_eq, region.A_ub)])
            rows = self._mended(rows, binding & (rows == 0) & (counts == 0))
        if binding.any() and self._left(rows) > _ROUGH:
            rows = self._mended(rows, binding)
        reach = np.append(product_size(region.A_eq, self._reach), self._row_reach)
        rows *= np.abs(rows) * reach > _ROUNDING * self._size
        return rows if self._left(rows) <= _USABLE else None

    def of_bounds(self, rows: Array, given: FeasibleRegion) -> dict[str, Array]:
        """By how much f falls as each rises. A term's domain is not among the given bounds."""
        slope, force = self._reduced(rows)
        at_lb, at_ub = self._at_edges(given.lb, given.ub)
        slope = np.where(np.abs(slope) > _ROUNDING * force, slope, 0.0)
        return {"lb": -np.maximum(slope, 0) * at_lb, "ub": -np.minimum(slope, 0) * at_ub}

    def _at_edges(self, lb: Array, ub: Array) -> tuple[Array, Array]:
        return self._x - lb <= _NEAR * self._reach, ub - self._x <= _NEAR * self._reach

    def _reduced(self, rows: Array) -> tuple[Array, Array]:
        """The slope that these multipliers leave, and the size of its terms."""
        if self._last is not None and np.array_equal(rows, self._last[0]):
            return self._last[1]
        region, slope, force = self._region, self._plane.gradient, self._plane.gradient_magnitude
        for A, y in zip(
            (region.A_eq, region.A_ub), np.split(rows, [len(region.b_eq)]), strict=True
        ):
            if y.any():
                sums, sizes = column_sums(A, y)
                slope, force = slope + sums, force + sizes
        self._last = rows.copy(), (slope, force)
        return slope, force

    def _left(self, rows: Array) -> float:
        """The largest share of a slope that no bound holds back."""
        slope, force = self._reduced(rows)
        held = np.where(slope > 0, self._at_lb, self._at_ub)
        return float((np.abs(slope) * ~held / (force + self._size / self._reach)).max())

    def _mended(self, rows: Array, chosen: Array) -> Array:
        """The chosen rows' multipliers are the duals of the best short step that they allow."""
        region, reach = self._region, self._reach
        equal, below = (np.flatnonzero(part) for part in np.split(chosen, [len(region.b_eq)]))
        A_eq, A_ub = region.A_eq[equal], region.A_ub[below]
        if not chosen.any() or entries(A_eq) + entries(A_ub) > _MOST_ENTRIES:
            return rows
        box = -reach * ~self._at_lb, reach * ~self._at_ub
        steps = FeasibleRegion(*box, A_ub, np.zeros(len(below)), A_eq, np.zeros(len(equal)))
        mended = rows * ~chosen
        solution = LinearProgram(steps, reach).minimise(self._reduced(mended)[0], cold=True)
        if solution.x is None or solution.multipliers is None:
            return rows
        mended[chosen] = -solution.multipliers
        mended[len(region.b_eq) :] = np.maximum(mended[len(region.b_eq) :], 0)
        return mended if self._left(mended) < self._left(rows) else rows


def _of_inequalities(
    original: OriginalProblem, at: PointEvaluation, below: Array, curved: Array | None
) -> Array:
    """By how much f falls as each level rises. `below` are the multipliers of all the rows."""
    falls = []
    for placed in original.inequalities:
        for k, rows in enumerate(PointEvaluation(placed.alone, at.calls, at.x).parts):
            weights = np.zeros(m := rows.part.numerator.m)
            if (own := placed.rows[k]) is not None:
                weights += below[own].reshape(-1, m).sum(axis=0) / _inner_slope(rows)
            if curved is not None and placed.curved is not None:
                weights += np.maximum(curved[placed.curved + rows.part.first :][:m], 0)
            # The weights are those of ±(N − level·D), which changes by |D/rise| for each unit.
            falls.append(
                np.where(weights > 0, rows.part.goal * weights * abs(rows.D / rows.df_dr), 0)
            )
    return np.concatenate([[], *falls])


def _inner_slope(rows: PartEvaluation) -> Array | float:
    """φ(a·x) ≤ level is stated as a row in a·x, which changes more slowly by this factor."""
    if rows.part.denominator is not None or rows.part.numerator.kinked:
        return 1.0
    return np.abs(rows.terms[0].local.gradient[:, 0])
