"""The scaling of second-order cones of Nesterov and Todd (1997), in compiled kernels.

J is +1 on a cone's head and −1 on its tail. The scaling is W = η(2vvᵀ − J), with Wz = W⁻¹s = λ.
Then W⁻¹ = (2Jv(Jv)ᵀ − J)/η, and W⁻² = (2ppᵀ − J)/η².
"""

import math

from distsum.compiled.kernels import Kernel, helper
from distsum.compiled.structs import Doubles, Integers, Struct


class ConeData(Struct):
    """The workspace of the kernels. Cone k has the entries from starts[k] to starts[k + 1]."""

    count: int
    starts: Integers
    # By entry: two arguments and a result; and what `update_scaling` leaves.
    a: Doubles
    b: Doubles
    out: Doubles
    v: Doubles
    jv: Doubles
    p: Doubles
    lam: Doubles
    # By cone.
    eta: Doubles
    determinant: Doubles  # λᵀJλ
    linear: Doubles  # left by `boundary_rate`
    quadratic: Doubles
    low: Doubles  # for `centrality_term`
    high: Doubles


@helper
def _tail_dot(a: Doubles, b: Doubles, first: int, end: int) -> float:
    total, i = 0.0, first + 1
    while i < end:
        total, i = total + a[i] * b[i], i + 1
    return total


@helper
def _reflect(v: Doubles, a: Doubles, factor: float, out: Doubles, first: int, end: int) -> None:
    """Set out = factor·(2vvᵀ − J)a, which may overwrite a."""
    twice = 2.0 * (v[first] * a[first] + _tail_dot(v, a, first, end))
    out[first] = factor * (twice * v[first] - a[first])
    for i in range(first + 1, end):
        out[i] = factor * (twice * v[i] + a[i])


@Kernel
def update_scaling(c: ConeData) -> float:
    """Compute η, v, Jv, p and λ of every cone, for s in `a` and z in `b`."""
    s, z = c.a, c.b
    for cone in range(c.count):
        head, end = c.starts[cone], c.starts[cone + 1]
        primal = math.sqrt(s[head] * s[head] - _tail_dot(s, s, head, end))
        dual = math.sqrt(z[head] * z[head] - _tail_dot(z, z, head, end))
        c.eta[cone], c.determinant[cone] = math.sqrt(primal / dual), primal * dual
        product = s[head] * z[head] + _tail_dot(s, z, head, end)
        norm = math.sqrt(2.0 + 2.0 * product / (primal * dual))
        of_s, of_z = 1.0 / (primal * norm), 1.0 / (dual * norm)
        c.p[head] = of_s * s[head] + of_z * z[head]
        length = math.sqrt(2.0 * (c.p[head] + 1.0))
        c.v[head] = c.jv[head] = length / 2.0
        for i in range(head + 1, end):
            c.p[i] = of_z * z[i] - of_s * s[i]
            c.jv[i] = c.p[i] / length
            c.v[i] = -c.jv[i]
        _reflect(c.v, z, c.eta[cone], c.lam, head, end)
    return 0.0


@Kernel
def inverse_square(c: ConeData) -> float:
    """Set out = W⁻²a."""
    for cone in range(c.count):
        factor = 1.0 / (c.eta[cone] * c.eta[cone])
        _reflect(c.p, c.a, factor, c.out, c.starts[cone], c.starts[cone + 1])
    return 0.0


@helper
def _scaled_product(c: ConeData, cone: int, head: int, end: int) -> None:
    """Set out = W⁻¹a ∘ Wb, where x∘y is (x·y, x₀·(y's tail) + y₀·(x's tail))."""
    a, b = c.a, c.b
    _reflect(c.jv, a, 1.0 / c.eta[cone], a, head, end)
    _reflect(c.v, b, c.eta[cone], b, head, end)
    for i in range(head + 1, end):
        c.out[i] = a[head] * b[i] + b[head] * a[i]
    c.out[head] = a[head] * b[head] + _tail_dot(a, b, head, end)


@helper
def _divide(c: ConeData, cone: int, head: int, end: int) -> None:
    """Set out = W⁻¹u, where λ∘u = out."""
    u, lam = c.out, c.lam
    u[head] = (lam[head] * u[head] - _tail_dot(lam, u, head, end)) / c.determinant[cone]
    for i in range(head + 1, end):
        u[i] = (u[i] - u[head] * lam[i]) / lam[head]
    _reflect(c.jv, u, 1.0 / c.eta[cone], u, head, end)


@Kernel
def second_order_term(c: ConeData) -> float:
    """Set out = W⁻¹u, where λ∘u = W⁻¹a ∘ Wb."""
    for cone in range(c.count):
        _scaled_product(c, cone, c.starts[cone], c.starts[cone + 1])
        _divide(c, cone, c.starts[cone], c.starts[cone + 1])
    return 0.0


@Kernel
def centrality_term(c: ConeData) -> float:
    """Set out = W⁻¹u, where λ∘u moves the eigenvalues of W⁻¹a ∘ Wb into [low, high]."""
    u = c.out
    for cone in range(c.count):
        head, end = c.starts[cone], c.starts[cone + 1]
        _scaled_product(c, cone, head, end)
        low, high, radius = c.low[cone], c.high[cone], math.sqrt(_tail_dot(u, u, head, end))
        small, large = u[head] - radius, u[head] + radius
        small = max(min(max(small, low), high) - small, -high)
        large = max(min(max(large, low), high) - large, -high)
        u[head] = (large + small) / 2.0
        for i in range(head + 1, end):
            u[i] *= (large - small) / (2.0 * radius) if radius > 0.0 else 0.0
        _divide(c, cone, head, end)
    return 0.0


@Kernel
def boundary_rate(c: ConeData) -> float:
    """Return 1/t for the least t at which a + t·b leaves some cone, or 0 if there is none.

    The step multiplies each aᵀJa by 1 + 2·linear·t + quadratic·t², whose coefficients are stored.
    """
    a, b, rate = c.a, c.b, 0.0
    for cone in range(c.count):
        head, end = c.starts[cone], c.starts[cone + 1]
        inverse = 1.0 / (a[head] * a[head] - _tail_dot(a, a, head, end))
        linear = c.linear[cone] = (a[head] * b[head] - _tail_dot(a, b, head, end)) * inverse
        square = c.quadratic[cone] = (b[head] * b[head] - _tail_dot(b, b, head, end)) * inverse
        rate = max(rate, math.sqrt(max(linear * linear - square, 0.0)) - linear)
    return rate
