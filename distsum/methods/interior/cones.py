"""The cone K of the lifted problem: a nonnegative orthant, and then second-order cones.

The slacks s = Gw + h hold the bounds first and then the cones, each cone with its head s₀ before
its tail. s is inside a cone when s₀ > ‖tail(s)‖. In this module and in `nesterov_todd`, J is
diag(1, −1, …, −1) and not the Jacobian. The Jordan product of a cone is
s∘z = (sᵀz, s₀·tail(z) + z₀·tail(s)), and that of a bound is s·z. But for the sign of G, the
notation is that of Vandenberghe (2010), "The CVXOPT linear and quadratic cone program solvers".
"""

from typing import NamedTuple

import numpy as np

from distsum.compiled.kernels import Kernel
from distsum.compiled.structs import scratch
from distsum.core.types import Array
from distsum.methods.interior import nesterov_todd
from distsum.methods.interior.reductions import Reductions


class ScaledVariables(NamedTuple):
    """The affine functions slope[i]·w[variable[i]] + offset[i], each of a single variable."""

    variable: Array
    slope: Array
    offset: Array

    def at(self, w: Array) -> Array:
        return self.slope * w[self.variable] + self.offset

    def times(self, factor: Array) -> "ScaledVariables":
        return ScaledVariables(self.variable, factor * self.slope, factor * self.offset)

    def take(self, chosen: Array | slice) -> "ScaledVariables":
        return ScaledVariables(*(part[chosen] for part in self))

    @staticmethod
    def joined(parts: list["ScaledVariables"]) -> "ScaledVariables":
        empty = ScaledVariables(np.empty(0, np.intp), np.empty(0), np.empty(0))
        return ScaledVariables(*map(np.concatenate, zip(empty, *parts, strict=True)))


class Cones:
    """The map w ↦ s = Gw + h, and the geometry of K. Each row of G has one entry."""

    def __init__(
        self,
        bounds: ScaledVariables,
        entries: ScaledVariables,
        lengths: Array,
        width: int,
        reduce: Reductions,
    ) -> None:
        """`entries` are those of all the second-order cones, which have these `lengths`."""
        self.slacks, self.width = ScaledVariables.joined([bounds, entries]), width
        self._reduce = reduce
        self.bound_count, self.cone_count = len(bounds.variable), len(lengths)
        self.degree = self.bound_count + self.cone_count  # ν, with which μ = sᵀz/ν
        self.heads = np.cumsum(lengths) - lengths  # as places among the cones' entries
        self.cone_of_entry = np.repeat(np.arange(self.cone_count), lengths)
        self._signs = np.full(len(self.cone_of_entry), -1.0)  # the diagonal of J
        self._signs[self.heads] = 1.0
        # The places in s of the bounds and the heads: one for each of the ν products s∘z.
        self.leading = np.append(np.arange(self.bound_count), self.bound_count + self.heads)

        # A cone's block of W⁻² is dense, so list every pair of entries of one cone.
        partners = lengths[self.cone_of_entry]
        self.left = np.repeat(np.arange(len(self.cone_of_entry)), partners)
        turn = np.arange(len(self.left)) - np.repeat(np.cumsum(partners) - partners, partners)
        self.cone_of_pair = self.cone_of_entry[self.left]
        self.right = self.heads[self.cone_of_pair] + turn
        self.pair_slopes = entries.slope[self.left] * entries.slope[self.right]
        self.pair_signs = np.where(self.left == self.right, self._signs[self.left], 0.0)

        self.data = data = nesterov_todd.ConeData(count=self.cone_count)
        data.starts = np.append(self.heads, len(self.cone_of_entry)).astype(np.int64)
        data.a, data.b, data.out, data.v, data.jv, data.p, data.lam = (
            scratch(len(self.cone_of_entry)) for _ in range(7)
        )
        data.eta, data.determinant, data.linear, data.quadratic = (
            scratch(self.cone_count) for _ in range(4)
        )

    def hessian_pattern(self) -> tuple[Array, Array]:
        """Return the rows and columns of the entries of `Scaling.hessian`."""
        bounds, entries = np.split(self.slacks.variable, [self.bound_count])
        return np.append(bounds, entries[self.left]), np.append(bounds, entries[self.right])

    def product(self, dw: Array) -> Array:
        """Return G·dw."""
        return self.slacks.slope * dw[self.slacks.variable]

    def transposed_product(self, z: Array) -> Array:
        """Return Gᵀz."""
        return np.bincount(self.slacks.variable, self.slacks.slope * z, self.width)

    def inverse(self, s: Array) -> Array:
        """Return the Jordan inverse s⁻¹, which is 1/s on a bound and Js/(sᵀJs) on a cone."""
        if not self.cone_count:
            return 1 / s
        mirrored = self._signs * s[self.bound_count :]
        determinants = self._dot_by_cone(mirrored, s[self.bound_count :])
        inverted = mirrored / determinants[self.cone_of_entry]
        return np.concatenate([1 / s[: self.bound_count], inverted])

    def cone_complementarity(self, s: Array, z: Array) -> float:
        """Return the part of sᵀz that is due to the second-order cones."""
        return self._reduce.dot(s[self.bound_count :], z[self.bound_count :])

    def barrier_remainder(self, s: Array, ds: Array) -> float:
        """Return φ(s + ds) − φ(s) − ∇φ(s)ᵀds, for the barrier φ = −Σ log s − ½ Σ log sᵀJs."""
        relative = ds[: self.bound_count] / s[: self.bound_count]
        remainder = self._reduce.sum(relative - np.log1p(relative))
        if self.cone_count:
            self.run(nesterov_todd.boundary_rate, s, ds)
            linear, quadratic = self.data.linear, self.data.quadratic
            remainder += self._reduce.sum(linear - np.log1p(2 * linear + quadratic) / 2)
        return float(remainder)

    def tail_norms(self, s: Array) -> Array:
        tails = s[self.bound_count :] * (self._signs < 0)
        return np.sqrt(self._dot_by_cone(tails, tails))

    def step_to_boundary(self, s: Array, ds: Array) -> float:
        """Return the largest α for which s + α·ds is in K."""
        rate = self.run(nesterov_todd.boundary_rate, s, ds) if self.cone_count else 0.0
        return self._reduce.step_to_boundary(s[: self.bound_count], ds[: self.bound_count], rate)

    def run(self, kernel: Kernel, a: Array, b: Array | None = None) -> float:
        """Run a kernel of `nesterov_todd` on the second-order cones' parts of these vectors."""
        self.data.a[:] = a[self.bound_count :]
        if b is not None:
            self.data.b[:] = b[self.bound_count :]
        return kernel.run(self.data.address)

    def _dot_by_cone(self, a: Array, b: Array) -> Array:
        return np.add.reduceat(a * b, self.heads)


class Scaling:
    """The Nesterov–Todd scaling W, for which Wz = W⁻¹s. On a bound, W⁻² is z/s.

    It lives in the workspace of the cones, so only the latest `Scaling` of the same cones is valid.
    """

    def __init__(self, cones: Cones, s: Array, z: Array) -> None:
        self._cones, self.s_inverse = cones, cones.inverse(s)
        self._bounds = slice(cones.bound_count)
        self._z_over_s = z[self._bounds] / s[self._bounds]
        if cones.cone_count:
            cones.run(nesterov_todd.update_scaling, s, z)

    def hessian(self) -> Array:
        """Return the entries of GᵀW⁻²G, the barrier's part of the KKT matrix."""
        cones = self._cones
        if not cones.cone_count:
            return self._z_over_s
        p, factors = cones.data.p, (cones.data.eta**-2)[cones.cone_of_pair] * cones.pair_slopes
        pairs = 2 * p[cones.left] * p[cones.right] - cones.pair_signs
        return np.concatenate([self._z_over_s, pairs * factors])

    def inverse_square(self, ds: Array) -> Array:
        """Return W⁻²ds."""
        return self._joined(self._z_over_s * ds[self._bounds], nesterov_todd.inverse_square, ds)

    def second_order_term(self, ds: Array, dz: Array) -> Array:
        """Return Mehrotra's second-order term, which on a bound is ds·dz/s."""
        on_bounds = ds[self._bounds] * dz[self._bounds] * self.s_inverse[self._bounds]
        return self._joined(on_bounds, nesterov_todd.second_order_term, ds, dz)

    def centrality_term(self, s: Array, z: Array, low: Array, high: Array) -> Array:
        """Return the change of z that brings each product s∘z into [low, high] (Gondzio 1996).

        A large product does not block the step, so it is lowered by at most `high`.
        """
        cones, bounds = self._cones, self._bounds
        products = s[bounds] * z[bounds]
        change = np.maximum(np.clip(products, low[bounds], high[bounds]) - products, -high[bounds])
        cones.data.low, cones.data.high = low[cones.bound_count :], high[cones.bound_count :]
        return self._joined(change * self.s_inverse[bounds], nesterov_todd.centrality_term, s, z)

    def _joined(self, on_bounds: Array, kernel: Kernel, *arguments: Array) -> Array:
        if not self._cones.cone_count:
            return on_bounds
        self._cones.run(kernel, *arguments)
        return np.concatenate([on_bounds, self._cones.data.out])
