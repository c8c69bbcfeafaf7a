"""All that stands outside the ratios of one group: f = factor · φ₂(φ₁(r))."""

import math
from dataclasses import dataclass

import numpy as np

from distsum.core.types import Array
from distsum.model.outer.base import Curve, Outer, OuterData
from distsum.model.terms.rows import Leading

UNREACHABLE = 1e100  # stands for a ratio at which no level is met, or every one


@dataclass(frozen=True)
class Chain:
    factor: Array  # by row
    outers: tuple[Outer, ...]

    def __call__(self, r: Array) -> Curve:
        first, second = np.ones_like(r), np.zeros_like(r)
        for outer in self.outers:
            r, slope, bend = outer.curve(r)
            first, second = slope * first, bend * first**2 + slope * second
        return self.factor * r, self.factor * first, self.factor * second

    def inverse(self, f: Array, sense: int) -> Array:
        """The ratios r at which f has these values: f is no higher where sense·ratio ≤ sense·r."""
        unweighted = np.where(self.factor != 0, f / self.factor, np.nan)
        for outer in reversed(self.outers):
            unweighted = outer.inverse(unweighted)
        beyond = sense * np.where(f >= 0, UNREACHABLE, -UNREACHABLE)
        return np.where(self.factor != 0, unweighted.clip(-UNREACHABLE, UNREACHABLE), beyond)

    def least(self, least: Array, sense: int) -> Array:
        """Lower bounds on f, from lower bounds on sense·r."""
        f = self(np.maximum(sense * least, self.floor))[0]
        return np.where(np.isnan(f), -np.inf, f)

    def leading(self, r: Leading) -> Leading:
        for outer in self.outers:
            r = outer.leading(r)
        return Leading(self.factor * r.coefficient, r.power)

    @property
    def rising(self) -> bool:
        """Whether φ₂(φ₁(r)) is."""
        return sum(not outer.rising for outer in self.outers) % 2 == 0

    @property
    def floor(self) -> float:
        """The least ratio from which on every outer function is monotone."""
        floor = np.array(-math.inf)
        for outer in reversed(self.outers):
            floor = np.maximum(outer.inverse(floor) if floor > -np.inf else floor, outer.floor)
        return float(floor)

    @property
    def has_edge(self) -> bool:
        """Whether ratios below the floor are outside the domain."""
        return any(not outer.even and outer.floor > -math.inf for outer in self.outers[:1]) or (
            len(self.outers) > 1
            and not any(outer.even for outer in self.outers)
            and self.floor > -math.inf
        )

    @property
    def open_floor(self) -> bool:
        return bool(np.isnan(Chain(np.ones(1), self.outers)(np.array([self.floor]))[0]).any())

    @property
    def keeps_convexity(self) -> bool:
        """Whether f is convex in r: every bend is upward, as the factor turns it."""
        bends = [outer.bend for outer in self.outers]
        turned = all(outer.rising for outer in self.outers[1:])
        return turned and all((self.factor * bend >= 0).all() for bend in bends)

    @property
    def keeps_kinks(self) -> bool:
        return all(outer.steep_at_zero for outer in self.outers)

    def bind(self) -> OuterData | None:
        """The first outer function, for kernels."""
        data = None
        for outer in reversed(self.outers):
            following = 0 if data is None else data.address
            data = OuterData(kernel=outer.kernel.address, following=following, p=outer.p).hold(data)
        return data
