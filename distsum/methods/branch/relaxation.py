"""The McCormick LP of a box of ratios and denominators."""

import numpy as np

from distsum._types import Array
from distsum.methods.branch.form import Form
from distsum.methods.branch.intervals import implied_bounds
from distsum.methods.branch.matrices import power_of_two, stack
from distsum.methods.branch.program import Answer, Program

# A box is an array of shape (2, 2, m), indexed by [LOW or HIGH, RATIO or DENOMINATOR, i].
LOW, HIGH = 0, 1
RATIO, DENOMINATOR = 0, 1


class Relaxation:
    """Minimise weights·r with each nᵢ = rᵢ dᵢ relaxed to two planes over the box.

    For the corners (a, b) = (low r, high d) and (high r, low d), (r - a)(d - b) ≤ 0 gives
    n ≤ a d + b r - a b. Together they are the convex envelope of n / d.

    The ratios do not depend on the length of z, so the LP needs one slice through the cone:
    chart·d = 1, or t = 1 if the chart is all zero. On the first, every denominator is bounded, and
    their common growth, which the envelope would pay for, is gone.
    """

    def __init__(self, form: Form, chart: Array, root: Array) -> None:
        self._form = form
        projective = bool(chart.any())
        matrix, equal, lower, upper = form.constraints(projective)
        optional = len(equal) - 2 * form.m
        self._boxed = np.concatenate([form.r, form.d])
        self._lifted = np.concatenate([form.r, form.d, form.n])
        lower[self._boxed], upper[self._boxed] = root.reshape(2, -1)

        self._unit = float(form.weights.max())  # of the LP's objective
        self._cost = np.zeros(form.columns)
        self._cost[form.r] = form.weights / self._unit
        further = np.zeros((2 + 2 * form.m, form.columns))
        further[0, form.d] = chart
        further[1] = self._cost
        self._cutoff_row = np.array([len(equal) + 1])
        self._planes = len(equal) + 2 + np.arange(len(further) - 2)
        matrix = stack([matrix, further])
        sides = np.zeros(matrix.shape[0])
        sides[len(equal)] = float(projective)
        equal = np.append(equal, np.arange(len(further)) == 0)

        least, most = lower.copy(), upper.copy()
        least[self._lifted], most[self._lifted] = _with_numerators(root)
        for rows in (slice(optional, self._cutoff_row[0]), slice(self._cutoff_row[0])):
            if not np.isfinite([least, most]).all():
                least, most = implied_bounds(matrix[rows], sides[rows], equal[rows], least, most)
        columns = np.concatenate([np.tile(part, 2) for part in (form.n, form.d, form.r)])
        self.program = Program(
            matrix,
            sides,
            equal,
            (lower, upper),
            slots=(np.tile(self._planes, 3), columns),
            optional=(optional, form.t),
        )
        self.program.assume(least, most)

    def set_box(self, box: Array) -> None:
        a, b = box[:, RATIO], box[::-1, DENOMINATOR]
        # Dividing by the denominator makes HiGHS's tolerance one on the ratio.
        factor = 1 / power_of_two(np.maximum(box[HIGH, DENOMINATOR], 1e-6))
        self.program.set_slots(np.vstack([factor, factor, -factor * a, -factor * b]).ravel())
        self.program.set_sides(self._planes, (-factor * a * b).ravel())
        self.program.set_bounds(self._boxed, box[LOW].ravel(), box[HIGH].ravel())
        self.program.assume_for(self._lifted, *_with_numerators(box))
        self._ceiling = float(self._form.weights @ box[HIGH, RATIO])

    def least_sum(self, enough: float) -> Answer:
        """A bound on the objective in the box."""
        self._set_cutoff(self._ceiling + self._unit)
        answer = self.program.solve(self._cost, enough / self._unit)
        reduced = None if answer.reduced is None else answer.reduced * self._unit
        return answer._replace(bound=answer.bound * self._unit, reduced=reduced)

    def extreme(self, side: int, kind: int, i: int, cutoff: float) -> Answer:
        """How far one side of the box can move in, losing no value below the cutoff.

        The answer's bound is on the ratio or denominator for LOW, and on its negative for HIGH.
        """
        self._set_cutoff(cutoff)
        cost = np.zeros(self._form.columns)
        cost[self._boxed[kind * self._form.m + i]] = 1.0 if side == LOW else -1.0
        return self.program.solve(cost)

    def coordinates(self, vector: Array) -> Array:
        """The entries of an LP's vector that belong to the box, with shape (2, m)."""
        return vector[self._boxed].reshape(2, -1)

    def _set_cutoff(self, cutoff: float) -> None:
        self.program.set_sides(self._cutoff_row, np.array([cutoff / self._unit]))


def _with_numerators(box: Array) -> tuple[Array, Array]:
    """The bounds of (r, d, n) in a box."""
    least = (box[LOW, RATIO] * box[:, DENOMINATOR]).min(axis=0)
    most = (box[HIGH, RATIO] * box[:, DENOMINATOR]).max(axis=0)
    return np.concatenate([box[LOW].ravel(), least]), np.concatenate([box[HIGH].ravel(), most])
