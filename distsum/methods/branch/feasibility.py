"""Feasibility of the points that LPs propose: of the linear rows, and the denominators' signs."""

from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import lsqr

from distsum.compiled.products import least_on_box, product_size, values_at
from distsum.core.tolerances import EPSILON, PRIMAL_FEASIBILITY
from distsum.core.types import Array, Matrix
from distsum.inputs.arrays import dense
from distsum.methods.branch.matrices import fast_stack, scaled
from distsum.prepare.presolved import PresolvedProblem
from distsum.sets.region import FeasibleRegion

ROW_TOLERANCE = PRIMAL_FEASIBILITY / 4  # the greatest violation of a row, relative to its terms
# A bound beyond this multiple of a variable's typical size magnifies rounding errors too much to
# prove anything with, so it counts as infinite.
LARGE_BOUND = 1e6
_MAX_DENSE_ENTRIES = 100_000  # a larger repair is solved iteratively
# Of its terms: in a smaller denominator, an LP's feasibility tolerance is a noticeable error.
_SMALL_DENOMINATOR = 1e-5
# A direct solve takes rows for dependent if a singular value is below this share of the largest.
_RANK_TOLERANCE = 1e-10
# An iterative solve need not be more exact, since the next round of the repair corrects its error.
_LSQR_TOLERANCE, _LSQR_ITERATIONS = 1e-8, 200
_DENOMINATOR_ROUNDING = 4 * EPSILON  # of its terms: by this a denominator may undercut its minimum


def is_bounded(presolved: PresolvedProblem) -> bool:
    """Return whether every variable has stated or implied bounds of moderate size."""
    return bool((np.abs(presolved.region.implied_box) <= LARGE_BOUND * presolved.scale).all())


class FeasibilityRepair:
    """Removes the violations of linear rows that an LP's feasibility tolerance leaves."""

    def __init__(self, region: FeasibleRegion, scale: Array) -> None:
        self._lb, self._ub, self._scale = region.lb, region.ub, scale
        self._rows = fast_stack([region.A_ub, region.A_eq])
        self._magnitudes = abs(self._rows)
        self._sides = np.concatenate([region.b_ub, region.b_eq])
        self._is_equality = np.arange(len(self._sides)) >= len(region.b_ub)

    def feasible_point(self, x: Array) -> Array | None:
        """Return x itself if it satisfies the rows, or else a point near it that does, or None.

        x must be within its bounds.
        """
        if self._is_feasible(x):
            return x
        # A row whose terms are all mere noise can be satisfied only by exact zeros.
        x = np.clip(np.where(np.abs(x) < ROW_TOLERANCE * self._scale, 0.0, x), self._lb, self._ub)
        for _ in range(3):  # a step can run into a bound, or violate another row
            x = np.clip(x + self._step(x), self._lb, self._ub)
            if self._is_feasible(x):
                return x
        return None

    def _residuals(self, x: Array) -> tuple[Array, Array]:
        """Return Ax − b, and the rows' terms |A||x| + |b|."""
        return self._rows @ x - self._sides, self._magnitudes @ np.abs(x) + np.abs(self._sides)

    def _is_feasible(self, x: Array) -> bool:
        residuals, terms = self._residuals(x)
        violations = np.where(self._is_equality, abs(residuals), residuals)
        return bool((violations <= ROW_TOLERANCE * terms).all())

    def _step(self, x: Array) -> Array:
        """Return the d of least ‖d/x‖ that zeroes the residuals of the active rows.

        Variables at a bound stay there.
        """
        residuals, terms = self._residuals(x)
        is_active = self._is_equality | (residuals > -ROW_TOLERANCE * terms)
        active = np.flatnonzero(is_active & (terms > 0) & np.isfinite(terms))
        free = np.flatnonzero((x > self._lb) & (x < self._ub) & (x != 0))
        sizes = np.abs(x[free])
        matrix = scaled(scaled(self._rows[active][:, free], sizes[None]), 1 / terms[active, None])
        target = -residuals[active] / terms[active]
        if len(active) * len(free) < _MAX_DENSE_ENTRIES:
            relative = np.linalg.lstsq(dense(matrix), target, rcond=_RANK_TOLERANCE)[0]
        else:
            relative = lsqr(
                matrix,
                target,
                atol=_LSQR_TOLERANCE,
                btol=_LSQR_TOLERANCE,
                iter_lim=_LSQR_ITERATIONS,
            )[0]
        step = np.zeros(len(x))
        step[free] = sizes * relative
        return step


class _AffineDenominators(NamedTuple):
    """The denominators sign·(Ax + b), which are at least 0 on the feasible set."""

    A: Matrix
    b: Array
    sign: Array
    minimum: Array  # over the feasible set: 0 if that is zero to rounding, NaN until it is needed


class Denominators:
    """How near the affine denominators come to zero, for those that intervals do not keep away."""

    def __init__(self, presolved: PresolvedProblem) -> None:
        self._presolved = presolved
        self._near_zero: list[_AffineDenominators] = []
        self._are_affine = True
        for part in presolved.block.parts:
            form = None if part.denominator is None else part.denominator.sign_form()
            if form is None:
                self._are_affine &= part.denominator is None
                continue
            sign = part.denominator_sign
            least = least_on_box(form.A, sign, *presolved.region.implied_box) + sign * form.b
            rows = np.flatnonzero(~(least > _SMALL_DENOMINATOR * np.abs(form.b)))
            if rows.size:
                unknown = np.full(len(rows), np.nan)
                self._near_zero.append(
                    _AffineDenominators(form.A[rows], form.b[rows], sign[rows], unknown)
                )

    def are_away_from_zero(self) -> bool:
        """Return whether all denominators are affine, and well away from zero on the whole set."""
        if not self._are_affine:
            return False
        for group in self._near_zero:
            terms = product_size(group.A, self._presolved.scale) + np.abs(group.b)
            for i, size in enumerate(terms):
                if not self._minimum(group, i) > _SMALL_DENOMINATOR * size:
                    return False
        return True

    def are_nonzero_at(self, x: Array) -> bool:
        """Return False if one is zero to rounding at x, or is small because x violates a row."""
        for group in self._near_zero:
            values = group.sign * values_at(group.A, group.b, x)
            terms = product_size(group.A, x) + np.abs(group.b)
            for i in np.flatnonzero(values <= _SMALL_DENOMINATOR * terms).tolist():
                minimum = self._minimum(group, i)
                least = (
                    minimum - _DENOMINATOR_ROUNDING * terms[i]
                    if minimum
                    else ROW_TOLERANCE * terms[i]
                )
                if not values[i] > least:
                    return False
        return True

    def _minimum(self, group: _AffineDenominators, i: int) -> float:
        if np.isnan(group.minimum[i]):
            a, b = group.sign[i] * dense(group.A[i : i + 1])[0], group.sign[i] * group.b[i]
            group.minimum[i] = self._presolved.activity.program.clearance(a, b)
        return float(group.minimum[i])
