"""Ratios in the objective: their signs decide which way numerator and denominator may be lifted.

With the denominator D made positive and the ratio turned so that it is minimised, N must be convex.
Over a concave D it must also be ≥ 0, and over a convex D ≤ 0: only then does the problem press a
lifted D against its node.
"""

from collections import defaultdict
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from distsum.core.errors import InputError
from distsum.core.types import Array
from distsum.model.cvxpy.linear import Linear, Slots, text
from distsum.model.cvxpy.nodes import Ratio
from distsum.model.cvxpy.program import Constraint, Program, Where
from distsum.model.cvxpy.signs import SignProver
from distsum.model.outer.chain import Chain


@dataclass(frozen=True)
class Ratios:
    """weight·outer(top/bottom) + constant, with one outer function. `denominator` may have one
    row."""

    node: Ratio  # any one with that outer function
    numerator: Linear
    denominator: Linear
    weight: Array
    constant: Array
    rows: Array  # where they were found
    origins: Array  # their slots

    @property
    def chain(self) -> Chain:
        return Chain(self.weight, self.node.outers)

    @property
    def even(self) -> bool:
        return any(outer.even for outer in self.node.outers)

    def name(self, slots: Slots, i: int) -> str:
        node = slots.node(self.origins[i])
        entry = f"entry {self.origins[i] - node.first} of " if node.size > 1 else ""
        return f"{entry}{text(node.source)}"

    def part(self, slots: Slots, which: str) -> Where:
        return lambda i: f"the {which} of {self.name(slots, i)}"


def collected(slots: Slots, linear: Linear) -> list[Ratios]:
    """Constraint that are each one ratio times a weight, plus a number."""
    alike: dict[Any, list[tuple[Ratio, Array]]] = defaultdict(list)
    for node, rows in slots.split(linear.A.indices):
        shared = node.first if node.denominator.m < len(rows) and node.denominator.m == 1 else None
        alike[node.apply, node.exponent, shared].append((node, rows))
    found = []
    for (*_, shared), members in alike.items():
        own = [(node, linear.A.indices[rows] - node.first) for node, rows in members]
        numerator = Linear.stacked([node.numerator[at] for node, at in own])
        bottoms = [
            node.denominator[at * (node.denominator.m > 1)] for node, at in own if shared is None
        ]
        denominator = Linear.stacked(bottoms or [members[0][0].denominator])
        rows = np.concatenate([rows for _, rows in members])
        weight, origins = linear.A.data[rows], linear.A.indices[rows]
        found.append(
            Ratios(members[0][0], numerator, denominator, weight, linear.b[rows], rows, origins)
        )
    return found


def sides(
    program: Program, signs: SignProver, ratios: Ratios, in_front: Array
) -> tuple[Array, Array]:
    """The denominators' signs; and where the solver will not find that sign by itself.

    A row that is `in_front` is read with D > 0, as a camera's depth is.
    """
    denominator, where = ratios.denominator, ratios.part(program.slots, "denominator")
    in_front = in_front if denominator.m == len(in_front) else np.array([in_front.all()])
    side, hidden = np.ones(denominator.m), np.zeros(denominator.m, bool)
    side[in_front] -= 2.0 * signs.plainly_negative(denominator[in_front])
    rows = np.flatnonzero(~in_front)
    side[rows] = signs.likely(denominator[rows])
    i, hidden[rows] = signs.unproved(denominator[rows] * side[rows], lambda i: where(rows[i]))
    if i is not None:
        raise InputError(
            f"{where(rows[i])} may change sign on the constraint set, which gives the ratio a "
            "pole; add constraints that keep it on one side of zero"
        )
    return side, hidden


def require_sign(signs: SignProver, linear: Linear, needed: Array, where: Where, why: str) -> Array:
    """Returns the rows whose proof took curved constraints."""
    i, hidden = signs.unproved(linear * needed, where)
    if i is not None:
        raise InputError(
            f"{where(i)} must be {'≥' if needed[i] > 0 else '≤'} 0 on the whole constraint set, "
            f"{why}; if it is, add that as a constraint or a bound"
        )
    return hidden


def lifted(
    program: Program,
    signs: SignProver,
    ratios: Ratios,
    goal: float,
    by_level: bool,
    *,
    worst: bool = False,
) -> Ratios:
    """In variables and terms, with the constant inside the numerator.

    `goal` is +1 to minimise. With `by_level` these ratios are all of the objective, and need their
    numerators' sign only at the optimum. With `worst` they are pieces of a max or min.
    """
    slots, numerator, denominator = program.slots, ratios.numerator, ratios.denominator
    above, below = ratios.part(slots, "numerator"), ratios.part(slots, "denominator")
    sense = goal * np.sign(ratios.weight) * (1.0 if ratios.chain.rising else -1.0)
    shape, linear = slots.curvatures(denominator), slots.curvatures(numerator) == 0
    if np.isnan(shape).any():
        raise InputError(f"{below(int(np.isnan(shape).argmax()))} is neither convex nor concave")
    sized = slots.plainly_nonnegative(numerator) | (linear & (ratios.node.apply == "abs"))
    in_front = sized & (sense > 0) & (shape == 0) & worst
    side, hidden = sides(program, signs, ratios, in_front)
    direction, plain = sense * side, slots.is_native(numerator)
    new_numerator = program.terms(numerator, direction, above)

    needed = -sense * shape  # the sign of N
    if ratios.even:
        either = linear & (shape == 0)  # the solver has its own rule for those
        if (needed * side < 0).any():
            raise InputError(
                f"{ratios.name(slots, int((needed * side).argmin()))} is not quasi-convex"
            )
        needed = np.where(either, 0.0, side)
    elif ratios.chain.has_edge:  # or a lifted numerator could bring a ratio into the domain
        needed = np.where((needed == 0) & ~plain & (sense > 0), side, needed)
    favoured = by_level and not ratios.even and (needed * direction < 0).all()
    folded = ratios.constant != 0
    folded = folded if denominator.m == numerator.m else folded.any(keepdims=True)
    if not favoured:
        why = "for its denominator or the function outside it"
        why = why if ratios.node.outers else "since its denominator is curved"
        unseen = require_sign(signs, numerator, needed, above, why) | ~plain
    elif (slots.is_native(denominator) & ~folded & ~hidden).all():
        unseen = np.zeros(numerator.m, bool)  # the solver knows this rule too
    else:
        unseen = np.zeros(numerator.m, bool)
        if not signs.negative_somewhere(numerator * direction, above):
            raise InputError(
                f"{above(0)} must be {'positive' if needed[0] > 0 else 'negative'} at some "
                "feasible point, since its denominator is curved"
            )

    hidden |= ~slots.is_native(denominator) | (folded & (shape != 0))
    hidden |= ~np.broadcast_to(plain, numerator.m)[: denominator.m] & in_front[: denominator.m]
    new_denominator = _flattened(program, program.terms(denominator, shape, below), shape, folded)
    new_denominator = _signed(program, new_denominator, shape, side * hidden)
    curved = (slots.curvatures(new_denominator) != 0) | ratios.even
    new_numerator = _signed(program, new_numerator, direction, needed * (unseen & curved))
    if ratios.node.outers:
        return replace(ratios, numerator=new_numerator, denominator=new_denominator)
    new_numerator *= ratios.weight
    if folded.any():
        new_numerator += new_denominator.spread(numerator.m) * ratios.constant
    ones = np.ones(numerator.m)
    return replace(
        ratios, numerator=new_numerator, denominator=new_denominator, weight=ones, constant=0 * ones
    )


def _flattened(program: Program, linear: Linear, direction: Array, rows: Array) -> Linear:
    """With these rows lifted until they are affine."""
    if not rows.any():
        return linear
    return linear * ~rows + program.affine(linear * rows, direction, str)


def _signed(program: Program, linear: Linear, direction: Array, sign: Array) -> Linear:
    """Where `sign` is not 0, make it one that the solver's checks can see."""
    sign = sign * ~program.slots.plainly_nonnegative(linear * sign)
    linear = _flattened(program, linear, direction, sign != 0)
    if sign.any():
        program.rows.append(Constraint((linear * -sign)[sign != 0]))
    return linear
