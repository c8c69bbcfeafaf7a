"""The level that moves while the largest component is minimised.

A component is at most t where its ratio is at most ρ(t). For t = L + e, and with d the value that D
had when the level L was set, that is nearly N − ρ(L)·D ≤ e·ρ′·d, which is convex. Minimising e is
one step of Dinkelbach's iteration; here L and d are set again after each interior-point step. L is
kept below t by about the gap, so that the multipliers come to prove L out of reach.
"""

from dataclasses import dataclass, replace

import numpy as np

from distsum.core.types import Array
from distsum.methods.interior import settings
from distsum.methods.interior.groups import Group
from distsum.methods.interior.lifting import Lifting
from distsum.methods.interior.point import Point, Saved
from distsum.methods.interior.program import Values
from distsum.model.outer.chain import UNREACHABLE, Chain


@dataclass(frozen=True, eq=False)
class Level(Saved):
    value: float
    unit: float  # of the excess
    weights: Array  # 3×m: of D, of 1 and of the excess, in each row
    exact: Array  # a mask of the rows that are their component's shortfall at this level
    depths: Array  # d

    @property
    def typical(self) -> float:
        """By how much a component changes over the variables' sizes."""
        slopes = -self.weights[2][self.weights[2] < 0]
        return self.unit / float(np.median(slopes)) if slopes.size else self.unit


class Levels:
    """The program has the level that was last put `in_force`."""

    def __init__(self, lifting: Lifting, groups: list[Group]) -> None:
        self._lifting, self._program, rows = lifting, lifting.program, lifting.rows
        assert self._program.curved_rows is not None
        self._sums, self._m = self._program.curved_rows, lifting.soft
        self._rows = slice(lifting.inequalities.start, lifting.inequalities.start + self._m)
        matrix, own = self._sums.weights, np.arange(self._m)
        keys = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr)) * matrix.shape[1]
        wanted = own * matrix.shape[1] + np.array([rows.bottoms, rows.ones, rows.excesses])
        self._places = (keys + matrix.indices).searchsorted(wanted)
        ends = np.cumsum([0, *(len(group.side) for group in groups)])
        self._chains = [
            (slice(first, end), Chain(group.factor, group.outers), group.sense)
            for first, end, group in zip(ends, ends[1:], groups, strict=False)
        ]
        self._side = np.concatenate([group.side for group in groups])
        self._sense = np.concatenate([np.full(len(group.side), group.sense) for group in groups])
        self._bent = np.concatenate([np.full(len(g.side), bool(g.outers)) for g in groups])
        self._factor = rows.weights[: self._m] * self._sense * self._side  # of N
        self._proper = -np.sign(self._factor) * np.concatenate([group.bend for group in groups])
        # No component can be lower, whatever its ratio.
        self.lowest = max(
            np.where(chain.factor, chain.least(np.full(len(chain.factor), -np.inf), sense), 0).max()
            for _, chain, sense in self._chains
        )
        opposed = (
            Chain(-chain.factor, chain.outers).least(np.full(len(chain.factor), -np.inf), -sense)
            for _, chain, sense in self._chains
        )
        self._highest = -min(least.min() for least in opposed)

    def in_force(self, level: Level) -> None:
        program = self._program
        self._sums.weights.data[self._places] = level.weights
        program.cost, program.constant = np.zeros(program.width), level.value
        program.cost[self._lifting.excess] = level.unit

    def none(self) -> Level:
        """With which each row is a multiple of N, plus its slack."""
        return Level(0.0, 1.0, np.zeros((3, self._m)), np.zeros(self._m, bool), np.ones(self._m))

    def first(self, at: Values, freedom: float) -> tuple[Level, Array]:
        """A level above all components, and the point with the slacks that it leaves.

        `at` has no level, no excess and no slacks.
        """
        depths, tops = self._depths(at), at.residual[self._rows]
        values = self._values(tops / (self._factor * self._side * depths))
        values = np.append(values[np.isfinite(values)], self.lowest)
        values = values[np.isfinite(values)] if np.isfinite(values).any() else np.zeros(1)
        worst = float(values.max())
        spread = max(worst - np.median(values), settings.MARGIN * abs(worst)) or 1.0
        numerator = worst + (min(freedom * spread, (self._highest - worst) / 2) or spread)
        level = self._level(
            numerator, (numerator + worst) / 2, max(abs(numerator), spread), depths, tops
        )
        return level, self._with_slack(at, level, 0.0)

    def fixed(
        self, at: Values, best: Values, value: float, below: float, unit: float
    ) -> tuple[Level, Array]:
        """As `first`, for the level this far below the value of the best point."""
        tops, unit = at.residual[self._rows], max(abs(value), settings.UNIT * unit)
        below = min(below, (value - self.lowest) / 2)
        level = self._level(value - below, value, unit, self._depths(best), tops)
        needs = ((tops - self._room(level, at, at.w)) / -level.weights[2])[level.weights[2] < 0]
        return level, self._with_slack(at, level, 2 * needs.max(initial=0.0) + settings.NEARBY)

    def _with_slack(self, at: Values, level: Level, excess: float) -> Array:
        w, rows = at.w.copy(), self._lifting.rows
        w[self._lifting.excess] = excess
        slacks = self._room(level, at, w) - at.residual[self._rows]
        w[rows.slacks[: self._m]] += np.where(slacks > 0, slacks, 1.0) / rows.slopes[: self._m]
        return w

    def balanced(self, p: Point, level: Level, share: float = 1.0) -> Point:
        """With all multipliers scaled, so that they meet this share of the excess's cost."""
        factor = share / self._share(p, level)
        return replace(p, y=factor * p.y, z=factor * p.z, lag=factor * p.lag)

    def numerator(self, p: Point, at: Values, level: Level) -> float:
        """t: the mean of the components' limits, by how much each row holds the excess up."""
        depths, room = self._depths(at), self._room(level, at, p.w)
        values = self._values(room / (self._factor * self._side * depths))
        shares = self._holding(p) * np.abs(level.weights[2]) * depths / level.depths
        least = level.value
        if self.lowest > -np.inf:
            least = self.lowest + settings.TOWARD_LOWEST * (level.value - self.lowest)
            values = np.maximum(values, least)
        return float(shares @ np.where(np.isfinite(values), values, least) / shares.sum())

    def moved(
        self, p: Point, at: Values, old: Level, numerator: float, below: float, unit: float
    ) -> tuple[Point, Level]:
        """The level that is this far below t, and the same point in its terms."""
        value = numerator - self._within_reach(
            p, old, numerator, min(below, (numerator - self.lowest) / 2)
        )
        unit, w, rows = max(abs(numerator), numerator - value, unit), p.w.copy(), self._lifting.rows
        room = self._room(old, at, w)
        tops = at.residual[self._rows] + room - w[rows.slacks[: self._m]] * self._bent
        level = self._level(value, numerator, unit, self._depths(at), tops)
        w[self._lifting.excess] = (numerator - value) / unit
        moved = self._following(replace(p, w=w), self._room(level, at, w) - room)
        return self.balanced(moved, level, self._share(p, old)), level

    def shares(self, p: Point, level: Level) -> Array | None:
        """Of the gap, by slack. With equal shares, the few rows that decide the level would have
        almost none of it, and x would have to creep along their curved edges."""
        if self._m < settings.MANY_LEVEL_ROWS or not self._program.linear:
            return None
        cones, weights = self._program.cones, self._holding(p) * -level.weights[2]
        by_variable, slacks = np.ones(cones.width), self._lifting.rows.slacks[: self._m]
        by_variable[slacks] += (weights / weights.mean()) ** settings.LEVEL_WEIGHT
        own = by_variable[cones.slacks.variable[cones.open]]
        own /= own.mean()
        return np.concatenate([own[: cones.bounds], own[cones.bounds :][cones.owner]])

    def felt(self, level: Level) -> Array:
        """By variable, the root of the sum of the components' squared slopes, as far as their
        numerators are linear or norms. Rows that are far from the level have no force to tell."""
        lifting, program, y = self._lifting, self._program, np.zeros(self._program.height)
        y[self._rows] = np.where(level.weights[2] < 0, level.unit / level.weights[2], 0.0) ** 2
        squares, slacks = program.E.power(2), program.cones.slacks
        felt = y @ squares
        for heads, places in lifting.all_norms():
            tails = slacks.take(program.cones.bounds + places.ravel())
            weights = (felt[heads.variable] / heads.slope**2).repeat(places.shape[1])
            felt += np.bincount(tails.variable, weights * tails.slope**2, len(felt))
        y[:], y[: lifting.forms] = 0.0, felt[lifting.form_variables]
        return np.sqrt(felt + y @ squares)

    def _room(self, level: Level, at: Values, w: Array) -> Array:
        """What each row leaves for its multiple of N and its slack."""
        of_denominator, of_one, of_excess = level.weights
        return -(of_denominator * self._bottoms(at) + of_one + of_excess * w[self._lifting.excess])

    def _following(self, p: Point, gained: Array) -> Point:
        """Under an outer function, a row's room may change by orders. Its slack follows that."""
        if not self._bent.any():
            return p
        rows = np.flatnonzero(self._bent)
        variables, slacks = self._lifting.rows.slacks[rows], self._program.cones.slacks
        places = slacks.variable[: self._program.cones.bounds].argsort(kind="stable")
        places = places[slacks.variable[places].searchsorted(variables)]
        w, y, s, z = p.w.copy(), p.y.copy(), p.s.copy(), p.z.copy()
        new = s[places] + gained[rows]
        factors = np.where(new > settings.SMALL * np.minimum(s[places], 1), new / s[places], 1.0)
        s[places] *= factors
        z[places] /= factors
        y[self._rows.start + rows] /= factors
        w[variables] = s[places]
        return replace(p, w=w, y=y, s=s, z=z)

    def _within_reach(self, p: Point, level: Level, numerator: float, below: float) -> float:
        """As much of this distance as the outer functions stay nearly straight for: those of the
        rows that hold the excess up, and all that would tighten ever faster."""
        if not self._bent.any():
            return below
        shares, ratios = self._holding(p) * -level.weights[2], self._ratios(numerator)
        reachable = np.abs(ratios) < UNREACHABLE
        for _ in range(settings.BACKTRACKS):
            whole, half = (self._ratios(numerator - d) - ratios for d in (below, below / 2))
            bends = np.where(reachable & (half != 0), np.log(whole / (2 * half)), 0.0)
            if max(shares @ np.abs(bends) / shares.sum(), bends.max()) <= settings.LEVEL_BEND:
                break
            below /= 2
        return below

    def _level(self, value: float, other: float, unit: float, depths: Array, tops: Array) -> Level:
        """ρ′ is that of the secant to the other level. `tops` are the rows' multiples of N."""
        # A far level would only spoil the row's scale.
        far = settings.FAR_LEVEL * (1 + np.abs(tops)) / (np.abs(self._factor) * depths)
        ratios, others = self._ratios(value), self._ratios(other)
        near, others = (self._sense * np.minimum(self._sense * r, far) for r in (ratios, others))
        # At a level of the wrong sign, a curved D would not be convex, and d stands in for it.
        convex = np.where(self._proper * near < 0, 0.0, near)
        slopes = np.abs((others - near) / (other - value))
        weights = convex, (near - convex) * self._side * depths, self._sense * self._side * slopes
        scaled = -self._factor * np.array(weights)
        scaled[2] *= unit * depths
        return Level(value, unit, scaled, convex == ratios, depths)

    def _share(self, p: Point, level: Level) -> float:
        return self._holding(p) @ -level.weights[2] / level.unit

    def _holding(self, p: Point) -> Array:
        """The rows' multipliers as their slacks show them, which are positive."""
        rows = self._lifting.rows
        return (self._program.cones.force(p.z)[rows.slacks] / rows.slopes)[: self._m]

    def _bottoms(self, at: Values) -> Array:
        return at.tables[-1][0][self._lifting.rows.bottoms]

    def _depths(self, at: Values) -> Array:
        """|D|. Off X, a sum of terms may have the wrong sign."""
        depths = self._side * self._bottoms(at)
        return np.where(depths > 0, depths, np.abs(depths).mean() or 1.0)

    def _values(self, ratios: Array) -> Array:
        return np.concatenate(
            [chain(np.maximum(ratios[own], chain.floor))[0] for own, chain, _ in self._chains]
        )

    def _ratios(self, value: float) -> Array:
        return np.concatenate(
            [chain.inverse(np.full(len(chain.factor), value), s) for _, chain, s in self._chains]
        )
