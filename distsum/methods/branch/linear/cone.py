"""LPs over the cone of the homogeneous form, in which t or one denominator can be fixed at 1."""

import numpy as np

from distsum.core.types import Array
from distsum.methods.branch.linear.lp import LPResult, SafeLP, propagated_bounds
from distsum.methods.branch.linear.problem import HomogeneousForm
from distsum.methods.branch.matrices import fast_stack


class ConeLP:
    """The cone, with optional rows nᵢ ≤ capᵢ·dᵢ that cap the ratios.

    Fixing dᵢ at 1 makes ratio i linear (Charnes and Cooper 1962). So these LPs are exact even where
    a denominator vanishes or grows without limit, where McCormick's inequalities say nothing.
    """

    def __init__(self, form: HomogeneousForm) -> None:
        self._form = form
        matrix, is_equality, lower, upper = form.constraints(homogenised=True)
        lower[form.r] = upper[form.r] = 0.0
        self._matrix, self._is_equality = matrix, is_equality
        self._implied: dict[int, tuple[Array, Array]] = {}  # by the column that is fixed
        self._t_and_d = np.append(form.t, form.d)
        height = len(is_equality)
        cap_rows = height + np.arange(form.m)
        self.lp = SafeLP(
            fast_stack([matrix, np.zeros((form.m, form.columns))]),
            np.zeros(height + form.m),
            np.append(is_equality, np.zeros(form.m, dtype=bool)),
            (lower, upper),
            parameters=(np.tile(cap_rows, 2), np.concatenate([form.n, form.d])),
            sifted=(height - 2 * form.m, form.t),
        )

    def minimise_ratio(self, i: int) -> LPResult:
        self._fix(self._form.d[i])
        return self._minimise(self._form.n[i], 1.0)

    def denominator_bound(self) -> float:
        """Return an upper bound on the sum of the denominators over the polyhedron."""
        self._fix(self._form.t)
        return -self._minimise(self._form.d, -1.0).bound

    def finite_point(self) -> Array | None:
        """Return some z with t = 1."""
        self._fix(self._form.t)
        return self._z_of(self._minimise(self._form.d, 1.0))

    def attaining_point(self, caps: Array, d: Array) -> Array | None:
        """Return the z of greatest t ≤ 1 with ratios at most `caps` and denominators at least d."""
        self._restrict(np.append(0.0, d), np.append(1.0, np.full(len(d), np.inf)), caps)
        return self._z_of(self._minimise(self._form.t, -1.0))

    def ray_near(self, z: Array, width: float) -> Array | None:
        """Return the ray that minimises the objective's linearisation at z.

        Its denominators differ from those of z by at most `width` times the largest.
        """
        form = self._form
        n, d = form.numerators @ z, form.denominators @ z
        margin = width * d.max()
        self._restrict(np.append(0.0, np.maximum(d - margin, 0)), np.append(0.0, d + margin), None)
        cost = np.zeros(form.columns)
        cost[form.n] = form.weights / np.maximum(d, margin)
        cost[form.d] = -cost[form.n] * n / d
        return self._z_of(self.lp.solve(cost / np.abs(cost).max()))

    def _fix(self, column: int) -> None:
        """Fix t or one denominator at 1, and leave the others free."""
        is_fixed = self._t_and_d == column
        self._restrict(is_fixed.astype(float), np.where(is_fixed, 1.0, np.inf), None)
        if column not in self._implied:
            bounds = self.lp.lower, self.lp.upper
            # The few rows that define n and d go first, since they often bound everything.
            for rows in (slice(-2 * self._form.m, None), slice(None)):
                is_equality = self._is_equality[rows]
                sides = np.zeros(len(is_equality))
                bounds = propagated_bounds(self._matrix[rows], sides, is_equality, *bounds)
            self._implied[column] = bounds
        self.lp.set_implied_bounds(*self._implied[column])

    def _restrict(self, lower: Array, upper: Array, caps: Array | None) -> None:
        """Set the bounds of (t, d), and the caps."""
        self.lp.set_bounds(self._t_and_d, lower, upper)
        self.lp.set_implied_bounds(self.lp.lower, self.lp.upper)
        caps = np.full(self._form.m, np.inf) if caps is None else caps
        is_capped = np.isfinite(caps)
        self.lp.set_parameters(np.append(is_capped.astype(float), np.where(is_capped, -caps, 0.0)))

    def _minimise(self, columns: Array | int, sign: float) -> LPResult:
        cost = np.zeros(self._form.columns)
        cost[columns] = sign
        return self.lp.solve(cost)

    def _z_of(self, result: LPResult) -> Array | None:
        return None if result.point is None else result.point[self._form.z]
