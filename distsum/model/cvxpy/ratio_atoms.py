"""Recognising ratios in CVXPY's expressions, and the functions that may stand outside them."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.elementwise.power import Power as Power

from distsum.core.errors import InputError
from distsum.model.cvxpy import affine_atoms
from distsum.model.cvxpy.linear import Linear, Slots, text
from distsum.model.cvxpy.nodes import AtomNode, Extremum, Ratio, TermNode, along

if TYPE_CHECKING:
    from distsum.model.cvxpy.canonicalisation import Canonicaliser

_ROUNDING = 1e-13  # of their entries, within which two sets of rows are opposite


def read(reader: "Canonicaliser", e: Any, arguments: list[Linear]) -> Linear | None:
    """None if the atom neither divides nor holds a ratio."""
    slots = reader.slots
    if any(slots.fact(one, "fractional").any() for one in arguments):
        multiplied = isinstance(e, MulExpression)
        return _product(reader, e, arguments) if multiplied else _outside(slots, e, arguments)
    if isinstance(e, DivExpression):
        numerator, denominator = affine_atoms.broadcast(e, arguments)
        return _ratio(
            slots, e, numerator, denominator[:1] if isinstance(e.args[1], Promote) else denominator
        )
    if isinstance(e, MulExpression):
        return _product(reader, e, arguments)
    return None


def _ratio(slots: Slots, e: Any, numerator: Linear, denominator: Linear) -> Linear:
    share, numerator = _without_gains(slots, numerator, denominator)
    return (
        slots.add(Ratio(size=numerator.m, source=e, numerator=numerator, denominator=denominator))
        + share
    )


def _product(reader: "Canonicaliser", e: Any, arguments: list[Linear]) -> Linear:
    """a · inv_pos(b) is how CVXPY's users are taught to divide; some write a · (1/b)."""
    dot = not isinstance(e, cp.multiply)
    if not dot or all(one.ndim == 1 for one in e.args):
        factors = arguments if dot else affine_atoms.broadcast(e, arguments)
        for numerator, inverse in (factors, factors[::-1]):
            node = reader.slots.node(inverse.A.indices[0]) if inverse.A.nnz else None
            if node is None or inverse.b.any() or reader.slots.fact(numerator, "fractional").any():
                continue
            rows = inverse.A.indices - node.first
            if (inverse.counts != 1).any() or ((rows < 0) | (rows >= node.size)).any():
                continue
            if isinstance(node, TermNode) and node.family.p == (-1,):
                denominator = node.argument[rows if node.size > 1 else [0]]
                reader.domains.append((denominator[reader.slots.curvatures(denominator) <= 0], e))
            elif isinstance(node, Ratio) and not node.outers and not node.numerator.A.nnz:
                numerator, denominator = (
                    numerator * node.numerator.b[rows],
                    node.denominator[rows if node.denominator.m > 1 else [0]],
                )
            else:
                continue
            ratios = _ratio(reader.slots, e, numerator * inverse.A.data, denominator)
            return ratios.gathered(np.zeros(ratios.m, int), 1) if dot else ratios
    raise InputError(
        f"{text(e)} is a product of two expressions, which is not quasi-convex in general; for "
        "a product of powers, use geo_mean"
    )


def _outside(slots: Slots, e: Any, arguments: list[Linear]) -> Linear:
    z, shape = arguments[0], e.args[0].shape
    if isinstance(e, cp.log):
        return _logarithm(slots, e, z + float(isinstance(e, cp.log1p)))
    if isinstance(e, DivExpression) and e.args[0].is_constant():
        numbers, ratios = affine_atoms.broadcast(e, arguments)
        return _wrapped(slots, e, ratios, exponent=-1.0) * numbers.b
    if isinstance(e, cp.abs):
        return _wrapped(slots, e, z, apply="abs")
    if isinstance(e, Power):
        p = float(affine_atoms.value_of(e.p))
        return z if p == 1 else _wrapped(slots, e, z, exponent=p)
    squares = isinstance(e, cp.quad_over_lin) and e.args[1].is_constant()
    if squares or isinstance(e, cp.norm1):
        each = _wrapped(slots, e, z, exponent=2.0) if squares else _wrapped(slots, e, z, "abs")
        table = along(shape, e.axis)
        total = each[table].gathered(np.arange(e.size).repeat(table.shape[1]), e.size)
        return total * (1 / arguments[1].b[0]) if squares else total
    if isinstance(e, cp.maximum | cp.minimum):
        pieces = Linear.stacked(affine_atoms.broadcast(e, arguments))
        members = np.arange(pieces.m).reshape(-1, e.size).T
    elif isinstance(e, cp.max | cp.min | cp.norm_inf):
        pieces = _wrapped(slots, e, z, "abs") if isinstance(e, cp.norm_inf) else z
        members = along(shape, e.axis)
    else:
        raise InputError(
            f"{text(e)} has a ratio inside it. Outside a ratio there may be only weights and sums, "
            "max or min, and one of log, log1p, abs or a power"
        )
    sign = 1.0 if e.is_atom_convex() else -1.0
    return slots.add(Extremum(size=e.size, source=e, sign=sign, pieces=pieces, members=members))


def _logarithm(slots: Slots, e: Any, z: Linear) -> Linear:
    """ln(c + r) = ln c + ln(1 + r/c), which keeps the numerator's shape."""
    if not (z.b > 0).all():
        return _wrapped(slots, e, z, "log")
    return _wrapped(slots, e, (z - z.b) * (1 / z.b), "log1p") + np.log(z.b)


def _wrapped(
    slots: Slots, e: Any, z: Linear, apply: str | None = None, exponent: float | None = None
) -> Linear:
    """A function of rows that are each weight·ratio + constant."""
    found = list(slots.split(z.A.indices))
    if (z.counts != 1).any() or not all(isinstance(node, Ratio) for node, _ in found):
        raise InputError(
            f"{text(e)} is a function of more than one ratio, or of a ratio and something else, "
            "which is not quasi-convex in general; apply it to each ratio"
        )
    results = []
    for node, rows in found:
        own, weight, constant = z.A.indices[rows] - node.first, z.A.data[rows], z.b[rows]
        numerator, denominator = (
            node.numerator[own],
            node.denominator if node.denominator.m == 1 else node.denominator[own],
        )
        if node.outers and (apply or node.exponent or constant.any() or (weight < 0).any()):
            raise InputError(f"{text(e)} has two functions outside a ratio; only one may be")
        factor = weight**exponent if node.outers else 1.0
        if not node.outers:
            numerator = numerator * weight
            numerator = (
                numerator + denominator.spread(numerator.m) * constant
                if constant.any()
                else numerator
            )
        outside = {"apply": apply or node.apply, "exponent": exponent}
        ratio = replace(
            node,
            size=numerator.m,
            source=e,
            numerator=numerator,
            denominator=denominator,
            **outside,
        )
        results.append(slots.add(ratio) * factor)
    return Linear.stacked(results)[np.argsort(np.concatenate([rows for _, rows in found]))]


def _without_gains(slots: Slots, numerator: Linear, denominator: Linear) -> tuple[float, Linear]:
    """Omega, Σ pos(r)/Σ pos(−r), is convex over convex; but it equals 1 + Σ r/Σ pos(−r)."""
    gains, losses = _hinges(slots, numerator), _hinges(slots, denominator)
    if gains is None or losses is None or gains.m != losses.m:
        return 0.0, numerator
    sizes = [abs(one.A).sum() + np.abs(one.b).sum() for one in (gains, losses)]
    if not all(sizes):
        return 0.0, numerator
    share = sizes[0] / sizes[1]
    rest = gains + losses * share
    if abs(rest.A).sum() + np.abs(rest.b).sum() > _ROUNDING * sizes[0]:
        return 0.0, numerator
    return share, gains.gathered(np.zeros(gains.m, int), 1)


def _hinges(slots: Slots, linear: Linear) -> Linear | None:
    """The rows r, if this is the one row Σ pos(r)."""
    if linear.m != 1 or not linear.A.nnz or linear.b.any():
        return None
    node = slots.node(linear.A.indices[0])
    rows = linear.A.indices - node.first
    if not isinstance(node, AtomNode) or not isinstance(node.source, cp.maximum | cp.minimum):
        return None
    if rows.min() < 0 or rows.max() >= node.size or (linear.A.data * node.curvature < 0).any():
        return None
    pieces = [
        one
        for one in affine_atoms.broadcast(node.source, node.arguments)
        if one.A.nnz or one.b.any()
    ]
    if len(pieces) != 1 or len(node.arguments) != 2:
        return None
    return (pieces[0][rows] * linear.A.data)[np.argsort(rows)]
