"""Bounds and second-order cones on the lifted variables.

One vector of slacks holds the bounds and then the cones, each cone with its head first. J is +1 on
a head and −1 elsewhere, so that s is inside its cone when sᵀJs > 0.
"""

from typing import NamedTuple

import numpy as np

from distsum.compiled.kernels import Kernel
from distsum.compiled.structs import scratch
from distsum.core.types import Array
from distsum.methods.interior import nesterov_todd


class Scalars(NamedTuple):
    """Functions slope·w[index] + offset, each of one variable."""

    variable: Array
    slope: Array
    offset: Array

    def at(self, w: Array) -> Array:
        return self.slope * w[self.variable] + self.offset

    def times(self, factor: Array) -> "Scalars":
        return Scalars(self.variable, factor * self.slope, factor * self.offset)

    def take(self, chosen: Array | slice) -> "Scalars":
        return Scalars(*(part[chosen] for part in self))

    @staticmethod
    def joined(parts: list["Scalars"]) -> "Scalars":
        empty = Scalars(np.empty(0, np.intp), np.empty(0), np.empty(0))
        return Scalars(*map(np.concatenate, zip(empty, *parts, strict=True)))


class Cones:
    def __init__(self, bounds: Scalars, entries: Scalars, lengths: Array, width: int) -> None:
        self.slacks, self.width = Scalars.joined([bounds, entries]), width
        self.bounds, self.count = len(bounds.variable), len(lengths)
        self.degree = self.bounds + self.count
        self.heads = np.cumsum(lengths) - lengths  # among the cones' entries
        self.owner = np.repeat(np.arange(self.count), lengths)
        self.sign = np.full(len(self.owner), -1.0)
        self.sign[self.heads] = 1.0
        # The slacks that can grow without limit: bounds and heads.
        self.open = np.append(np.arange(self.bounds), self.bounds + self.heads)
        # Every pair of entries of one cone.
        partners = lengths[self.owner]
        self.left = np.repeat(np.arange(len(self.owner)), partners)
        turn = np.arange(len(self.left)) - np.repeat(np.cumsum(partners) - partners, partners)
        self.right = self.heads[self.owner[self.left]] + turn
        self.pair_slopes = entries.slope[self.left] * entries.slope[self.right]
        self.pair_signs = np.where(self.left == self.right, self.sign[self.left], 0.0)
        self.pair_owner = self.owner[self.left]
        self.data = data = nesterov_todd.ConeData(count=self.count)
        data.starts = np.append(self.heads, len(self.owner)).astype(np.int64)
        data.a, data.b, data.out, data.v, data.jv, data.p, data.lam = (
            scratch(len(self.owner)) for _ in range(7)
        )
        data.eta, data.determinant, data.linear, data.quadratic = (
            scratch(self.count) for _ in range(4)
        )

    def pattern(self) -> tuple[Array, Array]:
        """The rows and columns of `Scaling.curvature`."""
        own, entries = np.split(self.slacks.variable, [self.bounds])
        return np.append(own, entries[self.left]), np.append(own, entries[self.right])

    def moved(self, dw: Array) -> Array:
        return self.slacks.slope * dw[self.slacks.variable]

    def force(self, z: Array) -> Array:
        """The adjoint of `moved`."""
        return np.bincount(self.slacks.variable, self.slacks.slope * z, self.width)

    def dot(self, a: Array, b: Array) -> Array:
        return np.add.reduceat(a * b, self.heads)

    def inverse(self, s: Array) -> Array:
        """The z that makes each product s∘z equal to 1."""
        if not self.count:
            return 1 / s
        mirrored = self.sign * s[self.bounds :]
        inverted = mirrored / self.dot(mirrored, s[self.bounds :])[self.owner]
        return np.concatenate([1 / s[: self.bounds], inverted])

    def pull_back(self, s: Array, reach: Array) -> Array:
        """−log s has no minimum along a ray, where a ratio is flat. So each open slack also has
        2·log(s + reach), which makes infinity one more bound. This is its slope."""
        return 2 / (s[self.open] + reach)

    def barrier_change(self, s: Array, ds: Array) -> float:
        """Of −Σ log s and −½ Σ log sᵀJs, beyond its linear part."""
        shares = ds[: self.bounds] / s[: self.bounds]
        change = (shares - np.log1p(shares)).sum()
        if self.count:
            self.run(nesterov_todd.approach, s, ds)
            linear, quadratic = self.data.linear, self.data.quadratic
            change += (linear - np.log1p(2 * linear + quadratic) / 2).sum()
        return float(change)

    def tail_norms(self, s: Array) -> Array:
        tails = s[self.bounds :] * (self.sign < 0)
        return np.sqrt(self.dot(tails, tails))

    def longest_step(self, s: Array, ds: Array) -> float:
        rate = -float((ds[: self.bounds] / s[: self.bounds]).min(initial=0.0))
        if self.count:
            rate = max(rate, self.run(nesterov_todd.approach, s, ds))
        return 1 / max(rate, 1e-100)

    def run(self, kernel: Kernel, a: Array, b: Array | None = None) -> float:
        """With the cones' parts of these vectors as its arguments."""
        self.data.a[:] = a[self.bounds :]
        if b is not None:
            self.data.b[:] = b[self.bounds :]
        return kernel.run(self.data.address)


class Scaling:
    """W with Wz = W⁻¹s; on a bound, W² is s/z. Only the latest one of the same cones is valid."""

    def __init__(self, cones: Cones, s: Array, z: Array) -> None:
        self._cones, self.inverse = cones, cones.inverse(s)
        self._ratio = z[: cones.bounds] / s[: cones.bounds]
        if cones.count:
            cones.run(nesterov_todd.scale, s, z)

    def curvature(self) -> Array:
        """W⁻² in the variables, as values for `Cones.pattern`."""
        cones = self._cones
        if not cones.count:
            return self._ratio
        p, factors = cones.data.p, (cones.data.eta**-2)[cones.pair_owner] * cones.pair_slopes
        pairs = 2 * p[cones.left] * p[cones.right] - cones.pair_signs
        return np.concatenate([self._ratio, pairs * factors])

    def stiffness(self, ds: Array) -> Array:
        """W⁻²ds."""
        return self._joined(self._ratio * ds[: self._cones.bounds], nesterov_todd.resist, ds)

    def second_order(self, ds: Array, dz: Array) -> Array:
        """What the product of two steps takes off z."""
        own = slice(self._cones.bounds)
        return self._joined(ds[own] * dz[own] * self.inverse[own], nesterov_todd.correct, ds, dz)

    def recentring(self, s: Array, z: Array, low: Array, high: Array) -> Array:
        """What z must gain for the products s∘z to come between these limits, one for each open
        slack. A large product is not worth lowering by more than `high`."""
        cones, own = self._cones, slice(self._cones.bounds)
        products = s[own] * z[own]
        gain = np.maximum(np.clip(products, low[own], high[own]) - products, -high[own])
        cones.data.low, cones.data.high = low[cones.bounds :], high[cones.bounds :]
        return self._joined(gain * self.inverse[own], nesterov_todd.recentre, s, z)

    def _joined(self, on_bounds: Array, kernel: Kernel, *arguments: Array) -> Array:
        if not self._cones.count:
            return on_bounds
        self._cones.run(kernel, *arguments)
        return np.concatenate([on_bounds, self._cones.data.out])
