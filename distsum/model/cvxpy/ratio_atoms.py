"""The canonicalisation of ratios, and of the functions that may stand outside them.

All these reductions are exact where the denominators are not 0, which `check` confirms at x.
"""

from collections.abc import Iterator
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.elementwise.power import Power

from distsum.core.errors import InputError
from distsum.core.tolerances import ACCUMULATED_ROUNDING
from distsum.core.types import Array
from distsum.model.cvxpy.affine_atoms import broadcast
from distsum.model.cvxpy.evaluation import Evaluation
from distsum.model.cvxpy.graph import along, text
from distsum.model.cvxpy.linear import Linear
from distsum.model.cvxpy.nodes import AtomNode, Extremum, Ratio, Slots, TermNode


def read(slots: Slots, constants: Evaluation, e: Any, arguments: list[Linear]) -> Linear | None:
    """Return the rows of an atom that divides, multiplies or has a ratio inside, and else None."""
    if isinstance(e, MulExpression):
        return _product(slots, e, arguments)
    if any(slots.fact(one, "fractional").any() for one in arguments):
        return _outer_function(slots, constants, e, arguments)
    if isinstance(e, DivExpression):
        numerator, denominator = broadcast(e, arguments)
        shared = isinstance(e.args[1], Promote)
        return _ratio(slots, e, numerator, denominator[:1] if shared else denominator)
    return None


def _ratio(slots: Slots, e: Any, numerator: Linear, denominator: Linear) -> Linear:
    constant, numerator = _omega_as_concave_over_convex(slots, numerator, denominator)
    node = Ratio(size=numerator.m, source=e, numerator=numerator, denominator=denominator)
    return slots.add(node) + constant


def _product(slots: Slots, e: Any, arguments: list[Linear]) -> Linear:
    """Read a·inv_pos(b) and a·(1/b) as a/b. The domain b ≥ 0 of `inv_pos` is recorded already."""
    dot = not isinstance(e, cp.multiply)
    if not dot or all(one.ndim == 1 for one in e.args):
        factors = arguments if dot else broadcast(e, arguments)
        for numerator, inverse in (factors, factors[::-1]):
            node = slots.node(inverse.A.indices[0]) if inverse.A.nnz else None
            if node is None or inverse.b.any() or slots.fact(numerator, "fractional").any():
                continue
            rows = inverse.A.indices - node.first
            if (inverse.counts != 1).any() or ((rows < 0) | (rows >= node.size)).any():
                continue
            if isinstance(node, TermNode) and node.family.p == (-1,):
                denominator = node.argument[rows if node.size > 1 else [0]]
            elif isinstance(node, Ratio) and not node.outers and not node.numerator.A.nnz:
                numerator = numerator * node.numerator.b[rows]
                denominator = node.denominator[rows if node.denominator.m > 1 else [0]]
            else:
                continue
            ratios = _ratio(slots, e, numerator * inverse.A.data, denominator)
            return ratios.gathered(np.zeros(ratios.m, int), 1) if dot else ratios
    raise InputError(
        f"{text(e)} is a product of two expressions, which is not quasi-convex in general; for "
        "a product of powers, use geo_mean"
    )


def _outer_function(slots: Slots, constants: Evaluation, e: Any, arguments: list[Linear]) -> Linear:
    """Return the rows of an atom that has ratios in its arguments."""
    z, shape = arguments[0], e.args[0].shape
    if isinstance(e, cp.log):
        return _logarithm(slots, e, z + float(isinstance(e, cp.log1p)))
    if isinstance(e, DivExpression) and e.args[0].is_constant():
        numbers, ratios = broadcast(e, arguments)
        return _composed(slots, e, ratios, exponent=-1.0) * numbers.b
    if isinstance(e, cp.abs):
        return _composed(slots, e, z, apply="abs")
    if isinstance(e, Power):
        p = float(constants.constant(e.p))
        if p in (0, 1):
            return z if p else Linear.constant(np.ones(z.m))
        return _composed(slots, e, z, exponent=p)
    squares = isinstance(e, cp.quad_over_lin) and e.args[1].is_constant()
    if squares or isinstance(e, cp.norm1):
        each = _composed(slots, e, z, exponent=2.0) if squares else _composed(slots, e, z, "abs")
        table = along(shape, e.axis)
        total = each[table].gathered(np.arange(e.size).repeat(table.shape[1]), e.size)
        return total * (1 / arguments[1].b[0]) if squares else total
    if isinstance(e, cp.maximum | cp.minimum):
        pieces = Linear.stacked(broadcast(e, arguments))
        members = np.arange(pieces.m).reshape(-1, e.size).T
    elif isinstance(e, cp.max | cp.min | cp.norm_inf):
        pieces = _composed(slots, e, z, "abs") if isinstance(e, cp.norm_inf) else z
        members = along(shape, e.axis)
    else:
        raise InputError(
            f"{text(e)} has a ratio inside it. Outside a ratio there may be only weights and sums, "
            "max or min, and one of log, log1p, abs or a power"
        )
    sign = 1.0 if e.is_atom_convex() else -1.0
    return slots.add(Extremum(size=e.size, source=e, sign=sign, pieces=pieces, members=members))


def _logarithm(slots: Slots, e: Any, z: Linear) -> Linear:
    """Read ln(c + r) as ln c + ln(1 + r/c) if c > 0, which keeps the numerator's curvature."""
    if not (z.b > 0).all():
        return _composed(slots, e, z, "log")
    return _composed(slots, e, (z - z.b) * (1 / z.b), "log1p") + np.log(z.b)


def _composed(
    slots: Slots, e: Any, z: Linear, apply: str | None = None, exponent: float | None = None
) -> Linear:
    """Return apply(z)^exponent, for rows z that are each weight·N/D + constant.

    A division by a plain ratio turns it over, since D/N holds for either sign, and the power −1
    only for a positive ratio.
    """
    results, positions = [], []
    for node, rows in _single_ratios(slots, e, z):
        own, weight, constant = z.A.indices[rows] - node.first, z.A.data[rows], z.b[rows]
        numerator = node.numerator[own]
        denominator = node.denominator if node.denominator.m == 1 else node.denominator[own]
        factor, power = 1.0, exponent
        if node.outers:
            if apply or node.exponent or constant.any() or (weight < 0).any():
                raise InputError(f"{text(e)} has two functions outside a ratio; only one may be")
            factor = weight**exponent
        else:
            numerator = numerator * weight
            if constant.any():
                numerator += denominator.spread(numerator.m) * constant
            if isinstance(e, DivExpression):
                numerator, denominator, power = denominator.spread(numerator.m), numerator, None
        ratio = Ratio(
            size=numerator.m,
            source=e,
            numerator=numerator,
            denominator=denominator,
            apply=apply or node.apply,
            exponent=power,
        )
        results.append(slots.add(ratio) * factor)
        positions.append(rows)
    return Linear.stacked(results)[np.argsort(np.concatenate(positions))]


def _single_ratios(slots: Slots, e: Any, z: Linear) -> Iterator[tuple[Ratio, Array]]:
    """Yield each ratio node in z with the rows that it is in. Every row must hold just one."""
    for node, rows in slots.split(z.A.indices):
        if (z.counts != 1).any() or not isinstance(node, Ratio):
            raise InputError(
                f"{text(e)} is a function of more than one ratio, or of a ratio and something "
                "else, which is not quasi-convex in general; apply it to each ratio"
            )
        yield node, rows


def _omega_as_concave_over_convex(
    slots: Slots, numerator: Linear, denominator: Linear
) -> tuple[float, Linear]:
    """Return (c, N) with numerator/denominator = c + N/denominator.

    The Omega ratio Σ pos(r)/Σ pos(−r) is convex over convex, but equals 1 + Σ r/Σ pos(−r). Any
    other ratio is left as it is, with c = 0.
    """
    gains, losses = _hinges(slots, numerator), _hinges(slots, denominator)
    if gains is None or losses is None or gains.m != losses.m:
        return 0.0, numerator
    sizes = [abs(one.A).sum() + np.abs(one.b).sum() for one in (gains, losses)]
    if not all(sizes):
        return 0.0, numerator
    share = sizes[0] / sizes[1]
    rest = gains + losses * share
    if abs(rest.A).sum() + np.abs(rest.b).sum() > ACCUMULATED_ROUNDING * sizes[0]:
        return 0.0, numerator
    return share, gains.gathered(np.zeros(gains.m, int), 1)


def _hinges(slots: Slots, linear: Linear) -> Linear | None:
    """Return the rows r if `linear` is the one row Σ pos(r), and otherwise None."""
    if linear.m != 1 or not linear.A.nnz or linear.b.any():
        return None
    node = slots.node(linear.A.indices[0])
    rows = linear.A.indices - node.first
    if not isinstance(node, AtomNode) or not isinstance(node.source, cp.maximum | cp.minimum):
        return None
    if rows.min() < 0 or rows.max() >= node.size or (linear.A.data * node.curvature < 0).any():
        return None
    pieces = [one for one in broadcast(node.source, node.arguments) if one.A.nnz or one.b.any()]
    if len(pieces) != 1 or len(node.arguments) != 2:
        return None
    return (pieces[0][rows] * linear.A.data)[np.argsort(rows)]
