"""How near the affine denominators come to zero on the set, where rounding makes that matter."""

from typing import NamedTuple

import numpy as np

from distsum.compiled.products import least_on_box, product_size, values_at
from distsum.core.types import Array, Matrix
from distsum.inputs.arrays import dense
from distsum.methods.branch.mending import FEASIBLE
from distsum.prepare.presolved import PresolvedProblem

_CANCELLED = 1e-5  # of its terms: in a smaller denominator, the tolerance of an LP shows
_ROUNDING = 1e-15  # of its terms


class _Rows(NamedTuple):
    A: Matrix
    b: Array
    side: Array
    least: Array  # of side · (Ax + b) on the set; 0 if that may be 0, and NaN until it is needed


class Denominators:
    def __init__(self, whole: PresolvedProblem) -> None:
        self._whole, self._doubtful, self._affine = whole, [], True
        for part in whole.block.parts:
            form = None if part.denominator is None else part.denominator.sign_form()
            if form is None:
                self._affine &= part.denominator is None
                continue
            least = (
                least_on_box(form.A, part.denominator_sign, *whole.region.implied_box)
                + part.denominator_sign * form.b
            )
            rows = np.flatnonzero(~(least > _CANCELLED * np.abs(form.b)))
            if rows.size:
                unknown = np.full(len(rows), np.nan)
                self._doubtful.append(
                    _Rows(form.A[rows], form.b[rows], part.denominator_sign[rows], unknown)
                )

    def are_clear(self) -> bool:
        """Whether they are all affine, and well away from zero."""
        for rows in self._doubtful if self._affine else ():
            terms = product_size(rows.A, self._whole.scale) + np.abs(rows.b)
            if not all(self._least(rows, i) > _CANCELLED * size for i, size in enumerate(terms)):
                return False
        return self._affine

    def are_sound_at(self, x: Array) -> bool:
        """False if one cannot be told from zero, or is small only because x misses a row."""
        for rows in self._doubtful:
            values = rows.side * values_at(rows.A, rows.b, x)
            terms = product_size(rows.A, x) + np.abs(rows.b)
            for i in np.flatnonzero(values <= _CANCELLED * terms).tolist():
                least = self._least(rows, i)
                if not values[i] > (least - _ROUNDING * terms[i] if least else FEASIBLE * terms[i]):
                    return False
        return True

    def _least(self, rows: _Rows, i: int) -> float:
        if np.isnan(rows.least[i]):
            a, b = rows.side[i] * dense(rows.A[i : i + 1])[0], rows.side[i] * rows.b[i]
            rows.least[i] = self._whole.activity.program.clearance(a, b)
        return float(rows.least[i])
