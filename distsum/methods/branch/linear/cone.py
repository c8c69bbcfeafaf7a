"""LPs over the cone of the problem, in which any one denominator can be fixed at 1."""

import numpy as np

from distsum.core.types import Array
from distsum.methods.branch.linear.form import Form
from distsum.methods.branch.linear.program import Answer, Program, proof_bounds
from distsum.methods.branch.matrices import fast_stack


class Cone:
    """The cone of a form, with rows that can cap the ratios: nᵢ ≤ capᵢ dᵢ.

    Fixing dᵢ at 1 makes ratio i linear (Charnes and Cooper). So these LPs are exact even where a
    denominator vanishes or grows without limit, which is where the McCormick LP is blind.
    """

    def __init__(self, form: Form) -> None:
        self._form = form
        matrix, equal, lower, upper = form.constraints(projective=True)
        lower[form.r] = upper[form.r] = 0.0
        self._rows = matrix, equal
        self._implied: dict[int, tuple[Array, Array]] = {}
        self._sized = np.append(form.t, form.d)
        height = len(equal)
        caps = height + np.arange(form.m)
        self.program = Program(
            fast_stack([matrix, np.zeros((form.m, form.columns))]),
            np.zeros(height + form.m),
            np.append(equal, np.zeros(form.m, dtype=bool)),
            (lower, upper),
            slots=(np.tile(caps, 2), np.concatenate([form.n, form.d])),
            optional=(height - 2 * form.m, form.t),
        )

    def least_ratio(self, i: int) -> Answer:
        """The least value of ratio i."""
        self._fix(self._form.d[i])
        return self._minimise(self._form.n[i], 1.0)

    def greatest_denominators(self) -> float:
        """A bound on the sum of the denominators over the polyhedron."""
        self._fix(self._form.t)
        return -self._minimise(self._form.d, -1.0).bound

    def finite_point(self) -> Array | None:
        """Some z with t = 1."""
        self._fix(self._form.t)
        return self._point(self._minimise(self._form.d, 1.0))

    def attaining_point(self, caps: Array, d: Array) -> Array | None:
        """The z under the caps that is farthest from being a ray, with denominators at least d."""
        self._restrict(np.append(0.0, d), np.append(1.0, np.full(len(d), np.inf)), caps)
        return self._point(self._minimise(self._form.t, -1.0))

    def ray_near(self, z: Array, width: float) -> Array | None:
        """The ray that is best to first order at z, of those with nearly its denominators."""
        form = self._form
        n, d = form.numerators @ z, form.denominators @ z
        margin = width * d.max()
        self._restrict(np.append(0.0, np.maximum(d - margin, 0)), np.append(0.0, d + margin), None)
        cost = np.zeros(form.columns)
        cost[form.n] = form.weights / np.maximum(d, margin)
        cost[form.d] = -cost[form.n] * n / d
        return self._point(self.program.solve(cost / np.abs(cost).max()))

    def _fix(self, column: int) -> None:
        fixed = self._sized == column
        self._restrict(fixed * 1.0, np.where(fixed, 1.0, np.inf), None)
        if column not in self._implied:
            matrix, equal = self._rows
            bounds = self.program.lower, self.program.upper
            # The rows that define n and d are few, and often enough.
            for rows in (slice(-2 * self._form.m, None), slice(None)):
                sides = np.zeros(len(equal))[rows]
                bounds = proof_bounds(matrix[rows], sides, equal[rows], *bounds)
            self._implied[column] = bounds
        self.program.assume(*self._implied[column])

    def _restrict(self, lower: Array, upper: Array, caps: Array | None) -> None:
        """Set the bounds of (t, d), and the caps."""
        self.program.set_bounds(self._sized, lower, upper)
        self.program.assume(self.program.lower, self.program.upper)
        caps = np.full(self._form.m, np.inf) if caps is None else caps
        capped = np.isfinite(caps)
        self.program.set_slots(np.concatenate([capped * 1.0, np.where(capped, -caps, 0.0)]))

    def _minimise(self, columns: Array | int, sign: float) -> Answer:
        cost = np.zeros(self._form.columns)
        cost[columns] = sign
        return self.program.solve(cost)

    def _point(self, answer: Answer) -> Array | None:
        return None if answer.point is None else answer.point[self._form.z]
