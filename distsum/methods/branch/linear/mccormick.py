"""The LP of a node: the McCormick relaxation over a box of ratios and denominators."""

import numpy as np

from distsum.core.types import Array
from distsum.methods.branch.linear.lp import LPResult, SafeLP, propagated_bounds
from distsum.methods.branch.linear.problem import HomogeneousForm
from distsum.methods.branch.matrices import fast_stack
from distsum.sets.lp import power_of_two

# A box is an array of shape (2, 2, m), indexed by [LOW or HIGH, RATIO or DENOMINATOR, i].
LOW, HIGH = 0, 1
RATIO, DENOMINATOR = 0, 1
VANISHING = 1e-6  # a denominator this small leaves its ratio almost free in the LP


class McCormickLP:
    """Minimise weights·r, with each equation nᵢ = rᵢdᵢ relaxed to two inequalities.

    At the corners (a, b) = (low r, high d) and (high r, low d) of the box, (r − a)(d − b) ≤ 0 gives
    n ≤ ad + br − ab (McCormick 1976).

    The ratios do not depend on the length of z, so the LP needs only one slice through the cone.
    That is normalisation·d = 1, or t = 1 if the normalisation is all zero. The first bounds every
    denominator and removes their common growth, which would weaken the inequalities.
    """

    def __init__(self, form: HomogeneousForm, normalisation: Array, root_box: Array) -> None:
        self._form, self._normalisation, self._root_box = form, normalisation, root_box
        self._r_and_d = np.concatenate([form.r, form.d])
        self._r_d_and_n = np.concatenate([form.r, form.d, form.n])
        self._unit = float(form.weights.max())  # of the LP's objective
        self._cost = np.zeros(form.columns)
        self._cost[form.r] = form.weights / self._unit
        self._cuts: dict[tuple[int, ...], float] = {}  # lower bounds on sums of some ratios
        self.lp = self._build()

    def _build(self) -> SafeLP:
        """Return the LP. After the form's rows come normalisation, cutoff, McCormick and cuts."""
        form = self._form
        homogenised = bool(self._normalisation.any())
        matrix, is_equality, lower, upper = form.constraints(homogenised)
        lower[self._r_and_d], upper[self._r_and_d] = self._root_box.reshape(2, -1)
        height = len(is_equality)
        self._cutoff_row = np.array([height + 1])
        self._mccormick_rows = height + 2 + np.arange(2 * form.m)
        self._cut_rows = self._mccormick_rows[-1] + 1 + np.arange(len(self._cuts))
        further = np.zeros((2 + 2 * form.m + len(self._cuts), form.columns))
        further[0, form.d] = self._normalisation
        further[1] = self._cost
        for row, ratios in zip(self._cut_rows - height, self._cuts, strict=True):
            columns = form.r[list(ratios)]
            further[row, columns] = -self._cost[columns]
        matrix = fast_stack([matrix, further])
        sides = np.zeros(matrix.shape[0])
        sides[height] = float(homogenised)
        is_equality = np.append(is_equality, np.arange(len(further)) == 0)

        least, most = lower.copy(), upper.copy()
        least[self._r_d_and_n], most[self._r_d_and_n] = _with_numerators(self._root_box)
        polyhedron_rows = height - 2 * form.m
        for rows in (slice(polyhedron_rows, height + 1), slice(height + 1)):  # the cheap ones first
            least, most = propagated_bounds(
                matrix[rows], sides[rows], is_equality[rows], least, most
            )
        columns = np.concatenate([np.tile(part, 2) for part in (form.n, form.d, form.r)])
        parameters = np.tile(self._mccormick_rows, 3), columns
        lp = SafeLP(
            matrix, sides, is_equality, (lower, upper), parameters, (polyhedron_rows, form.t)
        )
        lp.set_implied_bounds(least, most)
        return lp

    def add_cut(self, ratios: tuple[int, ...], bound: float) -> bool:
        """Bound the weighted sum of these ratios from below, from the next `set_box` on.

        Return whether that is tighter than what was known.
        """
        if not bound > self._cuts.get(ratios, -np.inf):
            return False
        self._cuts[ratios] = bound
        if len(self._cuts) > len(self._cut_rows):
            deadline = self.lp.deadline
            self.lp = self._build()
            self.lp.deadline = deadline
        self.lp.set_sides(self._cut_rows, -np.array([*self._cuts.values()]) / self._unit)
        return True

    def set_box(self, box: Array) -> None:
        a, b = box[:, RATIO], box[::-1, DENOMINATOR]
        # Dividing by the denominator makes HiGHS's feasibility tolerance one on the ratio.
        factor = 1 / power_of_two(np.maximum(box[HIGH, DENOMINATOR], VANISHING))
        self.lp.set_parameters(np.vstack([factor, factor, -factor * a, -factor * b]).ravel())
        self.lp.set_sides(self._mccormick_rows, (-factor * a * b).ravel())
        self.lp.set_bounds(self._r_and_d, box[LOW].ravel(), box[HIGH].ravel())
        self.lp.narrow_implied_bounds(self._r_d_and_n, *_with_numerators(box))
        self._greatest_value = float(self._form.weights @ box[HIGH, RATIO])

    def minimise_objective(self, cutoff: float) -> LPResult:
        """Bound the objective over the box. The solve may end once the bound reaches the cutoff."""
        self._set_cutoff_row(self._greatest_value + self._unit)  # which makes that row inactive
        result = self.lp.solve(self._cost, cutoff / self._unit)
        costs = None if result.reduced_costs is None else result.reduced_costs * self._unit
        return result._replace(bound=result.bound * self._unit, reduced_costs=costs)

    def minimise_coordinate(self, side: int, kind: int, i: int, cutoff: float) -> LPResult:
        """Bound ratio or denominator i (side LOW) or its negative (HIGH), below the cutoff."""
        self._set_cutoff_row(cutoff)
        cost = np.zeros(self._form.columns)
        cost[self._r_and_d[kind * self._form.m + i]] = 1.0 if side == LOW else -1.0
        return self.lp.solve(cost)

    def box_coordinates(self, vector: Array) -> Array:
        """Return the ratios and denominators in an LP's vector, with shape (2, m)."""
        return vector[self._r_and_d].reshape(2, -1)

    def _set_cutoff_row(self, cutoff: float) -> None:
        self.lp.set_sides(self._cutoff_row, np.array([cutoff / self._unit]))


def _with_numerators(box: Array) -> tuple[Array, Array]:
    """Return the lower and the upper bounds of (r, d, n) in a box."""
    least = (box[LOW, RATIO] * box[:, DENOMINATOR]).min(axis=0)
    most = (box[HIGH, RATIO] * box[:, DENOMINATOR]).max(axis=0)
    return np.concatenate([box[LOW].ravel(), least]), np.concatenate([box[HIGH].ravel(), most])
