"""Bounds and second-order cones on the lifted variables, and their Nesterov-Todd scaling.

One vector of slacks holds the bounds and then the cones, each cone with its head first. J is +1 on
a head and −1 elsewhere, so that s is inside its cone when sᵀJs > 0.
"""

from typing import NamedTuple

import numpy as np

from distsum._types import Array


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
            a, b = self._shares(s, ds)
            change += (b - np.log1p(a + 2 * b) / 2).sum()
        return float(change)

    def tail_norms(self, s: Array) -> Array:
        tails = s[self.bounds :] * (self.sign < 0)
        return np.sqrt(self.dot(tails, tails))

    def longest_step(self, s: Array, ds: Array) -> float:
        split = self.bounds
        rate = -(ds[:split] / s[:split]).min(initial=0.0)
        if self.count:
            a, b = self._shares(s, ds)
            rate = max(rate, (np.sqrt(np.maximum(b * b - a, 0.0)) - b).max())
        return 1 / max(float(rate), 1e-100)

    def _shares(self, s: Array, ds: Array) -> tuple[Array, Array]:
        """a and b, where a step t·ds multiplies each sᵀJs by 1 + 2bt + at²."""
        s, ds = s[self.bounds :], ds[self.bounds :]
        mirrored = self.sign * s
        determinant = self.dot(mirrored, s)
        return self.dot(self.sign * ds, ds) / determinant, self.dot(mirrored, ds) / determinant


class Scaling:
    """W with Wz = W⁻¹s = λ. On a bound W² is s/z; on a cone W is η(2vvᵀ − J)."""

    def __init__(self, cones: Cones, s: Array, z: Array) -> None:
        self._cones, split = cones, cones.bounds
        self.inverse = cones.inverse(s)
        self._ratio = z[:split] / s[:split]
        if not cones.count:
            return
        s, z, sign, owner, heads = s[split:], z[split:], cones.sign, cones.owner, cones.heads
        primal, dual = np.sqrt(cones.dot(sign * s, s)), np.sqrt(cones.dot(sign * z, z))
        self._determinant = primal * dual  # of λ
        norm = np.sqrt(2 + 2 * cones.dot(s, z) / self._determinant)
        point = s / (primal * norm)[owner] + sign * z / (dual * norm)[owner]
        self._eta, self._mirrored = np.sqrt(primal / dual)[owner], sign * point
        point[heads] += 1.0
        self._v = point / np.sqrt(2 * point[heads])[owner]
        self._jv = sign * self._v
        self._lambda = self._scaled(z)

    def curvature(self) -> Array:
        """W⁻² in the variables, as values for `Cones.pattern`."""
        cones = self._cones
        if not cones.count:
            return self._ratio
        left, point = cones.left, self._mirrored
        pairs = 2 * point[left] * point[cones.right] - cones.pair_signs
        return np.concatenate([self._ratio, pairs * cones.pair_slopes / self._eta[left] ** 2])

    def stiffness(self, ds: Array) -> Array:
        """W⁻²ds."""
        cones, split = self._cones, self._cones.bounds
        if not cones.count:
            return self._ratio * ds
        curved = self._reflected(self._mirrored, ds[split:]) / self._eta**2
        return np.concatenate([self._ratio * ds[:split], curved])

    def second_order(self, ds: Array, dz: Array) -> Array:
        """What the product of two steps takes off z: W⁻¹u, where λ∘u = W⁻¹ds ∘ W dz."""
        cones, split = self._cones, self._cones.bounds
        flat = ds[:split] * dz[:split] * self.inverse[:split]
        if not cones.count:
            return flat
        owner, heads, lam = cones.owner, cones.heads, self._lambda
        a, b = self._unscaled(ds[split:]), self._scaled(dz[split:])
        product = a[heads][owner] * b + b[heads][owner] * a
        product[heads] = cones.dot(a, b)
        head = cones.dot(cones.sign * lam, product) / self._determinant
        u = (product - head[owner] * lam) / lam[heads][owner]
        u[heads] = head
        return np.concatenate([flat, self._unscaled(u)])

    def _reflected(self, v: Array, a: Array) -> Array:
        cones = self._cones
        return 2 * cones.dot(v, a)[cones.owner] * v - cones.sign * a

    def _scaled(self, a: Array) -> Array:
        return self._reflected(self._v, a) * self._eta

    def _unscaled(self, a: Array) -> Array:
        return self._reflected(self._jv, a) / self._eta
