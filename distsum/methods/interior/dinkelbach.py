"""The level of a minimax, which moves after every interior-point step.

Component i is at most t where its ratio Nᵢ/Dᵢ is at most ρᵢ(t), the inverse of its outer function.
Write t = L + e for a *level* L, and let dᵢ be the value that Dᵢ had when L was set. To first order
in e the condition is

    Nᵢ − ρᵢ(L)·Dᵢ ≤ e·ρᵢ′·dᵢ,

which is convex. Minimising e is one iteration of Dinkelbach's method, with the normalisation of
Crouzeix, Ferland and Schaible (1985). A positive minimum proves that no x reaches L.

That method solves each subproblem to the end. Here L and d are reset after every Newton step, so
that one run does the work of several; this is our own heuristic. L is kept below t by about sᵀz, so
the multipliers converge to a proof for a level just below the optimum.
"""

from typing import NamedTuple

import numpy as np

from distsum.core.types import Array
from distsum.methods.interior import settings
from distsum.methods.interior.formulation.groups import GroupData
from distsum.methods.interior.formulation.lifting import Lifting
from distsum.methods.interior.formulation.problem import Values
from distsum.methods.interior.iterate import Iterate
from distsum.model.functions.chain import UNREACHABLE, Chain


class Level(NamedTuple):
    """A level L, and the coefficients that it gives the rows."""

    value: float  # L
    unit: float  # of the excess variable: t = L + unit·w[excess]
    coefficients: Array  # three rows: of D, of 1 and of the excess, in each inequality
    exact: Array  # a mask of the inequalities that state "component ≤ L" exactly
    denominators: Array  # |d|

    @property
    def excess_slopes(self) -> Array:
        """By how much a unit of the excess relaxes each row."""
        return -self.coefficients[2]


class LevelRows:
    """The components' rows in a lifted problem, which has the level that was last `activate`d."""

    def __init__(self, lifting: Lifting, groups: list[GroupData]) -> None:
        self._lifting, self._problem, self._reduce = (
            lifting,
            lifting.problem,
            lifting.problem.reduce,
        )
        rows, self._m = lifting.inequalities, lifting.excess_count
        self._rows = slice(lifting.inequality_rows.start, lifting.inequality_rows.start + self._m)
        self._slacks, self._slack_slopes = rows.slacks[: self._m], rows.slack_slopes[: self._m]

        # Find the places of the level's coefficients in the matrix of the terms' weights.
        assert self._problem.inequalities is not None
        self._matrix = matrix = self._problem.inequalities.weights
        height, width = matrix.shape
        keys = np.repeat(np.arange(height), np.diff(matrix.indptr)) * width + matrix.indices
        terms = np.array([rows.denominator_terms, rows.constant_terms, rows.excess_terms])
        self._places = keys.searchsorted(np.arange(self._m) * width + terms)

        counts = [len(group.numbers) for group in groups]
        ends = np.cumsum([0, *counts])
        self._outer = [
            (slice(first, end), Chain(group.factor, group.outers), group.sense)
            for first, end, group in zip(ends, ends[1:], groups, strict=False)
        ]
        self._sign = np.concatenate([group.denominator_sign for group in groups])
        self._sense = np.repeat([group.sense for group in groups], counts)
        self._has_outer = np.repeat([bool(group.outers) for group in groups], counts)
        self._any_outer = any(group.outers for group in groups)
        self._factor = rows.weights[: self._m] * self._sense * self._sign  # of N in its row
        # A row with a curved D is convex only if ρ has this sign.
        curvature = np.concatenate([group.denominator_curvature for group in groups])
        self._convex_sign = -np.sign(self._factor) * curvature

        # The outer functions alone keep the largest component between these values.
        lowest, highest = [], []
        for _, chain, sense in self._outer:
            no_limit = np.full(len(chain.factor), -np.inf)
            lowest.append(np.where(chain.factor, chain.least(no_limit, sense), 0))
            highest.append(-Chain(-chain.factor, chain.outers).least(no_limit, -sense))
        self.lowest = self._reduce.max(np.concatenate(lowest))
        self._highest = self._reduce.max(np.concatenate(highest))

    def activate(self, level: Level) -> None:
        """Write the level into the lifted problem, whose objective becomes t."""
        problem = self._problem
        self._matrix.data[self._places] = level.coefficients
        problem.cost, problem.constant = np.zeros(problem.width), level.value
        problem.cost[self._lifting.excess] = level.unit

    def no_level(self) -> Level:
        """Return a level with which each row is only its multiple of N, plus its slack."""
        return Level(0.0, 1.0, np.zeros((3, self._m)), np.zeros(self._m, bool), np.ones(self._m))

    def initial_level(self, values: Values, freedom: float) -> tuple[Level, Array]:
        """Return a level above all the components, and the w with the slacks that it leaves.

        `values` are for `no_level`, at a point with no excess and no slacks.
        """
        denominators, numerators = self._denominators(values), values.residual[self._rows]
        components = self._components(numerators / (self._factor * self._sign * denominators))
        components = np.append(components, self.lowest)
        finite = np.isfinite(components)
        components = components[finite] if self._reduce.any(finite) else np.zeros(1)
        worst = float(self._reduce.max(components))
        spread = max(worst - self._reduce.median(components), abs(worst) / 2) or 1.0
        value = worst + (min(freedom * spread, (self._highest - worst) / 2) or spread)
        unit = max(abs(value), spread)
        level = self._level(value, (value + worst) / 2, unit, denominators, numerators)
        return level, self._with_slacks(values, level, 0.0)

    def fixed_level(
        self, values: Values, best: Values, best_value: float, distance: float, unit: float
    ) -> tuple[Level, Array]:
        """Return a level this far below the best value, and its w, as `initial_level` does."""
        numerators = values.residual[self._rows]
        unit = max(abs(best_value), settings.LEAST_VALUE * unit)
        value = best_value - min(distance, (best_value - self.lowest) / 2)
        level = self._level(value, best_value, unit, self._denominators(best), numerators)
        slopes = level.excess_slopes
        needed = ((numerators - self._room(level, values, values.w)) / slopes)[slopes > 0]
        excess = 2 * self._reduce.max(needed, 0.0) + settings.WARM_START
        return level, self._with_slacks(values, level, excess)

    def epigraph_value(self, iterate: Iterate, values: Values, level: Level) -> float:
        """Return t: the mean of the limits that the rows put on their components.

        Each row is weighted by its multiplier, so those that are active decide.
        """
        denominators, room = self._denominators(values), self._room(level, values, iterate.w)
        limits = self._components(room / (self._factor * self._sign * denominators))
        weights = self._multipliers(iterate) * np.abs(level.excess_slopes)
        weights = weights * denominators / level.denominators
        least = level.value
        if self.lowest > -np.inf:  # a single move must not reach the edge of the outer function
            least = self.lowest + settings.EDGE_MARGIN * (level.value - self.lowest)
            limits = np.maximum(limits, least)
        limits = np.where(np.isfinite(limits), limits, least)
        return float(self._reduce.dot(weights, limits) / self._reduce.sum(weights))

    def moved(
        self, iterate: Iterate, values: Values, old: Level, t: float, distance: float, unit: float
    ) -> tuple[Iterate, Level]:
        """Return the same point in terms of a new level, up to this far below t; and that level."""
        distance = self._trusted_distance(iterate, old, t, min(distance, (t - self.lowest) / 2))
        value, w = t - distance, iterate.w.copy()
        unit, room = max(abs(t), t - value, unit), self._room(old, values, w)
        numerators = values.residual[self._rows] + room - w[self._slacks] * self._has_outer
        level = self._level(value, t, unit, self._denominators(values), numerators)
        w[self._lifting.excess] = (t - value) / unit
        moved = iterate._replace(w=w)
        if self._any_outer:
            moved = self._with_slacks_following(moved, self._room(level, values, w) - room)
        return self.normalised(moved, level, self._multiplier_sum(iterate, old)), level

    def normalised(self, iterate: Iterate, level: Level, total: float = 1.0) -> Iterate:
        """Return the iterate with all its multipliers scaled to this `_multiplier_sum`."""
        factor = total / self._multiplier_sum(iterate, level)
        scaled = iterate._replace(y=factor * iterate.y, dual_error=factor * iterate.dual_error)
        return scaled.with_pair(iterate.s, factor * iterate.z, self._reduce)

    def centring_weights(self, iterate: Iterate, level: Level) -> Array | None:
        """Return a weight for each slack that grows with its row's multiplier, if there are many.

        With equal weights, the few active rows would have almost none of sᵀz, and x would have to
        creep along their curved boundaries.
        """
        if self._m < settings.MANY_COMPONENTS or not self._problem.is_linear:
            return None
        cones, mean = self._problem.cones, self._reduce.mean
        activity, by_variable = (
            self._multipliers(iterate) * level.excess_slopes,
            np.ones(cones.width),
        )
        by_variable[self._slacks] += (activity / mean(activity)) ** settings.CENTRING_POWER
        weights = by_variable[cones.slacks.variable[cones.leading]]
        weights /= mean(weights)
        of_bounds, of_cones = weights[: cones.bound_count], weights[cones.bound_count :]
        return np.concatenate([of_bounds, of_cones[cones.cone_of_entry]])

    def typical_change(self, level: Level) -> float:
        """Return by how much the median component changes over the variables' sizes."""
        slopes = level.excess_slopes[level.excess_slopes > 0]
        return level.unit / float(self._reduce.median(slopes)) if slopes.size else level.unit

    def gradient_sizes(self, level: Level) -> Array:
        """Return, by variable, the 2-norm of the components' slopes through E and the norms.

        A reduced cost is measured against these, since inactive rows have no multiplier to show.
        """
        lifting, problem, y = self._lifting, self._problem, np.zeros(self._problem.height)
        y[self._rows] = (
            np.where(level.excess_slopes > 0, level.unit / level.excess_slopes, 0.0) ** 2
        )
        squares, slacks = problem.E.power(2), problem.cones.slacks
        total = y @ squares
        for heads, places in lifting.all_norms():
            tails = slacks.take(problem.cones.bound_count + places.ravel())
            weights = (total[heads.variable] / heads.slope**2).repeat(places.shape[1])
            total += np.bincount(tails.variable, weights * tails.slope**2, len(total))
        y[:], y[: lifting.form_count] = 0.0, total[lifting.form_variables]
        return np.sqrt(total + y @ squares)

    def corner_multipliers(self, iterate: Iterate, values: Values, level: Level) -> Array:
        """Return what y must gain to replace the multipliers of the bounds D ≥ 0.

        The iterates keep D ≥ 0, though X need not imply it. Where a ratio ‖r‖/D is 0/0 at the best
        point, that bound is active, and no certificate may use it. A larger multiplier of
        ‖r‖ − L·D, with a shorter subgradient of the norm, has the same effect on the Lagrangian
        (see certificates/common_zero.py).
        """
        lifting, problem, cones = self._lifting, self._problem, self._problem.cones
        assert problem.terms is not None
        z, end = iterate.z.copy(), lifting.form_variables.stop
        z[cones.bound_count :] = 0.0
        foreign = np.zeros(problem.width)  # what the bounds that are no rows of X contribute to Gᵀz
        foreign[:end] = lifting.bounds.multipliers(cones.transposed_product(z)[:end])[1]
        foreign[: lifting.form_variables.start] = 0.0
        is_head = np.zeros(problem.width, bool)
        is_head[cones.slacks.variable[cones.bound_count + cones.heads]] = True
        terms = lifting.inequalities.denominator_terms
        variables = problem.terms.variable[terms]
        slopes = level.coefficients[0] * values.tables[-1][1][terms]
        rows = np.flatnonzero(is_head[self._slacks] & (foreign[variables] * slopes < 0))
        rows = rows[np.unique(variables[rows], return_index=True)[1]]
        gain = np.zeros(problem.height)
        gain[self._rows.start + rows] = -foreign[variables[rows]] / slopes[rows]
        return gain

    def _level(
        self, value: float, other: float, unit: float, denominators: Array, numerators: Array
    ) -> Level:
        """Return the level `value`, with ρ′ from the secant to the level `other`.

        `numerators` are the rows' multiples of N.
        """
        # A limit far above a row's present ratio would only spoil the row's scale.
        far = settings.FAR_LEVEL * (1 + np.abs(numerators)) / (np.abs(self._factor) * denominators)
        ratios, others = self._ratio_limits(value), self._ratio_limits(other)
        near, others = (self._sense * np.minimum(self._sense * r, far) for r in (ratios, others))
        # Where a curved D would make the row nonconvex, the constant d stands in for it.
        of_D = np.where(self._convex_sign * near < 0, 0.0, near)
        of_one = (near - of_D) * self._sign * denominators
        of_excess = self._sense * self._sign * np.abs((others - near) / (other - value))
        coefficients = -self._factor * np.array([of_D, of_one, of_excess])
        coefficients[2] *= unit * denominators
        return Level(value, unit, coefficients, of_D == ratios, denominators)

    def _trusted_distance(self, iterate: Iterate, level: Level, t: float, distance: float) -> float:
        """Return as much of this distance below t as ρ stays nearly linear for.

        That must hold on average for the active rows, and for each row that tightens ever faster.
        """
        if not self._any_outer:
            return distance
        reduce, ratios = self._reduce, self._ratio_limits(t)
        weights = self._multipliers(iterate) * level.excess_slopes
        reachable = np.abs(ratios) < UNREACHABLE
        for _ in range(settings.MAX_BACKTRACKS):
            whole, half = (self._ratio_limits(t - d) - ratios for d in (distance, distance / 2))
            bends = np.where(reachable & (half != 0), np.log(whole / (2 * half)), 0.0)
            average = reduce.dot(weights, np.abs(bends)) / reduce.sum(weights)
            if max(average, reduce.max(bends)) <= settings.LEVEL_NONLINEARITY:
                break
            distance /= 2
        return distance

    def _with_slacks_following(self, iterate: Iterate, gained: Array) -> Iterate:
        """Add the room that a move has gained to the slacks of rows with an outer function.

        That room can change by orders of magnitude. Each product s·z stays as it was.
        """
        rows, cones = np.flatnonzero(self._has_outer), self._problem.cones
        variables = self._slacks[rows]
        places = cones.slacks.variable[: cones.bound_count].argsort(kind="stable")
        places = places[cones.slacks.variable[places].searchsorted(variables)]
        w, y, s, z = iterate.w.copy(), iterate.y.copy(), iterate.s.copy(), iterate.z.copy()
        new = s[places] + gained[rows]
        factors = np.where(
            new > settings.NEGLIGIBLE * np.minimum(s[places], 1), new / s[places], 1.0
        )
        s[places] *= factors
        z[places] /= factors
        y[self._rows.start + rows] /= factors
        w[variables] = s[places]
        return iterate._replace(w=w, y=y).with_pair(s, z, self._reduce)

    def _with_slacks(self, values: Values, level: Level, excess: float) -> Array:
        w = values.w.copy()
        w[self._lifting.excess] = excess
        slacks = self._room(level, values, w) - values.residual[self._rows]
        w[self._slacks] += np.where(slacks > 0, slacks, 1.0) / self._slack_slopes
        return w

    def _room(self, level: Level, values: Values, w: Array) -> Array:
        """Return what each row leaves for its multiple of N and its slack."""
        of_D, of_one, of_excess = level.coefficients
        D = values.tables[-1][0][self._lifting.inequalities.denominator_terms]
        return -(of_D * D + of_one + of_excess * w[self._lifting.excess])

    def _multipliers(self, iterate: Iterate) -> Array:
        """Return the rows' multipliers as their slacks' z imply them, which are positive."""
        return self._problem.cones.transposed_product(iterate.z)[self._slacks] / self._slack_slopes

    def _multiplier_sum(self, iterate: Iterate, level: Level) -> float:
        """Return the sum that is 1 when the Lagrangian is stationary in the excess."""
        return self._reduce.dot(self._multipliers(iterate), level.excess_slopes) / level.unit

    def _denominators(self, values: Values) -> Array:
        """Return |D|. The mean stands in where, outside X, a sum of terms has the wrong sign."""
        signed = self._sign * values.tables[-1][0][self._lifting.inequalities.denominator_terms]
        return np.where(signed > 0, signed, self._reduce.mean(np.abs(signed)) or 1.0)

    def _components(self, ratios: Array) -> Array:
        """Return the components' values at these ratios."""
        return np.concatenate(
            [chain(np.maximum(ratios[rows], chain.floor))[0] for rows, chain, _ in self._outer]
        )

    def _ratio_limits(self, value: float) -> Array:
        """Return ρᵢ(value) for each component."""
        return np.concatenate(
            [chain.inverse(np.full(len(chain.factor), value), s) for _, chain, s in self._outer]
        )
