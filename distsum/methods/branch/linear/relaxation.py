"""The McCormick LP of a box of ratios and denominators."""

import numpy as np

from distsum.core.types import Array
from distsum.methods.branch.linear.form import Form
from distsum.methods.branch.linear.program import Answer, Program, proof_bounds
from distsum.methods.branch.matrices import fast_stack
from distsum.sets.lp import power_of_two

# A box is an array of shape (2, 2, m), indexed by [LOW or HIGH, RATIO or DENOMINATOR, i].
LOW, HIGH = 0, 1
RATIO, DENOMINATOR = 0, 1
VANISHING = 1e-6  # a denominator this small leaves its ratio almost free in the LP


class Relaxation:
    """Minimise weights·r with each nᵢ = rᵢ dᵢ relaxed to two planes over the box.

    For the corners (a, b) = (low r, high d) and (high r, low d), (r - a)(d - b) ≤ 0 gives
    n ≤ a d + b r - a b. Together they are the convex envelope of n / d.

    The ratios do not depend on the length of z, so the LP needs one slice through the cone:
    chart·d = 1, or t = 1 if the chart is all zero. On the first, every denominator is bounded, and
    their common growth, which the envelope would pay for, is gone.
    """

    def __init__(self, form: Form, chart: Array, root: Array) -> None:
        self._form, self._chart, self._root = form, chart, root
        self._boxed = np.concatenate([form.r, form.d])
        self._lifted = np.concatenate([form.r, form.d, form.n])
        self._unit = float(form.weights.max())  # of the LP's objective
        self._cost = np.zeros(form.columns)
        self._cost[form.r] = form.weights / self._unit
        self._cuts: dict[tuple[int, ...], float] = {}
        self.program = self._build()

    def _build(self) -> Program:
        """The rows are the form's, the chart, the cutoff, the planes, and the cuts."""
        form = self._form
        projective = bool(self._chart.any())
        matrix, equal, lower, upper = form.constraints(projective)
        lower[self._boxed], upper[self._boxed] = self._root.reshape(2, -1)
        height = len(equal)
        self._cutoff_row = np.array([height + 1])
        self._planes = height + 2 + np.arange(2 * form.m)
        self._cut_rows = self._planes[-1] + 1 + np.arange(len(self._cuts))
        further = np.zeros((2 + 2 * form.m + len(self._cuts), form.columns))
        further[0, form.d] = self._chart
        further[1] = self._cost
        for row, members in zip(self._cut_rows - height, self._cuts, strict=True):
            columns = form.r[list(members)]
            further[row, columns] = -self._cost[columns]
        matrix = fast_stack([matrix, further])
        sides = np.zeros(matrix.shape[0])
        sides[height] = float(projective)
        equal = np.append(equal, np.arange(len(further)) == 0)

        least, most = lower.copy(), upper.copy()
        least[self._lifted], most[self._lifted] = _with_numerators(self._root)
        optional = height - 2 * form.m
        for rows in (slice(optional, height + 1), slice(height + 1)):  # the cheap rows first
            least, most = proof_bounds(matrix[rows], sides[rows], equal[rows], least, most)
        columns = np.concatenate([np.tile(part, 2) for part in (form.n, form.d, form.r)])
        slots = np.tile(self._planes, 3), columns
        program = Program(matrix, sides, equal, (lower, upper), slots, (optional, form.t))
        program.assume(least, most)
        return program

    def cut(self, members: tuple[int, ...], bound: float) -> bool:
        """Use a lower bound on the sum of some ratios from the next box on. True if it is news."""
        if not bound > self._cuts.get(members, -np.inf):
            return False
        self._cuts[members] = bound
        if len(self._cuts) > len(self._cut_rows):
            deadline = self.program.deadline
            self.program = self._build()
            self.program.deadline = deadline
        self.program.set_sides(self._cut_rows, -np.array([*self._cuts.values()]) / self._unit)
        return True

    def set_box(self, box: Array) -> None:
        a, b = box[:, RATIO], box[::-1, DENOMINATOR]
        # Dividing by the denominator makes HiGHS's tolerance one on the ratio.
        factor = 1 / power_of_two(np.maximum(box[HIGH, DENOMINATOR], VANISHING))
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
