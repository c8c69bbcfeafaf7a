"""CVXPY's conic constraints, as inequalities of terms."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from cvxpy import constraints as kinds

from distsum.core.types import Array
from distsum.model.cvxpy.graph import along, text
from distsum.model.cvxpy.linear import Linear
from distsum.model.cvxpy.nodes import Family
from distsum.model.cvxpy.reductions import Reduction

if TYPE_CHECKING:
    from distsum.model.cvxpy.program import Program

Reader = Callable[[Any], Linear]

# ln t = 2^roots · ln t^(1/2^roots), and the latter is a Gauss-Legendre sum of so many points. These
# give ln t to about 1e-9 for t within a factor ACCURATE_RANGE of 1, and to 2e-7 within 1e6.
_ROOTS, _POINTS = 4, 6
ACCURATE_RANGE = 1e4


def as_rows(constraint: Any, read: Reader) -> tuple[Linear, bool] | None:
    """Return the rows that must be ≤ 0, and whether they must be 0; or None for a cone."""
    if isinstance(constraint, kinds.NonNeg):
        return -read(constraint.expr), False
    equal = isinstance(constraint, kinds.Equality | kinds.Zero)
    if equal or isinstance(constraint, kinds.Inequality | kinds.NonPos):
        return read(constraint.expr), equal
    return None


def add(program: "Program", cone: Any, read: Reader) -> bool:
    """Add a second-order, exponential or power cone, and return False for any other.

    The reduction is exact, except for an exponential cone with a variable second argument.
    """
    if not isinstance(cone, kinds.SOC | kinds.ExpCone | kinds.PowCone3D | kinds.PowConeND):
        return False
    parts = [program.affine(read(one), 0.0, lambda _: text(cone)) for one in cone.args]
    if not parts[-1].m and not parts[0].m:
        return True
    if isinstance(cone, kinds.SOC):
        table = columns(cone.args[1], cone.axis)
        norms = program.canonicaliser.term(Family("norm", table.shape[1]), parts[1][table], cone)
        program.at_most_zero(norms - parts[0])
    elif isinstance(cone, kinds.ExpCone):
        _exponential(program, cone, *parts)
    else:
        table, exponents = power_cone_layout(cone, program.canonicaliser.read(cone.alpha).b)
        _power(program, cone, Linear.stacked(parts[:-1]), table, exponents, parts[-1])
    return True


def columns(matrix: Any, axis: int) -> Array:
    """Return the entries of a cone constraint's matrix argument, in one row for each cone."""
    return along(matrix.shape, axis if matrix.ndim > 1 else None)


def power_cone_layout(cone: Any, alpha: Array) -> tuple[Array, Array]:
    """Return each cone's entries among all the arguments but the last, and their exponents."""
    if isinstance(cone, kinds.PowCone3D):
        alpha = np.broadcast_to(alpha, cone.args[0].size)
        return np.arange(2 * len(alpha)).reshape(2, -1).T, np.c_[alpha, 1 - alpha]
    table = columns(cone.args[0], cone.axis)
    return table, alpha[table]


def _power(
    program: "Program", cone: Any, factors: Linear, table: Array, exponents: Array, z: Linear
) -> None:
    """Add ∏ factors^exponents ≥ |z|."""
    distinct, which = np.unique(exponents, axis=0, return_inverse=True)
    for number, p in enumerate(distinct):
        rows = which.ravel() == number
        family = Family("cobb_douglas", len(p), tuple(p / p.sum()))
        mean = program.canonicaliser.term(family, factors[table[rows]], cone)
        program.at_most_zero(Linear.stacked([z[rows] - mean, -z[rows] - mean]))


def _exponential(program: "Program", cone: Any, x: Linear, y: Linear, z: Linear) -> None:
    """Add y·exp(x/y) ≤ z, which is x ≤ y·ln(z/y).

    For a constant y > 0 the reduction is exact. No term is a perspective, so for any other y it is
    an approximation by second-order cones (Fawzi, Saunderson and Parrilo, 2019). With t = z/y,
    ln t = ∫₀¹ (t − 1)/(1 + s(t − 1)) ds, whose integrand is concave in t; square roots first bring
    t near to 1. The domain y, z ≥ 0 is kept, but ln 0 becomes finite.
    """
    term, reduction = program.canonicaliser.term, Reduction.LOG_QUADRATURE
    if not y.A.nnz and (y.b > 0).all():
        program.at_most_zero(term(Family("exp"), x * (1 / y.b), cone) * y.b - z)
        return
    program.exponential_cones.append((x, y, z))
    program.inexact.setdefault(reduction, program.source_of(cone))

    def product_above_square(a: Linear, b: Linear, c: Linear) -> None:
        tails = Linear.stacked([a - b, c * 2.0])[np.arange(2 * a.m).reshape(2, -1).T]
        program.at_most_zero(term(Family("norm", 2), tails, cone) - a - b, reduction)

    for _ in range(_ROOTS):
        root = program.variables.fresh(x.m)
        product_above_square(y, z, root)
        z = root
    points, weights = np.polynomial.legendre.leggauss(_POINTS)
    for s, weight in zip((points + 1) / 2, weights / 2, strict=True):
        share = program.variables.fresh(x.m)
        product_above_square(z - y - share, y - share * s, share * np.sqrt(s))
        x -= share * (2**_ROOTS * weight)
    program.at_most_zero(x, reduction)
