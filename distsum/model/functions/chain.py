"""The composition f = factor·φ₂(φ₁(r)) that is applied to the ratios r of one group."""

import math
from dataclasses import dataclass

import numpy as np

from distsum.core.types import Array
from distsum.model.functions.base import Derivatives, FunctionData, Leading, ScalarFunction

UNREACHABLE = 1e100  # ± this is the ratio at a level that every ratio meets, or that none does


@dataclass(frozen=True)
class Chain:
    """The function f(r) = factor·φ₂(φ₁(r)), with any number of outer functions φ."""

    factor: Array  # one for each row
    outers: tuple[ScalarFunction, ...]  # innermost first

    def __call__(self, r: Array) -> Derivatives:
        """Return f(r), f′(r) and f″(r), by the chain rule."""
        first, second = np.ones_like(r), np.zeros_like(r)
        for outer in self.outers:
            r, own_first, own_second = outer.derivatives(outer.rounded_into_domain(r))
            first, second = own_first * first, own_second * first**2 + own_first * second
        return self.factor * r, self.factor * first, self.factor * second

    def inverse(self, f: Array, sense: int) -> Array:
        """Return the ratios at which f has these values. f increases with sense·r."""
        unweighted = np.where(self.factor != 0, f / self.factor, np.nan)
        for outer in reversed(self.outers):
            unweighted = outer.inverse(unweighted)
        beyond = sense * np.where(f >= 0, UNREACHABLE, -UNREACHABLE)
        return np.where(self.factor != 0, unweighted.clip(-UNREACHABLE, UNREACHABLE), beyond)

    def least(self, least: Array, sense: int) -> Array:
        """Return lower bounds on f, from lower bounds on sense·r."""
        f = self(np.maximum(sense * least, self.floor))[0]
        return np.where(np.isnan(f), -np.inf, f)

    def leading(self, r: Leading) -> Leading:
        """Return the leading-order term of f along a path, from that of r."""
        for outer in self.outers:
            r = outer.leading(Leading(outer.rounded_into_domain(r.coefficient), r.power))
        return Leading(self.factor * r.coefficient, r.power)

    @property
    def rising(self) -> bool:
        """Whether φ₂(φ₁(r)) increases with r, for r ≥ `floor`."""
        return sum(not outer.increasing for outer in self.outers) % 2 == 0

    @property
    def floor(self) -> float:
        """The least ratio from which on every outer function is defined and monotone."""
        floor = np.array(-math.inf)
        for outer in reversed(self.outers):
            preimage = outer.inverse(floor) if floor > -np.inf else floor
            floor = np.maximum(preimage, outer.monotone_from)
        return float(floor)

    @property
    def restricts_domain(self) -> bool:
        """Whether the ratios below `floor` are outside the domain of f."""
        if self.outers and self.outers[0].has_domain:
            return True
        has_even = any(outer.even for outer in self.outers)
        return len(self.outers) > 1 and not has_even and self.floor > -math.inf

    @property
    def open_floor(self) -> bool:
        """Whether the ratio `floor` itself is outside the domain of f."""
        return bool(np.isnan(Chain(np.ones(1), self.outers)(np.array([self.floor]))[0]).any())

    @property
    def keeps_convexity(self) -> bool:
        """Whether f is convex in r by the composition rules: each factor·φ is convex, and each φ
        but the innermost increases.
        """
        increasing = all(outer.increasing for outer in self.outers[1:])
        return increasing and all((self.factor * one.curvature >= 0).all() for one in self.outers)

    @property
    def keeps_kinks(self) -> bool:
        """Whether f is 0 and not differentiable wherever the ratio is 0 and not differentiable."""
        return all(outer.steep_at_zero for outer in self.outers)

    def bind(self) -> FunctionData | None:
        """Return the outer functions as a linked list for kernels, or None if there are none."""
        data = None
        for outer in reversed(self.outers):
            data = outer.bind(following=data)
        return data
