"""CVXPY's constraints and cones, as inequalities of terms."""

from typing import TYPE_CHECKING, Any

import numpy as np
from cvxpy import constraints as kinds

from distsum.core.types import Array
from distsum.model.cvxpy import affine_atoms
from distsum.model.cvxpy.linear import Linear, text
from distsum.model.cvxpy.nodes import Family, along

if TYPE_CHECKING:
    from distsum.model.cvxpy.program import Program

# ln t = 2^roots · ln t^(1/2^roots), and the latter is a Gauss-Legendre sum. These give ln t to
# about 1e-9 for t in 1e±4, and to 2e-7 in 1e±6.
_ROOTS, _POINTS = 4, 6


def as_rows(program: "Program", constraint: Any) -> tuple[Linear, bool] | None:
    """What must be ≤ 0, and whether it must be 0; None for a cone."""
    if isinstance(constraint, kinds.NonNeg):
        return -program.canonicaliser.read(constraint.expr), False
    equal = isinstance(constraint, kinds.Equality | kinds.Zero)
    if equal or isinstance(constraint, kinds.Inequality | kinds.NonPos):
        return program.canonicaliser.read(constraint.expr), equal
    return None


def add(program: "Program", cone: Any) -> bool:
    """Whether it is a cone that is known here."""
    if not isinstance(cone, kinds.SOC | kinds.ExpCone | kinds.PowCone3D | kinds.PowConeND):
        return False
    read, term = program.canonicaliser.read, program.canonicaliser.term
    parts = [program.affine(read(one), 0.0, lambda _: text(cone)) for one in cone.args]
    if isinstance(cone, kinds.SOC):
        table = _columns(cone.args[1], cone.axis)
        program.at_most_zero(term(Family("norm", table.shape[1]), parts[1][table], cone) - parts[0])
    elif isinstance(cone, kinds.ExpCone):
        _exponential(program, cone, *parts)
    elif isinstance(cone, kinds.PowCone3D):
        alpha, table = (
            affine_atoms.constant_of(cone.alpha).b,
            np.arange(2 * parts[0].m).reshape(2, -1).T,
        )
        _power(program, cone, Linear.stacked(parts[:2]), table, np.c_[alpha, 1 - alpha], parts[2])
    else:
        table = _columns(cone.args[0], cone.axis)
        _power(
            program, cone, parts[0], table, affine_atoms.constant_of(cone.alpha).b[table], parts[1]
        )
    return True


def _columns(matrix: Any, axis: int) -> Array:
    return along(matrix.shape, axis if matrix.ndim > 1 else None)


def _power(
    program: "Program", cone: Any, factors: Linear, table: Array, exponents: Array, z: Linear
) -> None:
    """∏ factors^exponents ≥ |z|."""
    distinct, which = np.unique(exponents, axis=0, return_inverse=True)
    for number, p in enumerate(distinct):
        rows = which.ravel() == number
        family = Family("cobb_douglas", len(p), tuple(p / p.sum()))
        mean = program.canonicaliser.term(family, factors[table[rows]], cone)
        program.at_most_zero(Linear.stacked([z[rows] - mean, -z[rows] - mean]))


def _exponential(program: "Program", cone: Any, x: Linear, y: Linear, z: Linear) -> None:
    """y·exp(x/y) ≤ z, which is x ≤ y·ln(z/y).

    No term is a perspective, so for a variable y the logarithm is bounded from below by
    second-order cones. With t = z/y, ln t = ∫₀¹ (t − 1)/(1 + s(t − 1)) ds, whose integrand is
    concave in t; square roots first bring t near to 1.
    """
    if not y.A.nnz and (y.b > 0).all():
        program.at_most_zero(
            program.canonicaliser.term(Family("exp"), x * (1 / y.b), cone) * y.b - z
        )
        return

    def product_above_square(a: Linear, b: Linear, c: Linear) -> None:
        tails = Linear.stacked([a - b, c * 2.0])[np.arange(2 * a.m).reshape(2, -1).T]
        program.at_most_zero(program.canonicaliser.term(Family("norm", 2), tails, cone) - a - b)

    for _ in range(_ROOTS):
        root = program.variables.fresh(x.m)
        product_above_square(y, z, root)
        z = root
    points, weights = np.polynomial.legendre.leggauss(_POINTS)
    for s, weight in zip((points + 1) / 2, weights / 2, strict=True):
        share = program.variables.fresh(x.m)
        product_above_square(z - y - share, y - share * s, share * np.sqrt(s))
        x -= share * (2**_ROOTS * weight)
    program.at_most_zero(x)
